"""The parameters cells of our notebooks. A command writes each anew, so an edit there changes nothing."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import jupytext
from nbformat import NotebookNode

from tvpatlak._shared.constants import METHODS
from tvpatlak._shared.errors import InputError
from tvpatlak.experiment.calibration import WELL_SAMPLED
from tvpatlak.experiment.phantoms import KINDS, MEANINGS

PHANTOM = ("phantom", "phantom_table", "phantom_slice")
SCANNER = ("angles", "em_iterations", "count_scale")
RUN = ("seed", "quick", "jobs", "scheduler")
SLICE = (*PHANTOM, *SCANNER, *RUN, "t_star")
STRENGTH = ("alpha", "matching_realizations", "input_noise")
OF_CHAPTERS = {
    "01_phantom": PHANTOM,
    "02_simulation": (*SLICE, *STRENGTH, "realizations", "case"),
    "03_reconstruction": SLICE,
    "04_methods": (*SLICE, *STRENGTH),
    **dict.fromkeys(("05_results", "06_lcurve"), (*SLICE, *STRENGTH, "realizations")),
    **dict.fromkeys(("07_strength", "08_loss", "09_blur", "12_uncertainty"), (*SLICE, "realizations")),
    **dict.fromkeys(("10_joint", "11_motion", "13_input", "14_body", "15_advice"), RUN),
}
OF_THE_REPORT = [name for name in MEANINGS if any(name in names for names in OF_CHAPTERS.values())]
DEFAULTS: dict[str, Any] = {item.name: item.default for kind in KINDS[::-1] for item in fields(kind)}
DEFAULTS |= {"rates": {}} | dict.fromkeys(("frame_seconds", "weights", "voxel"))  # None is the phantom's own
NOT_OF_AN_EXPERIMENT = ("case", "quick", "stream", "slices", "slice_offset", "reconstruction")
ASKED = ("methods", "cases", "vary")  # parameters of the comparison, and not of the study
EXPERIMENT: dict[str, Any] = {
    "methods": list(METHODS),
    "cases": "auto",
    "vary": {},
    **{name: DEFAULTS[name] for name in MEANINGS if name not in NOT_OF_AN_EXPERIMENT},
    "realizations": 20,
    "alpha": "auto",
}
OURS: dict[str, dict[str, Any]] = {
    **{stem: {name: DEFAULTS[name] for name in MEANINGS if name in names} for stem, names in OF_CHAPTERS.items()},
    "experiment": EXPERIMENT | {"keep_scans": ""},
    "benchmark": {"seed": 0, "side": 160},
}
ON_A_WELL_SAMPLED_SCANNER = ("07_strength", "08_loss", "09_blur", "12_uncertainty")
OURS |= {stem: OURS[stem] | WELL_SAMPLED for stem in ON_A_WELL_SAMPLED_SCANNER}


def as_a_command_runs(path: Path) -> NotebookNode:
    """The notebook with the package's parameters cell. One that someone has added keeps its own."""
    notebook = jupytext.read(path)
    if path.stem not in OURS:
        return notebook
    cells = _parameter_cells(notebook)
    if not cells:
        raise InputError(f"{path} has no cell tagged 'parameters', so it cannot be given any. Put that tag back.")
    lines = [
        f"{name} = {json.dumps(value) if isinstance(value, str) else value}" for name, value in OURS[path.stem].items()
    ]
    notes = [f"  # {MEANINGS[name]}" if name in MEANINGS else "" for name in OURS[path.stem]]
    for cell in cells:
        cell.source = ""
    cells[0].source = "\n".join(line + note for line, note in zip(lines, notes, strict=True))
    return notebook


def defaults(notebook: NotebookNode) -> dict[str, Any]:
    """What its parameters cell sets."""
    found: dict[str, Any] = {}
    for cell in _parameter_cells(notebook):
        exec(cell.source, {}, found)
    return found


def _parameter_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
