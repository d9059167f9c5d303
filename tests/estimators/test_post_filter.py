"""Undoing a Gaussian post-filter: the inverse, the width that the noise shows, and what the files state."""

import json
import os
import re
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.estimators.post_filter import Inverse, widths_in_noise
from tvpatlak.estimators.scans import as_ras
from tvpatlak.io.filters import stated_filter
from tvpatlak.metrics import rms, rmse
from tvpatlak.scan.quality.methods_section import methods_paragraph
from tvpatlak.simulation.head import drift
from tvpatlak.simulation.volumes import ImagedHead


def smoothed(image, fwhm, voxel=1.0, **options):
    """In 16 bits, as a scanner stores it."""
    image = ndimage.gaussian_filter(image, np.divide(fwhm, voxel) / 2.3548, axes=(0, 1, 2), **options)
    step = image.max(axis=(0, 1, 2)) / 32767
    return (np.rint(image / step) * step).astype(np.float32)


def test_the_inverse_gives_back_what_scipy_filtered():
    sharp = smoothed(np.random.default_rng(0).standard_normal((30, 25, 20)), 3)
    widths = np.array([2, 1.5, 0])
    blurred = smoothed(sharp, widths)
    assert rms(Inverse(widths, np.ones(sharp.shape, bool))(blurred) - sharp) < 0.06 * rms(blurred - sharp)


@pytest.mark.parametrize("widths", [(0, 0, 0), (1.5, 1.5, 1.5), (2.5, 2.5, 0), (5, 3, 2)])
def test_the_noise_shows_the_width_along_each_axis(widths):
    fields = np.moveaxis(smoothed(np.random.default_rng(1).standard_normal((40, 40, 30, 4)), widths), -1, 0)
    mask = np.pad(np.ones((32, 32, 24), bool), [(4, 4), (4, 4), (3, 3)])
    assert widths_in_noise(fields[:, mask], mask) == pytest.approx(widths, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "size", "widths"),
    [
        ("GaussianXYZ", 4, (4, 4)),
        ("XYZ Gauss0", [2], (2, 2)),
        (["Gaussian"], [4], (4, 4)),
        ("XYZ Gauss4.00", None, (4, 4)),
        ("XYZ G5.00", None, (5, 5)),
        ("XY Gauss3.50", None, (3.5, 0)),
        ("GAUSSIAN 3 2", None, (3, 2)),
        ("Gaussian", [6, 6, 4], (6, 4)),
        ("gaussian", "5 mm", (5, 5)),
        (["XY Gauss", "Z Gauss"], [6, 3], (6, 3)),
        ("FWHM Gaussian", 4, (4, 4)),
        ("none", 0, (0, 0)),
        ("All-pass", None, (0, 0)),
        ("Gaussian", "wide", None),
    ],
)
def test_spellings_of_a_gaussian(kind, size, widths):
    found = stated_filter(kind, size)
    assert (found.is_gaussian, found.widths) == (True, widths)


@pytest.mark.parametrize(
    "kind", [["Shepp 0.5", "All-pass 0.4"], "XYZ Hann4.00", "non-Gaussian", ["Rad:", "rectangle", "4.3 mm"]]
)
def test_other_filters_are_not_taken_for_one(kind):
    assert not stated_filter(kind, [2.5, 2.0]).is_gaussian


@pytest.mark.parametrize("kind", ["n/a", "unknown", ["N/A"], ""])
def test_a_converter_that_knows_nothing_states_nothing(kind):
    assert stated_filter(kind, 0) is None


@pytest.fixture
def noisy(scan):
    """A scan with white noise and enough voxels to measure it."""
    scan.ki = 0.02 * np.pad(np.ones((24, 24, 12)), 4)
    data = scan.data()
    return data + 0.1 * data.max(axis=(0, 1, 2)) * np.random.default_rng(0).standard_normal(data.shape)


def run(scan, tmp_path, capsys, *flags):
    """The record, and the lines on standard error."""
    mask = scan.image(scan.ki > 0, "mask.nii")
    words = ["fit", scan.pet, "--out", tmp_path / "out", "--no-report", "--mask", mask, "--t-star", 10, *flags]
    assert main(list(map(str, words))) == 0
    return json.loads(next(tmp_path.glob("out/*meas-Ki_mimap.json")).read_text()), capsys.readouterr().err


