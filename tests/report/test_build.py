import base64
import os
import re
import signal
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jupytext
import nbformat
import nibabel as nib
import numpy as np
import pandas as pd
import papermill
import pytest

from tvpatlak.cli import main
from tvpatlak.experiment import claims
from tvpatlak.experiment.calibration import WELL_SAMPLED
from tvpatlak.experiment.phantoms import MEANINGS
from tvpatlak.experiment.study import Study
from tvpatlak.report import build, this_run
from tvpatlak.report.parameter_cells import DEFAULTS, OF_THE_PAPER, written
from tvpatlak.report.this_run import ON_A_SLICE, taken_by
from tvpatlak.simulation.protocol import published
from tvpatlak.tv.newton import Objective, newton

HEADER = "# ---\n# jupyter:\n#   kernelspec: {display_name: Python 3, language: python, name: python3}\n# ---\n\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p realisations 3", "Did you mean 'realizations'?"),
        ("-p realizations 0", "whole number from 1 to 2000"),
        ("-p realizations 2.5", "whole number"),
        ("-p t_star 45", "from 0 to 20"),
        ("-p alpha nan", "or 'matched'"),
        ("-p seed -1", "seed is '-1'"),
        ("-p input_noise perscan", "Did you mean 'per_scan'?"),
        ("-p case +5+", "three characters"),
        ("-p phantom nowhere.nii", "nowhere.nii"),
        ("-p t_end 30", "Give it to 'tvpatlak experiment'"),
        ("-p phantom head", "Give 'head' to 'tvpatlak experiment'"),
        ("-p solver qmr", "solver is 'qmr'"),
        ("-p frame_seconds 60,60", "The scan ends at 2 min"),
        ("-f nowhere.yaml", "nowhere.yaml cannot be read"),
        ("--only result", "Did you mean 'results'?"),
        ("--jobs many", "jobs is 'many'"),
    ],
)
def test_bad_parameters_are_refused_before_any_work(tmp_path, capsys, arguments, message):
    assert main(["report", "--out", str(tmp_path / "out"), *arguments.split()]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_notebooks_declare_every_parameter_with_the_packages_default():
    seen = set()
    for path in build.chapters().values():
        declared = written(jupytext.read(path))
        assert declared.items() <= (DEFAULTS | (WELL_SAMPLED if path.stem in ON_A_SLICE else {})).items()
        assert declared.keys() <= set(taken_by(path.stem))
        assert f'this_run.begin("{path.stem}", globals()' in path.read_text(encoding="utf-8")
        seen |= declared.keys()
    assert seen == set(OF_THE_PAPER)


@pytest.mark.parametrize("path", sorted(build.NOTEBOOKS.glob("*.py")), ids=lambda path: path.stem)
def test_cells_are_short(path):
    lengths = [len(cell.source.splitlines()) for cell in jupytext.read(path).cells if cell.cell_type == "code"]
    assert statistics.median(lengths) <= 10
    assert max(lengths) <= 30


@pytest.mark.parametrize("path", sorted(build.NOTEBOOKS.glob("*.py")), ids=lambda path: path.stem)
def test_a_notebook_reads_well_in_jupyterlab(path):
    notebook = jupytext.read(path)
    seen = papermill.inspect_notebook(notebook)
    assert seen.keys() == written(notebook).keys()
    assert all(about["help"] for about in seen.values())
    if path.stem[0].isdigit():
        assert {name: about["help"] for name, about in seen.items()}.items() <= MEANINGS.items()
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert not re.findall(r"\]\(#|\$\$ \(", prose)
    tags = re.findall(r"\\tag\{(.*?)\}", prose)
    assert tags == [f"{path.stem[:2].lstrip('0')}.{number + 1}" for number in range(len(tags))]
    for number, target in re.findall(r"\[Chapter (\d+)\]\((.*?)\)", path.read_text(encoding="utf-8")):
        assert (path.parent / target).is_file()
        assert int(number) == int(target[:2])


def test_a_chapters_own_cell_holds_its_defaults(tmp_path, monkeypatch):
    cells = '# %% tags=["parameters"]\nseed = 5\nt_star = 15\nmine = "a"\n\n# %%\nprint(seed, t_star, mine)\n'
    (tmp_path / "01_echo.py").write_text(f"{HEADER}# %% [markdown]\n# # Echo\n\n{cells}")
    monkeypatch.setattr(build, "NOTEBOOKS", tmp_path)
    text = build.build_report(tmp_path / "out", {"mine": "b", "seed": "6", "angles": 40}).read_text()
    assert "<pre>6 15 b" in text
    assert re.findall(r"<code>(\w+=\w+)</code>", text.split("<footer>")[1]) == ["seed=6", "t_star=15", "mine=b"]
    assert "No chapter on this page uses <code>angles</code>" in text


def test_a_file_gives_parameters_and_notebooks_are_kept_and_offered(tmp_path, monkeypatch):
    cells = '# %% tags=["parameters"]\nseed = 1983\nalpha = "two"\ncase = "+4+"\n\n# %%\nprint(seed, alpha, case)\n'
    (tmp_path / "01_echo.py").write_text(f"{HEADER}# %% [markdown]\n# # Echo\n\n{cells}")
    (tmp_path / "own.yaml").write_text("seed: 1\nalpha: 1e-3\ncase: 040\n")
    monkeypatch.setattr(build, "NOTEBOOKS", tmp_path)
    execute, waits = papermill.execute_notebook, []
    monkeypatch.setattr(
        papermill, "execute_notebook", lambda *a, **k: waits.append(k["iopub_timeout"]) or execute(*a, **k)
    )
    words = ["report", "-f", tmp_path / "own.yaml", "-p", "seed", "2", "--keep-notebooks", "--out", tmp_path / "out"]
    assert main(list(map(str, words))) == 0
    assert nbformat.read(tmp_path / "out/notebooks/01_echo.ipynb", 4).cells[-1].outputs[0].text == "2 0.001 040\n"
    assert waits[0] > 60  # papermill's own 4 s are too few on a busy machine
    offered = re.search(r'download="01_echo.ipynb" href="[^,]+,([^"]+)', (tmp_path / "out/index.html").read_text())
    notebook, names = nbformat.reads(base64.b64decode(offered[1]).decode(), 4), {}
    exec("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"), names)
    assert (names["seed"], names["alpha"], names["case"]) == (2, 0.001, "040")


