"""How scans differ, in their fits or in their acquisition, where that would pass for biology."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from tvpatlak._shared.constants import LUMPED_CONSTANT
from tvpatlak._shared.messages import flag
from tvpatlak._shared.text import some_of
from tvpatlak.group.entries import Entry
from tvpatlak.io.options import FILE
from tvpatlak.scan.derivatives import Record
from tvpatlak.scan.fit.settings import ABOUT, Settings
from tvpatlak.scan.prepare.window import USUAL_T_STAR

SAME_T_STAR = 5.0  # minutes. Starts a frame apart move Ki by about 1%
LEAST_COVERAGE = 0.8  # of the share of a region that is usually fitted
# These settings change no Ki, or belong to the subject.
NOT_COMPARED = ("accept", "bootstrap", "labels", "label_names", "glucose")


def differences(entries: Sequence[Entry]) -> list[str]:
    """A warning of each."""
    records = {entry.name: entry.record for entry in entries}
    of_the_fits = [_unlike_t_stars(list(records.values())), *_unlike_settings(records, ABOUT)]
    return [*filter(None, of_the_fits), *_unlike_scans(entries), *_unlike_labels(entries), *_cut_off(entries)]


def obstacles_to_a_test(entries: Sequence[Entry]) -> list[str]:
    """Those differences that move the Ki of every region, and that no scan's data call for."""
    records = {entry.name: entry.record for entry in entries}
    return list(filter(None, [_unlike_t_stars(list(records.values())), *_unlike_settings(records, ["kloss"])]))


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


def _unlike_settings(records: Mapping[str, Record], names: Iterable[str]) -> Iterator[str]:
    """A warning for each setting that changes Ki or CMRGlc, and differs between scans."""
    for name in names:
        scans_by_value: dict[str, list[str]] = {}
        for scan, record in records.items():
            value = _setting(record, name)
            shown = "not given" if value is None else str(value)
            if ABOUT[name].value_name == FILE and value:  # each scan has its own, but for a population curve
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


def _unlike_labels(entries: Sequence[Entry]) -> Iterator[str]:
    """Regions are matched by name. A label with no name is matched by its number, which differs between atlases."""
    regions = {one.name: {row["name"] for row in one.record["Regions"] if row["index"] is not None} for one in entries}
    fullest = max(regions, key=lambda scan: len(regions[scan]))
    if lacking := [scan for scan, own in regions.items() if 2 * len(own & regions[fullest]) < len(regions[fullest])]:
        yield (
            f"Most regions of {fullest} are lacking in {some_of(lacking)}. Fit all scans with the same kind of "
            "--labels."
        )
    else:
        yield from islice(_renamed_labels(entries, regions), 1)
    unnamed = [one for one in entries if any(re.fullmatch(r"label -?\d+", name) for name in regions[one.name])]
    files = {_kind_of_labels(one): Path(one.record["Settings"]["labels"]).name for one in unnamed}
    if len(files) > 1:
        yield (
            f"Labels without names come from different files ({some_of(list(files.values()))}), so one number may not "
            "mean one region. Fit the scans with --label-names."
        )


def _renamed_labels(entries: Sequence[Entry], regions: Mapping[str, set[str]]) -> Iterator[str]:
    """A scan that lacks a region, and has its label under another name. `regions` has the names in each scan."""
    first: dict[int, tuple[str, str]] = {}  # by label: its name, and in which scan
    for entry in entries:
        for row in (row for row in entry.record["Regions"] if row["index"] is not None):
            name, scan = first.setdefault(row["index"], (row["name"], entry.name))
            if name not in regions[entry.name] and row["name"] not in regions[scan]:
                yield (
                    f"Label {row['index']} is '{name}' in {scan}, but '{row['name']}' in {entry.name}. Regions are "
                    "matched by name, so those count as two. If they are one, give them one name and fit again."
                )


def _cut_off(entries: Sequence[Entry]) -> Iterator[str]:
    """A region of which a scan has much less than the others have, as at the edge of the field of view."""
    shares = {one.name: {row["name"]: row.get("coverage") for row in one.record["Regions"]} for one in entries}
    coverage = pd.DataFrame(shares, dtype=float).T
    cut = coverage.where(coverage < LEAST_COVERAGE * coverage.median()).stack().dropna().sort_values()
    if not cut.empty:
        parts = some_of([f"{share:.0%} of {region} in {scan}" for (scan, region), share in cut.items()])
        yield (
            f"Some regions were fitted only in part, unlike in most scans: {parts}. A part may differ from the whole. "
            "To leave such a scan out, give the others with --participant-label."
        )


def _kind_of_labels(entry: Entry) -> str:
    """The name of its file of labels, without what stands for the scan, its subject or its session."""
    name = Path(entry.record["Settings"]["labels"]).name.replace(entry.name, "")
    for key in ("sub", "ses"):
        name = re.sub(f"{key}-[^_.]+_?", "", name).replace(entry.entities.get(key, ""), "")
    return name.strip("_")


def _unlike_scans(entries: Sequence[Entry]) -> Iterator[str]:
    """A warning for each fact that changes Ki, and differs between scans. Sessions, runs and tasks are meant to."""
    facts = {entry.name: _facts(entry) for entry in entries}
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


def _facts(entry: Entry) -> dict[tuple[str, str], str]:
    """By topic and source. A sidecar that is silent differs from none, whereas a name without an entity does."""
    entities, record, stated = entry.entities, entry.acquisition, entry.acquisition.post_filter
    widths = stated and stated.widths and ("none" if stated.is_none else "{:g} and {:g} mm".format(*stated.widths))
    return {
        ("tracer", "either"): entry.tracer,
        ("reconstruction", "name"): entities.get("rec", "unnamed"),
        ("reconstruction", "sidecar"): record.reconstruction or "",
        ("post-filter", "sidecar"): widths or (stated.words if stated else ""),
        ("partial-volume correction", "name"): entities.get("pvc", "none"),
        ("space", "name"): entities.get("space", "the scan's own"),
    }
