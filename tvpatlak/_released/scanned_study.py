"""Post-processing beside reconstruction, on scanned heads: the heads, the rivals' settings, and every map."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from time import thread_time
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tvpatlak._released.recipes import Recipe
from tvpatlak._released.scanned import CLINICAL, Scanned, as_given, reconstructed
from tvpatlak._released.scanned_measures import bias_and_noise, measures, noise_of
from tvpatlak.beyond.phantoms.head import Head
from tvpatlak.beyond.rivals import by_name as rivals
from tvpatlak.beyond.rivals import from_counts
from tvpatlak.beyond.rivals.from_counts import CANDIDATES, Settings, descend, gaussian
from tvpatlak.methods import paper_estimate
from tvpatlak.metrics import rms, rmse
from tvpatlak.scan.estimators.foci import DIMMED
from tvpatlak.scan.fitting import ScanResult
from tvpatlak.simulation.scans import SimulatedScan
from tvpatlak.simulation.study import Study
from tvpatlak.tv.grid import Grid

T = TypeVar("T")

DOSES = (30e6, 4e6)  # true counts of a whole head in the last frame
HEADS, SLAB, TUNING_SLAB = 4, 40.0, 20.0  # how many, and their thickness in mm
SEEDS = 9  # the purpose of these random numbers
BOOTSTRAP_DRAWS = 8
STRENGTHS = (0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4)  # factors on the automatic α

OURS: Mapping[str, Recipe] = {
    "Patlak": {"method": "patlak"},
    "TV-Patlak": {"method": "tv"},
    "Joint": {"method": "joint"},
    "Joint, refitted": {"method": "joint", "refit": True},
}
FROM_COUNTS = {
    "Direct Patlak": from_counts.DIRECT,
    "Kernel EM": from_counts.KERNEL_EM,
    "Direct with kernel": from_counts.DIRECT_KERNEL,
}
# Each method, the name of its setting, the values of that, and the one from which its search starts.
FROM_FRAMES: Mapping[str, tuple] = {
    "HYPR-LR": (rivals.hypr_lr, "low_pass", rivals.WIDTHS, 8),
    "Non-local means": (rivals.nonlocal_means, "strength", rivals.STRENGTHS, 0.7),
}
TUNED = ("Gaussian", *FROM_FRAMES, *FROM_COUNTS)
# Iterations of OSEM, and the width of its filter in mm. The first is the clinical one.
RECONSTRUCTIONS = {
    "4 iterations": (4, 0),
    "2 iterations": (2, 0),
    "8 iterations": (8, 0),
    "16 iterations": (16, 0),
    "4, filtered": (4, 5),
}


def heads(study: Study, count: int = HEADS, slab: float = SLAB) -> list[Scanned]:
    """Each at both doses. A quick run has fewer, in coarser voxels."""
    seeds = study.vary(realizations=min(count, 2) if study.quick else count).seeds(SEEDS)
    subjects = [Head(int(seed.generate_state(1)[0]), 5.0 if study.quick else 2.5, slab=slab) for seed in seeds]
    return [Scanned(head, dose) for dose in DOSES for head in subjects]


def best_settings(study: Study) -> dict[float, dict[str, Settings]]:
    """For each dose and rival, those that a search finds best in the middle slices of a head of its own."""
    slabs = [replace(one, trim=round((SLAB - TUNING_SLAB) / 2 / one.head.voxel)) for one in heads(study.tuning, 1)]
    tasks = list(product(slabs, reversed(TUNED), [study.quick]))  # the slowest first
    found: dict[float, dict[str, Settings]] = {dose: {} for dose in DOSES}
    for (slab, name, _), settings in zip(tasks, study.map(_tune, tasks, "Choosing settings"), strict=True):
        found[slab.trues] = {name: settings} | found[slab.trues]
    return found


def _tune(scanned: Scanned, name: str, quick: bool) -> Settings:
    scan, error = scanned.scan(), partial(rmse, truth=scanned.truth())
    if name in FROM_COUNTS:
        return FROM_COUNTS[name].search([scan], error, quick)
    filters = {fwhm: gaussian(scan, fwhm) for fwhm in CANDIDATES["fwhm"]}

    @cache
    def trial(**model: float) -> tuple[float, Settings]:
        ki = _unfiltered(scan, name, model)
        fwhm = min(filters, key=lambda fwhm: error(filters[fwhm](ki)))
        return error(filters[fwhm](ki)), {"fwhm": fwhm} | model

    if name not in FROM_FRAMES:
        return trial()[1]
    _, key, values, start = FROM_FRAMES[name]
    return trial(**{key: descend(lambda value: trial(**{key: value})[0], values, start)})[1]


def _unfiltered(scan: SimulatedScan, name: str, settings: Settings) -> np.ndarray:
    """A rival's Ki in the mask, before its Gaussian filter."""
    if name in FROM_COUNTS:
        return FROM_COUNTS[name](scan, **settings | {"fwhm": 0})[scan.mask]
    if name in FROM_FRAMES:
        method, key, *_ = FROM_FRAMES[name]
        return method(scan, settings[key])[scan.mask]
    return rivals.pooled_fit(scan).ki


