"""Ki from the whole scan.

The slope K̂ is the noisiest thing in a scan. The weighted sum of the fitted frames, and the frames before t*, are far
cleaner, and their noise is independent of it. `Predictors` makes columns X of them. Then, with G each of its blurs,

    (1)  P = X a                                              the prediction: a ridge regression of K̂ on X
    (2)  R = K̂ − P                                            what it leaves
    (3)  T = [R,  TV_α(R),  G R,  |P|·(G R)/(G |P|),  G P]    that under TV, and blurred as an offset and as a gain
    (4)  K = X b + T c

T holds some of K̂'s own noise, which least squares would fit. The Patlak residuals e say how much, as they do in
`tv/strength.py`, so b and c minimise the estimated error (Blu and Luisier 2007):

    (5)  ‖K̂ − X b − T c‖² + 2 Σₖ cₖ dₖ + λ‖(b, c)‖²,    dₖ = ⟨e, Tₖ(K̂ + h·e) − Tₖ(K̂)⟩ / h

A refit then puts back what `foci.py` finds in K̂ − K.

`composite.CompositeStep` is the case of one image, one column and TV alone.
"""

import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import lsq_linear

from tvpatlak.lazy import cached_property
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.scan.estimators.deblur import Blur
from tvpatlak.scan.estimators.foci import Residual
from tvpatlak.scan.estimators.smoother import Smoother, Spatial
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import NEGLIGIBLE, PROBE_SIZE, Search, choose_alpha, noise_fields, probe_count

WIDTHS = (1.6, 3.2, 5.6, 9.6)  # of the Gaussian blurs, in voxels of at least FINEST mm
FINEST = 1.75
VOXELS_PER_CLASS, MOST_CLASSES = 3000, 20
VOXELS_PER_WIDTH = 500  # a small mask gets fewer blurs, and no classes
SOFTNESS = 3  # of class borders, in the typical squared distance to a class's centre
SAMPLE, AT_ONCE = 150_000, 4000  # voxels on which coefficients are fitted, and whose columns fit in the cache
RIDGES = np.geomspace(1e-7, 1, 15)
LEAST_RIDGE = 1.0  # over the number of voxels
FEWEST_VOXELS, ENOUGH_TO_WEIGH = 30, 8000  # for any prediction, and for (5)
REMAINDER, SMOOTHED = 0, 1  # the first rows of T


