"""One look for every figure: a colour per method, one scale for maps that are compared, errors centred on zero."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.patches
import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import PercentFormatter

from tvpatlak.tv.grid import Grid, bounding_box

WIDTH = 7.6  # inches
KI, MINUTES, ACTIVITY = "Ki (1/min)", "Minutes since injection", "Activity (kBq/mL)"
NAMES = {"patlak": "Patlak", "tv": "TV-Patlak", "gaussian": "Patlak-GF", "median": "Patlak-MF"}  # the paper's four
COLOURS = {"patlak": "#5f6670", "tv": "#d55e00", "gaussian": "#0173b2", "median": "#029e73", "joint": "#332288"}
OTHERS = ["#332288", "#cc6677", "#44aa99", "#b8a132", "#882255", "#6699cc", "#117733"]  # for what is not a method
REGIONS = ["white", "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf"]
REGIONS += ["#8f9499", "#4d5157", "#dcdcdc", "#9edae5", "#bcbd22", "tan"]

mpl.style.use(Path(__file__).with_name("report.mplstyle"))
mpl.rcParams["axes.prop_cycle"] = cycler(color=OTHERS)


class Plot(Figure):
    """A figure that Jupyter can show without pyplot, and so under any backend."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(rows: int = 1, columns: int = 1, height: float = 2.9, **options: Any) -> tuple[Figure, Any]:
    fig = Plot(figsize=(WIDTH if rows * columns > 1 else 0.75 * WIDTH, height), layout="constrained")
    return fig, fig.subplots(rows, columns, **options)


def picture(grid: Grid, values: np.ndarray) -> np.ndarray:
    """A field as an image cropped to the brain, blank outside it."""
    return grid.image(values.astype(float), np.nan)[bounding_box(grid.mask, 2)]


def show(ax: Axes, image: np.ndarray, title: str, top: float, *, signed: bool = False, **options: Any) -> AxesImage:
    colours = mpl.colormaps["RdBu_r" if signed else "inferno"].with_extremes(bad="#d9d9d9" if signed else "black")
    ax.set_title(title)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    options = {"cmap": colours, "vmin": -top if signed else 0, "vmax": top, "interpolation": "nearest", **options}
    return ax.imshow(image, **options)


def images(named: Mapping[str, np.ndarray], label: str, top: float, columns: int = 0, **options: Any) -> Figure:
    """Images on one scale, under their names."""
    columns = columns or len(named)
    rows = math.ceil(len(named) / columns)
    height, width = next(iter(named.values())).shape
    side = min((WIDTH - 0.9) / columns, 2.5)
    fig = Plot(figsize=(side * columns + 0.9, rows * (side * height / width + 0.25)), layout="constrained")
    axes = fig.subplots(rows, columns, squeeze=False)
    drawn = [show(ax, image, name, top, **options) for ax, (name, image) in zip(axes.flat, named.items(), strict=False)]
    for ax in axes.flat[len(named) :]:
        ax.set_axis_off()
    fig.colorbar(drawn[0], ax=axes, label=label, shrink=0.85 / rows**0.5, aspect=18)
    return fig


def maps_and_errors(grid: Grid, maps: Mapping[str, np.ndarray], truth: np.ndarray) -> Figure:
    """The truth and each map, above its relative error."""
    height, width = picture(grid, truth).shape
    fig, axes = panels(2, len(maps) + 1, 2 * (WIDTH - 1.2) / (len(maps) + 1) * height / width + 0.65)
    ki = show(axes[0, 0], picture(grid, truth), "Truth", 1.3 * truth.max())
    axes[1, 0].set_axis_off()
    for (upper, lower), (name, values) in zip(axes.T[1:], maps.items(), strict=True):
        relative = values / truth - 1
        show(upper, picture(grid, values), name, 1.3 * truth.max())
        error = show(lower, picture(grid, relative), f"error {np.abs(relative).mean():.3f}", 0.6, signed=True)
    fig.colorbar(ki, ax=axes[0], label=KI, shrink=0.9, aspect=14)
    fig.colorbar(error, ax=axes[1], label="Relative error", shrink=0.9, aspect=14, format=PercentFormatter(1))
    return fig


