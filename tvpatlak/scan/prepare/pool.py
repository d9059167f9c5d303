"""The input from a blood pool in the image: alone, or as the peak before a few samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.blood import Blood
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.io.timing import Timing
from tvpatlak.scan.prepare import slice_times, vessel
from tvpatlak.scan.prepare.faulty import faulty_voxels
from tvpatlak.scan.prepare.gaps import Closed, close_gaps
from tvpatlak.scan.prepare.vessel import Vessel, vessel_of
from tvpatlak.tv.grid import bounding_box

NEAR = 2  # voxels, from which tissue blurs into a pool
LATEST_START = 1.0  # minutes. A scan that starts later does not show the bolus
MOST_LABELS = 20
SAME_CURVE, SIGMAS = 0.01, 3  # a pool's rim is left out if it changes the curve by this share, and beyond the noise
PASSED = 1.0  # minutes after the pool's peak. Until then, a sample and the pool differ by their delay
LATEST_SAMPLE = 5.0  # minutes. Later, much of what a pool shows is the tissue around it
NO_PEAK = 0.75  # of its highest: a pool that is still above this by then had no bolus to pass
MATCHED_OVER = 0.1  # of the sample's time, on either side


@dataclass(frozen=True)
class Pool:
    """Where it lies.

    Attributes:
        region: the pool with its surroundings, all within the `box`.
        labels: for each voxel of the region, its label, or 0 in the surroundings.
        is_near: for each, whether it is close enough to blur into the pool.
    """

    region: np.ndarray
    box: tuple[slice, ...]
    labels: np.ndarray
    is_near: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, spacing: np.ndarray) -> "Pool":
        reach = max(vessel.REACH * vessel.size_of_a_mm(spacing), (NEAR + 1) * spacing.max())
        region, box = np.zeros(labels.shape, dtype=bool), bounding_box(labels != 0, int(reach / spacing.min()))
        region[box] = ndimage.distance_transform_edt(labels[box] == 0, spacing) <= reach
        is_near = ndimage.distance_transform_edt(labels[box] == 0) <= NEAR
        return cls(region, box, labels[region], is_near[region[box]], spacing)

    def image(self, values: np.ndarray, fill: float) -> np.ndarray:
        """The box, with these values in the region."""
        image = np.full(self.region[self.box].shape, fill, dtype=values.dtype)
        image[self.region[self.box]] = values
        return image


@dataclass(frozen=True)
class PoolCurves:
    """What a pool measured, in every frame.

    Attributes:
        voxels: the indices of the voxels that are used.
        frames: when it was measured.
        drawn: all of its voxels, one per column.
        each: the voxels that are used, one per column, and their `labels`.
        around: the voxels that surround it, one per column.
        invalid: how many of its voxels are left out, as NaN or far below zero.
        vessel: that in which it lies, if it is the only input and the scan shows its bolus.
        scaled_at: the minute of the sample that scaled it, from which on the samples are the input.
    """

    voxels: np.ndarray
    frames: Frames
    drawn: np.ndarray
    each: np.ndarray
    labels: np.ndarray
    around: np.ndarray
    invalid: int
    vessel: Vessel | None = None
    scaled_at: float | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        return self.each.mean(axis=1)

    @cached_property
    def by_label(self) -> dict[int, np.ndarray]:
        return {int(label): self.each[:, self.labels == label].mean(axis=1) for label in np.unique(self.labels)}


def pool_curves(
    pool: Pool, curves: np.ndarray, timing: Timing, is_alone: bool, source: str, notes: Notes
) -> PoolCurves:
    """From the `curves` of its region. A pool that `is_alone`, with no samples to correct it, is cut to its core."""
    voxels = np.argwhere(pool.region)
    in_view = slice_times.always_seen(voxels, timing)
    own = (pool.labels != 0) & in_view
    if not own.any():
        raise InputError(
            f"{source} lies in slices that some frames lack.", Message("Draw {blood_mask} within the first bed.")
        )
    if beyond := np.count_nonzero(pool.labels[~in_view]):
        notes.assume(f"{beyond:,} of the blood pool's voxels lie in slices that some frames lack, and are not used.")
    used = own.copy()
    used[own] = ~faulty_voxels(curves[:, own])
    if not used.any() or curves[:, used].mean(axis=1).max() <= 0:
        raise InputError(
            f"There is no activity at {source}: only zeros, NaN, or values far below zero, as after an "
            "overflow of 16 bits.",
            Message("Check {blood_mask}, and the image."),
        )
    if invalid := int(np.sum(own & ~used)):
        notes.assume(
            f"{invalid:,} of the blood pool's {own.sum():,} voxels are NaN or far below zero. The input, and so Ki, "
            "rests on the others."
        )
    around = curves[:, (pool.labels == 0) & pool.is_near & np.isfinite(curves).all(axis=0)]
    frames = slice_times.frames_of(voxels[used], timing)
    widest = None
    if is_alone and frames.start[0] < LATEST_START:
        core, widest = _core(pool, curves, used, frames)
        if _has_another_curve(curves[:, core], curves[:, used], frames):
            seen = "The blood pool's rim mixes blood with the tissue around it."
            notes.put_right("pool-core", seen, f"The input is from its core: {core.sum():,} of {used.sum():,} voxels.")
            used = core
    return PoolCurves(voxels[used], frames, curves[:, own], curves[:, used], pool.labels[used], around, invalid, widest)


def _core(pool: Pool, curves: np.ndarray, used: np.ndarray, frames: Frames) -> tuple[np.ndarray, Vessel | None]:
    """Which of the `used` voxels are in the core of their label's vessel, and the widest of those vessels."""
    labels = np.unique(pool.labels[used])
    if len(labels) > MOST_LABELS:
        return used, None
    core, vessels = np.zeros_like(used), []
    for label in labels:
        drawn = used & (pool.labels == label)
        early = np.where(frames.start < LATEST_SAMPLE, curves[:, drawn].mean(axis=1), 0)
        in_bolus = early >= early.max() / 2
        bolus = frames.duration[in_bolus] @ curves[in_bolus]
        vessels.append(vessel_of(pool.image(bolus, np.nan), pool.image(drawn, False), pool.spacing))
        core |= drawn if vessels[-1].is_narrow else vessels[-1].core[pool.region[pool.box]]
    return core, max(vessels, key=lambda one: one.width)


