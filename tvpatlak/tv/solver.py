"""Weighted total-variation denoising that stops on the duality gap."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numba
import numpy as np
from numpy.typing import ArrayLike

from tvpatlak._shared.errors import InputError
from tvpatlak.tv import kernels, reference
from tvpatlak.tv.grid import Grid

TOLERANCE = 1e-3
SINGLE_TOLERANCE = 1e-5  # the finest that single precision is trusted with
MAX_ITERATIONS = 100_000
DEPTH = 8  # iterations per pass over memory
WIDE_PLANE = 2000  # blocks. Of wider planes the cache holds only half as many
VOXELS_PER_THREAD = 150_000  # with fewer, handing work to a thread costs more than it saves
WARM_STEP = 0.2


@dataclass(frozen=True)
class Denoised:
    """A solution and its certificate: Σ weights·(image − exact solution)² ≤ `gap`."""

    image: np.ndarray
    converged: bool
    iterations: int
    gap: float


def denoise(
    image: ArrayLike,
    weights: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | float | None = None,
    tol: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Denoised:
    """Minimise Σ|∇x| + Σ weights·(x − image)² over a 2D or 3D image.

    ∇ is the forward difference divided by `spacing`, zero unless both voxels are in the mask; |·| is the Euclidean
    norm. Larger weights smooth less. Voxels outside the mask come back as they were, and may hold anything.

    Args:
        weights: a positive number, or an array that is positive in the mask.
        tol: bound on the weighted RMS distance to the exact solution, relative to the weighted RMS of `image` in
            the mask. If `max_iterations` comes first, a RuntimeWarning gives the bound reached and `converged` is
            false.
    """
    if np.ma.is_masked(image):
        raise InputError("image is a masked array. Pass its data, and the voxels to denoise as mask.")
    image = np.asarray(image)
    if image.ndim not in (2, 3) or image.dtype.kind not in "fiub":
        raise InputError(f"image is a {image.ndim}D array of {image.dtype}. Pass a 2D or 3D array of real numbers.")
    inside = np.ones(image.shape, dtype=bool) if mask is None else np.asarray(mask)
    if inside.dtype != bool:
        inside = np.nan_to_num(inside) != 0
    weights = np.asarray(weights)
    if weights.dtype.kind not in "fiu":
        raise InputError(f"weights holds {weights.dtype}. Pass a positive number, or an array of them.")
    for name, shape in (("mask", inside.shape), ("weights", weights.shape or image.shape)):
        if shape != image.shape:
            raise InputError(f"{name} has shape {shape} but image has shape {image.shape}. Give them the same shape.")
    if not inside.any():
        raise InputError("mask holds no voxel. Mark the voxels to denoise, or leave it out.")
    sizes = np.asarray(1.0 if spacing is None else spacing, dtype=float)
    if sizes.shape not in ((), (image.ndim,)) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise InputError(f"spacing is {spacing}. Give one positive size for each of the {image.ndim} axes.")
    if not (0 < tol < np.inf and max_iterations >= 1):
        raise InputError(f"tol is {tol} and max_iterations is {max_iterations}. Both must be positive.")
    dtype = np.float32 if image.dtype == np.float32 and tol >= SINGLE_TOLERANCE else np.float64
    with ThreadPoolExecutor(1) as pool:  # a short solve is half set-up
        grid = pool.submit(Grid, inside, np.broadcast_to(sizes, image.ndim))
        values, weights = _gathered(image, weights, None if mask is None else inside)
        out = None if mask is None else image.astype(dtype)
    solver = Solver(grid.result())
    result = solver.solve(values, weights, tol, max_iterations, dtype)
    if not result.converged:
        reached = np.sqrt(result.gap / solver.energy)
        warnings.warn(
            f"TV denoising stopped after {result.iterations} iterations, certain to {reached:.2g} where tol is "
            f"{tol:g}. The image may be that far from the exact solution. Raise max_iterations or tol.",
            RuntimeWarning,
            stacklevel=2,
        )
    if out is None:
        out = result.image.reshape(image.shape)
    else:
        out[inside] = result.image
    return Denoised(out, result.converged, result.iterations, result.gap)


def _gathered(image: np.ndarray, weights: np.ndarray, inside: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    values, weights = (part.ravel() if inside is None or not part.ndim else part[inside] for part in (image, weights))
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise InputError(f"image has {bad} NaN or infinite voxels. Leave them out with mask.")
    if not 0 < weights.min() <= weights.max() < np.inf:
        raise InputError("weights must be positive and finite in the mask. Leave other voxels out with mask.")
    return values, weights


def _floats(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == np.float32 else values.astype(float, copy=False)


def _energy(values: np.ndarray, weights: np.ndarray) -> float:
    weights = np.broadcast_to(weights, values.shape)
    return float(np.einsum("i,i,i", weights, values, values, dtype=float, casting="same_kind"))


class Solver:
    """Solves problems on one grid. Each starts from the dual field of the last, which speeds up a path of α."""

    def __init__(self, grid: Grid, threads: int | None = None, floor: float = -np.inf) -> None:
        self.grid, self.floor = grid, floor
        self.fields: tuple[np.ndarray, ...] = ()
        self.energy = 0.0  # of the last problem's data
        if threads is None:
            threads = min(numba.config.NUMBA_NUM_THREADS, grid.size // VOXELS_PER_THREAD)  # type: ignore[attr-defined]
        # Equal shares of the blocks, each thick enough that the wedges at its two ends do not meet.
        count = len(grid.planes) - 1
        self.cuts = [0]
        for cut in np.searchsorted(grid.planes, np.linspace(0, grid.planes[-1], max(threads, 1) + 1)[1:-1]):
            if self.cuts[-1] + 2 * DEPTH < cut < count - 2 * DEPTH:
                self.cuts.append(int(cut))
        self.cuts.append(count)
        self.depth = DEPTH // 2 if np.diff(grid.planes).max() > WIDE_PLANE else DEPTH
        self.shares = np.array_split(grid.runs, len(self.cuts) - 1)

    def solve(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        tol: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        dtype: type = np.float64,
    ) -> Denoised:
        """`denoise` for fields on the grid, without its checks. The solution comes back as `dtype`."""
        values = _floats(np.ascontiguousarray(values))
        weights = _floats(np.asarray(weights))
        low, high = np.array([values.min(), values.max()], dtype=float)
        centre = (low + high) / 2
        scale = high - centre
        if scale == 0:
            return Denoised(np.full(values.shape, max(centre, self.floor), dtype), True, 0, 0.0)
        # Shifted and scaled to [−1, 1], the data use float32 best. The objective shrinks by `scale`.
        self.energy = _energy(values, weights)
        target = tol**2 * self.energy / scale
        rounding = np.finfo(np.float32).eps * self.grid.size * self.grid.inverse_spacing.sum() / 2
        single = tol >= SINGLE_TOLERANCE and 1e-12 < weights.min() * scale <= weights.max() * scale < 1e12

        data = (values, np.broadcast_to(weights, values.shape), centre, scale)
        floor = (self.floor - centre) / scale
        tau = WARM_STEP if self.fields else reference.FIRST_STEP
        done, gap = 0, np.inf
        next_review, reviewed_gap = 64, np.inf
        with ThreadPoolExecutor(len(self.cuts) - 1) as pool:
            spread = pool.map if len(self.cuts) > 2 else map
            self._load(data, np.float32 if single else np.float64, spread)
            while gap > target and done < max_iterations:
                # The gap seldom falls faster than k⁻⁴, so it need not be looked at before it could have arrived.
                ahead = int(done * min((gap / target) ** 0.25 - 1, 1)) if done else 0
                count = int(np.ceil(min(DEPTH * (1 + ahead // DEPTH), max_iterations - done)))
                steps, tau = reference.schedule(tau, count)
                self._advance(floor, steps, spread)
                done += count
                gap = self._gap(floor, spread)
                stalled = False
                if done >= next_review:
                    stalled = gap > reviewed_gap / 2
                    next_review, reviewed_gap = 2 * done, gap
                if single and target < gap and (gap < rounding or stalled):
                    single = False  # rounding has caught up with the descent
                    self._load(data, np.float64, spread)
            solution: np.ndarray = np.empty(values.shape, dtype)
            list(spread(lambda runs: kernels.unpack(runs, self.fields[3], centre, scale, solution), self.shares))
        return Denoised(solution, bool(gap <= target), done, float(gap * scale))

    def _load(self, data: tuple, dtype: type, spread: Callable[..., Iterable]) -> None:
        if not self.fields or self.fields[0].dtype != dtype:
            previous, self.fields = self.fields, self.grid.allocate(8, dtype)
            for new, old in zip(self.fields, previous, strict=False):
                new[:] = old
            h = tuple(self.grid.inverse_spacing)
            if (weights := self.grid.edge_weights) is not None:
                h = self.grid.allocate(3, dtype)
                for axis, row in zip(self.grid.axes, weights, strict=False):
                    h[axis][self.grid.inside] = self.grid.inverse_spacing[axis] * row
            self.layout = (self.grid.links, self.grid.edges, self.grid.planes, h)
        list(spread(lambda runs: kernels.pack(runs, self.fields, *data), self.shares))
        norm, (v, s) = 2 * np.sum(self.grid.inverse_spacing**2), self.fields[1:3]
        list(spread(lambda slab: kernels.dual_steps(self.layout, norm, v, s, *slab), pairwise(self.cuts)))

    def _advance(self, floor: float, steps: np.ndarray, spread: Callable[..., Iterable]) -> None:
        end = self.cuts[-1]
        # A slab shrinks at each end that it shares with another, and a wedge then grows to fill the space.
        slabs = [(first, last, 1 if first > 0 else 0, -1 if last < end else 0) for first, last in pairwise(self.cuts)]
        wedges = [(cut, cut, -1, 1) for cut in self.cuts[1:-1]]
        for start in range(0, len(steps), self.depth):
            some = steps[start : start + self.depth]
            for parts in (slabs, wedges):
                list(spread(lambda part, some=some: kernels.sweep(self.layout, self.fields, floor, some, *part), parts))

    def _gap(self, floor: float, spread: Callable[..., Iterable]) -> float:
        shares = np.empty(self.cuts[-1])
        list(spread(lambda slab: kernels.gaps(self.layout, self.fields, floor, *slab, shares), pairwise(self.cuts)))
        return float(shares.sum())
