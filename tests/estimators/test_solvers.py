"""The solvers behind the options beyond the paper, against cvxpy and dense matrices."""

import cvxpy as cp
import numpy as np
import pytest

from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.deblur import Deblur
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import Solver


def problem(shape, spacing, cvx_gradient, guided):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) > 0.1
    grid, inside = Grid(mask, spacing), np.flatnonzero(mask)
    differences = [d[inside][:, inside] for d in cvx_gradient(mask, spacing)]
    if guided:
        grid = grid.weighted(rng.uniform(0.05, 1, (len(shape), grid.size)))
        differences = [d.multiply(row[:, None]) for d, row in zip(differences, grid.edge_weights, strict=True)]
    data = (np.indices(shape)[0] > shape[0] / 2)[mask] + 0.2 * rng.standard_normal(grid.size)
    return grid, differences, data, rng.uniform(2, 6, grid.size)


def dense_blur(grid, fwhm):
    points = np.argwhere(grid.mask) * grid.spacing
    kernel = 2.0 ** (-4 * np.sum((points[:, None] - points) ** 2, axis=2) / fwhm**2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def variation(rows):
    return cp.sum(cp.norm(cp.vstack(rows), axis=0))


GRIDS = pytest.mark.parametrize(
    ("shape", "spacing"), [((14, 17), (1, 1.5)), ((7, 6, 5), (2, 1, 1)), ((9, 8, 1), (1, 1, 3))]
)


@GRIDS
def test_blur_is_a_gaussian_average_with_a_true_adjoint(shape, spacing, cvx_gradient):
    grid, _, x, y = problem(shape, spacing, cvx_gradient, False)
    blur = Blur(grid, 2.5)
    assert blur(x) == pytest.approx(dense_blur(grid, 2.5) @ x, abs=2e-4)
    assert blur(x) @ y == pytest.approx(x @ blur.adjoint(y), rel=1e-6)


@GRIDS
@pytest.mark.parametrize("floor", [-np.inf, 0])
def test_guided_denoising_agrees_with_clarabel(shape, spacing, floor, cvx_gradient):
    grid, differences, f, w = problem(shape, spacing, cvx_gradient, True)
    x = cp.Variable(grid.size)
    objective = variation([d @ x for d in differences]) + w @ cp.square(x - f)
    cp.Problem(cp.Minimize(objective), [x >= max(floor, -99)]).solve(cp.CLARABEL)
    result = Solver(grid, floor=floor).solve(f, w)
    assert result.converged
    assert w @ (result.image - x.value) ** 2 <= result.gap <= 1e-6 * w @ f**2


@GRIDS
@pytest.mark.parametrize("guided", [False, True])
def test_deblurring_agrees_with_clarabel(shape, spacing, guided, cvx_gradient):
    grid, differences, f, w = problem(shape, spacing, cvx_gradient, guided)
    x = cp.Variable(grid.size)
    objective = variation([d @ x for d in differences]) + w @ cp.square(dense_blur(grid, 2.5) @ x - f)
    best = cp.Problem(cp.Minimize(objective), [x >= 0]).solve(cp.CLARABEL)
    exact, result = x.value, Deblur(grid, Blur(grid, 2.5)).solve(f, w)
    x.value = result.image
    assert result.converged
    assert 0 <= result.image.min() < 1e-6
    assert objective.value == pytest.approx(best, rel=1e-3)
    assert np.std(result.image - exact) < 0.01
    assert not Deblur(grid, Blur(grid, 2.5)).solve(f, w, max_iterations=2).converged
