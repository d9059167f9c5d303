"""A scan's clock and scale: the times of its frames and slices, and what turns its values into kBq/mL."""

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message, named
from tvpatlak.frames import F18_HALF_LIFE, ROUNDING, Frames
from tvpatlak.io.acquisition import SAME_HALF_LIFE, Acquisition
from tvpatlak.io.clock import Clock, between, check_frames, frame_columns, pair, read_frame_table, time_of_day
from tvpatlak.io.decay import Alternative, Decay, Reference, image_decay, scanners_injection
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.image import Image
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.tables import units

SAME_CLOCK = 90  # seconds by which two records of one moment may differ
TOGETHER = 5  # seconds: slices that start within this share their frame's time
DOSES, WEIGHTS = (100, 1e7), (5, 5e5)  # kBq and g. Beyond these, a header is in another unit


@dataclass(frozen=True)
class Timing:
    """When a scan's frames were taken, and what their values mean.

    Attributes:
        slices: times as (frames, slices) along the image's third axis, NaN where a frame lacks one; or as (frames, 1)
            if all of a frame's slices were taken together.
        scale: of the same shape. It turns values into kBq/mL corrected to the injection.
        numbers: of the frames in the file, counted from 1.
        alternatives: other decay corrections that the record allows.
        records: that of each part of the scan, as the options leave it.
    """

    slices: Frames
    scale: np.ndarray
    numbers: np.ndarray
    decay: Decay
    alternatives: list[Alternative]
    records: list[Acquisition]

    @property
    def is_by_slice(self) -> bool:
        return self.scale.shape[1] > 1

    @cached_property
    def frames(self) -> Frames:
        """Each lasts from the start of its first slice to the end of its last."""
        if not self.is_by_slice:
            return self.slices[:, 0]
        start = np.nanmin(self.slices.start, axis=1)
        end = np.minimum(np.nanmax(self.slices.end, axis=1), np.append(start[1:], np.inf))
        return Frames(start, end - start, self.slices.half_life)

    @property
    def is_infusion(self) -> bool:
        return any(record.is_infusion for record in self.records)

    def in_use(self, options: ReadOptions, source: object) -> "Timing":
        """Without the frames that the options leave out."""
        if max(options.drop_frames, default=0) > len(self.frames):
            raise InputError(
                named("drop_frames"),
                f"names frame {max(options.drop_frames)}, but {source} holds {len(self.frames)}. Count frames from 1.",
            )
        used = ~np.isin(self.numbers, options.drop_frames) & (self.frames.end <= (options.t_end or np.inf) + ROUNDING)
        alternatives = [replace(one, factors=one.factors[used]) for one in self.alternatives]
        return Timing(self.slices[used], self.scale[used], self.numbers[used], self.decay, alternatives, self.records)


def read_timing(image: Image, stated: Acquisition, options: ReadOptions, input_unit: str, notes: Notes) -> Timing:
    """`input_unit` is 'activity' or 'SUV'; or empty, if the input is in whatever unit the image is."""
    record = stated.corrected_by(_given(stated.source, options, image.on_disk))
    if record.injection is None:
        notes.assume("No injection time is given, so the injection is taken to be at time zero.")
    clock = Clock(record.time_zero, (record.injection or 0) / 60)
    start, duration, origin, isotope = _frame_times(image, record, options, clock, notes)
    _check_against_image(start, duration, origin, image)
    clock = replace(clock, scan_start=start[0] if record.scan_start is None else record.scan_start / 60)
    if options.frames is None and clock.scan_start > start[0] + 1:
        raise InputError(
            f"{record.source} has ScanStart at {record.scan_start:g} s but a first frame at {60 * start[0]:g} s.",
            Message("Both must count from TimeZero: correct one, or give a table with {frames}."),
        )

    half_life = record.half_life or record.scanner_half_life or units.half_life(isotope)
    _check_nuclide(record, options, notes)
    if half_life is None:
        notes.assume("The radionuclide is unknown, so frames are weighted as for fluorine-18.")
    start, duration = _slice_times(start, duration, record, image)
    times, decay = Frames(start - clock.injection, duration, half_life or F18_HALF_LIFE), Decay(half_life, clock)
    unit, reference = _unit(record, options, input_unit, notes)
    scale, alternatives = image_decay(record, times, decay, reference, image.on_disk, options.image_half_life, notes)
    return Timing(times, unit * scale, 1 + np.arange(len(times)), decay, alternatives, [record])


