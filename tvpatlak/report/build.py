"""Build a page: check the parameters, run the notebooks, and publish only when all have succeeded."""

import json
import os
import re
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nbformat
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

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
from tvpatlak.html.render import CHAPTER_LINK, Document
from tvpatlak.report import NOTEBOOKS, front_matter, inputs
from tvpatlak.report.chapters import PARTS, executed_chapters, part_of
from tvpatlak.report.kernels import execute, is_untouched_failure
from tvpatlak.report.parameter_cells import ASKED, EXPERIMENT, OF_THE_REPORT, SCANNER, as_a_command_runs, defaults
from tvpatlak.report.parameter_file import anchored, relative

QUICK_REALIZATIONS = 4
OF_AN_EXPERIMENT = EXPERIMENT.keys() - set(OF_THE_REPORT)
WHERE_IT_RAN = ("jobs", "scheduler")  # these parameters change no result


def chapters() -> dict[str, Path]:
    return {path.stem.partition("_")[2]: path for path in sorted(NOTEBOOKS.glob("[0-9][0-9]_*.py"))}


def build_report(out: Path, given: Mapping[str, Any], only: Sequence[str] = (), keep_notebooks: bool = False) -> Path:
    for name in sorted(given.keys() & OF_AN_EXPERIMENT):
        raise InputError(f"The report follows the paper, and has no '{name}'. Give it to 'tvpatlak experiment'.")
    check_names(given, OF_THE_REPORT)
    paths = chapters()
    for name in only:
        if name not in paths and name not in PARTS:
            raise InputError(f"There is no chapter '{name}'. {suggest(name, [*paths, *PARTS])}")
    study = Study(**anchored(given, Path.cwd()))
    if not isinstance(study.setup, Labels):
        raise InputError(f"The report's phantom is a label phantom. Give '{study.phantom}' to 'tvpatlak experiment'.")
    if study.quick and "realizations" not in given:
        study = study.vary(realizations=QUICK_REALIZATIONS)
    check_page(out / "index.html", "report")
    study.comparison(cases="paper")  # this refuses, before any work, what is past the limit
    study.check()

    values = {name: getattr(study, name) for name in OF_THE_REPORT}
    selected = [path for name, path in paths.items() if not only or {name, part_of(path.stem[:2])} & {*only}]
    for_all = {name: value for name, value in values.items() if name in given or name not in SCANNER}
    executed = executed_chapters(selected, for_all, keep_failed=out / "notebooks")
    recorded = _recorded(values)
    document = _document(dict(sorted(executed.items())), _recorded(for_all), keep_notebooks)
    benchmark = "benchmark.html" if (out / "benchmark.html").is_file() else ""
    html = front_matter.report_page(document, recorded, complete=not only, benchmark=benchmark)
    return _publish(out / "index.html", "report", html, document.files, prune=not only)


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
        executed = _execute(NOTEBOOKS / "experiment.py", values | scans, out, folder)
        varied = set(values["vary"] or {}) - {"rates"}  # their single values were never run
        recorded = _recorded({name: value for name, value in values.items() if name not in varied}, folder)
        document = _document(executed, recorded, keep_notebooks)
        for warning in document.blocks("warning"):
            print(f"tvpatlak: warning: {warning['text']}", file=sys.stderr)

        shown = {name: value for name, value in values.items() if name not in WHERE_IT_RAN and value is not None}
        if not any(map(takes_alpha, comparison.methods)):
            del shown["alpha"]  # which would be named as unused when the experiment is run again
        if own_files:
            shown["files"] = own_files
        shown["methods"] = inputs.by_file(shown["methods"], folder)
        imported = [file for block in document.blocks("modules") for file in block["files"]]
        kept = inputs.gathered(shown, folder, inputs.needed(shown, comparison.places, imported))
        document.add_prose(_how_to_repeat(kept))
        dataset = {path.relative_to(scratch).as_posix(): path for path in Path(scratch).rglob("*") if path.is_file()}
        files = {**document.files, **kept.files, **dataset}
        return _publish(out / "index.html", "experiment", document.html(recorded), files)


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
    document = Document(_execute(NOTEBOOKS / "benchmark.py", {}, out))
    return _publish(out / "benchmark.html", "benchmark", document.html({}), document.files)


def _execute(path: Path, values: Mapping[str, Any], out: Path, folder: Path | None = None) -> dict[str, Any]:
    return execute([path], values, progress=True, folder=folder, keep_failed=out / "notebooks", read=as_a_command_runs)


def _recorded(values: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """What a page says of its parameters."""
    shown = {name: value for name, value in values.items() if value not in ("", None) and name not in WHERE_IT_RAN}
    return relative(shown, folder)


def _document(executed: Mapping[str, Any], values: Mapping[str, Any], keep_notebooks: bool) -> Document:
    document = Document(executed, compact=not values.get("quick"))
    if keep_notebooks:
        document.files |= {f"notebooks/{stem}.ipynb": nbformat.writes(one).encode() for stem, one in executed.items()}
    for chapter, stem in zip(document.chapters, executed, strict=True):
        chapter.download = (f"{stem}.ipynb", _for_download(NOTEBOOKS / f"{stem}.py", values))
    return document


def _for_download(path: Path, values: Mapping[str, Any]) -> str:
    """A notebook without outputs, set to the page's parameters. It stands alone, so it links to no other."""
    notebook = load_notebook_node(as_a_command_runs(path))
    notebook.metadata.pop("jupytext", None)
    for cell in notebook.cells:
        cell.source = re.sub(CHAPTER_LINK, r"\g<text>", cell.source)
    if changed := {name: values[name] for name, own in defaults(notebook).items() if values.get(name, own) != own}:
        notebook = parameterize_notebook(notebook, changed, comment="As on the page")
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # and not random, so that the page repeats
    return nbformat.writes(notebook)


def _publish(index: Path, command: str, html: str, files: Mapping[str, bytes | Path], prune: bool = True) -> Path:
    """Publish the page with its files. A notebook that an earlier, failed run left there may be replaced too."""
    notebooks = [name for name in files if name.endswith(".ipynb")]
    failed = {name: digest(index.parent / name) for name in notebooks if is_untouched_failure(index.parent / name)}
    return publish(index, command, html, files, prune=prune, also_ours=failed)
