"""The figures and tables of a researcher's own experiment. Their names for things stay text throughout."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from importlib.metadata import packages_distributions, version
from itertools import cycle
from textwrap import fill

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from tvpatlak.progress import is_batch
from tvpatlak.report import page, plots
from tvpatlak.simulation.comparison import Comparison, Outcome
from tvpatlak.simulation.own_code.places import Place
from tvpatlak.simulation.own_code.pool import last_lines
from tvpatlak.simulation.regions import TISSUE_OF
from tvpatlak.simulation.study import Study
from tvpatlak.simulation.sweep import as_text, label

SHOWN = {"bias": ("Bias", 4), "abs_error": ("Error", 4), "tv_mean": ("Total variation", 2)}  # heading and digits
SHOWN |= {"over_10": ("Voxels over 10%", 0), "over_15": ("Over 15%", 0)}
MAPS_IN_A_ROW = 5
LOG = "methods.log"


def protocol(study: Study) -> None:
    own, frames = study.protocol, study.protocol.frames
    tissues: dict = {}  # regions of the slice, by their rates
    for region, rates in own.rates.items():
        if study.voxels_of(region).any():
            tissues.setdefault(rates, []).append(region)
    page.figure(
        _curves(study, {_name_of(names): rates for rates, names in tissues.items()}),
        "protocol",
        f"The input and the noise-free tissue curves, with k₄. {page.literal(own.about_input)} There are {len(frames)} "
        f"frames over {frames.end[-1]:.4g} min ({label(study.frame_seconds)} s), and the last {len(study.frames)} are "
        "fitted.",
        "The plasma curve with its frame means, and the rising curves of each tissue.",
    )
    rows = [(", ".join(names), *astuple(rates), rates.ki) for rates, names in tissues.items()]
    caption = "Rate constants, and the true Ki that follows from them. K₁ is in mL/min/g, the others in 1/min."
    page.table(pd.DataFrame(rows, columns=["Regions", "K₁", "k₂", "k₃", "k₄", "Ki"]), "rates", caption, ".4f")
    page.say(
        f"""The slice of {page.literal(study.anatomy.name)} has {study.grid.size:,} voxels. The scanner has
        {study.angles} angles and a count scale of {study.count_scale:g}, and MLEM runs for {study.em_iterations}
        iterations. As in the paper, there is no attenuation, scatter or decay."""
    )


def _name_of(regions: list[str]) -> str:
    """Several regions go by their tissue."""
    return regions[0] if len(regions) == 1 else page.listing(dict.fromkeys(map(TISSUE_OF.get, regions)))


@plots.styled()
def _curves(study: Study, tissues: dict) -> Figure:
    plasma, frames = study.protocol.plasma, study.protocol.frames
    fig, (early, whole) = plots.panels(1, 2, 3.3, width_ratios=[1, 1.8])
    for ax in (early, whole):
        ax.plot(plasma.time, plasma.activity, color="black", label="input")
        ax.stairs(plasma.means(frames), [*frames.start, frames.end[-1]], color="0.6", baseline=None, label="frames")
    curves = {name: rates.curve(plasma, frames) for name, rates in tissues.items()}
    for name, curve in curves.items():
        whole.plot(frames.middle, curve, "o-", label=name)
    whole.axvspan(study.frames.start[0], frames.end[-1], color="0.93", zorder=0, label="fitted")
    peak, top = plasma.time[plasma.activity.argmax()], max(np.max([*curves.values()]), plasma.means(study.frames)[0])
    early.set(xlim=(0, min(max(4 * peak, 1), frames.end[-1])), xlabel=plots.MINUTES, ylabel=plots.ACTIVITY)
    whole.set(xlim=(0, frames.end[-1]), ylim=(0, 1.15 * top), xlabel=plots.MINUTES)
    plots.legend_below(fig, 4)
    return fig


def errors(comparison: Comparison) -> None:
    """The table, after any warnings, and what it says of the methods."""
    for warning in comparison.warnings:
        page.warning(warning)
    table = comparison.table
    shown = _keys(comparison, table)
    for measure, (heading, digits) in SHOWN.items():
        shown[heading] = list(map(_with_error, table[measure], table[f"{measure}_se"], cycle([digits])))
    counts = sorted({len(trial.simulator.seeds) for trial in comparison.trials if trial.simulator.case.random})
    draws = f"Cases with noise have {page.listing(counts)} realizations. " if counts else ""
    caption = f"{draws}After ± stands the Monte Carlo standard error, if there is a spread to take it from."
    caption = f"Relative errors of Ki. {caption} The CSV file has all eight measures."
    page.table(shown, "experiment", caption, data=table)
    if len(comparison.methods) > 1:
        best = pd.Series([min(trial, key=lambda one: one.errors.mean()).method.name for trial in comparison.outcomes])
        wins = page.listing(f"{count} for **{page.literal(name)}**" for name, count in best.value_counts().items())
        page.say(f"Settings in which a method has the lowest error: {wins}.")


def differences(comparison: Comparison) -> None:
    if len(comparison.methods) == 1:
        page.say("There is only one method, so there is nothing to subtract.")
        return
    pairs = comparison.differences
    cells = list(map(_with_error, pairs.difference, pairs.difference_se, cycle([4]), cycle("+")))
    rows = _keys(comparison, pairs).assign(other="minus " + pairs.minus, cell=cells)
    keys = list(rows.columns[:-2])
    shown = rows.pivot_table("cell", keys, "other", aggfunc="first", sort=False).reset_index()
    order = rows[keys].drop_duplicates().merge(shown)  # pivoting groups the rows otherwise
    caption = "Each method's error minus another's, with its standard error. Below zero, the row's method is better."
    page.table(order, "differences", caption, data=pairs)


def maps(comparison: Comparison) -> None:
    """For each case, under the first combination of what is varied."""
    first = [outcomes for outcomes in comparison.outcomes if outcomes[0].trial.varied == comparison.trials[0].varied]
    per_row = math.ceil(len(comparison.methods) / math.ceil(len(comparison.methods) / MAPS_IN_A_ROW))
    rows = [outcomes[start : start + per_row] for outcomes in first for start in range(0, len(outcomes), per_row)]
    for number, row in enumerate(rows, 1):
        trial = row[0].trial
        named = {_plain(one.method.name, 16): one.first for one in row}
        page.figure(
            plots.maps_and_errors(trial.simulator.grid, named, trial.simulator.truth),
            f"maps_{number}",
            f"The first realization of {page.literal(trial)}: Ki, above its relative error.",
            "True and estimated maps of Ki above maps of their errors.",
        )


def sweeps(comparison: Comparison) -> None:
    if not comparison.varied:
        page.say("Nothing is varied. Set `vary` to get a plot for each parameter.")
    for name in comparison.varied:
        others = page.listing((f"`{other}`" for other in comparison.varied if other != name), "")
        pooled = f" Each point is the mean over the values of {others}." if others else ""
        caption = f"Error against `{name}`. Bars reach one standard error either way.{pooled}"
        page.figure(_sweep(comparison, name), f"vary_{name}", caption, f"Each method's error at each value of {name}.")


@plots.styled()
def _sweep(comparison: Comparison, name: str) -> Figure:
    each = comparison.errors.groupby(["case", "method", name, "realization"], sort=False).abs_error.mean().reset_index()
    each["method"], each[name] = each.method.map(_plain), each[name].map(lambda value: _plain(as_text(value), 18))
    cases, spare = each.case.unique(), cycle(plots.OTHERS[4:] + plots.OTHERS[1:4])  # unlike ours first
    colours = {_plain(one.name): plots.COLOURS.get(one.name) or next(spare) for one in comparison.methods}
    columns = min(len(cases), 3 if each[name].str.len().sum() < 8 * len(each) else 2)
    rows = math.ceil(len(cases) / columns)
    fig, axes = plots.panels(rows, columns, 0.7 + 2.6 * rows, sharey=True, squeeze=False)
    style = {"palette": colours, "errorbar": "se", "linewidth": 1.2, "markersize": 4, "capsize": 0.06}
    for ax, case in zip(axes.flat, cases, strict=False):
        sns.pointplot(each[each.case == case], x=name, y="abs_error", hue="method", ax=ax, **style)
        ax.set(title=f"Case {case}", ylabel="Mean absolute relative error")
        ax.tick_params("x", labelrotation=90 * (each[name].nunique() > 6))
    for ax in axes.flat[len(cases) :]:
        ax.remove()
    plots.legend_below(fig, 5 if len(cases) > 1 else 3)
    return fig


def methods(comparison: Comparison) -> None:
    """What each is, with the settings that it was given; and the code of the user's."""
    for number, method in enumerate(comparison.methods):
        about = page.literal(method.about) if method.source else method.about
        page.say(f"**{page.literal(method.name)}.** {about}. {_settings([row[number] for row in comparison.outcomes])}")
    for code in dict.fromkeys(method.source for method in comparison.methods if method.source):
        page.source(code)
    _libraries(comparison)
    _printed(comparison)
    page.files_read(comparison.files_read)
    simulators = [trial.simulator for trial in comparison.trials]
    is_per_voxel = any(one.case.input_cv and one.input_noise == "per_voxel" for one in simulators)
    if is_per_voxel and any(method.source for method in comparison.methods):
        page.say(
            """Input noise is drawn for each voxel, as we infer that the paper did. A method that fits its own line
            meets that noise in `scan.design`. If it needs `scan.plasma`, set `input_noise` to `per_scan`, so that all
            methods get the same input."""
        )


