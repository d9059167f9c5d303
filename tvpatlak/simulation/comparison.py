"""Methods side by side on the same scans: their errors, and the differences between them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from tvpatlak.lazy import cached_property
from tvpatlak.metrics import abs_error, measures, paired_difference, relative_errors
from tvpatlak.simulation.cache import cached, cached_map
from tvpatlak.simulation.own_code.places import Place
from tvpatlak.simulation.own_code.pool import Pool
from tvpatlak.simulation.own_methods import Method
from tvpatlak.simulation.scans import Simulator
from tvpatlak.simulation.sweep import as_text

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Trial:
    """One case, under one combination of the `varied` parameters. `tuning` is the same with other noise."""

    case: str
    varied: Mapping[str, Any]
    simulator: Simulator
    tuning: Simulator
    alpha: Callable[[], float | str]

    def __str__(self) -> str:
        return ", ".join([f"case {self.case}", *(f"{name} {as_text(value)}" for name, value in self.varied.items())])


@dataclass(frozen=True)
class Outcome:
    """Of one method in one trial. `errors` has each realization's mean absolute error, and `first` is its first map."""

    trial: Trial
    method: Method
    settings: Settings
    measures: Mapping[str, float]
    errors: np.ndarray
    first: np.ndarray

    @property
    def key(self) -> dict[str, Any]:
        return {"case": self.trial.case, "method": self.method.name, **self.trial.varied}


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `Study.comparison` gives. It runs when a result is first asked for."""

    methods: Sequence[Method]
    trials: Sequence[Trial]
    cautions: Sequence[str]
    jobs: int
    scheduler: str

    @property
    def varied(self) -> list[str]:
        return list(self.trials[0].varied)

    @property
    def outcomes(self) -> list[list[Outcome]]:
        """For each trial, that of each method."""
        return self._finished[0]

    @property
    def printed(self) -> dict[str, str]:
        """What each of the user's methods printed, by its name."""
        return {name: text.decode(errors="replace") for name, text in self._finished[1].printed.items() if text}

    @property
    def files_read(self) -> list[str]:
        """The user's files that their methods imported or opened."""
        return sorted(self._finished[1].read)

    @cached_property
    def _finished(self) -> tuple[list[list[Outcome]], Pool]:
        with Pool(self.jobs) as pool:
            for method in self.methods if not self.scheduler else ():
                pool.load(method.function, method.name)
            return [self._run(trial, pool) for trial in self.trials], pool

    @property
    def table(self) -> pd.DataFrame:
        """The measures and their standard errors, as `Study.compare` returns them."""
        return pd.DataFrame([{**one.key, **one.measures} for trial in self.outcomes for one in trial])

    @property
    def errors(self) -> pd.DataFrame:
        """The mean absolute error of every single map."""
        outcomes = [one for trial in self.outcomes for one in trial]
        rows = [{**one.key, "realization": n, "abs_error": e} for one in outcomes for n, e in enumerate(one.errors)]
        return pd.DataFrame(rows)

    @property
    def differences(self) -> pd.DataFrame:
        """Each method's mean absolute error `minus` each earlier one's. Both saw the same scans, so they are paired."""
        rows = []
        for trial in self.outcomes:
            for other, one in combinations(trial, 2):
                mean, error = paired_difference(one.errors, other.errors)
                rows.append({**one.key, "minus": other.method.name, "difference": mean, "difference_se": error})
        return pd.DataFrame(rows)

    @property
    def warnings(self) -> list[str]:
        """Those of the protocol, and one for each varied parameter that changed nothing."""
        table, idle = self.table, []
        for name in self.varied:
            others = ["case", "method", *(other for other in self.varied if other != name)]
            if table[name].nunique() > 1 and (table.groupby(others, sort=False).abs_error.nunique() == 1).all():
                idle.append(f"Varying {name} changes no result, since these methods and cases do not use it.")
        places = [method.function for method in self.methods if isinstance(method.function, Place)]
        hidden = [
            f"{place.file} gets an installed library in place of {name}, which has the same name. Rename that file."
            for place in places
            for name in place.hidden
        ]
        return [*self.cautions, *hidden, *idle]

    def _run(self, trial: Trial, pool: Pool) -> list[Outcome]:
        calls = [(method, self._settings(method, trial, pool)) for method in self.methods]
        truth, outcomes = trial.simulator.truth, []
        for (method, settings), maps in zip(calls, self._maps(trial.simulator, calls, str(trial), pool), strict=True):
            found = measures(maps, truth, trial.simulator.grid)
            errors = np.abs(relative_errors(maps, truth)).mean(axis=1)
            outcomes.append(Outcome(trial, method, settings, found, errors, maps[0].copy()))
        return outcomes

    def _settings(self, method: Method, trial: Trial, pool: Pool) -> Settings:
        """TV gets the study's α. A method with candidates gets those that are best on separate noise."""
        if method.takes_alpha:
            return {"alpha": trial.alpha()}
        if method.search:
            return cached(_searched, method.search, trial.tuning)
        if not method.candidates:
            return {}
        tried = [dict(zip(method.candidates, values, strict=True)) for values in product(*method.candidates.values())]
        maps = self._maps(trial.tuning, [(method, settings) for settings in tried], str(trial), pool)
        return tried[np.argmin([abs_error(ki, trial.tuning.truth) for ki in maps])]

    def _maps(self, simulator: Simulator, calls: list[tuple[Method, Settings]], where: str, pool: Pool) -> np.ndarray:
        """Ki of shape (calls, realizations, voxels)."""
        seeds, size = simulator.seeds, simulator.batch
        batches = [replace(simulator, seeds=seeds[first : first + size]) for first in range(0, len(seeds), size)]
        needs_pool = any(method.source for method, _ in calls) and not self.scheduler
        tasks = [(batch, calls, where, pool if needs_pool else None) for batch in batches]
        return np.concatenate(cached_map(_apply, tasks, f"Running {where}", self.jobs, self.scheduler), axis=1)


def _searched(search: Callable[..., Settings], tuning: Simulator) -> Settings:
    return search(tuning.scans(), partial(abs_error, truth=tuning.truth))


def _apply(simulator: Simulator, calls: list[tuple[Method, Settings]], where: str, pool: Pool | None) -> np.ndarray:
    """A task on a cluster has no `pool` of ours to share, and starts its own."""
    scans = simulator.scans()
    with nullcontext(pool) if pool else Pool(0, is_remote=True) as own:
        return np.array([[method(scan, where, own, **settings) for scan in scans] for method, settings in calls])
