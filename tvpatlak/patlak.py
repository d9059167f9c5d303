"""Weighted Patlak regression, voxel by voxel. Curves are arrays of shape (frames, voxels)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvpatlak._shared.constants import LUMPED_CONSTANT, TISSUE_DENSITY
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction

WEIGHT_FLOOR = 0.05  # of the mean activity
AT_ONCE = 2**15  # voxels, whose arrays stay in the cache
GLUCOSE_MG_PER_MMOL = 180.16


@dataclass(frozen=True)
class Design:
    """The two columns of Patlak's matrix A, each of shape (frames, 1), or (frames, voxels) if voxels differ."""

    integral: np.ndarray
    plasma: np.ndarray

    @classmethod
    def of(cls, plasma: InputFunction, frames: Frames, loss: float = 0.0) -> "Design":
        """Both regressors averaged over each frame, as the scanner averages the tissue curve.

        With a `loss` rate in 1/min, the integral forgets at that rate: generalized Patlak.
        """
        return cls(plasma.convolved(frames, loss)[:, None], plasma.means(frames)[:, None])

    @property
    def is_shared(self) -> bool:
        return self.integral.shape[1] == self.plasma.shape[1] == 1


@dataclass(frozen=True)
class PatlakFit:
    """The least-squares line of every voxel, with what is needed to move its slope.

    For any slope K, the best intercept leaves the misfit `rss + precision·(K − ki)²`. That is why TV-Patlak is
    weighted TV denoising of `ki`.
    """

    curves: np.ndarray
    design: Design
    weights: np.ndarray
    ki: np.ndarray
    intercept: np.ndarray
    precision: np.ndarray
    coupling: np.ndarray

    def intercept_at(self, ki: np.ndarray) -> np.ndarray:
        """The best intercept for each voxel, given its slope."""
        return self.intercept - self.coupling * (ki - self.ki)

    @property
    def composite(self) -> np.ndarray:
        """The weighted sum of the frames, which is the best intercept for a slope of zero."""
        return self.intercept_at(np.zeros(1))

    @property
    def composite_noise(self) -> float:
        """The noise of the composite, as a multiple of the slope's."""
        return float(np.sqrt(np.mean(self.precision) / np.mean(np.sum(self.weights * self.design.plasma**2, axis=0))))

    def data_weights(self, alpha: float) -> np.ndarray:
        """α·precision, held as one number if all voxels share it."""
        return alpha * (self.precision[:1] if self.precision.strides == (0,) else self.precision)

    def subset(self, voxels: np.ndarray | slice) -> "PatlakFit":
        return self.mapped(lambda array: array[..., voxels])

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "PatlakFit":
        """With this change to every array that has voxels along its last axis."""

        def part(array: np.ndarray) -> np.ndarray:
            return change(array) if array.shape[-1] > 1 else array

        arrays = {name: part(value) for name, value in vars(self).items() if name != "design"}
        return PatlakFit(design=Design(part(self.design.integral), part(self.design.plasma)), **arrays)

    def residual(self, frame: int) -> np.ndarray:
        return self.curves[frame] - self.design.integral[frame] * self.ki - self.design.plasma[frame] * self.intercept

    @property
    def rss(self) -> np.ndarray:
        """Each voxel's weighted sum of squared residuals."""
        total = np.zeros(len(self.ki))
        for start in range(0, len(total), AT_ONCE):
            voxels = slice(start, start + AT_ONCE)
            part = self.subset(voxels)
            for frame, weight in enumerate(part.weights):
                total[voxels] += weight * part.residual(frame) ** 2
        return total

    def standard_error(self) -> np.ndarray:
        """Of `ki`, from each voxel's own residuals. It needs three frames."""
        return np.sqrt(self.rss / ((len(self.curves) - 2) * self.precision))

    def misfit(self, ki: np.ndarray) -> float:
        """Σ‖W(A(K, V) − b)‖² over all voxels, for slopes `ki` and their best intercepts."""
        return float(np.sum(self.rss + self.precision * (ki - self.ki) ** 2))


def fit_patlak(curves: np.ndarray, design: Design, weights: np.ndarray) -> PatlakFit:
    """Minimise Σⱼ weightsⱼ (K·integralⱼ + V·plasmaⱼ − curvesⱼ)² in each voxel. `weights` is W², not W."""
    h22 = np.sum(weights * design.plasma**2, axis=0)
    coupling = np.sum(weights * design.integral * design.plasma, axis=0) / h22
    contrast = design.integral - coupling * design.plasma  # the part of the integral that plasma cannot explain
    precision = np.sum(weights * contrast**2, axis=0)
    for_ki = weights * contrast / precision
    for_intercept = weights * design.plasma / h22 - coupling * for_ki
    ki, intercept = (np.einsum("jn,jn->n", factors, curves) for factors in (for_ki, for_intercept))
    return PatlakFit(curves, design, weights, ki, intercept, np.broadcast_to(precision, ki.shape), coupling)


def measured_weights(curves: np.ndarray, frames: Frames) -> np.ndarray:
    """The paper's weights Δt / (b·exp(λt)), with a floor under the measured value b."""
    return frames.exposure[:, None] / np.maximum(curves, WEIGHT_FLOOR * np.abs(curves).mean(dtype=float))


def pooled_weights(curves: np.ndarray, frames: Frames) -> np.ndarray:
    """The paper's weights with the mean curve of all voxels for b.

    A voxel's own values give more weight to those that happened to fall low, which biases Ki at low counts. With
    weights shared by all voxels, Ki is linear in the data.
    """
    return measured_weights(curves.mean(axis=1, keepdims=True, dtype=float), frames)


def cmrglc(
    ki: np.ndarray, glucose: float, lumped_constant: float = LUMPED_CONSTANT, density: float = TISSUE_DENSITY
) -> np.ndarray:
    """Glucose metabolic rate in µmol/100 g/min, from Ki in 1/min and plasma glucose in mmol/L."""
    return 100 * ki * glucose / (lumped_constant * density)
