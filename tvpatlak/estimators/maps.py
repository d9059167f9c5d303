"""Each method for a real scan, from the voxel-wise fit to its map and how much that would vary between scans."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from tvpatlak._shared import progress
from tvpatlak._shared.ahead import ahead
from tvpatlak.estimators.composite import CompositeStep
from tvpatlak.estimators.deblur import Blur
from tvpatlak.estimators.joint import Joint
from tvpatlak.estimators.regression import Regression
from tvpatlak.estimators.smoother import Smoother, Spatial
from tvpatlak.methods import masked_gaussian, strength_of
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import Search, choose_alpha, noise_fields

VARIANCE_FWHM = 6  # voxels
SPECTRUM_BINS = 5
DRAWS_IN_HAND = 6  # about as many as can be made while α is searched for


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


@dataclass
class Kept:
    """Keeps the regression of the joint estimate for a second fit of the same scan, which differs only in its refit."""

    regression: Regression | None = None


def tv_patlak(
    fit: PatlakFit, grid: Grid, alpha: float | str = "auto", spatial: Spatial | None = None, draws: int = 0
) -> Regularised:
    """TV-Patlak at a given α, at the one that the data suggest ('auto'), or at the L-curve's corner ('lcurve')."""
    spatial = spatial or Spatial()
    first_step = CompositeStep(fit, grid, spatial.brain) if spatial.composite else None
    return _smooth_slopes(first_step, fit, grid, alpha, spatial, draws)


def joint_patlak(
    fit: PatlakFit,
    grid: Grid,
    early: np.ndarray,
    alpha: float | str,
    spatial: Spatial,
    draws: int = 0,
    kept: Kept | None = None,
) -> Regularised:
    """The joint estimate, deblurred if there is a PSF. `alpha` is that of its last TV step, or 'auto'."""
    given = None if alpha == "auto" else float(alpha)
    if kept is None or draws or spatial.psf_fwhm:  # those two go on with its solver, and would change it for the next
        kept = Kept()
    if kept.regression is None:
        expected = Smoother(fit, grid, spatial).expected if spatial.guide else None
        kept.regression = Regression(fit, grid, early, expected, spatial.brain, None if spatial.psf_fwhm else given)
    regression, joint = kept.regression, Joint(kept.regression, spatial.refit)
    if spatial.psf_fwhm:
        deblurred = _smooth_slopes(joint, fit, grid, alpha, replace(spatial, joint=True, refit=False), draws)
        return replace(deblurred, plain_width=joint.width)
    ki, search = joint.fit.ki, regression.search if given is None else None
    with _new_noise(joint, fit, grid, draws) as changes:
        spread = _spread(changes, ki, draws) if draws else None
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
    with _new_noise(first_step, plain, grid, draws) as changes:
        search = choose_alpha(fit, grid, probes, spatial) if alpha == "auto" else None
        strength = search.alpha if search else strength_of(fit, grid, alpha)
        smoother = Smoother(fit, grid, spatial)
        ki = fit.ki if strength == np.inf else smoother(fit.ki, strength)
        blurred = smoother.predict(ki)
        if draws and strength < np.inf:  # scans are simulated around the solution, with α and the guide fixed
            noise = noise_fields(plain, 4) if probes is None else probes
            tol = max(0.1 * noise.std() / rms(fit.ki), 1e-5)
            changes = (smoother(blurred + change, strength, tol) - ki for change in changes)
        spread = _spread(changes, ki, draws) if draws else None
    converged = smoother.converged and (first_step is None or first_step.converged)
    return Regularised(ki, blurred, strength, search, converged, spread, _steps(first_step, plain))


def _steps(first_step: CompositeStep | Joint | None, plain: PatlakFit) -> tuple[str, ...]:
    if first_step is None or np.allclose(first_step.fit.ki, plain.ki, rtol=1e-5, atol=1e-7):
        return ()
    return ("joint",) if isinstance(first_step, Joint) else ("composite",)


def filtered(fit: PatlakFit, grid: Grid, method: str, fwhm: float) -> Regularised:
    """Plain Patlak, or one of its filters, which here are 3D and see only the mask."""
    ki = fit.ki
    if method != "patlak":
        ki = masked_gaussian(ki, grid, fwhm) if method == "gaussian" else masked_median(ki, grid)
    return Regularised(ki, ki)


def masked_median(values: np.ndarray, grid: Grid) -> np.ndarray:
    """The median of each voxel's 3×3×3 neighbours that lie in the mask."""
    image = np.pad(grid.image(values.astype(np.float32), np.nan)[grid.box], 1, constant_values=np.nan)
    planes = []
    for windows, inside in zip(sliding_window_view(image, (3,) * image.ndim), grid.mask[grid.box], strict=True):
        ordered = np.sort(windows[inside].reshape(-1, 3**image.ndim))  # NaN goes last
        count = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
        planes.append(np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), axis=1).mean(axis=1))
    return np.concatenate(planes)


def _new_noise(
    first_step: CompositeStep | Joint | None, plain: PatlakFit, grid: Grid, draws: int
) -> AbstractContextManager[Iterator[np.ndarray]]:
    """For each draw of the bootstrap, new noise of the slopes as the first step would leave it."""
    if not draws or not (residuals := noise_fields(plain, 4)).any():
        return nullcontext(iter(()))
    noise = _noise_like(residuals, grid)
    return ahead(lambda: first_step.response(noise) if first_step else next(noise), draws, DRAWS_IN_HAND)


@progress.step("Bootstrapping")
def _spread(changes: Iterator[np.ndarray], ki: np.ndarray, draws: int) -> np.ndarray:
    """The standard deviation of these changes to a map."""
    total, squares = np.zeros((2, len(ki)))
    for change in changes:
        total, squares = total + change, squares + change**2
    return np.sqrt(np.maximum(squares - total**2 / draws, 0) / (draws - 1))


def _noise_like(residuals: np.ndarray, grid: Grid) -> Iterator[np.ndarray]:
    """Gaussian fields with the local variance and the spectrum of the residual ones, which are too few to resample."""
    level = residuals.std()
    scale = level * np.sqrt(Blur(grid, VARIANCE_FWHM * grid.pitch)(np.mean((residuals / level) ** 2, axis=0)))
    box = grid.mask[grid.box]
    shape = [fft.next_fast_len(n, real=True) for n in box.shape]
    standard = (grid.image((e / np.maximum(scale, 1e-300)).astype(np.float32))[grid.box] for e in residuals)
    # The residuals have had the map's own pattern taken out, which leaves holes at the lowest frequencies.
    power = ndimage.uniform_filter(sum(np.abs(fft.fftn(e, shape)) ** 2 for e in standard), SPECTRUM_BINS, mode="wrap")
    spectrum, rng = np.sqrt(np.maximum(power[..., : shape[-1] // 2 + 1], 0)), np.random.default_rng(0)
    while True:
        white = fft.rfftn(rng.standard_normal(shape, dtype=np.float32))
        noise = fft.irfftn(white * spectrum, shape)[tuple(map(slice, box.shape))][box]
        yield scale * noise / (noise.std() or 1)
