"""Paths as outputs hold them. Outputs are handed on, so they do not tell where on this machine a study lay."""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from tvpatlak._shared.own_code.places import in_file
from tvpatlak.io.options import FILE
from tvpatlak.scan.fit.settings import ABOUT


def relative(path: str | Path, top: Path | None) -> str:
    """The way to a path from the `top` folder of a scan. Only its name, if there is no such way."""
    if top is None or Path(path).anchor != top.anchor:
        return Path(path).name
    return Path(os.path.relpath(path, top)).as_posix()


def relative_settings(settings: Mapping[str, Any], top: Path | None) -> dict[str, Any]:
    def changed(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [changed(name, item) for item in value]
        if isinstance(value, dict):
            return {key: changed(name, item) for key, item in value.items()}
        if not (isinstance(value, str) and Path(value).is_absolute()):
            return value
        is_read = ABOUT[name].value_name == FILE or in_file(value)
        return relative(value, top if is_read else None)

    return {name: changed(name, value) for name, value in settings.items()}


def relative_sums(sums: Mapping[str, str], top: Path | None) -> dict[str, str]:
    return {relative(path, top): value for path, value in sums.items()}


def command_line(command: str) -> str:
    """As it was typed, but with each absolute path cut down to its name."""

    def cut(word: str) -> str:
        return "=".join(Path(part).name if Path(part).is_absolute() else part for part in word.split("="))

    return shlex.join(map(cut, shlex.split(command)))


def folder_remover(paths: Iterable[str | Path]) -> Callable[[str], str]:
    """A change to messages, by which these files, and any others in the folders above them, go by their names."""
    above = {Path(path).parent for path in paths if Path(path).is_absolute()}
    folders = {f"{folder}{os.sep}" for parent in above for folder in (parent, *parent.parents) if folder.name}
    longest_first = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    return partial(re.compile(rf"(?<![\w./\\-])({longest_first})").sub, "")
