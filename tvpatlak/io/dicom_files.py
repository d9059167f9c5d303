"""DICOM files as slices. A classic file is one; an Enhanced PET file is many, each given a classic header here."""

import re
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from tvpatlak._shared.errors import InputError

Header = Any  # a slice's elements: `get` gives each by its keyword
MAX_FILES = 500_000
PHILIPS_FACTORS = {0x09: "BQML", 0x00: "GML"}  # private elements of group 7053, and what they turn counts into
UNIT_CODES = {"bq/ml": "BQML", "{suvbw}g/ml": "GML", "g/ml{suvbw}": "GML"}
DRAWINGS = {"RTSTRUCT": "structure set (RTSTRUCT) of contours", "SEG": "segmentation object (SEG)"}
SYNTAXES = {(True, True): uid.ImplicitVRLittleEndian, (False, True): uid.ExplicitVRLittleEndian}


@dataclass(frozen=True)
class Slice:
    """`position` is in mm along the slices' normal, and other numbers in seconds. A number that is absent is 0.

    `index` is its place in the file, and `rescale` the slope and intercept that take its pixels to the `unit`.
    """

    path: Path = field(compare=False)
    index: int
    uid: str
    series: str
    name: str
    unit: str
    decay_mode: str
    position: float
    corner: tuple[float, ...]
    rescale: tuple[float, float]
    acquired: datetime | None
    reference: float
    duration: float
    decay_factor: float


def is_dicom(path: Path) -> bool:
    """By its ending, its marker, or the first element of a file that lacks the preamble."""
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    with path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or bool(re.match(rb"[\x02\x08]\x00[\x00-\x16]\x00", start))


def dicom_files(path: Path) -> list[Path]:
    """Those in and below a folder; or the file itself."""
    found = []
    for other in path.rglob("*") if path.is_dir() else [path]:
        if not other.name.startswith(".") and other.name.upper() != "DICOMDIR" and other.is_file() and is_dicom(other):
            found.append(other)
        if len(found) > MAX_FILES:
            raise InputError(f"{path} holds over {MAX_FILES:,} DICOM files, the limit. Give the folder of one series.")
    return sorted(found)


def drawing_in(path: Path) -> str:
    """What it holds, if that is regions that someone drew. Else nothing."""
    with suppress(Exception):
        return DRAWINGS.get(pydicom.dcmread(path, force=True, specific_tags=["Modality"]).get("Modality"), "")
    return ""


def holds_several(path: Path) -> bool:
    with suppress(Exception):
        return int(pydicom.dcmread(path, force=True, specific_tags=["NumberOfFrames"]).get("NumberOfFrames") or 1) > 1
    return False


def read_headers(path: Path) -> list[Header]:
    """One for each slice, and none if the file is no image."""
    top = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if "SOPClassUID" in top and "Image" not in top.SOPClassUID.name and "Rows" not in top:
        return []
    if "PerFrameFunctionalGroupsSequence" in top:
        common = {element.keyword: element.value for element in top}
        for shared in top.get("SharedFunctionalGroupsSequence") or ():
            common |= _flat(shared)
        return [_as_classic(ChainMap(_flat(own), common)) for own in top.PerFrameFunctionalGroupsSequence]
    if int(top.get("NumberOfFrames") or 1) > 1:
        raise InputError(f"{path} is multi-frame DICOM, but not Enhanced PET. Export it as that, or a file per slice.")
    return [top]


def _flat(groups: pydicom.Dataset) -> dict[str, Any]:
    """The elements within functional groups. Of several mappings to real values, that to activity is taken."""
    items = [
        max(group.value, key=lambda item: _unit(item) == "BQML") for group in groups if group.VR == "SQ" and group.value
    ]
    return {element.keyword: element.value for item in items for element in item}


def _unit(mapping: Header) -> str:
    code = str(codes[0].CodeValue) if (codes := mapping.get("MeasurementUnitsCodeSequence")) else ""
    return UNIT_CODES.get(code.lower(), code)


def _as_classic(header: ChainMap) -> Header:
    """The mapping to real values replaces the rescaling, since it starts from the stored pixels too."""
    own = {"AcquisitionTime": None, "AcquisitionDateTime": header.get("FrameAcquisitionDateTime")}
    own["ActualFrameDuration"] = header.get("FrameAcquisitionDuration")
    own["Units"] = _unit(header) or header.get("Units") or header.get("RescaleType")
    if _unit(header):
        own |= {f"Rescale{part}": header.get(f"RealWorldValue{part}") for part in ("Slope", "Intercept")}
    return header.new_child(own)


def read_slices(path: Path) -> list[Slice]:
    try:
        return [_slice(path, index, header) for index, header in enumerate(read_headers(path))]
    except InputError:
        raise
    except Exception as error:  # pydicom raises many kinds for a damaged file
        raise InputError(
            f"{path} is damaged, or is no slice of a scan ({error}). Copy the series again, or move this file away."
        ) from None


