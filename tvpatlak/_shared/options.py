"""How an option of a fit or a parameter of a study is declared and checked. Nothing heavy loads with this."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias, TypeVar

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message, Text, named

T = TypeVar("T")
IMAGE, INPUT, FIT, BEYOND, OUTPUTS = "image", "input function", "fit", "beyond the paper", "outputs"  # for --help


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


Accepts: TypeAlias = Range | tuple[str, ...] | Callable[[Any], Any]


@dataclass(frozen=True)
class About:
    """What an option means and accepts. One that has a `group` is also a flag, under that heading of the help."""

    help: str
    accepts: Accepts
    group: str
    value_name: str

    @property
    def shown(self) -> str:
        """What stands for its value in the help."""
        if self.accepts is bool:
            return "True|False"
        return "|".join(self.accepts) if isinstance(self.accepts, tuple) else self.value_name


def option(default: T, text: str, accepts: Accepts = str, group: str = "", value_name: str = "") -> T:
    """A field of `Options`. It accepts numbers in a range, one of some words, or what a function such as `str` does."""
    return field(default=default, metadata={"about": About(text, accepts, group, value_name)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked on creation. Numbers may arrive as text, and None or an empty text stands for the default."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value, about = getattr(self, item.name), item.metadata["about"]
            if value is None or (isinstance(value, str) and not value):
                value = item.default
            called: Text = named(item.name) if about.group else item.name
            if isinstance(about.accepts, Range) and about.value_name:
                called = Message("{} ({})", called, about.value_name)
            object.__setattr__(self, item.name, None if value is None else checked(called, about.accepts, value))


def about_each(options: type[Options]) -> dict[str, About]:
    return {item.name: item.metadata["about"] for item in fields(options)}


def checked(called: Text, accepts: Accepts, value: object) -> Any:
    """The value in its plain form. `called` names it in a refusal."""
    if isinstance(accepts, Range):
        return accepts.parse(called, value)
    if accepts is bool:
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise InputError(called, f"is {value!r}. Give True or False.")
        return str(value).lower() in ("true", "1")
    if callable(accepts):
        return accepts(value)
    word = str(value).lower()
    if isinstance(value, bool) and "yes" in accepts:
        word = "yes" if value else "no"
    if word not in accepts:
        raise InputError(called, f"is '{value}'. {suggest(word, accepts)}")
    return word


def check_names(given: Mapping[str, object], names: Iterable[str], where: str = "") -> None:
    for name in given:
        if name not in names:
            raise InputError(f"There is no parameter '{name}'{where}. {suggest(str(name), names)}")


def is_list(value: object) -> bool:
    """Whether it holds several values in order, as a list, a range or an array does. An array of no axes does not."""
    is_iterable = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return is_iterable and not isinstance(value, str | bytes | Mapping | set)
