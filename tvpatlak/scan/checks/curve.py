"""Steps and kinks in the mask's mean curve that kinetics cannot make.

The curve is fitted by all that kinetics could make of the input. If it does not fit, each known fault is undone in
turn, and the one that mends it names the cause. All frames after the bolus take part, whatever t* is.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from tvpatlak.errors import Doubt, ki_effect
from tvpatlak.scan.checks.noise import TRANSIT, Changes, bolus_time, settled
from tvpatlak.scan.checks.responses import flexible_basis, positive_fit
from tvpatlak.scan.data import Scan

LEAST_FRAMES = 4
LATE_ERROR, EARLY_ERROR, SETTLING = 0.002, 0.02, 4.0  # the model's own: late, just after the bolus, and its minutes
SIGNIFICANT = 25  # gain in χ², over the scatter that remains: five standard errors
KI_MATTERS, PLAIN_FAULT = 0.02, 0.08  # a fault is reported if it moves Ki this much, or a frame this much
WILD = 0.03  # RMS scatter of a curve that no single fault explains
MOST_SUSPECTS, MOST_FAULTS = 12, 3


@dataclass(frozen=True)
class Mended:
    """The mean curve with some faults undone, what they were, and what settles them."""

    curve: np.ndarray
    faults: tuple[str, ...] = ()
    frames: tuple[int, ...] = ()
    remedy: str = ""

    def further(self, curve: np.ndarray, fault: str, frames: tuple[int, ...], remedy: str) -> "Mended":
        return Mended(curve, (*self.faults, fault), (*self.frames, *frames), self.remedy or remedy)


class Kinetics:
    """Fits curves over a scan's settled frames."""

    def __init__(self, scan: Scan) -> None:
        self.used = settled(scan)
        frames, bolus = scan.frames[self.used], bolus_time(scan)
        self.basis = flexible_basis(scan.input.plasma, frames, bolus + TRANSIT)
        own_error = LATE_ERROR + EARLY_ERROR * np.exp(-(frames.middle - bolus - TRANSIT) / SETTLING)
        self.errors = np.hypot(own_error, Changes.of(scan).noise_of_mean(scan)[self.used])

    def fit(self, curve: np.ndarray) -> tuple[np.ndarray, float, int]:
        """Residuals as shares of the curve, χ², and the degrees of freedom."""
        values = np.nan_to_num(curve[self.used])
        level = np.maximum(np.abs(values), 0.05 * np.median(np.abs(values))) + 1e-300
        amounts, misfit = positive_fit(self.basis, values, self.errors * level)
        return (values - self.basis @ amounts) / level, misfit, len(values) - min(int(np.count_nonzero(amounts)), 4)

    def misfit(self, curve: np.ndarray) -> float:
        return self.fit(curve)[1]


def lost_scale(scan: Scan) -> Iterator[Doubt]:
    """Frames that were each stretched to the range of their data type, and saved without that factor."""
    peaks = scan.survey.peaks[scan.survey.peaks > 0]
    same = peaks >= (1 - 1e-4) * peaks.max(initial=0)
    is_flat = np.ptp(scan.survey.peaks[scan.fitted]) <= 1e-4 * peaks.max(initial=0)
    if same.sum() >= 3 and (is_flat or same.mean() > 0.5):
        seen = f"{same.sum()} of {len(scan.frames)} frames have the same highest value, {peaks.max():.6g}."
        effect = "Each frame's scale was lost in conversion, or the image is clipped, so Ki is meaningless."
        yield Doubt("curve", seen, effect, "No flag can restore it: convert the image again, or give its DICOM folder.")


def steps(scan: Scan) -> Iterator[Doubt]:
    if len(settled(scan)) < LEAST_FRAMES:
        return
    kinetics, curve = Kinetics(scan), scan.steady_mean
    residuals, misfit, _ = kinetics.fit(curve)
    if misfit < SIGNIFICANT:
        return
    if mended := _best_mending(scan, kinetics, misfit):
        ratio = scan.ki_ratio(mended.curve)
        with np.errstate(all="ignore"):
            largest = np.nanmax(np.abs(curve / mended.curve - 1)[kinetics.used])
        if abs(ratio - 1) > KI_MATTERS or largest > PLAIN_FAULT:
            seen = f"The mean curve does what kinetics cannot: {'; '.join(mended.faults)}."
            effect = f"If so, Ki is {ki_effect(ratio)}."
            if max(mended.frames, default=np.inf) < scan.fitted.start and ratio == 1:
                effect = "That comes before t*, so it does not enter Ki, but the conversion is in doubt."
            yield Doubt("curve", seen, effect, mended.remedy, tuple(scan.frames.middle[list(mended.frames)]))
        return
    scatter, expected = (np.sqrt(np.average(e**2, weights=kinetics.errors**-2)) for e in (residuals, kinetics.errors))
    if scatter > max(WILD, 3 * expected):
        seen = (
            f"The mean curve jumps about by {scatter:.0%}, which neither kinetics nor its noise can do. Frames may be "
            "out of order, or each on its own scale."
        )
        yield Doubt("curve", seen, "Ki cannot be trusted.", "Convert the image again, and check its --frames.")


