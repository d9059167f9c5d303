"""A user's code runs as Python would run it, and gives the same results however many workers there are."""

import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import tvpatlak
from tvpatlak import InputError, Study
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.own_code.places import place_of

STUDY = Study(realizations=2, em_iterations=3, case="00+")
BOTH = pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)

    return write


def gains(methods, **changes):
    """Each method's mean Ki over plain Patlak's."""
    plain, *others = 1 + STUDY.vary(**changes).compare(["patlak", *methods]).bias
    return [round(one / plain, 6) for one in others]


@BOTH
def test_two_folders_keep_helpers_of_one_name_even_if_they_are_imported_late(write, jobs):
    for folder, factor in (("first", 0.5), ("second", 3)):
        write(f"{folder}/utils.py", f"FACTOR = {factor}")
        write(f"{folder}/method.py", f"def {folder}(scan):\n    import utils\n    return utils.FACTOR * scan.patlak")
    assert gains(["first/method.py:first", "second/method.py:second"], jobs=jobs) == [0.5, 3]
    assert "utils" not in sys.modules


@BOTH
def test_an_edit_of_the_same_size_within_one_second_is_seen(write, jobs):
    write("mine.py", "import conf\ndef scaled(scan): return conf.FACTOR * scan.patlak")
    for factor in (1, 2):
        write("conf.py", f"FACTOR = {factor}")
        os.utime("conf.py", (2e9, 2e9))
        if factor == 1:
            subprocess.run([sys.executable, "-m", "compileall", "-q", "conf.py"], check=True)
        assert gains(["mine.py:scaled"], jobs=jobs) == [factor]


@BOTH
@pytest.mark.parametrize("name", ["lab/smooth.py:mine", "lab.smooth:mine"])
def test_a_method_in_a_package_has_its_real_name(write, name, jobs):
    write("lab/__init__.py", "")
    write("lab/common.py", "GAIN = 2")
    write(
        "lab/smooth.py", "from .common import GAIN\nassert __name__ == 'lab.smooth'\nmine = lambda s: GAIN * s.patlak"
    )
    assert gains([name], jobs=jobs) == [2]
    assert list(place_of(name).sources) == ["lab/smooth.py", "lab/__init__.py", "lab/common.py"]


@pytest.mark.parametrize("file", ["my method.py", "random.py", "scipy.py"])
def test_a_file_whose_name_python_cannot_import_still_serves(write, file):
    write(file, "import random, scipy.ndimage\ndef mine(scan): return random.choice([2]) * scan.patlak")
    assert gains([f"{file}:mine"], jobs=1) == [2]


