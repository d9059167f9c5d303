"""Run notebooks with papermill, each in a fresh kernel of this interpreter."""

import hashlib
import json
import logging
import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from itertools import chain, count
from pathlib import Path

import jupytext
import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

from tvpatlak._shared.atomic import writing
from tvpatlak._shared.errors import InputError, RunError
from tvpatlak._shared.progress import BATCH, TERMINAL, is_on_a_terminal
from tvpatlak.html import NO_SETTINGS
from tvpatlak.report.forks import forking
from tvpatlak.report.parameter_cells import assigned

PATIENCE = 900  # seconds, for a kernel to start and for a cell's output to arrive. A busy machine delays both
KERNEL_OPTIONS = ["--HistoryManager.enabled=False", "--InteractiveShellApp.ignore_cwd=True", "--log-level=CRITICAL"]
# A chapter's tasks fill the cores already. More threads within each would only spin, or wait for each other.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
KEPT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}  # freed arrays are reused


def execute(
    paths: Sequence[Path],
    parameters: Mapping[str, object],
    *,
    at_once: int = 1,
    progress: bool = False,
    folder: Path | None = None,
    keep_failed: Path | None = None,
    read: Callable[[Path], nbformat.NotebookNode] = jupytext.read,
) -> dict[str, nbformat.NotebookNode]:
    """The notebooks with their outputs, by name. Each gets those of `parameters` that it declares.

    Cells tagged `lab-only` are left out. The first failure, or an interrupt, stops every kernel. A notebook that
    failed is saved in `keep_failed`. Unless a `folder` is given, kernels work in an empty one, so that they import and
    run nothing of the user's. Give them absolute paths.
    """
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    results, start = {}, time.monotonic()
    are_chapters = all(path.stem[:2].isdigit() for path in paths)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        environment, starter = _environment(scratch, shares_cores=are_chapters), LocalProvisioner
        if len(paths) > 2 and sys.platform == "linux":
            starter = stack.enter_context(forking(paths, folder or scratch, environment))
        pool = stack.enter_context(ThreadPoolExecutor(at_once))
        surroundings = {"cwd": folder or scratch, "env": environment}
        runs = [_Run(path, read(path), scratch, starter, surroundings) for path in paths]
        running = {pool.submit(run.execute, parameters): run for run in runs}
        try:
            if progress:
                print(f"Running {', '.join(path.stem for path in paths)}", file=sys.stderr, flush=True)
            for future in as_completed(running):
                run = running[future]
                try:
                    results[run.path.stem] = future.result()
                except (InputError, RunError) as error:
                    if keep_failed is None:
                        raise
                    kept = save_failed(run.notebook, keep_failed / f"{run.path.stem}.ipynb")
                    raise type(error)(f"{error} The notebook is kept as {kept}.") from None
                if progress:
                    line = f"[{len(results)}/{len(paths)}] {run.path.stem} done at {time.monotonic() - start:.0f} s"
                    print(f"\r{line:90}" if is_on_a_terminal() else line, file=sys.stderr, flush=True)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while not all(future.done() for future in running):
                for run in runs:
                    run.kill()
                time.sleep(0.1)
    return results


def save_failed(notebook: nbformat.NotebookNode, path: Path) -> Path:
    """Keep a notebook that failed. It gets a numbered name if one that someone has worked on is in the way."""
    names = chain([path], (path.with_stem(f"{path.stem}-{number}") for number in count(2)))
    free = next(one for one in names if not one.exists() or is_untouched_failure(one))
    notebook.metadata["tvpatlak"] = {"failed": _sum_of_cells(notebook)}
    with writing(free) as partial:
        partial.write_text(nbformat.writes(notebook), encoding="utf-8")
    return free


def is_untouched_failure(path: Path) -> bool:
    with suppress(Exception):  # whatever cannot be read is not ours
        notebook = nbformat.read(path, 4)
        return notebook.metadata["tvpatlak"]["failed"] == _sum_of_cells(notebook)
    return False


def _sum_of_cells(notebook: nbformat.NotebookNode) -> str:
    return hashlib.sha256(json.dumps([cell.source for cell in notebook.cells]).encode()).hexdigest()


class _Run:
    """One notebook in its own kernel. `notebook` holds what has run so far."""

    def __init__(
        self,
        path: Path,
        notebook: nbformat.NotebookNode,
        scratch: Path,
        starter: type[LocalProvisioner],
        surroundings: dict,
    ) -> None:
        self.path, self._scratch, self._starter, self._surroundings = path, scratch, starter, surroundings
        self._kernel: AsyncKernelManager | None = None
        self.notebook = notebook
        self.notebook.cells = [cell for cell in self.notebook.cells if "lab-only" not in cell.metadata.get("tags", [])]

    def execute(self, parameters: Mapping[str, object]) -> nbformat.NotebookNode:
        declared, name = assigned(self.notebook), self.path.name
        try:
            return papermill.execute_notebook(
                self.notebook,
                None,
                {name: value for name, value in parameters.items() if name in declared},
                progress_bar=False,
                stderr_file=sys.stderr,
                start_timeout=PATIENCE,
                iopub_timeout=PATIENCE,
                on_notebook_start=self._follow,
                kernel_manager_class=self._manager_class(),
                extra_arguments=KERNEL_OPTIONS,
            )
        except papermill.PapermillExecutionError as error:
            if error.ename == InputError.__name__:
                raise InputError(f"{name}: {error.evalue}") from None
            raise RunError(f"{name} failed in cell {error.exec_count} with {error.ename}: {error.evalue}.") from None
        except (RuntimeError, TimeoutError) as error:
            raise RunError(f"{name} stopped: {error}. It may have run out of memory.") from None

    def kill(self) -> None:
        if self._kernel and (process := getattr(self._kernel.provisioner, "process", None)):
            if os.name == "posix":
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGTERM)  # this also ends the kernel's workers
            process.kill()

    def _follow(self, notebook: nbformat.NotebookNode) -> None:
        self.notebook = notebook

    def _manager_class(self) -> type[AsyncKernelManager]:
        run, scratch = self, self._scratch

        class OwnKernel(AsyncKernelManager):
            def __init__(self, **options: object) -> None:
                # With no folders to search, 'python3' can only be this interpreter.
                super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
                if os.name == "posix" and len(str(scratch)) < 70 and re.fullmatch(r"[\w/.-]+", str(scratch), re.ASCII):
                    self.transport, self.ip = "ipc", str(scratch / run.path.stem)
                run._kernel = self

            async def start_kernel(self, **options: object) -> None:  # type: ignore[override]
                self.provisioner = run._starter(kernel_spec=self.kernel_spec, parent=self)
                await super().start_kernel(**options | run._surroundings)

        return OwnKernel


def _environment(scratch: Path, shares_cores: bool) -> dict[str, str]:
    """The environment of a kernel, without the user's settings for IPython and Matplotlib."""
    environment = os.environ | {"IPYTHONDIR": str(scratch / "ipython"), "PYTHONSAFEPATH": "1"}
    environment[BATCH] = TERMINAL if is_on_a_terminal() else "log"
    environment["MATPLOTLIBRC"] = str(NO_SETTINGS)
    environment["PYDEVD_DISABLE_FILE_VALIDATION"] = "1"  # or ipykernel 6 warns about its debugger
    if shares_cores:
        environment = ONE_THREAD | KEPT_MEMORY | environment
    environment.pop("PYTHONSTARTUP", None)
    if cache := os.environ.get("TVPATLAK_CACHE"):
        environment["TVPATLAK_CACHE"] = str(Path(cache).absolute())
    return environment
