"""The input from a blood pool in the image: alone, or as the peak before a few samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tvpatlak.errors import InputError
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.lazy import cached_property
from tvpatlak.scan.prepare import slice_times
from tvpatlak.scan.prepare.faulty import faulty_voxels
from tvpatlak.scan.prepare.gaps import Closed, close_gaps
from tvpatlak.scan.read.blood import Blood
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.timing import Timing
from tvpatlak.tv.grid import bounding_box

REACH = 2  # voxels, from which tissue blurs into a pool
PASSED = 1.0  # minutes after the pool's peak. Until then, a sample and the pool differ by their delay
LATEST_SAMPLE = 5.0  # minutes. Later, much of what a pool shows is the tissue around it
NO_PEAK = 0.75  # of its highest: a pool that is still above this by then had no bolus to pass
MATCHED_OVER = 0.1  # of the sample's time, on either side


@dataclass(frozen=True)
class Pool:
    """Where it lies. `region` is the pool with its surroundings; `labels` has its voxels', and 0 for those."""

    region: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> "Pool":
        region, box = np.zeros(labels.shape, dtype=bool), bounding_box(labels != 0, REACH)
        region[box] = ndimage.distance_transform_edt(labels[box] == 0) <= REACH
        return cls(region, labels[region])


@dataclass(frozen=True)
class PoolCurves:
    """What a pool measured, in every frame.

    Attributes:
        voxels: the indices of its voxels.
        frames: when it was measured.
        each: the voxels that are used, one per column, and their `labels`.
        around: the voxels that surround it, one per column.
        invalid: how many of its voxels are left out, as NaN or far below zero.
        scaled_at: the minute of the sample that scaled it, from which on the samples are the input.
    """

    voxels: np.ndarray
    frames: Frames
    each: np.ndarray
    labels: np.ndarray
    around: np.ndarray
    invalid: int
    scaled_at: float | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        return self.each.mean(axis=1)

    @cached_property
    def by_label(self) -> dict[int, np.ndarray]:
        return {int(label): self.each[:, self.labels == label].mean(axis=1) for label in np.unique(self.labels)}


def pool_curves(pool: Pool, curves: np.ndarray, timing: Timing, source: str, notes: Notes) -> PoolCurves:
    """From the `curves` of its region."""
    voxels = np.argwhere(pool.region)
    in_view = slice_times.always_seen(voxels, timing)
    own = (pool.labels != 0) & in_view
    if not own.any():
        raise InputError(f"{source} lies in slices that some frames lack. Draw --blood-mask within the first bed.")
    if beyond := np.count_nonzero(pool.labels[~in_view]):
        notes.assume(f"{beyond:,} of the blood pool's voxels lie in slices that some frames lack, and are not used.")
    used = own.copy()
    used[own] = ~faulty_voxels(curves[:, own])
    if not used.any() or curves[:, used].mean(axis=1).max() <= 0:
        raise InputError(f"There is no activity, or only NaN, at {source}. Check --blood-mask.")
    if invalid := int(np.sum(own & ~used)):
        notes.assume(
            f"{invalid:,} of the blood pool's {own.sum():,} voxels are NaN or far below zero. The input, and so Ki, "
            "rests on the others."
        )
    around = curves[:, (pool.labels == 0) & np.isfinite(curves).all(axis=0)]
    frames = slice_times.frames_of(voxels[used], timing)
    return PoolCurves(voxels[own], frames, curves[:, used], pool.labels[used], around, invalid)


def through_frames(frames: Frames, means: np.ndarray) -> Closed:
    """A curve with these means over the frames, and with the gaps between them closed."""
    is_open = np.zeros(2 * len(frames) - 1, dtype=bool)
    is_open[1::2] = frames.start[1:] - frames.end[:-1] > ROUNDING
    return close_gaps(InputFunction.from_means(frames, means), frames.end[-1], is_open)


def with_samples(pool: PoolCurves, blood: Blood, delay: float, notes: Notes) -> tuple[Closed, PoolCurves]:
    """The pool until the first sample after its peak, scaled to that sample; and the samples from there on."""
    frames = pool.frames
    early = through_frames(frames, pool.mean)
    time, activity = blood.samples.time + delay, blood.samples.activity
    # A pool beside tissue that traps may be highest at the end, and so is one under an infusion.
    first_minutes = pool.mean[: max(np.count_nonzero(frames.middle < LATEST_SAMPLE), 1)]
    peak = frames.middle[first_minutes.argmax()]
    is_infusion = first_minutes[-1] > NO_PEAK * first_minutes.max()
    used = time >= max(2 * PASSED if is_infusion else min(peak + PASSED, LATEST_SAMPLE), frames.start[0])
    if not used.any() or activity[used][0] <= 0 or time[used][0] > frames.end[-1]:
        raise InputError(
            f"{blood.source} has no positive sample between the pool's peak, at {peak:.3g} min, and the end of the "
            "scan. Check its times and their unit, or leave out --blood."
        )
    first = time[used][0]
    around = first * np.linspace(1 - MATCHED_OVER, 1 + MATCHED_OVER, 21).clip(frames.start[0] / first + 1e-6)
    level = early.curve(around)
    if level.mean() <= 0:
        raise InputError(
            f"The blood pool is empty at {first:.3g} min, where {blood.source} begins. Check --blood-mask."
        )
    scale = activity[used][0] / level.mean()
    notes.assume(
        f"The input is the blood pool until {first:.3g} min, multiplied by {scale:.3g} to meet the sample there, and "
        "the samples from then on."
    )
    if first > LATEST_SAMPLE + max(peak - 1, 0) + ROUNDING:
        seen = f"The first sample after the pool's peak is at {first:.3g} min, which is late to scale the pool by."
        effect = "Tissue that spills into the pool by then makes the peak too low, and Ki too high by up to 20%."
        notes.warn("input", seen, effect, "Give a sample from 2 to 5 min, or use the samples with --population.")
    rest = close_gaps(InputFunction(time[used], activity[used]), frames.end[-1], least=1e-4)
    before = early.curve.time < first
    curve = InputFunction(
        np.append(early.curve.time[before], rest.curve.time),
        np.append(scale * early.curve.activity[before], rest.curve.activity),
    )
    gaps = (*((start, min(end, first)) for start, end in early.gaps if start < first), *rest.gaps)
    return Closed(curve, gaps), replace(pool, scaled_at=first)
