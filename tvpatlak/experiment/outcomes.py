"""One setting of a comparison, and what one method made of its scans."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.methods.method import Mapped, Method, Settings
from tvpatlak.experiment import measuring
from tvpatlak.experiment.sweep import as_text
from tvpatlak.simulation.subjects import Subject, Truth


@dataclass(frozen=True, eq=False)
class Trial:
    """One case, under one combination of the `varied` parameters. `tuning` is a subject with other noise.

    `case` is the phantom's name, where that has no cases. `alpha` gives the study's α, which may take work to find.
    """

    case: str
    varied: Mapping[str, Any]
    subjects: Sequence[Subject]
    tuning: Subject
    alpha: Callable[[], float | str]
    weights: str

    def __str__(self) -> str:
        case = f"case {self.case}" if self.case[:1] in "0+" else self.case
        return ", ".join([case, *(f"{name} {as_text(value)}" for name, value in self.varied.items())])

    @property
    def simulator(self) -> Any:
        """The first subject of the trial."""
        return self.subjects[0]

    @property
    def key(self) -> dict[str, Any]:
        return {"case": self.case, **self.varied}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The maps that one method made in one trial, and their measures.

    Attributes:
        results: for each subject, what the method gave for each draw, before any last filter.
        of_twins: the same without the lesions; empty unless contrast is measured.
    """

    trial: Trial
    method: Method
    settings: Settings
    truths: Sequence[Truth]
    results: Sequence[Sequence[Mapped]]
    of_twins: Sequence[Sequence[Mapped]] = ()

    @cached_property
    def maps(self) -> list[np.ndarray]:
        """For each subject, Ki in the mask, with a row for each draw."""
        return list(map(self._finished, self.results))

    @cached_property
    def healthy(self) -> list[np.ndarray]:
        return list(map(self._finished, self.of_twins))

    @cached_property
    def _by_subject(self) -> list[pd.DataFrame]:
        twins: Sequence[np.ndarray | None] = self.healthy if self.healthy else [None for _ in self.maps]
        return [measuring.of_each_map(*parts) for parts in zip(self.maps, twins, self.truths, strict=True)]

    @property
    def each(self) -> pd.DataFrame:
        """The measures of every single map, with its subject and realization."""
        return pd.concat(dict(enumerate(self._by_subject)), names=["subject", "realization"]).reset_index()

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The measures of each independent part of the trial: a subject if there are several, and else a draw."""
        return measuring.independent_rows(self._by_subject, self.maps, self.truths, self.trial.simulator.is_random)

    @cached_property
    def measures(self) -> dict[str, float]:
        """A row of the comparison's table."""
        return measuring.summary(self.rows, self.maps, self.truths)

    @property
    def details(self) -> list[dict[str, Any]]:
        """Of every map, the `seconds` that it took and what else the method found."""
        return [
            {"subject": subject, "realization": draw, "lesions": has_lesions, "seconds": one.seconds, **one.details}
            for has_lesions, results in ((bool(self.truths[0].lesions), self.results), (False, self.of_twins))
            for subject, of_subject in enumerate(results)
            for draw, one in enumerate(of_subject)
        ]

    def _finished(self, results: Sequence[Mapped]) -> np.ndarray:
        maps = np.array([one.ki for one in results], dtype=float)
        return self.method.filtered(maps, self.truths[0].grid_in_mm, self.settings)

    @property
    def key(self) -> dict[str, Any]:
        return {"case": self.trial.case, "method": self.method.name, **self.trial.varied}

    @property
    def errors(self) -> np.ndarray:
        """The mean absolute error of each map."""
        return self.each.abs_error.to_numpy()

    @property
    def first(self) -> np.ndarray:
        return self.maps[0][0]


class Maps(Mapping):
    """Every map of a comparison, as images of shape (scans, ...), with the draws of each subject in turn.

    The key is the method's name. If there are several settings, it is a tuple that goes on with the case, if there are
    several, and with the value of each varied parameter, as in `maps["joint", 4e6]`. 'truth' stands for a method too.
    """

    def __init__(self, outcomes: Sequence[Sequence[Outcome]]) -> None:
        has_cases = len({row[0].trial.case for row in outcomes}) > 1
        self._fields: dict[Any, tuple[Truth, Sequence[np.ndarray]]] = {}
        for row in outcomes:
            trial, truths = row[0].trial, row[0].truths
            setting = (*([trial.case] if has_cases else []), *trial.varied.values())
            true = [np.broadcast_to(one.ki, ki.shape) for one, ki in zip(truths, row[0].maps, strict=True)]
            for name, maps in ({"truth": true} | {one.method.name: one.maps for one in row}).items():
                self._fields[(name, *setting) if setting else name] = truths[0], maps

    def __getitem__(self, key: Any) -> np.ndarray:
        if key not in self._fields:
            raise KeyError(f"There are no maps under {key!r}. The keys are like {list(self._fields)[-1]!r}.")
        truth, maps = self._fields[key]
        return np.array([truth.grid.image(ki) for of_subject in maps for ki in of_subject], dtype=np.float32)

    def __iter__(self) -> Any:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return f"Maps under the keys {list(self)}"
