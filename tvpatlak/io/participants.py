"""What the participants.tsv of a BIDS dataset says of each person."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvpatlak._shared.errors import InputError
from tvpatlak.io import layout
from tvpatlak.io.tables.columns import Column
from tvpatlak.io.tables.table import read_table
from tvpatlak.io.tables.text import words

IDENTITY = {"sub": r"^(participant|subject|sub)( id)?$", "ses": r"^(session|ses)( id)?$"}
MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "n.a."}  # 'none' and '-' may name a group


@dataclass(frozen=True)
class Participants:
    """`identity` has the columns that name the subject and any session, and `columns` has the others."""

    path: Path
    identity: Mapping[str, Column]
    columns: Mapping[str, Column]

    @property
    def headings(self) -> list[str]:
        return list(self.columns)

    def of(self, entities: Mapping[str, str]) -> dict[str, str | None]:
        """A scan's value under each heading. It is None if there is none, or if several rows disagree."""
        rows = rows_of(entities, self.identity)
        values = {heading: {_value(column, row) for row in rows} - {None} for heading, column in self.columns.items()}
        return {heading: own.pop() if len(own) == 1 else None for heading, own in values.items()}

    def levels(self, heading: str) -> list[str]:
        """The values of a column, in the order in which they first appear."""
        column = self.columns[heading]
        return list(dict.fromkeys(filter(None, (_value(column, row) for row in range(len(column.cells))))))

    def is_a_quantity(self, heading: str) -> bool:
        """Two numbers are codes, and so are any for which the sidecar has `Levels`."""
        has_codes = len(self.levels(heading)) <= 2 or layout.about_column(self.path, heading, "Levels")
        return self.columns[heading].is_numeric and not has_codes


def read_participants(roots: Sequence[Path]) -> Participants | None:
    """From the first of these datasets that has the table."""
    path = next((root / "participants.tsv" for root in roots if (root / "participants.tsv").exists()), None)
    if path is None:
        return None
    table = read_table(path, _role_of, ["sub"], "Give it a column 'participant_id'.", labelled_rows=True)
    subjects = next((column for column in table.columns if column.heading == "participant_id"), None) or table["sub"]
    columns: dict[str, Column] = {}
    for column in table.columns:
        is_carried = column.role in ("other", "sub") and column is not subjects
        if is_carried and columns.setdefault(column.heading, column) is not column:
            raise InputError(f"{path} has two columns named '{column.heading}'. Remove or rename one.")
    identity = {"sub": subjects}
    # With a row for each person, a session only says when they were described, so the row serves all their scans.
    if "ses" in table and len(set(subjects.cells)) < len(subjects.cells):
        identity["ses"] = table["ses"]
    return Participants(path, identity, columns)


def rows_of(entities: Mapping[str, str], identity: Mapping[str, Column]) -> list[int]:
    """The rows of a scan. One that names no session serves any session without a row of its own."""
    rows = list(range(len(next(iter(identity.values())).cells)))
    for key, column in identity.items():
        if key in entities:
            label = re.compile(f"(?i:{key}-)?{re.escape(entities[key])}")
            own = [row for row in rows if label.fullmatch(column.cells[row])]
            general = [row for row in rows if key == "ses" and not column.filled[row]]
            rows = own or general
    return rows


def _role_of(heading: str) -> str:
    named = (role for role, pattern in IDENTITY.items() if re.search(pattern, words(heading)))
    return next(named, "other" if heading else "")


def _value(column: Column, row: int) -> str | None:
    cell = column.cells[row]
    if column.decimal == "," and re.fullmatch(r"[+-]?\d*,\d+", cell):
        return cell.replace(",", ".")
    return None if cell.lower() in MISSING else cell
