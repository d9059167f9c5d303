"""What DICOM headers say of each slice, and of a series as the fields of a BIDS sidecar.

Time zero is the injection, if the headers have it, and else the start of the series.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

import numpy as np
import pydicom

from tvpatlak.errors import InputError
from tvpatlak.frames import F18_HALF_LIFE, Frames
from tvpatlak.scan.read import layout

SAME_REFERENCE = 30  # seconds between two readings of the decay reference
SAME_INJECTION = 60  # seconds between the two fields that may state it
FACTORS_STRAY = 240  # seconds, or 2.5% for fluorine-18: scanners' own factors disagree by nearly this much
GE_CREATOR, GE_SCAN_TIME = (0x0009, 0x0010), (0x0009, 0x100D)


@dataclass(frozen=True)
class Slice:
    """`position` is in mm along the slices' normal, and other numbers in seconds. A number that is absent is 0."""

    path: Path = field(compare=False)
    uid: str
    series: str
    name: str
    scaling: tuple[str, str]
    position: float
    corner: tuple[float, ...]
    rescale: tuple[float, float]
    acquired: datetime | None
    reference: float
    duration: float
    decay_factor: float


def read_slice(path: Path) -> Slice | None:
    """None if the file is no image."""
    try:
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "SOPClassUID" in header and "Image" not in header.SOPClassUID.name and "Rows" not in header:
            return None
        if int(header.get("NumberOfFrames") or 1) > 1:
            raise InputError(f"{path} is multi-frame DICOM, which is not read. Convert it with dcm2niix.")
        if re.search(r"REPROJECTION|\bMIP\b", f"{header.get('SeriesType')} {header.get('ImageType')}"):
            raise InputError(f"{path} is a reprojection, such as a MIP, and no slice. Give a folder without it.")
        name = " ".join(str(header.get(key) or "") for key in ("Modality", "SeriesNumber", "SeriesDescription"))
        row, column = np.reshape(np.array(header.ImageOrientationPatient, float), (2, 3))
        return Slice(
            path=path,
            uid=str(header.get("SOPInstanceUID") or path),
            series=str(header.SeriesInstanceUID),
            name=" ".join(name.split()),
            scaling=(str(header.get("Units")), str(header.get("DecayCorrection"))),
            position=round(float(np.cross(row, column) @ np.array(header.ImagePositionPatient, float)), 2),
            corner=tuple(map(float, header.ImagePositionPatient)),
            rescale=(float(header.get("RescaleSlope") or 1), float(header.get("RescaleIntercept") or 0)),
            acquired=_moment(header, "Acquisition") or _stamp(header.get("AcquisitionDateTime"), header),
            reference=_number(header, "FrameReferenceTime") / 1000,
            duration=_number(header, "ActualFrameDuration") / 1000,
            decay_factor=_number(header, "DecayFactor"),
        )
    except InputError:
        raise
    except Exception as error:  # pydicom raises many kinds for a damaged file
        raise InputError(
            f"{path} is damaged, or is no slice of a scan ({error}). Copy the series again, or move this file away."
        ) from None


def seconds_after(origin: datetime, moment: datetime | None) -> float:
    """By the time of day alone, within twelve hours. Dates are often shifted, or do not follow midnight."""
    day = timedelta(days=1)
    return (((moment or origin) - origin + day / 2) % day - day / 2).total_seconds()


def series_fields(frames: list[list[Slice]], header: pydicom.Dataset) -> layout.Sidecar:
    tracer = (header.get("RadiopharmaceuticalInformationSequence") or [pydicom.Dataset()])[0]
    half_life = _number(tracer, "RadionuclideHalfLife")
    copied = ("Units", "SUVType", "DecayCorrection", "CorrectedImage", "PatientID", "PatientName")
    fields: layout.Sidecar = {key: str(header.get(key) or "") for key in copied}
    fields["TracerName"] = str(tracer.get("Radiopharmaceutical") or "")
    fields["RadionuclideHalfLife"] = half_life or None
    fields["RadionuclideTotalDose"] = _number(tracer, "RadionuclideTotalDose") or None
    fields["PatientWeight"] = _number(header, "PatientWeight") or None
    factors = np.array([[item.decay_factor for item in frame] for frame in frames])
    if factors.all():
        fields["DecayFactor"] = factors.mean(axis=1).tolist()

    series = _moment(header, "Series")
    first = min((item.acquired for item in frames[0] if item.acquired), default=series)
    if first is None:
        return fields
    # A series that was made afterwards bears the time at which it was made.
    is_saved_later = seconds_after(first, series) > SAME_REFERENCE
    scan_start = first + timedelta(seconds=min(seconds_after(first, series), 0))
    injection = _injection(tracer, header, scan_start, half_life)
    zero = injection or scan_start
    offset = (scan_start - zero).total_seconds()
    fields |= {"TimeZero": zero.time().isoformat(), "ScanStart": offset, "ScanDate": first.date().isoformat()}
    if injection:
        fields |= {"InjectionStart": 0, "InjectionDate": injection.date().isoformat()}
    else:  # if they say anything, it could not be read
        stamps = (tracer.get(f"RadiopharmaceuticalStart{kind}") for kind in ("DateTime", "Time"))
        fields["UnreadInjectionTime"] = " ".join(str(stamp) for stamp in stamps if str(stamp or "").strip("0."))

    durations = np.array([[item.duration for item in frame] for frame in frames])
    if not durations.all():
        return fields
    references = np.array([[item.reference for item in frame] for frame in frames])
    starts = offset + _slice_starts(frames, references, durations, scan_start)
    fields["FrameTimesStart"] = starts.mean(axis=1).tolist()
    fields["FrameDuration"] = durations.mean(axis=1).tolist()
    fields["SliceTimeSpread"] = np.ptp(starts, axis=1).max()

    usual = [offset, starts.min(), 0.0]
    readings = []
    if half_life and factors.all() and (factors != 1).any():  # factors that are all 1 say nothing
        within = Frames(starts / 60, durations / 60, half_life / 60).decay_within
        readings = _agreed([starts - half_life * np.log2(factors / within)], usual, FACTORS_STRAY)
    if not readings and (scanned := _ge_scan_time(header)):
        readings = [offset + seconds_after(scan_start, scanned)]
    if not readings:  # reference times count from the start, to that of a frame or to its middle
        counted_from = [starts - references, starts + durations / 2 - references]
        readings = _agreed(counted_from, usual, SAME_REFERENCE) if references.any() else []
        readings += usual if is_saved_later and not readings else usual[:2]
    return fields | {"DecayReferences": readings}


