"""X of `regression.py`: what the cleaner images of a scan say about each voxel. None of it holds the slope's noise."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.cluster.vq import kmeans2

from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.parts import Part, Slab, in_threads, slabs_of
from tvpatlak.estimators.ridge import AT_ONCE
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid

WIDTHS = (1.6, 3.2, 5.6, 9.6)  # of the Gaussian blurs, in voxels of at least FINEST mm
FINEST = 1.75
VOXELS_PER_CLASS, MOST_CLASSES = 3000, 20
VOXELS_PER_WIDTH = 500  # a small mask gets fewer blurs, and no classes
SOFTNESS = 3  # of class borders, in the typical squared distance to a class's centre
CURVATURES = 5  # the last of the maps
# At very low counts the noise is a scatter of spikes. Columns that are not linear in the composite then predict the
# slope's own spikes, so they are used only while noise is less than this share of the composite's variance.
MOST_NOISE = 0.4


def cleaner_images(
    fit: PatlakFit, early: np.ndarray, expected: np.ndarray | None, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The composite and the other images, each with a mean near 1; and their noise, as a share of the slope's.

    Args:
        early: sums of earlier frames, a row each, weighted by exposure.
        expected: the Ki that a guide suggests.
        noise: that of the slope.
    """
    precision, composite = np.mean(fit.precision), fit.composite.astype(np.float32)
    images = [composite]
    variances = [fit.composite_noise**2]
    for image in early:
        known = np.isfinite(image)
        values = image[known]
        if known.mean() < 0.5 or np.ptp(values) == 0:
            continue
        reach = 3 * np.percentile(np.abs(values), 99.9)  # one wild voxel must not steer the fit
        typical = np.abs(np.clip(values, -reach, reach)).mean()
        images.append(np.where(known, np.clip(image, -reach, reach), composite * typical / np.abs(composite).mean()))
        variances.append(precision * typical)
    if expected is not None:
        images.append(expected)
        variances.append(0)
    scale = np.array([[np.abs(image).mean(dtype=float)] for image in images]) + 1e-30
    stacked = np.array(images, dtype=np.float32)
    stacked /= scale
    at_most = np.array([[image.std()] for image in stacked]) / noise  # no image has more noise than variation
    return stacked, np.minimum(np.sqrt(variances)[:, None] / scale, at_most)


@dataclass(frozen=True)
class Classes:
    """Kinds of tissue, found by k-means among the voxels' kinetics once those are whitened."""

    middle: np.ndarray
    whiten: np.ndarray
    centres: np.ndarray
    softness: float

    @classmethod
    def of(cls, kinetics: np.ndarray, count: int) -> "Classes":
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(kinetics)))
        middle = kinetics.mean(axis=1, keepdims=True)
        whiten = (axes / np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-30))).T[::-1]
        points = (whiten @ (kinetics - middle)).T
        with warnings.catch_warnings(action="ignore"):  # a class may end up empty
            centres, nearest = kmeans2(points, count, minit="++", seed=0)
        softness = SOFTNESS * np.median(np.sum((points - centres[nearest]) ** 2, axis=1)) + 1e-12
        return cls(middle, whiten, centres.astype(np.float32), float(softness))

    def place(self, kinetics: np.ndarray) -> np.ndarray:
        return (self.whiten @ (kinetics - self.middle)).astype(np.float32)

    def membership(self, place: np.ndarray) -> np.ndarray:
        """Each voxel's share in each class."""
        closeness = self.centres @ place - 0.5 * np.sum(self.centres**2, axis=1, keepdims=True)
        closeness /= self.softness
        closeness -= closeness.max(axis=0)
        membership = np.exp(np.maximum(closeness, -30, out=closeness))
        return membership / membership.sum(axis=0)


