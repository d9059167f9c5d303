"""A page and its files, published as one set. The page itself lists them, and names the command that wrote it."""

import hashlib
import json
import re
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape, unescape
from pathlib import Path

from tvpatlak._shared.atomic import check_folder
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.fileset import Earlier, FileSet, digest, kept_message

LISTING = '<meta name="tvpatlak" content="{}">\n'
SUBFOLDERS = {
    "report": ("figures", "tables"),
    "bids": ("figures",),
    "collect": ("figures", "tables"),
    "experiment": ("figures", "tables", "inputs"),
}


@dataclass(frozen=True)
class Written:
    """What a page says of itself: the command that wrote it, and the SHA-256 of each of its files."""

    command: str
    sums: Mapping[str, str]


def check_page(index: Path, command: str) -> None:
    """Refuse, before any work, a folder that cannot be written or that holds the page of another command."""
    for folder in ("", *SUBFOLDERS.get(command, ())):
        check_folder(index.parent / folder)
    if index.is_dir():
        raise InputError(f"{index} is a folder, where the page should go. Choose another output folder.")
    if (written := read_page(index)) and written.command != command:
        raise InputError(
            f"{index} was written by 'tvpatlak {written.command}', and would be lost. Choose another output folder."
        )


def publish(
    index: Path,
    command: str,
    page: str,
    files: Mapping[str, bytes | Path],
    *,
    prune: bool = True,
    also_ours: Mapping[str, str] | None = None,
    keep_earlier: str = "",
) -> Path:
    """With `prune`, the files of the earlier page go too. `also_ours` has the sums of others that may be replaced.

    `keep_earlier` is a reason to keep a copy of the earlier set.
    """
    check_page(index, command)
    with FileSet(index.parent, index.stem) as outputs:
        for name, content in files.items():
            if isinstance(content, Path):
                shutil.copyfile(content, outputs.stage(name))
            else:
                outputs.stage(name).write_bytes(content)
        staying = {} if prune else _sums(index, command)
        sums = {name: value for name, value in (staying | outputs.sums()).items() if name != index.name}
        listing = {"command": command, "page": _sum(page.encode()), "files": sums}
        line = LISTING.format(escape(json.dumps(listing)))
        outputs.stage(index.name).write_bytes(page.replace("<title>", f"{line}<title>", 1).encode())

        def earlier() -> Earlier:
            before = _sums(index, command)
            return Earlier({**before, **(also_ours or {})}, before if prune else (), before if keep_earlier else ())

        if kept := outputs.publish(earlier):
            text = f"{keep_earlier} It is kept in {kept}." if keep_earlier else kept_message(index.parent, kept)
            print(f"warning: {text}", file=sys.stderr)
    return index


def read_page(index: Path) -> Written | None:
    """None if there is no page of ours."""
    try:
        page = index.read_bytes().decode(errors="surrogateescape").replace("\r\n", "\n")
    except OSError:
        return None
    found = re.search(LISTING.format('([^"]*)'), page)
    if not found:
        return None
    try:
        listing = json.loads(unescape(found[1]))
        is_unchanged = _sum(page.replace(found[0], "", 1).encode(errors="surrogateescape")) == listing["page"]
        return Written(listing["command"], listing["files"] | ({index.name: digest(index)} if is_unchanged else {}))
    except (ValueError, KeyError, TypeError):
        return None


def _sums(index: Path, command: str) -> dict[str, str]:
    written = read_page(index)
    return dict(written.sums) if written and written.command == command else {}


def _sum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
