"""The residual of smoothing, where it is more than noise: where it lies, and how to put it back.

One strength serves the many dim voxels, and so it dims the few bright ones. With R the plain slopes less the smoothed
ones, s their local noise, e a field of the residuals, and G a blur,

    (1)  z = G(R/s) / rms G(e/s)

is at most standard normal wherever only noise was removed. A patch is a connected part of |z| > 2 that reaches 4.5
somewhere. Patches are put back from the finest blur to the widest, each from what the finer ones left. Frick, Marnitz
and Munk (2012) constrain a smoother by the same statistic.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from tvpatlak.lazy import cached_property
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.scan.estimators.deblur import Blur
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields, probe_count

WIDTHS, WIDEST = 1.7 ** np.arange(6), 24.0  # of G, in voxels; and its limit in mm
CERTAIN, PLAUSIBLE = 4.5, 2.0  # noise alone reaches the first in about one of 150,000 independent places
SIGNIFICANT_Z = 6.0  # the noise is itself estimated, and with few frames chance reaches 5.5
SIGNIFICANT_T = 5.0  # at low counts, OSEM leaves spikes in single frames. They pass for foci by z, and seldom by t
POOLED = 120  # squared residuals behind each voxel's noise, at the least
LIGHT = 0.75  # a patch is smoothed by this share of the width that found it
MOST_VOXELS, BLOCK = 3_000_000, 4.2  # a larger mask is searched in blocks of up to so many mm, a scanner's resolution
DIMMED = 0.15  # of a focus's Ki, for a warning
SMALLEST = 125.0  # mm³. No scanner resolves a patch below this, so it is put back only if it is significant
BROAD, HOT = 6000.0, 2.5  # a core of over so many mm³ is tissue and no focus, unless its Ki is this many times the mean
CORE = 0.5  # of a focus's peak


@dataclass(frozen=True)
class Focus:
    """A bright place that was dimmed. `ki` is plain Patlak's mean in its core, and `dimmed` the share of that lost.

    `voxel` is the index of its peak in the image, `size` the voxels in its core, and `z` the highest of (1) in it.
    `t` is the loss over the standard error that the core's own mean TAC gives. If it is `broad`, it is a stretch of
    ordinary tissue that was flattened, and its peak is only noise.
    """

    voxel: tuple[int, ...]
    size: int
    ki: float
    dimmed: float
    z: float
    t: float = np.inf
    broad: bool = False

    @property
    def is_significant(self) -> bool:
        return self.z > SIGNIFICANT_Z and self.t > SIGNIFICANT_T

    @property
    def surely_dimmed(self) -> float:
        """The loss, less two of its standard errors."""
        return self.dimmed * (1 - PLAUSIBLE / self.z)

    @property
    def is_surely_dimmed(self) -> bool:
        return self.is_significant and self.surely_dimmed > DIMMED

    @property
    def deserves_warning(self) -> bool:
        """As a hot focus."""
        return self.is_surely_dimmed and not self.broad


@dataclass(frozen=True)
class _Patches:
    """Those that one `width` found: a flag for each voxel of the mask, and R and z in the flagged ones."""

    voxels: np.ndarray
    width: float
    removed: np.ndarray
    z: np.ndarray


class Residual:
    """The difference between `fit.ki` and a `smoothed` map of it. `error` is the standard error of each slope.

    `in_noise` is R/s.
    """

    def __init__(self, fit: PatlakFit, grid: Grid, smoothed: np.ndarray, error: np.ndarray) -> None:
        self._fit, self._plain, self._smoothed, self._grid = fit, fit.ki, smoothed, grid
        floor = NEGLIGIBLE * rms(fit.ki) + 1e-30
        self._noise = (_local_noise(error, len(fit.curves) - 2, grid) + floor).astype(np.float32)
        probes = (noise_fields(fit, probe_count(grid)) / self._noise).astype(np.float32)
        self._probes = probes / (rms(probes) + 1e-30)
        self._left = (fit.ki - smoothed).astype(np.float32)
        self.in_noise = self._left / self._noise
        self._patches: list[_Patches] = []
        self._highest = np.zeros(grid.size, dtype=np.float32)  # of z under any blur, before anything is put back
        self._lowered = np.zeros(grid.size, dtype=bool)  # the patches where R is positive
        for width in grid.pitch * WIDTHS:
            if width <= max(WIDEST, grid.pitch):
                self._add_patches(self._z(width), width)

    def _z(self, width: float) -> np.ndarray:
        """(1), of what the finer patches have left."""
        blur = Blur(self._grid, width)
        gain = rms(np.array([rms(blur.total(probe)) for probe in self._probes])) or np.inf
        z = blur.total(self.in_noise) / gain
        np.maximum(self._highest, z, out=self._highest)
        return blur.total(self._left / self._noise) / gain if self._patches else z

    def _add_patches(self, z: np.ndarray, width: float) -> None:
        lowered, raised = _patches(z, self._grid), _patches(-z, self._grid)
        self._lowered |= lowered
        for voxels in (lowered, raised):
            if voxels.any():
                self._patches.append(_Patches(voxels, width, self._left[voxels], z[voxels]))
                self._left[voxels] -= self._light_blur(voxels, width).adjoint(self._left[voxels])

    def _light_blur(self, voxels: np.ndarray, width: float) -> Blur:
        return Blur(Grid(_region(voxels, self._grid), self._grid.spacing), LIGHT * width)

    @cached_property
    def _light_blurs(self) -> list[tuple[np.ndarray, Blur, np.ndarray]]:
        """Each may fill as much memory as several maps, so they are kept only once something is put back."""
        return [
            (np.flatnonzero(one.voxels), self._light_blur(one.voxels, one.width), ~self._spikes(one))
            for one in self._patches
        ]

    def _spikes(self, patches: _Patches) -> np.ndarray:
        """Which of their voxels are in patches that are only noise: tiny, and not significant by both z and t."""
        places, is_spike = np.flatnonzero(patches.voxels), np.zeros(len(patches.z), dtype=bool)
        sides = self._grid.spacing[np.array(self._grid.mask.shape) > 1]
        for part in _parts(patches.voxels, self._grid):
            own = np.searchsorted(places, part)
            if len(part) * sides.prod() < SMALLEST ** (len(sides) / 3):
                within_its_scatter = abs(patches.removed[own].mean()) < SIGNIFICANT_T * _error_of_mean(
                    self._fit.subset(part)
                )
                is_spike[own] = within_its_scatter or np.abs(patches.z[own]).max() < SIGNIFICANT_Z
        return is_spike

    def put_back(self, removed: np.ndarray) -> np.ndarray:
        """The part of a difference that the patches restore. The adjoint of an average keeps the sum."""
        explained, restored = np.zeros((2, len(removed)))
        for voxels, light, is_real in self._light_blurs:
            found = light.adjoint(removed[voxels] - explained[voxels])
            explained[voxels] += found  # a spike too, so that no wider patch takes it up
            restored[voxels] += found * is_real
        return restored

    def foci(self) -> list[Focus]:
        """Those brighter than the mask's mean, with the most surely dimmed first."""
        if not self._lowered.any():
            return []
        restored = self._plain - self._left
        found, level, places = [], np.abs(self._smoothed).mean(), np.flatnonzero(self._grid.mask)
        for voxels in _parts(self._lowered, self._grid):
            peak = voxels[restored[voxels].argmax()]
            core = voxels[restored[voxels] >= CORE * restored[peak]]
            if len(core) and (ki := float(self._plain[core].mean())) > level:
                voxel = tuple(map(int, np.unravel_index(places[peak], self._grid.mask.shape)))
                dimmed = float(1 - self._smoothed[core].mean() / ki)
                t = dimmed * ki / max(_error_of_mean(self._fit.subset(core)), NEGLIGIBLE * ki)
                broad = bool(len(core) * self._grid.spacing.prod() > BROAD and ki < HOT * level)
                found.append(Focus(voxel, len(core), ki, dimmed, float(self._highest[voxels].max()), t, broad))
        return sorted((focus for focus in found if focus.dimmed > 0), key=lambda focus: -focus.surely_dimmed)


