"""Which step is running, on a terminal, once a command has taken a while; and bars for work that can be counted."""

import builtins
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
BATCH = "TVPATLAK_BATCH"  # set in the kernels of our commands: to TERMINAL, if their progress is shown on one
TERMINAL = "terminal"
PATIENCE, TICK = 2.0, 0.2  # seconds
_steps: list[str] = []
_lock = threading.Lock()
_written = 0  # characters of the line now on the screen


@contextmanager
def step(text: str) -> Iterator[None]:
    """Steps may nest, and the innermost is shown. Print only outside them."""
    begin(text)
    try:
        yield
    finally:
        end(text)


def begin(text: str) -> None:
    _steps.append(text)


def end(text: str) -> None:
    with _lock:
        _steps.remove(text)
        if not _steps:
            _write("")


@contextmanager
def shown() -> Iterator[None]:
    start, done = time.monotonic(), threading.Event()

    def keep_showing() -> None:
        while not done.wait(TICK):
            with _lock:
                if _steps and (seconds := time.monotonic() - start) >= PATIENCE:
                    _write(f"{seconds:3.0f} s  {_steps[-1]}")

    if is_on_a_terminal():
        threading.Thread(target=keep_showing, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _write(line: str) -> None:
    global _written
    if line or _written:
        print(f"\r{line:{_written}}\r", end="", file=sys.stderr, flush=True)
    _written = len(line)


def is_on_a_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def is_batch() -> bool:
    """Whether this is a kernel that one of our commands started."""
    return BATCH in os.environ


def counted(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """The items, with a progress bar that leaves nothing behind, and stays out of a log."""
    from tqdm import tqdm

    is_notebook = "ipykernel" in sys.modules and hasattr(builtins, "get_ipython") and not is_batch()
    stream: Any = _NotebookLine() if is_notebook else sys.stderr
    is_watched = is_notebook or os.environ.get(BATCH) == TERMINAL or is_on_a_terminal()
    looks: dict[str, Any] = {"delay": 1, "leave": False, "mininterval": 1, "ncols": 90}
    yield from tqdm(items, label, total, file=stream, disable=not is_watched, **looks)


class _NotebookLine:
    """One output that is rewritten. Anything on standard error would stay as a red box, even once it is blank."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        content = {"text/plain": text.strip()} if text.strip() else {}
        if self._output:
            self._output.update(content or {"text/html": ""}, raw=True)
        elif content:
            self._output = display(content, raw=True, display_id=True)

    def flush(self) -> None:
        pass