def _slice(path: Path, index: int, header: Header) -> Slice:
    if re.search(r"REPROJECTION|\bMIP\b", f"{header.get('SeriesType')} {header.get('ImageType')}"):
        raise InputError(f"{path} is a reprojection, such as a MIP, and no slice. Give a folder without it.")
    for key in ("SeriesInstanceUID", "ImageOrientationPatient", "ImagePositionPatient"):
        if not header.get(key):
            raise ValueError(f"it lacks {key}")
    name = " ".join(str(header.get(key) or "") for key in ("Modality", "SeriesNumber", "SeriesDescription"))
    row, column = np.reshape(np.array(header.get("ImageOrientationPatient"), float), (2, 3))
    corner = tuple(map(float, header.get("ImagePositionPatient")))
    unit, factor = _calibration(header)
    return Slice(
        path=path,
        index=index,
        uid=str(header.get("SOPInstanceUID") or path),
        series=str(header.get("SeriesInstanceUID")),
        name=" ".join(name.split()),
        unit=unit,
        decay_mode=str(header.get("DecayCorrection") or "").upper(),
        position=round(float(np.cross(row, column) @ corner), 2),
        corner=corner,
        rescale=(factor * float(header.get("RescaleSlope") or 1), factor * float(header.get("RescaleIntercept") or 0)),
        acquired=moment(header, "Acquisition") or stamp(header.get("AcquisitionDateTime"), header),
        reference=number(header, "FrameReferenceTime") / 1000,
        duration=number(header, "ActualFrameDuration") / 1000,
        decay_factor=number(header, "DecayFactor"),
    )


def _calibration(header: Header) -> tuple[str, float]:
    """The unit, and the factor that takes rescaled pixels to it. Philips keeps one for its counts."""
    unit = str(header.get("Units") or "")
    for element, calibrated in PHILIPS_FACTORS.items() if unit == "CNTS" else ():
        with suppress(ValueError):
            if (factor := float(private(header, 0x7053, element, "PHILIPS"))) > 0:
                return calibrated, factor
    return unit, 1.0


def private(header: Header, group: int, element: int, maker: str) -> str:
    """The text of a private element; empty if it is absent, or another maker's."""
    creators = {block: header.get((group, block)) for block in range(0x10, 0x20)}
    blocks = [block for block, creator in creators.items() if creator and maker in str(creator.value).upper()]
    if creators[0x10] is None:  # an anonymiser took it
        blocks.append(0x10)
    if (found := next(filter(None, (header.get((group, 0x100 * block + element)) for block in blocks)), None)) is None:
        return ""
    return (found.value.decode(errors="replace") if isinstance(found.value, bytes) else str(found.value)).strip("\0 ")


def read_pixels(slices: Sequence[Slice], opened: dict[Path, pydicom.Dataset]) -> Iterator[np.ndarray]:
    """Each in its unit. `opened` keeps the last file at hand, since one may hold every slice."""
    for path, group in groupby(slices, key=lambda item: item.path):
        own = list(group)
        try:
            if path not in opened:
                opened.clear()
                opened[path] = pydicom.dcmread(path, force=True)
            data = opened[path]
            if "TransferSyntaxUID" not in data.file_meta:
                data.file_meta.TransferSyntaxUID = SYNTAXES.get(data.original_encoding, uid.ExplicitVRBigEndian)  # type: ignore[arg-type]
            planes = list(pydicom.pixels.iter_pixels(data, indices=[item.index for item in own]))
        except Exception as error:  # each decoder has its own
            cause = str(error).partition("\n")[0]
            raise InputError(f"{path} is truncated or damaged ({cause}). Copy the series again.") from None
        yield from (item.rescale[0] * plane + item.rescale[1] for item, plane in zip(own, planes, strict=True))


def stamp(text: object, header: Header) -> datetime | None:
    """A date-time that goes at least to the minute, in the zone of the header's other times if that is known."""
    found = re.fullmatch(r"(\d{8})(\d{4}[\d.]*)([+-]\d{4})?", str(text).strip("\0 "))
    when = on_day(found[1], found[2]) if found else None
    zones = f"{header.get('TimezoneOffsetFromUTC')} {header.get('AcquisitionDateTime')}"
    local = re.search(r"[+-]\d{4}", zones)
    if found and when and found[3] and local:
        own_zone, local_zone = (datetime.strptime(zone, "%z").tzinfo for zone in (found[3], local[0]))
        return when.replace(tzinfo=own_zone).astimezone(local_zone).replace(tzinfo=None)
    return when


def moment(header: Header, event: str) -> datetime | None:
    dates = [*(header.get(f"{name}Date") for name in (event, "Series", "Study")), "20000101"]
    return next(filter(None, (on_day(date, header.get(f"{event}Time")) for date in dates)), None)


def on_day(date: object, time: object) -> datetime | None:
    """None if either is absent or malformed. The older forms 2020.01.31 and 10:15:00 serve too."""
    day = re.fullmatch(r"(\d{4})\.?(\d\d)\.?(\d\d)", str(date).strip())
    clock = re.fullmatch(r"(\d\d):?([0-5]\d)?:?([0-6]\d(?:\.\d*)?)?", str(time).strip())
    if day and clock:
        with suppress(ValueError):
            hour = datetime(int(day[1]), int(day[2]), int(day[3]), int(clock[1]))
            return hour + timedelta(minutes=int(clock[2] or 0), seconds=float(clock[3] or 0))
    return None


def number(header: Header, key: str) -> float:
    try:
        return float(np.nan_to_num(float(header.get(key) or 0), posinf=0, neginf=0))
    except (TypeError, ValueError):
        return 0.0
