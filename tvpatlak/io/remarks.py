"""Whatever in a blood table was not understood: words in headings, lines of text, and other columns.

All of it is named in the record. It is a doubt unless it can be seen to be harmless, since no list of the ways to say
'not corrected' is complete.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from tvpatlak.errors import Doubt, InputError, Notes
from tvpatlak.io import bids, headings, units
from tvpatlak.io.columns import Column
from tvpatlak.io.tables import Table
from tvpatlak.io.text import vocabulary, words

# Words that say what a column plainly is.
_PLAIN = vocabulary(
    """a an and the of in per for with n plasma blood whole wholeblood wb cb cp ca aif input function if arterial art
    artery radial arterialized arterialised activity activities radioactivity act conc concentration
    concentrations value values curve tac ptac counts count sample samples total measured mean average manual auto
    automatic autosampler sampler continuous discrete online fitted fit calibrated cal tracer fdg f c fluorodeoxy
    glucose fluorodeoxyglucose parent unchanged intact unmetabolized unmetabolised authentic fraction fractions
    frac percent percentage ratio to over metabolite pf ppf bq kbq mbq pci nci uci mci ml cc ccm cm l ul g kg unit
    units subject sub patient population data level"""
)
_OF_TIME = vocabulary(
    """time times t midtime sampletime mid middle elapsed since after post from relative injection inj postinjection
    p i pi sampling draw drawn collection clock wallclock day date datetime timestamp uhrzeit zero timezero start
    starts begin onset end ends stop duration dur length dt frame frames s sec secs second seconds min mins minute
    minutes ms msec h hr hrs hour hours hh mm ss m point"""
)
# Words of a title that say nothing about the values.
_OF_TITLES = vocabulary(
    """study scan pet dynamic brain session ses participant id name no number date export exported created saved by
    on at is are file version sheet table report results lab laboratory operator centre center hospital site
    protocol isotope radionuclide weight height age sex male female dose injected sep baseline test retest visit
    page taken were was all this notes note comment comments"""
)
# The beginnings of words that announce a change of meaning, in several languages.
_ALARMS = r"""decay zerfall d[eé]croiss decai decad verval henfald sönderfall \w*[ck]orr[eiı] corr\b uncal dilu verdünn
    raw\b roh brut venous vein venös veineu factor faktor facteur multipl divi[ds] scal(e|ing) normali subtract offset
    shift delay lag\b behind ahead background suv cpm cps serum physical as.(counted|measured) metaboli parent thousand
    saturat wrong invalid clot ha?emoly exclu ignore contamina not\b without nicht ohne sans\b non\b niet ikke refer
    at.(the.)?(time.of.)?(the.)?(sampl|count|draw|measur|collect)"""
_ALARM = re.compile(rf"\b({'|'.join(_ALARMS.split())})")
_MULTIPLIER = re.compile(r"(?<![\w.])[x×*÷] ?\d|\d ?[x×](?!\w)|10\^|\b1 ?(:|in) ?\d\b(?!\d)", flags=re.IGNORECASE)
# Statements that the reader acts on, or that change nothing.
_KIND = r"(?:decay|background|dispersion|delay|dead ?time)"
_KINDS = rf"{_KIND}(?:(?: and)? {_KIND})*"
_REFERENCE = r"(?: (?:to|at) (?:the )?(?:time of (?:the )?)?(?:injection|time ?zero|t ?0)(?: time)?)"
_CORRECTED = re.compile(rf"\b(?:{_KINDS} corr(?:ected)?|corrected for {_KINDS}|dc)(?:{_REFERENCE}|(?! (?:to|at)\b))\b")
_METABOLITES = re.compile(
    r"\b(?:(?:not|no|non|un|without|before) )?(?:(?:metabolite|metab|parent(?: fraction)?) corr\w*|"
    r"(?:un)?corrected for metabolites?)\b"
)
_ABOUT_VALUES = vocabulary("values value activity activities samples counts times time data numbers concentrations")
OF_DECAY = vocabulary(
    """decay physical corr corrected correction uncorrected no not non un without before raw as counted"""
)
REMEDY = "Correct the table, or, if the column is as it should be, name it with --blood-column."


def doubt_the_rest(table: Table, used: Sequence[Column], settled: set[str], notes: Notes) -> None:
    """Words that are `settled` by the options raise no doubt."""
    name = table.path.name
    for column in used:
        if unknown := [word for word in _unknown_in_heading(column) if word not in settled]:
            seen = f"The heading '{column.heading}' in {name} has words that were not understood: {' '.join(unknown)}."
            notes.warn(Doubt("input", seen, _effect(column.heading), _remedy(column.heading)))
    for line in _described(table, used, settled):
        notes.warn(Doubt("input", f"The sidecar of {name} says '{line}'.", _effect(line), _remedy(line)))

    roles = {column.role for column in used}
    for line in table.text:
        if _may_bear(re.sub(r"\w+", lambda word: "" if word[0].lower() in settled else word[0], line), roles):
            seen = f"The line '{line[:150]}' in {name} was not understood, and is not acted on."
            notes.warn(Doubt("input", seen, _effect(line), _remedy(line)))
    unused = [column for column in table.columns if column not in used and column.filled.any()]
    for column in unused:
        if remark := _remark_on(column, roles):
            notes.warn(Doubt("input", f"In {name}, {remark}", _effect(remark), _remedy(remark)))


def record_the_rest(table: Table, used: Sequence[Column], notes: Notes) -> None:
    unused = [column.heading for column in table.columns if column not in used and column.filled.any()]
    for kind, items in (("Columns", unused), ("Summary rows", table.summaries), ("Lines of text", table.text)):
        if items:
            listed = ", ".join(f"'{item[:150]}'" for item in items[:30])
            notes.assume(f"{kind} in {table.path.name} that give no samples: {listed}.")


def decay_reference(text: str) -> str | None:
    """'injection' or 'zero', if the text says that values are decay-corrected to that moment."""
    found = re.search(rf"\bcorr\w*(?: for decay)?{_REFERENCE}", words(text))
    if not found or re.search(r"\b(not|no|un|non)\b", words(text)):
        return None
    return "injection" if "injection" in found[0] else "zero"


def _without_known_statements(text: str) -> str:
    return _CORRECTED.sub(" ", words(units.symbols(text)))


def _unknown_in_heading(column: Column) -> list[str]:
    text = _without_known_statements(_METABOLITES.sub(" ", words(units.symbols(column.heading))))
    known = _PLAIN
    if column.role not in (*headings.CURVES, headings.FRACTION, headings.RATIO, headings.INVERSE_RATIO):
        known = _PLAIN | _OF_TIME | ({"scan", "pet"} if "start" in text.split() else set())
    unknown = [word for word in text.split() if word not in known and not re.search(r"\d", word)]
    return unknown + [found[0] for found in _MULTIPLIER.finditer(column.heading)]


def _described(table: Table, used: Sequence[Column], settled: set[str]) -> Iterator[str]:
    """Descriptions in the table's sidecar that contradict how a column is read."""
    has_fraction = any(column.role == headings.FRACTION for column in used)
    for column in used:
        if column.role in headings.CURVES:
            text = bids.about_column(table.path, column.heading, "Description")
            undecayed = headings.says(text, "decay") is False and "decay" not in settled
            if undecayed or (has_fraction and headings.says(text, "metab|parent")):
                yield text[:150]


