"""Build a page: check the parameters, run the notebooks, and publish only when all have succeeded."""

import json
import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import joblib
import jupytext
import nbformat
from nbformat import NotebookNode

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.fileset import digest
from tvpatlak._shared.options import about_each, check_names
from tvpatlak._shared.pages import check_page, publish
from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.export import check_count
from tvpatlak.experiment.methods import takes_alpha
from tvpatlak.experiment.phantoms import Labels, kind_of
from tvpatlak.experiment.study import Study
from tvpatlak.experiment.sweep import cases_of, combinations
from tvpatlak.html import page
from tvpatlak.html.render import Document
from tvpatlak.report import NOTEBOOKS, front_matter, inputs, stated, this_run
from tvpatlak.report.chapters import ORDER, PARTS, part_of
from tvpatlak.report.downloads import offered_experiment
from tvpatlak.report.kernels import execute, is_untouched_failure
from tvpatlak.report.parameter_cells import ASKED, EXPERIMENT, OF_THE_PAPER, WHERE_IT_RAN, assigned, set_cell, written
from tvpatlak.report.parameter_file import anchored, relative

QUICK_REALIZATIONS = 4


def chapters() -> dict[str, Path]:
    return {path.stem.partition("_")[2]: path for path in sorted(NOTEBOOKS.glob("[0-9][0-9]_*.py"))}


def build_report(out: Path, given: Mapping[str, Any], only: Sequence[str] = (), keep_notebooks: bool = False) -> Path:
    """Each chapter gets those of the `given` parameters that it has. For the others, its own cell counts."""
    paths = chapters()
    for name in only:
        if name not in paths and name not in PARTS:
            raise InputError(f"There is no chapter '{name}'. {suggest(name, [*paths, *PARTS])}")
    selected = [path for name, path in paths.items() if not only or {name, part_of(path.stem[:2])} & {*only}]
    sources = {path.stem: jupytext.read(path) for path in paths.values()}
    known = {*OF_THE_PAPER, *(name for source in sources.values() for name in assigned(source))}
    for name in sorted(given.keys() & EXPERIMENT.keys() - known):
        raise InputError(f"The report follows the paper, and has no '{name}'. Give it to 'tvpatlak experiment'.")
    check_names(given, sorted(known))
    check_page(out / "index.html", "report")

    values = _checked_values(anchored(given, Path.cwd()), {path.stem: sources[path.stem] for path in selected})
    executed = _executed_chapters(selected, values, keep_failed=out / "notebooks")
    html, files = front_matter.report_of(executed, sources, given, out)
    _print_warnings(executed)
    return _publish(out / "index.html", "report", html, files | _kept(executed, keep_notebooks), prune=not only)


def _checked_values(given: Mapping[str, Any], sources: Mapping[str, NotebookNode]) -> dict[str, Any]:
    """What is injected. Whatever a chapter would refuse is refused now, before any work."""
    own = {name: value for name, value in given.items() if name in OF_THE_PAPER}
    values = dict(given)
    for stem, source in sources.items():
        study = this_run.study_of("05_results", written(source) | own)  # it takes every parameter
        if study.quick and "quick" in given and "realizations" not in given:
            study, values["realizations"] = study.vary(realizations=QUICK_REALIZATIONS), QUICK_REALIZATIONS
        if stem == "05_results":
            study.comparison(cases="paper")  # which refuses what is past the limit
    study.check()
    return json.loads(json.dumps(values | {name: getattr(study, name) for name in own}))  # papermill takes no tuples


