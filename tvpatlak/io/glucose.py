"""Plasma glucose, from the tables of a BIDS dataset."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.fileset import digest
from tvpatlak.io import layout
from tvpatlak.io.findings import HARMLESS
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.participants import IDENTITY, rows_of
from tvpatlak.io.tables import units
from tvpatlak.io.tables.headings import meaning
from tvpatlak.io.tables.table import Table, read_table
from tvpatlak.io.tables.text import words

LOWEST, HIGHEST = 0.5, 35.0  # mmol/L
_UNIT = r"glucose.* units?$"


@dataclass(frozen=True)
class Glucose:
    """How to find it: the name of its column, its unit, and a table to use in place of the dataset's own."""

    column: str | None = None
    unit: str | None = None
    table: Path | None = None

    def of(self, roots: Sequence[Path], entities: Mapping[str, str], notes: Notes) -> float | None:
        """In mmol/L, from the sessions table if it has a value, else from the participants table."""
        if self.column == "none":
            return None
        subject = f"sub-{entities['sub']}"
        places = [(root / subject / f"{subject}_sessions.tsv", "ses") for root in roots]
        places += [(root / "participants.tsv", "sub") for root in roots]
        places = [(self.table, "sub")] if self.table else [place for place in places if place[0].exists()]
        lacking, unknown = [], []
        for path, key in places:
            table = _read(self, path, key, digest(path))
            if "glucose" not in table:
                unknown += [column.heading for column in table.columns if "gluc" in column.heading.lower()]
                continue
            if (value := self._value(table, entities, notes)) is not None:
                notes.use("glucose_table")
                notes.assume(f"Plasma glucose is {value:.3g} mmol/L, from {path.name}.")
                return value
            lacking.append(path.name)
        if lacking:
            scan = " ".join(f"{key}-{entities[key]}" for key in IDENTITY if key in entities)
            seen = f"{' and '.join(lacking)} has no glucose for {scan}."
        elif self.column:
            seen = f"No table has a column '{self.column}'."
        elif unknown:
            seen = f"The heading '{unknown[0]}' is not understood as plasma glucose."
        else:
            return None
        remedy = "Add a row, name another table with --glucose-table, or give --glucose-column a name or 'none'."
        notes.find("no-cmrglc", seen, "Ki is not affected, but there is no CMRGlc.", remedy, HARMLESS)
        return None

    def _value(self, table: Table, entities: Mapping[str, str], notes: Notes) -> float | None:
        try:
            column = table["glucose"]
            identity = {key: table[key] for key in IDENTITY if key in table}
            rows = [row for row in rows_of(entities, identity) if np.isfinite(column.number(row))]
        except InputError as error:
            raise InputError(f"{error} Or give --glucose-column, with a name or 'none'.") from None
        if not rows:
            return None
        if len({column.number(row) for row in rows}) > 1:
            raise InputError(f"{table.path} gives sub-{entities['sub']} several values of glucose. Keep one row.")
        declared = layout.about_column(table.path, column.heading, "Units") or column.heading
        if "unit" in table and not units.glucose(declared):
            declared = table["unit"].cells[rows[0]]
        factor = resolve_unit(units.glucose, declared, self.unit, f"Glucose in {table.path}", "glucose_units", notes)
        value = factor * column.number(rows[0])
        if not LOWEST <= value <= HIGHEST:
            raise InputError(f"{column.where(rows[0])} would be {value:.3g} mmol/L. Check its unit.")
        return value


@lru_cache(maxsize=8)
def _read(glucose: Glucose, path: Path, key: str, checksum: str) -> Table:
    """Every scan of a study asks for one table, which is read again only if its `checksum` has changed."""

    def role_of(heading: str) -> str:
        if glucose.column and words(heading) == words(glucose.column):
            return "glucose"
        if not glucose.column and meaning(heading, "participants").role:
            return "glucose"
        patterns = IDENTITY | {"unit": _UNIT}
        return next((role for role, pattern in patterns.items() if re.search(pattern, words(heading))), "")

    heading = "participant_id" if key == "sub" else "session_id"
    wanted = f"Give it a '{heading}' column and one of glucose. Or give --glucose-column, with a name or 'none'."
    return read_table(path, role_of, [key, "glucose"] if glucose.table else [key], wanted, labelled_rows=True)
