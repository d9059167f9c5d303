"""Tables and figures out of notebooks that papermill or JupyterLab has run, and what a page says of its source."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import pandas as pd
import papermill
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tvpatlak import Study
from tvpatlak.cli import main
from tvpatlak.html import page
from tvpatlak.html.render import Document
from tvpatlak.report import origin, stated, this_run
from tvpatlak.report.front_matter import report_page
from tvpatlak.report.parameter_file import read_parameters


def ran(value, name="errors", **cell):
    with page.captured() as shown:
        page.table(pd.DataFrame({"Ki": [value]}), name, "See [Table](#tab-elsewhere).", in_file="has more")
    outputs = [new_output("display_data", one) for one in shown]
    return new_code_cell("show()", **{"execution_count": 1, "outputs": outputs} | cell)


def tagged(tag, source, count):
    return new_code_cell(source, execution_count=count, metadata={"tags": [tag]})


def saved(path, *cells):
    path.parent.mkdir(exist_ok=True)
    nbformat.write(new_notebook(cells=[new_markdown_cell("# Title"), *cells]), path)
    return str(path)


def test_each_notebook_gets_a_folder_with_its_own_tables(tmp_path):
    only_in_lab = ran(9.0, "mine", metadata={"tags": ["lab-only"]})
    paths = [saved(tmp_path / f"run 0_{seed}.ipynb", ran(seed / 10), only_in_lab) for seed in (1, 2)]
    for _ in range(2):
        assert main(["collect", *paths, "--out", str(tmp_path / "grid")]) == 0
    for seed in (1, 2):
        folder = tmp_path / f"grid/run 0_{seed}"
        assert sorted(path.name for path in folder.rglob("*") if path.is_file()) == ["errors.csv", "index.html"]
        assert (folder / "tables/errors.csv").read_text() == f"Ki\n0.{seed}\n"


FAILED = new_output("error", ename="KeyError", evalue="", traceback=[])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (lambda: [ran(1.0), new_code_cell("later()")], "have not run"),
        (lambda: [ran(1.0), new_code_cell("x", execution_count=2, outputs=[FAILED])], "stopped with KeyError"),
        (lambda: [new_code_cell("1", execution_count=1)], "no table or figure"),
        (lambda: [ran(1.0, "../outside")], "named '../outside'"),
        (lambda: [ran(1.0), ran(2.0, execution_count=2)], "Two items are named tab-errors"),
        (lambda: [ran(1.0, execution_count=7), ran(2.0, "other", execution_count=2)], "ran out of order"),
        (
            lambda: [
                tagged("parameters", "seed = 1", 1),
                tagged("injected-parameters", "sead = 2", 2),
                ran(1.0, execution_count=3),
            ],
            "Did you mean 'seed'?",
        ),
    ],
)
def test_a_notebook_that_is_not_whole_is_refused_and_nothing_is_written(tmp_path, capsys, cells, cause):
    good, bad = saved(tmp_path / "good.ipynb", ran(1.0)), saved(tmp_path / "bad.ipynb", *cells())
    assert main(["collect", good, bad, "--out", str(tmp_path / "grid")]) == 2
    message = capsys.readouterr().err
    assert bad in message
    assert cause in message
    assert not (tmp_path / "grid").exists()


@pytest.mark.parametrize("content", [b"", b"# %%\nimport numpy\n", b"[]", b"{}", b'{"nbformat": 4}', b"\xff\xfe{"])
def test_another_kind_of_file_is_refused(tmp_path, capsys, content):
    (tmp_path / "other").write_bytes(content)
    assert main(["collect", str(tmp_path / "other"), "--out", str(tmp_path / "grid")]) == 2
    assert "is not an .ipynb file" in capsys.readouterr().err


def test_two_notebooks_of_one_name_are_refused(tmp_path, capsys):
    paths = [saved(tmp_path / folder / "results.ipynb", ran(1.0)) for folder in "ab"]
    assert main(["collect", *paths, "--out", str(tmp_path / "grid")]) == 2
    assert "would share one folder" in capsys.readouterr().err


def test_a_page_states_the_values_that_ran_and_not_those_of_a_cell_edited_since(tmp_path):
    with page.captured() as shown:
        this_run.begin("01_phantom", {"phantom_slice": 60})
    begun = new_code_cell("begin()", execution_count=3, outputs=[new_output("display_data", one) for one in shown])
    cells = [tagged("parameters", 'phantom_slice = "auto"', 1), tagged("injected-parameters", "phantom_slice = 90", 2)]
    path = saved(tmp_path / "one.ipynb", *cells, begun, ran(1.0, execution_count=4))
    assert main(["collect", path, "--out", str(tmp_path / "out")]) == 0
    for index in ("index.html", "one/index.html"):
        assert re.findall(r"phantom_slice=(\w+)", (tmp_path / "out" / index).read_text()) == ["60"]


def run_the_manuals_commands(root, folder, mark):
    manual = (root / "docs/report.md").read_text(encoding="utf-8")
    (commands,) = [block for block in re.findall(r"```sh\n(.*?)```", manual, flags=re.DOTALL) if mark in block]
    (folder / "protocol.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, flags=re.DOTALL)[1])
    (folder / "notebooks").symlink_to(root / "notebooks")
    activated = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", commands], cwd=folder, env=activated, check=True, timeout=900)


@pytest.mark.slow
def test_papermill_alone_builds_the_report_of_another_protocol(root, tmp_path, command):
    run_the_manuals_commands(root, tmp_path, "protocol.yaml")
    with_a_slider = (tmp_path / "06_lcurve.ipynb").read_text(encoding="utf-8")
    assert "FloatLogSliderModel" in with_a_slider
    assert "OutputModel" not in with_a_slider  # nbclient answers such a widget, and can then miss the kernel's reply
    done = command("report", "--only", "paper", "-f", tmp_path / "protocol.yaml", "--out", tmp_path / "own")
    assert done.returncode == 0, done.stderr
    collected, own = (tmp_path / name for name in ("report", "own"))
    names = {path.name for path in own.glob("tables/*.csv")}
    assert names == {path.name for path in collected.glob("tables/*.csv")} > {"claims.csv", "cases.csv"}
    for name in names - {"solvers.csv"}:  # which has times
        assert (collected / "tables" / name).read_text() == (own / "tables" / name).read_text()

    values = read_parameters(tmp_path / "protocol.yaml")
    errors = pd.read_csv(own / "tables/errors.csv", dtype={"case": str}).set_index(["case", "method"]).abs_error
    expected, papers = (
        Study(**given).compare("patlak", "+4+").abs_error[0]
        for given in (values, {"realizations": values["realizations"]})
    )
    assert errors["+4+", "patlak"] == pytest.approx(expected, abs=1e-4)
    assert abs(expected - papers) > 0.005
    text = (collected / "index.html").read_text()
    assert text.count("This run departs from the paper") == 1
    assert text.count("(in this run)") == 11
    assert all(f'href="#{one}"' in text for one in ("tab-cases", "tab-errors", "fig-readings"))


@pytest.mark.slow
def test_a_users_method_joins_the_tables_and_the_conclusions_of_chapter_10(root, tmp_path):
    jupytext.write(jupytext.read(root / "notebooks/10_joint.py"), source := tmp_path / "joint.ipynb")
    ran = papermill.execute_notebook(source, None, {"quick": True}, cwd=tmp_path, progress_bar=False)
    blocks = stated.blocks_of(ran)
    tables = {block["name"] for block in blocks if block["kind"] == "table" and "Mine" in json.dumps(block)}
    assert tables == {"direct", "times", "deficits", "osem", "key"}
    conclusions = [
        block["text"] for block in blocks if block["kind"] == "answer" or block.get("front") and "text" in block
    ]
    assert len(conclusions) == 2
    assert all("Your method, Mine, has" in text for text in conclusions)


@pytest.mark.slow
def test_the_grid_of_the_manual_gives_the_tables_of_the_command(root, tmp_path, command):
    run_the_manuals_commands(root, tmp_path, "--out grid")
    assert command("report", "--quick", "--only", "results", "-p", "seed", 2, "--out", tmp_path / "own").returncode == 0
    first, second, own = (
        (tmp_path / one / "tables/errors.csv").read_text() for one in ("grid/seed1", "grid/seed2", "own")
    )
    assert first != second == own
    assert (tmp_path / "grid/seed1/figures/agreement.png").is_file()


def test_a_notebook_shows_no_word_of_a_file_that_it_lacks(root):
    assert not any("has more" in output.data.get("text/markdown", "") for output in ran(1.0).outputs)
    assert "CSV</a>, which has more." in Document({"x": new_notebook(cells=[ran(1.0)])}).html({}, complete=False)
    captions = re.findall(
        r"<figcaption>(.*?)(?:<\w+ class=.download|</figcaption>)",
        (root / "reports/index.html").read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    assert len(captions) > 50
    assert [caption for caption in captions if re.search("slider|CSV", caption)] == []


@pytest.mark.parametrize(
    ("remote", "address"),
    [
        ("https://example.org/lab/tvpatlak.git\n", "https://example.org/lab/tvpatlak"),
        ("https://name:secret@example.org/lab/tvpatlak/", "https://example.org/lab/tvpatlak"),
        ("git@example.org:lab/group/tvpatlak.git", "https://example.org/lab/group/tvpatlak"),
        ("ssh://git@example.org/lab/tvpatlak.git", "https://example.org/lab/tvpatlak"),
        ("ssh://git@example.org:2222/lab/tvpatlak.git", ""),
        ("https://example.org/lab/tvpatlak?token=secret", ""),
        ("/data/clones/tvpatlak", ""),
        ("file:///data/clones/tvpatlak", ""),
        ("", ""),
    ],
)
def test_only_a_web_address_is_published(remote, address):
    assert origin.web_address(remote) == address


def test_the_page_names_the_repository_of_its_clone(tmp_path, monkeypatch):
    (tmp_path / "notebooks").mkdir()
    subprocess.run(["git", "init", "-q"], cwd=tmp_path, check=True)
    monkeypatch.setattr(origin, "CLONE", tmp_path)
    document = Document({"01_x": new_notebook(cells=[new_markdown_cell("# Title")])})
    assert "in a copy of its repository" in report_page(document, {}, complete=True)
    subprocess.run(["git", "remote", "add", "origin", "git@example.org:lab/tvpatlak.git"], cwd=tmp_path, check=True)
    assert '@ git+https://example.org/lab/tvpatlak"<' in report_page(document, {}, complete=True)
