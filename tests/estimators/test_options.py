"""The options beyond the paper, through `fit`."""

import json
import re
import warnings
from functools import partial

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.kinetics import Rates


def two_tissue(scan, k4):
    """Grey and white matter with blood, and their true Ki."""
    frames, plasma = Frames(scan.start / 60, scan.duration / 60), InputFunction(scan.time / 60, scan.plasma)
    grey, white = Rates(0.102, 0.13, 0.062, k4), Rates(0.054, 0.109, 0.045, k4)
    curves = [rates.curve(plasma, frames) + 0.04 * plasma.means(frames) for rates in (grey, white)]
    data = np.where(scan.ki[..., None] > 0.02, *curves) * (scan.ki[..., None] > 0)
    scan.ki = np.where(scan.ki > 0.02, grey.ki, white.ki) * (scan.ki > 0)
    return scan.write(data)


@pytest.mark.parametrize("k4", [0.004, 0.0068, 0.014])
def test_kloss_auto_removes_the_bias_of_k4(scan, k4):
    assert tvpatlak.fit(two_tissue(scan, k4).pet).ki.sum() < 0.94 * scan.ki.sum()
    result = scan.check(*["pass for loss"] * (k4 > 0.01), kloss="auto", rel=0.04)
    assert result.ki.sum() == pytest.approx(scan.ki.sum(), rel=0.01)
    stated = re.search(r"raises Ki by (\d+)%", " ".join(result.notes.assumptions))
    fixed = tvpatlak.fit(scan.pet, t_star=result.t_star).regions.Ki[0]
    assert int(stated[1]) / 100 == pytest.approx(result.regions.Ki[0] / fixed - 1, abs=0.01)


def test_kloss_auto_is_the_fit_under_its_own_rate(scan):
    found = tvpatlak.fit(two_tissue(scan, 0.0068).pet, kloss="auto", t_star="auto")
    given = tvpatlak.fit(scan.pet, kloss=found.kloss, t_star="auto")
    assert found.t_star == given.t_star < tvpatlak.fit(scan.pet, t_star="auto").t_star
    assert found.ki == pytest.approx(given.ki)


def test_kloss_auto_does_no_harm_and_says_so(scan):
    for k4, options, words in ((0, {}, "no clear loss"), (0.0068, {"t_end": 30}, "too short")):
        plain = tvpatlak.fit(two_tissue(scan, k4).pet, **options)
        with pytest.warns(UserWarning, match=words):
            assert np.array_equal(tvpatlak.fit(scan.pet, kloss="auto", **options).ki, plain.ki)


@pytest.mark.parametrize("early", [False, True])
def test_missing_voxels_do_not_bend_the_curve_that_shows_the_loss(scan, early):
    pet = two_tissue(scan, 0.0068).pet
    clean = tvpatlak.fit(pet, kloss="auto", t_star=20, mask=(scan.ki > 0) & (scan.ki < scan.ki.max()))
    data = nib.load(scan.pet).get_fdata() / 1000
    data[scan.ki == scan.ki.max(), slice(np.sum(scan.start < 300)) if early else -1] = np.nan
    with warnings.catch_warnings(action="ignore"):
        assert tvpatlak.fit(scan.write(data).pet, kloss="auto", t_star=20).kloss == pytest.approx(clean.kloss, rel=1e-3)


@pytest.mark.parametrize("kloss", [0.005, "auto"])
def test_data_that_follow_generalized_patlak_exactly(scan, kloss):
    frames, plasma = Frames(scan.start / 60, scan.duration / 60), InputFunction(scan.time / 60, scan.plasma)
    data = scan.ki[..., None] * (plasma.convolved(frames, 0.005) + 15 * plasma.means(frames))
    assert scan.write(data).check(kloss=kloss, t_star=10, rel=0.01).kloss == pytest.approx(0.005, rel=0.03)


