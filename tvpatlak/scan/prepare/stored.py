"""Traces that a file's data type leaves in its values. They are gathered before anything interpolates the frames."""

import numpy as np

SPAN = 2**16
CEILINGS = (SPAN // 2 - 1, SPAN - 1)  # of 16 bits, with and without a sign
PLUNGE = 0.6 * SPAN  # a value that wraps around falls by the whole span, less what it has grown
NEAR_THE_TOP = 0.7  # of the highest value
ROUNDING = 1e-4  # of the highest value, by which voxels that are meant to be equal may differ
LEAST_TIES = 4  # voxels


def is_in_16_bits(peak: float) -> bool:
    """Whether an image with this highest value may hold unscaled whole numbers that nearly fill 16 bits."""
    return SPAN / 4 < peak < SPAN and float(peak).is_integer()


class Ties:
    """How many voxels of one region pile up at their frame's highest value, and whether that proves a ceiling.

    Coarsely rounded values have ties too, but as many just below. So has a region that was simulated without noise,
    but its voxels were equal in the frame before as well.
    """

    def __init__(self, count: int) -> None:
        self.counts = np.zeros(count, dtype=int)
        self.are_new = False
        self.before: np.ndarray | None = None

    def add(self, index: int, values: np.ndarray, peak: float) -> None:
        tied = np.flatnonzero(values == peak)
        if peak > 0 and len(tied) > 1:
            just_below = np.count_nonzero(values == values[values < peak].max(initial=-np.inf))
            self.counts[index] = len(tied) if peak in CEILINGS or len(tied) > 2 * just_below else 0
        if self.counts[index] >= LEAST_TIES and self.before is not None:
            self.are_new |= bool(np.ptp(self.before[tied]) > ROUNDING * peak)
        self.before = values


class Stored:
    """Each attribute has a number for each frame.

    Attributes:
        peaks: its highest value.
        in_mask, in_pool: the voxels that have that value.
        elsewhere: how many have it outside the mask. They are counted only if an earlier frame had the same peak.
        falls: how many voxels of the mask have plunged since the frame before.
    """

    def __init__(self, count: int) -> None:
        self.peaks = np.zeros(count)
        self.in_mask, self.in_pool = Ties(count), Ties(count)
        self.elsewhere, self.falls = np.zeros((2, count), dtype=int)

    def add(self, index: int, volume: np.ndarray, values: np.ndarray, blood: np.ndarray) -> None:
        """`values` are those of the `volume` in the mask, and `blood` those in the pool."""
        peak = np.fmax.reduce(volume, axis=None)
        if not np.isfinite(peak):
            peak = volume[np.isfinite(volume)].max(initial=0)
        if self.in_mask.before is not None:
            self.falls[index] = _plunges(self.in_mask.before, values, self.peaks[index - 1])
        self.in_mask.add(index, values, peak)
        self.in_pool.add(index, blood, peak)
        if peak > 0 and peak == self.peaks.max():
            self.elsewhere[index] = np.count_nonzero(volume == peak) - np.count_nonzero(values == peak)
        self.peaks[index] = peak
        if index + 1 == len(self.peaks):
            self.in_mask.before = None


def _plunges(before: np.ndarray, after: np.ndarray, top: float) -> int:
    """Values with a sign wrap from the top to as far below zero, on any scale. Those without show it only unscaled."""
    if is_in_16_bits(top):
        return int(np.count_nonzero((before - after > PLUNGE) & (after != 0)))
    if not np.fmin.reduce(after, initial=0) < -NEAR_THE_TOP * top:
        return 0
    count = int(np.count_nonzero((before > NEAR_THE_TOP * top) & (after < -NEAR_THE_TOP * top)))
    return count if count >= LEAST_TIES else 0
