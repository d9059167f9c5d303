"""A protocol: frames, input function and rate constants. The paper's, with its test cases and published results."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.resources import files

import numpy as np
import pandas as pd

from tvpatlak._shared.errors import InputError
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.kinetics import Rates
from tvpatlak.patlak import Design
from tvpatlak.simulation.regions import REGIONS

DATA = files("tvpatlak.simulation") / "data"
PAPER_ALPHA = 0.2
# The data term of the objective grows with the unit of activity, so the printed α depends on how it is read.
KBQ_PER_UNIT = {"kBq/mL": 1, "µCi/mL": 37}
INFERRED_UNIT = "µCi/mL"
PAPER_VOXELS = 3536
PAPER_ALPHA_RANGE = (0.0498, 0.8187)
TABLE_CASES = ("000", "040", "00+", "+00", "+1+", "+2+", "+4+")

FRAME_SECONDS = (12, *[2] * 8, 10, 10, 12, 30, 60, 60, 90, 90, 210, 300, 300, 600, 1800)
HOUR_OF_FRAMES = (*[20] * 6, *[60] * 4, *[120] * 2, *[300] * 10)  # seconds, of the head and the body
LONGEST_SCAN = 1440  # minutes


def back_to_back(seconds: tuple[float, ...]) -> Frames:
    """Frames of these durations, from the injection on."""
    durations = np.array(seconds)
    return Frames((np.cumsum(durations) - durations) / 60, durations / 60)


def plasma_activity(t: np.ndarray) -> np.ndarray:
    """The paper's input function in kBq/mL (Guo, Renaut and Chen 2007)."""
    tail = 21.165 * np.exp(-0.7501 * np.maximum(t - 0.65, 0) ** 0.2359)
    return np.select([t <= 0.25, t <= 0.4433, t <= 0.65], [0 * t, 339.03 * (t - 0.25), 160.691 - 214.656 * t], tail)


@lru_cache(maxsize=8)
def papers_input(minutes: float = 60) -> InputFunction:
    """That function, finely sampled until just after so many minutes."""
    times = np.concatenate([[0, 0.25, 0.4433, 0.65], 0.65 + np.geomspace(1e-6, minutes, 1200)])
    return InputFunction(times, plasma_activity(times))


@dataclass(frozen=True)
class Case:
    """What one of the paper's three-character codes stands for."""

    reversible: bool
    input_cv: float
    poisson: bool

    @classmethod
    def of(cls, code: str) -> "Case":
        if not isinstance(code, str) or not re.fullmatch(r"[0+][0-4][0+]", code):
            raise InputError(
                f"case is {code!r}. Give three characters, such as '+4+': 0 or + for k4, 0 to 4 for input noise, and 0 "
                "or + for sinogram noise. With papermill use -r, since -p turns '040' into a number."
            )
        return cls(code[0] == "+", 0.05 * int(code[1]), code[2] == "+")

    @property
    def random(self) -> bool:
        return self.poisson or self.input_cv > 0


@dataclass(frozen=True)
class Protocol:
    """All that decides the noise-free curves, and so the truth. It holds only tuples, so that it can be a key.

    Attributes:
        seconds: the durations of the frames.
        samples: the input's minutes and kBq/mL; empty for the paper's input.
        named_rates: pairs of a name and its rates. Labels have one for each region, in order. A head or a body has
            only those tissues that differ from its own.
        about_input: where the input came from, in words. `warnings` are about it too.
    """

    seconds: tuple[float, ...]
    samples: tuple[tuple[float, ...], ...] = ()
    named_rates: tuple[tuple[str, Rates], ...] = ()
    about_input: str = "The input is the paper's."
    warnings: tuple[str, ...] = ()

    @property
    def frames(self) -> Frames:
        return back_to_back(self.seconds)

    @property
    def plasma(self) -> InputFunction:
        if self.samples:
            return InputFunction(*np.array(self.samples))
        return papers_input(max(sum(self.seconds) / 60, 60))

    @property
    def rates(self) -> dict[str, Rates]:
        return dict(self.named_rates)

    @property
    def standard(self) -> "Protocol":
        """The same protocol, in the hour of frames that defines the truth of a head or a body."""
        return replace(self, seconds=HOUR_OF_FRAMES)

    @property
    def true_ki(self) -> np.ndarray:
        """The true Ki of each label, with the background first."""
        return np.array([0.0, *(rates.ki for rates in self.rates.values())])

    def region_curves(self, frames: Frames, reversible: bool) -> np.ndarray:
        """Noise-free curves of shape (frames, labels), background first."""
        tissues = set(self.rates.values())
        curves = {rates: replace(rates, k4=rates.k4 * reversible).curve(self.plasma, frames) for rates in tissues}
        return np.column_stack([np.zeros(len(frames)), *(curves[rates] for rates in self.rates.values())])

    def noisy_design(self, fitted: slice, cv: float, mode: str, voxels: int, rng: np.random.Generator) -> Design:
        """Patlak's matrix for an input whose frame values are multiplied by 1 + cv·η, η standard normal.

        `per_scan` draws one curve, which also enters the integral. `per_voxel` draws the plasma column afresh for every
        voxel, and leaves the integral exact.
        """
        exact = Design.of(self.plasma, self.frames)
        if cv and mode == "per_voxel":
            noise = rng.standard_normal((len(exact.plasma), voxels), dtype=np.float32)[fitted]
            return Design(exact.integral[fitted], exact.plasma[fitted] * (1 + cv * noise))
        error = exact.plasma * cv * rng.standard_normal(exact.plasma.shape)
        area = error * self.frames.duration[:, None]
        return Design((exact.integral + np.cumsum(area, axis=0) - area / 2)[fitted], (exact.plasma + error)[fitted])

    def noisy_input(self, cv: float, rng: np.random.Generator) -> InputFunction:
        """The curve behind the `per_scan` design of the same random numbers: in each frame, it is off by a constant."""
        if not cv:
            return self.plasma
        error = self.plasma.means(self.frames) * cv * rng.standard_normal(len(self.frames))
        edges = np.column_stack([self.frames.start, self.frames.end - 1e-7]).ravel()
        times = np.union1d(self.plasma.time, edges)
        return InputFunction(times, self.plasma(times) + np.interp(times, edges, np.repeat(error, 2)))


PAPER = Protocol(FRAME_SECONDS, named_rates=tuple(REGIONS.items()))
FRAMES, PLASMA = PAPER.frames, PAPER.plasma


def published() -> pd.DataFrame:
    """The paper's Table 3, indexed by case and method."""
    with (DATA / "published.csv").open() as file:
        return pd.read_csv(file, dtype={"case": str}).set_index(["case", "method"])
