"""What a comparison shows, in sentences: which method is best, where, and by how much."""

from collections.abc import Iterator, Sequence

import numpy as np

from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.intervals import Interval
from tvpatlak.experiment.outcomes import Outcome
from tvpatlak.experiment.phantoms import Head, Labels
from tvpatlak.experiment.sweep import as_text
from tvpatlak.html import page

NAMES = {"abs_error": "mean absolute error", "rmse": "RMSE", "noise": "noise"}
TIE = 1e-6  # errors that differ by less than this share are the same
NOTABLE_CONTRAST, NOTABLE_BIAS = 0.02, 0.005  # smaller differences are not worth a sentence
MOST_SENTENCES = 8  # with more settings than this, those with the same answer share a sentence


def rankings(comparison: Comparison) -> list[str]:
    measure = comparison.criterion
    found = [(row[0].trial, *_ranking(row, measure)) for row in comparison.outcomes]
    if len(found) <= MOST_SENTENCES:
        return [f"{_where(comparison, trial)} {sentence}" for trial, _, sentence in found]
    groups: dict[str, list] = {}
    for trial, verdict, sentence in found:
        groups.setdefault(verdict, []).append((trial, sentence))
    return [
        f"In {len(own)} of the {len(found)} settings, {verdict}. {_where(comparison, own[0][0])} for example, "
        f"{own[0][1]}"
        for verdict, own in sorted(groups.items(), key=lambda pair: -len(pair[1]))
    ]


def _where(comparison: Comparison, trial: object) -> str:
    words = str(trial).removeprefix("head").removeprefix("body").lstrip(", ")
    if not words:
        return f"In the {comparison.trials[0].case},"
    return f"{'In' if words.startswith('case') else 'With'} {page.literal(words)},"


def _ranking(outcomes: Sequence[Outcome], measure: str) -> tuple[str, str]:
    """The verdict in a few words, and a sentence with its numbers."""
    best, *others = sorted(outcomes, key=lambda one: (one.measures[measure], one.method.name))
    least = f"{NAMES[measure]}, {best.measures[measure]:.1%}"
    if not others:
        return (
            f"{_name(best)} is the only method",
            f"the {NAMES[measure]} of {_name(best)} is {best.measures[measure]:.1%}.",
        )
    if tied := [one for one in others if one.measures[measure] <= (1 + TIE) * best.measures[measure]]:
        names = page.listing(map(_name, sorted([best, *tied], key=lambda one: one.method.name)))
        return f"{names} tie", f"{names} tie for the lowest {least}."
    second = others[0]
    lead = f"{_percent(1 - best.measures[measure] / second.measures[measure])} less than {_name(second)} has"
    is_real, against = _is_real(best, second, measure), _against(best, others)
    if is_real:
        return f"{_name(best)} is best", f"{_name(best)} has the lowest {least}. That is {lead}.{against}"
    doubt = "One scan cannot show whether that is chance" if is_real is None else "That lead is within chance"
    return (
        "no method leads by more than chance",
        f"{_name(best)} has the lowest {least}, which is {lead}. {doubt}.{against}",
    )


def _against(best: Outcome, others: Sequence[Outcome]) -> str:
    """Sentences on the contrast of lesions and on the bias, where those favour another method than the best one."""
    found = []
    if kinds := [name for name in best.rows if name.startswith("contrast_")]:
        contrast = {one: one.rows[kinds].mean(axis=None) for one in (best, *others)}
        truest = min(others, key=lambda one: abs(contrast[one] - 1))
        if abs(contrast[best] - 1) > abs(contrast[truest] - 1) + NOTABLE_CONTRAST:
            found.append(
                f"keeps {contrast[best]:.0%} of the lesions' contrast, where {_name(truest)} keeps "
                f"{contrast[truest]:.0%}"
            )
    fairest = min(others, key=lambda one: abs(one.measures["bias"]))
    own, least = best.measures["bias"], fairest.measures["bias"]
    if abs(own) > abs(least) + NOTABLE_BIAS:
        found.append(f"has a bias of {own:+z.1%}, where {_name(fairest)} has {least:+z.1%}")
    return f" But it {', and it '.join(found)}." if found else ""