def test_a_helper_that_a_library_hides_is_named(write):
    write("seaborn.py", "")
    write("mine.py", "def mine(scan):\n    return scan.patlak\n    import seaborn")
    with pytest.warns(UserWarning, match="in place of seaborn.py"):
        gains(["mine.py:mine"], jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize("seeding", ["np.random.seed(0)", "pass"])
def test_random_numbers_do_not_depend_on_the_workers(write, seeding):
    code = f"import time, numpy as np\ndef mine(scan):\n    {seeding}\n    time.sleep(0.05)\n"
    write("mine.py", code + "    return scan.patlak + 0.01 * np.random.randn(*scan.mask.shape)")
    one, two = (STUDY.vary(realizations=8, jobs=jobs).compare(["mine.py:mine"]) for jobs in (1, 2))
    assert one.equals(two)


@pytest.mark.slow
@pytest.mark.parametrize(
    "body",
    [
        "np.array(joblib.Parallel(2)(joblib.delayed(double)(row) for row in scan.patlak))",
        "multiprocessing.get_context('spawn').Pool(1).map(double, [scan.patlak])[0]",
    ],
)
@pytest.mark.parametrize("given", ["'mine.py:mine'", "mine"])
def test_a_method_may_have_workers_of_its_own(write, body, given):
    code = f"import multiprocessing, joblib, numpy as np\ndef double(x): return 2 * x\ndef mine(scan): return {body}\n"
    code += "if __name__ == '__main__':\n    from tvpatlak import Study\n"
    code += f"    bias = Study(realizations=1, em_iterations=3, jobs=2).compare(['patlak', {given}]).bias\n"
    write("mine.py", code + "    print(round((1 + bias[1]) / (1 + bias[0]), 6))")
    assert subprocess.check_output([sys.executable, "mine.py"], text=True, timeout=200) == "2.0\n"


@pytest.mark.slow
def test_what_numba_caches_still_serves_the_user(write):
    write(
        "mine.py", "import numba\n@numba.njit(cache=True)\ndef half(x): return x / 2\nf = lambda s: half(1.) * s.patlak"
    )
    assert gains(["mine.py:f"], jobs=2) == [0.5]
    subprocess.run([sys.executable, "-c", "import mine; mine.half(2.0)"], check=True)


@pytest.mark.slow
def test_a_function_takes_along_the_values_that_its_module_has_now(write, monkeypatch):
    write("tuned_here.py", "GAIN = 1\ndef mine(scan): return GAIN * scan.patlak")
    monkeypatch.syspath_prepend(".")
    import tuned_here

    tuned_here.GAIN = 3
    assert gains([tuned_here.mine], jobs=2) == [3]


def test_one_job_stays_in_this_process_and_so_does_what_cannot_be_pickled():
    seen, lock = [], threading.Lock()

    def locking(scan):
        with lock:
            seen.append(os.getpid())
        return scan.patlak

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert gains([lambda scan: seen.append(os.getpid()) or scan.patlak], jobs=1) == gains([locking], jobs=2) == [1]
    assert seen == [os.getpid()] * 4
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_a_crash_names_the_method_its_line_and_its_last_words(write):
    write("mine.py", "import ctypes\ndef fragile(scan):\n    print('loading weights')\n    ctypes.string_at(0)")
    with pytest.raises(InputError, match=r"'fragile', in case 00\+, crashed .*mine.py.*line 4.*loading weights"):
        gains(["mine.py:fragile"], jobs=2)


def test_an_error_in_a_notebook_ends_at_the_users_line(write):
    write("mine.py", "import numpy\ndef mine(scan):\n    return numpy.linalg.inv(numpy.zeros((2, 2)))")
    with pytest.raises(InputError) as raised:
        gains(["mine.py:mine"], jobs=1)
    lines, message = raised.value._render_traceback_()
    assert lines.count("File") == 1
    assert "line 3, in mine\n    return numpy.linalg.inv" in lines
    assert message.startswith("InputError: Method 'mine'")
    assert InputError("No.")._render_traceback_() == ["InputError: No."]


@pytest.mark.slow
def test_the_first_failure_in_order_is_reported_although_a_later_one_comes_sooner():
    study = STUDY.vary(realizations=8, jobs=2)
    first = study.simulator("00+").scans()[0].counts.sum()

    def failing(scan):
        time.sleep(3 * (scan.counts.sum() == first))
        raise ValueError("first" if scan.counts.sum() == first else "later")

    with pytest.raises(InputError, match="first"):
        study.compare([failing])


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stop_ends_the_workers_and_all_that_they_started(write, stop):
    code = "import subprocess, pathlib, re\ndef endless(scan):\n    subprocess.Popen(['sleep', '999'])\n"
    write("mine.py", code + "    pathlib.Path('started').touch()\n    re.match('(a+)+b', 'a' * 99)")
    script = "import tvpatlak; tvpatlak.Study(realizations=8, jobs=2).compare(['mine.py:endless'])"
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL, preexec_fn=listen) as run:
        while not Path("started").exists():
            assert run.poll() is None
            time.sleep(0.1)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(stop)
        run.wait(60)
    assert len(children) >= 3
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in psutil.wait_procs(children, timeout=10)[1])


def test_a_scan_can_be_pickled_before_it_is_reconstructed():
    scan = STUDY.simulator("00+").scans()[1]
    assert np.array_equal(pickle.loads(pickle.dumps(scan)).patlak, scan.patlak)


def test_two_objects_compute_their_properties_at_the_same_time():
    meeting = threading.Barrier(2)

    class Slow:
        @cached_property
        def place(self):
            return meeting.wait(timeout=20)

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda one: one.place, [Slow(), Slow()])) == [0, 1]
    sources = [path.read_text() for path in Path(tvpatlak.__file__).parent.rglob("*.py")]
    imports = [line for text in sources for line in text.splitlines() if line.startswith("from functools")]
    assert not any("cached_property" in line for line in imports)


def test_a_method_in_a_clone_of_tvpatlak_is_not_told_to_rename_the_package(tmp_path, monkeypatch):
    for name in ("tvpatlak", "seaborn"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").touch()
    monkeypatch.setattr("tvpatlak._shared.own_code.places.PACKAGE", tmp_path / "tvpatlak")
    (tmp_path / "mine.py").write_text("import seaborn\nimport tvpatlak\n\ndef mine(scan):\n    return scan.patlak\n")
    assert place_of(f"{tmp_path / 'mine.py'}:mine").hidden == ["seaborn"]
