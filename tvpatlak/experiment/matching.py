"""The α of TV-Patlak in a study. The paper's is matched to its published total variation, and never to the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from tvpatlak.experiment.phantoms import Labels
from tvpatlak.methods import tv_patlak
from tvpatlak.simulation.protocol import Case, published
from tvpatlak.simulation.simulator import Simulator
from tvpatlak.tv.strength import choose_alpha

RULES = ("two", "matched", "shared")  # the values of `alpha` that take work to turn into a number
NOISIEST, NOISE_FREE = "+4+", "000"


def strength(setup: Labels, code: str = NOISIEST) -> float:
    """One α for all scans of this case.

    With 'matched' it is that of the noisiest case. With 'two', the cases without Poisson noise share another. With
    'shared' it is the median of what scans choose for themselves, which also stands for a typical α under 'auto'.
    """
    if not isinstance(setup.alpha, str):
        return setup.alpha
    if setup.alpha in ("shared", "auto"):
        return setup.map(_median_choice, [(_separate_scans(setup, NOISIEST),)], "Choosing α")[0]
    has_its_own = setup.alpha == "two" and not Case.of(code).poisson
    return matched_alpha(setup, NOISE_FREE if has_its_own else NOISIEST)


def matched_alpha(setup: Labels, code: str) -> float:
    """The α that leaves the published share of plain Patlak's total variation."""
    paper = published().tv_mean[code]
    task = (paper["tv"] / paper["patlak"], _separate_scans(setup, code))
    return setup.map(_alpha_that_leaves, [task], "Matching α")[0]


def _separate_scans(setup: Labels, code: str) -> Simulator:
    """They have other noise than the scans that are reported, and their input noise is drawn as the paper's was."""
    own = replace(setup.for_tuning(), input_noise="per_voxel", realizations=setup.matching_realizations)
    return own.simulator_of(code)


def _median_choice(simulator: Simulator) -> float:
    return _to_two_digits(np.median([choose_alpha(scan.fit, scan.grid).alpha for scan in simulator.scans()]))


def _alpha_that_leaves(share: float, simulator: Simulator) -> float:
    fits, grid = [scan.fit for scan in simulator.scans()], simulator.grid
    target = share * sum(grid.total_variation(fit.ki) for fit in fits)

    @cache
    def excess(exponent: float) -> float:
        return sum(grid.total_variation(tv_patlak(fit, grid, 10**exponent).ki) for fit in fits) - target

    low = high = -2.0
    while excess(low) > 0:
        low -= 0.5
    while excess(high) < 0:
        high += 0.5
    return _to_two_digits(10 ** brentq(excess, low, high, xtol=1e-3))


def _to_two_digits(value: float) -> float:
    return float(f"{value:.2g}")
