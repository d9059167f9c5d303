"""Which frames are fitted."""

from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, Text
from tvpatlak.frames import ROUNDING, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.patlak import Design, fit_patlak, measured_weights

USUAL_T_STAR, EARLIEST_T_STAR = 20.0, 10.0  # minutes
MAX_DEVIATION = 0.02
NOISE_SIGMAS, WILD_SLOPE = 4, 0.1


def usual_t_star(frames: Frames) -> float:
    """20 min, or as much earlier as leaves three frames.

    Ki falls as t* gets later, so scans can be compared only if they share it. It therefore follows the protocol alone,
    and not a scan's own curve.
    """
    third_last = frames.start[-3] if len(frames) >= 3 else 0
    return float(np.clip(third_last, EARLIEST_T_STAR, USUAL_T_STAR))


def candidates(frames: Frames, t_star: float | str | None, first_pass: int, needs_three: Text, source: Path) -> slice:
    """The frames after t*, or those among which it will be chosen. `needs_three` says why two will not do, if so."""
    earliest = EARLIEST_T_STAR if isinstance(t_star, str) else t_star
    if earliest is None:
        earliest = usual_t_star(frames)
    late = frames.after(earliest)
    late = slice(max(late.start, first_pass), late.stop)
    count = late.stop - late.start
    if count < 2:
        which = " (the earliest automatic one)" if t_star in (None, "auto") else ""
        ending: Text = (
            f"the last starts at {frames.start[-1]:.4g} min" if len(frames) else Message("{t_end} leaves none")
        )
        raise InputError(
            f"{source} has {count} frames after t* = {earliest:g} min{which}, and a line needs two;",
            Message("{}.", ending),
            Message("Give an earlier {t_star}, in minutes, or check the frame times."),
        )
    if count == 2 and needs_three:
        remedy = Message("Give an earlier {t_star}.")
        raise InputError(f"{source} has two frames after t* = {earliest:g} min,", needs_three, remedy)
    return late


def covered(frames: Frames, late: slice, plasma: InputFunction) -> slice:
    """Those of the `late` frames that an input with no early part reaches, and at least two."""
    uncovered = int(np.sum(frames[late].middle + ROUNDING < plasma.time[0]))
    return slice(min(late.start + uncovered, late.stop - 2), late.stop)


def linear_part(
    mean: np.ndarray, noise: np.ndarray, frames: Frames, late: slice, plasma: InputFunction, loss: float
) -> slice:
    """Those of the `late` frames in which the mean TAC follows its line. `noise` is a share of each mean.

    A curve too noisy to stay that near any line would be cut to its last few frames, and give a wild slope. Where
    that happens, it need only stay within its noise.
    """

    def within(tolerance: float) -> tuple[slice, float]:
        skipped, _ = _linear_from(mean[late], plasma, frames[late], tolerance, loss)
        part = slice(late.start + skipped, late.stop)
        curve, design = mean[part, None], Design.of(plasma, frames[part], loss)
        return part, fit_patlak(curve, design, measured_weights(curve, frames[part])).ki[0]

    strict, slope = within(MAX_DEVIATION)
    by_chance = NOISE_SIGMAS * np.median(noise[late])
    if by_chance <= MAX_DEVIATION:
        return strict
    lenient, steadier_slope = within(by_chance)
    return lenient if abs(slope - steadier_slope) > WILD_SLOPE * abs(steadier_slope) else strict


def check_input(plasma: InputFunction, frames: Frames, source: str) -> None:
    design = Design.of(plasma, frames)
    columns = np.hstack([design.integral, design.plasma])
    if design.integral[-1] <= 0 or design.plasma.sum() <= 0 or np.linalg.matrix_rank(columns, rtol=1e-8) < 2:
        raise InputError(
            f"The input from {source} is zero or negative over the fitted frames. Check its times and values."
        )


def _linear_from(
    curve: np.ndarray, plasma: InputFunction, frames: Frames, tolerance: float, loss: float
) -> tuple[int, float]:
    """The first frame from which no point of a curve strays from its Patlak line by more than `tolerance`.

    Also returns the largest relative deviation from there. At least three frames are kept, if there are that many. If
    no start is good enough, the first one that is nearly the best is taken.
    """
    design, deviations = Design.of(plasma, frames, loss), []
    for first in range(max(len(frames) - 2, 1)):
        late = curve[first:, None]
        line = fit_patlak(
            late, Design(design.integral[first:], design.plasma[first:]), measured_weights(late, frames[first:])
        )
        deviations.append(max(abs(line.residual(j)[0] / late[j, 0]) for j in range(len(late))))
        if deviations[-1] <= tolerance:
            return first, float(deviations[-1])
    first = int(np.argmax(np.array(deviations) <= 1.5 * min(deviations)))
    return first, float(deviations[first])
