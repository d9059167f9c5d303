"""The numbers by which the paper's claims are judged. The results chapter states the claims and their tests."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvpatlak._shared.workers import run
from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.study import Study
from tvpatlak.methods import tv_patlak
from tvpatlak.metrics import MEASURES, paired_difference, relative_errors, rmse
from tvpatlak.patlak import PatlakFit
from tvpatlak.simulation.protocol import (
    KBQ_PER_UNIT,
    PAPER_ALPHA,
    PAPER_ALPHA_RANGE,
    PAPER_VOXELS,
    TABLE_CASES,
    Case,
    published,
)
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.lcurve import LCurve, lcurve
from tvpatlak.tv.newton import Objective, newton
from tvpatlak.tv.solver import Solver

NOISY = [code for code in TABLE_CASES if Case.of(code).random]
DRAWS = 8  # how many draws the paper's printed α is judged on
MOST_STEPS = 23  # Newton's method is stopped here, at over twice the steps that the paper needed


@dataclass(frozen=True)
class Claim:
    """One claim, and how it is judged.

    Attributes:
        gist: names it within a sentence.
        finding: puts its numbers in words; `published` does so for the paper, if that differs.
        measure: says what the number of its test is, and `see` where that is shown.
        by_unit: it rests on the printed α, and is tested for each unit of activity that this may have had.
    """

    statement: str
    gist: str
    finding: str
    measure: str
    digits: str
    see: str
    published: str = ""
    by_unit: bool = False
    low: float = -np.inf
    high: float = np.inf

    def holds(self, values: pd.Series) -> pd.Series:
        return values.dropna().between(self.low, self.high)

    def readings(self, key: str) -> dict[str, str]:
        """The name of this claim's number in the evidence, for each unit of activity; for '' if no unit matters."""
        return {unit: f"{key} {unit}" for unit in KBQ_PER_UNIT} if self.by_unit else {"": key}

    @property
    def test(self) -> str:
        if self.high == np.inf:
            return f"above {self.low:g}"
        return f"below {self.high:g}" if self.low == -np.inf else f"{self.low:g} to {self.high:g}"


def table_of(comparison: Comparison) -> pd.DataFrame:
    """The paper's Table 3, with standard errors."""
    columns = [*MEASURES, *(f"{name}_se" for name in MEASURES)]
    return comparison.table.set_index(["case", "method"])[columns]


def from_table(table: pd.DataFrame, voxels: int) -> dict[str, float]:
    """The numbers behind those claims that can be judged from a table like the paper's Table 3."""
    errors = table.abs_error.unstack()
    found = _lead("noisy", errors.loc[NOISY]) | _lead("000", errors.loc[["000"]]) | _lead("+00", errors.loc[["+00"]])
    for percent in (10, 15):
        large = _lead("fewest", table[f"over_{percent}"].unstack().loc[NOISY] / voxels)
        found["fewest"] = min(large["fewest"], found.get("fewest", np.inf))
        found[f"fewest wins_{percent}"] = large["fewest wins"]
    found |= _lead("smoothest", table.tv_mean.unstack().loc[list(TABLE_CASES)])
    return found | {"k4": table.bias["000", "patlak"] - table.bias["+00", "patlak"]}


def _lead(key: str, figures: pd.DataFrame) -> dict[str, float]:
    """How TV-Patlak stands against the best other method in these cases.

    It gives the smallest lead, the number of cases won, and the figures of both methods in the last case.
    """
    own, rival = figures.tv, figures.drop(columns="tv").min(axis=1)
    lead = rival - own
    return {
        key: lead.min(),
        f"{key} wins": (lead > 0).sum(),
        f"{key} own": own.iloc[-1],
        f"{key} rival": rival.iloc[-1],
    }


def as_published() -> dict[str, float]:
    variation = published().tv_mean["+4+"]
    return from_table(published(), PAPER_VOXELS) | {"removed": 1 - variation["tv"] / variation["patlak"]}


