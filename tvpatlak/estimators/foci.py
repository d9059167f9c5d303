"""The residual of smoothing, where it is more than noise: where it lies, and how to put it back.

One strength serves the many dim voxels, and so it dims the few bright ones. With R the plain slopes less the smoothed
ones, s their local noise, e a field of the residuals, and G a blur,

    (1)  z = G(R/s) / rms G(e/s)

is at most standard normal wherever only noise was removed. A patch is a connected part of |z| > 2 that reaches 4
somewhere. Patches are sought from the finest blur to the widest, each from what the finer ones left. Frick, Marnitz
and Munk (2012) constrain a smoother by the same statistic.

Noise makes patches too, most of all at low counts, where OSEM leaves spikes in single frames. A true patch is still
there when any one frame is left out, so each is held against the jackknife's standard error of its own mean TAC:

    (2)  t = mean R / standard error

It must also reach a z of 6, unless the summed frames show it too. Their noise is independent of the slope's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.parts import Coarse
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields, probe_count

WIDTHS, WIDEST = 1.7 ** np.arange(6), 24.0  # of G, in voxels; and its limit in mm
LIKELY, PLAUSIBLE = 4.0, 2.0  # noise alone reaches the first in about one of 16,000 independent places
SIGNIFICANT_Z = 6.0  # the noise is itself estimated, and with few frames chance reaches 5.5
SIGNIFICANT_T, LEAST_T = 5.0, 3.0  # for a warning, and for any patch
BRIGHTER, CLEAR = 0.3, 3.0  # the summed frames show a patch that is so much brighter, by so many times their noise
POOLED = 120  # squared residuals behind each voxel's noise, at the least
LIGHT = 0.75  # a patch is smoothed by this share of the width that found it
DIMMED = 0.15  # of a focus's Ki, for a warning
SMALLEST = 250.0  # mm³. A clinical scanner blurs a point to about this, and a scan can have hundreds of such spikes
BY_CHANCE = 1e-4  # so a patch that small needs a t that noise reaches no more often than this
BROAD, HOT = 3000.0, 2.5  # a patch of over so many mm³ is ordinary tissue, unless its Ki is this many times the mean
CORE = 0.5  # of a focus's peak


@dataclass(frozen=True)
class Focus:
    """A bright place that was dimmed. `ki` is plain Patlak's mean in its core, and `dimmed` the share of that lost.

    `voxel` is the index of its peak in the image, `size` the voxels in its core, and `z` the highest of (1) in it.
    `t` is the loss over the standard error that the core's own mean TAC gives. If it is `broad`, it is a stretch of
    ordinary tissue that was flattened; its peak is only noise, and its core is the half that is brighter in the
    summed frames.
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
class _Patch:
    """Its `voxels` are places in a field. It was found by a blur of this `width`, and is real or a spike."""

    voxels: np.ndarray
    width: float
    is_real: bool