def _executed_chapters(paths: Sequence[Path], values: Mapping[str, Any], keep_failed: Path) -> dict[str, Any]:
    rank = {number: place for place, number in enumerate(ORDER)}
    order = sorted(paths, key=lambda path: rank.get(path.stem[:2], 0))
    at_once = 1 if values.get("jobs") == 1 else 2  # much of a chapter runs on one core
    if values.get("quick") and not values.get("jobs"):  # its tasks are so small that more threads would only wait
        values = {**values, "jobs": max(joblib.cpu_count() // at_once, 1)}
    return execute(order, values, at_once=at_once, progress=True, keep_failed=keep_failed)


def build_experiment(
    out: Path, given: Mapping[str, Any], folder: Path, keep_notebooks: bool = False, keep_scans: bool = False
) -> Path:
    """Run an experiment and publish its page in `out`. The user's methods work in `folder`."""
    folder = Path(os.path.normpath(folder))
    check_page(out / "index.html", "experiment")
    given = anchored(given, Path.cwd())
    # Only the command hands a folder on, so the notebook has no use for this parameter.
    own_files = inputs.checked_files(given.pop("files", []))
    with chdir(folder):
        values, comparison = _checked_experiment(given)
    if keep_scans:
        check_count(comparison.trials)

    with tempfile.TemporaryDirectory(prefix="tvpatlak-") as scratch:
        scans = {"keep_scans": str(Path(scratch, "scans"))} if keep_scans else {}
        source = NOTEBOOKS / "experiment.py"
        executed = execute(
            [source], values | scans, progress=True, folder=folder, keep_failed=out / "notebooks", read=_as_shipped
        )
        ran = relative({name: value for name, value in values.items() if name not in WHERE_IT_RAN}, folder)
        varied = set(values["vary"] or {}) - {"rates"}  # their single values were never run
        ran = {name: value for name, value in ran.items() if name not in varied}
        notebooks = _kept(executed, keep_notebooks)
        set_cell(executed[source.stem], ran)
        document = Document(executed)
        _print_warnings(executed)

        shown = {name: value for name, value in values.items() if name not in WHERE_IT_RAN and value is not None}
        if not any(map(takes_alpha, comparison.methods)):
            del shown["alpha"]  # which would be named as unused when the experiment is run again
        if own_files:
            shown["files"] = own_files
        shown["methods"] = inputs.by_file(shown["methods"], folder)
        imported = [file for block in document.blocks("modules") for file in block["files"]]
        kept = inputs.gathered(shown, folder, inputs.needed(shown, comparison.places, imported))
        offered = {name: value for name, value in kept.values.items() if name != "files"}
        offered = {name: EXPERIMENT[name] for name in values} | offered | {"keep_scans": ""}
        document.chapters[0].download = ("experiment.ipynb", offered_experiment(jupytext.read(source), offered))
        document.add_prose(_how_to_repeat(kept))
        dataset = {path.relative_to(scratch).as_posix(): path for path in Path(scratch).rglob("*") if path.is_file()}
        files = {**document.files, **notebooks, **kept.files, **dataset}
        footer = {name: value for name, value in ran.items() if value not in ("", None)}
        return _publish(out / "index.html", "experiment", document.html(footer), files)


def _as_shipped(path: Path) -> NotebookNode:
    """The experiment's notebook with the package's own parameters, so that nothing tried in it changes a command."""
    return set_cell(jupytext.read(path), EXPERIMENT | {"keep_scans": ""})


def _checked_experiment(given: Mapping[str, Any]) -> tuple[dict[str, Any], Comparison]:
    """The values of all the parameters that the phantom has, as papermill takes them; and what they describe."""
    check_names(given, [*EXPERIMENT, "files"])
    values = {**EXPERIMENT, **given}
    asked = {name: values.pop(name) for name in ASKED}
    first = combinations(asked["vary"], values)[0]
    values |= {name: first[name] for name in first.keys() - given.keys() - {"rates"}}  # in place of idle defaults
    own = about_each(kind_of(values["phantom"]))
    study = Study(**{name: value for name, value in values.items() if name in own or name in given})
    comparison = study.comparison(**asked)  # this refuses, before any work, what could not run
    study.check()
    if "alpha" in given and not any(map(takes_alpha, comparison.methods)):
        print("tvpatlak: warning: alpha is not used, since no method here takes it.", file=sys.stderr)
    asked["cases"] = cases_of(asked["cases"]) if isinstance(study.setup, Labels) else "auto"
    values = asked | {name: getattr(study, name) for name in values if name in own}
    return json.loads(json.dumps(values)), comparison  # papermill takes lists, but no tuples


def _how_to_repeat(kept: inputs.Inputs) -> str:
    names = page.listing(page.literal(name.removeprefix("inputs/")) for name in kept.files)
    return (
        f"## Running it again\n\nThe folder `inputs` beside this page holds {names}. "
        f"{page.literal(' '.join(kept.left_out))} In the folder of this page, on any machine that has tvpatlak and the "
        f"libraries that the methods import, run:\n\n```\n{inputs.COMMAND}\n```"
    )


def build_benchmark(out: Path) -> Path:
    if missing := [name for name in ("sigpy", "nifti_dynamic", "SimpleITK") if not find_spec(name)]:
        raise InputError(f"The benchmark needs {', '.join(missing)}. Install tvpatlak with its 'bench' extra.")
    check_page(out / "benchmark.html", "benchmark")
    source = NOTEBOOKS / "benchmark.py"
    document = Document(execute([source], {}, progress=True, keep_failed=out / "notebooks"))
    report = ["[Back to the report](index.html)"] if (out / "index.html").is_file() else []
    return _publish(out / "benchmark.html", "benchmark", document.html({}, links=report), document.files)


def _kept(executed: Mapping[str, NotebookNode], keep_notebooks: bool) -> dict[str, bytes]:
    kept = executed if keep_notebooks else {}
    return {f"notebooks/{stem}.ipynb": nbformat.writes(one).encode() for stem, one in kept.items()}


def _print_warnings(executed: Mapping[str, NotebookNode]) -> None:
    blocks = [block for notebook in executed.values() for block in stated.blocks_of(notebook)]
    for text in dict.fromkeys(block["text"] for block in blocks if block["kind"] == "warning"):
        print(f"tvpatlak: warning: {text}", file=sys.stderr)


def _publish(index: Path, command: str, html: str, files: Mapping[str, bytes | Path], prune: bool = True) -> Path:
    """Publish the page with its files. A notebook that an earlier, failed run left there may be replaced too."""
    notebooks = [name for name in files if name.endswith(".ipynb")]
    failed = {name: digest(index.parent / name) for name in notebooks if is_untouched_failure(index.parent / name)}
    return publish(index, command, html, files, prune=prune, also_ours=failed)