@pytest.mark.slow
def test_a_second_run_sees_what_a_chapter_reads(tmp_path, monkeypatch):
    own = tmp_path / "own.txt"
    code = f"print(open({str(own)!r}).read())"
    (tmp_path / "01_file.py").write_text(f'{HEADER}# %% tags=["parameters"]\nseed = 1\n\n# %%\n{code}\n')
    monkeypatch.setattr(build, "NOTEBOOKS", tmp_path)
    for text in ("before", "after"):
        own.write_text(text)
        assert f"<pre>{text}" in build.build_report(tmp_path / "out", {}).read_text()


@pytest.mark.parametrize("seed", [11, pytest.param(12, marks=pytest.mark.slow)])
def test_the_papers_errors_are_reproduced(seed):
    differences = (
        claims.table_of(Study(realizations=10, seed=seed).comparison(cases="paper")).abs_error - published().abs_error
    ).abs()
    assert differences.count() == 28
    assert differences.max() < 0.011
    assert differences.mean() < 0.005


@pytest.mark.slow
def test_a_chapter_alone_gives_the_papers_table(tmp_path, command):
    rival = tmp_path / "kernels" / "python3"
    rival.mkdir(parents=True)
    (rival / "kernel.json").write_text('{"argv": ["false"], "display_name": "Other", "language": "python"}')
    arguments = ["report", "--quick", "--only", "results", "-p", "alpha", "1e-2", "-p", "seed", "7", "--out", tmp_path]
    done = command(*arguments, JUPYTER_PATH=str(tmp_path), MPLBACKEND="Agg")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "tables" / "errors.csv", dtype={"case": str}).set_index(["case", "method"])
    assert table.index.equals(published().index)
    assert table.columns.equals(published().columns)
    assert (table.abs_error - published().abs_error).abs().max() < 0.025
    text = (tmp_path / "index.html").read_text()
    assert "alpha=0.01" in text
    assert "Each claim is tested on one scanner and one slice" in text
    assert not re.search(r"<p>[^<]*other scanners", text)
    assert (tmp_path / "figures" / "key.png").stat().st_size > 10_000


def test_each_parameter_of_the_protocol_changes_a_chapters_study_and_is_named():
    cell = written(jupytext.read(build.chapters()["results"])) | {"realizations": 1, "em_iterations": 5}
    changes = {
        "rates": {"white matter": [0.1, 0.1, 0.1, 0]},
        "frame_seconds": [300, 300, 600, 600, 600],
        "plasma": ([0, 1, 5, 60], [0, 90, 20, 9]),
    }
    usual = this_run.study_of("05_results", cell).scan("000").patlak
    for name, value in changes.items():
        study = this_run.study_of("05_results", cell | {name: value})
        own = Study(em_iterations=5, **{name: value}).scan("000").patlak
        assert np.array_equal(study.scan("000").patlak, own)
        assert not np.allclose(own, usual, rtol=1e-4)
        assert this_run.departures(study).keys() == {name, "em_iterations"}


