"""Which chapters have to run, and in what order. The others come from the cache."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
import nbformat

from tvpatlak.report.kernels import defaults, execute
from tvpatlak.report.render import NOTEBOOK_TOOLS
from tvpatlak.simulation.cache import KNOWN, recall, remember
from tvpatlak.simulation.parameters import Parameters

# Two chapters run at once. The longest start first, and those that reuse another's results well after it.
ORDER = ("10", "01", "05", "03", "04", "02", "06", "07", "08", "14", "11", "09", "13", "12", "15")
HARMLESS = {"dataclasses", "ipywidgets", "itertools", "time", "warnings"}  # imports that the key need not cover


def executed_chapters(paths: Sequence[Path], values: Mapping[str, Any], keep_failed: Path) -> dict[str, Any]:
    """A chapter runs again only if its text, its own parameters, the package or a library has changed."""
    keys = {path: key for path in paths if (key := _key(path, values))}
    kept = {path.stem: nbformat.reads(text, 4) for path, key in keys.items() if (text := recall(key))}
    if kept:
        print(f"Unchanged since an earlier run: {', '.join(kept)}", file=sys.stderr)

    rank = {number: place for place, number in enumerate(ORDER)}
    order = sorted((path for path in paths if path.stem not in kept), key=lambda path: rank.get(path.stem[:2], 0))
    at_once = 1 if values["jobs"] == 1 else 2  # much of a chapter runs on one core
    if values["quick"] and not values["jobs"]:  # its tasks are so small that more threads would wait for each other
        values = {**values, "jobs": max(joblib.cpu_count() // at_once, 1)}
    executed = execute(order, values, at_once=at_once, progress=bool(order), keep_failed=keep_failed)
    for path in keys.keys() & order:
        remember(json.dumps(executed[path.stem]), keys[path])
    return kept | executed


def _key(path: Path, values: Mapping[str, Any]) -> tuple | None:
    """None if it may depend on more: a user's phantom, or a library or a file that it was edited to use."""
    text, own = path.read_text(encoding="utf-8"), {name: values[name] for name in defaults(path) if name in values}
    imported = set(re.findall(r"^\s*(?:from (?=[\w.]+ import )|import )(\w+)", text, flags=re.MULTILINE))
    names_a_file = re.search(r"""["'](/\w|~|\w:\\|\w+://)""", text)  # kernels work in an empty folder
    has_own_phantom = own.get("phantom_table") or own.get("phantom", Parameters.phantom) != Parameters.phantom
    if imported - KNOWN - HARMLESS or names_a_file or has_own_phantom:
        return None
    drawing = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.*"))]
    return path.stem, text, own, drawing, [version(name) for name in NOTEBOOK_TOOLS]
