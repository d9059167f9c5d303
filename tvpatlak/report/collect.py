"""The tables, figures and pages of notebooks that have already run, as by papermill or in JupyterLab."""

import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import pairwise
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.pages import check_page, publish, read_page
from tvpatlak.html.render import Document
from tvpatlak.report import stated
from tvpatlak.report.front_matter import report_of
from tvpatlak.report.parameter_cells import INJECTED, assigned

TO_RUN = "Run it with papermill, or run all its cells in JupyterLab and save it."
FILE_NAME = r"(tables/)?\w[\w .+-]*"


def collect(paths: Sequence[Path], out: Path) -> list[Path]:
    """Give each notebook a folder of its own name in `out`, and make one report of those that are chapters.

    Nothing is written unless all of them can be read.
    """
    for name, count in Counter(path.stem.casefold() for path in paths).items():
        if count > 1:
            raise InputError(f"{count} of the notebooks are named {name}, and would share one folder. Rename them.")
    sources = {path: _read(path) for path in paths}
    executed = {path: _finished(path, source) for path, source in sources.items()}
    _check_parameters(executed)
    pages = {out / path.stem / "index.html": _page_of(path, notebook) for path, notebook in executed.items()}

    stems = {path: stem for path in paths if (stem := stated.record_of(executed[path]).get("chapter"))}
    if obstacle := _obstacle_to_a_report(stems, out):
        print(f"tvpatlak: No joint report is written, because {obstacle}.", file=sys.stderr)
    elif stems:
        given = {name for path in stems for name in assigned(executed[path], INJECTED)}
        chapters, whole = ({stem: own[path] for path, stem in stems.items()} for own in (executed, sources))
        pages[out / "index.html"] = report_of(chapters, whole, given, out)
    for index in pages:
        check_page(index, "collect")
    return [publish(index, "collect", html, files) for index, (html, files) in pages.items()]


def _obstacle_to_a_report(stems: Mapping[Path, str], out: Path) -> str:
    for stem, count in Counter(stems.values()).items():
        if count > 1:
            return f"{count} of the notebooks are the chapter {stem}"
    if stems and (earlier := read_page(out / "index.html")) and earlier.command != "collect":
        return f"{out} holds the page of 'tvpatlak {earlier.command}'. Give another output folder"
    return ""


def _check_parameters(executed: Mapping[Path, NotebookNode]) -> None:
    """papermill injects any name. One file of parameters may serve several chapters, so any of them may define it."""
    defined = sorted({name for notebook in executed.values() for name in assigned(notebook)})
    for path, notebook in executed.items():
        for name in assigned(notebook, INJECTED):
            if name not in defined:
                raise InputError(
                    f"{path} was given '{name}', which no parameters cell defines, so it had no effect. "
                    f"{suggest(name, defined)} Run it again without that name."
                )


def _page_of(path: Path, notebook: NotebookNode) -> tuple[str, dict[str, bytes]]:
    try:
        document = Document({"notebook": notebook})
    except LookupError as error:
        raise InputError(f"{path}: {error} Give each table and figure its own name, and run it again.") from None
    document.chapters[0].title = document.chapters[0].title or path.stem
    stem, given = stated.record_of(notebook).get("chapter"), assigned(notebook, INJECTED)
    notices = stated.notices({stem: notebook}, given) if stem else []
    return document.html(stated.shown(stated.values_of(notebook)), complete=False, notices=notices), document.files


def _read(path: Path) -> NotebookNode:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the .ipynb file that papermill or JupyterLab wrote.")
    try:
        notebook = nbformat.reads(path.read_text(encoding="utf-8-sig"), 4)
        nbformat.validator.validate(notebook, relax_add_props=True)
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError):
        raise InputError(f"{path} is not an .ipynb file, and only those keep their outputs. {TO_RUN}") from None
    return notebook


def _finished(path: Path, source: NotebookNode) -> NotebookNode:
    """The notebook without its `lab-only` cells, if it has run from its top to its end."""
    notebook = copy(source)
    notebook.cells = [cell for cell in source.cells if "lab-only" not in cell.metadata.get("tags", [])]
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
    outputs = [output for cell in code for output in cell.outputs]
    for output in outputs:
        if output.output_type == "error":
            raise InputError(f"{path} stopped with {output.ename}, so its results are not whole. {TO_RUN}")
    if any(cell.execution_count is None for cell in code):
        raise InputError(f"{path} has cells that have not run, so its results are not whole. {TO_RUN}")
    if any(later.execution_count <= earlier.execution_count for earlier, later in pairwise(code)):
        raise InputError(f"{path} has cells that ran out of order, so its results may not belong together. {TO_RUN}")
    blocks = stated.blocks_of(notebook)
    names = [name for block in blocks if "name" in block for name in (block["name"], *block.get("also", ()))]
    if not names:
        raise InputError(f"{path} has no table or figure of tvpatlak. Show them with page.table and page.figure.")
    for name in names:
        if not re.fullmatch(FILE_NAME, name):
            raise InputError(
                f"{path} has a table or figure named '{name}'. Use letters, digits and _, and run it again."
            )
    return notebook
