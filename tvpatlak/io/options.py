"""How an option is defined and checked, and the options that say what files mean. Nothing heavy loads with them."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message, named
from tvpatlak._shared.options import Range
from tvpatlak._shared.text import user_path
from tvpatlak.io.findings import TOPICS

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from numpy.typing import ArrayLike

T = TypeVar("T")
ImageLike: TypeAlias = "str | os.PathLike | SpatialImage | ArrayLike"
Accepts: TypeAlias = Range | tuple[str, ...] | Callable | None
FILE, SWITCH = "FILE", ""  # in place of a value's name
IMAGE, INPUT, FIT, BEYOND, OUTPUTS = "image", "input function", "fit", "beyond the paper", "outputs"  # for --help
_EARLIEST, _LATEST = -7 * 86_400, 86_400  # seconds from time zero


@dataclass(frozen=True)
class About:
    """An option's help, and what it accepts: numbers in a range, one of some words, or what a function lets pass."""

    group: str
    value_name: str
    help: str
    accepts: Accepts = None


def option(default: T, group: str, value_name: str, text: str, accepts: Accepts = None) -> T:
    return field(default=default, metadata={"about": About(group, value_name, text, accepts)})


def choice(default: str, group: str, choices: tuple[str, ...], text: str) -> str:
    return option(default, group, "|".join(choices), text, choices)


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


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked on creation. Numbers may arrive as text; a FILE may be an array instead, as `tvpatlak.fit` describes."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            is_left_out = value is None or (isinstance(value, str) and not value)
            checked = item.default if is_left_out else _checked(item.name, item.metadata["about"], value)
            object.__setattr__(self, item.name, checked)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Options):
    frames: "Path | ArrayLike | None" = option(None, IMAGE, FILE, "table of frame times, in place of the sidecar's")
    frame_units: str | None = option(None, IMAGE, "UNIT", "time unit of that table, if its header has none")
    units: str | None = option(None, IMAGE, "UNIT", "activity unit of the image, such as Bq/mL")
    injection_start: float | None = option(None, IMAGE, "SECONDS", "from time zero", Range(_EARLIEST, _LATEST))
    time_zero: str | None = option(None, IMAGE, "HH:MM:SS", "as a time of day, for tables of clock times")
    drop_frames: tuple[int, ...] = option((), IMAGE, "N,N-N", "frames to leave out, counted from 1")
    image_decay: float | str | None = option(
        None,
        IMAGE,
        "none|injection|factors|SECONDS",
        "the time to which the image is decay-corrected, or 'factors' for those that its sidecar lists",
        Range(_EARLIEST, _LATEST, ("none", "injection", "factors")),
    )
    half_life: float | None = option(None, IMAGE, "MIN", "half-life of the radionuclide", Range(0.5, 1e6))
    image_half_life: float | None = option(
        None,
        IMAGE,
        "MIN",
        "the half-life with which the image was decay-corrected, if that was another",
        Range(0.5, 1e10),
    )

    blood: "list[Path] | ArrayLike | None" = option(
        None, INPUT, FILE, "blood table; repeatable (default: the scan's BIDS blood files)"
    )
    blood_column: str | None = option(None, INPUT, "NAME", "the column to use, whatever else the table says")
    blood_units: str | None = option(None, INPUT, "UNIT", "activity unit, if the header has none")
    blood_time_units: str | None = option(None, INPUT, "UNIT", "time unit, if the header has none")
    blood_decay: float | str | None = option(
        None,
        INPUT,
        "none|injection|SECONDS",
        "the time to which blood is decay-corrected (default: time zero)",
        Range(_EARLIEST, _LATEST, ("none", "injection")),
    )
    blood_mask: "ImageLike | None" = option(
        None, INPUT, FILE, "blood pool in the image; with --blood, it gives only the peak"
    )
    population: "Path | ArrayLike | None" = option(None, INPUT, FILE, "population curve, scaled by the late samples")
    delay: float = option(0.0, INPUT, "SECONDS", "added to the times of the input", Range(-3600, 3600))
    plasma_ratio: float | None = option(None, INPUT, "NUMBER", "plasma over whole blood", Range(0.1, 10))
    relative: bool = option(False, INPUT, SWITCH, "relative Patlak, for scans with no early input")

    mask: "ImageLike | None" = option(None, FIT, FILE, "voxels to fit (default: those with uptake)")
    t_star: float | str | None = option(
        None,
        FIT,
        "MIN|auto",
        "fit frames from here on (default: 20, or earlier to leave three frames)",
        Range(0, 10_000, ("auto",)),
    )
    t_end: float | None = option(None, FIT, "MIN", "leave out frames that end later", Range(1, 10_000))
    motion: str = choice(
        "auto",
        FIT,
        ("auto", "correct", "check", "off"),
        "head motion between frames; auto corrects a head that has moved",
    )
    accept: tuple[str, ...] = option((), FIT, "NAME", "fit in spite of this finding; repeatable", _checked_findings)
    unfilter: str | None = option(
        None,
        BEYOND,
        "auto|measured|MM|XY,Z",
        "undo a Gaussian post-filter: as the files state it, as the noise shows it, or of this width",
        _checked_widths,
    )
    guide: "ImageLike | None" = option(None, BEYOND, FILE, "MR image or segmentation that shows where edges may lie")
    register: bool = option(False, BEYOND, SWITCH, "align the guide, and masks or labels in its space, to the PET")
    labels: "ImageLike | None" = option(None, OUTPUTS, FILE, "label image, for a regional table")
    label_names: Path | Mapping[int, str] | None = option(
        None, OUTPUTS, FILE, "table of index and name (default: the one beside the labels)"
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


def _checked(name: str, about: About, value: object) -> object:
    if isinstance(about.accepts, Range):
        return about.accepts.parse(Message("{} ({})", named(name), about.value_name), value)
    if callable(about.accepts):
        return about.accepts(value)
    if about.accepts:
        if isinstance(value, bool) and "yes" in about.accepts:
            return "yes" if value else "no"
        if value not in about.accepts:
            raise InputError(named(name), f"is '{value}'. {suggest(str(value), about.accepts)}")
        return value
    if about.value_name == SWITCH:
        if value not in (True, False):
            raise InputError(f"{name} is {value!r}. Give True or False.")
        return bool(value)
    if about.value_name == FILE:
        paths = _paths(value)
        return [paths] if name == "blood" and isinstance(paths, Path) else paths
    return _frame_numbers(value) if name == "drop_frames" else str(value)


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
