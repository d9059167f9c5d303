"""A small body, from the crown to the pelvis, with tumours: a few very bright things among very many dim voxels.

Organs are ellipsoids. Like the head it is simulated in image space, with blur, and noise that follows the activity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from tvpatlak.beyond.head import BACKGROUND, FITTED, FRAMES, PSF_FWHM, T_STAR, noisy, patlak_slopes
from tvpatlak.beyond.recipes import Later, Recipe, Simulated
from tvpatlak.frames import Frames
from tvpatlak.kinetics import Rates
from tvpatlak.lazy import cached_property
from tvpatlak.metrics import rmse
from tvpatlak.simulation.cache import cached
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.simulation.regions import GREY, WHITE
from tvpatlak.simulation.study import Study
from tvpatlak.tv.grid import FWHM_PER_SIGMA

VOXEL, FIELD_OF_VIEW = 4.0, np.array([320, 216, 800])  # mm
QUICK_VOXEL = 5.5  # the smallest tumour still holds the centre of one
NOISE = 0.15
BODIES = 8  # the purpose of these random numbers
DIAMETERS, HOSTS = (10, 16, 24), ("lung", "liver", "muscle")
MUSCLE, TUMOUR = Rates(0.03, 0.25, 0.02), Rates(0.25, 0.6, 0.1)
VARIATION = 0.2  # of k3 between tumours
URINE_DELAY, URINE_RATE = 4.0, 0.15  # min, and 1/min


@dataclass(frozen=True)
class Organ:
    """In mm: to the right and the front of the image's axis, and above its floor. `blood` is a share of the volume."""

    name: str
    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    rates: Rates | None = None
    blood: float = 0.0
    voxel: float = VOXEL

    @cached_property
    def share(self) -> np.ndarray:
        """Of each voxel."""
        axes = np.ogrid[tuple(slice(0, side, self.voxel) for side in FIELD_OF_VIEW)]
        centre = self.centre + FIELD_OF_VIEW * [0.5, 0.5, 0]
        reach = np.sqrt(sum(((x - at) / radius) ** 2 for x, at, radius in zip(axes, centre, self.radii, strict=True)))
        return np.clip((1 - reach) * min(self.radii) / self.voxel + 0.5, 0, 1).astype(np.float32)

    @property
    def curve(self) -> np.ndarray:
        if self.name == "bladder":  # it collects what the plasma held a few minutes before
            earlier = Frames(FRAMES.start - URINE_DELAY, FRAMES.duration)
            return URINE_RATE * PLASMA.convolved(earlier, 0)
        tissue = self.rates.curve(PLASMA, FRAMES) if self.rates else 0
        return (1 - self.blood) * tissue + self.blood * PLASMA.means(FRAMES)


# Each is drawn over those before it. The rates are round numbers, typical of FDG.
ORGANS = (
    Organ("muscle", (0, 0, 130), (140, 90, 122), MUSCLE, 0.02),
    Organ("muscle", (0, 0, 360), (150, 98, 240), MUSCLE, 0.02),
    Organ("muscle", (0, 0, 600), (45, 45, 70), MUSCLE, 0.02),
    Organ("scalp", (0, 0, 700), (72, 90, 88), MUSCLE, 0.02),
    Organ("brain", (0, 0, 715), (60, 78, 58), GREY, 0.05),
    Organ("brain", (0, 0, 715), (48, 66, 46), WHITE, 0.025),
    *(Organ("lung", (x, 0, 460), (42, 58, 85), Rates(0.02, 0.4, 0.01), 0.12) for x in (-60, 60)),
    Organ("liver", (45, 5, 325), (85, 65, 55), Rates(0.85, 1.0, 0.004), 0.02),
    Organ("heart", (-20, 25, 425), (42, 42, 48), Rates(0.6, 1.2, 0.05), 0.1),
    Organ("heart", (-20, 25, 425), (30, 30, 36), blood=1),
    *(Organ("kidney", (x, -40, 225), (25, 22, 48), Rates(0.6, 0.45, 0.005), 0.15) for x in (-65, 65)),
    Organ("bladder", (0, 30, 80), (34, 30, 30)),
)


