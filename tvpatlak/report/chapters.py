"""The report's chapters: in which part each stands, and in what order they run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib

from tvpatlak.report.kernels import execute
from tvpatlak.report.parameter_cells import as_a_command_runs

PARTS = {"paper": "Part I. The paper", "beyond": "Part II. Beyond the paper"}
PAPER_CHAPTERS = 6
# Two chapters run at once. The longest start first, and those that reuse another's results well after it.
ORDER = ("10", "01", "05", "03", "04", "02", "06", "07", "08", "14", "11", "09", "12", "13", "15")


def part_of(number: int | str) -> str:
    return "paper" if int(number) <= PAPER_CHAPTERS else "beyond"


def executed_chapters(paths: Sequence[Path], values: Mapping[str, Any], keep_failed: Path) -> dict[str, Any]:
    """The chapters with their outputs."""
    rank = {number: place for place, number in enumerate(ORDER)}
    order = sorted(paths, key=lambda path: rank.get(path.stem[:2], 0))
    at_once = 1 if values["jobs"] == 1 else 2  # much of a chapter runs on one core
    if values["quick"] and not values["jobs"]:  # its tasks are so small that more threads would wait for each other
        values = {**values, "jobs": max(joblib.cpu_count() // at_once, 1)}
    return execute(order, values, at_once=at_once, progress=True, keep_failed=keep_failed, read=as_a_command_runs)
