"""A table's file as rows of cells, once for each way in which it might be laid out."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from tvpatlak._shared.errors import InputError
from tvpatlak.io.tables.text import MAX_BYTES, read_bytes, read_text

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 200_000, 1000, 2_000_000
LAST_ROW = 2**20  # of any sheet that a spreadsheet can hold
UNSTORED = "=formula"  # stands for a formula whose value was never computed
Row = tuple[int, list[str]]  # a line number and its cells
SHEET, SPACES = "sheet", " "  # in place of a separator
_WORD_WITH_UNIT = r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|\S+"
_ERROR_VALUE = r"#([A-Z/0]+[!?]|N/A)$"


def readings(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """The file's rows under each separator that it might use, or those of each sheet.

    The caller takes the one in which it finds its headings. A sniffer knows no headings, and CleverCSV 0.8 takes the
    comma for the separator in two ordinary kinds of table: one with headings like 'time, min' and decimal commas, and a
    short one under a title of several lines.
    """
    magic = read_bytes(path, 4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if magic == b"PK\x03\x04":
        for sheet in _read_sheets(path):
            yield SHEET, _tidy(path, sheet)
        return
    lines = read_text(path).split("\n")
    for separator in "\t;,|":
        yield separator, _tidy(path, _split(lines, separator))
    yield SPACES, _tidy(path, enumerate(map(_split_at_spaces, lines), start=1))
    yield SPACES, _tidy(path, enumerate(map(_split_aligned, lines), start=1))


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not re.match(_ERROR_VALUE, cells[0])


def is_value(cell: str) -> bool:
    """Whether a cell is written in figures: a number or a time."""
    return bool(re.fullmatch(r"'?[+\-−]?[.,]?\d[\d.,:'’ ]*([eE][+\-−]?\d+)? ?(%|[AaPp][Mm])?", cell))


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    """Rows of delimited text. A quoted cell may span lines, but never lines that are rows themselves."""
    index = 0
    while index < len(lines):
        cells, count = lines[index].split(separator), 1
        if '"' in lines[index]:
            cells, count = _quoted_row(lines, index, separator)
        yield index + 1, cells
        index += count


def _quoted_row(lines: list[str], index: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts at `index`, and how many lines it takes."""
    longest = 20  # lines in one cell
    ahead = [f"{line}\n" for line in lines[index : index + longest]] + ["\n"]
    reader = csv.reader(ahead, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        cells = []
    spanned = islice(ahead, 1, reader.line_num)
    if cells and reader.line_num < len(ahead) and not any(_is_row(line, separator) for line in spanned):
        return cells, reader.line_num
    # The last quote was never closed, so it is only a character.
    before, _, after = lines[index].rpartition('"')
    try:
        return next(csv.reader([before + after], delimiter=separator, skipinitialspace=True), []), 1
    except csv.Error:
        return lines[index].split(separator), 1


def _is_row(line: str, separator: str) -> bool:
    if line.startswith('"') and line[1:2].isalnum():  # every cell is quoted
        line = line.replace('"', "")
    unquoted = line.partition('"')[0].split(separator)
    return len(unquoted) > 1 and any(is_value(cell.strip()) or cell.startswith(("sub-", "ses-")) for cell in unquoted)


def _split_at_spaces(line: str) -> list[str]:
    return re.findall(_WORD_WITH_UNIT, re.sub(r"^\s*#[#\s]*", "#", line))


def _split_aligned(line: str) -> list[str]:
    """For columns lined up with spaces, whose headings have several words."""
    cells = line.split()
    return cells if all(map(is_value, cells)) else re.split(r"\s{2,}", re.sub(r"^\s*#[#\s]*", "#", line).strip())


def _tidy(path: Path, rows: Iterable[Row]) -> list[Row]:
    tidy = []
    for line, row in rows:
        cells = [" ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split()) for cell in row]
        if any(cells):
            tidy.append((line, cells))
        if len(tidy) > MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows, the limit for a table. Thin it out.")
    return tidy


def _read_sheets(path: Path) -> list[list[Row]]:
    """Those of an xlsx workbook, as text, much as the spreadsheet shows them."""
    import openpyxl

    data = read_bytes(path)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            sheets, cells = [], 0
            for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True):
                shown.reset_dimensions()  # some programs write a wrong size
                typed.reset_dimensions()
                rows = []
                for line, (row, typed_row) in enumerate(zip(shown.iter_rows(), typed.iter_rows(), strict=True), 1):
                    cells += len(row)
                    if cells > MAX_CELLS or line > LAST_ROW:
                        raise _too_large(path)
                    if not row:
                        continue
                    texts = [_text(cell, entry) for cell, entry in zip(row, typed_row, strict=True)]
                    if not any(texts):
                        continue
                    if line > MAX_ROWS or any(texts[MAX_COLUMNS:]):
                        raise _too_large(path)
                    rows.append((line, texts[:MAX_COLUMNS]))
                sheets.append([*rows, *((LAST_ROW, [f"# {note}"]) for note in _notes(shown.title, archive))])
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every kind of zip and XML error through
        cause = str(error) or type(error).__name__
        raise InputError(f"{path} is not a readable xlsx file ({cause}). Save it again as xlsx or CSV.") from None


def _notes(title: str, archive: zipfile.ZipFile) -> list[str]:
    """A sheet's name, if it was given one, and the comments on cells."""
    parts = [archive.read(name).decode(errors="replace") for name in archive.namelist() if "comment" in name.lower()]
    comments = [
        re.sub(r"<[^>]*>", "", text) for part in parts for text in re.findall(r"<text>(.*?)</text>", part, re.S)
    ]
    return comments if re.fullmatch(r"(Sheet|Tabelle|Feuil) ?\d*", title) else [title, *comments]


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limit for a workbook: {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns, {MAX_CELLS:,} cells and "
        f"{MAX_BYTES // 10**6} MB unpacked. Copy the table alone into a new workbook, or save it as CSV."
    )


def _text(cell: "ReadOnlyCell", typed: "ReadOnlyCell") -> str:
    value = cell.value
    if value is None:
        stores_empty_text = cell.data_type == "str"
        return UNSTORED if typed.data_type == "f" and not stores_empty_text else ""
    style = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "").lower()  # a quoted % does not scale the number
    if isinstance(value, int | float) and "%" in style:
        return f"{100 * value:.12g}%"
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        shown = f"{'-' if value.days < 0 else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}"
        # Typed as 1:30, a time is stored as an hour and a half. Only the heading can say what was meant.
        return f"{shown}:{seconds:06.3f}" if seconds or "s" in style else shown
    return str(value)
