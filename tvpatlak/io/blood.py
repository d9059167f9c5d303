"""Blood tables, from BIDS or from a lab, merged into samples of parent tracer in plasma."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message
from tvpatlak.input_function import InputFunction
from tvpatlak.io.clock import Clock, pair, read_minutes
from tvpatlak.io.decay import Decay
from tvpatlak.io.findings import UNKNOWN, ki_effect
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.recordings import Recording, declared_unit, read_blood_table, read_recordings, without_padding
from tvpatlak.io.remarks import is_called
from tvpatlak.io.tables import units
from tvpatlak.io.tables.headings import COUNTS, CURVES, FRACTION, PARENT, PLASMA, RATIO, SHARES, UNCORRECTED, WHOLE
from tvpatlak.io.tables.table import Table

BEFORE_BOLUS = 0.01  # of the peak. Below this, a ratio is noise over noise
PLAUSIBLE_RATIO = (0.5, 2.5)  # of plasma to whole blood; a tracer that stays in plasma gives about 1.8
USUAL_RATIO = 1.1  # for FDG in people
MAX_ACTIVITY = 1e15
SAME_DRAW, SAME_LATE_DRAW = 0.1, 0.05  # two samples this many minutes apart, or this share of their time


@dataclass(frozen=True)
class Blood:
    """The merged samples, where they came from, and the series behind them.

    Series of the kind 'plasma' have had the parent fraction applied, so that all of that kind should agree.
    """

    samples: InputFunction
    source: str
    recordings: Sequence[Recording] = ()


@dataclass(frozen=True)
class Corrections:
    """From tables with no activities: what turns a blood pool into parent tracer in plasma. Each is a time series."""

    fraction: pd.Series
    ratio: pd.Series


def read_tables(paths: Iterable[Path], options: ReadOptions) -> list[Table]:
    tables = [read_blood_table(path, options.blood_column) for path in paths]
    listed = [column.heading for table in tables for column in table.columns]
    if tables and (name := options.blood_column) and not any(is_called(heading, name) for heading in listed):
        raise InputError(
            Message("{} has no column '{}' for {blood_column}. {}", tables[0].path, name, suggest(name, listed))
        )
    return tables


def unit_of(tables: Sequence[Table], options: ReadOptions) -> str:
    """'SUV' if all of their curves are in that; else 'activity', or nothing if they hold no curve."""
    curves = [
        (table, one) for table in tables for one in table.columns if one.role in (*CURVES, COUNTS) and one.has_figures
    ]
    if not curves:
        return ""
    is_suv = all(units.is_suv(declared_unit(table, column)) for table, column in curves)
    return "SUV" if is_suv and options.blood_units is None else "activity"


def _recordings(
    tables: Sequence[Table], decays: Sequence[Decay], options: ReadOptions, in_suv: bool, notes: Notes
) -> list[Recording]:
    pairs = zip(tables, decays, strict=True)
    return [one for table, decay in pairs for one in read_recordings(table, options, decay, in_suv, notes)]


def read_corrections(
    tables: Sequence[Table], decays: Sequence[Decay], options: ReadOptions, notes: Notes
) -> Corrections:
    pooled = _pool(_recordings(tables, decays, options, False, notes))
    return Corrections(_from_one(pooled[FRACTION].dropna()), pooled[RATIO].dropna())


def read_blood(
    tables: Sequence[Table], decays: Sequence[Decay], options: ReadOptions, notes: Notes, in_suv: bool = False
) -> Blood:
    """Samples at one time are averaged. Ratios and fractions are interpolated, and held beyond their last value."""
    recordings = _recordings(tables, decays, options, in_suv, notes)
    source = " and ".join(str(table.path) for table in tables)
    pooled = _pool(recordings)
    time, whole = pooled.index.to_numpy(), pooled[WHOLE].to_numpy()
    fraction = _parent_fraction(pooled, notes)

    for series in recordings:
        if series.vague_heading and fraction.min() < 1:
            seen = f"In {series.name}, '{series.vague_heading}' is multiplied by the parent fraction."
            ratio = 1 / np.average(fraction, weights=np.gradient(time)) if len(time) > 1 else np.inf
            effect = f"If it was corrected for metabolites already, Ki is about {ki_effect(ratio)}."
            notes.find("parent-fraction", seen, effect, "Call it 'plasma' or 'parent plasma'.", ratio - 1)

    def as_parent(series: Recording) -> Recording:
        if series.kind == PLASMA:
            return replace(series, values=series.values * np.interp(series.time, time, fraction))
        return replace(series, kind=PLASMA) if series.kind == PARENT else series

    compared = [as_parent(series) for series in recordings]
    measured = pd.concat([pooled[PLASMA] * fraction, pooled[PARENT]], axis=1).mean(axis=1).to_numpy()
    drawn = _same_draws(time, np.isfinite(measured), np.isfinite(whole))
    lacking = np.isfinite(whole)
    lacking[drawn[drawn >= 0]] = False
    if lacking.any():
        converted = whole * _to_parent_plasma(pooled, fraction, drawn >= 0, options, notes)
        measured = np.where(lacking, converted, measured)
        if options.plasma_ratio is not None or pooled[RATIO].notna().any():
            compared.append(Recording("the converted whole blood", PLASMA, time[lacking], converted[lacking]))
    _check_ratio(pooled, fraction, bool(lacking.any()) and options.plasma_ratio is None, source, notes)
    return Blood(_curve(time, measured, source), source, compared)


def blood_arrays(given: ArrayLike, options: ReadOptions, decay: Decay, has_unit: bool, notes: Notes) -> Blood:
    time, plasma = pair(given, "blood", "(times, plasma)")
    time *= resolve_unit(units.time, "", options.blood_time_units or "min", "blood", "blood_time_units", notes)
    time -= decay.clock.injection
    if has_unit:
        plasma *= resolve_unit(units.activity, "", options.blood_units, "The blood array", "blood_units", notes)
    notes.use("blood_decay")
    plasma *= decay.factors(options.blood_decay or 0, time, "blood")
    return Blood(_curve(time, plasma, "blood"), "the blood array")


def read_population(given: Path | ArrayLike, time_units: str | None, notes: Notes) -> Blood:
    """A curve in any unit of activity, with times from the injection."""
    if not isinstance(given, Path):
        time, values = pair(given, "population", "(minutes, values)")
        return Blood(_curve(time, values, "population"), "the population curve")
    wanted = "Call them 'time (min)' and 'plasma'."
    table = read_blood_table(given, wanted=wanted)
    roles = [role for role in CURVES if role in table]
    if "time" not in table or not roles:
        raise InputError(f"{given} does not have the columns of a population curve. {wanted}")
    used = (table["time"], table[roles[0]])
    for column in table.columns:
        if column.role in (*CURVES, *SHARES) and column.has_figures and column not in used:
            seen = f"The population curve is '{used[1].heading}' in {given.name}, and '{column.heading}' is not used."
            is_a_correction = column.role in SHARES and len({*column.cells}) > 1
            remedy = "Give a table with the input alone."
            notes.find("population", seen, "If it is needed, Ki is wrong.", remedy, UNKNOWN, is_a_correction)
    declared = declared_unit(table, table["time"])
    override = None if units.time(declared) else time_units
    time = read_minutes(table["time"], declared, override, "blood_time_units", Clock(), notes)
    values = table.numbers(roles[0])
    count = without_padding(values)
    if "uncorrected" in table.prose.stated or UNCORRECTED in table[roles[0]].meaning.says | table.prose.says(CURVES):
        raise InputError(f"{given} says that it is not decay-corrected. Correct it to the injection, and remove that.")
    return Blood(_curve(time[:count], values[:count], given), str(given))


def plasma_ratio(options: ReadOptions, are_listed: bool, notes: Notes) -> float:
    notes.use("plasma_ratio")
    if are_listed:
        notes.assume(Message("{plasma_ratio} is used in place of the listed ratios of plasma to whole blood."))
    if options.plasma_ratio is None and not options.relative:  # in which a common factor is lost in any case
        seen = "The input is whole blood, and nothing gives the ratio of plasma to it."
        effect = "If whole blood stands in for plasma, Ki is too high by that ratio: about 10% for FDG."
        remedy = Message(
            "Give {plasma_ratio}, which is usual for FDG in people, or your own.", plasma_ratio=USUAL_RATIO
        )
        notes.find("whole-blood", seen, effect, remedy, USUAL_RATIO - 1)
    return options.plasma_ratio or 1.0


def _pool(recordings: Sequence[Recording]) -> pd.DataFrame:
    """A column for each kind, and a row for each time."""
    columns = {}
    for kind in (PLASMA, PARENT, WHOLE, FRACTION, RATIO):
        own = [series for series in recordings if series.kind == kind]
        time = np.concatenate([[], *(series.time for series in own)])
        values = np.concatenate([[], *(series.values for series in own)])
        columns[kind] = pd.Series(values).groupby(time.round(9)).mean()
    return pd.DataFrame(columns).sort_index()


def _same_draws(time: np.ndarray, has_plasma: np.ndarray, has_whole: np.ndarray) -> np.ndarray:
    """For each time with plasma, the index of the whole blood of that draw, or else −1. Only the rest can serve."""
    wholes = np.flatnonzero(has_whole)
    if not wholes.size:
        return np.full(len(time), -1)
    nearest = wholes[np.rint(np.interp(time, time[wholes], np.arange(len(wholes)))).astype(int)]
    is_near = np.abs(time[nearest] - time) <= np.maximum(SAME_DRAW, SAME_LATE_DRAW * time)
    return np.where(has_plasma & is_near, nearest, -1)


def _parent_fraction(pooled: pd.DataFrame, notes: Notes) -> np.ndarray:
    """At each time. It is for total plasma only: what is parent tracer already is never multiplied by it."""
    fraction = pooled[FRACTION].dropna()
    if fraction.empty:  # parent tracer beside total plasma implies it
        fraction = (pooled[PARENT] / pooled[PLASMA])[pooled[PLASMA] > BEFORE_BOLUS * pooled[PLASMA].max()].dropna()
    fraction = _from_one(fraction)
    if pooled[PARENT].notna().any():
        notes.assume("By its heading, some of the activity is that of the parent tracer already, and is used as it is.")
    if fraction.empty:
        return np.ones(len(pooled))
    if pooled[PLASMA].notna().any() or pooled[PARENT].isna().all():
        notes.assume("Plasma is multiplied by the parent fraction, which is linear between its samples.")
    return np.interp(pooled.index, fraction.index, fraction)


def _from_one(fraction: pd.Series) -> pd.Series:
    """A parent fraction starts at 1. A zero before any tracer has arrived means nothing."""
    fraction = fraction[fraction.cummax() > 0]
    return pd.concat([pd.Series({0.0: 1.0}), fraction]) if len(fraction) and fraction.index[0] > 0 else fraction


def _to_parent_plasma(
    pooled: pd.DataFrame, fraction: np.ndarray, has_pair: np.ndarray, options: ReadOptions, notes: Notes
) -> np.ndarray:
    """The factor from whole blood at each time: by the flag, else listed ratios, else paired samples."""
    time, whole, listed = pooled.index, pooled[WHOLE], pooled[RATIO].dropna()
    if options.plasma_ratio is not None:
        return plasma_ratio(options, not listed.empty, notes) * fraction
    if not listed.empty:
        notes.assume(f"Whole blood became plasma by {len(listed)} listed ratios, which are linear in between.")
        return np.interp(time, listed.index, listed) * fraction
    nearly = whole.interpolate("index", limit_direction="both").where(has_pair)  # if none are at the very same time
    for blood, (kind, factor) in product((whole, nearly), ((PLASMA, fraction), (PARENT, 1.0))):
        paired = (pooled[kind] / blood)[(pooled[kind] > 0) & (blood > BEFORE_BOLUS * blood.max())]
        if not paired.empty:
            notes.assume(f"Whole-blood samples became plasma by the ratio in {len(paired)} paired ones.")
            return np.interp(time, paired.index, paired) * factor
    return plasma_ratio(options, False, notes) * fraction


def _check_ratio(pooled: pd.DataFrame, fraction: np.ndarray, is_used: bool, source: str, notes: Notes) -> None:
    """Plasma over whole blood, in paired samples, shows when one of them is not what it is called."""
    paired = ((pooled[PLASMA] > 0) & (pooled[WHOLE] > BEFORE_BOLUS * pooled[WHOLE].max())).to_numpy()
    if not paired.any():
        return
    ratio, fraction = (pooled[PLASMA] / pooled[WHOLE]).to_numpy()[paired], fraction[paired]
    low, high = np.percentile(ratio, [20, 80])
    if is_used and not PLAUSIBLE_RATIO[0] < low <= high < PLAUSIBLE_RATIO[1]:
        seen = f"The recordings in {source} disagree: plasma is {low:.2g} to {high:.2g} times whole blood."
        effect = "Blood cannot do that, and Ki is wrong in proportion."
        notes.find(
            "recordings", seen, effect, Message("Check both headings and units, or give {plasma_ratio}."), UNKNOWN
        )
    falls = np.ptp(np.log(np.maximum(fraction, 1e-3))) > 0.05
    if len(ratio) > 3 and falls and np.std(np.log(ratio / np.maximum(fraction, 1e-3))) < 0.3 * np.std(np.log(ratio)):
        seen = f"In {source}, plasma over whole blood follows the parent fraction, as if plasma were corrected already."
        effect = f"If so, the parent fraction is applied twice, and Ki is about {ki_effect(1 / fraction.mean())}."
        notes.find(
            "parent-fraction", seen, effect, "Call the column 'parent plasma' if it is.", 1 / fraction.mean() - 1
        )


def _curve(time: np.ndarray, values: np.ndarray, source: object) -> InputFunction:
    known = np.isfinite(time) & np.isfinite(values)
    if not (values[known] > 0).any():
        raise InputError(f"{source} holds no positive sample of plasma or whole blood. Give a table that does.")
    if np.abs(values[known]).max() > MAX_ACTIVITY:
        raise InputError(f"{source} holds {np.abs(values[known]).max():.3g}, which no activity can be. Correct it.")
    means = pd.Series(values[known]).groupby(time[known]).mean()
    return InputFunction(means.index.to_numpy(dtype=float), means.to_numpy())
