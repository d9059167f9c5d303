"""Writing that leaves either the whole result or none of it."""

import os
import platform
import re
import secrets
import shutil
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tvpatlak._shared.errors import InputError

MACHINE = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
PARTIAL = re.compile(r"\.[0-9a-f]{12}(-(?P<machine>[0-9a-f]{8})-(?P<process>\d+))?\.partial")
LONGEST_RUN = 86_400  # seconds. A file of another machine's that is older was left behind


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A hidden `.partial` file to fill, which takes the place of `path` only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = hidden(path.parent)
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    remove_abandoned(path.parent)


@contextmanager
def handling(stops: Sequence[signal.Signals], handler: Callable) -> Iterator[None]:
    """For a block, these signals go to `handler`. Only the main thread can arrange that."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {stop: signal.signal(stop, handler) for stop in stops if is_main}
    try:
        yield
    finally:
        for stop, own in before.items():
            signal.signal(stop, own)


def hidden(folder: Path) -> Path:
    """A name for unfinished work. It says whose that is, so that a later run can tell whether it was abandoned."""
    return folder / f".{secrets.token_hex(6)}-{MACHINE}-{os.getpid()}.partial"


def remove_abandoned(folder: Path) -> None:
    """The unfinished work of runs that were killed. That of a run that is still going stays."""
    for path in folder.glob(".*.partial"):
        with suppress(OSError):
            if not _is_abandoned(path):
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def _is_abandoned(path: Path) -> bool:
    import psutil  # few folders hold such a file

    name = PARTIAL.fullmatch(path.name)
    if not name:
        return False
    if name["machine"] not in (None, MACHINE):
        return time.time() - path.stat().st_ctime > LONGEST_RUN
    with suppress(psutil.NoSuchProcess):
        return not name["process"] or psutil.Process(int(name["process"])).status() == psutil.STATUS_ZOMBIE
    return True


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def check_folder(folder: Path) -> None:
    """Refuse, before any work and without making it, an output folder that could not be written."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder, so nothing can be written to {folder}. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not writable. Choose another output folder, or change its permissions.")
