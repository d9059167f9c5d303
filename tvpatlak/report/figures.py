"""The layout of the figures of the report's first part. The chapters compute what they show."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from textwrap import wrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tvpatlak.experiment.claims import Claim
from tvpatlak.frames import Frames
from tvpatlak.html import plots
from tvpatlak.html.plots import ACTIVITY
from tvpatlak.simulation.phantom import PIXEL, Phantom
from tvpatlak.simulation.protocol import INFERRED_UNIT, KBQ_PER_UNIT, PAPER_ALPHA, PAPER_ALPHA_RANGE, Protocol
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.lcurve import LCurve
from tvpatlak.tv.newton import NewtonResult

MARKERS = {"": "o", "kBq/mL": "s", "µCi/mL": "^"}
GOOD, BAD = "#2e7d4f", "#b3261e"


@plots.styled()
def anatomy(phantom: Phantom, true_ki: np.ndarray) -> Figure:
    """Three views of the T1 image, if there is one, and of the true Ki, which is given by label."""
    rows, columns = bounding_box(phantom.labels[phantom.working_slice] > 0, 4)
    volumes = {plots.KI: (true_ki[phantom.labels], 1.3 * true_ki.max(), "inferno")}
    if phantom.t1 is not None:
        volumes = {"T1 (arbitrary units)": (phantom.t1, phantom.t1.max(), "gray")} | volumes
    fig, axes = plots.panels(len(volumes), 3, 2.3 * len(volumes), width_ratios=[0.85, 1, 1.2], squeeze=False)
    aspect, off_centre = phantom.thickness / PIXEL, (columns.start + columns.stop) // 2 + 20
    for row, (label, (volume, top, colours)) in zip(axes, volumes.items(), strict=True):
        plots.show(row[0], volume[phantom.working_slice, rows, columns], "Working slice", top, cmap=colours)
        plots.show(row[1], volume[::-1, 128, columns], "Coronal", top, cmap=colours, aspect=aspect)
        drawn = plots.show(row[2], volume[::-1, rows, off_centre], "Sagittal", top, cmap=colours, aspect=aspect)
        fig.colorbar(drawn, ax=row, label=label, shrink=0.8)
    return fig


@plots.styled()
def input_function(protocol: Protocol, fitted: Frames) -> Figure:
    plasma, frames = protocol.plasma, protocol.frames
    fig, axes = plots.panels(1, 2)
    peak, last = plasma.time[plasma.activity.argmax()], frames.end[-1]
    ends, tops = (min(max(3.4 * peak, 1), last), last), (1.07 * plasma.activity.max(), _top_of_the_tail(protocol))
    for ax, end, top in zip(axes, ends, tops, strict=True):
        ax.plot(plasma.time, plasma.activity, label="Plasma")
        ax.stairs(
            plasma.means(frames), [*frames.start, last], color=plots.OTHERS[1], label="Frame means", baseline=None
        )
        ax.set(xlim=(0, end), ylim=(0, top), xlabel="Time (min)", ylabel=ACTIVITY)
    axes[1].axvspan(fitted.start[0], last, facecolor="0.93", edgecolor="0.7", zorder=0, label="Fitted frames")
    axes[1].legend()
    return fig


def _top_of_the_tail(protocol: Protocol) -> float:
    """A limit for an axis that shows the input after its peak."""
    late = np.linspace(0.1, 1, 50) * protocol.frames.end[-1]
    return 2 * float(protocol.plasma(late).max())


@plots.styled()
def tissue_curves(frames: Frames, leaking: Mapping[str, np.ndarray], trapping: Mapping[str, np.ndarray]) -> Figure:
    fig, ax = plots.panels()
    for name, colour in zip(leaking, cycle(plots.OTHERS)):
        ax.plot(frames.middle, leaking[name], "o-", color=colour, label=name)
        ax.plot(frames.middle, trapping[name], "--", color=colour)
    ax.set(xlabel="Middle of frame (min)", ylabel=ACTIVITY)
    fig.legend(loc="outside right center")
    return fig


@plots.styled()
def input_noise(
    protocol: Protocol, inputs: Sequence[np.ndarray], levels: np.ndarray, ratios: Mapping[str, np.ndarray]
) -> Figure:
    """Noisy inputs, and what they do to Ki. `ratios` of Ki to the truth are indexed by level, scan and voxel."""
    fig, (left, right) = plots.panels(1, 2)
    left.plot(protocol.frames.middle, np.hstack(inputs), color="0.75", linewidth=0.7)
    left.plot(protocol.frames.middle, protocol.plasma.means(protocol.frames), "o-")
    left.set(xlabel="Middle of frame (min)", ylabel="Plasma (kBq/mL)", ylim=(0, _top_of_the_tail(protocol)))
    for (mode, ratio), colour in zip(ratios.items(), plots.OTHERS, strict=False):
        spreads = {"voxels": ratio.std(axis=2).mean(axis=1), "scans": ratio.mean(axis=2).std(axis=1)}
        for (between, spread), style in zip(spreads.items(), ("o-", "s--"), strict=True):
            label = f"{mode.replace('_', ' ')}: between {between}"
            right.plot(100 * levels, 100 * spread, style, c=colour, label=label)
    right.set(xlabel="CV of the input (%)", ylabel="Spread of Ki (%)", xticks=100 * levels)
    right.set_ylim(top=1.6 * right.get_ylim()[1])  # room for the legend
    right.legend()
    return fig


def spans(frames: Frames) -> list[str]:
    return [f"{start:.3g} to {end:.3g} min" for start, end in zip(frames.start, frames.end, strict=True)]


@plots.styled()
def sinograms(frames: Frames, counts: np.ndarray) -> Figure:
    rates = (counts / frames.duration[:, None, None])[..., 40:-40]
    fig, (axes,) = plots.panels(1, len(frames), 2.2, squeeze=False)
    for ax, title, rate in zip(axes, spans(frames), rates, strict=True):
        drawn = plots.show(ax, rate, title, np.percentile(rates, 99.9), cmap="gray", aspect="auto")
        ax.set_xlabel("Radial position")
    axes[0].set_ylabel("Angle, 0 to 180°")
    fig.colorbar(drawn, ax=axes, label="Counts per minute")
    return fig


def reconstructions(frames: Frames, true: np.ndarray, found: np.ndarray) -> Figure:
    box = bounding_box(true[-1] > 0, 4)
    named: dict[str, np.ndarray] = {}
    for kind, images in (("True", true), ("MLEM", found)):
        named |= {f"{kind}, {span}": image[box] for span, image in zip(spans(frames), images, strict=True)}
    return plots.images(named, ACTIVITY, 1.2 * true.max(), columns=len(frames))


@plots.styled()
def iterations(frames: Frames, likelihood: Sequence[np.ndarray], error: Sequence[np.ndarray], used: int) -> Figure:
    fig, (left, right) = plots.panels(1, 2)
    steps = 1 + np.arange(len(error))
    left.loglog(steps, -np.array(likelihood), label=spans(frames))
    left.set(xlabel="Iteration", ylabel="Log-likelihood short of a perfect fit")
    left.legend()
    right.semilogx(steps, error)
    right.set(xlabel="Iteration", ylabel="Mean absolute relative error", ylim=(0, 0.6))
    right.axvline(used, color="black", linewidth=0.6)
    return fig


@plots.styled()
def calibration(found: pd.DataFrame, published: pd.Series) -> Figure:
    """Plain Patlak's figures along the iterations of each sampling."""
    import seaborn as sns  # which takes a second to load

    fig, axes = plots.panels(1, 2, 3.2)
    paths = found.sort_index().reset_index()
    paths["sampling"] = paths.angles.map("{} angles".format)
    for ax, code, x in zip(axes, ("040", "00+"), ("error 000", "error 00+"), strict=True):
        sns.lineplot(
            paths, x=x, y=f"tv rise {code}", hue="sampling", sort=False, estimator=None, marker=".", mec=None, ax=ax
        )
        ax.plot(published[x], published[f"tv rise {code}"], "*", color="black", ms=12, label="Published")
        ax.set(xlabel=f"Error in case {x[-3:]}", ylabel=f"Total variation, {code} over 000")
    plots.legend_below(fig, 6)
    return fig


