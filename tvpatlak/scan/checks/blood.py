"""Whether the input agrees with itself, and is sampled well enough."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import ndimage

from tvpatlak._shared.messages import Message
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import UNKNOWN, Finding, ki_effect
from tvpatlak.io.recordings import Recording
from tvpatlak.scan.checks.responses import TRANSIT, bolus_time, is_infusion
from tvpatlak.scan.prepare.scan import Scan

KI_MATTERS = 0.025
SAMPLE_NOISE = 0.04  # assumed until enough samples show their own
SAME_LEVEL = 0.04
GAP_ERROR = 1 / 3  # in simulation, a closed gap errs by this share of what an exponential would change
GAP_MATTERS = 0.02
PAST, FAR_PAST = 5, 20  # times the length of the scan, as when seconds are read as minutes
LATEST_RISE = 1.5  # minutes
SUSPECT, SURE = 4.5, 7  # standard errors by which two series differ
BRIEFEST_PEAK = 0.21  # minutes, in which no bolus rises and falls again
SLOW_FALL = 0.25  # the power of time with which late blood falls in those who clear it slowly
BOLUS_OVER = 5.0  # minutes
STRAY, BEYOND_BOTH = 1.6, 1.25  # factors by which a late sample departs: from its neighbours' line, and from both
STRAY_IN_THE_BOLUS, JUMP = 4, 2.5  # the same for an early one; and for all samples from some time on


def disagreement(scan: Scan) -> Iterator[Finding]:
    """Series of one kind, where they overlap."""
    series = [part for recording in scan.input.recordings for part in _runs(recording)]
    for one, other in combinations(series, 2):
        if one.kind == other.kind and (found := _compare(scan, one, other)):
            names = f"Two series in {one.name}" if one.name == other.name else f"{one.name} and {other.name}"
            seen = f"{names} disagree where they overlap: {found[0]}."
            effect = f"They are pooled, so Ki may be off by {found[1]:.0%}."
            remedy = Message(
                "One may be venous, or in another unit or correction. Give only the right one with {blood}."
            )
            yield Finding("recordings", seen, effect, remedy, found[1], is_sure=found[2])


def _runs(recording: Recording) -> list[Recording]:
    """A table may hold several series, one below the other or with two rows for each time."""
    time = recording.time
    if time[0] > time[-1] and np.all(np.diff(time) <= 0):
        return [replace(recording, time=time[::-1], values=recording.values[::-1])]
    parts = np.split(np.arange(len(time)), 1 + np.flatnonzero(np.diff(time) < 0))
    if len(parts) == 1 or len(parts) > 3:
        order = np.argsort(time, kind="stable")
        repeated = np.append(False, np.diff(time[order]) == 0)
        parts = [order[~repeated], order[repeated]]
    return [replace(recording, time=time[part], values=recording.values[part]) for part in parts if part.size]


def _compare(scan: Scan, one: Recording, other: Recording) -> tuple[str, float, bool] | None:
    """In what two series differ, by how much that may move Ki, and whether it is beyond all doubt."""
    start, end = max(one.time[0], other.time[0]), min(one.time[-1], other.time[-1], scan.frames.end[-1])
    sparse, dense = sorted((one, other), key=lambda series: np.sum((series.time >= start) & (series.time <= end)))
    within = (sparse.time >= start) & (sparse.time <= end)
    time, values = sparse.time[within], sparse.values[within]
    expected = np.interp(time, dense.time, dense.values)
    late = (time > bolus_time(scan) + TRANSIT) & (expected > 0) & (values > 0)
    if late.any():
        logs = np.log(values[late] / expected[late])
        # Scatter from one sample to the next is noise; a drift is disagreement.
        scatter = np.sqrt((np.sum(np.diff(logs) ** 2) / 2 + 4 * SAMPLE_NOISE**2) / (len(logs) + 1))
        for part in (logs, logs[len(logs) // 2 :]):
            error = scatter / np.sqrt(len(part))
            if abs(part.mean()) > max(SAME_LEVEL, SUSPECT * error):
                ratio = np.exp(part.mean())
                return f"{sparse.name} is {ratio:.3g} times the other", abs(ratio - 1), abs(part.mean()) > SURE * error
    if one.kind in ("plasma", "whole blood") and len(time) > 1:
        # Around the peak, a little delay makes large differences that cancel. Areas do not.
        excess = np.trapezoid(values - expected, time)
        chance = 3 * np.sqrt(np.sum((2 * SAMPLE_NOISE * np.maximum(values, expected) * np.gradient(time)) ** 2))
        share = abs(excess) / np.trapezoid(scan.input.plasma.activity, scan.input.plasma.time)
        if abs(excess) > chance and share > 2 * KI_MATTERS:
            return f"their areas differ by {share:.0%} of the whole input", share, abs(excess) > SURE / SUSPECT * chance
    return None


def times_in_seconds(scan: Scan) -> Iterator[Finding]:
    """A sample on the next day is no fault. But a bolus that takes minutes to arrive as well is one of seconds."""
    samples = scan.input.samples
    risen = samples.time[samples.activity > 0.2 * samples.activity.max()]
    if samples.time[-1] > PAST * scan.frames.end[-1] and risen[0] > LATEST_RISE:
        seen = f"The input rises only at {risen[0]:.3g} min, and runs to {samples.time[-1]:.4g} min, far past the scan."
        effect = "Its times look like seconds that were read as minutes, so Ki is meaningless."
        remedy = Message("Correct the unit in their heading, or give {blood_time_units}.", blood_time_units="s")
        yield Finding("blood-times", seen, effect, remedy, UNKNOWN)


def short_corrections(scan: Scan) -> Iterator[Finding]:
    """A pool's parent fractions and plasma ratios, which nothing else holds against the scan's clock."""
    listed, end = scan.input.corrections, scan.frames.end[-1]
    for name, series in (("parent fractions", listed.fraction), ("plasma ratios", listed.ratio)) if listed else ():
        if series.max() - series.min() > KI_MATTERS and not end / 2 <= series.index[-1] <= FAR_PAST * end:
            seen = f"The {name} end at {series.index[-1]:.4g} min, and the scan at {end:.4g} min."
            effect = "The last is held, and any that lie past the scan hardly count, so Ki may be off by 10% or more."
            remedy = Message("Check their time unit ({blood_time_units}), or add a late value.")
            yield Finding("blood-times", seen, effect, remedy, 1 - series.min() / series.max())


def gaps(scan: Scan) -> Iterator[Finding]:
    """An exponential across each closed gap shows how much rests on the choice of curve."""
    time, activity = scan.input.plasma.time, scan.input.plasma.activity.copy()
    changes = {}
    for gap in scan.input.gaps:
        within, ends = (time > gap[0]) & (time < gap[1]), scan.input.plasma(np.array(gap))
        if ends.min() > 0:
            activity[within] = np.exp(np.interp(time[within], gap, np.log(ends)))
            changes[gap] = np.trapezoid(np.abs(activity - scan.input.plasma.activity)[within], time[within])
    error = GAP_ERROR * abs(scan.ki_ratio(plasma=InputFunction(time, activity)) - 1) if changes else 0
    if error > GAP_MATTERS:
        start, end = max(changes, key=changes.__getitem__)
        seen = f"The input has a gap from {start:.3g} to {end:.3g} min, too long to be closed with confidence."
        remedy = Message("Add a sample in it, or scale a curve with {population}.")
        effect = f"Ki may be off by about {error:.0%}."
        yield Finding("input-gap", seen, effect, remedy, error, minutes=((start + end) / 2,))


def stray_samples(scan: Scan) -> Iterator[Finding]:
    given = scan.input
    if given.is_population or (given.pool and not given.is_pool_alone):
        return  # the curve that they scale is the better judge of them
    plasma, time, activity = given.plasma, given.samples.time + given.delay, given.samples.activity
    if given.is_pool_alone:
        time, activity = scan.frames.middle, plasma.means(scan.frames)
    if len(time) < 4:
        return
    is_stray = np.append(False, [*_stray_between(time, activity), _is_last_stray(scan, time, activity)])
    is_stray[1:] &= time[:-1] < scan.frames.end[-1]
    if given.is_pool_alone:  # its frames are noisier than samples, and its bolus is only a few of them
        is_stray &= time > BOLUS_OVER
    if not (stray := np.flatnonzero(is_stray)).size:
        return
    ratio = scan.ki_ratio(plasma=_without(plasma, time, activity, stray))
    is_lone = time[stray[0]] > BOLUS_OVER and time[stray[0]] - time[stray[0] - 1] > 0.9 and not given.is_pool_alone
    if abs(ratio - 1) < KI_MATTERS * (2 if given.is_pool_alone else 1) and not is_lone:
        return
    expected = np.interp(time[stray], np.delete(time, stray), np.delete(activity, stray))
    worst = stray[np.abs(activity[stray] - expected).argmax()]
    what = "blood pool" if given.is_pool_alone else "sample"
    seen = f"The {what} at {time[worst]:.3g} min is far from its neighbours, with {activity[worst]:.4g} kBq/mL."
    effect = f"If that value is faulty, Ki is {ki_effect(ratio)}."
    remedy = Message("Correct it in the table for {blood}, or write n/a.")
    if given.is_pool_alone:
        remedy = Message("Draw a larger {blood_mask}, or give {drop_frames}.", drop_frames=str(scan.numbers[worst]))
    yield Finding("stray-sample", seen, effect, remedy, ratio - 1, not given.is_pool_alone, minutes=tuple(time[stray]))


def _stray_between(time: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """For each sample but the first and the last. The peak of a bolus may stand well above both of its neighbours."""
    before, own, after = activity[:-2], activity[1:-1], activity[2:]
    lower, higher = np.minimum(before, after), np.maximum(before, after)
    along = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    is_late_stray = _departs(own, lower, before + along * (after - before), higher)

    calm = ndimage.median_filter(activity, 3, mode="nearest")
    may_be_the_peak = (higher > 0.8 * calm.max()) & (time[2:] - time[:-2] > BRIEFEST_PEAK)
    is_gross = (own < lower / STRAY_IN_THE_BOLUS) | (own > STRAY_IN_THE_BOLUS * higher)
    is_early_stray = is_gross & (lower > 0.2 * calm.max()) & ~may_be_the_peak
    return np.where(time[1:-1] > min(time[calm.argmax()] + 1, BOLUS_OVER), is_late_stray, is_early_stray)


def _is_last_stray(scan: Scan, time: np.ndarray, activity: np.ndarray) -> bool:
    """Late blood does not rise, and falls ever more slowly. Only the end of an infusion makes it fall faster."""
    if time[-2] < BOLUS_OVER or activity[-3:-1].min() <= 0 or activity[-2] > STRAY * activity[-3]:
        return False
    extended = _extended(time[:-1], activity[:-1], time[-1:])[0]
    lower = min(activity[-2], extended) / (STRAY_IN_THE_BOLUS if is_infusion(scan) else 1)
    expected = extended if activity[-1] > activity[-2] else lower
    higher = max(activity[-3] * (time[-3] / time[-1]) ** SLOW_FALL, activity[-2], extended)
    return bool(_departs(activity[-1], lower, expected, higher))


def _departs(own: np.ndarray, lower: np.ndarray, expected: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Whether it is far from what is expected, and beyond its neighbours too."""
    is_high = (own > STRAY * expected) & (own > BEYOND_BOTH * higher)
    return is_high | ((own < expected / STRAY) & (own < lower / BEYOND_BOTH))


