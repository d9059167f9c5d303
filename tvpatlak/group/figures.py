"""The figures of a study: every scan's value in each region, and the differences between two groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tvpatlak.group.statistics import FALSE_DISCOVERY_RATE
from tvpatlak.html import plots

ROW, AROUND = 0.3, 1.2  # inches for each region, and for the axis and the legend
MOST_VECTORS = 3000  # with more points, a PDF file holds them as an image
END = 27  # letters that are kept at each end of a long name
DOUBTFUL = "Warned of, or overruled"


@plots.styled()
def points(scans: pd.DataFrame, groups: Sequence[str], label: str) -> Figure:
    """`scans` has a row for each point, with its region, value and group, and whether it `is_doubtful`."""
    import seaborn as sns  # which takes a second to load

    regions = list(scans.region.unique())
    fig, ax = _by_region(regions, label)
    lane = 0.7 / len(groups)
    place = scans.region.map(regions.index) + lane * (scans.group.map(groups.index) - (len(groups) - 1) / 2)
    place += lane * np.random.default_rng(0).uniform(-0.25, 0.25, len(scans))
    names = {name: plots.plain(name, 24) for name in groups}
    colours = plots.OTHERS if len(groups) <= len(plots.OTHERS) else sns.color_palette("husl", len(groups))
    sns.scatterplot(
        x=scans.value.to_numpy(),
        y=place.to_numpy(),
        hue=scans.group.map(names).to_numpy(),
        palette=dict(zip(names.values(), colours, strict=False)),
        hue_order=list(names.values()),
        s=16 if len(scans) < 40 * len(regions) else 4,
        linewidth=0,
        alpha=0.75,
        rasterized=len(scans) > MOST_VECTORS,
        legend=len(groups) > 1,
        ax=ax,
    )
    if scans.is_doubtful.any():
        marked = (scans.value[scans.is_doubtful], place[scans.is_doubtful])
        ax.scatter(
            *marked,
            s=42,
            marker="s",
            c="none",
            edgecolors="black",
            linewidths=0.7,
            label=DOUBTFUL,
            rasterized=len(scans) > MOST_VECTORS,
        )
    if ax.get_legend_handles_labels()[0]:
        plots.legend_below(fig, 3)
    return fig


@plots.styled()
def differences(changes: pd.DataFrame, label: str) -> Figure:
    """`changes` has a row for each region: its name, its q, and its difference with `low` and `high`, as shares."""
    fig, ax = _by_region(list(changes["name"]), label)
    places, is_found = np.arange(len(changes)), (changes.q <= FALSE_DISCOVERY_RATE).to_numpy()
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.hlines(places, changes.low, changes.high, color=plots.OTHERS[0])
    for chosen, face, sign in ((is_found, plots.OTHERS[0], "≤"), (~is_found, "white", ">")):
        name = f"q {sign} {FALSE_DISCOVERY_RATE}"
        ax.plot(changes.difference[chosen], places[chosen], "o", color=plots.OTHERS[0], mfc=face, ms=6, label=name)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.locator_params(axis="x", nbins=6)
    plots.legend_below(fig, 2)
    return fig


def _shortened(name: str) -> str:
    """Both ends stay, since either may be what tells the left from the right."""
    return name if len(name) <= 2 * END + 1 else f"{name[:END]}…{name[-END:]}"


def _by_region(regions: Sequence[str], label: str) -> tuple[Figure, Axes]:
    fig, ax = plots.panels(height=AROUND + ROW * len(regions))
    ax.set_yticks(range(len(regions)), [plots.plain(_shortened(name), 30) for name in regions])
    ax.set(ylim=(len(regions) - 0.5, -0.5), xlabel=plots.plain(label, 46))
    ax.tick_params(axis="y", length=0)
    for row in range(0, len(regions), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    return fig, ax
