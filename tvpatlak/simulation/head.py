"""A realistic 3D head, built so that it favours no method.

K1, k2, k3 and k4 vary independently, so Ki is not proportional to any one image. It has blood, vessels, scalp, lesions,
blur and correlated noise, and it can move. `Head.scan` is simulated in image space, and `clinical.py` has a scanner.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from tvpatlak._shared.cache import cached
from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.resampling import sample_aligned
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.grids import resample
from tvpatlak.io.image import open_image
from tvpatlak.kinetics import Rates
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.simulation.hour import FITTED, FRAMES, STANDARD, T_STAR, patlak_slopes
from tvpatlak.simulation.protocol import DATA, Protocol
from tvpatlak.simulation.regions import GREY, TRUE_KI, WHITE
from tvpatlak.simulation.subjects import Lesion
from tvpatlak.tv.grid import FWHM_PER_SIGMA

FIELD_OF_VIEW = np.array([180, 216, 180])  # mm
SLAB_RAISED = 10.0  # mm from the brain's centre to that of a slab, which so clears the cerebellum
PSF_FWHM, NOISE_FWHM = 5.0, 4.0  # mm
VARIATION, VARIATION_FWHM = 0.15, 20.0  # of each rate constant within a tissue, and its scale in mm
BACKGROUND = 0.3  # scatter and randoms add the variance of this share of the brain's mean activity
ATTENUATION = 0.0096  # per mm of water, at 511 keV
SCALP = Rates(0.03, 0.2, 0.04)
TISSUES = {"grey matter": (GREY, 0.05), "white matter": (WHITE, 0.025)}  # rate constants and blood volume
KINDS = ("traps more", "traps less", "bright late", "slope alone")
DIAMETERS = (6, 9, 12, 12, 12, 16, 20)  # mm, of each kind
MORE_TRAPPING, LESS_TRAPPING = 1.0, 0.6  # changes in k3, as shares of it
BRIGHT_LATE = Rates(0.3, 0.15, 0.004, 0.0068)  # much free tracer and little trapped, as in oedema or a cyst
SLOPE_ALONE = 0.4  # the change in Ki, as a share of the brain's mean
DEFICITS = ("lower k3", "same late uptake")  # in the second, k2 falls too
FALL = 0.15  # of Ki in a deficit
DEFICIT_PLACES = {45: (35, -18), 30: (30, 38), 20: (20, -62)}  # by diameter: mm to the side and the front of the centre


@dataclass(frozen=True)
class Head:
    """One subject. `seed` decides its rate constants and where its lesions lie.

    With a `slab`, it is only so many mm through the middle of the brain, and all its lesions lie there. With
    `deficits`, its lesions are six large spheres in which Ki is a little lower, as it is in dementia.
    """

    seed: int
    voxel: float = 2.5
    with_lesions: bool = True
    slab: float = 0.0
    protocol: Protocol = STANDARD
    deficits: bool = False

    @property
    def anatomy(self) -> "Anatomy":
        return anatomy(self.voxel, self.slab)

    @property
    def affine(self) -> np.ndarray:
        return np.diag([self.voxel, self.voxel, self.voxel, 1])

    @property
    def mask(self) -> np.ndarray:
        """The voxels of the brain."""
        return self.anatomy.brain > 0.5

    @cached_property
    def lesions(self) -> list[Lesion]:
        """The lesions, largest first, at random places in the brain and clear of each other.

        Their centres count from the corner of the image.
        """
        rng = np.random.default_rng([self.seed, 0])
        if self.deficits:
            return list(self._deficits(rng))
        depth = self.voxel * ndimage.distance_transform_edt(np.pad(self.mask, 1))[1:-1, 1:-1, 1:-1]
        places, room = self.voxel * np.argwhere(self.mask), depth[self.mask]
        found = []
        for diameter in sorted(DIAMETERS, reverse=True):
            for kind in KINDS:
                place = places[rng.choice(np.flatnonzero(room > diameter / 2))]
                centre = place + rng.uniform(-0.5, 0.5, 3) * self.voxel
                room = np.minimum(room, np.linalg.norm(places - centre, axis=1) - diameter / 2 - 2 * PSF_FWHM)
                found.append(Lesion(kind, diameter, centre))
        return found

    def _deficits(self, rng: np.random.Generator) -> Iterator[Lesion]:
        """One of each kind and size, in the middle plane. Which kind lies in which hemisphere is left to chance."""
        for diameter, (side, front) in DEFICIT_PLACES.items():
            for kind, sign in zip(DEFICITS, rng.permutation([-1, 1]), strict=True):
                yield Lesion(kind, diameter, self.centre + [sign * side, front, 0])

    def inside(self, lesion: Lesion) -> np.ndarray:
        """The share of each voxel that a lesion fills."""
        axes = np.ogrid[tuple(map(slice, self.mask.shape))]
        squares = sum((self.voxel * axis - at) ** 2 for axis, at in zip(axes, lesion.centre, strict=True))
        return np.clip((lesion.diameter / 2 - np.sqrt(squares)) / self.voxel + 0.5, 0, 1).astype(np.float32)

    @cached_property
    def tissues(self) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """For grey and for white matter: its share of each voxel with any brain, its blood volume, and its rates."""
        parts, rng = self.anatomy, np.random.default_rng([self.seed, 1])
        brain = parts.brain > 0
        fields = [_smooth_noise(rng, brain.shape, VARIATION_FWHM / self.voxel)[brain] for _ in range(4)]
        factors = np.exp(VARIATION * np.array(fields, dtype=float))
        factors[2] *= (1 + MORE_TRAPPING * self._share("traps more") - LESS_TRAPPING * self._share("traps less"))[brain]
        shares, found = (parts.grey[brain], (parts.brain - parts.grey)[brain]), []
        for share, (name, (usual, blood_volume)) in zip(shares, TISSUES.items(), strict=True):
            typical = self.protocol.rates.get(name, usual)
            rates = np.array(astuple(typical))[:, None] * factors
            if self.deficits:
                k1, k2, k3, k4 = rates
                lower_k3, same_uptake = (self._share(kind)[brain] for kind in DEFICITS)
                trapped = k3 / (k2 + k3) * (1 - FALL * (lower_k3 + same_uptake))
                k2 = k2 * (1 + same_uptake * (_slower_washout(typical, self.protocol.plasma) - 1))
                rates = np.array([k1, k2, k2 * trapped / (1 - trapped), k4])
            found.append((share, blood_volume, rates))
        return found

    @property
    def true_mean(self) -> float:
        """K1·k3/(k2 + k3) per volume, as blur leaves it in the brain. Lesions of the last two kinds are left out."""
        ki = np.zeros(self.mask.shape)
        for share, blood_volume, (k1, k2, k3, _) in self.tissues:
            ki[self.anatomy.brain > 0] += share * (1 - blood_volume) * k1 * k3 / (k2 + k3)
        return float(ndimage.gaussian_filter(ki, PSF_FWHM / FWHM_PER_SIGMA / self.voxel)[self.mask].mean())

    @cached_property
    def standard(self) -> "Head":
        """The same head, in its own hour of frames."""
        return self if self.protocol == self.protocol.standard else replace(self, protocol=self.protocol.standard)

    @cached_property
    def sharp(self) -> np.ndarray:
        """Activity in kBq/mL before any blur, with time first."""
        parts, plasma, frames = self.anatomy, self.protocol.plasma, self.protocol.frames
        brain, activity = parts.brain > 0, self._in_the_brain()
        late = (activity if self.standard is self else self.standard._in_the_brain())[FITTED]
        activity += np.outer(_slope_alone(late, self.protocol), self._share("slope alone")[brain])

        image = np.multiply.outer(SCALP.curve(plasma, frames).astype(np.float32), parts.scalp)
        image[:, brain] += activity
        return image + parts.vessels * (plasma.means(frames)[:, None, None, None].astype(np.float32) - image)

    def _in_the_brain(self) -> np.ndarray:
        """The curves of the brain's voxels, with all lesions except those that show in the slope alone."""
        brain, plasma, frames = self.anatomy.brain > 0, self.protocol.plasma, self.protocol.frames
        activity, blood = np.zeros((len(frames), np.count_nonzero(brain))), plasma.means(frames)[:, None]
        for share, blood_volume, (k1, k2, k3, k4) in self.tissues:
            activity += share * ((1 - blood_volume) * curves(k1, k2, k3, k4, plasma, frames) + blood_volume * blood)
        return activity + self._share("bright late")[brain] * (BRIGHT_LATE.curve(plasma, frames)[:, None] - activity)

    @cached_property
    def clean(self) -> np.ndarray:
        """What a scanner without noise would show of a still head."""
        return ndimage.gaussian_filter(self.sharp, PSF_FWHM / FWHM_PER_SIGMA / self.voxel, axes=(1, 2, 3))

    @cached_property
    def truth(self) -> np.ndarray:
        """Noise-free plain Patlak, in the brain."""
        return patlak_slopes(self.standard.clean[FITTED][:, self.mask], self.protocol.plasma)

    def scan(self, noise: float, seed: int = 0, poses: np.ndarray | None = None) -> np.ndarray:
        """An image with time last. `noise` is that of the last frame, as a share of the brain's mean in it."""
        rng, level = np.random.default_rng([self.seed, 2, seed]), self.clean[:, self.mask].mean(axis=1)
        gain = noise * np.sqrt(level[-1] * FRAMES.exposure[-1] / FRAMES.exposure / (1 + BACKGROUND))
        frames = self.clean
        if poses is not None:
            motions = (rigid.matrix(pose, self.centre) for pose in poses)
            frames = np.array(
                [moved(frame, self.affine, motion) for frame, motion in zip(frames, motions, strict=True)]
            )
        return noisy(frames, gain, level, self.voxel, rng)

    @property
    def centre(self) -> np.ndarray:
        return self.voxel * np.argwhere(self.mask).mean(axis=0)

    def _share(self, kind: str) -> np.ndarray:
        own = (self.inside(lesion) for lesion in self.lesions if lesion.kind == kind and self.with_lesions)
        return sum(own, np.zeros(self.mask.shape, dtype=np.float32))


