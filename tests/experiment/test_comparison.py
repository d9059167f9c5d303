"""A researcher's own protocol, methods and sweep."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tvpatlak
from tvpatlak import InputError, Study
from tvpatlak.kinetics import Rates
from tvpatlak.methods import gaussian_3x3, median_3x3, tv_patlak
from tvpatlak.metrics import MEASURES, measures, rmse
from tvpatlak.patlak import Design, fit_patlak, measured_weights
from tvpatlak.simulation import regions
from tvpatlak.simulation.clinical import Scanning
from tvpatlak.simulation.scanner import Reconstruction

SECONDS = [60, 60, 180, 300, 600, 600, 600, 1200]
MINUTES = np.array([0, 0.5, 1, 2, 5, 15, 30, 60])
PLASMA = np.array([0, 80, 40, 20, 12, 8, 6, 4])


@pytest.fixture(scope="module")
def study():
    return Study(realizations=3, seed=5, em_iterations=8, alpha=0.01, jobs=1)


def copy(scan):
    return scan.patlak


def test_the_table_has_the_measures_of_the_papers_four_estimators(study):
    table = study.compare(cases=["000", "040", "+4+"])
    added = [f"{name}{ending}" for name in ("rmse", "noise", "rms_bias") for ending in ("", "_se")]
    assert list(table.columns) == ["case", "method", *MEASURES, *(f"{name}_se" for name in MEASURES), *added]
    assert len(table) == 12
    by_hand = {
        "patlak": lambda fit: fit.ki,
        "tv": lambda fit: tv_patlak(fit, study.grid, 0.01).ki,
        "gaussian": lambda fit: gaussian_3x3(fit.ki, study.grid),
        "median": lambda fit: median_3x3(fit.ki, study.grid),
    }
    for _, row in table.iterrows():
        maps = np.array([by_hand[row.method](fit) for fit in study.fits(row.case)])
        expected = measures(maps, study.truth, study.grid)
        assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)


def test_own_curves_follow_an_ode_solver():
    rates = k1, k2, k3, k4 = (0.04, 0.11, 0.03, 0.006)
    own = Study(frame_seconds=SECONDS, plasma=(MINUTES, PLASMA), rates={"white matter": rates})

    def model(t, y):
        return [k1 * np.interp(t, MINUTES, PLASMA) - (k2 + k3) * y[0] + k4 * y[1], k3 * y[0] - k4 * y[1], y[0] + y[1]]

    edges = np.cumsum([0, *SECONDS]) / 60
    area = solve_ivp(model, (0, 60), [0, 0, 0], t_eval=edges, rtol=1e-9, max_step=0.1).y[2]
    white = own.voxels_of("corpus callosum")
    assert own.protocol.region_curves(own.frames, True)[:, own.labels[own.grid.mask][white][0]] == pytest.approx(
        (np.diff(area) / np.diff(edges))[4:], rel=1e-4
    )
    assert own.truth[white] == pytest.approx(k1 * k3 / (k2 + k3))
    assert np.array_equal(own.labels, Study().labels)


def test_the_truth_follows_the_rates_however_they_are_changed(study, monkeypatch):
    before = study.compare(["patlak"], ["000"]).bias[0]
    doubled = {name: Rates(2 * one.k1, one.k2, one.k3, one.k4) for name, one in regions.REGIONS.items() if name}
    assert study.vary(rates={name: doubled[name] for name in list(doubled)[:11]}).compare(["patlak"], ["000"]).bias[
        0
    ] == pytest.approx(before, abs=1e-5)
    for name, rates in doubled.items():
        monkeypatch.setitem(regions.REGIONS, name, rates)
    assert study.vary().truth == pytest.approx(2 * study.truth)
    assert study.vary().compare(["patlak"], ["000"]).bias[0] == pytest.approx(before, abs=1e-5)


def test_a_region_goes_before_its_tissue():
    own = Study(rates={"Putamen": (0.1, 0.1, 0.1, 0), "striatum": (0.1, 0.3, 0.1, 0)})
    assert own.truth[own.voxels_of("putamen")] == pytest.approx(0.05)
    assert own.truth[own.voxels_of("caudate nucleus")] == pytest.approx(0.025)


def test_the_papers_formula_serves_a_longer_scan():
    plasma = Study(frame_seconds=[600] * 9).protocol.plasma
    assert plasma(90) == pytest.approx(21.165 * np.exp(-0.7501 * 89.35**0.2359), rel=1e-4)


def test_a_blood_table_is_the_input_and_no_remedy_names_a_flag(tmp_path):
    rows = "".join(f"{60 * time};{1000 * value}\n" for time, value in zip(MINUTES, PLASMA, strict=True))
    (tmp_path / "blood.csv").write_text(f"time (s);plasma (Bq/mL)\n{rows}")
    assert Study(plasma=tmp_path / "blood.csv").protocol.plasma(MINUTES) == pytest.approx(PLASMA)
    (tmp_path / "blood.csv").write_text(f"time (s);whole blood (Bq/mL)\n{rows}")
    (warning,) = Study(plasma=tmp_path / "blood.csv").protocol.warnings
    (tmp_path / "blood.csv").write_text(f"time (s);plasma\n{rows}")
    with pytest.raises(InputError, match=r"blood\.csv needs a unit") as refusal:
        Study(plasma=tmp_path / "blood.csv")
    assert "--" not in warning + str(refusal.value)


@pytest.mark.parametrize("code", ["00+", "+4+"])
def test_a_scan_holds_all_that_its_plain_map_is_made_of(study, code):
    scan = study.vary(frame_seconds=SECONDS, input_noise="per_scan").simulator(code).scans()[1]
    assert scan.pet.shape == (128, 128, len(SECONDS))
    curves, frames = scan.pet[scan.mask].T[scan.fitted], scan.frames[scan.fitted]
    line = fit_patlak(curves, Design.of(scan.plasma, frames), measured_weights(curves, frames))
    assert line.ki == pytest.approx(scan.patlak[scan.mask], rel=1e-4, abs=1e-7)
    expected = scan.gain * scan.projector.forward(np.moveaxis(scan.pet, -1, 0)).sum(axis=(1, 2))
    assert scan.counts.sum(axis=(1, 2)) == pytest.approx(expected, rel=1e-3)  # MLEM keeps the counts
    assert not hasattr(scan, "truth")


def test_no_method_gets_the_exact_input_of_a_noisy_case(study):
    scan = study.simulator("+4+").scans()[0]
    assert np.std(scan.plasma.means(scan.frames)[4:] / study.protocol.plasma.means(scan.frames)[4:]) > 0.1


def test_only_what_is_asked_for_is_reconstructed_and_only_once(study, monkeypatch, tmp_path):
    sizes, reconstruct = [], Reconstruction.__call__
    monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path))
    monkeypatch.setattr(
        Reconstruction,
        "__call__",
        lambda own, counts, size: sizes.append(len(counts)) or reconstruct(own, counts, size),
    )
    study.compare([lambda scan: scan.projector.back(scan.counts[-1])])
    assert sizes == []
    study.compare([copy, lambda scan: scan.patlak])
    assert sizes == [3 * 4]
    study.compare([lambda scan: scan.pet[..., 0]])
    assert sizes == [3 * 4, 3 * 18]


def test_a_sweep_shares_its_noise_and_each_row_is_a_run_of_its_own(study):
    vary = {"t_star": [10, 20], "frame_seconds": [study.frame_seconds, SECONDS]}
    table = study.compare(["patlak", copy], ["+4+"], vary)
    assert list(table.columns[:4]) == ["case", "method", "t_star", "frame_seconds"]
    assert list(table.frame_seconds[2:4]) == ["2×60, 1×180, 1×300, 3×600, 1×1200"] * 2
    alone = study.vary(t_star=20, frame_seconds=SECONDS).compare(["patlak"])
    assert list(table.abs_error[6:]) == [alone.abs_error[0]] * 2
    early, late = (study.vary(t_star=t_star).simulator("+4+").scans()[0] for t_star in (10, 20))
    assert np.array_equal(early.counts, late.counts)
    assert np.array_equal(early.design.plasma[2:], late.design.plasma)


def test_differences_are_paired(study):
    comparison = study.comparison({"plain": "patlak", "half": lambda scan: scan.patlak / 2})
    plain = np.array([fit.ki for fit in study.fits("+4+")]) / study.truth
    each = np.abs(plain / 2 - 1).mean(axis=1) - np.abs(plain - 1).mean(axis=1)
    (row,) = comparison.differences.itertuples()
    assert (row.method, row.minus) == ("half", "plain")
    assert (row.difference, row.difference_se) == pytest.approx((each.mean(), each.std(ddof=1) / np.sqrt(3)))


def test_a_method_cannot_spoil_the_scan_of_the_next(study):
    def vandal(scan):
        result = scan.patlak.copy()
        scan.patlak[:] = scan.pet[:] = scan.counts[:] = scan.design.plasma[:] = scan.fit.curves[:] = scan.mask[:] = 0
        return result

    assert study.compare([vandal, copy, "patlak"]).abs_error.nunique() == 1


def test_a_file_and_its_neighbour_are_read_afresh(study, tmp_path):
    (tmp_path / "own.py").write_text("from own_gain import GAIN\ndef scaled(scan): return GAIN * scan.patlak")
    biases = []
    for gain in ("1", "2.0"):
        (tmp_path / "own_gain.py").write_text(f"GAIN = {gain}")
        biases.append(study.compare([f"{tmp_path / 'own.py'}:scaled"]).bias[0])
    assert 1 + biases[1] == pytest.approx(2 * (1 + biases[0]))


def test_the_methods_of_part_two_beat_plain_patlak_in_a_noisy_scan():
    study = Study(realizations=1, em_iterations=20, count_scale=0.02, frame_seconds=SECONDS, case="00+")
    comparison = study.comparison(["patlak", "joint", "HYPR-LR", "nonlocal_means"])
    plain, *others = comparison.outcomes[0]
    for one in others:
        assert one.errors[0] < 0.8 * plain.errors[0], one.method.name
        assert all(value in one.method.candidates[name][1:-1] for name, value in one.settings.items())


def test_the_automatic_alpha_sees_input_noise(study):
    plain, smooth = study.vary(alpha="auto", realizations=1).compare(["patlak", "tv"], ["040"]).tv_mean
    assert smooth < 0.8 * plain


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda scan: scan.truth, r"raised AttributeError at line \d+ of test_comparison.py"),
        (lambda scan: exit(0), "raised SystemExit"),
        (lambda scan: None, "returned NoneType"),
        (lambda scan: scan.patlak * 1j, "returned complex"),
        (lambda scan: scan.fit.ki, r"returned the shape \(4036,\)"),
        (lambda scan: scan.patlak * np.nan, "returned NaN or infinity in 4,036 voxels"),
        (lambda scan: np.ma.masked_greater(scan.patlak, 0.03), "returned NaN"),
    ],
)
def test_a_method_that_fails_is_named_with_its_case(study, method, message):
    with pytest.raises(InputError, match=rf"Method 'mine', in case 00\+, t_star 15, {message}"):
        study.compare({"mine": method}, ["00+"], {"t_star": [15]})


def test_what_lies_outside_the_mask_does_not_count(study):
    assert study.compare([copy, lambda scan: np.where(scan.mask, scan.patlak, np.nan)]).abs_error.nunique() == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"frame_seconds": [60, -1, 600]}, "Frame 2 of frame_seconds is '-1'"),
        ({"slices": 0}, "slices is '0'"),
        ({"reconstruction": "osem"}, "reconstruction is 'osem'"),
        ({"frame_seconds": "60"}, "must list the durations"),
        ({"frame_seconds": [1] * 201}, "2 to 200 frames"),
        ({"frame_seconds": [1, 5, 10, 30]}, "The scan ends at 0.766667 min"),
        ({"t_star": 20, "alpha": "auto"}, "alpha 'auto' needs 3. .* from 0 to 15"),
        ({"plasma": (MINUTES[:-1], PLASMA[:-1])}, "ends at 30 min, before the frames do at 60 min"),
        ({"plasma": (MINUTES[4:], PLASMA[4:])}, "starts at 5 min"),
        ({"plasma": (60 * MINUTES, PLASMA)}, "Check its units"),
        ({"plasma": (MINUTES[::-1], PLASMA)}, "rising times"),
        ({"plasma": (MINUTES, PLASMA - 10)}, "far below zero"),
        ({"plasma": (MINUTES, PLASMA * (MINUTES < 5))}, "zero over the fitted frames"),
        ({"plasma": (MINUTES, PLASMA[1:])}, "two lists of one length"),
        ({"rates": {"whit matter": (1, 1, 1, 1)}}, "Did you mean 'white matter'"),
        ({"rates": {"thalamus": (0.1, 0.1, 0, 0)}}, "k3 of 'thalamus' is '0'"),
        ({"rates": {"thalamus": (0.1, np.nan, 0.1, 0)}}, "k2 of 'thalamus' is 'nan'"),
        ({"rates": {"thalamus": (0.1, 0.1, 0.1)}}, "four numbers"),
        ({"rates": {"gray matter": (1, 1, 1, 1), "grey matter": (1, 1, 1, 1)}}, "twice"),
    ],
)
def test_an_impossible_protocol_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        Study(**given)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"methods": ["gausian"]}, "Did you mean 'gaussian'"),
        ({"methods": [copy, partial(copy)]}, "Two methods are called 'copy'"),
        ({"methods": ["nowhere.py:f"]}, "nowhere.py cannot be read"),
        ({"methods": ["joint"], "vary": {"t_star": [10, 20]}}, "joint needs 3"),
        ({"methods": []}, "methods is empty"),
        ({"cases": [40]}, "three characters"),
        ({"vary": {"count": [1]}}, "Did you mean 'count_scale'"),
        ({"vary": {"seed": 3}}, "Give a list"),
        ({"vary": {"seed": [3, "3"]}}, "twice"),
        ({"vary": {"count_scale": [1, 0]}}, "count_scale is '0'"),
        ({"vary": {"seed": range(10**6), "angles": range(16, 256)}}, "240,000,000 combinations"),
        ({"cases": "paper", "vary": {"realizations": range(1990, 2000)}}, "99,745 scans"),
        ({"vary": {"realizations": [2000], "em_iterations": [1000], "angles": [256]}}, "146,000 scans"),
    ],
)
def test_an_impossible_comparison_is_refused_before_any_work(study, asked, message):
    with pytest.raises(InputError, match=message):
        study.comparison(**asked)


def test_what_goes_unused_is_named(study):
    with pytest.warns(UserWarning) as said:
        study.vary(rates={"cerebellum": (1, 1, 1, 0)}).compare(["patlak"], ["000"], {"seed": [1, 2]})
    assert [str(one.message)[:18] for one in said] == ["The rates of 'cere", "Varying seed chang"]


def test_a_study_shows_and_documents_its_parameters(study):
    assert repr(study) == "Study(realizations=3, seed=5, alpha=0.01, jobs=1, em_iterations=8)"
    assert len({study, study.vary(), Study()}) == 2
    assert all(name in study._repr_html_() and f"{name}:" in Study.__doc__ for name in study.parameters)


@pytest.mark.slow
def test_the_readme_gets_a_denoiser_into_the_heads_table_in_ten_lines(root, monkeypatch, capsys):
    code = re.search(r"```python\n(.*?)```", (root / "README.md").read_text(), flags=re.DOTALL)[1]
    assert len(code.splitlines()) <= 10
    monkeypatch.setattr(tvpatlak, "Study", lambda **given: Study(**given | {"realizations": 2, "voxel": 5}), False)
    exec(code, names := {"__name__": "__main__"})
    assert list(names["table"].method) == ["best_gaussian", "joint", "mine"]
    assert names["table"].rmse.between(0.03, 0.3).all()
    assert "mine" in capsys.readouterr().out


def test_two_folders_keep_their_own_helpers_and_the_page_gets_their_source(study, tmp_path):
    for name, gain in (("old", 1), ("new", 2)):
        (tmp_path / name / "own_lib").mkdir(parents=True)
        (tmp_path / name / "own_lib/gain.py").write_text(f"GAIN = {gain}")
        (tmp_path / name / "m.py").write_text("from own_lib.gain import GAIN\ndef f(scan): return GAIN * scan.patlak")
    comparison = study.comparison({name: f"{tmp_path / name / 'm.py'}:f" for name in ("old", "new")})
    old, new = 1 + comparison.table.bias
    assert new == pytest.approx(2 * old)
    assert [method.own.source[-8:] for method in comparison.methods] == ["GAIN = 1", "GAIN = 2"]


def test_varied_rates_go_on_top_of_those_that_are_set(study):
    own = study.vary(rates={"white matter": (0.02, 0.11, 0.01, 0)})
    table = own.compare(["patlak"], ["000"], {"rates": [{}, {"thalamus": (0.1, 0.1, 0.1, 0)}]})
    assert table.bias[0] == own.compare(["patlak"], ["000"]).bias[0] != table.bias[1]


def test_an_input_that_looks_like_becquerels_gets_a_warning():
    assert "If that is Bq/mL" in Study(plasma=(MINUTES, 1000 * PLASMA)).protocol.warnings[0]


@pytest.mark.slow
def test_the_joint_estimate_of_a_comparison_is_that_of_fit():
    study = Study(phantom="body", voxel=6, realizations=1, jobs=1)
    maps = study.comparison({"refitted": "joint", "plain": {"method": "joint", "refit": False}}, contrast=False).maps
    scan = study.scan()
    for name, refit in (("plain", False), ("refitted", True)):
        with warnings.catch_warnings(action="ignore"):
            alone = tvpatlak.fit(scan.volume, **scan.known, method="joint", motion="off", refit=refit).ki
        assert rmse(maps[name][0][scan.mask], alone[scan.mask]) < 1e-3
    assert rmse(maps["refitted"][0][scan.mask], maps["plain"][0][scan.mask]) > 0.01


def test_a_head_is_scanned_once_for_all_its_reconstructions(monkeypatch):
    draws, counts = [], Scanning.counts
    monkeypatch.setattr(Scanning, "counts", lambda own, draw, lesions: draws.append(draw) or counts(own, draw, lesions))
    study = Study(phantom="head", voxel=6, realizations=1, seed=417, true_counts=3e8)
    first, again = study.scan(), study.vary(osem_iterations=2, filter_fwhm=5, t_star=20).scan()
    assert draws.count(0) == 1
    assert (first.counts == again.counts).all()
    assert first.counts.max() > 255


@pytest.mark.slow
def test_no_varied_parameter_has_the_name_of_a_result():
    study = Study(phantom="body", voxel=6, realizations=2)
    comparison = study.comparison(["patlak"], vary={"noise": [0.1, 0.2]}, contrast=False)
    assert list(comparison.table.scan_noise) == [0.1, 0.2]
    assert comparison.table.noise[1] == pytest.approx(2 * comparison.table.noise[0], rel=0.01)
    assert len(tvpatlak.plot.curves(comparison).axes) == 2
    tables = ("table", "errors", "regions", "lesions", "details", "times", "settings", "changes", "curves")
    results = {column for name in tables for column in getattr(comparison, name)} - {"case"}
    assert results & study.parameters.keys() == {"noise"}
