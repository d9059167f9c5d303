"""A scan in parts gives the Ki of the whole, whatever clock and decay reference each part has."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tvpatlak
from tvpatlak.cli import main

EARLY, LATE = slice(0, 12), slice(17, None)


def write_part(scan, run, frames, **fields):
    """On its own clock, and corrected to its own start."""
    part = replace(scan, start=scan.start[frames], duration=scan.duration[frames])
    zero, path = part.start[0], scan.pet.with_name(f"{scan.name}_run-{run}_pet.nii.gz")
    part.image(part.data() * 0.5 ** (zero / 6586.2), path)
    known = {"Units": "kBq/mL", "TracerRadionuclide": "F18", "ImageDecayCorrected": True, "ImageDecayCorrectionTime": 0}
    known |= {"TimeZero": f"10:{zero // 60:02}:00", "InjectionStart": -int(zero)}
    known |= {"FrameTimesStart": (part.start - zero).tolist(), "FrameDuration": part.duration.tolist()}
    sidecar = {key: value for key, value in (known | fields).items() if value is not None}
    path.with_name(path.name.replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))
    return path


@pytest.mark.parametrize("lacking", [{}, {"InjectionStart": None}, {"TimeZero": None}])
def test_parts_in_any_order(scan, lacking):
    scan.write().sidecar.unlink()
    paths = [write_part(scan, 2, LATE, **lacking), write_part(scan, 1, EARLY)]
    result = tvpatlak.fit(paths, blood=scan.blood, method="patlak")
    assert result.ki == pytest.approx(scan.ki, rel=0.002)
    assert result.notes.warnings == []
    assert result.frames.start * 60 == pytest.approx(np.r_[scan.start[EARLY], scan.start[LATE]])


@pytest.mark.parametrize(
    ("frames", "fields", "words"),
    [
        (LATE, {"PatientID": "B"}, "different subjects"),
        (LATE, {"InjectionStart": -60}, "different injections"),
        (LATE, {"TracerRadionuclide": "C11"}, "different injections"),
        (LATE, {"ScanDate": "2021-03-11"}, "different injections"),
        (slice(11, None), {}, "overlap in time"),
        (EARLY, {}, "two reconstructions"),
    ],
)
def test_what_is_not_one_scan_is_refused(scan, tmp_path, capsys, frames, fields, words):
    paths = [
        write_part(scan.write(), 1, EARLY, PatientID="A", ScanDate="2021-03-04"),
        write_part(scan, 2, frames, **fields),
    ]
    assert main(["fit", *map(str, paths), "--blood", str(scan.blood), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert all(text in message for text in ("run-1", "run-2", words)), message


def test_one_injection_written_in_two_ways(scan):
    scan.write().sidecar.unlink()
    one = {"TracerName": "fdg", "InjectedRadioactivity": 185, "InjectedRadioactivityUnits": "MBq"}
    other = {"TracerName": "Fluorodeoxyglucose", "InjectedRadioactivity": 5, "InjectedRadioactivityUnits": "mCi"}
    paths = [write_part(scan, 1, EARLY, **one), write_part(scan, 2, LATE, **other)]
    assert tvpatlak.fit(paths, blood=scan.blood, method="patlak").ki == pytest.approx(scan.ki, rel=0.002)


def test_a_part_that_is_corrected_twice_for_its_delay(scan):
    scan.write().sidecar.unlink()
    paths = [write_part(scan, 1, EARLY), write_part(scan, 2, LATE, ImageDecayCorrectionTime=int(scan.start[17]))]
    with pytest.raises(tvpatlak.InputError, match="Ki is 25% too high") as stop:
        tvpatlak.fit(paths, blood=scan.blood, method="patlak")
    assert "t_end" not in str(stop.value)


def test_a_runs_blood_keeps_its_clock_when_it_is_named(scan):
    scan.write().sidecar.unlink()
    scan.blood.unlink()
    paths, tables = [write_part(scan, 1, EARLY), write_part(scan, 2, LATE)], []
    for run, zero, kept in ((1, 0, scan.time < 1500), (2, scan.start[17], scan.time >= 1500)):
        plasma = scan.plasma[kept] * 0.5 ** (zero / 6586.2)
        table = scan.blood.with_name(f"sub-01_run-{run}_recording-manual_blood.tsv")
        tables.append(scan.table(table, time=scan.time[kept] - zero, plasma_radioactivity=plasma))
    result = tvpatlak.fit(paths, blood=tables, blood_units="kBq/mL", blood_time_units="s", method="patlak")
    assert result.ki == pytest.approx(scan.ki, rel=0.002)


def test_a_study_joins_its_runs(scan, tmp_path, capsys):
    scan.write().pet.unlink()
    scan.sidecar.unlink()
    write_part(scan, 1, EARLY)
    write_part(scan, 2, LATE)
    for path in scan.blood.parent.glob("*_blood.*"):
        path.rename(path.with_name(path.name.replace("_recording", "_run-1_recording")))
    words = ["bids", str(scan.root), str(tmp_path / "out")]
    for flags, status in ((["--join-runs"], 0), ([], 2), (["--join-runs"], 0)):
        assert main([*words, "participant", *flags, "--no-report", "--jobs", "1"]) == status
    assert main([*words, "group"]) == 0
    said = capsys.readouterr().err
    assert said.count("skipped") == 1
    assert "warning" not in said
    assert pd.read_table(tmp_path / "out/group_kinpar.tsv").Ki.tolist() == pytest.approx([0.025], rel=0.002)
