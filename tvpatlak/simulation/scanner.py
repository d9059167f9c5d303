"""How the paper's scanner turns sinograms into images: by EM or by filtered back-projection, and with a filter."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import kl_div

from tvpatlak.estimators.tomography import mlem, projector
from tvpatlak.tv.grid import FWHM_PER_SIGMA
from tvpatlak.tv.simd import LANES


def fbp(sinograms: np.ndarray, size: int) -> np.ndarray:
    """Filtered back-projection with the band-limited ramp under a Hann window."""
    bins = sinograms.shape[-1]
    lag = np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
    ramp = np.where(lag == 0, 0.25, -(lag % 2) / np.maximum(np.pi * np.abs(lag), 1) ** 2)
    response = np.fft.rfft(ramp).real * np.cos(np.pi * np.fft.rfftfreq(2 * bins)) ** 2
    filtered = np.fft.irfft(np.fft.rfft(sinograms, 2 * bins) * response)[..., :bins]
    angles = sinograms.shape[-2]
    return projector(size, angles).back(filtered) * (np.pi / angles)


@dataclass(frozen=True)
class Reconstruction:
    """MLEM or OSEM, or filtered back-projection if `iterations` is 0; then a Gaussian filter, its width in pixels."""

    iterations: int
    subsets: int = 1
    filter_fwhm: float = 0.0

    def __call__(self, sinograms: np.ndarray, size: int) -> np.ndarray:
        """From (frames, [slices,] angles, bins) to (frames, [slices,] size, size). Slices are independent."""
        flat = sinograms.reshape(-1, *sinograms.shape[-2:])
        batches = np.split(flat, range(LANES, len(flat), LANES))
        parts = [mlem(b, size, self.iterations, self.subsets) if self.iterations else fbp(b, size) for b in batches]
        return self.filtered(np.concatenate(parts).reshape(*sinograms.shape[:-2], size, size))

    def filtered(self, images: np.ndarray) -> np.ndarray:
        sigma = self.filter_fwhm / FWHM_PER_SIGMA
        return ndimage.gaussian_filter(images, sigma, axes=range(1, images.ndim)) if sigma else images


def log_likelihood(sinograms: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Poisson log-likelihood of each sinogram, less that of a perfect fit."""
    system = projector(images.shape[-1], sinograms.shape[-2])
    return -kl_div(sinograms, system.forward(images).astype(float)).sum(axis=(-2, -1))
