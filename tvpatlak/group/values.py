"""One table of every scan's regions, with what participants.tsv says of the person, and with ratios to a region."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.text import some_of
from tvpatlak.group.entries import Entry
from tvpatlak.html.page import listing
from tvpatlak.io import layout
from tvpatlak.io.participants import Participants, read_participants, rows_of
from tvpatlak.scan.derivatives import REGION_COLUMNS
from tvpatlak.scan.fit.regions import BRAIN, WHOLE_MASK, distinct_names

REGION = "distinct name"  # a column that tells apart two labels of one name
# A page is about the first of these that every scan has. That rule is fixed, so no choice can favour a result.
MEASURES = ("Ki-pvc-ratio", "Ki-ratio", "CMRGlc-pvc", "Ki-pvc", "CMRGlc", "Ki")
AS_IN_THE_NAMES = "Its participant_id, and any session, must be written as in the names of the scans."
COLUMNS = {
    "scan": {"Description": "The image's name"},
    "t_star": {"Description": "Start of the first fitted frame", "Units": "min"},
    "alpha": {"Description": "Weight of the data term of TV, for kBq/mL, minutes and mm"},
    "kloss": {"Description": "Rate at which trapped tracer is lost", "Units": "1/min"},
    "glucose": {"Description": "Plasma glucose", "Units": "mmol/L"},
    "warnings": {"Description": "How many the fit gave"},
    "overruled": {"Description": "The findings that would have stopped the fit, had they not been accepted"},
    "Ki-ratio": {"Description": "Ki over that of the reference region in the same scan"},
    "Ki-pvc-ratio": {"Description": "Ki-pvc over that of the reference region in the same scan"},
}


@dataclass(frozen=True)
class Values:
    """`table` has a row for each scan and region. `carried` gives its column for each heading of participants.tsv."""

    table: pd.DataFrame
    reference: str
    participants: Participants | None
    carried: dict[str, str]
    cautions: list[str]

    @property
    def measures(self) -> list[str]:
        return [name for name in MEASURES if name in self.table and self.table[name].notna().any()]

    @property
    def regional(self) -> pd.DataFrame:
        """The rows that are shown and tested. The whole mask holds the scalp, so a brain takes its place."""
        has_a_brain = self.table.scan[self.table[REGION] == BRAIN].nunique() == self.table.scan.nunique()
        return self.table[self.table[REGION] != WHOLE_MASK] if has_a_brain else self.table

    @cached_property
    def has(self) -> pd.DataFrame:
        """Whether each scan (row) has each measure (column). One of relative Patlak may have none."""
        return self.table.groupby("scan", sort=False)[self.measures].count() > 0

    def main_measure(self, scans: Sequence[str]) -> str:
        """The first that all these scans have. If none is common to them, it is the plainest that any has."""
        is_in_all = self.has.loc[list(scans)].all()
        return next((name for name in self.measures if is_in_all[name]), ["relativeKi", *self.measures][-1])


def values_of(entries: Sequence[Entry], root: Path, references: Sequence[str], needs_participants: bool) -> Values:
    """Ratios are to the `references` together."""
    table = pd.DataFrame([row for entry in entries for row in _rows(entry)])
    table = table.astype({name: float for name in table if "Ki" in name or "CMRGlc" in name})
    table, cautions = _with_ratios(table, references) if references else (table, [])
    reference = listing(references) if references else ""
    roots = [root, *layout.Lineage.of(layout.runs(entries[0].pet)[0]).roots]
    try:
        participants = read_participants(roots)
    except InputError as error:
        if needs_participants:
            raise
        participants = None
        cautions.append(f"No column of participants.tsv is carried over. {error}")
    if participants is None:
        return Values(table, reference, None, {}, cautions)
    is_unused = not any(rows_of(entry.entities, participants.identity) for entry in entries)
    if is_unused and participants.headings:
        cautions.append(f"No row of participants.tsv belongs to a fitted scan. {AS_IN_THE_NAMES}")
    ours = {*table, *COLUMNS, *REGION_COLUMNS}
    carried = {heading: f"participant_{heading}" if heading in ours else heading for heading in participants.headings}
    people = pd.DataFrame([participants.of(entry.entities) for entry in entries], [entry.name for entry in entries])
    return Values(table.join(people.rename(columns=carried), on="scan"), reference, participants, carried, cautions)


def _rows(entry: Entry) -> list[dict[str, object]]:
    entities, record = entry.entities, entry.record
    scan = {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": f"ses-{entities['ses']}" if "ses" in entities else None,
        "scan": entry.name,
    }
    how = {
        "t_star": record["TStarMinutes"],
        "alpha": record["Alpha"],
        "kloss": record.get("KLoss", 0.0),
        "glucose": record["Settings"]["glucose"],
        "warnings": len(record["Warnings"]),
        "overruled": ",".join(record.get("Overruled", [])) or None,
    }
    names = distinct_names([(region["index"], region["name"]) for region in record["Regions"]])
    return [scan | region | how | {REGION: name} for region, name in zip(record["Regions"], names, strict=True)]


def _with_ratios(table: pd.DataFrame, references: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Relative Patlak's unknown factor cancels in a ratio, so its slopes serve too."""
    regions = list(table[REGION].unique())
    for name in references:
        if name not in regions:
            raise InputError(f"--reference is '{name}', and no scan has such a region. {suggest(name, regions)}")
    is_reference = table[REGION].isin(references)
    for measure in ("Ki", "Ki-pvc"):
        slopes = table.filter([measure, f"relative{measure}"]).sum(axis=1, min_count=1)
        voxels = table.voxels.where(is_reference & (slopes > 0))
        shares = voxels / voxels.groupby(table.scan).transform("sum")  # a lone region's is exactly 1, as its ratio is
        divisor = table.scan.map((shares * slopes).groupby(table.scan).sum(min_count=len(references)))
        if divisor.notna().any():
            table = table.assign(**{f"{measure}-ratio": slopes / divisor})
    named = listing(f"'{name}'" for name in references)
    if "Ki-ratio" not in table:
        raise InputError(f"No scan has a Ki above zero in {named}. Give --reference another region.")
    counts = table.groupby("scan", sort=False)["Ki-ratio"].count()
    if lacking := list(counts.index[counts == 0]):
        return table, [
            f"There are no ratios for {some_of(lacking)}. Such a scan has no region of that name, or no Ki above zero "
            f"in it: {named}. Give the other scans with --participant-label, or give --reference another region."
        ]
    return table, []
