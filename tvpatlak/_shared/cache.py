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
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from tvpatlak._shared import progress
from tvpatlak._shared.own_code.places import Place
from tvpatlak._shared.workers import run, source_hash

T = TypeVar("T")
# The code that a key covers.
KNOWN = {"tvpatlak", "numpy", "scipy", "pandas", "builtins", "copyreg", "collections", "functools"}
KEEP_SECONDS = 7 * 24 * 3600  # how long results of other sources outlive their last use
MOST_BYTES = 5_000_000_000  # beyond this, the oldest results go


def cached(function: Callable[..., T], *arguments: Any) -> T:
    """The result of one call. It comes from the cache if it is there, and else is computed in this process."""
    key, compute = key_of((function, arguments)), partial(function, *arguments)
    return _store()(key, compute) if key else compute()


def recall(key: str | None) -> Any:
    """What `remember` was given under this key, or None."""
    if key and _store().check_call_in_cache(key, None):
        with suppress(LookupError):
            return _store()(key, _damaged)
    return None


def remember(key: str | None, result: T) -> T:
    return _store()(key, lambda: result) if key else result


def cached_map(
    function: Callable[..., T],
    tasks: Sequence[tuple],
    label: str,
    jobs: int = 0,
    scheduler: str = "",
    prefer: str = "threads",
) -> list[T]:
    """`function(*task)` for every task. Each result is stored as it arrives, so an interrupted run resumes."""
    keys = [key_of((function, task)) for task in tasks]
    results = list(map(recall, keys))
    missing = [number for number, result in enumerate(results) if result is None]
    arriving = run(function, [tasks[number] for number in missing], jobs, scheduler, prefer)
    for result, number in zip(progress.counted(arriving, label, len(missing)), missing, strict=True):
        results[number] = remember(keys[number], result)
    return results


def key_of(value: object) -> str | None:
    """A checksum of the value's content, or None if the value involves code that the cache does not cover."""
    described = io.BytesIO()
    hasher = _Hasher(described)
    hasher.fast = True  # equal values give one key, whether or not they are one object
    with suppress(pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        hasher.dump(value)
        return hashlib.sha256(described.getvalue()).hexdigest()[:32]
    return None


def _store() -> Any:
    return _opened(Path(os.environ.get("TVPATLAK_CACHE") or user_cache_path("tvpatlak")), source_hash())


@cache
def _opened(root: Path, version: str) -> Any:
    """joblib's store for this version of the source, after old results have made room."""
    folder = root / f"results-{version}"
    try:
        with FileLock(root / "opening.lock"):  # joblib would clear a store that another process has half created
            memory = joblib.Memory(folder, verbose=0)
            store = memory.cache(_result, ignore=["compute"])
            store.check_call_in_cache("", None)
            memory.reduce_size(bytes_limit=MOST_BYTES)
        folder.touch()
    except OSError:  # a cache that cannot be written only costs time
        return joblib.Memory(None).cache(_result)
    for other in root.glob("results-" + "[0-9a-f]" * 16):
        with suppress(OSError):
            if time.time() - other.stat().st_mtime > KEEP_SECONDS:
                shutil.rmtree(other)
    return store


def _result(key: str, compute: Callable[[], T]) -> T:
    """The one function that joblib caches. The key is ours, since joblib's would not notice a user's code."""
    return compute()


def _damaged() -> None:
    raise LookupError


class _Hasher(pickle.Pickler):
    """Makes the checksum, and refuses any object, class or function whose code the key does not cover."""

    def reducer_override(self, value: Any) -> Any:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in KNOWN or isinstance(value, Place):
            raise pickle.PicklingError
        if type(value) is np.ndarray and not value.dtype.hasobject:  # by its values, however they lie in memory
            return tuple, ((str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()),)
        return NotImplemented
