import numpy as np
import pytest
from scipy import ndimage

from tvpatlak.estimators.filters import gaussian
from tvpatlak.methods import gaussian_3x3, median_3x3
from tvpatlak.metrics import measures
from tvpatlak.tv.grid import Grid

GRID = Grid(np.ones((3, 3), dtype=bool))


def filtered(image, method):
    return method(np.ravel(image).astype(float), GRID).reshape(3, 3)


def test_the_gaussian_is_fspecial_with_zero_padding():
    fspecial = np.array([[0.0113, 0.0838, 0.0113], [0.0838, 0.6193, 0.0838], [0.0113, 0.0838, 0.0113]])
    assert filtered(np.pad([[1]], 1), gaussian_3x3) == pytest.approx(fspecial, abs=5e-5)
    assert filtered(np.ones((3, 3)), gaussian_3x3)[0, 0] == pytest.approx(fspecial[1:, 1:].sum(), abs=2e-4)


def test_the_median_pads_with_zeros():
    assert filtered(np.arange(1, 10), median_3x3).tolist() == [[0, 2, 0], [2, 5, 3], [0, 5, 0]]


def test_the_masked_gaussian_keeps_a_constant_up_to_the_rim():
    grid = Grid(np.random.default_rng(0).random((6, 7, 8)) > 0.4, (1, 2, 3))
    assert gaussian(grid, 5)(np.full(grid.size, 2.0)) == pytest.approx(2)


def test_the_masked_gaussian_is_scipys_over_that_of_the_mask():
    rng = np.random.default_rng(0)
    grid = Grid(rng.random((16, 17, 18)) > 0.4, (1, 2, 3))
    values, sigma = rng.random(grid.size), 5 / 2.35482 / grid.spacing
    total, share = (
        ndimage.gaussian_filter(one, sigma, mode="constant") for one in (grid.image(values), 1.0 * grid.mask)
    )
    assert gaussian(grid, 5)(values) == pytest.approx(total[grid.mask] / share[grid.mask], rel=1e-3)


def test_measures_by_hand():
    result = measures(np.array([[1.2, 2.0], [0.88, 2.0]]), np.array([1.0, 2.0]), Grid(np.ones((1, 2), dtype=bool)))
    expected = {"bias": 0.02, "deviation": 0.09, "abs_error": 0.08, "abs_deviation": 0.08, "tv_mean": 0.96}
    expected |= {"tv_std": 0.32 / np.sqrt(2), "over_10": 1, "over_15": 0.5, "bias_se": 0.08, "abs_error_se": 0.02}
    assert {name: result[name] for name in expected} == pytest.approx(expected)
