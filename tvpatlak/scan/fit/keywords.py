"""Messages name flags. In Python, they name the keywords of `tvpatlak.fit` in their place."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tvpatlak.errors import InputError, Range
from tvpatlak.scan.fit.settings import ABOUT
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import FILE, SWITCH

FLAG = r"(?<![\w/.-])--(?P<name>[a-z]+(?:-[a-z]+)*)(?![\w/-])"
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
VALUE = r"[\w/:+-]+(?:[.,][\w/:+-]+)*"


def with_keywords(text: str) -> str:
    """'Give --method joint --refit.' becomes 'Give method="joint", refit=True.'"""
    text = re.sub(rf"(--[a-z-]+(?: (?!or |and |with |to |for )(?!--){VALUE})?) (?=--[a-z])", _listed, text)
    return re.sub(rf"{FLAG}(?: (?P<value>(?!--){VALUE}))?", _keyword, text)


def _listed(found: re.Match[str]) -> str:
    """Flags that follow each other become arguments, between which stands a comma."""
    flag, _, value = found[1].partition(" ")
    name = flag.removeprefix("--").replace("-", "_")
    return f"{found[1]}, " if name in ABOUT and (not value or _literal(name, value)) else found[0]


def _keyword(found: re.Match[str]) -> str:
    name, value = found["name"].replace("-", "_"), found["value"] or ""
    if name not in ABOUT:
        return found[0]
    if literal := _literal(name, value):
        return f"{name}={literal}"
    rest = "" if value == ABOUT[name].value_name else value
    return f"{name}=True {rest}".strip() if ABOUT[name].value_name == SWITCH else f"`{name}` {rest}".strip()


def _literal(name: str, word: str) -> str:
    """The word as Python, if it is a value of this option and not the next word of the sentence."""
    about = ABOUT[name]
    words = about.accepts.words if isinstance(about.accepts, Range) else about.value_name.split("|")
    if about.value_name in (SWITCH, FILE) or not word or word == about.value_name:
        return ""
    if isinstance(about.accepts, Range) and re.fullmatch(NUMBER, word):
        return word
    is_unit = about.value_name == "UNIT" and ("/" in word or word in ("s", "min", "h", "ms", "seconds", "minutes"))
    return f'"{word}"' if word in words or is_unit or (not about.accepts and word[0].isdigit()) else ""


def reworded(notes: Notes) -> Notes:
    findings = [
        replace(one, seen=with_keywords(one.seen), effect=with_keywords(one.effect), remedy=with_keywords(one.remedy))
        for one in notes.findings
    ]
    return Notes(list(map(with_keywords, notes.assumptions)), findings, remarks=list(map(with_keywords, notes.remarks)))


@contextmanager
def refusing_with_keywords() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (with_keywords(str(error)),)
        raise
