"""Our methods as functions of one scan, as a user's method is. `table.py` gives them their names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvpatlak._shared.options import about_each
from tvpatlak.estimators.maps import make_map
from tvpatlak.estimators.options import FitOptions
from tvpatlak.estimators.rivals import filters
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.smoother import Spatial, with_margin
from tvpatlak.metrics import rms
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields


@dataclass(frozen=True)
class Mapped:
    """What one of our methods may return in place of an image: Ki in the mask, and what else it found."""

    ki: np.ndarray
    details: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0


@dataclass(frozen=True)
class OfFit:
    """One of the methods of `tvpatlak.fit`, which takes that function's options as its settings."""

    method: str

    def __call__(self, scan: SimulatedScan, **settings: Any) -> Mapped:
        options = self.checked(settings, scan)
        spacing, loss = scan.grid_in_mm.spacing, scan.loss(options.kloss)
        domain = with_margin(scan.mask, spacing, options.psf_fwhm)
        grid = Grid(domain, spacing) if options.psf_fwhm else scan.grid_in_mm
        spatial = Spatial(options.psf_fwhm, scan.mask if options.psf_fwhm else None, settings.get("guide"))
        early = scan.early_sums(domain) if self.method == "joint" else np.empty((0, grid.size))

        found = make_map(scan.line(options.weights, loss.rate, domain), grid, options, early, spatial)
        inside = scan.mask[domain]
        spread = None if found.spread is None else np.hypot(found.spread, loss.error * found.ki)[inside]
        return Mapped(found.ki[inside], details_of(scan, found.alpha, loss.rate, spread))

    def checked(self, settings: Mapping[str, Any], scan: SimulatedScan | None = None) -> FitOptions:
        """These settings as options of `fit`. On a scan they start from its weights, with α for lengths in mm."""
        own = {name: value for name, value in settings.items() if name in about_each(FitOptions)}
        if scan and self.method != "joint":
            own.setdefault("weights", scan.weights)
        options = FitOptions(method=self.method, **own)
        if scan is None or isinstance(options.alpha, str):
            return options
        return replace(options, alpha=options.alpha / scan.alpha_unit)


def details_of(scan: SimulatedScan, alpha: float, kloss: float, spread: np.ndarray | None) -> dict[str, Any]:
    """What a fit used and found, beside its map. `alpha` is given for lengths in mm."""
    details = {"alpha_used": alpha * scan.alpha_unit, "kloss_used": kloss}
    return details if spread is None else details | {"spread": spread, "bootstrap_sd": rms(spread)}


def hypr_lr(scan: SimulatedScan, fwhm: float, kloss: float | str = 0.0) -> np.ndarray:
    """HYPR-LR of the plain map. `fwhm` is the width of its low-pass filter, in mm."""
    fit = scan.line("pooled", scan.loss(kloss).rate)
    composite = scan.frames[scan.fitted].duration @ fit.curves
    return scan.grid.image(filters.hypr_lr(fit.ki, composite, scan.grid_in_mm, fwhm))


def nonlocal_means(scan: SimulatedScan, strength: float) -> np.ndarray:
    """Non-local means in space and time. `strength` is in units of the noise, which the residuals give."""
    fit = scan.line("pooled")
    noise = rms(noise_fields(fit, 4))
    if noise <= NEGLIGIBLE * rms(fit.ki):
        return scan.grid.image(fit.ki)
    sums = np.vstack([scan.frames[scan.fitted].exposure @ fit.curves, scan.early_sums(scan.mask)])
    # A sum of frames, weighted by exposure, counts events: its variance is in proportion to its mean.
    noise_of_sums = noise * np.sqrt(np.mean(fit.precision) * sums.mean(axis=1))
    smooth = filters.spatiotemporal_means(fit.ki, sums, np.append(noise, noise_of_sums), scan.grid, strength)
    return scan.grid.image(smooth)
