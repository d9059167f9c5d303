"""From blood samples or a blood pool to an input function that covers the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.scan.prepare.gaps import Closed, close_gaps, missed_samples, rise_of_infusion
from tvpatlak.scan.prepare.pool import PoolCurves, through_frames, with_samples
from tvpatlak.scan.read import layout
from tvpatlak.scan.read.blood import Blood, blood_arrays, plasma_ratio, read_blood, read_population
from tvpatlak.scan.read.decay import Decay
from tvpatlak.scan.read.image import Fields
from tvpatlak.scan.read.notes import Notes, ki_effect
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.read.parts import Part
from tvpatlak.scan.tables import units

TAIL_MINUTES = 10.0  # or half the last frame, if that is longer
FIRST_SAMPLE_RISING, FIRST_SAMPLE_FALLING = 5.0, 1.5  # minutes: the latest first sample, before and after the peak
LATE_MINUTES = 10.0
RISEN = 0.05  # of the peak
POPULATION_MISFIT, POOL_MISFIT = 0.1, 0.08
PEAK_PASSED = 2.0  # minutes
LONG_DELAY = 150  # seconds. More is another clock, and no transit


@dataclass(frozen=True, kw_only=True)
class Input(Blood):
    """The input function, and how it came about. With a pool alone, `samples` is the pool's curve.

    Attributes:
        plasma: the curve that is used, to the end of the scan.
        gaps: the first and last minute of each that was closed in it.
        relative: it lacks its early part, and starts with the first fitted frame.
    """

    plasma: InputFunction
    gaps: tuple[tuple[float, float], ...]
    delay: float
    relative: bool
    pool: PoolCurves | None

    @property
    def is_pool_alone(self) -> bool:
        return self.pool is not None and self.pool.scaled_at is None


def sampled_blood(parts: Sequence[Part], options: ReadOptions, notes: Notes) -> Blood | None:
    """The samples of a BIDS run are on that run's clock, and any others on the first part's."""
    image, decay = parts[0].image, parts[0].timing.decay
    if options.blood is None and options.blood_mask is not None:
        return None
    if abs(options.delay) > LONG_DELAY and options.blood_decay is None:
        seen = f"--delay moves the blood by {options.delay:g} s, but not the time to which it is decay-corrected."
        ratio = 2 ** (options.delay / 60 / (decay.half_life or np.inf))
        effect = f"If it is corrected to the zero of its own clock, Ki is {ki_effect(ratio)}."
        notes.warn("decay", seen, effect, f"Give --blood-decay {options.delay:g} if so, and else --blood-decay 0.")
    if options.blood is not None and not options.blood_files:
        has_unit = options.blood_has_unit(image.on_disk) or bool(options.units)
        return blood_arrays(np.asarray(options.blood, dtype=object), options, decay, has_unit, notes)
    own = _own_tables(parts) if len(parts) > 1 or not options.blood_files else {}
    clocks = {layout.normal(path): clock for path, clock in own.items()}
    tables = {path: clocks.get(layout.normal(path), decay) for path in options.blood_files} or own
    if not tables:
        raise InputError(
            f"{image.path} has no blood file (*_recording-*_blood.tsv) and none was given. Give samples with "
            "--blood, or a blood pool in the image with --blood-mask."
        )
    return read_blood(tables, options, notes)


def _own_tables(parts: Sequence[Part]) -> dict[Path, Decay]:
    """The BIDS blood files of the parts, each with its part's clock."""
    tables: dict[Path, Decay] = {}
    for part in parts:
        for path in layout.Lineage.of(part.image.path).blood if part.image.on_disk else ():
            tables.setdefault(path, part.timing.decay)
    return tables


def compare_with_unused(given: Input, parts: Sequence[Part], options: ReadOptions, notes: Notes) -> None:
    """A pool that is given alone replaces the scan's own blood files. They can still show that it is off."""
    if not given.is_pool_alone or not (tables := _own_tables(parts)):
        return
    names = " and ".join(path.name for path in tables)
    notes.assume(f"The samples in {names} are not used, since --blood-mask is given without --blood.")
    if units.activity(options.units or Fields.of(parts[0].image).text("Units", "Unit")) is None:
        return
    try:
        samples = read_blood(tables, options, Notes()).samples
    except InputError:
        return
    late = (samples.time > PEAK_PASSED) & (samples.time < given.plasma.time[-1]) & (samples.activity > 0)
    share = np.median(given.plasma(samples.time[late]) / samples.activity[late]) if late.any() else 1
    if abs(share - 1) > POOL_MISFIT:
        seen = f"The blood pool holds {share:.2f} times the activity of the samples in {names}, which are not used."
        effect = f"If they are right, Ki is about {ki_effect(1 / max(share, 0.01))}."
        notes.warn("input", seen, effect, "Give them with --blood too, and the pool will give only the peak.")


