"""Parameters from a YAML file or from `-p`, as their writer meant them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from tvpatlak.errors import InputError
from tvpatlak.simulation.own_methods import in_file
from tvpatlak.text import user_path

MOST_BYTES = 1_000_000
NO_FILE = {"phantom": "icbm152", "phantom_table": "", "plasma": "paper"}  # these are paths, unless they have this value


class _Loader(yaml.SafeLoader):
    """YAML would read the case 040 as 32, and 1e-3 as text. Here numbers are as in JSON, and the rest is text."""

    yaml_implicit_resolvers: dict = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> dict:
        names = [key.value for key, _ in node.value]
        for number, (key, _) in enumerate(node.value):
            if key.value in names[:number]:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


for _kind, _form in {
    "null": r"~|null|",
    "int": r"0|-?[1-9]\d*",
    "float": r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_form})$"), None)


def read_parameters(path: Path) -> dict[str, Any]:
    """Paths in the file count from its folder. A name with no value keeps its default."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES:,} bytes. Give a YAML file of parameters.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Give a YAML file of parameters.") from None
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    given = _parsed(text.replace("\N{NO-BREAK SPACE}", " "), str(path))
    if not isinstance(given, dict):
        raise InputError(f"{path} holds no parameters by name. Write one to a line, as in 'realizations: 20'.")
    return anchored({name: value for name, value in given.items() if value is not None}, path.parent)


def read_value(name: str, text: str) -> Any:
    """Lists and dictionaries are YAML. Methods, cases and durations need no brackets."""
    if name in ("methods", "cases", "frame_seconds") and not text.startswith(("[", "{")):
        return [item.strip() for item in text.split(",")]
    return _parsed(text, f"-p {name}") if name in ("rates", "vary") or text.startswith(("[", "{")) else text


def _parsed(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it is not text")
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise InputError(f"{where}: {problem}. Write YAML, one 'name: value' to a line, without tabs.") from None


def anchored(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """With every path made absolute, since kernels may work in another folder."""

    def absolute(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [absolute(name, item) for item in value]
        if isinstance(value, dict):
            return {key: absolute(key if name == "vary" else name, item) for key, item in value.items()}
        is_method = name == "methods" and in_file(value)
        is_path = name in NO_FILE and isinstance(value, str) and value.lower() not in ("", NO_FILE[name])
        return str((folder / user_path(value)).absolute()) if is_method or is_path else value

    return {name: absolute(name, value) for name, value in given.items()}


def relative(value: Any, folder: Path | None) -> Any:
    """For a page, which should not show where files lay: paths count from `folder`, or else go by their names."""
    if isinstance(value, list):
        return [relative(item, folder) for item in value]
    if isinstance(value, dict):
        return {key: relative(item, folder) for key, item in value.items()}
    if not (isinstance(value, str) and (path := Path(value)).is_absolute()):
        return value
    return path.relative_to(folder).as_posix() if folder and path.is_relative_to(folder) else path.name
