"""Choosing α from the scan alone, under noise that is correlated between voxels.

With more than two frames, Patlak's line leaves residuals. Whitened, they are fields e with the spatial covariance of
the noise in Ki, and uncorrelated with it. For any smoother F, the squared error against the noise-free map is then,
up to a constant, estimated by

    ‖F(Ki) − Ki‖² + 2⟨e, F(Ki + a·e) − F(Ki)⟩ / a.

This is the coupled bootstrap (Oliveira, Lei and Tibshirani 2021) with F(Ki) as a control variate. That lowers its
variance, and lets it score the map at the scan's own noise level, not at one raised by a·e.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit, fit_patlak
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.penalty import Penalty

PROBE_SIZE = 0.3  # a
PROBE_VOXELS = 50_000  # small maps are probed with several fields, until about this many values are seen
SEARCH_VOXELS, SLAB = 1_500_000, 12  # a larger volume is searched on slabs of this many planes
NEGLIGIBLE = 5e-3  # noise below this share of the RMS Ki is left alone
LEAST_GAIN = 0.01  # of the squared error
REACH = 7  # the search goes at most this many doublings either way


@dataclass(frozen=True)
class Search:
    """The α chosen, infinite if no smoothing is best, and those tried.

    `risks` are their estimated squared errors as shares of plain Patlak's. `noise` is the RMS noise of plain Patlak.
    """

    alpha: float
    alphas: np.ndarray
    risks: np.ndarray
    noise: float


def noise_fields(fit: PatlakFit, count: int) -> np.ndarray:
    """Up to `count` fields, one per row, with the covariance of the noise in `fit.ki` but uncorrelated with it."""
    frames = len(fit.curves)
    if frames < 3:
        raise InputError(
            "Two frames leave no residual from which to measure the noise. Give a number for alpha, or an earlier t*."
        )
    root = np.mean(1 / fit.weights, axis=1) ** -0.5
    integral = fit.design.integral.mean(axis=1)
    plasma = fit.design.plasma.mean(axis=1)
    # Model misfit, as from k4, mostly bends the Patlak plot. Where frames can be spared, that direction goes unused.
    model = [plasma, integral]
    if frames > 4:
        model.append(np.sqrt(np.abs(integral * plasma)))
    count = min(count, frames - len(model))
    spare = np.random.default_rng(0).standard_normal((count, frames))
    basis, triangle = np.linalg.qr(np.vstack([root * np.array(model), spare]).T)
    unexplained = (basis * np.sign(np.diag(triangle)))[:, len(model) :].T
    slope_error = 1 / abs(triangle[1, 1])
    contrasts = root * unexplained * slope_error
    if fit.design.is_shared:
        fields = np.einsum("kj,jn->kn", contrasts, fit.curves)
    else:
        fields = np.array([_own_field(fit, root * direction) for direction in unexplained])
    # What misfit remains follows the tissue, and so the fitted maps. Noise does not.
    maps = np.array([fit.ki, fit.composite])
    maps /= np.maximum(np.linalg.norm(maps, axis=1, keepdims=True), 1e-300)
    amounts = np.linalg.lstsq(maps @ maps.T, maps @ fields.T, rcond=1e-12)[0]
    return fields - amounts.T @ maps


def _own_field(fit: PatlakFit, contrast: np.ndarray) -> np.ndarray:
    """Where voxels have designs of their own, each takes the part of a contrast that its design leaves."""
    other = fit_patlak(contrast[:, None].astype(fit.weights.dtype) / fit.weights, fit.design, fit.weights)
    along = sum(weight * other.residual(frame) * fit.curves[frame] for frame, weight in enumerate(fit.weights))
    return along / np.sqrt(other.rss * fit.precision)


def probe_count(grid: Grid) -> int:
    return min(math.ceil(PROBE_VOXELS / grid.size), 4)


@progress.step("Choosing the strength of the smoothing")
def choose_alpha(
    fit: PatlakFit, grid: Grid, probes: np.ndarray | None = None, spatial: Penalty | None = None
) -> Search:
    """The α at which TV-Patlak comes nearest to the noise-free map. `probes` are the fields e, if they are known."""
    penalty = spatial or Penalty()
    if grid.size > SEARCH_VOXELS:
        fit, grid, kept = _within(_sample(grid), fit, grid)
        probes = None if probes is None else probes[:, kept]
    if probes is None:
        probes = noise_fields(fit, probe_count(grid))
    noise, level, plan = rms(probes), rms(fit.ki), penalty.plan(fit, grid)
    unit = 1 / (np.mean(fit.precision) * grid.pitch)  # α times the Ki by which TV flattens a small feature
    highest = unit / plan.least_flattening if plan.least_flattening else np.inf
    if noise <= NEGLIGIBLE * level:
        return Search(float(highest / plan.caution), np.empty(0), np.empty(0), noise)
    if plan.is_slow and grid.size > 2 * PROBE_VOXELS:
        fit, grid, kept = _within(_slab(grid), fit, grid)
        probes = probes[:, kept]
    smoother, tol = penalty.smoother(fit, grid), plan.accuracy * noise / level

    def seen(slopes: np.ndarray, alpha: float) -> np.ndarray:
        """F. A map is scored as the scanner would see it."""
        return smoother.predict(smoother(slopes, alpha, tol))

    def risk(alpha: float) -> float:
        smooth = seen(fit.ki, alpha)
        response = [np.mean(e * (seen(fit.ki + PROBE_SIZE * e, alpha) - smooth)) for e in probes]
        return float((rms(smooth - fit.ki) ** 2 + 2 * np.mean(response) / PROBE_SIZE) / rms(probes) ** 2 - 1)

    search = _descend(risk, min(unit / noise * plan.first_guess, highest), highest, noise)
    if plan.least_flattening or search.risks.min() < 1 - LEAST_GAIN:
        return replace(search, alpha=search.alpha / plan.caution)
    return replace(search, alpha=np.inf)


def _within(part: np.ndarray, fit: PatlakFit, grid: Grid) -> tuple[PatlakFit, Grid, np.ndarray]:
    """The fit and the grid of a part of the mask, and which voxels those have kept."""
    kept = part[grid.mask]
    return fit.subset(kept), Grid(part, grid.spacing), kept


def _slab(grid: Grid) -> np.ndarray:
    """A third of the voxels or more, to one side of the middle. Several thin slabs would make α too large."""
    passed = np.cumsum(np.count_nonzero(grid.mask.reshape(len(grid.mask), -1), axis=1))
    first, last = np.searchsorted(passed, [grid.size / 2 - max(grid.size / 3, PROBE_VOXELS), grid.size / 2], "right")
    slab = np.zeros_like(grid.mask)
    slab[first : last + 1] = grid.mask[first : last + 1]
    return slab


def _sample(grid: Grid) -> np.ndarray:
    """Evenly spread slabs stand in for a large volume, which bounds the time and memory of the search."""
    slabs = len(grid.mask[grid.box]) // SLAB
    every = max(min(math.ceil(grid.size / SEARCH_VOXELS), slabs // 2), 1)
    slab_of_plane = (np.arange(len(grid.mask)) - grid.box[0].start) // SLAB
    sample = grid.mask.copy()
    sample[slab_of_plane % every != every // 2] = False
    return sample if sample.any() else grid.mask


def _descend(risk: Callable[[float], float], start: float, highest: float, noise: float) -> Search:
    """Walk downhill by factors of two, then take the vertex of the parabola through the last three points."""
    top = int(min(np.ceil(np.log2(highest / start)), REACH))
    seen, best = {0: risk(start)}, 0
    while unseen := [step for step in (best - 1, best + 1) if step not in seen and -REACH <= step <= top]:
        seen[unseen[0]] = risk(start * 2.0 ** unseen[0])
        best = min(seen, key=seen.__getitem__)
    position = float(best)
    if -REACH < best < top:
        left, middle, right = (seen[best + step] for step in (-1, 0, 1))
        position += (left - right) / max(2 * (left - 2 * middle + right), 1e-300)
    steps = np.array(sorted(seen))
    return Search(
        float(min(start * 2.0**position, highest)), start * 2.0**steps, np.array([seen[step] for step in steps]), noise
    )
