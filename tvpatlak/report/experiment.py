"""The figures and tables of a researcher's own experiment. The names that they give are always shown as text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from functools import partial
from importlib.metadata import packages_distributions, version
from itertools import chain, count, cycle
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvpatlak._shared.atomic import check_folder
from tvpatlak._shared.own_code.worker import last_lines
from tvpatlak._shared.progress import is_batch
from tvpatlak._shared.text import user_path
from tvpatlak.estimators.methods.method import Method
from tvpatlak.experiment import export
from tvpatlak.experiment.comparison import CURVE_DRAWS, PAIRED, Comparison, traced_setting
from tvpatlak.experiment.methods import OF_READING, takes_alpha
from tvpatlak.experiment.outcomes import Outcome
from tvpatlak.experiment.phantoms import Labels
from tvpatlak.experiment.study import Study
from tvpatlak.experiment.sweep import as_text, label
from tvpatlak.html import page, plots
from tvpatlak.kinetics import Rates
from tvpatlak.report import answers, described
from tvpatlak.report import comparison_plots as plot
from tvpatlak.report.parameter_cells import EXPERIMENT
from tvpatlak.simulation.regions import TISSUE_OF
from tvpatlak.simulation.simulator import Simulator

SHOWN = {"bias": ("Bias", 4), "abs_error": ("Absolute error", 4), "rmse": ("RMSE", 4)}  # heading and digits
SHOWN |= {"noise": ("Noise", 4), "rms_bias": ("RMS bias", 4)}
STARTS = {
    "paper": "a fit with the paper's weights",
    "pooled": "a fit with pooled weights",
    "the scan's own": "a fit with the weights that are varied",
    "counts": "the counts",
}
MOST_MAPS = 12  # with up to this many settings, the maps of all are shown
MAPS_IN_A_ROW = 5
LOG = "methods.log"


def protocol(study: Study) -> None:
    own, frames = study.protocol, study.protocol.frames.until(study.t_end)
    tissues: dict = {}  # the phantom's regions, by their rates
    for region, rates in _rates(study).items():
        tissues.setdefault(rates, []).append(region)
    _figure(
        _curves(study, {_name_of(names): rates for rates, names in tissues.items()}),
        "protocol",
        f"The input and the noise-free tissue curves, with k₄. {page.literal(own.about_input)} There are {len(frames)} "
        f"frames over {frames.end[-1]:.4g} min ({label(study.frame_seconds[: len(frames)])} s), and the last "
        f"{len(study.frames)} are fitted.",
        "The plasma curve with its frame means, and the rising curves of each tissue.",
    )
    rows = [(", ".join(names), *astuple(rates), rates.ki) for rates, names in tissues.items()]
    caption = "Rate constants, and the Ki that follows from them. K₁ is in mL/min/g, the others in 1/min."
    page.table(pd.DataFrame(rows, columns=["Regions", "K₁", "k₂", "k₃", "k₄", "Ki"]), "rates", caption, ".4f")
    if not isinstance(study.setup, Labels):
        page.say(described.in_words(study))
        return
    page.say(
        f"""The slice of {page.literal(study.anatomy.name)} has {study.grid.size:,} voxels. Its truth is the Ki of this
        table. The scanner has {study.angles} angles and a count scale of {study.count_scale:g}, and MLEM runs for
        {study.em_iterations} iterations. As in the paper, there is no attenuation, scatter or decay. Three characters
        name a case. The first is + if trapped tracer escapes (k₄ > 0), which Patlak's line ignores. The second is the
        noise of the input, in steps of 5%. The third is + if the counts have Poisson noise."""
    )


def _rates(study: Study) -> dict[str, Rates]:
    if not isinstance(study.setup, Labels):
        return described.rates_of(study)
    return {region: rates for region, rates in study.protocol.rates.items() if study.voxels_of(region).any()}


def _name_of(regions: list[str]) -> str:
    """A short name for these regions. Several regions go by the name of their tissue."""
    return (
        regions[0] if len(regions) == 1 else page.listing(dict.fromkeys(TISSUE_OF.get(name, name) for name in regions))
    )


@plots.styled()
def _curves(study: Study, tissues: dict) -> Figure:
    plasma, frames = study.protocol.plasma, study.protocol.frames.until(study.t_end)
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


def comparison_of(cell: Mapping[str, Any]) -> tuple[Study, Comparison]:
    """What a notebook's variables describe now: pass `globals()`. A function that was redefined counts as it is now."""
    study = Study.of({name: cell[name] for name in EXPERIMENT if name in cell})

    def latest(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {key: latest(value) for key, value in given.items()}
        if isinstance(given, list | tuple):
            return type(given)(map(latest, given))
        if isinstance(given, partial):
            return partial(latest(given.func), *given.args, **given.keywords)
        is_own = isinstance(given, FunctionType) and given.__globals__ is cell and given.__name__ == given.__qualname__
        is_outdated = is_own and not any(value is given for name, value in cell.items() if not name.startswith("_"))
        return cell.get(given.__name__, given) if is_outdated else given

    comparison = study.comparison(latest(cell["methods"]), cell["cases"], cell["vary"])
    if cell.get("keep_scans"):  # refused now, and not after all the work
        export.check_count(comparison.trials)
        check_folder(_free_folder(cell["keep_scans"]))
    return study, comparison


def keep_scans(comparison: Comparison, folder: str) -> None:
    saved = comparison.save_scans(_free_folder(folder))
    if not is_batch():
        page.say(f"The scans are saved in {page.literal(saved)}.")


def _free_folder(given: str) -> Path:
    """The folder itself if it is new or empty, and else one beside it with a number, so that earlier scans stay."""
    folder = user_path(given)
    names = chain([folder], (Path(f"{folder}-{number}") for number in count(2)))
    return next(one for one in names if not (one.is_dir() and any(one.iterdir())))


def answer(comparison: Comparison) -> None:
    """The sentences with which the page opens."""
    for sentence in (answers.phantom(comparison), *answers.rankings(comparison)):
        page.say(sentence, front=True)
    if effects := " ".join(answers.effects(comparison)):
        page.say(effects, front=True)
    page.say(answers.floor(comparison), front=True)


def errors(comparison: Comparison) -> None:
    """Show any warnings, then the table of errors, and then what a reader must know to compare its rows."""
    for warning in comparison.warnings:
        page.warning(warning)
    table = comparison.table
    trials = [trial for trial in comparison.trials if trial.simulator.is_random]
    counts = page.listing(sorted({len(trial.simulator.draws) for trial in trials}))
    subjects = sorted({len(trial.subjects) for trial in trials} - {1})
    draws = f"Realizations of the noise: {counts}" if trials else "There is no noise"
    draws += f", for each of {page.listing(subjects)} subjects." if subjects else "."
    caption = f"Errors of Ki. {draws} After ± stands the standard error."
    data = table.join(_tuned(comparison).add_prefix("setting_"))
    page.table(_shown(comparison, table, SHOWN), "experiment", caption, data=data, in_file="has further measures")
    _starts(comparison)


def _tuned(comparison: Comparison) -> pd.DataFrame:
    """The tuned values, with the rows of the comparison's table and a column for each setting of a method."""
    outcomes = [one for row in comparison.outcomes for one in row]
    return pd.DataFrame(
        [{name: one.settings[name] for name in one.method.candidates} for one in outcomes], dtype=object
    )


def _starts(comparison: Comparison) -> None:
    starts: dict[str, list[str]] = {}
    weights = {trial.weights for trial in comparison.trials}
    for method in comparison.methods:
        own = "the scan's own" if len(weights) > 1 else min(weights)
        starts.setdefault(own if method.starts_from == "fit" else method.starts_from, []).append(method.name)
    if len(starts) > 1:
        parts = [f"{STARTS[start]} ({page.listing(map(page.literal, names))})" for start, names in starts.items()]
        advice = " The paper's weights bias Ki at low counts. Set `weights` to `pooled` to give all the same start."
        page.say(
            f"The methods do not all start from the same fit, but from "
            f"{page.listing(parts)}.{advice * ('paper' in starts)}"
        )


def noise_free(comparison: Comparison) -> None:
    table = comparison.noise_free
    shown = _keys(comparison, table.assign(method="patlak")).join(table[["bias", "abs_error", "rmse"]])
    headings = {name: heading for name, (heading, _) in SHOWN.items()}
    caption = "The errors of plain Patlak with no noise at all. They come from blur, k₄ and the reconstruction."
    page.table(shown.rename(columns=headings), "noise_free", caption, ".4f", data=table)


def differences(comparison: Comparison) -> None:
    name, column = answers.NAMES[comparison.criterion], PAIRED[comparison.criterion]
    if len(comparison.methods) == 1:
        page.say("There is only one method, so there is none to subtract.")
    else:
        pairs = comparison.differences
        cells = list(map(_with_error, pairs[column], pairs[f"{column}_se"], cycle([4]), cycle("+")))
        rows = _keys(comparison, pairs).assign(other="minus " + pairs.minus, cell=cells)
        keys = list(rows.columns[:-2])
        shown = rows.pivot_table("cell", keys, "other", aggfunc="first", sort=False).reset_index()
        order = rows[keys].drop_duplicates().merge(shown)  # pivoting groups the rows otherwise
        caption = (
            f"Each method's {name} minus another's, with its standard error. Below zero, the row's method is better."
        )
        page.table(order, "differences", caption, data=pairs)
    if not (changes := comparison.changes).empty:
        firsts = changes[changes.minus == changes.parameter.map(comparison.trials[0].varied)].reset_index(drop=True)
        shown = _keys(comparison, firsts).assign(Minus=firsts.parameter + " " + firsts.minus.map(as_text))
        for measure in (comparison.criterion, "noise"):
            pair = firsts[PAIRED[measure]], firsts[f"{PAIRED[measure]}_se"]
            shown[SHOWN[measure][0]] = list(map(_with_error, *pair, cycle([4]), cycle("+")))
        caption = "The same method in two settings: its measures minus those at the first value of one parameter."
        page.table(shown, "changes", caption, data=changes, in_file="has every pair of values")


def regions(comparison: Comparison) -> None:
    caption = f"The error of each tissue's mean Ki, with its standard error.{_first_panels(comparison)}"
    _figure(plot.regions(comparison), "regions", caption, "A marker for each method in each tissue.")
    table = comparison.regions
    cells = table.assign(cell=list(map(_with_error, table.rmse, table.rmse_se, cycle([3]))))
    tissues = table.region.nunique()
    shown = _keys(comparison, table[::tissues].reset_index(drop=True))
    shown[list(table.region[:tissues].str.capitalize())] = cells.cell.to_numpy().reshape(-1, tissues)
    caption = "The RMSE of each tissue's voxels, over its own mean Ki."
    page.table(shown, "regions", caption, data=table, in_file="has the errors of the means too")


def lesions(comparison: Comparison) -> None:
    if not comparison.table.columns.str.startswith("contrast_").any():
        page.say("This phantom has no lesions. The phantoms `head` and `body` do.")
        return
    page.say(
        """Each scan is repeated without the lesions, under the same noise. Contrast recovery is the change that the
        lesions make in a map, over the change that they make in the truth. Detectability, d′, is that change in the
        lesions nearest to 12 mm, over the error that a region of their size has anyway."""
    )
    which = " It shows the first four settings." * (len(comparison.trials) > 4)
    caption = f"Each kind of lesion, with 95% intervals.{which}"
    _figure(plot.lesions(comparison), "lesions", caption, "Contrast recovery and detectability of each method.")


def curves(comparison: Comparison) -> None:
    if comparison.curves.empty:
        page.say("Bias and noise can be told apart only between two or more realizations of the noise.")
        return
    traced = {method.name: traced_setting(method) for method in comparison.methods}
    own = [f"{page.literal(name)} varies its {page.literal(setting)}" for name, setting in traced.items() if setting]
    if not all(traced.values()):
        own.append(f"{'the other methods get' if own else 'each method gets'} a Gaussian filter of growing width")
    caption = (
        f"Bias against noise, on up to {CURVE_DRAWS} draws of the first subject. Along its curve, {page.listing(own)}. "
        f"A marker shows the setting of the table. Lower left is better.{_first_panels(comparison)}"
    )
    _figure(
        plot.curves(comparison), "bias_noise", caption, "For each method, a curve of bias that falls as noise rises."
    )
    page.attachment("tables/bias_noise.csv", page.as_csv(comparison.curves))


def maps(comparison: Comparison) -> None:
    """Show the maps of each case and each combination of what is varied, unless there are very many."""
    names, trials = [method.name for method in comparison.methods], comparison.trials
    shown = [n for n, trial in enumerate(trials) if len(trials) <= MOST_MAPS or trial.varied == trials[0].varied]
    per_row = math.ceil(len(names) / math.ceil(len(names) / MAPS_IN_A_ROW))
    rows = [(setting, names[start : start + per_row]) for setting in shown for start in range(0, len(names), per_row)]
    for number, (setting, own) in enumerate(rows, 1):
        caption = f"The first realization of {page.literal(trials[setting])}: Ki, above its error."
        alt = "True and estimated maps of Ki above maps of their errors."
        _figure(plot.maps(comparison, own, setting), f"maps_{number}", caption, alt)
    if len(shown) < len(trials):
        page.say("Only the first combination of the varied parameters is shown. `--keep-scans` saves every map.")


def sweeps(comparison: Comparison) -> None:
    if not comparison.varied:
        page.say("Nothing is varied. Set `vary` to get a plot for each parameter.")
    has_noise = (comparison.table.noise > 0).any()
    for name in comparison.varied:
        for measure, suffix in [(comparison.criterion, ""), ("noise", "_noise")][: 1 + has_noise]:
            caption = f"The {answers.NAMES[measure]} against `{name}`. Bars reach one standard error either way."
            caption += _first_panels(comparison, comparison.table[name].nunique())
            alt = f"Each method's {answers.NAMES[measure]} at each value of {name}."
            _figure(plot.sweep(comparison, name, measure), f"vary_{name}{suffix}", caption, alt)


def _first_panels(comparison: Comparison, settings_in_a_panel: int = 1) -> str:
    is_cut = len(comparison.trials) / settings_in_a_panel > plot.MOST_PANELS
    return f" Only the first {plot.MOST_PANELS} panels are drawn." if is_cut else ""


def _figure(fig: Figure, name: str, caption: str, alt: str) -> None:
    """Show a figure. A command also saves it as a PDF file."""
    pdf: dict = {"pdf": page.as_pdf(fig)} if is_batch() else {}
    page.figure(fig, name, caption, alt, **pdf)


def times(comparison: Comparison) -> None:
    table = comparison.times
    shown = table.groupby("method", sort=False).seconds.median().reset_index().set_axis(["Method", "Time (s)"], axis=1)
    page.table(
        shown, "times", "The median time for one map, apart from the reconstruction and any last filter.", data=table
    )


def methods(comparison: Comparison) -> None:
    """Say what each method is and what settings it was given, and show the code of the user's own."""
    for number, method in enumerate(comparison.methods):
        about = page.literal(method.about) if method.own else method.about
        page.say(f"**{page.literal(method.name)}.** {about}. {_settings([row[number] for row in comparison.outcomes])}")
    if not (tuned := _tuned(comparison).dropna(how="all")).empty:
        shown = _keys(comparison, comparison.table).join(tuned.map(as_text, na_action="ignore"), how="inner")
        data = comparison.table[["case", "method", *comparison.varied]].join(tuned.add_prefix("setting_"), how="inner")
        page.table(shown, "settings", "The values that tuning chose, in each setting.", data=data)
    for code in dict.fromkeys(method.own.source for method in comparison.methods if method.own):
        page.source(code)
    _libraries(comparison)
    _printed(comparison)
    page.modules(comparison.modules)
    simulators = [trial.simulator for trial in comparison.trials if isinstance(trial.simulator, Simulator)]
    is_per_voxel = any(one.case.input_cv and one.input_noise == "per_voxel" for one in simulators)
    if is_per_voxel and any(map(_may_use_plasma, comparison.methods)):
        page.say(
            """Input noise is drawn for each voxel, as we infer that the paper did. A method that fits its own line
            meets that noise in `scan.design`. If it needs `scan.plasma`, as ours do with `kloss`, `psf_fwhm` or an
            option of reading, set `input_noise` to `per_scan`, so that all methods get the same input."""
        )


def _may_use_plasma(method: Method) -> bool:
    return bool(method.own or {*method.fixed, *method.candidates} & {"kloss", "psf_fwhm", *OF_READING})


def _libraries(comparison: Comparison) -> None:
    if imported := {name for place in comparison.places for name in place.libraries}:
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
    method = outcomes[0].method
    sentences = [f"Its {page.literal(name)} is {page.literal(as_text(value))}." for name, value in method.fixed.items()]
    for name, tried in method.candidates.items():
        shown = [page.literal(as_text(value)) for value in tried]
        among = f"of {page.listing(shown)}" if len(shown) < 7 else f"from {shown[0]} to {shown[-1]}"
        sentences.append(f"Its {page.literal(name)} is the best {among} on separate noise ([Table](#tab-settings)).")
    if takes_alpha(method):
        values = dict.fromkeys(as_text(one.settings["alpha"]) for one in outcomes)
        chosen = page.listing("chosen by each scan, from its residuals" if one == "auto" else one for one in values)
        sentences.append(f"Its alpha is {chosen}.")
    return " ".join(sentences)


def _shown(comparison: Comparison, table: pd.DataFrame, measures: Mapping[str, tuple[str, int]]) -> pd.DataFrame:
    shown = _keys(comparison, table)
    for measure, (heading, digits) in measures.items():
        shown[heading] = list(map(_with_error, table[measure], table[f"{measure}_se"], cycle([digits])))
    return shown


def _keys(comparison: Comparison, table: pd.DataFrame) -> pd.DataFrame:
    """The first columns of a table, which name each row. A setting is named only in its first row."""
    setting = table.case
    for name in comparison.varied:
        setting = setting + f", {name} " + table[name].map(as_text)
    return pd.DataFrame({"Setting": setting.str.replace(r"^(head|body), ", "", regex=True), "Method": table.method})


def _with_error(value: float, error: float, digits: int, sign: str = "") -> str:
    if math.isnan(value):
        return "–"
    return f"{value:{sign}z.{digits}f}" + (f" ± {error:.{digits}f}" if error > 0 else "")
