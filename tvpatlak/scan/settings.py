"""Every option of a fit. The command line's flags and the arguments of `tvpatlak.fit` are both made from this."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from tvpatlak.errors import InputError, number, suggest
from tvpatlak.io.bids import normal
from tvpatlak.io.text import user_path
from tvpatlak.loss import MAX_RATE
from tvpatlak.methods import SCAN_METHODS
from tvpatlak.patlak import LUMPED_CONSTANT, TISSUE_DENSITY

_DAY = 86_400


def _option(group: str, metavar: str, text: str, default: Any = None, **rule: Any) -> Any:
    return field(default=default, metadata={"group": group, "metavar": metavar, "help": text, "rule": rule})


@dataclass(frozen=True)
class Settings:
    """Checked on creation. Numbers may arrive as text; a FILE may be an array instead, as `tvpatlak.fit` describes."""

    frames: Any = _option("image", "FILE", "table of frame times, in place of the sidecar's")
    frame_units: str | None = _option("image", "UNIT", "time unit of that table, if its header has none")
    units: str | None = _option("image", "UNIT", "activity unit of the image, such as Bq/mL")
    injection_start: float | None = _option("image", "SECONDS", "injection, from time zero", low=-7 * _DAY, high=_DAY)
    time_zero: str | None = _option(
        "image", "HH:MM:SS", "time of day from which times count, for tables of clock times"
    )
    drop_frames: Any = _option("image", "N,N-N", "frames to leave out, counted from 1", ())
    image_decay: float | str | None = _option(
        "image",
        "none|injection|factors|SECONDS",
        "the time to which the image is decay-corrected, or 'factors' for those that its sidecar lists",
        low=-7 * _DAY,
        high=_DAY,
        words=("none", "injection", "factors"),
    )
    half_life: float | None = _option("image", "MIN", "half-life of the radionuclide", low=0.5, high=1e6)

    blood: Any = _option("input function", "FILE", "blood table; repeatable (default: the scan's BIDS blood files)")
    blood_column: str | None = _option(
        "input function", "NAME", "the column to use, as it stands; other columns and text then raise no doubt"
    )
    blood_units: str | None = _option("input function", "UNIT", "activity unit, if the header has none")
    blood_time_units: str | None = _option("input function", "UNIT", "time unit, if the header has none")
    blood_decay: float | str | None = _option(
        "input function",
        "none|injection|SECONDS",
        "the time to which blood is decay-corrected (default: time zero)",
        low=-7 * _DAY,
        high=_DAY,
        words=("none", "injection"),
    )
    blood_mask: Any = _option("input function", "FILE", "blood-pool mask, for an image-derived input")
    population: Any = _option("input function", "FILE", "population curve, to be scaled by the late samples")
    delay: float = _option("input function", "SECONDS", "added to the times of the input", 0.0, low=-3600, high=3600)
    plasma_ratio: float | None = _option("input function", "NUMBER", "plasma over whole blood", low=0.1, high=10)
    relative: bool = _option("input function", "", "relative Patlak, for scans with no early input", False)

    mask: Any = _option("fit", "FILE", "voxels to fit (default: those with uptake)")
    t_star: float | str = _option(
        "fit", "auto|MIN", "fit frames that start from here on", "auto", low=0, high=10_000, words=("auto",)
    )
    t_end: float | None = _option("fit", "MIN", "leave out frames that end later", low=1, high=10_000)
    method: str = _option("fit", "|".join(SCAN_METHODS), "the estimator", "tv", choices=SCAN_METHODS)
    motion: str = _option(
        "fit", "check|correct|off", "head motion between frames", "check", choices=("check", "correct", "off")
    )
    alpha: float | str = _option(
        "fit",
        "auto|lcurve|NUMBER",
        "for tv; smaller smooths more",
        "auto",
        low=1e-12,
        high=1e12,
        words=("auto", "lcurve"),
    )
    fwhm: float = _option("fit", "MM", "width of the gaussian method's filter", 4.0, low=0.01, high=50)
    weights: str = _option("fit", "pooled|paper", "frame weights", "pooled", choices=("pooled", "paper"))

    kloss: float | str = _option(
        "beyond the paper",
        "auto|PER_MIN",
        "rate at which trapped tracer is lost",
        0.0,
        low=0,
        high=MAX_RATE,
        words=("auto",),
    )
    psf_fwhm: float = _option("beyond the paper", "MM", "the image's resolution, to be undone", 0.0, low=0, high=20)
    composite: str = _option(
        "beyond the paper",
        "auto|yes|no",
        "borrow precision from the summed frames; auto does so with --psf-fwhm",
        "auto",
        choices=("auto", "yes", "no"),
    )
    guide: Any = _option(
        "beyond the paper", "FILE", "registered MR image or segmentation that shows where edges may lie"
    )
    register: bool = _option(
        "beyond the paper", "", "align the guide, and masks or labels in its space, to the PET", False
    )
    refit: bool = _option("beyond the paper", "", "restore the contrast that TV takes", False)
    bootstrap: int = _option(
        "beyond the paper",
        "DRAWS",
        "map the uncertainty of Ki from this many draws, such as 20",
        0,
        low=0,
        high=1000,
        whole=True,
    )

    labels: Any = _option("outputs", "FILE", "label image, for a regional table")
    label_names: Any = _option("outputs", "FILE", "table of index and name (default: the one beside the labels)")
    glucose: float | None = _option("outputs", "MMOL_PER_L", "plasma glucose, for CMRGlc", low=0.5, high=35)
    lumped_constant: float = _option("outputs", "NUMBER", "for CMRGlc", LUMPED_CONSTANT, low=0.1, high=3)
    density: float = _option("outputs", "G_PER_ML", "of tissue, for CMRGlc", TISSUE_DENSITY, low=0.1, high=3)

    def __post_init__(self) -> None:
        for item in fields(self):
            value, rule = getattr(self, item.name), item.metadata["rule"]
            if value is None or (isinstance(value, str) and not value):
                value = item.default
            elif "low" in rule:
                value = number(f"{flag(item.name)} {item.metadata['metavar']}", value, **rule)
            elif "choices" in rule and isinstance(value, bool) and "yes" in rule["choices"]:
                value = "yes" if value else "no"
            elif item.type is bool:
                if value not in (True, False):
                    raise InputError(f"{item.name} is {value!r}. Give True or False.")
                value = bool(value)
            elif item.name == "drop_frames":
                value = _frame_numbers(value)
            elif item.metadata["metavar"] in ("UNIT", "NAME", "HH:MM:SS"):
                value = str(value)
            elif "choices" in rule and value not in rule["choices"]:
                raise InputError(f"{flag(item.name)} is '{value}'. {suggest(str(value), rule['choices'])}")
            elif item.metadata["metavar"] == "FILE":
                value = _paths(value)
                if item.name == "blood" and isinstance(value, Path):
                    value = [value]
            object.__setattr__(self, item.name, value)
        if self.blood is not None and self.blood_mask is not None:
            raise InputError("--blood and --blood-mask each give the input function. Keep one.")
        if self.relative and self.glucose:
            raise InputError("Relative Patlak has no absolute scale, so it gives no CMRGlc. Leave out --glucose.")
        if self.relative and self.kloss:
            raise InputError(
                "A loss of tracer depends on the early input, which relative Patlak lacks. Leave out --kloss."
            )
        used = {"psf_fwhm": self.psf_fwhm, "guide": self.guide is not None, "composite": self.composite == "yes"}
        used |= {"refit": self.refit, "bootstrap": self.bootstrap}
        for name in (name for name, value in used.items() if value):
            if self.method != "tv" and not (self.method == "joint" and name in ("psf_fwhm", "guide", "bootstrap")):
                raise InputError(f"{flag(name)} belongs to --method tv, not {self.method}. Leave out one of them.")
            if self.alpha == "lcurve" and name != "bootstrap":
                raise InputError(
                    f"The L-curve is for the paper's penalty. With {flag(name)}, give --alpha auto or a number."
                )
        if self.method == "joint" and self.alpha == "lcurve":
            raise InputError("The L-curve is for the paper's penalty. With --method joint, leave out --alpha.")
        if self.register and self.guide is None:
            raise InputError("--register aligns a guide, and none is given. Give the MR image with --guide.")
        if 0 < self.bootstrap < 5:
            raise InputError(
                f"--bootstrap is {self.bootstrap}, too few draws for a spread. Give 5 or more, such as 20."
            )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        names = [item.name for item in fields(cls)]
        for name in options:
            if name not in names:
                raise InputError(f"There is no option '{name}'. {suggest(name, names)}")
        return cls(**options)

    @classmethod
    def takes_file(cls, name: str) -> bool:
        return any(item.name == name and item.metadata["metavar"] == "FILE" for item in fields(cls))

    def files(self) -> Iterator[Path]:
        for value in vars(self).values():
            yield from (item for item in (value if isinstance(value, list) else [value]) if isinstance(item, Path))

    def record(self) -> dict[str, Any]:
        """As JSON values."""

        def plain(value: Any) -> Any:
            if isinstance(value, list) and all(isinstance(item, Path) for item in value):
                return [plain(item) for item in value]
            if isinstance(value, Path):
                return str(normal(value))
            return value if value is None or isinstance(value, str | float | int) else "array"

        return {name: plain(value) for name, value in vars(self).items()} | {"drop_frames": list(self.drop_frames)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _frame_numbers(value: object) -> tuple[int, ...]:
    """From text such as '3,17-19', or from numbers."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else str(value).split(",")
    numbers: set[int] = set()
    for item in items:
        ends = [number("--drop-frames", end, 1, 10_000, whole=True) for end in str(item).split("-", 1)]
        numbers.update(range(min(ends), max(ends) + 1))
    return tuple(sorted(numbers))


def _paths(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return user_path(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str | os.PathLike) for item in value):
        return list(dict.fromkeys(map(_paths, value))) or None
    return value
