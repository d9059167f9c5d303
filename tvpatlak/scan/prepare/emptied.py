"""Voxels that some frames lack, and that a program has filled with zeros in place of NaN.

A converter does that to a missing slice. Motion correction does it where the head left the field of view, and its
interpolation then fades the end slice by degrees.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from tvpatlak.scan.prepare.survey import SIGMA_PER_MEDIAN
from tvpatlak.tv.grid import bounding_box

LEAST_VOXELS = 4
SIGMAS = 7  # of the noise, by which a voxel is usually above zero
BRIGHT, AIR = 0.3, 0.05  # of the mask's mean
RARE = 0.01  # of a typical slice. Where zeros are more common, low counts explain them
MUCH = 0.25  # of the mask
TILE, LEAST_TILES = 4, 6  # voxels along the side of the parts of a slice whose scatter shows the noise
LEAST_FADING = 0.04  # of a slice's activity over its neighbour's
CUT = 0.8  # of the next slice's area. An end of the mask that is so large is a cut through the body
HOT = 3  # times a typical part of a slice. Urine may fill one slice long before the next
DEEPEST = 3  # slices from a face of the image


@dataclass(frozen=True)
class Emptied:
    """The `voxels` as an image, and the indices of the `frames` in which they are lacking.

    If it `is_much` of the mask, it is those frames that must go.
    """

    voxels: np.ndarray
    frames: list[int]
    is_much: bool


def emptied(curves: np.ndarray, domain: np.ndarray) -> Emptied | None:
    """`curves` has a row for each frame, and a column for each voxel of the `domain`."""
    zeros = {index: lacking for index in range(len(curves)) if (lacking := _zeros(curves, index, domain)).size}
    voxels = np.zeros(domain.shape, dtype=bool)
    frames = set(zeros)
    if zeros:
        voxels[domain] = np.isin(np.arange(curves.shape[1]), np.concatenate(list(zeros.values())))
    box = bounding_box(domain)
    columns = np.full(domain[box].shape, -1, dtype=np.int32)
    columns[domain[box]] = np.arange(curves.shape[1], dtype=np.int32)
    for axis, direction in product(range(3), (1, -1)):
        frames |= _mark_faded(curves, *(np.moveaxis(part, axis, 0)[::direction] for part in (columns, voxels[box])))
    return Emptied(voxels, sorted(frames), np.count_nonzero(voxels) > MUCH * curves.shape[1]) if frames else None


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


def _mark_faded(curves: np.ndarray, columns: np.ndarray, marked: np.ndarray) -> set[int]:
    """Mark the slices that fade at the start of the first axis, and return the frames in which they do.

    Kinetics differ little from one slice to the next. So the ratio of two neighbours keeps as steady at the end as it
    does further in. `columns` has each voxel's column of the `curves`, or −1.
    """
    if len(columns) < 2 * DEEPEST or np.count_nonzero(columns[0] >= 0) < CUT * np.count_nonzero(columns[1] >= 0):
        return set()
    own = columns[: DEEPEST + 3] >= 0
    places, level = np.indices(own.shape[1:]), curves[:, :: 1 + curves.shape[1] // 10_000].mean()
    # After a nod, a slice fades on one side only.
    sides = [side for along in places for side in (along < along.max() / 3, along > 2 * along.max() / 3)]

    def ratios(depth: int, side: np.ndarray) -> tuple[np.ndarray, float]:
        both = side & own[depth] & own[depth + 1] & ~marked[depth] & ~marked[depth + 1]
        outer, inner = curves[:, columns[depth][both]], curves[:, columns[depth + 1][both]]
        if inner.sum() < AIR * level * inner.size:  # as in the margin for a PSF, where the ratio is all noise
            return np.ones(len(curves)), np.inf
        return _ratios(outer, inner, np.argwhere(both))

    frames: set[int] = set()
    for depth in range(DEEPEST):
        for side in (own[depth], *sides):
            ratio, error = ratios(depth, side)
            stands_out = np.ptp(ratio) > max(LEAST_FADING, 1.5 * SIGMAS * error)
            if stands_out and np.ptp(ratio) > 3 * np.ptp(ratios(depth + 2, side)[0]):
                marked[depth] |= own[depth]
                frames |= {*np.flatnonzero(1 - ratio > np.ptp(ratio) / 4).tolist()}
                break
        if not marked[depth].any():
            break
    return frames


def _ratios(outer: np.ndarray, inner: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float]:
    """One slice's curves over the next one's, as a share of the highest such ratio; and its standard error."""
    tiles = np.unique(places // TILE @ [2**20, 1], return_inverse=True)[1]
    if tiles.max(initial=0) + 1 < LEAST_TILES:
        return np.ones(len(outer)), np.inf
    outer, inner = (np.array([np.bincount(tiles, frame) for frame in part]) for part in (outer, inner))
    level = (outer + inner).max(axis=0) / np.bincount(tiles)
    outer, inner = (part[:, level <= HOT * np.median(level)] for part in (outer, inner))
    ratio = outer.sum(axis=1) / inner.sum(axis=1)
    levelled = outer / ratio[:, None]
    scatter = levelled - inner * levelled.sum(axis=0) / inner.sum(axis=0)
    return ratio / ratio.max(), float(np.median(np.linalg.norm(scatter, axis=1) / inner.sum(axis=1)))
