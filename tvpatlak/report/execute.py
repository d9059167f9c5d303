"""Run Jupytext notebooks with papermill, each in a fresh kernel of this very Python."""

import logging
import os
import re
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import jupytext
import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from tvpatlak.errors import InputError, RunError


def execute(
    paths: Sequence[Path],
    parameters: Mapping[str, object],
    *,
    at_once: int = 1,
    progress: bool = False,
) -> dict[str, nbformat.NotebookNode]:
    """The notebooks with their outputs, by name. Each gets those of `parameters` that it declares.

    Cells tagged `lab-only` are left out. The first failure, or an interrupt, stops every kernel. Kernels work in an
    empty folder, so that they import and run nothing of the user's. Give them absolute paths.
    """
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    kernels: list[AsyncKernelManager] = []
    results, start = {}, time.monotonic()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(at_once) as pool:
        running = {pool.submit(_run, path, parameters, Path(scratch), kernels): path.stem for path in paths}
        try:
            if progress:
                print(f"Running {', '.join(running.values())}", file=sys.stderr, flush=True)
            for future in as_completed(running):
                results[running[future]] = future.result()
                if progress:
                    line = f"[{len(results)}/{len(paths)}] {running[future]} done at {time.monotonic() - start:.0f} s"
                    print(f"\r{line:90}" if sys.stderr.isatty() else f"\r{line}", file=sys.stderr, flush=True)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while not all(future.done() for future in running):
                for kernel in kernels:
                    if process := getattr(kernel.provisioner, "process", None):
                        process.kill()
                time.sleep(0.1)
    return results


def _run(path: Path, parameters: Mapping[str, object], scratch: Path, kernels: list) -> nbformat.NotebookNode:
    class OwnKernel(AsyncKernelManager):
        def __init__(self, **options: object) -> None:
            # With no folders to search, 'python3' can only be this interpreter.
            super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
            if os.name == "posix" and len(str(scratch)) < 70 and re.fullmatch(r"[\w/.-]+", str(scratch), re.ASCII):
                self.transport, self.ip = "ipc", str(scratch / path.stem)
            kernels.append(self)

        async def start_kernel(self, **options: object) -> None:  # type: ignore[override]
            await super().start_kernel(**options | {"cwd": scratch, "env": _environment(scratch)})

    notebook = jupytext.read(path)
    notebook.cells = [cell for cell in notebook.cells if "lab-only" not in cell.metadata.get("tags", [])]
    declared = papermill.inspect_notebook(notebook)
    try:
        return papermill.execute_notebook(
            notebook,
            None,
            {name: value for name, value in parameters.items() if name in declared},
            progress_bar=False,
            stderr_file=sys.stderr,
            kernel_manager_class=OwnKernel,
            extra_arguments=["--HistoryManager.enabled=False", "--log-level=CRITICAL"],
        )
    except papermill.PapermillExecutionError as error:
        if error.ename == InputError.__name__:
            raise InputError(f"{path.name}: {error.evalue}") from None
        cell = "\n".join(f"    {line}" for line in error.source.splitlines()[:3])
        raise RunError(f"{path.name} failed with {error.ename}: {error.evalue}\nThe cell begins:\n{cell}") from None
    except RuntimeError as error:
        raise RunError(f"{path.name} stopped: {error}. It may have run out of memory.") from None


def _environment(scratch: Path) -> dict[str, str]:
    """Without IPython's start-up files."""
    environment = os.environ | {"IPYTHONDIR": str(scratch / "ipython"), "PYTHONSAFEPATH": "1"}
    for name in ("PYTHONSTARTUP", "MATPLOTLIBRC"):
        environment.pop(name, None)
    if cache := os.environ.get("TVPATLAK_CACHE"):
        environment["TVPATLAK_CACHE"] = str(Path(cache).absolute())
    return environment
