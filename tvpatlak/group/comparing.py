"""Who is compared with whom. A person counts once, and only scans of one session, task and tracer meet in a test."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.text import some_of
from tvpatlak.group import statistics, unlike
from tvpatlak.group.entries import Entry
from tvpatlak.group.values import AS_IN_THE_NAMES, REGION, Values

KINDS = {"session_id": "session", "task": "task", "tracer": "tracer"}  # of scans, by their columns
NOT_COMPARABLE = "The slopes of relative Patlak cannot be compared between people. Give --reference a region."
COLUMNS = {
    "name": {"Description": "The region"},
    "measure": {"Description": "A column of group_kinpar.tsv, which has its unit"},
    "group": {"Description": "A value of the column of participants.tsv that was compared"},
    "n": {"Description": "How many people have a value"},
    "mean": {"Description": "Over those people"},
    "sd": {"Description": "Their standard deviation"},
    "difference": {"Description": "This group's mean minus that of the first group"},
    "low": {"Description": "The lower end of Welch's 95% confidence interval of the difference"},
    "high": {"Description": "Its upper end"},
    "p": {"Description": "Of Welch's two-sided t test"},
    "q": {"Description": "p, adjusted over the regions by the method of Benjamini and Hochberg"},
    **{column: {"Description": f"The {kind} within which the groups were compared"} for column, kind in KINDS.items()},
}


@dataclass(frozen=True)
class Comparison:
    """The result of `--compare`.

    Attributes:
        heading: the column of participants.tsv.
        group: that of each scan that was compared, by its name.
        groups: all of them. The others are tested against the first.
        summary: has the `COLUMNS`; and `within`, which names the kind of scan in words, if there are several.
        remarks: how the scans were divided and merged.
    """

    heading: str
    group: pd.Series
    groups: list[str]
    summary: pd.DataFrame
    remarks: list[str]
    cautions: list[str]


def compare(values: Values, entries: Sequence[Entry], heading: str) -> Comparison:
    if not values.measures:
        raise InputError(NOT_COMPARABLE)
    scans, groups, cautions = _scans_with_a_group(values, entries, heading)
    divided_by = _kinds_to_keep_apart(scans)
    by_name, summaries = {entry.name: entry for entry in entries}, []
    for _, own in scans.groupby(divided_by or (lambda _: 0), sort=False):
        kind = {column: own[column].iloc[0] for column in divided_by}
        within = ", ".join(f"{KINDS[column]} {value or 'unnamed'}" for column, value in kind.items())
        cautions += _checked_alike([by_name[name] for name in own.index], heading)
        cautions += _small_groups(own, groups, within)
        found = _summary(values, own, groups)
        summaries.append(found.assign(**{column: value or None for column, value in kind.items()}, within=within))
    summary = pd.concat(summaries, ignore_index=True)
    if summary.p.isna().all() and "session_id" in divided_by:
        repeated = scans.groupby("participant_id").session_id.nunique().gt(1)
        raise InputError(
            f"Some people have several sessions ({some_of(list(repeated.index[repeated]))}), so groups are compared "
            f"within each. But no session has two people in '{groups[0]}' and two in another group. Give the same "
            "visit the same label in everyone, or name the other people with --participant-label."
        )
    if summary.p.isna().all():
        sizes = scans.groupby("group", sort=False).participant_id.nunique()
        apart = f", within one {' and '.join(KINDS[column] for column in divided_by)}" if divided_by else ""
        raise InputError(
            f"Nothing can be tested, since '{heading}' has {some_of([f'{n} in {name}' for name, n in sizes.items()])}. "
            f"A test needs two people in '{groups[0]}' and two in another group{apart}, with values that vary. Fit "
            "more scans, or put a larger group first in participants.tsv, since the others are tested against that."
        )
    summary = summary[summary.n > 0][[column for column in (*COLUMNS, "within") if column in summary]]
    return Comparison(heading, scans.group, groups, summary, _remarks(scans, divided_by), list(dict.fromkeys(cautions)))


def _scans_with_a_group(
    values: Values, entries: Sequence[Entry], heading: str
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Each scan's person, kind and group, by its name. Then the groups in their order, and any caution."""
    participants = values.participants
    if participants is None or not participants.headings:
        raise InputError(
            f"--compare needs a participants.tsv with the column '{heading}' at the top of the dataset. Add one."
        )
    if heading not in participants.headings:
        raise InputError(f"{participants.path} has no column '{heading}'. {suggest(heading, participants.headings)}")
    if participants.is_a_quantity(heading):
        raise InputError(
            f"'{heading}' in {participants.path} holds numbers, and --compare needs groups. Add a column that names "
            "them. If the numbers are codes, list them as its Levels in participants.json."
        )
    scans = values.table.drop_duplicates("scan").set_index("scan")
    scans = scans[["participant_id", "session_id"]].assign(group=scans[values.carried[heading]])
    scans = scans.assign(
        session_id=scans.session_id.fillna(""), task=[entry.entities.get("task", "") for entry in entries]
    )
    scans = scans.assign(tracer=_tracers(entries))
    if scans.group.isna().all():
        raise InputError(f"No row of {participants.path} gives a fitted scan a value of '{heading}'. {AS_IN_THE_NAMES}")
    cautions = []
    if relative := list(values.has.index[~values.has.any(axis=1)]):
        cautions.append(f"The comparison leaves out {some_of(relative)}. {NOT_COMPARABLE}")
    if lacking := list(scans.index[scans.group.isna()]):
        cautions.append(
            f"participants.tsv has no single value of '{heading}' for {some_of(lacking)}. The comparison leaves out "
            "every such scan."
        )
    scans = scans.drop(index=relative).dropna(subset="group")
    groups = [level for level in participants.levels(heading) if level in set(scans.group)]
    _check_groups(groups, f"'{heading}' in {participants.path}")
    return scans, groups, cautions


