"""The command's steps: gather the scans, compare groups if asked, and publish the tables with their page."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.pages import check_page, publish
from tvpatlak.group import comparing, unlike
from tvpatlak.group.entries import Entry, entries_of
from tvpatlak.group.report import study_page
from tvpatlak.group.values import COLUMNS, REGION, Values, values_of
from tvpatlak.scan import derivatives
from tvpatlak.scan.participants import select

TABLE = "group_kinpar.tsv"


def summarise(
    root: Path,
    out: Path,
    labels: Sequence[str] = (),
    space: str | None = None,
    join_runs: bool = False,
    compare: str = "",
    references: Sequence[str] = (),
) -> Path:
    """`compare` is a column of participants.tsv, and `references` are regions. Returns the path of the page."""
    root, out, scans = select(root, out, labels, space, join_runs)
    check_page(out / "index.html", "bids")
    entries = entries_of(scans, root, out, in_any_space=space is None)
    _warn(f"{entry.name} is left out. {entry.problem}" for entry in entries if entry.problem)
    _warn(f"{entry.name}: {entry.caveat}" for entry in entries if entry.caveat)
    kept = [entry for entry in entries if entry.record]
    if not kept:
        _account_for_all(entries, root, out)
        raise InputError(f"{out} holds no finished scan of {root} that is up to date. Run the participant level first.")

    values = values_of(kept, root, references, needs_participants=bool(compare))
    comparison = comparing.compare(values, kept, compare) if compare else None
    cautions = [*values.cautions, *(comparison.cautions if comparison else unlike.differences(kept))]
    _warn(cautions)
    with progress.step("Drawing the page"):
        html, files = study_page(entries, values, comparison, cautions)
    files |= _with_sidecar(TABLE, values.table.drop(columns=REGION), _about_columns(values))
    if comparison:
        files |= _with_sidecar("group_summary.tsv", comparison.summary.drop(columns="within"), comparing.COLUMNS)
    publish(out / "index.html", "bids", html, files, keep_earlier=_narrowing(out / TABLE, labels))
    derivatives.describe_dataset(out, raw=root)
    return out / "index.html"


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"warning: {text}", file=sys.stderr)


def _account_for_all(entries: Sequence[Entry], root: Path, out: Path) -> None:
    """With no scan left, an earlier table must neither pass for current, nor be lost."""
    reason = f"No scan of the earlier {TABLE} is up to date." if (out / TABLE).exists() else ""
    if reason or any(entry.link for entry in entries):
        publish(out / "index.html", "bids", *study_page(entries, None, None, []), keep_earlier=reason)
        derivatives.describe_dataset(out, raw=root)


def _about_columns(values: Values) -> dict[str, object]:
    carried = {name: {"Description": f"'{heading}' of participants.tsv"} for heading, name in values.carried.items()}
    return {**derivatives.REGION_COLUMNS, **COLUMNS, **carried}


def _with_sidecar(name: str, table: pd.DataFrame, about: Mapping[str, object]) -> dict[str, bytes]:
    sidecar = {column: about[column] for column in table if column in about}
    return {name: derivatives.tsv(table), name.replace(".tsv", ".json"): derivatives.as_json(sidecar)}


def _narrowing(table: Path, labels: Sequence[str]) -> str:
    """Why the earlier table must be kept, if it has participants that this run leaves out. Else nothing."""
    if not (labels and table.is_file()):
        return ""
    before = {line.partition("\t")[0] for line in table.read_text(encoding="utf-8", errors="replace").splitlines()[1:]}
    others = before - {f"sub-{label.removeprefix('sub-')}" for label in labels}
    return f"The earlier {table.name} had participants that --participant-label leaves out." if others else ""