def _libraries(comparison: Comparison) -> None:
    places = [method.function for method in comparison.methods if isinstance(method.function, Place)]
    if imported := {name for place in places for name in place.libraries}:
        providers = packages_distributions()
        names = sorted({one for name in imported for one in providers.get(name, [])})
        page.say(f"Your methods import {page.listing(page.literal(f'{name} {version(name)}') for name in names)}.")


def _printed(comparison: Comparison) -> None:
    """The end of what each method printed. A command saves the rest beside the page."""
    whole = f"The file `{LOG}` beside this page" if is_batch() else "`comparison.printed`"
    for name, text in comparison.printed.items():
        page.say(f"**{page.literal(name)}** printed these lines last. {whole} has the earlier ones.")
        page.source("\n".join(last_lines(text)))
    if comparison.printed:
        page.attachment(LOG, "".join(f"==== {name} ====\n{text}\n" for name, text in comparison.printed.items()))


def _settings(outcomes: Sequence[Outcome]) -> str:
    sentences = []
    for name in outcomes[0].settings:
        values = dict.fromkeys(as_text(one.settings[name]) for one in outcomes)
        text = page.listing("chosen by each scan, from its residuals" if one == "auto" else one for one in values)
        if tried := outcomes[0].method.candidates.get(name):
            among = f"of {page.listing(tried)}" if isinstance(tried[0], str) else f"from {tried[0]:g} to {tried[-1]:g}"
            text += f": in each setting, the best {among} on separate noise"
        sentences.append(f"Its `{name}` is {text}.")
    return " ".join(sentences)


def _keys(comparison: Comparison, table: pd.DataFrame) -> pd.DataFrame:
    """The first columns. A setting is named only in its first row."""
    setting = table.case
    for name in comparison.varied:
        setting = setting + f", {name} " + table[name].map(as_text)
    return pd.DataFrame({"Case": setting, "Method": table.method})


def _with_error(value: float, error: float, digits: int, sign: str = "") -> str:
    return f"{value:{sign}z.{digits}f}" + (f" ± {error:.{digits}f}" if error else "")


def _plain(name: str, width: int = 40) -> str:
    """For Matplotlib, which would read $…$ as maths, and leave a name with a leading _ out of a legend."""
    return "\u200b" + fill(name, width).replace("$", r"\$")
