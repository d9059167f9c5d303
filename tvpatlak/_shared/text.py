"""Users' paths, and their text made safe to print and to save."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path


def user_path(path: str | os.PathLike) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib raises on an unknown user)


def as_typed(*words: str) -> str:
    """A command that can be pasted into this system's shell. That of Windows does not know single quotes."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def printable(text: object) -> str:
    """Text that UTF-8 can hold. The bytes of a file name in another encoding are read as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) - 0xDC00), str(text))


def inert(text: str) -> str:
    """A cell that a spreadsheet will not run as a formula. Numbers stay as they are."""
    text = " ".join(printable(text).split())
    is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?", text)
    is_code = re.fullmatch(r"[+\d]{3}", text)  # the paper's names for its cases, such as +4+
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not (is_number or is_code) else text


def some_of(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def normal(path: Path) -> Path:
    """An absolute path with no '..'. Links after the last '..' are kept, since datasets are often made of them."""
    parts = path.absolute().parts
    if ".." not in parts:
        return path.absolute()
    last = len(parts) - parts[::-1].index("..")
    return Path(*parts[:last]).resolve().joinpath(*parts[last:])
