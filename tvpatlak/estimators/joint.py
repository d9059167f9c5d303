"""The joint estimate: Ki from the whole scan, in three steps. K̂ is the plain slope.

    (1)  K₁, by regression on the scan's cleaner images           `regression.py`
    (2)  K₂ = K₁ + the hot and cold spots in K̂ − K₁               `foci.py`; this is the refit
    (3)  K = K₂ + (2G − G²)(K̂ − K₂)

The first has the least error, but it shrinks whatever the cleaner images do not show, such as a region whose Ki has
fallen while its late uptake has not. G is a Gaussian average over the mask, so after (3) the broad features of the map
are plain Patlak's. That brings back some noise, and the scan gets the narrowest G that it can afford. 2G − G² adds the
blurred remainder twice in turn (Tukey's twicing), which keeps more of a region than one blur does for the same noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.foci import Refit, Residual
from tvpatlak.estimators.parts import Coarse
from tvpatlak.estimators.regression import Regression
from tvpatlak.metrics import rms
from tvpatlak.tv.strength import PROBE_SIZE, noise_fields, probe_count

NARROWEST, WIDEST = 11.0, 44.0  # mm, of G
USUAL_RATIO = 2.65  # of the slope's relative noise to the composite's, in a brain that is fitted from 10 to 60 min
FALL_OF_NOISE = 1.4  # about the power of the width with which noise falls under a blur
AFFORDABLE = 0.158  # in simulated heads and bodies, this costs up to about 4% more error
NOISIEST = 0.4  # beyond this relative noise of the composite, K₁ is so smooth that its error hardly grows


class Joint:
    """`fit` has the joint estimate as its slopes. `width` is that of G in mm, or 0 if nothing was smoothed."""

    def __init__(self, regression: Regression, refit: bool = True) -> None:
        self.regression, self.fit, self.width = regression, regression.plain, 0.0
        if regression.is_idle:
            return
        plain, grid = regression.plain, regression.grid
        coarse = Coarse.of(plain, grid.mask, grid.spacing)
        self._refit = Refit(Residual(coarse, coarse.of_field(regression.ki)), grid) if refit else None
        self.width = _affordable_width(coarse, regression)
        del coarse
        self.fit = replace(plain, ki=self._finished(regression.ki, plain.ki))

    @property
    def converged(self) -> bool:
        return self.regression.converged

    @cached_property
    def probes(self) -> np.ndarray:
        """Fields that stand in for the noise that remains. Signs alternate, so that reusing a field cancels."""
        noise = noise_fields(self.regression.plain, 4)
        if self.regression.is_idle:
            return noise
        remaining = []
        for index in range(2):
            own, *others = islice(cycle(noise), index, index + 1 + len(self.regression.images))
            remaining.append(self._what_is_left(own, (-1) ** index * np.array(others)))
        return np.array(remaining)

    def response(self, fields: Iterator[np.ndarray]) -> np.ndarray:
        """What is left of new noise. It draws a field for the slope and one for each image, at the slope's level."""
        if self.regression.is_idle:
            return next(fields)
        own, *others = islice(fields, 1 + len(self.regression.images))
        return self._what_is_left(own, np.array(others))

    def _what_is_left(self, noise: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Of this noise in the slope, and the `others` in the images, after all three steps."""
        first = self.regression.with_noise(PROBE_SIZE * noise, PROBE_SIZE * others)
        return (self._finished(first, self.regression.plain.ki + PROBE_SIZE * noise) - self.fit.ki) / PROBE_SIZE

    def _finished(self, ki: np.ndarray, plain: np.ndarray) -> np.ndarray:
        removed = (plain - ki).astype(np.float32)
        if self._refit:
            removed -= self._refit(removed)  # (2)
        removed -= _broad_part(removed, Blur(self.regression.grid, self.width))  # (3)
        return plain - removed


def _broad_part(values: np.ndarray, blur: Blur) -> np.ndarray:
    once = blur(values)
    return once + blur(values - once)


def _affordable_width(coarse: Coarse, regression: Regression) -> float:
    """The width at which (3) brings back as much of the residuals' noise as can be afforded.

    That is a share of the error which K₁ has anyway, and which no scan can measure well. In simulations, the error
    follows the composite's relative noise to the power 2/3. Where the slope is much noisier than the composite, as
    after a late t*, a narrow G mends little of that error, so the least width grows.
    """
    ki, of_composite = np.abs(coarse.of_field(regression.ki)), regression.relative_noise
    affordable = AFFORDABLE * np.median(ki) * min(of_composite, NOISIEST) ** (2 / 3) + 1e-30
    of_slope = regression.search.noise / ki.mean()
    narrowest = np.clip(NARROWEST * of_slope / of_composite / USUAL_RATIO, NARROWEST, WIDEST)

    noise, width = noise_fields(coarse.fit, probe_count(coarse.grid)), 1.5 * NARROWEST
    for _ in range(2):  # the first correction comes near, and the second to within a few percent
        blur = Blur(coarse.grid, width)
        brought_back = rms(np.array([rms(_broad_part(field, blur)) for field in noise]))
        width = float(np.clip(width * (brought_back / affordable) ** (1 / FALL_OF_NOISE), narrowest, WIDEST))
    return width
