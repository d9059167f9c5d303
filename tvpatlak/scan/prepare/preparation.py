"""Read: from paths, and the options that say what files mean, to one frozen scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvpatlak import progress
from tvpatlak.errors import InputError
from tvpatlak.scan.estimators.smoother import with_margin
from tvpatlak.scan.motion.registration import Volume
from tvpatlak.scan.motion.tracking import Motion, Thumbnails, estimate_motion
from tvpatlak.scan.prepare import inputs, voxels, window
from tvpatlak.scan.prepare.anatomy import read_anatomy
from tvpatlak.scan.prepare.inputs import Input
from tvpatlak.scan.prepare.pool import pool_curves
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.voxels import Series, sample_of
from tvpatlak.scan.read.blood import Blood
from tvpatlak.scan.read.image import Image
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.read.parts import joined, read_parts
from tvpatlak.scan.read.timing import Timing

NEGLIGIBLE_STEP = 0.002  # in the mean curve, for the checks
ROUGH_MOTION = 3.0  # mm: less than this hardly blurs the frames' mean, for a mere check


@dataclass(frozen=True)
class Needs:
    """What the estimator asks of reading.

    Attributes:
        kloss: the loss under which t* is chosen, or 'auto' if it is yet to be estimated from the mean curve.
        margin: the width, in mm, of a blur whose reach around the mask is read too.
        three_frames: why two fitted frames will not do, if they will not.
        early_frames: those before t* are wanted in every voxel.
    """

    kloss: float | str
    margin: float
    three_frames: str
    early_frames: bool


@dataclass(frozen=True)
class _Pass:
    """What one pass through the frames gives."""

    series: Series
    wanted: voxels.Wanted
    curves: voxels.Curves
    domain: np.ndarray
    fitted: slice
    input: Input
    notes: Notes


def read_scan(images: Sequence[Image], options: ReadOptions, needs: Needs, notes: Notes) -> Scan:
    _check_images(images, notes)
    parts = read_parts(images, options, notes)
    whole = joined(parts, options, notes)
    image, timing = whole.image, whole.timing.in_use(options, whole.image.path)
    series, frames = Series(image, timing), timing.frames
    late = window.candidates(frames, options.t_star, needs.three_frames, image.path)

    # Everything that can be refused without the voxels is read before them.
    sampled = inputs.sampled_blood(parts, options, notes)
    if sampled and options.blood_mask is None:
        sampled = inputs.complete(sampled, frames, options, notes)
    anatomy = read_anatomy(series, late, options, notes)
    domain = with_margin(anatomy.mask, image.spacing, needs.margin)
    wanted = voxels.Wanted(
        late, domain, anatomy.mask, domain if needs.early_frames else sample_of(anatomy.mask), anatomy.pool
    )

    thumbnails = Thumbnails(image.shape, image.affine, frames)
    needs_thumbnails = options.motion != "off" or anatomy.guide or anatomy.atlas
    read = _read_once(series, wanted, sampled, options, needs, thumbnails if needs_thumbnails else None)
    motion = _motion(thumbnails, timing, read.fitted, options.motion, notes)
    if not motion and not all(map(image.shares_grid, images)):
        seen = "The parts are on different grids, and motion between them is not estimated."
        effect = "Unless their headers place the subject alike, Ki is wrong at edges."
        notes.warn("motion", seen, effect, "Register the parts, and resample them to one grid.")
    if motion and options.motion == "correct":
        read = _read_aligned(read, motion, sampled, options, needs, notes)
        motion = read.series.motion
    notes.include(read.notes.assumptions, read.notes.doubts)
    inputs.compare_with_unused(read.input, parts, options, notes)

    mask = read.wanted.mask & read.domain
    is_steady = read.curves.unevenness <= (0 if needs.kloss == "auto" else NEGLIGIBLE_STEP)
    return Scan(
        path=image.path,
        header=image.header,
        affine=image.affine,
        timing=timing,
        fitted=read.fitted,
        mask=mask,
        mask_is_automatic=options.mask is None,
        domain=read.domain,
        curves=read.curves.voxels[read.fitted.start - late.start :],
        early=_early_sums(read),
        early_mask=wanted.early_mask & read.domain,
        early_is_used=needs.early_frames,
        mean=read.curves.mean,
        steady_mean=read.curves.mean if is_steady else voxels.common_mean(read.series, mask),
        survey=read.curves.survey,
        input=read.input,
        atlas=anatomy.atlas,
        guide=anatomy.guide,
        motion=motion,
        uptake=Volume(thumbnails.mean(read.fitted), thumbnails.affine) if thumbnails.images else None,
        registration=anatomy.registration,
    )


def _check_images(images: Sequence[Image], notes: Notes) -> None:
    if len(images) == 1 and images[0].count == 1:
        raise InputError(f"{images[0]} is a 3D image, with one frame. Patlak analysis needs a dynamic (4D) scan.")
    for image in images:
        if image.on_disk and not image.states_units:
            notes.assume("The image's header has no unit of length, so its voxel size is taken to be in mm.")
        if image.on_disk and not image.states_position:
            notes.assume("The image's header gives no orientation, so left and right may be swapped in pictures.")
        if image.fields:
            zero = "injection" if "InjectionStart" in image.fields else "start of the series"
            notes.assume(f"Times, units and decay are from the DICOM headers. Time zero is the {zero}.")
        elif image.parts:
            first, last = image.parts[0].path.name, image.parts[-1].path.name
            notes.assume(f"The frames are the folder's images, from {first} to {last}.")


def _read_once(
    series: Series,
    wanted: voxels.Wanted,
    blood: Blood | None,
    options: ReadOptions,
    needs: Needs,
    thumbnails: Thumbnails | None = None,
) -> _Pass:
    """With a pool, the input is made here, from that and any samples in `blood`. Otherwise `blood` is the input."""
    notes, frames = Notes(), series.timing.frames
    curves = voxels.read_curves(series, wanted, thumbnails)
    plasma = blood
    if wanted.pool:
        source = f"the blood pool in {series.image.path}"
        faulty = voxels.faulty_voxels(curves.pool[:, wanted.pool.labels != 0])
        pool = pool_curves(wanted.pool, curves.pool, faulty, source, notes)
        plasma = inputs.from_pool(pool, blood, frames, source, options, notes)
    assert isinstance(plasma, Input)
    curves, domain = voxels.sound_voxels(curves, series, wanted, notes)
    fitted, plasma = _fitted_frames(curves, plasma, series.timing, wanted.late, options, needs)
    return _Pass(series, wanted, curves, domain, fitted, plasma, notes)


@progress.step("Estimating motion")
def _motion(thumbnails: Thumbnails, timing: Timing, fitted: slice, mode: str, notes: Notes) -> Motion | None:
    if mode == "off":
        return None
    if mode == "check":
        motion = estimate_motion(thumbnails, fitted, ROUGH_MOTION)
    else:
        motion = estimate_motion(thumbnails, fitted)
    if isinstance(motion, str):
        notes.assume(f"Motion is not estimated, because {motion}. The subject is taken to have kept still.")
        if mode == "correct":
            seen = f"--motion correct could not be carried out, because {motion}."
            effect = "If the subject moved, Ki is wrong at edges."
            notes.warn("motion", seen, effect, "Align the frames with another tool, or leave out --motion.")
        return None
    if mode == "correct" and not motion.estimated[fitted].all():
        numbers = ",".join(map(str, timing.numbers[fitted][~motion.estimated[fitted]]))
        seen = f"The motion of frames {numbers} cannot be estimated, so each is placed as the next one is."
        notes.warn("motion", seen, "If the head moved then, Ki is wrong at edges.", f"Give --drop-frames {numbers}.")
    return motion


@progress.step("Aligning the frames")
def _read_aligned(
    read: _Pass, motion: Motion, blood: Blood | None, options: ReadOptions, needs: Needs, notes: Notes
) -> _Pass:
    """The frames again, aligned to the mean position of the fitted ones. Aligning may change which those are."""
    wanted, frames = read.wanted, read.series.timing.frames
    for _ in range(2):
        fitted = read.fitted
        series = replace(read.series, motion=replace(motion.about(frames, fitted), corrected=True))
        domain = series.in_view(wanted.domain, fitted)
        series = replace(series, wanted=domain if wanted.pool is None else domain | wanted.pool.region)
        seen = replace(wanted, domain=domain, mask=wanted.mask & domain, early_mask=wanted.early_mask & domain)
        read = _read_once(series, seen, blood, options, needs)
        if read.fitted == fitted:
            break
    notes.assume("Frames are aligned rigidly. Motion within a frame, and against the attenuation map, remains.")
    if lost := np.count_nonzero(wanted.mask & ~domain):
        notes.assume(f"{lost:,} voxels leave the field of view in a fitted frame, and get no Ki.")
    return read


def _early_sums(read: _Pass) -> np.ndarray:
    """Those that were read, and one of any frames that the automatic t* passed over."""
    passed = slice(read.wanted.late.start, read.fitted.start)
    if passed.start == passed.stop:
        return read.curves.early
    values = read.curves.voxels[: passed.stop - passed.start, read.wanted.early_mask[read.domain]]
    return np.vstack([read.curves.early, read.series.timing.frames.exposure[passed].astype(np.float32) @ values])


def _fitted_frames(
    read: voxels.Curves, given: Input, timing: Timing, late: slice, options: ReadOptions, needs: Needs
) -> tuple[slice, Input]:
    """The frames to fit, and the input to fit them with."""
    frames, automatic = timing.frames, options.t_star == "auto"
    if given.relative:
        if automatic:
            late = window.covered(frames, late, given.plasma)
        given = replace(given, plasma=inputs.since(given.plasma, frames[late], given.source))
    window.check_input(given.plasma, frames[late], given.source)
    if automatic:
        loss = 0.0 if isinstance(needs.kloss, str) else needs.kloss
        late = window.linear_part(read.mean, read.survey.noise_of(read.mean), frames, late, given.plasma, loss)
    return late, given
