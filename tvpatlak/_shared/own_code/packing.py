"""A function that exists only in this process, made ready to travel to another."""

import io
import marshal
import pickle
import sys
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from tvpatlak._shared.own_code.places import is_library


class _Packer(cloudpickle.Pickler):
    """Pickles libraries by name, since the other side has them, and the user's own code with its present values."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.defined: list[tuple[str, str, object]] = []  # at the top of the user's modules
        self.registered: set[ModuleType] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop its file's name, by which an error shows its line
            return marshal.loads, (marshal.dumps(value),)
        is_cached = hasattr(type(value), "cache_clear")
        if not (is_cached or isinstance(value, FunctionType | type | ModuleType)):
            return super().reducer_override(value)
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        file = getattr(module, "__file__", None) or ""
        is_own = not is_library(file) if file else module is None or module.__name__ == "__main__"
        if module and is_own and module.__name__ in sys.modules:
            if file.endswith(".py") and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self.registered.add(module)
            if getattr(module, name := getattr(value, "__name__", ""), None) is value:
                self.defined.append((module.__name__, name, value))
        if is_cached and is_own:
            return _cached, (value.__wrapped__,)
        return super().reducer_override(value)


def _cached(function: Any) -> Any:
    return lru_cache(maxsize=None)(function)


def packed(value: object) -> bytes:
    """The value as bytes for another process. It raises whatever pickling raises."""
    packer = _Packer(buffer := io.BytesIO())
    try:
        packer.dump(value)
        packer.dump(list(packer.defined))
    finally:
        for module in packer.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def unpacked(content: bytes, adopt: bool = False) -> Any:
    """The value that was packed.

    With `adopt`, each function is also put into its module, where any workers of the user's own will look for it.
    """
    reader = pickle.Unpickler(io.BytesIO(content))
    value = reader.load()
    for module, name, defined in reader.load() if adopt else ():
        with suppress(Exception):
            setattr(import_module(module), name, defined)
    return value
