"""The rules on what may import what."""

import ast

import pytest

FORBIDDEN = {
    "io": ("scan", "report", "simulation"),
    "tv": ("scan", "report", "simulation", "io"),
    "scan": ("simulation",),
    "scan/checks": ("io",),
    "scan/estimation.py": ("io", "scan.settings"),
    "scan/reading.py": ("methods", "scan.estimation"),
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", FORBIDDEN)
def test_what_a_part_may_not_import(root, part):
    place = root / "tvpatlak" / part
    paths = [place] if place.is_file() else list(place.rglob("*.py"))
    forbidden = tuple(f"tvpatlak.{name}." for name in FORBIDDEN[part])
    assert paths
    assert [(path.name, name) for path in paths for name in imported(path) if f"{name}.".startswith(forbidden)] == []


def test_settings_stop_at_the_pipeline(root):
    paths = (root / "tvpatlak").rglob("*.py")
    users = {path.stem for path in paths if "tvpatlak.scan.settings.Settings" in imported(path)}
    assert users <= {"cli", "fitting", "dataset", "group", "beyond"}