def fitted(scan: SimulatedScan, recipe: Recipe) -> tuple[np.ndarray, ScanResult]:
    """Ki in the mask, by the code that fits a user's scan, and its whole result."""
    _, result = as_given(scan).run(recipe)
    assert result is not None
    return np.moveaxis(result.ki, 2, 0)[scan.mask], result


@dataclass(frozen=True)
class Alarm:
    """Whether a fit by this method gave any warning, and a false one."""

    method: str
    given: bool
    is_false: bool


@dataclass(frozen=True)
class Comparison:
    """Of all methods on one scanned head.

    Attributes:
        table: each method's `measures`, and its `seconds` after any OSEM.
        maps: its Ki, with the lesions. `unfiltered` has that of each rival before its Gaussian filter.
        alarms: of each of our fits.
        held_out_best: the method that the quality report ranks first.
    """

    table: pd.DataFrame
    maps: dict[str, np.ndarray]
    unfiltered: dict[str, np.ndarray]
    osem_seconds: float
    alarms: list[Alarm]
    held_out_best: str


def compare(scanned: Scanned, settings: Mapping[str, Settings]) -> Comparison:
    """On the head with its lesions and without them."""
    scanned = replace(scanned)  # what it computes is large, and goes when this returns
    scans = [scanned.scan(), scanned.scan(lesions=False)]
    osem_seconds = min(_timed(getattr, scan, "pet")[1] for scan in scans)
    maps, seconds, results, unfiltered = {}, {}, {}, {}
    for name, recipe in OURS.items():
        fits, times = zip(*(_timed(fitted, scan, recipe) for scan in scans), strict=True)
        (maps[name], results[name]), seconds[name] = zip(*fits, strict=True), min(times)
    for name, own in settings.items():
        both, times = zip(*(_timed(_unfiltered, scan, name, own) for scan in scans), strict=True)
        maps[name], seconds[name] = tuple(map(gaussian(scans[0], own["fwhm"]), both)), min(times)
        unfiltered[name] = both[0]
    scores, truths = results["Joint"][0].scores, [scanned.truth(), scanned.truth(lesions=False)]
    return Comparison(
        table=measures(scanned, maps).assign(seconds=pd.Series(seconds)),
        maps={name: both[0] for name, both in maps.items()},
        unfiltered=unfiltered,
        osem_seconds=osem_seconds,
        alarms=[alarm(*pair) for own in results.values() for pair in zip(own, truths, strict=True)],
        held_out_best=min(scores, key=scores.__getitem__),
    )


@dataclass(frozen=True)
class Repeat:
    """What a second draw of the same head shows.

    Attributes:
        curves: each method's bias and noise as its smoothing varies, and whether that is the smoothing it `chose`.
        bootstrap: the standard deviation that one scan's bootstrap gives, over that between the draws.
    """

    curves: pd.DataFrame
    bootstrap: dict[str, float]


def repeats(
    study: Study, scanned: Sequence[Scanned], settings: Mapping[float, Settings], comparisons: Sequence[Comparison]
) -> dict[float, Repeat]:
    """Of the first head, by dose."""
    pairs = [(one, first) for one, first in zip(scanned, comparisons, strict=True) if one.head == scanned[0].head]
    tasks = [(one, settings[one.trues], first) for one, first in pairs]
    return dict(zip(DOSES, study.map(_repeat, tasks, "Repeating"), strict=True))