def find_foci(
    fit: PatlakFit, mask: np.ndarray, spacing: np.ndarray, smoothed: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, list[Focus]]:
    """R/s in each voxel, and the foci. In a large mask R/s is that of a voxel's block, or 0 if the mask cuts that."""
    sides = np.maximum(BLOCK // spacing, 1).astype(int)
    if len(fit.ki) > MOST_VOXELS and sides.max() > 1:
        corner, blocks, means = _blocks(mask, sides)
        if 2 * means.nnz > len(fit.ki):  # or the mask is all rim
            coarse = fit.mapped(lambda array: np.apply_along_axis(means.dot, -1, array))
            residual = Residual(coarse, Grid(blocks, sides * spacing), means @ smoothed, coarse.standard_error())
            foci = [_in_voxels(focus, corner, sides) for focus in residual.foci()]
            return means.T @ (residual.in_noise * np.float32(sides.prod())), foci
    residual = Residual(fit, Grid(mask, spacing), smoothed, error)
    return residual.in_noise, residual.foci()


def _blocks(mask: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The first block's corner, which blocks lie wholly in the mask, and the matrix that averages over those."""
    box = bounding_box(mask)
    numbers = np.full(mask[box].shape, -1, dtype=np.int32)
    numbers[mask[box]] = np.arange(np.count_nonzero(mask[box]), dtype=np.int32)
    counts = numbers.shape // sides
    cut = numbers[tuple(map(slice, counts * sides))].reshape(np.column_stack([counts, sides]).ravel())
    members = cut.transpose(0, 2, 4, 1, 3, 5).reshape(*counts, sides.prod())
    whole = members.min(axis=-1) >= 0
    voxels = members[whole].ravel()
    shares = np.full(len(voxels), 1 / sides.prod(), dtype=np.float32)
    starts = np.arange(0, len(voxels) + 1, sides.prod(), dtype=np.int32)
    means = sparse.csr_array((shares, voxels, starts), shape=(len(starts) - 1, numbers.max() + 1))
    return np.array([side.start for side in box]), whole, means


def _in_voxels(focus: Focus, corner: np.ndarray, sides: np.ndarray) -> Focus:
    middle = corner + sides * focus.voxel + sides // 2
    return replace(focus, voxel=tuple(map(int, middle)), size=focus.size * int(sides.prod()))


def _error_of_mean(fit: PatlakFit) -> float:
    """The standard error of the mean slope, by the scatter of the mean TAC."""
    rss = sum(weight.mean() * fit.residual(frame).mean() ** 2 for frame, weight in enumerate(fit.weights))
    return float(np.sqrt(rss / (len(fit.curves) - 2) / fit.precision.mean()))


def _local_noise(error: np.ndarray, freedom: int, grid: Grid) -> np.ndarray:
    """s. A narrow average of the variance follows a bright spot, and a wide one cannot fall low by chance."""
    axes = sum(side > 1 for side in grid.mask[grid.box].shape) or 1
    narrow = grid.pitch * (POOLED / freedom) ** (1 / axes)
    variances = (Blur(grid, width)(error**2).astype(np.float32) for width in (narrow, 2.5 * narrow))
    return np.sqrt(np.maximum(*variances))


def _region(voxels: np.ndarray, grid: Grid) -> np.ndarray:
    """A field of flags, as a mask within the grid's box."""
    inside = grid.mask[grid.box]
    region = np.zeros(inside.shape, dtype=bool)
    region[inside] = voxels
    return region


def _parts(voxels: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """The places in a field of the flags that lie together. Noise may have cut a focus in two, so gaps are bridged."""
    region = _region(voxels, grid)
    labels = ndimage.label(ndimage.maximum_filter(region, 3))[0][region]
    ends = np.cumsum(np.bincount(labels))[1:-1]
    return np.split(np.flatnonzero(voxels)[np.argsort(labels, kind="stable")], ends)


def _patches(z: np.ndarray, grid: Grid) -> np.ndarray:
    """Flags the connected parts where z is plausible, and somewhere certain."""
    if z.max() <= CERTAIN:
        return np.zeros(grid.size, dtype=bool)
    plausible = z > PLAUSIBLE
    region = _region(plausible, grid)
    labels, count = ndimage.label(region)
    labels = labels[region]
    is_patch = np.zeros(count + 1, dtype=bool)
    is_patch[labels[z[plausible] > CERTAIN]] = True
    flags = np.zeros(grid.size, dtype=bool)
    flags[plausible] = is_patch[labels]
    return flags
