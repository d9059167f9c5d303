"""The plots and tables of a scan's quality report."""

from collections.abc import Mapping, Sequence
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tvpatlak._shared.text import printable, some_of
from tvpatlak.estimators.foci import SIGNIFICANT_T, SIGNIFICANT_Z
from tvpatlak.estimators.options import WITH_TV
from tvpatlak.html import page, plots
from tvpatlak.html.plots import ACTIVITY, MINUTES
from tvpatlak.io.findings import Finding
from tvpatlak.patlak import Design
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.scan.quality.viewer import MOST_FOCI, top_of_scale
from tvpatlak.tv.grid import bounding_box

ALERT = "#b3261e"
SECTIONS = {
    "input": "[The input](#fig-input)",
    "decay": "[The input and the frames](#fig-input)",
    "curve": "[The Patlak plot](#fig-patlak)",
    "dropout": "[The slices](#fig-slices)",
    "mask": "[The map](#fig-maps)",
    "foci": "[What was removed](#fig-removed)",
    "flattened": "[What was removed](#fig-removed)",
    "motion": "[Motion](#fig-motion)",
}


def headline(scan: FittedScan) -> None:
    main = scan.main_region
    glucose = f", or a CMRGlc of {main.CMRGlc:.1f} µmol/100 g/min," if "CMRGlc" in main else ""
    page.say(
        f"""The mean {scan.quantity} of the {main["name"]} is **{main.Ki:.4g}/min**{glucose} over {main.voxels:,}
        voxels. It rests on the {len(scan.frames[scan.fitted])} frames from t\\* = {scan.t_star:.4g} to
        {scan.frames.end[-1]:.4g} min."""
    )


def all_findings(scan: FittedScan) -> None:
    """Each in full, with a link to any plot that shows its evidence."""
    for finding in scan.notes.findings:
        has_plot = finding.topic in SECTIONS and (scan.motion or finding.topic != "motion")
        _finding(scan, finding, f" See: {SECTIONS[finding.topic]}." if has_plot else "")
    if not scan.notes.findings:
        page.say("The checks of the scan found nothing.")
    for remark in scan.notes.told:
        page.say(page.literal(remark))
    if scan.notes.assumptions:
        page.say(f"**Assumed.** {page.literal(' '.join(scan.notes.assumptions))}")


def findings(scan: FittedScan, *topics: str) -> None:
    """They follow their plot, so that a link to it does not scroll past them."""
    for finding in scan.notes.findings:
        if finding.topic in topics and not finding.is_settled:
            _finding(scan, finding)


def _finding(scan: FittedScan, finding: Finding, link: str = "") -> None:
    kind = "Stop, overruled" if finding in scan.notes.overruled else finding.consequence.capitalize()
    seen, effect, remedy = map(page.literal, (finding.seen, finding.effect, finding.remedy))
    remedy = f" **Remedy.** {remedy}" if remedy else ""
    page.say(f"**{kind}** (`{finding.name}`). {seen} {effect}{remedy}{link}", kind="notice")


@plots.styled()
def input_plot(scan: FittedScan) -> Figure:
    frames, plasma = scan.frames, scan.plasma
    fig, (early, whole) = plots.panels(1, 2, 3.1, width_ratios=[1, 2])
    series = [one for one in scan.recordings if one.kind in ("plasma", "whole blood")]
    if len({one.name for one in series}) < 2:
        series = []
    for ax in (early, whole):
        if scan.pool:
            ax.plot(frames.middle, scan.pool.mean, "+", color=plots.OTHERS[2], label="Blood pool, as measured")
        if not series and not (scan.pool and scan.pool.scaled_at is None):
            ax.plot(scan.samples.time, scan.samples.activity, ".", color=plots.OTHERS[1], label="Samples", zorder=3)
        for one, colour in zip(series, plots.OTHERS[1:], strict=False):
            label = printable(f"{one.kind.capitalize()}: {one.name[-40:]}").replace("$", r"\$")
            ax.plot(one.time, one.values, ".", color=colour, label=label, zorder=3)
        ax.plot(plasma.time, plasma.activity, color=plots.OTHERS[0], label="Input used")
        ax.hlines(scan.mean_curve, frames.start, frames.end, color="black", label="Frames: mean of the mask")
        ax.set(xlabel=MINUTES, ylabel=ACTIVITY)
        _mark(ax, scan, "input")
    measured = plasma if scan.pool else scan.samples
    peak = measured.time[measured.activity.argmax()]
    early.set_xlim(min(plasma.time[0], peak - 0.5 if peak <= 0 else peak), max(min(peak, 10) + 3, 5))
    lowest = plasma.activity[plasma.time <= frames.end[-1]].min()
    level = max(plasma.means(frames[scan.fitted]).max(), np.nanmax(scan.mean_curve))
    whole.set(xlim=(0, frames.end[-1]), ylim=(min(0, lowest), 1.6 * level))
    whole.axvspan(scan.t_star, frames.end[-1], color="0.93", zorder=0, label="Fitted, from t*")
    fig.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3 if series or scan.pool else 4)
    return fig


