"""Times in tables: plain numbers, minutes and seconds, times of day, and the frames that they make."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.frames import ROUNDING
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.tables import units
from tvpatlak.io.tables.columns import Column
from tvpatlak.io.tables.headings import CLOCK, ELAPSED, INJECTION, SCAN_START, TIME_ZERO, meaning
from tvpatlak.io.tables.table import Table, read_table
from tvpatlak.io.tables.text import words

MAX_MINUTES = 14 * 24 * 60
_EITHER = "end or duration"
DAY = 86_400  # seconds
ELAPSED_WITHIN = 2 * 3600  # a column that starts before 02:00:00 may count from zero
NEAR_TIME_ZERO = 4 * 3600  # and one that starts this near to time zero may be the time of day


@dataclass(frozen=True)
class Clock:
    """`time_zero` in seconds since midnight, if it is known. The others are in minutes from it."""

    time_zero: float | None = None
    injection: float = 0.0
    scan_start: float = 0.0

    def moment(self, name: str | None) -> float | None:
        """The minute of one of the moments that a heading can name."""
        return {INJECTION: self.injection, SCAN_START: self.scan_start, TIME_ZERO: 0.0}.get(name or "")

    def origin(self, column: Column) -> float | None:
        """The minute from which a column counts, if it says."""
        return 0.0 if is_time_of_day(column, self) else self.moment(column.meaning.moment)


def time_of_day(text: object) -> float | None:
    """Seconds since midnight, from 09:15, 09:15:30 or DICOM's 091530.00."""
    found = re.search(r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?\s*(am|pm)?", str(text).lower())
    found = found or re.fullmatch(r"(\d\d)(\d\d)(\d\d(?:\.\d*)?)()", str(text))
    if not found or int(found[1]) > 23 or int(found[2]) > 59:
        return None
    hours = int(found[1])
    if found[4]:
        hours = hours % 12 + (12 if found[4] == "pm" else 0)
    return 3600 * hours + 60 * int(found[2]) + float(found[3] or 0)


def between(earlier: float, later: float) -> float:
    """Seconds from one time of day to another, by the shorter way round the clock."""
    return (later - earlier + DAY / 2) % DAY - DAY / 2


def is_time_of_day(column: Column, clock: Clock) -> bool:
    if not column.has_colons or column.role == "duration":
        return False
    heading, row = column.meaning, int(column.filled.argmax())
    if CLOCK in heading.says or re.search(r"\d[ T]\d|[ap]m$", column.cells[row], flags=re.IGNORECASE):
        return True
    if ELAPSED in heading.says or heading.moment or _first_part(column.heading) == 60:
        return False
    first = column.clock(row, 3600)
    if column.cells[row].count(":") == 1 and not _first_part(column.heading):
        return False  # the reader asks which it is, unless a flag says
    if first >= ELAPSED_WITHIN:
        return True
    near = clock.time_zero is not None and abs(between(clock.time_zero, first)) < ELAPSED_WITHIN
    if near and clock.time_zero:
        raise InputError(
            f"{column.where(row)} could be a time of day or one elapsed. Put 'clock' or 'elapsed' in the heading."
        )
    return False


def read_minutes(
    column: Column, declared: str, override: str | None, option: str, clock: Clock, notes: Notes
) -> np.ndarray:
    """A column in minutes, whose unit is `declared` unless an option gives one. Times of day count from time zero."""
    if not column.has_colons:
        what = f"The {column.role} column of {column.path}"
        return column.numbers() * resolve_unit(units.time, declared, override, what, option, notes)
    of_day = is_time_of_day(column, clock)
    notes.use("time_zero" if of_day else option)
    first_part = 3600 if of_day else _first_part(column.heading) or _first_part(override or declared)
    seconds = np.array([column.clock(row, first_part) for row in range(len(column.cells))])
    if not of_day:
        too_long = seconds >= DAY
        if first_part == 60 and too_long.any():  # a spreadsheet turns 25:00 into 25:00:00
            raise InputError(f"{column.where(int(too_long.argmax()))} is not minutes and seconds. Write them as mm:ss.")
        return seconds / 60
    if clock.time_zero is None:
        raise InputError(
            f"{column.path} has times of day under '{column.heading}', but nothing says when time zero was.",
            Message("Set TimeZero in the image's sidecar, or give {time_zero} HH:MM:SS."),
        )
    elapsed = np.array([between(clock.time_zero, moment) for moment in seconds])
    if np.nanmin(np.abs(elapsed)) > NEAR_TIME_ZERO or np.nanmin(elapsed) < -NEAR_TIME_ZERO:
        raise InputError(
            f"{column.where(int(np.nanargmin(elapsed)))} is hours from time zero.",
            Message("Use the 24-hour clock, and check TimeZero in the image's sidecar, or give {time_zero}."),
        )
    notes.assume(f"The times of day in {column.path.name} are taken to be on the same clock as time zero.")
    return elapsed / 60


def _first_part(heading: str) -> int:
    """What the 9 of 9:15 counts, in seconds; 0 if the heading does not say."""
    text = words(heading)
    if re.search(r"\b(hh?|hrs?|hours?)\b", text):
        return 3600
    return 60 if re.search(r"\b(mm? ss?|mins?|minutes?)\b", text) else 0


def read_frame_table(path: Path) -> Table:
    def role_of(heading: str) -> str:
        return _EITHER if heading == _EITHER else meaning(heading).role

    wanted = "Give it the headings 'start (s)' and either 'duration (s)' or 'end (s)'."
    return read_table(path, role_of, ["start", "duration|end"], wanted, bare={2: ["start", _EITHER]})


def frame_columns(
    table: Table, override: str | None, option: str, clock: Clock, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Starts and durations in minutes. A unit in one heading serves the others."""
    columns = [table[role] for role in ("start", "end", "duration", _EITHER) if role in table]
    stated = [column.heading for column in columns if units.time(column.heading)]
    shared = stated[0] if stated else table.prose.unit(of_time=True) or table["start"].heading
    values = {}
    for column in columns:
        declared = column.heading if column.heading in stated else shared
        values[column.role] = read_minutes(column, declared, override, option, clock, notes)
    start = values["start"]
    if _EITHER in values:
        return start, _durations(start, values[_EITHER], table.path)
    duration = values["duration"] if "duration" in values else values["end"] - start
    if "end" in values and (np.abs(start + duration - values["end"]) > 2 * ROUNDING).any():
        raise InputError(
            f"In {table.path}, starts plus durations do not give the ends. Correct them, or drop a column."
        )
    return start, duration


def _durations(start: np.ndarray, second: np.ndarray, path: Path) -> np.ndarray:
    """From a column with no heading: the reading in which most frames end where the next begins."""
    readings = [second, second - start]
    joined = [np.sum(np.abs(np.diff(start) - duration[:-1]) <= ROUNDING) for duration in readings]
    if joined[0] == joined[1]:
        raise InputError(
            f"The second column of {path} could hold ends or durations. Give it a heading that says which."
        )
    return readings[int(np.argmax(joined))]


def check_frames(start: np.ndarray, duration: np.ndarray, source: object) -> None:
    if not (np.isfinite(start).all() and np.isfinite(duration).all()):
        raise InputError(f"{source} lacks a time for frame {np.argmin(np.isfinite(start + duration)) + 1}. Fill it in.")
    if np.abs(start + duration).max() > MAX_MINUTES:
        raise InputError(f"{source} has frames more than 14 days from time zero. Check their unit.")
    if (duration <= 0).any():
        raise InputError(
            f"{source} gives frame {np.argmax(duration <= 0) + 1} no positive duration. Correct its times."
        )
    step = np.diff(start)
    if (step <= 0).any():
        raise InputError(
            f"In {source}, frame {np.argmax(step <= 0) + 2} starts no later than the one before. Correct its times."
        )
    overlap = duration[:-1] - step
    if (overlap > ROUNDING).any():
        first, remedy = np.argmax(overlap > ROUNDING), "Correct the times"
        if np.allclose(duration[:-1], start[1:], atol=ROUNDING):
            remedy = "The durations look like end times: subtract the starts from them"
        elif np.allclose(step, (duration[1:] + duration[:-1]) / 2, atol=ROUNDING):
            remedy = "The starts look like mid-times: subtract half the durations from them"
        raise InputError(
            Message(
                "In {}, frame {} overlaps the next by {:.4g} s. {}, or give a corrected table with {frames}.",
                source,
                first + 1,
                60 * overlap[first],
                remedy,
            )
        )


def pair(given: ArrayLike, name: str, form: str) -> np.ndarray:
    """Two arrays of one length, from a Python caller."""
    try:
        arrays = np.array(given, dtype=float)
        if arrays.ndim == 2 and len(arrays) == 2:
            return arrays
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a path, or {form} as two arrays of one length.")
