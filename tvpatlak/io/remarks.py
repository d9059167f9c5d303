"""All in a blood table that was not used. The record says where it stands, and some of it is a finding.

A title or a note may name the patient, and outputs are handed on. So no such text is ever quoted.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.io import layout
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.tables import headings
from tvpatlak.io.tables.columns import Column
from tvpatlak.io.tables.headings import ACTIVITY, CURVES, FRACTION, SPREAD, VENOUS
from tvpatlak.io.tables.prose import OF_DECAY, Prose, alarms
from tvpatlak.io.tables.rows import LAST_ROW
from tvpatlak.io.tables.table import Table
from tvpatlak.io.tables.text import words

MOST_LISTED = 30
# Text that says only 'calibrated' or 'decay corrected' is most likely harmless. These words say that something is due.
DUE = re.compile(r"\b(un(corrected|calibrated)|dilut\w+|venous|no|not|non|never|without|pending|false|needs?|must)\b")
OF_METABOLITES = re.compile(r"parent|metabolit|unchanged|intact|fraction|anteil|hplc|\btlc\b")
OF_A_CORRECTION = re.compile(r"\bcorr|\bkorr|fa[ck]tor|dilut|calib|decay")
# Descriptions that bloodstream and the examples of BIDS give. They are about metabolites and dispersion, and not decay.
STANDARD = re.compile(r"radioactivity in (metabolite-corrected arterial plasma|uncorrected whole blood) samples")
BY_NAME = Message("Correct the table, or, if the input's column is as it should be, name it with {blood_column}.")
_CHANGES = {headings.PARENT, headings.UNCORRECTED, VENOUS, headings.INJECTION, headings.SCAN_START}


@dataclass(frozen=True)
class _Remark:
    place: str
    text: str


def note_the_rest(table: Table, used: Sequence[Column], options: ReadOptions, notes: Notes) -> None:
    """The option `blood_decay` settles what may be about decay, and `blood_column` all else."""
    name = table.path.name
    unused = [column for column in table.columns if column not in used and column.filled.any()]
    statements = [_on_line(line, text) for line, text in table.text if text not in table.prose.rest]
    unread = [_on_line(line, text) for line, text in table.text if text in table.prose.rest]
    others = [*(_on_line(*row) for row in table.summaries), *_in_cells(table, unused), *_in_sidecar(table, used)]
    unread += [remark for remark in others if not _is_idle(remark.text, table)]
    _list(f"Columns in {name} that give no samples", [_in_words(column, table) for column in unused], notes)
    _list(f"Statements in {name} that are followed", [remark.place for remark in statements], notes)
    _list(f"Text in {name} that is not read", [remark.place for remark in unread], notes)

    is_named = any(is_called(column.heading, options.blood_column) for column in used)
    unknown_headings = [_Remark(_in_words(one, table), one.heading) for one in used if not one.meaning.role]
    for remark in [*unread, *unknown_headings, *_in_name(table)]:
        _check_words(remark, name, is_named, options, notes)
    if is_named:
        return
    for column in unused:
        if column.is_numeric and not _is_harmless(column, table):
            may_bear = _may_bear_on_the_input(column, used)
            which = f"the column '{column.heading}'" if may_bear else _in_words(column, table)
            seen = f"In {name}, {which} holds numbers that are not understood, and are not used."
            notes.find("table-column", seen, "If the input needs them, Ki is wrong.", BY_NAME, UNKNOWN, may_bear)
    said = table.prose.says(CURVES).union(*(column.meaning.says for column in used))
    if VENOUS in said and not options.late_samples_only:
        effect = "Veins lag and flatten the arterial peak, so Ki may be 10% off, or more."
        remedy = Message(
            "Use them only to scale a curve, with {population}. If they are arterialised, give {blood_column}."
        )
        only_scale_a_pool = options.blood_mask is not None  # by then, veins have nearly caught up
        notes.find("venous", f"The samples in {name} are venous.", effect, remedy, UNKNOWN, not only_scale_a_pool)


def _check_words(remark: _Remark, name: str, is_named: bool, options: ReadOptions, notes: Notes) -> None:
    found = alarms(remark.text) - ({"venous"} if options.late_samples_only else set())
    listed = " and ".join(f"'{word}'" for word in sorted(found))
    seen = f"In {name}, {remark.place} says {listed}, in text that is not understood and is not acted on."
    is_due = bool(DUE.search(words(remark.text)))
    if found & {"decay", "decayed", "uncorrected"} and options.blood_decay is None:
        effect = "The values are taken as decay-corrected; if they are not, Ki is too high, by about 20% for FDG."
        notes.find("table-text", seen, effect, Message("Say which is true with {blood_decay}."), UNKNOWN, is_due)
    elif found - (OF_DECAY if options.blood_decay is not None else set()) and not is_named:
        effect = "If the input needs a correction, Ki is wrong by as much."
        notes.find("table-text", seen, effect, BY_NAME, UNKNOWN, is_due)


def _may_bear_on_the_input(column: Column, used: Sequence[Column]) -> bool:
    """By its heading: it is about metabolites or a correction, which the columns that are used do not allow for."""
    heading = words(column.heading)
    if OF_METABOLITES.search(heading):
        return not any(other.role in (FRACTION, headings.PARENT) for other in used)
    is_corrected = any(re.search(r"\b(corrected|calibrated|dc)\b", words(other.heading)) for other in used)
    return bool(OF_A_CORRECTION.search(heading)) and not is_corrected


def is_called(heading: str, name: str | None) -> bool:
    """A name may leave out what stands in brackets."""
    forms = (heading, re.sub(r"[(\[].*", "", heading))
    return name is not None and headings.tokens(name) in map(headings.tokens, forms)


def _list(kind: str, places: Iterable[str], notes: Notes) -> None:
    if places := list(dict.fromkeys(places)):
        notes.assume(f"{kind}: {', '.join(places[:MOST_LISTED])}{' and more' if len(places) > MOST_LISTED else ''}.")


def _on_line(line: int, text: str) -> _Remark:
    return _Remark(f"line {line}" if line < LAST_ROW else "a sheet's name, a comment or another sheet", text)


def _in_words(column: Column, table: Table) -> str:
    """A heading that is understood holds only our own words, and may be quoted."""
    return f"'{column.heading}'" if column.meaning.role else f"column {table.columns.index(column) + 1}"


def _in_cells(table: Table, unused: Sequence[Column]) -> list[_Remark]:
    """Each different note in the columns of text."""
    return [
        _Remark(_in_words(column, table), f"{column.heading}: {cell}")
        for column in unused
        if not column.is_numeric
        for cell in dict.fromkeys(np.array(column.cells)[column.filled].tolist())
    ]


def _is_idle(text: str, table: Table) -> bool:
    """Away from the title nothing is acted on, so only a statement that changes nothing can pass unlisted."""
    prose = Prose.of([text], table.path)
    return "corrected" in prose.stated or (bool(prose.titles) and not prose.says(CURVES) & _CHANGES)


def _in_sidecar(table: Table, used: Sequence[Column]) -> list[_Remark]:
    """Fields on decay, and the descriptions of the curves."""
    fields = layout.read_json(layout.sidecars(table.path))
    texts = [f"{key}: {value}" for key, value in fields.items() if "decay" in key.lower()]
    for column in used:
        description = layout.about_column(table.path, column.heading, "Description")
        if column.role in CURVES and description and not STANDARD.search(description.lower()):
            texts.append(description)
    return [_Remark("its sidecar", text) for text in texts]


def _in_name(table: Table) -> list[_Remark]:
    """Files are often called 'corrected', so a name counts only if it denies that."""
    denies = re.search(r"\b(un|not? |non )(decay )?corr", words(table.path.stem))
    return [_Remark("its name", table.path.stem)] if denies else []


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