def histogram(ax: Axes, errors: Mapping[str, np.ndarray]) -> None:
    """Counts of relative errors for each method. Those beyond the axis fall in its end bins."""
    edges = np.linspace(-0.8, 0.8, 65)
    for method, values in errors.items():
        counts, _ = np.histogram(np.clip(values, edges[0], edges[-1]), edges)
        ax.stairs(counts, edges, color=COLOURS[method], label=NAMES[method], linewidth=1.3)
    ax.axvline(0, color="black", linewidth=0.5)
    ax.set(xlabel="Relative error of Ki", ylabel="Voxels", xticks=[-0.6, -0.3, 0, 0.3, 0.6])
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def comparison(grid: Grid, truth: np.ndarray, cases: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """The layout of the paper's Figures 1 and 2: per case, errors over all realizations and the maps of the first."""
    fig, axes = panels(len(cases), 3, 2.05 * len(cases), width_ratios=[1.7, 1, 1], squeeze=False)
    for (left, *others), (title, maps) in zip(axes, cases.items(), strict=True):
        histogram(left, {method: maps[method] / truth - 1 for method in ("patlak", "tv")})
        left.set_title(title, loc="left")
        for ax, method in zip(others, ("patlak", "tv"), strict=True):
            drawn = show(ax, picture(grid, maps[method][0]), NAMES[method], 1.3 * truth.max())
    axes[0, 0].legend()
    for ax in axes[:-1, 0]:
        ax.set_xlabel("")
    fig.colorbar(drawn, ax=axes[:, 1:], label=KI, shrink=0.5)
    return fig


def regions(named: Mapping[str, np.ndarray], names: tuple[str, ...]) -> Figure:
    """Label images with one legend."""
    fig, axes = panels(1, len(named), 3.5)
    for ax, (title, labels) in zip(axes, named.items(), strict=True):
        show(ax, labels, title, len(REGIONS), cmap=mpl.colors.ListedColormap(REGIONS))
    present = np.unique(np.concatenate([labels.ravel() for labels in named.values()]))
    patches = [mpl.patches.Patch(color=REGIONS[n], label=names[n]) for n in present if n]
    fig.legend(handles=patches, loc="outside right center")
    return fig


def _nearest(allowed: np.ndarray, place: float) -> int:
    distance = np.abs(np.arange(len(allowed)) - place)
    return int(np.argmin(np.where(allowed, distance, np.inf)))


def three_views(
    volumes: Mapping[str, np.ndarray], spacing: Sequence[float] | np.ndarray, label: str, top: float, **options: Any
) -> Figure:
    """Axial, coronal and sagittal cuts through volumes whose axes run upwards, backwards and to the right."""
    nz, ny, nx = next(iter(volumes.values())).shape
    sides = np.array([nz, ny, nx]) * spacing
    z, y, x = np.maximum(sides, 0.15 * sides.max())
    ratios = np.array([x / y, x / z, y / z])
    height = min((WIDTH - 1.3) / ratios.sum(), 2.4)
    fig, axes = panels(len(volumes), 3, len(volumes) * (height + 0.05) + 0.3, width_ratios=ratios, squeeze=False)
    for row, (name, volume) in zip(axes, volumes.items(), strict=True):
        # Cuts near the middle that meet the mask; the sagittal one is moved off the fissure between the hemispheres.
        filled = np.isfinite(volume)
        z = _nearest(filled.any(axis=(1, 2)), nz // 2)
        y = _nearest(filled.any(axis=(0, 2)), ny // 2)
        x = _nearest(filled.any(axis=(0, 1)), 0.62 * nx)
        cuts = (volume[z], volume[::-1, y], volume[::-1, :, x])
        aspects = (spacing[1] / spacing[2], spacing[0] / spacing[2], spacing[0] / spacing[1])
        for ax, cut, aspect, title in zip(row, cuts, aspects, ("Axial", "Coronal", "Sagittal"), strict=True):
            drawn = show(ax, cut, title if ax in axes[0] else "", top, aspect=aspect, **options)
        row[0].set_ylabel(name)
    fig.colorbar(drawn, ax=axes, label=label, shrink=0.85 / len(volumes) ** 0.5, aspect=18)
    return fig


def poses(
    minutes: np.ndarray, found: np.ndarray, displacements: np.ndarray | None = None, true: np.ndarray | None = None
) -> Figure:
    """Six parameters for each frame, and perhaps its displacement. The `true` ones, if known, are drawn as lines."""
    fig, (shifts, turns, *total) = panels(1, 2 if displacements is None else 3, 2.6, sharex=True)
    for ax, columns, unit, label in (
        (shifts, range(3), 1, "Shift (mm)"),
        (turns, range(3, 6), 180 / np.pi, "Turn (°)"),
    ):
        for column, name, colour in zip(columns, "xyz", OTHERS, strict=False):
            ax.plot(minutes, unit * found[:, column], ".-" if true is None else "o", color=colour, label=name)
            if true is not None:
                ax.plot(minutes, unit * true[:, column], color=colour, linewidth=0.8)
        reach = max(1, *np.abs(ax.get_ylim()))
        ax.set(xlabel=MINUTES, ylabel=label, ylim=(-reach, reach))
    for ax in total:
        ax.plot(minutes, displacements, ".-", color="black")
        ax.set(xlabel=MINUTES, ylabel="Displacement (mm)", ylim=(0, max(1, ax.get_ylim()[1])))
    shifts.legend(ncols=3, columnspacing=0.8, handlelength=1)
    return fig


def maps(grid: Grid, named: Mapping[str, np.ndarray], top: float, label: str = KI, columns: int = 0) -> Figure:
    """Fields on one scale, under their names."""
    return images({name: picture(grid, values) for name, values in named.items()}, label, top, columns)


def race(ours: np.ndarray, theirs: np.ndarray, goal: float, peer: str) -> Figure:
    """Each solver has a row of seconds and distance for each of its runs."""
    fig, ax = panels()
    ax.loglog(*ours.T, "o-", color=COLOURS["tv"], label="tvpatlak")
    ax.loglog(*theirs.T, "o-", color=OTHERS[0], label=peer)
    ax.axhline(goal, color="black", linewidth=0.6)
    ax.set(xlabel="Time (s)", ylabel="Distance to the exact solution")
    ax.legend()
    return fig