class Predictors:
    """X, learnt from a `sample` of one set of `images`, with the composite first. It can then describe others too.

    Its *maps* are the images, each of them under each blur, and the composite's curvature. They take much memory, so
    those of a large mask are made slab by slab.

    Args:
        noise: that of the composite.
    """

    def __init__(self, images: np.ndarray, grid: Grid, sample: Sequence[Slab], noise: float) -> None:
        self._count, self._images, self._grid = len(images), images, grid
        self.widths = [width * max(grid.pitch, FINEST) for width in WIDTHS[: 1 + grid.size // VOXELS_PER_WIDTH]]
        is_clean = noise**2 < MOST_NOISE * np.var(images[0])
        self._has_curvature = is_clean and len(self.widths) == len(WIDTHS)
        self._kept: np.ndarray | None = None

        self._sampled = np.hstack(in_threads(lambda part: self._maps_of(part, images)[:, part.own], sample))
        self._typical_edge = float(np.median(self._sampled[-1]))
        self._classes = None
        if is_clean and (classes := min(grid.size // VOXELS_PER_CLASS, MOST_CLASSES)) > 1:
            kinetics = self._kinetics(self._sampled[:, :: 1 + self._sampled.shape[1] // 20_000])
            self._classes = Classes.of(kinetics.astype(float), classes)

    def sampled_columns(self, some: slice) -> np.ndarray:
        """X in some voxels of the sample, with a row for each of its columns."""
        shared, membership, slopes = self._parts_of(self._sampled[:, some])
        return np.vstack([shared, *(membership * slope for slope in slopes)])

    def times(self, coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
        """X times each row of the coefficients, in every voxel of the mask."""
        found = np.empty((len(coefficients), self._grid.size), dtype=np.float32)

        def fill(part: Part) -> None:
            found[:, part.voxels[part.own]] = self.times_in(part, coefficients, images)[:, part.own]

        in_threads(fill, slabs_of(self._grid))
        return found

    def times_in(self, part: Part, coefficients: np.ndarray, images: np.ndarray) -> np.ndarray:
        """The same in one part, with its margin. X itself would be large, and is never formed."""
        maps, weights = self._maps_of(part, images), coefficients.astype(np.float32)
        found = np.empty((len(weights), part.grid.size), dtype=np.float32)
        for start in range(0, part.grid.size, AT_ONCE):
            some = slice(start, start + AT_ONCE)
            shared, membership, slopes = self._parts_of(maps[:, some])
            of_classes = weights[:, len(shared) :].reshape(len(weights) * len(slopes), len(membership)) @ membership
            by_slope = of_classes.reshape(len(weights), *slopes.shape)
            found[:, some] = weights[:, : len(shared)] @ shared + np.sum(slopes * by_slope, axis=1)
        return found

    def _maps_of(self, part: Part, images: np.ndarray) -> np.ndarray:
        if part.grid is not self._grid or images is not self._images:
            return self._maps(images.take(part.voxels, axis=1), part.grid)
        if self._kept is None:  # those of a small mask are made only once
            self._kept = self._maps(images, part.grid)
        return self._kept

    def _maps(self, images: np.ndarray, grid: Grid) -> np.ndarray:
        count = self._count
        maps = np.empty((count * (1 + len(self.widths)) + CURVATURES * self._has_curvature, grid.size), np.float32)
        maps[:count] = images
        for number, width in enumerate(self.widths, 1):
            blur = Blur(grid, width)
            for row, image in enumerate(images, number * count):
                maps[row] = blur(image)
        if self._has_curvature:
            maps[-CURVATURES:] = _curvatures(maps[0], maps[count], Blur(grid, self.widths[1]), grid)
        return maps

    def _parts_of(self, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns that all voxels share; each voxel's share in each class; and the fields that multiply those."""
        constant = np.ones((1, maps.shape[1]), dtype=np.float32)
        if self._has_curvature:
            is_edge = maps[-1] / (maps[-1] + self._typical_edge)
            shared = np.vstack([constant, maps[:-1], maps[-CURVATURES:-1] * is_edge])
        else:
            shared = np.vstack([constant, maps])
        if not self._classes:
            return shared, constant[:0], constant[:0]
        place = self._classes.place(self._kinetics(maps))
        detail = maps[0] - maps[2 * self._count]
        return shared, self._classes.membership(place), np.vstack([constant, place[:2], detail])

    def _kinetics(self, maps: np.ndarray) -> np.ndarray:
        """Each image between its first two blurs: clean enough to tell a voxel's class."""
        count = self._count
        return (maps[count : 2 * count] + maps[2 * count : 3 * count]) / 2


def _curvatures(sharp: np.ndarray, smooth: np.ndarray, blur: Blur, grid: Grid) -> list[np.ndarray]:
    """Of each image, the second derivative across the local sheet of tissue, and that in all directions.

    With them a fit can smooth along the cortex. They are followed by the squared gradient, which shows the edges.
    """
    differences = _Differences(grid)
    structure = differences.structure(smooth, blur)
    strength = sum((structure[axis, axis] for axis in differences.axes), np.full(grid.size, 1e-30, np.float32))
    found: list = []
    for values in (sharp, smooth):
        bends = differences.bends(values)
        found.append(sum(structure[pair] * bends[pair] for pair in bends) / strength)
        found.append(sum((bends[axis, axis] for axis in differences.axes), np.zeros_like(strength)))
    return [*found, strength]


class _Differences:
    """Central differences within a mask. At its border a voxel stands in for the neighbour that it lacks."""

    def __init__(self, grid: Grid) -> None:
        own = np.arange(grid.size)
        self._following, self._previous = grid.neighbours, np.tile(own, (len(grid.neighbours), 1))
        self.axes = []
        for axis, following in enumerate(self._following):
            has_next = following != own
            self._previous[axis, following[has_next]] = own[has_next]
            if has_next.any():
                self.axes.append(axis)
        self._pairs = list(combinations_with_replacement(self.axes, 2))

    def slope(self, values: np.ndarray, axis: int) -> np.ndarray:
        return (values.take(self._following[axis]) - values.take(self._previous[axis])) / 2

    def structure(self, values: np.ndarray, blur: Blur) -> dict[tuple[int, int], np.ndarray]:
        """The structure tensor: blurred products of the slopes along each two axes."""
        slopes = {axis: self.slope(values, axis) for axis in self.axes}
        return {(a, b): blur(slopes[a] * slopes[b]) for a, b in self._pairs}

    def bends(self, values: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        """Second derivatives along each two axes. The mixed ones count twice."""
        found = {}
        for axis in self.axes:
            following, previous = values.take(self._following[axis]), values.take(self._previous[axis])
            found[axis, axis] = following + previous - 2 * values
            step = following - previous
            found |= {(axis, other): self.slope(step, other) for other in self.axes if other > axis}
        return found
