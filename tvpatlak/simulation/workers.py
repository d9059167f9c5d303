"""Independent tasks, on this machine or on a Dask cluster. There, a task whose worker dies is run again."""

import hashlib
import io
import logging
import os
import pickle
import sys
import sysconfig
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import cache, lru_cache, partial
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import joblib

from tvpatlak.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
LIBRARIES = ("numpy", "scipy", "numba", "scikit-image", "nibabel", "pandas")
INSTALLED = (str(Path(__file__).parents[1]), *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
CONNECT_SECONDS = 10
IDLE_SECONDS = 300  # how long to wait for a worker, which may still be in a batch queue


@cache
def source_hash() -> str:
    """A fingerprint of the code, the libraries and the data that results come from."""
    package = Path(__file__).parents[1]
    sources = [path for path in package.rglob("*.py") if path.parent.name not in ("notebooks", "report")]
    digest = hashlib.sha256(" ".join(map(version, LIBRARIES)).encode())
    for path in sorted([*sources, *package.glob("simulation/data/*")], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def run(
    function: Callable[..., T], tasks: Mapping[int, tuple], jobs: int = 0, scheduler: str = "", prefer: str = "threads"
) -> Generator[tuple[int, T], None, None]:
    """Each task's key and result. Threads suit kernels that release the GIL, and share the system matrix."""
    if scheduler:
        yield from _on_cluster(function, tasks, scheduler)
        return
    parallel = joblib.Parallel(min(jobs or joblib.cpu_count(), len(tasks)), prefer=prefer, return_as="generator")
    try:
        with _safe_path(), closing(parallel(joblib.delayed(function)(*task) for task in tasks.values())) as results:
            yield from zip(tasks, results, strict=True)
    except BrokenProcessPool:
        raise RunError(
            "A worker died, perhaps for lack of memory. Finished work is kept; run again with fewer --jobs."
        ) from None


@contextmanager
def _safe_path() -> Iterator[None]:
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
            "--scheduler to run on this machine."
        ) from None
    with client:
        yield client


def _on_cluster(function: Callable[..., T], tasks: Mapping[int, tuple], address: str) -> Iterator[tuple[int, T]]:
    with connect(address) as client:
        from distributed import KilledWorker

        # The arguments travel inside the task. Data scattered beforehand would be lost with its worker.
        calls = {key: _packed(partial(function, *task)) for key, task in tasks.items()}
        pending = {client.submit(partial(_call, source_hash(), call), pure=False): key for key, call in calls.items()}
        staffed = time.monotonic()
        while pending:
            time.sleep(0.1)
            for future in [future for future in pending if future.done()]:
                if future.status == "cancelled":
                    raise RunError(f"The scheduler at {address} went away. Finished work is kept; run again.")
                if isinstance(future.exception(), KilledWorker):
                    raise RunError("One task killed several workers, perhaps for lack of memory. Give them more.")
                yield pending.pop(future), future.result()
            if client.status == "running" and client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > IDLE_SECONDS:
                raise RunError(f"The scheduler at {address} has had no workers for {IDLE_SECONDS} s. Start some.")


class _Packer(cloudpickle.Pickler):
    """A cluster has the installed libraries, but not the user's notebook or files. So their code travels whole."""

    def reducer_override(self, value: Any) -> Any:
        is_cached = hasattr(type(value), "cache_clear")
        if is_cached or isinstance(value, FunctionType | type | ModuleType):
            module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
            file = getattr(module, "__file__", None) or ""
            is_installed = file.startswith(INSTALLED)
            if module and module.__name__ in sys.modules and file.endswith(".py") and not is_installed:
                cloudpickle.register_pickle_by_value(module)
            if is_cached and not is_installed:
                return _cached, (value.__wrapped__,)
        return super().reducer_override(value)


def _cached(function: Callable) -> Callable:
    return lru_cache(maxsize=None)(function)


def _packed(call: Callable) -> bytes:
    buffer = io.BytesIO()
    try:
        _Packer(buffer).dump(call)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"A function cannot be sent to the cluster ({error}). Make that object inside the function, or leave out "
            "the scheduler."
        ) from None
    return buffer.getvalue()


def _call(source: str, packed: bytes) -> Any:
    if source_hash() != source:
        raise RunError("A worker has another version of tvpatlak or of a numerical library. Install the same ones.")
    try:
        call = pickle.loads(packed)
    except ImportError as error:
        raise RunError(f"A worker lacks a library ({error}). Install it there too.") from None
    return call()
