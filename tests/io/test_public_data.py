"""Real timings and blood curves, from the folder that TVPATLAK_TEST_DATA names, under a synthetic image."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.estimators.joint import Joint
from tvpatlak.estimators.regression import Regression
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.methods import tv_patlak
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.tv.grid import Grid

DATA = Path(os.environ.get("TVPATLAK_TEST_DATA", "unset"))
SIDECARS = sorted(DATA.glob("pet_bids/**/*_pet.json"))
CAUSES = {
    "pet001": "look like end times",
    "pet003": "look like end times",
    "pet004": "look like end times",
    "pet006": "one frame",
    "ds003382": "raw counter readings",
    **dict.fromkeys(("pet002", "pet005", "ds001421", "ds002898"), "no blood file"),
}
pytestmark = pytest.mark.skipif("TVPATLAK_TEST_DATA" not in os.environ, reason="TVPATLAK_TEST_DATA is not set")


def lay_out(scan, sidecar):
    """Copy a scan's files, and give `scan` their timing and their plasma curve of parent tracer."""
    scan.root.mkdir()
    for path in sidecar.parent.iterdir():
        shutil.copyfile(path, scan.root / path.name)
    fields = json.loads(sidecar.read_text())
    scan.start, scan.duration = np.array(fields["FrameTimesStart"]), np.array(fields["FrameDuration"])
    return sidecar.name.replace(".json", ".nii")


def test_all_the_sets_are_there():
    assert sum("ds004513" in str(path) for path in SIDECARS) == 29


@pytest.mark.filterwarnings("ignore:The tracer is")
@pytest.mark.parametrize("sidecar", SIDECARS, ids=[str(path.relative_to(DATA).parent) for path in SIDECARS])
def test_a_set_is_read_correctly_or_refused_with_its_cause(scan, sidecar):
    name = lay_out(scan, sidecar)
    if cause := next((words for key, words in CAUSES.items() if key in str(sidecar)), None):
        with pytest.raises(tvpatlak.InputError, match=cause):
            tvpatlak.fit(scan.image(np.ones((3, 3, 3, len(scan.start))), name))
        return
    take_plasma(scan, scan.root)
    result = tvpatlak.fit(scan.image(1000 * scan.data(), name))
    assert result.ki == pytest.approx(scan.ki, rel=0.002)
    assert [text for text in result.notes.warnings if "not FDG" not in text] == []


def take_plasma(scan, folder):
    blood = pd.read_csv(next(folder.glob("*blood.tsv")), sep="\t")
    plasma = blood.plasma_radioactivity * blood.get("metabolite_parent_fraction", 1e-3)
    scan.time, scan.plasma = np.append(0, blood.time), np.append(0, plasma)
    scan.time = np.append(scan.time, 2 * scan.time[-1] - scan.time[-2])
    scan.plasma = np.append(scan.plasma, scan.plasma[-1] ** 2 / scan.plasma[-2])


@pytest.mark.slow
def test_a_whole_study_with_each_sessions_own_glucose(scan, tmp_path, capsys):
    shutil.copytree(DATA / "pet_bids/ds004513", scan.root, copy_function=shutil.copyfile)
    for sidecar in scan.root.glob("sub-*/**/*_pet.json"):
        sidecar.parent.chmod(0o755)
        fields = json.loads(sidecar.read_text())
        scan.start, scan.duration = np.array(fields["FrameTimesStart"]), np.array(fields["FrameDuration"])
        take_plasma(scan, sidecar.parent)
        scan.image(1000 * scan.data(), sidecar.with_suffix(".nii.gz"))
    sessions = scan.root / "derivatives/sessions.tsv"
    for flags, lacking in (([], 9), (["--glucose-table", sessions, "--glucose-units", "mmol/L"], 0)):
        for level in ("participant", "group"):
            assert (
                main(list(map(str, ["bids", scan.root, tmp_path / "out", level, "--no-report", "--jobs", 1, *flags])))
                == 0
            )
        assert capsys.readouterr().err.count("warning") == lacking
        ours = pd.read_csv(tmp_path / "out/group_kinpar.tsv", sep="\t")
        table = ours[["participant_id", "session_id", "Ki", "CMRGlc"]].merge(pd.read_csv(sessions, sep="\t"))
        assert table.Ki.to_numpy() == pytest.approx(np.full(29, 0.025), rel=0.002)
        assert table.CMRGlc.isna().sum() == lacking
        assert (table.CMRGlc / table.glucose_concentration).dropna().to_numpy() == pytest.approx(2.5 / 0.676, rel=0.002)


def test_the_measured_slice_raises_no_doubt_about_its_frames():
    image = loadmat(DATA / "petkinetics/sampledata.mat")["data"].reshape(34, 95, 93).T[:, :, None]
    duration = np.repeat([15, 30, 60, 300], [8, 4, 6, 16]) / 60
    time = np.linspace(0, 90, 1000)
    plasma = 50 * time * np.exp(-2 * time) + 2 * np.exp(-0.03 * time) * (1 - np.exp(-2 * time))
    plasma *= 250  # the slice comes without blood, and this gives it a brain's Ki
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(image, frames=(np.cumsum(duration) - duration, duration), blood=(time, plasma))
    assert {finding.name for finding in result.notes.findings} <= {"background"}  # it is cropped close to the head


