"""The layout of the figures of the report's second part. The chapters compute what they show."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tvpatlak.html import plots
from tvpatlak.input_function import InputFunction
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import Search

COLOURS = plots.RIVALS | {"Composite": "#cc6677", "Loss, PSF and composite": "#882255"}


@plots.styled()
def risk(grid: Grid, fields: Mapping[str, np.ndarray], search: Search, actual: pd.Series) -> Figure:
    """Fields of noise, and the estimated error beside the `actual` one, which is by α."""
    fig, (*images, ax) = plots.panels(1, 3, 2.6, width_ratios=[1, 1, 1.4])
    for image, (name, field) in zip(images, fields.items(), strict=True):
        title = f"{name}\nRMS {field.std():.4f}"
        drawn = plots.show(image, plots.picture(grid, field), title, 3 * search.noise, signed=True)
    fig.colorbar(drawn, ax=images, label=plots.KI, shrink=0.8)
    ax.semilogx(actual.index, actual, color="black", label="Actual")
    ax.plot(search.alphas, search.risks, "o", color=plots.COLOURS["tv"], label="Estimated")
    if np.isfinite(search.alpha):
        ax.axvline(search.alpha, color=plots.COLOURS["tv"], linewidth=0.7)
    ax.set(xlabel="α", ylabel="Squared error over Patlak's")
    ax.legend()
    return fig


@plots.styled()
def rules(means: pd.DataFrame) -> Figure:
    """The error of each rule for α.

    `means` has a column for each rule, and is indexed by shape, reconstruction and count scale.
    """
    rows = len(means.index.unique(0))
    fig, axes = plots.panels(rows, 3, 0.7 + 2.1 * rows, sharex=True, sharey=True, squeeze=False)
    colours = [plots.COLOURS["tv"], *plots.OTHERS[:4], plots.COLOURS["patlak"]]
    for ax, ((shape, name), part) in zip(axes.flat, means.groupby(level=[0, 1], sort=False), strict=True):
        ax.axhspan(0, 10, color="0.92")
        for rule, colour in zip(means, colours, strict=True):
            style, order = ":" if rule == "No smoothing" else "o-", 3 if rule == "Automatic" else 2
            ax.semilogx(
                part.index.get_level_values(2), 100 * (part[rule] - 1), style, c=colour, label=rule, zorder=order
            )
        ax.set(title=f"{name}, {shape}", xlabel="Count scale", ylabel="RMSE above the best α's")
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(-0.7, max(1000, 130 * means.max().max()))
        ax.set_yticks([0, 5, 10, 100, 1000], ["0%", "5%", "10%", "100%", "1000%"])
        ax.minorticks_off()
        ax.label_outer()
    plots.legend_below(fig, 3)
    return fig


@plots.styled()
def by_tumour(biases: pd.DataFrame) -> Figure:
    """The bias in tumours by their size. `biases` has a column for each method, and a row for each tumour."""
    import seaborn as sns  # which takes a second to load

    fig, ax = plots.panels(height=3.2)
    tidy = biases.rename_axis(columns="method").stack().reset_index(name="bias")
    ax.axhline(0, color="black", linewidth=0.5)
    sns.stripplot(
        tidy, x="diameter", y="bias", hue="method", palette=COLOURS, dodge=True, jitter=False, alpha=0.6, ax=ax
    )
    ax.set(xlabel="Diameter of the tumour (mm)", ylabel="Error of its mean Ki")
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def contrast_by_noise(curves: Mapping[int, Mapping[str, list[tuple[float, float]]]]) -> Figure:
    """For each diameter of lesion and each method, pairs of noise and contrast recovery."""
    fig, axes = plots.panels(1, len(curves), 3.2, sharey=True)
    for ax, (diameter, methods) in zip(axes, curves.items(), strict=True):
        for name, points in methods.items():
            ax.plot(*np.transpose(points), ".-", color=COLOURS[name], label=name)
        ax.set(xlabel="Noise (%)", title=f"{diameter} mm lesions", xlim=(0, None), ylim=(0, 1.1))
    axes[0].set_ylabel("Contrast recovery")
    plots.legend_below(fig, 3)
    return fig


@plots.styled()
def pools(results: Mapping[str, FittedScan], plasma: InputFunction) -> Figure:
    """For each vessel: its image-derived input function (IDIF), the same with samples, and the true `plasma`."""
    fig, axes = plots.panels(1, len(results), 3.0, sharey=True)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        assert result.pool is not None
        ax.plot(plasma.time, plasma.activity, color="black", linewidth=0.8, label="True plasma")
        ax.plot(result.frames.middle, result.pool.mean, "+", color=plots.OTHERS[2], label="Pool")
        ax.plot(result.samples.time, result.samples.activity, "o", color=plots.OTHERS[1], label="Samples")
        ax.plot(result.plasma.time, result.plasma.activity, color=plots.OTHERS[0], label="Input used")
        ax.set(title=name, xlabel=plots.MINUTES, xscale="log", yscale="log", xlim=(0.3, 60), ylim=(1, 100))
        ax.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
    axes[0].set_ylabel(plots.ACTIVITY)
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def race(ours: np.ndarray, theirs: np.ndarray, goal: float, peer: str) -> Figure:
    """How fast two solvers converge. Each has a row of seconds and distance for each of its runs."""
    fig, ax = plots.panels()
    ax.loglog(*ours.T, "o-", color=plots.COLOURS["tv"], label="tvpatlak")
    ax.loglog(*theirs.T, "o-", color=plots.OTHERS[0], label=peer)
    ax.axhline(goal, color="black", linewidth=0.6)
    ax.set(xlabel="Time (s)", ylabel="Distance to the exact solution")
    ax.legend()
    return fig
