"""The methods of a comparison: the paper's, Part II's by name, and the user's. Each is a function of one scan."""

import importlib
import inspect
import sys
import tokenize
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from tvpatlak.errors import InputError, RunError, from_above, suggest
from tvpatlak.methods import paper_estimate
from tvpatlak.simulation.own_protocol import is_list
from tvpatlak.simulation.scans import SimulatedScan
from tvpatlak.simulation.workers import INSTALLED
from tvpatlak.text import user_path

PAPERS = {
    "patlak": "Patlak's weighted line in each voxel",
    "tv": "TV-Patlak",
    "gaussian": "The paper's 3×3 Gaussian filter of the plain map, not tuned",
    "median": "The paper's 3×3 median of the plain map",
}
BEYOND = ("joint", "hypr_lr", "nonlocal_means", "direct", "kernel", "direct_kernel")
_folders: list[str] = []  # of the files of methods, the latest first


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
    function: Callable[..., np.ndarray]
    about: str = "Yours"
    candidates: Mapping[str, Sequence] = field(default_factory=dict)
    needs_three: bool = False
    takes_alpha: bool = False
    source: str = ""
    search: Callable[..., dict[str, Any]] | None = None

    def __call__(self, scan: SimulatedScan, where: str, **settings: Any) -> np.ndarray:
        """Ki in the mask. The function gets its own copy of the scan, so it cannot spoil that of the next."""
        who = f"Method '{self.name}', in {where},"
        try:
            result = self.function(deepcopy(scan), **settings)
        except (Exception, SystemExit) as error:
            kind = InputError if self.source else RunError
            raise kind(f"{who} raised {_described(error)}. Correct it, or leave it out of methods.") from error
        remedy = f"Return Ki as an image of shape {scan.mask.shape}, like scan.patlak."
        image = np.ma.filled(result.astype(float), np.nan) if isinstance(result, np.ma.MaskedArray) else result
        if not hasattr(image, "__array__") or np.asarray(image).dtype.kind not in "fiu":
            raise InputError(f"{who} returned {getattr(result, 'dtype', type(result).__name__)}. {remedy}")
        if np.shape(image) != scan.mask.shape:
            raise InputError(f"{who} returned the shape {np.shape(image)}. {remedy}")
        ki = np.asarray(image, dtype=float)[scan.mask]
        if count := np.count_nonzero(~np.isfinite(ki)):
            raise InputError(f"{who} returned NaN or infinity in {count:,} voxels of the mask. Give each a number.")
        return ki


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


def in_file(given: object) -> tuple[str, str] | None:
    """The file and the function of 'file.py:function'."""
    file, _, name = str(given).rpartition(":")
    return (file, name.strip()) if isinstance(given, str) and file.endswith(".py") else None


def _method(given: Any) -> Method:
    if callable(given):
        function = given.func if isinstance(given, partial) else given
        source = f"# Python has no source for {type(function).__name__}."
        with suppress(OSError, TypeError):
            source = inspect.cleandoc(f"\n{inspect.getsource(function)}")
        if isinstance(given, partial):
            source += f"\n\n# called with {given.keywords}"
        return Method(getattr(function, "__name__", type(function).__name__), given, source=source)
    if place := in_file(given):
        return _from_file(user_path(place[0]).absolute(), place[1])
    name = str(given).lower().replace("-", "_")
    if name in BEYOND:
        return from_above("rivals:METHODS", f"Method '{name}'")[name]
    if name not in PAPERS:
        known = suggest(name, [*PAPERS, *BEYOND])
        raise InputError(f"There is no method '{given}'. {known} Or give your own, as file.py:function.")
    return Method(name, partial(as_in_the_paper, name), PAPERS[name], takes_alpha=name == "tv")


def _from_file(path: Path, name: str) -> Method:
    """The file is run anew each time, and so is whatever it imports from its folder."""
    try:
        with tokenize.open(path) as file:
            source = file.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Give a Python file, saved as UTF-8.") from None
    # This folder goes after the installed libraries, which it must not hide, and before those of other methods.
    _folders[:] = dict.fromkeys([str(path.parent), *_folders])
    sys.path[:] = [*(entry for entry in sys.path if entry not in _folders), *_folders]
    for neighbour in _neighbours():
        del sys.modules[neighbour]
    importlib.invalidate_caches()
    module = sys.modules[f"_{path.stem}_methods"] = ModuleType(f"_{path.stem}_methods")
    module.__file__, names = str(path), vars(module)
    try:
        exec(compile(source, path, "exec"), names)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} raised {_described(error)}. Correct it.") from error
    functions = [key for key, value in names.items() if callable(value)]
    if name not in functions:
        raise InputError(f"{path} has no function '{name}'. {suggest(name, functions)}")
    for neighbour, location in _neighbours().items():
        if location.suffix == ".py":
            source += f"\n\n# The module {neighbour}\n{location.read_text('utf-8', errors='replace')}"
    return Method(name, names[name], f"Yours, from {path.name}", source=source)


def _neighbours() -> dict[str, Path]:
    """The modules that have been imported from the folders of methods, with their files."""
    files = {name: getattr(module, "__file__", None) for name, module in list(sys.modules.items())}
    return {
        name: Path(file)
        for name, file in files.items()
        if isinstance(file, str) and not file.startswith(INSTALLED)
        if file.startswith(tuple(str(Path(folder, name.partition(".")[0])) for folder in _folders))
    }


def _described(error: BaseException) -> str:
    """With the line of the user's own code at which it happened."""
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(INSTALLED)]
    place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split()).rstrip('.')}"
