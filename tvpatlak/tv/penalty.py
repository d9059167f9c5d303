"""The paper's penalty, as TV-Patlak and the search for α use it. The options for real scans extend these classes."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import TOLERANCE, Denoised, Solver


@dataclass(frozen=True)
class Plan:
    """How to search for α.

    Attributes:
        first_guess: at the first α tried, TV flattens a small feature by the noise over this.
        accuracy: the share of the noise to which trial maps are solved.
        least_flattening: the Ki by which TV must flatten one, however slight the noise.
        caution: divides the α that is found.
        is_slow: each trial costs so much that one slab stands in for a brain.
    """

    first_guess: float = 2.0
    accuracy: float = 0.03
    least_flattening: float = 0.0
    caution: float = 1.0
    is_slow: bool = False


class Solves(Protocol):
    """A solver of weighted TV problems on one grid."""

    def solve(self, values: np.ndarray, weights: np.ndarray, tol: float) -> Denoised: ...


class Smoother:
    """TV-Patlak as a function of the slopes and α. It minimises Σ|∇K| + α Σ precision·(K − slopes)².

    Each call starts from the last one's solution. `converged` stays true while all have met their tolerance.
    """

    def __init__(self, fit: PatlakFit, solver: Solves) -> None:
        self.fit, self.solver, self.converged = fit, solver, True

    def __call__(self, slopes: np.ndarray, alpha: float, tol: float = TOLERANCE) -> np.ndarray:
        result = self.solver.solve(slopes, self.fit.data_weights(alpha), tol)
        self.converged = self.converged and result.converged
        return result.image

    def predict(self, ki: np.ndarray) -> np.ndarray:
        """What the scanner would make of a map. The paper does not model its blur."""
        return ki


class Penalty:
    """The total variation of the map, with nothing added."""

    def smoother(self, fit: PatlakFit, grid: Grid) -> Smoother:
        return Smoother(fit, Solver(grid))

    def plan(self, fit: PatlakFit, grid: Grid) -> Plan:
        return Plan()
