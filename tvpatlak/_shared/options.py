"""What an option or a parameter accepts."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Text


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


def check_names(given: Mapping[str, object], names: Iterable[str], where: str = "") -> None:
    for name in given:
        if name not in names:
            raise InputError(f"There is no parameter '{name}'{where}. {suggest(str(name), names)}")


def is_list(value: object) -> bool:
    """Whether it holds several values in order, as a list, a range or an array does. An array of no axes does not."""
    is_iterable = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return is_iterable and not isinstance(value, str | bytes | Mapping | set)
