"""Blood pools for an image-derived input function (IDIF): vessels blurred into the tissue around them."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from tvpatlak._shared.cache import cached
from tvpatlak._shared.lazy import cached_property
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import TOPICS, Consequence
from tvpatlak.kinetics import Rates
from tvpatlak.scan.fitting import fit
from tvpatlak.simulation.head import FRAMES, PSF_FWHM, SCALP
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.simulation.regions import GREY
from tvpatlak.tv.grid import FWHM_PER_SIGMA

VOXEL, SIDE, SLICES = 2.0, 48, 8
FINE = 4  # points along a voxel, before the blur
MYOCARDIUM = Rates(0.6, 1.2, 0.1)
SAMPLE_TIMES, SAMPLE_NOISE = np.array([3.0, 10, 30, 58]), 0.02
SUBJECT_STREAM = 7  # keeps the random numbers of these subjects apart from all others
NOISE = 0.1  # the relative noise of a voxel of the brain in the last frame


@dataclass(frozen=True)
class Vessel:
    """A vessel, with the widths in mm of its blood, of the mask that is drawn in it, and of its wall."""

    blood: float
    drawn: float
    wall: float
    tissue: Rates


VESSELS = {
    "Carotid": Vessel(5, 6, 20, SCALP),
    "Heart": Vessel(36, 30, 10, MYOCARDIUM),
    "Aorta": Vessel(24, 12, 20, SCALP),
}


@dataclass(frozen=True)
class Subject:
    """A vessel beside a block of grey matter. `seed` decides the noise, and how this input departs from the paper's."""

    vessel: Vessel
    seed: int

    @cached_property
    def plasma(self) -> InputFunction:
        """This subject's input. Its peak differs between subjects by 20%, and the power of its fall by 0.05."""
        peak, fall = np.random.default_rng([self.seed, 0]).normal(0, [0.2, 0.05])
        factors = np.exp(peak * np.exp(-PLASMA.time / 2)) * np.maximum(PLASMA.time, 2) ** fall
        return InputFunction(PLASMA.time, factors * PLASMA.activity)

    @property
    def pool(self) -> np.ndarray:
        return _slab(_radius(1) < self.vessel.drawn / 2)

    @property
    def brain(self) -> np.ndarray:
        return _slab(np.indices((SIDE, SIDE))[0] >= SIDE - 8)

    @cached_property
    def image(self) -> np.ndarray:
        vessel = self.vessel
        blood = _seen(vessel.blood / 2)
        wall = _seen(vessel.blood / 2 + vessel.wall) - blood
        clean = _slab(blood)[..., None] * self.plasma.means(FRAMES)
        clean += _slab(wall)[..., None] * vessel.tissue.curve(self.plasma, FRAMES)
        clean[self.brain] = GREY.without_loss().curve(self.plasma, FRAMES)
        variance = clean.clip(0) * clean[self.brain][0, -1] * FRAMES.exposure[-1] / FRAMES.exposure
        noise = NOISE * np.sqrt(variance) * np.random.default_rng([self.seed, 1]).standard_normal(clean.shape)
        return np.asfortranarray(clean + noise)  # frame after frame, as in a file

    def samples(self, minutes: np.ndarray = SAMPLE_TIMES) -> tuple[np.ndarray, np.ndarray]:
        scatter = np.random.default_rng([self.seed, 2]).normal(1, SAMPLE_NOISE, len(minutes))
        return minutes, scatter * self.plasma(minutes)

    @property
    def options(self) -> dict:
        """The keywords of `tvpatlak.fit` for this subject, apart from those of the input."""
        frames = (FRAMES.start, FRAMES.duration)
        return {"spacing": VOXEL, "frames": frames, "mask": self.brain, "t_star": 20, "method": "patlak"}

    def fitted_with(self, **given_input: Any) -> tuple[float, str]:
        """Ki of its grey matter with this input, if no finding stops the fit; and the gravest consequence of one."""
        with warnings.catch_warnings(action="ignore"):  # the result keeps them
            result = fit(self.image, **self.options, **given_input, accept=TOPICS)
        by_gravity = (Consequence.STOP, Consequence.WARNING, Consequence.PUT_RIGHT)
        return result.regions.Ki[0], next((str(one) for one in by_gravity if result.notes.leading_to(one)), "")


def errors(vessel: str, seed: int) -> list[tuple[str, str, float, str]]:
    """A row for each kind of input: the vessel, the input, the error of Ki, and what the checks made of it.

    The error is taken against the Ki that an arterial line gives.
    """
    subject = Subject(VESSELS[vessel], seed)
    (truth, _), by_population = cached(_without_an_idif, seed)
    results = {
        "Pool alone": subject.fitted_with(blood_mask=subject.pool, plasma_ratio=1),
        "Pool and four samples": subject.fitted_with(blood_mask=subject.pool, blood=subject.samples()),
        "Population curve and samples": by_population,
    }
    return [(vessel, name, ki / truth - 1, outcome) for name, (ki, outcome) in results.items()]


def _without_an_idif(seed: int) -> tuple[tuple[float, str], tuple[float, str]]:
    """The fits with an arterial line and with a population curve. They are the same beside every vessel."""
    subject = Subject(VESSELS["Aorta"], seed)
    arterial = subject.fitted_with(blood=(subject.plasma.time, subject.plasma.activity))
    return arterial, subject.fitted_with(population=(PLASMA.time, PLASMA.activity), blood=subject.samples())


def _radius(points: int) -> np.ndarray:
    """Millimetres from the vessel's axis, at so many points along each voxel."""
    x, y = VOXEL * (np.indices((points * SIDE,) * 2) + 0.5) / points
    return np.hypot(x - 0.375 * SIDE * VOXEL, y - 0.5 * SIDE * VOXEL)


@cache
def _seen(radius: float) -> np.ndarray:
    """A disc of this radius in mm, as the scanner shows it."""
    inside = _radius(FINE) < radius
    blurred = ndimage.gaussian_filter(inside.astype(float), FINE * PSF_FWHM / FWHM_PER_SIGMA / VOXEL)
    return blurred.reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3))


def _slab(section: np.ndarray) -> np.ndarray:
    return np.repeat(section[..., None], SLICES, axis=2)
