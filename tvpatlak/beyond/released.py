"""What only the notebooks of earlier versions use: rivals, measures and figures. `_moved.py` leads here."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from scipy import ndimage, sparse
from skimage.restoration import denoise_nl_means

from tvpatlak.beyond.figures import COLOURS, richest_slice
from tvpatlak.beyond.head import DIAMETERS, KINDS, Head
from tvpatlak.beyond.head_study import Candidates, Outcome, Visit, fit_all, outcomes
from tvpatlak.beyond.scanned_measures import regional_error
from tvpatlak.errors import RunError
from tvpatlak.report import plots
from tvpatlak.scan.estimators.smoother import edge_weights
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.quality.sections import method_names
from tvpatlak.simulation.study import Study
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import Solver


def nonlocal_means(ki: np.ndarray, grid: Grid, strength: float, patch: int) -> np.ndarray:
    """scikit-image's, with `strength` as a share of the mean. Outside the mask it sees the nearest voxel inside."""
    nearest = ndimage.distance_transform_edt(~grid.mask, return_distances=False, return_indices=True)
    return denoise_nl_means(grid.image(ki / ki.mean())[tuple(nearest)], patch, 5, strength)[grid.mask] * ki.mean()


def reweighted_tv(ki: np.ndarray, weight: float, grid: Grid, contrast: float) -> np.ndarray:
    """TV again, with the penalty relaxed where a first pass found edges."""
    first = Solver(grid).solve(ki, np.array(weight)).image
    return Solver(grid.weighted(edge_weights(first, grid, ki.mean(), contrast))).solve(ki, np.array(weight)).image


def second_order_tv(ki: np.ndarray, weight: float, grid: Grid, ratio: float, tol: float = 3e-5) -> np.ndarray:
    """Total generalized variation: minimise Σ|∇x − v| + ratio·Σ|sym ∇v| + weight·Σ(x − ki)² over x and v.

    By the primal-dual method, until primal and dual steps both fall under `tol` of the map's RMS.
    """
    dy, dx = grid.differences()
    on_y, on_x = (sparse.diags_array(np.where(other == np.arange(grid.size), 0.0, -1.0)) for other in grid.neighbours)
    half = np.sqrt(0.5)
    blocks = [[dy, on_y, None], [dx, None, on_x], [None, dy, None], [None, None, dx], [None, half * dx, half * dy]]
    forward = sparse.block_array(blocks, format="csr")
    back = forward.T.tocsr()
    tau = 0.05 / weight
    sigma = 1 / (tau * abs(back).sum(axis=1).max() * abs(forward).sum(axis=1).max())
    z, p = np.concatenate([ki, np.zeros(2 * grid.size)]), np.zeros((5, grid.size))
    for _ in range(100_000):
        new = z - tau * (back @ p.ravel())
        new[: grid.size] = (new[: grid.size] + 2 * tau * weight * ki) / (1 + 2 * tau * weight)
        q = p + sigma * (forward @ (2 * new - z)).reshape(p.shape)
        for part, radius in ((q[:2], 1), (q[2:], ratio)):
            part /= np.maximum(np.linalg.norm(part, axis=0) / radius, 1)
        moved, z, p = np.sum((new - z) ** 2) + tau / sigma * np.sum((q - p) ** 2), new, q
        if moved <= tol**2 * np.sum(ki**2):
            return z[: grid.size]
    raise RunError("Second-order TV did not converge.")


def with_and_without_lesions(study: Study, scans: Sequence[Visit], recipes: Candidates) -> list[dict[str, tuple]]:
    """As `outcomes`, each paired with that of the same recipe and noise on the head without its lesions."""
    sick = outcomes(study, scans, recipes)
    chosen = [{name: {**one.recipe, "scored": False} for name, one in found.items()} for found in sick]
    well = study.map(fit_all, list(zip(map(Visit.without_lesions, scans), chosen, strict=True)), "Fitting heads")
    return [{name: (one[name], other[name]) for name in recipes} for one, other in zip(sick, well, strict=True)]


