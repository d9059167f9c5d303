"""The paper's four estimators of Ki, side by side. Each starts from the voxel-wise Patlak fit."""

import numpy as np
from scipy import ndimage

from tvpatlak._shared.constants import METHODS
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid
from tvpatlak.tv.lcurve import corner_alpha
from tvpatlak.tv.solver import Solver
from tvpatlak.tv.strength import choose_alpha


def paper_estimate(fit: PatlakFit, grid: Grid, method: str, alpha: float | str) -> np.ndarray:
    """Ki by one of `METHODS`.

    TV-Patlak minimises Σ|∇K| + α Σ‖W(A(K, V) − b)‖² over all voxels at once. With the intercepts V eliminated, that is
    Σ|∇K| + α Σ precision·(K − ki)². The filters are MATLAB's: 3×3, σ = 0.5, and zeros outside the brain and the image.
    """
    match method:
        case "patlak":
            return fit.ki
        case "tv":
            strength = strength_of(fit, grid, alpha)
            return Solver(grid).solve(fit.ki, fit.data_weights(strength)).image if strength < np.inf else fit.ki
        case "gaussian":
            return ndimage.gaussian_filter(grid.image(fit.ki), 0.5, radius=1, mode="constant")[grid.mask]
        case "median":
            return ndimage.median_filter(grid.image(fit.ki), 3, mode="constant")[grid.mask]
    raise ValueError(f"{method!r} is not one of {METHODS}")


def strength_of(fit: PatlakFit, grid: Grid, alpha: float | str) -> float:
    """A given α, the one that the data suggest ('auto'), or that at the L-curve's corner ('lcurve')."""
    if alpha == "auto":
        return choose_alpha(fit, grid).alpha
    return corner_alpha(fit, grid) if alpha == "lcurve" else float(alpha)


def masked_gaussian(values: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """A Gaussian filter that averages over the mask alone, so that the rim is not pulled towards zero."""
    sigma = fwhm / FWHM_PER_SIGMA / grid.spacing
    mask = grid.mask[grid.box]
    total = ndimage.gaussian_filter(grid.image(values)[grid.box], sigma, mode="constant")
    share = ndimage.gaussian_filter(mask.astype(float), sigma, mode="constant")
    return total[mask] / share[mask]