def evidence(study: Study) -> dict[str, float]:
    """The numbers by which each claim is judged, measured in this study."""
    comparison = study.comparison(cases=TABLE_CASES)
    found = from_table(table_of(comparison), study.grid.size)
    if (grey := study.voxels_of("grey matter")).any():
        noisiest = comparison.fields[TABLE_CASES.index("+4+")]
        found["grey"] = max(relative_errors(ki, study.truth)[:, grey].mean() for ki in noisiest.values())
    fits, mask = study.vary(realizations=min(study.realizations, DRAWS)).fits("+4+"), study.grid.mask
    found |= study.map(of_solving, [(fits[0], mask, study.strength())], "Solving")[0]
    tasks = [(fits, mask, factor, study.beta) for factor in KBQ_PER_UNIT.values()]
    readings = study.map(of_printed_alpha, tasks, "Reading α")
    for unit, numbers in zip(KBQ_PER_UNIT, readings, strict=True):
        found |= {f"{key} {unit}": value for key, value in numbers.items()}
    return found


def evidence_in(settings: Mapping[str, Study], jobs: int) -> pd.DataFrame:
    """The evidence in each setting, as a row.

    Newton's method keeps Python busy, so the settings go to processes and not to threads.
    """
    # The first setting is the run's own. It goes last, since another chapter may put it in the cache meanwhile.
    tasks = [(study.vary(jobs=1),) for study in list(settings.values())[::-1]]
    found = list(run(evidence, tasks, jobs, prefer="processes"))
    return pd.DataFrame(found[::-1], list(settings), dtype=float)


def leads(study: Study) -> pd.DataFrame:
    """In each noisy case, TV-Patlak's error `minus` each other method's, paired by realization."""
    rows = []
    for code, outcomes in zip(NOISY, study.comparison(cases=NOISY).outcomes, strict=True):
        errors = {one.method.name: one.errors for one in outcomes}
        own = errors.pop("tv")
        rows += [(code, name, *paired_difference(own, other)) for name, other in errors.items()]
    return pd.DataFrame(rows, columns=["case", "minus", "difference", "difference_se"])


def of_solving(fit: PatlakFit, mask: np.ndarray, alpha: float) -> dict[str, float]:
    """By how many percent a large β changes the map, at our own α."""
    grid = Grid(mask)
    exact = Solver(grid).solve(fit.ki, fit.data_weights(alpha), 1e-6).image  # its usual error could pass for β's
    rounded = newton(Objective(fit, grid, alpha, 1e-4)).ki
    return {"beta": 100 * rmse(rounded, exact)}


def of_printed_alpha(fits: list[PatlakFit], mask: np.ndarray, kbq_per_unit: float, beta: float) -> dict[str, float]:
    """What α = 0.2 does if activity is in this unit."""
    grid, alpha = Grid(mask), PAPER_ALPHA / kbq_per_unit
    left = [grid.total_variation(tv_patlak(fit, grid, alpha).ki) / grid.total_variation(fit.ki) for fit in fits]
    return {
        "removed": 1 - float(np.mean(left)),
        "corner": float(np.median([papers_lcurve(fit, grid, kbq_per_unit).corner() for fit in fits])),
        "steps": newton(Objective(fits[0], grid, alpha, beta), max_steps=MOST_STEPS).steps,
    }


def corner_in_words(alpha: float) -> str:
    """What the α of greatest curvature shows. At an end of the paper's range, it is no corner."""
    if np.isclose(alpha, PAPER_ALPHA_RANGE).any():
        return "the curve has no corner in the paper's range"
    return f"the curve bends most at {alpha:.2g}"


def papers_lcurve(fit: PatlakFit, grid: Grid, kbq_per_unit: float) -> LCurve:
    """The L-curve over the paper's range of α, with α and the misfit expressed in this unit of activity."""
    alphas = np.geomspace(*PAPER_ALPHA_RANGE, 15)
    curve = lcurve(fit, grid, alphas / kbq_per_unit)
    return LCurve(alphas, curve.misfit / kbq_per_unit, curve.variation)
