"""The layout of the tables that the report's first part sets beside the paper's."""

import pandas as pd

from tvpatlak.metrics import MEASURES
from tvpatlak.report import page, plots
from tvpatlak.simulation.claims import CLAIMS, as_published
from tvpatlak.simulation.protocol import Case

HEADINGS = dict(zip(MEASURES, ["Bias r̄", "d", "Error R̄", "D", "TV", "TV std", "> 10%", "> 15%"], strict=True))
TITLES = HEADINGS | {"deviation": "Deviation d", "abs_deviation": "Deviation D", "tv_mean": "Total variation"}
TITLES |= {"tv_std": "Its spread", "over_10": "Voxels over 10%", "over_15": "Voxels over 15%"}
DIGITS = dict(zip(MEASURES, [3, 3, 3, 3, 2, 2, 0, 0], strict=True))
DEPENDS = "Depends on the scanner, which the paper does not describe"


def beside_the_paper(ours: pd.DataFrame, paper: pd.DataFrame, caption: str) -> None:
    rows = []
    for code, method in paper.index:
        for name, source, table in ((plots.NAMES[method], "here", ours), ("", "paper", paper)):
            cells = [f"{table.loc[(code, method), measure]:z.{DIGITS[measure]}f}" for measure in MEASURES]
            rows.append((code, name, source, *cells))
    shown = pd.DataFrame(rows, columns=["Case", "Method", "Source", *HEADINGS.values()])
    page.table(shown, "errors", caption, data=ours[list(MEASURES)].reset_index())


def standard_errors(ours: pd.DataFrame, caption: str) -> None:
    """The page shows the largest of each measure, and the CSV file all."""
    errors = ours[[f"{measure}_se" for measure in MEASURES]].reset_index()
    random = errors[[Case.of(code).random for code in errors.case]]
    largest = random.drop(columns="case").groupby("method", sort=False).max().rename(index=plots.NAMES).reset_index()
    formats = {heading: f".{DIGITS[measure] + 1}f" for measure, heading in HEADINGS.items()}
    page.table(largest.set_axis(["Method", *HEADINGS.values()], axis=1), "standard_errors", caption, formats, errors)


def verdicts(evidence: pd.DataFrame, slices: list[str]) -> dict[str, bool]:
    """State each claim from its number in every setting, of which the first is this run. Which hold in all?

    `slices` names the settings that change the anatomy. The others change the scanner.
    """
    published, holding = as_published(), {}
    for rank, (key, claim) in enumerate(CLAIMS.items()):
        if key not in evidence:
            continue
        values = evidence[key].dropna()
        own, low, high = (format(value, claim.digits) for value in (values.iloc[0], values.min(), values.max()))
        spread = "in every setting" if low == high else f"({low} to {high} across settings)"
        paper = f"{claim.measure}: {published[key]}"
        on_scanners = claim.holds(values.drop(slices, errors="ignore"))
        page.claim(
            rank,
            claim.statement,
            paper,
            f"{own} {spread}; the test is {claim.test}",
            claim.holds(values),
            claim.see,
            DEPENDS if on_scanners.nunique() > 1 else "Depends on the slice",
        )
        holding[key] = bool(claim.holds(values).all())
    return holding
