"""Other programs' tables. Each function gives rows in its format ordinary headings, and returns None for any others."""

import re
from pathlib import Path

from tvpatlak._shared.errors import InputError
from tvpatlak.io.tables import units
from tvpatlak.io.tables.rows import Row, is_comment, is_value
from tvpatlak.io.tables.text import read_text, words


def with_headings(path: Path, rows: list[Row]) -> list[Row]:
    comments = [row for row in rows if is_comment(row[1])]
    content = [row for row in rows if not is_comment(row[1])]
    if len(content) > 1:
        for translate in (_pmod_curves, _pmod_frames, _turku_curves, _turku_frames, _freesurfer_colours):
            if translated := translate(path, content):
                return [*translated, *comments]
    return rows


def _pmod_curves(path: Path, rows: list[Row]) -> list[Row] | None:
    """.tac: the bracket on 'end' holds the unit of the curves, and ends have the unit of the starts."""
    for index, (line, cells) in enumerate(rows[:20]):
        times = [re.fullmatch(r"(start|end) ?\[(.*)\]", cell, flags=re.IGNORECASE) for cell in cells[:2]]
        if len(times) == 2 and times[0] and times[1] and not units.time(times[1][2]):
            curves = [name if "[" in name else f"{name} [{times[1][2]}]" for name in cells[2:] if name]
            return [*rows[:index], (line, [cells[0], f"end [{times[0][2]}]", *curves]), *rows[index + 1 :]]
    return None


def _pmod_frames(path: Path, rows: list[Row]) -> list[Row] | None:
    """.acqtimes: the number of frames, then starts and ends in seconds."""
    (line, cells), *body = rows
    count = re.fullmatch(r"(\d+) ?(#.*)?", " ".join(cells).strip())
    if not (count and all(_figures(row) == 2 for _, row in body)):
        return None
    if not (path.suffix.lower() == ".acqtimes" or "acquisitions" in (count[2] or "").lower()):
        return None
    _check_count(path, int(count[1]), body)
    unit = "min" if re.search(r"#.*\bminutes\b", read_text(path).lower()) else "s"
    return [(line, [f"start ({unit})", f"end ({unit})"]), *body]


def _turku_curves(path: Path, rows: list[Row]) -> list[Row] | None:
    """.dft: title rows of names, study, unit, and 'Time (min)' for mid-times or 'Times (min)' for starts and ends."""
    if len(rows) < 5 or not re.fullmatch(r"dft\d?", rows[0][1][0].lower()):
        return None
    names, unit, (line, (times, *_)) = rows[0][1][1:], rows[2][1][0], rows[3]
    kind, _, time_unit = words(times).partition(" ")
    headings = [f"start ({time_unit})", f"end ({time_unit})"] if kind == "times" else [f"time ({time_unit})"]
    curves = [name if name.lower() == "weight" else f"{name} ({unit})" for name in names if name]
    titles = [(number, [" ".join(cells[1:])]) for number, cells in rows[1:3] if re.search(r"\w", "".join(cells[1:]))]
    return [*titles, (line, headings + curves), *rows[4:]]


def _turku_frames(path: Path, rows: list[Row]) -> list[Row] | None:
    """.sif: date, time and the numbers of frames and columns; then starts and ends in seconds, and counts."""
    (line, title), *body = rows
    dated = len(title) >= 4 and re.fullmatch(r"\d+[/.-]\d+[/.-]\d+ \d+:\d+:\d+ \d+ \d+", " ".join(title[:4]))
    if not (dated and all(_figures(row) >= 2 for _, row in body)):
        return None
    _check_count(path, int(title[2]), body)
    statements = [f"scan_start_time := {title[1]}", *(f"isotope := {name}" for name in title[6:7])]
    return [
        *((line, [text]) for text in statements),
        (line, ["start (s)", "end (s)"]),
        *((n, row[:2]) for n, row in body),
    ]


def _freesurfer_colours(path: Path, rows: list[Row]) -> list[Row] | None:
    """Rows of index, name, red, green, blue and opacity."""
    for _, cells in rows:
        if len(cells) < 6 or is_value(cells[1]) or not all(cell.isdecimal() for cell in (cells[0], *cells[2:6])):
            return None
    return [(rows[0][0], ["index", "name"]), *((line, cells[:2]) for line, cells in rows)]


def _figures(cells: list[str]) -> int:
    """How many values a row has, or 0 if it has anything else."""
    filled = [cell for cell in cells if cell]
    return len(filled) if all(map(is_value, filled)) else 0


def _check_count(path: Path, count: int, body: list[Row]) -> None:
    if count != len(body):
        raise InputError(f"{path} announces {count} frames but lists {len(body)}. Export it again.")
