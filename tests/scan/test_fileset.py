"""Results survive other runs, kills and failures of the report, and nothing of the user's is ever run."""

import base64
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.scan import derivatives

SCRIPT = Path(sys.executable).with_name("tvpatlak")


def is_whole(folder):
    (path,) = folder.glob("*meas-Ki_mimap.json")
    record = derivatives.read_record(path)
    return derivatives.is_whole(path, record) and {*record["Outputs"], path.name} == {p.name for p in folder.iterdir()}


@pytest.mark.slow
def test_an_awkward_home_for_the_quality_report(scan, tmp_path):
    """A Latin-1 name, a label like a citation, an odd temporary folder, and Python files lying about."""
    pet = scan.write().pet.with_name(os.fsdecode(b"M\xfcller.nii.gz"))
    shutil.copy(scan.pet, pet)
    shutil.copy(scan.sidecar, pet.with_name(os.fsdecode(b"M\xfcller.json")))
    labels = scan.image(np.round(scan.ki * 1000), "atlas.nii")
    scan.table("atlas.tsv", index=[15, 35], name=["#ref-x", "=1+1"])
    (scratch := tmp_path / "tëmp {x} 临时").mkdir()
    for name in ("pickle", "numpy", "random", "ipykernel_launcher", "ipython_kernel_config", "sitecustomize"):
        (tmp_path / f"{name}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    flags = ["--blood", scan.blood, "--labels", labels, "--alpha", "3e-05", "--delay", "-2", "--out", "out"]
    environment = os.environ | {"TMPDIR": str(scratch)}
    done = subprocess.run([SCRIPT, "fit", pet, *flags], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert not (tmp_path / "ran").exists()
    page = next(tmp_path.glob("out/*.html")).read_text()
    assert "Quality report: Müller" in page
    tables = "".join(base64.b64decode(data).decode() for data in re.findall(r"text/csv;base64,([^\"]+)", page))
    assert all(text in tables for text in ("\n#ref-x,", "\n'=1+1,", "alpha,3e-05\n", "delay,-2.0\n"))


@pytest.mark.slow
def test_a_failed_report_keeps_the_maps(scan, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tvpatlak.scan.quality.process.PAGE", "elsewhere")
    assert main(["fit", str(scan.write().pet), "--out", str(tmp_path / "out")]) == 1
    assert "quality report failed. [Errno 2]" in capsys.readouterr().err
    assert is_whole(tmp_path / "out")


def test_no_message_is_empty(scan, tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("tvpatlak.scan.fitting.read_scan", fail)
    assert main(["fit", str(scan.write().pet), "--out", str(tmp_path / "out")]) == 1
    assert "out of memory" in capsys.readouterr().err


def test_runs_into_one_folder_leave_one_set(scan, tmp_path):
    results = [tvpatlak.fit(scan.write().pet, glucose=5), tvpatlak.fit(scan.pet, method="gaussian")]
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            list(pool.map(lambda result: result.save(tmp_path / "out", report=False), 2 * results))
            assert is_whole(tmp_path / "out")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_step_of_saving_never_mixes_two_sets(scan, tmp_path):
    old, new = tvpatlak.fit(scan.write().pet, t_star=20), tvpatlak.fit(scan.pet, delay=30, glucose=5)
    for steps in range(1, 26, 3):
        old.save(out := tmp_path / f"out{steps}", report=False)
        before = {path.name: path.read_bytes() for path in out.glob("*mimap.nii.gz")}
        if not os.fork():
            rename, left = os.replace, iter(range(steps))
            os.replace = lambda *paths, rename=rename, left=left: (
                next(left, None) is None and os._exit(9),
                rename(*paths),
            )
            new.save(out, report=False)
            os._exit(0)
        os.wait()
        assert len({path.read_bytes() == before.get(path.name) for path in out.glob("*mimap.nii.gz")}) <= 1
        assert list(out.glob("*_INCOMPLETE.txt")) or is_whole(out)
        old.save(out, report=False)
        assert {path.name: path.read_bytes() for path in out.glob("*mimap.nii.gz")} == before
        assert not list(out.glob("*_INCOMPLETE.txt"))


@pytest.mark.slow
def test_sigterm_stops_the_workers(scan, tmp_path):
    for number in range(6):
        replace(scan, name=f"sub-{number}").write()
    words = [SCRIPT, "bids", scan.root, tmp_path / "out", "participant", "--jobs", "2"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        while not any(
            "import serve" in str(child.cmdline()) for child in psutil.Process(run.pid).children(recursive=True)
        ):
            assert run.poll() is None
            time.sleep(0.2)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGTERM)
        assert "interrupted" in run.communicate(timeout=60)[1]
    alive = psutil.wait_procs(children, timeout=20)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
def test_without_compilation(scan, tmp_path, command):
    scan.write(scan.data(noise=0.1) + 0.1)
    done = command("fit", scan.pet, "--out", tmp_path, "--no-report", "--psf-fwhm", 3, NUMBA_DISABLE_JIT="1")
    assert (done.returncode, "warning" in done.stderr.lower()) == (0, False), done.stderr
    expected = tvpatlak.fit(scan.pet, psf_fwhm=3).ki
    assert nib.load(done.stdout.strip()).get_fdata() == pytest.approx(expected, abs=0.01 * float(expected.max()))


@pytest.mark.slow
def test_with_nowhere_to_keep_a_cache(scan, tmp_path, root):
    """Files stand where the cache folders would go, which stops even the superuser."""
    site = shutil.copytree(root / "tvpatlak", tmp_path / "site/tvpatlak", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(root / "notebooks", site / "notebooks")
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "home"), "PYTHONPATH": str(site.parent)}
    words = [SCRIPT, "fit", scan.write().pet, "--out", tmp_path / "out"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (0, 1), done.stderr
    assert any(
        name.endswith(".html") for name in json.loads(next(tmp_path.glob("out/*Ki_mimap.json")).read_text())["Outputs"]
    )


@pytest.mark.parametrize("damage", [b"", b"{", b"[]", b'{"SoftwareName": "tvpatlak", "FormatVersion": "one"}', None])
def test_maps_whose_record_is_damaged_are_kept(scan, tmp_path, damage):
    ki = tvpatlak.fit(scan.write().pet, delay=30).save(tmp_path / "out", report=False)
    before, record = ki.read_bytes(), ki.with_name(ki.name.replace(".nii.gz", ".json"))
    record.unlink() if damage is None else record.write_bytes(damage)
    with pytest.warns(UserWarning, match="replaced-1"):
        tvpatlak.fit(scan.pet).save(tmp_path / "out", report=False)
    assert (tmp_path / "out/replaced-1" / ki.name).read_bytes() == before != ki.read_bytes()


@pytest.mark.slow
def test_the_quality_report_needs_no_notebook(scan, tmp_path, root, command):
    shutil.copytree(root / "tvpatlak", tmp_path / "site/tvpatlak")
    done = command("fit", scan.write().pet, "--out", tmp_path, PYTHONPATH=str(tmp_path / "site"), PYTHONSAFEPATH="1")
    assert done.returncode == 0, done.stderr
    assert "For your methods section" in next(tmp_path.glob("*report.html")).read_text()
