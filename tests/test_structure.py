"""The rules on what may import what. An import counts wherever it stands, in a function or behind TYPE_CHECKING."""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import fields
from graphlib import TopologicalSorter
from pathlib import Path

import tvpatlak
from tvpatlak.scan.fit.settings import Settings

PACKAGE = Path(tvpatlak.__file__).parent
# From the bottom up. Each row uses only itself and those before it.
ROWS = [
    ["_shared"],
    ["", "tv"],
    ["estimators"],
    ["io/tables"],
    ["io"],
    ["html"],
    ["scan/prepare"],
    ["scan/checks", "scan/fit"],
    ["scan/quality"],
    ["scan"],
    ["group", "simulation"],
    ["experiment"],
    ["report"],
]
PAPERS_METHOD = {"frames.py", "input_function.py", "kinetics.py", "patlak.py", "methods.py", "metrics.py"}
OVER_ALL = {"__init__.py", "__main__.py", "cli.py"}


def file_of(name):
    """The module of a dotted name, relative to the package."""
    path = Path(*name.split(".")[1:])
    candidates = [f"{path}.py", path / "__init__.py", f"{path.parent}.py", path.parent / "__init__.py"]
    return next(Path(one).as_posix() for one in candidates if (PACKAGE / one).is_file())


def source(file):
    return (PACKAGE / file).read_text(encoding="utf-8")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


USES = {
    path.relative_to(PACKAGE).as_posix(): {file_of(name) for name in imported(path) if name.startswith("tvpatlak")}
    for path in PACKAGE.rglob("*.py")
}


def folder(file):
    """The paper's method is one room: the files at the top, and tv/. So is all of _shared/."""
    return "" if file.startswith("tv/") else file.rpartition("/")[0].removesuffix("/own_code")


def row(file):
    rooms = {
        room: number for number, listed in enumerate(ROWS) for room in listed if f"{folder(file)}/".startswith(room)
    }
    return len(ROWS) if file in OVER_ALL else rooms[max(rooms, key=len)]


def test_each_row_uses_only_those_below():
    upward = [(file, used) for file in USES for used in USES[file] if row(used) > row(file)]
    assert upward == []
    assert len(USES) > 50


def test_there_is_no_circle_between_files_or_folders():
    TopologicalSorter(USES).prepare()
    folders = {}
    for file in USES.keys() - OVER_ALL:
        folders.setdefault(folder(file), set()).update({folder(used) for used in USES[file]} - {folder(file)})
    TopologicalSorter(folders).prepare()


def test_the_top_holds_the_papers_method_and_nothing_else():
    assert {file for file in USES if "/" not in file} == PAPERS_METHOD | OVER_ALL


def test_no_import_is_hidden_in_a_string():
    """Only the lazy names of the package itself, and a user's code, are imported by name."""
    by_name = {file for file in USES if re.search(r"(import_module|resolve_name)\(.*tvpatlak", source(file))}
    assert by_name == {"__init__.py"}


def test_the_steps_of_a_scan_keep_to_themselves():
    for file, used in USES.items():
        if file.startswith(("scan/checks/", "scan/fit/estimation")):
            assert not any(name.startswith(("io/tables", "io/image", "io/layout")) for name in used)
        if file.startswith(("io/", "html/")):
            assert not any(name.startswith("estimators/") for name in used), file
        if file.startswith("scan/prepare/"):
            assert not any(name.startswith(("io/tables", "io/sidecar", "io/dicom")) for name in used)


def test_the_papers_chapters_load_nothing_of_real_scans(root):
    names = {name for path in root.glob("notebooks/0[1-6]_*.py") for name in imported(path) if "tvpatlak" in name}
    code = f"import pkgutil, sys; [*map(pkgutil.resolve_name, {names})]; tvpatlak = sys.modules['tvpatlak']; "
    code += "tvpatlak.experiment.study.Study().check(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith("tvpatlak.scan")] == []


def test_help_loads_no_numerical_library():
    code = "import sys, tvpatlak.cli\ntry: tvpatlak.cli.main(['fit', '--help'])\nexcept SystemExit: print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "--psf-fwhm" in loaded
    assert {"numpy", "scipy", "pandas", "numba"}.isdisjoint(loaded)


def test_fit_spells_out_every_setting_with_its_default():
    parameters = inspect.signature(tvpatlak.fit).parameters
    for item in fields(Settings):
        assert parameters[item.name].default == item.default, item.name
