"""Noise-free scans of tissue that loses no tracer, and yet seems to."""

import warnings

import numpy as np

from tvpatlak.kinetics import Rates
from tvpatlak.scan.fitting import ScanResult, fit
from tvpatlak.simulation.head import FRAMES
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.simulation.regions import GREY, WHITE

BRAIN = {GREY.without_loss(): 0.6, WHITE.without_loss(): 0.4}  # each tissue's share
SLUGGISH = Rates(0.05, 0.02, 0)  # tracer enters and leaves slowly, and none is trapped


def with_sluggish(share: float) -> dict[Rates, float]:
    return {rates: (1 - share) * own for rates, own in BRAIN.items()} | {SLUGGISH: share}


def true_ki(tissues: dict[Rates, float]) -> float:
    return sum(share * rates.ki for rates, share in tissues.items())


def fitted(tissues: dict[Rates, float], excess: float, kloss: float | str) -> ScanResult:
    """The mixture in a few voxels. The fit is given an input that is too high by `excess` after an hour."""
    curve = sum(share * rates.curve(PLASMA, FRAMES) for rates, share in tissues.items())
    blood = (PLASMA.time, PLASMA.activity * (1 + excess * PLASMA.time / 60))
    image, frames = np.tile(curve, (2, 2, 2, 1)), (FRAMES.start, FRAMES.duration)
    with warnings.catch_warnings(action="ignore"):  # they are kept in the result
        return fit(image, frames=frames, blood=blood, t_star=20, method="patlak", kloss=kloss)
