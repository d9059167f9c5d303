"""From what was read to one frozen scan: its curves, aligned if the head moved; its input function; and its t*."""

from dataclasses import dataclass, replace

import numpy as np

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message, Text
from tvpatlak.estimators.loss import Loss, estimate_loss
from tvpatlak.estimators.motion.head import is_larger_than_a_head
from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.estimators.motion.tracking import Motion, Thumbnails, Used, estimate_motion
from tvpatlak.estimators.post_filter import Inverse, cut_off
from tvpatlak.estimators.smoother import with_margin
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.reading import Reading
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.scan.prepare import inputs, slice_times, unfiltering, voxels, window
from tvpatlak.scan.prepare.anatomy import read_anatomy
from tvpatlak.scan.prepare.emptied import Emptied, emptied
from tvpatlak.scan.prepare.inputs import Input
from tvpatlak.scan.prepare.pool import pool_curves
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.stored import Stored
from tvpatlak.scan.prepare.survey import Survey
from tvpatlak.scan.prepare.voxels import Series, sample_of
from tvpatlak.tv.grid import bounding_box

NEGLIGIBLE_STEP = 0.002  # in the mean TAC, for the checks
ROUGH_MOTION, EXACT_MOTION = 3.0, 0.7  # mm: less hardly blurs the frames' mean, to see motion and to correct it
MOST_ROUNDS = 4  # of choosing t* and estimating the loss, each under the other


@dataclass(frozen=True)
class Needs:
    """What the estimator asks for.

    Attributes:
        kloss: the rate of loss, or 'auto' if it is to be estimated from the mean TAC.
        margin: the width, in mm, of a PSF whose reach around the mask is read too.
        three_frames: why two fitted frames will not do, if they will not.
        early_frames: those before t* are wanted in every voxel.
    """

    kloss: float | str
    margin: float
    three_frames: Text
    early_frames: bool


@dataclass(frozen=True)
class _Sweep:
    """What one read through the frames gives. Up to the `tolerance`, voxels that some frames lack are ignored."""

    series: Series
    wanted: voxels.Wanted
    curves: voxels.Curves
    domain: np.ndarray
    input: Input
    tolerance: float
    notes: Notes

    @property
    def mask(self) -> np.ndarray:
        return self.wanted.mask & self.domain

    @cached_property
    def steady_mean(self) -> np.ndarray:
        if self.curves.unevenness <= self.tolerance:
            return self.curves.mean
        return voxels.common_mean(self.series, self.mask) * self.curves.survey.to_frame_times


