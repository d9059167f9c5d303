"""All in a blood table that was not used. It is quoted in the record, and some of it is a finding."""

import re
from collections.abc import Sequence

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.scan.read import layout
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.tables import headings
from tvpatlak.scan.tables.columns import Column
from tvpatlak.scan.tables.headings import ACTIVITY, CURVES, SPREAD, VENOUS
from tvpatlak.scan.tables.prose import OF_DECAY, Prose, alarms
from tvpatlak.scan.tables.table import Table
from tvpatlak.scan.tables.text import words

MOST_QUOTED, LONGEST_QUOTE = 30, 150  # items, and characters of each
BLOODSTREAMS_AIF = "radioactivity in metabolite-corrected arterial plasma samples"
_CHANGES = {headings.PARENT, headings.UNCORRECTED, VENOUS, headings.INJECTION, headings.SCAN_START}


def note_the_rest(table: Table, used: Sequence[Column], options: ReadOptions, notes: Notes) -> None:
    """--blood-decay settles what may be about decay, and --blood-column all else."""
    name = table.path.name
    unused = [column for column in table.columns if column not in used and column.filled.any()]
    cells = [f"{column.heading}: {cell}" for column in unused if not column.is_numeric for cell in _entries(column)]
    unread = [*table.prose.rest, *_unstated(table, [*table.summaries, *cells, *_in_sidecar(table, used)])]
    _quote(f"Columns in {name} that give no samples", [column.heading for column in unused], notes)
    _quote(f"Statements in {name}", [line for line in table.text if line not in table.prose.rest], notes)
    _quote(f"Text in {name} that is not read", unread, notes)

    is_named = any(is_called(column.heading, options.blood_column) for column in used)
    by_name = "Correct the table, or, if the input's column is as it should be, name it with --blood-column."
    unknown_headings = [column.heading for column in used if not column.meaning.role]
    for text in [*unread, *unknown_headings, *_in_name(table)]:
        found = alarms(text) - ({"venous"} if options.late_samples_only else set())
        seen = f"'{text[:LONGEST_QUOTE]}' in {name} is not understood, and is not acted on."
        if found & {"decay", "decayed", "uncorrected"} and options.blood_decay is None:
            effect = "The values are taken as decay-corrected; if they are not, Ki is too high, by about 20% for FDG."
            notes.warn("input", seen, effect, "Say which is true with --blood-decay.")
        elif found - (OF_DECAY if options.blood_decay is not None else set()) and not is_named:
            notes.warn("input", seen, "If the input needs a correction, Ki is wrong by as much.", by_name)
    if is_named:
        return
    for column in unused:
        if column.is_numeric and not _is_harmless(column, table):
            seen = f"In {name}, the numeric column '{column.heading}' is not understood, and is not used."
            notes.warn("input", seen, "If the input needs it, Ki is wrong.", by_name)
    said = table.prose.says(CURVES).union(*(column.meaning.says for column in used))
    if VENOUS in said and not options.late_samples_only:
        effect = "Veins lag and flatten the arterial peak, so Ki may be 10% off, or more."
        remedy = "Use them only to scale a curve, with --population. Or accept the column by name, with --blood-column."
        notes.warn("input", f"The samples in {name} are venous.", effect, remedy)


def is_called(heading: str, name: str | None) -> bool:
    """A name may leave out what stands in brackets."""
    forms = (heading, re.sub(r"[(\[].*", "", heading))
    return name is not None and headings.tokens(name) in map(headings.tokens, forms)


def _quote(kind: str, items: Sequence[str], notes: Notes) -> None:
    if items:
        listed = ", ".join(f"'{item[:LONGEST_QUOTE]}'" for item in items[:MOST_QUOTED])
        notes.assume(f"{kind}: {listed}{' and more' if len(items) > MOST_QUOTED else ''}.")


def _entries(column: Column) -> list[str]:
    return list(dict.fromkeys(cell for cell, is_filled in zip(column.cells, column.filled, strict=True) if is_filled))


def _unstated(table: Table, texts: Sequence[str]) -> list[str]:
    """Away from the title nothing is acted on, so only a statement that changes nothing can pass unquoted."""

    def is_idle(text: str) -> bool:
        prose = Prose.of([text], table.path)
        return "corrected" in prose.stated or (bool(prose.titles) and not prose.says(CURVES) & _CHANGES)

    return [text for text in texts if not is_idle(text)]


def _in_sidecar(table: Table, used: Sequence[Column]) -> list[str]:
    """Fields on decay, and the descriptions of the curves. bloodstream's are fixed, and say what its format does."""
    fields = layout.read_json(layout.sidecars(table.path))
    texts = [f"{key}: {value}" for key, value in fields.items() if "decay" in key.lower()]
    for column in used:
        description = layout.about_column(table.path, column.heading, "Description")
        if column.role in CURVES and description and not description.lower().endswith(BLOODSTREAMS_AIF):
            texts.append(description)
    return texts


def _in_name(table: Table) -> list[str]:
    """Files are often called 'corrected', so a name counts only if it denies that."""
    return [table.path.stem] if re.search(r"\b(un|not? |non )(decay )?corr", words(table.path.stem)) else []


def _is_harmless(column: Column, table: Table) -> bool:
    """A heading that is understood, the spread of a column that is there, or a running number."""
    if column.role == SPREAD:  # 'SD (kBq/mL)' is that of whichever curve there is
        return ACTIVITY in column.meaning.says or any(role in table for role in column.meaning.says - {SPREAD})
    if column.role not in ("", ACTIVITY):
        return True
    try:
        values = column.numbers()
    except InputError:
        return False
    values = values[np.isfinite(values) & (values != 0)]
    return len(values) > 2 and bool(np.all(np.diff(values) == 1))
