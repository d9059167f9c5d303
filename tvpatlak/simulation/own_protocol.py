"""A researcher's own frames, input and rate constants: checked, and made into a protocol."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.options import Range, is_list
from tvpatlak._shared.text import user_path
from tvpatlak.frames import ROUNDING
from tvpatlak.input_function import InputFunction
from tvpatlak.kinetics import Rates
from tvpatlak.simulation.protocol import LONGEST_SCAN, Protocol
from tvpatlak.simulation.regions import REGIONS, TISSUE_OF, TISSUES

MOST_FRAMES = 200
DURATION = Range(0.1, 60 * LONGEST_SCAN)  # seconds
# Without K1 or k3 nothing is trapped, and there is no Ki to measure errors against.
RATES = {"K1": Range(1e-4, 10), "k2": Range(0, 10), "k3": Range(1e-4, 10), "k4": Range(0, 1)}
LATEST_FIRST_SAMPLE = 1.5  # minutes
USUAL_PEAK, HIGHEST_PLASMA = 2000, 1e5  # kBq/mL. A person's input peaks near 100
BACKGROUND = 0.02  # a sample may lie below zero by this share of the peak, by chance


def checked_frames(given: Any) -> tuple[float, ...]:
    if not is_list(given) or not 2 <= len(given := list(given)) <= MOST_FRAMES:
        raise InputError(f"frame_seconds must list the durations of 2 to {MOST_FRAMES} frames, as in [30, 60, 300].")
    seconds = [float(DURATION.parse(f"Frame {n} of frame_seconds", one)) for n, one in enumerate(given, 1)]
    if sum(seconds) > 60 * LONGEST_SCAN:
        raise InputError(f"frame_seconds adds up to over {LONGEST_SCAN} min. Give durations, and not starts or ends.")
    return tuple(int(one) if one.is_integer() else one for one in seconds)


def checked_plasma(given: Any) -> str | tuple[tuple[float, ...], ...]:
    """The input function in a checked form: 'paper', an absolute path, or times and activities."""
    if isinstance(given, str | os.PathLike):
        return "paper" if given == "paper" else str(user_path(given).absolute())
    try:
        minutes, activity = np.array(astuple(given) if isinstance(given, InputFunction) else given, dtype=float)
        return tuple(map(float, minutes)), tuple(map(float, activity))
    except (TypeError, ValueError):
        raise InputError(
            "plasma must be 'paper', the path of a blood table, or (minutes, kBq/mL) as two lists of one length."
        ) from None


def checked_rates(given: Any, known: Sequence[str] = (*TISSUES, *REGIONS)) -> dict[str, tuple[float, ...]]:
    if not (isinstance(given, Mapping) or given is None or (isinstance(given, tuple) and not given)):
        raise InputError("rates must give tissues or regions by name, as in {thalamus: [0.08, 0.1, 0.06, 0.007]}.")
    checked = {}
    for key, values in dict(given or {}).items():
        name = str(key).lower().replace("gray", "grey").replace("_", " ").replace("tumor", "tumour")
        if name not in known:
            raise InputError(
                f"rates names '{key}', which is no tissue or region of this phantom. {suggest(name, known)}"
            )
        if name in checked:
            raise InputError(f"rates names '{name}' twice. Leave out one.")
        values = astuple(values) if isinstance(values, Rates) else values
        if not is_list(values) or len(values) != len(RATES):
            raise InputError(f"rates gives {values} for '{key}'. Give a list of four numbers: K1, k2, k3 and k4.")
        pairs = zip(RATES, values, strict=True)
        checked[name] = tuple(float(RATES[rate].parse(f"In rates, {rate} of '{key}'", value)) for rate, value in pairs)
    return checked


def regions_of(name: str) -> list[str]:
    return [region for region, tissue in TISSUE_OF.items() if name in (region, tissue)]


def by_region(rates: Mapping[str, Rates]) -> dict[str, Rates]:
    """The rates of every label. A region's own go before those of its tissue, and those go before the paper's."""
    found = dict(REGIONS)
    for name in sorted(rates, key=lambda name: name in REGIONS):
        found |= dict.fromkeys(regions_of(name), rates[name])
    return found


def protocol_of(seconds: tuple[float, ...], plasma: str | tuple, rates: Mapping[str, Rates]) -> Protocol:
    """The protocol, from values that have been checked."""
    end, named_rates = sum(seconds) / 60, tuple(rates.items())
    if plasma == "paper":
        continued = " Its formula is continued past the hour to which it was fitted." if end > 60 + ROUNDING else ""
        return Protocol(seconds, (), named_rates, Protocol.about_input + continued)
    if isinstance(plasma, str):
        from tvpatlak.simulation.own_plasma import read_plasma  # which loads the readers of tables

        samples, assumed, warnings = read_plasma(Path(plasma))
        source, name = plasma, Path(plasma).name
    else:
        samples, assumed, warnings = InputFunction(*np.array(plasma)), [], []
        source, name = "plasma", "the given curve"
    about = f"The input is linear between the {len(samples.time)} samples of {name}."
    about = " ".join([about, *assumed])
    curve = _covering(samples, end, source)
    if (peak := curve.activity.max()) > USUAL_PEAK:
        warnings.append(
            f"The input peaks at {peak:,.0f} kBq/mL. If that is Bq/mL, the scans have far too little noise."
        )
    return Protocol(
        seconds, (tuple(curve.time.tolist()), tuple(curve.activity.tolist())), named_rates, about, tuple(warnings)
    )


def _covering(samples: InputFunction, end: float, source: str) -> InputFunction:
    """The samples as an input from the injection to the `end` of the scan."""
    time, activity = samples.time, samples.activity
    if len(time) < 2 or not np.isfinite([time, activity]).all() or (np.diff(time) <= 0).any():
        raise InputError(f"{source} must have two or more samples at rising times, and no NaN. Correct it.")
    if time[-1] > LONGEST_SCAN or not 0 < activity.max() <= HIGHEST_PLASMA:
        raise InputError(
            f"{source} ends at {time[-1]:g} min and peaks at {activity.max():g} kBq/mL, which no input does. Check "
            "its units."
        )
    if activity.min() < -BACKGROUND * activity.max():
        raise InputError(f"{source} falls to {activity.min():g} kBq/mL, far below zero. Correct that sample.")
    if time[0] > LATEST_FIRST_SAMPLE:
        raise InputError(f"{source} starts at {time[0]:g} min. Add its early part, from the injection at 0 min on.")
    if time[-1] < end - ROUNDING:
        raise InputError(
            f"{source} ends at {time[-1]:.4g} min, before the frames do at {end:.4g} min. Add a later sample, or "
            "shorten frame_seconds."
        )
    times = np.append(0, time[time > 0])
    return InputFunction(times, np.maximum(samples(times), 0))


def check_fitted(protocol: Protocol, t_star: float, needs_three: str = "", t_end: float | None = None) -> None:
    """Refuse a t* that leaves too few frames.

    `needs_three` names whatever measures the noise by the residuals, if anything does.
    """
    frames, needed = protocol.frames.until(t_end), 3 if needs_three else 2
    if t_end is not None and len(frames[frames.after(t_star)]) < needed:
        raise InputError(
            f"Between t_star at {t_star:g} min and t_end at {t_end:g} min lie {len(frames[frames.after(t_star)])} "
            f"whole frames, but {needs_three or 'a line'} needs {needed}. Give a later t_end, an earlier t_star, or "
            "other frame_seconds."
        )
    fitted = frames[frames.after(t_star)]
    if len(fitted) < needed:
        remedy = f"a t_star from 0 to {frames.start[-needed]:g}, or " if len(frames) >= needed else ""
        raise InputError(
            f"t_star is {t_star:g} min, and {len(fitted)} of the frames start that late, but {needs_three or 'a line'} "
            f"needs {needed}. The scan ends at {frames.end[-1]:g} min. Give {remedy}other frame_seconds."
        )
    if np.count_nonzero(protocol.plasma.means(fitted) > 0) < 2:
        raise InputError("plasma is zero over the fitted frames, so they have no Patlak plot. Check its late samples.")
