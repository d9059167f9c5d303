"""What a study's page says: its findings in sentences, and a paragraph for a methods section. All is Markdown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from tvpatlak._shared.constants import __version__
from tvpatlak._shared.text import some_of
from tvpatlak.group.comparing import Comparison
from tvpatlak.group.entries import Entry
from tvpatlak.group.statistics import FALSE_DISCOVERY_RATE
from tvpatlak.group.values import Values
from tvpatlak.html import page

MOST_NAMED = 8  # regions that differ


@dataclass(frozen=True)
class Measure:
    """A column of the study's table, as plain text names it."""

    column: str
    reference: str

    @property
    def name(self) -> str:
        quantity = "relative Ki" if self.column == "relativeKi" else self.column.split("-")[0]
        return "corrected " * ("pvc" in self.column) + quantity + f" relative to {self.reference}" * self.is_ratio

    @property
    def is_ratio(self) -> bool:
        return self.column.endswith("ratio")

    @property
    def label(self) -> str:
        unit = "µmol/100 g/min" if "CMRGlc" in self.column else "1/min"
        return self.name[0].upper() + self.name[1:] + ("" if self.is_ratio else f" ({unit})")

    @property
    def digits(self) -> str:
        if self.is_ratio:
            return ".3f"
        return ".1f" if "CMRGlc" in self.column else ".4f"


@dataclass(frozen=True)
class Contrast:
    """One group against the first, in one measure and kind of scan. Both tables have a row for each region."""

    measure: Measure
    within: str
    first: pd.DataFrame
    other: pd.DataFrame

    @property
    def groups(self) -> tuple[str, str]:
        return self.first.group.iloc[0], self.other.group.iloc[0]

    @property
    def changes(self) -> pd.DataFrame:
        """Of the regions that were tested, as shares of the first group's mean."""
        shares = self.other[["difference", "low", "high"]].div(self.first["mean"].abs(), axis=0)
        return shares.assign(q=self.other.q).dropna().reset_index()

    @property
    def who(self) -> str:
        first, other = (f"{page.literal(own.group.iloc[0])} (n = {_span(own.n)})" for own in (self.first, self.other))
        return f"{other} against {first}" + f", in {page.literal(self.within)}" * bool(self.within)


def contrasts(comparison: Comparison, measure: Measure) -> Iterator[Contrast]:
    """Those in which anything was tested."""
    rows = comparison.summary[comparison.summary.measure == measure.column]
    for within, own in rows.groupby("within", sort=False):
        first, *others = (own[own.group == name].set_index("name") for name in comparison.groups)
        for other in others:
            if other.p.notna().any():
                yield Contrast(measure, str(within), *first.align(other, join="inner", axis=0))


def finding(contrast: Contrast) -> str:
    changes, name = contrast.changes, page.literal(contrast.measure.name)
    found = changes[changes.q <= FALSE_DISCOVERY_RATE].sort_values("q", kind="stable")
    tested = f"{page.counted(len(changes), 'region')} tested, at a false discovery rate of {FALSE_DISCOVERY_RATE:.0%}"
    opening = f"For {contrast.who}, {name} differs in **{len(found) or 'none'}** of {tested}."
    if found.empty:
        return f"{opening} That does not show that the groups are alike. The intervals say how much they may differ."
    sentences = [
        f"In **{page.literal(row.name)}** it is {abs(row.difference):.1%} "
        f"{'lower' if row.difference < 0 else 'higher'} "
        f"(95% interval {row.low:+.1%} to {row.high:+.1%}; q = {row.q:.2g})."
        for row in found[:MOST_NAMED].itertuples()
    ]
    others = [f"The table has the other {len(found) - MOST_NAMED}."] * (len(found) > MOST_NAMED)
    return " ".join([opening, *sentences, *others])


def passed_over(values: Values, measure: Measure, used: Sequence[Entry]) -> str:
    """Why the page is not about the first measure that any scan has; empty if it is."""
    has = values.has.loc[[entry.name for entry in used]]
    first = next((column for column in has if has[column].any()), measure.column)
    if first == measure.column:
        return ""
    wanted, lacking = Measure(first, values.reference).name, some_of(list(has.index[~has[first]]))
    return page.literal(f"This page shows {measure.name}, because {wanted} is lacking for {lacking}.")