@pytest.fixture
def head(scan):
    """Two tissues, and a hot shell just outside the mask, blurred by 6 mm. Returns a function that adds noise."""
    x, y, z = np.indices((30, 30, 20)) * np.array([2, 2, 3])[:, None, None, None] - 29
    radius = np.sqrt(x**2 + y**2 + z**2)
    scan.brain, scan.tissue = radius < 20, 1 + (np.sin(x / 3) * np.sin(y / 4) > 0)
    scan.ki = np.where(scan.brain, 0.015 * scan.tissue, 0.06 * (radius < 26))
    blurred = ndimage.gaussian_filter(scan.data(), 6 / 2.3548 / np.array([2, 2, 3, np.inf]))
    rng = np.random.default_rng(0)

    def fit(noise=0.06, **options):
        data = blurred + noise * np.sqrt(blurred * 20) * rng.standard_normal(blurred.shape)
        timing = {"frames": (scan.start / 60, scan.duration / 60), "blood": (scan.time / 60, scan.plasma)}
        return tvpatlak.fit(np.abs(data), spacing=(2, 2, 3), mask=scan.brain, t_star=30, **timing, **options)

    scan.write(blurred)
    return fit


def error(scan, result):
    return np.abs(result.ki[scan.brain] / scan.ki[scan.brain] - 1).mean()


@pytest.mark.parametrize("method", ["joint", pytest.param("tv", marks=pytest.mark.slow)])
def test_each_option_lowers_the_error_and_the_outside_stays_out(scan, head, method):
    head = partial(head, method=method)
    plain, sharp, guided = head(), head(psf_fwhm=6), head(psf_fwhm=6, guide=scan.tissue)
    assert error(scan, guided) < 0.6 * error(scan, sharp) < 0.4 * error(scan, plain)
    assert plain.ki.sum() > 1.1 * scan.ki[scan.brain].sum()
    assert sharp.ki.sum() == pytest.approx(scan.ki[scan.brain].sum(), rel=0.02)
    assert sharp.ki.min() >= 0
    assert error(scan, head(noise=0, psf_fwhm=6)) < error(scan, sharp)


def test_deblurring_with_the_papers_weights_and_nothing_around_the_brain(scan, head):
    scan.ki = scan.ki * scan.brain
    blurred = ndimage.gaussian_filter(scan.data(), 6 / 2.3548 / np.array([2, 2, 3, np.inf]))
    scan.write(np.abs(blurred + 0.06 * np.sqrt(20 * blurred) * np.random.default_rng(0).standard_normal(blurred.shape)))
    pooled, paper = (tvpatlak.fit(scan.pet, mask=scan.brain, psf_fwhm=6, weights=w) for w in ("pooled", "paper"))
    assert error(scan, paper) < 1.15 * error(scan, pooled)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_deblurring_a_masked_image_gives_a_warning(scan, head, outside):
    scan.write(np.where(scan.brain[..., None], scan.data(), outside))
    with pytest.warns(UserWarning, match="masked beforehand"):
        tvpatlak.fit(scan.pet, psf_fwhm=6, alpha=1e-3)


def test_deblurring_keeps_a_uniform_image_up_to_its_edge(scan):
    scan.ki = np.full((9, 8, 3), 0.02)
    scan.write().check(psf_fwhm=6)


def test_a_guide_is_resampled_and_its_contrast_does_not_matter(scan, head):
    fine = np.kron(scan.tissue, np.ones((2, 2, 3)))
    affine = scan.affine @ nib.affines.from_matvec(np.diag([1 / 2, 1 / 2, 1 / 3]), [-1 / 4, -1 / 4, -1 / 3])
    mr = np.rint(500 - 150 * fine + np.random.default_rng(0).normal(0, 15, fine.shape))
    options = {"mask": scan.brain, "psf_fwhm": 6, "alpha": 0.02}
    unguided = error(scan, tvpatlak.fit(scan.pet, **options))
    enlarged = np.kron(mr[::2, ::2, ::2], np.ones((2, 2, 2)))
    for volume, kind in ((fine, "a segmentation"), (mr, "an image"), (enlarged, "an image")):
        turned = nib.Nifti1Image(volume, affine).as_reoriented([[1, -1], [2, 1], [0, 1]])
        result = tvpatlak.fit(scan.pet, guide=turned, **options)
        assert f"taken to be {kind}" in " ".join(result.notes.assumptions)
        assert error(scan, result) < 0.6 * unguided


