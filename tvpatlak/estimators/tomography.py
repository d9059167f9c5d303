"""The projector of a scan that has counts, and EM.

It is a 2D parallel beam. Images are stacks of shape (..., size, size), and sinograms (..., angles, bins).
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators import products
from tvpatlak.tv.simd import COMPILED

ANGLES = 128  # enough to sample an image of 128 pixels well


class Projector:
    """Each pixel's value is shared between the two nearest bins at every angle. Bins are one pixel wide.

    `forward` and `back` use the same matrix, so they are exact adjoints.
    """

    def __init__(self, size: int, angles: np.ndarray) -> None:
        self.size, self.angles = size, angles
        self.bins = 2 * int(np.ceil(size / np.sqrt(2))) + 2
        y, x = (np.indices((size, size)).reshape(2, -1, 1) - (size - 1) / 2).astype(np.float32)
        position = x * np.cos(angles, dtype=np.float32) - y * np.sin(angles, dtype=np.float32) + (self.bins - 1) / 2
        lower = position.astype(np.int32)
        upper_share = (position - lower).astype(np.float32)
        lower += self.bins * np.arange(len(angles), dtype=np.int32)
        entries = (np.stack([1 - upper_share, upper_share], -1).ravel(), np.stack([lower, lower + 1], -1).ravel())
        rows = 2 * len(angles) * np.arange(size**2 + 1, dtype=np.int32)
        self._back = sparse.csr_array((*entries, rows), shape=(size**2, len(angles) * self.bins))
        self._forward = self._back.T.tocsr()

    def forward(self, images: np.ndarray) -> np.ndarray:
        return _apply(self._forward, images, (len(self.angles), self.bins))

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        return _apply(self._back, sinograms, (self.size, self.size))

    def back_ratio(self, images: np.ndarray, counts: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """`back(counts / (forward(images) + extra))`, the heart of EM, in one compiled pass."""
        shapes = (images.shape[-2:], counts.shape, extra.shape)
        sinograms = (*images.shape[:-2], len(self.angles), self.bins)
        if not COMPILED or shapes != ((self.size, self.size), sinograms, sinograms):  # the pass checks no bounds
            return self.back(counts / (self.forward(images) + extra))
        found = products.back_ratio(*self._by_lower_bin, _columns(images), _columns(counts), _columns(extra))
        return _stack(found, images.shape)

    @cached_property
    def _by_lower_bin(self) -> tuple[tuple, tuple]:
        """One entry for each pair of bins: the upper one's share, filed under the lower. By ray, and by pixel."""
        entries = (self._back.data[1::2].copy(), self._back.indices[::2].copy(), self._back.indptr // 2)
        by_ray = sparse.csr_array(entries, shape=self._back.shape).T.tocsr()
        return (by_ray.data, by_ray.indices, by_ray.indptr), entries


def projector(size: int, angles: int = ANGLES, subset: int = 0, subsets: int = 1) -> Projector:
    """The projector for angles spread evenly over 180°, or for one of their interleaved subsets."""
    return _kept_projector(size, angles, subset, subsets)


@lru_cache(maxsize=64)
def _kept_projector(size: int, angles: int, subset: int, subsets: int) -> Projector:
    return Projector(size, np.pi * np.arange(subset, angles, subsets) / angles)


def mlem_iterates(
    sinograms: np.ndarray,
    size: int,
    subsets: int = 1,
    survival: np.ndarray | None = None,
    background: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """x ← x · Pᵀ(y / Px) / Pᵀ1, without end, from `start` or a uniform image. With subsets of the angles, it is OSEM.

    With attenuation, given as each ray's `survival`, the counts are modelled as survival·Px + background.
    """
    unrelated = np.broadcast_to(np.float32(1e-20), sinograms.shape)
    if survival is not None:
        unrelated = unrelated + background / survival
    parts = []
    for n in range(subsets):
        system, own = projector(size, sinograms.shape[-2], n, subsets), np.s_[..., n::subsets, :]
        sensitivity = np.float32(len(system.angles)) if survival is None else system.back(survival[own])
        parts.append((system, _interleave(sinograms[own]), _interleave(unrelated[own]), sensitivity))
    images = _interleave(np.ones((*sinograms.shape[:-2], size, size)) if start is None else start)
    while True:
        for system, counts, extra, sensitivity in parts:
            factors = system.back_ratio(images, counts, extra)
            images = np.multiply(images, factors, out=factors)
            images /= sensitivity
            np.maximum(images, 1e-15, out=images)  # denormal numbers are a hundred times slower
        yield images


def mlem(sinograms: np.ndarray, size: int, iterations: int, *options: Any, **named: Any) -> np.ndarray:
    """The image that `mlem_iterates` reaches after this many iterations."""
    return next(islice(mlem_iterates(sinograms, size, *options, **named), iterations - 1, None))


def _columns(stack: np.ndarray) -> np.ndarray:
    """The stack as a matrix, with a column for each image or sinogram."""
    last = np.ascontiguousarray(np.moveaxis(stack, (-2, -1), (0, 1)), dtype=np.float32)
    return last.reshape(stack.shape[-2] * stack.shape[-1], -1)


def _stack(columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.moveaxis(columns.reshape(*shape[-2:], *shape[:-2]), (0, 1), (-2, -1))


def _interleave(stack: np.ndarray) -> np.ndarray:
    """The same stack with its images side by side in memory, so that `_columns` need not copy it."""
    return _stack(_columns(stack), stack.shape)


def _apply(matrix: sparse.csr_array, stack: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return _stack(products.multiply(matrix, _columns(stack)), (*stack.shape[:-2], *shape))
