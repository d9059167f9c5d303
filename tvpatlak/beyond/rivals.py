"""Part II's methods for `Study.compare`. Each is a function of one simulated scan, as a user's is."""

import numpy as np

from tvpatlak.beyond import from_counts, recipes
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit, fit_patlak, pooled_weights
from tvpatlak.scan.estimators.joint import Joint
from tvpatlak.scan.prepare.voxels import early_groups
from tvpatlak.simulation.own_methods import Method
from tvpatlak.simulation.scans import SimulatedScan
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields


def joint(scan: SimulatedScan) -> np.ndarray:
    return scan.grid.image(Joint(pooled_fit(scan), scan.grid_in_mm, _early_sums(scan)).fit.ki)


def hypr_lr(scan: SimulatedScan, fwhm: float) -> np.ndarray:
    """`fwhm` is that of its low-pass filter, in mm."""
    fit = pooled_fit(scan)
    composite = scan.frames[scan.fitted].duration @ fit.curves
    return scan.grid.image(recipes.hypr_lr(fit.ki, composite, scan.grid_in_mm, fwhm))


def nonlocal_means(scan: SimulatedScan, strength: float) -> np.ndarray:
    """`strength` is in units of the noise, which the residuals give."""
    fit = pooled_fit(scan)
    noise = rms(noise_fields(fit, 4))
    if noise <= NEGLIGIBLE * rms(fit.ki):
        return scan.grid.image(fit.ki)
    sums = np.vstack([scan.frames[scan.fitted].exposure @ fit.curves, _early_sums(scan)])
    # A sum of frames, weighted by exposure, counts events: its variance is in proportion to its mean.
    noise_of_sums = noise * np.sqrt(np.mean(fit.precision) * sums.mean(axis=1))
    smooth = recipes.spatiotemporal_means(fit.ki, sums, np.append(noise, noise_of_sums), scan.grid, strength)
    return scan.grid.image(smooth)


def pooled_fit(scan: SimulatedScan) -> PatlakFit:
    """With the weights of `tvpatlak.fit`, under which Ki is linear in the frames."""
    curves = scan.fit.curves
    return fit_patlak(curves, scan.design, pooled_weights(curves, scan.frames[scan.fitted]))


def _early_sums(scan: SimulatedScan) -> np.ndarray:
    """The frames before t*, summed in a few groups as those of a real scan are."""
    early = scan.frames[: scan.fitted.start]
    groups = early_groups(early)
    weights = (groups == np.unique(groups)[:, None]) * early.exposure
    return weights @ scan.pet[scan.mask][:, : len(early)].T


def _searched(name: str, function: from_counts.FromCounts, about: str) -> Method:
    return Method(name, function, about, function.candidates, search=function.search)


WIDTHS = (1, 1.5, 2, 3, 4, 6, 8, 11, 16, 22, 32, 64, 128)  # mm
STRENGTHS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.5, 2.2, 3.3, 5, 8)
METHODS = {
    "joint": Method("joint", joint, "The joint estimate of Part II, from all frames", needs_three=True),
    "hypr_lr": Method("hypr_lr", hypr_lr, "HYPR-LR (Christian et al. 2010)", {"fwhm": WIDTHS}),
    "nonlocal_means": Method(
        "nonlocal_means", nonlocal_means, "Non-local means (Dutta et al. 2013)", {"strength": STRENGTHS}, True
    ),
    "direct": _searched("direct", from_counts.DIRECT, "Direct Patlak, by nested EM (Wang and Qi 2010)"),
    "kernel": _searched("kernel", from_counts.KERNEL_EM, "Kernel EM (Wang and Qi 2015), and then Patlak's line"),
    "direct_kernel": _searched(
        "direct_kernel", from_counts.DIRECT_KERNEL, "Direct Patlak with that kernel (Gong et al. 2018)"
    ),
}
