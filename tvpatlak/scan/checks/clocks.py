"""Whether image, blood and injection are on one clock, and agree on the decay correction."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import Finding, ki_effect
from tvpatlak.scan.checks.blood import KI_MATTERS
from tvpatlak.scan.checks.curve import fits_far_better
from tvpatlak.scan.checks.responses import TRANSIT, Responses, bolus_time, is_infusion, positive_fit
from tvpatlak.scan.prepare.scan import Scan

USUAL_DELAY, PLAIN_DELAY = 0.4, 0.85  # minutes between arm and brain: ordinary, and too long whatever its effect
DELAYS = np.concatenate([-np.geomspace(60, 3.2, 14), np.arange(-3, 3.01, 0.1), np.geomspace(3.2, 10, 6)])
LATEST_RISE = 3.0  # minutes
SAMPLES_RISEN, POOL_RISEN = 0.02, 0.1  # of the peak; a pool is the noisier
KI_PER_MINUTE = 0.007  # by which Ki rises as t* gets earlier, in measured scans
SIGNIFICANT = 25  # a gain in χ²


def decay_alternatives(scan: Scan) -> Iterator[Finding]:
    for other in scan.timing.alternatives:
        # An input from the image is corrected with it, so a common factor cancels.
        factors = other.factors / other.factors[0] if scan.input.is_pool_alone else other.factors
        ratio = scan.ki_ratio(scan.steady_mean * factors)
        if abs(ratio - 1) > other.tolerance and (
            not other.is_overruled or fits_far_better(scan, scan.steady_mean * factors)
        ):
            size = "wrong" if scan.input.is_pool_alone else ki_effect(ratio)
            yield Finding("image-decay", other.seen, f"If that is right, Ki is {size}.", other.remedy, ratio - 1)


def peak_before_injection(scan: Scan) -> Iterator[Finding]:
    samples = scan.input.samples
    time = samples.time + max(scan.input.delay, 0)
    risen = time[samples.activity > 0.2 * samples.activity.max()]
    if risen[0] >= 0 or scan.input.relative or scan.input.is_pool_alone:
        return
    lead = -time[max(np.searchsorted(time, risen[0]) - 1, 0)]
    ratio = scan.ki_ratio(plasma=InputFunction(time + lead, samples.activity))
    peak = time[samples.activity.argmax()]
    if peak < 0 or abs(ratio - 1) > KI_MATTERS / 2:
        event = f"peaks {-60 * peak:.0f} s" if peak < 0 else f"rises {-60 * risen[0]:.0f} s"
        seen = f"The blood {event} before the injection, so the two are on different clocks."
        effect = f"What comes before the injection is lost, and Ki is {ki_effect(ratio)}."
        yield Finding("delay", seen, effect, _shift(scan, lead), ratio - 1, minutes=(peak,))


def _shift(scan: Scan, minutes: float) -> Message:
    seconds = round(60 * (minutes + scan.input.delay))
    return Message("Shift the blood with {delay}, or correct {injection_start}.", delay=seconds)


def arrival(scan: Scan) -> Iterator[Finding]:
    """Whether the blood's bolus comes when the image's does."""
    if scan.input.relative or any(peak_before_injection(scan)):
        return
    has_filled = not scan.steady_mean[0] < 0.5 * scan.steady_mean[:4].max()
    if scan.input.pool or (has_filled and scan.frames.start[0] > bolus_time(scan) + TRANSIT):  # nothing to compare
        yield from _late_rise(scan)
        return
    if (delay := best_delay(scan)) is None:
        return
    plasma = scan.input.plasma
    ratio = scan.ki_ratio(plasma=InputFunction(plasma.time + delay, plasma.activity))
    if abs(delay) > PLAIN_DELAY or abs(ratio - 1) > KI_MATTERS:
        side = "before" if delay > 0 else "after"
        seen = f"The blood peaks about {60 * abs(delay):.0f} s {side} the image shows the tracer arrive."
        effect = f"If they are on different clocks, Ki is {ki_effect(ratio)}."
        yield Finding("delay", seen, effect, _shift(scan, delay), ratio - 1, minutes=(bolus_time(scan),))


def best_delay(scan: Scan) -> float | None:
    """The minutes by which the input must come later to explain the whole mean TAC, if that is clear and unusual."""
    plasma, known = scan.input.plasma, np.isfinite(scan.steady_mean)
    frames, curve = scan.frames[known], scan.steady_mean[known]
    noise = np.minimum(scan.survey.noise_of(scan.mean)[known], 1)
    errors = np.hypot(np.abs(curve) * np.hypot(noise, 0.02), 0.01 * np.median(scan.mean[scan.fitted]))
    responses = Responses(plasma, frames.end[-1])

    def misfit(delay: float) -> float:
        return positive_fit(responses.over(frames, delay), curve, errors)[1]

    usual = np.abs(DELAYS) <= USUAL_DELAY + 1e-9
    if misfit(0) < SIGNIFICANT or (near := min(map(misfit, DELAYS[usual]))) < SIGNIFICANT:
        return None
    responses = Responses(plasma, frames.end[-1] - DELAYS[0])
    far, delay = min((misfit(delay), delay) for delay in DELAYS[~usual])
    return delay if near - far > SIGNIFICANT and far < near / 3 else None


def _late_rise(scan: Scan) -> Iterator[Finding]:
    given = scan.input
    plasma, risen = given.plasma, POOL_RISEN if given.pool else SAMPLES_RISEN
    last_empty = plasma.time[max(int(np.argmax(plasma.activity > risen * plasma.activity.max())) - 1, 0)]
    if given.pool and given.pool.mean[0] < 0.5 * given.pool.mean[:5].max():  # it is only now rising
        last_empty = max(last_empty, scan.frames.start[0])
    lag = last_empty - USUAL_DELAY
    if lag <= 0 or (given.pool and is_infusion(scan) and scan.frames.start[0] < PLAIN_DELAY):
        return
    if given.pool and given.pool.scaled_at:  # the samples may count from the true injection
        drawn = np.maximum(plasma.time, given.pool.scaled_at)
        fall = (plasma(drawn + lag) / plasma(drawn).clip(1e-30)).clip(0.1, 10)
        ratio = scan.ki_ratio(plasma=InputFunction(plasma.time, plasma.activity / fall))
        matters = lag > PLAIN_DELAY or (lag > USUAL_DELAY / 2 and abs(ratio - 1) > KI_MATTERS / 2)
    else:
        ratio = scan.ki_ratio(plasma=InputFunction(plasma.time - lag, plasma.activity))
        matters = lag > PLAIN_DELAY and abs(ratio - 1) > KI_MATTERS / 2 and not given.pool
        if given.pool:  # it moves with the frames, so all that changes is which of them are fitted
            ratio = 1 + lag * KI_PER_MINUTE
    if matters or lag > LATEST_RISE:
        seen = f"The blood has no activity until {60 * last_empty:.0f} s after the injection, so its peak is late."
        effect = f"If the two are on different clocks, Ki is {ki_effect(ratio)}."
        remedy = Message("Correct {injection_start}, or shift the blood with {delay}.")
        if given.pool:
            effect = "If the injection came later than is stated, t* is too early, and any samples may be out of step."
            seconds = round(60 * (lag + scan.timing.decay.clock.injection))
            remedy = Message("Give {injection_start}.", injection_start=seconds)
        yield Finding(
            "injection-time" if given.pool else "delay", seen, effect, remedy, ratio - 1, minutes=(last_empty,)
        )