@plots.styled()
def pool_plot(scan: FittedScan) -> Figure:
    """The pool's outline on the brightest Ki along each axis. It may lie outside the mask."""
    assert scan.pool is not None
    pool = np.zeros(scan.mask.shape, dtype=bool)
    pool[tuple(scan.pool.voxels.T)] = True
    turn, box = scan.turn, bounding_box(scan.mask | pool, 2)
    ki, pool = (nib.orientations.apply_orientation(volume[box], turn) for volume in (scan.ki, pool))
    spacing = nib.affines.voxel_sizes(scan.affine)[np.argsort(turn[:, 0])]
    fig, axes = plots.panels(1, 3, 2.6)
    titles = (
        ("From above", "From behind", "From the right") if scan.knows_its_sides else ("Along z", "Along y", "Along x")
    )
    for ax, along, title in zip(axes, (2, 1, 0), titles, strict=True):
        across, up = np.delete(spacing, along)
        brightest = ki.max(axis=along).T
        drawn = plots.show(ax, brightest, title, brightest.max() or 1e-6, aspect=up / across, origin="lower")
        outline = np.pad(pool.any(axis=along).T, 1)
        columns, rows = (np.arange(side) - 1 for side in outline.shape[::-1])
        ax.contour(columns, rows, outline, [0.5], colors="cyan", linewidths=1.2)
    fig.colorbar(drawn, ax=axes, label=f"Highest {scan.quantity} (1/min)", shrink=0.8)
    return fig


def line_of(scan: FittedScan) -> np.ndarray:
    """What the whole mask's line predicts for every frame."""
    design, whole = Design.of(scan.plasma, scan.frames, scan.kloss), scan.regions.iloc[0]
    return whole.Ki * design.integral[:, 0] + whole.V * design.plasma[:, 0]


@plots.styled()
def patlak_plot(scan: FittedScan) -> Figure:
    frames, design, line = scan.frames, Design.of(scan.plasma, scan.frames, scan.kloss), line_of(scan)
    integral, plasma = design.integral[:, 0], design.plasma[:, 0]
    fitted = np.arange(len(frames)) >= scan.fitted.start
    shown = (plasma > 0) & (frames.start >= scan.plasma.time[0] - 1e-3) & (fitted | (integral > 0.02 * integral[-1]))
    plasma = np.where(shown, plasma, np.nan)
    with np.errstate(all="ignore"):
        residuals = np.where(fitted | (frames.start >= 8), 100 * (1 - line / scan.mean_curve), np.nan)

    fig, (left, right) = plots.panels(1, 2)
    left.plot(integral / plasma, line / plasma, color=plots.COLOURS["tv"], label="Fit")
    right.axhline(0, color=plots.COLOURS["tv"])
    for where, face, label in ((fitted, "black", "Fitted"), (~fitted, "white", "Before t*")):
        left.plot((integral / plasma)[where], (scan.mean_curve / plasma)[where], "o", c="black", mfc=face, label=label)
        right.plot(frames.middle[where], residuals[where], "o", color="black", mfc=face)
    left.set(xlabel="∫ plasma / plasma (min)", ylabel="Tissue / plasma")
    left.legend()
    reach = max(2, 1.2 * np.abs(residuals[np.isfinite(residuals)]).max())
    right.set(xlabel=MINUTES, ylabel="Residual (%)", ylim=(-reach, reach))
    _mark(right, scan, "curve")
    return fig


