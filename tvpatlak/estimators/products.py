"""The scanner's sparse products, compiled. Images and sinograms are the columns of a matrix here."""

import numpy as np
from scipy import sparse

from tvpatlak.tv.simd import COMPILED, LANES, kernel, load, store


def multiply(matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """The same as `matrix @ columns` in single precision, and several times as fast."""
    if not COMPILED:
        return matrix @ columns.astype(np.float32)
    width = columns.shape[1]
    return _multiply(matrix.indptr, matrix.indices, matrix.data, _flat(columns), width)[:-LANES].reshape(-1, width)


def back_ratio(by_ray: tuple, by_pixel: tuple, x: np.ndarray, counts: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Pᵀ(counts / (Px + extra)) for each column. P is given as `Projector._by_lower_bin` has it."""
    width = x.shape[1]
    return _back_ratio(by_ray, by_pixel, _flat(x), _flat(counts), _flat(extra), width)[:-LANES].reshape(-1, width)


def _flat(columns: np.ndarray) -> np.ndarray:
    """With room at the end, if the last `LANES` of the last row reach beyond it."""
    flat = np.asarray(columns, dtype=np.float32).ravel()
    return np.concatenate([flat, np.ones(LANES, np.float32)]) if columns.shape[1] % LANES else flat


@kernel
def _multiply(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, flat: np.ndarray, width: int) -> np.ndarray:
    """A CSR matrix times `LANES` columns at once. A column's result does not depend on the others.

    The last columns go first, since lanes beyond them spill into the next row, which is written afterwards.
    """
    out, zero = np.empty((len(indptr) - 1) * width + LANES, np.float32), load(np.zeros(LANES, np.float32), 0)
    for first in range((width - 1) // LANES * LANES, -1, -LANES):
        for row in range(len(indptr) - 1):
            even = odd = zero  # two sums, so that one need not wait for the other
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                even, odd = odd, even + data[k] * load(flat, indices[k] * width + first)
            store(out, row * width + first, even + odd)
    return out


@kernel
def _back_ratio(
    by_ray: tuple, by_pixel: tuple, x: np.ndarray, counts: np.ndarray, extra: np.ndarray, width: int
) -> np.ndarray:
    """In the order of `_multiply`. A pixel is read once for both of its bins, and the ratios stay in the cache."""
    ray_count, pixel_count, zero = len(by_ray[2]) - 1, len(by_pixel[2]) - 1, load(np.zeros(LANES, np.float32), 0)
    out, ratios = np.empty(pixel_count * width + LANES, np.float32), np.empty(ray_count * LANES, np.float32)
    is_counted = np.zeros(ray_count + 1, np.bool_)
    for first in range((width - 1) // LANES * LANES, -1, -LANES):
        for ray in range(ray_count):
            is_counted[ray] = counts[ray * width + first :][:LANES].any()
        shares, pixels, starts = by_ray
        from_below = zero
        for ray in range(ray_count):
            lower = upper = zero
            is_needed = is_counted[ray] or is_counted[ray + 1]  # a ray without counts has a ratio of 0
            for k in range(np.uint64(starts[ray]), np.uint64(starts[ray + 1 if is_needed else ray])):
                value = load(x, pixels[k] * width + first)
                lower = lower + (np.float32(1) - shares[k]) * value
                upper = upper + shares[k] * value
            expected = lower + from_below + load(extra, ray * width + first)
            store(ratios, ray * LANES, load(counts, ray * width + first) / expected)
            from_below = upper
        shares, rays, starts = by_pixel
        for pixel in range(pixel_count):
            lower = upper = zero
            for k in range(np.uint64(starts[pixel]), np.uint64(starts[pixel + 1])):
                lower = lower + (np.float32(1) - shares[k]) * load(ratios, rays[k] * LANES)
                upper = upper + shares[k] * load(ratios, (rays[k] + 1) * LANES)
            store(out, pixel * width + first, lower + upper)
    return out
