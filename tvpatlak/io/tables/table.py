"""Tables as a lab saves them: CSV, TSV or xlsx, in any separator and decimal mark, under any title."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Text
from tvpatlak.io.tables import formats
from tvpatlak.io.tables.columns import MISSING, Column, decimal_mark
from tvpatlak.io.tables.headings import meaning
from tvpatlak.io.tables.prose import Prose, alarms
from tvpatlak.io.tables.rows import LAST_ROW, SHEET, SPACES, UNSTORED, Row, is_comment, is_value, readings
from tvpatlak.io.tables.text import words

HEADER_WITHIN = 100  # rows
SUMMARIES = {"total", "sum", "mean", "average", "avg", "median", "sd", "std", "stdev", "sem", "cv", "auc", "area"}
SUMMARIES |= {"min", "minimum", "max", "maximum", "peak", "cmax", "tmax", "count", "integral", "subtotal", "totals"}
RoleOf = Callable[[str], str]


@dataclass(frozen=True)
class Table:
    """Every column, with the role of its heading or '' for none, and every line of `text` around them.

    `summaries` are the labels of rows such as totals, which are left out. Each text comes with the number of its line,
    which is `LAST_ROW` for what stands elsewhere in a workbook.
    """

    path: Path
    columns: list[Column]
    text: list[tuple[int, str]]
    summaries: list[tuple[int, str]]

    def __contains__(self, role: str) -> bool:
        return any(column.role == role for column in self.columns)

    def __getitem__(self, role: str) -> Column:
        first, *others = (column for column in self.columns if column.role == role)
        if others:
            raise InputError(
                f"{self.path} has two columns that could be the {role}: '{first.heading}' and '{others[0].heading}'. "
                "Remove or rename one."
            )
        return first

    @cached_property
    def prose(self) -> Prose:
        return Prose.of([text for _, text in self.text], self.path)

    def numbers(self, role: str) -> np.ndarray:
        return self[role].numbers()


@dataclass(frozen=True)
class _Layout:
    separator: str
    above: list[Row]
    header: list[str]
    below: list[Row]
    has_unknown_header: bool = False

    @property
    def body(self) -> list[Row]:
        return [row for row in self.below if not is_comment(row[1])]


def read_table(
    path: Path,
    role_of: RoleOf,
    required: Sequence[str],
    wanted: Text,
    bare: Mapping[int, list[str]] | None = None,
    labelled_rows: bool = False,
) -> Table:
    """Find the header, and read the columns under it.

    Args:
        role_of: what a heading stands for, or ''.
        required: the header is the first row that fills a role in each entry ('a|b' means either).
        wanted: tells the user what to provide if there is no such row.
        bare: the headings to assume for a table that has none, by its number of columns.
        labelled_rows: rows begin with a name, so one called 'Total' is no summary.
    """
    found: list[_Layout] = []
    fallbacks: list[_Layout] = []
    headers: list[list[str]] = []
    asides: list[str] = []  # from other sheets
    for separator, raw in readings(path):
        rows = formats.with_headings(path, raw)
        headers.append(_likely_header(rows) if separator != SPACES or not any(headers) else [])
        layout = _under_headings(separator, rows, role_of, required)
        if layout and _lines_up(layout):
            found.append(layout)
            if separator != SHEET:
                break
        elif separator == SHEET and not layout and not _bare(separator, rows, bare or {}):
            asides += [line.lstrip("# ") for _, cells in rows if alarms(line := " ".join(cells))]
        elif unheaded := _bare(separator, rows, bare or {}):
            fallbacks.insert(0, unheaded)
        elif layout:
            fallbacks.append(layout)
    # Headings that were not understood must not be passed over as a title.
    found = found or [layout for layout in fallbacks[:1] if not any(other.has_unknown_header for other in fallbacks)]
    if not found:
        raise lacking_columns(path, max(headers, key=len, default=[]), role_of, wanted)
    filled = [layout for layout in found if layout.body]
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets that could be the table. Save the right one as its own file.")
    table = _build(path, (filled or found)[0], role_of, labelled_rows)
    return replace(table, text=[*table.text, *((LAST_ROW, aside) for aside in asides)])


def lacking_columns(path: Path, header: Sequence[str], role_of: RoleOf, wanted: Text) -> InputError:
    unknown = [heading for heading in header if heading and not role_of(heading)]
    listed = ", ".join(f"'{heading[:80]}'" for heading in (unknown or header)[:8])
    seen = f"These headings are not understood: {listed}." if unknown else f"It has {listed or 'no rows of values'}."
    return InputError(f"{path} does not have the columns needed. {seen}", wanted)


def _likely_header(rows: list[Row]) -> list[str]:
    """For a message: the words that stand over the last block of values, with any row of units."""
    top = [cells for _, cells in rows[:HEADER_WITHIN]]
    has_values = [sum(map(is_value, cells)) >= 2 for cells in top]
    above = [index for index in range(len(top) - 1) if has_values[index + 1] and not has_values[index]]
    if not above:
        return []
    header = top[above[-1]]
    if above[-1] and _holds_units(header):
        header = [" ".join(pair) for pair in zip(top[above[-1] - 1], header, strict=False)]
    return [heading.lstrip("# ") for heading in header]


def _under_headings(separator: str, rows: list[Row], role_of: RoleOf, required: Sequence[str]) -> _Layout | None:
    """A title, or a small table of particulars, can look like a header. The true one has rows of values under it."""
    found = None
    for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        header = [cells[0].lstrip("# "), *cells[1:]]
        roles = [role_of(heading) for heading in header]
        if not all(set(need.split("|")) & set(roles) for need in required):
            continue
        if separator == SPACES and re.search("[,;|]", "".join(cells)):
            continue  # the row has a separator of its own
        if index and _holds_units(header) and len(rows[index - 1][1]) == len(cells):
            continue  # they belong to headings that were not understood
        layout = _Layout(separator, rows[:index], header, rows[index + 1 :])
        top = [row for _, row in layout.body[:3]]
        if top and not any(_starts_as_data(cell) for row in top[:2] for cell in row):
            continue
        found = layout
        needed = [[cell for cell, role in zip(row, roles, strict=False) if role] for row in top]
        in_figures = [any(map(_starts_as_data, row)) for row in needed]
        if not top or all(in_figures) or (in_figures[0] and ":" not in "".join(needed[0])):
            break
    return found


def _holds_units(cells: list[str]) -> bool:
    return all("unit" in meaning(cell).says and "name" not in meaning(cell).says for cell in cells if cell)


def _starts_as_data(cell: str) -> bool:
    return bool(re.match(r"[+-]?[.,]?\d|sub-|ses-", cell)) or cell == UNSTORED


def _lines_up(layout: _Layout) -> bool:
    """Whether the values are split as the header is."""
    widths = [len(cells) for _, cells in layout.body[:3]]
    if layout.separator == SPACES:
        return len(layout.header) in widths
    return len(layout.header) == 1 or max(widths, default=2) > 1


def _bare(separator: str, rows: list[Row], headings: Mapping[int, list[str]]) -> _Layout | None:
    """Columns of numbers with no headings."""
    for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        filled = [cell for cell in cells if cell]
        if not all(map(is_value, filled)):
            continue
        titles = [row for _, row in rows[:index] if not is_comment(row)]
        has_header = bool(titles) and sum(map(bool, titles[-1])) == len(filled)
        if len(filled) in headings and all(cells[: len(filled)]):
            return _Layout(separator, rows[:index], headings[len(filled)], rows[index:], has_header)
        return None
    return None


def _build(path: Path, layout: _Layout, role_of: RoleOf, labelled_rows: bool) -> Table:
    header = layout.header
    body = [row for row in layout.body if row[1] != header]  # as when two exports are pasted together
    if body and not re.search(r"\d|sub-|ses-|=formula", re.sub("cm3|1/1", "", "".join(body[0][1]))):
        unit_row = body.pop(0)[1] + [""] * len(header)
        header = [f"{heading} {unit}".strip() for heading, unit in zip(header, unit_row, strict=False)]
    roles = [role_of(heading) for heading in header]
    around = [*layout.above, *(row for row in layout.below if is_comment(row[1]))]
    summaries = []
    if not labelled_rows:
        samples = [line for line, cells in body if not _summary_label(cells)]
        if any(_is_timed(cells, roles) for line, cells in body if line in samples[:3]):
            summed = [row for row in body if _is_summary(row, roles, samples[-1])]
            summaries = [(line, _summary_label(cells)) for line, cells in summed]
            body = [row for row in body if row not in summed]
        while body and _is_footnote(body[-1][1]):
            around.append(body.pop())
    if not body:
        raise InputError(f"{path} has a header but no rows of values. Give a file that holds them.")
    for line, cells in body:
        _check_width(f"{path}, line {line}", cells, header, layout.separator)

    lines = [line for line, _ in body]
    cells_of = [[row[index] if index < len(row) else "" for _, row in body] for index in range(len(header))]
    decimal = decimal_mark([cells for cells, role in zip(cells_of, roles, strict=True) if role], layout.separator)
    columns = [Column(path, *parts, lines, decimal) for parts in zip(header, roles, cells_of, strict=True)]
    text = [(line, " ".join(" ".join(cells).lstrip("# ").split())) for line, cells in sorted(around)]
    return Table(path, columns, [(line, said) for line, said in text if said], summaries)


def _summary_label(cells: list[str]) -> str:
    """The first cell of a row, if it begins with a word such as 'Total'."""
    label = next(cell for cell in cells if cell)
    return label if label[0].isalpha() and words(label).partition(" ")[0] in SUMMARIES else ""


def _is_timed(cells: list[str], roles: list[str]) -> bool:
    return any(is_value(cell) for cell, role in zip(cells, roles, strict=False) if role in ("time", "start"))


def _is_summary(row: Row, roles: list[str], last_sample: int) -> bool:
    """A row with a time is a sample with a note, such as 'mean of 2', unless it ends the table under a bare label."""
    line, cells = row
    label = _summary_label(cells)
    return bool(label) and (not _is_timed(cells, roles) or (line > last_sample and not re.search(r"\d", label)))


def _is_footnote(cells: list[str]) -> bool:
    first = next(cell for cell in cells if cell)
    return first == cells[0] and first.lower() not in MISSING and first[0] != "#" and not _has_figures(cells)


def _has_figures(cells: list[str]) -> bool:
    """Whether a row starts with a value, or has a label and then values enough to be a sample."""
    return _starts_as_data(cells[0]) or sum(map(is_value, cells)) > 1


def _check_width(where: str, cells: list[str], header: list[str], separator: str) -> None:
    if any(cells[len(header) :]):
        raise InputError(
            f"{where} has {len(cells)} values under {len(header)} headings. If commas are both decimal marks and "
            "separators, save the table with tabs or semicolons."
        )
    if separator == SPACES and len(cells) < len(header):
        raise InputError(f"{where} lacks a value, and spaces do not show which. Write n/a in its place.")
