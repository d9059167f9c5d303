"""Importing a user's file as Python would, but always as it is now, and with the helpers of its own folder."""

import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from tvpatlak._shared.own_code.places import Place, is_library, is_library_name


class Home:
    """The modules of one folder. They are importable only while it is `entered`, so two folders may share a name."""

    def __init__(self, root: Path) -> None:
        self._folders = [str(root)]
        self._renamed: dict[str, Path] = {}
        self._modules: dict[str, ModuleType] = {}

    def add(self, place: Place) -> None:
        """A file in a package may also import its neighbours as a script would."""
        file = Path(self._folders[0], place.file)
        self._folders = list(dict.fromkeys([*self._folders, str(file.parent)]))
        if place.module.startswith("_own_"):
            self._renamed[place.module] = file

    @contextmanager
    def entered(self) -> Iterator[None]:
        importlib.invalidate_caches()
        entries = [entry.name for folder in self._folders for entry in Path(folder).iterdir()]
        names = {*self._renamed, *(entry.partition(".")[0] for entry in entries)}
        path, outside = sys.path[:], _taken_out(names)
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        sys.path.extend(self._folders)  # for processes that their code starts
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.path[:] = [entry for entry in sys.path if entry in path or entry not in self._folders]
            self._modules = _taken_out(names)
            sys.modules.update(outside)

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if name in self._renamed:
            spec = spec_from_file_location(name, self._renamed[name])
        elif path is None:
            spec = PathFinder.find_spec(name, self._folders)
            if spec is None or spec.origin is None or is_library_name(name):
                return None
        elif any(is_library(folder) for folder in path):
            return None
        else:
            spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FromSource(name, spec.origin)
        return spec


class _FromSource(SourceFileLoader):
    """Compiles a module afresh, since stored bytecode would miss an edit of the same size within one second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _taken_out(names: set[str]) -> dict[str, Any]:
    """The loaded modules with these names, and those within them, are forgotten and returned. Libraries stay."""
    loaded = {name for name in names & sys.modules.keys() if name != "__main__" and not is_library_name(name)}
    return {name: sys.modules.pop(name) for name in list(sys.modules) if loaded and name.partition(".")[0] in loaded}
