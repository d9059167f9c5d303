"""The folder `inputs/` of an experiment: all that it takes to run it again on another machine."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import yaml

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.own_code.places import Place, in_file, names_a_function, place_of
from tvpatlak.io.label_names import table_beside
from tvpatlak.io.layout import files_of, sidecars, stem
from tvpatlak.report.parameter_file import with_paths

PARAMETERS = "experiment.yaml"
COMMAND = f"tvpatlak experiment -f inputs/{PARAMETERS} --out again"
LARGEST_FILE, LARGEST_FOLDER = 100e6, 500e6  # bytes
ELSEWHERE = "elsewhere"  # for files that did not lie in the folder of the parameters
HEADING = f"# To run this experiment again, in the folder above this one:\n#     {COMMAND}\n"


@dataclass(frozen=True)
class Inputs:
    """`files` has the content of each by its name in the output folder. `left_out` says in words what is not there."""

    files: Mapping[str, bytes | Path]
    left_out: list[str]
    values: Mapping[str, Any]  # the parameters, with paths that count from `inputs/`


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


def checked_files(given: Any) -> list[str]:
    """The parameter `files`, as a list of files that exist."""
    listed = given if isinstance(given, list) else [given] * bool(given)
    for path in listed:
        if not (isinstance(path, str) and Path(path).is_file()):
            raise InputError(f"files names '{path}', which is not a file. List each data file that a method opens.")
    return listed


def needed(values: Mapping[str, Any], places: Iterable[Place], imported: Iterable[str]) -> dict[Path, bytes | None]:
    """The files that the parameters name, and the methods' modules. A file that a method only opens may be private."""
    protocol = {name: value for name, value in values.items() if name not in ("methods", "files")}
    of_protocol = with_companions(_paths_in(protocol))
    found: dict[Path, bytes | None] = dict.fromkeys([*_paths_in(values), *of_protocol, *map(Path, imported)])
    for place in places:
        if place.root:
            found |= {place.root / name: source for name, source in place.sources.items()}
    return found


def _paths_in(values: Mapping[str, Any]) -> list[Path]:
    paths = []

    def noted(path: str) -> str:
        paths.append(Path(path))
        return path

    with_paths(values, noted)
    return paths


def gathered(values: Mapping[str, Any], folder: Path, contents: Mapping[Path, bytes | None]) -> Inputs:
    """The content of `inputs/`. Each copy keeps its place relative to `folder`, in which the methods work.

    Args:
        values: the parameters, with absolute paths.
        contents: the files to copy; each with its content, if that was read before the run.
    """
    outside = [path.parent for path in contents if not path.is_relative_to(folder)]

    def name_of(path: Path) -> str:
        return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else name_elsewhere(path, outside)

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

    portable = with_paths(values, lambda path: name_of(Path(path)))
    notes = "".join(f"# {' '.join(sentence.split())}\n" for sentence in left_out)
    text = yaml.dump(portable, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
    return Inputs(
        files | {f"inputs/{PARAMETERS}": (HEADING + notes + text).encode(errors="replace")}, left_out, portable
    )


def name_elsewhere(path: PurePath, folders: Sequence[PurePath]) -> str:
    """The path, counted from what all these folders share. On Windows, those of each drive are kept apart."""
    drives = sorted({folder.anchor for folder in folders})
    beside = [folder for folder in folders if folder.anchor == path.anchor]
    shared = next(above for above in path.parents if all(folder.is_relative_to(above) for folder in beside))
    while Path(shared, "__init__.py").is_file() and shared.name:  # a package keeps its name
        shared = shared.parent
    top = ELSEWHERE if len(drives) == 1 else f"{ELSEWHERE}-{drives.index(path.anchor) + 1}"
    return f"{top}/{path.relative_to(shared).as_posix()}"


class _Dumper(yaml.SafeDumper):
    """Writes YAML without aliases, and quotes any text that would be read back as a number."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def with_companions(paths: Iterable[Path]) -> list[Path]:
    """Phantoms and blood tables, with the files beside them that are read too."""
    found = []
    for path in paths:
        if stem(path) == path.name:
            found += [path, *sidecars(path)]
        else:
            table = table_beside(path)
            found += [*files_of(path), *([table] if table else [])]
    return found
