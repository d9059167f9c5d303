"""The methods of `tvpatlak.fit` as functions of a simulated scan. They need neither its reading nor its checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpatlak._shared.options import about_each
from tvpatlak.estimators.maps import make_map
from tvpatlak.estimators.methods.method import Mapped
from tvpatlak.estimators.options import FitOptions
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.smoother import Spatial, with_margin
from tvpatlak.metrics import rms
from tvpatlak.tv.grid import Grid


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
