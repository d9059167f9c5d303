"""Every option of a fit. The command line's flags are made from these."""

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from tvpatlak._shared.constants import LUMPED_CONSTANT, MAX_LOSS, METHODS, TISSUE_DENSITY
from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message, Text, named
from tvpatlak._shared.options import Range
from tvpatlak._shared.own_code.places import in_file, names_a_function, place_of
from tvpatlak._shared.text import user_path
from tvpatlak.io.layout import normal
from tvpatlak.io.options import BEYOND, FIT, OUTPUTS, SWITCH, Options, ReadOptions, choice, option

FEWEST_DRAWS = 5
OURS = (*METHODS, "joint")
OF_A_METHOD = ("method_settings", "alpha", "fwhm", "psf_fwhm", "guide", "register", "composite", "refit", "bootstrap")


def _checked_method(given: Any) -> Any:
    """One of ours, a function, or the name of a function that exists. A file's path is made absolute."""
    if callable(given) or (isinstance(given, str) and given in OURS):
        return given
    if not names_a_function(given):
        raise InputError(
            named("method"), f"is '{given}'. {suggest(str(given), OURS)} Or give your own, as file.py:function."
        )
    place_of(given)
    place = in_file(given)
    return f"{normal(user_path(place[0]))}:{place[1]}" if place else given


