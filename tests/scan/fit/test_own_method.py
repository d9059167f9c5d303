"""A user's function on a real scan."""

import json

import nibabel as nib
import numpy as np
import pytest

import tvpatlak
from tvpatlak.cli import main

CODE = """import helper
def mine(scan, gain=1):
    print("working")
    return gain * helper.GAIN * scan.patlak
"""


def test_it_gets_the_scan_that_was_fitted_and_no_counts(scan):
    data, seen = scan.data(noise=0.05), []
    plain = tvpatlak.fit(scan.write(data).pet, method="patlak", t_star=10)
    result = tvpatlak.fit(scan.pet, method=lambda own: seen.append(own) or own.patlak, t_star=10)
    whole, part = seen
    assert np.array_equal(result.ki, plain.ki)
    assert isinstance(whole, tvpatlak.SimulatedScan)
    assert whole.counts is whole.projector is None
    assert whole.pet == pytest.approx(data, rel=1e-5)
    assert list(whole.pixel * whole.spacing) == [2, 2, 3]
    assert list(part.frames.start[part.fitted]) == list(whole.frames.start[whole.fitted][::2])  # the rest is held out
    assert pytest.approx(part.fit.curves, rel=1e-5) == part.pet[part.mask][:, part.fitted].T
    assert result.scores["<lambda>"] == pytest.approx(1)


def test_the_held_out_scores_tell_a_good_method_from_a_bad_one(scan):
    def flat(own, keep):
        return keep * own.patlak + (1 - keep) * own.fit.ki.mean()

    scan.ki = 0.02 * (scan.ki > 0)
    scan.write(scan.data(noise=0.1))
    good, bad = (tvpatlak.fit(scan.pet, method={"method": flat, "keep": keep}).scores["flat"] for keep in (0, 3))
    assert good < 0.9 < 1.5 < bad


def test_a_method_that_cannot_take_a_part_is_named_as_unscored(scan):
    with pytest.warns(UserWarning, match="scores lack your method"):
        result = tvpatlak.fit(scan.write(scan.data(noise=0.05)).pet, method=lambda own: scan.ki)
    assert result.ki == pytest.approx(scan.ki)


@pytest.mark.slow
def test_an_edit_of_its_helper_is_fitted_again(scan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CODE)
    scan.write(scan.data(noise=0.01))
    words, sums = (
        ["bids", str(scan.root), "out", "participant", "--method", "mine.py:mine", "--method-settings", "gain=0.5"],
        [],
    )
    for gain, is_fitted in ((2, True), (2, False), (4, True)):
        (tmp_path / "helper.py").write_text(f"GAIN = {gain}")
        assert main(words) == 0
        assert ("skipped" not in capsys.readouterr().err) == is_fitted
        (path,) = tmp_path.glob("out/*/pet/*meas-Ki_mimap.nii.gz")
        assert nib.load(path).get_fdata().sum() == pytest.approx(gain / 2 * scan.ki.sum(), rel=0.01)
        sums.append(json.loads(next(path.parent.glob("*meas-Ki_mimap.json")).read_text())["OwnMethod"]["SourceSHA256"])
    assert sums[0] == sums[1] != sums[2]
    assert "working" in next(path.parent.glob("*method.log")).read_text()
    report = next(path.parent.glob("*.html")).read_text()
    assert all(text in report for text in ("made by the function mine, with gain = 0.5", "<td>Yours</td>"))
    assert main(["bids", str(scan.root), "out", "group"]) == 0
    (tmp_path / "helper.py").write_text("GAIN = 5")
    assert main(["bids", str(scan.root), "out", "group"]) == 2
    assert "helper.py" in capsys.readouterr().err


@pytest.mark.slow
def test_it_can_read_the_frames_of_dicom_in_its_own_process(scan, tmp_path):
    (tmp_path / "mine.py").write_text("def last(scan): return scan.pet[..., -1]")
    data = scan.write().data()
    flags = ["--blood", str(scan.blood), "--method", f"{tmp_path}/mine.py:last", "--no-report", "--out", str(tmp_path)]
    assert main(["fit", str(scan.series(data)), *flags]) == 0
    assert nib.load(next(tmp_path.glob("*meas-Ki_mimap.nii.gz"))).get_fdata().max() == pytest.approx(
        data[..., -1].max(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method nowhere.py:f", "nowhere.py cannot be read"),
        ("--method jiont", "Did you mean 'joint'"),
        ("--method tv --method-settings h=1", "for a method of your own"),
        ("--method os:getcwd --method-settings 3", "as in h=0.003"),
        ("--method os:getcwd --refit", "not getcwd"),
        ("--method os:getcwd", "raised TypeError"),
    ],
)
def test_what_cannot_run_is_refused(scan, refused, flags, words):
    scan.write()
    refused(words, flags=flags.split())
