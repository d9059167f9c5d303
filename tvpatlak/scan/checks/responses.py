"""The curves that kinetics can make of an input: positive sums of its convolutions with exponentials.

Any compartment model is such a sum, and so is any mixture of tissues (Cunningham and Jones 1993). A fit by them
assumes nothing about k4, or about when the Patlak plot becomes straight.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import nnls

from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.scan.prepare.scan import Scan

TRANSIT, LATEST_PEAK = 2.0, 5.0  # minutes
RATES = np.append(0, np.geomspace(0.004, 3, 13))  # 1/min
FASTEST_LOSS, SLOWEST_EXCHANGE = 0.008, 0.06  # the brain has no rate between these
TO_THE_BLADDER = (3, 5.5, 8)  # minutes
STEPS = 1000
LATE = 10.0  # minutes
FILLING = 0.68  # a power of time. After a bolus the brain fills with about 0.3, and a tumour with 0.6


class Responses:
    """The input and its convolutions on an even grid, from which means over any frames come quickly."""

    def __init__(self, plasma: InputFunction, until: float) -> None:
        self._time, self._areas = _areas(tuple(plasma.time.tolist()), tuple(plasma.activity.tolist()), until)

    def over(self, frames: Frames, delay: float = 0.0) -> np.ndarray:
        """One curve per column, for an input that comes `delay` minutes later."""
        edges = np.append(frames.start, frames.end) - delay
        position = np.interp(edges, self._time, np.arange(STEPS + 1))
        lower = np.minimum(position.astype(int), STEPS - 1)
        share = (position - lower)[:, None]
        starts, ends = np.split((1 - share) * self._areas[lower] + share * self._areas[lower + 1], 2)
        return (ends - starts) / frames.duration[:, None]


@lru_cache(maxsize=8)  # several checks ask for the same
def _areas(time: tuple, activity: tuple, until: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and the area under each curve up to each of its times."""
    plasma = InputFunction(np.array(time), np.array(activity))
    grid, step = np.linspace(time[0], until, STEPS + 1, retstep=True)
    steps = Frames(grid[:-1], np.full(STEPS, step))
    means = [*(plasma.convolved(steps, rate) for rate in RATES), plasma.means(steps)]
    return grid, np.pad(step * np.cumsum(means, axis=1).T, [(1, 0), (0, 0)])


def smoothed(plasma: InputFunction, since: float) -> InputFunction:
    """The input with its tail replaced by a sum of exponentials, which lacks the noise of the samples."""
    tail = (plasma.time > since) & (plasma.activity > 0)
    if tail.sum() < 4:
        return plasma
    every = 1 + tail.sum() // 300
    time, activity = plasma.time[tail][::every], plasma.activity[tail][::every]
    amounts = positive_fit(np.exp(-np.outer(time - time[0], RATES)), activity, activity)[0]
    fine = np.geomspace(time[0] - since + 1, plasma.time[-1] - since + 1, 100) + since - 1
    early = plasma.time < time[0]
    values = np.exp(-np.outer(fine - time[0], RATES)) @ amounts
    return InputFunction(np.append(plasma.time[early], fine), np.append(plasma.activity[early], values))


def bases(plasma: InputFunction, frames: Frames, since: float) -> tuple[np.ndarray, np.ndarray]:
    """Curves, one per column, for any tissue or urine; and those for tissue that traps as the brain traps FDG.

    The first also allows for what a measured input gets wrong: its noise, its peak and its tail.
    """
    inputs = (plasma, smoothed(plasma, since))
    measured, smooth = (Responses(one, frames.end[-1]) for one in inputs)
    responses = [measured.over(frames), smooth.over(frames)]
    lingering = RATES[RATES * frames.middle[0] < 2]  # what is left of a peak that was measured too low
    history = np.exp(-np.outer(frames.middle, lingering))
    urine = [measured.over(frames, delay)[:, 0] for delay in TO_THE_BLADDER]
    of_anything = np.column_stack([*responses, *urine, history, frames.middle])
    in_brain = np.append((RATES < FASTEST_LOSS) | (RATES > SLOWEST_EXCHANGE), True)
    of_brain = np.hstack([one[:, in_brain] for one in responses])
    return of_anything, of_brain


def positive_fit(basis: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """The amounts of each column, none negative, and χ²."""
    weighted = basis / errors[:, None]
    norms = np.linalg.norm(weighted, axis=0) + 1e-300
    amounts, misfit = nnls(weighted / norms, values / errors, maxiter=100 * len(norms))
    return amounts / norms, misfit**2


def bolus_time(scan: Scan) -> float:
    plasma = scan.input.plasma
    return 0.0 if scan.input.relative else min(float(plasma.time[plasma.activity.argmax()]), LATEST_PEAK)


def settled(scan: Scan) -> np.ndarray:
    """The frames that start once the bolus has passed. Earlier ones mostly show its delay and dispersion."""
    return np.flatnonzero((scan.frames.start >= bolus_time(scan) + TRANSIT) & np.isfinite(scan.steady_mean))


def late_exponent(frames: Frames, curve: np.ndarray) -> tuple[float, float]:
    """The power of time that a curve follows in the last two thirds of the scan, and its standard error."""
    late = (frames.middle > max(LATE, frames.end[-1] / 3)) & (curve > 0)
    if late.sum() < 2:
        return 0.0, np.inf
    time, weights = np.log(frames.middle[late]), frames.exposure[late]
    exponent, level = np.polyfit(time, np.log(curve[late]), 1, w=np.sqrt(weights))
    scatter = np.sum(weights * (np.log(curve[late]) - level - exponent * time) ** 2) / max(late.sum() - 2, 1)
    lever = np.sum(weights * (time - np.average(time, weights=weights)) ** 2)
    return float(exponent), float(np.sqrt(scatter / lever))


def is_infusion(scan: Scan) -> bool:
    """By the sidecar; or by tissue that fills nearly in proportion to time, as it cannot after a bolus."""
    return scan.timing.is_infusion or late_exponent(scan.frames, scan.steady_mean)[0] > FILLING
