"""Whether the image shows the tracer arrive where its clock puts the injection. No header or blood is needed."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message, Text, sentences
from tvpatlak.estimators.motion.head import is_larger_than_a_head
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import UNKNOWN, Finding, ki_effect
from tvpatlak.metrics import rms
from tvpatlak.scan.checks.clocks import best_delay
from tvpatlak.scan.prepare.scan import Scan

ARRIVED, SIGMAS = 0.15, 5  # tracer has arrived at this share of the early level, and this far above the noise
EARLY = 5.0  # minutes
BOLUS = 0.25  # minutes: frames are pooled up to this length, and a scan that starts within it must show the bolus
LEAST_RISING = 0.25  # of the activity
NEARLY_FULL = 0.6  # of the next frames. A first frame below this is still filling, as after a brisk bolus
MOST_NOISE, MOST_WHILE_FILLING = 0.3, 0.1  # that is allowed for, as a share of the line
STARTS_ABOVE = 0.25  # of its mean: a line that starts lower is that of an infusion
HIDING = (1.5, 3.5)  # minutes that a first frame lasts
ON_THE_LINE = 0.1  # a bolus takes the first frames further off it


def tracer_too_early(scan: Scan) -> Iterator[Finding]:
    first = scan.frames.start[0]
    if first > BOLUS:
        return
    if _starts_full(scan):
        yield _late_scan(scan)
    elif (arrived := _arrival(scan)) is not None:
        yield _early_bolus(scan, arrived)


def _starts_full(scan: Scan) -> bool:
    """Whether the first frames lie on the line through the next ones, both where tracer is trapped and where it is not.

    After a bolus they cannot: tissue that traps starts empty, and blood peaks. Under an infusion the line starts at 0.
    """
    frames = scan.frames
    since = frames.middle - frames.start[0]
    bins = np.unique(np.floor(since / BOLUS), return_inverse=True)[1]
    pooled = (bins == np.unique(bins)[:, None]) * frames.duration  # a row for each bin, that averages its frames
    pooled /= pooled.sum(axis=1, keepdims=True)
    time = pooled @ since
    count = max(int(np.sum(time < 3)), min(4, len(time)))
    if count < 3:
        return False
    early = max(min(int(np.sum(time < 1)), count - 2), 1)
    first, following = pooled[:early], pooled[early:count]
    level, slope = np.linalg.pinv(np.vander(time[early:count], 2, increasing=True)) @ following
    extended = level + slope * time[:early, None]  # from all frames to the line's values at the first ones

    curves = _blood_and_tissue(scan, np.flatnonzero(following[-1])[-1] + 1)
    whole, line = curves.sum(axis=1), extended @ curves
    if (extended @ whole <= 0).any() or level @ whole < STARTS_ABOVE * np.mean(pooled[:count] @ whole):
        return False
    distance = max(rms(departure) for departure in (first @ curves / np.maximum(line, 1e-30) - 1).T)
    errors = np.nan_to_num(scan.survey.noise_of(scan.mean) * whole)
    noise = rms(np.linalg.norm((first - extended) * errors, axis=1) / (extended @ whole))
    chance = 2.5 * noise / np.sqrt(LEAST_RISING)
    is_filling = first[0] @ whole < NEARLY_FULL * np.mean(following @ whole)
    return distance < ON_THE_LINE + min(chance, MOST_WHILE_FILLING if is_filling else MOST_NOISE)


def _blood_and_tissue(scan: Scan, first_unused: int) -> np.ndarray:
    """Two curves, one per column: the part of the activity that rises least, and the rest.

    Blocks are sorted by frames that the test does not use, or their noise would part the two curves.
    """
    sums = np.nan_to_num(scan.survey.blocks.sums)
    unused = np.arange(min(first_unused, len(sums) - 2), len(sums))
    earlier, later = (scan.frames.duration[part] @ sums[part] for part in np.array_split(unused, 2))
    order = np.argsort(np.arctan2(later, earlier))
    activity = np.cumsum(np.abs(earlier + later)[order])
    parts = np.split(order, [np.searchsorted(activity, LEAST_RISING * activity[-1])])
    return np.column_stack([sums[:, part].sum(axis=1) for part in parts if part.size])


def _late_scan(scan: Scan) -> Finding:
    seen = "Tissue is already full in the first frame, which is said to be at the injection: no bolus arrives."
    effect = "If the scan began later, the input is out of step or lacks its early part, and Ki is wrong."
    remedy: Text = Message("Give the injection's true time with {injection_start}, which is negative before time zero.")
    delay = None if scan.input.pool or scan.input.relative else best_delay(scan)
    if delay and -EARLY < delay < 0:  # further back, the curve no longer tells
        seconds = 60 * (scan.timing.decay.clock.injection + delay)
        remedy = sentences(remedy, f"By the blood it was at about {seconds:.0f} s.")
    # A whole body holds all of the tracer from the start, and a first frame of minutes can hide its bolus.
    may_be_hidden = HIDING[0] < scan.frames.duration[0] < HIDING[1] and is_larger_than_a_head(scan.mask, scan.spacing)
    return Finding("late-scan", seen, effect, remedy, UNKNOWN, not may_be_hidden, minutes=(scan.frames.middle[0],))


def _arrival(scan: Scan) -> int | None:
    """The frame in which the tracer arrives in the pool or the mask, if that frame ends before the injection."""
    frames, pool = scan.frames, scan.input.pool
    curve = np.nan_to_num(pool.mean if pool else scan.steady_mean)
    level = np.max(curve[frames.start < EARLY])
    before = frames.end <= 1e-6
    has_arrived = curve > ARRIVED * level
    if not pool:
        has_arrived &= SIGMAS * scan.survey.noise_of(scan.mean) < 1
    is_there_before = before.any() and has_arrived[before][-1]
    peaks_before = before[curve.argmax()]
    if not (is_there_before or peaks_before):
        return None
    empty = np.flatnonzero(~has_arrived[: min(curve.argmax(), before.sum() - 1)])
    return int(empty[-1]) + 1 if empty.size else 0


def _early_bolus(scan: Scan, frame: int) -> Finding:
    lead = -scan.frames.start[max(frame - 1, 0)]
    what = "The blood pool" if scan.input.pool else "Tissue"
    seen = f"{what} already holds tracer {-60 * scan.frames.middle[frame]:.0f} s before the stated injection."
    effect = "What comes before the injection is lost from the input, or the blood is out of step, so Ki is wrong."
    ratio = UNKNOWN
    if scan.input.is_pool_alone and not scan.input.relative:
        whole = InputFunction(scan.input.samples.time + scan.input.delay, scan.input.samples.activity)
        ratio = scan.ki_ratio(plasma=whole)
        effect = f"What comes before the injection is lost, and Ki is {ki_effect(ratio)}."
    remedy = Message("Give {injection_start}.", injection_start=round(60 * (scan.timing.decay.clock.injection - lead)))
    return Finding("early-bolus", seen, effect, remedy, ratio - 1, minutes=(scan.frames.middle[frame],))


def shows_bolus(scan: Scan) -> bool:
    """Whether the scan starts at its injection with tissue that is still empty, which confirms that time."""
    frames, curve = scan.frames, np.nan_to_num(scan.mean)
    after = frames.end > 0
    is_filling = curve[after][0] < NEARLY_FULL * curve[after & (frames.start < EARLY)].max(initial=0)
    has_risen = curve[frames.start < 1.5].max(initial=0) > ARRIVED * curve[frames.start < EARLY].max(initial=0)
    return bool(frames.start[after][0] <= BOLUS and is_filling and has_risen)