class Predictors:
    """X: what the cleaner images say about each voxel. None of it holds any of the slope's noise.

    It is made for one set of `images`, a row each, with the composite first, and can then describe others like them.
    """

    def __init__(self, images: np.ndarray, grid: Grid) -> None:
        self.grid = grid
        widths = WIDTHS[: 1 + grid.size // VOXELS_PER_WIDTH]
        self.blurs = [Blur(grid, width * max(grid.pitch, FINEST)) for width in widths]
        self._own = np.arange(grid.size)
        self._previous = np.tile(self._own, (len(grid.neighbours), 1))
        for previous, following in zip(self._previous, grid.neighbours, strict=True):
            previous[following[following != self._own]] = self._own[following != self._own]

        self._count, self._centres = len(images), np.empty((0, len(images)))
        classes = min(grid.size // VOXELS_PER_CLASS, MOST_CLASSES)
        if classes > 1:
            sample = self._kinetics(self.maps(images)[:, :: 1 + grid.size // 20_000]).astype(float)
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample)))
            self._middle = sample.mean(axis=1, keepdims=True)
            self._whiten = (axes / np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-30))).T[::-1]
            points = (self._whiten @ (sample - self._middle)).T
            with warnings.catch_warnings(action="ignore"):  # a class may end up empty
                self._centres, nearest = kmeans2(points, classes, minit="++", seed=0)
            self._softness = SOFTNESS * np.median(np.sum((points - self._centres[nearest]) ** 2, axis=1)) + 1e-12

    def maps(self, images: np.ndarray) -> np.ndarray:
        """The images, then all of them under each blur, then the composite's curvature."""
        blurred = [blur(image) for blur in self.blurs for image in images]
        curvatures = self._curvatures(images[0], blurred[0]) if len(self.blurs) == len(WIDTHS) else []
        return np.array([*images, *blurred, *curvatures], dtype=np.float32)

    def columns(self, maps: np.ndarray) -> np.ndarray:
        """For any voxels of the `maps`: themselves, and for each kinetic class a level and three slopes."""
        constant = np.ones((1, maps.shape[1]), dtype=np.float32)
        if not len(self._centres):
            return np.vstack([constant, maps])
        place = (self._whiten @ (self._kinetics(maps) - self._middle)).astype(np.float32)
        centres = self._centres.astype(np.float32)
        closeness = (centres @ place - 0.5 * np.sum(centres**2, axis=1, keepdims=True)) / np.float32(self._softness)
        membership = np.exp(np.maximum(closeness - closeness.max(axis=0), -30))
        membership /= membership.sum(axis=0)
        detail = maps[0] - maps[2 * self._count]
        return np.vstack([constant, maps, membership, *(membership * slope for slope in (*place[:2], detail))])

    def _kinetics(self, maps: np.ndarray) -> np.ndarray:
        """Each image between its first two blurs: clean enough to tell a voxel's class."""
        count = self._count
        return (maps[count : 2 * count] + maps[2 * count : 3 * count]) / 2

    def _curvatures(self, sharp: np.ndarray, smooth: np.ndarray) -> list[np.ndarray]:
        """Second derivatives across the local sheet of tissue, and in all. With them a fit can smooth along cortex."""
        following, previous = self.grid.neighbours, self._previous
        axes = [axis for axis in range(len(following)) if (following[axis] != self._own).any()]
        pairs = [(a, b) for a in axes for b in axes if a <= b]

        def slope(values: np.ndarray, axis: int) -> np.ndarray:
            return (values.take(following[axis]) - values.take(previous[axis])) / 2

        def bends_of(values: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
            slopes = {a: slope(values, a) for a in axes[:-1]}
            along = {(a, a): values.take(following[a]) + values.take(previous[a]) - 2 * values for a in axes}
            return along | {(a, b): 2 * slope(slopes[a], b) for a, b in pairs if a != b}

        sharp, smooth = sharp.astype(np.float32), smooth.astype(np.float32)
        gradient = {axis: slope(smooth, axis) for axis in axes}
        structure = {(a, b): self.blurs[1](gradient[a] * gradient[b]).astype(np.float32) for a, b in pairs}
        strength = np.sum([structure[axis, axis] for axis in axes], axis=0) + 1e-30
        is_edge = strength / (strength + np.median(strength))
        found: list = []
        for values in (sharp, smooth):
            bends = bends_of(values)
            across = sum(structure[pair] * bends[pair] for pair in pairs) / strength
            total = sum(bends[axis, axis] for axis in axes)
            found += [across, across * is_edge, total, total * is_edge]
        return found


class Joint:
    """`fit` has the joint estimate as its slopes. `alpha` is the strength of the TV in it, and `search` how it came.

    Args:
        early: sums of earlier frames, a row each, weighted by exposure.
        expected: the Ki that a guide suggests.
    """

    def __init__(
        self,
        fit: PatlakFit,
        grid: Grid,
        early: np.ndarray,
        expected: np.ndarray | None = None,
        brain: np.ndarray | None = None,
        alpha: float | None = None,
    ) -> None:
        self.fit = self._plain = fit
        self.alpha = np.inf
        self._removed: Residual | None = None
        self._noise = noise_fields(fit, 4)
        self.search = Search(np.inf, np.empty(0), np.empty(0), rms(self._noise))
        spatial = Spatial(brain=brain)
        self._smoother = Smoother(fit, grid, spatial)
        self._idle = self.search.noise <= NEGLIGIBLE * rms(fit.ki) or grid.size < FEWEST_VOXELS
        if self._idle:
            return
        self._images, self._levels = _images(fit, early, expected)
        self._predictors = Predictors(self._images, grid)
        self._sample = sample = slice(None, None, 1 + grid.size // SAMPLE)
        maps = self._predictors.maps(self._images)
        columns = self._predictors.columns(maps[:, sample])

        self._a = self._regress(columns)
        prediction = self._times_columns(self._a, maps)  # (1)
        remainder = fit.ki - prediction  # (2)

        if alpha is None:
            self.search = choose_alpha(replace(fit, ki=remainder), grid, self._noise[: probe_count(grid)], spatial)
        self.alpha = self.search.alpha if alpha is None else alpha
        self._tol = 0.02 * self.search.noise / rms(remainder)
        terms = self._terms(fit.ki, prediction)  # (3)

        if grid.size >= ENOUGH_TO_WEIGH:
            probes = self._noise[: max(probe_count(grid), 2)]
            own_noise = np.array([self._own_noise(probe, prediction, terms) for probe in probes])
            both = self._regress(np.vstack([columns, terms[:, sample]]), own_noise)  # (5)
            self._b, self._c = np.split(both, [len(columns)])
        else:  # a small mask cannot show how to weigh the terms, and keeps the prediction and its TV alone
            self._b, self._c = self._a, np.zeros(len(terms))
            self._c[SMOOTHED if self.alpha < np.inf else REMAINDER] = 1
        estimate = self._times_columns(self._b, maps) + self._c @ terms  # (4)
        self.fit = replace(fit, ki=estimate)

    def with_refit(self) -> "Joint":
        """The same estimate, with whatever was removed by more than noise explains put back."""
        if self._idle:
            return self
        other, plain = copy(self), self._plain
        other._removed = Residual(plain, self._predictors.grid, self.fit.ki, plain.standard_error())
        other.fit = replace(plain, ki=other._refitted(self.fit.ki, plain.ki))
        return other

    @property
    def converged(self) -> bool:
        return self._smoother.converged

    @cached_property
    def probes(self) -> np.ndarray:
        """Fields that stand in for the noise that remains. Signs alternate, so that reusing a field cancels."""
        if self._idle:
            return self._noise
        remaining = []
        for index in range(2):
            own, *others = islice(cycle(self._noise), index, index + 1 + len(self._images))
            remaining.append(self._change(PROBE_SIZE * own, (-1) ** index * PROBE_SIZE * np.array(others)))
        return np.array(remaining) / PROBE_SIZE

    def response(self, fields: Iterator[np.ndarray]) -> np.ndarray:
        """What is left of new noise. It draws a field for the slope and one for each image, at the slope's level."""
        if self._idle:
            return next(fields)
        own, *others = islice(fields, 1 + len(self._images))
        return self._change(PROBE_SIZE * own, PROBE_SIZE * np.array(others)) / PROBE_SIZE

    def _change(self, noise: np.ndarray, others: np.ndarray) -> np.ndarray:
        """In K, when `noise` is added to the slope and the `others` to the images. The coefficients stay."""
        maps = self._predictors.maps(self._images + self._levels * others)
        prediction, direct = self._times_columns(np.array([self._a, self._b]), maps)
        ki = self._plain.ki + noise
        return self._refitted(direct + self._c @ self._terms(ki, prediction), ki) - self.fit.ki

    def _refitted(self, estimate: np.ndarray, plain: np.ndarray) -> np.ndarray:
        return estimate + self._removed.put_back(plain - estimate) if self._removed else estimate

    def _times_columns(self, coefficients: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """X times these. X is large, so it is made a part at a time."""
        parts = (maps[:, start : start + AT_ONCE] for start in range(0, maps.shape[1], AT_ONCE))
        return np.hstack([coefficients.astype(np.float32) @ self._predictors.columns(part) for part in parts])

    def _own_noise(self, probe: np.ndarray, prediction: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """d, by one field e."""
        change = self._terms(self._plain.ki + PROBE_SIZE * probe, prediction) - terms
        return change[:, self._sample] @ probe[self._sample] / PROBE_SIZE

    def _terms(self, ki: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """T, a row for each term. Only the wider blurs act as gains."""
        remainder = ki - prediction
        terms = [remainder]
        if self.alpha < np.inf:
            terms.append(self._smoother(remainder, self.alpha, self._tol))
        level = np.abs(prediction) + 0.05 * np.abs(prediction).mean() + 1e-30
        blurs = self._predictors.blurs
        offsets = [blur(remainder) for blur in blurs]
        gains = [level * offset / blur(level) for offset, blur in zip(offsets[2:], blurs[2:], strict=True)]
        return np.array([*terms, *offsets, *gains, *(blur(prediction) for blur in blurs)], dtype=np.float32)

    def _regress(self, columns: np.ndarray, own_noise: np.ndarray | None = None) -> np.ndarray:
        """Minimise (5) for columns of which the first is constant, under the λ whose estimated error is least.

        `own_noise` is d for the last columns, once per probe.
        """
        ki, noise = self._plain.ki[self._sample], self._noise[:, self._sample]
        gram, products, means, scale = _standardised_products(columns, np.vstack([ki, noise]))

        # Along the columns' principal axes the problem falls apart, into one number for each.
        strengths, axes = np.linalg.eigh(gram)
        signal = axes.T @ products[:, 0]
        chance = np.mean((axes.T @ products[:, 1:]) ** 2, axis=1)  # the square of a signal of noise alone
        lowest = np.full(len(columns), -np.inf)
        if own_noise is not None:
            count = own_noise.shape[1]
            due = (own_noise / scale[-count:]) @ axes[-count:]
            signal -= due.mean(axis=0)
            chance += 3 * due.var(axis=0)  # it is only known as well as the probes agree
            # If the residuals overstate the noise, as with motion, a negative weight would turn noise into a pattern.
            lowest[-count : -len(self._predictors.blurs)] = 0

        def risk(ridge: float) -> float:
            gain = 1 / (strengths + ridge)
            return np.sum(signal**2 * (strengths * gain**2 - 2 * gain) + 2 * chance * gain)

        ridge = min(RIDGES[RIDGES * len(ki) > LEAST_RIDGE], key=risk)
        root = np.sqrt(strengths + ridge)
        coefficients = lsq_linear(root[:, None] * axes.T, signal / root, (lowest, np.inf), method="bvls").x / scale
        coefficients[0] = ki.mean() - coefficients @ means
        return coefficients


def _standardised_products(columns: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, ...]:
    """Inner products of the columns, once those have a mean of 0 and a length of 1: with each other, and the `fields`.

    It also gives their means, and their lengths, which are infinite for a constant one. They are taken a part at a
    time, since the whole in double precision would be large.
    """
    means = columns.mean(axis=1, dtype=float)
    gram, products = np.zeros((len(columns), len(columns))), np.zeros((len(columns), len(fields)))
    for start in range(0, columns.shape[1], AT_ONCE):
        centred = columns[:, start : start + AT_ONCE].astype(float)
        centred -= means[:, None]
        gram += centred @ centred.T
        products += centred @ fields[:, start : start + AT_ONCE].T
    scale = np.sqrt(np.diag(gram))
    scale[scale <= 1e-6 * np.sqrt(columns.shape[1]) * np.abs(means) + 1e-30] = np.inf
    return gram / np.outer(scale, scale), products / scale[:, None], means, scale


def _images(fit: PatlakFit, early: np.ndarray, expected: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The composite and the other images, each with a mean near 1; and their noise, as a share of the slope's."""
    precision, composite = np.mean(fit.precision), fit.composite
    images = [composite]
    variances = [precision / np.mean(np.sum(fit.weights * fit.design.plasma**2, axis=0))]
    for image in early:
        known = np.isfinite(image)
        if known.mean() < 0.5 or np.ptp(image[known]) == 0:
            continue
        reach = 3 * np.percentile(np.abs(image[known]), 99.9)  # one wild voxel must not steer the fit
        typical = np.abs(np.clip(image[known], -reach, reach)).mean()
        images.append(np.where(known, np.clip(image, -reach, reach), composite * typical / np.abs(composite).mean()))
        variances.append(precision * typical)
    if expected is not None:
        images.append(expected)
        variances.append(0)
    scale = np.abs(images).mean(axis=1, keepdims=True) + 1e-30
    return (images / scale).astype(np.float32), np.sqrt(variances)[:, None] / scale
