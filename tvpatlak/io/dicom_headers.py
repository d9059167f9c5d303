"""The acquisition, as the headers of a DICOM series state it.

Time zero is the injection, if the headers have it, and else the start of the series.
"""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import product

import numpy as np
import pydicom

from tvpatlak.frames import F18_HALF_LIFE, Frames
from tvpatlak.io import dicom_files as dicom
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.clock import DAY, time_of_day
from tvpatlak.io.dicom_files import Header, Slice
from tvpatlak.io.filters import stated_filter
from tvpatlak.io.sidecar import half_life_in_minutes

SAME_REFERENCE = 30  # seconds between two readings of the decay reference
SAME_INJECTION = 60  # seconds between the two fields that may state it
FACTORS_STRAY = 240  # seconds, or 2.5% for fluorine-18: scanners' own factors disagree by nearly this much
LONGEST_LEAD = 3 * 3600  # seconds from a series' start to its first frame
SAVED_WITHIN = 30 * DAY  # dates further apart were anonymised
GE_SCAN_TIME = (0x0009, 0x0D, "GEMS")


def seconds_after(origin: datetime, moment: datetime | None) -> float:
    """By the time of day alone, within twelve hours. Dates are often shifted, or do not follow midnight."""
    day = timedelta(days=1)
    return (((moment or origin) - origin + day / 2) % day - day / 2).total_seconds()


def read_acquisition(source: str, frames: list[list[Slice]], header: Header) -> Acquisition:
    """`header` is that of the first slice."""
    tracer = (header.get("RadiopharmaceuticalInformationSequence") or [pydicom.Dataset()])[0]
    unit, listed = frames[0][0].unit, str(header.get("CorrectedImage") or "").upper()
    is_enhanced = header.get("SOPClassUID") == pydicom.uid.EnhancedPETImageStorage
    lacks_attenuation = "CorrectedImage does not list ATTN" if listed and "ATTN" not in listed else None
    factors = np.array([[item.decay_factor for item in frame] for frame in frames])
    stated = Acquisition(
        source=source,
        scanner_half_life=half_life_in_minutes(dicom.number(tracer, "RadionuclideHalfLife")),
        is_decay_corrected={"YES": True, "NO": False}.get(header.get("DecayCorrected")),
        decay_mode=frames[0][0].decay_mode or None,
        decay_factors=factors if factors.all() and (factors != 1).any() else None,  # all 1 say nothing
        lacks_decay_in_list=bool(listed) and "DECY" not in listed,
        unit=unit or None,
        suv_kind=str(header.get("SUVType") or "").upper() or _kind_of_suv(unit),
        dose=dicom.number(tracer, "RadionuclideTotalDose") * (1e3 if is_enhanced else 1e-3) or None,  # MBq, or Bq
        weight=1000 * dicom.number(header, "PatientWeight") or None,
        no_attenuation_correction="AttenuationCorrected is NO"
        if header.get("AttenuationCorrected") == "NO"
        else lacks_attenuation,
        reconstruction=str(header.get("ReconstructionMethod") or "") or None,
        post_filter=stated_filter(header.get("ConvolutionKernel")),
        tracer=str(tracer.get("Radiopharmaceutical") or "") or None,
        patient_id=str(header.get("PatientID") or "") or None,
        patient_name=str(header.get("PatientName") or "") or None,
    )
    series = dicom.moment(header, "Series")
    first = min((item.acquired for item in frames[0] if item.acquired), default=series)
    if first is None:
        return stated

    stamped = _series_stamped(first, series or first)
    scan_start = first + timedelta(seconds=min(stamped, 0))
    injection = _injection(tracer, header, scan_start, 60 * (stated.scanner_half_life or 0))
    zero = injection or scan_start
    offset = (scan_start - zero).total_seconds()
    unread = (str(tracer.get(f"RadiopharmaceuticalStart{kind}") or "") for kind in ("DateTime", "Time"))
    corrected_to = dicom.stamp(header.get("DecayCorrectionDateTime"), header)
    timed = replace(
        stated,
        time_zero=time_of_day(zero.time()),
        series_time=time_of_day(zero.time()),
        scan_start=offset,
        injection=0.0 if injection else None,
        scanner_injection=0.0 if injection else None,
        unread_injection=None if injection else " ".join(text for text in unread if text.strip("0.")),
        corrected_to=offset + seconds_after(scan_start, corrected_to) if corrected_to else None,
        scan_date=first.date(),
        injection_date=injection.date() if injection else None,
    )
    scanned = dicom.stamp(dicom.private(header, *GE_SCAN_TIME), header)
    return _with_frames(timed, frames, scan_start, scanned, is_saved_later=stamped > SAME_REFERENCE)


def _kind_of_suv(unit: str) -> str | None:
    """A code names its kind in braces, before or after the unit.

    Plain g/mL is by body weight, as the standard has it.
    """
    named = re.search(r"\{suv(.+?)\}", unit.lower())
    return named[1].upper() if named else "BW" if unit == "GML" else None


def _series_stamped(first: datetime, series: datetime) -> float:
    """Seconds from the first slice to the series' own time. One that was made afterwards bears that of its making."""
    by_clock, by_date = seconds_after(first, series), (series - first).total_seconds()
    # On one date, a series a little earlier by the clock began before a midnight that the date did not follow.
    may_be_midnight = series.date() == first.date() and by_clock > -LONGEST_LEAD
    return by_date if 0 < by_date < SAVED_WITHIN and not may_be_midnight else by_clock


