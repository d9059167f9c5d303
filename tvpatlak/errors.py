"""Errors that the command line reports in one message, and helpers to word them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

from tvpatlak.messages import Text, keyword, sentences, spelt


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy. Exit status 2."""

    def __init__(self, *parts: Text) -> None:
        self.message = sentences(*parts)
        super().__init__(str(self.message))

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the message, after any note. Our own lines of code would only hide it."""
        return [*getattr(self, "__notes__", []), f"InputError: {self}"]


class RunError(RuntimeError):
    """Work that failed on good input, such as a notebook whose kernel died. Exit status 1."""


class ReportError(RunError):
    """The quality report failed, but the maps were saved."""


@contextmanager
def naming_keywords() -> Iterator[None]:
    """A refusal within this block names options as Python takes them."""
    try:
        yield
    except InputError as error:
        error.args = (spelt(error.message, keyword),)
        raise


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, and lists them all."""
    valid = list(valid)
    nearest = get_close_matches(name.lower(), valid, n=1, cutoff=0.5)
    listed = f"Choose from: {', '.join(valid)}."
    return f"Did you mean '{nearest[0]}'? {listed}" if nearest else listed


def from_above(name: str, purpose: str) -> Any:
    """Something in `beyond/`, which the paper's part reaches only by name, and can do without."""
    if not (find_spec("tvpatlak.scan") and find_spec("tvpatlak.beyond")):
        raise InputError(
            f"{purpose} needs the folders scan/ and beyond/, which this copy lacks. Install tvpatlak whole."
        )
    return resolve_name(f"tvpatlak.beyond.{name}")


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high` that an option accepts, and any `words` that it takes in their place."""

    low: float
    high: float
    words: tuple[str, ...] = ()
    whole: bool = False

    def parse(self, name: Text, value: object) -> float | str:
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
        raise InputError(name, f"is '{value}'. Give a {kind} from {self.low:g} to {self.high:g}{others}.")
