"""The paper's estimators of Ki, side by side. Plain Patlak is `fit.ki`, and the other three start from that fit."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.lcurve import corner_alpha
from tvpatlak.tv.penalty import Penalty, Smoother
from tvpatlak.tv.strength import Search, choose_alpha

PAPERS_PENALTY = Penalty()


@dataclass(frozen=True)
class Smoothed:
    """A map of Ki, its α and any `search` for that. An infinite α means that no smoothing is best."""

    ki: np.ndarray
    alpha: float
    search: Search | None
    smoother: Smoother


def tv_patlak(
    fit: PatlakFit,
    grid: Grid,
    alpha: float | str = "auto",
    penalty: Penalty = PAPERS_PENALTY,
    probes: np.ndarray | None = None,
) -> Smoothed:
    """TV-Patlak, which minimises Σ|∇K| + α Σ‖W(A(K, V) − b)‖² over all voxels at once.

    With the intercepts V eliminated, that is Σ|∇K| + α Σ precision·(K − ki)², a weighted denoising of the plain map.
    `alpha` is a number for the grid's unit of length, 'lcurve' for the paper's rule, or 'auto' for the α that the
    scan's own noise suggests. `probes` are samples of that noise, if the residuals do not give them.
    """
    search = None
    if alpha == "auto":
        search = choose_alpha(fit, grid, probes, penalty)
        alpha = search.alpha
    elif alpha == "lcurve":
        alpha = corner_alpha(fit, grid)
    smoother = penalty.smoother(fit, grid)
    ki = fit.ki if alpha == np.inf else smoother(fit.ki, float(alpha))
    return Smoothed(ki, float(alpha), search, smoother)


def gaussian_3x3(ki: np.ndarray, grid: Grid) -> np.ndarray:
    """The paper's Patlak-GF. As in MATLAB, σ is half a pixel, and the map is zero outside the brain and the image."""
    image = grid.image(ki)[grid.box]
    return ndimage.gaussian_filter(image, 0.5, radius=1, mode="constant")[grid.mask[grid.box]]


def median_3x3(ki: np.ndarray, grid: Grid) -> np.ndarray:
    """The paper's Patlak-MF, which counts those zeros too."""
    image = grid.image(ki)[grid.box]
    return ndimage.median_filter(image, 3, mode="constant")[grid.mask[grid.box]]
