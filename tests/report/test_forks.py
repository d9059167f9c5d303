"""Three chapters or more get their kernels from one process."""

import sys

import psutil
import pytest

from tvpatlak._shared.errors import RunError
from tvpatlak.report import build, chapters, kernels

HEADER = "# ---\n# jupyter:\n#   kernelspec: {display_name: Python 3, language: python, name: python3}\n# ---\n\n# %%\n"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def written(folder, *codes):
    paths = [folder / f"0{number}_chapter.py" for number in range(len(codes))]
    for path, code in zip(paths, codes, strict=True):
        path.write_text(HEADER + code)
    return paths


def test_every_chapter_has_a_place_in_the_order():
    assert sorted(chapters.ORDER) == [path.stem[:2] for path in build.chapters().values()]


@pytest.mark.slow
def test_kernels_are_fresh_import_nothing_of_the_users_and_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "colorsys.py").write_text("raise SystemExit")
    code = "import colorsys, os\nprint(os.getpid(), os.getppid(), hasattr(colorsys, 'mark'))\ncolorsys.mark = 1"
    executed = kernels.execute(written(tmp_path, code, code, code), {})
    own, parents, marked = zip(*(one.cells[-1].outputs[0].text.split() for one in executed.values()), strict=True)
    assert (len(set(own)), len(set(parents)), set(marked)) == (3, 1, {"False"})
    assert int(parents[0]) != psutil.Process().pid
    assert not any(psutil.pid_exists(int(pid)) for pid in (*own, *parents))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "cause"), [("import no_such_library", "ModuleNotFoundError"), ("import os; os._exit(1)", "Kernel died")]
)
def test_a_failure_is_named_and_stops_the_others_with_their_workers(tmp_path, code, cause):
    (tmp_path / "pid").touch()
    work = f"open(r'{tmp_path}/pid', 'w').write(str(os.getpid())), time.sleep(9999)"
    endless = f"import joblib, os, time\njoblib.Parallel(2)([joblib.delayed(lambda: ({work}))()])"
    waiting = f"while not open(r'{tmp_path}/pid').read(): pass\n\n# %%\n"
    with pytest.raises(RunError, match=f"01_chapter.py.*{cause}"):
        kernels.execute(written(tmp_path, endless, waiting + code, "import time; time.sleep(9999)"), {}, at_once=2)
    left = [one for one in psutil.process_iter() if one.pid == int((tmp_path / "pid").read_text())]
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in psutil.wait_procs(left, timeout=5)[1])
