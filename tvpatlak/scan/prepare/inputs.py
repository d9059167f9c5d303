"""From blood samples or a blood pool to an input function that covers the scan."""

from dataclasses import dataclass, replace

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.blood import Blood, Corrections, plasma_ratio, read_population
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.reading import Reading
from tvpatlak.scan.prepare.gaps import Closed, close_gaps, missed_samples, rise_of_infusion
from tvpatlak.scan.prepare.pool import PoolCurves, through_frames, with_samples

TAIL_MINUTES = 10.0  # or half the last frame, if that is longer
FIRST_SAMPLE_RISING, FIRST_SAMPLE_FALLING = 5.0, 1.5  # minutes: the latest first sample, before and after the peak
LATE_MINUTES = 10.0
RISEN = 0.05  # of the peak
POPULATION_MISFIT = 0.1


@dataclass(frozen=True, kw_only=True)
class Input(Blood):
    """The input function, and how it came about. With a pool alone, `samples` is the pool's curve.

    Attributes:
        plasma: the curve that is used, to the end of the scan.
        gaps: the first and last minute of each that was closed in it.
        relative: it lacks its early part, and starts with the first fitted frame.
        corrections: those of a pool alone.
        is_population: the samples only scale a population curve.
    """

    plasma: InputFunction
    gaps: tuple[tuple[float, float], ...]
    delay: float
    relative: bool
    pool: PoolCurves | None
    corrections: Corrections | None = None
    is_population: bool = False

    @property
    def is_pool_alone(self) -> bool:
        return self.pool is not None and self.pool.scaled_at is None


def from_pool(pool: PoolCurves, reading: Reading, source: str, options: ReadOptions, notes: Notes) -> Input:
    frames, blood = reading.timing.frames, reading.samples
    if blood is not None:  # a delay moves the samples, since the pool is on the image's clock
        closed, pool = with_samples(pool, blood, options.delay / 60, notes)
        both = Blood(closed.curve, f"{source} and {blood.source}")
        joined = complete(both, frames, replace(options, delay=0), notes, closed)
        return replace(joined, samples=blood.samples, recordings=blood.recordings, delay=options.delay / 60, pool=pool)
    factors = _to_parent_plasma(pool.frames.middle, reading.corrections, options, notes)
    closed = through_frames(pool.frames, pool.mean * factors)
    given = complete(Blood(closed.curve, source), frames, options, notes, closed)
    return replace(given, pool=pool, corrections=reading.corrections)


def _to_parent_plasma(time: np.ndarray, listed: Corrections | None, options: ReadOptions, notes: Notes) -> np.ndarray:
    """The factor from a pool's whole blood, at each time. A given ratio goes before listed ones."""
    if listed and len(listed.ratio) and options.plasma_ratio is None:
        notes.assume(f"The blood pool became plasma by {len(listed.ratio)} listed ratios, which are linear in between.")
        factors = np.interp(time, listed.ratio.index, listed.ratio)
    else:
        factors = np.full(len(time), plasma_ratio(options, bool(listed and len(listed.ratio)), notes))
    if listed and len(listed.fraction):
        notes.assume("The input is the mean of the blood pool times the parent fraction; partial volume remains.")
        return factors * np.interp(time, listed.fraction.index, listed.fraction)
    notes.assume("The input is the mean of the blood pool, with no correction for partial volume or metabolites.")
    return factors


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
    return Input(
        **vars(measured),
        plasma=plasma,
        gaps=gaps,
        delay=delay,
        relative=options.relative,
        pool=None,
        is_population=options.population is not None,
    )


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
        error = misfit / np.sqrt(len(values) - 1)
        notes.find(
            "population",
            seen,
            f"Ki is uncertain by about {error:.0%}.",
            Message("Check them, or give {relative}.", relative=True),
            error,
        )
    return InputFunction(population.time, scale * population.activity)


def since(plasma: InputFunction, frames: Frames, source: str) -> InputFunction:
    """The part of the input that relative Patlak uses: from the start of the first fitted frame."""
    start = frames.start[0]
    if plasma.time[0] > frames.middle[0] + ROUNDING:
        raise InputError(
            f"The input from {source} starts at {plasma.time[0]:.4g} min, after the first fitted frame at "
            f"{start:.4g} min.",
            Message("Give a later {t_star}."),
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
        raise InputError(
            f"{source} has no sample after the injection.", Message("Check its times, and {injection_start}.")
        )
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
            f"The input from {source} {hole}, so its early part is missing and Ki would be wrong.",
            Message(
                "Add early samples, take the peak from the image with {blood_mask} beside {blood}, scale a "
                "population curve with {population}, or ask for relative Patlak with {relative}.",
                relative=True,
            ),
        )
    if falling and time[peak] >= 0 and time[arrival] - before > 0.5:
        seen = f"The input starts at {60 * time[arrival]:.0f} s, at its highest."
        remedy = Message("Add earlier samples, or scale a curve with {population}.")
        notes.find("missed-peak", seen, "If the peak was missed, Ki is too high.", remedy, UNKNOWN, is_sure=False)
    return InputFunction(np.append(0, time[later]) - shift, np.append(at_injection, activity[later]))


def _to_end(closed: Closed, source: str, frames: Frames, delay: float, notes: Notes) -> InputFunction:
    time, activity = closed.curve.time, closed.curve.activity
    span, limit = frames.end[-1] - time[-1], max(TAIL_MINUTES, frames.duration[-1] / 2)
    if span <= 1e-6:
        return closed.curve
    if span > limit + max(-delay, 0) + ROUNDING:
        raise InputError(
            f"The input from {source} ends at {time[-1]:.4g} min but the scan at {frames.end[-1]:.4g} min, and "
            f"it is extended by {limit:.3g} min at most.",
            Message("Check its time unit, add late samples, or drop late frames with {t_end}."),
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
