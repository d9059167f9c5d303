"""The parts of one scan, joined: on one clock, one decay reference and one grid. A scan in one piece is one part."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations, pairwise

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.scan.read import layout
from tvpatlak.scan.read.clock import between
from tvpatlak.scan.read.image import MAX_FRAMES, Fields, Image, as_image, is_placed
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.read.timing import FDG, SAME_CLOCK, Timing, read_timing, zero_of_day
from tvpatlak.scan.tables import units

# Fields, and entities of the files' names, in which the parts of one scan cannot differ.
SUBJECT = ("sub", "PatientID", "PatientName")
INJECTION = ("trc", "TracerName", "InjectionDate", "ScanDate", "RadionuclideTotalDose", "InjectedRadioactivity")
ALONE = "Fit each scan on its own."


@dataclass(frozen=True)
class Part:
    image: Image
    timing: Timing


def read_parts(images: Sequence[Image], options: ReadOptions, notes: Notes) -> list[Part]:
    """In the order of time."""
    if len(images) == 1:
        return [Part(images[0], read_timing(images[0], options, notes))]
    if options.frames is not None:
        raise InputError(
            "--frames is for one image, and this scan has several parts. Give each its times in a sidecar."
        )
    if sum(image.count for image in images) > MAX_FRAMES:
        raise InputError(f"{images[0]} and the other parts hold over {MAX_FRAMES:,} frames, the limit. Sum some.")
    fields = [Fields.of(image) for image in images]
    for (one, own), (other, others) in combinations(zip(images, fields, strict=True), 2):
        _check_alike(one, own, other, others, options, notes)
    own_options = _on_one_clock(images, fields, options)
    parts = [Part(image, read_timing(image, own, notes)) for image, own in zip(images, own_options, strict=True)]
    parts.sort(key=lambda part: part.timing.frames.start[0])
    for earlier, later in pairwise(parts):
        _check_in_turn(earlier, later)
    return parts


def joined(parts: Sequence[Part], options: ReadOptions, notes: Notes) -> Part:
    """Frames are numbered through. The clock is the first part's, and the grid the mask's part's or else the last's."""
    if len(parts) == 1:
        return parts[0]
    images, timings = tuple(part.image for part in parts), [part.timing for part in parts]
    start = np.concatenate([timing.frames.start for timing in timings])
    duration = np.concatenate([timing.frames.duration for timing in timings])
    rivals, before = [], 0
    for timing in timings:
        after = len(start) - before - len(timing.frames)
        rivals += [
            replace(one, factors=np.pad(one.factors, (before, after), constant_values=1)) for one in timing.rivals
        ]
        before += len(timing.frames)
    timing = Timing(
        frames=Frames(start, duration, timings[0].frames.half_life),
        numbers=1 + np.arange(len(start)),
        scale=np.concatenate([timing.scale for timing in timings]),
        decay=timings[0].decay,
        rivals=rivals,
        slice_spread=max(timing.slice_spread for timing in timings),
        is_infusion=any(timing.is_infusion for timing in timings),
    )
    mask = as_image(options.mask, "mask") if options.mask is not None and is_placed(options.mask) else images[-1]
    grid = next(filter(mask.shares_grid, images), images[-1])
    notes.assume(f"The scan is joined from {len(parts)} parts, and its frames are numbered through in order of time.")
    if not all(map(grid.shares_grid, images)):
        notes.assume(f"Parts on other grids are resampled, through their affines, to that of {grid}.")
    return Part(replace(grid, parts=images), timing)


def _check_alike(one: Image, own: Fields, other: Image, others: Fields, options: ReadOptions, notes: Notes) -> None:
    both = f"{one} and {other}"
    these, those = own.values | layout.parse(one.path)[0], others.values | layout.parse(other.path)[0]
    differing = {key for key in these.keys() & those.keys() if not _is_same(key, these, those)}
    for keys, what in ((SUBJECT, "are of different subjects"), (INJECTION, "follow different injections")):
        if found := [key for key in keys if key in differing]:
            raise InputError(f"{both} {what}: they differ in {found[0]}. {ALONE}")
    declared = [fields.text("Units", "Unit") for fields in (own, others)]
    cancels = options.blood_mask is not None and options.blood is None and options.units is None
    if cancels and declared[0] != declared[1] and None in map(units.activity, declared):
        raise InputError(f"{both} are in the units '{declared[0]}' and '{declared[1]}'. Export both in Bq/mL.")
    if "ses" in differing:
        effect = "If they follow different injections, Ki is meaningless."
        notes.warn("input", "The parts are of different sessions.", effect, ALONE)


def _is_same(key: str, these: layout.Sidecar, those: layout.Sidecar) -> bool:
    """As two people or programs would write one fact."""
    own, other = (str(fields[key]).strip().casefold() for fields in (these, those))
    if key in ("trc", "TracerName") and all(re.search(FDG, name) for name in (own, other)):
        return True
    with suppress(ValueError):
        if key == "ScanDate":  # a scan may pass midnight
            return abs(date.fromisoformat(own) - date.fromisoformat(other)).days <= 1
        if key in ("RadionuclideTotalDose", "InjectedRadioactivity"):
            scales = [units.activity(f"{fields.get(key + 'Units')}/mL") or 1 for fields in (these, those)]
            return math.isclose(scales[0] * float(own), scales[1] * float(other), rel_tol=0.02)
    return own == other


def _on_one_clock(images: Sequence[Image], fields: Sequence[Fields], options: ReadOptions) -> list[ReadOptions]:
    """Options for each part. Flags count from the earliest time zero, and a stated injection serves all parts."""
    zeros = [zero for zero in map(zero_of_day, fields) if zero is not None]
    offsets = np.zeros(len(images))  # seconds from the earliest time zero to each part's own
    if len(zeros) == len(images):
        offsets = np.array([between(zeros[0], zero) for zero in zeros])
        offsets -= offsets.min()
    stated = {n: offsets[n] + found[0] for n, own in enumerate(fields) if (found := own.numbers("InjectionStart")).size}
    injection = options.injection_start
    if injection is None and stated:
        first, last = min(stated, key=stated.__getitem__), max(stated, key=stated.__getitem__)
        injection = stated[first]
        if len(zeros) == len(images) and stated[last] - stated[first] > SAME_CLOCK:
            raise InputError(
                f"{images[first]} and {images[last]} follow different injections: their times put them "
                f"{(stated[last] - stated[first]) / 60:.3g} min apart. {ALONE} If there was one only, give it with "
                "--injection-start, from the earliest time zero."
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
