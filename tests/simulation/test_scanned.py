"""The scanner of the realistic head against closed forms, and the measures of its maps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tvpatlak._released import scanned_study
from tvpatlak._released.scanned import Scanned, reconstructed
from tvpatlak._released.scanned_measures import Interval, bias_and_noise, column, measures
from tvpatlak.beyond.phantoms.head import FRAMES, KINDS, Head
from tvpatlak.beyond.rivals import by_name as rivals
from tvpatlak.metrics import rmse
from tvpatlak.simulation import scanner

SLAB = Scanned(Head(3, 5.0, slab=40), 30e6)


def test_a_ray_survives_by_beers_law():
    outline = SLAB.slices(SLAB.head.anatomy.outline)
    survival = SLAB.survival[:, 0]  # along the columns
    assert survival.min(axis=1) == pytest.approx(np.exp(-0.096 * 0.5 * outline.sum(axis=1).max(axis=1)), rel=1e-4)
    assert survival.max() == 1
    assert 0.13 < survival.min() < 0.22  # 16 to 21 cm of water


def test_the_counts_follow_the_dose_the_decay_and_the_activity():
    whole = Scanned(Head(3, 5.0), 4e6)
    scan = whole.scan(None, lesions=False)
    trues = (scan.counts - scan.background).sum(axis=(1, 2, 3), dtype=float)
    assert trues[-1] == pytest.approx(4e6, rel=1e-4)
    assert scan.background.sum(axis=(1, 2, 3), dtype=float) == pytest.approx(0.6 * trues, rel=1e-3)
    rate = np.log(2) / 109.77
    decays = (np.exp(-rate * FRAMES.start) - np.exp(-rate * FRAMES.end)) / rate
    seen = np.sum(whole.slices(whole.healthy.clean) * scan.projector.back(scan.survival), axis=(1, 2, 3), dtype=float)
    assert trues / trues[-1] == pytest.approx(decays * seen / (decays * seen)[-1], rel=1e-3)


def test_each_subset_has_its_adjoint_and_together_they_are_the_scanner():
    rng, size = np.random.default_rng(0), SLAB.mask.shape[-1]
    x, y = rng.standard_normal(SLAB.mask.shape), rng.standard_normal(SLAB.survival.shape)
    parts = [scanner.projector(size, 48, n, 12).back((SLAB.survival * y)[:, n::12]) for n in range(12)]
    assert np.vdot(SLAB.survival * SLAB.scan(None).projector.forward(x), y) == pytest.approx(
        np.vdot(x, sum(parts)), 1e-3
    )


def test_draws_are_poisson_and_independent_and_one_is_shared_with_the_healthy_head():
    scans = {"first": (0, True), "second": (1, True), "healthy": (0, False)}
    noise = {}
    for name, (draw, lesions) in scans.items():
        mean = SLAB.scan(None, lesions).counts[10:]
        noise[name] = ((SLAB.scan(draw, lesions).counts[10:] - mean) / np.sqrt(mean)).ravel()
        assert (noise[name].mean(), noise[name].std()) == pytest.approx((0, 1), abs=0.005)
    assert abs(np.mean(noise["first"] * noise["second"])) < 0.005
    assert np.mean(noise["first"] * noise["healthy"]) > 0.98


@pytest.mark.slow
def test_osem_converges_to_the_truth():
    slices = Scanned(Head(3, slab=40), 30e6, trim=7)
    scans = reconstructed(slices.scan(None), [scanner.Reconstruction(count, 12) for count in (4, 60)])
    early, late = (rmse(rivals.pooled_fit(scan).ki, slices.truth()) for scan in scans)
    assert late < 0.015 < early


def test_a_map_that_is_half_the_change_has_half_the_contrast():
    healthy, sick = SLAB.truth(lesions=False), SLAB.truth()
    noise = np.random.default_rng(0).normal(0, 0.002, len(sick))
    maps = {"whole": (sick + noise, healthy + noise), "half": ((sick + healthy) / 2 + noise, healthy + noise)}
    table = measures(SLAB, maps)
    for kind in KINDS:
        assert list(table[column("contrast", kind)]) == pytest.approx([1, 0.5])
        assert table[column("d", kind)]["whole"] == pytest.approx(2 * table[column("d", kind)]["half"])
    assert table.rmse["whole"] == pytest.approx(0.002 / sick.mean(), rel=0.03)


def test_two_draws_tell_bias_from_noise():
    bias, first, second = np.random.default_rng(0).normal(0, [[0.3], [0.4], [0.4]], (3, 50_000))
    found = bias_and_noise(2 + bias + first, 2 + bias + second, np.full(50_000, 2.0))
    assert found == pytest.approx({"bias": 0.15, "noise": 0.2}, rel=0.02)


def test_a_ratios_interval_is_that_of_the_paired_t_test():
    top, bottom = pd.Series([1.0, 2.1, 2.9, 4.4]), pd.Series([1.1, 2.2, 3.3, 4.5])
    ratio = Interval.ratio(top, bottom)
    assert np.log([ratio.low, ratio.high]) == pytest.approx(
        stats.ttest_rel(*np.log([top, bottom])).confidence_interval()
    )


@pytest.mark.slow
def test_the_spikes_of_osem_at_low_counts_are_no_foci():
    scan = Scanned(Head(2, slab=40, with_lesions=False), 1e6).scan()
    _, result = scanned_study.fitted(scan, {})
    assert any(focus.z > 7 and focus.surely_dimmed > 0.4 for focus in result.foci)
    assert result.notes.warnings == []
