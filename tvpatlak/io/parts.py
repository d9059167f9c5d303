"""The parts of one scan, joined: on one clock, one decay reference and one grid. A scan in one piece is one part."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import nibabel as nib
import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.clock import between
from tvpatlak.io.image import MAX_FRAMES, Image, as_image, is_placed
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.sidecar import read_sidecars
from tvpatlak.io.tables import units
from tvpatlak.io.timing import SAME_CLOCK, Timing, read_timing

ALONE = "Fit each scan on its own."


@dataclass(frozen=True)
class Part:
    image: Image
    timing: Timing


def acquisition_of(image: Image, options: ReadOptions) -> Acquisition:
    """A sidecar beside a DICOM folder corrects its headers."""
    record = image.headers or Acquisition(str(image))
    return record.corrected_by(read_sidecars(image.path, str(image), options)) if image.on_disk else record


def read_parts(images: Sequence[Image], options: ReadOptions, input_unit: str, notes: Notes) -> list[Part]:
    """In the order of time. `input_unit` is as in `read_timing`."""
    records, own_options = [acquisition_of(image, options) for image in images], [options]
    if len(images) > 1:
        if options.frames is not None:
            raise InputError(
                Message("{frames} is for one image, and this scan has several parts. Give each its times in a sidecar.")
            )
        if sum(image.count for image in images) > MAX_FRAMES:
            raise InputError(f"{images[0]} and the other parts hold over {MAX_FRAMES:,} frames, the limit. Sum some.")
        for (one, own), (other, others) in combinations(zip(images, records, strict=True), 2):
            _check_alike(f"{one} and {other}", own, others, input_unit != "activity" and options.units is None)
        own_options = _on_one_clock(images, records, options)
    parts = [
        Part(image, read_timing(image, record, own, input_unit, notes))
        for image, record, own in zip(images, records, own_options, strict=True)
    ]
    parts.sort(key=lambda part: part.timing.frames.start[0])
    for earlier, later in pairwise(parts):
        _check_in_turn(earlier, later)
    return parts


def joined(parts: Sequence[Part], options: ReadOptions, notes: Notes) -> Part:
    """Frames are numbered through. The clock is the first part's, and the grid the mask's part's or else the last's."""
    if len(parts) == 1:
        return parts[0]
    images, timings = tuple(part.image for part in parts), [part.timing for part in parts]
    mask = as_image(options.mask, "mask") if options.mask is not None and is_placed(options.mask) else images[-1]
    grid = next(filter(mask.shares_grid, images), images[-1])
    notes.assume(f"The scan is joined from {len(parts)} parts, and its frames are numbered through in order of time.")
    if not all(map(grid.shares_grid, images)):
        notes.assume(f"Parts on other grids are resampled, through their affines, to that of {grid}.")

    stacked = [np.array([one.slices.start, one.slices.duration, one.scale]) for one in timings]
    if any(timing.is_by_slice for timing in timings):
        stacked = [_by_slice_of(grid, values, image) for values, image in zip(stacked, images, strict=True)]
    start, duration, scale = np.concatenate(stacked, axis=1)
    alternatives, before = [], 0
    for timing in timings:
        others = (before, len(start) - before - len(timing.slices))
        alternatives += [
            replace(one, factors=np.pad(one.factors, others, constant_values=1)) for one in timing.alternatives
        ]
        before += len(timing.slices)
    timing = Timing(
        slices=Frames(start, duration, timings[0].slices.half_life),
        scale=scale,
        numbers=1 + np.arange(len(start)),
        decay=timings[0].decay,
        alternatives=alternatives,
        records=[record for timing in timings for record in timing.records],
    )
    return Part(replace(grid, parts=images), timing)


def _by_slice_of(grid: Image, values: np.ndarray, image: Image) -> np.ndarray:
    """A part's `values`, whose last axis is its slices, for the slices of the grid. NaN where the part has none."""
    centres = [((grid.shape[0] - 1) / 2, (grid.shape[1] - 1) / 2, z) for z in range(grid.shape[2])]
    own = np.rint(nib.affines.apply_affine(np.linalg.solve(image.affine, grid.affine), centres)[:, 2]).astype(int)
    is_seen = (own >= 0) & (own < image.shape[2])
    if not is_seen.any():
        raise InputError(f"{image} lies beside {grid}, as another bed position does. Export each pass as one series.")
    return np.where(is_seen, values[..., own.clip(0, values.shape[-1] - 1)], np.nan)


