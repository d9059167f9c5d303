"""Which chapters have to run, and in what order. The others come from the cache."""

import ast
import json
import re
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
import nbformat

from tvpatlak.report.kernels import execute
from tvpatlak.report.parameter_cells import as_a_command_runs, defaults
from tvpatlak.report.render import NOTEBOOK_TOOLS
from tvpatlak.simulation.cache import KNOWN, recall, remember
from tvpatlak.simulation.parameters import Parameters

# Two chapters run at once. The longest start first, and those that reuse another's results well after it.
ORDER = ("10", "01", "05", "03", "04", "02", "06", "07", "08", "14", "11", "09", "12", "13", "15")
HARMLESS = {"dataclasses", "ipywidgets", "itertools", "time", "warnings"}  # imports that the key need not cover
RUN_ANYTHING = {"__import__", "eval", "exec", "get_ipython", "open"}
A_FILE_OR_METHOD = r"(/[\w.-]+/|~/|\.\./|\w:\\|\w+://).*|[\w./-]+:[A-Za-z_]\w*"  # kernels work in an empty folder


def executed_chapters(paths: Sequence[Path], values: Mapping[str, Any], keep_failed: Path) -> dict[str, Any]:
    """The chapters with their outputs.

    A chapter runs again only if its text, its own parameters, the package or a library has changed.
    """
    keys = {path: key for path in paths if (key := _key(path, values))}
    kept = {path.stem: nbformat.reads(text, 4) for path, key in keys.items() if (text := recall(key))}
    if kept:
        print(f"Unchanged since an earlier run: {', '.join(kept)}", file=sys.stderr)

    rank = {number: place for place, number in enumerate(ORDER)}
    order = sorted((path for path in paths if path.stem not in kept), key=lambda path: rank.get(path.stem[:2], 0))
    at_once = 1 if values["jobs"] == 1 else 2  # much of a chapter runs on one core
    if values["quick"] and not values["jobs"]:  # its tasks are so small that more threads would wait for each other
        values = {**values, "jobs": max(joblib.cpu_count() // at_once, 1)}

    def keep(path: Path, notebook: nbformat.NotebookNode) -> None:
        if path in keys:
            remember(json.dumps(notebook), keys[path])

    options: dict[str, Any] = {"keep_failed": keep_failed, "read": as_a_command_runs, "finished": keep}
    return kept | execute(order, values, at_once=at_once, progress=bool(order), **options)


def _key(path: Path, values: Mapping[str, Any]) -> tuple | None:
    """The chapter's key in the cache.

    It is None if the chapter may depend on more than a key covers: a user's phantom, or a library or a file that it was
    edited to use.
    """
    notebook = as_a_command_runs(path)
    cells = [cell for cell in notebook.cells if "lab-only" not in cell.metadata.get("tags", [])]
    own = {name: values[name] for name in defaults(notebook) if name in values}
    has_own_phantom = own.get("phantom_table") or own.get("phantom", Parameters.phantom) != Parameters.phantom
    if has_own_phantom or any(_reaches_out(cell.source) for cell in cells if cell.cell_type == "code"):
        return None
    drawing = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.*")) if file.is_file()]
    return path.stem, [cell.source for cell in cells], own, drawing, [version(name) for name in NOTEBOOK_TOOLS]


def _reaches_out(code: str) -> bool:
    """Whether a cell may use anything that the key does not cover."""
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except SyntaxError:  # such as IPython's %run
        return True
    imported = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    imported += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    return bool(
        {name.partition(".")[0] for name in imported} - KNOWN - HARMLESS
        or names & RUN_ANYTHING
        or any(re.fullmatch(A_FILE_OR_METHOD, text) for text in texts)
    )
