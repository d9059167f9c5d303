"""What a result rests on, and what may be wrong with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

from tvpatlak.errors import InputError
from tvpatlak.scan.tables import units

Topic = Literal["input", "decay", "curve", "dropout", "mask", "motion", "foci", "flattened", "fit"]


@dataclass(frozen=True)
class Finding:
    """Something that may make Ki wrong: what was seen, what it does to Ki, and what settles it.

    `topic` names the plot of the quality report that reveals it, if one does. `minutes` are times to mark there.
    """

    topic: Topic
    seen: str
    effect: str
    remedy: str
    minutes: tuple[float, ...] = ()

    def __str__(self) -> str:
        return " ".join(f"{self.seen} {self.effect} {self.remedy}".split())


@dataclass
class Notes:
    assumptions: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    used: set[str] = field(default_factory=set, repr=False)  # options that something has asked for
    remarks: list[str] = field(default_factory=list)  # worth a line of their own, though nothing is wrong

    @property
    def warnings(self) -> list[str]:
        """Each finding as one line."""
        return list(map(str, self.findings))

    def assume(self, text: str) -> None:
        self.include([text], [])

    def tell(self, text: str) -> None:
        self.remarks.append(text)

    def use(self, option: str) -> None:
        """By its name or its flag."""
        self.used.add(option.removeprefix("--").replace("-", "_"))

    def warn(self, topic: Topic, seen: str, effect: str, remedy: str) -> None:
        self.include([], [Finding(topic, seen, effect, remedy)])

    def include(self, assumptions: Iterable[str], findings: Iterable[Finding]) -> None:
        """Nothing is said twice."""
        self.assumptions = list(dict.fromkeys([*self.assumptions, *assumptions]))
        self.findings = list(dict.fromkeys([*self.findings, *findings]))


def ki_effect(ratio: float) -> str:
    """Words for a Ki that is `ratio` times what it should be."""
    if not 0 < ratio < 100:
        return "meaningless"
    if ratio > 2:
        return f"{ratio:.2g} times too high"
    if abs(ratio - 1) < 0.01:
        return "off by under 1%"
    return f"{abs(ratio - 1):.0%} too {'high' if ratio > 1 else 'low'}"


def resolve_unit(
    reader: Callable[[str], float | None], declared: str, override: str | None, what: str, flag: str, notes: Notes
) -> float:
    """The factor for `what`, from the user's `flag` if given, else from what the file declares. Nothing is guessed."""
    notes.use(flag)
    own, example = reader(declared), units.EXAMPLES[reader]
    if override is None:
        if own is None:
            found = f"'{declared}' names none that is known" if declared.strip() else "none is stated"
            raise InputError(f"{what} needs a unit, and {found}. State one, such as {example}, there or with {flag}.")
        return own
    factor = reader(override)
    if factor is None:
        raise InputError(f"{flag} is '{override}', which is not a known unit. Give one such as {example}.")
    if own is not None and own != factor:
        seen = f"{what} declares '{declared}', but {flag} says {override}, which is used."
        effect = f"If the file is right, those values are {ki_effect(factor / own)}."
        notes.warn("fit", seen, effect, f"Leave out {flag}, or correct the file.")
    elif own is None and reader is not units.time and (units.is_suv(declared) or units.is_uncalibrated(declared)):
        kind = "SUV" if units.is_suv(declared) else "no concentration of activity"
        seen = f"{what} declares '{declared}', which is {kind}, but {flag} says {override}, which is used."
        effect = "Unless that is true, or image and blood are in the very same unit, Ki is wrong by an unknown factor."
        notes.warn("fit", seen, effect, f"Leave out {flag}, and give the values as activity.")
    return factor