@pytest.mark.parametrize(
    ("fields", "flag", "undone", "warning"),
    [
        ({"ReconFilterType": "Gaussian", "ReconFilterSize": 5}, "auto", 5, ""),
        ({"ConvolutionKernel": "XYZ Gauss4.00"}, "auto", 4, ""),
        ({"ReconFilterType": "Gaussian", "ReconFilterSize": 9}, "auto", 5, "noise shows only"),
        ({"ReconMethodName": "OSEM"}, "auto", None, ""),
        ({"ReconFilterType": "Gaussian"}, "auto", None, ""),
        ({"ReconMethodName": "OSEM"}, "measured", 5, ""),
        ({"ReconFilterType": "Hann", "ReconFilterSize": 5}, "auto", None, "the files state 'Hann 5 mm'"),
        ({"ReconFilterType": "none"}, "auto", None, ""),
        ({}, "5", 5, ""),
        ({}, "9,9", 5, "noise shows only"),
    ],
)
def test_what_is_undone_and_on_what_evidence(scan, noisy, tmp_path, capsys, fields, flag, undone, warning):
    scan.write(smoothed(noisy, 5, np.array([2, 2, 3])), **fields)
    record, said = run(scan, tmp_path, capsys, "--unfilter", flag, "--method", "patlak")
    assert record.get("Unfiltered", {}).get("FWHM") == (undone and pytest.approx([undone] * 2, rel=0.06))
    assert record["Remarks"][0] in said
    assert [warning in text for text in record["Warnings"]] == [True] * bool(warning)


def test_smooth_noise_alone_is_named_and_not_undone(scan, noisy, tmp_path, capsys):
    """A converter drops the mark of a PSF model from the reconstruction's name, and such noise looks filtered."""
    scan.write(smoothed(noisy, 5, np.array([2, 2, 3])), ReconMethodName="VUE Point HD using Time Of Flight")
    plain, _ = run(scan, tmp_path, capsys)
    asked, said = run(scan, tmp_path, capsys, "--unfilter", "auto")
    assert re.search(r"a filter of (4\.[89]|5\.[012]) mm.*--unfilter measured would undo that", said)
    assert "warning" not in said
    (ki,) = (name for name in plain["Outputs"] if name.endswith("meas-Ki_mimap.nii.gz"))
    assert asked["Outputs"][ki] == plain["Outputs"][ki]


@pytest.mark.slow
def test_a_stated_filter_gets_one_line_that_is_no_warning_and_whose_advice_works(scan, noisy, tmp_path, capsys):
    scan.write(smoothed(noisy, 5, np.array([2, 2, 3])), ReconFilterType="Gaussian", ReconFilterSize=5)
    blurred, said = run(scan, tmp_path, capsys, "--method", "joint")
    assert said.count("--unfilter auto would") == 1
    assert "warning" not in said
    sharp, said = run(scan, tmp_path, capsys, "--method", "joint", "--unfilter", "auto")
    assert "would" not in said
    assert abs(sharp["Regions"][0]["Ki"] - 0.02) < 0.4 * abs(blurred["Regions"][0]["Ki"] - 0.02)


@pytest.mark.slow
def test_the_filter_of_dicom_is_read(scan, noisy):
    folder = scan.write().series(
        smoothed(noisy, 5, np.array([2, 2, 3])),
        lambda header, *_: header.update({"ConvolutionKernel": "XYZ Gauss4.50"}),
    )
    result = tvpatlak.fit(folder, blood=scan.blood, unfilter="auto", method="patlak", t_star=10)
    assert result.provenance["Unfiltered"]["FWHM"] == (4.5, 4.5)
    assert "post-filter (FWHM 4.5 mm, taken from the files) was first undone" in methods_paragraph(result)


@pytest.mark.slow
def test_the_resolution_is_that_of_the_stored_image(scan, noisy):
    scan.write(smoothed(noisy, 5, np.array([2, 2, 3])))
    with pytest.raises(tvpatlak.InputError, match="psf_fwhm=6.4"):
        tvpatlak.fit(scan.pet, unfilter=5, psf_fwhm=4, t_star=10)
    assert "4.0 mm is left" in tvpatlak.fit(scan.pet, unfilter=5, psf_fwhm=6.4, t_star=10).notes.remarks[-1]


def test_a_blood_pool_is_unfiltered_too(scan):
    scan.ki = 0.02 * np.pad(np.ones((8, 8, 8)), [(16, 4), (8, 8), (4, 4)])
    vessel = np.exp(-np.sum((np.indices(scan.ki.shape)[:2].T - [7, 12]) ** 2, axis=-1).T / 12)
    data, found = scan.data() + vessel[..., None] * scan.regressors()[1], []
    for image, flag in (
        (data, None),
        (smoothed(data, 5, np.array([2, 2, 3])), None),
        (smoothed(data, 5, np.array([2, 2, 3])), 5),
    ):
        with warnings.catch_warnings(action="ignore"):
            result = tvpatlak.fit(
                scan.write(image).pet,
                blood_mask=vessel > 0.9,
                mask=scan.ki > 0,
                method="patlak",
                unfilter=flag,
                plasma_ratio=1,
                accept="narrow-pool",
            )
        found.append(result.ki[20, 12, 8])
    assert abs(found[2] / found[0] - 1) < 0.04 < 0.1 < found[1] / found[0] - 1


def joint_error(image, known, truth, **options):
    with warnings.catch_warnings(action="ignore"):
        return rmse(
            tvpatlak.fit(image, **known, **{"method": "joint", "motion": "off"} | options).ki[known["mask"]],
            truth[known["mask"]],
        )


