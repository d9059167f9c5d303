"""One column of a table, and its cells as numbers or as times."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak.io.tables.headings import Heading, meaning
from tvpatlak.io.tables.rows import SHEET, UNSTORED, is_value

MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none", "-", ".", "n.d.", "nd", "n.a."}
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]"
_HOURS_MINUTES_SECONDS = r"(-?)(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d)"
_CLOCK = re.compile(rf"({_DATE})?{_HOURS_MINUTES_SECONDS} ?(am|pm)?{_ZONE}?", flags=re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """`decimal` is '.' or ',', or '' if the file does not show which."""

    path: Path
    heading: str
    role: str
    cells: list[str]
    lines: list[int]
    decimal: str

    @property
    def meaning(self) -> Heading:
        return meaning(self.heading)

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}: '{self.cells[row]}' under '{self.heading}'"

    @property
    def filled(self) -> np.ndarray:
        return np.array([cell.lower() not in MISSING for cell in self.cells])

    @property
    def has_figures(self) -> bool:
        return any(re.match(r"[^\w]*\d|=|#(?!N/A)", cell) for cell in self.cells)

    @property
    def is_numeric(self) -> bool:
        """Whether most of the filled cells are in figures."""
        in_figures = sum(is_value(cell) or cell == UNSTORED for cell in self.cells)
        return 2 * in_figures > self.filled.sum()

    @property
    def has_colons(self) -> bool:
        """Whether most of the filled cells are like 9:15 or 09:15:30."""
        return 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in self.cells) > self.filled.sum()

    def numbers(self) -> np.ndarray:
        """The column as floats, with NaN for missing values."""
        return np.array([self.number(row) for row in range(len(self.cells))], dtype=float)

    def fractions(self, in_percent: bool) -> np.ndarray:
        """The same, where a cell or the whole column may be in percent."""
        percent = np.array([in_percent or cell.endswith("%") for cell in self.cells])
        numbers = [self._parse(row, cell.removesuffix("%").strip()) for row, cell in enumerate(self.cells)]
        return np.array(numbers) / np.where(percent, 100, 1)

    def number(self, row: int) -> float:
        return self._parse(row, self.cells[row])

    def clock(self, row: int, first_part: int) -> float:
        """A cell with colons, in seconds. `first_part` is what the 9 of 9:15 counts, in seconds; 0 if unknown."""
        if self.cells[row].lower() in MISSING:
            return np.nan
        if self.cells[row] == "0":
            return 0.0
        if not (found := _CLOCK.fullmatch(self.cells[row])):
            raise InputError(f"{self.where(row)} is not a time like the others. Correct it, or write n/a.")
        date, sign, first, second, third, decimals, half = found.groups()
        count, fraction = int(first), float((decimals or ".0").replace(",", "."))
        if half:
            count = count % 12 + (12 if half.lower() == "pm" else 0)
        if third:
            seconds = 3600 * count + 60 * int(second) + int(third) + fraction
        elif unit := 3600 if date or half else first_part:
            seconds = unit * (count + (int(second) + fraction) / 60)
        else:
            raise InputError(f"{self.where(row)} could be minutes or hours. Put mm:ss or hh:mm in the heading.")
        return -seconds if sign else seconds

    def _parse(self, row: int, cell: str) -> float:
        text = _compact(cell)
        if text.lower() in MISSING:
            return np.nan
        if text == UNSTORED:
            raise InputError(
                f"{self.path}, line {self.lines[row]}: the cell under '{self.heading}' is a formula with no stored "
                "value. Open the workbook in a spreadsheet program and save it, or type the values."
            )
        if not self.decimal and re.fullmatch(_GROUPED % "[.,]", text):
            raise InputError(
                f"{self.where(row)} could hold a decimal mark or a thousands separator. "
                "Save the table with decimal points and no separators, as comma- or tab-separated text or xlsx."
            )
        grouping = r"\." if self.decimal == "," else ","
        if re.fullmatch(_GROUPED % grouping + r"(?:[.,]\d*)?", text):
            text = re.sub(grouping, "", text)
        mark = re.escape(self.decimal or ".")
        if re.fullmatch(rf"[+-]?(?:\d+{mark}?\d*|{mark}\d+)(?:[eE][+-]?\d+)?", text):
            value = float(text.replace(",", "."))
            if np.isfinite(value):
                return value
        wanted = "a number with a decimal comma" if self.decimal == "," else "a number"
        raise InputError(f"{self.where(row)} is not {wanted}. Correct it, or write n/a.")


def decimal_mark(columns: list[list[str]], separator: str) -> str:
    """The mark of the first number that can be read in only one way."""
    columns = [[_compact(cell.removesuffix("%").strip()) for cell in column] for column in columns]
    for cell in (cell for column in columns for cell in column):
        last = re.fullmatch(r"[+-]?[\d.,]*([.,])\d+(?:[eE][+-]?\d+)?", cell)
        if last and not re.fullmatch(_GROUPED % re.escape(last[1]), cell):
            return last[1]

    def is_doubtful(column: list[str]) -> bool:
        def holds(pattern: str) -> bool:
            return any(re.fullmatch(pattern, cell) for cell in column)

        if holds(_GROUPED % ","):
            return True
        # 1.200 alone is taken for a decimal, but not in a column that also holds 900. In a sheet, the point is ours.
        return separator != SHEET and holds(_GROUPED % r"\.") and holds(r"\d{3}")

    return "" if separator == ";" or any(map(is_doubtful, columns)) else "."


def _compact(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell.lstrip("'")).replace("−", "-")
