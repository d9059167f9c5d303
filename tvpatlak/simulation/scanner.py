"""A 2D parallel-beam scanner. Images are stacks of shape (..., size, size), sinograms (..., angles, bins)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.special import kl_div

from tvpatlak.lazy import cached_property
from tvpatlak.simulation import products
from tvpatlak.tv.grid import FWHM_PER_SIGMA
from tvpatlak.tv.simd import COMPILED, LANES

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


def fbp(sinograms: np.ndarray, size: int) -> np.ndarray:
    """Filtered back-projection with the band-limited ramp under a Hann window."""
    bins = sinograms.shape[-1]
    lag = np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
    ramp = np.where(lag == 0, 0.25, -(lag % 2) / np.maximum(np.pi * np.abs(lag), 1) ** 2)
    response = np.fft.rfft(ramp).real * np.cos(np.pi * np.fft.rfftfreq(2 * bins)) ** 2
    filtered = np.fft.irfft(np.fft.rfft(sinograms, 2 * bins) * response)[..., :bins]
    angles = sinograms.shape[-2]
    return projector(size, angles).back(filtered) * (np.pi / angles)


@dataclass(frozen=True)
class Reconstruction:
    """MLEM or OSEM, or filtered back-projection if `iterations` is 0; then a Gaussian filter, its width in pixels."""

    iterations: int
    subsets: int = 1
    filter_fwhm: float = 0.0

    def __call__(self, sinograms: np.ndarray, size: int) -> np.ndarray:
        """From (frames, [slices,] angles, bins) to (frames, [slices,] size, size). Slices are independent."""
        flat = sinograms.reshape(-1, *sinograms.shape[-2:])
        batches = np.split(flat, range(LANES, len(flat), LANES))
        parts = [mlem(b, size, self.iterations, self.subsets) if self.iterations else fbp(b, size) for b in batches]
        return self.filtered(np.concatenate(parts).reshape(*sinograms.shape[:-2], size, size))

    def filtered(self, images: np.ndarray) -> np.ndarray:
        sigma = self.filter_fwhm / FWHM_PER_SIGMA
        return ndimage.gaussian_filter(images, sigma, axes=range(1, images.ndim)) if sigma else images


def log_likelihood(sinograms: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Poisson log-likelihood of each sinogram, less that of a perfect fit."""
    system = projector(images.shape[-1], sinograms.shape[-2])
    return -kl_div(sinograms, system.forward(images).astype(float)).sum(axis=(-2, -1))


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
