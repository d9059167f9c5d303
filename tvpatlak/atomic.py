"""Writing that leaves either the whole result or none of it."""

import os
import secrets
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tvpatlak.errors import InputError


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
    return folder / f".{secrets.token_hex(6)}.partial"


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
