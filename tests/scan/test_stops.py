"""What follows from a finding, what a stop leaves behind, and what outputs may pass on."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tvpatlak
from tvpatlak._shared import atomic
from tvpatlak.cli import main
from tvpatlak.io.findings import HARMLESS, TOPICS, UNKNOWN, Finding
from tvpatlak.scan import derivatives


def run(*words):
    return main(list(map(str, words)))


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def broken(scan):
    return scan.write(scan.data() * np.where(scan.start >= 2100, 0.8, 1))


@pytest.fixture
def study(scan, tmp_path):
    """Runs a level of `bids` on two sound scans."""
    scan.write()
    replace(scan, name="sub-02").write()
    return lambda level, *flags: run("bids", scan.root, tmp_path / "out", level, "--jobs", 1, *flags)


@pytest.mark.parametrize(
    ("error", "is_sure", "consequence"),
    [
        (0.06, True, "stop"),
        (-0.06, True, "stop"),
        (UNKNOWN, True, "stop"),
        (np.nan, True, "stop"),
        (0.04, True, "warning"),
        (HARMLESS, True, "warning"),
        (0.5, False, "warning"),
    ],
)
def test_the_rule(error, is_sure, consequence):
    assert Finding("step", "", "", "", error, is_sure).consequence == consequence


def test_the_manual_has_every_finding_and_the_code_makes_no_other(root):
    rows = re.findall(r"^\| `([a-z-]+)` \| ([^|]+) \|", (root / "docs/checks.md").read_text(encoding="utf-8"), re.M)
    assert {name for name, _ in rows} == TOPICS.keys()
    assert all(re.search("(?i)put right|stop|warning", consequence) for _, consequence in rows)
    code = "".join(path.read_text(encoding="utf-8") for path in (root / "tvpatlak").rglob("*.py"))
    assert set(re.findall(r'(?:Finding|notes\.find|notes\.put_right)\(\s*"([a-z-]+)"', code)) == TOPICS.keys()


def test_a_stop_writes_only_its_evidence_and_can_be_overruled(scan, tmp_path, capsys):
    out = tmp_path / "out"
    assert run("fit", scan.write().pet, "--out", out, "--no-report") == 0
    before = contents(out)
    capsys.readouterr()
    assert run("fit", broken(scan).pet, "--out", out) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert all(words in message for words in (scan.pet.name, "--t-end 35", "--accept step", "stopped.html"))
    assert "warning" not in message
    after = contents(out)
    page = after.pop("sub-01_model-Patlak_stopped.html").decode()
    assert after == before
    assert page.index("There is no map") < page.index("Contents") < page.index('id="fig-patlak"')
    assert 'id="tab-regions"' not in page
    assert str(tmp_path) not in page

    assert run("fit", scan.pet, "--out", out, "--accept", "step", "--accept", "delay") == 0
    said = capsys.readouterr().err
    assert re.search("warning: No tracer kinetics.*overruled by --accept step", said)
    assert "--accept delay is not needed" in said
    assert not list(out.glob("*stopped.html"))
    record = json.loads(next(out.glob("*meas-Ki_mimap.json")).read_text())
    assert record["Overruled"] == ["step"]
    assert record["Doubts"][0]["Options"] == {"t_end": 35}
    assert "Do not use this map" in next(out.glob("*report.html")).read_text()


def test_a_name_that_is_no_finding_is_refused(scan, refused):
    scan.write()
    refused("--accept is 'steps'", "Did you mean 'step'", flags=["--accept", "steps"])


@pytest.mark.slow
def test_a_study_leaves_out_a_stopped_scan_until_it_is_accepted(scan, study, tmp_path, capsys):
    table = tmp_path / "out/group_kinpar.tsv"
    broken(scan)
    assert study("participant") == 2
    assert study("group") == 0
    assert re.search("warning: sub-01 is left out. Stopped: .*steps by -20", capsys.readouterr().err)
    assert list(pd.read_csv(table, sep="\t").scan) == ["sub-02"]
    assert 'href="sub-01/pet/sub-01_model-Patlak_stopped.html"' in (tmp_path / "out/index.html").read_text()
    assert not any(str(tmp_path).encode() in content for content in contents(tmp_path / "out").values())

    assert study("participant", "--no-report", "--accept", "step") == study("group") == 0
    assert list(pd.read_csv(table, sep="\t").overruled.fillna("")) == ["step", ""]
    assert "Stop overruled" in (tmp_path / "out/index.html").read_text()
    assert study("participant", "--no-report") == 2
    assert study("group") == 0
    assert list(pd.read_csv(table, sep="\t").scan) == ["sub-02"]


def test_a_full_disk_does_not_cost_the_study_its_table(study, tmp_path, monkeypatch, capsys):
    assert study("participant", "--no-report") == study("group") == 0
    before = (tmp_path / "out/group_kinpar.tsv").read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(derivatives.Outputs, "image", full)
    assert study("participant", "--no-report", "--t-star", 30) == 1
    assert study("group") == 0
    assert "those of the run before" in capsys.readouterr().err
    assert (tmp_path / "out/group_kinpar.tsv").read_bytes() == before


def test_a_table_of_which_no_scan_is_left_is_put_aside(study, tmp_path):
    assert study("participant", "--no-report") == study("group") == 0
    before = (tmp_path / "out/group_kinpar.tsv").read_bytes()
    assert study("participant", "--no-report", "--t-star", 58) == study("group") == 2
    assert not (tmp_path / "out/group_kinpar.tsv").exists()
    assert (tmp_path / "out/replaced-1/group_kinpar.tsv").read_bytes() == before


def test_a_good_run_removes_what_a_killed_one_left_and_nothing_else(scan, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    code = "import sys, pathlib, tvpatlak._shared.atomic as a; a.hidden(pathlib.Path(sys.argv[1])).write_text('half')"
    subprocess.run([sys.executable, "-c", code, out], check=True)
    (out / ".0123456789ab.partial").write_text("of an earlier version")
    staying = {atomic.hidden(out), out / ".notes.partial", out / f".0123456789ab-00000000-{os.getpid()}.partial"}
    for path in staying:
        path.write_text("of a run that goes on, of the user's, or of another machine")
    assert run("fit", scan.write().pet, "--out", out, "--no-report") == 0
    assert set(out.glob(".*.partial")) == staying


@pytest.mark.slow
def test_outputs_hold_no_absolute_path_and_no_text_of_a_table(scan, tmp_path):
    folder = scan.series(scan.data(noise=0.02), lambda header, *_: setattr(header, "CorrectedImage", ["DECY"]))
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma, "Meyer": ["Hedwig"] * len(scan.time)}
    table = scan.table(tmp_path / "blood.tsv", **columns)
    table.write_text(f"Record 7654321, calibrated\nInjection: 2021-03-04 23:40:00\n{table.read_text()}# born 1951\n")
    (tmp_path / "mine.py").write_text("def same(scan, model):\n    return scan.patlak\n")
    flags = [f"--blood={table}", "--accept", "attenuation", "--method", tmp_path / "mine.py:same"]
    assert run("fit", folder, "--out", tmp_path / "out", *flags, "--method-settings", f"model={tmp_path}/a.bin") == 0
    for name, content in contents(tmp_path / "out").items():
        text = re.sub(rb"[A-Za-z0-9+/=]{60,}", b"", content)  # checksums and pictures
        for private in (str(tmp_path), tmp_path.name, "7654321", "2021-03-04", "Meyer", "Hedwig", "born 1951"):
            assert private.encode() not in text, (name, private)
    record = json.loads(next(tmp_path.glob("out/*meas-Ki_mimap.json")).read_text())
    assert all((scan.root / path).is_file() for path in record["Inputs"])
    assert f"line 1, line {len(scan.time) + 4}" in " ".join(record["Assumptions"])


def test_a_study_that_is_moved_whole_is_up_to_date(scan, study, tmp_path, tmp_path_factory, capsys):
    mask = scan.image(scan.ki > 0, "../mask.nii")
    glucose = scan.table("../glucose.tsv", participant_id=["sub-01", "sub-02"], **{"glucose (mmol/L)": [5, 6]})
    assert study("participant", "--no-report", "--mask", mask, "--glucose-table", glucose) == 0
    moved = tmp_path_factory.mktemp("elsewhere") / "study"
    shutil.move(tmp_path, moved)
    capsys.readouterr()
    words, flags = ["bids", moved / "raw", moved / "out"], ["--mask", moved / "mask.nii", "--no-report", "--jobs", 1]
    assert run(*words, "participant", *flags, "--glucose-table", moved / "glucose.tsv") == run(*words, "group") == 0
    said = capsys.readouterr().err
    assert said.count("up to date, skipped") == 2
    assert "warning" not in said
    scan.image(scan.ki > 0.02, moved / "mask.nii")
    assert run(*words, "group") == 2
    assert "have changed since it was fitted: mask.nii" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [10, 0.1])
@pytest.mark.parametrize("second", [60, 240, 900, 2400, 3600])
def test_a_slipped_decimal_is_named_as_that(scan, second, factor):
    kept = (scan.time < 600) | np.isin(scan.time, [600, 900, 1500, 2400, 3600])
    time, plasma = scan.time[kept], scan.plasma[kept]
    scan.write().table(scan.blood, time=time, plasma_radioactivity=plasma * np.where(time == second, factor, 1))
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(scan.pet, method="patlak", accept="stray-sample")
    assert [finding.name for finding in result.notes.findings][:1] in ([], ["stray-sample"])
    assert bool(result.notes.overruled) == (abs(result.regions.Ki[0] / 0.025 - 1) > 0.05)
    if result.notes.overruled:
        with pytest.raises(tvpatlak.InputError, match=f"The sample at {second / 60:g} min") as stop:
            tvpatlak.fit(scan.pet, method="patlak")
        assert "delay" not in str(stop.value)


@pytest.mark.parametrize(("since", "factor"), [(3600, 2), (3600, 0.5), (2400, 10), (1500, 0.1)])
def test_the_last_samples_are_on_another_scale(scan, since, factor):
    kept = (scan.time < 600) | np.isin(scan.time, [600, 900, 1500, 2400, 3600])
    time, plasma = scan.time[kept], scan.plasma[kept]
    scan.write().table(scan.blood, time=time, plasma_radioactivity=plasma * np.where(time >= since, factor, 1))
    with pytest.raises(tvpatlak.InputError, match='accept="stray-sample"'):
        tvpatlak.fit(scan.pet, method="patlak")


def test_one_dip_in_an_autosamplers_noise_is_no_change_of_scale(scan):
    time = np.arange(3601)
    plasma = np.interp(time, scan.time, scan.plasma)
    plasma[500:502] *= [0.38, 0.7]
    scan.write().table(scan.blood, time=time, plasma_radioactivity=plasma)
    scan.check(method="patlak")


@pytest.mark.parametrize("true_counts", [4e4, 1e4])
def test_sound_frames_at_very_low_counts_are_not_faulted(true_counts):
    simulated = tvpatlak.Study(phantom="head", true_counts=true_counts, voxel=4, realizations=1).scan()
    assert tvpatlak.fit(simulated.volume, **simulated.known, method="patlak").notes.findings == []


def test_frames_that_are_sorted_as_text_are_found_at_low_counts_too():
    simulated = tvpatlak.Study(phantom="head", true_counts=4e5, voxel=4, realizations=1).scan()
    order = np.argsort([str(number + 1) for number in range(simulated.volume.shape[3])])
    with pytest.raises(tvpatlak.InputError, match='accept="frame-order"'):
        tvpatlak.fit(simulated.volume[..., order], **simulated.known, method="patlak")
