"""Nothing that is tried in JupyterLab, and no setting of the user's, changes what a command does."""

import shutil

import jupytext
import matplotlib as mpl
import numpy as np
import pytest

from tvpatlak import InputError
from tvpatlak.cli import main
from tvpatlak.html import page, plots
from tvpatlak.report import NOTEBOOKS, build, lab
from tvpatlak.report.parameter_cells import EXPERIMENT, written

HEADER = "# ---\n# jupyter:\n#   kernelspec: {display_name: Python 3, language: python, name: python3}\n# ---\n\n# %%\n"


@pytest.fixture
def ours(tmp_path, monkeypatch):
    """A copy of two notebooks, which stands for the package's."""
    (folder := tmp_path / "notebooks").mkdir()
    for name in ("01_phantom.py", "experiment.py"):
        shutil.copy(NOTEBOOKS / name, folder)
    for module in (build, lab):
        monkeypatch.setattr(module, "NOTEBOOKS", folder)
    return folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_copies_are_renewed_unless_they_were_edited(ours, tmp_path):
    work = tmp_path / "work"
    assert lab.copy_notebooks(work) == []
    edit(work / "experiment.py", "realizations = 20", "realizations = 3")
    jupytext.write(jupytext.read(work / "01_phantom.py"), work / "01_phantom.ipynb")  # as saving it does
    assert lab.copy_notebooks(work) == []
    for path in ours.iterdir():
        path.write_text(path.read_text() + "\n# %%\nnewer = True\n")
    (sentence,) = lab.copy_notebooks(work)
    assert "experiment.py is newer" in sentence
    assert "newer = True" in (work / "01_phantom.py").read_text()
    assert "realizations = 3" in (work / "experiment.py").read_text()


@pytest.mark.parametrize("was_edited", [False, True])
def test_a_deleted_copy_comes_back_and_no_edit_is_lost(ours, tmp_path, was_edited):
    lab.copy_notebooks(work := tmp_path / "work")
    if was_edited:
        edit(work / "experiment.py", "realizations = 20", "realizations = 3")
    jupytext.write(jupytext.read(work / "experiment.py"), work / "experiment.ipynb")  # as saving it does
    (work / "experiment.py").unlink()
    assert len(lab.copy_notebooks(work)) == was_edited
    assert "realizations = 20" in (work / "experiment.py").read_text()
    assert ["realizations = 3" in path.read_text() for path in work.glob("*.ipynb")] == [True] * was_edited
    assert lab.copy_notebooks(work) == []


@pytest.mark.parametrize("name", ["experiment.py", "experiment.ipynb"])
def test_a_file_of_the_users_with_one_of_our_names_stays(ours, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "is your own" in lab.copy_notebooks(tmp_path)[0]
    assert [path.read_text() for path in tmp_path.glob("experiment.*")] == ["mine"]


def test_without_jupyterlab_the_command_says_how_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lab, "find_spec", lambda name: None)
    assert main(["lab", str(tmp_path / "work"), "--port", "1"]) == 2
    assert "pip install jupyterlab" in capsys.readouterr().err
    assert not (tmp_path / "work").exists()


@pytest.mark.parametrize("line", ["methods = [my_method]", "rates = {'thalamus': [1, 1, 1, 0]}", "1 / 0", "seed = ("])
def test_an_edited_parameters_cell_does_not_reach_a_command(ours, line):
    before = [cell.source for cell in build._as_shipped(ours / "experiment.py").cells]
    edit(ours / "experiment.py", "\nseed = 1983", f"\n{line}")
    assert [cell.source for cell in build._as_shipped(ours / "experiment.py").cells] == before


def test_the_experiments_notebook_shows_the_commands_defaults():
    assert written(jupytext.read(NOTEBOOKS / "experiment.py")) == EXPERIMENT | {"keep_scans": ""}


def test_a_notebook_that_has_lost_its_tag_is_refused(ours):
    edit(ours / "experiment.py", ' tags=["parameters"]', "")
    with pytest.raises(InputError, match="no cell tagged 'parameters'"):
        build._as_shipped(ours / "experiment.py")


def test_a_figure_is_the_same_whatever_the_users_settings():
    def drawn():
        with page.captured() as shown:
            page.figure(plots.images({"ramp": np.tri(5)}, "Ki", 1), "ramp", "", "")
        return shown[0]["image/png"]

    plain = drawn()
    with mpl.rc_context({"image.origin": "lower", "savefig.bbox": "tight", "savefig.transparent": True}):
        assert drawn() == plain