@pytest.fixture(scope="module")
def head():
    study = tvpatlak.Study(phantom="head", realizations=1, seed=4)
    scan = study.scan()
    known = scan.known | {"mask": as_ras(scan.mask, scan.orientation)}  # with the slices last, as in a file
    return as_ras(scan.pet, scan.orientation), known, as_ras(study.grid.image(study.truth), scan.orientation)


@pytest.mark.slow
@pytest.mark.xdist_group("filtered head")
def test_the_joint_estimate_of_filtered_frames_is_that_of_unfiltered_ones(head):
    image, *rest = head
    unfiltered = joint_error(*head)
    assert joint_error(*head, unfilter="measured") < 1.03 * unfiltered
    for fwhm in (3, 7):
        assert joint_error(smoothed(image, fwhm, 2.5), *rest, unfilter=fwhm) < 1.05 * unfiltered
        assert joint_error(smoothed(image, fwhm, 2.5), *rest, unfilter="measured") < 1.1 * unfiltered


@pytest.mark.slow
@pytest.mark.xdist_group("filtered head")
@pytest.mark.parametrize("harm", ["masked", "NaN", "darkened faces", "box filter", "resampled", "one slice"])
def test_it_does_no_harm(head, harm):
    image, known, truth = head
    spoilt, inside = (
        smoothed(image, 5, 2.5, mode="constant" if harm == "darkened faces" else "reflect"),
        known["mask"][..., None],
    )
    if harm in ("masked", "NaN"):
        spoilt = np.where(inside, spoilt, np.nan if harm == "NaN" else 0)
    if harm == "box filter":
        spoilt = ndimage.uniform_filter(image, 3, axes=(0, 1, 2))
    if harm == "resampled":
        spoilt = ndimage.convolve1d(
            ndimage.convolve1d(spoilt, [0.2, 0.6, 0.2], 0), [0.2, 0.6, 0.2], 2
        )  # there and back
    if harm == "one slice":
        spoilt, known, truth = (
            smoothed(image[:, :, 8:9], 5, 2.5),
            known | {"mask": known["mask"][:, :, 8:9]},
            truth[:, :, 8:9],
        )
    assert joint_error(spoilt, known, truth, unfilter="measured") < joint_error(spoilt, known, truth)


@pytest.mark.slow
def test_it_works_with_motion_correction():
    moving = ImagedHead(3, noise=0.05, poses=drift(3, 2, 3))
    (scan,) = moving.scans()
    given = (smoothed(scan.volume, 5, 2.5), scan.known, scan.grid.image(moving.reference().ki))
    still_filtered, undone = (joint_error(*given, motion="correct", unfilter=flag) for flag in (None, 5))
    assert undone < 0.7 * still_filtered
    assert undone < 1.15 * joint_error(scan.volume, *given[1:], motion="correct")


@pytest.mark.slow
@pytest.mark.skipif("TVPATLAK_TEST_DATA" not in os.environ, reason="TVPATLAK_TEST_DATA names no folder of public data")
def test_the_scan_that_stir_reconstructed(tmp_path, capsys):
    folder = Path(os.environ["TVPATLAK_TEST_DATA"], "stir")
    pet, mask = folder / "sub-01/pet/sub-01_pet.nii.gz", nib.load(folder / "mask.nii.gz").get_fdata() > 0
    truth = nib.load(folder / "truth.nii.gz").get_fdata()
    plain, refitted = (tvpatlak.fit(pet, mask=mask, method="joint", refit=refit).ki for refit in (False, True))
    assert rmse(refitted[mask], truth[mask]) < 1.01 * rmse(plain[mask], truth[mask])
    words = ["fit", str(pet), "--mask", str(folder / "mask.nii.gz"), "--no-report", "--out", str(tmp_path)]
    assert main(words) == 0
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert rmse(refitted[mask], truth[mask]) < 0.135
    for t_star in ("10", "15", "20"):
        assert main([*words, "--method", "tv", "--t-star", t_star]) == 0
        said = capsys.readouterr().err
        assert "hot foc" not in said
    assert "flattened the brighter tissue" in said
    assert "--method joint did clearly better than tv" in said


@pytest.mark.slow
def test_at_low_counts_a_refit_puts_back_no_spike_and_the_better_method_is_named():
    study = tvpatlak.Study(phantom="head", true_counts=2e6, realizations=1)
    scan = study.scan()
    plain, refitted = study.comparison(
        {"plain": {"method": "joint", "refit": False}, "refitted": "joint"}, contrast=False
    ).table.rmse
    assert refitted < 1.01 * plain
    with warnings.catch_warnings(action="ignore"):
        by_tv, by_joint = (tvpatlak.fit(scan.volume, **scan.known, method=name) for name in ("tv", "joint"))
    assert "--method joint did clearly better than tv" in by_tv.better_method
    assert by_joint.better_method == ""
    assert not any(finding.topic == "foci" for finding in by_tv.notes.findings)
