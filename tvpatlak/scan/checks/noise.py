"""How much a scan's parts change from one frame to the next, by growth and by chance."""

from dataclasses import dataclass

import numpy as np

from tvpatlak.scan.data import Scan

LEAST_BLOCKS = 4
MOST_BLOCKS = 3000  # a sample of this many is enough
SIGMA_PER_MEDIAN = 1.4826  # of absolute values, for Gaussian noise
TRANSIT, LATEST_PEAK = 2.0, 5.0  # minutes


@dataclass(frozen=True)
class Changes:
    """For each frame but the first: its `growth` over the one before, and the `scatter` of a part around that.

    The scatter is per square root of a part's count of voxels, at the mask's mean activity. It is measured between
    blocks, so it includes correlated noise. It is infinite if there are too few of them.
    """

    growth: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, scan: Scan) -> "Changes":
        blocks = scan.survey.blocks
        usable = np.flatnonzero(np.isfinite(blocks.sums).all(axis=0) & (blocks.sizes >= 0.1 * blocks.sizes.max()))
        usable = usable[:: 1 + len(usable) // MOST_BLOCKS]
        with np.errstate(all="ignore"):
            if len(usable) < LEAST_BLOCKS:
                return cls(scan.mean[1:] / scan.mean[:-1], np.full(len(scan.mean) - 1, np.inf))
            sums, sizes = blocks.sums[:, usable].astype(float), blocks.sizes[usable]
            level = sums[scan.fitted].mean(axis=0) / sizes
            bright = level >= np.median(level)
            growth = np.median(sums[1:, bright] / sums[:-1, bright], axis=1)
            surprise = (sums[1:] - growth[:, None] * sums[:-1]) / np.sqrt(sizes)
            return cls(growth, SIGMA_PER_MEDIAN * np.median(np.abs(surprise), axis=1))

    def noise_of_mean(self, scan: Scan) -> np.ndarray:
        """The standard error of each frame's mean, as a share of it; 0 where it cannot be measured."""
        with np.errstate(all="ignore"):
            steps = self.scatter / np.sqrt(2 * scan.survey.blocks.sizes.sum()) / np.abs(scan.mean[1:])
        steps = np.pad(np.nan_to_num(steps, posinf=0), 1, mode="edge")
        return np.sqrt(steps[1:] * steps[:-1])


def bolus_time(scan: Scan) -> float:
    plasma = scan.input.plasma
    return 0.0 if scan.input.relative else min(float(plasma.time[plasma.activity.argmax()]), LATEST_PEAK)


def settled(scan: Scan) -> np.ndarray:
    """The frames that start once the bolus has passed. Earlier ones mostly show its delay and dispersion."""
    return np.flatnonzero((scan.frames.start >= bolus_time(scan) + TRANSIT) & np.isfinite(scan.steady_mean))