def prepare_scan(reading: Reading, options: ReadOptions, needs: Needs, notes: Notes) -> Scan:
    image, timing = reading.image, reading.timing
    series, frames = Series(image, timing), timing.frames
    if first_pass := slice_times.first_pass(timing):
        notes.assume(f"Frames before {frames.start[first_pass]:.3g} min show a part of the body, and are not fitted.")
    late = window.candidates(frames, options.t_star, first_pass, needs.three_frames, image.path)
    if reading.samples and options.blood_mask is None:  # refused, if it must be, before any voxel is read
        reading = replace(reading, samples=inputs.complete(reading.samples, frames, options, notes))
    anatomy = read_anatomy(series, late, options, notes, keep_labels=needs.margin > 0)
    domain = with_margin(anatomy.mask, image.spacing, needs.margin)
    early_mask = domain if needs.early_frames else sample_of(anatomy.mask)
    wanted = voxels.Wanted(late, domain, anatomy.mask, early_mask, anatomy.pool, anatomy.regions)

    thumbnails = Thumbnails(image.shape, image.affine, frames)
    needs_thumbnails = options.motion != "off" or anatomy.guide or anatomy.atlas
    stored = Stored(len(frames))
    sweep = _sweep(series, wanted, reading, options, needs, thumbnails if needs_thumbnails else None, stored=stored)
    if lacking := emptied(sweep.curves.voxels, sweep.domain):
        wanted = _without(lacking, wanted, timing.numbers[late], notes)
        del sweep
        sweep = _sweep(series, wanted, reading, options, needs)
    fitted, plasma, loss = _line(sweep, options, needs)
    used = Used.of(frames, fitted, needs.early_frames or anatomy.pool is not None)
    motion, no_motion = _motion(thumbnails, used, options.motion, notes)
    will_align = options.motion == "correct"
    moved_by = motion.harm(used) if motion and options.motion == "auto" else 0
    if moved_by and not is_larger_than_a_head(anatomy.mask, image.spacing):  # shoulders do not move with the head
        notes.put_right("head-motion", f"The head moved by {moved_by:.1f} mm between frames,", "so they are aligned.")
        will_align = True
    undone = _filter_to_undo(sweep, fitted, plasma, options.unfilter, notes) if options.unfilter else None
    if undone:
        series = _unfiltered(series, wanted, undone)
    if undone and not (motion and will_align):  # aligning reads the frames again in any case
        survey = sweep.curves.survey
        del sweep  # so that the curves are never held twice
        with progress.step("Undoing the post-filter"):
            sweep = _sweep(series, wanted, reading, options, needs, survey=survey)
        fitted, plasma, loss = _line(sweep, options, needs)
    if motion and will_align:
        with progress.step("Aligning the frames"):
            for _ in range(2):  # to the mean position of the fitted frames, and aligning may change which those are
                aligned_to = fitted
                del sweep
                sweep = _sweep(*_aligned(series, wanted, motion.about(frames, fitted), fitted), reading, options, needs)
                fitted, plasma, loss = _line(sweep, options, needs)
                if fitted == aligned_to:
                    break
        motion = sweep.series.motion
        notes.assume("Frames are aligned rigidly. Motion within a frame, and against the attenuation map, remains.")
        if lost := np.count_nonzero(wanted.mask & ~sweep.wanted.domain):
            notes.assume(f"{lost:,} voxels leave the field of view in a fitted frame, and get no Ki.")
    notes.include(sweep.notes)
    is_starved = sweep.curves.survey.starved(sweep.curves.mean, frames, fitted)

    return Scan(
        path=image.path,
        header=image.header,
        affine=image.affine,
        timing=timing,
        fitted=fitted,
        loss=loss,
        mask=sweep.mask,
        mask_is_automatic=options.mask is None,
        invalid_voxels=int(np.count_nonzero(sweep.wanted.mask & ~sweep.domain)),
        margin_voxels=int(np.count_nonzero(sweep.wanted.domain & ~sweep.wanted.mask)),
        domain=sweep.domain,
        curves=sweep.curves.voxels[fitted.start - late.start :],
        early=_early_sums(sweep, fitted),
        early_mask=wanted.early_mask & sweep.domain,
        early_is_used=needs.early_frames,
        mean=sweep.curves.mean,
        steady_mean=np.where(is_starved, np.nan, sweep.curves.survey.without_hot_blocks(sweep.steady_mean)),
        tacs={name: own.by_label() for name, own in sweep.curves.tacs.items()},
        brain=anatomy.brain,
        survey=sweep.curves.survey,
        stored=stored,
        input=plasma,
        unused_blood=reading.unused,
        atlas=anatomy.atlas,
        guide=anatomy.guide,
        motion=motion,
        motion_mode=options.motion,
        no_motion=no_motion,
        has_one_grid=all(map(image.shares_grid, image.parts)),
        uptake=Volume(thumbnails.mean(fitted), thumbnails.affine) if thumbnails.images else None,
        registration=anatomy.registration,
        series=sweep.series,
        undone=undone,
    )


def _sweep(
    series: Series,
    wanted: voxels.Wanted,
    reading: Reading,
    options: ReadOptions,
    needs: Needs,
    thumbnails: Thumbnails | None = None,
    survey: Survey | None = None,
    stored: Stored | None = None,
) -> _Sweep:
    """With a pool, the input is made here. Otherwise the reading's samples are the input already."""
    notes, plasma = Notes(), reading.samples
    curves = voxels.read_curves(series, wanted, thumbnails, survey, stored)
    if wanted.pool:
        source = f"the blood pool in {series.image.path}"
        pool = pool_curves(wanted.pool, curves.pool, series.timing, reading.samples is None, source, notes)
        plasma = inputs.from_pool(pool, reading, source, options, notes)
    assert isinstance(plasma, Input)
    curves, domain = voxels.valid_voxels(curves, series, wanted)
    return _Sweep(series, wanted, curves, domain, plasma, 0 if needs.kloss == "auto" else NEGLIGIBLE_STEP, notes)


def _without(lacking: Emptied, wanted: voxels.Wanted, numbers: np.ndarray, notes: Notes) -> voxels.Wanted:
    """`numbers` are those of the late frames."""
    places = np.argwhere(lacking.voxels)
    spans = [np.unique(along) for along in places.T]
    axis = min((2, 0, 1), key=lambda axis: len(spans[axis]))
    slices = ", ".join(map(str, spans[axis][:6])) + " and more" * (len(spans[axis]) > 6)
    listed = ",".join(map(str, numbers[lacking.frames]))
    seen = (
        f"{len(places):,} voxels in the {'slice' if len(spans[axis]) == 1 else 'slices'} at {'xyz'[axis]} = {slices} "
        f"are empty or faded in {'frame' if len(lacking.frames) == 1 else 'frames'} {listed}."
    )
    if lacking.is_much:
        remedy = Message("Give {drop_frames}, or a {mask} without those voxels.", drop_frames=listed)
        notes.find("empty-slice", seen, "That is much of the mask, and Ki is meaningless there.", remedy, UNKNOWN)
        return wanted
    done: Text = "They are left out of the mask, and get no Ki."
    if len(numbers) - len(lacking.frames) >= max(3, len(lacking.frames)):
        done = Message("{} To map them from the other frames, give {drop_frames}.", done, drop_frames=listed)
    notes.put_right("empty-slice", seen, done)
    kept = ~lacking.voxels
    return replace(wanted, domain=wanted.domain & kept, mask=wanted.mask & kept, early_mask=wanted.early_mask & kept)