@dataclass(frozen=True)
class Body:
    """One subject. `seed` decides where its tumours lie, how much each traps, and the noise."""

    seed: int
    voxel: float = VOXEL

    @cached_property
    def organs(self) -> list[Organ]:
        return [replace(organ, voxel=self.voxel) for organ in ORGANS]

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The voxels that each organ fills for the most part."""
        found: dict[str, np.ndarray] = {}
        for organ in self.organs:
            inside = organ.share > 0.5
            found = {name: voxels & ~inside for name, voxels in found.items()}
            found[organ.name] = found.get(organ.name, False) | inside
        return found

    @cached_property
    def mask(self) -> np.ndarray:
        return np.any(list(self.places.values()), axis=0)

    @cached_property
    def tumours(self) -> dict[tuple[str, int], Organ]:
        """One of each size in each host, at random places, and clear of each other and of other organs."""
        rng, found = np.random.default_rng([self.seed, 0]), {}
        for host in HOSTS:
            inside = self.places[host]
            places = self.voxel * np.argwhere(inside) - FIELD_OF_VIEW * [0.5, 0.5, 0]
            room = self.voxel * ndimage.distance_transform_edt(inside)[inside] - PSF_FWHM
            for diameter in sorted(DIAMETERS, reverse=True):
                place = places[rng.choice(np.flatnonzero(room > diameter / 2))]
                centre = place + rng.uniform(-0.5, 0.5, 3) * self.voxel
                room = np.minimum(room, np.linalg.norm(places - centre, axis=1) - diameter / 2 - 4 * PSF_FWHM)
                rates = Rates(TUMOUR.k1, TUMOUR.k2, TUMOUR.k3 * rng.lognormal(0, VARIATION))
                found[host, diameter] = Organ("tumour", tuple(centre), (diameter / 2,) * 3, rates, 0.05, self.voxel)
        return found

    @cached_property
    def clean(self) -> np.ndarray:
        """What a scanner without noise would show, in kBq/mL, with time first."""
        image = np.zeros((len(FRAMES), *self.mask.shape), dtype=np.float32)
        for organ in (*self.organs, *self.tumours.values()):
            share = organ.share
            inside = share > 0
            image[:, inside] += share[inside] * (organ.curve[:, None] - image[:, inside])
        return ndimage.gaussian_filter(image, PSF_FWHM / FWHM_PER_SIGMA / self.voxel, axes=(1, 2, 3))

    @cached_property
    def truth(self) -> np.ndarray:
        """Noise-free plain Patlak, in the mask."""
        return patlak_slopes(self.clean[FITTED][:, self.mask])

    def scan(self, noise: float) -> Simulated:
        """`noise` is that of a voxel of the liver in the last frame, as a share of its activity."""
        level, liver = self.clean[:, self.mask].mean(axis=1), np.median(self.clean[-1][self.places["liver"]])
        gain = noise * liver * np.sqrt(FRAMES.exposure[-1] / FRAMES.exposure / (liver + BACKGROUND * level[-1]))
        image = noisy(self.clean, gain, level, self.voxel, np.random.default_rng([self.seed, 1]))
        return Simulated(image, self.mask, self.voxel, FRAMES, T_STAR)

    def biases(self, ki: np.ndarray) -> pd.Series:
        """Of a map's mean in each tumour, as a share of the truth."""
        inside = {key: tumour.share[self.mask] > 0.5 for key, tumour in self.tumours.items()}
        biases = {key: ki[voxels].sum() / self.truth[voxels].sum() - 1 for key, voxels in inside.items()}
        return pd.Series(biases).rename_axis(["host", "diameter"])


@dataclass(frozen=True)
class Outcome:
    """A map's RMS error as a share of the mean, its bias in each tumour, and whether the fit warned of dimmed foci."""

    error: float
    biases: pd.Series
    warned: bool
    ki: np.ndarray | None = None  # in the mask


def bodies(study: Study, subjects: int) -> list[Body]:
    seeds = study.vary(realizations=1 if study.quick else subjects).seeds(BODIES)
    return [Body(int(seed.generate_state(1)[0]), QUICK_VOXEL if study.quick else VOXEL) for seed in seeds]


def outcomes(study: Study, subjects: Sequence[Body], noise: float, recipes: Mapping[str, Recipe]) -> list[dict]:
    """For each body, each recipe's `Outcome`."""
    return study.map(_fit_all, [(replace(body), noise, dict(recipes)) for body in subjects], "Fitting bodies")


def _fit_all(body: Body, noise: float, recipes: Mapping[str, Recipe]) -> dict[str, Outcome]:
    """Each fit is kept by itself, since chapters share some."""
    scanned = Later(_scanned, body, noise)
    return {name: cached(_outcome, scanned, recipe) for name, recipe in recipes.items()}


def _scanned(body: Body, noise: float) -> tuple[Body, Simulated]:
    body = replace(body)  # what it computes is large, and belongs in no key of the cache
    return body, body.scan(noise)


def _outcome(scanned: Later[tuple[Body, Simulated]], recipe: Recipe) -> Outcome:
    body, scan = scanned.value
    ki, result = scan.run({"motion": "off", **recipe})  # a body is no head
    warned = result is not None and any(doubt.topic == "foci" for doubt in result.notes.doubts)
    return Outcome(rmse(ki, body.truth), body.biases(ki), warned, ki)
