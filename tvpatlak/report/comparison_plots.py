"""The plots of a comparison, offered as `tvpatlak.plot`. Each returns a Matplotlib figure.

maps      the truth and each method's map, above its error
sweep     a measure against a varied parameter
curves    bias against noise
regions   the bias in each tissue
lesions   the contrast and the detectability of each kind of lesion
"""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak.estimators.scans import as_ras
from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.intervals import Interval
from tvpatlak.experiment.measuring import column
from tvpatlak.experiment.outcomes import Outcome
from tvpatlak.experiment.sweep import as_text
from tvpatlak.html import plots
from tvpatlak.html.plots import plain
from tvpatlak.metrics import rmse
from tvpatlak.simulation.subjects import Truth
from tvpatlak.tv.grid import bounding_box

LABELS = {
    "abs_error": "Mean absolute relative error",
    "rmse": "RMSE, over the mean Ki",
    "noise": "Noise, over the mean Ki",
    "rms_bias": "RMS bias, over the mean Ki",
}
# What a parameter is called on an axis and in a title, and its unit.
WORDS = {
    "t_star": ("t*", "min"),
    "t_end": ("End of the scan", "min"),
    "true_counts": ("True counts from 55 to 60 min", ""),
    "count_scale": ("Count scale", ""),
    "alpha": ("Strength α", ""),
    "angles": ("Projection angles", ""),
    "em_iterations": ("MLEM iterations", ""),
    "osem_iterations": ("OSEM iterations", ""),
    "filter_fwhm": ("Post-filter", "mm"),
    "frame_seconds": ("Frames", "s"),
    "plasma": ("Input function", ""),
    "rates": ("Rate constants", ""),
    "scan_noise": ("Noise of the liver", ""),
    "voxel": ("Voxel size", "mm"),
    "slab": ("Slab", "mm"),
}
MOST_PANELS = 24
WIDE_RANGE = 8  # values that span this factor get a logarithmic axis
MARKERS = "osD^vP<>Xh"


def maps(comparison: Comparison, methods: Sequence[str] | None = None, setting: int = 0) -> Figure:
    """The first map of each method. `setting` counts the cases and combinations in the order of the table."""
    outcomes = _chosen(comparison.outcomes[setting], methods)
    top = max(_top(row[0].truths[0]) for row in comparison.outcomes)  # one scale for all settings
    return beside_the_truth(outcomes[0].truths[0], {one.method.name: one.first for one in outcomes}, top)


def _top(truth: Truth) -> float:
    """The highest Ki of a colour scale."""
    return 1.3 * truth.ki.max() if truth.grid.mask.ndim == 2 else 1.15 * float(np.percentile(truth.ki, 99))


def beside_the_truth(truth: Truth, fields: Mapping[str, np.ndarray], top: float = 0.0) -> Figure:
    """Any maps of one subject, each given as Ki in the mask."""
    named = {plain(name, 14): ki for name, ki in fields.items()}
    if truth.grid.mask.ndim == 2:
        return plots.maps_and_errors(truth.grid, named, truth.ki, top)
    pictures = {name: cut(truth, ki) for name, ki in {"Truth": truth.ki, **named}.items()}
    errors = [
        (f"RMSE {rmse(ki, truth.ki):.3f}", cut(truth, (ki - truth.ki) / truth.ki.mean())) for ki in named.values()
    ]
    return plots.above_errors(
        pictures, top or _top(truth), errors, 0.4 if truth.cut == 2 else 1, "Error, over the mean"
    )


def cut(truth: Truth, values: np.ndarray) -> np.ndarray:
    """A picture of the slice that shows most of the lesions, with the subject's left on the left."""

    def slices(field: np.ndarray) -> np.ndarray:
        return np.moveaxis(as_ras(truth.grid.image(field.astype(float), np.nan), truth.orientation), truth.cut, 0)

    shown = 1e-6 * np.nansum(slices(np.ones(len(values))), axis=(1, 2))
    for kind in {lesion.kind for lesion in truth.lesions}:
        own = [voxels for lesion, voxels in truth.lesions.items() if lesion.kind == kind]
        marked = np.isin(np.arange(len(values)), np.concatenate(own))
        shown += np.nansum(slices(marked), axis=(1, 2)) ** 0.3  # so that a further kind counts for more than size
    picture = slices(values)[shown.argmax()].T[::-1]
    return picture[bounding_box(np.isfinite(picture), 1)]