def _checked_keywords(given: Any) -> dict[str, Any]:
    """From a dictionary, or from text such as 'h=0.003,mode=reflect', whose values are as in Python or are words."""
    if isinstance(given, Mapping):
        return dict(given)
    found = {}
    for item in re.split(r",\s*(?=[A-Za-z_]\w*\s*=)", str(given)):
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name.isidentifier() and equals and text) or name in found:
            raise InputError(
                named("method_settings"), f"is '{given}'. Name each setting once, as in h=0.003,patch_size=3."
            )
        try:
            found[name] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            found[name] = text
    return found


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """Those that decide how Ki is estimated."""

    method: Any = option("joint", FIT, "|".join([*OURS, "FILE.py:FUNCTION"]), "the estimator", _checked_method)
    method_settings: Mapping[str, Any] | None = option(
        None, FIT, "NAME=VALUE,...", "keywords for a method of your own", _checked_keywords
    )
    alpha: float | str = option(
        "auto",
        FIT,
        "auto|lcurve|NUMBER",
        "the strength of tv, which it selects unless a method is named; smaller smooths more",
        Range(1e-12, 1e12, ("auto", "lcurve")),
    )
    fwhm: float = option(4.0, FIT, "MM", "width of the gaussian method's filter", Range(0.01, 50))
    weights: str = choice("pooled", FIT, ("pooled", "paper"), "frame weights")
    kloss: float | str = option(0.0, BEYOND, "auto|PER_MIN", "loss of trapped tracer", Range(0, MAX_LOSS, ("auto",)))
    psf_fwhm: float = option(0.0, BEYOND, "MM", "the image's resolution, to be undone", Range(0, 20))
    composite: str = choice(
        "auto",
        BEYOND,
        ("auto", "yes", "no"),
        "for tv: borrow precision from the summed frames; auto does so with --psf-fwhm",
    )
    refit: bool | None = option(
        None, BEYOND, SWITCH, "put back the contrast that smoothing takes (default: on for joint, and off for tv)"
    )
    bootstrap: int = option(
        0, BEYOND, "DRAWS", "map the uncertainty of Ki from this many draws, such as 20", Range(0, 1000, whole=True)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refit is None:
            object.__setattr__(self, "refit", self.method == "joint")

    @property
    def is_own_method(self) -> bool:
        return callable(self.method) or self.method not in OURS

    @property
    def method_name(self) -> str:
        """For a user's function, its own name."""
        function = getattr(self.method, "func", self.method)  # of a partial
        return getattr(function, "__name__", type(function).__name__) if callable(function) else function.split(":")[-1]

    @property
    def needs_three(self) -> Text:
        """Why two fitted frames will not do; empty if they will."""
        if self.method == "joint" and (self.psf_fwhm or self.alpha != "auto"):
            return Message("but the joint estimate needs three, to use {psf_fwhm} or {alpha}.")
        if self.method == "tv" and self.alpha == "auto":
            return Message("which leave no residual to measure the noise by, unless {alpha} is a number.")
        if self.bootstrap or self.composite == "yes":
            return Message("but {bootstrap} and {composite} need three.")
        return ""


@dataclass(frozen=True, kw_only=True)
class Settings(FitOptions, ReadOptions):
    """The options of reading and fitting, those of the result, and the rules between them."""

    glucose: float | None = option(None, OUTPUTS, "MMOL_PER_L", "plasma glucose, for CMRGlc", Range(0.5, 35))
    lumped_constant: float | None = option(
        None, OUTPUTS, "NUMBER", f"for CMRGlc (default: {LUMPED_CONSTANT}, in a head only)", Range(0.1, 3)
    )
    density: float = option(TISSUE_DENSITY, OUTPUTS, "G_PER_ML", "of tissue, for CMRGlc", Range(0.1, 3))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_input()
        self._check_estimator()

    @property
    def needs_three(self) -> Text:
        if self.method == "joint" and self.guide is not None:
            return Message("but the joint estimate needs three, to use {guide}.")
        return super().needs_three

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "Settings":
        for name in options:
            if name not in ABOUT:
                raise InputError(f"There is no option '{name}'. {suggest(name, ABOUT)}")
        if isinstance(method := options.get("method"), Mapping):  # as a comparison takes it
            keywords = {name: value for name, value in method.items() if name != "method"}
            if "tune" in keywords:
                raise InputError("A real scan has no truth to tune with. Fix the settings that a comparison chose.")
            is_ours = method.get("method") in OURS
            options = {**options, "method": method.get("method")} | (
                keywords if is_ours else {"method_settings": keywords}
            )
            return cls.of(options)
        if not method and any(str(options.get(name)) not in ("None", "", "auto") for name in ("alpha", "composite")):
            options = {**options, "method": "tv"}  # whoever sets those two means TV-Patlak
        return cls(**options)  # type: ignore[arg-type]

    @property
    def files(self) -> list[Path]:
        return [value for value in [*self.blood_files, *vars(self).values()] if isinstance(value, Path)]

    def unsmoothed(self) -> "Settings":
        """The same, with plain Patlak as the method."""
        return replace(self, method="patlak", **{name: getattr(Settings, name) for name in OF_A_METHOD})

    def record(self) -> dict[str, object]:
        """As JSON values."""

        def plain(value: object) -> object:
            if isinstance(value, list) and all(isinstance(item, Path) for item in value):
                return [plain(item) for item in value]
            if isinstance(value, Path):
                return str(normal(value))
            return value if value is None or isinstance(value, str | float | int) else "array"

        record = {name: plain(value) for name, value in vars(self).items()}
        record |= {"drop_frames": list(self.drop_frames), "accept": list(self.accept)}
        if callable(self.method):
            record["method"] = f"{getattr(self.method, '__module__', '')}:{self.method_name}"
        if self.method_settings is not None:
            record["method_settings"] = json.loads(json.dumps(self.method_settings, default=repr), parse_constant=str)
        return record

    def _check_input(self) -> None:
        if self.relative and self.glucose:
            raise InputError(
                "Relative Patlak has no absolute scale, so it gives no CMRGlc.", Message("Leave out {glucose}.")
            )
        if self.relative and self.kloss:
            raise InputError(
                "A loss of tracer depends on the early input, which relative Patlak lacks.",
                Message("Leave out {kloss}."),
            )

    def _check_estimator(self) -> None:
        if self.method == "joint" and self.alpha == "lcurve":
            raise InputError(
                "The L-curve is for the paper's penalty.", Message("With {method}, leave out {alpha}.", method="joint")
            )
        owners = {  # whether each is used, and the methods that have it
            "psf_fwhm": (self.psf_fwhm > 0, ("tv", "joint")),
            "guide": (self.guide is not None, ("tv", "joint")),
            "composite": (self.composite == "yes", ("tv",)),
            "refit": (self.refit, ("tv", "joint")),
            "bootstrap": (self.bootstrap > 0, ("tv", "joint")),
        }
        for name, (is_used, methods) in owners.items():
            if is_used and self.method not in methods:
                owner = " or ".join(methods)
                belongs = Message("{} belongs to {method} {}, not {}.", named(name), owner, self.method_name)
                raise InputError(belongs, "Leave out one of them.")
            if is_used and self.alpha == "lcurve" and name != "bootstrap":
                remedy = Message("With {}, give {alpha} or a number.", named(name), alpha="auto")
                raise InputError("The L-curve is for the paper's penalty.", remedy)
        if self.method_settings and not self.is_own_method:
            raise InputError(
                named("method_settings"), f"is for a method of your own, not for {self.method}. Leave it out."
            )
        if self.register and self.guide is None:
            raise InputError(
                Message("{register} aligns a guide, and none is given. Give the MR image with {guide}.", register=True)
            )
        if 0 < self.bootstrap < FEWEST_DRAWS:
            raise InputError(
                named("bootstrap"),
                f"is {self.bootstrap}, too few draws for a spread. Give {FEWEST_DRAWS} or more, such as 20.",
            )


ABOUT = {item.name: item.metadata["about"] for item in fields(Settings)}
