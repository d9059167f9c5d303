"""A scan's clock and scale: frame times, injection, decay and activity unit, from its sidecar or from options."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.frames import F18_HALF_LIFE, ROUNDING, Frames
from tvpatlak.scan.read.clock import (
    Clock,
    between,
    check_frames,
    frame_columns,
    pair,
    read_frame_table,
    time_of_day,
)
from tvpatlak.scan.read.decay import Decay, Reference, Rival, image_decay, is_uncorrected, stated_injection
from tvpatlak.scan.read.image import Fields, Image
from tvpatlak.scan.read.notes import Notes, ki_effect, resolve_unit
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.tables import units

SAME_CLOCK = 90  # seconds by which two records of one moment may differ
FDG = "fdg|glucos|glukos"  # in its names
DOSES, WEIGHTS = (100, 1e7), (5, 5e5)  # kBq and g. Beyond these, a header is in another unit


@dataclass(frozen=True)
class Timing:
    """When a scan's frames were taken, and what their values mean.

    Attributes:
        numbers: of the frames in the file, counted from 1.
        scale: turns each into kBq/mL corrected to the injection.
        rivals: other decay corrections that the sidecar allows.
        slice_spread: the most minutes that lie between two slices of one frame.
        is_infusion: by the sidecar.
    """

    frames: Frames
    numbers: np.ndarray
    scale: np.ndarray
    decay: Decay
    rivals: list[Rival]
    slice_spread: float
    is_infusion: bool

    def in_use(self, options: ReadOptions, source: object) -> "Timing":
        """Without the frames that the options leave out."""
        if max(options.drop_frames, default=0) > len(self.frames):
            raise InputError(
                f"--drop-frames names frame {max(options.drop_frames)}, but {source} holds {len(self.frames)}. "
                "Count frames from 1."
            )
        used = ~np.isin(self.numbers, options.drop_frames) & (self.frames.end <= (options.t_end or np.inf) + ROUNDING)
        rivals = [replace(rival, factors=rival.factors[used]) for rival in self.rivals]
        return replace(
            self, frames=self.frames[used], numbers=self.numbers[used], scale=self.scale[used], rivals=rivals
        )


def read_timing(image: Image, options: ReadOptions, notes: Notes) -> Timing:
    fields = Fields.of(image)
    clock = Clock(_time_zero(fields, options.time_zero), _injection(fields, options.injection_start, notes))
    start, duration, origin, isotope = _frame_times(image, fields, options, clock, notes)
    _check_against_image(start, duration, origin, image)
    if options.frames is None:
        _check_scan_start(fields, start[0])
    stated_start = fields.numbers("ScanStart")
    clock = replace(clock, scan_start=stated_start[0] / 60 if stated_start.size else start[0])

    half_life = options.half_life or _half_life(fields, isotope, notes)
    frames = Frames(start - clock.injection, duration, half_life or F18_HALF_LIFE)
    decay = Decay(half_life, clock)
    unit, reference = _unit(fields, options, image.on_disk, notes)
    scale, rivals = image_decay(fields, frames, decay, reference, image.on_disk, notes)
    _doubt_tracer(fields, notes)
    _doubt_attenuation(fields, notes)
    spread = fields.numbers("SliceTimeSpread").max(initial=0) / 60
    is_infusion = "infusion" in fields.text("ModeOfAdministration").lower()
    return Timing(frames, 1 + np.arange(len(frames)), unit * scale, decay, rivals, spread, is_infusion)


def zero_of_day(fields: Fields) -> float | None:
    """Time zero in seconds since midnight, by BIDS or by the converter."""
    return time_of_day(fields.text("TimeZero", "SeriesTime", "AcquisitionTime"))


def _time_zero(fields: Fields, given: str | None) -> float | None:
    if given is not None and time_of_day(given) is None:
        raise InputError(f"--time-zero is '{given}'. Give a time of day, such as 09:15:00.")
    return time_of_day(given or fields.text("TimeZero"))


def _injection(fields: Fields, given: float | None, notes: Notes) -> float:
    """In minutes from time zero."""
    if given is not None:
        return given / 60
    if "InjectionStart" in fields:
        return float(fields.minutes("InjectionStart")[0])
    notes.assume("No injection time is given, so the injection is taken to be at time zero.")
    if unread := fields.text("UnreadInjectionTime"):
        seen = (
            f"The time of the injection in {fields.source}, '{unread[:60]}', is incomplete, malformed or in conflict."
        )
        effect = "The start of the series stands in for it. If that is not so, Ki is wrong."
        notes.warn("input", seen, effect, "Give --injection-start, in seconds from that start.")
    injected = time_of_day(fields.text("RadiopharmaceuticalStartTime", "InjectionTime"))
    zero = zero_of_day(fields)
    if injected is not None and zero is not None and abs(offset := between(zero, injected)) > SAME_CLOCK:
        seen = f"{fields.source} has no InjectionStart, and its RadiopharmaceuticalStartTime is not time zero."
        effect = "If that was the injection, frames and blood are out of step, and Ki is wrong."
        notes.warn("input", seen, effect, f"Give --injection-start {offset:.0f}, or 0 if it was not.")
    return 0.0


def _frame_times(
    image: Image, fields: Fields, options: ReadOptions, clock: Clock, notes: Notes
) -> tuple[np.ndarray, np.ndarray, object, str]:
    """Starts from time zero and durations, in minutes; where they are from; and any isotope that came with them."""
    if isinstance(options.frames, Path):
        table = read_frame_table(options.frames)
        start, duration = frame_columns(table, options.frame_units, "--frame-units", clock, notes)
        used = np.flatnonzero((np.nan_to_num(start) != 0) | (np.nan_to_num(duration) != 0))
        count = used[-1] + 1 if used.size else 0  # rows of zeros often pad the end
        origin = clock.origin(table["start"]) or 0
        _doubt_table_clock(table.prose.stated.get("began"), clock, options.frames, notes)
        return origin + start[:count], duration[:count], options.frames, table.prose.stated.get("isotope", "")
    if options.frames is not None:
        factor = resolve_unit(units.time, "", options.frame_units or "min", "frames", "frame_units", notes)
        start, duration = factor * pair(options.frames, "frames", "(starts, durations)")
        return start, duration, "frames", ""
    if missing := [key for key in ("FrameTimesStart", "FrameDuration") if key not in fields]:
        lack = f"lacks {' and '.join(missing)}" if fields.values else "has no JSON sidecar with frame times"
        raise InputError(
            f"{fields.source} {lack}. Put FrameTimesStart and FrameDuration in a sidecar, or give --frames a table."
        )
    return fields.minutes("FrameTimesStart"), fields.minutes("FrameDuration"), fields.source, ""


def _doubt_table_clock(stated: str | None, clock: Clock, path: Path, notes: Notes) -> None:
    """A Turku .sif file begins with the time of day from which its frames count."""
    began = time_of_day(stated)
    if began and clock.time_zero is not None and abs(offset := between(clock.time_zero, began)) > SAME_CLOCK:
        seen = f"The frames in {path.name} count from a time of day that is {offset:+.0f} s from time zero."
        effect = "They are taken to count from time zero; if they do not, Ki is wrong."
        notes.warn("input", seen, effect, "Give that time with --time-zero, and --injection-start from it.")


def _check_against_image(start: np.ndarray, duration: np.ndarray, origin: object, image: Image) -> None:
    if not len(start) == len(duration) == image.count:
        listed = f"{len(start)} frames"
        if len(start) != len(duration):
            listed = f"{len(start)} starts and {len(duration)} durations"
        raise InputError(f"{origin} lists {listed} but {image} holds {image.count}. Check the conversion.")
    check_frames(start, duration, origin)
    if len(start) > 2 and np.allclose(np.diff(start), 60 * duration[:-1], rtol=0.05):
        raise InputError(f"In {origin}, durations look like minutes while starts are seconds. Give both in one unit.")


def _check_scan_start(fields: Fields, first_start: float) -> None:
    stated = fields.numbers("ScanStart")
    if stated.size and stated[0] / 60 > first_start + 1:
        raise InputError(
            f"{fields.source} has ScanStart at {stated[0]:g} s but a first frame at {60 * first_start:g} s. Both must "
            "count from TimeZero: correct one, or give a table with --frames."
        )


def _half_life(fields: Fields, isotope: str, notes: Notes) -> float | None:
    """In minutes: by the radionuclide's name, else from the converter's field, else from the table of frames."""
    named = units.half_life(fields.text("TracerRadionuclide"))
    seconds = fields.numbers("RadionuclideHalfLife")
    stated = float(seconds[0]) / 60 if seconds.size and seconds[0] > 0 else None
    if stated and units.is_half_life(60 * stated) and not units.is_half_life(stated):
        stated = None  # it looks like minutes, where seconds are due
    if named and stated and not np.isclose(stated, named, rtol=0.02):
        seen = (
            f"{fields.source} names a radionuclide of {named:g} min, but has a RadionuclideHalfLife of {stated:g} min."
        )
        ratio = 2 ** (45 / stated - 45 / named) if stated > 1 else np.inf
        effect = (
            f"If the scanner corrected decay with the wrong one, activity at 45 min is {ki_effect(ratio)}, and Ki more."
        )
        notes.warn("decay", seen, effect, "Check the reconstruction, and give the true one with --half-life.")
    half_life = named or stated or units.half_life(isotope)
    if half_life is None:
        notes.assume("The radionuclide is unknown, so frames are weighted as for fluorine-18.")
    return half_life


def _unit(fields: Fields, options: ReadOptions, on_disk: bool, notes: Notes) -> tuple[float, Reference | None]:
    """The factor to kBq/mL; and the decay reference, if a flag or the unit settles it."""
    declared, reference = fields.text("Units", "Unit"), options.image_decay
    is_all_from_image = options.blood_mask is not None and options.blood is None
    shares_unit = is_all_from_image or not options.blood_has_unit(on_disk)
    is_suv = units.is_suv(declared) and options.units is None
    if is_suv and reference is None and not is_uncorrected(fields):
        reference = stated_injection(fields)  # the dose in an SUV has decayed to the image's own reference
    if shares_unit and options.units is None and units.activity(declared) is None:
        notes.assume("The image and the input share one unit, which cancels in Ki. Plots and α take it to be kBq/mL.")
        return 1.0, reference
    if is_suv and reference not in (None, "none", "injection", stated_injection(fields)):
        raise InputError(
            f"The image in {fields.source} is in SUV, whose dose has decayed to the image's own reference. So its "
            "values are as if corrected to the injection. Leave out --image-decay, or export the image in Bq/mL."
        )
    if is_suv:
        return _dose_per_gram(fields, reference is not None, notes), reference
    what = f"The image in {fields.source}"
    return resolve_unit(units.activity, declared, options.units, what, "--units", notes), reference


def _dose_per_gram(fields: Fields, has_reference: bool, notes: Notes) -> float:
    """In kBq: what an SUV of 1 by body weight stands for."""
    dose = fields.numbers("RadionuclideTotalDose") / 1000
    if factor := units.activity(fields.text("InjectedRadioactivityUnits") + "/mL"):
        dose = factor * fields.numbers("InjectedRadioactivity")
    grams = 1000 * np.append(fields.numbers("BodyWeight"), fields.numbers("PatientWeight"))
    kind = fields.text("SUVType").upper() or ("BW" if "bw" in fields.text("Units", "Unit").lower() else "")
    needs = {
        "the dose (RadionuclideTotalDose, in Bq)": dose.size and DOSES[0] < dose[0] < DOSES[1],
        "the weight (PatientWeight, in kg)": grams.size and WEIGHTS[0] < grams[0] < WEIGHTS[1],
        "the kind of SUV (SUVType)": kind,
        "a decay correction (--image-decay)": has_reference,
    }
    if missing := [name for name, is_met in needs.items() if not is_met]:
        raise InputError(
            f"The image in {fields.source} is in SUV, and cannot be made activity without {' and '.join(missing)}. "
            "Add what is missing to a JSON sidecar, or export the image in Bq/mL."
        )
    if kind != "BW":
        raise InputError(
            f"The image in {fields.source} is in SUV of the kind {kind}, for which makers' formulas differ. Export it "
            "in Bq/mL, or as SUV by body weight."
        )
    notes.assume(f"SUV is made activity with a dose of {dose[0] / 1000:.4g} MBq and {grams[0] / 1000:.4g} kg.")
    return float(dose[0] / grams[0])


def _doubt_tracer(fields: Fields, notes: Notes) -> None:
    tracer = fields.text("TracerName") or "FDG"
    if not re.search(FDG, tracer.lower()):
        effect = "Ki has a meaning only if it is trapped irreversibly."
        notes.warn("curve", f"The tracer is {tracer}, not FDG.", effect, "If a little escapes, give --kloss.")


def _doubt_attenuation(fields: Fields, notes: Notes) -> None:
    corrections = fields.text("CorrectedImage").upper()
    if corrections and "ATTN" not in corrections:
        seen = f"CorrectedImage in {fields.source} does not list ATTN."
        effect = "Without a correction for attenuation, Ki is several times too low."
        notes.warn("decay", seen, effect, "No flag can mend that: give the corrected series.")
