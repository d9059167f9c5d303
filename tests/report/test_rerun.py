"""In a notebook that has finished, any cell can run again and gives what it gave before."""

import ast
import copy
import re

import jupytext
import pytest

from tvpatlak.html.page import MIME
from tvpatlak.report import NOTEBOOKS
from tvpatlak.report.kernels import execute

EXPLORED = [*sorted(NOTEBOOKS.glob("[0-9]*.py")), NOTEBOOKS / "experiment.py", NOTEBOOKS / "scan.py"]
OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
TIMED = ("solvers", "times")


def names_bound(node):
    """The notebook's names that this code gives a value."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return {node.name}
    if isinstance(node, ast.alias):
        return {node.asname or node.name}
    if isinstance(node, ast.Name):
        return {node.id} - {"_"} if isinstance(node.ctx, ast.Store) else set()
    children = () if isinstance(node, OWN_SCOPE) else ast.iter_child_nodes(node)
    return {name for child in children for name in names_bound(child)}


def reused(sources):
    seen, twice = set(), set()
    for source in sources:
        bound = names_bound(ast.parse(source))
        twice |= seen & bound
        seen |= bound
    return twice


def test_reuse_is_found_in_every_form():
    cells = [
        "alpha = 1\nrows = []\nimport numpy as np\nk = 0",
        "for alpha in x: rows += [1]",
        "def np(): k = [k for k in x]",
    ]
    assert reused(cells) == {"alpha", "rows", "np"}


@pytest.mark.parametrize("path", EXPLORED, ids=lambda path: path.stem)
def test_no_cell_reuses_the_name_of_a_parameter_or_an_earlier_result(path):
    assert reused(cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code") == set()


def twice_over(path):
    """The notebook, and then its cells again from the last to the first, so that each runs after all that follow it."""
    notebook = jupytext.read(path)
    notebook.cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in reversed(list(enumerate(notebook.cells))):
        cell.metadata["number"] = number
        if "parameters" not in cell.metadata.get("tags", []):
            notebook.cells.append(copy.deepcopy(cell))
            notebook.cells[-1].id = f"again-{number}"
    return notebook


def shown_by(cell):
    outputs = [output.data for output in cell.outputs if MIME in output.get("data", {})]
    return [one for one in outputs if one[MIME].get("name") not in TIMED]


@pytest.mark.slow
@pytest.mark.parametrize("part", ["0[1-6]", "0[7-9]|12", "1[01345]", "experiment|scan"])
def test_every_cell_gives_the_same_result_again(part):
    paths = [path for path in EXPLORED if re.match(part, path.stem)]
    for stem, notebook in execute(paths, {"quick": True, "realizations": 2}, read=twice_over).items():
        first = {}
        for cell in notebook.cells:
            is_same = first.setdefault(cell.metadata.get("number"), shown_by(cell)) == shown_by(cell)
            assert is_same, f"{stem}:\n{cell.source}"
        assert any(first.values()), stem
