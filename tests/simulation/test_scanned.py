"""The scanner of the realistic head against closed forms, and the measures of its maps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvpatlak
from tvpatlak.estimators import tomography
from tvpatlak.experiment.intervals import Interval
from tvpatlak.experiment.measuring import column, noise_and_bias, of_each_map
from tvpatlak.metrics import rmse
from tvpatlak.simulation.clinical import Scanning
from tvpatlak.simulation.head import FRAMES, KINDS, Head
from tvpatlak.simulation.volumes import ScannedHead

SUBJECT = ScannedHead(3, 5.0)
SLAB = Scanning(Head(3, 5.0, slab=40), 30e6)


def test_a_ray_survives_by_beers_law():
    outline = SLAB.slices(SLAB.head.anatomy.outline)
    survival = SLAB.survival[:, 0]  # along the columns
    assert survival.min(axis=1) == pytest.approx(np.exp(-0.096 * 0.5 * outline.sum(axis=1).max(axis=1)), rel=1e-4)
    assert survival.max() == 1
    assert 0.13 < survival.min() < 0.22  # 16 to 21 cm of water


def test_the_counts_follow_the_dose_the_decay_and_the_activity():
    whole = Scanning(Head(3, 5.0), 4e6)
    (scan,) = ScannedHead(3, 5.0, draws=(None,), lesions=False, true_counts=4e6, slab=0).scans()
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
    parts = [tomography.projector(size, 48, n, 12).back((SLAB.survival * y)[:, n::12]) for n in range(12)]
    assert np.vdot(SLAB.survival * SUBJECT.scans()[0].projector.forward(x), y) == pytest.approx(
        np.vdot(x, sum(parts)), 1e-3
    )


def test_draws_are_poisson_and_independent_and_one_is_shared_with_the_healthy_head():
    scans = {"first": (0, True), "second": (1, True), "healthy": (0, False)}
    noise = {}
    for name, (draw, lesions) in scans.items():
        mean = SLAB.counts(None, lesions)[0][10:]
        noise[name] = ((SLAB.counts(draw, lesions)[0][10:] - mean) / np.sqrt(mean)).ravel()
        assert (noise[name].mean(), noise[name].std()) == pytest.approx((0, 1), abs=0.005)
    assert abs(np.mean(noise["first"] * noise["second"])) < 0.005
    assert np.mean(noise["first"] * noise["healthy"]) > 0.98


@pytest.mark.slow
def test_osem_converges_to_the_truth():
    slices = ScannedHead(3, 2.5, draws=(None,), trim=7)
    scans = (replace(slices, osem_iterations=count).scans()[0] for count in (4, 60))
    early, late = (rmse(scan.fit.ki, slices.reference().ki) for scan in scans)
    assert late < 0.015 < early


def test_a_map_that_is_half_the_change_has_half_the_contrast():
    truth = replace(SUBJECT.reference(), healthy=SUBJECT.without_lesions().reference().ki)
    healthy, sick = truth.healthy, truth.ki
    noise = np.random.default_rng(0).normal(0, 0.002, len(sick))
    maps = np.array([sick, (sick + healthy) / 2]) + noise
    table = of_each_map(maps, np.array([healthy, healthy]) + noise, truth).set_axis(["whole", "half"])
    for kind in KINDS:
        assert list(table[column("contrast", kind)]) == pytest.approx([1, 0.5])
        assert table[column("d", kind)]["whole"] == pytest.approx(2 * table[column("d", kind)]["half"])
    assert table.rmse["whole"] == pytest.approx(0.002 / sick.mean(), rel=0.03)


def test_two_draws_tell_bias_from_noise():
    bias, first, second = np.random.default_rng(0).normal(0, [[0.3], [0.4], [0.4]], (3, 50_000))
    found = noise_and_bias(2 + bias + np.array([first, second]), np.full(50_000, 2.0))
    assert found == pytest.approx([0.2, 0.15], rel=0.02)


def test_a_ratios_interval_is_that_of_the_paired_t_test():
    top, bottom = pd.Series([1.0, 2.1, 2.9, 4.4]), pd.Series([1.1, 2.2, 3.3, 4.5])
    ratio = Interval.ratio(top, bottom)
    assert np.log([ratio.low, ratio.high]) == pytest.approx(
        stats.ttest_rel(*np.log([top, bottom])).confidence_interval()
    )


@pytest.mark.slow
def test_the_spikes_of_osem_at_low_counts_are_no_foci():
    (scan,) = ScannedHead(2, 2.5, lesions=False, true_counts=1e6).scans()
    result = tvpatlak.fit(scan.volume, **scan.known, method="tv")
    assert result.unregularised.max() > 7 * result.regions.Ki[0]
    assert [focus for focus in result.foci if not focus.broad] == []
    assert "foci" not in [finding.topic for finding in result.notes.findings]
