"""Independent tasks, on this machine or on a Dask cluster. There, a task whose worker dies is run again."""

import hashlib
import logging
import os
import pickle
import platform
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import joblib

from tvpatlak._shared.errors import InputError, RunError
from tvpatlak._shared.own_code.packing import packed, unpacked

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
LIBRARIES = ("numpy", "scipy", "numba", "scikit-image", "nibabel", "pandas")
CONNECT_SECONDS = 10
IDLE_SECONDS = 300  # how long to wait for a worker, which may still be in a batch queue


@cache
def source_hash() -> str:
    """A fingerprint of the code, the libraries and the data that results come from."""
    package = Path(__file__).parents[1]
    sources = [path for path in package.rglob("*.py") if path.parent.name not in ("notebooks", "report", "html")]
    digest = hashlib.sha256(" ".join(map(version, LIBRARIES)).encode())
    for path in sorted([*sources, *package.glob("simulation/data/*")], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def run(
    function: Callable[..., T], tasks: Sequence[tuple], jobs: int = 0, scheduler: str = "", prefer: str = "threads"
) -> Generator[T, None, None]:
    """The result of each task, in order. Threads suit kernels that release the GIL, and share the system matrix."""
    if not tasks:
        return
    if scheduler:
        yield from _on_cluster(function, tasks, scheduler)
        return
    parallel = joblib.Parallel(min(jobs or joblib.cpu_count(), len(tasks)), prefer=prefer, return_as="generator")
    try:
        calls = (joblib.delayed(_attempt)(function, task) for task in tasks)
        with safe_path(), _quietly_closed(parallel(calls)) as results:
            for result in results:
                if isinstance(result, InputError):
                    raise result
                yield result
    except BrokenProcessPool:
        raise RunError(
            "A worker died, perhaps for lack of memory. Finished work is kept; run again with fewer jobs."
        ) from None


def _attempt(function: Callable[..., T], task: tuple) -> T | InputError:
    """Run one task, and return a refusal instead of raising it.

    The first task's refusal is then the one reported, whichever worker was quickest.
    """
    try:
        return function(*task)
    except InputError as error:
        return error


@contextmanager
def _quietly_closed(results: Generator) -> Iterator[Generator]:
    """Close the results at the end, without joblib's warning of the tasks that a refusal or a stop left undone."""
    try:
        yield results
    finally:
        with warnings.catch_warnings(action="ignore"):
            results.close()


@contextmanager
def safe_path() -> Iterator[None]:
    """Processes started meanwhile import nothing from the current folder."""
    was_set = "PYTHONSAFEPATH" in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if not was_set:
            os.environ.pop("PYTHONSAFEPATH", None)


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install tvpatlak with its 'cluster' extra.") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with 'dask scheduler', or leave out "
            "the scheduler to run on this machine."
        ) from None
    with client:
        for worker, python in client.run(platform.python_version).items():
            _check_python(worker, python, platform.python_version())
        yield client


def _on_cluster(function: Callable[..., T], tasks: Sequence[tuple], address: str) -> Iterator[T]:
    """By Dask's own futures, since joblib's backend for Dask gets two ordinary cases wrong.

    It waits for ever on a task that kills its workers, as one does that runs out of memory. And if only one worker with
    one thread has left the batch queue, it does all the work on this machine instead.
    """
    with connect(address) as client:
        from distributed import KilledWorker

        # The arguments travel inside the task. Data scattered beforehand would be lost with its worker.
        checked = partial(_call, platform.python_version(), source_hash())
        futures = deque(client.submit(checked, _packed(partial(function, *task)), pure=False) for task in tasks)
        while futures:
            future, staffed = futures.popleft(), time.monotonic()
            while not future.done():
                time.sleep(0.1)
                if client.status == "running" and client.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > IDLE_SECONDS:
                    raise RunError(f"The scheduler at {address} has had no workers for {IDLE_SECONDS} s. Start some.")
            if future.status == "cancelled":
                raise RunError(f"The scheduler at {address} went away. Finished work is kept; run again.")
            if isinstance(future.exception(), KilledWorker):
                raise RunError("One task killed several workers, perhaps for lack of memory. Give them more.")
            yield future.result()


def _packed(call: Callable) -> bytes:
    try:
        return packed(call)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"A function cannot be sent to the cluster ({error}). Make that object inside the function, or leave out "
            "the scheduler."
        ) from None


def _check_python(worker: str, theirs: str, ours: str) -> None:
    """Refuse a worker with another version of Python, since functions travel as bytecode and would crash it."""
    if theirs.split(".")[:2] != ours.split(".")[:2]:
        raise InputError(
            f"The Dask worker {worker} runs Python {theirs}, and the command runs Python {ours}. Start the workers "
            "from the same environment."
        )


def _call(python: str, source: str, call: bytes) -> Any:
    _check_python(f"on {platform.node()}", platform.python_version(), python)  # it may have joined during the run
    if source_hash() != source:
        raise RunError("A worker has another version of tvpatlak or of a numerical library. Install the same ones.")
    try:
        function = unpacked(call)
    except ImportError as error:
        raise RunError(f"A worker lacks a library ({error}). Install it there too.") from None
    return function()