@pytest.mark.filterwarnings(
    "ignore:The tracer is", "ignore:A mean Ki", "ignore:.*same highest value", "ignore:.*disagree"
)
@pytest.mark.parametrize("name", ["pet001", "pet003", "pet004"])
def test_sets_with_end_times_are_read_once_their_frames_are_corrected(scan, name):
    pet = lay_out(scan, next(path for path in SIDECARS if name in str(path)))
    frames = (scan.start / 60, (scan.duration - scan.start) / 60)
    accepted = ["lost-scale", *["recordings"] * (name == "pet004")]  # our image of ones; and samples 39% apart
    result = tvpatlak.fit(
        scan.image(np.ones((3, 3, 3, len(scan.start))), pet), frames=frames, t_star=60, accept=accepted
    )
    known = pd.read_csv(next(scan.root.glob("*manual_blood.tsv")), sep="\t").dropna()
    expected = known.plasma_radioactivity * known.metabolite_parent_fraction / (1000 if name == "pet003" else 1)
    assert result.plasma(known.time / 60) == pytest.approx(expected.to_numpy(), rel=0.01)


@pytest.mark.parametrize(
    ("file", "tissue", "ki", "v"), [("2tcm", "GM", 0.03695, 0.610), ("liver", "Liver", 0.0019, 1.098)]
)
def test_measured_curves(file, tissue, ki, v):
    data = {key: np.ravel(value) for key, value in loadmat(DATA / "kmap" / f"demo_{file}_realdata.mat").items()}
    duration = data["dt"] / 60
    start = np.cumsum(duration) - duration
    image = np.tile(data[tissue], (3, 3, 3, 1))
    result = tvpatlak.fit(image, frames=(start, duration), blood=(start + duration / 2, data["Cp"]), t_star=20)
    assert (result.ki[1, 1, 1], result.intercept[1, 1, 1]) == pytest.approx((ki, v), rel=0.02)
    assert result.notes.warnings == []


@pytest.mark.parametrize(("first", "most"), [(18, 0.92), (26, 0.76)], ids=["from 10 min", "from 50 min"])
def test_on_a_measured_slice_the_joint_estimate_of_odd_frames_predicts_the_even_ones(first, most):
    image = loadmat(DATA / "petkinetics/sampledata.mat")["data"].reshape(34, 95, 93).astype(float)
    duration = np.repeat([15, 30, 60, 300], [8, 4, 6, 16]) / 60
    frames, time = Frames(np.cumsum(duration) - duration, duration), np.linspace(0, 90, 1000)
    plasma = InputFunction(time, 50 * time * np.exp(-2 * time) + 2 * np.exp(-0.03 * time) * (1 - np.exp(-2 * time)))
    late = image[18:].mean(axis=0)
    grid = Grid(late > 0.3 * np.percentile(late, 95), (2, 2))
    curves = image[:, grid.mask]
    odd, even = (
        fit_patlak(curves[part], Design.of(plasma, frames[part]), pooled_weights(curves[part], frames[part]))
        for part in (slice(first, None, 2), slice(first + 1, None, 2))
    )
    early = np.array([frames.exposure[part] @ curves[part] for part in (slice(0, 8), slice(8, 14), slice(14, first))])
    plain, tv, joint = (
        np.linalg.norm(ki - even.ki)
        for ki in (odd.ki, tv_patlak(odd, grid).ki, Joint(Regression(odd, grid, early)).fit.ki)
    )
    assert joint < min(tv, most * plain)


def test_a_mouse_whose_ventricle_is_the_pool():
    table = pd.read_table(DATA / "pypet/VOIdata_M3.voistat", skiprows=7)
    curves = table.pivot(index="Time [seconds]", columns="VoiName(Region) [string]", values="Averaged [SUV]")
    time, arterial = np.loadtxt(DATA / "pypet/AIF_shift_SUV_M3.txt", skiprows=1).T
    duration = np.repeat([30, 5, 20, 300], [1, 24, 9, 8]) / 60
    image, pool, brain = np.zeros((12, 4, 4, len(duration))), *np.zeros((2, 12, 4, 4), dtype=bool)
    pool[:2], brain[8:] = True, True
    image[pool], image[brain] = curves.LV, curves.Brain
    given = {"frames": (np.cumsum(duration) - duration, duration), "mask": brain, "method": "patlak", "t_star": 10}

    def fit(**options):
        with warnings.catch_warnings(action="ignore"):
            return tvpatlak.fit(image, **given, **options)

    with pytest.raises(tvpatlak.InputError, match="blood pool rises late"):
        fit(blood_mask=pool, plasma_ratio=1)
    minutes = np.array([3, 10, 20, 40])
    samples = [arterial[np.abs(time - minute) < 0.25].mean() for minute in minutes]
    ratio = fit(blood_mask=pool, blood=(minutes, samples)).regions.Ki[0] / fit(blood=(time, arterial)).regions.Ki[0]
    assert ratio == pytest.approx(1, abs=0.08)