def _agreed(readings: list[np.ndarray], usual: list[float], within: float) -> list[float]:
    """The moment on which all slices agree by one of the readings, if any. Near a `usual` one, it is that."""
    steady = [reading for reading in readings if np.ptp(reading) < within]
    if not steady:
        return []
    reading, nearest = min(product(steady, usual), key=lambda pair: abs(pair[0].mean() - pair[1]))
    return [nearest if abs(reading.mean() - nearest) < max(SAME_REFERENCE, np.ptp(reading)) else reading.mean()]


def _slice_starts(
    frames: list[list[Slice]], references: np.ndarray, durations: np.ndarray, scan_start: datetime
) -> np.ndarray:
    """Seconds from the scan's start to that of each slice, frame by frame."""
    clock = np.array([[seconds_after(scan_start, item.acquired) for item in frame] for frame in frames])
    if np.ptp(clock, axis=1).any():
        return clock
    within_frames = references - references.min(axis=1, keepdims=True)
    if np.ptp(clock) or len(frames) == 1:
        return clock + within_frames

    # Only reference times differ. Some makers put them at a frame's start, and others at its middle.
    def unevenness(starts: np.ndarray) -> float:
        start, duration = starts.min(axis=1), durations[:, 0]
        return min(abs(start[0]), duration[0]) + np.abs(np.diff(start) - duration[:-1]).sum()

    return min(references, references - durations / 2, key=unevenness)


def _injection(
    tracer: pydicom.Dataset, header: pydicom.Dataset, scan_start: datetime, half_life: float
) -> datetime | None:
    """By whichever of its two fields is sound. None if neither is, or if both are and they conflict."""
    text, time = (str(tracer.get(f"RadiopharmaceuticalStart{kind}") or "") for kind in ("DateTime", "Time"))
    stamp, of_day = _stamp(text, header), _on_day(f"{scan_start:%Y%m%d}", time)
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


def _ge_scan_time(header: pydicom.Dataset) -> datetime | None:
    if GE_SCAN_TIME not in header or (GE_CREATOR in header and "GEMS" not in str(header[GE_CREATOR].value)):
        return None
    value = header[GE_SCAN_TIME].value
    return _stamp(value.decode(errors="replace") if isinstance(value, bytes) else value, header)


def _stamp(text: object, header: pydicom.Dataset) -> datetime | None:
    """A date-time that goes at least to the minute, in the zone of the header's other times if that is known."""
    found = re.fullmatch(r"(\d{8})(\d{4}[\d.]*)([+-]\d{4})?", str(text).strip("\0 "))
    moment = _on_day(found[1], found[2]) if found else None
    local = re.fullmatch(r"[+-]\d{4}", str(header.get("TimezoneOffsetFromUTC")).strip())
    if found and moment and found[3] and local:
        own_zone, local_zone = (datetime.strptime(zone, "%z").tzinfo for zone in (found[3], local[0]))
        return moment.replace(tzinfo=own_zone).astimezone(local_zone).replace(tzinfo=None)
    return moment


def _moment(header: pydicom.Dataset, event: str) -> datetime | None:
    dates = [*(header.get(f"{name}Date") for name in (event, "Series", "Study")), "20000101"]
    return next(filter(None, (_on_day(date, header.get(f"{event}Time")) for date in dates)), None)


def _on_day(date: object, time: object) -> datetime | None:
    """None if either is absent or malformed. The older forms 2020.01.31 and 10:15:00 serve too."""
    day = re.fullmatch(r"(\d{4})\.?(\d\d)\.?(\d\d)", str(date).strip())
    clock = re.fullmatch(r"(\d\d):?([0-5]\d)?:?([0-6]\d(?:\.\d*)?)?", str(time).strip())
    if day and clock:
        with suppress(ValueError):
            hour = datetime(int(day[1]), int(day[2]), int(day[3]), int(clock[1]))
            return hour + timedelta(minutes=int(clock[2] or 0), seconds=float(clock[3] or 0))
    return None


def _number(header: pydicom.Dataset, key: str) -> float:
    try:
        return float(np.nan_to_num(float(header.get(key) or 0), posinf=0, neginf=0))
    except (TypeError, ValueError):
        return 0.0
