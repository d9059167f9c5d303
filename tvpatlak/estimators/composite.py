"""Borrowing precision from the composite image, the weighted sum of the fitted frames.

That image is far less noisy than the slope, its noise is uncorrelated with the slope's, and it mostly rises and falls
with Ki. So only the part of Ki that it does not explain is smoothed, as hard as the data allow, and the rest is kept.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvpatlak.estimators.smoother import Spatial
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import PROBE_SIZE, choose_alpha, noise_fields, probe_count


class CompositeStep:
    """`fit` has less noisy slopes than the one given, and `probes` stand in for the noise that remains in them."""

    def __init__(self, fit: PatlakFit, grid: Grid, brain: np.ndarray | None) -> None:
        self.fit, self.probes = fit, noise_fields(fit, probe_count(grid))
        self._composite = fit.composite - fit.composite.mean()
        slope = _slope(fit.ki, self._composite)
        rest, spatial, probes = fit.ki - slope * self._composite, Spatial(brain=brain), self.probes
        self._alpha = choose_alpha(replace(fit, ki=rest), grid, probes, spatial).alpha
        self._smoother = spatial.smoother(fit, grid)
        if self._alpha == np.inf:
            return
        self._tol = 0.02 * probes.std() / rms(rest)
        smooth = self._smooth(rest)
        self.fit = replace(fit, ki=fit.ki - rest + smooth)

        # The composite's noise has the same texture, at a level that the design fixes. Its sign alternates, so that
        # the correlation between two uses of one field cancels.
        self._level = fit.composite_noise
        remaining = []
        for index in range(max(len(probes), 2)):
            own, other = probes[index % len(probes)], probes[(index + 1) % len(probes)]
            borrowed = (-1) ** index * slope * self._level * other
            remaining.append(borrowed + (self._smooth(rest + PROBE_SIZE * (own - borrowed)) - smooth) / PROBE_SIZE)
        self.probes = np.array(remaining)

    @property
    def converged(self) -> bool:
        return self._smoother.converged

    def response(self, fields: Iterator[np.ndarray]) -> np.ndarray:
        """What the step leaves of new noise. It draws two fields at the slope's level, one for the composite."""
        noise, other = next(fields), next(fields)
        if self._alpha == np.inf:
            return noise
        ki, composite = self.fit.ki + noise, self._composite + self._level * other
        explained = _slope(ki, composite) * composite
        return explained + self._smooth(ki - explained) - self.fit.ki

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        return self._smoother(values, self._alpha, self._tol)


def _slope(ki: np.ndarray, composite: np.ndarray) -> float:
    return np.mean(composite * ki) / max(np.mean(composite**2), 1e-300)
