"""What a method is: a function of one scan, with any settings to tune. The paper's, and a user's own."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tvpatlak._shared.options import Range
from tvpatlak._shared.own_code.calls import Code
from tvpatlak._shared.own_code.places import place_of
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.methods import masked_gaussian, paper_estimate
from tvpatlak.tv.grid import Grid

Settings = Mapping[str, Any]
PAPERS = {
    "patlak": "Patlak's weighted line in each voxel",
    "tv": "TV-Patlak",
    "gaussian": "The paper's 3×3 Gaussian filter of the plain map, not tuned",
    "median": "The paper's 3×3 median of the plain map",
}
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
