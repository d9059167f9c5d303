"""A process in which a user's code runs, one call at a time. It is loky's; what it prints and how it ends are ours."""

import faulthandler
import linecache
import multiprocessing
import os
import re
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import joblib
import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from tvpatlak._shared.own_code.calls import Caller, Reply, Request
from tvpatlak._shared.own_code.places import is_library
from tvpatlak._shared.workers import safe_path

LONGEST_LOG = 2_000_000  # bytes that are kept of what one method prints: the last ones
LAST_LINES = 5  # how many of the last printed lines a message quotes
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_caller = Caller()  # in a worker, it keeps the user's modules from one call to the next


class Worker:
    """One of so many `jobs`. Each has an executor to itself, so that a crash ends no other and names its method."""

    def __init__(self, jobs: int) -> None:
        self.has_ended = False
        self._folder = tempfile.TemporaryDirectory(prefix="tvpatlak-", ignore_cleanup_errors=True)
        self._log = Path(self._folder.name, "printed")
        self._log.touch()
        threads = {name: os.environ.get(name, str(max(joblib.cpu_count() // jobs, 1))) for name in THREAD_LIMITS}
        environment = threads | {"PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1", "MPLBACKEND": "agg"}
        script = getattr(sys.modules["__main__"], "__file__", None)
        cells = {name: entry for name, entry in list(linecache.cache.items()) if len(entry) == 4 and entry[1] is None}
        multiprocessing.current_process().daemon = False  # a Dask worker is a daemon, and could start no process
        with safe_path():
            self._executor = ProcessPoolExecutor(
                1, initializer=_start, initargs=(self._log, script, cells), env=environment
            )
            self._executor.submit(int)  # the process starts with its first task

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._executor.shutdown(kill_workers=True)
        self._folder.cleanup()

    def ask(self, request: Request) -> tuple[Reply, bytes]:
        """The reply, and what was printed meanwhile."""
        try:
            return self._executor.submit(_answer, request).result(), self._printed()
        except BrokenProcessPool as error:
            self.has_ended, printed = True, self._printed()
            return Reply(problem=_how_it_ended(str(error), printed.decode(errors="replace"))), printed

    def _printed(self) -> bytes:
        with self._log.open("r+b") as log:
            log.seek(max(self._log.stat().st_size - LONGEST_LOG, 0))
            printed = log.read()
            log.truncate(0)
        return printed


def _answer(request: Request) -> Reply:
    return _caller(request)


def _start(log: Path, script: str | None, cells: dict) -> None:
    """In the new process. `cells` has the text of a notebook's cells, for tracebacks."""
    if os.name == "posix":
        _start_watchdog()
    printed = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(printed, 1)
    os.dup2(printed, 2)
    faulthandler.enable(all_threads=False)
    linecache.cache.update(cells)
    # Any workers of the user's own start as they would from the user's script, which they import again.
    multiprocessing.set_start_method(None, force=True)
    sys.modules["__main__"].__spec__, sys.modules["__main__"].__file__ = None, script


def _start_watchdog() -> None:
    """It ends the worker and all that the worker started, once either side has gone, however that happened.

    It is a process, since a thread could not run while compiled code holds the interpreter.
    """
    os.setsid()
    worker, parent = psutil.Process(), os.getppid()
    if os.fork() == 0:
        with suppress(psutil.Error):
            while os.getppid() == worker.pid and worker.ppid() == parent:
                time.sleep(0.1)
        os.killpg(0, signal.SIGKILL)


def _how_it_ended(report: str, printed: str) -> str:
    """From loky's report, which has the exit status, and the process's last words."""
    found = re.search(r"\((-?\d+)\)\}", report)
    status = int(found[1]) if found else 0
    how = f"ended its process with status {status}" if found else "ended its process"
    if status < 0:
        how = f"crashed ({signal.strsignal(-status)})"
    if status == -getattr(signal, "SIGKILL", 9):
        how = "was killed, perhaps for lack of memory"
    said, _, stack = printed.partition("Fatal Python error")
    own = [line.strip() for line in stack.splitlines() if line.startswith("  File") and not _is_ours(line)]
    place = f" at {own[0].removeprefix('File ')}" if own else ""
    last = " | ".join(last_lines(said))
    return f"{how}{place}" + (f", after it printed: {last}" if last else "")


def _is_ours(line: str) -> bool:
    """Whether this line of a crash's traceback lies in tvpatlak or a library, and not in the user's code."""
    file = line.split('"')[1]
    return file.startswith("<") or is_library(file)


def last_lines(text: str) -> list[str]:
    return [line.strip()[:200] for line in text.splitlines() if line.strip()][-LAST_LINES:]
