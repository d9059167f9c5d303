"""Hot foci: found, told of, and put back."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.estimators import foci, parts
from tvpatlak.estimators.foci import SIGNIFICANT_Z, Refit, Residual
from tvpatlak.estimators.parts import Coarse
from tvpatlak.metrics import rmse
from tvpatlak.patlak import Design, fit_patlak
from tvpatlak.simulation.volumes import ImagedBody, ImagedHead
from tvpatlak.tv.grid import Grid


def flat(shape, seed):
    """A Ki of 1, under correlated noise that is four times as strong on one side."""
    design = Design(np.linspace(1, 4, 10)[:, None], np.ones((10, 1)))
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((10, *shape)), 0.7, axes=(1, 2, 3))
    noise *= np.where(np.arange(shape[0]) < shape[0] / 2, 0.2, 0.8)[:, None, None] / noise.std()
    fit = fit_patlak(design.integral + noise.reshape(10, -1), design, np.ones((10, 1)))
    return fit, Grid(np.ones(shape, bool), (2, 2, 2))


@pytest.mark.parametrize("shape", [(30, 30, 30), (60, 60, 1)])
def test_noise_alone_is_hardly_put_back_and_a_spot_of_any_size_is(shape):
    for seed, radius in enumerate((1.5, 3, 6)):
        fit, grid = flat(shape, seed)
        smooth = np.ones(grid.size)
        clean = Residual(Coarse(fit, grid), smooth)
        assert np.mean(Refit(clean, grid)(fit.ki - smooth) != 0) < 0.001
        assert all(focus.z < SIGNIFICANT_Z for focus in clean.foci(grid.mask))
        assert 0.8 < clean.in_noise.std() < 1.05

        centre = (7, 12, shape[2] // 2)
        spot = (radius >= np.linalg.norm(np.indices(shape).T - centre, axis=-1).T).ravel()
        fit = fit_patlak(fit.curves + fit.design.integral * spot * 0.8 / radius, fit.design, fit.weights)
        removed = Residual(Coarse(fit, grid), smooth)
        restored = Refit(removed, grid)(fit.ki - smooth)
        assert restored.sum() == pytest.approx((fit.ki - smooth)[restored != 0].sum(), rel=1e-5)
        assert restored[spot].mean() == pytest.approx(0.8 / radius, rel=0.25)
        assert np.linalg.norm(np.subtract(removed.foci(grid.mask)[0].voxel, centre)) <= radius


@pytest.mark.slow
def test_a_dimmed_tumour_is_told_and_the_default_keeps_it(tmp_path):
    body = ImagedBody(101, 4.0)
    (scan,), truth = body.scans(), body.reference()

    def biases(result):
        ki = result.fields["ki"]
        found = [ki[one].sum() / truth.ki[one].sum() - 1 for one in truth.lesions.values()]
        return pd.Series(found, [one.diameter for one in truth.lesions])

    with pytest.warns(UserWarning, match="Smoothing dimmed .* Give refit=True"):
        joint = tvpatlak.fit(scan.volume, **scan.known, refit=False)
    focus = joint.foci[0]
    assert any((np.argwhere(scan.mask)[one] == focus.voxel).all(axis=1).any() for one in truth.lesions.values())
    assert biases(joint).min() < -0.2
    record = json.loads(joint.save(tmp_path, report=False).with_suffix("").with_suffix(".json").read_text())
    assert record["Foci"][0]["Voxel"] == list(focus.voxel)

    refitted = tvpatlak.fit(scan.volume, **scan.known)
    assert refitted.motion is None  # a liver is no head
    assert refitted.notes.warnings == []
    assert biases(refitted).groupby(level=0).mean().abs().max() < 0.1
    assert rmse(refitted.fields["ki"], truth.ki) < 1.05 * rmse(joint.fields["ki"], truth.ki)


@pytest.mark.parametrize("noise", [0.03, 0.25])
def test_a_head_gets_no_such_warning_and_no_harm(noise):
    head = ImagedHead(101, 4.0, noise=noise)
    (scan,), errors = head.scans(), []
    for options in ({"method": "tv"}, {"refit": False}, {}):
        result = tvpatlak.fit(scan.volume, **scan.known, **options, motion="off")
        assert result.notes.warnings == []
        errors.append(rmse(result.fields["ki"], head.reference().ki))
    assert errors[2] < 1.02 * errors[1]


def test_the_bootstrap_shows_the_noise_that_is_put_back(scan):
    scan.ki = np.pad(np.full((24, 24, 20), 0.01), 2)
    integral, plasma = scan.regressors()
    data = scan.data() + np.random.default_rng(0).normal(0, 0.5, scan.data().shape)
    tilt = (integral - plasma * integral[-10:].mean() / plasma[-10:].mean()) * (scan.start >= 600)
    data[12:15, 12:15, 10:13] += 0.012 * tilt
    options = {"method": "joint", "bootstrap": 8, "t_star": 10, "mask": scan.ki > 0}
    refitted = tvpatlak.fit(scan.write(data).pet, **options, refit=True)
    assert refitted.ki[12:15, 12:15, 10:13].mean() == pytest.approx(0.022, rel=0.1)
    assert refitted.spread[12:15, 12:15, 10:13].mean() > 0.5 * refitted.standard_error[scan.ki > 0].mean()


def test_a_large_mask_is_searched_in_blocks_with_the_same_finding(monkeypatch):
    fit, grid = flat((41, 40, 36), 0)
    spot = np.linalg.norm(np.indices(grid.mask.shape).T - (12, 23, 17), axis=-1).T <= 3
    fit = fit_patlak(fit.curves + 0.5 * fit.design.integral * spot.ravel(), fit.design, fit.weights)
    mask = np.pad(grid.mask, [(3, 0), (0, 0), (0, 1)])
    given = (fit, mask, np.full(3, 2.0), np.ones(grid.size))
    _, (fine, *_) = foci.find_foci(*given)
    monkeypatch.setattr(parts, "MOST_VOXELS", 1000)
    removed, (coarse, *others) = foci.find_foci(*given)
    assert coarse.is_significant
    assert not any(other.is_significant for other in others)
    assert np.linalg.norm(np.subtract(coarse.voxel, (15, 23, 17))) <= 3
    lost = [focus.size * focus.ki * focus.dimmed for focus in (coarse, fine)]
    assert lost == pytest.approx([0.5 * spot.sum()] * 2, rel=0.15)
    assert spot.sum() <= coarse.size < 2 * spot.sum()
    removed = removed.reshape(spot.shape)
    assert not removed[-1].any()
    assert removed[spot].mean() > 3 > 1.1 > removed[25:-1].std() > 0.8


@pytest.mark.parametrize("frames", [3, 4, 10])
def test_spikes_in_single_frames_are_neither_put_back_nor_foci(frames):
    design, rng = Design(np.linspace(1, 4, frames)[:, None], np.ones((frames, 1))), np.random.default_rng(0)
    curves = design.integral + rng.normal(0, 0.3, (frames, 30**3))
    spikes = rng.choice(30**3, 60, replace=False)
    curves[rng.integers(frames, size=60), spikes] += rng.uniform(10, 60, 60)
    fit, grid = fit_patlak(curves, design, np.ones((frames, 1))), Grid(np.ones((30, 30, 30), bool), (2, 2, 2))
    residual = Residual(Coarse(fit, grid), np.ones(grid.size))
    assert len(residual.patches) > 5
    assert not Refit(residual, grid)(fit.ki - 1).any()
    assert residual.foci(grid.mask) == []


def test_the_error_of_a_mean_slope_is_the_jackknifes():
    fit, _ = flat((3, 3, 3), 0)
    mean, x = fit.curves.mean(axis=1), fit.design.integral[:, 0]
    slopes = [np.polyfit(np.delete(x, frame), np.delete(mean, frame), 1)[0] for frame in range(10)]
    assert foci._error_of_mean(fit) == pytest.approx(np.sqrt(9 * np.var(slopes)))
