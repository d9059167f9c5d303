"""Rules for choosing α, scored against the best α that hindsight can find."""

from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import median_abs_deviation

from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.lcurve import corner_alpha
from tvpatlak.tv.solver import Solver
from tvpatlak.tv.strength import choose_alpha, noise_fields

RULES = ("Automatic", "L-curve corner", "Discrepancy", "White SURE, map's level", "White SURE, residual level")


def score_rules(fit: PatlakFit, noise_free: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> dict[str, float]:
    """Each rule's RMSE against `noise_free`, and plain Patlak's, over the RMSE of the best α.

    The rules see only `fit`. A noise level comes from its residuals, or from the map's finest differences, as is
    usual for white noise.
    """
    grid = Grid(mask, spacing)
    solver, noise = Solver(grid), float(noise_fields(fit, 2).std())
    centre = -np.log(noise * fit.precision.mean())

    @cache
    def errors(log_alpha: float) -> tuple[float, float]:
        smooth = fit.ki if log_alpha == np.inf else solver.solve(fit.ki, np.exp(log_alpha) * fit.precision).image
        return rms(smooth - noise_free), rms(smooth - fit.ki)

    low = centre
    while errors(low)[1] < noise and low > centre - 5:
        low -= 0.5
    reached = errors(low)[1] >= noise
    steps = (fit.ki[grid.neighbours[-1]] - fit.ki)[grid.neighbours[-1] != np.arange(grid.size)]
    apparent = median_abs_deviation(steps, scale="normal") / np.sqrt(2)
    white = np.random.default_rng(0).standard_normal((2, grid.size))
    chosen = [
        np.log(choose_alpha(fit, grid).alpha),
        np.log(corner_alpha(fit, grid)),
        brentq(lambda x: errors(x)[1] - noise, low, centre + 5, xtol=0.02) if reached else low,
        *(np.log(choose_alpha(fit, grid, level * white).alpha) for level in (apparent, noise)),
    ]
    scores = {rule: errors(x)[0] for rule, x in zip((*RULES, "No smoothing"), (*chosen, np.inf), strict=True)}
    search = minimize_scalar(lambda x: errors(x)[0], bounds=(centre - 2.5, centre + 5), options={"xatol": 0.03})
    best = min(search.fun, *scores.values())
    return {rule: score / best for rule, score in scores.items()}