def test_the_papers_algorithm_makes_the_maps_when_it_is_asked_for():
    study = Study(realizations=1, em_iterations=5, alpha=0.2, solver="newton", beta=1e-3, jobs=1)
    expected = newton(Objective(study.fits("+4+")[0], study.grid, 0.2, 1e-3)).ki
    own, fast = (one.comparison("tv", "+4+").fields[0]["tv"][0] for one in (study, study.vary(solver="primal_dual")))
    assert own == pytest.approx(expected, abs=1e-8)
    assert np.abs(fast - expected).max() > 1e-5


@pytest.mark.slow
def test_every_chapter_runs_on_a_users_phantom_with_every_frame_fitted(tmp_path, command):
    radius = np.hypot(*np.indices((60, 60, 5))[:2] - 30)
    labels = (radius < 20).astype(np.uint8) + (radius < 10)
    nib.Nifti1Image(labels, np.diag([2.0, 2, 2, 1])).to_filename(tmp_path / "disc.nii")
    (tmp_path / "disc.tsv").write_text("index\tname\n1\twhite matter\n2\tfrontal lobes\n")
    parameters = ["-p", "t_star", "0", "-p", "alpha", "auto", "-p", "realizations", "1", "-p", "phantom"]
    done = command("report", "--quick", "--out", tmp_path, *parameters, tmp_path / "disc.nii")
    assert done.returncode == 0, done.stderr
    assert np.isfinite(pd.read_csv(tmp_path / "tables" / "errors.csv").abs_error).all()
    text = (tmp_path / "index.html").read_text()
    assert "phantom=disc.nii" in text
    assert "This chapter cannot take <code>alpha</code>, <code>phantom</code>" in text


@pytest.mark.slow
def test_plain_papermill_as_documented(tmp_path, root):
    line = "jupytext notebooks/01_phantom.py --to ipynb -o - | papermill - {} -p phantom_slice 90"
    assert line.format("phantom.ipynb") in (root / "docs" / "report.md").read_text()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(line.format(tmp_path / "o.ipynb"), shell=True, cwd=root, env=os.environ | {"PATH": path}, check=True)
    outputs = str([cell.get("outputs") for cell in nbformat.read(tmp_path / "o.ipynb", 4).cells])
    assert "image/png" in outputs
    assert "parietal lobes" in outputs  # not in the default slice


@pytest.mark.parametrize(("code", "cause"), [("1 / 0", "ZeroDivisionError"), ("import os; os._exit(1)", "Kernel died")])
@pytest.mark.slow
def test_a_failing_cell_is_named_and_the_last_report_stays(tmp_path, monkeypatch, capsys, code, cause):
    (tmp_path / "01_broken.py").write_text(f"{HEADER}# %%\nprint('so far')\n\n# %%\n{code}\n")
    (tmp_path / "index.html").write_text("last good")
    monkeypatch.setattr(build, "NOTEBOOKS", tmp_path)
    assert main(["report", "--out", str(tmp_path)]) == 1
    message = capsys.readouterr().err
    assert "01_broken.py" in message
    assert cause in message
    kept = tmp_path / "notebooks/01_broken.ipynb"
    assert str(kept) in message
    assert "so far" in str([cell.get("outputs") for cell in nbformat.read(kept, 4).cells])
    assert (tmp_path / "index.html").read_text() == "last good"


@pytest.mark.slow
def test_an_interrupt_leaves_the_last_report(tmp_path, tmp_path_factory, monkeypatch):
    cache = tmp_path_factory.mktemp("empty")
    monkeypatch.setenv("TVPATLAK_CACHE", str(cache))
    (tmp_path / "index.html").write_text("last good")
    words = [sys.executable, "-m", "tvpatlak", "report", "--only", "results", "--out", tmp_path]
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits an ignored SIGINT
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        while process.poll() is None and not any(list(cache.rglob("output.pkl"))[1:]):  # until it is reconstructing
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "interrupted" in rest
    assert "Traceback" not in rest
    assert [path.read_text() for path in tmp_path.iterdir()] == ["last good"]