@plots.styled()
def sweep(comparison: Comparison, name: str = "", measure: str = "") -> Figure:
    """A measure against a varied parameter, with a panel for each case and each value of the other parameters.

    By default, it shows the measure by which methods are ranked against the first varied parameter.
    """
    name, measure, table = name or next(iter(comparison.varied), ""), measure or comparison.criterion, comparison.table
    if name not in comparison.varied:
        raise InputError(f"The comparison does not vary '{name}'. {suggest(name, comparison.varied)}")
    if f"{measure}_se" not in table:
        raise InputError(
            f"There is no measure '{measure}'. {suggest(measure, [m for m in table if f'{m}_se' in table])}"
        )
    values = list(dict.fromkeys(table[name]))
    are_numbers = all(isinstance(value, Real) for value in values)
    places = {value: value if are_numbers else place for place, value in enumerate(values)}
    parts = _by_setting(comparison, table, leave_out=name)
    fig, axes = _panels(parts, sharey=True)
    for ax, (_, part) in zip(axes, parts, strict=True):
        for method, style in styles(comparison).items():
            own = part[part.method == method].assign(place=lambda rows: rows[name].map(places)).sort_values("place")
            ax.errorbar(own.place, own[measure], own[f"{measure}_se"].fillna(0), capsize=2, **style)
        if are_numbers and 0 < WIDE_RANGE * min(values) <= max(values):
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(NullLocator())
        shown = values if len(values) <= 6 or not are_numbers else sorted(values)[:: math.ceil(len(values) / 5)]
        ax.set_xticks([places[value] for value in shown], [plain(as_text(value), 14) for value in shown])
        ax.tick_params("x", labelrotation=90 * (not are_numbers and len(values) > 3))
        ax.set(xlabel=_axis_label(name), ylabel=_if_leftmost(ax, LABELS.get(measure) or _words(measure)[0]))
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def curves(comparison: Comparison) -> Figure:
    """Bias against noise, as each method's smoothing varies. A marker shows the setting that the table has."""
    if comparison.curves.empty:
        raise InputError(
            "Bias and noise can be told apart only between draws. Give 2 or more realizations, with noise."
        )
    parts = _by_setting(comparison, comparison.curves)
    fig, axes = _panels(parts, sharex=True, sharey=True)
    marked = comparison.curves[comparison.curves.chosen]
    # Plain Patlak may lie far beyond the rest, and is then left outside.
    right = max(min(1.25 * own.noise.max(), 3 * own.noise.median()) for _, own in _by_setting(comparison, marked))
    for ax, (_, part) in zip(axes, parts, strict=True):
        for method, style in styles(comparison).items():
            own = part[part.method == method]
            ax.plot(own.noise, own.rms_bias, markevery=list(own.chosen), **style)
        ax.set(xlim=(0, right or None), ylim=(0, 1.6 * marked.rms_bias.max() or None), xlabel=LABELS["noise"])
        ax.set_ylabel(_if_leftmost(ax, LABELS["rms_bias"]))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        ax.locator_params(nbins=5)
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def regions(comparison: Comparison) -> Figure:
    """The error of each tissue's mean, with its standard error."""
    table = comparison.regions
    parts, names = _by_setting(comparison, table), list(dict.fromkeys(table.region))
    fig, axes = _panels(parts, height=0.9 + 0.42 * len(names), sharex=True, sharey=True)
    offsets = np.linspace(-0.3, 0.3, len(comparison.methods) + 2)[1:-1]
    for ax, (_, part) in zip(axes, parts, strict=True):
        ax.axvline(0, color="black", linewidth=0.5)
        for offset, (method, style) in zip(offsets, styles(comparison).items(), strict=True):
            own = part[part.method == method]
            ax.errorbar(own.bias, own.region.map(names.index) + offset, xerr=own.bias_se, linestyle="", **style)
        ax.set(
            xlabel="Error of the mean Ki", yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5)
        )
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.locator_params("x", nbins=4)
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def lesions(comparison: Comparison) -> Figure:
    """Contrast recovery and d′ of each kind of lesion, with 95% intervals, in the first four settings."""
    rows = comparison.outcomes[:4]
    kinds = list(dict.fromkeys(lesion.kind for lesion in rows[0][0].truths[0].lesions))
    if not kinds or not comparison.contrast:
        raise InputError("This comparison has measured no contrast. That takes the phantom 'head' or 'body'.")
    names, colours = [one.name for one in comparison.methods], [style["color"] for style in styles(comparison).values()]
    fig, axes = plots.panels(
        2, len(kinds), 2 + 0.17 * len(names) * max(len(rows), 2), sharex="row", sharey=True, squeeze=False
    )
    for panels, (measure, label) in zip(axes, {"contrast": "Contrast recovery", "d": "d′"}.items(), strict=True):
        for ax, kind in zip(panels, kinds, strict=True):
            for order, outcomes in enumerate(rows):
                found = [Interval.of(one.rows[column(measure, kind)]) for one in outcomes]
                places, marker = np.arange(len(names)) + 0.7 * ((order + 0.5) / len(rows) - 0.5), MARKERS[order]
                ax.hlines(places, [one.low for one in found], [one.high for one in found], colours, linewidth=0.9)
                faces = "white" if order % 2 else colours
                ax.scatter([one.mean for one in found], places, 16, faces, marker, edgecolors=colours, zorder=2)
                face, title = "white" if order % 2 else "black", _title(comparison, outcomes[0].trial.key)
                ax.plot([], marker, color="black", markerfacecolor=face, label=title)
            ax.axvline(1 if measure == "contrast" else 0, color="black", linewidth=0.5)
            ax.set(title=kind.capitalize(), xlabel=label)
        panels[0].set_xlim(min(0, panels[0].get_xlim()[0]), max(panels[0].get_xlim()[1], 1.1))
    axes[0, 0].set_yticks(range(len(names)), map(plain, names))
    axes[0, 0].invert_yaxis()
    if len(rows) > 1:
        plots.legend_below(fig, 2)
    return fig


