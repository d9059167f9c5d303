"""Against a real scheduler and two worker processes on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from tvpatlak._shared import workers
from tvpatlak._shared.errors import InputError, RunError
from tvpatlak.cli import main
from tvpatlak.experiment.study import Study


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.mark.slow
def test_a_cluster_gives_the_local_maps_though_a_worker_is_killed(cluster, tmp_path, monkeypatch):
    study, killed, finished = Study(realizations=32, em_iterations=10, alpha=0.01), [], threading.Event()
    (local,) = study.comparison().fields

    def kill_a_busy_worker():
        with Client(cluster, set_as_default=False) as client:
            while not killed and not finished.wait(0.02):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and len(list(tmp_path.rglob("output.pkl"))) > 1:
                    (nanny,) = (n for n in cluster.workers.values() if n.worker_address == busy[0])
                    os.kill(nanny.pid, signal.SIGKILL)
                    killed.append(busy[0])

    monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path))
    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        (remote,) = study.vary(scheduler=cluster.scheduler_address).comparison().fields
    finally:
        finished.set()
        killer.join()
    assert killed
    assert all(np.array_equal(local[method], remote[method]) for method in local)


@pytest.mark.slow
def test_a_notebooks_method_and_the_files_that_it_uses_travel_to_the_cluster(cluster, tmp_path, monkeypatch):
    (tmp_path / "factors.py").write_text("def half(): return 0.5")
    monkeypatch.syspath_prepend(tmp_path)
    cell = "import functools, factors\n@functools.cache\ndef gain(): return factors.half()\n"
    notebook = {"__name__": "__main__"}
    exec(cell + "def mine(scan): return gain() * scan.patlak", notebook)
    study = Study(realizations=2, em_iterations=3, scheduler=cluster.scheduler_address)
    plain, halved = study.compare(["patlak", notebook["mine"]]).bias
    assert 1 + halved == pytest.approx(0.5 * (1 + plain))
    with pytest.raises(InputError, match=r"'<lambda>', in case \+4\+, raised ZeroDivisionError"):
        study.compare([lambda scan: 1 / 0])


def test_workers_with_other_code_are_refused(cluster, monkeypatch):
    monkeypatch.setattr(workers, "source_hash", lambda: "other")
    with pytest.raises(RunError, match="another version"):
        list(workers.run(abs, [(-1,)], scheduler=cluster.scheduler_address))


def test_a_cluster_without_workers_is_not_waited_for_without_end(monkeypatch):
    monkeypatch.setattr(workers, "IDLE_SECONDS", 1)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        pytest.raises(RunError, match="no workers"),
    ):
        list(workers.run(abs, [(-1,)], scheduler=empty.scheduler_address))


def test_a_missing_scheduler_is_refused_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main(["report", "--scheduler", address, "--out", str(tmp_path / "out")]) == 2
    assert f"No Dask scheduler answers at '{address}'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_method_travels_when_numpy_lies_in_a_folder_of_its_own(cluster, tmp_path):
    for folder in Path(np.__file__).parents[1].glob("numpy*"):
        shutil.copytree(folder, tmp_path / "modules" / folder.name)
    (tmp_path / "gain.py").write_text("GAIN = 2")
    (tmp_path / "filed.py").write_text("import numpy, gain\ndef filed(scan): return numpy.dot(gain.GAIN, scan.patlak)")
    script = f"""import os, numpy, tvpatlak, gain
assert "modules" in numpy.__file__
def mine(scan): return numpy.clip(gain.GAIN * scan.patlak, -1, numpy.ones(1))
study = tvpatlak.Study(realizations=1, em_iterations=3, scheduler="{cluster.scheduler_address}")
comparison = study.comparison(["patlak", mine, "filed.py:filed"])
os.remove("filed.py"), os.remove("gain.py")
print(*((1 + comparison.table.bias) / (1 + comparison.table.bias[0])).round(6))"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "modules")}
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert said == "1.0 2.0 2.0\n"


def test_a_worker_with_another_python_is_refused_by_name(cluster):
    with Client(cluster, set_as_default=False) as client:
        odd = min(client.nthreads())
        client.run(exec, "import sys; sys.real = sys.version", workers=[odd])
        client.run(exec, "import sys; sys.version = '3.99.0 ' + sys.version.partition(' ')[2]", workers=[odd])
        try:
            with pytest.raises(InputError, match=f"{odd} runs Python 3.99.0"):
                Study(scheduler=cluster.scheduler_address).check()
        finally:
            client.run(exec, "import sys; sys.version = sys.real", workers=[odd])
