"""The notebooks that a page offers: without outputs, and set to the values that the page ran with."""

import re
from collections.abc import Mapping
from typing import Any

import nbformat
from nbformat import NotebookNode
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from tvpatlak.html.render import CHAPTER_LINK
from tvpatlak.report.parameter_cells import INJECTED, OWN, set_cell, tagged, written
from tvpatlak.report.parameter_file import relative

INTO_INPUTS = """# Paths count from the folder inputs, which holds your files. Keep this notebook beside it.
import os

if os.path.isfile("inputs/experiment.yaml"):
    os.chdir("inputs")"""


def offered_chapter(source: NotebookNode, values: Mapping[str, Any]) -> str:
    notebook = _bare(source)
    own, wanted = written(notebook), relative(dict(values), None)
    if changed := {name: value for name, value in wanted.items() if own.get(name, value) != value}:
        notebook = parameterize_notebook(load_notebook_node(notebook), changed, comment="As on the page")
    return _as_text(notebook)


def offered_experiment(source: NotebookNode, values: Mapping[str, Any]) -> str:
    """Paths among the `values` count from the folder `inputs`."""
    notebook = set_cell(_bare(source), values)
    notebook.cells.insert(notebook.cells.index(tagged(notebook, OWN)[0]), nbformat.v4.new_code_cell(INTO_INPUTS))
    return _as_text(notebook)


def _bare(source: NotebookNode) -> NotebookNode:
    """A copy with nothing of a run in it. It stands alone, so it links to no other notebook."""
    cells = []
    for cell in source.cells:
        tags = cell.metadata.get("tags", [])
        create = nbformat.v4.new_code_cell if cell.cell_type == "code" else nbformat.v4.new_markdown_cell
        if INJECTED not in tags:
            cells.append(create(re.sub(CHAPTER_LINK, r"\g<text>", cell.source), metadata={"tags": list(tags)}))
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def _as_text(notebook: NotebookNode) -> str:
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # and not random, so that the page repeats
    return nbformat.writes(notebook)
