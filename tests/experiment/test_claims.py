"""The numbers behind the verdicts and the calibration, against the published table and computations of their own."""

import jupytext
import numpy as np
import pandas as pd
import pytest

from tvpatlak import Study, denoise
from tvpatlak.experiment import calibration, claims
from tvpatlak.html import page
from tvpatlak.metrics import spread_and_step
from tvpatlak.simulation.protocol import published
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.newton import Objective, newton


@pytest.fixture(scope="module")
def study():
    return Study(realizations=2, matching_realizations=2, seed=3)


@pytest.fixture(scope="module")
def evidence(study):
    return claims.evidence(study)


def errors_of(study, code):
    return {method: ki / study.truth - 1 for method, ki in study.comparison(cases=[code]).fields[0].items()}


def lead(figures):
    return min(value for method, value in figures.items() if method != "tv") - figures["tv"]


@pytest.mark.xdist_group("claims")
def test_the_evidence_from_maps(study, evidence):
    errors = {code: errors_of(study, code) for code in ("000", "+00", "040", "00+", "+1+", "+2+", "+4+")}
    leads = {code: lead({method: abs(one).mean() for method, one in own.items()}) for code, own in errors.items()}
    noisy = list(errors)[2:]
    assert (evidence["000"], evidence["+00"]) == pytest.approx((leads["000"], leads["+00"]))
    assert evidence["noisy"] == pytest.approx(min(leads[code] for code in noisy))
    assert evidence["noisy wins"] == sum(leads[code] > 0 for code in noisy) == 5
    shares = [
        {name: (abs(one) > limit).mean() for name, one in errors[code].items()}
        for code in noisy
        for limit in (0.1, 0.15)
    ]
    assert evidence["fewest"] == pytest.approx(min(map(lead, shares)))
    assert evidence["k4"] == pytest.approx(errors["000"]["patlak"].mean() - errors["+00"]["patlak"].mean())
    variation = [
        {name: np.mean([study.grid.total_variation((1 + r) * study.truth) for r in one]) for name, one in own.items()}
        for own in errors.values()
    ]
    assert evidence["smoothest"] == pytest.approx(min(map(lead, variation)), abs=1e-4)
    grey = np.isclose(study.truth, 0.102 * 0.062 / 0.192)
    assert evidence["grey"] == pytest.approx(max(one[:, grey].mean() for one in errors["+4+"].values()))


@pytest.mark.xdist_group("claims")
def test_the_evidence_from_solvers(study, evidence):
    grid, fits = study.grid, study.fits("+4+")

    def solved(fit, alpha):
        return denoise(grid.image(fit.ki), grid.image(alpha * fit.precision), mask=grid.mask, tol=1e-5).image[grid.mask]

    for unit, alpha in {"kBq/mL": 0.2, "µCi/mL": 0.2 / 37}.items():
        left = [grid.total_variation(solved(fit, alpha)) / grid.total_variation(fit.ki) for fit in fits]
        assert evidence[f"removed {unit}"] == pytest.approx(1 - np.mean(left), abs=0.005)
    exact = solved(fits[0], study.strength())
    change = newton(Objective(fits[0], grid, study.strength(), 1e-4)).ki - exact
    assert evidence["beta"] == pytest.approx(100 * np.sqrt(np.mean(change**2)) / exact.mean(), abs=0.005)
    assert not newton(Objective(fits[0], grid, 0.2 / 37), max_steps=22).converged
    assert evidence["steps µCi/mL"] == 23
    assert evidence["steps kBq/mL"] == min(newton(Objective(fits[0], grid, 0.2), max_steps=40).steps, 23)

    # The corner again, by the circle through each three neighbouring points.
    alphas = np.geomspace(0.0498, 0.8187, 9)
    maps = [solved(fits[0], alpha / 37) for alpha in alphas]
    points = np.array([(fits[0].misfit(ki), grid.total_variation(ki)) for ki in maps])
    points = (points / np.ptp(points, axis=0)) @ [1, 1j]
    before, after = np.diff(points)[:-1], np.diff(points)[1:]
    curvature = np.abs(np.sin(np.angle(after / before)) / (before + after))
    assert evidence["corner µCi/mL"] == pytest.approx(alphas[1 + curvature.argmax()], rel=0.45)


