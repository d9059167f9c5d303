"""Voxels that some frames lack, and that a program has filled with zeros in place of NaN.

A converter does that to a missing slice. Motion correction does it where the head left the field of view, and its
interpolation then fades the end slice by degrees.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvpatlak.scan.prepare.survey import SIGMA_PER_MEDIAN

LEAST_VOXELS = 4
SIGMAS = 7  # of the noise, by which a voxel is usually above zero
BRIGHT = 0.3  # of the mask's mean
RARE = 0.01  # of a typical slice. Where zeros are more common, low counts explain them
MOST = 0.25  # of the mask. If more is empty, it is the frame that must go
TILE, LEAST_TILES = 4, 6  # voxels along the side of the parts of a slice whose scatter shows the noise
LEAST_FADING = 0.04  # of a slice's activity over its neighbour's
DEEPEST = 3  # slices from a face of the image


@dataclass(frozen=True)
class Emptied:
    """The `voxels` as an image, and the indices of the `frames` in which they are lacking."""

    voxels: np.ndarray
    frames: list[int]


def emptied(curves: np.ndarray, domain: np.ndarray) -> Emptied | None:
    """`curves` has a row for each frame, and a column for each voxel of the `domain`."""
    zeros = {index: lacking for index in range(len(curves)) if (lacking := _zeros(curves, index, domain)).size}
    voxels = np.zeros(domain.shape, dtype=bool)
    frames = set(zeros)
    if zeros:
        voxels[domain] = np.isin(np.arange(curves.shape[1]), np.concatenate(list(zeros.values())))
    for axis in range(3):
        for direction in (1, -1):
            frames |= _mark_faded(curves, domain, voxels, axis, direction)
    if not frames or np.count_nonzero(voxels) > MOST * curves.shape[1]:
        return None
    return Emptied(voxels, sorted(frames))


def _zeros(curves: np.ndarray, index: int, domain: np.ndarray) -> np.ndarray:
    """The voxels that are exactly zero in this frame, and bright in others: beyond the noise, or in patches."""
    zeros = np.flatnonzero(curves[index] == 0)
    if not LEAST_VOXELS <= len(zeros) < curves.shape[1]:
        return zeros[:0]
    sample = curves[:, :: 1 + curves.shape[1] // 10_000]
    mean = sample.mean(axis=1, keepdims=True).clip(1e-30)
    noise = SIGMA_PER_MEDIAN * np.percentile(np.abs((sample / mean)[index] - (sample / mean).mean(axis=0)), 70)
    shares = curves[:, zeros] / mean
    usual = shares.sum(axis=0) / np.maximum(np.count_nonzero(shares, axis=0), 1)
    is_bright = usual > BRIGHT
    is_lacking = is_bright & (np.count_nonzero(shares, axis=0) > 1) & (usual > SIGMAS * noise)
    if np.count_nonzero(is_bright & ~is_lacking) >= LEAST_VOXELS:
        is_lacking |= is_bright & _in_patches(curves[index] == 0, domain)[zeros]
    return zeros[is_lacking] if np.count_nonzero(is_lacking) >= LEAST_VOXELS else zeros[:0]


def _in_patches(is_zero: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Which zeros lie in or beside a square of nine in their slice, in a frame whose typical slice has hardly any."""
    image = np.zeros(domain.shape, dtype=bool)
    image[domain] = is_zero
    zeros, sizes = image.sum(axis=(0, 1)), domain.sum(axis=(0, 1))
    if np.median(zeros[sizes > 0] / sizes[sizes > 0]) > RARE:
        return np.zeros_like(is_zero)
    square = np.ones((3, 3, 1), dtype=bool)
    return ndimage.binary_propagation(ndimage.binary_erosion(image, square), square, image)[domain]


def _mark_faded(curves: np.ndarray, domain: np.ndarray, voxels: np.ndarray, axis: int, direction: int) -> set[int]:
    """Add to `voxels` the slices at one face of the image that fade, and return the frames in which they do.

    Kinetics differ little from one slice to the next. So the ratio of two neighbours keeps as steady at the face as it
    does further in.
    """
    own, marked = (np.moveaxis(part, axis, 0)[::direction] for part in (domain, voxels))
    if len(own) < 2 * DEEPEST or not own[0].any():
        return set()
    columns = np.zeros(domain.shape, dtype=np.int32)
    columns[domain] = np.arange(curves.shape[1])
    columns = np.moveaxis(columns, axis, 0)[::direction]

    def ratios(depth: int) -> tuple[np.ndarray, float]:
        """A slice over the next, in each frame, as a share of its highest; and the standard error of that."""
        both = own[depth] & own[depth + 1] & ~marked[depth] & ~marked[depth + 1]
        tiles = np.unique(np.argwhere(both) // TILE, axis=0, return_inverse=True)[1].ravel()
        if tiles.max(initial=0) + 1 < LEAST_TILES:
            return np.ones(len(curves)), np.inf
        outer, inner = (
            np.array([np.bincount(tiles, frame) for frame in curves[:, columns[place][both]]])
            for place in (depth, depth + 1)
        )
        ratio = outer.sum(axis=1) / inner.sum(axis=1)
        scatter = outer / ratio[:, None] - inner * (outer / ratio[:, None]).sum(axis=0) / inner.sum(axis=0)
        error = np.linalg.norm(scatter, axis=1) / inner.sum(axis=1)
        return ratio / ratio.max(), float(np.median(error))

    frames: set[int] = set()
    for depth in range(DEEPEST):
        ratio, error = ratios(depth)
        if np.ptp(ratio) > max(LEAST_FADING, 1.5 * SIGMAS * error, 3 * np.ptp(ratios(depth + 2)[0])):
            marked[depth] |= own[depth]
            frames |= {*np.flatnonzero(1 - ratio > np.ptp(ratio) / 4).tolist()}
        elif not marked[depth].any():
            break
    return frames
