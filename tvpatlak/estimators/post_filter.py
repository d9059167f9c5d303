"""A Gaussian post-filter: its width as the noise shows it, and its inverse.

The filter multiplies each spatial frequency by a factor H that is small but never zero, so 16 bits keep nearly all that
it hides. The inverse takes a frame to its cosine transform, multiplies that by

    (1)  H (1 + ε) / (H² + ε),

and goes back. That is 1/H wherever H² is well above ε, and it leaves the mean as it is.

Before any filter, reconstructed noise is nearly independent between neighbours. So the more alike the noise of
neighbouring voxels is, the wider the filter was.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage, optimize

from tvpatlak.tv.grid import FWHM_PER_SIGMA, bounding_box

EPSILON = 0.01  # no frequency is then raised more than fivefold
REACH = 3  # how far the inverse rings, in widths of the filter
UNFILTERED = 0.22  # the correlation between neighbours that OSEM's own noise stays below
FEWEST_PAIRS = 500  # of neighbours along an axis, to measure by
WIDEST = 12  # voxels
FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128  # radians per voxel, over which spectra are summed
BRIGHT = 0.2  # of a typical voxel. Zeros beside as much activity were put there by a mask


def response(fwhm: float, frequencies: np.ndarray) -> np.ndarray:
    """H of a Gaussian that is sampled at the voxels. `fwhm` is in voxels, and `frequencies` in radians per voxel."""
    if fwhm < 0.1:
        return np.ones(len(frequencies))
    sigma = fwhm / FWHM_PER_SIGMA
    places = np.arange(-int(4 * sigma + 1), int(4 * sigma + 1) + 1)
    taps = np.exp(-0.5 * (places / sigma) ** 2)
    return np.cos(np.outer(frequencies, places)) @ taps / taps.sum()


def widths_in_noise(fields: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each axis, the width in voxels of the filter that would give white noise the texture of these fields.

    It is 0 if the noise looks unfiltered, and NaN along an axis that has too few voxels. `fields` has a row for each.
    """
    volumes = np.full((len(fields), *mask.shape), np.nan, dtype=np.float32)
    volumes[:, mask] = fields
    widths = np.full(mask.ndim, np.nan)
    for axis in range(mask.ndim):
        first = np.diff(volumes, axis=axis + 1)
        second = np.diff(first, axis=axis + 1)
        if np.count_nonzero(np.isfinite(second[0])) < FEWEST_PAIRS:
            continue
        powers = [np.nanmean(np.square(part), dtype=float) for part in (volumes, first, second)]
        if min(powers) == 0:
            continue
        # Motion and misfit add smooth patterns, which would pass for a wide filter. Differences hardly see them.
        by_each_order = [_width(powers[order + 1] / powers[order], order) for order in (0, 1)]
        widths[axis] = min(by_each_order) if 1 - powers[1] / powers[0] / 2 > UNFILTERED else 0
    return widths


def _width(ratio: float, order: int) -> float:
    """At which one more difference between neighbours multiplies the power of filtered white noise by this ratio."""
    difference = 2 - 2 * np.cos(FREQUENCIES)

    def excess(fwhm: float) -> float:
        power = response(fwhm, FREQUENCIES) ** 2 * difference**order
        return power @ difference / power.sum() - ratio

    if excess(0) <= 0:
        return 0.0
    return WIDEST if excess(WIDEST) > 0 else optimize.brentq(excess, 0, WIDEST, xtol=1e-3)


@dataclass(frozen=True)
class _Gaps:
    """Where a frame has no data, the nearest voxel that has, and how much of the inverse each voxel can bear."""

    missing: np.ndarray
    nearest: np.ndarray
    trust: np.ndarray


