"""The layout of the tables of the report's first part. The chapters compute what they show."""

import re
from collections.abc import Mapping
from dataclasses import astuple
from itertools import product

import numpy as np
import pandas as pd

from tvpatlak.html import page, plots
from tvpatlak.kinetics import Rates
from tvpatlak.metrics import MEASURES
from tvpatlak.simulation.protocol import TABLE_CASES, Case

HEADINGS = dict(zip(MEASURES, ["Bias r̄", "d", "Error R̄", "D", "TV", "TV std", "> 10%", "> 15%"], strict=True))
TITLES = HEADINGS | {"deviation": "Deviation d", "abs_deviation": "Deviation D", "tv_mean": "Total variation"}
TITLES |= {"tv_std": "Its spread", "over_10": "Voxels over 10%", "over_15": "Voxels over 15%"}
DIGITS = dict(zip(MEASURES, [3, 3, 3, 3, 2, 2, 0, 0], strict=True))


def regions(rates: Mapping[str, Rates], labels: np.ndarray, caption: str) -> None:
    rows = [(name, *astuple(own), own.ki, np.sum(labels == n)) for n, (name, own) in enumerate(rates.items(), start=1)]
    shown = pd.DataFrame(rows, columns=["Region", "K₁", "k₂", "k₃", "k₄", "Ki", "Voxels"]).query("Voxels > 0")
    page.table(shown, "regions", caption, dict.fromkeys(shown, ".3f") | {"k₄": ".4f", "Ki": ".4f"})


def cases(caption: str) -> None:
    """Every kind of case, by what is wrong in it. The letter n stands for a digit from 1 to 4."""
    rows = []
    for kind in map("".join, product("0+", "0n", "0+")):
        causes = zip(kind, ("k₄", "noise in the input", "Poisson noise"), strict=True)
        sources = page.listing(["The reconstruction", *(cause for sign, cause in causes if sign != "0")])
        reported = [code for code in TABLE_CASES if re.sub("[1-4]", "n", code) == kind]
        rows.append((kind, sources, ", ".join(reported) or "none"))
    page.table(pd.DataFrame(rows, columns=["Case", "Sources of error", "In the table of results"]), "cases", caption)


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
    own = ours[list(MEASURES)]
    both = own.join(paper[list(MEASURES)], rsuffix="_paper")[
        [name + end for name in MEASURES for end in ("", "_paper")]
    ]
    page.table(
        shown,
        "errors",
        caption,
        data=own.reset_index(),
        in_file="has our values",
        also={"errors_beside_the_paper": both.reset_index()},
    )


def standard_errors(ours: pd.DataFrame, caption: str) -> None:
    """A table of standard errors. The page shows the largest of each measure, and the CSV file has them all."""
    errors = ours[[f"{measure}_se" for measure in MEASURES]].reset_index()
    random = errors[[Case.of(code).random for code in errors.case]]
    largest = random.drop(columns="case").groupby("method", sort=False).max().rename(index=plots.NAMES).reset_index()
    formats = {heading: f".{DIGITS[measure] + 1}f" for measure, heading in HEADINGS.items()}
    page.table(
        largest.set_axis(["Method", *HEADINGS.values()], axis=1),
        "standard_errors",
        caption,
        formats,
        errors,
        in_file="has every case",
    )
