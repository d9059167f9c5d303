"""Figures of Part II, as the released chapters drew them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from scipy import ndimage

from tvpatlak._released.scanned import Scanned
from tvpatlak.beyond.figures import COLOURS
from tvpatlak.beyond.phantoms.body import TUMOUR, Body
from tvpatlak.beyond.phantoms.head import KINDS, Head
from tvpatlak.metrics import rmse
from tvpatlak.report import plots
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.quality.sections import method_names
from tvpatlak.simulation.measuring import column
from tvpatlak.tv.grid import Grid, bounding_box

ZOOM = 4  # pixels to a voxel, where a picture is interpolated


def head_maps(head: Head, maps: Mapping[str, np.ndarray]) -> Figure:
    """One axial slice of the truth and of each map, above its error."""
    grid, level, mean = Grid(head.mask), richest_slice(head), head.truth.mean()
    box = bounding_box(head.mask[:, :, level], 1)

    def cut(values: np.ndarray) -> np.ndarray:
        return grid.image(values.astype(float), np.nan)[:, :, level][box][:, ::-1].T

    pictures = {name: cut(values) for name, values in {"Noise-free": head.truth, **maps}.items()}
    errors = [(f"RMSE {rmse(ki, head.truth):.3f}", cut((ki - head.truth) / mean)) for ki in maps.values()]
    return plots.above_errors(pictures, 2 * mean, errors, 0.4, "Error, over the mean")


def scanned_maps(scanned: Scanned, maps: Mapping[str, np.ndarray]) -> Figure:
    """One slice of the truth and of each map, above its error. They are interpolated, as in a viewer."""
    truth, level = scanned.truth(), richest_slice(scanned.head)
    box = bounding_box(scanned.mask[level], 1)
    inside = scanned.mask[level][box]
    nearest = tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))
    outline = ndimage.gaussian_filter(np.kron(inside, np.ones((ZOOM, ZOOM))), ZOOM) > 0.5

    def cut(values: np.ndarray) -> np.ndarray:
        image = Grid(scanned.mask).image(values)[level][box][nearest]
        return np.where(outline, ndimage.zoom(image, ZOOM, mode="nearest", grid_mode=True), np.nan)[:, ::-1].T

    pictures = {name: cut(values) for name, values in {"Noise-free": truth, **maps}.items()}
    errors = [(f"RMSE {rmse(ki, truth):.3f}", cut((ki - truth) / truth.mean())) for ki in maps.values()]
    return plots.above_errors(pictures, 2 * truth.mean(), errors, 0.4, "Error, over the mean")


@plots.styled()
def bias_by_noise(curves: Mapping[float, pd.DataFrame]) -> Figure:
    """For each dose, points of `bias` and `noise` by `method`. A dot marks the one that it `chose`."""
    fig, axes = plots.panels(1, len(curves), 3.7)
    for ax, (dose, points) in zip(axes, curves.items(), strict=True):
        points = points.assign(bias=100 * points.bias, noise=100 * points.noise)
        for name, curve in points.groupby("method", sort=False):
            marked = {"marker": "o", "markersize": 5, "markevery": list(curve.chose)}
            ax.plot(curve.noise, curve.bias, color=COLOURS[name], linewidth=1.2, label=name, **marked)
        right, top = 1.5 * points[points.chose][["noise", "bias"]].max()
        ax.set(title=counts(dose), xlabel="Noise (% of the mean Ki)", xlim=(0, right), ylim=(0, top))
    axes[0].set_ylabel("RMS bias (% of the mean Ki)")
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def lesions(summary: pd.DataFrame, methods: Sequence[str]) -> Figure:
    """The contrast and the detectability of each kind of lesion, with their intervals, at each dose."""
    fig, axes = plots.panels(2, len(KINDS), 5.2, sharey=True)
    for row, (measure, label) in zip(axes, {"contrast": "Contrast recovery", "d": "d′"}.items(), strict=True):
        for ax, kind in zip(row, KINDS, strict=True):
            name = column(measure, kind)
            for order, (dose, rows) in enumerate(summary.groupby("true_counts", sort=False)):
                own, places = rows.set_index("method").loc[methods], np.arange(len(methods)) + 0.34 * order - 0.17
                colours = [COLOURS[method] for method in methods]
                ax.hlines(places, own[f"{name}_low"], own[f"{name}_high"], colours, linewidth=0.9)
                ax.scatter(own[name], places, 16, "white" if order else colours, edgecolors=colours, zorder=2)
                ax.plot([], "o", color="black", markerfacecolor="white" if order else "black", label=counts(dose))
            ax.axvline(1 if measure == "contrast" else 0, color="black", linewidth=0.5)
            ax.set(title=kind.capitalize(), xlabel=label, xlim=(0, 1.1 if measure == "contrast" else None))
    axes[0, 0].set_yticks(range(len(methods)), methods)
    axes[0, 0].invert_yaxis()
    plots.legend_below(fig, 2)
    return fig


def counts(dose: float) -> str:
    return f"{dose / 1e6:g} million counts"


@plots.styled()
def body_maps(body: Body, maps: Mapping[str, np.ndarray]) -> Figure:
    """The highest Ki from back to front, in the truth and in each map."""
    grid, named = Grid(body.mask), {"Noise-free": body.truth, **maps}
    highest = {name: np.fmax.reduce(grid.image(ki.astype(float), np.nan), axis=1).T for name, ki in named.items()}
    return plots.images(highest, plots.KI, TUMOUR.ki, origin="lower")


def richest_slice(head: Head) -> int:
    """The axial slice that shows most of the lesions, and the most kinds."""
    shown = [sum(head.inside(one) for one in head.lesions if one.kind == kind) for kind in KINDS]
    return int(np.sum([np.sum(share, axis=(0, 1)) ** 0.3 for share in shown], axis=0).argmax())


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
