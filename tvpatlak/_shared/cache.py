"""Costly steps, run in parallel and kept on disk.

A result is filed under its function, its arguments, the package's source and data, and the versions of the numerical
libraries. Work that involves any other code, such as a function of the user's, is never kept: nothing can tell all that
it depends on. The folder is `TVPATLAK_CACHE`, or the user's cache folder. Deleting it is always safe.
"""

import hashlib
import io
import os
import pickle
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from platformdirs import user_cache_path

from tvpatlak._shared import progress
from tvpatlak._shared.atomic import writing
from tvpatlak._shared.own_code.places import Place
from tvpatlak._shared.workers import run, source_hash

T = TypeVar("T")
# The code that a key covers.
KNOWN = {"tvpatlak", "numpy", "scipy", "pandas", "builtins", "copyreg", "collections", "functools"}
KEEP_SECONDS = 7 * 24 * 3600  # how long results of other sources outlive their last use
MOST_BYTES = 5e9  # beyond this, the oldest results go


def folder() -> Path:
    root = Path(os.environ.get("TVPATLAK_CACHE") or user_cache_path("tvpatlak"))
    own = root / f"results-{source_hash()}"
    with suppress(OSError):
        own.mkdir(parents=True, exist_ok=True)
        own.touch()
        for other in root.glob("results-" + "[0-9a-f]" * 16):
            if time.time() - other.stat().st_mtime > KEEP_SECONDS:
                shutil.rmtree(other)
    return own


def cached(function: Callable[..., T], *arguments: Any) -> T:
    """The result of one call. It comes from the cache if it is there, and else is computed in this process."""
    path = _path(folder(), function, arguments)
    with suppress(Exception):  # missing or damaged: compute it again
        return _load(path)
    return _keep(path, function(*arguments))


def recall(key: tuple) -> Any:
    """What `remember` was given under this key, or None."""
    with suppress(Exception):
        return _load(_path(folder(), remember, key))


def remember(result: object, key: tuple) -> None:
    _keep(_path(folder(), remember, key), result)


def cached_map(
    function: Callable[..., T],
    tasks: Sequence[tuple],
    label: str,
    jobs: int = 0,
    scheduler: str = "",
    prefer: str = "threads",
) -> list[T]:
    """`function(*task)` for every task. Each result is stored as it arrives, so an interrupted run resumes."""
    store = folder()
    paths = [_path(store, function, task) for task in tasks]
    results = {}
    for index, path in enumerate(paths):
        with suppress(Exception):
            results[index] = _load(path)
    missing = {index: task for index, task in enumerate(tasks) if index not in results}
    if missing:
        make_room()
        arriving = run(function, missing, jobs, scheduler, prefer)
        for index, result in progress.counted(arriving, label, len(tasks), len(results)):
            results[index] = _keep(paths[index], result)
    return [results[index] for index in range(len(tasks))]


def key_of(value: object) -> str | None:
    """A checksum of the value's content, or None if the value involves code that the cache does not cover."""
    described = io.BytesIO()
    hasher = _Hasher(described)
    hasher.fast = True  # equal values give one key, whether or not they are one object
    with suppress(pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        hasher.dump(value)
        return hashlib.sha256(described.getvalue()).hexdigest()[:32]
    return None


def _path(store: Path, function: Callable, task: tuple) -> Path | None:
    key = key_of((function, task))
    return store / f"{getattr(function, '__name__', '')}-{key}.pickle" if key else None


def _load(path: Path | None) -> Any:
    if path is None:
        raise FileNotFoundError
    return pickle.loads(path.read_bytes())


def _keep(path: Path | None, result: T) -> T:
    if path:
        with suppress(OSError), writing(path) as partial:  # a full or read-only cache only costs time
            partial.write_bytes(pickle.dumps(result))
    return result


def make_room() -> None:
    with suppress(OSError):
        files = {entry.path: entry.stat() for entry in os.scandir(folder()) if entry.name.endswith(".pickle")}
        total = 0
        for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
            total += files[path].st_size
            if total > MOST_BYTES:
                Path(path).unlink()


class _Hasher(pickle.Pickler):
    """Makes the checksum, and refuses any object, class or function whose code the key does not cover."""

    def reducer_override(self, value: Any) -> Any:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in KNOWN or isinstance(value, Place):
            raise pickle.PicklingError
        if type(value) is np.ndarray and not value.dtype.hasobject:  # by its values, however they lie in memory
            return tuple, ((str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()),)
        return NotImplemented
