"""Whether a blood pool shows blood, all of its peak, and nothing else."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message, sentences
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import UNKNOWN, Finding, ki_effect
from tvpatlak.scan.checks.blood import KI_MATTERS
from tvpatlak.scan.checks.responses import LATE, TRANSIT, bolus_time, is_infusion, late_exponent
from tvpatlak.scan.prepare.scan import Scan

USUAL_FALL, SLOWEST_FALL = -0.37, -0.15  # powers of time. Eighty measured aortas lay between −0.47 and −0.27
BRIGHT_ALL_ROUND, BRIGHT_ON_ONE_SIDE = 2, 6  # times the pool: all of its surroundings, and their brightest quarter
SPILL_IN = 0.05
NEAR, STRAY = 0.12, 0.3  # in logarithms: of the times over which a pool is averaged, and of a sample's departure
LONGER = 1.5  # a frame this many times its neighbour's length shows whether values are counts
BEFORE_PEAK = 20.1 / 60  # minutes: a first frame that ends by then cannot hold a bolus's peak
PUREST, EARLY = 0.25, 1.0  # the share of a pool that is compared with all of it; and minutes after its peak, to rank by
FEWEST_VOXELS, FEWEST_FRAMES = 6, 8
BEYOND_NOISE, MIXTURE_MATTERS = 15, 0.05  # an F statistic, and a share of Ki
FEW = 0.05  # of a pool's voxels, whose loss leaves its mean as it was
OFF_THE_SAMPLES = 0.08
ADD_SAMPLES = Message(
    "Add a few samples with {blood}, the first by 5 min, or draw {blood_mask} further from other tissue."
)


def counts_per_frame(scan: Scan) -> Iterator[Finding]:
    """Blood changes slowly once the bolus has passed, so it does not jump where frames become longer."""
    if (pool := scan.input.pool) is None:
        return
    frames = pool.frames
    with np.errstate(all="ignore"):
        lengthening, jump = np.diff(np.log(frames.duration)), np.diff(np.log(pool.mean))
    changes = (np.abs(lengthening) > np.log(LONGER)) & (frames.start[1:] > 0.75 * TRANSIT) & np.isfinite(jump)
    if changes.any() and np.average(jump[changes] / lengthening[changes], weights=lengthening[changes] ** 2) > 0.55:
        per_minute = frames.duration[-1] / frames.duration
        ratio = scan.ki_ratio(scan.steady_mean * per_minute, _input_if(scan, pool.mean * per_minute))
        seen = "The blood pool jumps with each frame's duration, so the image holds counts per frame."
        remedy = "Export it in Bq/mL, or divide each frame by its duration."
        yield Finding("counts-per-frame", seen, f"Ki is {ki_effect(ratio)}.", remedy, ratio - 1)


def missed_peak(scan: Scan) -> Iterator[Finding]:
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
        remedy = Message("Give the true {injection_start}, and a curve with {population}.")
        yield Finding("late-scan", seen, effect, remedy, UNKNOWN)


def slow_fall(scan: Scan) -> Iterator[Finding]:
    pool = scan.input.pool
    if pool is None or not scan.input.is_pool_alone or is_infusion(scan):
        return
    exponent, error = late_exponent(pool.frames, scan.input.samples.means(pool.frames))
    if exponent - 2 * error > SLOWEST_FALL:
        time = np.maximum(pool.frames.middle, LATE)
        usual = np.interp(LATE, pool.frames.middle, pool.mean) * (time / max(LATE, time[0])) ** USUAL_FALL
        ratio = scan.ki_ratio(plasma=_input_if(scan, np.where(time > LATE, usual, pool.mean)))
        course = "rises" if exponent > 0 else "hardly falls"
        seen = f"The blood pool {course} late in the scan, as blood does not after a bolus: it takes in tissue."
        effect = f"By that alone, Ki is {ki_effect(ratio)}."
        remedy = sentences(ADD_SAMPLES, "For an infusion, say so in the sidecar's ModeOfAdministration.")
        yield Finding("pool-spill-in", seen, effect, remedy, ratio - 1, is_sure=exponent - 3 * error > SLOWEST_FALL)


def several_labels(scan: Scan) -> Iterator[Finding]:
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
        remedy = Message("Give {blood_mask} an image that is 1 in the blood and 0 elsewhere.")
        yield Finding("pool-labels", seen, effect, remedy, changes[label])


def narrow(scan: Scan) -> Iterator[Finding]:
    pool = scan.input.pool
    if pool is None or (vessel := pool.vessel) is None or scan.input.relative:
        return
    samples = Message("Add a few samples with {blood}, the first by 5 min")
    if vessel.is_narrow:
        seen = (
            f"The blood pool lies in a vessel that is only about {vessel.width:.0f} mm wide, too narrow to serve alone."
        )
        effect = "The scanner blurs much of its activity away, so Ki is too high, by 10 to over 100%."
        remedy = Message("{}, or draw {blood_mask} in the aorta or the heart.", samples)
        yield Finding("narrow-pool", seen, effect, remedy, UNKNOWN, vessel.is_surely_blurred)
    elif (ratio := 1 / vessel.recovery) > 1 + KI_MATTERS:
        seen = f"The blood pool lies at its vessel's edge, and shows {vessel.recovery:.0%} of the bolus in the middle."
        remedy = Message("{}, or draw {blood_mask} in the middle of the vessel.", samples)
        yield Finding(
            "narrow-pool", seen, f"Ki is about {ki_effect(ratio)}.", remedy, ratio - 1, vessel.is_surely_blurred
        )


def bright_surroundings(scan: Scan) -> Iterator[Finding]:
    pool = scan.input.pool
    if pool is None or not scan.input.is_pool_alone or not pool.around.size or (pool.vessel and pool.vessel.is_clear):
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
        effect = f"If {SPILL_IN:.0%} of that spills in, Ki is {ki_effect(ratio)}."
        yield Finding("pool-spill-in", seen, effect, ADD_SAMPLES, ratio - 1, is_sure=False)


def mixed_voxels(scan: Scan) -> Iterator[Finding]:
    """The voxels of a true pool share one TAC. Those that the bolus makes brightest hold the least tissue."""
    pool = scan.input.pool
    if pool is None or not scan.input.is_pool_alone or scan.input.relative or pool.each.shape[1] < FEWEST_VOXELS:
        return
    frames = pool.frames
    early = frames.middle < bolus_time(scan) + EARLY
    early[:2] = True
    if frames.start[0] > TRANSIT or len(frames) < FEWEST_FRAMES:
        return
    # A frame is judged by a ranking that it took no part in, or its own noise would part the two TACs.
    brightness, count = frames.duration[early] @ pool.each[early], round(PUREST * pool.each.shape[1])
    others = brightness - (early * frames.duration)[:, None] * pool.each
    purest = np.take_along_axis(pool.each, np.argpartition(-others, count, axis=1)[:, :count], axis=1).mean(axis=1)

    # Their excess is some blood less some tissue, which traps. What that leaves is noise.
    sources = np.column_stack([pool.mean, scan.input.samples.convolved(frames)])
    root = np.sqrt(frames.exposure / np.maximum(pool.mean, pool.mean[scan.fitted].mean()))
    excess = sources @ np.linalg.lstsq(root[:, None] * sources, root * (purest - pool.mean))[0]
    explained, left = (np.sum((root * part) ** 2) for part in (excess, purest - pool.mean - excess))
    if explained / 2 <= BEYOND_NOISE * left / (len(frames) - 2):
        return
    ratio = scan.ki_ratio(plasma=_input_if(scan, pool.mean + excess))
    if abs(ratio - 1) > MIXTURE_MATTERS:
        seen = "The blood pool's voxels disagree: those that the bolus makes brightest follow another TAC than all do."
        effect = f"If only they are blood, Ki is {ki_effect(ratio)}, or more."
        yield Finding("pool-spill-in", seen, effect, ADD_SAMPLES, ratio - 1)


def invalid_voxels(scan: Scan) -> Iterator[Finding]:
    pool = scan.input.pool
    if pool and pool.invalid > FEW * pool.drawn.shape[1]:
        seen = f"{pool.invalid:,} of the blood pool's {pool.drawn.shape[1]:,} voxels are NaN or far below zero."
        effect = "The input, and so Ki, rests on the others."
        yield Finding("pool-voxels", seen, effect, Message("Check {blood_mask}."), UNKNOWN, is_sure=False)


def unused_samples(scan: Scan) -> Iterator[Finding]:
    """The scan's own samples, which a pool replaces, can still show that it is off."""
    if (blood := scan.unused_blood) is None:
        return
    samples, plasma = blood.samples, scan.input.plasma
    remedy = Message("Give them with {blood} too, and the pool will give only the peak.")
    late = (samples.time > TRANSIT) & (samples.time < plasma.time[-1]) & (samples.activity > 0)
    share = np.median(plasma(samples.time[late]) / samples.activity[late]) if late.any() else 1
    fraction = min((one.values[-1] for one in blood.recordings if one.kind == "parent fraction"), default=1)
    if abs(share - 1) > OFF_THE_SAMPLES:
        seen = (
            f"The blood pool holds {share:.2f} times the activity of the samples in {blood.source}, which are not used."
        )
        ratio = 1 / max(share, 0.01)
        yield Finding("pool-samples", seen, f"If they are right, Ki is about {ki_effect(ratio)}.", remedy, ratio - 1)
    elif fraction < 1 - 2 * KI_MATTERS:
        seen = f"The parent fraction falls to {fraction:.2f} in {blood.source}, whose samples are not used."
        effect = "The blood pool holds the metabolites too, so Ki is too low."
        yield Finding("pool-samples", seen, effect, remedy, (fraction - 1) / 2)  # over the scan, half of that fall


