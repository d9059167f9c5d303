"""Gaps in the input, closed by the curve that blood follows: a straight line through log activity against log time."""

from dataclasses import dataclass

import numpy as np

from tvpatlak.input_function import InputFunction

MATTERS = 0.005  # of the input's area. Where a straight line errs by less, it stays
USUAL, ROUNDING = 5.0, 0.25  # minutes. Samples usually lie at most this far apart, or as far as from the injection
STEPS = 24
LONG = 2.0  # minutes: no bolus rises for longer between two samples
INFUSION = (0.4, 1.3)  # the exponent with which blood rises under a steady one


@dataclass(frozen=True)
class Closed:
    """A curve, with the first and last minute of each gap that was closed in it."""

    curve: InputFunction
    gaps: tuple[tuple[float, float], ...] = ()


def missed_samples(time: np.ndarray) -> np.ndarray:
    """For each interval, whether it is longer than in any usual schedule. The others stay straight."""
    return np.diff(time) > np.minimum(time[:-1], USUAL) + ROUNDING


def close_gaps(curve: InputFunction, until: float, is_open: np.ndarray | bool = True, least: float = MATTERS) -> Closed:
    """Those that begin before `until`. `is_open` marks the intervals that may be gaps."""
    time, activity = curve.time, curve.activity
    area = np.trapezoid(activity, np.minimum(time, until))
    is_after_peak = np.arange(len(time) - 1) >= activity.argmax()
    may_close = (is_after_peak | (np.diff(time) > LONG)) & (time[:-1] > 0) & (time[:-1] < until)
    may_close &= (activity[:-1] > 0) & (activity[1:] > 0) & is_open
    before = np.flatnonzero(may_close)
    times = np.geomspace(time[before], time[before + 1], STEPS + 1, axis=1)
    values = np.geomspace(activity[before], activity[before + 1], STEPS + 1, axis=1)
    excess = np.trapezoid(curve(times) - values, np.minimum(times, until))
    closing = np.abs(excess) > least * area
    places = np.repeat(before[closing] + 1, STEPS - 1)
    closed = InputFunction(
        np.insert(time, places, times[closing, 1:-1].ravel()),
        np.insert(activity, places, values[closing, 1:-1].ravel()),
    )
    return Closed(closed, tuple((float(start), float(end)) for start, end in times[closing][:, [0, -1]]))


def rise_of_infusion(time: np.ndarray, activity: np.ndarray) -> InputFunction | None:
    """The curve from the injection until the first of these samples, if they rise as under a steady infusion."""
    if len(time) < 3 or activity[:3].min() <= 0 or time[0] > 1.5 * (time[1] - time[0]):
        return None
    exponent = np.polyfit(np.log(time[:3]), np.log(activity[:3]), 1)[0]
    if not INFUSION[0] < exponent < INFUSION[1]:
        return None
    share = np.linspace(0, 1, STEPS + 1)[1:-1] ** 2
    return InputFunction(share * time[0], activity[0] * share**exponent)
