"""Which voxels are fitted, and their curves. Frames pass through memory one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message
from tvpatlak.estimators.early import early_groups
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.resampling import sample_aligned
from tvpatlak.estimators.motion.tracking import Motion, Thumbnails
from tvpatlak.estimators.post_filter import Inverse
from tvpatlak.io.grids import in_order
from tvpatlak.io.image import Image
from tvpatlak.io.timing import Timing
from tvpatlak.scan.prepare.faulty import faulty_voxels
from tvpatlak.scan.prepare.pool import Pool
from tvpatlak.scan.prepare.slice_times import first_pass
from tvpatlak.scan.prepare.stored import Stored
from tvpatlak.scan.prepare.survey import Survey, Surveyor
from tvpatlak.scan.prepare.tacs import Tacs
from tvpatlak.tv.grid import bounding_box

MASK_THRESHOLD = 0.15  # of the mean activity of the voxels that are above the image's mean
LARGEST_HOT_SPOT = 0.15  # of the body. A brain is more than that of a head
HOT = 3  # times ordinary tissue: a level of the active voxels at which the threshold begins to cut into that
ROUGHEST_TISSUE = 0.35  # the typical difference between voxels that are two apart, as a share of their level
SAMPLE, THINNEST = 40_000, 8  # voxels and slices of a sample of the mask


@dataclass(frozen=True)
class Series:
    """With a `motion`, frames are aligned in the `wanted` voxels, and are zero elsewhere.

    With an `inverse`, their post-filter is undone first.
    """

    image: Image
    timing: Timing
    motion: Motion | None = None
    wanted: np.ndarray | None = None
    inverse: Inverse | None = None

    @cached_property
    def scale(self) -> np.ndarray:
        """Of each frame as a whole."""
        return np.nanmean(self.timing.scale, axis=1)

    def volumes(self, first: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """Each frame from `first` on with its index, short of its `scale`. It lasts until the next is asked for.

        Reading to the end shows any damage.
        """
        places = {int(number): index for index, number in enumerate(self.timing.numbers)}
        start = int(self.timing.numbers[first])
        voxels = None if self.wanted is None else np.array(np.nonzero(self.wanted), dtype=float)
        for number, volume in enumerate(self.image.volumes(start - 1, reuse=True), start):
            if number not in places:
                continue
            index = places[number]
            if self.inverse:
                volume = self.inverse(volume)
            by_slice = self.timing.scale[index] / self.scale[index]
            if not np.allclose(by_slice, 1):  # NaN where the frame lacks a slice
                volume = volume * by_slice.astype(np.float32)
            if voxels is not None:
                stored, volume = volume, np.zeros_like(volume)
                volume[self.wanted] = sample_aligned(stored, self._mapping(index), voxels)
            yield index, volume

    def in_view(self, region: np.ndarray, frames: slice) -> np.ndarray:
        """The part of a region that stays inside the image in all these frames."""
        voxels, shape = np.argwhere(region), np.array(region.shape)
        corners = np.array(list(product(*zip(voxels.min(axis=0), voxels.max(axis=0), strict=True))))

        def inside(points: np.ndarray, index: int) -> np.ndarray:
            moved = rigid.apply(self._mapping(index), points)
            return np.all((moved > -0.75) & (moved < shape - 0.25), axis=1)

        seen = region.copy()
        for index in range(frames.start, frames.stop):
            if not inside(corners, index).all():
                seen[region] &= inside(voxels, index)
        return seen

    def _mapping(self, index: int) -> np.ndarray:
        assert self.motion is not None
        return np.linalg.solve(self.image.affine, self.motion.matrices[index] @ self.image.affine)


def late_mean(series: Series, late: slice) -> np.ndarray:
    total, durations = np.zeros(series.image.shape, dtype=np.float32, order="F"), series.timing.frames.duration
    for index, volume in series.volumes(late.start):
        share = durations[index] / durations[late].sum()
        for plane, values in zip(total.T, volume.T, strict=True):  # a plane fits in the cache
            finite = np.isfinite(values)
            plane += np.float32(share) * (values if finite.all() else np.where(finite, values, 0))
    return total


def automatic_mask(total: np.ndarray, source: Path) -> np.ndarray:
    """Voxels with uptake in the mean of the late frames, with holes filled and specks dropped."""
    # A few wild voxels must not set the scale.
    sample = np.maximum(total.ravel(order="F")[:: 1 + total.size // 200_003], 0)
    if not sample.any():
        raise InputError(f"{source} has no positive activity in the fitted frames. Check the conversion.")
    sample = np.minimum(sample, np.percentile(sample[sample > 0], 99.5, method="lower")).astype(float)
    level = sample[sample >= 0.999 * sample.mean()].mean()
    mask = np.ascontiguousarray(total > MASK_THRESHOLD * (_level_beside_a_hot_spot(total, level) or level))
    box = bounding_box(mask)
    parts, _ = ndimage.label(mask[box])
    sizes = np.bincount(parts[mask[box]])
    filled = (sizes >= 0.01 * sizes.max())[parts]
    del parts
    mask[box] = ndimage.binary_fill_holes(filled.squeeze()).reshape(filled.shape) if filled.size > 1 else filled
    return mask


def _level_beside_a_hot_spot(total: np.ndarray, level: float) -> float | None:
    """The activity of ordinary tissue, if the `level` of the active voxels is that of a bladder or an injection site.

    A small animal in an empty field of view stands out just as much. But noise surrounds it, and tissue is smooth.
    """
    values = total.ravel(order="F")
    step = 1 + values.size // 200_003
    sample, beside = np.maximum(values[:-2:step], 0), values[2::step]
    compressed = np.cbrt(sample)  # in which a hot spot cannot outweigh the body
    if not sample.any():
        return None
    is_body = compressed >= 0.75 * compressed.mean()
    typical = np.median(sample[is_body])
    if not 0 < HOT * typical < level or np.mean(sample[is_body] > level / 2) > LARGEST_HOT_SPOT:
        return None
    roughness = np.median(np.abs(sample - beside)[is_body]) / typical
    return float(typical) if roughness < ROUGHEST_TISSUE else None


def sample_of(mask: np.ndarray) -> np.ndarray:
    """A slab through the middle of a mask, small enough to fit several times over."""
    whole = mask.copy()
    sample = whole[bounding_box(mask)] if mask.any() else whole
    for axis in (2, 0, 1):
        counts = np.count_nonzero(sample, axis=tuple(other for other in range(3) if other != axis))
        if counts.sum() <= 1.5 * SAMPLE:
            break
        middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
        reach = max(SAMPLE // counts[middle], THINNEST) // 2
        np.moveaxis(sample, axis, 0)[np.abs(np.arange(len(counts)) - middle + 0.5) > reach] = False
    return whole


@dataclass(frozen=True)
class Wanted:
    """What to keep of the frames.

    Attributes:
        late: the frames that are kept whole, in the `domain`.
        early_mask: the voxels in which earlier frames are summed, in a few groups.
        pool: its region is kept in every frame.
        regions: images of labels, by any name. The mean of each label is kept in every frame.
    """

    late: slice
    domain: np.ndarray
    mask: np.ndarray
    early_mask: np.ndarray
    pool: Pool | None
    regions: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Curves:
    """What was wanted, with the mask's mean in every frame.

    `unevenness` is the share by which the means may differ between frames, merely because some lack voxels.
    """

    voxels: np.ndarray
    early: np.ndarray
    mean: np.ndarray
    pool: np.ndarray
    survey: Survey
    unevenness: float
    tacs: Mapping[str, Tacs]


def read_curves(
    series: Series,
    wanted: Wanted,
    thumbnails: Thumbnails | None = None,
    survey: Survey | None = None,
    stored: Stored | None = None,
) -> Curves:
    """Give the `survey` of an earlier read, if that still holds. `thumbnails` and `stored` are filled on the way."""
    frames, late, inside = series.timing.frames, wanted.late, wanted.mask[wanted.domain]
    groups, summed = early_groups(frames[: late.start]), np.flatnonzero(wanted.early_mask[wanted.domain])
    voxels = np.empty((late.stop - late.start, len(inside)), dtype=np.float32)
    early = np.zeros((groups.max(initial=-1) + 1, len(summed)), dtype=np.float32)
    mean, surveyor, blood = np.full(len(frames), np.nan), Surveyor(wanted.mask, series.timing), []
    size = fewest = np.count_nonzero(inside)
    box = bounding_box(wanted.domain)
    in_box = np.ascontiguousarray(wanted.domain[box])
    tacs = {name: Tacs(labels[wanted.mask], len(frames)) for name, labels in wanted.regions.items()}
    for index, volume in series.volumes():
        scale = series.scale[index]
        values = in_order(volume[box], "C", np.float32)[in_box]
        in_mask = values if size == len(values) else values[inside]
        for own in tacs.values():
            own.add(index, in_mask, scale)
        if survey is None:
            surveyor.add(index, volume, scale)
        if thumbnails:
            thumbnails.add(index, volume)
        usable = inside & np.isfinite(values)
        fewest = min(fewest, np.count_nonzero(usable))
        if usable.any():
            mean[index] = scale * values.mean(dtype=float, where=usable)
        in_pool = np.empty(0)
        if wanted.pool is not None:
            around = volume[wanted.pool.box][wanted.pool.region[wanted.pool.box]]
            blood.append(scale * around)
            in_pool = around[wanted.pool.labels != 0]
        if stored:
            stored.add(index, volume, in_mask, in_pool)
        with np.errstate(over="ignore", invalid="ignore"):
            if index >= late.start:
                np.multiply(values, scale, out=voxels[index - late.start], casting="unsafe")
            else:
                early[groups[index]] += np.float32(scale * frames.exposure[index]) * values[summed]
    survey = survey or surveyor.survey()
    return Curves(voxels, early, mean * survey.to_frame_times, np.array(blood), survey, 1 - fewest / size, tacs)


def common_mean(series: Series, mask: np.ndarray) -> np.ndarray:
    """Each frame's mean over those voxels of the mask that all have. One that lacks most, or a bed, is NaN."""
    common, whole = mask.copy(), []
    is_pass = np.arange(len(series.scale)) >= first_pass(series.timing)
    for index, volume in series.volumes():
        kept = common & np.isfinite(volume)
        if is_pass[index] and 2 * np.count_nonzero(kept) >= np.count_nonzero(common):
            common = kept
            whole.append(index)
    mean = np.full(len(series.timing.frames), np.nan)
    for index, volume in series.volumes():
        if index in whole:
            mean[index] = series.scale[index] * volume[common].mean(dtype=float)
    return mean


