"""The tables, figures and page of notebooks that have already run, as by papermill or in JupyterLab."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import nbformat

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.pages import check_page, publish
from tvpatlak.html.page import MIME
from tvpatlak.html.render import Document

TO_RUN = "Run it with papermill, or run all its cells in JupyterLab and save it."
FILE_NAME = r"(tables/)?\w[\w .+-]*"


def collect(paths: Sequence[Path], out: Path) -> list[Path]:
    """Give each notebook a folder of its own name in `out`. Nothing is written unless all of them can be read."""
    for name, count in Counter(path.stem.casefold() for path in paths).items():
        if count > 1:
            raise InputError(f"{count} of the notebooks are named {name}, and would share one folder. Rename them.")
    pages = {out / path.stem / "index.html": _page_of(path) for path in paths}
    for index in pages:
        check_page(index, "collect")
    return [publish(index, "collect", html, files) for index, (html, files) in pages.items()]


def _page_of(path: Path) -> tuple[str, dict[str, bytes]]:
    notebook = _finished(path)
    given = notebook.metadata.get("papermill", {}).get("parameters", {})
    try:
        document = Document({"notebook": notebook})
    except LookupError as error:
        raise InputError(f"{path}: {error} Give each table and figure its own name, and run it again.") from None
    document.chapters[0].title = document.chapters[0].title or path.stem
    return document.html(given, complete=False), document.files


def _finished(path: Path) -> nbformat.NotebookNode:
    """The notebook without its `lab-only` cells, if it has run to its end."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the .ipynb file that papermill or JupyterLab wrote.")
    try:
        notebook = nbformat.reads(path.read_text(encoding="utf-8-sig"), 4)
        notebook.cells = [cell for cell in notebook.cells if "lab-only" not in cell.metadata.get("tags", [])]
        code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
        outputs = [output for cell in code for output in cell.outputs]
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError):
        raise InputError(f"{path} is not an .ipynb file, and only those keep their outputs. {TO_RUN}") from None

    for output in outputs:
        if output.output_type == "error":
            raise InputError(f"{path} stopped with {output.ename}, so its results are not whole. {TO_RUN}")
    if any(cell.execution_count is None for cell in code):
        raise InputError(f"{path} has cells that have not run, so its results are not whole. {TO_RUN}")
    blocks = [output.data[MIME] for output in outputs if MIME in output.get("data", {})]
    names = [name for block in blocks if "name" in block for name in (block["name"], *block.get("also", ()))]
    if not names:
        raise InputError(f"{path} has no table or figure of tvpatlak. Show them with page.table and page.figure.")
    for name in names:
        if not re.fullmatch(FILE_NAME, name):
            raise InputError(
                f"{path} has a table or figure named '{name}'. Use letters, digits and _, and run it again."
            )
    return notebook
