"""The layout of the tables of the report's first part. The chapters compute what they show."""

from collections.abc import Mapping
from dataclasses import astuple

import numpy as np
import pandas as pd

from tvpatlak.kinetics import Rates
from tvpatlak.metrics import MEASURES
from tvpatlak.report import page, plots
from tvpatlak.simulation.claims import CLAIMS, MOST_STEPS, as_published
from tvpatlak.simulation.protocol import INFERRED_UNIT, Case

HEADINGS = dict(zip(MEASURES, ["Bias r̄", "d", "Error R̄", "D", "TV", "TV std", "> 10%", "> 15%"], strict=True))
TITLES = HEADINGS | {"deviation": "Deviation d", "abs_deviation": "Deviation D", "tv_mean": "Total variation"}
TITLES |= {"tv_std": "Its spread", "over_10": "Voxels over 10%", "over_15": "Voxels over 15%"}
DIGITS = dict(zip(MEASURES, [3, 3, 3, 3, 2, 2, 0, 0], strict=True))
DEPENDS = "Depends on the scanner, which the paper does not describe"


def regions(rates: Mapping[str, Rates], labels: np.ndarray, caption: str) -> None:
    rows = [(name, *astuple(own), own.ki, np.sum(labels == n)) for n, (name, own) in enumerate(rates.items(), start=1)]
    shown = pd.DataFrame(rows, columns=["Region", "K₁", "k₂", "k₃", "k₄", "Ki", "Voxels"]).query("Voxels > 0")
    page.table(shown, "regions", caption, dict.fromkeys(shown, ".3f") | {"k₄": ".4f", "Ki": ".4f"})


def chosen_case(table: pd.DataFrame, caption: str) -> None:
    headings = {"method": "Method", "bias": "Bias", "abs_error": "Mean absolute error", "tv_mean": "Total variation"}
    shown = table.reset_index().replace({"method": plots.NAMES})[list(headings)]
    page.table(shown.rename(columns=headings), "chosen_case", caption, ".3f")


def per_scan(table: pd.DataFrame, caption: str) -> None:
    headings = {"case": "Case", "method": "Method", "bias": "Bias", "abs_error": "Error"}
    headings |= {"abs_error_se": "Its standard error", "tv_mean": "TV", "tv_std": "TV std"}
    shown = table.reset_index().replace({"method": plots.NAMES})[list(headings)]
    page.table(shown.rename(columns=headings), "per_scan", caption, ".3f")


def scanners(found: pd.DataFrame, published: pd.Series, caption: str) -> None:
    shown = pd.concat([found.reset_index(), published.to_frame().T]).astype(
        {"angles": "Int64", "em_iterations": "Int64"}
    )
    headings = ["Angles", "Iterations", "Count scale", "Error, 000", "040", "00+", "TV rise, 040", "00+ ", "Misfit"]
    page.table(shown.set_axis(headings, axis=1), "scanners", caption, dict.fromkeys(headings[3:], ".3f"))


def solvers(rows: list[tuple], caption: str) -> None:
    shown = pd.DataFrame(rows, columns=["α", "Solver", "β", "Steps", "Converged", "Distance (%)", "Time (s)"])
    repeatable = shown.drop(columns="Time (s)")  # where an unfinished run stands depends on the processor too
    repeatable["Distance (%)"] = repeatable["Distance (%)"].where(shown.Converged).round(4)
    formats = {"β": ".0g", "Distance (%)": ".4f", "Time (s)": ".3f"}
    page.table(shown.replace({"Converged": {True: "yes", False: "no"}}), "solvers", caption, formats, repeatable)


def by_region(errors: Mapping[str, np.ndarray], groups: Mapping[str, np.ndarray], caption: str) -> None:
    """A table of errors by region. `errors` are relative, by method, and `groups` give the voxels of each row."""
    rows = []
    for name, where in groups.items():
        if where.any():
            cells = [
                f"{np.abs(error[:, where]).mean():.3f} ({error[:, where].mean():+.2f})" for error in errors.values()
            ]
            rows.append((name, where.sum(), *cells))
    page.table(pd.DataFrame(rows, columns=["Region", "Voxels", *map(plots.NAMES.get, errors)]), "by_region", caption)


