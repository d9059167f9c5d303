"""The paper's Algorithm 1: Newton's method on slopes and intercepts together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, qmr

from tvpatlak._shared.lazy import cached_property
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid

PAPERS_BETA = 1e-8


@dataclass(frozen=True)
class Objective:
    """Φ(z) = Σ √(|∇K|² + β²) + α Σ‖W(A(K, V) − b)‖² for z = [K; V], with the derivatives of the paper's appendix.

    Differences that leave the mask are dropped. With `boundary_rule` they reach a boundary voxel instead, whose
    value is the mean of its active neighbours at `anchor`, and which the derivatives treat as a constant.
    """

    fit: PatlakFit
    grid: Grid
    alpha: float
    beta: float = PAPERS_BETA
    boundary_rule: bool = False

    def value(self, z: np.ndarray, anchor: np.ndarray | None = None) -> float:
        return float(self._variation(z, anchor)[1].sum() + self.alpha * np.sum(self.fit.weights * self._miss(z) ** 2))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        steps, phi = self._variation(z)
        tv = sum(d.T @ (step / phi) for d, step in zip(self._differences, steps, strict=True))
        pull = 2 * self.alpha * self.fit.weights * self._miss(z)
        design = self.fit.design
        return np.concatenate([tv + (pull * design.integral).sum(axis=0), (pull * design.plasma).sum(axis=0)])

    def hessian(self, z: np.ndarray) -> sparse.csr_array:
        """∇²φᵢ = ∇²fᵢ/(2φᵢ) − ∇fᵢ∇fᵢᵀ/(4φᵢ³) with fᵢ = φᵢ², summed over voxels, plus 2αAᵀW²A in each voxel."""
        steps, phi = self._variation(z)
        diagonal = partial(sparse.diags_array, format="csr")
        half_jacobian = sum(diagonal(step) @ d for d, step in zip(self._differences, steps, strict=True))
        tv = sum(d.T @ diagonal(1 / phi) @ d for d in self._differences)
        tv -= sparse.csr_array(half_jacobian).T @ diagonal(phi**-3) @ half_jacobian
        tv = sparse.csr_array(tv)
        tv.resize(self._data_hessian.shape)  # the intercepts have no penalty
        return tv + self._data_hessian

    @cached_property
    def _data_hessian(self) -> sparse.csr_array:
        columns = (self.fit.design.integral, self.fit.design.plasma)
        scale = np.broadcast_to(2 * self.alpha * self.fit.weights, self.fit.curves.shape)
        blocks = [[sparse.diags_array((scale * a * b).sum(axis=0)) for b in columns] for a in columns]
        return sparse.block_array(blocks, format="csr")

    @cached_property
    def _leaves(self) -> np.ndarray:
        return (self.grid.neighbours == np.arange(self.grid.size)) & self.boundary_rule

    @cached_property
    def _differences(self) -> list[sparse.csr_array]:
        parts = zip(self.grid.differences(), self._leaves, self.grid.spacing, strict=True)
        return [d - sparse.diags_array(leaves / h) for d, leaves, h in parts]

    def _variation(self, z: np.ndarray, anchor: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        count = self.grid.size
        steps = np.stack([d @ z[:count] for d in self._differences])
        if self.boundary_rule:
            mask = np.pad(self.grid.mask, 1)
            image = np.pad(self.grid.image((z if anchor is None else anchor)[:count]), 1)
            cross = ndimage.generate_binary_structure(mask.ndim, 1).astype(float)
            boundary = ndimage.convolve(image, cross) / np.maximum(ndimage.convolve(mask.astype(float), cross), 1)
            for axis, h in enumerate(self.grid.spacing):
                steps[axis] += self._leaves[axis] * np.roll(boundary, -1, axis)[mask] / h
        return steps, np.sqrt(np.sum(steps**2, axis=0) + self.beta**2)

    def _miss(self, z: np.ndarray) -> np.ndarray:
        ki, intercept = np.split(z, 2)
        return self.fit.design.integral * ki + self.fit.design.plasma * intercept - self.fit.curves


@dataclass(frozen=True)
class NewtonResult:
    """`objective` holds Φ at the start and after each step."""

    ki: np.ndarray
    intercept: np.ndarray
    converged: bool
    objective: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.objective) - 1


def newton(objective: Objective, *, epsilon: float = 1e-6, max_steps: int = 100, max_qmr: int = 200) -> NewtonResult:
    """Start from the voxel-wise fit and stop when |∇ΦᵀΔz| ≤ ε.

    QMR solves for each step with a diagonal preconditioner, and the line search halves it until Φ falls enough
    (Armijo). If no step lowers Φ, or `max_steps` is reached, the result is marked as not converged.
    """
    z = np.concatenate([objective.fit.ki, objective.fit.intercept])
    history = [objective.value(z)]
    while True:
        gradient, hessian = objective.gradient(z), objective.hessian(z)
        scale = hessian.diagonal() ** -0.5
        matrix, half = _symmetric(hessian.__matmul__, len(z)), _symmetric(scale.__mul__, len(z))
        direction, _ = qmr(matrix, -gradient, rtol=1e-4, maxiter=max_qmr, M1=half, M2=half)
        slope = float(gradient @ direction)
        if abs(slope) <= epsilon or len(history) > max_steps:
            break
        sizes = (0.5**halvings for halvings in range(50))
        size = next((s for s in sizes if objective.value(z + s * direction, z) < history[-1] + 1e-4 * s * slope), 0)
        if not size:
            break
        z = z + size * direction
        history.append(objective.value(z))
    ki, intercept = np.split(z, 2)
    return NewtonResult(ki, intercept, abs(slope) <= epsilon, np.array(history))


def _symmetric(product: Callable[[np.ndarray], np.ndarray], size: int) -> LinearOperator:
    operator = LinearOperator((size, size), product, dtype=float)
    operator.matvec = operator.rmatvec = product  # without SciPy's checks, which take as long as the products
    return operator
