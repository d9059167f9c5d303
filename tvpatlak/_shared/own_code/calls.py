"""One call of a user's function, in whichever process makes it, and all that can go wrong with it."""

import pickle
import random
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tvpatlak._shared.own_code.functions import Code
from tvpatlak._shared.own_code.imports import Home
from tvpatlak._shared.own_code.packing import unpacked
from tvpatlak._shared.own_code.places import Place, is_library


@dataclass(frozen=True)
class Request:
    """Call `code`, which may be packed, on the pickled `scan`. With no scan, only load it."""

    code: Code | bytes
    scan: bytes | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0


@dataclass(frozen=True)
class Reply:
    """The `image`; or a `problem` that completes a sentence about the method, with the user's `lines` that led to it.

    `imported` has the files of the modules in the method's folder that this call imported.
    """

    image: np.ndarray | None = None
    seconds: float = 0.0
    problem: str = ""
    lines: str = ""
    imported: Sequence[str] = ()


class Caller:
    """Makes the calls. It loads each function once, and keeps the modules of different folders apart."""

    def __init__(self) -> None:
        self._homes: dict[Path, Home] = {}
        self._unpacked: dict[bytes, Callable] = {}

    def __call__(self, request: Request) -> Reply:
        code, scan = request.code, pickle.loads(request.scan) if request.scan else None
        with ExitStack() as stack:
            if isinstance(code, Place) and code.root:
                home = self._homes.setdefault(code.root, Home(code.root))
                home.add(code)
                stack.enter_context(home.entered())
            loaded = set(sys.modules)
            stack.enter_context(_random_state_kept())
            try:
                function = self._function(code)
                if scan is None:
                    return Reply(imported=_imported_since(loaded, code))
                random.seed(request.seed)
                np.random.seed(request.seed)  # noqa: NPY002 (the user's code may draw from it)
                result, seconds = scan._timer()(partial(function, **request.settings))
                return _checked(result, seconds, _imported_since(loaded, code))
            except (Exception, SystemExit) as error:
                return _failure(error)

    def _function(self, code: Code | bytes) -> Callable:
        if isinstance(code, Place):
            function = getattr(import_module(code.module), code.function)
            if not callable(function):
                raise TypeError(f"'{code.function}' of {code.file} is no function")
            return function
        if isinstance(code, bytes):
            if code not in self._unpacked:
                self._unpacked[code] = unpacked(code, adopt=True)
            return self._unpacked[code]
        return code


def _imported_since(loaded: set[str], code: Code | bytes) -> list[str]:
    """The source does not show all of them, since a method may import by name, or from a folder that it adds."""
    if not (isinstance(code, Place) and code.root):
        return []
    files = [getattr(sys.modules[name], "__file__", None) for name in sys.modules.keys() - loaded]
    own = [Path(file).resolve() for file in files if isinstance(file, str) and not is_library(file)]
    root = code.root.resolve()
    return [str(code.root / file.relative_to(root)) for file in own if file.is_relative_to(root)]


def _checked(result: Any, seconds: float, imported: Sequence[str]) -> Reply:
    image = np.ma.filled(result.astype(float), np.nan) if isinstance(result, np.ma.MaskedArray) else result
    if not hasattr(image, "__array__") or np.asarray(image).dtype.kind not in "fiu":
        return Reply(problem=f"returned {getattr(result, 'dtype', type(result).__name__)}")
    return Reply(np.array(image, dtype=float), seconds, imported=imported)


def _failure(error: BaseException) -> Reply:
    sys.last_type, sys.last_value, sys.last_traceback = type(error), error, error.__traceback__  # for pdb.pm()
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_library(frame.filename)]
    place = ""
    if own:
        is_cell = "ipykernel" in own[-1].filename or own[-1].filename.startswith("<")
        place = f" at line {own[-1].lineno} of {'its cell' if is_cell else Path(own[-1].filename).name}"
    problem = f"raised {type(error).__name__}{place}: {' '.join(str(error).split()).rstrip('.')}"
    return Reply(problem=problem, lines="".join(traceback.format_list(own)).rstrip())


@contextmanager
def _random_state_kept() -> Iterator[None]:
    plain, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(plain)
        np.random.set_state(of_numpy)  # noqa: NPY002