def from_pool(
    pool: PoolCurves, blood: Blood | None, frames: Frames, source: str, options: ReadOptions, notes: Notes
) -> Input:
    if blood is not None:  # a delay moves the samples, since the pool is on the image's clock
        closed, pool = with_samples(pool, frames, blood, options.delay / 60, notes)
        both = Blood(closed.curve, f"{source} and {blood.source}")
        joined = complete(both, frames, replace(options, delay=0), notes, closed)
        return replace(joined, samples=blood.samples, recordings=blood.recordings, delay=options.delay / 60, pool=pool)
    notes.assume("The input is the mean of the blood pool, with no correction for partial volume or metabolites.")
    closed = through_frames(frames, pool.mean * plasma_ratio(options.plasma_ratio, notes))
    return replace(complete(Blood(closed.curve, source), frames, options, notes, closed), pool=pool)


def complete(
    measured: Blood, frames: Frames, options: ReadOptions, notes: Notes, closed: Closed | None = None
) -> Input:
    """The input from the injection to the end of `frames`; for relative Patlak, from its first sample.

    `closed` is the measured curve, if its gaps are closed already.
    """
    used, delay = measured, options.delay / 60
    if options.population is not None:
        population = read_population(options.population, options.blood_time_units, notes)
        used, closed = Blood(_scaled(population.samples, measured, notes), population.source), None
    curve = used.samples if options.relative else _from_injection(used.samples, used.source, delay, notes)
    curve = InputFunction(curve.time + delay, curve.activity)
    if closed is None:
        closed = close_gaps(curve, frames.end[-1], missed_samples(curve.time))
        curve, gaps = closed.curve, closed.gaps
    else:
        gaps = tuple((start + delay, end + delay) for start, end in closed.gaps)
    if gaps:
        spans = ", ".join(f"{start:.3g} to {end:.3g}" for start, end in gaps)
        notes.assume(f"Gaps in the input, from {spans} min, are closed by lines through log activity against log time.")
    plasma = _to_end(Closed(curve, gaps), used.source, frames, delay, notes)
    return Input(**vars(measured), plasma=plasma, gaps=gaps, delay=delay, relative=options.relative, pool=None)


def _scaled(population: InputFunction, measured: Blood, notes: Notes) -> InputFunction:
    samples = measured.samples
    late = (samples.time >= LATE_MINUTES) & (samples.time <= population.time[-1])
    shape, values = population(samples.time[late]), samples.activity[late]
    if not np.dot(shape, values) > 0:
        raise InputError(
            f"{measured.source} has no positive sample between {LATE_MINUTES:g} min and the end of the population "
            f"curve, at {population.time[-1]:.4g} min. Give one, to scale that curve by."
        )
    scale = np.dot(shape, values) / np.dot(shape, shape)
    notes.assume(f"The input is a population curve, multiplied by {scale:.4g} to match the late samples.")
    misfit = np.std(values - scale * shape) / np.mean(scale * shape)
    if misfit > POPULATION_MISFIT:
        seen = f"The late samples differ from the scaled population curve by {misfit:.0%}."
        notes.warn("input", seen, "Ki is uncertain by about as much.", "Check them, or give --relative.")
    return InputFunction(population.time, scale * population.activity)


def since(plasma: InputFunction, frames: Frames, source: str) -> InputFunction:
    """The part of the input that relative Patlak uses: from the start of the first fitted frame."""
    start = frames.start[0]
    if plasma.time[0] > frames.middle[0] + ROUNDING:
        raise InputError(
            f"The input from {source} starts at {plasma.time[0]:.4g} min, after the first fitted frame at {start:.4g} "
            "min. Give a later --t-star."
        )
    later = plasma.time > start
    (t0, t1), (c0, c1) = plasma.time[:2], plasma.activity[:2]
    first = plasma(np.array([start]))[0] if t0 <= start else c0 + (c1 - c0) * (start - t0) / (t1 - t0)
    return InputFunction(np.append(start, plasma.time[later]), np.append(first, plasma.activity[later]))