@dataclass(frozen=True)
class Anatomy:
    """The share of each voxel that each part fills.

    The `cranium` holds the brain and its fluid, and the `outline` holds the whole head.
    """

    brain: np.ndarray
    grey: np.ndarray
    scalp: np.ndarray
    vessels: np.ndarray
    cranium: np.ndarray
    outline: np.ndarray


@lru_cache(maxsize=4)
def anatomy(voxel: float, slab: float = 0.0) -> Anatomy:
    whole = cached(_anatomy, voxel)
    if not slab:
        return whole
    first = first_slice(voxel, slab)
    return Anatomy(*(part[..., first : first + round(slab / voxel)] for part in vars(whole).values()))


def first_slice(voxel: float, slab: float) -> int:
    """The index of a slab's first slice among the slices of the whole head."""
    return round(ndimage.center_of_mass(anatomy(voxel).brain)[2] + (SLAB_RAISED - slab / 2) / voxel) if slab else 0


def _anatomy(voxel: float) -> Anatomy:
    ki = TRUE_KI[open_image(Path(str(DATA / "icbm152_dseg.nii.gz"))).volume(np.int32)]
    brain, grey = (_coarse(tissue, voxel) for tissue in (ki > 0, ki > WHITE.ki))
    skull = ndimage.binary_fill_holes(ndimage.binary_closing(brain > 0.3, iterations=round(7 / voxel)))
    distance = voxel * ndimage.distance_transform_edt(~skull)
    x, y, z = (voxel * np.indices(brain.shape).T - voxel * np.argwhere(skull).mean(axis=0)).T
    scalp = (distance > 7) & (distance <= 13)
    sinuses = (distance > 0) & (distance <= 6) & (((np.abs(x) < 4) & (z > -25)) | ((np.abs(z + 28) < 4) & (y < -25)))
    arteries = (np.hypot(np.abs(x) - 20, y - 15) < 3) & (z < -15)
    vessels = 0.7 * (sinuses | arteries).astype(np.float32)
    return Anatomy(brain, grey, scalp.astype(np.float32), vessels, skull, distance <= 13)


