"""The sentences of Part I, as the released chapters took them from the package."""

from collections.abc import Mapping

import pandas as pd

from tvpatlak._released.claims import CLAIMS
from tvpatlak.report import page, plots
from tvpatlak.simulation.claims import MOST_STEPS, NOISY
from tvpatlak.simulation.protocol import INFERRED_UNIT
from tvpatlak.simulation.study import Study

BEYOND_CHANCE = 3  # standard errors


def input_noise(mode: str) -> None:
    made = {
        "per_voxel": "Drawn afresh for each voxel, in the plasma column only.",
        "per_scan": "One curve for each scan.",
    }
    basis = "Per-voxel noise is inferred from the published total variation of case 040, which rises with almost no "
    basis += "spread. [Table](#tab-per_scan) in [Chapter 5](05_results.py) shows the clinical alternative."
    page.choice("Input noise", made[mode], basis)


def strengths(study: Study, steps: pd.Series) -> None:
    """`steps` is, for each scanner, the α matched without Poisson noise over that matched with it."""
    quiet, noisy = study.strength_of("000"), study.strength_of("+4+")
    page.say(
        f"""Cases without Poisson noise need {steps.iloc[0]:.1f} times the α of those with it, and no scanner gives
        under {steps.min():.1f} or over {steps.max():.1f}. We infer that the paper used two strengths. It does not say
        so, though it does say that α depends on the noise. This run uses α = {quiet:g} without Poisson noise and
        {noisy:g} with it."""
    )
    bases = {
        "two": "Each leaves the published share of total variation. That the paper used two is our inference.",
        "matched": "It leaves the published share of total variation in the noisiest case.",
    }
    made = f"{noisy:g} with Poisson noise and {quiet:g} without, for activity in kBq/mL and time in minutes."
    page.choice(
        "Strength α", made, bases.get(str(study.alpha).replace("shared", "auto"), "Set by the `alpha` parameter.")
    )


def without_noise(evidence: pd.DataFrame, errors: pd.Series) -> None:
    wins, wins_with_loss = evidence["000"] > 0, evidence["+00"] > 0
    exceptions = "".join(f"; not with {name}" for name in wins.index[~wins])
    page.say(
        f"""Without noise, TV can only remove what the scanner left rough. In case 000 it has the lowest error in
        {wins.sum()} of {page.counted(len(wins), "setting")}{exceptions}. With k₄ > 0 the map is too low already, and
        flattening its peaks adds to that. In case +00, TV-Patlak {"wins" if wins_with_loss.iloc[0] else "loses"}, with
        an error of {errors["+00", "tv"]:.3f} against plain Patlak's {errors["+00", "patlak"]:.3f}. It wins there in
        {wins_with_loss.sum() or "none"} of the settings."""
    )


def summary(study: Study, errors: pd.Series, published: pd.Series, holding: Mapping[str, bool]) -> None:
    """The first paragraphs of the report. `errors` are by case and method."""
    page.say(
        """Ki is the rate at which tissue takes FDG out of the blood and traps it, and so measures its use of glucose.
        It is the slope of the Patlak plot of a dynamic PET scan, and voxel by voxel it is noisy. Guo et al. (2009) fit
        all voxels at once, with a penalty on the roughness of the map, its total variation (TV). They claim that this
        method, TV-Patlak, is more accurate than the plain fit and than two simple filters of it.""",
        front=True,
    )
    wins, worst = sum(errors[code].idxmin() == "tv" for code in NOISY), errors["+4+"]
    page.say(
        f"""We rebuilt their simulation from the text. TV-Patlak is the most accurate method in {wins} of their
        {len(NOISY)} kinds of noisy scan. In the noisiest, a voxel's Ki is off by {worst["tv"]:.1%} on average, against
        {worst["patlak"]:.1%} for the plain fit. Every such error that we get is within
        {100 * (errors - published).abs().max():.1f} percentage points of theirs.""",
        front=True,
    )
    fits = "fits their results if" if holding["removed"] else "does not fit these results even if"
    used = f"This run uses α = {study.strength:g} for kBq/mL throughout."
    if study.alpha == "two":
        used = "We also infer that they smoothed less in scans without counting noise."
    failed = [CLAIMS[key].gist for key, holds in holding.items() if not holds]
    rest = f"We could not confirm {'; or '.join(failed)}." if failed else ""
    page.say(
        f"""Their smoothing strength {fits} they measured activity in µCi/mL. That unit is our inference: the paper
        prints kBq/mL. {used} Of the {len(holding)} claims we tested, {len(holding) - len(failed)} then hold. {rest}""",
        front=True,
    )