def _may_bear(line: str, roles: set[str]) -> bool:
    """Whether a line of text might change what the values mean."""
    text = _without_known_statements(line)
    if headings.FRACTION not in roles or not headings.says(line, "metab|parent"):
        text = re.sub(r"\bparent fractions?\b", " ", _METABOLITES.sub(" ", text))
    said = set(text.split())
    if _ALARM.search(text) or _MULTIPLIER.search(line) or headings.says(line, "decay") is False:
        return True
    if headings.ACTIVITY in roles and said & {"blood", "wb", "wholeblood"} and "plasma" not in said:
        return True  # a column of unnamed activity is taken for plasma
    if _CORRECTED.search(words(line)) and said & {"no", "false", "0"}:
        return True  # as in 'decay corrected: no'
    if said & {"time", "times", "clock"} and said & {"from", "since", "after", "before"} and "injection" not in said:
        return True
    # Names and codes are harmless. A sentence in words that we do not know may not be.
    ordinary = re.findall(r"(?<![\w./\\-])[^\W\dA-Z_]{3,}(?![\w/\\-]|\.\w)", line)
    unknown = [word for word in ordinary if word in said - _PLAIN - _OF_TIME - _OF_TITLES]
    return len(unknown) >= (2 if said & _ABOUT_VALUES else 3) or bool(re.search(r"[^\x00-\u024f\W\u03bc]{4}", line))


def _remark_on(column: Column, roles: set[str]) -> str:
    """Why a column that is not used might matter, if it might."""
    if not column.is_numeric:
        for row, cell in enumerate(column.cells):
            if _ALARM.search(_without_known_statements(cell)) or _MULTIPLIER.search(cell):
                return f"line {column.lines[row]} says '{cell[:80]}' under '{column.heading}', which is not acted on."
        denied = {cell.lower() for cell in column.cells} & {"no", "n", "false", "none"}
        if denied and _ALARM.search(words(column.heading)):
            return f"the column '{column.heading}' says no, which is not acted on."
        return ""
    understood = column.role not in ("", "unknown share", headings.ACTIVITY)
    is_other_metabolite = headings.FRACTION in roles and "metabolite" in words(column.heading)
    if understood or is_other_metabolite or _is_serial(column):
        return ""
    return f"the numeric column '{column.heading}' was not understood, and is not used."


def _is_serial(column: Column) -> bool:
    try:
        values = column.numbers()
    except InputError:
        return False
    values = values[np.isfinite(values) & (values != 0)]
    return len(values) > 2 and bool(np.all(np.diff(values) == 1))


def _effect(text: str) -> str:
    if re.search(r"decay|zerfall|croiss|uncorr", text.lower()):
        return "The values are taken as decay-corrected; if they are not, Ki is too high, by about 20% for FDG."
    return "If it means that the input needs a correction, Ki is wrong by as much."


def _remedy(text: str) -> str:
    return f"If decay is not corrected, give --blood-decay none. {REMEDY}" if "decay" in _effect(text) else REMEDY
