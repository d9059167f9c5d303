"""Slices that have times of their own, as in passes over the body.

Every voxel is fitted at its own slice's times. Only sums over many slices, such as the mean TAC, need one time for
each frame, and are moved to it here.
"""

import numpy as np

from tvpatlak.frames import Frames
from tvpatlak.io.timing import Timing

WHOLE_PASS = 0.9  # of the slices that the passes see. A bed over the heart sees fewer
NEIGHBOURS = ((-1, 1), (0, 2), (-2, 0), (0, 1), (-1, 0))  # to and fro, two successive visits may nearly coincide


def at_frame_times(sums: np.ndarray, slices: np.ndarray, timing: Timing) -> np.ndarray:
    """`sums` has a column for each of the `slices`. Each is moved along its own slope against log time."""
    own, common = (np.log1p(np.maximum(times, 0)) for times in (timing.slices.middle[:, slices], timing.frames.middle))
    values, times = (np.pad(part, [(2, 2), (0, 0)], constant_values=np.nan) for part in (sums, own))
    slope, frames = np.full(sums.shape, np.nan), 2 + np.arange(len(sums))
    for before, after in NEIGHBOURS:
        between = (values[frames + after] - values[frames + before]) / (times[frames + after] - times[frames + before])
        slope = np.where(np.isfinite(slope), slope, between)
    return sums + np.nan_to_num(slope * (common[:, None] - own), posinf=0, neginf=0)


def frames_of(voxels: np.ndarray, timing: Timing) -> Frames:
    """When a small region was measured, on average. `voxels` are its indices, a row each."""
    if not timing.is_by_slice:
        return timing.frames
    own = timing.slices[:, voxels[:, 2]]
    return Frames(own.start.mean(axis=1), own.duration.mean(axis=1), own.half_life)


def always_seen(voxels: np.ndarray, timing: Timing) -> np.ndarray:
    """Which of these voxels lie in a slice that every frame has."""
    if not timing.is_by_slice:
        return np.ones(len(voxels), dtype=bool)
    return np.array(np.isfinite(timing.slices.start).all(axis=0))[voxels[:, 2]]


def first_pass(timing: Timing) -> int:
    """The first frame after any on a single bed."""
    counts = np.isfinite(timing.slices.start).sum(axis=1)
    return int(np.argmax(counts >= WHOLE_PASS * counts[-3:].min(initial=counts.max())))
