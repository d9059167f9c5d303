"""The quality report, drawn in a process of its own.

That loads its libraries while the scan is still being fitted. It works in an empty folder, and runs no notebook and
nothing of the user's.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, Self

from tvpatlak._shared.errors import ReportError
from tvpatlak._shared.messages import flag
from tvpatlak._shared.text import printable
from tvpatlak.html import NO_SETTINGS

PAGE, LOG = "page.html", "log.txt"


class Reporter:
    """Start it early, `send` it the result and then its scores, and take its `page`."""

    def __enter__(self) -> Self:
        self._scratch = tempfile.TemporaryDirectory(prefix="tvpatlak-", ignore_cleanup_errors=True)
        self._folder = Path(self._scratch.name)
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        package = ascii(str(Path(__file__).parents[3]))
        code = f"import sys; sys.path.append({package}); from {__name__} import serve; serve()"
        with (self._folder / LOG).open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                cwd=self._folder,
                env=environment | {"OPENBLAS_NUM_THREADS": "1", "MATPLOTLIBRC": str(NO_SETTINGS)},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        return self

    def __exit__(self, *failure: object) -> None:
        self._process.kill()
        self._process.communicate()
        self._scratch.cleanup()

    def send(self, result: object) -> None:
        with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as file:
            pickle.dump(result, file, protocol=5)
        if self._process.stdin and self._process.poll() is None:
            os.write(self._process.stdin.fileno(), f"{Path(file.name).name}\n".encode())

    def page(self) -> bytes:
        if self._process.wait():
            lines = (self._folder / LOG).read_text(errors="replace").splitlines()
            raise ReportError(lines[-1] if lines else "It may have run out of memory.")
        return (self._folder / PAGE).read_bytes()


def serve() -> None:
    """The other side, which ends at once if it is sent nothing."""
    from tvpatlak.html import page
    from tvpatlak.html.render import Document
    from tvpatlak.scan.quality.report import all_sections
    from tvpatlak.scan.quality.verdict import verdict

    _warm_up()
    scan, index = _received()
    with page.captured() as shown:
        if index:
            page.say(f"[All scans of this study]({index}), once the group level has been run.")
        scores = cache(_received)
        all_sections(scan, scores)
        verdict(scan, {} if scan.notes.stops else scores(), flag)  # the page puts it first
    document = Document.of_outputs("scan", shown)
    document.chapters[0].title = f"{'Stopped' if scan.notes.stops else 'Quality report'}: {printable(scan.name)}"
    Path(PAGE).write_bytes(document.html({}).encode(errors="replace"))
    os._exit(0)  # tidying up the libraries would only keep the user waiting


def _warm_up() -> None:
    """The first integral and the first figure are slow, so they are made while the scan is still being fitted."""
    import numpy as np

    from tvpatlak.frames import Frames
    from tvpatlak.html import plots
    from tvpatlak.input_function import InputFunction

    InputFunction(np.arange(3.0), np.arange(3.0)).convolved(Frames(np.zeros(1), np.ones(1)))
    fig, _ = plots.panels()
    fig.draw_without_rendering()


def _received() -> Any:
    """What is sent next, once it has come."""
    name = sys.stdin.readline().strip()
    if not name:
        os._exit(0)
    return pickle.loads(Path(name).read_bytes())