@plots.styled()
def slices_plot(scan: FittedScan) -> Figure:
    """Each slice's share of the activity in each frame, against its usual share."""
    late = np.flatnonzero(scan.frames.start >= min(3, scan.t_star))
    fig, axes = plots.panels(1, 3, 2.5)
    for ax, name, parts in zip(axes, "xyz", scan.slices, strict=True):
        with np.errstate(all="ignore"):
            shares = parts.sums[late] / np.nanmedian(parts.sums[late], axis=0)
            change = 100 * (shares / np.nanmedian(shares, axis=1, keepdims=True) - 1)
        change[:, parts.sizes < 0.05 * parts.sizes.max()] = np.nan
        drawn = ax.pcolormesh(scan.frame_numbers[late], parts.places, change.T, cmap="RdBu_r", vmin=-50, vmax=50)
        ax.set(xlabel="Frame", ylabel=f"Slice along {name}")
        ax.locator_params(integer=True)
    fig.colorbar(drawn, ax=axes, label="Against its usual share (%)")
    return fig


def motion_sentence(scan: FittedScan) -> str:
    if scan.motion is None:
        reasons = [text for text in scan.notes.assumptions if text.startswith("Motion is not estimated")]
        return page.literal(reasons[0]) if reasons else "Motion was not estimated."
    done = "It was corrected." if scan.motion.corrected else "It was not corrected."
    return f"Between the fitted frames the head moved by up to {scan.motion.span(scan.fitted):.1f} mm. {done}"


def foci_table(scan: FittedScan) -> None:
    if not scan.foci:
        page.say("No hot focus was dimmed by more than noise explains.")
        return
    rows = []
    for number, focus in enumerate(scan.foci[:MOST_FOCI], 1):
        voxel = ", ".join(map(str, focus.voxel))
        place = ", ".join(f"{mm:z.0f}" for mm in nib.affines.apply_affine(scan.affine, focus.voxel))
        rows.append((number, voxel, place, focus.size, focus.ki, focus.dimmed, focus.z, focus.t))
    ki = f"Plain {scan.quantity} (1/min)"
    others = f" The record lists all {len(scan.foci)}." if len(scan.foci) > MOST_FOCI else ""
    if broad := [number for number, focus in enumerate(scan.foci[:MOST_FOCI], 1) if focus.broad]:
        others += (
            f" Too broad to be a focus: {page.listing(broad)}. That is flattened tissue, whose peak is only noise."
        )
    page.table(
        pd.DataFrame(rows, columns=["Focus", "Voxel, from 0", "Place (mm)", "Voxels", ki, "Dimmed by", "z", "t"]),
        "foci",
        "Hot foci whose Ki smoothing has lowered, each measured in the voxels above half of its peak. z is that fall "
        "divided by the noise around the focus. t is the fall divided by the standard error of the focus's own Patlak "
        f"fit. Below a z of {SIGNIFICANT_Z:g} or a t of "
        f"{SIGNIFICANT_T:g}, it may be chance.{others}",
        {ki: ".4f", "Dimmed by": ".0%", "z": ".1f", "t": ".1f"},
    )


def method_names(fwhm: float) -> dict[str, str]:
    """For a real scan, whose filters are not the paper's."""
    return plots.NAMES | {"gaussian": f"Gaussian, {fwhm:g} mm", "median": "Median", "joint": "Joint"}