def _repeat(scanned: Scanned, settings: Mapping[str, Settings], first: Comparison) -> Repeat:
    scanned = replace(scanned)
    scan, truth, rows = scanned.scan(1), scanned.truth(), []
    ours = {name: fitted(scan, {**OURS[name], "bootstrap": BOOTSTRAP_DRAWS}) for name in ("TV-Patlak", "Joint")}

    pairs = {name: (first.unfiltered[name], _unfiltered(scan, name, own)) for name, own in settings.items()}
    for name, pair in (pairs | {"Joint": (first.maps["Joint"], ours["Joint"][0])}).items():
        own = settings[name]["fwhm"] if name in settings else 0
        for fwhm in CANDIDATES["fwhm"]:
            one, other = map(gaussian(scan, fwhm), pair)
            rows.append({"method": name, "chose": fwhm == own, **bias_and_noise(one, other, truth)})
    both = (_tv(scanned.scan(0)), _tv(scan))
    for factor in STRENGTHS:
        one, other = (tv(factor * ours["TV-Patlak"][1].alpha) for tv in both)
        rows.append({"method": "TV-Patlak", "chose": factor == 1, **bias_and_noise(one, other, truth)})

    spreads = {name: rms(fit.fields["spread"]) / noise_of(first.maps[name], ki) for name, (ki, fit) in ours.items()}
    return Repeat(pd.DataFrame(rows), spreads)


def on_reconstructions(study: Study) -> pd.DataFrame:
    """By dose, head and each of `RECONSTRUCTIONS`: the RMSE of our methods, and of two that are set by the truth."""
    few = heads(study, 1 if study.quick else 2)
    return by_head(few, study.map(_on_reconstructions, [(one,) for one in few], "Reconstructing"))


def _on_reconstructions(scanned: Scanned) -> pd.DataFrame:
    scanned, voxel = replace(scanned), scanned.head.voxel
    methods = [replace(CLINICAL, iterations=count, filter_fwhm=mm / voxel) for count, mm in RECONSTRUCTIONS.values()]
    truth = scanned.truth()
    rows = [_errors(scan, truth) for scan in reconstructed(scanned.scan(), methods)]
    return pd.DataFrame(rows, pd.Index(list(RECONSTRUCTIONS), name="reconstruction"))


def _errors(scan: SimulatedScan, truth: np.ndarray) -> dict[str, Any]:
    plain, tv_at = rivals.pooled_fit(scan).ki, _tv(scan)
    (tv, of_tv), (joint, of_joint) = (fitted(scan, OURS[method]) for method in ("TV-Patlak", "Joint"))
    error_at = cache(lambda factor: rmse(tv_at(factor * of_tv.alpha), truth))
    return {
        "Patlak": rmse(plain, truth),
        "Best Gaussian": min(rmse(gaussian(scan, width)(plain), truth) for width in CANDIDATES["fwhm"]),
        "TV-Patlak": rmse(tv, truth),
        "TV at its best α": error_at(descend(error_at, STRENGTHS, 1)),
        "Joint": rmse(joint, truth),
        "alarms": [alarm(of_tv, truth), alarm(of_joint, truth)],
    }


def whole_head_alarms(scanned: Scanned) -> list[Alarm]:
    """Without lesions: of `tvpatlak fit` with its defaults, which look for motion too, and of the joint estimate."""
    healthy = Scanned(scanned.healthy, scanned.trues)
    scan, truth = healthy.scan(), healthy.truth()
    return [alarm(fitted(scan, recipe)[1], truth) for recipe in ({}, {"method": "joint", "motion": "off"})]


def alarm(result: ScanResult, truth: np.ndarray) -> Alarm:
    """These scans are valid, so the one true warning is of a focus whose named voxel is really dimmed."""
    method, topics = result.settings["method"], {doubt.topic for doubt in result.notes.doubts}
    if topics != {"foci"}:
        return Alarm(method, given=bool(topics), is_false=bool(topics))
    x, y, z = next(one.voxel for one in result.foci if one.deserves_warning)
    true = Grid(np.moveaxis(result.mask, 2, 0)).image(truth)[z, x, y]
    return Alarm(method, given=True, is_false=bool(result.ki[x, y, z] > (1 - DIMMED) * true))


def by_head(scanned: Sequence[Scanned], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table of them all, whose index begins with the dose and the head."""
    return pd.concat(tables, keys=[(one.trues, one.head.seed) for one in scanned], names=["dose", "head"])


def _tv(scan: SimulatedScan) -> Callable[[float], np.ndarray]:
    """TV-Patlak of this scan, as a function of α."""
    return partial(paper_estimate, rivals.pooled_fit(scan), scan.grid_in_mm, "tv")


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """In seconds of this thread, which other work on the machine hardly changes."""
    start = thread_time()
    return function(*arguments), thread_time() - start
