"""Where a user's function lies, and which other files and libraries it imports. Nothing here runs their code."""

import ast
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.metadata import distributions
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.text import user_path

PACKAGE = Path(__file__).parents[2]
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


@dataclass(frozen=True)
class Place:
    """A function that is given by name.

    Attributes:
        root: the folder from which Python would import its module; None if that is an installed library.
        module: the module's name there. It is another only if the file's name has a dot, or is a library's.
        sources: the text of that file and of the helpers that it imports, by their paths within `root`. Its own is
            first.
        libraries: the installed packages that those import.
        hidden: helpers that cannot be imported, because a library has their name.
    """

    root: Path | None
    module: str
    function: str
    sources: Mapping[str, bytes]
    libraries: Sequence[str] = ()
    hidden: Sequence[str] = ()

    @property
    def file(self) -> str:
        return next(iter(self.sources), self.module)

    @property
    def text(self) -> str:
        """The source of the method's file and of its helpers, for a reader."""
        first, *helpers = [(name, decode_source(code)) for name, code in self.sources.items()] or [("", "")]
        own = first[1] or f"# {self.function} comes from the installed module {self.module}."
        return own + "".join(f"\n\n# The helper {name}\n{code}" for name, code in helpers)


def in_file(given: object) -> tuple[str, str] | None:
    """The file and the function of 'file.py:function'."""
    file, _, name = str(given).rpartition(":")
    return (file, name.strip()) if isinstance(given, str) and file.endswith(".py") else None


def names_a_function(given: object) -> bool:
    return isinstance(given, str) and bool(in_file(given) or re.fullmatch(r"\w+(\.\w+)*:\s*\w+", given))


def place_of(given: str) -> Place:
    """Find 'file.py:function' or 'package.module:function'. Either is looked for in the current folder first."""
    if named := in_file(given):
        return _of_file(user_path(named[0]).absolute(), named[1])
    module, function = (part.strip() for part in given.split(":"))
    top = module.partition(".")[0]
    if not is_library_name(top):
        folders = [Path.cwd(), *(Path(entry).absolute() for entry in sys.path)]
        if spec := top not in sys.modules and find_spec(top):  # as after `pip install -e`
            folders += [Path(location).parent for location in spec.submodule_search_locations or [spec.origin or ""]]
        for folder in folders:
            if files := _files_of(module, folder):
                return _of_file(files[-1], function, folder)
        raise InputError(
            f"There is no module '{module}' in {Path.cwd()}, and none is installed. Install it, or give the method as "
            "file.py:function."
        )
    return Place(None, module, function, {}, [top])


def _of_file(path: Path, function: str, root: Path | None = None) -> Place:
    if root is None:
        root = path.parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
    parts = [part for part in path.relative_to(root).with_suffix("").parts if part != "__init__"]
    if any("." in part for part in parts) or is_library_name(parts[0]):  # Python can import 'my-file' by its name
        root, parts = path.parent, ["_own_" + re.sub(r"\W", "_", path.stem)]
    tree = _parsed(path)
    names = list(_names_defined(tree))
    if not {function, "*", "__getattr__", "globals"} & {*names}:
        functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        raise InputError(f"{path} has no function '{function}'. {suggest(function, functions or names)}")
    return Place(root, ".".join(parts), function, *_all_imported(path, root))


def _all_imported(path: Path, root: Path) -> tuple[dict[str, bytes], list[str], list[str]]:
    """The sources of a file and of its helpers, the libraries that they import, and any helpers that those hide."""
    files, libraries, hidden = [path], set(), set()
    files += [one for one in _files_of(_package_of(path, root), root) if one != path]
    for file in files:  # the list grows as helpers are found
        for name in _names_imported(file, root):
            top = name.partition(".")[0]
            own = _files_of(name, root) or _files_of(name, path.parent)
            if not is_library_name(top):
                files += [one for one in own if one not in files]
                continue
            libraries.add(top)
            # Beside a clone of a library, as of ours, the file with that name is the library itself.
            namesakes = [one for one in own if one != path and name == top and not is_library(str(one))]
            hidden |= {top if one.name == "__init__.py" else one.name for one in namesakes}
    sources = {file.relative_to(root).as_posix(): file.read_bytes() for file in files}
    return sources, sorted(libraries - {*sys.stdlib_module_names, "tvpatlak"}), sorted(hidden)


def _parsed(path: Path) -> ast.Module:
    try:
        return ast.parse(decode_source(path.read_bytes()), path)
    except SyntaxError as error:
        if error.lineno:
            raise InputError(
                f"{path} has a {type(error).__name__} at line {error.lineno}: {error.msg}. Correct it."
            ) from None
        raise InputError(f"{path} cannot be read ({error.msg}). Give a Python file, saved as UTF-8.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read ({cause}). Give a Python file, saved as UTF-8.") from None


def _names_defined(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.alias):
            yield node.asname or node.name
        elif isinstance(node, ast.Name) and (isinstance(node.ctx, ast.Store) or node.id == "globals"):
            yield node.id


def _names_imported(file: Path, root: Path) -> Iterator[str]:
    """The modules that a file imports, wherever in it the import stands.

    A helper that cannot be parsed may never be imported, so that is no error yet.
    """
    try:
        nodes = list(ast.walk(_parsed(file)))
    except InputError:
        return
    package = _package_of(file, root)
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _package_of(file: Path, root: Path) -> str:
    return ".".join(file.parent.relative_to(root).parts)


def _files_of(module: str, root: Path) -> list[Path]:
    """The files that importing a module from this folder would run: each package's `__init__.py`, and its own.

    The list is empty if the folder has no such module.
    """
    parts = module.split(".")
    steps = [root.joinpath(*parts[: count + 1]) for count in range(len(parts))]
    packages = [step / "__init__.py" for step in steps]
    own = next((file for file in (packages[-1], Path(f"{steps[-1]}.py")) if module and file.is_file()), None)
    return [*(file for file in packages[:-1] if file.is_file()), own] if own else []


def is_library_name(name: str) -> bool:
    """Whether importing this name can give something that was installed."""
    if name in sys.stdlib_module_names or name == "tvpatlak":
        return True
    specs = (PathFinder.find_spec(name, [entry]) for entry in sys.path if entry)
    places = [spec.origin or [*(spec.submodule_search_locations or [])][0] for spec in specs if spec]
    return any(map(is_library, places))


@cache
def is_library(file: str) -> bool:
    """Whether a file was installed, also by `pip install --user` or into a folder that `module load` adds."""
    path = Path(file).absolute()
    if {"site-packages", "dist-packages"} & {*path.parts} or file.startswith("<frozen"):
        return True
    if path.is_relative_to(PACKAGE) or path.is_relative_to(STANDARD_LIBRARY):
        return True
    for entry in (Path(entry).absolute() for entry in sys.path):
        if path.is_relative_to(entry) and path != entry and _was_installed(entry, path.relative_to(entry).parts[0]):
            return True
    return False


@cache
def _was_installed(folder: Path, name: str) -> bool:
    """Whether pip's record lists this package; or, where there is no record, whether it has compiled parts."""
    records = [one.read_text("RECORD") or "" for one in distributions(path=[str(folder)])]
    if any(re.search(rf"^{re.escape(name)}[/,]", record, re.MULTILINE) for record in records):
        return True
    return (folder / name / "__init__.py").is_file() and any((folder / name).rglob(f"*{EXTENSION_SUFFIXES[0]}"))