def scores_table(scan: FittedScan, scores: Mapping[str, float] | None = None) -> None:
    """Give `scores` if another process has worked them out already."""
    if scores is None:
        scores = scan.scores
    if not scores or scan.holdout is None:
        page.say("This scan has too few fitted frames or voxels, or too little noise, for methods to be compared.")
        return
    names = method_names(scan.settings["fwhm"])
    ranked = sorted(scores.items(), key=lambda pair: pair[1])
    rows = [(names.get(method, "Yours"), method, score) for method, score in ranked]
    page.say(f"On this scan the lowest error is that of the method {page.literal(ranked[0][0])}.")
    page.table(
        pd.DataFrame(rows, columns=["Method", "Its name as an option", "Error, over plain Patlak's"]),
        "scores",
        f"RMS distance to the held-out Ki, in {scan.holdout.curves.shape[1]:,} voxels. The held-out frames are noisy "
        f"too, so even a perfect method would score about {scan.holdout.floor:.2f}.",
        ".3f",
    )


@plots.styled()
def strength_plot(scan: FittedScan) -> Figure:
    assert scan.search is not None
    fig, ax = plots.panels(height=2.5)
    ax.semilogx(scan.search.alphas, scan.search.risks, "o-", color=plots.COLOURS["tv"])
    ax.set_xticks(scan.search.alphas, [f"{alpha:.2g}" for alpha in scan.search.alphas])
    ax.minorticks_off()
    if np.isfinite(scan.alpha):
        ax.axvline(scan.alpha, color="black", linewidth=0.7)
    ax.set(xlabel="α (smaller smooths more)", ylabel="Squared error / without TV")
    return fig


def strength_sentence(scan: FittedScan) -> str:
    if scan.own_method:
        return f"The method is your own {page.literal(scan.own_method.name)}, which has no α."
    if scan.method not in WITH_TV:
        return f"The method is `{scan.method}`, which has no α."
    if scan.settings["alpha"] == "lcurve" and not np.isfinite(scan.alpha):
        return "The L-curve has no corner, so the map was not smoothed."
    if scan.search is None:
        how = "at the corner of the L-curve" if scan.settings["alpha"] == "lcurve" else "as given"
        return f"α = {scan.alpha:.3g}, {how}."
    has_first_step = scan.composite or (scan.settings["psf_fwhm"] and scan.settings["method"] == "joint")
    whose = "left by the first step" if has_first_step else "of plain Patlak"
    noise = f"The residuals put the noise {whose} at {scan.search.noise / abs(scan.regions.Ki[0]):.1%} of the mean."
    if not np.isfinite(scan.alpha):
        return f"{noise} TV would gain nothing, and was left out."
    if scan.settings["psf_fwhm"] and scan.settings["method"] == "tv":
        return f"{noise} α = {scan.alpha:.3g} is set below the least estimated error, since blur hides part of it."
    return f"{noise} α = {scan.alpha:.3g} follows from the estimated error."


def regions_table(scan: FittedScan, caption: str) -> None:
    unit, rate = f"{scan.quantity} (1/min)", "CMRGlc (µmol/100 g/min)"
    headings = {"name": "Region", "voxels": "Voxels", "Ki": unit, "Ki-se": "Standard error", "V": "Intercept"}
    left_out = ["index"] if (scan.regions.coverage < 0.995).any() else ["index", "coverage"]
    of_the_gtm = {"Ki-pvc": f"Corrected {unit}", "Ki-pvc-se": "Its standard error", "CMRGlc-pvc": "Corrected CMRGlc"}
    table = scan.regions.drop(columns=[*left_out, "pvc-note"], errors="ignore")
    table = table.rename(columns=headings | of_the_gtm | {"CMRGlc": rate, "coverage": "Share fitted"})
    formats = {unit: ".5f", "Standard error": ".5f", "Intercept": ".3f", rate: ".1f", "Share fitted": ".0%"}
    formats |= dict(zip(of_the_gtm.values(), (".5f", ".5f", ".1f"), strict=True))
    page.table(table, "regions", caption, formats)
    if "pvc-note" in scan.regions:
        for reason, names in scan.regions.groupby("pvc-note")["name"]:
            page.say(f"There is no corrected value for {page.literal(some_of(list(names), 20))} ({reason}).")


def settings_table(scan: FittedScan) -> pd.DataFrame:
    def shown(value: object) -> str:
        return ", ".join(map(shown, value)) if isinstance(value, list) else printable(value)

    return pd.DataFrame(
        [(name, shown(value)) for name, value in scan.played_a_part.items()], columns=["Option", "Value"]
    )