def _check_groups(groups: Sequence[str], column: str) -> None:
    if len(groups) < 2:
        seen = f"only the value '{groups[0]}'" if groups else "no value"
        raise InputError(
            f"Among the fitted scans, {column} has {seen}. Fit another group, or give --compare another column."
        )
    spellings = defaultdict(list)
    for name in groups:
        spellings[name.casefold()].append(name)
    for first, *others in spellings.values():
        if others:
            raise InputError(f"{column} has both '{first}' and '{others[0]}'. Spell each group in one way.")


def _tracers(entries: Sequence[Entry]) -> list[str]:
    """By the sidecar, or else by the name. If only one tracer is named at all, a silent scan has that one."""
    named = [(entry.tracer or entry.entities.get("trc", "")).upper() for entry in entries]
    return [max(named)] * len(named) if len({*named} - {""}) == 1 else named


def _kinds_to_keep_apart(scans: pd.DataFrame) -> list[str]:
    """Sessions count only if someone has several, since their labels may be mere dates."""
    kinds = [column for column in ("task", "tracer") if scans[column].nunique() > 1]
    has_sessions = scans.groupby(["participant_id", *kinds]).session_id.nunique().max() > 1
    return ["session_id"] * bool(has_sessions) + kinds


def _checked_alike(entries: Sequence[Entry], heading: str) -> list[str]:
    if obstacles := unlike.obstacles_to_a_test(entries):
        raise InputError(f"The groups of '{heading}' cannot be compared.", *obstacles)
    return unlike.differences(entries)


def _small_groups(scans: pd.DataFrame, groups: Sequence[str], within: str) -> list[str]:
    sizes = scans.groupby("group").participant_id.nunique().reindex(groups, fill_value=0)
    where = f" in {within}" if within else ""
    return [
        f"The group '{name}' has {'one person' if size else 'nobody'}{where}, and a test needs two. "
        + ("So no group is tested against it." if name == groups[0] else "So it is not tested.")
        for name, size in sizes.items()
        if size < 2
    ]


def _summary(values: Values, scans: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    regional = values.regional
    rows = regional[regional.scan.isin(scans.index)]
    by_person = rows.groupby(["participant_id", REGION], sort=False)[values.measures].mean()
    group_of = scans.drop_duplicates("participant_id").set_index("participant_id").group
    found = []
    for measure in reversed(values.measures):
        wide = by_person[measure].unstack().reindex(index=group_of.index, columns=rows[REGION].unique())
        found.append(statistics.summary(wide, group_of, groups).assign(measure=measure))
    return pd.concat(found)


def _remarks(scans: pd.DataFrame, divided_by: Sequence[str]) -> list[str]:
    remarks = [f"The groups were compared within each {KINDS[column]}." for column in divided_by]
    if "session_id" not in divided_by and scans.session_id.nunique() > 1:
        remarks.append("Sessions have different labels, but nobody has two, so they were pooled.")
    if scans.duplicated(["participant_id", *divided_by]).any():
        remarks.append("Where a person has several such scans, their values were averaged, so each person counts once.")
    return remarks
