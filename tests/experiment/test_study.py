from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tvpatlak.experiment import phantoms
from tvpatlak.experiment.study import Study
from tvpatlak.methods import tv_patlak
from tvpatlak.metrics import abs_error
from tvpatlak.patlak import Design, fit_patlak, measured_weights
from tvpatlak.simulation.protocol import FRAMES, PAPER, PLASMA, TABLE_CASES, Case, published


@pytest.fixture(scope="module")
def study():
    return Study(realizations=4, seed=7)


def maps_of(study, code, methods=("patlak", "tv", "gaussian", "median")):
    return study.comparison(methods, [code]).fields[0]


def test_the_errors_reproduce_the_papers_table(study):
    paper = published().abs_error
    gaps = [
        abs(abs_error(ki, study.truth) - paper[code, method])
        for code in TABLE_CASES
        for method, ki in maps_of(study, code).items()
    ]
    assert len(gaps) == 28
    assert max(gaps) < 0.025
    assert np.mean(gaps) < 0.010


def test_all_twenty_cases_run_and_differ(study):
    codes = map("".join, product("0+", "01234", "0+"))
    maps = {code: maps_of(study, code, ["patlak"])["patlak"] for code in codes}
    assert len({ki.tobytes() for ki in maps.values()}) == 20
    assert all(len(ki) == (4 if Case.of(code).random else 1) for code, ki in maps.items())


def test_realizations_depend_on_the_seed_and_not_on_jobs_or_their_number(study, tmp_path, monkeypatch):
    def run(name, **changes):
        monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path / name))
        return maps_of(study.vary(em_iterations=3, alpha=0.01, **changes), "+4+", ["tv"])["tv"]

    first = run("a", jobs=1, realizations=6)
    assert np.array_equal(first, run("b", jobs=2, realizations=11)[:6])
    assert not np.allclose(first[0], run("c", seed=8)[0])
    assert not np.allclose(first[0], run("d", stream=study.tuning.stream)[0])


def test_input_noise_modes():
    rng, exact = np.random.default_rng(0), Design.of(PLASMA, FRAMES[-4:])
    per_voxel = PAPER.noisy_design(slice(18, 22), 0.2, "per_voxel", 5000, rng)
    assert (per_voxel.plasma / exact.plasma).std(axis=1) == pytest.approx(0.2, abs=0.01)
    assert per_voxel.integral == pytest.approx(exact.integral)
    scans = [PAPER.noisy_design(slice(18, 22), 0.2, "per_scan", 5000, rng) for _ in range(200)]
    assert scans[0].plasma.shape == (4, 1)
    assert np.corrcoef([(scan.plasma[-1, 0], scan.integral[-1, 0]) for scan in scans], rowvar=False)[0, 1] > 0.5


def test_two_strengths_by_default_and_one_if_matched(study):
    one = study.vary(alpha="matched")
    assert one.strength("000") == one.strength("+4+") == study.strength("00+")
    assert study.strength("+00") == study.strength("040") > 2 * study.strength()


def test_maps_in_3d_know_the_distance_between_slices(study, monkeypatch):
    thick = replace(study.anatomy, thickness=8.8)
    monkeypatch.setattr(phantoms, "load_phantom", lambda *_: thick)
    slab = study.vary(slices=3, realizations=1, em_iterations=3, alpha=0.01)
    assert list(slab.grid.spacing) == [4, 1, 1]
    expected = tv_patlak(slab.fits("00+")[0], slab.grid, 0.01).ki
    assert maps_of(slab, "00+", ["tv"])["tv"][0] == pytest.approx(expected, rel=1e-4)


def test_a_unit_of_activity_only_rescales_alpha(study):
    fit = study.fits("00+")[0]
    design = Design(fit.design.integral / 37, fit.design.plasma / 37)
    in_microcuries = fit_patlak(fit.curves / 37, design, measured_weights(fit.curves / 37, study.frames))
    ours = tv_patlak(fit, study.grid, 0.2 / 37).ki
    assert tv_patlak(in_microcuries, study.grid, 0.2).ki == pytest.approx(ours, rel=0.005)