def accuracy(leads: pd.DataFrame) -> None:
    """`leads` has the paired `difference` of TV-Patlak's error from each rival's, by case, and its standard error."""
    is_sure = (leads.difference < -BEYOND_CHANCE * leads.difference_se) & (leads.difference_se > 0)
    verdict = "Yes" if is_sure.all() else "Not throughout" if is_sure.any() else "This run cannot show it"
    least = leads.loc[leads.difference.idxmax()]
    page.say(
        f"""**Is it significantly more accurate?** {verdict}. Scan by scan, TV-Patlak's error is lower by over
        {BEYOND_CHANCE} standard errors in {is_sure.sum()} of {len(leads)} comparisons with plain Patlak and the two
        filters in noisy cases. It fares worst against {plots.NAMES[least.minus]} in case {least.case}, where the
        difference is {least.difference:+.5f} ± {least.difference_se:.5f}."""
    )


def regions_and_edges(found: pd.DataFrame) -> None:
    """`found` has each method's `spread` within regions, and the share of the true `step` that it keeps at edges."""
    own, rivals = found.loc["tv"], found.loc[["gaussian", "median"]]
    is_even = own.spread < found.spread.drop("tv").min()
    gain = own.step / rivals.step.max() - 1
    edges = "about as sharp as" if abs(gain) < 0.05 else "sharper than" if gain > 0 else "less sharp than"
    page.say(
        f"""**Are regions even, and edges distinct?** Its regions are {"" if is_even else "not "}the most even, and its
        edges are {edges} the better filter's. In case +4+, Ki spreads by {own.spread:.1%} within a tissue, against
        {found.spread["patlak"]:.1%} for plain Patlak and {rivals.spread.min():.1%} for that filter. From one voxel to
        the next across a border, it keeps {own.step:.0%} of the true step, against {found.step["patlak"]:.0%} and
        {rivals.step.max():.0%}."""
    )


def one_alpha(errors: pd.DataFrame, at_corners: pd.Series) -> None:
    """`errors` are by α and realization. `at_corners` has the error at each corner, the paper's own first."""
    lowest = errors.mean(axis=1).min()
    cost, excess = lowest / errors.min().mean() - 1, (at_corners / lowest - 1).clip(lower=0)
    page.say(
        f"""**Can α be found once, by the L-curve, and then kept?** It {"can" if cost < 0.02 else "cannot safely"} be
        kept: over scans of this brain, the best single α has {cost:.1%} more error than the best for each. The L-curve
        {"finds it" if excess.max() < 0.05 else "may or may not find it"}. At the corner of the paper's range, read
        in {INFERRED_UNIT}, the error is {excess.iloc[0]:.0%} over the lowest; drawn otherwise, up to
        {excess.max():.0%}."""
    )


def solver(evidence: Mapping[str, float], boundary: float) -> None:
    """`boundary` is the change that the paper's rule makes, in percent."""
    beta, steps = evidence["beta"], evidence[f"steps {INFERRED_UNIT}"]
    page.say(
        f"""**Do β and the boundary rule matter?** {"Hardly" if max(beta, boundary) < 1 else "Somewhat"}, to the map:
        β = 10⁻⁴ changes it by {beta:.1f}%, and the rule by {boundary:.1f}%. With the paper's β and its α read in
        {INFERRED_UNIT}, Newton's method takes {steps:.0f}{" or more" * int(steps >= MOST_STEPS)} steps, against the
        paper's eleven. The solver of [Chapter 4](04_methods.py) needs neither β nor the rule."""
    )
