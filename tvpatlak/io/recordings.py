"""One blood table as series of samples, in minutes since injection and decay-corrected kBq/mL."""

import re
from bisect import bisect
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, Text, named
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io import layout, remarks
from tvpatlak.io.clock import (
    MAX_MINUTES,
    Clock,
    between,
    check_frames,
    frame_columns,
    is_time_of_day,
    read_minutes,
    time_of_day,
)
from tvpatlak.io.decay import Decay, Reference
from tvpatlak.io.findings import UNKNOWN, ki_effect
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.remarks import is_called
from tvpatlak.io.sources import is_bloodstreams, sources_of
from tvpatlak.io.tables import headings, units
from tvpatlak.io.tables.columns import Column
from tvpatlak.io.tables.headings import ACTIVITY, CURVES, INPUT, PARENT, PLASMA, RATIO, SHARES, WHOLE
from tvpatlak.io.tables.table import Table, lacking_columns, read_table
from tvpatlak.io.tables.text import words

WANTED = Message(
    "Give it headings such as 'time (min)' and 'plasma (kBq/mL)'. Or name the column of plasma with "
    "{blood_column}, and add {plasma_ratio} if it is whole blood, or {blood_units} if its unit is not "
    "a plain one."
)
DENSITY = {WHOLE: 1.06, PLASMA: 1.025, PARENT: 1.025}  # g/mL
USUAL_RISE = (-0.1, 1.0)  # minutes after the injection at which a bolus reaches the samples
SAME_MOMENT = 30  # seconds
PLAIN_OFFSET = 90  # seconds. Whether a smaller one is real is left to the image's bolus
MATTERS = 0.01  # of Ki


@dataclass(frozen=True)
class Recording:
    """One series of samples before it is pooled with others, in the units of `InputFunction`.

    A series of plasma has a `vague_heading` if that leaves open whether it is corrected for metabolites.
    """

    name: str
    kind: str
    time: np.ndarray
    values: np.ndarray
    vague_heading: str = ""


def read_blood_table(path: Path, chosen: str | None = None, wanted: Text = WANTED) -> Table:
    """A `chosen` column is taken whatever its heading. Then a time's need only have that word, or a unit."""

    def role_of(heading: str) -> str:
        role = headings.meaning(heading).role
        return ACTIVITY if is_called(heading, chosen) and role not in (*CURVES, *SHARES) else role

    def loosely(heading: str) -> str:
        role = role_of(heading)
        if role in ("", headings.UNNEEDED) and (units.time(heading) or "time" in words(heading).split()):
            return headings.TIME
        return role

    required, bare = ["time|start", "|".join([*CURVES, *SHARES, headings.COUNTS])], {2: ["time", "activity"]}
    try:
        table = read_table(path, role_of, required, wanted, bare)
    except InputError:
        if chosen is None:
            raise
        table = read_table(path, loosely, required, wanted, bare)
    if not all(any(role in table for role in either.split("|")) for either in required):  # by its row of units
        raise lacking_columns(path, [column.heading for column in table.columns], role_of, wanted)
    return table


def read_recordings(table: Table, options: ReadOptions, decay: Decay, in_suv: bool, notes: Notes) -> list[Recording]:
    """A series for each column that is needed, whose kind is a role.

    With `in_suv`, the image is in SUV as the tables are, and both stay so.
    """
    reader = _Reader(table, options, replace(decay, clock=_clock(table, decay.clock, notes)), in_suv, notes)
    recordings, used = [], []
    for source in sources_of(table, options, notes):
        try:
            recording = reader.series(source.column, source.kind)
        except InputError:
            if source.is_needed:
                raise
            continue
        recordings.append(replace(recording, vague_heading=source.column.heading if source.is_vague else ""))
        used += [source.column, *reader.time_columns(source.column)]
    used = [column for column in table.columns if column in used]
    remarks.note_the_rest(table, used, options, notes)
    return [recording for recording in recordings if recording.time.size]