class Residual:
    """The difference between the plain slopes and a `smoothed` map of them, both on the `coarse` grid.

    `in_noise` is R/s.
    """

    def __init__(self, coarse: Coarse, smoothed: np.ndarray) -> None:
        fit, grid = coarse.fit, coarse.grid
        self.coarse, self._fit, self._grid, self._smoothed = coarse, fit, grid, smoothed
        self._places = np.flatnonzero(grid.mask)
        floor = NEGLIGIBLE * rms(fit.ki) + 1e-30
        self._noise = (_local_noise(fit.standard_error(), len(fit.curves) - 2, grid) + floor).astype(np.float32)
        probes = (noise_fields(fit, probe_count(grid)) / self._noise).astype(np.float32)
        self._probes = probes / (rms(probes) + 1e-30)
        self._left = (fit.ki - smoothed).astype(np.float32)
        self.in_noise = self._left / self._noise
        self._standing_out = _standing_out(fit, grid, self._noise, floor)
        self.patches: list[_Patch] = []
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
        return blur.total(self._left / self._noise) / gain if self.patches else z

    def _add_patches(self, z: np.ndarray, width: float) -> None:
        lowered, raised = _patches(z, self._grid), _patches(-z, self._grid)
        self._lowered |= lowered
        for voxels in (*_parts(lowered, self._grid), *_parts(raised, self._grid)):
            removed = self._left[voxels]
            is_real = self._is_real(voxels, np.abs(z[voxels]).max(), removed)
            if not is_real and abs(self._t(voxels, removed.mean())) > LEAST_T:
                continue  # it is no spike, and may be part of a patch that a wider blur will find
            self.patches.append(_Patch(voxels, width, is_real))
            light = _light_blur(self._places[voxels], self._grid, width)
            self._left[voxels] -= light.adjoint(self._left[voxels])

    def _is_real(self, voxels: np.ndarray, z: float, removed: np.ndarray) -> bool:
        is_seen_in_sum = removed.mean() > 0 and self._standing_out[voxels].mean() > 0
        if z < SIGNIFICANT_Z and not is_seen_in_sum:
            return False
        return abs(self._t(voxels, removed.mean())) > self._least_t(removed)

    def _t(self, voxels: np.ndarray, removed: float) -> float:
        """(2), for these voxels."""
        return float(removed / max(_error_of_mean(self._fit.subset(voxels)), NEGLIGIBLE * abs(removed), 1e-30))

    def _least_t(self, removed: np.ndarray) -> float:
        """What t must pass. That is far more if most of what was `removed` lies in too few voxels to be resolved."""
        sides = self._grid.spacing[np.array(self._grid.mask.shape) > 1]
        carriers = np.sum(removed) ** 2 / np.sum(removed**2)  # as many voxels as it would fill evenly
        if carriers * sides.prod() > SMALLEST ** (len(sides) / 3):
            return LEAST_T
        return float(special.stdtrit(len(self._fit.curves) - 2, 1 - BY_CHANCE))

    def foci(self, mask: np.ndarray) -> list[Focus]:
        """Those brighter than the mean, with the most surely dimmed first. `mask` has the image's own voxels."""
        if not self._lowered.any():
            return []
        plain, level, places = self._fit.ki, np.abs(self._smoothed).mean(), np.flatnonzero(mask)
        restored, found = plain - self._left, []
        for voxels in _parts(self._lowered, self._grid):
            peak = voxels[restored[voxels].argmax()]
            core = voxels[restored[voxels] >= CORE * restored[peak]]
            if not len(core):
                continue
            # The core was picked for its high Ki, so noise has raised that.
            is_hot = plain[core].mean() - PLAUSIBLE * self._noise[core].mean() > HOT * level
            is_broad = len(voxels) * self._grid.spacing.prod() > BROAD and not is_hot
            if is_broad:
                core = voxels[self._standing_out[voxels] >= np.median(self._standing_out[voxels])]
            ki, z = float(plain[core].mean()), float(self._highest[voxels].max())
            removed = plain[core] - self._smoothed[core]
            lost = float(removed.mean())
            if ki > level and lost > 0 and self._is_real(core, z, removed):
                in_peak = np.unravel_index(places[self.coarse.voxels_of(peak[None])], mask.shape)
                voxel = tuple(int(np.ceil(along.mean())) for along in in_peak)
                size = len(self.coarse.voxels_of(core))
                found.append(Focus(voxel, size, ki, lost / ki, z, self._t(core, lost), bool(is_broad)))
        return sorted(found, key=lambda focus: -focus.surely_dimmed)