def _with_frames(
    stated: Acquisition, frames: list[list[Slice]], scan_start: datetime, scanned: datetime | None, is_saved_later: bool
) -> Acquisition:
    """With the times of the slices, and the moments to which they may be decay-corrected."""
    durations = np.array([[item.duration for item in frame] for frame in frames])
    if not durations.all():
        return stated
    references = np.array([[item.reference for item in frame] for frame in frames])
    clock = np.array([[seconds_after(scan_start, item.acquired) for item in frame] for frame in frames])
    offset, may_be_middles = stated.scan_start or 0.0, False
    if np.ptp(clock, axis=1).any():
        starts = offset + clock
    elif np.ptp(clock) or len(frames) == 1:
        starts = offset + clock + _within_passes(references, durations)
    else:
        starts, may_be_middles = _starts_by_reference(offset + references, durations, stated)

    usual = [offset, starts.min(), 0.0]
    readings = _agreed(_by_factors(starts, durations, stated), usual, FACTORS_STRAY)
    if not readings and scanned:
        readings = [offset + seconds_after(scan_start, scanned)]
    if not readings:  # reference times count from the start, to that of a frame or to its middle
        counted_from = [starts - references, starts + durations / 2 - references]
        readings = _agreed(counted_from, usual, SAME_REFERENCE) if references.any() else []
        readings += usual if is_saved_later and not readings else usual[:2]
    first = starts.min(axis=1)
    return replace(
        stated,
        starts=first,
        durations=durations.mean(axis=1),
        slice_offsets=starts - first[:, None],
        slice_durations=durations,
        may_be_middles=may_be_middles,
        start_candidates=tuple(readings),
    )


def _within_passes(references: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Each slice's start within its frame. Reference times are starts or middles, whichever joins the beds up."""

    def gaps(starts: np.ndarray) -> float:
        beds, first = np.unique(starts[0].round(), return_index=True)
        return np.abs(np.diff(beds) - durations[0, first[:-1]]).sum()

    starts = min(references - durations / 2, references, key=gaps)
    return starts - starts.min(axis=1, keepdims=True)


def _by_factors(starts: np.ndarray, durations: np.ndarray, stated: Acquisition) -> list[np.ndarray]:
    """The moment to which each slice's decay factor corrects it (DICOM PS3.3 C.8.9.1.1.5), if there are factors."""
    if stated.decay_factors is None or not stated.scanner_half_life:
        return []
    within = Frames(starts / 60, durations / 60, stated.scanner_half_life).decay_within
    return [starts - 60 * stated.scanner_half_life * np.log2(stated.decay_factors / within)]


def _agreed(readings: list[np.ndarray], usual: list[float], within: float) -> list[float]:
    """The moment on which all slices agree by one of the readings, if any. Near a `usual` one, it is that."""
    steady = [reading for reading in readings if np.ptp(reading) < within]
    if not steady:
        return []
    reading, nearest = min(product(steady, usual), key=lambda pair: abs(pair[0].mean() - pair[1]))
    return [nearest if abs(reading.mean() - nearest) < max(SAME_REFERENCE, np.ptp(reading)) else reading.mean()]


def _starts_by_reference(references: np.ndarray, durations: np.ndarray, stated: Acquisition) -> tuple[np.ndarray, bool]:
    """Makers put a reference time at a frame's start, at its middle, or at its average activity.

    The right reading joins the frames up, begins with the series, and agrees with any decay factors. Also returns
    whether nothing tells starts from middles.
    """
    scan_start, length, half_life = stated.scan_start or 0.0, durations[0, 0], stated.scanner_half_life or F18_HALF_LIFE
    to_average = 60 * half_life * np.log2(Frames(references / 60, durations / 60, half_life).decay_within)

    def misfit(starts: np.ndarray) -> float:
        start = starts.min(axis=1)
        seconds = min(abs(start[0] - scan_start), length) + np.abs(np.diff(start) - durations[:-1, 0]).sum()
        for moments in _by_factors(starts, durations, stated):
            seconds += min(abs(moments.mean() - scan_start), abs(moments.mean()), length)
        return seconds

    as_starts, as_middles, as_averages = references, references - durations / 2, references - to_average
    if abs(misfit(as_starts) - misfit(as_middles)) < length / 4:
        return as_starts, True
    if misfit(as_averages) < misfit(as_middles) - 1:  # they differ by seconds, and only in long frames
        as_middles = as_averages
    return min(as_starts, as_middles, key=misfit), False


def _injection(tracer: Header, header: Header, scan_start: datetime, half_life: float) -> datetime | None:
    """By whichever of its two fields is valid. None if neither is, or if both are and they conflict."""
    text, time = (str(tracer.get(f"RadiopharmaceuticalStart{kind}") or "") for kind in ("DateTime", "Time"))
    stamp, of_day = dicom.stamp(text, header), dicom.on_day(f"{scan_start:%Y%m%d}", time)
    if not time.strip("0.") and abs(seconds_after(scan_start, of_day)) > 2 * 3600:
        of_day = None  # blanked, and no midnight scan
    if stamp and abs((scan_start - stamp).total_seconds()) < 10 * (half_life or 60 * F18_HALF_LIFE):
        if of_day is None or abs(seconds_after(stamp, of_day)) < 1:
            return stamp
        is_whole = re.fullmatch(r"\d{14}[\d.]*", text.strip()) and text[8:].strip("0. ")  # in our zone, to the second
        if is_whole:
            return stamp if abs(seconds_after(stamp, of_day)) <= SAME_INJECTION else None
    moment = of_day or stamp
    return moment and scan_start + timedelta(seconds=seconds_after(scan_start, moment))
