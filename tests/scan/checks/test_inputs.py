"""Clocks that the image contradicts, blood pools, and gaps. A remedy that is offered must give the right Ki."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.io.findings import TOPICS
from tvpatlak.simulation import pools
from tvpatlak.simulation.volumes import ImagedBody


@pytest.fixture(scope="module")
def body():
    return ImagedBody(7, 4.0).scans()[0]


def with_pool(scan, spill=0.0, recovery=1.0):
    """The data with a pool in a corner, which takes in some of the brighter tissue; and the options that use it."""
    data, pool = scan.data(), np.zeros(scan.ki.shape)
    data[0, :3, :3], pool[0, :3, :3] = recovery * (1 - spill) * scan.regressors()[1] + spill * data[8, 5, 4], 1
    return data, {"blood_mask": pool, "mask": scan.ki > 0, "plasma_ratio": 1}


def fit(scan, **options):
    """The mean Ki with any stop overruled, and what was said. One that is over 7% off must have been stopped."""
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(scan.pet, method="patlak", accept=TOPICS, **options)
    assert result.notes.overruled or result.regions.Ki[0] == pytest.approx(0.025, rel=0.07), result.notes.warnings
    return result.regions.Ki[0], " ".join(result.notes.warnings)


def few_samples(scan, minutes):
    plasma = np.interp(60 * np.array(minutes), scan.time, scan.plasma)
    return scan.table("few.tsv", **{"time (min)": minutes, "plasma (kBq/mL)": plasma})


@pytest.mark.parametrize("first", [4, 9, 12, 16])
@pytest.mark.parametrize("from_pool", [False, True])
def test_a_late_scan_that_is_said_to_start_at_the_injection(scan, first, from_pool):
    scan.start, scan.duration = scan.start[first:], scan.duration[first:]
    data, options = with_pool(scan)
    scan.write(data, FrameTimesStart=scan.start - scan.start[0])
    ki, said = fit(scan, **options if from_pool else {"mask": scan.ki > 0})
    assert "--injection-start" in said or (first == 4 and ki == pytest.approx(0.025, rel=0.03))


@pytest.mark.parametrize(("joined", "skipped"), [(2, 0), (3, 0), (1, 9), (1, 14)])
def test_a_body_whose_total_activity_is_constant_shows_its_bolus(body, joined, skipped):
    """Its first frames are joined into one, or skipped with the next said to start at the injection."""
    volume, (start, duration) = body.volume[::2, ::2, ::2, skipped:], (part[skipped:] for part in body.known["frames"])
    volume = np.concatenate([volume[..., :joined].mean(axis=-1, keepdims=True), volume[..., joined:]], axis=-1)
    frames = np.append(0, start[joined:] - start[0]), np.append(duration[:joined].sum(), duration[joined:])
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(
            volume, spacing=8, frames=frames, blood=body.known["blood"], method="patlak", accept=TOPICS
        )
    assert ("already full" in " ".join(result.notes.warnings)) == bool(skipped)


def test_an_injection_that_is_stated_after_the_bolus(scan):
    data, options = with_pool(scan)
    ki, said = fit(scan.write(data, InjectionStart=60), **options, t_star=10)
    assert ki > 0.026
    advised = re.search(r"already holds tracer.*--injection-start (-?\d+)", said)[1]
    assert fit(scan, injection_start=advised, **options) == (pytest.approx(0.025, rel=0.005), "")


@pytest.mark.parametrize("seconds", [-90, 120])
def test_the_delay_that_is_advised_gives_the_right_ki(scan, seconds):
    scan.write().table(scan.blood, time=scan.time + seconds, plasma_radioactivity=scan.plasma)
    advised = re.search(r"--delay (-?\d+)", fit(scan)[1])[1]
    assert fit(scan, delay=advised) == (pytest.approx(0.025, rel=0.01), "")


def test_a_pool_that_takes_in_tissue_is_told_and_samples_mend_it(scan):
    data, options = with_pool(scan, spill=0.15, recovery=0.7)
    ki, said = fit(scan.write(data), **options)
    assert ki < 0.023
    assert "takes in tissue" in said
    assert "--blood" in said
    options.pop("plasma_ratio")
    assert fit(scan, blood=few_samples(scan, [3, 10, 30, 58]), **options) == (pytest.approx(0.025, rel=0.03), "")
    assert "late to scale the pool" in fit(scan, blood=few_samples(scan, [12, 30, 58]), **options)[1]


def test_other_faults_of_a_pool(scan):
    data, options = with_pool(scan)
    assert fit(scan.write(data), **options) == (pytest.approx(0.025, rel=0.005), "")
    assert "labels 1, 7" in fit(scan, **options | {"blood_mask": options["blood_mask"] + 7 * (scan.ki > 0.02)})[1]
    assert "counts per frame" in fit(scan.write(data * scan.duration), **options)[1]
    data[1, :5, :5] = 6 * data[8, 5, 4]
    assert "times as bright" in fit(scan.write(data), **options)[1]


def test_a_negative_ki_names_the_pool_first(scan):
    data, options = with_pool(scan)
    data[0, :3, :3] += 3 * data[8, 5, 4] * (scan.start / 3600)
    ki, said = fit(scan.write(data), t_star=20, **options)
    assert ki < 0.002
    assert said.index("pool") < (said + "decay").index("decay")


@pytest.mark.parametrize(("start", "end"), [(600, 2400), (900, 2700)])
def test_a_gap_between_two_windows_is_closed_as_blood_would(scan, start, end):
    kept = (scan.start < start) | (scan.start >= end)
    scan.start, scan.duration = scan.start[kept], scan.duration[kept]
    data, options = with_pool(scan)
    result = tvpatlak.fit(scan.write(data).pet, method="patlak", **options)
    assert result.regions.Ki[0] == pytest.approx(0.025, rel=0.012)
    assert f"from {start // 60} to {end // 60} min, are closed" in " ".join(result.notes.assumptions)
    assert result.notes.warnings == []


@pytest.mark.parametrize(("index", "factor"), [(0, 0.5), (0, 2), (2, 0.6), (4, 0.6), (4, 2)])
def test_a_sample_that_the_pool_does_not_follow(scan, index, factor):
    data, options = with_pool(scan, spill=0.1, recovery=0.7)
    minutes = np.array([3, 10, 20, 40, 58])
    plasma = np.interp(60 * minutes, scan.time, scan.plasma) * np.where(np.arange(5) == index, factor, 1)
    table = scan.table(scan.write(data).root / "few.tsv", **{"time (min)": minutes, "plasma (kBq/mL)": plasma})
    assert f"The sample at {minutes[index]} min" in fit(scan, blood=table, **options)[1]


def test_a_pool_alone_is_held_against_the_scans_own_samples(scan):
    data, options = with_pool(scan, recovery=0.7)
    assert "Ki is about 43% too high. Give them with --blood" in fit(scan.write(data), **options)[1]
    assert fit(scan, blood=scan.blood, **options) == (pytest.approx(0.025, rel=0.02), "")


def test_a_usual_schedule_of_samples_is_joined_by_straight_lines(scan):
    scan.time = np.r_[0:121:10, 150, 180, 300, 600, 900, 1200:3601:300]
    scan.plasma = np.interp(scan.time, [0, 60, 120, 180, 300, 600, 3600], [0, 50, 100, 45, 14, 12, 6])
    assert fit(scan.write()) == (pytest.approx(0.025, rel=1e-3), "")


def test_an_infusion_that_is_sampled_every_ten_minutes(scan):
    scan.plasma = 12 * (1 - np.exp(-scan.time / 1500)) + 2 * (1 - np.exp(-scan.time / 90))
    scan.write()
    assert fit(scan, blood=few_samples(scan, [10, 20, 30, 40, 50, 60])) == (pytest.approx(0.025, rel=0.02), "")


@pytest.mark.parametrize("vessel", pools.VESSELS)
def test_four_samples_mend_any_vessel(vessel):
    rows = [row for seed in range(100, 104) for row in pools.errors(vessel, seed) if row[1] == "Pool and four samples"]
    assert abs(np.mean([row[2] for row in rows])) < 0.03
    assert not any(row[3] for row in rows)


@pytest.mark.slow
def test_the_quality_report_shows_the_pool(scan, tmp_path):
    data, options = with_pool(scan)
    flags = ["--blood-mask", scan.image(options["blood_mask"], "pool.nii"), "--blood", few_samples(scan, [3, 20, 58])]
    assert main(list(map(str, ["fit", scan.write(data).pet, "--out", tmp_path / "out", *flags]))) == 0
    page = next(tmp_path.glob("out/*report.html")).read_text()
    assert 'id="fig-pool"' in page
    assert "9 voxels lie" in page


@pytest.mark.parametrize("first_frames", [[15] * 8, [60] * 2])
def test_a_pool_whose_voxels_disagree_is_told_and_its_remedies_work(scan, first_frames):
    scan.duration = np.append(first_frames, scan.duration[8:])
    scan.start = np.cumsum(scan.duration) - scan.duration
    data, options = with_pool(scan)
    drawn = options["blood_mask"].copy()
    data[1, :2, 0], drawn[1, :2, 0] = data[3, 5, 4], 1
    ki, said = fit(scan.write(data), **options | {"blood_mask": drawn})
    stated = re.search(r"voxels disagree.*Ki is (\d+)% too low", said)
    assert 1 - int(stated[1]) / 100 == pytest.approx(ki / 0.025, abs=0.03)
    mixed = options | {"blood_mask": drawn, "blood": few_samples(scan, [3, 10, 30, 58])}
    assert fit(scan, **mixed) == (pytest.approx(0.025, rel=0.03), "")


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_does_not_part_a_pools_voxels(scan, seed):
    data, options = with_pool(scan)
    noise = 0.2 * np.sqrt(data[0, :3, :3] * data[0, 0, 0, -1] * 300 / scan.duration)
    data[0, :3, :3] += noise * np.random.default_rng(seed).standard_normal(noise.shape)
    assert "disagree" not in fit(scan.write(data), **options)[1]


def whole_blood(scan, factor):
    """A pool that shows the input over a factor, which is a function of seconds."""
    data, options = with_pool(scan)
    data[0, :3, :3] = replace(scan, plasma=scan.plasma / factor(scan.time)).regressors()[1]
    scan.write(data, Units="arbitrary")
    return options


def test_a_pool_with_parent_fractions_named_or_beside_it(scan):
    options, seconds = whole_blood(scan, lambda time: 1 - time / 12000), np.array([600, 1800, 3600])
    fractions = {"time": seconds, "metabolite_parent_fraction": 1 - seconds / 12000}
    scan.table(scan.blood, **fractions)
    assert fit(scan, **options) == fit(scan, blood=scan.blood, **options) == (pytest.approx(0.025, rel=0.005), "")
    assert (
        "end at 1 min"
        in fit(scan, blood=scan.table("f.tsv", **{"time (s)": [10, 60], "parent": [0.95, 0.7]}), **options)[1]
    )
    total = np.interp(seconds, scan.time, scan.plasma) / fractions["metabolite_parent_fraction"]
    scan.table(scan.blood, **fractions, plasma_radioactivity=total)
    assert "parent fraction falls to 0.70" in fit(scan, **options)[1]


def test_a_pool_with_listed_plasma_ratios(scan):
    options = whole_blood(scan, lambda time: np.interp(time, [0, 600, 3600], [1.5, 1.2, 1.1])) | {"plasma_ratio": None}
    table = scan.table("ratios.tsv", **{"time (min)": [0, 10, 60], "plasma/blood": [1.5, 1.2, 1.1]})
    assert fit(scan, blood=table, **options) == (pytest.approx(0.025, rel=0.005), "")


def test_two_windows_with_an_early_peak_are_no_zigzag(scan):
    scan.duration = np.repeat([10, 30, 60, 300, 300], [6, 4, 2, 2, 4])
    scan.start = np.cumsum(scan.duration) - scan.duration + 1500 * (np.arange(18) >= 14)
    scan.plasma = np.interp(scan.time - 12, scan.time, scan.plasma, left=0)
    scan.write().check()