def phantom(comparison: Comparison) -> str:
    setup = comparison.setup
    if isinstance(setup, Labels):
        names = dict.fromkeys(trial.varied.get("phantom") or setup.anatomy.name for trial in comparison.trials)
        return (
            f"The phantom is a slice of uniform regions ({page.listing(map(page.literal, names))}), in the paper's "
            "scanner."
        )
    if isinstance(setup, Head):
        return "The phantom is a realistic head with lesions, in a clinical scanner."
    return "The phantom is a body with tumours, simulated as images."


def effects(comparison: Comparison) -> Iterator[str]:
    """What a change of each varied parameter alone does to the method that is best in the first setting."""
    measure, first = comparison.criterion, comparison.outcomes[0]
    number = min(range(len(first)), key=lambda number: (first[number].measures[measure], first[number].method.name))
    steps = [(name, later[number]) for name, earlier, later in comparison.neighbours() if earlier is first]
    start = first[number]
    for name in comparison.varied:
        own = [one for varied, one in steps if varied == name]
        for one in own if len(own) <= MOST_SENTENCES // 2 else [own[len(own) // 2], own[-1]]:
            values = [page.literal(as_text(outcome.trial.varied[name])) for outcome in (start, one)]
            changes = [_change(one, start, kind) for kind in (measure, "noise") if start.measures[kind] > 0]
            held = [f"{key} {as_text(value)}" for key, value in start.trial.key.items() if key != name]
            held = [words for words in held if words not in ("case head", "case body")]
            at = f" ({page.literal(', '.join(held))})" if held else ""
            yield f"For {_name(one)}, taking `{name}` from {values[0]} to {values[1]}{at} {page.listing(changes)}."


def _change(one: Outcome, start: Outcome, measure: str) -> str:
    share = one.measures[measure] / start.measures[measure] - 1
    if not abs(share) > TIE:
        return f"leaves its {NAMES[measure]} as it is"
    doubts = {True: "", False: " (within chance)", None: " (too few draws to rule out chance)"}
    verb = "raises" if share > 0 else "lowers"
    return f"{verb} its {NAMES[measure]} by {_percent(abs(share))}{doubts[_is_real(one, start, measure)]}"


def floor(comparison: Comparison) -> str:
    measure = comparison.criterion
    low, high = (f"{share:.1%}" for share in comparison.noise_free[measure].agg(["min", "max"]))
    size = low if low == high else f"{low} to {high}, depending on the setting"
    least = np.array([min(one.measures[measure] for one in row) for row in comparison.outcomes])
    below = int(np.sum(least < (1 - TIE) * comparison.noise_free[measure].to_numpy()))
    of_the_scanner = f"With no noise at all, plain Patlak's {NAMES[measure]} is still {size}."
    if below:
        where = "" if len(least) == 1 else f" in {below} of the {len(least)} settings"
        of_the_scanner += f" The best method has less than that{where}, so it mends some of that error too."
    return f"{of_the_scanner} Look at the noise too, when you judge a dose or the length of a scan."


def _is_real(one: Outcome, other: Outcome, measure: str) -> bool | None:
    """Whether the 95% interval of their paired difference leaves out zero. None if there is no interval."""
    if not (one.trial.simulator.is_random or other.trial.simulator.is_random):
        return True
    mine, theirs = one.rows[measure].to_numpy(), other.rows[measure].to_numpy()
    count = min(len(mine), len(theirs))
    if count < 2 or np.isnan(one.measures[f"{measure}_se"]):
        return None
    interval = Interval.of(mine[:count] - theirs[:count])
    return bool(interval.low > 0 or interval.high < 0)


def _name(one: Outcome) -> str:
    return f"**{page.literal(one.method.name)}**"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.0005 else "under 0.1%"
