"""The methods of a comparison: the paper's, Part II's by name, and the user's. Each is a function of one scan."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tvpatlak.errors import InputError, from_above, suggest
from tvpatlak.methods import paper_estimate
from tvpatlak.simulation.own_code.calls import Code
from tvpatlak.simulation.own_code.places import Place, names_a_function, place_of
from tvpatlak.simulation.own_code.pool import Pool
from tvpatlak.simulation.own_protocol import is_list
from tvpatlak.simulation.scans import SimulatedScan

PAPERS = {
    "patlak": "Patlak's weighted line in each voxel",
    "tv": "TV-Patlak",
    "gaussian": "The paper's 3×3 Gaussian filter of the plain map, not tuned",
    "median": "The paper's 3×3 median of the plain map",
}
BEYOND = ("joint", "hypr_lr", "nonlocal_means", "direct", "kernel", "direct_kernel")


@dataclass(frozen=True)
class Method:
    """A function that takes a scan and returns Ki as an image.

    Attributes:
        candidates: values of the function's keywords. The best of them is chosen on separate noise.
        search: finds that best, given scans and the error of their maps. Without it, all combinations are tried.
        needs_three: it measures the noise by the residuals, so two fitted frames will not do.
        source: the code of a user's method; empty for ours.
    """

    name: str
    function: Code
    about: str = "Yours"
    candidates: Mapping[str, Sequence] = field(default_factory=dict)
    needs_three: bool = False
    takes_alpha: bool = False
    source: str = ""
    search: Callable[..., dict[str, Any]] | None = None

    def __call__(self, scan: SimulatedScan, where: str, pool: Pool | None, **settings: Any) -> np.ndarray:
        """Ki in the mask. A user's function runs in the `pool`, and ours in this thread."""
        if self.source or isinstance(self.function, Place):
            assert pool
            return pool.call(self.function, self.name, f"in {where}", scan, settings)
        return self.function(scan, **settings)[scan.mask].astype(float)


def as_in_the_paper(method: str, scan: SimulatedScan, alpha: float | str = "auto") -> np.ndarray:
    return scan.grid.image(paper_estimate(scan.fit, scan.grid, method, alpha))


def methods_of(given: Any) -> list[Method]:
    """From names, functions and 'file.py:function'; or from a dictionary, which gives each a name."""
    if isinstance(given, Mapping):
        methods = [replace(_method(one), name=str(name)) for name, one in given.items()]
    else:
        methods = [_method(one) for one in (given if is_list(given) else [given])]
    names = [method.name for method in methods]
    if not names:
        raise InputError("methods is empty. Give at least one, such as 'patlak'.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two methods are called '{twice[0]}'. Rename one, or give a dictionary from name to method.")
    return methods


def _method(given: Any) -> Method:
    if callable(given):
        function = given.func if isinstance(given, partial) else given
        source = f"# Python has no source for {type(function).__name__}."
        with suppress(OSError, TypeError):
            source = inspect.cleandoc(f"\n{inspect.getsource(function)}")
        if isinstance(given, partial):
            source += f"\n\n# called with {given.keywords}"
        return Method(getattr(function, "__name__", type(function).__name__), given, source=source)
    if names_a_function(given):
        place = place_of(given)
        return Method(place.function, place, f"Yours, from {place.file}", source=place.text)
    name = str(given).lower().replace("-", "_")
    if name in BEYOND:
        return from_above("rivals:METHODS", f"Method '{name}'")[name]
    if name not in PAPERS:
        known = suggest(name, [*PAPERS, *BEYOND])
        raise InputError(
            f"There is no method '{given}'. {known} Or give your own, as file.py:function or package.module:function."
        )
    return Method(name, partial(as_in_the_paper, name), PAPERS[name], takes_alpha=name == "tv")
