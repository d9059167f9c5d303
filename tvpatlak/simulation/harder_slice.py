"""A slice that is harder than the paper's, and does not favour TV.

It is simulated on the fine grid and reconstructed on the coarse one. It has a PSF, attenuation, background counts,
decay, blood volume, uptake in the scalp, smooth variation within regions, and lesions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvpatlak.estimators import tomography
from tvpatlak.frames import Frames
from tvpatlak.simulation.head import ATTENUATION, SCALP
from tvpatlak.simulation.phantom import PIXEL
from tvpatlak.simulation.protocol import PAPER, PLASMA
from tvpatlak.simulation.regions import TRUE_KI, WHITE, blocks
from tvpatlak.tv.grid import FWHM_PER_SIGMA, bounding_box

PSF_FWHM = 5.0  # mm
BACKGROUND = 0.3  # scatter and randoms, as a share of the true counts
VARIATION, VARIATION_FWHM = 0.08, 25.0  # the standard deviation of uptake within a region, and its scale in mm
HOT, COLD = 1.5, 0.5  # uptake in a lesion, as a share of what would be there
VOXEL = 2 * PIXEL


@dataclass(frozen=True)
class Lesion:
    """One lesion. Its `row` and `column` run from 0 to 1 across the brain."""

    diameter: float
    factor: float
    row: float
    column: float


LESIONS = tuple(
    Lesion(diameter, factor, row, 0.5 + side * offset)
    for diameter, row, offset in (
        (6, 0.10, 0.14),
        (9, 0.26, 0.32),
        (12, 0.42, 0.30),
        (16, 0.66, 0.33),
        (20, 0.86, 0.13),
    )
    for side, factor in ((-1, HOT), (1, COLD))
)


def lesion_area(labels: np.ndarray, lesion: Lesion) -> np.ndarray:
    rows, columns = bounding_box(labels > 0)
    y, x = np.indices(labels.shape)
    dy = y - rows.start - lesion.row * (rows.stop - rows.start)
    dx = x - columns.start - lesion.column * (columns.stop - columns.start - 1)
    return (PIXEL * np.hypot(dy, dx) <= lesion.diameter / 2) & (labels > 0)


def uptake(labels: np.ndarray, seed: np.random.SeedSequence) -> np.ndarray:
    """One subject's factor on K1 in each fine pixel."""
    white = np.random.default_rng(seed).standard_normal(labels.shape)
    field = ndimage.gaussian_filter(white, VARIATION_FWHM / FWHM_PER_SIGMA / PIXEL, mode="wrap")
    return 1 + VARIATION * field / field.std()


def lesion_factor(labels: np.ndarray) -> np.ndarray:
    factor = np.ones(labels.shape)
    for lesion in LESIONS:
        factor[lesion_area(labels, lesion)] *= lesion.factor
    return factor


def true_ki(labels: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The true Ki on the coarse grid, per volume of tissue and blood together, as a scanner measures it."""
    return blocks(PAPER.true_ki[labels] * factor * (1 - _blood_volume(labels))).mean(axis=0)


def scan(
    labels: np.ndarray,
    factor: np.ndarray,
    frames: Frames,
    count_scale: float,
    iterations: int,
    seeds: list,
    angles: int,
) -> np.ndarray:
    """Frames of shape (seeds, frames, 128, 128), by OSEM that knows attenuation and background but not the PSF.

    `count_scale` gives as many true counts, before decay, as it does in the paper's setting. A seed of None means no
    noise.
    """
    distance = PIXEL * ndimage.distance_transform_edt(
        ~ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=4))
    )
    blood = _blood_volume(labels)
    rest = blood * PLASMA.means(frames)[:, None, None]
    rest += ((distance > 6) & (distance <= 11)) * SCALP.curve(PLASMA, frames)[:, None, None]
    tissue, sigma = PAPER.region_curves(frames, reversible=True)[:, labels], PSF_FWHM / FWHM_PER_SIGMA / PIXEL
    activity = (factor * (1 - blood) * tissue + rest).astype(np.float32)
    blurred = ndimage.gaussian_filter(activity, sigma, axes=(1, 2))

    size = len(labels) // 2
    projected = _project_finely(np.concatenate([blurred, [distance <= 11]]), size, angles)
    sums, depth = projected[:-1], projected[-1]
    attenuation = np.exp(-ATTENUATION * VOXEL * depth)
    gain = count_scale * frames.exposure[:, None, None] * sums.sum() / (sums * attenuation).sum()
    trues = gain * attenuation * sums
    background = BACKGROUND * ndimage.gaussian_filter1d(trues, 20, axis=-1)
    images = []
    for seed in seeds:
        counts = trues + background if seed is None else np.random.default_rng(seed).poisson(trues + background)
        images.append(tomography.mlem(counts, size, math.ceil(iterations / 8), 8, attenuation, background) / gain)
    return np.array(images, dtype=np.float32)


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
