"""Errors that the command line reports in one message, and helpers to word them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from tvpatlak._shared.messages import Text, keyword, sentences, spelt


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