def valid_voxels(read: Curves, series: Series, wanted: Wanted) -> tuple[Curves, np.ndarray]:
    """The curves and the domain without faulty voxels. The curves are moved in place, so they are never held twice."""
    image, domain, mask = series.image, wanted.domain, wanted.mask
    curves, early, inside = read.voxels, read.early, mask[domain]
    first = len(read.mean) - len(curves)
    faulty = faulty_voxels(curves)
    lost, size = np.count_nonzero(faulty & inside), np.count_nonzero(inside)
    if lost == size:
        raise InputError(
            f"Every voxel of the mask is NaN or negative in a fitted frame of {image.path}. Check those frames."
        )
    if faulty.any():
        early = early[:, ~faulty[wanted.early_mask[domain]]]
        domain, count = domain.copy(), np.count_nonzero(~faulty)
        domain[domain] = ~faulty
        for frame in curves:
            frame[:count] = frame[~faulty]
        curves = curves[:, :count]
    late = curves.mean(axis=1, dtype=float, where=mask[domain]) * read.survey.to_frame_times[first:]
    if (late <= 0).any():
        number = series.timing.numbers[first + np.argmax(late <= 0)]
        raise InputError(
            f"Frame {number} of {image.path} has no activity in the mask.",
            Message("Check the mask, or leave the frame out with {drop_frames}.", drop_frames=str(number)),
        )
    unevenness = read.unevenness
    if lost:
        unevenness = max(unevenness, lost / size, np.abs(read.mean[first:] / late - 1).max())
    mean = np.append(read.mean[:first], late)
    return replace(read, voxels=curves, early=early, mean=mean, unevenness=unevenness), domain