def maps_plot(scan: FittedScan) -> Figure:
    named = {"Patlak": scan.fields["unregularised"]}
    if scan.own_method or scan.method != "patlak":
        named["Regularised"] = scan.fields["ki"]
    return views(scan, named, f"{scan.quantity} (1/min)", signed=False)


def views(scan: FittedScan, named: Mapping[str, np.ndarray], label: str, signed: bool) -> Figure:
    turn, box = scan.turn, bounding_box(scan.mask, 2)
    volumes = {}
    for name, values in named.items():
        volume = np.full(scan.mask[box].shape, np.nan, dtype=np.float32)
        volume[scan.mask[box]] = values
        volumes[name] = nib.orientations.apply_orientation(volume, turn).T[:, ::-1]
    spacing = nib.affines.voxel_sizes(scan.affine)[np.argsort(turn[:, 0])][::-1]
    top = top_of_scale(list(named.values())[-1])
    return three_views(volumes, spacing, label, top, signed=signed)


@plots.styled()
def three_views(
    volumes: Mapping[str, np.ndarray], spacing: Sequence[float] | np.ndarray, label: str, top: float, **options: Any
) -> Figure:
    """Axial, coronal and sagittal cuts through volumes whose axes run upwards, backwards and to the right."""
    nz, ny, nx = next(iter(volumes.values())).shape
    sides = np.array([nz, ny, nx]) * spacing
    z, y, x = np.maximum(sides, 0.15 * sides.max())
    ratios = np.array([x / y, x / z, y / z])
    height = min((plots.WIDTH - 1.3) / ratios.sum(), 2.4)
    fig, axes = plots.panels(len(volumes), 3, len(volumes) * (height + 0.05) + 0.3, width_ratios=ratios, squeeze=False)
    for row, (name, volume) in zip(axes, volumes.items(), strict=True):
        # Cuts near the middle that meet the mask; the sagittal one is moved off the fissure between the hemispheres.
        filled = np.isfinite(volume)
        z = _nearest(filled.any(axis=(1, 2)), nz // 2)
        y = _nearest(filled.any(axis=(0, 2)), ny // 2)
        x = _nearest(filled.any(axis=(0, 1)), 0.62 * nx)
        cuts = (volume[z], volume[::-1, y], volume[::-1, :, x])
        aspects = (spacing[1] / spacing[2], spacing[0] / spacing[2], spacing[0] / spacing[1])
        for ax, cut, aspect, title in zip(row, cuts, aspects, ("Axial", "Coronal", "Sagittal"), strict=True):
            drawn = plots.show(ax, cut, title if ax in axes[0] else "", top, aspect=aspect, **options)
        row[0].set_ylabel(name)
    fig.colorbar(drawn, ax=axes, label=label, shrink=0.85 / len(volumes) ** 0.5, aspect=18)
    return fig


def _nearest(allowed: np.ndarray, place: float) -> int:
    distance = np.abs(np.arange(len(allowed)) - place)
    return int(np.argmin(np.where(allowed, distance, np.inf)))


@plots.styled()
def poses(
    minutes: np.ndarray, found: np.ndarray, displacements: np.ndarray | None = None, true: np.ndarray | None = None
) -> Figure:
    """Six parameters for each frame, and perhaps its displacement. The `true` ones, if known, are drawn as lines."""
    fig, (shifts, turns, *total) = plots.panels(1, 2 if displacements is None else 3, 2.6, sharex=True)
    for ax, columns, unit, label in (
        (shifts, range(3), 1, "Shift (mm)"),
        (turns, range(3, 6), 180 / np.pi, "Rotation (°)"),
    ):
        for column, name, colour in zip(columns, "xyz", plots.OTHERS, strict=False):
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


def _mark(ax: Axes, scan: FittedScan, topic: str) -> None:
    for finding in scan.notes.findings:
        for minute in finding.minutes if finding.topic == topic else ():
            ax.axvline(minute, color=ALERT, linestyle=":", linewidth=1.2)
