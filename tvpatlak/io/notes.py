"""What a result rests on, and what was found on the way to it."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, Spelling, Text, named, sentences, spelt
from tvpatlak.io.findings import HARMLESS, UNKNOWN, Consequence, Finding, ki_effect
from tvpatlak.io.tables import units


@dataclass
class Notes:
    """Nothing is noted twice.

    Attributes:
        accepted: the names of findings that are not to stop the fit.
        told: what is worth a line of its own, though nothing is wrong.
        used: options that something has asked for.
    """

    accepted: Collection[str] = ()
    findings: list[Finding] = field(default_factory=list)
    assumed: list[Text] = field(default_factory=list)
    told: list[Text] = field(default_factory=list)
    used: set[str] = field(default_factory=set, repr=False)

    @property
    def stops(self) -> list[Finding]:
        return [finding for finding in self.leading_to(Consequence.STOP) if finding.name not in self.accepted]

    @property
    def overruled(self) -> list[Finding]:
        return [finding for finding in self.leading_to(Consequence.STOP) if finding.name in self.accepted]

    @property
    def cautions(self) -> list[Message]:
        """A line for each stop that was overruled, and for each warning."""
        overruled = [
            sentences(finding.message, Message("This stop is overruled by {accept}.", accept=finding.name))
            for finding in self.overruled
        ]
        return overruled + [finding.message for finding in self.leading_to(Consequence.WARNING)]

    @property
    def news(self) -> list[Text]:
        """A line for each thing that was put right, and all else that is told."""
        return [*(finding.message for finding in self.leading_to(Consequence.PUT_RIGHT)), *self.told]

    @property
    def warnings(self) -> list[str]:
        return list(map(str, self.cautions))

    @property
    def remarks(self) -> list[str]:
        return list(map(str, self.news))

    @property
    def assumptions(self) -> list[str]:
        return list(map(str, self.assumed))

    def leading_to(self, consequence: Consequence) -> list[Finding]:
        return [finding for finding in self.findings if finding.consequence is consequence]

    def assume(self, text: Text) -> None:
        if str(text) not in self.assumptions:
            self.assumed.append(text)

    def tell(self, text: Text) -> None:
        if str(text) not in map(str, self.told):
            self.told.append(text)

    def use(self, option: str) -> None:
        self.used.add(option)

    def find(self, name: str, seen: Text, effect: Text, remedy: Text, error: float, is_sure: bool = True) -> None:
        self.add([Finding(name, seen, effect, remedy, error, is_sure)])

    def put_right(self, name: str, seen: Text, done: Text) -> None:
        self.add([Finding(name, seen, done, "", HARMLESS, is_settled=True)])

    def add(self, findings: Iterable[Finding]) -> None:
        self.findings = list({str(finding): finding for finding in [*self.findings, *findings]}.values())

    def include(self, other: "Notes") -> None:
        self.add(other.findings)
        for text in other.assumed:
            self.assume(text)
        self.used |= other.used

    def spelt(self, spelling: Spelling) -> "Notes":
        """A copy to be shown, in which options are spelt this way for good."""
        return self._changed(lambda text: spelt(text, spelling))

    def reworded(self, change: Callable[[str], str]) -> "Notes":
        """A copy, with this change made to all of its words. Options stay data."""

        def changed(text: object) -> Text:
            if not isinstance(text, Message):
                return change(str(text))
            values = [value if isinstance(value, int | float) else changed(value) for value in text.values]
            return Message(text.template, *values, **text.advised)

        return self._changed(changed)

    def _changed(self, changed: Callable[[Text], Text]) -> "Notes":
        findings = [
            replace(one, seen=changed(one.seen), effect=changed(one.effect), remedy=changed(one.remedy))
            for one in self.findings
        ]
        return Notes(self.accepted, findings, list(map(changed, self.assumed)), list(map(changed, self.told)))


def resolve_unit(
    reader: Callable[[str], float | None], declared: str, override: str | None, what: str, option: str, notes: Notes
) -> float:
    """The factor for `what`, from the `option` if it is given, else from what the file declares. Nothing is guessed."""
    notes.use(option)
    own, example = reader(declared), units.EXAMPLES[reader]
    if override is None:
        if own is None:
            found = f"'{declared}' names none that is known" if declared.strip() else "none is stated"
            remedy = Message("State one, such as {}, there or with {}.", example, named(option))
            raise InputError(f"{what} needs a unit, and {found}.", remedy)
        return own
    factor = reader(override)
    if factor is None:
        raise InputError(named(option), f"is '{override}', which is not a known unit. Give one such as {example}.")
    used = Message("but {} says {}, which is used.", named(option), override)
    if own is not None and own != factor:
        effect = f"If the file is right, those values are {ki_effect(factor / own)}."
        remedy = Message("Leave out {}, or correct the file.", named(option))
        # The option is there to correct a file, so the difference is no sure sign of a fault.
        notes.find("units", sentences(f"{what} declares '{declared}',", used), effect, remedy, UNKNOWN, is_sure=False)
    elif own is None and reader is not units.time and (units.is_suv(declared) or units.is_uncalibrated(declared)):
        kind = "SUV" if units.is_suv(declared) else "no concentration of activity"
        seen = sentences(f"{what} declares '{declared}', which is {kind},", used)
        effect = "Unless that is true, or image and blood are in the very same unit, Ki is wrong by an unknown factor."
        remedy = Message("Leave out {}, and give the values as activity.", named(option))
        notes.find("units", seen, effect, remedy, UNKNOWN, units.is_suv(declared))  # converters write "counts" in error
    return factor