def curves(
    k1: np.ndarray, k2: np.ndarray, k3: np.ndarray, k4: np.ndarray, plasma: InputFunction, frames: Frames
) -> np.ndarray:
    """`Rates.curve` for many voxels, as (frames, voxels). Convolutions are interpolated between a few rates."""
    total = k2 + k3 + k4
    root = np.sqrt(total**2 - 4 * k2 * k4)
    slow, fast = (total - root) / 2, (total + root) / 2
    share = (k3 + k4 - slow) / root

    def convolved(rates: np.ndarray) -> np.ndarray:
        knots = np.linspace(np.sqrt(rates.min()), np.sqrt(rates.max()) + 1e-6, 12) ** 2
        return CubicSpline(knots, [plasma.convolved(frames, rate) for rate in knots])(rates).T

    return k1 * (share * convolved(slow) + (1 - share) * convolved(fast))


def noisy(clean: np.ndarray, gain: np.ndarray, level: np.ndarray, voxel: float, rng: np.random.Generator) -> np.ndarray:
    """The frames with time last, and with correlated noise of variance gain²·(activity + a share of `level`).

    `level` is the mean activity.
    """
    image = np.empty((*clean.shape[1:], len(clean)), dtype=np.float32, order="F")
    for index, frame in enumerate(clean):
        deviation = gain[index] * np.sqrt(np.maximum(frame, 0) + BACKGROUND * level[index], dtype=np.float32)
        image[..., index] = frame + deviation * _smooth_noise(rng, frame.shape, NOISE_FWHM / voxel)
    return image


