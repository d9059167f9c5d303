"""A Gaussian filter that averages over a mask alone, so that the rim is not pulled towards zero."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid, runs_of
from tvpatlak.tv.simd import LANES, kernel, load, span, store

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
BLOCKS_PER_THREAD = 50_000  # with fewer, starting a thread costs more than it saves


class Blur:
    """G: a Gaussian average over the voxels of a grid. Its rows sum to one, also at the edge of the image."""

    def __init__(self, grid: Grid, fwhm: float) -> None:
        sigmas = fwhm / FWHM_PER_SIGMA / grid.spacing
        box = grid.mask[grid.box]
        radii = np.minimum(np.ceil(3.5 * sigmas).astype(int), np.array(box.shape) - 1)
        padding = [(0, radius) for radius in radii]  # rows must not run into each other
        padded = np.pad(box, padding)
        strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
        self._margin = int(np.max(radii * strides)) + LANES
        where = np.pad(padded.ravel(), self._margin)
        self._into_box = runs_of(where)
        self._out_of_box = np.ascontiguousarray(self._into_box[:, [1, 0, 2]])
        self._passes = [
            (np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2).astype(np.float32), int(stride))
            for radius, sigma, stride in zip(radii, sigmas, strides, strict=True)
            if radius
        ]
        # No pass is needed in the padding, and the last only in the mask.
        in_box, in_mask = (self._margin + _blocks(np.pad(part, padding)) for part in (np.ones_like(box), box))
        self._blocks = [in_box] * (len(self._passes) - 1) + [in_mask]
        self._buffers = np.zeros((2, where.size), dtype=np.float32)
        self._size = grid.size

    @cached_property
    def _scale(self) -> np.ndarray:
        return 1 / self.total(np.ones(self._size, dtype=np.float32))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """In single precision, if the values are."""
        return np.multiply(self.total(values), self._scale, dtype=np.result_type(values, np.float32))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self.total(values * self._scale).astype(float)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum that G would divide. At the edge it has fewer terms, and so no more noise than inside."""
        source, target = self._buffers
        source.fill(0)
        _copy(self._into_box, np.ascontiguousarray(values, dtype=np.float32), source)
        for (taps, stride), blocks in zip(self._passes, self._blocks, strict=False):
            _in_threads(partial(_convolve, source, target, taps, stride), blocks)
            source, target = target, source
        sums = np.empty(self._size, dtype=np.float32)
        _copy(self._out_of_box, source, sums)
        return sums


def _in_threads(work: Callable[[np.ndarray], None], blocks: np.ndarray) -> None:
    threads = min(THREADS, len(blocks) // BLOCKS_PER_THREAD)
    if threads < 2:
        work(blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, np.array_split(blocks, threads)))


def _blocks(flags: np.ndarray) -> np.ndarray:
    """Where each block of `LANES` voxels starts that holds a true one."""
    whole = np.pad(flags.ravel(), (0, -flags.size % LANES))
    return LANES * np.flatnonzero(np.packbits(whole).view(np.uint16))


@kernel
def _copy(runs: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Each run has its start in the source, its start in the target, and its length."""
    for n in range(len(runs)):
        start, place, length = runs[n]
        for k in range(length):
            target[np.uint64(place + k)] = source[np.uint64(start + k)]


@kernel
def _convolve(source: np.ndarray, target: np.ndarray, taps: np.ndarray, stride: int, blocks: np.ndarray) -> None:
    for n in span(0, len(blocks)):
        i = blocks[n]
        total = taps[0] * load(source, i)
        for k in range(1, len(taps)):
            total = total + taps[k] * (load(source, i - k * stride) + load(source, i + k * stride))
        store(target, i, total)
