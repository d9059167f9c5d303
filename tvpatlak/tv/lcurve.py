"""The L-curve: total variation against misfit along a path of α, and its corner."""

from dataclasses import dataclass

import numpy as np

from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import Solver

FLAT, UNTOUCHED = 0.05, 0.95  # shares of the plain map's total variation


@dataclass(frozen=True)
class LCurve:
    """Points at rising α, evenly spaced in log α."""

    alphas: np.ndarray
    misfit: np.ndarray
    variation: np.ndarray

    def curvature(self, logarithmic: bool = False) -> np.ndarray:
        """Positive where the curve bends like an L. Linear axes are scaled so that the curve fills a unit square."""
        x, y = (np.log(v) if logarithmic else v / np.ptp(v) for v in (self.misfit, np.maximum(self.variation, 1e-300)))
        # Along the path dTV/dmisfit = −α exactly, so the tangent needs no differences, which would amplify rounding.
        aspect = self.misfit / self.variation if logarithmic else np.ptp(self.misfit) / np.ptp(self.variation)
        turn = np.gradient(np.arctan(self.alphas * aspect))
        return turn / np.maximum(np.hypot(np.gradient(x), np.gradient(y)), 1e-300)

    def corner(self, logarithmic: bool = False) -> float:
        """The α of greatest curvature. If the curve has no true corner, this is an end of the path."""
        curvature = np.pad(self.curvature(logarithmic)[1:-1], 1, mode="edge")  # one-sided differences are too rough
        return float(self.alphas[-1 if curvature[-1] == curvature.max() else np.argmax(curvature)])


def lcurve(fit: PatlakFit, grid: Grid, alphas: np.ndarray, tol: float = 1e-4) -> LCurve:
    solver, points, floor = Solver(grid), [], fit.misfit(fit.ki)
    for alpha in alphas[::-1]:
        ki = solver.solve(fit.ki, alpha * fit.precision, tol).image
        points.append((floor + np.sum(fit.precision * (ki - fit.ki) ** 2), grid.total_variation(ki)))
    return LCurve(alphas, *np.array(points[::-1]).T)


def corner_alpha(fit: PatlakFit, grid: Grid) -> float:
    """The corner on linear axes, along a path from a flat map to a nearly untouched one; infinite if there is none.

    The curve also bends where the last of the map goes flat, which is no corner. So only a peak of curvature counts,
    at which the map keeps some of its variation.
    """
    spread = np.std(fit.ki) * np.mean(fit.precision) * grid.pitch
    if np.std(fit.ki) <= 1e-6 * np.abs(fit.ki).max():
        return np.inf
    curve = lcurve(fit, grid, np.geomspace(1 / 16, 64, 21) / spread, 2e-3)
    curvature, left = curve.curvature(), curve.variation / grid.total_variation(fit.ki)
    is_peak = curvature[1:-1] > np.maximum(curvature[:-2], curvature[2:])
    peaks = [index for index in 1 + np.flatnonzero(is_peak) if FLAT < left[index] < UNTOUCHED]
    return float(curve.alphas[max(peaks, key=curvature.__getitem__)]) if peaks else np.inf