def t1_image(head: Head, pose: np.ndarray | None = None) -> nib.Nifti1Image:
    """A noisy 1 mm MR image with a bright scalp and no lesion. With a `pose`, its header puts it in the wrong place."""
    image, affine = _t1(head.seed, head.voxel)
    return nib.Nifti1Image(image.copy(), affine if pose is None else rigid.matrix(pose, head.centre) @ affine)


@lru_cache(maxsize=1)
def _t1(seed: int, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    image = open_image(Path(str(DATA / "icbm152_T1w.nii.gz"))).volume()
    affine, white = nib.affines.from_matvec(np.eye(3), -_corner(voxel)), np.percentile(image[image > 0], 90)
    image = image + white * resample(anatomy(voxel).scalp, Head(seed, voxel).affine, image.shape, affine, 1)
    image += 0.03 * white * np.random.default_rng([seed, 3]).standard_normal(image.shape, dtype=np.float32)
    return np.abs(image, dtype=np.float32), affine


def drift(millimetres: float, degrees: float, seed: int = 0) -> np.ndarray:
    """Poses that change evenly over the scan, in a random direction."""
    return _about_the_mean(np.outer(FRAMES.middle / FRAMES.end[-1], random_pose(millimetres, degrees, seed)))


def jump(millimetres: float, minute: float, seed: int = 0) -> np.ndarray:
    return _about_the_mean(np.outer(FRAMES.start >= minute, random_pose(millimetres, 0, seed)))


def random_pose(millimetres: float, degrees: float, seed: int) -> np.ndarray:
    directions = np.random.default_rng(seed).standard_normal((2, 3))
    sizes = np.array([[millimetres], [np.radians(degrees)]])
    return (sizes * directions / np.linalg.norm(directions, axis=1, keepdims=True)).ravel()


def moved(volume: np.ndarray, affine: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """The volume after this motion, by cubic interpolation.

    What enters through a face of the image repeats that face.
    """
    mapping = np.linalg.solve(motion @ affine, affine)
    where = mapping[:3, :3] @ np.indices(volume.shape).reshape(3, -1) + mapping[:3, 3:]
    within = where.clip(0, np.array(volume.shape)[:, None] - 1)
    return sample_aligned(volume, np.eye(4), within).reshape(volume.shape)


def _about_the_mean(poses: np.ndarray) -> np.ndarray:
    """The poses relative to their mean in the fitted frames, which is where the truth lies."""
    return poses - np.average(poses[FITTED], axis=0, weights=FRAMES.duration[FITTED])


def _slope_alone(late: np.ndarray, protocol: Protocol) -> np.ndarray:
    """A change of the frames after 10 min that tilts the Patlak line, and leaves their weighted sum as it was.

    `late` has the brain's fitted frames under the standard protocol. The change is given for the frames of this one.
    """
    mean, frames = late.mean(axis=1, keepdims=True), protocol.frames
    line = fit_patlak(mean, Design.of(protocol.plasma, FRAMES[FITTED]), pooled_weights(mean, FRAMES[FITTED]))
    design, is_late = Design.of(protocol.plasma, frames), np.clip((frames.end - T_STAR) / frames.duration, 0, 1)
    return SLOPE_ALONE * line.ki * is_late * (design.integral - line.coupling * design.plasma)[:, 0]


def _slower_washout(rates: Rates, plasma: InputFunction) -> float:
    """The factor on k2 at which a tissue whose Ki has fallen shows the same counts in the fitted frames as before."""
    trapped, frames = rates.k3 / (rates.k2 + rates.k3) * (1 - FALL), FRAMES[FITTED]

    def excess(factor: float) -> float:
        k2 = factor * rates.k2
        changed = replace(rates, k2=k2, k3=k2 * trapped / (1 - trapped))
        return frames.exposure @ (changed.curve(plasma, frames) - rates.curve(plasma, frames))

    return brentq(excess, 0.01, 1)


def _corner(voxel: float) -> np.ndarray:
    """Where the image's first voxel lies in the template, in mm."""
    return np.array([98, 116, 78]) - voxel * (np.round(FIELD_OF_VIEW / voxel) - 1) / 2


def _coarse(tissue: np.ndarray, voxel: float) -> np.ndarray:
    averaged = ndimage.gaussian_filter(tissue.astype(np.float32), np.sqrt((voxel**2 - 1) / 12))
    shape = tuple(np.round(FIELD_OF_VIEW / voxel).astype(int))
    return ndimage.affine_transform(averaged, np.full(3, voxel), _corner(voxel), shape, order=1)


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], fwhm: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal(shape, dtype=np.float32), fwhm / FWHM_PER_SIGMA, mode="wrap")
    return field / field.std()
