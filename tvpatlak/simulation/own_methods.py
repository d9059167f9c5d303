"""The methods of a comparison: the paper's, Part II's by name, and the user's. Each is a function of one scan."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tvpatlak.errors import InputError, Range, from_above, suggest
from tvpatlak.methods import masked_gaussian, paper_estimate
from tvpatlak.simulation.own_code.calls import Code
from tvpatlak.simulation.own_code.places import names_a_function, place_of
from tvpatlak.simulation.own_protocol import is_list
from tvpatlak.simulation.parameters import check_names
from tvpatlak.simulation.scans import SimulatedScan
from tvpatlak.tv.grid import Grid

Settings = Mapping[str, Any]
PAPERS = {
    "patlak": "Patlak's weighted line in each voxel",
    "tv": "TV-Patlak",
    "gaussian": "The paper's 3×3 Gaussian filter of the plain map, not tuned",
    "median": "The paper's 3×3 median of the plain map",
}
BEYOND = ("joint", "hypr_lr", "nonlocal_means", "direct", "kernel", "direct_kernel")
NAMES = (*PAPERS, "best_gaussian", *BEYOND)
WIDTHS = (0, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8.5, 10, 12, 15, 20, 30)  # mm, of a Gaussian filter of Ki
WIDTH, ALPHA = Range(0, 200), Range(1e-6, 1e6, ("auto", "lcurve"))


@dataclass(frozen=True)
class Mapped:
    """What one of our methods may return in place of an image: Ki in the mask, and what else it found."""

    ki: np.ndarray
    details: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0


def gaussian_filter(grid: Grid, fwhm: float) -> Callable[[np.ndarray], np.ndarray]:
    return partial(masked_gaussian, grid=grid, fwhm=fwhm)


@dataclass(frozen=True)
class Method:
    """A function that takes a scan and returns Ki as an image.

    Attributes:
        candidates: values of the function's keywords. The best of them is chosen on separate noise.
        search: finds that best, given scans, the error of their maps and the candidates. Without it, all are tried.
        fixed: its other keywords.
        needs_three: it measures the noise by the residuals, so two fitted frames will not do.
        takes_alpha: it gets the study's α.
        source: the code of a user's method; empty for ours.
        starts_from: 'fit' for the scan's own, 'pooled' or 'paper' for one with those weights, or 'counts'.
        accepts: what each setting of one of ours may be.
        last_filter: the setting that is the width of a Gaussian filter of its result. The comparison applies that
            itself, with `make_filter`, so that all widths share one run.
        uses_plasma: it fits its own line to `scan.plasma`.
        shares_work: it takes a dictionary, `shared`, in which the methods on one scan leave work for each other.
    """

    name: str
    function: Code
    about: str = "Yours"
    candidates: Mapping[str, Sequence] = field(default_factory=dict)
    needs_three: bool = False
    takes_alpha: bool = False
    source: str = ""
    search: Callable[..., dict[str, Any]] | None = None
    fixed: Settings = field(default_factory=dict)
    starts_from: str = "fit"
    accepts: Mapping[str, Range | tuple[str, ...]] = field(default_factory=dict)
    last_filter: str = ""
    make_filter: Callable[[Grid, float], Callable] = gaussian_filter
    uses_plasma: bool = False
    shares_work: bool = False

    def before_filter(self, settings: Settings) -> Settings:
        """The settings that go to the function itself, which leaves out the width of any last filter."""
        return {name: value for name, value in {**self.fixed, **settings}.items() if name != self.last_filter}

    def filtered(self, maps: np.ndarray, grid: Grid, settings: Settings) -> np.ndarray:
        """The maps after the method's last filter. They have a row of Ki for each scan, and the `grid` is in mm."""
        fwhm = {**self.fixed, **settings}.get(self.last_filter, 0)
        return np.array(list(map(self.make_filter(grid, fwhm), maps))) if fwhm else maps


def as_in_the_paper(method: str, scan: SimulatedScan, alpha: float | str = "auto") -> np.ndarray:
    return scan.grid.image(paper_estimate(scan.fit, scan.grid, method, alpha))


PLAIN = Method("patlak", partial(as_in_the_paper, "patlak"), PAPERS["patlak"])
BEST_GAUSSIAN = replace(
    PLAIN,
    name="best_gaussian",
    about="A Gaussian filter of the plain map, which averages over the mask alone",
    candidates={"fwhm": WIDTHS},
    accepts={"fwhm": WIDTH},
    last_filter="fwhm",
)


