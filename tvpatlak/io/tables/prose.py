"""The text around a table. Prose is not read: a line is acted on only if all of it is one of a few statements."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from tvpatlak._shared.errors import InputError
from tvpatlak.io.tables import units
from tvpatlak.io.tables.headings import CURVES, TIME, Heading, meaning
from tvpatlak.io.tables.text import words

# Any other text is a finding if it has one of these words.
OF_DECAY = {"decay", "decayed", "corrected", "correction", "uncorrected"}
ALARMS = OF_DECAY | {"calibration", "calibrated", "uncalibrated", "dilution", "diluted", "factor", "venous"}

_IS = r"\s*(?::=|[:=]|\bat\b|\s)\s*"
_TIME_OF_DAY = r"(?:[\d./-]+[ T])?\d\d?:[\d:.]+(?: ?[ap]m)?"
_STATEMENTS = {
    "injected": rf"(?:injection|injected|injection[ _]time|time of injection){_IS}({_TIME_OF_DAY})",
    "began": r"scan_start_time := (.*)",
    "isotope": rf"(?:isotope|radionuclide){_IS}(\S+)",
    "time_unit": rf"time[ _]?units?{_IS}([a-z]+)",
    "activity_unit": rf"(?:activity[ _]?|calibration[ _]?)?units?{_IS}(\S+)",
    "corrected": rf"decay[ _]?correct(?:ion|ed){_IS}(?:yes|true)",
    "uncorrected": r"decay_correction\s*:=\s*(no)",
}


@dataclass(frozen=True)
class Prose:
    """What the statements say, and the `rest`. `titles` are the statements that read as headings."""

    stated: dict[str, str]
    titles: dict[str, Heading]
    rest: list[str]

    @classmethod
    def of(cls, lines: Iterable[str], path: Path) -> "Prose":
        stated: dict[str, str] = {}
        titles: dict[str, Heading] = {}
        rest = []
        for line in lines:
            if found := _statement(line):
                key, value = found
                if stated.setdefault(key, value).lower() != value.lower():
                    raise InputError(
                        f"{path} has two statements of its {key.replace('_', ' ')} that differ. Remove one."
                    )
            elif parts := _as_headings(line):
                titles |= parts
            else:
                rest.append(line)
        return cls(stated, titles, rest)

    def unit(self, of_time: bool) -> str:
        """The text that states a unit of time, or of activity."""
        reader, key = (units.time, "time_unit") if of_time else (units.sample_activity, "activity_unit")
        return next((text for text in (self.stated.get(key, ""), *self.titles) if reader(text)), "")

    def says(self, roles: Iterable[str]) -> frozenset[str]:
        """What the titles about these quantities say."""
        return frozenset().union(*(title.says for title in self.titles.values() if title.role in roles))


def alarms(text: str) -> set[str]:
    return {alarm for alarm in ALARMS if re.search(rf"\b{alarm}s?\b", words(text))}


def _statement(line: str) -> tuple[str, str] | None:
    for key, pattern in _STATEMENTS.items():
        if found := re.fullmatch(pattern, line, flags=re.IGNORECASE):
            return key, "yes" if key == "corrected" else found[1]
    return None


def _as_headings(line: str) -> dict[str, Heading]:
    """A line such as 'Time in min, activity in kBq/mL', if all of it, or of each clause, is a heading."""
    for clauses in ([line], re.split(r"[,;]", line)):
        titles = {clause: meaning(re.sub(r"(?i)\b(are|is)\b", "", clause)) for clause in clauses}
        titles = {clause: title if title.role else meaning(f"activity {clause}") for clause, title in titles.items()}
        if all(title.role in (TIME, *CURVES) for title in titles.values()):
            return titles
    return {}