def test_what_a_guide_does_not_cover_is_said(scan, head):
    guide = np.where(np.indices(scan.ki.shape)[0] > 18, np.nan, scan.tissue)
    with pytest.warns(UserWarning, match=r"covers [78]\d% of the mask"):
        head(guide=guide, alpha=1)
    guide[10:] = np.nan
    with pytest.raises(tvpatlak.InputError, match="covers only"):
        head(guide=guide)
    with pytest.raises(tvpatlak.InputError, match="no affine"):
        head(guide=nib.Nifti1Image(guide, None))


def test_an_option_of_another_method_gives_a_warning(scan):
    with pytest.warns(UserWarning, match="`fwhm` has no effect"):
        tvpatlak.fit(scan.write().pet, fwhm=5)


def test_refitting_restores_the_height_of_a_step(scan):
    scan.write()
    plain, refitted = (tvpatlak.fit(scan.pet, alpha=3e-4, refit=refit).ki for refit in (False, True))
    assert plain != pytest.approx(scan.ki, rel=0.03)
    assert refitted == pytest.approx(scan.ki, rel=0.005)


@pytest.mark.parametrize(
    ("psf_fwhm", "guided"), [(0, False), (6, False), pytest.param(6, True, marks=pytest.mark.slow)]
)
def test_the_bootstrap_matches_repeated_scans(scan, head, psf_fwhm, guided):
    options = {"method": "tv", "psf_fwhm": psf_fwhm, "guide": scan.tissue if guided else None}
    first = head(bootstrap=12, **options)
    repeats = np.std([head(alpha=first.alpha, **options).ki[scan.brain] for _ in range(12)], axis=0, ddof=1)
    assert np.median(first.spread[scan.brain]) == pytest.approx(np.median(repeats), rel=0.2)


@pytest.mark.slow
def test_the_bootstrap_follows_the_joint_estimate_through_deblurring(scan, head):
    options = {"method": "joint", "psf_fwhm": 6}
    first = head(bootstrap=12, **options)
    repeats = np.std([head(alpha=first.alpha, **options).ki[scan.brain] for _ in range(12)], axis=0, ddof=1)
    assert np.median(first.spread[scan.brain]) == pytest.approx(np.median(repeats), rel=0.25)


@pytest.mark.slow
def test_all_options_through_the_command(scan, tmp_path):
    two_tissue(scan, 0.0068)
    scan.write(nib.load(scan.pet).get_fdata() / 1000 * np.random.default_rng(0).normal(1, 0.03, scan.data().shape))
    guide = scan.image(np.round(1000 * scan.ki), "seg.nii")
    flags = f"--kloss auto --psf-fwhm 3 --guide {guide} --refit --bootstrap 5 --jobs 1".split()
    assert main(["bids", str(scan.root), str(tmp_path / "out"), "participant", *flags]) == 0
    folder = tmp_path / "out/sub-01/pet"
    record = json.loads(next(folder.glob("*meas-Ki_mimap.json")).read_text())
    assert record["KLoss"] == pytest.approx(0.003, rel=0.3)
    assert guide.name in record["Inputs"]
    assert "smoothing bias" in next(folder.glob("*KiSD_mimap.json")).read_text()
    assert "point-spread function of 3 mm" in next(folder.glob("*.html")).read_text()


def test_options_that_cannot_work_are_refused(scan, refused):
    far = scan.write().image(scan.ki, "far.nii", scan.affine + 500 * np.eye(4, k=3))
    refused("far.nii", "covers only 0%", flags=["--guide", far])
    refused("flat.nii", "constant", flags=["--guide", scan.image(scan.ki > 0, "flat.nii")])
    refused("--psf-fwhm", "--method tv", flags=["--psf-fwhm", 4, "--method", "median"])
    refused("--kloss", flags=["--kloss", "auto", "--relative"])
    speck = scan.image((np.indices(scan.ki.shape).sum(axis=0) < 8) & (scan.ki > 0), "speck.nii")
    refused("fewer than 100 voxels", flags=["--bootstrap", 20, "--mask", speck])
    refused("need three", flags=["--bootstrap", 20, "--t-star", 50, "--alpha", 1])
