"""Which columns of a blood table are read, and what each of them holds."""

import re
from dataclasses import dataclass

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, named
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.remarks import is_called
from tvpatlak.io.tables import headings
from tvpatlak.io.tables.columns import Column
from tvpatlak.io.tables.headings import ACTIVITY, CURVES, INPUT, PARENT, PLASMA, RATIO, SHARES, WHOLE
from tvpatlak.io.tables.table import Table
from tvpatlak.io.tables.text import words

NEEDED_RUN = 3  # rows in a row without plasma. Fewer are a gap that whole blood need not fill
ByRole = dict[str, list[Column]]


@dataclass(frozen=True)
class Source:
    """A column to read.

    Attributes:
        kind: what it holds. That is its heading's role, unless the heading only says 'input' or 'activity'.
        is_needed: Ki depends on it. A fault in any other column is no reason to refuse the table.
        is_vague: it holds plasma, and its heading leaves open whether that is corrected for metabolites.
    """

    column: Column
    kind: str
    is_needed: bool
    is_vague: bool


def sources_of(table: Table, options: ReadOptions, notes: Notes) -> list[Source]:
    picked = _named_column(table, options.blood_column)
    if picked:
        notes.use("blood_column")
    by_role = _candidates(table, picked)
    for role in (PARENT, INPUT, PLASMA, *SHARES):
        _check_single(table, by_role[role])

    kinds = {role: role for role in (PARENT, PLASMA, WHOLE, *SHARES)}
    if by_role[INPUT] and not by_role[PARENT]:
        # An input that stands beside plasma has been derived from it.
        kinds[INPUT] = PARENT if by_role[PLASMA] or is_bloodstreams(table) else PLASMA
    has_a_clear_curve = any(by_role[role] for role in (PARENT, INPUT, PLASMA, WHOLE))
    if by_role[ACTIVITY] and (picked or not has_a_clear_curve):
        _check_single(table, by_role[ACTIVITY])
        kinds[ACTIVITY] = _kind_of_bare_activity(table, options, is_picked=bool(picked))
        notes.assume(f"'{by_role[ACTIVITY][0].heading}' in {table.path.name} is taken to be {kinds[ACTIVITY]}.")

    chosen = [(column, kind) for role, kind in kinds.items() for column in by_role[role]]
    if not any(column.role in CURVES for column, _ in chosen):
        _refuse_raw_counts(table)
    sources = [
        Source(column, kind, _is_needed(column, kind, chosen), kind == PLASMA and _is_vague(table, column, picked))
        for column, kind in chosen
    ]
    if any(source.is_needed for source in sources if source.column.role == WHOLE):
        _check_single(table, by_role[WHOLE])
    return sources


def is_bloodstreams(table: Table) -> bool:
    """Whether it is named as the program bloodstream names its results."""
    return table.path.name.lower().endswith("_inputfunction.tsv")


def _candidates(table: Table, picked: Column | None) -> ByRole:
    """The columns with figures. One that the user has picked takes the place of those that could do its job."""
    columns = [column for column in table.columns if column.has_figures]
    if picked:
        replaced = {picked.role}
        if picked.role in CURVES:
            replaced |= {PARENT, INPUT, PLASMA, ACTIVITY}
        columns = [column for column in columns if column is picked or column.role not in replaced]
    return {role: [column for column in columns if column.role == role] for role in (*CURVES, *SHARES)}


def _kind_of_bare_activity(table: Table, options: ReadOptions, is_picked: bool) -> str:
    """It is plasma, unless the user gives a ratio to whole blood, or the table's title or name says whole blood."""
    if options.plasma_ratio:
        return WHOLE
    is_titled_whole = WHOLE in table.prose.says(CURVES) or re.search(r"whole ?blood|\bwb\b", words(table.path.stem))
    return WHOLE if is_titled_whole and not is_picked else PLASMA


def _is_needed(column: Column, kind: str, chosen: list[tuple[Column, str]]) -> bool:
    """Whether it has rows that each better column lacks. Parent plasma is best, and plasma beats whole blood."""
    if kind in (WHOLE, RATIO, headings.INVERSE_RATIO):
        better, run = [PARENT, PLASMA], NEEDED_RUN
    else:
        better, run = [PARENT], 1
    others = [other for other, its_kind in chosen if its_kind in better and other is not column]
    return all(np.convolve(column.filled & ~other.filled, np.ones(run)).max() == run for other in others)


def _is_vague(table: Table, column: Column, picked: Column | None) -> bool:
    is_just_an_input = column.role == INPUT and not picked
    return is_just_an_input or not column.meaning.role or PARENT in table.prose.says(CURVES)


def _refuse_raw_counts(table: Table) -> None:
    for column in table.columns:
        if column.role == headings.COUNTS:
            raise InputError(
                f"{table.path} holds raw counter readings ('{column.heading}'), not activity concentrations. Calibrate "
                "and decay-correct them, and give them with times in seconds or minutes."
            )


def _named_column(table: Table, name: str | None) -> Column | None:
    fitting = [column for column in table.columns if column.has_figures and is_called(column.heading, name)]
    in_full = [column for column in fitting if headings.tokens(column.heading) == headings.tokens(name or "")]
    fitting = in_full or fitting
    if len(fitting) > 1:
        raise InputError(
            named("blood_column"),
            f"'{name}' fits two columns of {table.path}: '{fitting[0].heading}' and '{fitting[1].heading}'. "
            "Give a heading in full, or rename one.",
        )
    return fitting[0] if fitting else None


def _check_single(table: Table, columns: list[Column]) -> None:
    if len(columns) > 1:
        raise InputError(
            f"{table.path} has two columns that could be the {columns[0].role}: '{columns[0].heading}' and "
            f"'{columns[1].heading}'.",
            Message("Name one with {blood_column}."),
        )
