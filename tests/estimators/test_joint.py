"""The joint estimate keeps what people look for, at any count level and in a mask of any size."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import tvpatlak
from tvpatlak.estimators import parts
from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.joint import Joint
from tvpatlak.estimators.regression import Regression
from tvpatlak.metrics import rmse
from tvpatlak.simulation.head import DEFICITS, FITTED, FRAMES, Head
from tvpatlak.simulation.volumes import ImagedBody, ImagedHead, ScannedHead
from tvpatlak.tv.grid import Grid


def regression_of(subject):
    (scan,) = subject.scans()
    return Regression(scan.fit, scan.grid_in_mm, scan.early_sums(scan.mask))


def test_a_deficit_lowers_ki_and_one_kind_leaves_the_late_uptake():
    sick, healthy = Head(1, 5.0, slab=40, deficits=True), Head(1, 5.0, with_lesions=False, slab=40)
    ki, usual = ([k1 * k3 / (k2 + k3) for *_, (k1, k2, k3, _) in head.tissues] for head in (sick, healthy))
    assert np.min(np.divide(ki, usual)) == pytest.approx(0.85)
    uptake = np.tensordot(FRAMES.exposure[FITTED], [sick.sharp[FITTED], healthy.sharp[FITTED]], (0, 1))
    for lesion in sick.lesions:
        after, before = uptake[:, (sick.inside(lesion) == 1) & sick.mask].sum(axis=1)
        assert abs(after / before - 1) < 0.015 if lesion.kind == DEFICITS[1] else after < 0.95 * before


def test_a_head_with_deficits_has_poisson_counts_and_the_noise_of_the_healthy_one():
    sick = ScannedHead(3, 5.0, deficits=True)
    noise = []
    for subject in (sick, sick.without_lesions()):
        mean = subject.without_noise().scans()[0].counts[10:]
        noise.append((subject.scans()[0].counts[10:] - mean) / np.sqrt(mean))
    assert (noise[0].mean(), noise[0].std()) == pytest.approx((0, 1), abs=0.005)
    assert np.mean(noise[0] * noise[1]) > 0.98


@pytest.mark.slow
def test_at_low_counts_a_regional_deficit_is_kept_for_little_more_error():
    heads = {str(seed): ScannedHead(seed, 2.5, true_counts=4e6, deficits=True) for seed in (31, 32, 33)}
    lesions = tvpatlak.Study().comparison_on(heads, ["joint"]).lesions
    assert lesions[lesions.diameter >= 30].groupby(["kind", "diameter"]).contrast.mean().min() > 0.72
    head = replace(heads["31"], deficits=False)
    first, truth = regression_of(head), head.reference().ki
    assert rmse(Joint(first).fit.ki, truth) < 1.05 * rmse(first.ki, truth)


def test_a_noisier_scan_takes_a_wider_blur_and_its_broad_features_are_plain_patlaks():
    quiet, noisy = (Joint(regression_of(ImagedHead(7, 4.0, noise=noise))) for noise in (0.03, 0.25))
    assert quiet.width < 0.8 * noisy.width
    first = noisy.regression
    before, after = (Blur(first.grid, 2 * noisy.width)(first.plain.ki - ki) for ki in (first.ki, noisy.fit.ki))
    assert after.std() < 0.3 * before.std()


@pytest.mark.slow
def test_at_very_low_counts_it_is_no_worse_than_a_gaussian_and_puts_back_no_spike():
    head = ScannedHead(34, 2.5, true_counts=1.5e5)
    first, truth = regression_of(head), head.reference().ki
    ki = Joint(first).fit.ki
    assert rmse(ki, truth) < min(rmse(Blur(first.grid, w)(first.plain.ki), truth) for w in (12, 16, 24))
    assert ki.max() < truth.max()


@pytest.mark.parametrize("shape", [(9, 30, 12), (40, 11)])
def test_slabs_hold_each_voxel_once_and_in_its_place(shape, monkeypatch):
    monkeypatch.setattr(parts, "SLAB", 100)
    grid = Grid(np.pad(np.random.default_rng(0).random(shape) > 0.3, 2))
    places, found = np.argwhere(grid.mask), [slab() for slab in parts.slabs_of(grid)]
    assert len(found) > 2
    assert sorted(np.concatenate([part.voxels[part.own] for part in found])) == list(range(grid.size))
    assert not any(np.ptp(places[part.voxels] - np.argwhere(part.grid.mask), axis=0).any() for part in found)


@pytest.mark.slow
def test_a_large_mask_in_parts_gives_as_good_a_map_in_less_memory(monkeypatch):
    body, errors, peaks = ImagedBody(5, 4.0), [], []
    (scan,), truth = body.scans(), body.reference()
    given = (scan.fit, scan.grid_in_mm, scan.early_sums(scan.mask))
    for limits in ({}, {"SLAB": 40_000, "MOST_SAMPLED": 340_000, "MOST_VOXELS": 300_000, "COARSEST": 8.1}):
        for name, value in limits.items():
            monkeypatch.setattr(parts, name, value)
        tracemalloc.start()
        errors.append(rmse(Joint(Regression(*given)).fit.ki, truth.ki))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert errors[1] < 1.25 * errors[0]
    assert peaks[1] < 0.6 * peaks[0]
