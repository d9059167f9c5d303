import numpy as np
import pytest
from scipy import ndimage

from tvpatlak import InputError
from tvpatlak.experiment.alpha_rules import score_rules
from tvpatlak.experiment.study import Study
from tvpatlak.methods import tv_patlak
from tvpatlak.patlak import Design, fit_patlak, measured_weights, pooled_weights
from tvpatlak.simulation.protocol import FRAMES, PAPER, PLASMA
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import Solver
from tvpatlak.tv.strength import noise_fields

GRID = Grid(np.ones((24, 30, 30), dtype=bool), (3, 2, 2))
LABELS = np.where(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.mask.shape), 3) > 0, 1, 11)


def fitted(noise, count=4, unit=1.0, weights=pooled_weights, blur=0.8):
    """Curves with k4 > 0 and correlated noise."""
    frames = FRAMES[-count:]
    curves = PAPER.region_curves(frames, True)[:, LABELS.ravel()]
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(count, *LABELS.shape)), (0, blur, blur, blur))
    curves = unit * (curves + noise * field.reshape(count, -1) / field.std() / np.sqrt(pooled_weights(curves, frames)))
    design = Design.of(PLASMA, frames)
    return fit_patlak(curves, Design(unit * design.integral, unit * design.plasma), weights(curves, frames))


@pytest.mark.parametrize("count", [3, 4, 6])
def test_residual_fields_mimic_the_noise_despite_k4(count):
    fit = fitted(0.1, count)
    noise, (field,) = fit.ki - fitted(0, count).ki, noise_fields(fit, 1)
    assert field.std() == pytest.approx(noise.std(), rel=0.07)
    assert np.corrcoef(field[1:], field[:-1])[0, 1] == pytest.approx(np.corrcoef(noise[1:], noise[:-1])[0, 1], abs=0.03)
    assert abs(np.corrcoef(field, noise)[0, 1]) < 0.08


@pytest.mark.parametrize(("noise", "count"), [(0.2, 4), (0.7, 3), (2, 4)])
def test_auto_is_within_a_tenth_of_the_best_alpha(noise, count):
    fit, clean = fitted(noise, count), fitted(0, count).ki
    errors = [np.std(tv_patlak(fit, GRID, alpha).ki - clean) for alpha in ("auto", *np.geomspace(3e-4, 0.1, 16))]
    assert errors[0] < 1.1 * min(errors)


@pytest.mark.parametrize("rule", ["auto", "lcurve"])
def test_the_map_does_not_depend_on_the_unit_of_activity(rule):
    assert tv_patlak(fitted(0.7, unit=1000), GRID, rule).ki == pytest.approx(
        tv_patlak(fitted(0.7), GRID, rule).ki, 1e-4
    )


@pytest.mark.parametrize("count", [3, 4, 8])
def test_noise_free_data_are_left_alone(count):
    fit = fitted(0, count)
    assert np.array_equal(tv_patlak(fit, GRID).ki, fit.ki)


def test_two_frames_need_an_alpha():
    with pytest.raises(InputError, match="Give a number for alpha"):
        tv_patlak(fitted(1, 2), GRID)
    assert tv_patlak(fitted(1, 2), GRID, 0.01).smoother.converged


def test_pooled_weights_avoid_the_bias_at_low_counts():
    pooled, measured = (fitted(2, weights=w, blur=0).ki.mean() for w in (pooled_weights, measured_weights))
    assert pooled == pytest.approx(fitted(0).ki.mean(), rel=0.01)
    assert measured > 1.05 * pooled


def test_a_warm_start_saves_iterations():
    fit, solver = fitted(0.7), Solver(GRID)
    solver.solve(fit.ki, 0.0052 * fit.precision)
    assert (
        solver.solve(fit.ki, 0.005 * fit.precision).iterations
        < Solver(GRID).solve(fit.ki, 0.005 * fit.precision).iterations
    )


@pytest.mark.parametrize("reconstruction", [Reconstruction(4, 8, 2), Reconstruction(0)])
def test_auto_on_reconstructed_noise(reconstruction):
    study = Study(realizations=1, seed=7, count_scale=0.03, reconstruction=reconstruction, weights="pooled")
    noisy, clean = (study.fits(code)[0] for code in ("+0+", "+00"))
    scores = score_rules(noisy, clean.ki, study.grid.mask, study.grid.spacing)
    assert scores["Automatic"] < 1.1 < scores["No smoothing"]
