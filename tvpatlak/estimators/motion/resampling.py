"""A frame at the places to which its motion takes the voxels."""

import numpy as np
from scipy import ndimage

from tvpatlak.tv.simd import COMPILED, inlined, kernel

REACH = 8  # voxels, beyond which a value no longer shows in a cubic spline


def sample_aligned(volume: np.ndarray, mapping: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """By one cubic interpolation. `voxels` has a row for each axis."""
    where = mapping[:3, :3] @ voxels + mapping[:3, 3:]
    low = np.clip(np.floor(where.min(axis=1)).astype(int) - REACH, 0, np.array(volume.shape) - 1)
    high = np.maximum(np.ceil(where.max(axis=1)).astype(int) + REACH + 1, low + 1)
    box = volume[tuple(map(slice, low, high))]
    where -= low[:, None]
    known = np.isfinite(box)
    spline = ndimage.spline_filter(np.where(known, box, 0), output=np.float32, mode="mirror")
    if COMPILED:
        values = _evaluate(np.ascontiguousarray(spline), where)
    else:
        values = ndimage.map_coordinates(spline, where, mode="mirror", prefilter=False)
    if not known.all():  # NaN would spread through a spline
        values[ndimage.map_coordinates((~known).astype(np.float32), where, order=1, mode="mirror") > 0.05] = np.nan
    return values


@kernel
def _evaluate(spline: np.ndarray, where: np.ndarray) -> np.ndarray:
    """What `ndimage.map_coordinates` does for a cubic spline, several times as fast."""
    values = np.empty(where.shape[1], dtype=np.float32)
    for n in range(len(values)):
        xs, of_x = _knots(where[0, n], spline.shape[0])
        ys, of_y = _knots(where[1, n], spline.shape[1])
        (z0, z1, z2, z3), (w0, w1, w2, w3) = _knots(where[2, n], spline.shape[2])
        total = 0.0
        for i in range(4):
            for j in range(4):
                row = spline[xs[i], ys[j]]
                total += of_x[i] * of_y[j] * (w0 * row[z0] + w1 * row[z1] + w2 * row[z2] + w3 * row[z3])
        values[n] = total
    return values


@inlined
def _knots(place: float, size: int) -> tuple[tuple, tuple]:
    """The four around a place on one axis, and the B-spline's weight for each."""
    k = int(np.floor(place))
    t, u = place - k, k + 1 - place
    knots = (_mirrored(k - 1, size), _mirrored(k, size), _mirrored(k + 1, size), _mirrored(k + 2, size))
    return knots, (u**3 / 6, 2 / 3 - t**2 + t**3 / 2, 2 / 3 - u**2 + u**3 / 2, t**3 / 6)


@kernel
def _mirrored(index: int, size: int) -> np.uint64:
    if not 0 <= index < size:
        period = max(2 * size - 2, 1)
        index = min(index % period, -index % period)
    return np.uint64(index)