def _line(sweep: _Sweep, options: ReadOptions, needs: Needs) -> tuple[slice, Input, Loss]:
    """The frames to fit, the input to fit them with, and the rate of loss."""
    frames, late, given, mean = sweep.series.timing.frames, sweep.wanted.late, sweep.input, sweep.curves.mean
    if given.relative:
        if options.t_star in (None, "auto"):
            late = window.covered(frames, late, given.plasma)
            if late.stop - late.start == 2 and needs.three_frames:
                seen = f"The input from {given.source} reaches only two frames,"
                raise InputError(seen, needs.three_frames, "Give earlier samples.")
        given = replace(given, plasma=inputs.since(given.plasma, frames[late], given.source))
    window.check_input(given.plasma, frames[late], given.source)

    def fitted_under(rate: float) -> slice:
        if options.t_star != "auto":
            return late
        return window.linear_part(mean, sweep.curves.survey.noise_of(mean), frames, late, given.plasma, rate)

    if not isinstance(needs.kloss, str):
        return fitted_under(needs.kloss), given, Loss(needs.kloss, f"A loss of {needs.kloss:.2g}/min is given.")
    following = fitted_under(0.0)
    for _ in range(MOST_ROUNDS):
        fitted, loss = following, estimate_loss(sweep.steady_mean, given.plasma, frames, following)
        if (following := fitted_under(loss.rate)) == fitted:
            break
    return following, given, loss


def _filter_to_undo(sweep: _Sweep, fitted: slice, given: Input, asked: str, notes: Notes) -> unfiltering.Undone | None:
    """The noise is measured in the frames as they are stored, in a slab through the mask."""
    sample, timing, spacing = sample_of(sweep.mask), sweep.series.timing, sweep.series.image.spacing
    curves, frames = (
        sweep.curves.voxels[fitted.start - sweep.wanted.late.start :, sample[sweep.domain]],
        timing.frames[fitted],
    )
    line = fit_patlak(curves, Design.of(given.plasma, frames), pooled_weights(curves, frames))
    measured = unfiltering.measured_widths(line, sample[bounding_box(sample)], spacing)
    return unfiltering.choose(asked, measured, timing.records, spacing, notes)


def _unfiltered(series: Series, wanted: voxels.Wanted, undone: unfiltering.Undone) -> Series:
    ((_, last),) = series.volumes(len(series.scale) - 1)
    region = wanted.domain if wanted.pool is None else wanted.domain | wanted.pool.region
    widths = np.array(undone.widths)[[0, 0, 1]] / series.image.spacing
    return replace(series, inverse=Inverse(widths, region, cut_off(last, wanted.mask, widths)))


@progress.step("Estimating motion")
def _motion(thumbnails: Thumbnails, used: Used, mode: str, notes: Notes) -> tuple[Motion | None, str]:
    """The motion, or else why it could not be estimated."""
    if mode == "off":
        return None, ""
    motion = estimate_motion(thumbnails, used.fitted, EXACT_MOTION if mode == "correct" else ROUGH_MOTION)
    if mode == "auto" and isinstance(motion, Motion) and motion.harm(used):
        motion = estimate_motion(thumbnails, used.fitted, EXACT_MOTION)
    if isinstance(motion, str):
        notes.assume(f"Motion is not estimated, because {motion}. The subject is taken to have kept still.")
        return None, motion
    return motion, ""


def _aligned(series: Series, wanted: voxels.Wanted, motion: Motion, fitted: slice) -> tuple[Series, voxels.Wanted]:
    """The frames with this motion undone, and those of the wanted voxels that stay in view."""
    series = replace(series, motion=replace(motion, corrected=True))
    domain = series.in_view(wanted.domain, fitted)
    series = replace(series, wanted=domain if wanted.pool is None else domain | wanted.pool.region)
    return series, replace(wanted, domain=domain, mask=wanted.mask & domain, early_mask=wanted.early_mask & domain)


def _early_sums(sweep: _Sweep, fitted: slice) -> np.ndarray:
    """Those that were read, and one of any frames that the choice of t* passed over."""
    passed = slice(sweep.wanted.late.start, fitted.start)
    if passed.start == passed.stop:
        return sweep.curves.early
    values = sweep.curves.voxels[: passed.stop - passed.start, sweep.wanted.early_mask[sweep.domain]]
    return np.vstack([sweep.curves.early, sweep.series.timing.frames.exposure[passed].astype(np.float32) @ values])