def _check_alike(both: str, one: Acquisition, other: Acquisition, unit_cancels: bool) -> None:
    """Facts are compared where both state them, and as two people or programs would write one fact."""

    def differ(own: str | None, others: str | None) -> bool:
        return bool(own and others and own.casefold() != others.casefold())

    subjects = {
        "sub": differ(one.subject, other.subject),
        "PatientID": differ(one.patient_id, other.patient_id),
        "PatientName": differ(one.patient_name, other.patient_name),
    }
    injections = {
        "their tracer": differ(one.tracer, other.tracer) and not (one.is_fdg and other.is_fdg),
        "their dose": one.dose and other.dose and not math.isclose(one.dose, other.dose, rel_tol=0.02),
        "the injection's date": len({one.injection_date, other.injection_date} - {None}) > 1,
        "ScanDate": one.scan_date and other.scan_date and abs(one.scan_date - other.scan_date).days > 1,  # midnight
    }
    for what, facts in (("are of different subjects", subjects), ("follow different injections", injections)):
        if found := [name for name, differs in facts.items() if differs]:
            raise InputError(f"{both} {what}: they differ in {found[0]}. {ALONE}")
    declared = [one.unit or "", other.unit or ""]
    if unit_cancels and declared[0] != declared[1] and None in map(units.activity, declared):
        raise InputError(f"{both} are in the units '{declared[0]}' and '{declared[1]}'. Export both in Bq/mL.")


def _on_one_clock(images: Sequence[Image], records: Sequence[Acquisition], options: ReadOptions) -> list[ReadOptions]:
    """Options for each part. Flags count from the earliest time zero, and a stated injection serves all parts."""
    zeros = [record.series_time for record in records if record.series_time is not None]
    offsets = np.zeros(len(images))  # seconds from the earliest time zero to each part's own
    if len(zeros) == len(images):
        offsets = np.array([between(zeros[0], zero) for zero in zeros])
        offsets -= offsets.min()
    stated = {n: offsets[n] + record.injection for n, record in enumerate(records) if record.injection is not None}
    injection = options.injection_start
    if injection is None and stated:
        first, last = min(stated, key=stated.__getitem__), max(stated, key=stated.__getitem__)
        injection = stated[first]
        if len(zeros) == len(images) and stated[last] - stated[first] > SAME_CLOCK:
            raise InputError(
                f"{images[first]} and {images[last]} follow different injections: their times put them "
                f"{(stated[last] - stated[first]) / 60:.3g} min apart. {ALONE}",
                Message("If there was one only, give it with {injection_start}, from the earliest time zero."),
            )
    found_options = []
    for number, offset in enumerate(offsets):
        own = options
        keeps_its_own = options.injection_start is None and (number in stated or not (stated or offset))
        if not keeps_its_own:
            own = replace(own, injection_start=(injection or 0) - offset)
        if isinstance(options.image_decay, float):
            own = replace(own, image_decay=options.image_decay - offset)
        found_options.append(own)
    return found_options


def _check_in_turn(earlier: Part, later: Part) -> None:
    one, other, both = earlier.timing.frames, later.timing.frames, f"{earlier.image} and {later.image}"
    if not np.isclose(one.half_life, other.half_life, rtol=0.02):
        raise InputError(f"{both} follow different injections: their radionuclides differ. {ALONE}")
    overlap = min(one.end[-1], other.end[-1]) - other.start[0]
    if earlier.timing.is_by_slice and earlier.timing.scale.shape[1] == later.timing.scale.shape[1]:
        overlap = np.max(earlier.timing.slices.end[-1] - later.timing.slices.start[0])  # passes may, but no slice
    if len(one) == len(other) and np.allclose([one.start, one.end], [other.start, other.end], atol=ROUNDING):
        raise InputError(
            f"{both} have the same frame times, as two reconstructions of one scan do. Keep one. If they are parts, "
            "give each its TimeZero or InjectionStart."
        )
    if overlap > ROUNDING:
        raise InputError(
            f"{both} overlap in time by {overlap:.3g} min, as a second reconstruction of some frames would. Keep one, "
            "or correct their TimeZero and InjectionStart."
        )
