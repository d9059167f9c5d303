"""TV with the scanner's resolution in the data term: minimise Σ|∇x| + Σ w (Gx − f)² over x ≥ 0."""

import numpy as np

from tvpatlak.estimators.blur import Blur
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.simd import kernel
from tvpatlak.tv.solver import Denoised, Solver

TOLERANCE = 1e-4
MAX_STEPS = 500
INNER, MAX_INNER = 16, 1024  # iterations of the denoiser in a step
GAP_SLACK = 50**2  # the gap overstates the error by far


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
