"""Traces that a file's data type leaves in its values. They are gathered before anything interpolates the frames."""

import numpy as np

SPAN = 2**16
CEILINGS = (SPAN // 2 - 1, SPAN - 1)  # of 16 bits, with and without a sign
PLUNGE = 0.6 * SPAN  # a value that wraps around falls by the whole span, less what it has grown


def is_in_16_bits(peak: float) -> bool:
    """Whether an image with this highest value may hold unscaled whole numbers that nearly fill 16 bits."""
    return SPAN / 4 < peak < SPAN and float(peak).is_integer()


class Stored:
    """Each attribute has a number for each frame.

    Attributes:
        peaks: its highest value.
        at_peak, pool_at_peak, elsewhere_at_peak: how many voxels have that value in the mask, in the blood pool, and
            outside the mask. They are counted only if it may be a ceiling: an earlier frame's peak, or that of 16 bits.
        falls: how many voxels of the mask have plunged since the frame before.
    """

    def __init__(self, count: int) -> None:
        self.peaks = np.zeros(count)
        self.at_peak, self.pool_at_peak, self.elsewhere_at_peak, self.falls = np.zeros((4, count), dtype=int)
        self._before: np.ndarray | None = None

    def add(self, index: int, volume: np.ndarray, values: np.ndarray, inside: np.ndarray, blood: np.ndarray) -> None:
        """`values` are those that were kept of the `volume`, some of them `inside` the mask. `blood` is the pool's."""
        peak = np.fmax.reduce(volume, axis=None)
        if not np.isfinite(peak):
            peak = volume[np.isfinite(volume)].max(initial=0)
        if peak > 0 and (peak == self.peaks.max() or peak in CEILINGS):
            self.at_peak[index] = np.count_nonzero(inside & (values == peak))
            self.pool_at_peak[index] = np.count_nonzero(blood == peak)
            self.elsewhere_at_peak[index] = np.count_nonzero(volume == peak) - self.at_peak[index]
        if self._before is not None:
            self.falls[index] = np.count_nonzero(inside & (self._before - values > PLUNGE) & (values != 0))
        is_followed = index + 1 < len(self.peaks)
        self._before = values if is_followed and is_in_16_bits(peak) else None
        self.peaks[index] = peak
