"""How far a mean over scans or subjects can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONFIDENCE = 0.95


def standard_error(values: ArrayLike) -> float:
    """The standard error of the mean of these values. It is zero for a single value, which shows no spread."""
    values = np.asarray(values, dtype=float)
    return float(values.std() / np.sqrt(max(len(values) - 1, 1)))


@dataclass(frozen=True)
class Interval:
    """A mean, with its 95% confidence interval by Student's t. A single value gives NaN for both ends."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: ArrayLike) -> "Interval":
        values = np.asarray(values, dtype=float)
        half = special.stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * standard_error(values)
        return cls(values.mean(), values.mean() - half, values.mean() + half)

    @classmethod
    def ratio(cls, top: ArrayLike, bottom: ArrayLike) -> "Interval":
        """The ratio of two errors, taken pair by pair, so that differences between the subjects cancel."""
        logs = cls.of(np.log(np.asarray(top, dtype=float) / np.asarray(bottom, dtype=float)))
        return cls(*np.exp([logs.mean, logs.low, logs.high]))
