"""A command's outputs, which replace its earlier ones all at once, and nothing else."""

import hashlib
import os
import shutil
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Self

from filelock import SoftFileLease

from tvpatlak._shared.atomic import flush, handling, hidden, remove_abandoned, writing
from tvpatlak._shared.errors import InputError

LEASE = 60  # seconds. A lock that is not renewed for so long was left by a run that was killed on another machine
_UNFINISHED = "A run was killed while it saved these files, so some are missing. Run it again.\n"


@dataclass(frozen=True)
class Earlier:
    """What the same command left in a folder. Names count from that folder.

    Attributes:
        sums: the SHA-256 of each file, as it was written. Only a file that still has it is replaced without a copy.
        outdated: files that go although no new one takes their place, unless they have been changed.
        worth_keeping: files to copy first, whatever their sums say.
    """

    sums: Mapping[str, str] = field(default_factory=dict)
    outdated: Iterable[str] = ()
    worth_keeping: Iterable[str] = ()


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
        """A hidden file to fill. The name may lead into a subfolder."""
        target = self.folder / name
        if target.is_dir():
            raise InputError(f"{target} is a folder, where a file should go. Move it, or choose another output folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        self.staged[name] = hidden(target.parent)
        return self.staged[name]

    def sums(self) -> dict[str, str]:
        return {name: digest(partial) for name, partial in self.staged.items()}

    def publish(self, earlier: Callable[[], Earlier]) -> Path | None:
        """Show the files, in the order of staging. `earlier` is asked once no one else is writing.

        A file in the way that is not ours to replace is first copied to a new subfolder, which is returned.
        """
        for partial in self.staged.values():
            flush(partial)
        with locked(self.folder), _undisturbed():
            before, unfinished = earlier(), self._left_unfinished()
            unchanged = {name for name, was in before.sums.items() if self._digest(name) == was}
            in_the_way = [name for name in self.staged if name not in {*unchanged, *unfinished}]
            others = [name for name in in_the_way if self._digest(name) not in ("", digest(self.staged[name]))]
            kept = self._keep([*before.worth_keeping, *others])
            outdated = [name for name in before.outdated if name in unchanged]
            self._swap(list(dict.fromkeys([*unfinished, *outdated, *self.staged])))
        for folder in {partial.parent for partial in self.staged.values()}:
            remove_abandoned(folder)
        return kept

    def _swap(self, names: list[str]) -> None:
        with writing(self.marker) as partial:
            partial.write_bytes(os.fsencode(_UNFINISHED + "\n".join(names)))
        old = [self.folder / name for name in names if (self.folder / name).is_file()]
        leaving = [(path, hidden(path.parent)) for path in old]
        coming = [(partial, self.folder / name) for name, partial in self.staged.items()]
        try:
            _move_all([*leaving, *coming])
        finally:
            self.marker.unlink()
        for _, aside in leaving:
            aside.unlink()

    def _keep(self, names: Iterable[str]) -> Path | None:
        names = [name for name in names if _stays_inside(name) and (self.folder / name).is_file()]
        if not names:
            return None
        partial = hidden(self.folder)
        try:
            for name in names:
                (partial / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(self.folder / name, partial / name)
                flush(partial / name)
                shutil.copystat(self.folder / name, partial / name)
        except OSError:
            shutil.rmtree(partial, ignore_errors=True)
            raise
        free = next(path for number in count(1) if not (path := self.folder / f"replaced-{number}").exists())
        return partial.rename(free)

    def _digest(self, name: str) -> str:
        return digest(self.folder / name) if _stays_inside(name) else ""

    def _left_unfinished(self) -> list[str]:
        if not self.marker.exists():
            return []
        return list(filter(_stays_inside, os.fsdecode(self.marker.read_bytes()).splitlines()[1:]))


def digest(path: Path) -> str:
    """SHA-256; empty for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def kept_message(folder: Path, kept: Path) -> str:
    return f"{folder} held files that this command did not write, or that have changed since. They are now in {kept}."


def _stays_inside(name: str) -> bool:
    """A list of files is read from the folder itself, so it may have been edited."""
    return not Path(name).is_absolute() and ".." not in PurePosixPath(name.replace("\\", "/")).parts


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for, and keep out, others that lock this folder. One that cannot be written to needs no lock."""
    with ExitStack() as stack:
        if os.access(folder, os.W_OK):  # a soft lock leaves no file behind among the user's results
            stack.enter_context(SoftFileLease(folder / ".tvpatlak.lock", lease_duration=LEASE))
        yield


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
