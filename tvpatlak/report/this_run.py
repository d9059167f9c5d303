"""What a chapter runs with: its study, the record of that for the page, and how it departs from the paper's."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from tvpatlak._shared.errors import InputError
from tvpatlak.experiment.phantoms import Labels, kind_of
from tvpatlak.experiment.study import Study
from tvpatlak.experiment.sweep import as_text, label
from tvpatlak.html import page
from tvpatlak.report.chapters import part_of
from tvpatlak.report.parameter_cells import DEFAULTS, OF_A_SLICE, OF_EVERY_CHAPTER, OF_THE_PAPER

ON_A_SLICE = ("07_strength", "08_loss", "09_blur", "12_uncertainty")  # the other chapters of Part II have 3D phantoms
SCANNER = ("angles", "em_iterations", "count_scale")
PROTOCOL = ("rates", "frame_seconds", "plasma", "t_star", "input_noise")
# With another value of any of these, a run is no longer the paper's study as we have rebuilt it.
DEFINING = ("phantom", "phantom_table", "phantom_slice", *PROTOCOL, *SCANNER, "alpha", "beta")


def begin(chapter: str, cell: Mapping[str, Any], adjusted: Callable[[Study], Study] = lambda study: study) -> Study:
    """The study that a chapter's parameters describe: pass `globals()`. The page will state these values.

    A chapter that changes some of them, as by running fewer realizations, does so in `adjusted`.
    """
    study = adjusted(study_of(chapter, cell))
    values = {name: getattr(study, name) for name in taken_by(chapter) if name in cell}
    if cell.get("frame_seconds") is None and "frame_seconds" in values:
        values["frame_seconds"] = None
    changed = departures(study) if part_of(chapter[:2]) == "paper" else {}
    page.parameters(chapter, json.loads(json.dumps(values)), changed, notice(changed))
    for warning in study.setup.warnings:
        page.warning(warning)
    return study


def study_of(chapter: str, cell: Mapping[str, Any]) -> Study:
    phantom = cell.get("phantom", DEFAULTS["phantom"])
    if kind_of(phantom) is not Labels:
        raise InputError(f"The report's phantom is a label phantom. Give '{phantom}' to 'tvpatlak experiment'.")
    return Study(**{name: cell[name] for name in taken_by(chapter) if name in cell})


def taken_by(chapter: str) -> tuple[str, ...]:
    if part_of(chapter[:2]) == "paper":
        return OF_THE_PAPER
    return OF_A_SLICE if chapter in ON_A_SLICE else OF_EVERY_CHAPTER


def departures(study: Study) -> dict[str, str]:
    """Each parameter in which the study is not the paper's, with that in words."""
    found = {}
    for name in (name for name in DEFINING if name in study.changed):
        value = page.literal(as_text(label(study.changed[name])))
        if name == "rates":
            found[name] = f"`rates` changes the rate constants of {page.listing(study.rates)}"
        elif name == "frame_seconds":
            found[name] = f"`frame_seconds` gives {len(study.frame_seconds)} frames ({value} s)"
        elif name == "plasma":
            found[name] = f"`plasma` is another input ({value})"
        else:
            found[name] = f"`{name}` is {value}" + (f" in place of {as_text(DEFAULTS[name])}" if DEFAULTS[name] else "")
    return found


def notice(changed: Mapping[str, str]) -> str:
    if not changed:
        return ""
    return (
        f"**This run departs from the paper's study, as we have rebuilt it:** {'; '.join(changed.values())}. Its "
        "numbers and verdicts hold for this run. They neither confirm nor refute the paper's."
    )
