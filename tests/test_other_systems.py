"""What differs on Windows and macOS, as far as it can be tried on any system."""

import sys
from pathlib import PureWindowsPath

import pytest

import tvpatlak
from tvpatlak._shared.text import as_typed
from tvpatlak.report.inputs import name_elsewhere

SPAWNING = """
import multiprocessing

def double(image):
    return 2 * image

def method(scan):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.map_async(double, [scan.patlak]).get(timeout=60)[0]
"""


def test_files_on_several_drives_get_distinct_names():
    paths = list(map(PureWindowsPath, ["C:/lab/a/blood.csv", "C:/lab/b/blood.csv", "D:/a/blood.csv", "//nas/pet/x.py"]))
    names = [name_elsewhere(path, [path.parent for path in paths]) for path in paths]
    assert names == ["elsewhere-1/a/blood.csv", "elsewhere-1/b/blood.csv", "elsewhere-2/blood.csv", "elsewhere-3/x.py"]


@pytest.mark.parametrize(
    ("system", "typed"), [("win32", r'fit "C:\my scans" C:\b'), ("linux", r"fit 'C:\my scans' 'C:\b'")]
)
def test_a_printed_command_has_the_quotes_of_its_shell(monkeypatch, system, typed):
    monkeypatch.setattr(sys, "platform", system)
    assert as_typed("fit", r"C:\my scans", r"C:\b") == typed


def test_a_spawned_child_imports_a_method_from_a_file_with_a_hyphen(tmp_path):
    (tmp_path / "my-file.py").write_text(SPAWNING)
    study = tvpatlak.Study(realizations=1, em_iterations=3, case="00+", jobs=2)
    plain, doubled = 1 + study.compare(["patlak", f"{tmp_path / 'my-file.py'}:method"]).bias
    assert doubled == pytest.approx(2 * plain)