@plots.styled()
def patlak_plots(x: np.ndarray, regions: Mapping[str, np.ndarray], voxels: Mapping[str, np.ndarray]) -> Figure:
    """Each region's points at `x`, and the last few of some of its voxels."""
    fig, ax = plots.panels()
    for name, colour in zip(regions, plots.OTHERS, strict=False):
        ax.plot(x[-len(voxels[name]) :], voxels[name], color=colour, linewidth=0.5, alpha=0.5)
        ax.plot(x, regions[name], "o", color=colour, label=name)
    ax.set(xlabel="∫ plasma / plasma (min)", ylabel="Tissue / plasma")
    ax.legend()
    return fig


@plots.styled()
def newton_progress(runs: Mapping[tuple[float, float], NewtonResult]) -> Figure:
    """How the paper's solver converges. `runs` are indexed by α and β."""
    alphas = list(dict.fromkeys(alpha for alpha, _ in runs))
    fig, (axes,) = plots.panels(1, len(alphas), sharey=True, squeeze=False)
    for (alpha, beta), run in runs.items():
        ax = axes[alphas.index(alpha)]
        ax.semilogy(1 + np.arange(run.steps), np.maximum(-np.diff(run.objective), 1e-12), ".-", label=f"β = {beta:.0e}")
        ax.set(xlabel="Newton step", title=f"α = {alpha:.2g}")
        ax.locator_params("x", integer=True)
    axes[0].set_ylabel("Fall of Φ in the step")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return fig


