"""TV with the scanner's resolution in the data term: minimise Σ|∇x| + Σ w (Gx − f)² over x ≥ 0."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid, runs_of
from tvpatlak.tv.simd import LANES, kernel, load, span, store
from tvpatlak.tv.solver import Denoised, Solver

TOLERANCE = 1e-4
MAX_STEPS = 500
INNER, MAX_INNER = 16, 1024  # iterations of the denoiser in a step
THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
BLOCKS_PER_THREAD = 50_000  # with fewer, starting a thread costs more than it saves
GAP_SLACK = 50**2  # the gap overstates the error by far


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
        self._runs = runs_of(where)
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
        _scatter(self._runs, np.ascontiguousarray(values, dtype=np.float32), source)
        for (taps, stride), blocks in zip(self._passes, self._blocks, strict=False):
            _in_threads(partial(_convolve, source, target, taps, stride), blocks)
            source, target = target, source
        sums = np.empty(self._size, dtype=np.float32)
        _gather(self._runs, source, sums)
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
def _scatter(runs: np.ndarray, values: np.ndarray, box: np.ndarray) -> None:
    for n in range(len(runs)):
        source, target, length = runs[n]
        for k in range(length):
            box[np.uint64(target + k)] = values[np.uint64(source + k)]


@kernel
def _gather(runs: np.ndarray, box: np.ndarray, values: np.ndarray) -> None:
    for n in range(len(runs)):
        target, source, length = runs[n]
        for k in range(length):
            values[np.uint64(target + k)] = box[np.uint64(source + k)]


@kernel
def _convolve(source: np.ndarray, target: np.ndarray, taps: np.ndarray, stride: int, blocks: np.ndarray) -> None:
    for n in span(0, len(blocks)):
        i = blocks[n]
        total = taps[0] * load(source, i)
        for k in range(1, len(taps)):
            total = total + taps[k] * (load(source, i - k * stride) + load(source, i + k * stride))
        store(target, i, total)


@kernel
def _progress(new: np.ndarray, ahead: np.ndarray, old: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The squared length of the step from `ahead`, and its inner product with the advance from `old`."""
    length = agreement = 0.0
    for i in range(len(new)):
        change = new[i] - ahead[i]
        length += weights[i] * change * change
        agreement += weights[i] * change * (new[i] - old[i])
    return length, agreement


@kernel
def _extrapolate(new: np.ndarray, old: np.ndarray, share: float, out: np.ndarray) -> None:
    for i in range(len(new)):
        out[i] = new[i] + share * (new[i] - old[i])


class Deblur:
    """FISTA with restarts (Beck and Teboulle 2009), whose proximal step is a few warm iterations of the denoiser.

    The step sizes come from GᵀWG ≤ diag(Gᵀw), which holds because G's rows are averages. Blur leaves the problem
    without strong convexity, so no gap bounds the distance to the solution. It stops instead when a step moves the map
    by less than `tol` of the data's RMS, and the denoiser's gap shows that step to be nearly exact.
    """

    def __init__(self, grid: Grid, blur: Blur) -> None:
        self.blur, self.solver = blur, Solver(grid, floor=0.0)
        self.start: np.ndarray | None = None

    def solve(
        self, values: np.ndarray, weights: np.ndarray, tol: float = TOLERANCE, max_iterations: int = MAX_STEPS
    ) -> Denoised:
        """Starts from the last solution. `gap` is that of the last proximal step."""
        mean = weights.mean()
        relative = np.broadcast_to(weights / mean, values.shape)
        bound = self.blur.adjoint(relative)
        x = np.maximum(values, 0) if self.start is None else self.start
        ahead = x.astype(float)
        step_weights = mean * bound
        goal = tol**2 * np.einsum("i,i,i", relative, values, values)
        momentum, inner, last = 0, INNER, np.inf
        for iteration in range(1, max_iterations + 1):  # noqa: B007
            moved = ahead - self.blur.adjoint(relative * (self.blur(ahead) - values)) / bound
            step = self.solver.solve(moved, step_weights, tol, inner)
            moved_by, agreement = _progress(step.image, ahead, x, bound)
            # A step that grows shows momentum feeding on the inner solver's error: drop the one and lower the other.
            momentum = 0 if moved_by > last or agreement < 0 else momentum + 1
            _extrapolate(step.image, x, max(momentum - 1, 0) / (momentum + 2), ahead)
            x = step.image
            converged = moved_by <= goal and step.gap <= GAP_SLACK * mean * goal
            if converged:
                break
            if moved_by > last or moved_by <= goal:
                inner = min(inner + inner // 6, MAX_INNER)
            last = moved_by
        self.start = x
        return Denoised(np.maximum(x, 0), bool(converged), iteration, step.gap)
