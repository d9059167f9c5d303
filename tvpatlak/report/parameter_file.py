"""Parameters from a YAML file or from `-p`, as their writer meant them."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import yaml

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.own_code.places import in_file
from tvpatlak._shared.text import user_path
from tvpatlak.io.tables.text import read_bytes, read_text

MOST_BYTES = 1_000_000
MOST_VALUES = 100_000  # with each alias counted as all that it stands for
DEEPEST = 10  # lists and dictionaries within each other
LONGEST_TEXT = 4096  # characters of one value, as many as a path can have
# These parameters are paths, unless they are one of these words.
NO_FILE = {"phantom": ("icbm152", "head", "body"), "phantom_table": (), "plasma": ("paper",), "files": ()}


class _Loader(yaml.SafeLoader):
    """Reads YAML as people mean it. Plain YAML would read the case 040 as 32, and 1e-3 as text.

    Here numbers and truth values are as in JSON, and the rest is text.
    """

    yaml_implicit_resolvers: dict = {}

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a name must be plain text", problem_mark=key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return node


for _kind, _form in {
    "null": r"~|null|",
    "merge": r"<<",
    "bool": r"true|True|false|False",
    "int": r"0|-?[1-9]\d*",
    "float": r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_form})$"), None)


def read_parameters(path: Path) -> dict[str, Any]:
    """The parameters in a YAML file. Its paths count from its folder, and an empty name keeps its default."""
    if len(read_bytes(path, MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES:,} bytes. Give a YAML file of parameters.")
    given = _parsed(read_text(path).replace("\N{NO-BREAK SPACE}", " "), str(path))
    if not isinstance(given, dict):
        raise InputError(f"{path} holds no parameters by name. Write one to a line, as in 'realizations: 20'.")
    return anchored({name: value for name, value in given.items() if value is not None}, path.parent)


def read_value(name: str, text: str) -> Any:
    """One value given with `-p`. Lists and dictionaries are YAML, but methods, cases and durations need no brackets."""
    if name in ("methods", "cases", "frame_seconds") and not text.startswith(("[", "{")):
        return [item.strip() for item in text.split(",")]
    return _parsed(text, f"-p {name}") if name in ("rates", "vary") or text.startswith(("[", "{")) else text


def _parsed(text: str, source: str) -> Any:
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:  # the others come from tags, as in !!int x
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it is not text")
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise InputError(f"{where}: {problem}. Write YAML, one 'name: value' to a line, without tabs.") from None


@dataclass
class _Extent:
    """The size of a YAML value: how many values it holds, itself included, and how deeply they are nested."""

    anchor: str | None
    values: int = 1
    depth: int = 0


def _check_size(text: str, source: str) -> None:
    """Refuse YAML past the limits before it is built, since a few aliases can stand for more than memory holds."""
    unclosed, total = [_Extent(None)], 0
    anchors: dict[str | None, _Extent] = {}

    def refuse(event: Any, problem: str) -> NoReturn:
        raise InputError(f"{source}, line {event.start_mark.line + 1}: {problem}")

    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        finished = None
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append(_Extent(event.anchor, depth=1))
        elif isinstance(event, yaml.CollectionEndEvent):
            finished = unclosed.pop()
        elif isinstance(event, yaml.ScalarEvent):
            if len(event.value) > LONGEST_TEXT:
                refuse(event, f"a value has over {LONGEST_TEXT:,} characters, which is the limit. Shorten it.")
            finished, total = _Extent(event.anchor), total + 1
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors or any(one.anchor == event.anchor for one in unclosed):
                refuse(event, f"*{event.anchor} names no value that ends before it. Write the value out.")
            finished = anchors[event.anchor]
            total += finished.values
        if finished:
            anchors[finished.anchor] = finished
            unclosed[-1].values += finished.values
            unclosed[-1].depth = max(unclosed[-1].depth, finished.depth + 1)
        if len(unclosed) - 2 + unclosed[-1].depth > DEEPEST:
            refuse(event, f"lists and dictionaries are nested over {DEEPEST} deep, which is the limit. Flatten them.")
        if total > MOST_VALUES:
            refuse(event, f"there are over {MOST_VALUES:,} values, which is the limit. Put a long input in a table.")


def anchored(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The parameters with every path made absolute, since kernels may work in another folder."""
    return with_paths(given, lambda path: os.path.abspath(folder / user_path(path)))  # noqa: PTH100 (it folds '..')


def with_paths(given: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """The parameters, with this change made to every path among them."""

    def changed(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [changed(name, item) for item in value]
        if isinstance(value, dict):
            return {key: changed(key if name == "vary" else name, item) for key, item in value.items()}
        if name == "methods" and (named := in_file(value)):
            return f"{change(named[0])}:{named[1]}"
        is_path = name in NO_FILE and isinstance(value, str) and value.lower() not in ("", *NO_FILE[name])
        return change(value) if is_path else value

    return {name: changed(name, value) for name, value in given.items()}


def relative(value: Any, folder: Path | None) -> Any:
    """A value as a page may show it. Paths count from `folder`, or else are cut down to their file names."""
    if isinstance(value, list):
        return [relative(item, folder) for item in value]
    if isinstance(value, dict):
        return {key: relative(item, folder) for key, item in value.items()}
    if not (isinstance(value, str) and (path := Path(value)).is_absolute()):
        return value
    return path.relative_to(folder).as_posix() if folder and path.is_relative_to(folder) else path.name