def histogram(ax: Axes, errors: Mapping[str, np.ndarray]) -> None:
    """Counts of relative errors for each method. Those beyond the axis fall in its end bins."""
    import seaborn as sns  # which takes a second to load

    edges = np.linspace(-0.8, 0.8, 65)
    for method, values in errors.items():
        counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
        sns.histplot(
            x=(edges[:-1] + edges[1:]) / 2,
            weights=counts,
            bins=list(edges),
            element="step",
            color=plots.COLOURS[method],
            alpha=0.12,
            label=plots.NAMES[method],
            ax=ax,
        )
    ax.axvline(0, color="black", linewidth=0.5)
    ax.set(xlabel="Relative error of Ki", ylabel="Voxels", xticks=[-0.6, -0.3, 0, 0.3, 0.6])
    ax.xaxis.set_major_formatter(PercentFormatter(1))


@plots.styled()
def comparison(grid: Grid, truth: np.ndarray, cases: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """The layout of the paper's Figures 1 and 2: per case, errors over all realizations and the maps of the first."""
    fig, axes = plots.panels(len(cases), 3, 2.05 * len(cases), width_ratios=[1.7, 1, 1], squeeze=False)
    for (left, *others), (title, maps) in zip(axes, cases.items(), strict=True):
        histogram(left, {method: maps[method] / truth - 1 for method in ("patlak", "tv")})
        left.set_title(title, loc="left")
        for ax, method in zip(others, ("patlak", "tv"), strict=True):
            drawn = plots.show(ax, plots.picture(grid, maps[method][0]), plots.NAMES[method], 1.3 * truth.max())
    axes[0, 0].legend()
    for ax in axes[:-1, 0]:
        ax.set_xlabel("")
    fig.colorbar(drawn, ax=axes[:, 1:], label=plots.KI, shrink=0.5)
    return fig


@plots.styled()
def histograms(errors: Mapping[str, np.ndarray]) -> Figure:
    fig, axes = plots.panels(2, 2, 4.6, sharex=True, sharey=True)
    for ax, (method, error) in zip(axes.flat, errors.items(), strict=True):
        histogram(ax, {method: error})
        title = f"{plots.NAMES[method]}: bias {error.mean():+.3f}, error {np.abs(error).mean():.3f}"
        ax.set_title(title.replace(" -", " −"))
        ax.label_outer()
    return fig


@plots.styled()
def agreement(ours: pd.DataFrame, paper: pd.DataFrame, titles: Mapping[str, str]) -> Figure:
    """For each measure, our values against the published ones."""
    import seaborn as sns  # which takes a second to load

    fig, axes = plots.panels(2, 4, 4.5)
    methods = [plots.NAMES[method] for _, method in paper.index]
    for ax, (measure, title) in zip(axes.flat, titles.items(), strict=True):
        sns.scatterplot(x=paper[measure], y=ours[measure], hue=methods, palette=plots.PALETTE, s=16, linewidth=0, ax=ax)
        limits = (min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1]))
        ax.plot(limits, limits, color="black", linewidth=0.6, zorder=0)
        ax.set(xlim=limits, ylim=limits, title=title, aspect="equal", xlabel="", ylabel="")
        ax.locator_params(nbins=3)
    for ax in axes[:, 0]:
        ax.set_ylabel("Here")
    for ax in axes[1]:
        ax.set_xlabel("Published")
    plots.legend_below(fig, 4)
    return fig


