"""One look for every figure: a colour per method, one scale for maps that are compared, errors centred on zero."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib as mpl
import matplotlib.patches
import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.image import AxesImage
from matplotlib.ticker import PercentFormatter

from tvpatlak.tv.grid import Grid, bounding_box

STYLE = Path(__file__).with_name("report.mplstyle")
WIDTH = 7.6  # inches
KI, MINUTES, ACTIVITY = "Ki (1/min)", "Minutes since injection", "Activity (kBq/mL)"
NAMES = {"patlak": "Patlak", "tv": "TV-Patlak", "gaussian": "Patlak-GF", "median": "Patlak-MF"}  # the paper's four
COLOURS = {"patlak": "#5f6670", "tv": "#d55e00", "gaussian": "#0173b2", "median": "#029e73", "joint": "#332288"}
PALETTE = {name: COLOURS[method] for method, name in NAMES.items()}
OTHERS = ["#332288", "#cc6677", "#44aa99", "#b8a132", "#882255", "#6699cc", "#117733"]  # for what is not a method
RIVALS = PALETTE | {"Gaussian": COLOURS["gaussian"], "Joint": COLOURS["joint"], "Joint, no refit": "#88aadd"}
RIVALS |= {"HYPR-LR": "#b8a132", "Non-local means": "#aa4499", "Direct Patlak": "#cc6677", "Kernel EM": "#44aa99"}
RIVALS |= {"Direct with kernel": "#117733", "best_gaussian": "#56b4e9"}
SPARE = ["#882255", "#b8a132", "#117733", "#cc6677", "#6699cc", "#44aa99", "#aa4499", "#000000"]  # for other methods
REGIONS = ["white", "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf"]
REGIONS += ["#8f9499", "#4d5157", "#dcdcdc", "#9edae5", "#bcbd22", "tan"]


@contextmanager
def styled() -> Iterator[None]:
    """The report's style, over Matplotlib's defaults, for a block or as a decorator.

    The caller's settings come back.
    """
    with mpl.style.context(["default", STYLE, {"axes.prop_cycle": cycler(color=OTHERS)}]):
        yield


class Plot(Figure):
    """A figure that Jupyter can show without pyplot, and so under any backend."""

    def draw(self, renderer: Any) -> None:
        with styled():  # ticks are made only now
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        with styled():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


@styled()
def panels(rows: int = 1, columns: int = 1, height: float = 2.9, **options: Any) -> tuple[Figure, Any]:
    fig = Plot(figsize=(WIDTH if rows * columns > 1 else 0.75 * WIDTH, height), layout="constrained")
    return fig, fig.subplots(rows, columns, **options)


def plain(name: str, width: int = 40) -> str:
    """A name made safe for Matplotlib, which reads $…$ as maths and leaves a name with a leading _ out of a legend.

    A letter that the font lacks is given by its number in Unicode, since all such would be drawn as boxes.
    """
    font = get_font(findfont("DejaVu Sans"))
    letters = (one if one.isspace() or font.get_char_index(ord(one)) else f"<{ord(one):X}>" for one in name)
    return "\u200b" + fill("".join(letters), width).replace("$", r"\$")


def legend_below(fig: Figure, columns: int) -> None:
    """The last panel's legend, in place of one in each."""
    fig.legend(*fig.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    for ax in fig.axes:
        if legend := ax.get_legend():
            legend.remove()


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


@styled()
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


def maps_and_errors(grid: Grid, maps: Mapping[str, np.ndarray], truth: np.ndarray, top: float = 0.0) -> Figure:
    """The truth and each map, above its relative error. `top` is the highest Ki of the scale."""
    pictures = {name: picture(grid, values) for name, values in {"Truth": truth, **maps}.items()}
    relative = [values / truth - 1 for values in maps.values()]
    errors = [(f"error {np.abs(error).mean():.3f}", picture(grid, error)) for error in relative]
    return above_errors(pictures, top or 1.3 * truth.max(), errors, 0.6, "Relative error")


@styled()
def above_errors(
    pictures: Mapping[str, np.ndarray], top: float, errors: Sequence[tuple[str, np.ndarray]], reach: float, label: str
) -> Figure:
    """Pictures of Ki. Under each but the first stands one of the `errors`, which are titles and pictures of shares."""
    height, width = errors[0][1].shape
    fig, (upper, lower) = panels(2, len(pictures), 2 * (WIDTH - 1.2) / len(pictures) * height / width + 0.65)
    for ax, (name, image) in zip(upper, pictures.items(), strict=True):
        ki = show(ax, image, name, top)
    lower[0].set_axis_off()
    for ax, (title, image) in zip(lower[1:], errors, strict=True):
        error = show(ax, image, title, reach, signed=True)
    fig.colorbar(ki, ax=upper, label=KI, shrink=0.9, aspect=14)
    fig.colorbar(error, ax=lower, label=label, shrink=0.9, aspect=14, format=PercentFormatter(1))
    return fig


@styled()
def regions(named: Mapping[str, np.ndarray], names: tuple[str, ...]) -> Figure:
    """Label images with one legend."""
    fig, axes = panels(1, len(named), 3.5)
    for ax, (title, labels) in zip(axes, named.items(), strict=True):
        show(ax, labels, title, len(REGIONS), cmap=mpl.colors.ListedColormap(REGIONS))
    present = np.unique(np.concatenate([labels.ravel() for labels in named.values()]))
    patches = [mpl.patches.Patch(color=REGIONS[n], label=names[n]) for n in present if n]
    fig.legend(handles=patches, loc="outside right center")
    return fig


def maps(grid: Grid, named: Mapping[str, np.ndarray], top: float, columns: int = 0) -> Figure:
    """Fields on one scale, under their names."""
    return images({name: picture(grid, values) for name, values in named.items()}, KI, top, columns)