def _has_another_curve(core: np.ndarray, whole: np.ndarray, frames: Frames) -> bool:
    """Whether the core's area, or its late level, differs from the whole pool's. If not, the whole is less noisy."""
    if not 0 < core.shape[1] < whole.shape[1]:
        return False
    for weights in (frames.duration, frames.duration * (frames.end > frames.end[-1] / 3)):
        own, all_of_it = weights @ core, weights @ whole
        error = own.std() * np.sqrt(1 / len(own) - 1 / len(all_of_it))
        if abs(own.mean() - all_of_it.mean()) > max(SAME_CURVE * abs(own.mean()), SIGMAS * error):
            return True
    return False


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
            f"{blood.source} has no positive sample between the pool's peak, at {peak:.3g} min, and the end of "
            "the scan.",
            Message("Check its times and their unit, or leave out {blood}."),
        )
    first = time[used][0]
    around = first * np.linspace(1 - MATCHED_OVER, 1 + MATCHED_OVER, 21).clip(frames.start[0] / first + 1e-6)
    level = early.curve(around)
    if level.mean() <= 0:
        raise InputError(
            f"The blood pool is empty at {first:.3g} min, where {blood.source} begins.", Message("Check {blood_mask}.")
        )
    scale = activity[used][0] / level.mean()
    notes.assume(
        f"The input is the blood pool until {first:.3g} min, multiplied by {scale:.3g} to meet the sample there, and "
        "the samples from then on."
    )
    if first > LATEST_SAMPLE + max(peak - 1, 0) + ROUNDING:
        seen = f"The first sample after the pool's peak is at {first:.3g} min, which is late to scale the pool by."
        effect = "Tissue that spills into the pool by then makes the peak too low, and Ki too high by up to 20%."
        remedy = Message("Give a sample from 2 to 5 min, or use the samples with {population}.")
        notes.find("late-sample", seen, effect, remedy, UNKNOWN, is_sure=False)
    rest = close_gaps(InputFunction(time[used], activity[used]), frames.end[-1], least=1e-4)
    before = early.curve.time < first
    curve = InputFunction(
        np.append(early.curve.time[before], rest.curve.time),
        np.append(scale * early.curve.activity[before], rest.curve.activity),
    )
    gaps = (*((start, min(end, first)) for start, end in early.gaps if start < first), *rest.gaps)
    return Closed(curve, gaps), replace(pool, scaled_at=first)
