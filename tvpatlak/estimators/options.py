"""The options that decide how Ki is estimated, and the rules between them. A fit and a comparison share them."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tvpatlak._shared.constants import MAX_LOSS, METHODS
from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message, Text, named
from tvpatlak._shared.options import BEYOND, FIT, Options, Range, option
from tvpatlak._shared.own_code.places import in_file, names_a_function, place_of
from tvpatlak._shared.text import normal, user_path

FEWEST_DRAWS = 5
OURS = (*METHODS, "joint")
WITH_TV = ("tv", "joint")  # the methods that end in a TV step, and so have an α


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
    method: Any = option("joint", "the estimator", _checked_method, FIT, "|".join([*OURS, "FILE.py:FUNCTION"]))
    method_settings: Mapping[str, Any] | None = option(
        None, "keywords for a method of your own", _checked_keywords, FIT, "NAME=VALUE,..."
    )
    alpha: float | str = option(
        "auto",
        "the strength of tv, which it selects unless a method is named; smaller smooths more",
        Range(1e-12, 1e12, ("auto", "lcurve")),
        FIT,
        "auto|lcurve|NUMBER",
    )
    fwhm: float = option(4.0, "width of the gaussian method's filter", Range(0.01, 50), FIT, "MM")
    weights: str = option("pooled", "frame weights", ("pooled", "paper"), FIT)
    kloss: float | str = option(0.0, "loss of trapped tracer", Range(0, MAX_LOSS, ("auto",)), BEYOND, "auto|PER_MIN")
    psf_fwhm: float = option(0.0, "the image's resolution, to be undone", Range(0, 20), BEYOND, "MM")
    composite: str = option(
        "auto",
        "for tv: borrow precision from the summed frames; auto does so with --psf-fwhm",
        ("auto", "yes", "no"),
        BEYOND,
    )
    refit: bool | None = option(
        None, "put back the contrast that smoothing takes (default: on for joint, and off for tv)", bool, BEYOND
    )
    bootstrap: int = option(
        0, "map the uncertainty of Ki from this many draws, such as 20", Range(0, 1000, whole=True), BEYOND, "DRAWS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refit is None:
            object.__setattr__(self, "refit", self.method == "joint")
        self._check_estimator()

    @property
    def is_own_method(self) -> bool:
        return callable(self.method) or self.method not in OURS

    @property
    def uses_tv(self) -> bool:
        return self.method in WITH_TV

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

    @property
    def needs_tv(self) -> list[str]:
        """Those of the options in use that act through TV, and so belong to tv and joint."""
        return [name for name in ("psf_fwhm", "refit", "bootstrap") if getattr(self, name)]

    def uses_composite(self, frames: int) -> bool:
        """Whether TV-Patlak of so many fitted frames first borrows precision from their sum."""
        if self.composite == "auto":
            return self.method == "tv" and self.psf_fwhm > 0 and frames > 2
        return self.composite == "yes"

    def _check_estimator(self) -> None:
        if self.method == "joint" and self.alpha == "lcurve":
            raise InputError(
                "The L-curve is for the paper's penalty.", Message("With {method}, leave out {alpha}.", method="joint")
            )
        owners: dict[str, tuple[str, ...]] = dict.fromkeys(self.needs_tv, WITH_TV)
        if self.composite == "yes":
            owners["composite"] = ("tv",)
        for name, methods in owners.items():
            if self.method not in methods:
                owner = " or ".join(methods)
                belongs = Message("{} belongs to {method} {}, not {}.", named(name), owner, self.method_name)
                raise InputError(belongs, "Leave out one of them.")
            if self.alpha == "lcurve" and name != "bootstrap":
                remedy = Message("With {}, give {alpha} or a number.", named(name), alpha="auto")
                raise InputError("The L-curve is for the paper's penalty.", remedy)
        if self.method_settings and not self.is_own_method:
            raise InputError(
                named("method_settings"), f"is for a method of your own, not for {self.method}. Leave it out."
            )
        if 0 < self.bootstrap < FEWEST_DRAWS:
            raise InputError(
                named("bootstrap"),
                f"is {self.bootstrap}, too few draws for a spread. Give {FEWEST_DRAWS} or more, such as 20.",
            )