def _from_injection(samples: InputFunction, source: str, delay: float, notes: Notes) -> InputFunction:
    """The samples from the injection on. A delay can bring a bolus back that their clock puts before it."""
    early = samples.activity[samples.time < 0].max(initial=0) > RISEN * samples.activity.max()
    shift = max(delay, 0) if early else 0
    time, activity = samples.time + shift, samples.activity
    at_injection = samples(np.array([-shift]))[0]
    later = time > 0
    if not later.any():
        raise InputError(f"{source} has no sample after the injection. Check its times, and --injection-start.")
    # Zeros are true of any curve before the bolus arrives, and do not show that the peak was sampled.
    arrival, peak = int(np.argmax((activity > RISEN * activity.max()) & (time > -0.1))), int(activity.argmax())
    before = max(time[arrival - 1], 0) if arrival else 0
    falling = activity[arrival] >= 0.9 * activity.max()
    hole = ""
    if time[arrival] - before > (FIRST_SAMPLE_FALLING if falling else FIRST_SAMPLE_RISING):
        if not before and (rise := rise_of_infusion(time[arrival:], activity[arrival:])):
            notes.assume(
                f"The input rises as under a steady infusion, and is taken to do so before {time[arrival]:.3g} min."
            )
            return InputFunction(
                np.r_[0, rise.time, time[arrival:]] - shift, np.r_[0, rise.activity, activity[arrival:]]
            )
        hole = f"starts {time[arrival]:.4g} min after the injection"
    elif len(time) > peak + 1 and max(time[peak], FIRST_SAMPLE_RISING) < time[peak + 1] - time[peak]:
        hole = f"has no sample from {time[peak]:.3g} to {time[peak + 1]:.4g} min"
    if hole and time[peak] >= 0:  # a peak before the injection is the greater fault, and the checks name it
        raise InputError(
            f"The input from {source} {hole}, so its early part is missing and Ki would be wrong. Add early samples, "
            "take the peak from the image with --blood-mask beside --blood, scale a population curve with "
            "--population, or ask for relative Patlak with --relative."
        )
    if falling and time[peak] >= 0 and time[arrival] - before > 0.5:
        seen = f"The input starts at {60 * time[arrival]:.0f} s, at its highest."
        remedy = "Add earlier samples, or scale a curve with --population."
        notes.warn("input", seen, "If the peak was missed, Ki is too high.", remedy)
    return InputFunction(np.append(0, time[later]) - shift, np.append(at_injection, activity[later]))


def _to_end(closed: Closed, source: str, frames: Frames, delay: float, notes: Notes) -> InputFunction:
    time, activity = closed.curve.time, closed.curve.activity
    span, limit = frames.end[-1] - time[-1], max(TAIL_MINUTES, frames.duration[-1] / 2)
    if span <= 1e-6:
        return closed.curve
    if span > limit + max(-delay, 0) + ROUNDING:
        raise InputError(
            f"The input from {source} ends at {time[-1]:.4g} min but the scan at {frames.end[-1]:.4g} min, and it is "
            f"extended by {limit:.3g} min at most. Check its time unit, add late samples, or drop late frames with "
            "--t-end."
        )
    usable = np.flatnonzero(activity > 0)
    # The samples must span at least as long as the extension, or their noise would set its slope.
    first = np.searchsorted(time[usable], time[-1] - max(span, 0.15 * time[-1]), side="right") - 1
    tail = usable[max(min(first, len(usable) - 2), 0) :]
    if len(tail) < 2:
        raise InputError(f"{source} has too few positive samples to be extended to the end of the scan. Add late ones.")
    rate, level = np.polyfit(time[tail] - time[-1], np.log(activity[tail]), 1)
    if rate > 0 and activity[-1] < 0.8 * activity.max():  # only under an infusion does the input still rise
        rate, level = 0, np.log(activity[tail]).mean()
    steps = np.linspace(0, span, 21)[1:]
    through = "its end" if closed.gaps else f"its last {len(tail)} samples"
    notes.assume(f"The input is extended by {span:.3g} min, along an exponential through {through}.")
    return InputFunction(np.append(time, time[-1] + steps), np.append(activity, np.exp(level + rate * steps)))
