"""The options that say what files mean. Nothing heavy loads with them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import named
from tvpatlak._shared.options import BEYOND, FIT, IMAGE, INPUT, OUTPUTS, Options, Range, option
from tvpatlak._shared.text import user_path
from tvpatlak.io.findings import TOPICS

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from numpy.typing import ArrayLike

ImageLike: TypeAlias = "str | os.PathLike | SpatialImage | ArrayLike"
FILE = "FILE"  # the name of a value that is a path
_EARLIEST, _LATEST = -7 * 86_400, 86_400  # seconds from time zero


def _checked_widths(given: object) -> str | None:
    """'auto', 'measured', or one or two widths as text. None if they are zero."""
    parts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else str(given).split(",")
    if len(parts) not in (1, 2):
        raise InputError(
            named("unfilter"),
            f"is '{given}'. Give auto, measured, a width in mm, or two as in 6,4: in slices, and across.",
        )
    widths = [Range(0, 30, ("auto", "measured") * (len(parts) == 1)).parse(named("unfilter"), part) for part in parts]
    return ",".join(width if isinstance(width, str) else f"{width:g}" for width in widths) if any(widths) else None


def _checked_findings(given: object) -> tuple[str, ...]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = sorted({name.strip() for item in listed for name in str(item).split(",")})
    for name in names:
        if name not in TOPICS:
            raise InputError(named("accept"), f"is '{name}', which names no finding. {suggest(name, sorted(TOPICS))}")
    return tuple(names)


def _frame_numbers(value: object) -> tuple[int, ...]:
    """From text such as '3,17-19', or from numbers."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else str(value).split(",")
    numbers: set[int] = set()
    for item in items:
        ends = [int(Range(1, 10_000, whole=True).parse(named("drop_frames"), end)) for end in str(item).split("-", 1)]
        numbers.update(range(min(ends), max(ends) + 1))
    return tuple(sorted(numbers))


def _paths(value: object) -> object:
    """Text as a path, and several as a list of them. Arrays and images stay as they are."""
    if isinstance(value, str | os.PathLike):
        return user_path(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str | os.PathLike) for item in value):
        return list(dict.fromkeys(map(user_path, value))) or None
    return value


def _several_paths(value: object) -> object:
    paths = _paths(value)
    return [paths] if isinstance(paths, Path) else paths


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Options):
    """A FILE may be an array instead, as `tvpatlak.fit` describes."""

    frames: "Path | ArrayLike | None" = option(
        None, "table of frame times, in place of the sidecar's", _paths, IMAGE, FILE
    )
    frame_units: str | None = option(None, "time unit of that table, if its header has none", str, IMAGE, "UNIT")
    units: str | None = option(None, "activity unit of the image, such as Bq/mL", str, IMAGE, "UNIT")
    injection_start: float | None = option(None, "from time zero", Range(_EARLIEST, _LATEST), IMAGE, "SECONDS")
    time_zero: str | None = option(None, "as a time of day, for tables of clock times", str, IMAGE, "HH:MM:SS")
    drop_frames: tuple[int, ...] = option((), "frames to leave out, counted from 1", _frame_numbers, IMAGE, "N,N-N")
    image_decay: float | str | None = option(
        None,
        "the time to which the image is decay-corrected, or 'factors' for those that its sidecar lists",
        Range(_EARLIEST, _LATEST, ("none", "injection", "factors")),
        IMAGE,
        "none|injection|factors|SECONDS",
    )
    half_life: float | None = option(None, "half-life of the radionuclide", Range(0.5, 1e6), IMAGE, "MIN")
    image_half_life: float | None = option(
        None,
        "the half-life with which the image was decay-corrected, if that was another",
        Range(0.5, 1e10),
        IMAGE,
        "MIN",
    )

    blood: "list[Path] | ArrayLike | None" = option(
        None, "blood table; repeatable (default: the scan's BIDS blood files)", _several_paths, INPUT, FILE
    )
    blood_column: str | None = option(None, "the column to use, whatever else the table says", str, INPUT, "NAME")
    blood_units: str | None = option(None, "activity unit, if the header has none", str, INPUT, "UNIT")
    blood_time_units: str | None = option(None, "time unit, if the header has none", str, INPUT, "UNIT")
    blood_decay: float | str | None = option(
        None,
        "the time to which blood is decay-corrected (default: time zero)",
        Range(_EARLIEST, _LATEST, ("none", "injection")),
        INPUT,
        "none|injection|SECONDS",
    )
    blood_mask: "ImageLike | None" = option(
        None, "blood pool in the image; with --blood, it gives only the peak", _paths, INPUT, FILE
    )
    population: "Path | ArrayLike | None" = option(
        None, "population curve, scaled by the late samples", _paths, INPUT, FILE
    )
    delay: float = option(0.0, "added to the times of the input", Range(-3600, 3600), INPUT, "SECONDS")
    plasma_ratio: float | None = option(None, "plasma over whole blood", Range(0.1, 10), INPUT, "NUMBER")
    relative: bool = option(False, "relative Patlak, for scans with no early input", bool, INPUT)

    mask: "ImageLike | None" = option(None, "voxels to fit (default: those with uptake)", _paths, FIT, FILE)
    t_star: float | str | None = option(
        None,
        "fit frames from here on (default: 20, or earlier to leave three frames)",
        Range(0, 10_000, ("auto",)),
        FIT,
        "MIN|auto",
    )
    t_end: float | None = option(None, "leave out frames that end later", Range(1, 10_000), FIT, "MIN")
    motion: str = option(
        "auto",
        "head motion between frames; auto corrects a head that has moved",
        ("auto", "correct", "check", "off"),
        FIT,
    )
    accept: tuple[str, ...] = option((), "fit in spite of this finding; repeatable", _checked_findings, FIT, "NAME")
    unfilter: str | None = option(
        None,
        "undo a Gaussian post-filter: as the files state it, as the noise shows it, or of this width",
        _checked_widths,
        BEYOND,
        "auto|measured|MM|XY,Z",
    )
    guide: "ImageLike | None" = option(
        None, "MR image or segmentation that shows where edges may lie", _paths, BEYOND, FILE
    )
    register: bool = option(False, "align the guide, and masks or labels in its space, to the PET", bool, BEYOND)
    labels: "ImageLike | None" = option(None, "label image, for a regional table", _paths, OUTPUTS, FILE)
    label_names: Path | Mapping[int, str] | None = option(
        None, "table of index and name (default: the one beside the labels)", _paths, OUTPUTS, FILE
    )

    @property
    def late_samples_only(self) -> bool:
        """Whether samples only set the level of the late input, and so may be venous."""
        return self.relative or self.population is not None

    @property
    def blood_files(self) -> list[Path]:
        return [item for item in self.blood if isinstance(item, Path)] if isinstance(self.blood, list) else []

    def blood_has_unit(self, image_on_disk: bool) -> bool:
        """Otherwise image and blood are both arrays, which share one."""
        return bool(image_on_disk or self.blood_files or self.blood_units)