def methods_of(given: Any, as_fit_does: bool = False) -> list[Method]:
    """The checked methods, from a list of them or from a dictionary that gives each a name.

    With `as_fit_does`, the paper's methods and the joint estimate are those of `tvpatlak.fit`. So is any of them that
    is given one of its options.
    """
    if isinstance(given, Mapping) and not _is_one_method(given):
        methods = [replace(method_of(one, as_fit_does), name=str(name)) for name, one in given.items()]
    else:
        methods = [method_of(one, as_fit_does) for one in (given if is_list(given) else [given])]
    names = [method.name for method in methods]
    if not names:
        raise InputError("methods is empty. Give at least one, such as 'patlak'.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two methods are called '{twice[0]}'. Rename one, or give a dictionary from name to method.")
    return methods


def _is_one_method(given: Mapping) -> bool:
    """Whether this dictionary describes one method, and not several of which one is named 'method'."""
    others = [value for key, value in given.items() if key not in ("method", "tune")]
    are_methods = all(callable(one) or names_a_function(one) or str(one) in NAMES for one in others)
    return "method" in given and ("tune" in given or not are_methods)


def method_of(given: Any, as_fit_does: bool = False) -> Method:
    """One method, from a name, a function or 'file.py:function'; or from a dictionary that adds its settings."""
    fixed, tune = {}, {}
    if isinstance(given, Mapping):
        if "method" not in given:
            raise InputError(f"A method is given as {dict(given)}. Name it under 'method', as in {{method: joint}}.")
        fixed = {str(key): value for key, value in given.items() if key not in ("method", "tune")}
        given, tune = given["method"], _checked_tune(given.get("tune") or {}, fixed)
    if callable(given) or names_a_function(given):
        return replace(own_method(given), candidates=tune, fixed=fixed)
    name = str(given).lower().replace("-", "_")
    if name not in NAMES:
        own = "Or give your own, as file.py:function or package.module:function."
        raise InputError(f"There is no method '{given}'. {suggest(name, NAMES)} {own}")
    has_options = bool({*fixed, *tune} - ({"alpha"} if name == "tv" else set()))
    if name in (*PAPERS, "joint") and (as_fit_does or has_options):
        by_fit = from_above("rivals.by_fit:method", f"Method '{name}' with the options of fit")
        return by_fit(name, fixed, tune, takes_alpha=as_fit_does and name == "tv")
    return _with_settings(_ours(name), fixed, tune)


def _ours(name: str) -> Method:
    if name in BEYOND:
        return from_above("rivals.by_name:METHODS", f"Method '{name}'")[name]
    if name == "best_gaussian":
        return BEST_GAUSSIAN
    accepts = {"alpha": ALPHA} if name == "tv" else {}
    return Method(name, partial(as_in_the_paper, name), PAPERS[name], takes_alpha=name == "tv", accepts=accepts)


def _with_settings(method: Method, fixed: Settings, tune: Mapping[str, Sequence]) -> Method:
    """The method with the user's settings, which take the place of its own candidates for tuning."""
    check_names({**fixed, **tune}, method.accepts, f" of the method {method.name}")

    def checked(name: str, value: Any) -> Any:
        accepts, what = method.accepts[name], f"{name} of the method {method.name}"
        if isinstance(accepts, Range):
            return accepts.parse(what, value)
        if value not in accepts:
            raise InputError(f"{what} is '{value}'. {suggest(str(value), accepts)}")
        return value

    own = {name: values for name, values in method.candidates.items() if name not in fixed}
    return replace(
        method,
        fixed={name: checked(name, value) for name, value in fixed.items()},
        candidates=own | {name: [checked(name, value) for value in values] for name, values in tune.items()},
        takes_alpha=method.takes_alpha and "alpha" not in {*fixed, *tune},
    )


def _checked_tune(tune: Any, fixed: Settings) -> dict[str, list]:
    if not isinstance(tune, Mapping):
        raise InputError("tune must give settings by name, each with a list of values, as in {sigma: [1, 2, 4]}.")
    for name, values in tune.items():
        if not is_list(values) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"tune gives {values!r} for {name}. Give a list of values, such as [1, 2, 4].")
        if name in fixed:
            raise InputError(f"The setting {name} is both fixed and tuned. Leave out one.")
    return {str(name): values.tolist() if hasattr(values, "tolist") else values for name, values in tune.items()}


def own_method(given: Any) -> Method:
    if not callable(given):
        place = place_of(given)
        return Method(place.function, place, f"Yours, from {place.file}", source=place.text)
    function = given.func if isinstance(given, partial) else given
    source = f"# Python has no source for {type(function).__name__}."
    with suppress(OSError, TypeError):
        source = inspect.cleandoc(f"\n{inspect.getsource(function)}")
    if isinstance(given, partial):
        source += f"\n\n# called with {given.keywords}"
    return Method(getattr(function, "__name__", type(function).__name__), given, source=source)
