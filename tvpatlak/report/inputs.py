"""The folder `inputs/` of an experiment: all that it takes to run it again on another machine."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from tvpatlak.report.parameter_file import with_paths
from tvpatlak.simulation import cache
from tvpatlak.simulation.own_code.places import Place, in_file, names_a_function, place_of
from tvpatlak.simulation.own_methods import Method

PARAMETERS = "experiment.yaml"
COMMAND = f"tvpatlak experiment -f inputs/{PARAMETERS} --out again"
LARGEST_FILE, LARGEST_FOLDER = 100e6, 500e6  # bytes
ELSEWHERE = "elsewhere"  # for files that did not lie in the folder of the parameters
OF_THE_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr", "/run", "/var/cache")
HEADING = f"# To run this experiment again, in the folder above this one:\n#     {COMMAND}\n"


@dataclass(frozen=True)
class Inputs:
    """`files` has the content of each by its name in the output folder. `left_out` says in words what is not there."""

    files: Mapping[str, bytes | Path]
    left_out: list[str]


def by_file(methods: Any, folder: Path) -> Any:
    """The methods, with each of the user's 'package.module:function' replaced by the file where Python found it."""
    if isinstance(methods, list):
        return [by_file(one, folder) for one in methods]
    if isinstance(methods, dict):
        return {key: by_file(one, folder) for key, one in methods.items()}
    if not names_a_function(methods) or in_file(methods):
        return methods
    with chdir(folder):
        place = place_of(methods)
    return f"{place.root / place.file}:{place.function}" if place.root and place.root != folder else methods


def needed(values: Mapping[str, Any], methods: Iterable[Method], read: Iterable[str]) -> dict[Path, bytes | None]:
    """The files that the parameters name, those beside them that were `read` with them, and the methods' sources."""
    named: list[str] = []
    with_paths(values, lambda path: named.append(path) or path)  # type: ignore[func-returns-value]
    beside = [file for file in read if Path(file).is_file() and _is_the_users(Path(file))]
    found: dict[Path, bytes | None] = dict.fromkeys(map(Path, [*named, *beside]))
    for method in methods:
        if isinstance(method.function, Place) and (root := method.function.root):
            found |= {root / name: source for name, source in method.function.sources.items()}
    return found


def gathered(
    values: Mapping[str, Any], folder: Path, needed: Mapping[Path, bytes | None], read: Iterable[str]
) -> Inputs:
    """The content of `inputs/`. Each copy keeps its place relative to `folder`, in which the methods work.

    Args:
        values: the parameters, with absolute paths.
        needed: the files that those name, and their helpers; each with its content, if that was read before the run.
        read: other files that the methods opened. One that lies outside `folder` is found there again or not at all.
    """
    opened = [path for path in map(Path, read) if path.is_file() and path not in needed and _is_the_users(path)]
    contents = {**needed, **{path: None for path in opened if path.is_relative_to(folder)}}
    outside = [path.parent for path in contents if not path.is_relative_to(folder)]

    def name_of(path: Path) -> str:
        if path.is_relative_to(folder):
            return path.relative_to(folder).as_posix()
        shared = Path(os.path.commonpath(outside))
        while (shared / "__init__.py").is_file():  # a package keeps its name
            shared = shared.parent
        return Path(ELSEWHERE, path.relative_to(shared)).as_posix()

    files: dict[str, bytes | Path] = {}
    left_out, total = [], 0
    for path in sorted(contents, key=lambda path: (path.stat().st_size, path)):
        total += (size := path.stat().st_size)
        if size > LARGEST_FILE or total > LARGEST_FOLDER:
            left_out.append(
                f"{name_of(path)} is left out for its size of {size / 1e6:,.0f} MB. Copy it there yourself."
            )
        else:
            files[f"inputs/{name_of(path)}"] = contents[path] or path
    strays = dict.fromkeys(path.name for path in opened if path not in contents)
    left_out += [f"{name} is left out, because a method reads it from outside its own folder." for name in strays]

    portable = with_paths(values, lambda path: name_of(Path(path)))
    notes = "".join(f"# {' '.join(sentence.split())}\n" for sentence in left_out)
    text = yaml.dump(portable, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
    return Inputs(files | {f"inputs/{PARAMETERS}": (HEADING + notes + text).encode(errors="replace")}, left_out)


def _is_the_users(path: Path) -> bool:
    """Whether a file is the user's own, and belongs neither to the system nor to a cache."""
    with suppress(OSError):
        if path.is_relative_to(cache.folder().parent) and path.suffix == ".pickle":
            return False
    is_hidden = "__pycache__" in path.parts or any(part in (".cache", ".config", ".ipython") for part in path.parts)
    is_temporary = path.parent == Path(tempfile.gettempdir())
    return not (
        is_hidden or is_temporary or path.name == "default.mplstyle" or any(map(path.is_relative_to, OF_THE_SYSTEM))
    )


class _Dumper(yaml.SafeDumper):
    """Writes YAML without aliases, and quotes any text that would be read back as a number."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else '"')


_Dumper.add_representer(str, _Dumper.represent_str)
