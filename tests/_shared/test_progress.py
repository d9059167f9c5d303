import os
import subprocess
import sys
import time

import pytest

from tvpatlak._shared import progress

CODE = """
import sys, time, numba
from tvpatlak._shared import progress
import tvpatlak.tv.simd
progress.PATIENCE, progress.TICK = float(sys.argv[1]), 0.005
with progress.shown():
    with progress.step("A long outer step"):
        time.sleep(0.05)
        numba.njit(lambda: 1)()
        time.sleep(0.05)
    print("done", file=sys.stderr)
"""


def on_a_terminal(patience):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    process = subprocess.Popen([sys.executable, "-c", CODE, str(patience)], stderr=terminal)
    text = b""
    while b"done" not in text:
        text += os.read(screen, 2**16)
    assert process.wait() == 0
    os.close(screen), os.close(terminal)
    return text.decode()


def test_steps_show_on_a_terminal_and_leave_no_trace():
    text = on_a_terminal(0)
    assert text.index("outer step") < text.index("Compiling") < text.rindex("outer step")
    line = ""
    for part in text.partition("done")[0].split("\r"):
        line = part + line[len(part) :]
    assert line.strip() == ""


def test_a_quick_command_or_a_pipe_shows_none():
    assert on_a_terminal(60).strip() == "done"
    assert subprocess.run([sys.executable, "-c", CODE, "0"], capture_output=True, text=True).stderr == "done\n"


@pytest.mark.parametrize(("batch", "is_shown"), [(None, False), ("log", False), ("terminal", True)])
def test_a_bar_stays_out_of_a_log(monkeypatch, capsys, batch, is_shown):
    monkeypatch.setenv(progress.BATCH, batch) if batch else monkeypatch.delenv(progress.BATCH, raising=False)
    for seconds in progress.counted([1.05, 0], "Waiting", 2):
        time.sleep(seconds)
    assert ("Waiting" in capsys.readouterr().err) == is_shown
