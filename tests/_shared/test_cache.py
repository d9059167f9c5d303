import importlib
import sys

import numpy as np
import pytest

from tvpatlak._shared import cache, workers


def double(x, folder):
    if (folder / f"break at {np.sum(x)}").exists():
        raise KeyboardInterrupt
    with (folder / "calls").open("a") as calls:
        print(np.sum(x), file=calls)
    return 2 * np.sum(x)


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    """This file's functions count as the package's own."""
    monkeypatch.setattr(cache, "KNOWN", {*cache.KNOWN, __name__.partition(".")[0], "pathlib"})
    monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path))
    return lambda: [float(line) for line in (tmp_path / "calls").read_text().split()]


def test_an_interrupted_run_resumes(tmp_path, calls):
    tasks = [(x, tmp_path) for x in range(3)]
    (tmp_path / "break at 2").touch()
    with pytest.raises(KeyboardInterrupt):
        cache.cached_map(double, tasks, "test", jobs=1)
    (tmp_path / "break at 2").unlink()
    assert cache.cached_map(double, tasks, "test", jobs=1) == [0, 2, 4]
    assert calls() == [0, 1, 2]


def test_new_data_new_source_and_damage_each_recompute(tmp_path, calls, monkeypatch):
    for data in (np.ones(2), np.ones(2), np.full(2, 2.0)):
        cache.cached_map(double, [(data, tmp_path)], "test")
    assert calls() == [2, 4]
    for path in tmp_path.rglob("output.pkl"):
        path.write_bytes(path.read_bytes()[:5])
    assert cache.cached_map(double, [(np.ones(2), tmp_path)], "test") == [4]
    monkeypatch.setattr(cache, "source_hash", lambda: "0" * 16)
    cache.cached_map(double, [(np.ones(2), tmp_path)], "test")
    assert calls() == [2, 4, 2, 2]


@pytest.mark.parametrize(
    "cell",
    [
        "def f(x): return x * {}",
        "def f(x, k={}): return x * k",
        "def g(x): return x * {}\ndef f(x): return g(x)",
        "K = {{'k': {}}}\ndef f(x): return [x * K['k'] for _ in 'a'][0]",
        "def make(k): return lambda x: x * k\nf = make({})",
        "def f(x): return {} if x < 2 else f(x - 1)",
        "class A:\n  @property\n  def k(self): return {}\ndef f(x): return x * A().k",
        "class A:\n  def k(self): return {}\nclass B(A): pass\nb = B()\ndef f(x): return x * b.k()",
        "import functools\n@functools.cache\ndef g(): return {}\ndef f(x): return x * g()",
        "import functools\n@functools.cache\ndef f(x): return x * {}",
        "import functools\nf = functools.partial(lambda k, x: x * k, {})",
        "import threading\nlock = threading.Lock()\ndef f(x):\n  with lock: return x * {}",
    ],
)
def test_a_redefined_function_is_run_again(cell):
    for factor in (2, 3):
        notebook = {"__name__": "a_notebook"}
        exec(cell.format(factor), notebook)
        assert cache.cached_map(notebook["f"], [(1,)], "test") == [factor]


def test_a_module_that_a_task_imports_may_change(tmp_path, monkeypatch):
    (tmp_path / "users_task.py").write_text("def f(x):\n    import users_helper\n    return x * users_helper.K")
    (tmp_path / "users_helper.py").write_text("K = 2")
    monkeypatch.syspath_prepend(tmp_path)
    task = importlib.import_module("users_task").f
    assert cache.cached_map(task, [(1,)], "test") == [2]
    sys.modules.pop("users_task")
    monkeypatch.setattr(sys.modules["users_helper"], "K", 3)
    assert cache.cached_map(task, [(1,)], "test") == [3]
    assert list(tmp_path.rglob("output.pkl")) == []


def test_the_oldest_results_make_room(tmp_path, calls, monkeypatch):
    cache.cached_map(double, [(1.0, tmp_path)], "test")
    monkeypatch.setattr(cache, "MOST_BYTES", 1)
    cache._opened.cache_clear()  # as in the next run
    cache.cached_map(double, [(2.0, tmp_path)], "test")
    assert len(list(tmp_path.rglob("output.pkl"))) == 1


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, calls, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path / "a file" / "cache"))
    assert [cache.cached_map(double, [(1, tmp_path)], "test"), cache.cached(double, 1, tmp_path)] == [[2], 2]
    assert calls() == [1, 1]


def test_the_key_follows_the_phantom_and_scikit_image(monkeypatch):
    fingerprint, read, version = workers.source_hash.__wrapped__, workers.Path.read_bytes, workers.version
    seen = {fingerprint()}
    monkeypatch.setattr(workers.Path, "read_bytes", lambda path: b"" if "dseg.nii" in path.name else read(path))
    seen.add(fingerprint())
    monkeypatch.setattr(workers, "version", lambda name: "0" if name == "scikit-image" else version(name))
    assert len(seen | {fingerprint()}) == 3
