"""A small body, from the crown to the pelvis, with tumours: a few very bright things among very many dim voxels.

Organs are ellipsoids. Like the head it is simulated in image space, with blur, and noise that follows the activity.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tvpatlak._shared.lazy import cached_property
from tvpatlak.frames import Frames
from tvpatlak.kinetics import Rates
from tvpatlak.simulation.head import BACKGROUND, PSF_FWHM, noisy
from tvpatlak.simulation.hour import FITTED, FRAMES, STANDARD, patlak_slopes
from tvpatlak.simulation.protocol import Protocol
from tvpatlak.simulation.regions import GREY, WHITE
from tvpatlak.tv.grid import FWHM_PER_SIGMA

VOXEL, FIELD_OF_VIEW = 4.0, np.array([320, 216, 800])  # mm
NOISE = 0.15
DIAMETERS, HOSTS = (10, 16, 24), ("lung", "liver", "muscle")
MUSCLE, TUMOUR = Rates(0.03, 0.25, 0.02), Rates(0.25, 0.6, 0.1)
SHARED_RATES: dict[Rates | None, str] = {GREY: "grey matter", WHITE: "white matter", MUSCLE: "muscle"}
VARIATION = 0.2  # the relative spread of k3 between tumours
URINE_DELAY, URINE_RATE = 4.0, 0.15  # min, and 1/min


@dataclass(frozen=True)
class Organ:
    """An ellipsoid, placed in mm to the right and the front of the image's axis, and above its floor.

    `blood` is the share of its volume that is blood.
    """

    name: str
    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    rates: Rates | None = None
    blood: float = 0.0
    voxel: float = VOXEL

    @cached_property
    def share(self) -> np.ndarray:
        """The share of each voxel that the organ fills."""
        axes = np.ogrid[tuple(slice(0, side, self.voxel) for side in FIELD_OF_VIEW)]
        centre = self.centre + FIELD_OF_VIEW * [0.5, 0.5, 0]
        reach = np.sqrt(sum(((x - at) / radius) ** 2 for x, at, radius in zip(axes, centre, self.radii, strict=True)))
        return np.clip((1 - reach) * min(self.radii) / self.voxel + 0.5, 0, 1).astype(np.float32)

    def curve(self, protocol: Protocol = STANDARD) -> np.ndarray:
        plasma, frames = protocol.plasma, protocol.frames
        if self.name == "bladder":  # it collects what the plasma held a few minutes before
            return URINE_RATE * plasma.convolved(Frames(frames.start - URINE_DELAY, frames.duration), 0)
        tissue = self.rates.curve(plasma, frames) if self.rates else 0
        return (1 - self.blood) * tissue + self.blood * plasma.means(frames)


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
    with_tumours: bool = True
    protocol: Protocol = STANDARD

    @cached_property
    def organs(self) -> list[Organ]:
        found = []
        for organ in ORGANS:
            tissue = SHARED_RATES.get(organ.rates, organ.name)
            rates = organ.rates and self.protocol.rates.get(tissue, organ.rates)
            found.append(replace(organ, rates=rates, voxel=self.voxel))
        return found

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
        """One tumour of each size in each host organ, placed at random and clear of each other and of other organs."""
        rng, found = np.random.default_rng([self.seed, 0]), {}
        typical = self.protocol.rates.get("tumour", TUMOUR)
        for host in HOSTS:
            inside = self.places[host]
            places = self.voxel * np.argwhere(inside) - FIELD_OF_VIEW * [0.5, 0.5, 0]
            room = self.voxel * ndimage.distance_transform_edt(inside)[inside] - PSF_FWHM
            for diameter in sorted(DIAMETERS, reverse=True):
                place = places[rng.choice(np.flatnonzero(room > diameter / 2))]
                centre = place + rng.uniform(-0.5, 0.5, 3) * self.voxel
                room = np.minimum(room, np.linalg.norm(places - centre, axis=1) - diameter / 2 - 4 * PSF_FWHM)
                rates = replace(typical, k3=typical.k3 * rng.lognormal(0, VARIATION))
                found[host, diameter] = Organ("tumour", tuple(centre), (diameter / 2,) * 3, rates, 0.05, self.voxel)
        return found

    @cached_property
    def standard(self) -> "Body":
        """The same body, in its own hour of frames."""
        return self if self.protocol == self.protocol.standard else replace(self, protocol=self.protocol.standard)

    @cached_property
    def clean(self) -> np.ndarray:
        """What a scanner without noise would show, in kBq/mL, with time first."""
        image = np.zeros((len(self.protocol.frames), *self.mask.shape), dtype=np.float32)
        for organ in (*self.organs, *(self.tumours.values() if self.with_tumours else ())):
            share = organ.share
            inside = share > 0
            image[:, inside] += share[inside] * (organ.curve(self.protocol)[:, None] - image[:, inside])
        return ndimage.gaussian_filter(image, PSF_FWHM / FWHM_PER_SIGMA / self.voxel, axes=(1, 2, 3))

    @cached_property
    def truth(self) -> np.ndarray:
        """Noise-free plain Patlak, in the mask."""
        return patlak_slopes(self.standard.clean[FITTED][:, self.mask], self.protocol.plasma)

    def image(self, noise: float, draw: int = 0) -> np.ndarray:
        """A noisy scan, with time last.

        `noise` is that of a voxel of the liver from 55 to 60 min, as a share of its activity.
        """
        last, exposure = self.standard.clean[-1], self.protocol.frames.exposure
        liver, mean = np.median(last[self.places["liver"]]), last[self.mask].mean()
        gain = noise * liver * np.sqrt(FRAMES.exposure[-1] / exposure / (liver + BACKGROUND * mean))
        rng = np.random.default_rng([self.seed, 1, draw])
        return noisy(self.clean, gain, self.clean[:, self.mask].mean(axis=1), self.voxel, rng)
