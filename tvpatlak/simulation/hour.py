"""The hour of frames in which a head or a body is scanned by default. It defines their truth and their dose."""

import numpy as np

from tvpatlak.input_function import InputFunction
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.simulation.protocol import HOUR_OF_FRAMES, PLASMA, Protocol

STANDARD = Protocol(HOUR_OF_FRAMES)
FRAMES, T_STAR = STANDARD.frames, 10.0
FITTED = FRAMES.after(T_STAR)


def patlak_slopes(late: np.ndarray, plasma: InputFunction = PLASMA) -> np.ndarray:
    """Plain Patlak's Ki from the fitted frames of the standard protocol."""
    return fit_patlak(late, Design.of(plasma, FRAMES[FITTED]), pooled_weights(late, FRAMES[FITTED])).ki
