"""The first step of the joint estimate: Ki by regression on the cleaner images of the scan.

The slope K̂ is the noisiest thing in a scan. The weighted sum of the fitted frames, and the frames before t*, are far
cleaner, and their noise is independent of it. `predictors.py` makes columns X of them. Then, with G each of its blurs,

    (1)  P = X a                                          the prediction: a ridge regression of K̂ on X
    (2)  R = K̂ − P                                        what it leaves
    (3)  T = [R,  G R,  |P|·(G R)/(G |P|),  G P − P,  TV_α(R)]    that blurred, as an offset and as a gain; and under TV
    (4)  K = P + X b + T c

T holds some of K̂'s own noise, which least squares would fit. The Patlak residuals e say how much, as they do in
`tv/strength.py`, so b and c minimise the estimated error (Blu and Luisier 2007):

    (5)  ‖R − X b − T c‖² + 2 Σₖ cₖ dₖ + λ‖(b, c)‖²,    dₖ = ⟨e, Tₖ(K̂ + h·e) − Tₖ(K̂)⟩ / h

The coefficients are learnt on a sample of the mask. TV is slow, so α is chosen on one block, and the term is left out
unless it helps there. A mask of several slabs goes without it, unless α is given: in a large body it cost more time
than any other step, and gained about 1%. `composite.CompositeStep` is the case of one image, one column and TV alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.parts import SAMPLE, Part, Slab, block_of, in_threads, sample_of
from tvpatlak.estimators.predictors import Predictors, cleaner_images
from tvpatlak.estimators.ridge import ridge_regression
from tvpatlak.estimators.smoother import Spatial, SpatialSmoother
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import NEGLIGIBLE, PROBE_SIZE, Search, choose_alpha, noise_fields, probe_count

FEWEST_VOXELS, ENOUGH_TO_WEIGH = 30, 8000  # for any prediction, and for (5)
ACCURACY = 0.02  # the share of the noise by which solving TV roughly may move K
REMAINDER, SMOOTHED = 0, -1  # rows of T


class Regression:
    """`ki` is K. `alpha` is the strength of the TV in it, and `search` how that came.

    If the scan has no noise to speak of, or too few voxels, it `is_idle` and K is K̂. Otherwise it has the cleaner
    `images`, and `relative_noise` is the noise of the first, as a share of its mean.

    Args:
        early: sums of earlier frames, a row each, weighted by exposure.
        expected: the Ki that a guide suggests.
        brain: the mask, if the grid has a margin around it.
    """

    def __init__(
        self,
        plain: PatlakFit,
        grid: Grid,
        early: np.ndarray,
        expected: np.ndarray | None = None,
        brain: np.ndarray | None = None,
        alpha: float | None = None,
    ) -> None:
        self.plain, self.grid, self.ki, self.alpha, self.converged = plain, grid, plain.ki, np.inf, True
        self._inside = None if brain is None else brain[grid.mask]
        slabs = sample_of(grid)
        sample = plain.subset(np.concatenate(in_threads(lambda part: part.voxels[part.own], slabs)))
        noise = noise_fields(sample, 4)
        self.search = Search(np.inf, np.empty(0), np.empty(0), rms(noise))
        self.is_idle = rms(noise) <= NEGLIGIBLE * rms(sample.ki) or grid.size < FEWEST_VOXELS
        if self.is_idle:
            return

        self.images, self._levels = cleaner_images(plain, early, expected, rms(noise))
        self.relative_noise = rms(noise) * self._levels[0, 0]
        self._predictors = Predictors(self.images, grid, slabs, self.relative_noise)
        self._least_level = np.float32(0.05 * abs(sample.ki.mean()) + 0.001 * rms(noise))  # so that no gain is wild
        self._a = ridge_regression(self._predictors.sampled_columns, sample.ki, noise)  # (1)
        if alpha is not None:
            self.alpha = alpha
        elif len(slabs) == 1:
            self._choose_alpha(slabs[0]())
        self._b, self._c = self._weights(slabs, noise)
        if not self._c[SMOOTHED] and alpha is None:
            self.alpha = np.inf
        self._smoother = self._smoother_of(grid, slice(None))
        self.ki = self._estimate(plain.ki, self.images)

    def with_noise(self, noise: np.ndarray, others: np.ndarray) -> np.ndarray:
        """K, once `noise` is added to the slope and the `others`, at the slope's level, to the images.

        The coefficients stay.
        """
        return self._estimate(self.plain.ki + noise, (self.images + self._levels * others).astype(np.float32))

    def _estimate(self, ki: np.ndarray, images: np.ndarray) -> np.ndarray:
        prediction, estimate = self._predictors.times(np.array([self._a, self._a + self._b]), images)
        terms = self._terms(ki - prediction, prediction, self._smoother, self._c[SMOOTHED])
        for weight, term in zip(self._c, terms, strict=True):
            estimate += np.float32(weight) * term  # (4)
        self.converged = self._smoother.converged
        return estimate

    def _terms(
        self, remainder: np.ndarray, prediction: np.ndarray, smoother: SpatialSmoother, weight_of_tv: float = 1.0
    ) -> Iterator[np.ndarray]:
        """(3), one term at a time. TV is solved only as exactly as its weight in K calls for."""
        remainder = remainder.astype(np.float32)
        yield remainder
        level = np.abs(prediction) + self._least_level
        for number, width in enumerate(self._predictors.widths):
            blur = Blur(smoother.grid, width)
            yield (offset := blur(remainder))
            if number >= 2:  # only the wider blurs act as gains
                yield level * offset / blur(level)
            yield blur(prediction) - prediction
        if weight_of_tv and self.alpha < np.inf:
            tol = ACCURACY * self.search.noise / rms(remainder) / weight_of_tv
            yield smoother(remainder, self.alpha, tol).astype(np.float32)
        else:
            yield np.zeros_like(remainder)

    def _choose_alpha(self, part: Part) -> None:
        """On a block in this part. It stays infinite if TV would add nothing there to what the blurs give."""
        block = block_of(part.grid)
        in_block = np.flatnonzero(block[part.grid.mask])
        (prediction,) = self._predictors.times_in(part, self._a[None], self.images)[:, in_block]
        grid, voxels = Grid(block, part.grid.spacing), part.voxels[in_block]
        fit = self.plain.subset(voxels)
        noise, remainder = noise_fields(fit, 4), fit.ki - prediction
        search = choose_alpha(replace(fit, ki=remainder), grid, noise[: probe_count(grid)], self._spatial(grid, voxels))
        self.search, self.alpha = replace(search, noise=self.search.noise), search.alpha
        if self.grid.size < ENOUGH_TO_WEIGH or self.alpha == np.inf:
            return
        terms, own_noise = self._terms_and_noise(Part(grid, voxels, np.arange(grid.size)), prediction, 2)
        columns = np.vstack([np.ones(grid.size, dtype=np.float32), terms])
        weights = ridge_regression(lambda some: columns[:, some], remainder, noise, own_noise)
        if weights[SMOOTHED] * terms[SMOOTHED].std() < ACCURACY * rms(noise) / 2:
            self.alpha = np.inf

    def _weights(self, slabs: Sequence[Slab], noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and c, by (5). A small mask cannot show how to weigh the terms, and keeps the prediction and its TV."""
        probes = max(probe_count(self.grid), 2) if self.grid.size < SAMPLE else 1

        def measured(part: Part) -> tuple[np.ndarray, np.ndarray]:
            (prediction,) = self._predictors.times_in(part, self._a[None], self.images)
            return self._terms_and_noise(part, prediction, probes)

        of_slabs, noise_of_slabs = zip(*in_threads(measured, slabs), strict=True)
        terms = np.hstack(of_slabs)
        if self.grid.size < ENOUGH_TO_WEIGH:
            return np.zeros_like(self._a), np.eye(len(terms))[SMOOTHED if self.alpha < np.inf else REMAINDER]

        def columns(some: slice) -> np.ndarray:
            return np.vstack([self._predictors.sampled_columns(some), terms[:, some]])

        both = ridge_regression(columns, terms[REMAINDER], noise, np.sum(noise_of_slabs, axis=0))
        return both[: len(self._a)], both[len(self._a) :]

    def _terms_and_noise(self, part: Part, prediction: np.ndarray, probes: int) -> tuple[np.ndarray, np.ndarray]:
        """T in the part's own voxels, and d by each of so many probes."""
        fit, smoother = self.plain.subset(part.voxels), self._smoother_of(part.grid, part.voxels)

        def terms_of(ki: np.ndarray) -> np.ndarray:
            return np.array([term[part.own] for term in self._terms(ki - prediction, prediction, smoother)])  # (2), (3)

        terms = terms_of(fit.ki)
        changes = ((terms_of(fit.ki + PROBE_SIZE * e) - terms) @ e[part.own] for e in noise_fields(fit, probes))
        return terms, np.array(list(changes)) / PROBE_SIZE

    def _smoother_of(self, grid: Grid, voxels: np.ndarray | slice) -> SpatialSmoother:
        return self._spatial(grid, voxels).smoother(self.plain.subset(voxels), grid)

    def _spatial(self, grid: Grid, voxels: np.ndarray | slice) -> Spatial:
        return Spatial(brain=None if self._inside is None else grid.image(self._inside[voxels]))