def stray_from_pool(scan: Scan) -> Iterator[Finding]:
    """Samples over the pool is a ratio that drifts slowly, as tissue spills in. One sample cannot leave that drift."""
    given = scan.input
    if given.pool is None or given.pool.scaled_at is None:
        return
    frames = given.pool.frames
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
    correction = np.interp(given.plasma.time, time, np.arange(len(time)) == stray) * departures[stray].clip(-5, 5)
    effect = scan.ki_ratio(plasma=InputFunction(given.plasma.time, given.plasma.activity / np.exp(correction)))
    if abs(effect - 1) > KI_MATTERS:
        seen = f"The sample at {time[stray]:.3g} min is far from its neighbours, and the blood pool does not follow it."
        remedy = Message("Correct it in the table for {blood}, or write n/a.")
        size = f"If it is faulty, Ki is {ki_effect(effect)}."
        yield Finding("stray-sample", seen, size, remedy, effect - 1, minutes=(time[stray],))


def _input_if(scan: Scan, means: np.ndarray) -> InputFunction:
    """The input, had the pool measured these means."""
    plasma, pool = scan.input.plasma, scan.input.pool
    assert pool is not None
    change = np.divide(means, pool.mean, out=np.ones(len(means)), where=pool.mean > 0.01 * pool.mean.max())
    frame = np.searchsorted(scan.frames.start, plasma.time, side="right").clip(1) - 1
    factors = change[frame]
    if pool.scaled_at is not None:
        factors = np.where(
            plasma.time < pool.scaled_at, factors / np.interp(pool.scaled_at, pool.frames.middle, change), 1
        )
    return InputFunction(plasma.time, factors * plasma.activity)
