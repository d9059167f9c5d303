"""Whether a blood pool shows blood, all of its peak, and nothing else."""

from collections.abc import Iterator

import numpy as np

from tvpatlak.input_function import InputFunction
from tvpatlak.scan.checks.blood import KI_MATTERS
from tvpatlak.scan.checks.responses import LATE, TRANSIT, is_infusion, late_exponent
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.read.notes import Doubt, ki_effect

USUAL_FALL, SLOWEST_FALL = -0.37, -0.15  # powers of time. Eighty measured aortas lay between −0.47 and −0.27
BRIGHT_ALL_ROUND, BRIGHT_ON_ONE_SIDE = 2, 6  # times the pool: all of its surroundings, and their brightest quarter
SPILL_IN = 0.05
NEAR, STRAY = 0.12, 0.3  # in logarithms: of the times over which a pool is averaged, and of a sample's departure
LONGER = 1.5  # a frame this many times its neighbour's length shows whether values are counts
BEFORE_PEAK = 20.1 / 60  # minutes: a first frame that ends by then cannot hold a bolus's peak
ADD_SAMPLES = "Add a few samples with --blood, the first by 5 min, or draw --blood-mask further from other tissue."


def counts_per_frame(scan: Scan) -> Iterator[Doubt]:
    """Blood changes slowly once the bolus has passed, so it does not jump where frames become longer."""
    frames, pool = scan.frames, scan.input.pool
    if pool is None:
        return
    with np.errstate(all="ignore"):
        lengthening, jump = np.diff(np.log(frames.duration)), np.diff(np.log(pool.mean))
    changes = (np.abs(lengthening) > np.log(LONGER)) & (frames.start[1:] > 0.75 * TRANSIT) & np.isfinite(jump)
    if changes.any() and np.average(jump[changes] / lengthening[changes], weights=lengthening[changes] ** 2) > 0.55:
        per_minute = frames.duration[-1] / frames.duration
        ratio = scan.ki_ratio(scan.steady_mean * per_minute, _input_if(scan, pool.mean * per_minute))
        seen = "The blood pool jumps with each frame's duration, so the image holds counts per frame."
        remedy = "Export it in Bq/mL, or divide each frame by its duration."
        yield Doubt("input", seen, f"Ki is {ki_effect(ratio)}.", remedy)


def missed_peak(scan: Scan) -> Iterator[Doubt]:
    frames, pool = scan.frames, scan.input.pool
    if pool is None or scan.input.relative or frames.start[0] > BEFORE_PEAK:
        return
    soon = scan.steady_mean[frames.start < TRANSIT]
    is_full = soon[0] > 0.5 * soon[-1]
    is_still_filling = frames.end[0] <= 3 * BEFORE_PEAK and 0.65 * soon[-1] < soon[0] < soon[-1]
    is_past_peak = pool.mean[0] > 0.95 * pool.mean.max()
    is_past_peak &= is_still_filling or (is_full and frames.end[0] <= BEFORE_PEAK)
    # Even in a first frame of minutes, a bolus puts blood well above the next frame, and tissue well below.
    is_level = pool.mean[0] < 1.35 * pool.mean[1] and scan.steady_mean[0] > 0.8 * scan.steady_mean[1]
    if is_past_peak or (is_level and frames.end[0] >= TRANSIT):
        seen = "The blood pool shows no bolus arrive, and tissue already holds tracer, as after the injection."
        effect = "If the scan began after the bolus, the input lacks its peak, and Ki is too high by 5% or more."
        yield Doubt("input", seen, effect, "Give the true --injection-start, and a curve with --population.")


def slow_fall(scan: Scan) -> Iterator[Doubt]:
    pool = scan.input.pool
    if pool is None or not scan.input.is_pool_alone or is_infusion(scan):
        return
    exponent, error = late_exponent(scan, pool.mean)
    if exponent - 2 * error > SLOWEST_FALL:
        time = np.maximum(scan.frames.middle, LATE)
        usual = np.interp(LATE, scan.frames.middle, pool.mean) * (time / max(LATE, time[0])) ** USUAL_FALL
        ratio = scan.ki_ratio(plasma=_input_if(scan, np.where(time > LATE, usual, pool.mean)))
        course = "rises" if exponent > 0 else "hardly falls"
        seen = f"The blood pool {course} late in the scan, as blood does not after a bolus: it takes in tissue."
        effect = f"By that alone Ki is {ki_effect(ratio)}, or more; a narrow vessel's lost activity acts the other way."
        remedy = f"{ADD_SAMPLES} For an infusion, say so in the sidecar's ModeOfAdministration."
        yield Doubt("input", seen, effect, remedy)


