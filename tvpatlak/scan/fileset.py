"""A scan's outputs, which replace the earlier ones all at once."""

import os
import shutil
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Self

from tvpatlak.atomic import flush, handling, hidden, writing

_UNFINISHED = "A run was killed while it saved these files, so some are missing. Run it again.\n"


class FileSet:
    """Files that replace an earlier set in one step, so that a folder never shows some of each.

    No file system renames several files at once. So the old ones all go before the first new one comes, other writers
    wait meanwhile, and for that instant a file named `<name>_INCOMPLETE.txt` tells any reader.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.marker = folder, folder / f"{name}_INCOMPLETE.txt"
        self.staged: dict[str, Path] = {}

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *failure: object) -> None:
        for partial in self.staged.values():
            partial.unlink(missing_ok=True)

    def stage(self, name: str) -> Path:
        """A hidden file to fill."""
        self.staged[name] = hidden(self.folder)
        return self.staged[name]

    def publish(self, outdated: Callable[[], list[str]] = list) -> None:
        """Show the files, in the order of staging. `outdated` names others to remove, once no one else is writing."""
        for partial in self.staged.values():
            flush(partial)
        with locked(self.folder), _undisturbed():
            names = list(dict.fromkeys([*self._left_unfinished(), *outdated(), *self.staged]))
            with writing(self.marker) as partial:
                partial.write_bytes(os.fsencode(_UNFINISHED + "\n".join(names)))
            old = [self.folder / name for name in names if (self.folder / name).is_file()]
            leaving = [(path, hidden(self.folder)) for path in old]
            coming = [(partial, self.folder / name) for name, partial in self.staged.items()]
            try:
                _move_all([*leaving, *coming])
            finally:
                self.marker.unlink()
            for _, aside in leaving:
                aside.unlink()

    def keep(self, names: Iterable[str]) -> Path:
        """A new subfolder with a copy of these files. Call it from `outdated`, before they go."""
        kept = next(path for number in count(1) if not (path := self.folder / f"replaced-{number}").exists())
        partial = hidden(self.folder)
        partial.mkdir()
        for path in (self.folder / Path(name).name for name in names):
            if path.is_file():
                flush(Path(shutil.copy2(path, partial)))
        return partial.rename(kept)

    def _left_unfinished(self) -> list[str]:
        if not self.marker.exists():
            return []
        return [Path(name).name for name in os.fsdecode(self.marker.read_bytes()).splitlines()[1:]]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for, and keep out, others that lock this folder. Where the system has no such lock, go on without."""
    handle = None
    with suppress(ImportError, OSError):
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        fcntl.flock(handle, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if handle is not None:
            os.close(handle)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Put off a request to stop until the block has ended."""
    received: list[int] = []
    try:
        with handling([signal.SIGINT, signal.SIGTERM], lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for source, target in reversed(moves[:done]):
                target.replace(source)
            raise
