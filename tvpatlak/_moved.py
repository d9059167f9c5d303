"""The hook that answers for a name that has moved since a release. Each loads only when it is asked for."""

import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from tvpatlak._released.names import MOVED

_HOMES = {f"tvpatlak.{old}": f"tvpatlak.{new}" for old, new in MOVED.items()}


class _OldModules(MetaPathFinder, Loader):
    """Answers the import of an old module with the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name in ("tvpatlak.io", "tvpatlak.scan.read.images"):
            return ModuleSpec(name, None, is_package=True)  # an empty folder
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = resolve_name(f"{_HOMES[module.__name__]}:")


def keep_old_modules() -> None:
    sys.meta_path.insert(0, _OldModules())


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that some names have left."""

    def find(name: str) -> Any:
        if f"{module}:{name}" not in _HOMES:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return resolve_name(_HOMES[f"{module}:{name}"])

    return find
