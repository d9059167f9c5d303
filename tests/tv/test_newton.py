from dataclasses import replace

import numpy as np
import pytest

from tvpatlak.methods import tv_patlak
from tvpatlak.patlak import Design, fit_patlak, measured_weights
from tvpatlak.simulation.protocol import FRAMES, PAPER, PLASMA
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.lcurve import LCurve, lcurve
from tvpatlak.tv.newton import Objective, newton


@pytest.fixture(scope="module")
def objective():
    rng = np.random.default_rng(0)
    grid, frames = Grid(rng.random((7, 8)) > 0.2), FRAMES[-4:]
    curves = PAPER.region_curves(frames, False)[:, rng.choice([1, 11], grid.size)] * rng.normal(1, 0.1, (4, grid.size))
    return Objective(fit_patlak(curves, Design.of(PLASMA, frames), measured_weights(curves, frames)), grid, 0.01, 1e-3)


@pytest.mark.parametrize("boundary_rule", [False, True])
def test_derivatives_match_finite_differences(objective, boundary_rule):
    objective = replace(objective, boundary_rule=boundary_rule)
    z = np.concatenate([objective.fit.ki * 0.9, objective.fit.intercept * 1.2])
    steps = 1e-7 * np.eye(len(z))
    slopes = [(objective.value(z + step, z) - objective.value(z - step, z)) / 2e-7 for step in steps]
    assert objective.gradient(z) == pytest.approx(slopes, abs=1e-6)

    def value(step):
        return objective.value(z + step, z)

    for a, b in 3e-6 * np.random.default_rng(1).standard_normal((5, 2, len(z))):
        mixed = (value(a + b) - value(a - b) - value(b - a) + value(-a - b)) / 4
        assert a @ objective.hessian(z) @ b == pytest.approx(mixed, rel=1e-2)


def test_newton_and_the_reduced_problem_agree(objective):
    fit, grid = objective.fit, objective.grid
    result = newton(replace(objective, beta=1e-6), epsilon=1e-10)
    assert result.converged
    assert np.all(np.diff(result.objective) < 0)
    assert result.ki == pytest.approx(tv_patlak(fit, grid, 0.01).ki, abs=5e-5)
    assert result.ki != pytest.approx(fit.ki, abs=1e-3)
    assert result.intercept == pytest.approx(fit.intercept_at(result.ki), abs=1e-4)
    assert result.objective[-1] == pytest.approx(grid.total_variation(result.ki) + 0.01 * fit.misfit(result.ki), 1e-4)


def test_newton_says_when_it_stops_early(objective):
    result = newton(replace(objective, beta=1e-8), max_steps=2)
    assert (result.steps, result.converged) == (2, False)


def test_the_boundary_rule_averages_active_neighbours():
    grid, frames = Grid(np.array([[True, False, True]])), FRAMES[-4:]
    design = Design.of(PLASMA, frames)
    fit = fit_patlak(design.integral * [1.0, 3.0], design, np.ones((4, 1)))
    z = np.concatenate([fit.ki, fit.intercept])
    assert Objective(fit, grid, 1, 0, boundary_rule=True).value(z) == pytest.approx(1)  # the gap holds 2
    assert Objective(fit, grid, 1, 0).value(z) == pytest.approx(0)


def test_the_slope_of_the_lcurve_is_minus_alpha(objective):
    alphas = np.geomspace(0.005, 0.05, 30)
    curve = lcurve(objective.fit, objective.grid, alphas, tol=1e-6)
    assert np.diff(curve.variation) / np.diff(curve.misfit) == pytest.approx(-np.sqrt(alphas[1:] * alphas[:-1]), 0.05)


def test_the_corner_of_a_hyperbola_is_its_vertex():
    alphas = np.geomspace(1e-2, 1e2, 41)
    assert LCurve(alphas, alphas**-0.5, alphas**0.5).corner() == pytest.approx(1)