def standing(entries: Sequence[Entry], used: Sequence[Entry]) -> str:
    fitted, overruled = sum(bool(entry.record) for entry in entries), sum(entry.is_overruled for entry in used)
    counts = {
        "left out": len(entries) - fitted,
        "fitted but not compared": fitted - len(used),
        "kept although a stop was overruled": overruled,
        "kept with a warning": sum(entry.is_marked for entry in used) - overruled,
    }
    doubts = [f"{count} {'is' if count == 1 else 'are'} {what}" for what, count in counts.items() if count]
    study = f"The study has {page.counted(len(entries), 'scan')}"
    if doubts:
        return f"{study}, of which **{page.listing(doubts)}**."
    return f"{study}. None is left out, and no fit gave a warning."


def methods_paragraph(used: Sequence[Entry], left_out: int, measure: Measure, comparison: Comparison | None) -> str:
    sentences = [*_of_the_fits(used, measure)]
    if left_out:
        sentences.append(f"Another {page.counted(left_out, 'scan').removeprefix('one ')} could not be used.")
    if measure.is_ratio:
        sentences.append(f"Each region's Ki was divided by that of {page.literal(measure.reference)} in the same scan.")
    if comparison:
        sentences += [
            f"The participants were divided by their entry under “{page.literal(comparison.heading)}”. Each group was "
            f"compared with the group “{page.literal(comparison.groups[0])}” in each region by Welch's two-sided t "
            "test (Welch 1947).",
            *comparison.remarks,
            f"The main measure was {page.literal(measure.name)}. For each measure and pair of groups, the false "
            f"discovery rate over the regions was controlled at {FALSE_DISCOVERY_RATE:.0%} (Benjamini and Hochberg "
            "1995).",
        ]
    return " ".join([*sentences, f"The scans were summarised with tvpatlak {__version__}."])


def _of_the_fits(entries: Sequence[Entry], measure: Measure) -> Iterator[str]:
    records = [entry.record for entry in entries]
    starts, losses = ([record.get(key, 0.0) for record in records] for key in ("TStarMinutes", "KLoss"))
    settings = [record["Settings"] for record in records]
    versions = page.listing(sorted({page.literal(record["SoftwareVersion"]) for record in records}))
    yield (
        f"Regional Ki was fitted in {page.counted(len(records), 'scan')} with tvpatlak {versions}, by Patlak analysis "
        f"(Patlak et al. 1983) of each region's mean time-activity curve from {_span(starts)} min on."
    )
    if ends := [one["t_end"] for one in settings if one.get("t_end")]:
        yield f"In {page.counted(len(ends), 'scan')}, any frames that ended after {_span(ends)} min were left out."
    if any(one.get("relative") for one in settings):
        yield "Where the early input was lacking, the slopes equal Ki up to a factor for each scan."
    if any(losses):
        yield f"The model allowed for a loss of trapped tracer of {_span(losses)}/min."
    if "pvc" in measure.column:
        yield (
            "Regional means were corrected for partial volume by the geometric transfer matrix (Rousset et al. 1998), "
            f"for a Gaussian point-spread function of {_span([one.get('psf_fwhm') or None for one in settings])} mm "
            "FWHM."
        )
    else:
        yield "The values that are shown were not corrected for partial volume."
    if "CMRGlc" in measure.column:
        constants = [record.get("LumpedConstant") or record["Settings"]["lumped_constant"] for record in records]
        yield (
            f"CMRGlc was computed from each scan's plasma glucose, with a lumped constant of {_span(constants)} and a "
            f"tissue density of {_span([one['density'] for one in settings])} g/mL."
        )
    if overruled := sum(entry.is_overruled for entry in entries):
        yield f"The fitted scans include {overruled} that failed a check of the program."


def _span(numbers: Sequence[float | None] | pd.Series) -> str:
    low, high = (f"{number:.4g}" for number in pd.Series(numbers, dtype=float).agg(["min", "max"]))
    return low if low == high else f"{low} to {high}"