def styles(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """One colour for each method throughout, and a marker that tells methods apart without it."""
    known = {**plots.COLOURS, **plots.RIVALS}
    taken = [known[one.name] for one in comparison.methods if one.name in known]
    spare = cycle([colour for colour in plots.SPARE if colour not in taken] or plots.SPARE)
    return {
        one.name: {"color": known.get(one.name) or next(spare), "marker": marker, "label": plain(one.name, 24)}
        | {"markersize": 4.5, "linewidth": 1.2}
        for one, marker in zip(comparison.methods, cycle(MARKERS))
    }


def _chosen(outcomes: Sequence[Outcome], names: Sequence[str] | None) -> list[Outcome]:
    by_name = {one.method.name: one for one in outcomes}
    for name in names or ():
        if name not in by_name:
            raise InputError(f"The comparison has no method '{name}'. {suggest(name, by_name)}")
    return [by_name[name] for name in names or by_name]


def _by_setting(comparison: Comparison, table: pd.DataFrame, leave_out: str = "") -> list[tuple[str, pd.DataFrame]]:
    """The title and the rows of each panel."""
    keys = [name for name in ("case", *comparison.varied) if name != leave_out]
    groups = list(table.groupby(keys, sort=False))[:MOST_PANELS]
    return [(_title(comparison, dict(zip(keys, values, strict=True))), part) for values, part in groups]


def _title(comparison: Comparison, setting: Mapping[str, Any]) -> str:
    has_cases = len({trial.case for trial in comparison.trials}) > 1
    shown = {name: value for name, value in setting.items() if name != "case" or has_cases}
    words = {name: "{0} {2} {1}".format(*_words(name), as_text(value)).strip() for name, value in shown.items()}
    if "true_counts" in words:
        words["true_counts"] = f"{setting['true_counts'] / 1e6:g} million counts"
    return plain(", ".join(words.values()), 32)


def _words(name: str) -> tuple[str, str]:
    return WORDS.get(name, (name.replace("_", " ").capitalize(), ""))


def _axis_label(name: str) -> str:
    words, unit = _words(name)
    return f"{words} ({unit})" if unit else words


def _if_leftmost(ax: Axes, label: str) -> str:
    place = ax.get_subplotspec()
    return label if place and place.is_first_col() else ""


def _panels(parts: Sequence[tuple[str, Any]], height: float = 2.7, **options: Any) -> tuple[Figure, list[Axes]]:
    columns = 2 if len(parts) == 4 else min(len(parts), 3)
    rows = math.ceil(len(parts) / columns)
    fig, axes = plots.panels(rows, columns, 0.8 + height * rows, squeeze=False, **options)
    for ax in axes.flat[len(parts) :]:
        ax.remove()
    for ax, (title, _) in zip(axes.flat, parts, strict=False):
        ax.set_title(title)
    return fig, list(axes.flat[: len(parts)])