def beside_the_paper(ours: pd.DataFrame, paper: pd.DataFrame, caption: str) -> None:
    rows = []
    for code, method in paper.index:
        for name, source, table in ((plots.NAMES[method], "here", ours), ("", "paper", paper)):
            cells = [f"{table.loc[(code, method), measure]:z.{DIGITS[measure]}f}" for measure in MEASURES]
            rows.append((code, name, source, *cells))
    shown = pd.DataFrame(rows, columns=["Case", "Method", "Source", *HEADINGS.values()])
    page.table(shown, "errors", caption, data=ours[list(MEASURES)].reset_index())


def standard_errors(ours: pd.DataFrame, caption: str) -> None:
    """A table of standard errors. The page shows the largest of each measure, and the CSV file has them all."""
    errors = ours[[f"{measure}_se" for measure in MEASURES]].reset_index()
    random = errors[[Case.of(code).random for code in errors.case]]
    largest = random.drop(columns="case").groupby("method", sort=False).max().rename(index=plots.NAMES).reset_index()
    formats = {heading: f".{DIGITS[measure] + 1}f" for measure, heading in HEADINGS.items()}
    page.table(largest.set_axis(["Method", *HEADINGS.values()], axis=1), "standard_errors", caption, formats, errors)


def verdicts(evidence: pd.DataFrame, slices: list[str]) -> dict[str, bool]:
    """State each claim from its numbers in every setting, of which the first is this run. Which hold in all?

    `slices` names the settings that change the anatomy, and the others change the scanner. A claim on the printed α
    counts as holding if it does in the unit that we infer.
    """
    holding = {}
    for rank, (key, claim) in enumerate(CLAIMS.items()):
        readings = claim.readings(key)
        if not evidence.columns.isin(readings.values()).any():
            continue
        holds = pd.DataFrame({unit: claim.holds(evidence[name]) for unit, name in readings.items()})
        findings = {unit: _in_words(claim.finding, name, evidence.iloc[0]) for unit, name in readings.items()}
        ours = ". ".join(f"In {unit} {text}" if unit else text for unit, text in findings.items())
        paper = _in_words(claim.published or claim.finding, key, as_published())
        page.claim(rank, claim.statement, paper, ours, holds.stack(), claim.see, _mixed_verdict(holds, slices))
        holding[key] = bool(holds[INFERRED_UNIT if claim.by_unit else ""].all())
    return holding


def tests(evidence: pd.DataFrame, caption: str) -> None:
    """Each claim's number in this run, its range over all settings, and the range in which the claim holds."""
    rows = []
    for key, claim in CLAIMS.items():
        for unit, name in claim.readings(key).items():
            if name in evidence:
                values = evidence[name].dropna()
                own, low, high = (format(one, claim.digits) for one in (values.iloc[0], values.min(), values.max()))
                rows.append((claim.measure, unit, claim.test, own, low, high))
    columns = ["What is measured", "α read in", "It holds if", "This run", "Lowest", "Highest"]
    page.table(pd.DataFrame(rows, columns=columns), "tests", caption)


def _in_words(template: str, name: str, numbers: Mapping[str, float]) -> str:
    fields = {part: numbers.get(f"{name} {part}") for part in ("wins", "own", "rival", "limit")}
    value = numbers.get(name, 0)
    return template.format(value=value, steps=f"{value:.0f}" + " or more" * int(value >= MOST_STEPS), **fields)


def _mixed_verdict(holds: pd.DataFrame, slices: list[str]) -> str:
    """The verdict on a claim that holds in some of these settings and units, and not in others."""
    if INFERRED_UNIT in holds:
        holds = holds[[INFERRED_UNIT]]
        if holds[INFERRED_UNIT].nunique() == 1:
            return f"{'Holds' if holds.iloc[0, 0] else 'Does not hold'} if activity was in {INFERRED_UNIT}, as we infer"
    return DEPENDS if holds.drop(slices, errors="ignore").nunique().max() > 1 else "Depends on the slice"
