"""The page of a study: its sections in order."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvpatlak._shared.text import printable
from tvpatlak.group import figures, words
from tvpatlak.group.comparing import Comparison
from tvpatlak.group.entries import Entry
from tvpatlak.group.values import REGION, Values
from tvpatlak.group.words import Contrast, Measure
from tvpatlak.html import page
from tvpatlak.html.render import Document

REGIONS_AT_ONCE, SCANS_AT_ONCE = 28, 30  # in a figure; and in a table, before it scrolls


def study_page(
    entries: Sequence[Entry], values: Values | None, comparison: Comparison | None, cautions: Sequence[str]
) -> tuple[str, dict[str, bytes]]:
    """The page, and the files of its figures. There are no `values` if every scan is left out."""
    used = [entry for entry in entries if (entry.name in comparison.group.index if comparison else entry.record)]
    measure = Measure(values.main_measure([entry.name for entry in used]), values.reference) if values else None
    with page.captured() as shown:
        title = f"Regional uptake by {page.literal(comparison.heading)}" if comparison else "Patlak maps of a study"
        page.prose(f"# {title}")
        if values and measure and comparison:
            _comparison(values, measure, comparison)
        if values and measure and (passed_over := words.passed_over(values, measure, used)):
            page.say(passed_over, front=True)
        page.say(f"{words.standing(entries, used)} [The table of scans](#scans) has each.", front=True)
        _scans(entries)
        if values and measure:
            _regions(entries, values, measure, comparison)
            page.prose("## For your methods section")
            page.say(words.methods_paragraph(used, len(entries) - len(used), measure, comparison))
        _warnings(entries)
    document = Document.of_outputs("study", shown)
    html = document.html({}, notices=list(map(page.literal, cautions)))
    files = {name: content for name, content in document.files.items() if name.startswith("figures/")}
    return html.encode(errors="replace").decode(), files


def _comparison(values: Values, measure: Measure, comparison: Comparison) -> None:
    page.prose("## The groups")
    page.say(
        """A difference is a group's mean minus that of the first group in participants.tsv. Its interval and p are
        Welch's. Since many regions are tested, judge each by q, which is p adjusted for their number.
        [group_summary.tsv](group_summary.tsv) has these numbers for every measure."""
    )
    main = list(words.contrasts(comparison, measure))
    for number, contrast in enumerate(main, 1):
        page.say(words.finding(contrast), front=True)
        _contrast_figures(contrast, _numbered("differences", number, len(main)))
        _contrast_table(contrast, _numbered("groups", number, len(main)))
    if not main:
        page.say(f"Too few people have a value of {page.literal(measure.name)} for a test.", front=True)
    if main and "pvc" in measure.column:
        page.say("These values are corrected for partial volume.", front=True)
    if comparison.remarks:
        page.say(" ".join(comparison.remarks), front=True)
    if "pvc" in measure.column:
        page.say(
            "Those values are corrected for partial volume. The next are not, and so include regions that lack a "
            "corrected value."
        )
        uncorrected = list(words.contrasts(comparison, Measure(measure.column.replace("-pvc", ""), values.reference)))
        for number, contrast in enumerate(uncorrected, 1):
            _contrast_table(contrast, _numbered("uncorrected", number, len(uncorrected)))


def _contrast_figures(contrast: Contrast, name: str) -> None:
    (first, other), changes = contrast.groups, contrast.changes
    for part, regions in _in_parts(name, list(changes["name"])):
        fig = figures.differences(
            changes[changes["name"].isin(regions)], f"{other} minus {first}, as a share of {first}"
        )
        caption = f"The difference in {page.literal(contrast.measure.name)} for {contrast.who}, with 95% intervals."
        _show(fig, part, caption, "A point and an interval for each region.")


def _contrast_table(contrast: Contrast, name: str) -> None:
    other, digits = contrast.other, contrast.measure.digits
    table = pd.DataFrame({"Region": other.index, "n": _joined(contrast.first.n, ", ", other.n, "d")}, other.index)
    for group, own in zip(contrast.groups, (contrast.first, other), strict=True):
        table[f"{group}: mean ± SD"] = _joined(own["mean"], " ± ", own.sd, digits)
    table["Difference"] = other.difference
    table["95% interval"] = _joined(other.low, ", ", other.high, f"+{digits}")
    caption = f"{page.literal(contrast.measure.label)}, for {contrast.who}."
    numbers = pd.concat([contrast.first, other]).reset_index().drop(columns="within")
    page.table(
        table.assign(p=other.p, q=other.q), name, caption, {"Difference": f"+{digits}", "p": ".2g", "q": ".2g"}, numbers
    )


def _joined(left: pd.Series, between: str, right: pd.Series, digits: str) -> pd.Series:
    texts = [
        f"{one:{digits}}{between}{other:{digits}}".replace("-", "−") for one, other in zip(left, right, strict=True)
    ]
    return pd.Series(texts, left.index).where(right.notna(), None)


def _scans(entries: Sequence[Entry]) -> None:
    page.prose("## Scans")
    mains = {entry.name: _main_region(entry) for entry in entries if entry.record}
    regions = {main["name"] for main in mains.values()}
    where = f"each scan's {min(regions)}" if len(regions) == 1 else "the brain, or else of the whole mask"
    values = f"Values are those of {where}, and keep the scanner's blur. " if mains else ""
    page.widget('<span id="scans"></span>', "")
    links = "A linked name leads to the scan's quality report, or to the evidence for which it was stopped."
    page.say(values + links * any(entry.link for entry in entries))
    headings = ["Ki (1/min)", "CMRGlc (µmol/100 g/min)", "t* (min)", "α"]
    cells = {
        entry.name: _about_the_fit(entry, mains[entry.name], len(regions) > 1) for entry in entries if entry.record
    }
    _table_by_scan(entries, headings, cells)


def _main_region(entry: Entry) -> Mapping[str, Any]:
    """The brain, or else the whole mask."""
    return [region for region in entry.record["Regions"] if region["index"] is None][-1]


def _about_the_fit(entry: Entry, main: Mapping[str, Any], name_it: bool) -> list[str]:
    ki = _number(main["Ki"], ".4f") if "Ki" in main else f"{_number(main['relativeKi'], '.4f')} (relative)"
    fit = [
        _number(main.get("CMRGlc"), ".1f"),
        f"{entry.record['TStarMinutes']:.4g}",
        _number(entry.record["Alpha"], ".2g"),
    ]
    return [f"{ki} ({main['name']})" if name_it else ki, *fit]


def _regions(entries: Sequence[Entry], values: Values, measure: Measure, comparison: Comparison | None) -> None:
    page.prose("## Regions")
    table, label = values.regional, page.literal(measure.label)
    page.say("[group_kinpar.tsv](group_kinpar.tsv) has every value of every scan and region.")
    doubtful = [entry.name for entry in entries if entry.is_marked]
    group = table.scan.map(comparison.group).fillna("no group") if comparison else "all"
    points = pd.DataFrame({"region": table[REGION], "value": table[measure.column], "group": group})
    points = points.assign(is_doubtful=table.scan.isin(doubtful)).dropna()
    groups = list(dict.fromkeys([*(comparison.groups if comparison else ()), *points.group]))
    for name, regions in _in_parts("regions", list(points.region.unique())):
        fig = figures.points(points[points.region.isin(regions)], groups, measure.label)
        _show(fig, name, f"{label}, with a point for each scan.", "A row of points for each region.")

    wide = table.pivot(index="scan", columns=REGION, values=measure.column)[table[REGION].unique()]
    if "pvc" in measure.column:
        wide = wide.dropna(axis=1, how="all")
    page.say(f"The table has the same values. {label}:")
    cells = {
        scan: [_number(one, measure.digits) for one in row]
        for scan, row in zip(wide.index, wide.to_numpy(), strict=True)
    }
    _table_by_scan(entries, list(map(printable, wide.columns)), cells)


def _warnings(entries: Sequence[Entry]) -> None:
    page.prose("## Warnings")
    doubtful = [(number, entry) for number, entry in enumerate(entries, 1) if entry.is_marked]
    page.widget(printable(_tables().findings(doubtful)), "")
    if not doubtful:
        page.say("No scan has any.")
    if unchecked := sum("Doubts" not in entry.record for entry in entries if entry.record):
        said = f"Of these scans, tvpatlak 0.1 fitted {unchecked}, and it checks less."
        page.say(f"{said} Run the participant level again to check them.", kind="notice")


def _table_by_scan(entries: Sequence[Entry], headings: Sequence[str], cells: Mapping[str, list[str]]) -> None:
    """In a table so long that it scrolls, the scans with a mark come first."""
    rows = [(number, entry, cells.get(entry.name, ["–"] * len(headings))) for number, entry in enumerate(entries, 1)]
    if is_long := len(rows) > SCANS_AT_ONCE:
        rows.sort(key=lambda row: not row[1].is_marked)
    page.widget(printable(_tables().scans(rows, headings, is_long)), "")


@cache
def _tables() -> Any:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True).get_template("tables.html").module


def _number(value: float | None, digits: str) -> str:
    return "–" if value is None or np.isnan(value) else format(value, f"z{digits}").replace("-", "−")


def _in_parts(name: str, regions: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
    """The name and the regions of each figure."""
    count = -(-len(regions) // REGIONS_AT_ONCE)
    for number, places in enumerate(np.array_split(np.arange(len(regions)), count) if count else (), 1):
        yield _numbered(name, number, count), [regions[place] for place in places]


def _numbered(name: str, number: int, count: int) -> str:
    return name if count == 1 else f"{name}_{number}"


def _show(fig: Figure, name: str, caption: str, alt: str) -> None:
    page.figure(fig, name, f"{caption} [PDF](figures/{name}.pdf)", alt, pdf=page.as_pdf(fig))