class Refit:
    """Puts the patches of a residual back, in the voxels of `grid`."""

    def __init__(self, residual: Residual, grid: Grid) -> None:
        self._patches = []
        places = np.flatnonzero(grid.mask)
        for patch in residual.patches:
            voxels = residual.coarse.voxels_of(patch.voxels)
            self._patches.append((voxels, places[voxels], patch))
        self._grid = grid

    def __call__(self, removed: np.ndarray) -> np.ndarray:
        """The part of a difference that the patches restore. The adjoint of an average keeps the sum."""
        explained, restored = np.zeros((2, len(removed)), dtype=removed.dtype)
        for voxels, places, patch in self._patches:
            found = _light_blur(places, self._grid, patch.width).adjoint(removed[voxels] - explained[voxels])
            explained[voxels] += found  # a spike too, so that no wider patch takes it up
            if patch.is_real:
                restored[voxels] += found
        return restored


def find_foci(
    fit: PatlakFit, mask: np.ndarray, spacing: np.ndarray, smoothed: np.ndarray
) -> tuple[np.ndarray, list[Focus]]:
    """R/s in each voxel, and the foci. In a large mask R/s is that of a voxel's cell, or 0 if it has none."""
    coarse = Coarse.of(fit, mask, spacing)
    residual = Residual(coarse, coarse.of_field(smoothed))
    return coarse.in_voxels(residual.in_noise), residual.foci(mask)


def _standing_out(fit: PatlakFit, grid: Grid, noise: np.ndarray, floor: float) -> np.ndarray:
    """Positive where the summed frames are clearly brighter than their surroundings. `noise` is the slope's.

    Each voxel of the surroundings counts by its brightness, so that a cortex does not stand out from its gaps.
    """
    composite = fit.composite.astype(np.float32)
    wide, brightness = Blur(grid, max(WIDEST, 6 * grid.pitch)), np.abs(composite) + np.float32(floor)
    surroundings = wide(brightness * composite) / wide(brightness)
    margin = np.maximum(BRIGHTER * np.abs(surroundings), CLEAR * fit.composite_noise * noise)
    return composite - surroundings - margin


def _light_blur(places: np.ndarray, grid: Grid, width: float) -> Blur:
    """The blur of one patch, whose `places` are flat indices in the grid's image, in order."""
    indices = np.array(np.unravel_index(places, grid.mask.shape))
    indices -= indices.min(axis=1, keepdims=True)
    region = np.zeros(indices.max(axis=1) + 1, dtype=bool)
    region[tuple(indices)] = True
    return Blur(Grid(region, grid.spacing), LIGHT * width)


def _error_of_mean(fit: PatlakFit) -> float:
    """The standard error of the mean slope, by how far it moves when each frame in turn is left out."""
    weights, integral, plasma = (part.mean(axis=1) for part in (fit.weights, fit.design.integral, fit.design.plasma))
    residuals = np.array([fit.residual(frame).mean() for frame in range(len(weights))])
    regressors = np.column_stack([integral, plasma])
    influence = np.linalg.pinv(regressors * np.sqrt(weights)[:, None]) * np.sqrt(weights)  # of each frame on the line
    leverage = np.sum(regressors * influence.T, axis=1)
    moves = influence[0] * residuals / np.maximum(1 - leverage, 1e-6)
    return float(np.sqrt(len(moves) - 1) * moves.std())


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
    if not voxels.any():
        return []
    region = _region(voxels, grid)
    region = region[bounding_box(region, 1)]
    labels = ndimage.label(ndimage.maximum_filter(region, 3))[0][region]
    ends = np.cumsum(np.bincount(labels))[1:-1]
    return np.split(np.flatnonzero(voxels)[np.argsort(labels, kind="stable")], ends)


def _patches(z: np.ndarray, grid: Grid) -> np.ndarray:
    """Flags the connected parts where z is plausible, and somewhere likely."""
    if z.max() <= LIKELY:
        return np.zeros(grid.size, dtype=bool)
    plausible = z > PLAUSIBLE
    region = _region(plausible, grid)
    labels, count = ndimage.label(region)
    labels = labels[region]
    is_patch = np.zeros(count + 1, dtype=bool)
    is_patch[labels[z[plausible] > LIKELY]] = True
    flags = np.zeros(grid.size, dtype=bool)
    flags[plausible] = is_patch[labels]
    return flags
