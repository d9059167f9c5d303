"""Messages that name options. A command spells an option as a flag, and Python as a keyword."""

from collections.abc import Callable
from string import Formatter
from typing import TypeAlias

Spelling: TypeAlias = Callable[[str, object], str]


def flag(name: str, value: object = None) -> str:
    spelt = "--" + name.replace("_", "-")
    if value is None or value is True:
        return spelt
    return f"{spelt} {value:g}" if isinstance(value, float) else f"{spelt} {value}"


def keyword(name: str, value: object = None) -> str:
    if value is None:
        return f"`{name}`"
    if isinstance(value, str):
        return f'{name}="{value}"'
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"


class Message:
    """Words in which each named field stands for that option, and each `{}` for the next of the `values`.

    `Message("{} has a break. Give {t_end}.", path, t_end=35)` advises `--t-end 35`, or in Python `t_end=35`. A user's
    own text goes among the values, where nothing is read into it.

    Attributes:
        advised: the value that is advised for an option, if there is one.
    """

    def __init__(self, template: str, /, *values: object, **advised: object) -> None:
        self.template, self.values, self.advised = template, values, advised

    def __str__(self) -> str:
        return spelt(self, flag)

    @property
    def options(self) -> dict[str, object]:
        """Each option that is named, with the first value that is advised for it, or None."""
        found = {name: self.advised.get(name) for name in _named_fields(self.template)}
        for value in self.values:
            if isinstance(value, Message):
                found |= {name: advised for name, advised in value.options.items() if found.get(name) is None}
        return found


Text: TypeAlias = str | Message


def named(option: str, value: object = None) -> Message:
    """One option alone."""
    return Message(f"{{{option}}}", **{option: value})


def sentences(*parts: Text) -> Message:
    """One after another."""
    filled = [part for part in parts if part]
    return Message(" ".join(["{}"] * len(filled)), *filled)


def spelt(text: Text, spelling: Spelling) -> str:
    if isinstance(text, str):
        return text
    values = [spelt(value, spelling) if isinstance(value, Message) else value for value in text.values]
    options = {name: spelling(name, text.advised.get(name)) for name in _named_fields(text.template)}
    return text.template.format(*values, **options)


def _named_fields(template: str) -> list[str]:
    return [name for _, name, _, _ in Formatter().parse(template) if name]
