"""Steps and kinks in the mask's mean TAC that kinetics cannot make.

The curve is fitted by all that kinetics could make of the input. If it does not fit, each known fault is undone in
turn, and the one that corrects it names the cause. All frames after the bolus take part, as far as the input is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.optimize import minimize_scalar

from tvpatlak._shared.messages import Message, Text
from tvpatlak.io.findings import UNKNOWN, Finding, ki_effect
from tvpatlak.metrics import rms
from tvpatlak.scan.checks.movement import BREAK, harmful_motion
from tvpatlak.scan.checks.responses import LATE, TRANSIT, bases, bolus_time, positive_fit, settled
from tvpatlak.scan.prepare.scan import Scan

LEAST_FRAMES = 4
LATE_ERROR, EARLY_ERROR, SETTLING = 0.003, 0.02, 4.0  # the model's own: late, just after the bolus, and its minutes
SURE_STEP = 0.095  # a tenth, as nearly as it is measured. Sound curves step by up to half of that
SURE = 5  # times the scatter of the frames, once the fault is undone
INDISTINCT, SIGNIFICANT = 3, 18  # gains in χ², over the scatter that remains
KI_MATTERS, PLAIN_FAULT = 0.02, 0.05  # a fault is reported if it moves Ki this much, or a frame this much
LEAST_FAULT = 0.025  # measured curves step by nearly this much with no fault
EARLY_MINUTES, GROSS_FAULT = 8, 0.45  # early frames are short and noisy, and must stray further
BY_MOTION, SMALL_MOTION = 0.1, 3.0  # a head that moves out of its mask makes steps up to this, for each so many mm
WILD = 0.03  # RMS scatter of a curve that no single fault explains
MOST_SUSPECTS, MOST_FAULTS = 8, 3
DROP = "Convert the image again, or give {drop_frames}."
CONVERT_AGAIN = "This cannot be corrected afterwards: convert the image again, or give the folder of its frames."


@dataclass(frozen=True)
class CorrectedTac:
    """The mean TAC with some faults undone, what they were, and what settles them."""

    curve: np.ndarray
    faults: tuple[str, ...] = ()
    frames: tuple[int, ...] = ()
    remedy: Text = ""

    def further(self, curve: np.ndarray, fault: str, frames: tuple[int, ...], remedy: Text) -> "CorrectedTac":
        return CorrectedTac(curve, (*self.faults, fault), (*self.frames, *frames), self.remedy or remedy)


def _judged(scan: Scan) -> np.ndarray:
    """The settled frames whose input is known. That of relative Patlak starts at t*."""
    frames = settled(scan)
    return frames[scan.frames.middle[frames] > scan.input.plasma.time[0]]


class Kinetics:
    """Fits curves over the frames that can be judged."""

    def __init__(self, scan: Scan) -> None:
        self.used = _judged(scan)
        frames, bolus = scan.frames[self.used], bolus_time(scan)
        self.basis, self.trapping = bases(scan.input.plasma, frames, bolus + TRANSIT)
        own_error = LATE_ERROR + EARLY_ERROR * np.exp(-(frames.middle - bolus - TRANSIT) / SETTLING)
        self.errors = np.hypot(own_error, scan.survey.noise_of(scan.steady_mean)[self.used])

    def fit(self, curve: np.ndarray, trapping: bool = False) -> tuple[np.ndarray, float, int]:
        """Residuals as shares of the curve, χ², and the degrees of freedom."""
        values, basis = np.nan_to_num(curve[self.used]), self.trapping if trapping else self.basis
        level = np.maximum(np.abs(values), 0.05 * np.median(np.abs(values))) + 1e-300
        amounts, misfit = positive_fit(basis, values, self.errors * level)
        return (values - basis @ amounts) / level, misfit, len(values) - min(int(np.count_nonzero(amounts)), 4)

    def misfit(self, curve: np.ndarray) -> float:
        return self.fit(curve)[1]


def fits_far_better(scan: Scan, other: np.ndarray) -> bool:
    """Whether tissue that traps could have this other curve, and could not have the mean TAC as it stands."""
    if len(_judged(scan)) < LEAST_FRAMES or scan.input.pool:  # a pool would change with it
        return False
    kinetics = Kinetics(scan)
    own, others = (kinetics.fit(curve, trapping=True)[1] for curve in (scan.steady_mean, other))
    return own - others > SIGNIFICANT and others < own / 3


def sorted_as_text(scan: Scan) -> Iterator[Finding]:
    """Frames in the order 1, 10, 11 ... 2, 20, make a curve that zigzags. In their true order it does not."""
    curve = np.nan_to_num(scan.mean)  # of all frames: in a wrong order, nothing shows which of them are starved

    def travel(values: np.ndarray) -> float:
        return np.abs(np.diff(values, prepend=values.min())).sum()

    for first in (1, 0):  # however they were numbered
        corrected = curve[np.argsort(np.argsort([str(first + number) for number in range(len(curve))]))]
        is_calmer = travel(curve) - travel(corrected) > max(0.2 * travel(curve), 0.25 * curve.max())
        if is_calmer and not _spoils_kinetics(scan, curve, corrected):  # a peak and a break can pass for a zigzag
            seen = "The mean TAC zigzags: the frames are out of order, sorted as text (1, 10, 11 ... 2, 20)."
            ratio = scan.slope(curve) / (scan.slope(corrected) or np.inf)
            yield Finding("frame-order", seen, f"Ki is {ki_effect(ratio)}.", CONVERT_AGAIN, UNKNOWN)
            return


def _spoils_kinetics(scan: Scan, curve: np.ndarray, reordered: np.ndarray) -> bool:
    """Whether kinetics explains the mean TAC as it is, and better than in another order."""
    if len(_judged(scan)) <= LEAST_FRAMES:
        return False
    kinetics = Kinetics(scan)
    return kinetics.misfit(curve) + SIGNIFICANT < kinetics.misfit(reordered)


def steps(scan: Scan) -> Iterator[Finding]:
    if len(_judged(scan)) < LEAST_FRAMES:
        return
    kinetics, curve = Kinetics(scan), scan.steady_mean
    misfit = kinetics.misfit(curve)
    corrected = _best_correction(scan, kinetics, misfit) if misfit > SIGNIFICANT else None
    if corrected := corrected or _break_near_an_end(scan, kinetics):
        ratio = scan.ki_ratio(corrected.curve)
        with np.errstate(all="ignore"):
            largest = np.nanmax(np.abs(curve / corrected.curve - 1)[kinetics.used])
        if largest < BY_MOTION * max(1, harmful_motion(scan) / SMALL_MOTION) and harmful_motion(scan):
            return
        is_early = all(scan.frames.start[frame] < EARLY_MINUTES for frame in corrected.frames)
        is_plain = largest > (GROSS_FAULT if is_early else PLAIN_FAULT)
        moves_ki = largest > LEAST_FAULT and abs(ratio - 1) > KI_MATTERS
        if is_plain or moves_ki:
            seen = f"No tracer kinetics explains the mean TAC: {'; '.join(corrected.faults)}."
            if scan.motion is None and corrected.frames:
                seen += " Motion, which was not estimated, can do that too."
            effect = f"If so, Ki is {ki_effect(ratio)}."
            if max(corrected.frames, default=np.inf) < scan.fitted.start and ratio == 1:
                effect = "That comes before t*, so it does not enter Ki, but the conversion is in doubt."
            is_sure = largest > SURE_STEP and _stands_out(kinetics, curve, corrected.curve)
            minutes = tuple(scan.frames.middle[list(corrected.frames)])
            yield Finding("step", seen, effect, corrected.remedy, ratio - 1, is_sure, minutes=minutes)


def _stands_out(kinetics: Kinetics, curve: np.ndarray, corrected: np.ndarray) -> bool:
    """Whether the largest single jump that was undone is far beyond the scatter of the frames."""
    jump = np.nanmax(np.abs(np.diff(np.log(np.abs(curve / corrected)[kinetics.used]))))
    return bool(jump > SURE * max(rms(kinetics.fit(corrected)[0]), np.median(kinetics.errors)))


def wild(scan: Scan) -> Iterator[Finding]:
    """A misfit that no known fault explains."""
    if len(_judged(scan)) < LEAST_FRAMES or harmful_motion(scan) > SMALL_MOTION:
        return
    kinetics = Kinetics(scan)
    residuals = kinetics.fit(scan.steady_mean)[0]
    scatter, expected = (np.sqrt(np.average(e**2, weights=kinetics.errors**-2)) for e in (residuals, kinetics.errors))
    if scatter > max(WILD, 3 * expected):
        seen = (
            f"The mean TAC jumps about by {scatter:.0%}, which neither kinetics nor its noise can do. Frames may be "
            f"out of order, or each on its own scale{'' if scan.motion else '; or the subject may have moved'}."
        )
        remedy = Message("Convert the image again, and check its {frames}.")
        yield Finding(
            "scatter", seen, "Ki cannot be trusted.", remedy, UNKNOWN, is_sure=scatter > max(2 * WILD, 5 * expected)
        )


def _best_correction(scan: Scan, kinetics: Kinetics, misfit: float) -> CorrectedTac | None:
    """Faults are undone one after another. Kept is the last that is significant against what then remains."""
    corrected, path, misfits = CorrectedTac(scan.steady_mean), [], [misfit]
    for count in range(1, MOST_FAULTS + 1):
        options = [*_local_faults(scan, kinetics, corrected), *(_wholesale_faults(scan) if count == 1 else [])]
        scores = [kinetics.misfit(option.curve) for option in options]
        # Among faults that explain it equally well, the worst for Ki is the one to hear of.
        equals = [option for option, score in zip(options, scores, strict=True) if score < min(scores) + INDISTINCT]
        corrected = max(equals, key=lambda option: round(abs(scan.ki_ratio(option.curve) - 1), 2))
        residuals, remaining, freedom = kinetics.fit(corrected.curve)
        freedom -= 2 * count  # each fault has a place and a size
        if count > 1 and freedom < 3:
            break
        # With little freedom, what remains says little of the curve's scatter, so more is asked of the gain.
        needed = SIGNIFICANT * max(1, remaining / max(freedom, 1)) * (1 + 2 / max(freedom, 1))
        is_tame = rms(residuals) < WILD or remaining < 4 * len(residuals)
        if is_tame and misfits[-1] - remaining > needed:
            path.append(corrected)
        misfits.append(remaining)
        if remaining < SIGNIFICANT:
            break
    return path[-1] if path else None


def _break_near_an_end(scan: Scan, kinetics: Kinetics) -> CorrectedTac | None:
    """Kinetics could make a step between distant frames. But not where it traps, and by just the decay until then."""
    curve, used = scan.steady_mean, kinetics.used
    misfit = kinetics.fit(curve, trapping=True)[1]
    if misfit < SIGNIFICANT or (scan.input.gaps and scan.timing.is_infusion):  # a few samples miss an infusion's end
        return None
    options = {}
    for (before, frame), sign in product(pairwise(used), (1, -1)):  # that decay left in, or corrected twice
        if sign < 0 and not _opens_a_window(scan, frame):  # a bladder that starts to fill rises like that
            continue
        corrected = curve.copy()
        corrected[frame:] *= 2 ** (sign * scan.frames.start[frame] / scan.frames.half_life)
        _, remaining, freedom = kinetics.fit(corrected, trapping=True)
        if misfit - remaining > SIGNIFICANT and remaining < min(misfit / 2, 3 * freedom):
            options[remaining] = _stepped(scan, CorrectedTac(curve), corrected, before, frame)
    return options[min(options)] if options else None


def _opens_a_window(scan: Scan, frame: int) -> bool:
    return bool(scan.frames.start[frame] > scan.frames.end[frame - 1] + BREAK)


def _stepped(scan: Scan, corrected: CorrectedTac, curve: np.ndarray, before: int, frame: int) -> CorrectedTac:
    """`corrected`, further corrected to `curve` by undoing a step between two frames."""
    factor, start = corrected.curve[frame] / curve[frame], scan.frames.start[frame]
    decayed = 0.5 ** (start / scan.frames.half_life)
    cause = "as after a break or a lost scale"
    if abs(np.log(factor / decayed)) < 0.25 * abs(np.log(decayed)):
        cause = "as when the part after a break is decay-corrected to its own start"
    elif _opens_a_window(scan, frame) and abs(np.log(factor * decayed)) < 0.1 * abs(np.log(decayed)):
        cause = "as when the part after a break is decay-corrected twice for its delay"
    fault = f"it steps by {factor - 1:+.1%} at frame {scan.numbers[frame]}, {start:.3g} min, {cause}"
    end = round(float(scan.frames.end[before]), 2)
    remedy: Text = Message("Correct the later frames, or leave them out with {t_end}.", t_end=end)
    if _opens_a_window(scan, frame) and scan.frames.start[before] < LATE:  # nothing would be left to fit
        remedy = "Correct the later frames; if they are a file of their own, check its ImageDecayCorrectionTime."
    return corrected.further(curve, fault, (frame,), remedy)


def _local_faults(scan: Scan, kinetics: Kinetics, corrected: CorrectedTac) -> Iterator[CorrectedTac]:
    """A step, a stray frame, or two frames swapped, where the residuals jump most."""
    used, curve, numbers = kinetics.used, corrected.curve, scan.numbers
    residuals = kinetics.fit(curve)[0] / kinetics.errors
    jumps = np.argsort(-np.abs(np.diff(residuals)))[:MOST_SUSPECTS]
    for before, frame in zip(used[jumps], used[jumps + 1], strict=True):
        if curve[frame] > 0:
            stepped = _rescaled(kinetics, curve, slice(frame, None), curve[frame], curve[before])
            yield _stepped(scan, corrected, stepped, before, frame)
    ranked = used[np.argsort(residuals)]
    pairs = {
        *map(tuple, map(sorted, product(ranked[:3], ranked[-3:]))),
        *zip(used[jumps], used[jumps + 1], strict=True),
    }
    for one, other in sorted(pairs):
        swapped = curve.copy()
        swapped[[one, other]] = curve[[other, one]]
        fault = f"frames {numbers[one]} and {numbers[other]} look out of order"
        remedy = Message(DROP, drop_frames=f"{numbers[one]},{numbers[other]}")
        yield corrected.further(swapped, fault, (one, other), remedy)
    for place in np.argsort(-np.abs(residuals))[:MOST_SUSPECTS]:
        frame, neighbour = used[place], used[place - 1 if place else 1]
        values = np.where(np.arange(len(curve)) == frame, curve[neighbour], curve)
        filled = _rescaled(kinetics, values, slice(frame, frame + 1), 1.0, 1.0)
        excess = curve[frame] / filled[frame] - 1
        fault = (
            f"frame {numbers[frame]}, at {scan.frames.start[frame]:.3g} min, steps {excess:+.1%} "
            "off the others, as after a break, a lost scale, a dropout or frames out of order"
        )
        remedy = Message(DROP, drop_frames=str(numbers[frame]))
        yield corrected.further(filled, fault, (frame,), remedy)


def _rescaled(kinetics: Kinetics, curve: np.ndarray, part: slice, after: float, before: float) -> np.ndarray:
    """The curve with a part of it divided by the factor, near `after / before`, that fits best."""

    def without(exponent: float) -> np.ndarray:
        corrected = curve.copy()
        corrected[part] /= np.exp(exponent)
        return corrected

    guess = np.log(after / before) if min(after, before) > 0 else 0.0
    best = minimize_scalar(
        lambda exponent: kinetics.misfit(without(exponent)), bounds=(guess - 0.6, guess + 0.6), options={"xatol": 1e-3}
    )
    return without(best.x)


def _wholesale_faults(scan: Scan) -> Iterator[CorrectedTac]:
    curve = scan.steady_mean
    if curve[::-1][scan.fitted].min() > 0:
        yield CorrectedTac(curve[::-1], ("the frames look out of order, last first",), remedy=CONVERT_AGAIN)
    if np.ptp(scan.frames.duration[_judged(scan)]) > 0.1:
        per_minute = curve / scan.frames.duration * scan.frames.duration[-1]
        fault = "it steps with each frame's duration, as if frames held counts and had lost their scale"
        yield CorrectedTac(per_minute, (fault,), remedy="Export the image again, calibrated in Bq/mL.")
