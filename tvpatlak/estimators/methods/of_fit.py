"""The methods of `tvpatlak.fit` as functions of a simulated scan. They need neither its reading nor its checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpatlak._shared.options import Range, about_each
from tvpatlak.estimators.maps import make_map
from tvpatlak.estimators.methods.method import Mapped
from tvpatlak.estimators.options import FitOptions
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.smoother import Spatial, with_margin
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.newton import PAPERS_BETA, Objective, newton

SOLVERS, BETA = ("primal_dual", "newton"), Range(1e-12, 1)
MOST_NEWTON_STEPS = 50  # at the paper's β it does not converge, but by then it lies within about 0.3% of the solution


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

        line = scan.line(options.weights, loss.rate, domain)
        found = make_map(line, grid, options, early, spatial)
        if settings.get("solver") == "newton" and found.alpha < np.inf:
            return _by_newton(scan, line, found.alpha, loss.rate, settings.get("beta", PAPERS_BETA))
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


def _by_newton(scan: SimulatedScan, line: PatlakFit, alpha: float, kloss: float, beta: float) -> Mapped:
    """The same problem by the paper's Algorithm 1. `alpha` is for lengths in mm, and `beta` for the scan's own unit."""
    grid = Grid(scan.mask, scan.grid_in_mm.spacing / scan.alpha_unit)
    run = newton(Objective(line, grid, alpha * scan.alpha_unit, beta), max_steps=MOST_NEWTON_STEPS)
    return Mapped(run.ki, details_of(scan, alpha, kloss, None) | {"steps": run.steps, "converged": run.converged})


def details_of(scan: SimulatedScan, alpha: float, kloss: float, spread: np.ndarray | None) -> dict[str, Any]:
    """What a fit used and found, beside its map. `alpha` is given for lengths in mm."""
    details = {"alpha_used": alpha * scan.alpha_unit, "kloss_used": kloss}
    return details if spread is None else details | {"spread": spread, "bootstrap_sd": rms(spread)}
