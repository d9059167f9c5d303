"""Each method of `tvpatlak.fit`, from the voxel-wise fit to its map and how much that would vary between scans."""

from dataclasses import dataclass, replace

import numpy as np

from tvpatlak.estimators import filters
from tvpatlak.estimators.bootstrap import new_noise, spread_of
from tvpatlak.estimators.composite import CompositeStep
from tvpatlak.estimators.joint import Joint
from tvpatlak.estimators.options import FitOptions
from tvpatlak.estimators.regression import Regression
from tvpatlak.estimators.smoother import Spatial
from tvpatlak.methods import tv_patlak
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import Search, noise_fields


@dataclass(frozen=True)
class Regularised:
    """A map of Ki and the α behind it, which is infinite if TV did not smooth it.

    `blurred` is the map at the scanner's resolution, and `spread` any bootstrap standard deviation of it.
    `steps` names any first step that changed it: composite, or joint. Of the joint estimate, all that is much wider
    than `plain_width` mm is plain Patlak's.
    """

    ki: np.ndarray
    blurred: np.ndarray
    alpha: float = np.inf
    search: Search | None = None
    converged: bool = True
    spread: np.ndarray | None = None
    steps: tuple[str, ...] = ()
    plain_width: float = 0.0


def make_map(
    fit: PatlakFit, grid: Grid, options: FitOptions, early: np.ndarray, spatial: Spatial | None = None
) -> Regularised:
    """The map of the method that the options name. A fit and a comparison both get theirs here.

    Args:
        grid: in mm. With a PSF it has a margin around the mask, which `spatial` then gives as its `brain`.
        early: sums of the frames before t*, which only the joint estimate uses.
        spatial: the PSF, the brain and the guide, if there are any.
    """
    spatial = replace(spatial or Spatial(), refit=bool(options.refit))
    ki = fit.ki
    match options.method:
        case "joint":
            return _joint(fit, grid, early, options.alpha, spatial, options.bootstrap)
        case "tv":
            spatial = replace(spatial, composite=options.uses_composite(len(fit.curves)))
            first_step = CompositeStep(fit, grid, spatial.brain) if spatial.composite else None
            return _smooth_slopes(first_step, fit, grid, options.alpha, spatial, options.bootstrap)
        case "gaussian":
            ki = filters.gaussian(grid, options.fwhm)(ki)
        case "median":
            ki = filters.median(grid)(ki)
    return Regularised(ki, ki)


def _joint(
    fit: PatlakFit, grid: Grid, early: np.ndarray, alpha: float | str, spatial: Spatial, draws: int
) -> Regularised:
    """The joint estimate, deblurred if there is a PSF. `alpha` is that of its last TV step, or 'auto'."""
    given = None if alpha == "auto" else float(alpha)
    expected = spatial.smoother(fit, grid).expected if spatial.guide else None
    regression = Regression(fit, grid, early, expected, spatial.brain, None if spatial.psf_fwhm else given)
    joint = Joint(regression, spatial.refit)
    if spatial.psf_fwhm:
        deblurred = _smooth_slopes(joint, fit, grid, alpha, replace(spatial, joint=True, refit=False), draws)
        return replace(deblurred, plain_width=joint.width)
    ki, search = joint.fit.ki, regression.search if given is None else None
    with new_noise(joint, fit, grid, draws) as changes:
        spread = spread_of(changes, ki, draws) if draws else None
    return Regularised(ki, ki, regression.alpha, search, joint.converged, spread, _steps(joint, fit), joint.width)


def _smooth_slopes(
    first_step: CompositeStep | Joint | None,
    plain: PatlakFit,
    grid: Grid,
    alpha: float | str,
    spatial: Spatial,
    draws: int,
) -> Regularised:
    """TV-Patlak of the slopes, as any first step has left them."""
    fit = first_step.fit if first_step else plain
    probes = first_step.probes if first_step and (draws or alpha == "auto") else None
    with new_noise(first_step, plain, grid, draws) as changes:
        found = tv_patlak(fit, grid, alpha, spatial, probes)
        blurred = found.smoother.predict(found.ki)
        if draws and found.alpha < np.inf:  # scans are simulated around the solution, with α and the guide fixed
            noise = noise_fields(plain, 4) if probes is None else probes
            tol = max(0.1 * noise.std() / rms(fit.ki), 1e-5)
            changes = (found.smoother(blurred + change, found.alpha, tol) - found.ki for change in changes)
        spread = spread_of(changes, found.ki, draws) if draws else None
    converged = found.smoother.converged and (first_step is None or first_step.converged)
    return Regularised(found.ki, blurred, found.alpha, found.search, converged, spread, _steps(first_step, plain))


def _steps(first_step: CompositeStep | Joint | None, plain: PatlakFit) -> tuple[str, ...]:
    if first_step is None or np.allclose(first_step.fit.ki, plain.ki, rtol=1e-5, atol=1e-7):
        return ()
    return ("joint",) if isinstance(first_step, Joint) else ("composite",)
