"""Fresh kernels that start at once. One process imports what the chapters import, and each kernel is a fork of it.

That process runs no cell, so nothing passes from one chapter to another. Only on Linux is it safe to fork.
Without this, a first look at the report takes about a fifth longer.
"""

import ast
import gc
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from jupyter_client.provisioning import LocalProvisioner

WARM_UP = "import numba, seaborn; numba.njit(lambda: 0)()"  # what chapters load later, when first they need it


@contextmanager
def forking(paths: Sequence[Path], folder: Path, environment: Mapping[str, str]) -> Iterator[type[LocalProvisioner]]:
    """What starts the kernels of these notebooks. Any that is left ends with the block, or with this process."""
    command, lock = [sys.executable, "-m", __name__, *(str(path.absolute()) for path in paths)], threading.Lock()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **pipes) as origin:

        class Forked(LocalProvisioner):
            async def launch_kernel(self, cmd: list[str], **_: Any) -> Any:
                with lock:
                    print(json.dumps(cmd[cmd.index("-f") :]), file=origin.stdin, flush=True)
                    answer = origin.stdout and origin.stdout.readline()
                if not answer:
                    raise RuntimeError("its kernel did not start")
                self.pid = self.pgid = int(answer)
                self.process = _Fork(self.pid)
                return self.connection_info

        yield Forked


class _Fork(psutil.Process):
    """A forked kernel, which offers as much of `subprocess.Popen` as Jupyter uses."""

    stdin = stdout = stderr = None

    def poll(self) -> int | None:
        return None if self.is_running() else 0

    def send_signal(self, number: int) -> None:
        with suppress(psutil.NoSuchProcess):
            super().send_signal(number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _import_for(paths: Sequence[str]) -> None:
    gc.disable()
    os.environ.setdefault("MPLBACKEND", "module://matplotlib_inline.backend_inline")  # as a kernel would
    for path in paths:
        with suppress(Exception):  # the chapter will report it
            statements = ast.parse(Path(path).read_bytes()).body
            exec("\n".join(ast.unparse(one) for one in statements if isinstance(one, ast.Import | ast.ImportFrom)), {})
    exec(WARM_UP, {})
    gc.freeze()
    gc.enable()


def _serve() -> None:
    """For each line of a kernel's arguments, start one and answer with its process number."""
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.environ["JPY_PARENT_PID"] = str(os.getpid())  # a kernel ends when this one does
    from ipykernel import ipkernel, kernelapp  # noqa: F401

    _import_for(sys.argv[1:])
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no kernel has to be waited for
    for line in sys.stdin:
        if os.fork() == 0:
            os.setsid()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            os.write(answers, b"%d\n" % os.getpid())
            os.close(answers)
            os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())
            kernelapp.launch_new_instance(json.loads(line))
            return


if __name__ == "__main__":
    _serve()
