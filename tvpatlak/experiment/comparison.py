"""Methods side by side: each is tuned on separate noise, all run on the same scans, and their maps are measured."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.own_code.places import Place
from tvpatlak._shared.own_code.pool import Pool
from tvpatlak._shared.text import user_path
from tvpatlak.estimators.filters import gaussian
from tvpatlak.estimators.methods.method import Method, Settings
from tvpatlak.estimators.methods.table import METHODS, WIDTHS
from tvpatlak.experiment import measuring, tuning
from tvpatlak.experiment.intervals import standard_error
from tvpatlak.experiment.methods import takes_alpha
from tvpatlak.experiment.outcomes import Maps, Outcome, Trial
from tvpatlak.experiment.runner import Job, Runner
from tvpatlak.experiment.setup import Setup
from tvpatlak.simulation.subjects import Subject, Truth

CURVE_DRAWS = 4  # the curves of bias against noise are measured on this many draws of the first subject
PAIRED = {"abs_error": "difference", "rmse": "rmse_difference", "noise": "noise_difference"}  # and their columns


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `Study.comparison` gives. It runs when a result is first asked for. `tvpatlak.plot` draws it.

    Each table begins with the case, the method and the varied parameters. A column that ends in `_se` is a standard
    error: between subjects if there are several, and else between draws.
    """

    methods: Sequence[Method]
    trials: Sequence[Trial]
    setup: Setup  # which says where the work runs
    cautions: Sequence[str]
    contrast: bool = True

    def __repr__(self) -> str:
        return (
            f"Comparison of {', '.join(one.name for one in self.methods)} in {len(self.trials)} settings. See its "
            f"table."
        )

    @property
    def varied(self) -> list[str]:
        return list(self.trials[0].varied)

    @property
    def outcomes(self) -> list[list[Outcome]]:
        """For each trial, a list with the outcome of each method."""
        return self._finished[0]

    @property
    def criterion(self) -> str:
        """The measure by which methods are tuned and ranked."""
        return self.outcomes[0][0].truths[0].criterion

    @property
    def table(self) -> pd.DataFrame:
        """The measures and their standard errors, as `Study.compare` returns them."""
        return pd.DataFrame([{**one.key, **one.measures} for one in self._all])

    @property
    def errors(self) -> pd.DataFrame:
        """The measures of every single map."""
        return pd.DataFrame([{**one.key, **row} for one in self._all for row in one.each.to_dict("records")])

    @property
    def regions(self) -> pd.DataFrame:
        """For each tissue, the `bias` of its mean and the `rmse` of its voxels, as shares of its own true mean."""
        return pd.DataFrame(
            [{**one.key, **row} for one in self._all for row in measuring.by_region(one.maps, one.truths)]
        )

    @property
    def lesions(self) -> pd.DataFrame:
        """For each lesion in each map, the `bias` of its mean as a share of the truth; and any `contrast`."""
        rows = []
        for one in self._all:
            for subject, (maps, truth) in enumerate(zip(one.maps, one.truths, strict=True)):
                for lesion, voxels in truth.lesions.items():
                    about = {**one.key, "subject": subject, "kind": lesion.kind, "diameter": lesion.diameter}
                    means, true = maps[:, voxels].mean(axis=1), truth.ki[voxels].mean()
                    found = pd.DataFrame({"realization": range(len(maps)), "bias": means / true - 1})
                    if one.healthy and truth.healthy is not None:
                        change = means - one.healthy[subject][:, voxels].mean(axis=1)
                        found["contrast"] = change / (true - truth.healthy[voxels].mean())
                    rows += [about | row for row in found.to_dict("records")]
        return pd.DataFrame(rows)

    @property
    def maps(self) -> Maps:
        """`maps["joint"]` has that method's images. With several settings, add their values to the key."""
        return Maps(self.outcomes)

    @property
    def fields(self) -> list[dict[str, np.ndarray]]:
        """For each case and combination, each method's Ki in the voxels of the mask, with a row for each scan."""
        return [{one.method.name: np.concatenate(one.maps) for one in row} for row in self.outcomes]

    @property
    def settings(self) -> pd.DataFrame:
        """What each method was given or was tuned to, with a column for each setting."""
        rows = [{**one.method.fixed, **one.settings} for one in self._all]
        named = [{f"setting_{name}": value for name, value in row.items()} for row in rows]
        return pd.DataFrame([{**one.key, **row} for one, row in zip(self._all, named, strict=True)])

    @property
    def details(self) -> pd.DataFrame:
        """For every map, with its lesions or without, the `seconds` taken and what else its method found."""
        return pd.DataFrame([{**one.key, **row} for one in self._all for row in one.details])

    @property
    def times(self) -> pd.DataFrame:
        """The median `seconds` for one map, apart from the reconstruction of the frames."""
        medians = [np.median([row["seconds"] for row in one.details]) for one in self._all]
        return pd.DataFrame([{**one.key, "seconds": median} for one, median in zip(self._all, medians, strict=True)])

    @property
    def differences(self) -> pd.DataFrame:
        """Each method's errors `minus` each earlier one's. Both saw the same scans, so they are paired.

        `difference` is that of the mean absolute error. Those of the RMSE and the noise follow it.
        """
        pairs = [(one, other) for row in self.outcomes for other, one in combinations(row, 2)]
        return pd.DataFrame([{**one.key, "minus": other.method.name, **_paired(one, other)} for one, other in pairs])

    @property
    def changes(self) -> pd.DataFrame:
        """Paired differences between settings: a method's errors `minus` those at earlier values of a `parameter`."""
        rows = []
        for name, earlier, later in self.neighbours():
            for other, one in zip(earlier, later, strict=True):
                rows.append({**one.key, "parameter": name, "minus": other.trial.varied[name], **_paired(one, other)})
        return pd.DataFrame(rows)

    def neighbours(self) -> Iterator[tuple[str, list[Outcome], list[Outcome]]]:
        """Each pair of trials that differ in one varied parameter alone, preceded by that parameter's name."""
        for earlier, later in combinations(self.outcomes, 2):
            one, other = earlier[0].trial, later[0].trial
            differing = [name for name, value in one.key.items() if other.key[name] != value]
            if len(differing) == 1 and differing != ["case"]:
                yield differing[0], earlier, later

    @cached_property
    def noise_free(self) -> pd.DataFrame:
        """The errors that plain Patlak has with no noise at all, from blur, k₄ and the reconstruction."""
        plain = METHODS["patlak"]
        jobs = [Job(one.without_noise(), plain, {}, str(trial)) for trial in self.trials for one in trial.subjects]
        with self._runner() as runner:
            results = iter(runner.run(jobs, "Scanning without noise"))
        rows = []
        for trial, row in zip(self.trials, self.outcomes, strict=True):
            outcome = Outcome(trial, plain, {}, row[0].truths, [next(results) for _ in trial.subjects])
            rows.append(trial.key | {name: outcome.measures[name] for name in ("bias", "abs_error", "rmse")})
        return pd.DataFrame(rows)

    @cached_property
    def curves(self) -> pd.DataFrame:
        """`rms_bias` against `noise`, on a few draws of the first subject. It takes two draws, or is empty.

        The `setting` that takes each `value` is a method's own Gaussian filter, or else its first tuned number, or else
        a Gaussian filter that is added to its map. `chosen` marks the point that the table has.
        """
        plans = [(one, _curve_jobs(one)) for one in self._all if len(one.maps[0]) > 1]
        with self._runner() as runner:
            jobs = [job for _, points in plans for point in points.values() for job in point]
            results = iter(runner.run(jobs, "Tracing bias against noise"))
        rows = []
        for one, points in plans:
            maps = {value: np.array([m.ki for _ in point for m in next(results)]) for value, point in points.items()}
            rows += [{**one.key, **row} for row in _curve(one, maps)]
        return pd.DataFrame(rows)

    @property
    def printed(self) -> dict[str, str]:
        """What each of the user's methods printed, by its name."""
        return {name: text.decode(errors="replace") for name, text in self._finished[1].printed.items() if text}

    @property
    def places(self) -> list[Place]:
        """Where those of the user's methods lie that were given by name."""
        return [method.own.place for method in self.methods if method.own and method.own.place]

    @property
    def modules(self) -> list[str]:
        """The user's files that their methods imported."""
        return sorted(self._finished[1].imported)

    @property
    def warnings(self) -> list[str]:
        """Warnings about the protocol, the user's files, the tuned settings and the varied parameters."""
        hidden = [
            f"{place.file} gets an installed library in place of {name}, which has the same name. Rename that file."
            for place in self.places
            for name in place.hidden
        ]
        return [*self.cautions, *hidden, *self._edges(), *self._idle()]

    def save_scans(self, folder: str | Path) -> Path:
        """Write the scans as a PET-BIDS dataset, with the truth and each method's maps as its derivatives."""
        from tvpatlak.experiment import export  # which loads the code for real scans

        export.check_count(self.trials)
        export.check_is_new(user_path(folder))
        return export.write_scans(self.outcomes, user_path(folder))

    @property
    def _all(self) -> list[Outcome]:
        return [one for row in self.outcomes for one in row]

    @contextmanager
    def _runner(self) -> Iterator[Runner]:
        with Pool(self.setup.jobs) as pool:
            yield Runner(self.setup.jobs, self.setup.scheduler, pool)

    @cached_property
    def _finished(self) -> tuple[list[list[Outcome]], Pool]:
        pairs = [(trial, method) for trial in self.trials for method in self.methods]
        with self._runner() as runner:
            for method in self.methods:
                if method.own and not self.setup.scheduler:
                    runner.pool.load(method.own.code, method.name)
            wanted = [(method, trial.tuning, str(trial)) for trial, method in pairs]
            chosen = tuning.tuned(wanted, runner, self.setup.quick)
            plans, jobs = [], []
            for (trial, method), tuned in zip(pairs, chosen, strict=True):
                settings = {"alpha": trial.alpha(), **tuned} if takes_alpha(method) else tuned
                subjects = [*trial.subjects, *self._twins(trial)]
                plans.append((trial, method, settings, len(subjects)))
                jobs += [Job(subject, method, settings, str(trial)) for subject in subjects]
            results = runner.run(jobs, "Running the methods")[::-1]

        truths = {trial: list(map(self._truth, trial.subjects)) for trial in self.trials}
        outcomes: dict[Trial, list[Outcome]] = {trial: [] for trial in self.trials}
        for trial, method, settings, count in plans:
            own, sick = [results.pop() for _ in range(count)], len(trial.subjects)
            outcomes[trial].append(Outcome(trial, method, settings, truths[trial], own[:sick], own[sick:]))
        return list(outcomes.values()), runner.pool

    def _truth(self, subject: Subject) -> Truth:
        twin = subject.without_lesions() if self.contrast else None
        return replace(subject.reference(), healthy=twin.reference().ki if twin else None)

    def _twins(self, trial: Trial) -> list[Subject]:
        """The subjects without their lesions, against which contrast is measured."""
        return [twin for subject in trial.subjects if self.contrast and (twin := subject.without_lesions())]

    def _edges(self) -> Iterator[str]:
        """A warning for each method that was tuned to the edge of its list.

        Without noise the least smoothing is always best, so our own methods get no warning there.
        """
        for number, method in enumerate(self.methods):
            noisy = [row[number] for row in self.outcomes if row[number].trial.tuning.is_random or method.own]
            edges = [(edge, one.trial) for one in noisy for edge in tuning.at_an_edge(one.method, one.settings)]
            if edges:
                more = f" and {len(edges) - 1} more" if len(edges) > 1 else ""
                yield (
                    f"Method '{method.name}' was tuned to {edges[0][0]} of its list, in {edges[0][1]}{more}. It may do "
                    "better beyond that edge: give more values under its 'tune'."
                )

    def _idle(self) -> Iterator[str]:
        table = self.table
        for name in self.varied:
            others = ["case", "method", *(other for other in self.varied if other != name)]
            if table[name].nunique() > 1 and (table.groupby(others, sort=False).abs_error.nunique() == 1).all():
                yield f"Varying {name} changes no result, since these methods and cases do not use it."


