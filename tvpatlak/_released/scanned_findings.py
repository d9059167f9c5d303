"""The tables and sentences of the chapter on scanned heads. Every verdict follows from an interval.

`each` has a row of measures for each dose, head and method, and `others` one for each dose, head and reconstruction.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tvpatlak._released.scanned_measures import Interval, column
from tvpatlak._released.scanned_study import DOSES, FROM_COUNTS, FROM_FRAMES, RECONSTRUCTIONS, Alarm, Comparison, Repeat
from tvpatlak.beyond.phantoms.head import KINDS
from tvpatlak.beyond.rivals.from_counts import CANDIDATES, LEAST_GAIN, QUICK_ITERATIONS, Settings
from tvpatlak.report import page

CLINICAL, FEWER, MORE, MOST, FILTERED = RECONSTRUCTIONS
CUT_SHORT = f"A quick run tunes no kernel and stops at {QUICK_ITERATIONS} iterations, which is unfair to the rivals."
DOSE = "Counts (millions)"
POST = ("Patlak", "Gaussian", "TV-Patlak", *FROM_FRAMES)  # the other methods that start from images


def settings(found: Mapping[float, Mapping[str, Settings]], quick: bool) -> None:
    ranges = {**CANDIDATES, **{key: values for _, key, values, _ in FROM_FRAMES.values()}}
    chosen = [(name, *item) for own in found.values() for name, one in own.items() for item in one.items()]
    edges = {name for name, key, value in chosen if key != "composites" and value not in ranges[key][1:-1]}
    verdict = f"One of {page.listing(sorted(edges))} ends" if edges else "None ends"
    iterations = [value for _, key, value in chosen if key == "iterations"]
    search = f"""On a further head, iterations, filter, nested steps and kernel move in turn until a step gains under
    {LEAST_GAIN:.0%}, so a rival may have a percent or two more to gain. {verdict} at the edge of its range. They take
    {min(iterations)} to {max(iterations)} iterations of 12 subsets."""
    page.say(CUT_SHORT if quick else search)


def ranking(
    table: pd.DataFrame, chosen: Mapping[float, Mapping[str, Settings]], comparisons: Sequence[Comparison]
) -> None:
    reach = (table.over_joint_high - table.over_joint_low) / 2
    ratios = [f"{ratio:.2f}±{half:.2f}" if half else "" for ratio, half in zip(table.over_joint, reach, strict=True)]
    shown = {DOSE: table.true_counts / 1e6, "Method": table.method, "RMSE": table.rmse, "Over the joint's": ratios}
    shown |= {"Without lesions": table.rmse_no_lesions, "Time (s)": table.seconds}
    own = pd.DataFrame([chosen[row.true_counts].get(row.method, {}) for row in table.itertuples()])
    page.table(
        pd.DataFrame(shown),
        "direct",
        f"RMSE over the mean Ki, in {len(comparisons) // len(DOSES)} heads, with paired 95% intervals. Counts are a "
        "whole head's trues in the last frame. Times are on one core, after any OSEM, which takes "
        f"{np.median([one.osem_seconds for one in comparisons]):.1f} s. The CSV file adds all settings, the lesions, "
        "and each row's ratio to the one above.",
        {DOSE: "g", "RMSE": ".3f", "Without lesions": ".3f", "Time (s)": ".2f"},
        data=table.join(own.add_prefix("setting_")),
    )


def lesions(each: pd.DataFrame) -> None:
    detection = pd.concat({kind: each[column("d", kind)] for kind in KINDS}, names=["kind"]).unstack("method")
    groups = detection.groupby(["kind", "dose"])

    def ahead_of_joint(name: str) -> int:
        return sum(Interval.of(own[name] - own.Joint).low > 0 for _, own in groups)

    slope = detection.loc["slope alone"].groupby("dose").mean().loc[DOSES[-1]]
    contrast = pd.DataFrame({kind: each[column("contrast", kind)] for kind in KINDS}).groupby("method").mean()
    kept = contrast.loc["Joint"]
    behind = [kind for kind in KINDS if kept[kind] < contrast.loc[list(FROM_COUNTS), kind].min()]
    page.say(
        f"""At these settings, which serve the RMSE, the joint estimate keeps {kept.min():.0%} to {kept.max():.0%} of
        the contrast: less than every method from the counts for {len(behind)} of the {len(KINDS)} kinds. Of the
        {len(groups)} kinds and doses, direct Patlak with the kernel detects {ahead_of_joint("Direct with kernel")}
        significantly better, and even plain Patlak {ahead_of_joint("Patlak")}. At the lower dose, a lesion of slope
        alone has d′ {slope.Joint:.1f}, against {slope.Patlak:.1f} in plain Patlak. With `--refit` it has
        {slope["Joint, refitted"]:.1f}."""
    )


def reconstructions(others: pd.DataFrame) -> None:
    errors = others.drop(columns="alarms")
    means = errors.groupby(["dose", "reconstruction"], sort=False).mean().reset_index()
    shown = means.assign(dose=means.dose / 1e6).rename(columns={"dose": DOSE, "reconstruction": "OSEM"})
    heads = page.counted(len(errors.index.unique("head")), "head")
    caption = f"RMSE in {heads}, by reconstruction of the same counts. The filter is of 5 mm. *Best* is by the truth."
    page.table(shown, "osem", caption, dict.fromkeys(errors, ".3f") | {DOSE: "g"})

    joint, usual = errors.Joint.unstack("reconstruction"), errors.xs(CLINICAL, level="reconstruction")
    cost = {name: _changes(joint[name], joint[CLINICAL]) for name in joint}
    page.say(
        f"""At the two doses, stopping OSEM at 2 iterations changes the joint estimate's error by {cost[FEWER]}, a
        filter by {cost[FILTERED]}, 8 iterations by {cost[MORE]} and 16 by {cost[MOST]}."""
    )
    tv, best, gaussian = usual["TV-Patlak"], usual["TV at its best α"], usual["Best Gaussian"]
    filtered = errors.xs(FILTERED, level="reconstruction")
    cause = (
        "the penalty, and not the automatic α" if (best / gaussian).mean() > (tv / best).mean() else "the automatic α"
    )
    page.say(
        f"""On the clinic's images, TV-Patlak's error differs from the best Gaussian's by {_changes(tv, gaussian)}, and
        at its best α still by {_changes(best, gaussian)}. So the main cause is {cause}. TV probably takes the spikes of
        OSEM for edges, and flattens a cortex that the scanner has blurred. On filtered images the difference is
        {_changes(filtered["TV-Patlak"], filtered["Best Gaussian"])}."""
    )


def checks(alarms: Sequence[Alarm], comparisons: Sequence[Comparison], repeats: Mapping[float, Repeat]) -> None:
    spread = {
        name: page.listing(f"{one.bootstrap[name]:.2f}" for one in repeats.values()) for name in ("Joint", "TV-Patlak")
    }
    warned, detail = [one for one in alarms if one.given], ""
    if warned:
        of_tv, false = sum(one.method == "tv" for one in warned), sum(one.is_false for one in warned)
        detail = f": {of_tv} by TV, and {false} falsely, to judge by the truth at the voxel named"
    first = sum(one.held_out_best == "joint" for one in comparisons)
    page.say(
        f"""At the two doses, the [bootstrap](12_uncertainty.py) gives {spread["Joint"]} times the standard deviation
        between draws for the joint estimate, and {spread["TV-Patlak"]} times for TV. The quality report's held-out
        score ranks the joint estimate first in {first} of {len(comparisons)} scans. Of
        {len(alarms)} fits, which include a whole head at each dose, {len(warned) or "none"} gave a warning{detail}."""
    )


def answers(each: pd.DataFrame, others: pd.DataFrame, quick: bool) -> None:
    errors = _rmse(each)
    runner_up = errors[list(POST)].mean().idxmin()
    holds = all(Interval.ratio(own.Joint, own[rival]).high < 1 for _, own in errors.groupby("dose") for rival in POST)
    page.say(
        f"""**Does post-processing hold on OSEM images?** {"Yes" if holds else "Not clearly"}, for `--method joint`. In
        simulated heads at two doses, and with nothing to tune, it has {_more(errors.Joint, errors.Gaussian)} error than
        the best Gaussian filter, and {_more(errors.Joint, errors[runner_up])} than {runner_up.replace("Non", "non")},
        its nearest rival. TV-Patlak has {_more(errors["TV-Patlak"], errors.Gaussian)} than that filter.
        For your own brain scans, use `tvpatlak fit --method joint --motion correct` on unfiltered frames.
        Any smoothing can hide a lesion, so look at the plain fit too.""",
        front=True,
    )
    direct, kernel, both = (_more(errors[name], errors.Joint) for name in FROM_COUNTS)
    finding = (
        f"direct Patlak has {direct} error than the joint estimate, kernel EM {kernel}, and the two together {both}"
    )
    best = [Interval.ratio(own["Direct with kernel"], own.Joint).high < 1 for _, own in errors.groupby("dose")]
    verdict = (
        "If you have the sinograms and can tune it, direct Patlak with a kernel does better."
        if all(best)
        else "It may not do better."
    )
    page.say(
        f"""**Why not reconstruct Ki from the counts?** {CUT_SHORT if quick else verdict} Tuned with the truth,
        {finding}. That is from a clinic's 4 iterations of OSEM. {_with_more(others, each)}
        The case for post-processing is that it needs only the images ([Chapter 10](10_joint.py)).""",
        front=True,
    )
    page.answer(
        f"""The joint estimate {"is" if holds else "is not clearly"} the most accurate of these methods that start from
        OSEM images. From the counts, {finding}."""
    )


def _with_more(others: pd.DataFrame, each: pd.DataFrame) -> str:
    joint, errors = others.Joint.xs(MORE, level="reconstruction"), _rmse(each)
    return f"""From 8, the joint estimate has {_more(joint, errors["Kernel EM"])} error than kernel EM, and
    {_more(joint, errors["Direct with kernel"])} than direct Patlak with the kernel."""


def _more(top: pd.Series, bottom: pd.Series) -> str:
    """Over the doses, as in '7 to 9% more'."""
    low, high = sorted(round(100 * (ratio - 1)) for ratio in _by_dose(top, bottom))
    if low < 0 < high:
        return f"between {-low}% less and {high}% more"
    if low == high == 0:
        return "no more"
    sizes = " to ".join(map(str, sorted({abs(low), abs(high)})))
    return f"{sizes}% {'less' if low < 0 else 'more'}"


def _rmse(each: pd.DataFrame) -> pd.DataFrame:
    return each.rmse.unstack("method")


def _by_dose(top: pd.Series, bottom: pd.Series) -> list[float]:
    return [np.exp(np.log(top[dose] / bottom[dose]).mean()) for dose in DOSES]  # of the heads that both have


def _changes(top: pd.Series, bottom: pd.Series) -> str:
    return page.listing(f"{ratio - 1:+z.0%}" for ratio in _by_dose(top, bottom))