class Inverse:
    """It undoes the filter in and around a `region`, in one frame at a time. `widths` are in voxels, for each axis.

    A mask or NaN cuts a frame off more sharply than any filtered image could fall, and would ring. So such voxels get
    the value of the nearest one that has data, and the inverse fades out towards them. `masked` flags further such
    voxels.
    """

    def __init__(self, widths: np.ndarray, region: np.ndarray, masked: np.ndarray | None = None) -> None:
        self._widths = widths
        sides = zip(bounding_box(region), region.shape, REACH * widths, strict=True)
        self.box = tuple(_quick_span(side, length, int(np.ceil(reach)) + 1) for side, length, reach in sides)
        shape = region[self.box].shape
        self._axes = [axis for axis, length in enumerate(shape) if length > 1 and widths[axis] > 0]
        factors = (response(width, np.pi * np.arange(n) / n) for width, n in zip(widths, shape, strict=True))
        h = np.einsum("i,j,k->kji", *factors).astype(np.float32)  # with x fastest, as files hold frames
        self._gain = h * np.float32(1 + EPSILON) / (h**2 + np.float32(EPSILON))
        self._masked = None if masked is None else masked[self.box]
        self._gaps: _Gaps | None = None

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        result = volume.copy(order="K")  # an array with time fastest is slow to read, so it is read once
        frame = result[self.box]
        missing = ~np.isfinite(frame) if self._masked is None else ~np.isfinite(frame) | self._masked
        if not missing.any():
            result[self.box] = self._inverted(frame)
        elif not missing.all():
            gaps = self._gaps_of(missing)
            filled = frame.ravel()[gaps.nearest]
            result[self.box] += gaps.trust * (self._inverted(filled) - filled)
        return result

    def _inverted(self, frame: np.ndarray) -> np.ndarray:
        axes = [2 - axis for axis in self._axes]
        spectrum = fft.dctn(np.ascontiguousarray(frame.T, dtype=np.float32), axes=axes, workers=-1)
        spectrum *= self._gain
        return fft.idctn(spectrum, axes=axes, workers=-1, overwrite_x=True).T

    def _gaps_of(self, missing: np.ndarray) -> _Gaps:
        """Most frames lack the same voxels as the one before."""
        if self._gaps is None or not np.array_equal(self._gaps.missing, missing):
            indices = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            depth = ndimage.distance_transform_edt(~missing, 1 / np.maximum(self._widths, 0.1))  # in widths
            trust = np.clip(depth - 0.25, 0, 1).astype(np.float32)
            self._gaps = _Gaps(missing, np.ravel_multi_index(tuple(indices), missing.shape).astype(np.int32), trust)
        return self._gaps


def _quick_span(side: slice, length: int, margin: int) -> slice:
    """With the margin, and as much more as makes a length that transforms quickly."""
    start, stop = max(side.start - margin, 0), min(side.stop + margin, length)
    wanted = min(fft.next_fast_len(stop - start, real=True), length)
    start = min(start, length - wanted)
    return slice(start, start + wanted)


def cut_off(late: np.ndarray, region: np.ndarray, widths: np.ndarray) -> np.ndarray | None:
    """The voxels of a late frame that the inverse must keep away from, if there are any.

    They are its zeros, if a mask has put those beside tissue; and any face of the image that the filter has darkened,
    because it took everything beyond for zero.
    """
    zeros, found = late == 0, np.zeros(late.shape, dtype=bool)
    if zeros.any():
        rim = late[ndimage.binary_dilation(zeros) & ~zeros]
        if len(rim) and np.mean(rim > BRIGHT * np.nanmean(late[region])) > 0.05:
            found |= zeros
    for axis, end in product(range(3), (1, -1)):
        frame, inside, flags = (np.moveaxis(volume, axis, 0)[::end] for volume in (late, region, found))
        depth = int(np.ceil(widths[axis]))
        if len(frame) > 2 * depth and np.count_nonzero(inside[0]) >= FEWEST_PAIRS // 5:
            darkened = (1 + response(widths[axis], FREQUENCIES).mean()) / 2  # the share of the filter's taps within
            flags[0] |= np.nanmean(frame[0][inside[0]]) < (1 + darkened) / 2 * np.nanmean(frame[depth][inside[0]])
    return found if found.any() else None
