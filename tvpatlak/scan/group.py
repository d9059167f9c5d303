"""The group level: one table of every finished scan's regions, and an index page that accounts for the others too."""

import argparse
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from tvpatlak._shared import progress
from tvpatlak._shared.constants import LUMPED_CONSTANT
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.fileset import locked
from tvpatlak._shared.messages import flag
from tvpatlak._shared.pages import check_page, publish
from tvpatlak._shared.text import normal, printable
from tvpatlak.io import layout
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.glucose import Glucose
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import FILE, ReadOptions
from tvpatlak.io.sidecar import read_sidecars
from tvpatlak.scan import derivatives, portable
from tvpatlak.scan.derivatives import Record
from tvpatlak.scan.fit.settings import ABOUT, Settings
from tvpatlak.scan.participants import (
    FAILED,
    FAILURES,
    INTERRUPTED,
    STOPPED,
    dynamic,
    failure_log,
    glucose_of,
    record_path,
    select,
)
from tvpatlak.scan.prepare.window import USUAL_T_STAR

SAME_T_STAR = 5.0  # minutes. Starts a frame apart move Ki by about 1%
# These settings change no Ki, or belong to the subject.
NOT_COMPARED = ("accept", "bootstrap", "labels", "label_names", "glucose")
COLUMNS = {
    "scan": {"Description": "The image's name"},
    "t_star": {"Description": "Start of the first fitted frame", "Units": "min"},
    "alpha": {"Description": "Weight of the data term of TV, for kBq/mL, minutes and mm"},
    "kloss": {"Description": "Rate at which trapped tracer is lost", "Units": "1/min"},
    "glucose": {"Description": "Plasma glucose", "Units": "mmol/L"},
    "warnings": {"Description": "How many the fit gave"},
    "overruled": {"Description": "The findings that would have stopped the fit, had they not been accepted"},
}


@dataclass(frozen=True)
class Entry:
    """A scan with its record and the link to its report, or with the `problem` for which it is left out.

    A `caveat` is about a scan that is kept.
    """

    name: str
    problem: str = ""
    record: Record = field(default_factory=dict)
    link: str = ""
    caveat: str = ""


def summarise(
    root: Path, out: Path, labels: Sequence[str] = (), space: str | None = None, join_runs: bool = False
) -> Path:
    root, out, scans = select(root, out, labels, space, join_runs)
    check_page(out / "index.html", "bids")
    scans = dynamic(_as_fitted(scans, root, out, in_any_space=space is None))
    with progress.step("Checking that each scan is up to date"):
        entries = [_entry(pet, root, out) for pet in scans]
    for entry in entries:
        if entry.problem:
            print(f"warning: {entry.name} is left out. {entry.problem}", file=sys.stderr)
        elif entry.caveat:
            print(f"warning: {entry.name}: {entry.caveat}", file=sys.stderr)
    fitted = {entry.name: entry.record for entry in entries if entry.record}
    unlike = [text for text in (_unlike_t_stars(list(fitted.values())), *_unlike_settings(fitted)) if text]
    unlike += _unlike_scans([pet for pet, entry in zip(scans, entries, strict=True) if entry.record])
    for text in unlike:
        print(f"warning: {text}", file=sys.stderr)
    rows = [row for pet, entry in zip(scans, entries, strict=True) if entry.record for row in _rows(pet, entry)]
    table = out / "group_kinpar.tsv"
    files, reason = {}, _narrowing(table, labels)
    if rows:
        frame = pd.DataFrame(rows)
        columns = {name: about for name, about in (derivatives.REGION_COLUMNS | COLUMNS).items() if name in frame}
        files = {table.name: derivatives.tsv(frame), "group_kinpar.json": derivatives.as_json(columns)}
    elif table.exists():  # it must neither pass for current, nor be lost
        reason = f"No scan of the earlier {table.name} is up to date."
    if rows or table.exists() or any(entry.link for entry in entries):
        publish(out / "index.html", "bids", _index_page(entries, " ".join(unlike)), files, keep_earlier=reason)
        derivatives.describe_dataset(out, raw=root)
    if not rows:
        raise InputError(f"{out} holds no finished scan of {root} that is up to date. Run the participant level first.")
    return out / "index.html"