def _best_mending(scan: Scan, kinetics: Kinetics, misfit: float) -> Mended | None:
    """Faults are undone one after another. Kept is the last that is significant against what then remains."""
    mended, path, misfits = Mended(scan.steady_mean), [], [misfit]
    for count in range(1, MOST_FAULTS + 1):
        options = [*_local_faults(scan, kinetics, mended), *(_wholesale_faults(scan) if count == 1 else [])]
        mended = min(options, key=lambda option: kinetics.misfit(option.curve))
        residuals, remaining, freedom = kinetics.fit(mended.curve)
        freedom -= 2 * count  # each fault has a place and a size
        if count > 1 and freedom < 3:
            break
        # With little freedom, what remains says little of the curve's scatter, so more is asked of the gain.
        needed = SIGNIFICANT * max(1, remaining / max(freedom, 1)) * (1 + 2 / max(freedom, 1))
        is_tame = np.sqrt(np.mean(residuals**2)) < WILD or remaining < 4 * len(residuals)
        if is_tame and misfits[-1] - remaining > needed:
            path.append(mended)
        misfits.append(remaining)
        if remaining < SIGNIFICANT:
            break
    return path[-1] if path else None


def _local_faults(scan: Scan, kinetics: Kinetics, mended: Mended) -> Iterator[Mended]:
    """A step, a stray frame, or two frames swapped, where the residuals jump most."""
    used, curve, numbers = kinetics.used, mended.curve, scan.numbers
    residuals = kinetics.fit(curve)[0] / kinetics.errors
    jumps = np.argsort(-np.abs(np.diff(residuals)))[:MOST_SUSPECTS]
    for before, frame in zip(used[jumps], used[jumps + 1], strict=True):
        start = scan.frames.start[frame]
        if frame != used[-1] and before != used[0]:  # at the ends, a step is a stray frame
            factor, stepped = _rescaled(kinetics, curve, slice(frame, None), curve[frame], curve[before])
            cause = _cause(scan, frame, factor)
            fault = f"it steps by {factor - 1:+.1%} at frame {numbers[frame]}, {start:.3g} min, {cause}"
            remedy = f"Correct the later frames, or leave them out with --t-end {scan.frames.end[before]:.4g}."
            yield mended.further(stepped, fault, (frame,), remedy)
        swapped = curve.copy()
        swapped[[before, frame]] = curve[[frame, before]]
        fault = f"frames {numbers[before]} and {numbers[frame]} look out of order"
        remedy = f"Convert the image again, or give --drop-frames {numbers[before]},{numbers[frame]}."
        yield mended.further(swapped, fault, (before, frame), remedy)
    for place in np.argsort(-np.abs(residuals))[:MOST_SUSPECTS]:
        frame, neighbour = used[place], used[place - 1 if place else 1]
        values = np.where(np.arange(len(curve)) == frame, curve[neighbour], curve)
        _, filled = _rescaled(kinetics, values, slice(frame, frame + 1), 1.0, 1.0)
        excess = curve[frame] / filled[frame] - 1
        fault = (
            f"frame {numbers[frame]}, at {scan.frames.start[frame]:.3g} min, steps {excess:+.1%} "
            "off the others, as after a break, a lost scale, a dropout or frames out of order"
        )
        yield mended.further(
            filled, fault, (frame,), f"Convert the image again, or give --drop-frames {numbers[frame]}."
        )


def _rescaled(
    kinetics: Kinetics, curve: np.ndarray, part: slice, after: float, before: float
) -> tuple[float, np.ndarray]:
    """The factor by which a part of the curve is too high, found near `after / before`, and the curve without it."""

    def without(exponent: float) -> np.ndarray:
        mended = curve.copy()
        mended[part] /= np.exp(exponent)
        return mended

    guess = np.log(after / before) if min(after, before) > 0 else 0.0
    best = minimize_scalar(
        lambda exponent: kinetics.misfit(without(exponent)), bounds=(guess - 0.6, guess + 0.6), options={"xatol": 1e-3}
    )
    return float(np.exp(best.x)), without(best.x)


def _cause(scan: Scan, frame: int, factor: float) -> str:
    decayed = 0.5 ** (scan.frames.start[frame] / scan.frames.half_life)
    if abs(np.log(factor / decayed)) < 0.25 * abs(np.log(decayed)):
        return "as when the part after a break is decay-corrected to its own start"
    return "as after a break or a lost scale"


def _wholesale_faults(scan: Scan) -> Iterator[Mended]:
    curve = scan.steady_mean
    count = len(curve)
    orders = [("last first", np.arange(count)[::-1])]
    for first in (0, 1):  # however they were numbered
        as_text = np.argsort([str(first + number) for number in range(count)])
        orders.append(("sorted as text: 1, 10, 11 ... 2", np.argsort(as_text)))
    for how, order in orders:
        fault = f"the frames look out of order, {how}"
        if np.all(np.diff(order) == 1) or curve[order][scan.fitted].min() <= 0:
            continue
        yield Mended(curve[order], (fault,), remedy="Convert the image again, or give the folder of its frames.")
    if np.ptp(scan.frames.duration[settled(scan)]) > 0.1:
        per_minute = curve / scan.frames.duration * scan.frames.duration[-1]
        fault = "it steps with each frame's duration, as if frames held counts and had lost their scale"
        yield Mended(per_minute, (fault,), remedy="Export the image again, calibrated in Bq/mL.")