def run_cells(path, marks, **names):
    """Run a chapter's imports, and then those of its cells that hold one of the marks. Gives its names and outputs."""
    sources = [cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code"]
    with page.captured() as shown:
        for source in sources:
            if any(mark in source for mark in ("import numpy", *marks)):
                exec(source, names)
    return names, [one[page.MIME] for one in shown]


def judged(root, settings, slices=(), changed=()):
    """Chapter 5's verdict on each claim, and whether it counts as holding, for this evidence in each setting."""
    marks = ("= claims.Claim(", "def if_votes_differ", "def judge")
    run = {"study": Study(), "changed": changed, "has_other_scans": bool(changed), "slices": slices}
    names, shown = run_cells(root / "notebooks/05_results.py", marks, voting=pd.DataFrame(settings).T, **run)
    return dict(zip(names["holding"], (one["verdict"] for one in shown), strict=True)), names["holding"]


@pytest.mark.xdist_group("claims")
def test_the_verdicts_on_the_default_scanner(root, evidence):
    verdicts, holding = judged(root, {"This run": evidence})
    assert len(holding) == 11
    assert [key for key, holds in holding.items() if not holds] == ["+00", "fewest", "smoothest", "steps"]
    assert (verdicts["noisy"], verdicts["+00"]) == ("Holds", "Does not hold")
    assert verdicts["removed"] == "Holds if activity was in µCi/mL, as we infer"


@pytest.mark.xdist_group("claims")
def test_the_verdicts_of_another_study_are_given_as_its_own(root, evidence):
    verdicts, _ = judged(root, {"This run": evidence}, changed=["t_star"])
    assert all(verdict.endswith("(in this run)") and "infer" not in verdict for verdict in verdicts.values())


@pytest.mark.parametrize(("own", "words"), [(0.10, "leads"), (0.144, "trails"), (0.1202, "is level with")])
def test_a_lead_is_stated_in_its_direction(root, own, words):
    ours = pd.DataFrame({"abs_error": {("+4+", "tv"): own, ("+4+", "median"): 0.12, ("+4+", "patlak"): 0.2}})
    _, (said,) = run_cells(root / "notebooks/05_results.py", ["def standing"], ours=ours, paper=published())
    here, there = said["text"].split("In the paper")
    assert f"TV-Patlak {words} the best other method" in here
    assert (f"by {100 * abs(own - 0.12):.1f} percentage" in here) == ("level" not in words)
    assert "leads the best other method by 2.5" in there


@pytest.mark.parametrize(("alpha", "words"), [(0.0498, "no corner"), (0.2, "most at 0.2"), (0.8187, "no corner")])
def test_an_end_of_the_range_is_no_corner(alpha, words):
    assert words in claims.corner_in_words(alpha)


@pytest.mark.xdist_group("claims")
def test_a_claim_that_fails_in_one_setting_depends_on_what_that_changed(root, evidence):
    settings = {"This run": evidence, "Other": evidence | {"noisy": -0.01}}
    verdicts, holding = judged(root, settings)
    assert not holding["noisy"]
    assert verdicts["noisy"].startswith("Depends on the scanner")
    assert judged(root, settings, slices=["Other"])[0]["noisy"] == "Depends on the slice"


@pytest.mark.xdist_group("claims")
def test_the_conclusion_follows_the_paired_differences(root, study, monkeypatch):
    leads = claims.leads(study)
    errors = {method: abs(one).mean(axis=1) for method, one in errors_of(study, "00+").items()}
    own = leads.set_index(["case", "minus"]).loc["00+", "median"]
    difference = errors["tv"] - errors["median"]
    assert list(own) == pytest.approx([difference.mean(), abs(np.diff(difference)[0]) / 2])
    only_plain, only_one_case = (np.where(wins, 1, -1) for wins in (leads.minus == "patlak", leads.case == "040"))
    signs = [(1, "Yes"), (-1, "No"), (only_plain, "No"), (only_one_case, "Not throughout")]
    for sign, answer in (*signs, (0, "This run cannot show it")):
        changed = leads.assign(difference=sign * leads.difference, difference_se=1e-6)
        monkeypatch.setattr(claims, "leads", lambda _, changed=changed: changed)
        _, (said,) = run_cells(root / "notebooks/06_lcurve.py", ["claims.leads("], whole=study)
        assert f"** {answer}." in said["text"]


def test_spread_and_step_of_a_known_map():
    truth, grid = np.repeat([1.0, 3.0], 8), Grid(np.ones((4, 4), dtype=bool))
    ki = np.repeat([1.5, 2.5], 8) + 0.3 * np.tile([1, -1], 8)
    assert spread_and_step(ki[None], truth, grid) == pytest.approx({"spread": (0.3 + 0.1) / 2, "step": 0.5})


def test_the_papers_own_table_bears_out_its_claims():
    table, found = published(), claims.as_published()
    assert found["k4"] == pytest.approx(0.105 - 0.009, abs=0.001)
    assert found["removed"] == pytest.approx(0.41, abs=0.005)
    assert found["noisy own"] == table.abs_error["+4+", "tv"]
    for limit in (10, 15):
        winners = [table[f"over_{limit}"][code].idxmin() for code in claims.NOISY]
        assert found[f"fewest wins_{limit}"] == winners.count("tv")
    assert min(found["noisy"], found["000"], found["+00"]) > 0


@pytest.mark.xdist_group("claims")
def test_calibration_measures_what_the_study_does(study):
    (found,) = calibration.plain_figures(study, [100]).to_dict("records")
    first = {code: study.scan(code).fit.ki for code in calibration.CASES}
    variation = {code: study.grid.total_variation(ki) for code, ki in first.items()}
    expected = {f"error {code}": abs(ki / study.truth - 1).mean() for code, ki in first.items()}
    expected |= {f"tv rise {code}": variation[code] / variation["000"] for code in ("040", "00+")}
    assert found == pytest.approx(expected, rel=1e-4)
    assert calibration.misfit(pd.DataFrame([found]))[0] < 0.04


def test_misfit_is_the_rms_relative_difference():
    figures = calibration.published_figures()
    assert figures["tv rise 040"] == pytest.approx(
        published().tv_mean["040", "patlak"] / published().tv_mean["000", "patlak"]
    )
    assert list(calibration.misfit(pd.DataFrame([figures, figures * [1.3, 0.6, 1, 1, 1]]))) == pytest.approx(
        [0, np.sqrt(0.05)]
    )
