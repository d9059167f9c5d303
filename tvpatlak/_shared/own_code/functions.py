"""A user's function, however they gave it."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from tvpatlak._shared.own_code.places import Place, place_of

Code = Place | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class OwnFunction:
    """`code` is the function itself, or the place where it lies. `source` is its text, with that of its helpers."""

    name: str
    code: Code
    source: str

    @classmethod
    def of(cls, given: Any) -> "OwnFunction":
        """From a function, 'file.py:function' or 'package.module:function'."""
        if not callable(given):
            place = place_of(given)
            return cls(place.function, place, place.text)
        function = given.func if isinstance(given, partial) else given
        source = f"# Python has no source for {type(function).__name__}."
        with suppress(OSError, TypeError):
            source = inspect.cleandoc(f"\n{inspect.getsource(function)}")
        if isinstance(given, partial):
            source += f"\n\n# called with {given.keywords}"
        return cls(getattr(function, "__name__", type(function).__name__), given, source)

    @property
    def place(self) -> Place | None:
        return self.code if isinstance(self.code, Place) else None
