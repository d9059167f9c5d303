"""Build a page: check the parameters, run the notebooks, and publish only when all have succeeded."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import chdir
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jupytext
import nbformat
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from tvpatlak.atomic import check_folder, writing
from tvpatlak.errors import InputError, suggest
from tvpatlak.report import NOTEBOOKS
from tvpatlak.report.chapters import executed_chapters
from tvpatlak.report.kernels import defaults, execute, save
from tvpatlak.report.parameter_file import anchored, relative
from tvpatlak.report.render import CHAPTER_LINK, PARTS, Document, part_of
from tvpatlak.simulation.parameters import Parameters, check_names
from tvpatlak.simulation.study import Study
from tvpatlak.simulation.sweep import cases_of, combinations

QUICK_REALIZATIONS = 4
OF_AN_EXPERIMENT = ("frame_seconds", "plasma", "rates", "methods", "cases", "vary")
WHERE_IT_RAN = ("jobs", "scheduler")  # which changes no result


def chapters() -> dict[str, Path]:
    return {path.stem.partition("_")[2]: path for path in sorted(NOTEBOOKS.glob("[0-9][0-9]_*.py"))}


def build_report(out: Path, given: Mapping[str, Any], only: Sequence[str] = (), keep_notebooks: bool = False) -> Path:
    for name in given.keys() & OF_AN_EXPERIMENT:
        raise InputError(f"The report follows the paper, and has no '{name}'. Give it to 'tvpatlak experiment'.")
    names = [item.name for item in fields(Parameters)]
    check_names(given, names)
    paths = chapters()
    for name in only:
        if name not in paths and name not in PARTS:
            raise InputError(f"There is no chapter '{name}'. {suggest(name, [*paths, *PARTS])}")
    study = Study(**anchored(given, Path.cwd()))
    if study.quick and "realizations" not in given:
        study = study.vary(realizations=QUICK_REALIZATIONS)
    check_folder(out)
    study.check()

    values = {name: getattr(study, name) for name in names}
    selected = [path for name, path in paths.items() if not only or {name, part_of(int(path.stem[:2]))} & {*only}]
    executed = executed_chapters(selected, values, keep_failed=out / "notebooks")
    recorded = _recorded(values)
    document = _document(dict(sorted(executed.items())), recorded, out, keep_notebooks)
    page = document.html(recorded, paper=True, complete=not only)
    return _publish(out / "index.html", page, document.files, prune=not only)


def build_experiment(out: Path, given: Mapping[str, Any], folder: Path, keep_notebooks: bool = False) -> Path:
    """The user's methods work in `folder`."""
    path = NOTEBOOKS / "experiment.py"
    values = defaults(path)
    check_names(given, values)
    values |= anchored(given, Path.cwd())
    asked = {name: values.pop(name) for name in ("methods", "cases", "vary")}
    first = combinations(asked["vary"], values)[0]
    values |= {name: first[name] for name in first.keys() - given.keys() - {"rates"}}  # in place of idle defaults
    study = Study(**values)
    check_folder(out)
    with chdir(folder):
        methods = study.comparison(**asked).methods  # which refuses what it could not run
    study.check()
    if "alpha" in given and not any(method.takes_alpha for method in methods):
        print("tvpatlak: warning: alpha is not used, since it belongs to the method tv.", file=sys.stderr)

    values = asked | {"cases": cases_of(asked["cases"])} | {name: getattr(study, name) for name in values}
    values = json.loads(json.dumps(values))  # papermill takes lists, but no tuples
    executed = execute([path], values, progress=True, folder=folder, keep_failed=out / "notebooks")
    recorded = _recorded(values, folder)
    document = _document(executed, recorded, out, keep_notebooks)
    for block in document.chapters[0].blocks:
        if block["kind"] == "warning":
            print(f"tvpatlak: warning: {block['text']}", file=sys.stderr)
    return _publish(out / "index.html", document.html(recorded), document.files, prune=True)


def build_benchmark(out: Path) -> Path:
    if missing := [name for name in ("sigpy", "nifti_dynamic", "SimpleITK") if not find_spec(name)]:
        raise InputError(f"The benchmark needs {', '.join(missing)}. Install tvpatlak with its 'bench' extra.")
    check_folder(out)
    document = Document(execute([NOTEBOOKS / "benchmark.py"], {}, progress=True, keep_failed=out / "notebooks"))
    return _publish(out / "benchmark.html", document.html({}), document.files, prune=True)


def _recorded(values: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """What a page says of its parameters."""
    shown = {name: value for name, value in values.items() if value != "" and name not in WHERE_IT_RAN}
    return relative(shown, folder)


def _document(executed: Mapping[str, Any], values: Mapping[str, Any], out: Path, keep_notebooks: bool) -> Document:
    if keep_notebooks:
        for stem, notebook in executed.items():
            save(notebook, out / "notebooks" / f"{stem}.ipynb")
    document = Document(executed, compact=not values.get("quick"))
    for chapter, stem in zip(document.chapters, executed, strict=True):
        chapter.download = (f"{stem}.ipynb", _for_download(NOTEBOOKS / f"{stem}.py", values))
    return document


def _for_download(path: Path, values: Mapping[str, Any]) -> str:
    """A notebook without outputs, set to the page's parameters. It stands alone, so it links to no other."""
    text = re.sub(CHAPTER_LINK, r"\g<text>", path.read_text(encoding="utf-8"))
    notebook = load_notebook_node(jupytext.reads(text, "py:percent"))
    del notebook.metadata["jupytext"]
    if changed := {name: values[name] for name, own in defaults(path).items() if values.get(name, own) != own}:
        notebook = parameterize_notebook(notebook, changed, comment="As on the page")
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # and not random, so that the page repeats
    return nbformat.writes(notebook)


def _publish(index: Path, page: str, files: Mapping[str, bytes], prune: bool) -> Path:
    out = index.parent
    before = index.read_text(encoding="utf-8", errors="replace") if index.is_file() else ""
    for name, content in {**files, index.name: page.encode()}.items():
        with writing(out / name) as partial:
            partial.write_bytes(content)
    if prune:
        for name in set(re.findall(r'data-file="((?:figures|tables)/[\w-]+\.\w+)"', before)) - set(files):
            (out / name).unlink(missing_ok=True)
    return index
