"""The plasma curve, and its exact averages over frames."""

import math
from dataclasses import dataclass

import numpy as np

from tvpatlak.frames import Frames
from tvpatlak.tv.simd import kernel

SMALL = 0.1  # below this, the closed forms of φ lose digits, and its series needs few terms
_SERIES = [1 / math.factorial(k + 3) for k in reversed(range(9))]


@dataclass(frozen=True)
class InputFunction:
    """Plasma activity in kBq/mL at rising times in minutes: linear between samples, and zero before the first."""

    time: np.ndarray
    activity: np.ndarray

    @classmethod
    def from_means(cls, frames: Frames, means: np.ndarray) -> "InputFunction":
        """A curve with these averages over the frames. In each it follows the gentler slope towards a neighbour."""
        slopes = np.pad(np.diff(means) / np.diff(frames.middle), 1, mode="edge") if len(means) > 1 else np.zeros(2)
        before, after = slopes[:-1], slopes[1:]
        slope = np.where(before * after > 0, np.where(abs(before) < abs(after), before, after), 0)
        end = np.minimum(frames.end, np.append(frames.start[1:], np.inf))
        half = np.clip(slope * (end - frames.start) / 2, -abs(means), abs(means))  # the curve does not cross zero
        times = np.column_stack([frames.start + 1e-7, end - 1e-7])
        return cls(times.ravel(), np.column_stack([means - half, means + half]).ravel())

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.activity, left=0.0)

    def means(self, frames: Frames) -> np.ndarray:
        """The curve averaged over each frame."""
        knots, values = self._knots(frames)
        return _frame_means(knots, np.diff(knots) * (values[1:] + values[:-1]) / 2, frames)

    def convolved(self, frames: Frames, rate: float = 0.0) -> np.ndarray:
        """∫ exp(−rate·(t − s)) C_P(s) ds averaged over each frame. At rate 0 this is the running integral."""
        knots, values = self._knots(frames)
        step, rise = np.diff(knots), np.diff(values)
        phi1, phi2, phi3 = _phi_functions(-rate * step)
        level = _accumulate(np.exp(-rate * step), step * (phi1 * values[:-1] + phi2 * rise))
        return _frame_means(knots, step * (phi1 * level + step * (phi2 * values[:-1] + phi3 * rise)), frames)

    def _knots(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        knots = np.unique(np.concatenate([self.time, frames.start, frames.end]))
        knots = knots[knots >= self.time[0]]
        return knots, self(knots)


def _phi_functions(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """φₙ(z) = Σ zᵏ/(k + n)!, which make an exponential integrator exact for a linear piece, and finite at rate 0."""
    phi3 = np.polyval(_SERIES, z.clip(-SMALL, SMALL))
    phi2 = 1 / 2 + z * phi3
    phi1 = 1 + z * phi2
    large = np.abs(z) > SMALL
    phi1[large] = np.expm1(z[large]) / z[large]
    phi2[large] = (phi1[large] - 1) / z[large]
    phi3[large] = (phi2[large] - 1 / 2) / z[large]
    return phi1, phi2, phi3


def _frame_means(knots: np.ndarray, areas: np.ndarray, frames: Frames) -> np.ndarray:
    total = np.concatenate([[0.0], np.cumsum(areas)])
    return (np.interp(frames.end, knots, total) - np.interp(frames.start, knots, total)) / frames.duration


@kernel
def _accumulate(decay: np.ndarray, gain: np.ndarray) -> np.ndarray:
    level = np.zeros(len(gain))
    for n in range(len(gain) - 1):
        level[n + 1] = decay[n] * level[n] + gain[n]
    return level
