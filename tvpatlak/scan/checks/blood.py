"""Whether the input agrees with itself, and is sampled well enough."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from tvpatlak.input_function import InputFunction
from tvpatlak.scan.checks.responses import TRANSIT, bolus_time
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.read.notes import Finding, ki_effect
from tvpatlak.scan.read.recordings import Recording

KI_MATTERS = 0.025
SAMPLE_NOISE = 0.04  # assumed until enough samples show their own
SAME_LEVEL = 0.04
GAP_ERROR = 1 / 3  # in simulation, a closed gap errs by this share of what an exponential would change
GAP_MATTERS = 0.02
FAR_PAST = 20  # times the length of the scan, as when seconds are read as minutes


def relative(scan: Scan) -> Iterator[Finding]:
    if scan.input.relative:
        effect = "Slopes are Ki times an unknown factor: compare voxels, not scans."
        yield Finding(
            "input", "This is relative Patlak.", effect, "For Ki itself, give --population in place of --relative."
        )


def disagreement(scan: Scan) -> Iterator[Finding]:
    """Series of one kind, where they overlap."""
    series = [part for recording in scan.input.recordings for part in _runs(recording)]
    for one, other in combinations(series, 2):
        if one.kind == other.kind and (found := _compare(scan, one, other)):
            names = f"Two series in {one.name}" if one.name == other.name else f"{one.name} and {other.name}"
            seen = f"{names} disagree where they overlap: {found[0]}."
            effect = f"They are pooled, so Ki may be off by {found[1]:.0%}."
            remedy = "One may be venous, or in another unit or correction. Give only the right one with --blood."
            yield Finding("input", seen, effect, remedy)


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


def _compare(scan: Scan, one: Recording, other: Recording) -> tuple[str, float] | None:
    """In what two series differ, and by how much that may move Ki."""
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
            if abs(part.mean()) > max(SAME_LEVEL, 4.5 * scatter / np.sqrt(len(part))):
                ratio = np.exp(part.mean())
                return f"{sparse.name} is {ratio:.3g} times the other", abs(ratio - 1)
    if one.kind in ("plasma", "whole blood") and len(time) > 1:
        # Around the peak, a little delay makes large differences that cancel. Areas do not.
        excess = np.trapezoid(values - expected, time)
        chance = 3 * np.sqrt(np.sum((2 * SAMPLE_NOISE * np.maximum(values, expected) * np.gradient(time)) ** 2))
        share = abs(excess) / np.trapezoid(scan.input.plasma.activity, scan.input.plasma.time)
        if abs(excess) > chance and share > 2 * KI_MATTERS:
            return f"their areas differ by {share:.0%} of the whole input", share
    return None


def far_past_the_scan(scan: Scan) -> Iterator[Finding]:
    last = scan.input.plasma.time[-1]
    if last > FAR_PAST * scan.frames.end[-1]:
        seen = f"The input runs to {last:.4g} min, far past the scan."
        yield Finding("input", seen, "If its times are seconds, Ki is meaningless.", "Give --blood-time-units s.")


def short_corrections(scan: Scan) -> Iterator[Finding]:
    """A pool's parent fractions and plasma ratios, which nothing else holds against the scan's clock."""
    listed, end = scan.input.corrections, scan.frames.end[-1]
    for name, series in (("parent fractions", listed.fraction), ("plasma ratios", listed.ratio)) if listed else ():
        if series.max() - series.min() > KI_MATTERS and not end / 2 <= series.index[-1] <= FAR_PAST * end:
            seen = f"The {name} end at {series.index[-1]:.4g} min, and the scan at {end:.4g} min."
            effect = "The last is held, and any that lie past the scan hardly count, so Ki may be off by 10% or more."
            yield Finding("input", seen, effect, "Check their time unit (--blood-time-units), or add a late value.")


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
        remedy = "Add a sample in it, or scale a curve with --population."
        yield Finding("input", seen, f"Ki may be off by about {error:.0%}.", remedy, ((start + end) / 2,))


def stray_samples(scan: Scan) -> Iterator[Finding]:
    if scan.input.pool and not scan.input.is_pool_alone:
        return  # the pool is the better judge of them
    plasma, samples = scan.input.plasma, scan.input.samples
    time, activity = samples.time + scan.input.delay, samples.activity
    if scan.input.is_pool_alone:
        time, activity = scan.frames.middle, plasma.means(scan.frames)
    own, before, after = activity[1:-1], activity[:-2], activity[2:]
    weighs = (time[1:-1] > 5) & (time[2:] - time[:-2] > 1.9) & (time[1:-1] < scan.frames.end[-1])
    stray = 1 + np.flatnonzero(
        weighs & ((own < 0.6 * np.minimum(before, after)) | (own > 1.6 * np.maximum(before, after)))
    )
    if stray.size:
        kept = ~((plasma.time > time[stray - 1, None]) & (plasma.time < time[stray + 1, None])).any(axis=0)
        ratio = scan.ki_ratio(plasma=InputFunction(plasma.time[kept], plasma.activity[kept]))
        if scan.input.is_pool_alone and abs(ratio - 1) < 2 * KI_MATTERS:  # its frames are noisier than samples
            return
        seen = f"The input at {time[stray[0]]:.3g} min is far from its neighbours."
        effect = f"If that sample is faulty, Ki is {ki_effect(ratio)}."
        remedy = "Correct it in the table for --blood, or write n/a."
        if scan.input.is_pool_alone:
            remedy = f"Draw a larger --blood-mask, or give --drop-frames {scan.numbers[stray[0]]}."
        yield Finding("input", seen, effect, remedy, tuple(time[stray]))
