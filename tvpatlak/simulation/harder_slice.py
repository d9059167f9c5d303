"""A slice that is harder than the paper's, and does not favour TV.

It is simulated on the fine grid and reconstructed on the coarse one. It has a PSF, attenuation, background counts,
decay, blood volume, uptake in the scalp, smooth variation within regions, and lesions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from tvpatlak._shared.cache import cached
from tvpatlak.estimators import tomography
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.frames import Frames
from tvpatlak.patlak import Design
from tvpatlak.simulation.head import ATTENUATION, SCALP
from tvpatlak.simulation.phantom import PIXEL, VOXEL
from tvpatlak.simulation.protocol import FRAMES, PAPER, PLASMA
from tvpatlak.simulation.regions import TRUE_KI, WHITE, blocks
from tvpatlak.simulation.subjects import Lesion, Truth, those_in_view
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid, bounding_box

PSF_FWHM = 5.0  # mm
BACKGROUND = 0.3  # scatter and randoms, as a share of the true counts
VARIATION, VARIATION_FWHM = 0.08, 25.0  # the standard deviation of uptake within a region, and its scale in mm
UPTAKE = {"hot": 1.5, "cold": 0.5}  # in each kind of lesion, as a share of what would be there
# By diameter in mm: how far down the brain a pair of lesions lies, and how far to each side, as shares of its extent.
PLACES = {6: (0.10, 0.14), 9: (0.26, 0.32), 12: (0.42, 0.30), 16: (0.66, 0.33), 20: (0.86, 0.13)}
NOISE_STREAM, SUBJECT_STREAM = 3, 4  # keep its random numbers apart from those of the paper's slice
SETTLED = 1.5  # minutes. No method uses earlier frames, so they are not simulated
Seed = np.random.SeedSequence


@dataclass(frozen=True)
class HarderSlice:
    """One subject. `labels` are on the fine grid, `seed` decides how its uptake varies, and each of `draws` a scan.

    `count_scale` gives as many true counts, before decay, as it does in the paper's scanner. Its OSEM does the work of
    so many `iterations` of MLEM, and knows the attenuation and the background, but not the PSF.
    """

    labels: np.ndarray
    seed: Seed
    draws: Sequence[Seed | None]
    t_star: float
    count_scale: float
    iterations: int
    angles: int
    lesions: bool = True
    cost = 2

    @property
    def is_random(self) -> bool:
        return self.draws[0] is not None

    @property
    def frames(self) -> Frames:
        return FRAMES[FRAMES.after(min(self.t_star, SETTLED))]

    @property
    def mask(self) -> np.ndarray:
        return blocks(self.labels > 0).mean(axis=0) > 0.5

    @property
    def factor(self) -> np.ndarray:
        """The factor on K1 in each fine pixel."""
        white = np.random.default_rng(self.seed).standard_normal(self.labels.shape)
        field = ndimage.gaussian_filter(white, VARIATION_FWHM / FWHM_PER_SIGMA / PIXEL, mode="wrap")
        factor = 1 + VARIATION * field / field.std()
        for lesion, area in self._areas().items():
            factor[area] *= UPTAKE[lesion.kind]
        return factor

    @property
    def true_image(self) -> np.ndarray:
        """The true Ki on the coarse grid, per volume of tissue and blood together, as a scanner measures it."""
        return blocks(PAPER.true_ki[self.labels] * self.factor * (1 - _blood_volume(self.labels))).mean(axis=0)

    def batches(self) -> list[Self]:
        return [replace(self, draws=[draw]) for draw in self.draws]

    def without_noise(self) -> Self:
        return replace(self, draws=[None])

    def without_lesions(self) -> Self | None:
        return replace(self, lesions=False) if self.lesions else None

    def for_a_search(self) -> Self:
        return self

    def scans(self) -> list[SimulatedScan]:
        fitted = self.frames.after(self.t_star)
        known = (self.frames, fitted, PLASMA, Design.of(PLASMA, self.frames[fitted]), self.mask, np.ones(2), None, None)
        images = [cached(_reconstructed, replace(self, draws=()), draw) for draw in self.draws]
        return [SimulatedScan(*known, partial(_some, own), VOXEL, weights="pooled", alpha_unit=VOXEL) for own in images]

    def reference(self) -> Truth:
        mask = self.mask
        shares = {lesion: blocks(area).mean(axis=0)[mask] for lesion, area in self._areas().items()}
        ki, everywhere = self.true_image[mask], mask[mask]
        return Truth(ki, Grid(mask), VOXEL, "PR", everywhere, {}, "abs_error", those_in_view(shares))

    def _areas(self) -> dict[Lesion, np.ndarray]:
        """The fine pixels of each lesion. The hot ones run down the left of the image."""
        rows, columns = bounding_box(self.labels > 0)
        y, x = PIXEL * np.indices(self.labels.shape)
        found = {}
        for diameter, (down, aside) in PLACES.items() if self.lesions else ():
            for kind, side in zip(UPTAKE, (-1, 1), strict=True):
                row = rows.start + down * (rows.stop - rows.start)
                column = columns.start + (0.5 + side * aside) * (columns.stop - columns.start - 1)
                lesion = Lesion(kind, diameter, PIXEL * np.array([row, column]))
                distance = np.hypot(y - lesion.centre[0], x - lesion.centre[1])
                found[lesion] = (distance <= diameter / 2) & (self.labels > 0)
        return found


def _some(frames: np.ndarray, start: int, stop: int) -> np.ndarray:
    return frames[start:stop]


def _reconstructed(subject: HarderSlice, draw: Seed | None) -> np.ndarray:
    """The frames of one scan, in kBq/mL on the coarse grid."""
    trues, background, attenuation, gain = cached(_expected, subject)
    counts = trues + background if draw is None else np.random.default_rng(draw).poisson(trues + background)
    size, iterations = len(subject.labels) // 2, math.ceil(subject.iterations / 8)
    return (tomography.mlem(counts, size, iterations, 8, attenuation, background) / gain).astype(np.float32)


def _expected(subject: HarderSlice) -> tuple[np.ndarray, ...]:
    """The mean true counts and their background, with the attenuation factors and each frame's gain."""
    labels, frames = subject.labels, subject.frames
    distance = PIXEL * ndimage.distance_transform_edt(
        ~ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=4))
    )
    blood = _blood_volume(labels)
    rest = blood * PLASMA.means(frames)[:, None, None]
    rest += ((distance > 6) & (distance <= 11)) * SCALP.curve(PLASMA, frames)[:, None, None]
    tissue, sigma = PAPER.region_curves(frames, reversible=True)[:, labels], PSF_FWHM / FWHM_PER_SIGMA / PIXEL
    activity = (subject.factor * (1 - blood) * tissue + rest).astype(np.float32)
    blurred = ndimage.gaussian_filter(activity, sigma, axes=(1, 2))

    size = len(labels) // 2
    projected = _project_finely(np.concatenate([blurred, [distance <= 11]]), size, subject.angles)
    sums, depth = projected[:-1], projected[-1]
    attenuation = np.exp(-ATTENUATION * VOXEL * depth)
    gain = subject.count_scale * frames.exposure[:, None, None] * sums.sum() / (sums * attenuation).sum()
    trues = gain * attenuation * sums
    return trues, BACKGROUND * ndimage.gaussian_filter1d(trues, 20, axis=-1), attenuation, gain


def _blood_volume(labels: np.ndarray) -> np.ndarray:
    return np.select([TRUE_KI[labels] == WHITE.ki, labels > 0], [0.025, 0.05], 0.0)


def _project_finely(images: np.ndarray, size: int, count: int) -> np.ndarray:
    """Ray sums of the fine grid, gathered into the bins and pixel units of the coarse one."""
    coarse, parts = tomography.projector(size, count), []
    for angles in np.array_split(coarse.angles, count // 4):  # the whole fine matrix would be large
        fine = tomography.Projector(2 * size, angles).forward(images)
        spare = (2 * coarse.bins - fine.shape[-1]) // 2
        fine = np.pad(fine, [(0, 0), (0, 0), (spare, spare)])
        parts.append((fine[..., ::2] + fine[..., 1::2]) / 4)
    return np.concatenate(parts, axis=1)
