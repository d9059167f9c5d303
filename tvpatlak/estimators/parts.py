"""Ways to spare time and memory in a large mask: samples to learn on, slabs to work through, and a coarser grid."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from tvpatlak.estimators.blur import THREADS
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid, bounding_box

SAMPLE = 150_000  # voxels on which coefficients are fitted
SLAB, MARGIN = 550_000, 6  # voxels in a slab; and the planes on each side of it that its blurs reach into
MOST_SAMPLED = 6_000_000  # voxels that are blurred for the sake of the sample
MOST_AT_ONCE = 2  # slabs, whatever the number of cores, since each takes much memory
BLOCK = 25_000  # voxels
MOST_VOXELS, COARSEST = 3_000_000, 4.2  # a larger mask gets cells of up to so many mm, which is a scanner's resolution
T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """Some voxels of a mask, on a grid of their own.

    `voxels` are their places in a field of the whole mask. `own` picks those that count, and the others are only there
    to be blurred into them.
    """

    grid: Grid
    voxels: np.ndarray
    own: np.ndarray


Slab = Callable[[], Part]  # it is made when it is needed, since all at once would fill much memory


def slabs_of(grid: Grid, step: int = 1) -> list[Slab]:
    """The whole of a mask, cut across its longest axis. Every `step`th voxel counts."""
    if grid.size <= SLAB:
        return [lambda: Part(grid, np.arange(grid.size), np.arange(0, grid.size, step))]
    planes = _Planes(grid)
    ends = 1 + np.searchsorted(planes.passed, np.linspace(0, grid.size, math.ceil(grid.size / SLAB) + 1)[1:])
    return [partial(planes.slab, first, end, step) for first, end in pairwise(np.unique([0, *ends]).tolist())]


def sample_of(grid: Grid) -> list[Slab]:
    """Voxels from all over a mask. In a very large one they lie in evenly spaced planes, so that less is blurred."""
    if grid.size <= MOST_SAMPLED:
        return slabs_of(grid, 1 + grid.size // SAMPLE)
    planes, apart = _Planes(grid), math.ceil((2 * MARGIN + 1) * grid.size / MOST_SAMPLED)
    filled = np.flatnonzero(np.diff(planes.passed, prepend=0))
    step = 1 + grid.size // apart // SAMPLE
    return [partial(planes.slab, first, first + 1, step) for first in filled[apart // 2 :: apart].tolist()]


def in_threads(work: Callable[[Part], T], slabs: Sequence[Slab]) -> list[T]:
    with ThreadPoolExecutor(min(THREADS, MOST_AT_ONCE)) as pool:
        return list(pool.map(lambda slab: work(slab()), slabs))


def block_of(grid: Grid) -> np.ndarray:
    """Flags a compact part of a mask that is small enough to be smoothed many times, or all of a small mask."""
    if grid.size <= 2 * BLOCK:
        return grid.mask
    places = np.argwhere(grid.mask)
    distance = np.abs(places - np.median(places, axis=0)).max(axis=1)
    return grid.image(distance <= np.partition(distance, BLOCK)[BLOCK])


class _Planes:
    """Those across the longest axis of a mask. `passed` counts the voxels up to the end of each."""

    def __init__(self, grid: Grid) -> None:
        self._box, self._spacing = grid.mask[grid.box], grid.spacing
        self._axis, length = int(np.argmax(self._box.shape)), max(self._box.shape)
        numbers = np.indices(self._box.shape, dtype=np.min_scalar_type(length), sparse=True)[self._axis]
        self._of_voxel = np.broadcast_to(numbers, self._box.shape)[self._box]
        others = tuple(axis for axis in range(self._box.ndim) if axis != self._axis)
        self.passed = np.cumsum(np.count_nonzero(self._box, axis=others))

    def slab(self, first: int, end: int, step: int) -> Part:
        """These planes with their margin. Every `step`th of their voxels is its own."""
        low, high = max(first - MARGIN, 0), min(end + MARGIN, len(self.passed))
        voxels = np.flatnonzero((self._of_voxel >= low) & (self._of_voxel < high))
        planes = self._of_voxel[voxels].astype(int)
        own = np.flatnonzero((planes >= first) & (planes < end))
        return Part(Grid(self._box.take(range(low, high), self._axis), self._spacing), voxels, own[::step])


@dataclass(frozen=True)
class Coarse:
    """The plain fit of a mask, on a grid that is fine enough for wide blurs. A small mask keeps its own voxels.

    A large one gets cells of several voxels, without those that its border cuts. `means` averages a field over them.
    """

    fit: PatlakFit
    grid: Grid
    means: sparse.csr_array | None = None

    @classmethod
    def of(cls, fit: PatlakFit, mask: np.ndarray, spacing: np.ndarray) -> "Coarse":
        sides = np.maximum(COARSEST // spacing, 1).astype(int)
        if len(fit.ki) > MOST_VOXELS and sides.max() > 1:
            cells, means = _cells(mask[bounding_box(mask)], sides)
            if 2 * means.nnz > len(fit.ki):  # or the mask is all rim
                coarse = fit.mapped(lambda array: np.apply_along_axis(means.dot, -1, array))
                return cls(coarse, Grid(cells, sides * spacing), means)
        return cls(fit, Grid(mask, spacing))

    def of_field(self, values: np.ndarray) -> np.ndarray:
        return values if self.means is None else self.means @ values

    def in_voxels(self, values: np.ndarray) -> np.ndarray:
        """Each cell's value in all of its voxels, and 0 in those that have no cell."""
        return values if self.means is None else self.means.T @ (values * np.float32(self.means.indptr[1]))

    def voxels_of(self, cells: np.ndarray) -> np.ndarray:
        """The places in a field of these cells' voxels, in order."""
        return cells if self.means is None else np.sort(self.means[cells].indices)


def _cells(mask: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Which cells lie wholly in the mask, and the matrix that averages over those."""
    size = np.count_nonzero(mask)
    numbers = np.full(mask.shape, -1, dtype=np.int32)
    numbers[mask] = np.arange(size, dtype=np.int32)
    counts = numbers.shape // sides
    cut = numbers[tuple(map(slice, counts * sides))].reshape(np.column_stack([counts, sides]).ravel())
    members = cut.transpose(0, 2, 4, 1, 3, 5).reshape(*counts, sides.prod())
    whole = members.min(axis=-1) >= 0
    voxels = members[whole].ravel()
    shares = np.full(len(voxels), 1 / sides.prod(), dtype=np.float32)
    starts = np.arange(0, len(voxels) + 1, sides.prod(), dtype=np.int32)
    return whole, sparse.csr_array((shares, voxels, starts), shape=(len(starts) - 1, size))
