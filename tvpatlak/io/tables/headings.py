"""What a heading means. It is understood whole, or not at all.

A heading is a name of one quantity in `spellings.toml`, any of that quantity's qualifiers, and at most one unit, with
nothing left over: no other word, digit or operator. Case, brackets, commas, stops, underscores and hyphens between
letters do not count.
"""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

from tvpatlak.io.tables import units
from tvpatlak.io.tables.text import spaced

# The quantities, and what a qualifier can say of them.
TIME, START, END, DURATION = "time", "start", "end", "duration"
PARENT, INPUT, PLASMA, WHOLE, ACTIVITY = CURVES = "parent plasma", "input", "plasma", "whole blood", "activity"
FRACTION, RATIO, INVERSE_RATIO = SHARES = "parent fraction", "plasma ratio", "blood ratio"
COUNTS, UNNEEDED = "counts", "unneeded"
INJECTION, SCAN_START, TIME_ZERO = MOMENTS = "the injection", "the scan's start", "time zero"
CLOCK, ELAPSED, UNCORRECTED, VENOUS, SPREAD = "clock", "elapsed", "uncorrected", "venous", "spread"

SPELLINGS = tomllib.loads(Path(__file__).with_name("spellings.toml").read_text(encoding="utf-8"))
LONGEST = 30  # words and signs in a heading


@dataclass(frozen=True)
class Heading:
    """`role` is its quantity, or '' if it is not understood. `says` is what its qualifiers add."""

    role: str = ""
    says: frozenset[str] = frozenset()

    @property
    def moment(self) -> str | None:
        """From when a time counts, or to when a curve is decay-corrected."""
        return next((moment for moment in MOMENTS if moment in self.says), None)


@lru_cache(maxsize=10_000)
def tokens(text: str) -> tuple[str, ...]:
    """The words, numbers and signs that count."""
    text = re.sub(r"(?<![mlLg])\^|\^(?![-−\d])", "*", text)  # a power belongs to a unit only
    text = spaced(units.symbols(text)).casefold()
    text = re.sub(r"(?<=[^\W\d])-(?=[^\W\d])|[_,.()\[\]]", " ", text)
    return tuple(re.findall(r"[^\W\d]+|\d+|\S", text))


def meaning(heading: str, table: str = "samples") -> Heading:
    """A time or an activity may go by its unit alone."""
    said = tokens(heading.removesuffix(":"))
    for role in SPELLINGS[table] if len(said) <= LONGEST else ():
        found = _meanings(said, phrases(table, role))
        is_named = "name" in found or CLOCK in found or ("unit" in found and role in (TIME, ACTIVITY))
        if is_named and found.count("unit") <= 1 and len({*found} & {*MOMENTS, UNCORRECTED}) <= 1:
            return Heading(SPREAD if SPREAD in found else role, frozenset(found) | {role})
    return Heading()


@cache
def phrases(table: str, role: str) -> dict[tuple[str, ...], str]:
    """All that a heading of this quantity may hold, and what each says."""
    own = dict(SPELLINGS[table][role])
    shared = SPELLINGS["kinds"].get(own.pop("kind", ""), {})
    return {tokens(phrase): says for says, listed in [*shared.items(), *own.items()] for phrase in _expanded(listed)}


def _expanded(listed: str) -> Iterator[str]:
    for phrase in listed.split(","):
        parts = re.split(r"\{(\w+)\}", phrase)  # every other one is a list's name
        choices = [SPELLINGS["lists"][part].split(",") if n % 2 else [part] for n, part in enumerate(parts)]
        yield from map("".join, product(*choices))


def _meanings(said: tuple[str, ...], phrases: Mapping[tuple[str, ...], str]) -> list[str]:
    """Of each phrase in turn, the longest first. Empty if anything is left over."""
    found = []
    while said:
        length = next((n for n in range(len(said), 0, -1) if said[:n] in phrases), 0)
        if not length:
            return []
        found.append(phrases[said[:length]])
        said = said[length:]
    return found
