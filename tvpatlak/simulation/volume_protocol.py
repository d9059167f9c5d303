"""The frames, the input and the rate constants of a head or a body, in a form that can be a key of the cache."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.kinetics import Rates
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.simulation.protocol import HOUR_OF_FRAMES, PLASMA, back_to_back, papers_input

FRAMES = back_to_back(HOUR_OF_FRAMES)
T_STAR = 10.0
FITTED = FRAMES.after(T_STAR)


@dataclass(frozen=True)
class Protocol:
    """Frames, input and rates. `rates` replace those of the named tissues.

    `samples` holds minutes and kBq/mL, or is empty for the paper's input.
    """

    seconds: tuple[float, ...] = HOUR_OF_FRAMES
    samples: tuple[tuple[float, ...], ...] = ()
    rates: tuple[tuple[str, Rates], ...] = ()

    @property
    def frames(self) -> Frames:
        return back_to_back(self.seconds)

    @property
    def plasma(self) -> InputFunction:
        return _plasma(self.samples, max(sum(self.seconds) / 60, 60))

    @property
    def standard(self) -> "Protocol":
        """The same protocol with the phantom's own hour of frames, which defines its truth and its dose."""
        return replace(self, seconds=HOUR_OF_FRAMES)

    def rates_of(self, tissue: str, default: Rates) -> Rates:
        return dict(self.rates).get(tissue, default)


STANDARD = Protocol()


@lru_cache(maxsize=8)
def _plasma(samples: tuple, minutes: float) -> InputFunction:
    return InputFunction(*np.array(samples)) if samples else papers_input(minutes)


def patlak_slopes(late: np.ndarray, plasma: InputFunction = PLASMA) -> np.ndarray:
    """Plain Patlak's Ki from the fitted frames of the standard protocol."""
    return fit_patlak(late, Design.of(plasma, FRAMES[FITTED]), pooled_weights(late, FRAMES[FITTED])).ki
