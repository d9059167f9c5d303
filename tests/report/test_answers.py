"""The sentences and the plots of an experiment."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tvpatlak
from tvpatlak import Study
from tvpatlak.html import page
from tvpatlak.report import answers, experiment
from tvpatlak.report.parameter_cells import EXPERIMENT

STUDY = Study(realizations=4, em_iterations=5, case="00+", jobs=1)


def same(scan):
    return scan.patlak


def shaky(scan):
    """Better than plain Patlak in two scans of the four, and worse in the others."""
    totals = sorted(one.counts.sum() for one in STUDY.simulator().scans())
    return scan.patlak * (1.001 if scan.counts.sum() in totals[::2] else 0.9985)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"b": same, "a": "patlak"}, "**a** and **b** tie"),
        ({"bad": lambda scan: 3 * scan.patlak, "good": "patlak"}, "**good** has the lowest mean absolute error"),
        (["patlak", shaky], "That lead is within chance"),
        (["patlak"], "the mean absolute error of **patlak** is"),
    ],
)
def test_the_ranking_names_a_winner_only_if_there_is_one(methods, words):
    (sentence,) = answers.rankings(STUDY.comparison(methods))
    assert words in sentence
    assert ("chance" in sentence) == ("chance" in words)


def test_one_noisy_scan_proves_nothing():
    (sentence,) = answers.rankings(STUDY.vary(realizations=1).comparison(["patlak", "median"]))
    assert "cannot show whether that is chance" in sentence


@pytest.fixture(scope="module")
def swept():
    return STUDY.comparison(["patlak", "joint"], vary={"count_scale": [0.4, 0.1, 0.2], "t_star": [10, 15]})


@pytest.mark.slow
def test_the_answer_says_what_a_lower_dose_costs(swept):
    sentence = next(answers.effects(swept))
    noise = swept.table.query("t_star == 10").pivot(index="count_scale", columns="method", values="noise")
    rise = (noise.loc[0.1] / noise.loc[0.4] - 1)["joint" if "joint" in sentence else "patlak"]
    assert "`count_scale` from 0&#46;4 to 0&#46;1" in sentence
    assert f"raises its noise by {rise:.0%}." in sentence


@pytest.mark.slow
def test_a_sweep_has_a_numeric_axis_and_a_panel_for_each_other_value(swept):
    figure = tvpatlak.plot.sweep(swept, "count_scale", "noise")
    assert [ax.get_title().strip("\u200b") for ax in figure.axes] == ["t* 10 min", "t* 15 min"]
    shown = swept.table.query("t_star == 15 and method == 'patlak'").sort_values("count_scale")
    assert np.array(figure.axes[1].lines[0].get_data(), float) == pytest.approx(shown[["count_scale", "noise"]].T)
    assert all(isinstance(getattr(tvpatlak.plot, name)(swept), Figure) for name in ("maps", "curves", "regions"))


@pytest.mark.slow
def test_the_page_says_when_methods_start_from_different_fits(swept):
    def said(comparison):
        with page.captured() as shown:
            experiment.errors(comparison)
        return "same fit" in str(shown)

    assert said(swept)
    assert not said(STUDY.vary(weights="pooled").comparison(["patlak", "joint"]))


def test_the_tables_cell_uses_the_method_and_the_parameters_as_they_are_now():
    cell = EXPERIMENT | {"realizations": 1, "em_iterations": 2, "cases": ["000"], "jobs": 1}
    exec("def mine(scan): return scan.patlak\nmethods = [mine]", cell)
    before = 1 + experiment.comparison_of(cell)[1].table.bias[0]
    exec("def mine(scan): return 2 * scan.patlak", cell)
    assert 1 + experiment.comparison_of(cell)[1].table.bias[0] == pytest.approx(2 * before)
    cell["em_iterations"] = 3
    assert experiment.comparison_of(cell)[0].em_iterations == 3