def declared_unit(table: Table, column: Column) -> str:
    """Where a column's unit should be: in the table's sidecar, its heading, or a statement."""
    if stated := layout.about_column(table.path, column.heading, "Units"):
        is_per_ml = is_bloodstreams(table) and stated in ("Bq", "kBq")
        return f"{stated}/mL" if is_per_ml else stated
    if column.role in (headings.TIME, headings.START):
        if column.heading.lower() == "time" and _follows_bids(table.path):
            return "s"  # BIDS fixes it
        return column.heading if units.time(column.heading) else table.prose.unit(of_time=True) or column.heading
    if "unit" in column.meaning.says or re.search(r"bq|ci\b", column.heading.lower()):
        return column.heading
    return table.prose.unit(of_time=False) or column.heading


def without_padding(values: np.ndarray) -> int:
    """How many rows there are before those at the end that hold only zeros or nothing."""
    used = np.flatnonzero(np.nan_to_num(values))
    return int(used[-1]) + 1 if used.size else 0


def _follows_bids(path: Path) -> bool:
    """Then its times are seconds from time zero, to which it is also decay-corrected."""
    return path.name.lower().endswith(("_blood.tsv", "_bloodproc.tsv", "_inputfunction.tsv"))


def _clock(table: Table, clock: Clock, notes: Notes) -> Clock:
    """The scan's clock, with a time of injection that the table states above its times of day."""
    injected = time_of_day(table.prose.stated.get("injected"))
    if injected is None or not any(column.role == "time" and is_time_of_day(column, clock) for column in table.columns):
        return clock
    own_zero = injected - 60 * clock.injection
    if clock.time_zero is None:
        notes.assume(f"Times of day in {table.path.name} count from the time of injection that it states.")
        return replace(clock, time_zero=own_zero)
    if abs(offset := between(clock.time_zero, own_zero)) > SAME_MOMENT:
        seen = f"{table.path.name} puts the injection {offset:+.0f} s from where the image's sidecar does."
        effect = "If the two clocks differ, the input is shifted by as much, and Ki is wrong."
        remedy = Message("Give time zero on the table's clock with {time_zero}.")
        notes.find("blood-times", seen, effect, remedy, UNKNOWN, is_sure=abs(offset) > PLAIN_OFFSET)
    return clock