def _given(source: str, options: ReadOptions, on_disk: bool) -> Acquisition:
    """What the options state."""
    if options.time_zero is not None and time_of_day(options.time_zero) is None:
        raise InputError(named("time_zero"), f"is '{options.time_zero}'. Give a time of day, such as 09:15:00.")
    return Acquisition(
        source,
        slice_offsets=None if on_disk else np.zeros((1, 1)),
        may_be_middles=None if options.frames is None else False,
        time_zero=time_of_day(options.time_zero),
        injection=options.injection_start,
        half_life=options.half_life,
    )


def _check_nuclide(record: Acquisition, options: ReadOptions, notes: Notes) -> None:
    """The tracer, the nuclide's name and the half-life that the scanner used must agree. FDG holds fluorine-18."""
    stated = record.half_life or record.scanner_half_life
    true = options.half_life or (F18_HALF_LIFE if record.is_fdg else stated)
    is_settled = options.image_half_life or record.is_uncorrected
    others = [stated] if is_settled else [stated, record.scanner_half_life]
    wrong = next((one for one in others if one and true and abs(one / true - 1) > SAME_HALF_LIFE), None)
    effect = "If decay is corrected with the wrong one, Ki is wrong, often by a third or more."
    mass = re.search(r"\d+", unicodedata.normalize("NFKC", record.nuclide or ""))
    if record.is_fdg and not stated and mass and mass[0] != "18":  # a nuclide whose half-life we do not know
        seen = f"The scan is of FDG, which holds fluorine-18, but {record.source} names the nuclide {record.nuclide}."
        remedy = Message("Give {half_life}, with the one that the scanner used as {image_half_life}.", half_life=true)
        notes.find("nuclide", seen, effect, remedy, UNKNOWN)
    if not (true and wrong):
        return
    whose = "FDG, whose fluorine-18 has" if record.is_fdg and not options.half_life else "a nuclide that has"
    seen = f"The scan is of {whose} a half-life of {true:g} min, but {record.source} states one of {wrong:.4g} min."
    true, wrong = round(true, 2), float(f"{wrong:.4g}")
    remedy = Message(
        "If the scanner used {:g} min, give {half_life} with {image_half_life}. If only the files are wrong, correct "
        "them.",
        wrong,
        half_life=true,
        image_half_life=wrong,
    )
    if is_settled:
        remedy = Message("Give {half_life}, or correct the files.", half_life=true)
    notes.find("nuclide", seen, effect, remedy, UNKNOWN)


def _frame_times(
    image: Image, record: Acquisition, options: ReadOptions, clock: Clock, notes: Notes
) -> tuple[np.ndarray, np.ndarray, object, str]:
    """Starts from time zero and durations, in minutes; where they are from; and any isotope that came with them."""
    if isinstance(options.frames, Path):
        table = read_frame_table(options.frames)
        start, duration = frame_columns(table, options.frame_units, "frame_units", clock, notes)
        used = np.flatnonzero((np.nan_to_num(start) != 0) | (np.nan_to_num(duration) != 0))
        count = used[-1] + 1 if used.size else 0  # rows of zeros often pad the end
        origin = clock.origin(table["start"]) or 0
        _compare_table_clock(table.prose.stated.get("began"), clock, options.frames, notes)
        return origin + start[:count], duration[:count], options.frames, table.prose.stated.get("isotope", "")
    if options.frames is not None:
        factor = resolve_unit(units.time, "", options.frame_units or "min", "frames", "frame_units", notes)
        start, duration = factor * pair(options.frames, "frames", "(starts, durations)")
        return start, duration, "frames", ""
    if record.starts is None or record.durations is None:
        missing = ["FrameTimesStart"] * (record.starts is None) + ["FrameDuration"] * (record.durations is None)
        is_bare = record.source == str(image) and not image.headers
        lack = "has no JSON sidecar with frame times" if is_bare else f"lacks {' and '.join(missing)}"
        raise InputError(
            f"{record.source} {lack}.",
            Message("Put FrameTimesStart and FrameDuration in a sidecar, or give {frames} a table."),
        )
    return record.starts / 60, record.durations / 60, record.source, ""


