"""The quality report, made in a process of its own: its notebook's cells run there in order.

The process loads its libraries while the scan is still being fitted. It needs no Jupyter kernel, which would take
longer to start than the report takes to draw. It works in an empty folder, and imports nothing of the user's.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

from tvpatlak.errors import ReportError
from tvpatlak.report import NOTEBOOKS
from tvpatlak.text import printable

PAGE, LOG = "page.html", "log.txt"


class Reporter:
    """Start it early, `send` it the result and then its scores, and take its `page`."""

    def __enter__(self) -> Self:
        self._scratch = tempfile.TemporaryDirectory(prefix="tvpatlak-", ignore_cleanup_errors=True)
        self._folder = Path(self._scratch.name)
        environment = {name: value for name, value in os.environ.items() if name not in ("MATPLOTLIBRC", "MPLBACKEND")}
        package = ascii(str(Path(__file__).parents[3]))
        code = f"import sys; sys.path.append({package}); from {__name__} import serve; serve()"
        with (self._folder / LOG).open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                cwd=self._folder,
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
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
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]  # nbformat would spend a second on it, for URLs
    import jupytext
    from nbformat import from_dict

    from tvpatlak.report import page
    from tvpatlak.report.render import Document

    _warm_up()
    notebook = jupytext.read(NOTEBOOKS / "scan.py")
    notebook.cells = [cell for cell in notebook.cells if "lab-only" not in cell.metadata.get("tags", [])]
    names: dict[str, object] = {}
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type != "code":
            continue
        with page.captured() as shown:
            exec(cell.source, names)
        cell.outputs = [from_dict({"data": bundle}) for bundle in shown]
        if "parameters" in tags:
            names["_received"] = _received
    document = Document({"scan": notebook}, compact=False)
    document.chapters[0].title = f"Quality report: {printable(getattr(names['scan'], 'name', ''))}"
    Path(PAGE).write_bytes(document.html({}).encode(errors="replace"))
    os._exit(0)  # tidying up the libraries would only keep the user waiting


def _warm_up() -> None:
    """The first integral and the first figure are slow, so they are made while the scan is still being fitted."""
    from tvpatlak.report import plots
    from tvpatlak.simulation.protocol import FRAMES, PLASMA

    PLASMA.convolved(FRAMES)
    fig, _ = plots.panels()
    fig.draw_without_rendering()


def _received() -> object:
    """What is sent next, once it has come."""
    name = sys.stdin.readline().strip()
    if not name:
        os._exit(0)
    return pickle.loads(Path(name).read_bytes())
