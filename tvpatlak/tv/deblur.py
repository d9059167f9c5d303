"""TV with the scanner's resolution in the data term: minimise Σ|∇x| + Σ w (Gx − f)² over x ≥ 0."""

import numpy as np

from tvpatlak.simd import LANES, kernel, load, span, store
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid
from tvpatlak.tv.solver import Denoised, Solver

TOLERANCE = 1e-4
MAX_STEPS = 500
INNER, MAX_INNER = 16, 1024  # iterations of the denoiser in a step
GAP_SLACK = 50**2  # the gap overstates the error by far


class Blur:
    """G: a Gaussian average over the voxels of a grid. Its rows sum to one, also at the edge of the image."""

    def __init__(self, grid: Grid, fwhm: float) -> None:
        sigmas = fwhm / FWHM_PER_SIGMA / grid.spacing
        box = grid.mask[grid.box]
        radii = np.minimum(np.ceil(3.5 * sigmas).astype(int), np.array(box.shape) - 1)
        padded = np.pad(box, [(0, radius) for radius in radii])  # rows must not run into each other
        strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
        self._margin = int(np.max(radii * strides)) + LANES
        self._where = np.pad(padded.ravel(), self._margin)
        self._passes = [
            (np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2).astype(np.float32), int(stride))
            for radius, sigma, stride in zip(radii, sigmas, strides, strict=True)
            if radius
        ]
        self._buffers = np.zeros((3, self._where.size), dtype=np.float32)
        self._scale = 1 / self._spread(np.ones(grid.size)).astype(float)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._scale * self._spread(values)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._spread(self._scale * values).astype(float)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        source = self._buffers[0]
        source[self._where] = values
        for index, (taps, stride) in enumerate(self._passes):
            target = self._buffers[1 + index % 2]
            _convolve(source, target, taps, stride, self._margin)
            source = target
        return source[self._where]


@kernel
def _convolve(source: np.ndarray, target: np.ndarray, taps: np.ndarray, stride: int, margin: int) -> None:
    for block in span(0, -((2 * margin - len(source)) // LANES)):
        i = margin + block * LANES
        total = taps[0] * load(source, i)
        for k in range(1, len(taps)):
            total = total + taps[k] * (load(source, i - k * stride) + load(source, i + k * stride))
        store(target, i, total)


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
        x = ahead = np.maximum(values, 0) if self.start is None else self.start
        goal = tol**2 * np.einsum("i,i,i", relative, values, values)
        momentum, inner, last = 0, INNER, np.inf
        for iteration in range(1, max_iterations + 1):  # noqa: B007
            moved = ahead - self.blur.adjoint(relative * (self.blur(ahead) - values)) / bound
            step = self.solver.solve(moved, mean * bound, tol, inner)
            change, advance = step.image - ahead, step.image - x
            moved_by = np.einsum("i,i,i", bound, change, change)
            # A step that grows shows momentum feeding on the inner solver's error: drop the one and lower the other.
            momentum = 0 if moved_by > last or np.einsum("i,i,i", bound, change, advance) < 0 else momentum + 1
            x, ahead = step.image, step.image + max(momentum - 1, 0) / (momentum + 2) * advance
            if converged := moved_by <= goal and step.gap <= GAP_SLACK * mean * goal:
                break
            if moved_by > last or moved_by <= goal:
                inner = min(inner + inner // 6, MAX_INNER)
            last = moved_by
        self.start = x
        return Denoised(np.maximum(x, 0), bool(converged), iteration, step.gap)
