"""How much a map would vary between scans, from new noise that is like the Patlak residuals."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy import fft, ndimage

from tvpatlak._shared import progress
from tvpatlak._shared.ahead import ahead
from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.composite import CompositeStep
from tvpatlak.estimators.joint import Joint
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import noise_fields

VARIANCE_FWHM = 6  # voxels
SPECTRUM_BINS = 5
DRAWS_IN_HAND = 6  # about as many as can be made while α is searched for


def new_noise(
    first_step: CompositeStep | Joint | None, plain: PatlakFit, grid: Grid, draws: int
) -> AbstractContextManager[Iterator[np.ndarray]]:
    """For each draw of the bootstrap, new noise of the slopes as the first step would leave it."""
    if not draws or not (residuals := noise_fields(plain, 4)).any():
        return nullcontext(iter(()))
    noise = _noise_like(residuals, grid)
    return ahead(lambda: first_step.response(noise) if first_step else next(noise), draws, DRAWS_IN_HAND)


@progress.step("Bootstrapping")
def spread_of(changes: Iterator[np.ndarray], ki: np.ndarray, draws: int) -> np.ndarray:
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
