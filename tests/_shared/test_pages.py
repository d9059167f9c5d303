"""A page and its files replace only what the same command wrote, and do so together."""

from pathlib import Path

import pytest

from tvpatlak._shared.pages import publish
from tvpatlak.cli import main

PAGE = "<html><title>Ours</title>{}</html>"


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_rebuild_replaces_its_own_files_and_removes_those_it_no_longer_has(tmp_path, capsys):
    publish(tmp_path / "index.html", "report", PAGE.format(1), {"tables/a.csv": b"1", "figures/b.png": b"1"})
    publish(tmp_path / "index.html", "report", PAGE.format(2), {"tables/c.csv": b"2"}, prune=False)
    assert len(contents(tmp_path)) == 4
    publish(tmp_path / "index.html", "report", PAGE.format(3), {"tables/a.csv": b"3"})
    assert contents(tmp_path).keys() == {"index.html", "tables/a.csv"}
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", ["index.html", "tables/a.csv", "tables/gone.csv", "tables/new.csv", "notes.txt"])
def test_nothing_that_the_user_wrote_or_edited_is_lost(tmp_path, capsys, name):
    publish(tmp_path / "index.html", "report", PAGE.format(1), {"tables/a.csv": b"1", "tables/gone.csv": b"1"})
    with (tmp_path / name).open("ab") as file:
        file.write(b"typed in")
    edited = (tmp_path / name).read_bytes()
    publish(tmp_path / "index.html", "report", PAGE.format(2), {"tables/a.csv": b"2", "tables/new.csv": b"2"})
    (where,) = (key for key, value in contents(tmp_path).items() if value == edited)
    assert where in (name, f"replaced-1/{name}")
    assert ("warning" in capsys.readouterr().err) == (where != name)


def test_the_page_of_another_command_is_refused_before_any_work(tmp_path, capsys):
    publish(tmp_path / "index.html", "report", PAGE, {"tables/a.csv": b"1"})
    before = contents(tmp_path)
    assert main(["experiment", "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "written by 'tvpatlak report'" in line
    assert contents(tmp_path) == before


@pytest.mark.parametrize("step", range(1, 7))
def test_a_failure_at_any_step_leaves_the_whole_earlier_set(tmp_path, monkeypatch, step):
    publish(tmp_path / "index.html", "report", PAGE.format(1), {"tables/a.csv": b"1", "figures/b.png": b"1"})
    before, rename, calls = contents(tmp_path), Path.replace, iter(range(99))

    def failing(source, target):
        if next(calls) == step:
            raise OSError("No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(OSError, match="No space"):
        publish(tmp_path / "index.html", "report", PAGE.format(2), {"tables/a.csv": b"2", "figures/b.png": b"2"})
    assert contents(tmp_path) == before