def _slice_times(
    start: np.ndarray, duration: np.ndarray, record: Acquisition, image: Image
) -> tuple[np.ndarray, np.ndarray]:
    """From the minutes of the frames to those of their slices, as `Timing.slices` has them."""
    offsets, durations = record.slice_offsets, record.slice_durations
    start, duration = start[:, None], duration[:, None]
    if offsets is None:
        return start, duration
    if np.ptp(offsets, axis=1).max() <= TOGETHER:
        return start + offsets.mean(axis=1, keepdims=True) / 60, duration
    if offsets.shape[1] != image.shape[2]:
        raise InputError(
            f"SliceTiming in {record.source} lists {offsets.shape[1]} times, but {image} has {image.shape[2]} slices. "
            "Give one for each, in seconds from the frame's start."
        )
    if durations is None:  # a sidecar's frame is one slice's, or else the whole pass
        remaining = 60 * duration - offsets.max()
        durations = np.where(remaining > 0, remaining, 60 * duration)
    start = start + offsets / 60
    return start, np.broadcast_to(durations / 60, start.shape)


def _compare_table_clock(stated: str | None, clock: Clock, path: Path, notes: Notes) -> None:
    """A Turku .sif file begins with the time of day from which its frames count."""
    began = time_of_day(stated)
    if began:
        notes.use("time_zero")
    if began and clock.time_zero is not None and abs(offset := between(clock.time_zero, began)) > SAME_CLOCK:
        seen = f"The frames in {path.name} count from a time of day that is {offset:+.0f} s from time zero."
        effect = "They are taken to count from time zero; if they do not, Ki is wrong."
        remedy = Message("Give that time with {time_zero}, and {injection_start} from it.")
        notes.find("frame-times", seen, effect, remedy, UNKNOWN)


def _check_against_image(start: np.ndarray, duration: np.ndarray, origin: object, image: Image) -> None:
    if not len(start) == len(duration) == image.count:
        listed = f"{len(start)} frames"
        if len(start) != len(duration):
            listed = f"{len(start)} starts and {len(duration)} durations"
        raise InputError(f"{origin} lists {listed} but {image} holds {image.count}. Check the conversion.")
    check_frames(start, duration, origin)
    if len(start) > 2 and np.allclose(np.diff(start), 60 * duration[:-1], rtol=0.05):
        raise InputError(f"In {origin}, durations look like minutes while starts are seconds. Give both in one unit.")


def _unit(record: Acquisition, options: ReadOptions, input_unit: str, notes: Notes) -> tuple[float, Reference | None]:
    """The factor to kBq/mL; and the decay reference, if a flag or the unit settles it."""
    declared, reference = record.unit or "", options.image_decay
    is_suv = units.is_suv(declared) and options.units is None
    if is_suv and reference is None and not record.is_uncorrected:
        reference = scanners_injection(record)  # the dose in an SUV has decayed to the image's own reference
    is_shared = not input_unit or (is_suv and input_unit == "SUV")
    if is_shared and options.units is None and units.activity(declared) is None:
        notes.assume("The image and the input share one unit, which cancels in Ki. Plots and α take it to be kBq/mL.")
        return 1.0, reference
    if is_suv and reference not in (None, "none", "injection", scanners_injection(record)):
        raise InputError(
            f"The image in {record.source} is in SUV, whose dose has decayed to the image's own reference. So "
            "its values are as if corrected to the injection.",
            Message("Leave out {image_decay}, or export the image in Bq/mL."),
        )
    if is_suv:
        return _dose_per_gram(record, reference is not None, notes), reference
    what = f"The image in {record.source}"
    return resolve_unit(units.activity, declared, options.units, what, "units", notes), reference


def _dose_per_gram(record: Acquisition, has_reference: bool, notes: Notes) -> float:
    """In kBq: what an SUV of 1 by body weight stands for."""
    dose, grams = record.dose or 0, record.weight or 0
    needs = {
        "the dose (RadionuclideTotalDose, in Bq; in Enhanced PET, in MBq)": DOSES[0] < dose < DOSES[1],
        "the weight (PatientWeight, in kg)": WEIGHTS[0] < grams < WEIGHTS[1],
        "the kind of SUV (SUVType)": record.suv_kind,
        "a stated decay correction": has_reference,
    }
    if missing := [name for name, is_met in needs.items() if not is_met]:
        raise InputError(
            f"The image in {record.source} is in SUV, and cannot be made activity without {' and '.join(missing)}. "
            "Add what is missing to a JSON sidecar, or export the image in Bq/mL."
        )
    if record.suv_kind != "BW":
        raise InputError(
            f"The image in {record.source} is in SUV of the kind {record.suv_kind}, for which makers' formulas differ. "
            "Export it in Bq/mL, or as SUV by body weight."
        )
    notes.assume(f"SUV is made activity with a dose of {dose / 1000:.4g} MBq and {grams / 1000:.4g} kg.")
    return dose / grams