@plots.styled()
def claims(tested: Mapping[str, Claim], evidence: pd.DataFrame, voting: pd.Index) -> Figure:
    """For each claim, its number in each setting over the range in which it holds. Only some settings are `voting`."""
    fig, axes = plots.panels(4, 3, 9.6, sharey=True)
    place = pd.Series(range(len(evidence)), evidence.index)
    for ax, (key, claim) in zip(axes.flat, tested.items(), strict=False):
        ends = [end for end in (claim.low, claim.high) if np.isfinite(end)]
        for unit, column in claim.readings(key).items():
            values = evidence[column].dropna() if column in evidence else pd.Series(dtype=float)
            ends += list(values)
            for name, holds in claim.holds(values).items():
                colour = GOOD if holds else BAD
                ax.plot(values[name], place[name], MARKERS[unit], c=colour, mfc=colour if name in voting else "white")
        low, high = min(ends) - 0.15 * np.ptp(ends) - 1e-9, max(ends) + 0.15 * np.ptp(ends) + 1e-9
        ax.axvspan(max(claim.low, low), min(claim.high, high), color="#dcefe3", zorder=0)
        ax.set(xlim=(low, high), yticks=place, yticklabels=place.index, ylim=(len(place) - 0.5, -0.5))
        ax.locator_params("x", nbins=3)
        ax.set_title("\n".join(wrap(claim.statement, 30)), fontsize="small", loc="left")
        ax.set_xlabel("\n".join(wrap(claim.measure, 30)), fontsize="small")
    for ax in axes.flat[len(tested) :]:
        ax.set_axis_off()
    for unit in KBQ_PER_UNIT:
        axes.flat[len(tested)].plot([], [], MARKERS[unit], color="black", label=f"α read in {unit}")
    axes.flat[len(tested)].legend(loc="center left")
    return fig


