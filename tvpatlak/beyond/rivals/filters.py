"""Two published filters that borrow precision from the frames themselves."""

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means

from tvpatlak.methods import masked_gaussian
from tvpatlak.tv.grid import Grid


def hypr_lr(ki: np.ndarray, composite: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """Each frame becomes the composite times the ratio of both, smoothed. That is linear, so it can act on Ki."""
    return composite * masked_gaussian(ki, grid, fwhm) / masked_gaussian(composite, grid, fwhm)


def spatiotemporal_means(
    ki: np.ndarray, others: np.ndarray, noise: np.ndarray, grid: Grid, strength: float
) -> np.ndarray:
    """Non-local means whose patches also span time (Dutta et al. 2013), in a search window of 5×5×5 voxels.

    Time enters as `ki` and `others`, a few sums of frames that hold all of their signal and less of their noise.
    `noise` is the standard deviation of each.
    """
    inside = grid.mask[grid.box]
    nearest = tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))
    channels = [grid.image(values / sd)[grid.box][nearest] for values, sd in zip((ki, *others), noise, strict=True)]
    smooth = denoise_nl_means(np.stack(channels, axis=-1), 3, 2, strength, sigma=1, channel_axis=-1)
    return noise[0] * smooth[..., 0][inside]
