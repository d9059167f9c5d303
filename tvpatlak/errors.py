"""Errors that the command line reports in one message, and helpers to word them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Literal


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy. Exit status 2."""


class RunError(RuntimeError):
    """Work that failed on good input, such as a notebook whose kernel died. Exit status 1."""


class ReportError(RunError):
    """The quality report failed, but the maps were saved."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, and lists them all."""
    valid = list(valid)
    nearest = get_close_matches(name.lower(), valid, n=1, cutoff=0.5)
    listed = f"Choose from: {', '.join(valid)}."
    return f"Did you mean '{nearest[0]}'? {listed}" if nearest else listed


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high` that an option accepts, and any `words` that it takes in their place."""

    low: float
    high: float
    words: tuple[str, ...] = ()
    whole: bool = False

    def parse(self, name: str, value: object) -> float | str:
        """The value may arrive as text."""
        text = str(value).strip().lower()
        if text in self.words:
            return text
        with suppress(ValueError, OverflowError):
            number = int(text) if text.isdecimal() else float(text)
            if self.low <= number <= self.high and not self.whole:
                return float(number)
            if self.low <= number <= self.high and number == int(number):
                return int(number)
        kind = "whole number" if self.whole else "number"
        others = "".join(f", or '{word}'" for word in self.words)
        raise InputError(f"{name} is '{value}'. Give a {kind} from {self.low:g} to {self.high:g}{others}.")


@dataclass(frozen=True)
class Doubt:
    """Something that may make Ki wrong: what was seen, what it does to Ki, and what settles it.

    `topic` names the plot of the quality report that reveals it, if one does. `minutes` are times to mark there.
    """

    topic: Literal["input", "decay", "curve", "dropout", "mask", "motion", "fit"]
    seen: str
    effect: str
    remedy: str
    minutes: tuple[float, ...] = ()

    def __str__(self) -> str:
        return " ".join(f"{self.seen} {self.effect} {self.remedy}".split())


@dataclass
class Notes:
    """What a result rests on, and what may be wrong with it. `warnings` holds each of the `doubts` as one line."""

    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def include(self, other: "Notes") -> None:
        for text in other.assumptions:
            self.assume(text)
        for doubt in other.doubts:
            self.warn(doubt)

    def warn(self, doubt: Doubt | str) -> None:
        if isinstance(doubt, str):
            doubt = Doubt("fit", doubt, "", "")
        if str(doubt) not in self.warnings:
            self.warnings.append(str(doubt))
            self.doubts.append(doubt)


def ki_effect(ratio: float) -> str:
    """Words for a Ki that is `ratio` times what it should be."""
    if not 0 < ratio < 100:
        return "meaningless"
    if ratio > 2:
        return f"{ratio:.2g} times too high"
    if abs(ratio - 1) < 0.01:
        return "off by under 1%"
    return f"{abs(ratio - 1):.0%} too {'high' if ratio > 1 else 'low'}"
