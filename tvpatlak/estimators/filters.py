"""Filters of a map of Ki. Each is made for a grid in mm, and then acts on the voxels of its mask."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvpatlak.estimators.blur import Blur
from tvpatlak.methods import gaussian_3x3, median_3x3
from tvpatlak.tv.grid import Grid


def gaussian(grid: Grid, fwhm: float | str) -> Callable[[np.ndarray], np.ndarray]:
    """A Gaussian of this width in mm, which averages over the mask alone. The width 'paper' gives the paper's."""
    if fwhm == "paper":
        return partial(gaussian_3x3, grid=grid)
    return Blur(grid, float(fwhm)) if fwhm else np.asarray


def median(grid: Grid, rim: str = "mask") -> Callable[[np.ndarray], np.ndarray]:
    """The median of each voxel and its neighbours: those in the mask, or as in the paper the 'zeros' around it too."""
    return partial(median_3x3 if rim == "zeros" else _median_in_the_mask, grid=grid)


def _median_in_the_mask(values: np.ndarray, grid: Grid) -> np.ndarray:
    image = np.pad(grid.image(values.astype(np.float32), np.nan)[grid.box], 1, constant_values=np.nan)
    planes = []
    for windows, inside in zip(sliding_window_view(image, (3,) * image.ndim), grid.mask[grid.box], strict=True):
        ordered = np.sort(windows[inside].reshape(-1, 3**image.ndim))  # NaN goes last
        count = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
        planes.append(np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), axis=1).mean(axis=1))
    return np.concatenate(planes)
