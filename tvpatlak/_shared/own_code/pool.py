"""The worker processes of one run. No two calls use one at the same time, and each serves one folder's code."""

import pickle
import tempfile
import threading
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import joblib
import numpy as np

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError, RunError
from tvpatlak._shared.own_code.calls import Caller, Reply, Request
from tvpatlak._shared.own_code.functions import Code
from tvpatlak._shared.own_code.packing import packed
from tvpatlak._shared.own_code.places import Place
from tvpatlak._shared.own_code.worker import LONGEST_LOG, Worker

_in_this_process = threading.RLock()


class Pool:
    """Calls of users' functions, from any thread. With one job they stay in this process, unless a command runs them.

    Attributes:
        printed: what each method has printed in a worker, by its name.
        imported: the files of the user's modules that they have imported.
    """

    def __init__(self, jobs: int, is_remote: bool = False, for_a_command: bool = False) -> None:
        self.printed: dict[str, bytes] = defaultdict(bytes)
        self.imported: set[str] = set()
        self._jobs, self._is_remote = jobs or joblib.cpu_count(), is_remote
        self._stays_here = jobs == 1 and not (is_remote or for_a_command or progress.is_batch())
        self._here, self._lock, self._stack = Caller(), threading.Lock(), ExitStack()
        self._idle: dict[Path | None, list[Worker]] = defaultdict(list)
        self._prepared: dict[int, tuple[Code, Code | bytes]] = {}
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._is_closed = True
            self._stack.close()

    def load(self, code: Code, name: str) -> None:
        """Import the method now, so that a file that cannot be imported is refused before any work."""
        if isinstance(code, Place):
            self._ask(Request(code), name, f"Method '{name}', when it was imported,", "")

    def call(
        self, code: Code, name: str, where: str, scan: Any, settings: Mapping[str, Any]
    ) -> tuple[np.ndarray, float]:
        """Ki in the mask, and the seconds taken. The function gets its own copy of the scan, so it can spoil none."""
        who = f"Method '{name}', {where},"
        remedy = f"Return Ki as an image of shape {scan.mask.shape}, like scan.patlak."
        request = Request(code, pickle.dumps(scan, pickle.HIGHEST_PROTOCOL), settings, scan._seed)
        reply = self._ask(request, name, who, remedy)
        image = np.asarray(reply.image)
        if image.shape == (*scan.mask.shape, 1):  # as `fit` gives a slice
            image = image[..., 0]
        if image.shape != scan.mask.shape:
            raise InputError(f"{who} returned the shape {image.shape}. {remedy}")
        if count := np.count_nonzero(~np.isfinite(image[scan.mask])):
            raise InputError(f"{who} returned NaN or infinity in {count:,} voxels of the mask. Give each a number.")
        return image[scan.mask], reply.seconds

    def _ask(self, request: Request, name: str, who: str, remedy: str) -> Reply:
        assert not isinstance(request.code, bytes)
        code = self._ready(request.code)
        if self._stays_here or callable(code):
            with _in_this_process:
                reply = self._here(request)
        else:
            reply = self._in_a_worker(replace(request, code=code), name)
        self.imported.update(reply.imported)
        if not reply.problem:
            return reply
        error = InputError(
            f"{who} {reply.problem}. {remedy if reply.problem.startswith('returned') else 'Correct it.'}"
        )
        if reply.lines:
            error.add_note(reply.lines)
        raise error

    def _ready(self, code: Code) -> Code | bytes:
        """The code in the form that a worker needs.

        A function that cannot be pickled is left as it is, and so runs in this process.
        """
        with self._lock:
            if id(code) not in self._prepared:
                ready: Code | bytes = code
                if isinstance(code, Place):
                    ready = self._written_out(code) if self._is_remote else code
                elif not self._stays_here:
                    with suppress(Exception):
                        ready = packed(code)
                self._prepared[id(code)] = code, ready
            return self._prepared[id(code)][1]

    def _written_out(self, place: Place) -> Place:
        """The place of the user's files on a cluster's worker, which writes them out if it cannot see them."""
        if place.root is None:
            return place
        if (place.root / place.file).is_file() and (place.root / place.file).read_bytes() == place.sources[place.file]:
            return place
        root = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="tvpatlak-")))
        for name, source in place.sources.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(source)
        return replace(place, root=root)

    def _in_a_worker(self, request: Request, name: str) -> Reply:
        with self._lock:
            if self._is_closed:
                raise RunError("The run was stopped.")
            idle = self._idle[request.code.root if isinstance(request.code, Place) else None]
            worker = idle.pop() if idle else self._stack.enter_context(Worker(self._jobs))
        reply, printed = worker.ask(request)
        with self._lock:
            self.printed[name] = (self.printed[name] + printed)[-LONGEST_LOG:]
            if not worker.has_ended:
                idle.append(worker)
        return reply