@dataclass(frozen=True)
class _Reader:
    table: Table
    options: ReadOptions
    decay: Decay
    in_suv: bool
    notes: Notes

    def series(self, column: Column, kind: str) -> Recording:
        path, name = self.table.path, self.table.path.name
        values = self._share(column) if kind in SHARES else self._activity(column, kind)
        timed_by = self.time_columns(column)[0]
        time, duration = self._times(column)
        count = self._rows_in_use(values, time, kind)
        time, values = time[:count], values[:count]
        if (untimed := np.isnan(time) & np.isfinite(values)).any():
            raise InputError(
                f"{path}, line {column.lines[untimed.argmax()]} has a value but no time. Add it, or delete the row."
            )
        if (np.abs(time) > MAX_MINUTES).any():
            raise InputError(f"{path} has times more than 14 days from time zero. Check their unit.")

        origin = self._origin(timed_by)
        time = time + (origin or 0) - self.decay.clock.injection
        known = np.isfinite(values)
        time, values = time[known], values[known]
        if duration is not None and known.any():
            check_frames(time, duration[:count][known], path)
            curve = InputFunction.from_means(Frames(time, duration[:count][known]), values)
            time, values = curve.time, curve.activity
        if kind not in SHARES and known.any():
            if origin is None:
                self._check_origin(time, values)
            values = values * self.decay.factors(self._reference(column, origin), time, path)
        if kind == headings.INVERSE_RATIO:
            return Recording(name, RATIO, time, 1 / values)
        return Recording(name, kind, time, values)

    def time_columns(self, column: Column) -> list[Column]:
        """Those that time a curve: the nearest run of them to its left, or else to its right. The best comes first."""
        columns = self.table.columns
        timing = [index for index, other in enumerate(columns) if other.role == "time" and other.filled.any()]
        if not timing:
            frames = [self.table[role] for role in ("start", "end", "duration") if role in self.table]
            is_moment = len(frames) == 1 and "sample" in words(frames[0].heading)
            if len(frames) < 2 and not is_moment:  # as in 'sample start'
                raise InputError(f"{self.table.path} has no times, or starts without ends or durations.", WANTED)
            return frames
        # A clock column beside elapsed times is only a record of them, wherever it stands.
        curves = [index for index, other in enumerate(columns) if other.role in (*CURVES, *SHARES)]
        elapsed = [index for index in timing if not columns[index].has_colons]
        runs: dict[int, list[int]] = {}  # by the number of curves to their left
        for index in timing:
            if index in elapsed or not elapsed or index < curves[-1]:
                runs.setdefault(bisect(curves, index), []).append(index)
        place = curves.index(columns.index(column))
        if 0 in runs:
            run = runs[max(key for key in runs if key <= place)]
        else:  # each curve comes before its times
            run = runs[min((key for key in runs if key > place), default=max(runs))]
        clocks = sorted((columns[index] for index in run), key=lambda other: is_time_of_day(other, self.decay.clock))
        return [columns[index] for index in run if index in elapsed] or clocks[:1]

    def _times(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        """Minutes from the column's origin, and the durations if its values are means over frames."""
        first, *others = self.time_columns(column)
        override, option, clock = self.options.blood_time_units, "blood_time_units", self.decay.clock
        if first.role != "time" and others:
            return frame_columns(self.table, override, option, clock, self.notes)

        def minutes(timing: Column) -> np.ndarray:
            return read_minutes(timing, declared_unit(self.table, timing), override, option, clock, self.notes)

        time = minutes(first)
        for other in others:
            offset = (self._origin(other) or 0) - (self._origin(first) or 0)
            if (np.abs(minutes(other) + offset - time) > 6 * ROUNDING).any():
                raise InputError(
                    f"{self.table.path} has two columns that could be the time, and they differ: '{first.heading}' "
                    f"and '{other.heading}'. Remove or rename one."
                )
        return time, None

    def _origin(self, timing: Column) -> float | None:
        origin = self.decay.clock.origin(timing)
        if origin is None and _follows_bids(self.table.path):
            return 0.0
        titled = headings.Heading(headings.TIME, self.table.prose.says([headings.TIME]))
        return self.decay.clock.moment(titled.moment) if origin is None else origin

    def _rows_in_use(self, values: np.ndarray, time: np.ndarray, kind: str) -> int:
        count = without_padding(values)
        if kind not in SHARES and count and (time[count:][values[count:] == 0] > 0).any():
            self.notes.assume(
                f"The last {len(time) - count} rows of {self.table.path.name} hold only zeros or nothing."
            )
        return count

    def _activity(self, column: Column, kind: str) -> np.ndarray:
        if self.in_suv:
            return column.numbers()
        table, given = self.table, self.options.blood_units
        declared = declared_unit(table, column)
        if column.role == INPUT and PLASMA in table and not units.sample_activity(declared):
            declared = declared_unit(table, table[PLASMA])
        what = f"The {kind} column of {table.path}"
        factor = resolve_unit(units.sample_activity, declared, given, what, "blood_units", self.notes)
        values = factor * column.numbers()
        if (sentinel := values < -np.nanmax(values)).any() and np.nanmax(values) > 0:
            raise InputError(f"{column.where(int(sentinel.argmax()))} is far below zero. If it marks a gap, write n/a.")
        commented = table.prose.unit(of_time=False)
        if commented and given is None and units.sample_activity(commented) != units.sample_activity(declared):
            ratio = (units.sample_activity(commented) or 1) / (units.sample_activity(declared) or 1)
            seen = (
                f"{table.path.name} gives two units of activity: '{declared}', which is used, and another in its text."
            )
            effect = f"If the other is right, Ki is {ki_effect(ratio)}."
            self.notes.find("units", seen, effect, Message("Give {blood_units}."), ratio - 1)
        if not units.activity(given or declared):
            self.notes.assume(f"Activity per gram is made per mL with a density of {DENSITY[kind]} g/mL for {kind}.")
            values = values * DENSITY[kind]
        return values

    def _share(self, column: Column) -> np.ndarray:
        declared = f"{layout.about_column(self.table.path, column.heading, 'Units')} {column.heading}"
        values = column.fractions(in_percent=bool(re.search(r"%|percent", declared.lower())))
        if column.role != headings.FRACTION:
            values[values == 0] = np.nan  # nothing over nothing, before the bolus
            wrong, fault = (values < 0.05) | (values > 20), "is not a ratio of plasma and whole blood. Correct it."
        elif np.nanmax(values) <= 0.0105:
            wrong, fault = values > 0, "is 1% or less. If it is a fraction and no percentage, take % from the heading."
        else:
            wrong = (values < 0) | (values > 1.05)
            fault = "is not a fraction from 0 to 1. Correct it, or put % in the heading."
        if wrong.any():
            raise InputError(f"{column.where(int(wrong.argmax()))} {fault}")
        return values

    def _reference(self, column: Column, origin: float | None) -> Reference:
        """The time to which a column is decay-corrected."""
        path, clock = self.table.path, self.decay.clock
        if self.options.blood_decay is not None:
            self.notes.use("blood_decay")
            return self.options.blood_decay
        prose = self.table.prose
        says = column.meaning.says | prose.says(CURVES)
        if "uncorrected" in prose.stated and "corrected" not in prose.stated and not says & {*headings.MOMENTS}:
            self.notes.assume(f"{path.name} says that it is not decay-corrected, so it is corrected here.")
            return "none"
        if "uncorrected" in prose.stated or headings.UNCORRECTED in says:  # as of the draw, or of the counting?
            raise InputError(
                f"'{column.heading}' in {path} may not be decay-corrected.",
                Message("Say whether it is with {blood_decay}."),
            )
        if self.in_suv:  # whose dose has decayed as the sample has
            return "injection"
        stated = column.meaning.moment or headings.Heading(column.role, says).moment
        if stated in (headings.INJECTION, headings.SCAN_START):
            self.notes.assume(f"{path.name} says that it is decay-corrected to {stated}.")
            return "injection" if stated == headings.INJECTION else 60 * clock.scan_start
        self.notes.assume("Blood is taken to be decay-corrected to time zero.")
        ratio = 2 ** (clock.injection / (self.decay.half_life or np.inf))
        follows_bids = _follows_bids(path) and origin == 0
        if not stated and not follows_bids and abs(ratio - 1) > MATTERS:
            seen = (
                f"{path.name} does not say to when it is decay-corrected. Time zero is taken, which is "
                f"{abs(clock.injection):.3g} min {'before' if clock.injection > 0 else 'after'} the injection."
            )
            effect = f"If it is corrected to the injection, Ki is {ki_effect(ratio)}."
            remedy = Message("Give {blood_decay}, or {}.", named("blood_decay", 0), blood_decay="injection")
            self.notes.find("blood-decay", seen, effect, remedy, ratio - 1)
        return 0.0

    def _check_origin(self, time: np.ndarray, values: np.ndarray) -> None:
        """For a table that does not say whether it counts from time zero or from the injection."""
        injection, name = self.decay.clock.injection, self.table.path.name
        if not injection:
            return
        seen = f"Times in {name} are taken to count from time zero; the injection was at {60 * injection:+g} s."
        rise = time[values >= 0.2 * values.max()].min(initial=np.inf)
        if USUAL_RISE[0] <= rise <= USUAL_RISE[1] or 60 * abs(injection) <= SAME_MOMENT:
            self.notes.assume(seen)
        else:
            effect = "If they count from the injection, the input is shifted by as much, and Ki is wrong."
            remedy = "Put 'since injection' or 'from time zero' in their heading."
            self.notes.find("blood-times", seen, effect, remedy, UNKNOWN, is_sure=60 * abs(injection) > PLAIN_OFFSET)
