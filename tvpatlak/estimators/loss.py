"""The rate at which trapped tracer is lost, for generalized Patlak, from a scan's mean TAC.

Late frames alone cannot tell loss from tracer that has yet to settle. So the two-tissue model is fitted to the whole
curve, and the rate is the one at which generalized Patlak returns that model's Ki. The textbook rate,
k2·k4/(k2 + k3), would overshoot, since it also counts returning tracer as trapped.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tvpatlak._shared.constants import MAX_LOSS
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.patlak import Design, fit_patlak, measured_weights

SETTLED = 1.5  # minutes; earlier frames mostly show the delay and dispersion of the input
LATEST_START, EARLIEST_END = 5.0, 40.0  # minutes
MIN_FRAMES = 7
LEAST_F = 4  # two standard errors. A stricter test would pass some scans of a study and fail others like them
LEAST_GAIN = 0.03  # a mixture of tissues can mimic a loss about this small
MAX_BLOOD = 0.15


@dataclass(frozen=True)
class Loss:
    """A rate in 1/min, zero if the curve shows none, and a sentence that says why.

    `error` is the relative standard error that the estimate passes on to every Ki.
    """

    rate: float
    reason: str = ""
    error: float = 0.0


def estimate_loss(curve: np.ndarray, plasma: InputFunction, frames: Frames, fitted: slice) -> Loss:
    used = (frames.middle > SETTLED) & (curve > 0)
    if used.sum() < MIN_FRAMES or frames.start[used][0] > LATEST_START or frames.end[-1] < EARLIEST_END:
        return Loss(
            0.0,
            f"The scan is too short to show a loss of tracer, which takes {MIN_FRAMES} frames from {LATEST_START:g} "
            f"min or earlier to {EARLIEST_END:g} min or later, so none is assumed.",
        )
    trapped, _, _ = _two_tissue(curve[used], plasma, frames[used], leaks=False)
    free, ki, error = _two_tissue(curve[used], plasma, frames[used], leaks=True)
    variance = free / (used.sum() - 5)
    late = curve[fitted, None]
    weights = measured_weights(late, frames[fitted])

    def shortfall(rate: float) -> float:
        return ki - fit_patlak(late, Design.of(plasma, frames[fitted], rate), weights).ki[0]

    if trapped - free <= LEAST_F * variance or shortfall(0) <= LEAST_GAIN * abs(ki):
        return Loss(0.0, "The mean TAC shows no clear loss of tracer, so none is assumed.")
    if shortfall(MAX_LOSS) > 0:
        return Loss(0.0, "The mean TAC does not look like that of a trapped tracer, so no loss rate is estimated.")
    rate = optimize.brentq(shortfall, 0, MAX_LOSS, xtol=1e-8)
    return Loss(rate, f"The mean TAC shows a loss of {rate:.2g}/min.", error)


def _two_tissue(curve: np.ndarray, plasma: InputFunction, frames: Frames, leaks: bool) -> tuple[float, float, float]:
    """Misfit, Ki and its relative error for two exponentials and blood, with the slow rate free or zero."""
    root = np.sqrt(frames.exposure / curve)
    root /= np.linalg.norm(root * curve)
    blood = plasma.means(frames)

    def slow_and_fast(rates: np.ndarray) -> tuple[float, float]:
        """The search runs over the slow rate in percent and the logarithm of the fast one."""
        return rates[0] / 100 if leaks else 0.0, np.exp(rates[1])

    def linear(rates: np.ndarray) -> optimize.OptimizeResult:
        slow, fast = slow_and_fast(rates)
        columns = [plasma.convolved(frames, slow), plasma.convolved(frames, fast), blood]
        bounds = (0, [np.inf, np.inf, MAX_BLOOD])
        return optimize.lsq_linear(
            root[:, None] * np.transpose(columns), root * curve, bounds, method="bvls", tol=1e-14
        )

    bounds = ([0, np.log(0.04)], [100 * MAX_LOSS / 2, np.log(50)])
    start = min((np.array([0.3, np.log(fast)]) for fast in (0.1, 0.3, 1, 10)), key=lambda rates: linear(rates).cost)
    best = optimize.least_squares(lambda rates: 1e3 * linear(rates).fun, start, bounds=bounds, diff_step=1e-5)
    found = np.array([*linear(best.x).x, *slow_and_fast(best.x)])

    def model(parameters: np.ndarray) -> np.ndarray:
        """The weighted curve, followed by Ki."""
        first, second, volume, slow, fast = parameters
        tissue = first * plasma.convolved(frames, slow) + second * plasma.convolved(frames, fast) + volume * blood
        ki = first
        if found[0] * found[1] > 0:
            k2 = (first * slow + second * fast) / (first + second)
            ki = (first + second) * (1 - k2 / (slow + fast - slow * fast / k2))
        return np.append(root * tissue, ki)

    ki = model(found)[-1]
    slopes = optimize.approx_fprime(found, model, 1e-7)
    scatter = np.linalg.norm(linear(best.x).fun) / np.sqrt(len(curve) - len(found))
    ki_by_frame = slopes[-1] @ np.linalg.pinv(slopes[:-1])
    error = scatter * np.linalg.norm(ki_by_frame)
    return best.cost, ki, float(error / (abs(ki) or 1))