def jump_in_samples(scan: Scan) -> Iterator[Finding]:
    """All samples from some time on are far higher or lower than those before, as when a unit or a counter changes."""
    given = scan.input
    time, activity = given.samples.time + given.delay, given.samples.activity
    late = (time > BOLUS_OVER) & (activity > 0)
    if given.pool or given.is_population or late.sum() < 3:
        return
    time, activity = time[late], activity[late]
    jumps = np.log(activity[1:] / activity[:-1])
    excess = np.abs(jumps) - np.log(JUMP * time[1:] / time[:-1])  # no blood rises or falls much faster than time does
    at = int(excess.argmax())
    lasting = np.log(np.median(activity[at + 1 : at + 4]) / np.median(activity[max(at - 2, 0) : at + 1]))
    if (excess > 0).sum() == 1 and lasting / jumps[at] > 0.5 and time[at] < scan.frames.end[-1]:
        factor = np.exp(np.interp(given.plasma.time, time[at : at + 2], [0, jumps[at]]))
        ratio = scan.ki_ratio(plasma=InputFunction(given.plasma.time, given.plasma.activity / factor))
        seen = f"From {time[at + 1]:.3g} min on, the samples are {np.exp(jumps[at]):.2g} times those before."
        effect = f"No blood does that. If the later ones are faulty, Ki is {ki_effect(ratio)}."
        remedy = Message("Correct them in the table for {blood}.")
        yield Finding("stray-sample", seen, effect, remedy, ratio - 1, minutes=(time[at + 1],))


def _extended(time: np.ndarray, activity: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The exponential through the last two samples, at `later` times."""
    return activity[-1] * (activity[-1] / activity[-2]) ** ((later - time[-1]) / (time[-1] - time[-2]))


def _without(plasma: InputFunction, time: np.ndarray, activity: np.ndarray, stray: np.ndarray) -> InputFunction:
    """The input, had these samples been missing."""
    inner, values = stray[stray < len(time) - 1], plasma.activity.copy()
    if len(inner) < len(stray):
        after = plasma.time > time[-2]
        values[after] = _extended(time[:-1], activity[:-1], plasma.time[after])
    kept = ~((plasma.time > time[inner - 1, None]) & (plasma.time < time[inner + 1, None])).any(axis=0)
    return InputFunction(plasma.time[kept], values[kept])
