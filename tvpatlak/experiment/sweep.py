"""The cases and the combinations of parameters that a comparison runs through."""

import math
import re
from collections.abc import Iterable, Mapping
from itertools import groupby, product
from pathlib import Path
from typing import Any

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.options import check_names, is_list
from tvpatlak.simulation.protocol import TABLE_CASES, Case

MOST_COMBINATIONS, MOST_SCANS = 200, 50_000  # a scan takes a tenth of a second or more
GROUPS = {"paper": TABLE_CASES, "auto": ("00+", "+4+")}
NOT_VARIED = ("case", "solver", "beta", "quick", "jobs", "scheduler")


def cases_of(given: Any) -> list[str]:
    codes: list[str] = []
    for code in given if is_list(given) else [given]:
        codes += GROUPS.get(str(code), [code])
    for code in codes:
        Case.of(code)
    if not codes:
        raise InputError("cases is empty. Give at least one, such as '+4+'.")
    return list(dict.fromkeys(codes))


def combinations(vary: Any, names: Iterable[str]) -> list[dict[str, Any]]:
    """Every combination of the values of the varied parameters, each as a dictionary."""
    vary = vary or {}
    if not isinstance(vary, Mapping):
        raise InputError("vary must give parameters by name, each with a list of values, as in {t_star: [10, 20]}.")
    check_names(vary, [name for name in names if name not in NOT_VARIED], " that vary can change")
    for name, values in vary.items():
        if not is_list(values) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"vary gives {values!r} for {name}. Give a list of values, such as [10, 20].")
    if (count := math.prod(map(len, vary.values()))) > MOST_COMBINATIONS:
        raise InputError(f"vary makes {count:,} combinations, and the limit is {MOST_COMBINATIONS}. Give fewer values.")
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def check_size(scans: float) -> None:
    if scans > MOST_SCANS:
        raise InputError(
            f"The scans, with the tuning and any matching of α, are as much work as {scans:,.0f} scans like the "
            f"paper's, and the limit is {MOST_SCANS:,}. Give fewer realizations, cases or values, or split the "
            "experiment."
        )


def labelled(settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The checked values of each combination, as a table shows them. Values that would look alike are numbered."""
    rows: list[dict[str, Any]] = [{} for _ in settings]
    for name in settings[0]:
        values = {repr(setting[name]): setting[name] for setting in settings}
        labels = {key: label(value) for key, value in values.items()}
        if len(set(labels.values())) < len(labels):
            labels = {key: f"{number}: {text}" for number, (key, text) in enumerate(labels.items(), 1)}
        for row, setting in zip(rows, settings, strict=True):
            row[name] = labels[repr(setting[name])]
    if len(set(map(repr, rows))) < len(rows):
        raise InputError("vary lists a value twice. Leave out one of them.")
    return rows


def label(value: Any) -> Any:
    """A number as it is, and anything else as short text. A file goes by its name."""
    if isinstance(value, int | float):
        return value
    if value is None:
        return "none"
    if isinstance(value, Mapping):
        return "; ".join(f"{name} {', '.join(map('{:g}'.format, rates))}" for name, rates in value.items()) or "paper"
    if isinstance(value, tuple) and isinstance(value[0], tuple):
        return f"{len(value[0])} samples"
    if isinstance(value, tuple):
        return ", ".join(f"{len(list(run))}×{seconds:g}" for seconds, run in groupby(value))
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else str(value)


def as_text(value: object) -> str:
    """A value as text. Large numbers are written as people type them, as in 1.5e7."""
    return re.sub(r"e\+?0?", "e", f"{value:g}") if isinstance(value, float) else str(value)
