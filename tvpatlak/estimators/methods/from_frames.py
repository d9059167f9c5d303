"""Two published filters that borrow precision from the frames themselves."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import ndimage

from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.metrics import rms
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields

SEARCH = 2  # voxels to each side, within which non-local means looks for patches that are alike
FARTHEST = 30  # weights stay above exp(−30), since denormal numbers are a hundred times slower


def hypr_lr(scan: SimulatedScan, fwhm: float, kloss: float | str = 0.0) -> np.ndarray:
    """HYPR-LR of the plain map. `fwhm` is the width of its low-pass filter, in mm."""
    fit = scan.line("pooled", scan.loss(kloss).rate)
    composite = scan.frames[scan.fitted].duration @ fit.curves
    return scan.grid.image(weighted_by(composite, fit.ki, Blur(scan.grid_in_mm, fwhm)))


def weighted_by(composite: np.ndarray, ki: np.ndarray, blur: Blur) -> np.ndarray:
    """Each frame becomes the composite times the ratio of both, smoothed. That is linear, so it can act on Ki."""
    return composite * blur(ki) / blur(composite)


def nonlocal_means(scan: SimulatedScan, strength: float) -> np.ndarray:
    """Non-local means in space and time. `strength` is in units of the noise, which the residuals give."""
    fit = scan.line("pooled")
    noise = rms(noise_fields(fit, 4))
    if noise <= NEGLIGIBLE * rms(fit.ki):
        return scan.grid.image(fit.ki)
    sums = np.vstack([scan.frames[scan.fitted].exposure @ fit.curves, scan.early_sums(scan.mask)])
    # A sum of frames, weighted by exposure, counts events: its variance is in proportion to its mean.
    noise_of_sums = noise * np.sqrt(np.mean(fit.precision) * sums.mean(axis=1))
    smooth = spatiotemporal_means(fit.ki, sums, np.append(noise, noise_of_sums), scan.grid, strength)
    return scan.grid.image(smooth)


def spatiotemporal_means(
    ki: np.ndarray, others: np.ndarray, noise: np.ndarray, grid: Grid, strength: float
) -> np.ndarray:
    """Non-local means whose patches also span time (Dutta et al. 2013), in a search window of 5×5×5 voxels.

    Time enters as `ki` and `others`, a few sums of frames that hold all of their signal and less of their noise.
    `noise` is the standard deviation of each. A patch is the 3×3×3 voxels around a voxel. scikit-image is not used,
    since in its fast mode a patch of that size has only two voxels along each axis, and lies off centre.
    """
    inside = grid.mask[grid.box]
    nearest = tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))
    channels = [grid.image(values / sd)[grid.box][nearest] for values, sd in zip((ki, *others), noise, strict=True)]
    return noise[0] * patch_means(np.array(channels, dtype=np.float32), strength)[inside]


def patch_means(channels: np.ndarray, strength: float) -> np.ndarray:
    """The first of these images, averaged over nearby voxels whose patches are alike in all. Each has unit noise.

    A voxel weighs exp(−max(d² − 2, 0) / strength²), where d² is the mean squared difference between the two patches,
    and 2 is what noise alone gives. Images are mirrored at their edges.
    """
    shape, margin = channels.shape[1:], SEARCH + 1
    padded = np.pad(channels, [(0, 0)] + [(margin, margin)] * len(shape), mode="reflect")
    core = (slice(1, -1),) * len(shape)

    def shifted(shift: Sequence[int]) -> np.ndarray:
        """The images with a margin of one voxel, which the patches at the edges need."""
        return padded[
            :, *(slice(SEARCH + step, SEARCH + step + size + 2) for step, size in zip(shift, shape, strict=True))
        ]

    own = shifted([0] * len(shape))
    total, weights = np.zeros((2, *shape), dtype=np.float32)
    for shift in product(range(-SEARCH, SEARCH + 1), repeat=len(shape)):
        other = shifted(shift)
        excess = _mean_of_patches(np.mean((own - other) ** 2, axis=0)) - 2
        weight = np.exp(-np.clip(excess / np.float32(strength**2), 0, FARTHEST))
        total += weight * other[0][core]
        weights += weight
    return total / weights


def _mean_of_patches(image: np.ndarray) -> np.ndarray:
    """The mean of each voxel and its neighbours. The result lacks one voxel at each edge."""
    for axis in range(image.ndim):
        lines = np.swapaxes(image, 0, axis)
        image = np.swapaxes(lines[:-2] + lines[1:-1] + lines[2:], 0, axis)
    return image / 3**image.ndim