def _paired(one: Outcome, other: Outcome) -> dict[str, float]:
    """One outcome's errors minus the other's, with the standard errors of those differences.

    Trials with different numbers of draws have no pairs, so there the two standard errors are combined.
    """
    found: dict[str, float] = {}
    for measure, name in PAIRED.items():
        mine, theirs = one.rows[measure].to_numpy(), other.rows[measure].to_numpy()
        error = np.hypot(one.measures[f"{measure}_se"], other.measures[f"{measure}_se"])
        if len(mine) == len(theirs) and np.isfinite(error):
            error = standard_error(mine - theirs)
        found |= {name: mine.mean() - theirs.mean(), f"{name}_se": error}
    return found


def traced_setting(method: Method) -> str:
    """The setting along which its curve of bias against noise runs; empty for an added filter."""
    numbers = [name for name, values in method.candidates.items() if all(isinstance(one, Real) for one in values)]
    return method.filter_setting if method.filter_setting in numbers else next(iter(numbers), "")


def _curve_jobs(one: Outcome) -> dict[Any, list[Job]]:
    """For each value of the traced setting, the runs that it needs. An added filter needs none."""
    method, name, batches = one.method, traced_setting(one.method), one.trial.simulator.batches()
    few = batches[: max(CURVE_DRAWS // len(batches[0].draws), 1)]
    values: Sequence = (
        [] if not name else [0] if name == method.filter_setting else sorted(set(method.candidates[name]))
    )
    tried: dict[Any, Settings] = {value: {**one.settings, name: value} for value in values}
    return {value: [Job(batch, method, own, str(one.trial)) for batch in few] for value, own in tried.items()}


def _curve(one: Outcome, maps: dict[Any, np.ndarray]) -> Iterator[dict[str, Any]]:
    method, name, truth = one.method, traced_setting(one.method), one.truths[0]
    grid = truth.grid_in_mm
    if not name:
        maps = {fwhm: np.array(list(map(gaussian(grid, fwhm), one.maps[0][:CURVE_DRAWS]))) for fwhm in WIDTHS}
    elif name == method.filter_setting:
        maps = {fwhm: method.filtered(maps[0], grid, {name: fwhm}) for fwhm in sorted(set(method.candidates[name]))}
    else:
        maps = {value: method.filtered(ki, grid, one.settings) for value, ki in maps.items()}
    for value, ki in maps.items():
        noise, bias = measuring.noise_and_bias(ki, truth.ki)
        chosen = value == one.settings.get(name, 0)
        yield {"setting": name or "added_fwhm", "value": value, "noise": noise, "rms_bias": bias, "chosen": chosen}