@plots.styled()
def readings(curves: Mapping[str, LCurve]) -> Figure:
    """The L-curve over the paper's range, for each unit of activity."""
    fig, axes = plots.panels(1, len(curves), 3.2)
    for ax, (unit, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(curve.misfit, curve.variation, ".-", color=plots.COLOURS["tv"])
        marks = {"Greatest curvature": curve.corner(), "α = 0.2": PAPER_ALPHA}
        for (label, alpha), marker, colour in zip(marks.items(), "os", plots.OTHERS, strict=False):
            ax.plot(*_point(curve, alpha), marker, ms=9, mfc="none", mew=1.3, color=colour, label=label)
        ax.set(title=f"Activity in {unit}", xlabel=f"Weighted misfit (min·{unit})", ylabel="Total variation (1/min)")
        ax.locator_params(nbins=4)
    plots.legend_below(fig, 2)
    return fig


@plots.styled()
def lcurves(views: Mapping[str, tuple[LCurve, bool]], corners: Mapping[str, float], used: float) -> Figure:
    """Several views of the L-curve, of which the first is over the paper's range.

    `views` holds each curve, and whether its axes are logarithmic.
    """
    fig, axes = plots.panels(1, len(views), 3.2)
    narrow, _ = next(iter(views.values()))
    for ax, (title, (curve, logarithmic)) in zip(axes, views.items(), strict=True):
        ax.plot(curve.misfit, curve.variation, color=plots.COLOURS["tv"])
        ax.plot(narrow.misfit, narrow.variation, color="black", linewidth=2.5, label="Paper's range")
        marks = {"Corner": corners.get(title, 0), "α = 0.2": PAPER_ALPHA, "α used": used}
        for (label, alpha), marker, colour in zip(marks.items(), "os^", plots.OTHERS, strict=False):
            if curve.alphas[0] <= alpha <= curve.alphas[-1]:
                ax.plot(*_point(curve, alpha), marker, ms=7, mfc="none", mew=1.3, color=colour, label=label)
        corner = f"corner at α = {corners[title]:.2g}" if title in corners else "no corner"
        ax.set(xlabel="Weighted misfit", title=f"{title}\n{corner}")
        if logarithmic:
            ax.set(xscale="log", yscale="log", ylim=(curve.variation.max() / 12, 1.2 * curve.variation.max()))
            ax.tick_params(which="minor", labelleft=False, labelbottom=False)
        else:
            ax.locator_params(axis="x", nbins=3)
    axes[0].set_ylabel("Total variation (1/min)")
    fig.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return fig


@plots.styled()
def error_by_alpha(errors: pd.Series, plain: float, used: float) -> Figure:
    fig, ax = plots.panels(height=3.7)
    ax.semilogx(errors.index, errors, "o-", color=plots.COLOURS["tv"], label="TV-Patlak")
    ax.axhline(plain, color=plots.COLOURS["patlak"], label="Patlak")
    for (unit, factor), shade in zip(KBQ_PER_UNIT.items(), ("0.93", "#dcefe3"), strict=True):
        ax.axvspan(*np.divide(PAPER_ALPHA_RANGE, factor), color=shade, zorder=0, label=f"Paper's range, in {unit}")
    factor = KBQ_PER_UNIT[INFERRED_UNIT]
    upper = ax.secondary_xaxis("top", functions=(lambda alpha: alpha * factor, lambda alpha: alpha / factor))
    upper.set_xlabel(f"α for {INFERRED_UNIT}")
    ax.axvline(used, color="black", linewidth=0.7, linestyle="--", label="α used")
    ax.set(xlabel="α for kBq/mL (smaller smooths more)", ylabel="Mean absolute error")
    fig.legend(loc="outside lower center", ncols=3)
    return fig


@plots.styled()
def strengths(
    grid: Grid, maps: Mapping[float, np.ndarray], truth: np.ndarray, curve: LCurve
) -> tuple[Figure, Callable[[int], str]]:
    """A map, its error and its point on the L-curve; and a function that shows one of the `maps`, which are by α."""
    fig, (left, middle, right) = plots.panels(1, 3, 2.7, width_ratios=[1, 1, 1.15])
    blank = plots.picture(grid, truth)
    ki = plots.show(left, blank, "Ki", 1.3 * truth.max())
    error = plots.show(middle, blank, "Error", 0.6, signed=True)
    fig.colorbar(ki, ax=left, label=plots.KI, shrink=0.8)
    fig.colorbar(error, ax=middle, label="Relative error", shrink=0.8, format=PercentFormatter(1))
    right.plot(curve.misfit, curve.variation, color=plots.COLOURS["tv"])
    (point,) = right.plot([], [], "o", color="black", ms=7)
    right.set(xlabel="Weighted misfit", ylabel="Total variation (1/min)", title="L-curve")
    right.locator_params(nbins=3)

    def show(index: int) -> str:
        alpha, values = list(maps.items())[index]
        relative = values / truth - 1
        ki.set_data(plots.picture(grid, values))
        error.set_data(plots.picture(grid, relative))
        point.set_data(*np.transpose([_point(curve, alpha)]))
        left.set_title(f"α = {alpha:.2g}")
        middle.set_title(f"Error {np.abs(relative).mean():.3f}")
        return f"α = {alpha:.2g}"

    return fig, show


def _point(curve: LCurve, alpha: float) -> list[float]:
    return [np.interp(np.log(alpha), np.log(curve.alphas), values) for values in (curve.misfit, curve.variation)]
