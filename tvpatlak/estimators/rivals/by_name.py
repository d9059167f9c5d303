"""Part II's methods for `Study.compare`. Each is a function of one simulated scan, as a user's is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tvpatlak._shared.options import Range
from tvpatlak.estimators.deblur import Blur
from tvpatlak.estimators.early import early_groups
from tvpatlak.estimators.joint import Joint
from tvpatlak.estimators.regression import Regression
from tvpatlak.estimators.rivals import filters, from_counts
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.table import WIDTH, Method
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit, fit_patlak, pooled_weights
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields


def joint(scan: SimulatedScan) -> np.ndarray:
    return scan.grid.image(Joint(Regression(pooled_fit(scan), scan.grid_in_mm, _early_sums(scan))).fit.ki)


def hypr_lr(scan: SimulatedScan, fwhm: float) -> np.ndarray:
    """HYPR-LR of the plain map. `fwhm` is the width of its low-pass filter, in mm."""
    fit = pooled_fit(scan)
    composite = scan.frames[scan.fitted].duration @ fit.curves
    return scan.grid.image(filters.hypr_lr(fit.ki, composite, scan.grid_in_mm, fwhm))


def nonlocal_means(scan: SimulatedScan, strength: float) -> np.ndarray:
    """Non-local means in space and time. `strength` is in units of the noise, which the residuals give."""
    fit = pooled_fit(scan)
    noise = rms(noise_fields(fit, 4))
    if noise <= NEGLIGIBLE * rms(fit.ki):
        return scan.grid.image(fit.ki)
    sums = np.vstack([scan.frames[scan.fitted].exposure @ fit.curves, _early_sums(scan)])
    # A sum of frames, weighted by exposure, counts events: its variance is in proportion to its mean.
    noise_of_sums = noise * np.sqrt(np.mean(fit.precision) * sums.mean(axis=1))
    smooth = filters.spatiotemporal_means(fit.ki, sums, np.append(noise, noise_of_sums), scan.grid, strength)
    return scan.grid.image(smooth)


def pooled_fit(scan: SimulatedScan) -> PatlakFit:
    """The plain fit with the weights of `tvpatlak.fit`, under which Ki is linear in the frames."""
    curves = scan.fit.curves
    return fit_patlak(curves, scan.design, pooled_weights(curves, scan.frames[scan.fitted]))


def _early_sums(scan: SimulatedScan) -> np.ndarray:
    """The frames before t*, summed in a few groups as those of a real scan are."""
    early = scan.frames[: scan.fitted.start]
    groups = early_groups(early)
    weights = (groups == np.unique(groups)[:, None]) * early.exposure
    return weights @ scan.pet[scan.mask][:, : len(early)].T


def _from_frames(name: str, function: Callable, about: str, setting: str, values: Sequence, **more: Any) -> Method:
    """A method that starts from the frames. It may be followed by a Gaussian filter of width `post_fwhm`."""
    accepts: dict = {setting: Range(1e-3, 1000), "post_fwhm": WIDTH}
    shared: dict = {"starts_from": "pooled", "accepts": accepts, "last_filter": "post_fwhm", "make_filter": Blur}
    return Method(name, function, about, {setting: values}, **shared, **more)


def _from_counts(name: str, function: from_counts.FromCounts, about: str) -> Method:
    accepts = {setting: from_counts.ACCEPTS[setting] for setting in function.candidates}
    shared: dict = {"starts_from": "counts", "accepts": accepts, "last_filter": "fwhm", "make_filter": Blur}
    return Method(name, function, about, function.candidates, search=function.search, **shared)


WIDTHS = (1, 1.5, 2, 3, 4, 6, 8, 11, 16, 22, 32, 64, 128)  # mm
STRENGTHS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.5, 2.2, 3.3, 5, 8)
JOINT = "The joint estimate of Part II, from all frames"
METHODS = {
    "joint": Method("joint", joint, JOINT, needs_three=True, starts_from="pooled"),
    "hypr_lr": _from_frames("hypr_lr", hypr_lr, "HYPR-LR (Christian et al. 2010)", "fwhm", WIDTHS),
    "nonlocal_means": _from_frames(
        "nonlocal_means", nonlocal_means, "Non-local means (Dutta et al. 2013)", "strength", STRENGTHS, needs_three=True
    ),
    "direct": _from_counts("direct", from_counts.DIRECT, "Direct Patlak, by nested EM (Wang and Qi 2010)"),
    "kernel": _from_counts("kernel", from_counts.KERNEL_EM, "Kernel EM (Wang and Qi 2015), and then Patlak's line"),
    "direct_kernel": _from_counts(
        "direct_kernel", from_counts.DIRECT_KERNEL, "Direct Patlak with that kernel (Gong et al. 2018)"
    ),
}
