"""The choice of a method's settings: those nearest to the truth, on scans that are then set aside."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from tvpatlak._shared.cache import cached_map
from tvpatlak.estimators.methods.from_counts import FromCounts
from tvpatlak.estimators.methods.method import Method, Settings
from tvpatlak.experiment.runner import Job, Runner
from tvpatlak.experiment.sweep import as_text
from tvpatlak.simulation.subjects import Subject

RUNS_OF_A_SEARCH = 100  # about so many runs of a method are as much work as one search


def combinations(candidates: Mapping[str, Sequence]) -> list[Settings]:
    return [dict(zip(candidates, values, strict=True)) for values in product(*candidates.values())]


def runs_needed(method: Method) -> int:
    """How many times tuning runs this method on each scan that it is tuned on."""
    if _searches(method):
        return RUNS_OF_A_SEARCH
    counts = [len(values) for name, values in method.candidates.items() if name != method.filter_setting]
    return math.prod(counts) if method.candidates else 0


def tuned(wanted: Sequence[tuple[Method, Subject, str]], runner: Runner, quick: bool) -> list[Settings]:
    """For each method, its best settings on that subject. The text names the setting of the study in a message."""
    searches = {n: _search_of(one, subject, quick) for n, (one, subject, _) in enumerate(wanted) if _searches(one)}
    last_first = list(searches)[::-1]  # the slowest searches are usually listed last
    tasks = [searches[number] for number in last_first]
    found = cached_map(_searched, tasks, "Searching for settings", runner.jobs, runner.scheduler)
    chosen = dict(zip(last_first, found, strict=True))

    grids = {
        number: [Job(subject, method, settings, where) for settings in combinations(_before_filter(method))]
        for number, (method, subject, where) in enumerate(wanted)
        if method.candidates and not _searches(method)
    }
    results = iter(runner.run([job for jobs in grids.values() for job in jobs], "Tuning"))
    for number, jobs in grids.items():
        chosen[number] = _best_of(jobs, [np.array([one.ki for one in next(results)]) for _ in jobs])
    return [{name: chosen[number][name] for name in method.candidates} for number, (method, _, _) in enumerate(wanted)]


def at_an_edge(method: Method, settings: Settings) -> Iterator[str]:
    """Each tuned number that is the least or the greatest of its list, in words. Zero has nothing beyond it."""
    for name, values in method.candidates.items():
        are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
        if are_numbers and len(set(values)) > 1 and settings[name] in (min(values), max(values)) and settings[name]:
            yield f"{name} = {as_text(settings[name])}, the {'least' if settings[name] == min(values) else 'greatest'}"


def _searches(method: Method) -> bool:
    """Whether it has too many settings to try all combinations, and searches among them itself."""
    return isinstance(method.function, FromCounts) and bool(method.candidates)


def _before_filter(method: Method) -> dict[str, Sequence]:
    return {name: values for name, values in method.candidates.items() if name != method.filter_setting}


def _best_of(jobs: Sequence[Job], maps: Sequence[np.ndarray]) -> Settings:
    method, truth = jobs[0].method, jobs[0].subject.reference()
    grid = truth.grid_in_mm
    widths = {name: values for name, values in method.candidates.items() if name == method.filter_setting}

    tried = [
        (ki, {**job.settings, **width}) for job, ki in zip(jobs, maps, strict=True) for width in combinations(widths)
    ]
    errors = [truth.error(method.filtered(ki, grid, settings)) for ki, settings in tried]
    return tried[np.argmin(errors)][1]


def _search_of(method: Method, subject: Subject, quick: bool) -> tuple:
    candidates = {**method.candidates, **{name: [value] for name, value in method.fixed.items()}}
    return method.function, subject.for_a_search(), candidates, quick


def _searched(function: FromCounts, subject: Subject, candidates: Any, quick: bool) -> Settings:
    return function.search(subject.scans(), subject.reference().error, quick, candidates)