def lesions(head: Head, kind: str, diameter: float) -> list[np.ndarray]:
    """The brain's voxels in each lesion of this kind and size."""
    found = (head.inside(one)[head.mask] > 0.5 for one in head.lesions if (one.kind, one.diameter) == (kind, diameter))
    return [voxels for voxels in found if voxels.any()]


def in_lesions(
    scans: Sequence[Visit], results: Sequence[dict[str, tuple]], field: Callable[[Visit, Outcome, Outcome], np.ndarray]
) -> pd.DataFrame:
    """Each lesion's mean of a `field`, which is made of the outcomes with and without lesions. Methods are columns."""
    rows = {}
    for visit, result in zip(scans, results, strict=True):
        fields = {name: field(visit, *pair) for name, pair in result.items()}
        for kind, size in product(KINDS, sorted(set(DIAMETERS))):
            for number, voxels in enumerate(lesions(visit.head, kind, size)):
                means = {name: values[voxels].mean() for name, values in fields.items()}
                rows[visit.noise, kind, size, visit.seed, number] = means
    return pd.DataFrame(rows).T.rename_axis(["noise", "kind", "size", "head", "lesion"])


def regional_noise(head: Head, error: np.ndarray, diameter: float) -> float:
    """The standard deviation of a map's error, averaged over a sphere anywhere in the brain."""
    return regional_error(error, head.mask, head.voxel, diameter)


@plots.styled()
def head_frames(head: Head, named: Mapping[str, np.ndarray]) -> Figure:
    """An axial and a sagittal cut through some volumes, each on its own scale."""
    fig, axes = plots.panels(2, len(named), 4.0, height_ratios=[1.45, 1])
    level, middle = richest_slice(head), head.mask.shape[0] // 2 + 1
    for (upper, lower), (name, volume) in zip(axes.T, named.items(), strict=True):
        top = np.percentile(volume, 99.9)
        plots.show(upper, volume[:, ::-1, level].T, name, top)
        drawn = plots.show(lower, volume[middle, ::-1, ::-1].T, "", top)
        fig.colorbar(drawn, ax=lower, location="bottom", label="kBq/mL", aspect=14)
    return fig


@plots.styled()
def by_lesion(values: pd.DataFrame, label: str, x_label: str, reference: float | None = None) -> Figure:
    """`values` has a column for each method, and is indexed by noise, kind of lesion and the abscissa."""
    levels = values.index.unique(0)
    fig, axes = plots.panels(len(levels), len(KINDS), 0.9 + 1.8 * len(levels), sharex=True, sharey=True, squeeze=False)
    for row, noise in zip(axes, levels, strict=True):
        for ax, kind in zip(row, KINDS, strict=True):
            sns.lineplot(values.loc[(noise, kind)], palette=COLOURS, dashes=False, marker="o", ms=3, mec=None, ax=ax)
            if reference is not None:
                ax.axhline(reference, color="black", linewidth=0.5)
            ax.set(title=kind.capitalize() if noise == levels[0] else "", xlabel=x_label)
            ax.set_ylabel(f"{label},\n{noise:.0%} noise")
            ax.label_outer()
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def held_out(scores: pd.DataFrame, errors: pd.DataFrame) -> Figure:
    """Both have a row for each scan and a column for each method."""
    fig, ax = plots.panels(height=3.1)
    names = method_names(Settings.fwhm)
    both = pd.DataFrame({"score": scores.stack(), "error": errors.stack()}).reset_index(names=["scan", "method"])
    sns.lineplot(both, x="error", y="score", units="scan", estimator=None, color="0.8", linewidth=0.7, zorder=0, ax=ax)
    palette = {name: plots.COLOURS[method] for method, name in names.items()}
    sns.scatterplot(both, x="error", y="score", hue=both.method.map(names), palette=palette, ax=ax)
    ax.legend(title=None)
    ax.set(xlabel="True RMSE, over plain Patlak's", ylabel="Held-out score")
    return fig