def several_labels(scan: Scan) -> Iterator[Doubt]:
    pool = scan.input.pool
    if pool is None or len(pool.by_label) < 2:
        return
    labels = list(pool.by_label)[:20]
    changes = {label: 1 / scan.ki_ratio(plasma=_input_if(scan, pool.by_label[label])) - 1 for label in labels}
    label = max(changes, key=lambda label: abs(changes[label]))
    if abs(changes[label]) > KI_MATTERS:
        listed = ", ".join(map(str, labels[:5])) + (" and more" if len(labels) > 5 else "")
        seen = f"The blood pool's mask holds the labels {listed}, and all are taken as blood."
        effect = f"With label {label} alone, Ki would change by {changes[label]:+.0%}."
        yield Doubt("input", seen, effect, "Give --blood-mask an image that is 1 in the blood and 0 elsewhere.")


def bright_surroundings(scan: Scan) -> Iterator[Doubt]:
    pool = scan.input.pool
    if pool is None or not scan.input.is_pool_alone or not pool.around.size:
        return
    brightness = pool.around[scan.fitted].mean(axis=0) / pool.mean[scan.fitted].mean()
    # The brightest are chosen in some frames and judged in the others, or noise alone would make them so.
    chosen_by, judged_on = (pool.around[scan.fitted][first::2].mean(axis=0) for first in (0, 1))
    brightest = chosen_by >= np.percentile(chosen_by, 75)
    on_one_side = judged_on[brightest].mean() / pool.mean[scan.fitted].mean()
    if brightness.mean() > BRIGHT_ALL_ROUND or on_one_side > BRIGHT_ON_ONE_SIDE:
        spilt = np.minimum(SPILL_IN * pool.around[:, brightest].mean(axis=1), 0.8 * pool.mean)
        ratio = scan.ki_ratio(plasma=_input_if(scan, (pool.mean - spilt) / (1 - SPILL_IN)))
        seen = f"The blood pool lies beside tissue that is {on_one_side:.1f} times as bright in the fitted frames."
        yield Doubt("input", seen, f"If {SPILL_IN:.0%} of that spills in, Ki is {ki_effect(ratio)}.", ADD_SAMPLES)


def stray_from_pool(scan: Scan) -> Iterator[Doubt]:
    """Samples over the pool is a ratio that drifts slowly, as tissue spills in. One sample cannot leave that drift."""
    given, frames = scan.input, scan.frames
    if given.pool is None or given.pool.scaled_at is None:
        return
    time = given.samples.time + given.delay
    used = (time >= given.pool.scaled_at) & (time < frames.end[-1] + TRANSIT)
    time, samples = time[used], given.samples.activity[used]
    nearness = frames.duration * np.exp(-0.5 * (np.log(frames.middle.clip(1e-3) / time[:, None]) / NEAR) ** 2)
    is_seen = nearness.sum(axis=1) > 0.1 * NEAR * time  # not in a break
    if is_seen.sum() < 3:
        return
    time, samples, nearness = time[is_seen], samples[is_seen], nearness[is_seen]
    pool = nearness @ given.pool.mean / nearness.sum(axis=1)
    place, ratio = np.log(time), np.log(samples.clip(1e-30) / pool.clip(1e-30))

    def departure(index: int) -> float:
        """Beyond its two nearest neighbours, and beyond the line through them."""
        near = np.array({0: [1, 2], len(time) - 1: [-3, -2]}.get(index, [index - 1, index + 1]))
        allowed = [*ratio[near], np.polyval(np.polyfit(place[near], ratio[near], 1), place[index])]
        return ratio[index] - np.clip(ratio[index], min(allowed), max(allowed))

    departures = np.array([departure(index) for index in range(len(time))])
    stray = np.abs(departures).argmax()
    if abs(departures[stray]) < STRAY:
        return
    mending = np.interp(given.plasma.time, time, np.arange(len(time)) == stray) * departures[stray].clip(-5, 5)
    effect = scan.ki_ratio(plasma=InputFunction(given.plasma.time, given.plasma.activity / np.exp(mending)))
    if abs(effect - 1) > KI_MATTERS:
        seen = f"The sample at {time[stray]:.3g} min is far from its neighbours, and the blood pool does not follow it."
        remedy = "Correct it in the table for --blood, or write n/a."
        yield Doubt("input", seen, f"If it is faulty, Ki is {ki_effect(effect)}.", remedy, (time[stray],))


def _input_if(scan: Scan, means: np.ndarray) -> InputFunction:
    """The input, had the pool measured these means."""
    plasma, pool, middles = scan.input.plasma, scan.input.pool, scan.frames.middle
    assert pool is not None
    change = np.divide(means, pool.mean, out=np.ones(len(means)), where=pool.mean > 0.01 * pool.mean.max())
    frame = np.searchsorted(scan.frames.start, plasma.time, side="right").clip(1) - 1
    factors = change[frame]
    if pool.scaled_at is not None:
        factors = np.where(plasma.time < pool.scaled_at, factors / np.interp(pool.scaled_at, middles, change), 1)
    return InputFunction(plasma.time, factors * plasma.activity)