def _index_page(entries: Sequence[Entry], notice: str) -> str:
    import jinja2

    folders = [Path(__file__).parent / "quality", Path(__file__).parents[1] / "html"]  # the page, and its style
    template = jinja2.Environment(loader=jinja2.FileSystemLoader(folders), autoescape=True).get_template("index.html")
    return printable(template.render(entries=entries, notice=notice)).encode(errors="replace").decode()


def _unlike_t_stars(records: Sequence[Record]) -> str:
    """A warning, if the scans' fits start at times that differ enough to pass for biology."""
    starts = sorted(record["TStarMinutes"] for record in records)
    if not starts or starts[-1] - starts[0] <= SAME_T_STAR + 0.1:
        return ""
    asked = [record["Settings"]["t_star"] for record in records]
    earliest = max(record.get("EarliestTStarMinutes", 0) for record in records)  # that the frames of all allow
    if "auto" in asked:
        common = max(starts[len(starts) // 2], earliest)
    elif None in asked and starts[-1] <= USUAL_T_STAR + 0.1:  # a short scan has no later one to offer
        common = max(starts[0], earliest)
    else:
        common = starts[-1]
    return (
        f"The scans' t* runs from {starts[0]:.4g} to {starts[-1]:.4g} min. Ki falls as t* gets later, by up to 18% in "
        f"measured scans, and that would pass for a difference between them. Fit all with --t-star {common:.4g}."
    )


def _unlike_settings(records: Mapping[str, Record]) -> Iterator[str]:
    """A warning for each setting that changes Ki or CMRGlc, and differs between scans."""
    for name, about in ABOUT.items():
        scans_by_value: dict[str, list[str]] = {}
        for scan, record in records.items():
            value = _setting(record, name)
            shown = "not given" if value is None else str(value)
            if about.value_name == FILE and value:  # each scan has its own, but for a population curve
                shown = (
                    f"{Path(value).name} ({record['Inputs'].get(value, '')[:6]})" if name == "population" else "given"
                )
            scans_by_value.setdefault(shown, []).append(scan)
        is_idle = name == "t_star" and len({record["TStarMinutes"] for record in records.values()}) == 1
        is_idle |= name == "refit" and len({_setting(record, "method") for record in records.values()}) > 1
        if len(scans_by_value) > 1 and name not in NOT_COMPARED and not is_idle:
            values = [
                f"{value} in {scans[0]}{' and others' * (len(scans) > 1)}" for value, scans in scans_by_value.items()
            ]
            changed = "CMRGlc" if name in ("lumped_constant", "density") else "Ki"
            yield (
                f"The scans were fitted in different ways: {flag(name)} is {', but '.join(values[:3])}. That changes "
                f"{changed}, and would pass for a difference between them. Fit all alike, unless their data differ so."
            )


def _setting(record: Record, name: str) -> Any:
    """A setting, in a form that is the same for two that have the same effect. A record may be older than an option."""
    value = record["Settings"].get(name)
    if name == "motion":
        return "auto or correct" if value in ("auto", "correct") else "check or off"
    if name == "lumped_constant":
        return value or LUMPED_CONSTANT
    if name == "method" and value == "joint" and "PlainWidth" not in record:
        return f"the joint of version {record['SoftwareVersion']}"  # which lacked the last step
    if name == "method" and "OwnMethod" not in record:
        return record.get("Method", value)
    return record["Settings"].get(name, getattr(Settings, name))


def _unlike_scans(scans: Sequence[Path]) -> Iterator[str]:
    """A warning for each fact that changes Ki, and differs between scans. Sessions, runs and tasks are meant to."""
    facts = {derivatives.source_name(pet): _facts(pet) for pet in scans}
    for topic in dict.fromkeys(topic for topic, _ in next(iter(facts.values()), {})):
        for key in [key for key in next(iter(facts.values())) if key[0] == topic]:
            scans_by_value: dict[str, list[str]] = {}
            for scan, own in facts.items():
                if own[key]:
                    scans_by_value.setdefault(own[key], []).append(scan)
            if len({value.casefold() for value in scans_by_value}) > 1:
                values = [
                    f"{value} in {own[0]}{' and others' * (len(own) > 1)}" for value, own in scans_by_value.items()
                ]
                yield (
                    f"The scans differ in their {topic}: it is {', but '.join(values[:3])}. That changes Ki, and would "
                    "pass for a difference between them. Compare only those that are alike."
                )
                break


def _facts(pet: Path) -> dict[tuple[str, str], str]:
    """By topic and source. A sidecar that is silent differs from none, whereas a name without an entity does."""
    entities, record = layout.parse(pet)[0], Acquisition("")
    with suppress(InputError):
        record = read_sidecars(layout.runs(pet)[0], "", ReadOptions())
    tracer, stated = record.tracer or "", record.post_filter
    widths = stated and stated.widths and ("none" if stated.is_none else "{:g} and {:g} mm".format(*stated.widths))
    return {
        ("tracer", "either"): "FDG" if record.is_fdg else tracer,
        ("reconstruction", "name"): entities.get("rec", "unnamed"),
        ("reconstruction", "sidecar"): record.reconstruction or "",
        ("post-filter", "sidecar"): widths or (stated.words if stated else ""),
        ("partial-volume correction", "name"): entities.get("pvc", "none"),
        ("space", "name"): entities.get("space", "the scan's own"),
    }


def _narrowing(table: Path, labels: Sequence[str]) -> str:
    """Why the earlier table must be kept, if it has participants that this run leaves out. Else nothing."""
    if not (labels and table.is_file()):
        return ""
    before = {line.partition("\t")[0] for line in table.read_text(encoding="utf-8", errors="replace").splitlines()[1:]}
    others = before - {f"sub-{label.removeprefix('sub-')}" for label in labels}
    return f"The earlier {table.name} had participants that --participant-label leaves out." if others else ""


def _as_fitted(scans: list[Path], root: Path, out: Path, in_any_space: bool) -> list[Path]:
    """The scans, each replaced by its joined runs or other versions if it is those that were fitted."""

    def fitted(pet: Path) -> float:
        """When it was; 0 if never."""
        paths = [failure_log(pet, out, failure) for failure in FAILURES]
        paths += [record_path(pet, root, out, relative) for relative in (False, True)]
        return max((path.stat().st_mtime for path in paths if path.exists()), default=0)

    found = []
    for pet in scans:
        versions = layout.versions(pet) if in_any_space else []
        own, *others = (max(one, layout.as_joined(one), key=fitted) for one in [pet, *versions])
        found += [own] if fitted(own) else list(filter(fitted, others)) or [pet]
    return list(dict.fromkeys(found))


def _entry(pet: Path, root: Path, out: Path) -> Entry:
    name, logs = derivatives.source_name(pet), {failure: failure_log(pet, out, failure) for failure in FAILURES}
    said = {failure: " ".join(log.read_text(encoding="utf-8").split()) for failure, log in logs.items() if log.exists()}
    paths = [record_path(pet, root, out, relative) for relative in (False, True)]
    if STOPPED in said:
        pages = [
            paths[0].with_name(derivatives.output_name(name, relative, derivatives.STOP_PAGE))
            for relative in (False, True)
        ]
        return Entry(name, f"Stopped: {said[STOPPED]}", link=_link([page for page in pages if page.exists()], out))
    if FAILED in said:
        return Entry(name, f"Failed: {said[FAILED]}")
    path = max(paths, key=lambda path: path.stat().st_mtime if path.exists() else 0)
    with locked(path.parent):
        record = derivatives.read_record(path)
        if not record:
            killed = any(path.parent.glob(f"{name}_model-*_INCOMPLETE.txt"))
            if INTERRUPTED in said:
                return Entry(name, f"Failed: {said[INTERRUPTED]}")
            return Entry(name, "Its run was killed while saving." if killed else "Not fitted.")
        if not derivatives.is_whole(path, record):
            return Entry(name, "Its outputs are incomplete or were changed.")
    try:
        changed, missing = _changed_inputs(pet, root, record)
    except InputError as error:
        cause = portable.folder_remover([pet])(str(error))
        return Entry(name, f"Its inputs have changed since it was fitted, and cannot be read. {cause}")
    if changed:
        return Entry(name, f"Its inputs have changed since it was fitted: {', '.join(changed[:5])}. Fit it again.")
    caveats = [f"Its inputs {', '.join(missing[:5])} are gone, so a change cannot be ruled out."] if missing else []
    if INTERRUPTED in said:
        caveats.append(f"Its last run broke off ({said[INTERRUPTED]}), so its values are those of the run before.")
    pages = [path.with_name(key) for key in record["Outputs"] if key.endswith(".html")]
    return Entry(name, record=record, link=_link(pages, out), caveat=" ".join(caveats))


def _link(pages: Sequence[Path], out: Path) -> str:
    return quote(pages[0].relative_to(out).as_posix(), errors="surrogateescape") if pages else ""


def _changed_inputs(pet: Path, root: Path, record: Record) -> tuple[list[str], list[str]]:
    """The names of inputs that differ or are new, and of those that are gone."""
    # Records before 0.6 have absolute paths. The dataset may have moved since, with all that lay in it or beside it.
    ending = layout.runs(pet)[0].relative_to(root).parts
    was = next((Path(key) for key in record["Inputs"] if Path(key).parts[-len(ending) :] == ending), pet)
    old_root = was.parents[len(ending) - 1]

    def moved(path: str) -> Path:
        if not Path(path).is_absolute():
            return normal(root / path)
        for old, new in zip((old_root, *old_root.parents), (root, *root.parents), strict=False):
            if Path(path).is_relative_to(old) and (old == old_root or (new / Path(path).relative_to(old)).exists()):
                return new / Path(path).relative_to(old)
        return Path(path)

    options = dict(record["Settings"]) | (
        {"method": "patlak", "method_settings": None} if "OwnMethod" in record else {}
    )
    for name, value in options.items():
        if ABOUT[name].value_name == FILE and value:
            options[name] = [moved(item) for item in value] if isinstance(value, list) else moved(value)
    now = derivatives.sources(layout.runs(pet), Settings.of(options))
    then = {str(moved(key)): value for key, value in record["Inputs"].items()}
    now |= derivatives.digests(Path(key) for key in then.keys() - now.keys())
    changed = [Path(key).name for key, value in now.items() if value and value != then.get(key)]
    missing = [Path(key).name for key, value in then.items() if value and not now[key]]

    if lookup := _glucose_lookup(record):
        table = moved(lookup["Table"]) if lookup["Table"] else None
        if glucose_of(pet, root, Glucose(lookup["Column"], lookup["Units"], table), Notes()) != options["glucose"]:
            changed.append("plasma glucose")
    return changed, missing


def _glucose_lookup(record: Record) -> dict[str, str] | None:
    """How glucose was found in tables; None if it was not. Records of version 0.1 tell only by their command."""
    if "GlucoseLookup" in record:
        return record["GlucoseLookup"]
    command = shlex.split(record["CommandLine"])
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("--glucose", "--glucose-column", "--glucose-units"):
        parser.add_argument(name)
    flags = parser.parse_known_args(command)[0]
    if command[1:2] != ["bids"] or flags.glucose or record["Settings"]["relative"]:
        return None
    return {"Column": flags.glucose_column, "Units": flags.glucose_units, "Table": ""}


def _rows(pet: Path, entry: Entry) -> list[dict[str, object]]:
    entities, record = layout.parse(pet)[0], entry.record
    scan = {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": f"ses-{entities['ses']}" if "ses" in entities else None,
        "scan": entry.name,
    }
    how = {
        "t_star": record["TStarMinutes"],
        "alpha": record["Alpha"],
        "kloss": record.get("KLoss", 0.0),
        "glucose": record["Settings"]["glucose"],
        "warnings": len(record["Warnings"]),
        "overruled": ",".join(record.get("Overruled", [])) or None,
    }
    return [scan | region | how for region in record["Regions"]]
