"""The parameters cells of notebooks: which parameters ours may have, and what any notebook's cell says."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

from nbformat import NotebookNode

from tvpatlak._shared.constants import METHODS
from tvpatlak._shared.errors import InputError
from tvpatlak.experiment.phantoms import KINDS, MEANINGS

OWN, INJECTED = "parameters", "injected-parameters"  # the tags of the author's cell, and of papermill's
WHERE_IT_RAN = ("jobs", "scheduler")  # these parameters change no result
OF_EVERY_CHAPTER = ("seed", "quick", *WHERE_IT_RAN)
OF_A_SLICE: tuple[str, ...] = (*OF_EVERY_CHAPTER, "phantom", "phantom_table", "phantom_slice", "realizations", "t_star")
OF_A_SLICE += ("angles", "em_iterations", "count_scale")
OF_THE_PAPER: tuple[str, ...] = (*OF_A_SLICE, "rates", "frame_seconds", "plasma", "input_noise", "case")
OF_THE_PAPER += ("alpha", "matching_realizations", "solver", "beta")

DEFAULTS: dict[str, Any] = {item.name: item.default for kind in KINDS[::-1] for item in fields(kind)}
DEFAULTS |= {"rates": {}} | dict.fromkeys(("frame_seconds", "weights", "voxel"))  # None is the phantom's own
NOT_OF_AN_EXPERIMENT = ("case", "quick", "stream", "slices", "slice_offset", "reconstruction", "solver", "beta")
ASKED = ("methods", "cases", "vary")  # parameters of the comparison, and not of the study
EXPERIMENT: dict[str, Any] = {
    "methods": list(METHODS),
    "cases": "auto",
    "vary": {},
    **{name: DEFAULTS[name] for name in MEANINGS if name not in NOT_OF_AN_EXPERIMENT},
    "realizations": 20,
    "alpha": "auto",
}


def assigned(notebook: NotebookNode, tag: str = OWN) -> dict[str, ast.expr]:
    """What the cells with this tag assign to each name. Nothing is run."""
    found: dict[str, ast.expr] = {}
    for cell in tagged(notebook, tag):
        with suppress(SyntaxError):  # its kernel will say so
            for line in ast.parse(cell.source).body:
                if isinstance(line, ast.Assign | ast.AnnAssign) and line.value:
                    targets = line.targets if isinstance(line, ast.Assign) else [line.target]
                    found |= {target.id: line.value for target in targets if isinstance(target, ast.Name)}
    return found


def written(notebook: NotebookNode) -> dict[str, Any]:
    """Its parameters, with any injected values. One is left out if only running the notebook would tell its value."""
    own, values = assigned(notebook), {}
    for name, expression in (own | assigned(notebook, INJECTED)).items():
        with suppress(ValueError, TypeError):
            values[name] = ast.literal_eval(expression)
    return {name: value for name, value in values.items() if name in own}


def set_cell(notebook: NotebookNode, values: Mapping[str, Any], notes: Mapping[str, str] = MEANINGS) -> NotebookNode:
    """Write the notebook's parameters cell anew, with these values."""
    cells = tagged(notebook, OWN)
    if not cells:
        raise InputError("The notebook has no cell tagged 'parameters', so it cannot be given any. Put that tag back.")
    lines = []
    for name, value in values.items():
        note = f"  # {notes[name]}" if name in notes else ""
        lines.append(f"{name} = {value!r}{note}")
    for cell in cells:
        cell.source = ""
    cells[0].source = "\n".join(lines)
    return notebook


def tagged(notebook: NotebookNode, tag: str) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]
