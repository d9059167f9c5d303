# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Results
#
# Does TV-Patlak give better maps? We run the paper's seven cases, set every number beside the published one, and judge
# each of its claims.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
rates = {}  # by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min
frame_seconds = None  # duration of each frame from the injection on, in s; None for the phantom's own
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
alpha = "two"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two
solver = "primal_dual"  # of TV-Patlak: primal_dual, or the paper's newton
beta = 1e-8  # the paper's β, which only Newton's method needs
matching_realizations = 12  # noise draws on which α is matched
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray
input_noise = "per_voxel"  # noise of the input is drawn per_voxel or per_scan
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import numpy as np
import pandas as pd

from tvpatlak._shared.constants import METHODS
from tvpatlak.estimators.methods.of_fit import MOST_NEWTON_STEPS
from tvpatlak.experiment import calibration, claims, matching
from tvpatlak.html import page, plots
from tvpatlak.metrics import relative_errors, rmse
from tvpatlak.report import figures, tables, this_run
from tvpatlak.simulation.phantom import VOXEL
from tvpatlak.simulation.protocol import (
    INFERRED_UNIT,
    KBQ_PER_UNIT,
    PAPER_ALPHA,
    PAPER_VOXELS,
    TABLE_CASES,
    Case,
    published,
)
from tvpatlak.simulation.regions import NAMES, blocks

# %% [markdown]
# ## Measures
#
# For voxel $i$ of $N$ in realization $k$ of $R$, the relative error is $r_{ik} = \hat K_{ik} / K_i - 1$. Its bias and
# deviation are
#
# $$ \bar r = \frac{1}{RN} \sum_{i,k} r_{ik}, \qquad d = \frac{1}{RN} \sum_{i,k} |r_{ik} - \bar r|. \tag{5.1} $$
#
# The mean of $|r_{ik}|$ is the mean absolute error $\bar R$, which we simply call the error. $D$ is the mean absolute
# deviation of $|r_{ik}|$ from that mean. The other four measures are the mean and the standard deviation of each map's
# total variation, and the number of voxels per map with errors above 10% and 15%.

# %%
study = this_run.begin("05_results", globals())
grid, truth, paper = study.grid, study.truth, published()
changed = this_run.departures(study)
has_other_scans = bool(changed.keys() - {"alpha", "beta"})  # than the paper's, as we have rebuilt them
comparison = study.comparison(METHODS, TABLE_CASES)
maps = dict(zip(TABLE_CASES, comparison.fields, strict=True))  # Ki by case and method, with a row for each scan
ours = claims.table_of(comparison).loc[paper.index]

# %%
fast = study.vary(solver="primal_dual")
if study.solver == "newton":
    solved = comparison.details.query("method == 'tv'").reindex(columns=["steps", "converged"]).dropna()
    exact = fast.comparison("tv", TABLE_CASES).fields
    apart = max(rmse(maps[code]["tv"], own["tv"]) for code, own in zip(TABLE_CASES, exact, strict=True))
    page.say(
        f"""In this run the paper's own algorithm makes the maps of [Table](#tab-errors), with β = {study.beta:g}. We
        allow it {MOST_NEWTON_STEPS} steps, and it converged in {solved.converged.sum()} of {len(solved)} scans. In
        every case its maps lie within {apart:.2%} RMS of those of the faster solver. That solver still serves for each
        search for α, and wherever this chapter changes the scanner, the slice, the input noise or α."""
    )

# %% [markdown]
# ## How strongly to smooth
#
# The strength of the smoothing is set by α, and a smaller α smooths more. The paper names one value, α = 0.2, whose
# meaning depends on the unit of activity ([Chapter 6](06_lcurve.py)). Its table tells more: for each case it gives the
# total variation before and after smoothing. So we look for the α that leaves the same share, case by case. We do
# that on realizations of the noise that are then set aside, and we never look at the error of TV-Patlak.

# %%
brief = fast.vary(realizations=min(study.realizations, 4), matching_realizations=min(study.matching_realizations, 4))
*fitting, smooth = calibration.scanners(brief).items()
others = {} if study.quick else {name: one for name, one in fitting if one != brief}
matched = pd.DataFrame(index=pd.Index(TABLE_CASES, name="Case"))
for name, one in ({"This run": study} | others).items():
    matched[name] = [matching.matched_alpha(one.setup, code) for code in TABLE_CASES]
left = paper.tv_mean[:, "tv"] / paper.tv_mean[:, "patlak"]
caption = "The share of total variation that TV-Patlak leaves in the paper, and the α that leaves it here."
page.table(matched.assign(Share=left)[["Share", *matched]].reset_index(), "matched", caption, ".2g")

# %%
counted = np.array([Case.of(code).poisson for code in TABLE_CASES])
steps = matched[~counted].median() / matched[counted].median()
page.say(f"Here, cases without Poisson noise need {steps.iloc[0]:.1f} times the α of those with it.")
if others:
    page.say(
        f"On all {len(steps)} scanners of the table, that factor lies between {steps.min():.1f} and {steps.max():.1f}."
    )
if not has_other_scans:
    page.say(
        """We infer that the paper used two strengths. It does not say so, though it does say that α depends on the
        noise."""
    )

# %%
quiet, noisy = study.strength("000"), study.strength("+4+")
strengths = {
    "two": f"α = {noisy:g} with Poisson noise and {quiet:g} without",
    "auto": f"the α that each scan chooses for itself, which is about {noisy:g} in the noisiest case",
}.get(study.alpha, f"α = {noisy:g} in all cases")
page.say(f"This run uses {strengths}.")

# %%
bases = {
    "two": "Each leaves the published share of total variation. That the paper used two is our inference.",
    "matched": "It leaves the published share of total variation in the noisiest case.",
}
page.choice(
    "Strength α",
    f"This run uses {strengths}, for activity in kBq/mL and time in minutes.",
    bases.get(str(study.alpha), "Set by the `alpha` parameter."),
)
page.choice(
    "The deviation D",
    "It is averaged over the voxels and over the realizations.",
    "The paper's formula divides by the number of voxels alone, but the values in its table need both.",
)
page.choice(
    "Random numbers", "Cases with the same k₄ share their sinogram noise.", "They differ only as their codes say."
)

# %% [markdown]
# ## One source of error at a time, then all together
#
# Noise widens the distribution of errors, and $k_4$ shifts it. A penalty on variation can undo the first but not the
# second.

# %%
titles = {"000": "000: no noise", "040": "040: 20% input noise", "00+": "00+: Poisson noise", "+00": "+00: k₄ > 0"}
page.figure(
    figures.comparison(grid, truth, {title: maps[code] for code, title in titles.items()}),
    "single_sources",
    "Patlak and TV-Patlak under each source of error (the paper's Figure 1). Histograms pool all voxels of all "
    "realizations, and their end bins hold what lies beyond. The maps show the first realization.",
    "Four rows, each with a histogram of errors, a Patlak map and a TV-Patlak map.",
)
page.counterpart("Figure 1", "of one source of error at a time", "fig-single_sources")

# %%
page.figure(
    figures.comparison(grid, truth, {f"+{n}+: {5 * n}% input noise": maps[f"+{n}+"] for n in (1, 2, 4)}),
    "all_sources",
    "The same with k₄ > 0, Poisson noise and rising input noise together (the paper's Figure 2).",
    "Three rows, each with a histogram of errors, a Patlak map and a TV-Patlak map.",
)
page.counterpart("Figure 2", "of all sources of error together", "fig-all_sources")

# %% [markdown]
# ## Against the filters
#
# The paper compares TV-Patlak with two 3×3 filters of the Patlak map. They smooth every voxel alike, whatever its
# precision.

# %%
errors = {method: relative_errors(ki, truth) for method, ki in maps["+4+"].items()}
page.figure(
    figures.histograms(errors),
    "histograms",
    f"Relative errors of all voxels over {page.counted(study.realizations, 'realization')} of case +4+ (the paper's "
    "Figure 4).",
    "Four histograms of relative error.",
)
page.counterpart("Figure 4", "of the errors of the four methods", "fig-histograms")

# %%
if (grey := study.voxels_of("grey matter")).any():
    page.figure(
        figures.histograms({method: error[:, grey] for method, error in errors.items()}),
        "grey_histograms",
        "The same for grey matter (the paper's Figure 5).",
        "Four histograms of relative error in grey matter.",
    )
    page.counterpart("Figure 5", "of their errors in grey matter", "fig-grey_histograms")

# %% [markdown]
# ## Beside the paper's table
#
# The anatomy and the scanner differ from the paper's, so the numbers cannot match. Only under the paper's protocol
# should they come close. Some of the paper's numbers went into our defaults, and agreeing with those confirms nothing.
# Five results of plain Patlak set the default scanner, two of its biases the default t\*, and two ratios of total
# variation the default α. The errors of TV-Patlak and of the filters were not used, so under those defaults they are
# the test.

# %%
difference = (ours.abs_error - paper.abs_error).abs()
extensive = ["tv_mean", "tv_std", "over_10", "over_15"]
rescaled = ours.assign(**(ours[extensive] * PAPER_VOXELS / grid.size))
page.figure(
    figures.agreement(rescaled, paper, tables.TITLES),
    "agreement",
    "All eight measures, for seven cases and four methods. The lower four are scaled to the paper's number of voxels. "
    f"The 28 errors differ by {difference.mean():.4f} on average, and by {difference.max():.4f} at most.",
    "Eight scatter plots of our values against the published ones.",
)


# %%
def standing(errors):
    """How TV-Patlak stands against the best other method, in words."""
    margin = 100 * (errors.drop("tv").min() - errors["tv"])
    if abs(margin) < 0.05:
        return "is level with the best other method"
    return f"{'leads' if margin > 0 else 'trails'} the best other method by {abs(margin):.1f} percentage points"


page.say(
    f"""In the noisiest case, TV-Patlak {standing(ours.abs_error["+4+"])} here. In the paper it
    {standing(paper.abs_error["+4+"])}."""
)

# %%
tables.beside_the_paper(
    ours,
    paper,
    f"All measures over {page.counted(study.realizations, 'realization')}, each above its published value (the paper's "
    f"Table 3). Total variation and voxel counts grow with the slice, which has {grid.size:,} voxels here and "
    f"{PAPER_VOXELS:,} there.",
)
page.counterpart("Table 3", "of all measures in seven cases", "tab-errors")
tables.standard_errors(ours, "Monte Carlo standard errors of [Table](#tab-errors): the largest of the noisy cases.")

# %% [markdown]
# ## Which claims hold, and on which scanner?
#
# Table A, at the front of the report, lists eleven claims of the paper. We turn each into one number, with a range in
# which the claim holds. The first four say that TV-Patlak is the most accurate method, and the fifth that it is the
# smoothest.

# %%
tested = {}
tested["noisy"] = claims.Claim(
    statement="In noisy scans, TV-Patlak is more accurate than plain Patlak and than two simple filters",
    gist="that TV-Patlak is the most accurate in noisy scans",
    finding="It is in {wins:.0f} of 5 kinds of scan. In the noisiest, a voxel's Ki is off by "
    "{own:.1%} on average, against {rival:.1%} for the best other method",
    measure="The next best method's error minus TV-Patlak's, in the noisy case where that is least",
    low=0,
    digits="+.3f",
    see="[Table](#tab-errors)",
)

# %%
tested["000"] = claims.Claim(
    statement="It is also the most accurate in a scan without noise",
    gist="that TV-Patlak is the most accurate without noise",
    finding="A voxel's Ki is off by {own:.1%} on average, against {rival:.1%} for the best other method",
    measure="The same in case 000",
    low=0,
    digits="+.3f",
    see="[Table](#tab-errors)",
)

# %%
tested["+00"] = claims.Claim(
    statement="Without noise, it stays the most accurate when some trapped tracer escapes",
    gist="that TV-Patlak is the most accurate in a noise-free scan from which trapped tracer escapes",
    finding="A voxel's Ki is off by {own:.1%} on average, against {rival:.1%} for the best other method",
    measure="The same in case +00",
    low=0,
    digits="+.3f",
    see="[Table](#tab-errors)",
)

# %%
tested["fewest"] = claims.Claim(
    statement="In noisy scans, it leaves the fewest voxels with a large error",
    gist="that the method always leaves the fewest voxels with a large error",
    finding="Counting errors over 10%, it does in {wins_10:.0f} of 5 kinds of scan. Counting those over 15%, it does "
    "in {wins_15:.0f}",
    measure="The best other method's share of large errors minus TV-Patlak's, at its least",
    low=0,
    digits="+.3f",
    see="[Table](#tab-errors)",
)

# %%
tested["smoothest"] = claims.Claim(
    statement="Of the four methods, it leaves the least total variation",
    gist="that it leaves the least total variation",
    finding="It does in {wins:.0f} of 7 kinds of scan. In the noisiest it leaves {own:.1f}, against {rival:.1f} for "
    "the smoothest other method",
    measure="The least total variation of another method minus TV-Patlak's, at its lowest",
    low=0,
    digits="+.1f",
    see="[Table](#tab-errors)",
)

# %% [markdown]
# Two claims concern the bias that all methods share, and one concerns the solver.

# %%
tested["k4"] = claims.Claim(
    statement="The escape of trapped tracer (k₄), which Patlak's line ignores, lowers Ki by about 10%",
    gist="that escaping tracer lowers Ki by a tenth",
    finding="Ki falls by {value:z.1%} of its true value",
    measure="The fall in plain Patlak's bias from case 000 to +00",
    low=0.08,
    high=0.12,
    digits=".3f",
    see="[Table](#tab-errors)",
)

# %%
tested["grey"] = claims.Claim(
    statement="Every method underestimates Ki in grey matter",
    gist="that every method underestimates grey matter",
    finding="The method with the highest Ki there is off by {value:+z.0%}",
    published="All four lie below the truth; no number is given",
    measure="The highest of the four methods' biases in grey matter, in case +4+",
    high=0,
    digits="+.2f",
    see="[Figure](#fig-grey_histograms)",
)

# %%
tested["beta"] = claims.Claim(
    statement="The map hardly depends on β, a small constant that the solver needs",
    gist="that the solver's constant hardly matters",
    finding="Raising β from 0 to 10⁻⁴ changes the map by {value:.2g}%",
    published="No number is given",
    measure="The RMS change from β = 0 to 10⁻⁴, in percent",
    high=1,
    digits=".2f",
    see="[Table](#tab-solvers)",
)

# %% [markdown]
# The last three rest on the printed α, so we test them for each unit of activity that it may have had.

# %%
tested["removed"] = claims.Claim(
    statement="The printed strength, α = 0.2, removes about two fifths of a noisy map's roughness",
    gist="that the printed strength removes two fifths of the roughness",
    finding="it removes {value:.0%}",
    published="It removes {value:.0%}",
    measure="The share of total variation that α = 0.2 removes in case +4+",
    by_unit=True,
    low=0.25,
    high=0.55,
    digits=".2f",
    see="[Table](#tab-alphas)",
)

# %%
tested["corner"] = claims.Claim(
    statement="That α lies at the corner of the L-curve, where more smoothing starts to spoil the fit",
    gist="that this strength lies at the corner of the L-curve",
    finding="{corner}",
    published="The corner is at 0.2",
    measure="The α of greatest curvature, from 0.05 to 0.82",
    by_unit=True,
    low=0.1,
    high=0.4,
    digits=".2g",
    see="[Figure](#fig-readings)",
)

# %%
tested["steps"] = claims.Claim(
    statement="With that α, the paper's Newton solver needs about eleven steps",
    gist="that the solver needs only about eleven steps",
    finding="it needs {steps}",
    published="It needs 11 on average",
    measure=f"Steps at α = 0.2 and β = {study.beta:g}; we stop after 23",
    by_unit=True,
    low=5.5,
    high=22,
    digits=".0f",
    see="[Table](#tab-tests)",
)

# %% [markdown]
# Three of the claims are not independent tests. We chose the default t\* by the bias from $k_4$, and we inferred the
# unit of activity from the roughness that α removes and from the corner of the L-curve. For those, "holds" means only
# that one set of choices agrees with them all.

# %%
slices = {
    f"{abs(n) * study.anatomy.thickness:.0f} mm {'higher' if n > 0 else 'lower'}": brief.vary(slice_offset=n)
    for n in (-5, 9)
}
settings = {"This run": study} | ({} if study.quick else others | slices | dict([smooth]))
evidence = claims.evidence_in(settings, study.jobs)
voting = evidence.drop(index=smooth[0], errors="ignore")

# %%
tested_on = "Each claim is tested on one scanner and one slice, since this is a quick build."
if len(settings) > 1:
    tested_on = f"""A verdict should not rest on our choice of scanner or of slice. So each claim is measured again on
    {len(others)} other scanners that give the paper's results for plain Patlak ([Chapter 3](03_reconstruction.py)), and
    on two other slices. It holds only if it holds in all of those settings."""
    page.say(f"{tested_on} The scanner with 128 angles is shown too, but it does not fit the paper and is not counted.")
else:
    page.say(tested_on)
whose = "The verdicts are those of this run, which departs from the paper's study. " if changed else ""
page.say(
    f"{whose}{tested_on} The numbers are from the run's own scanner and slice. [Table](#tab-tests) gives each test.",
    kind="claims_caption",
)


# %%
def in_words(template, name, numbers):
    """A claim's finding, filled in with the numbers that go by this name."""
    value = numbers.get(name, 0)
    parts = {part: numbers.get(f"{name} {part}") for part in ("wins", "wins_10", "wins_15", "own", "rival")}
    at_least = " or more" if value >= claims.MOST_STEPS else ""
    return template.format(value=value, steps=f"{value:.0f}{at_least}", corner=claims.corner_in_words(value), **parts)


def if_votes_differ(votes):
    """The verdict on a claim that holds in some settings or units, and not in others."""
    if INFERRED_UNIT in votes and votes[INFERRED_UNIT].nunique() == 1:
        outcome = "Holds" if votes[INFERRED_UNIT].all() else "Does not hold"
        return f"{outcome} if activity was in {INFERRED_UNIT}" + ", as we infer" * (not has_other_scans)
    by_scanner = votes[INFERRED_UNIT if INFERRED_UNIT in votes else ""].drop(list(slices), errors="ignore")
    if by_scanner.nunique() > 1:
        return "Depends on the scanner, which the paper does not describe"
    return "Depends on the slice"


# %%
def judge(rank, key, claim):
    """Put the claim in the table at the front of the report. Does it hold in all settings that count?"""
    readings = claim.readings(key)
    votes = pd.DataFrame({unit: claim.holds(voting[name]) for unit, name in readings.items()})
    found = {unit: in_words(claim.finding, name, voting.loc["This run"]) for unit, name in readings.items()}
    here = ". ".join(f"In {unit} {text}" if unit else text for unit, text in found.items())
    there = in_words(claim.published or claim.finding, key, claims.as_published())
    page.claim(rank, claim.statement, there, here, votes.stack(), claim.see, if_votes_differ(votes), bool(changed))
    return votes[INFERRED_UNIT if claim.by_unit else ""].all()


# A phantom with no grey matter cannot test the claim about it.
measured = {key: claim for key, claim in tested.items() if claim.by_unit or key in voting}
holding = {key: judge(rank, key, claim) for rank, (key, claim) in enumerate(measured.items())}

# %%
page.figure(
    figures.claims(tested, evidence, voting.index),
    "verdicts",
    "Each claim's number in each setting. It holds within the green band."
    + " Open marks are not counted." * (len(evidence) > 1),
    "A panel for each claim, with a dot for each setting.",
)

# %%
ranges = []
for key, claim in measured.items():
    for unit, column in claim.readings(key).items():
        values = voting[column].dropna()
        numbers = [format(one, claim.digits) for one in (values.iloc[0], values.min(), values.max())]
        ranges.append((claim.measure, unit, claim.test, *numbers))
page.table(
    pd.DataFrame(ranges, columns=["What is measured", "α read in", "It holds if", "This run", "Lowest", "Highest"]),
    "tests",
    f"The test behind each verdict, and its range over {page.counted(len(voting), 'setting')}. A corner at 0.05 or "
    "0.82 is an end of the range, and so means that none was found. Likewise, 23 steps mean that Newton's method had "
    "not yet converged.",
)

# %%
fewest = {limit: sum(ours[f"over_{limit}"][code].idxmin() == "tv" for code in claims.NOISY) for limit in (10, 15)}
page.say(
    f"""We test the claim about large errors at two limits. TV-Patlak has the fewest voxels that are off
    by over 15% in {fewest[15]} of the {len(claims.NOISY)} noisy cases. With the limit at 10%, it has the fewest in
    {fewest[10]} of them. The verdict asks for both."""
)

# %%
smoothest = ours.tv_mean.unstack().idxmin(axis=1).map(plots.NAMES).value_counts()
page.say(
    f"""The least total variation is left by {page.listing(f"{name} in {count}" for name, count in smoothest.items())}
    of the {len(TABLE_CASES)} cases. A smooth map need not be an accurate one, since a filter that removes detail lowers
    it too."""
)


# %%
def without_noise(code):
    """How TV-Patlak fares in a noise-free case: in this run, and in any other settings."""
    own, wins = ours.abs_error[code], evidence[code] > 0
    text = (
        f"In case {code} it {standing(own)}, with an error of {own['tv']:.3f} against plain Patlak's "
        f"{own['patlak']:.3f}."
    )
    if len(wins) > 1:
        text += f" It has the lowest error there in {wins.sum() or 'none'} of the {len(wins)} settings."
    return text


page.say(
    f"""Without noise, TV removes what the scanner left rough, and some true contrast with it. {without_noise("000")}
    {without_noise("+00")}"""
)

# %% [markdown]
# ## With one α for all cases
#
# The paper names only one α. So we also give all cases the same α, and try that in three ways: with this run's α of
# case +4+, with the printed 0.2 read in kBq/mL, and with it read in µCi/mL.

# %%
single = {f"One α, {noisy:g}": noisy}
single |= {f"0.2 in {unit}": PAPER_ALPHA / factor for unit, factor in KBQ_PER_UNIT.items()}
columns = {"Published": paper.abs_error[:, "tv"], "This report": ours.abs_error[:, "tv"]}
one_alpha = fast.comparison({name: {"method": "tv", "alpha": value} for name, value in single.items()}, TABLE_CASES)
columns |= {name: claims.table_of(one_alpha).abs_error[:, name] for name in single}
table = pd.DataFrame(columns | {"Plain Patlak": ours.abs_error[:, "patlak"]}, pd.Index(TABLE_CASES, name="Case"))

# %%
furthest = table.sub(table.Published, axis=0).abs().max()
page.table(table.reset_index(), "printed_alpha", "TV-Patlak's error under each choice of α.", ".3f")
page.say(
    f"""TV-Patlak's errors lie within {furthest.iloc[1]:.3f} of the published ones in this report, and within
    {furthest.iloc[2]:.3f} with one α."""
)

# %% [markdown]
# ## One noisy input per scan
#
# A clinic has one plasma curve per scan. Its error scales the whole map up or down, which no spatial method can see.

# %%
with_noisy_input = [code for code in TABLE_CASES if Case.of(code).input_cv]
clinic = claims.table_of(fast.vary(input_noise="per_scan").comparison(METHODS, with_noisy_input))
tables.per_scan(clinic, "The noisy-input cases again, with one noisy input per scan.")
hardest = clinic.loc["+4+"]
page.say(
    f"""In case +4+, with such an input, TV-Patlak changes the error from {hardest.abs_error["patlak"]:.3f} to
    {hardest.abs_error["tv"]:.3f}."""
)
if study.realizations > 1:
    page.say(
        f"""The total variation of plain Patlak spreads by {hardest.tv_std["patlak"]:.2f} between realizations, where
        the paper reports {paper.tv_std["+4+", "patlak"]:.2f}."""
    )

# %% [markdown]
# ## Where the errors lie
#
# A mean over the slice hides how much the regions differ. Blur carries activity from a bright tissue into its dimmer
# neighbours. In the bright one that adds to the bias from $k_4$, and in the dim one it works against it. No smoothing
# takes either of those away.

# %%
mixed = (np.ptp(blocks(study.select(study.anatomy.labels)), axis=0) > 0)[grid.mask]
groups = {name: (study.labels[grid.mask] == label) & ~mixed for label, name in enumerate(NAMES)}
tables.by_region(
    errors,
    groups | {"borders between regions": mixed},
    "Error (and bias) by region in case +4+. Voxels that straddled a border before the relabelling have their own row.",
)

# %% [markdown]
# ## A fairer Gaussian
#
# The paper tunes α but not its filters, and lets them average in the zeros around the brain. Here the Gaussian averages
# over the brain alone. For each case, both it and TV-Patlak get the best of a range of settings, chosen on other noise.

# %%
middle = 0.008 * 2 ** np.round(np.log2(matched["This run"]["+4+"] / 0.008))  # the search for α follows the protocol
at_their_best = {
    "Gaussian": {"method": "best_gaussian", "tune": {"fwhm": VOXEL * np.arange(0.5, 4.01, 0.1)}},
    "TV-Patlak": {"method": "tv", "tune": {"alpha": middle * np.geomspace(1 / 4, 16, 4 if study.quick else 13)}},
}
rows, searched = [], fast.comparison(at_their_best, claims.NOISY)
for gaussian, tv in searched.outcomes:
    untuned = ours.abs_error[tv.trial.case][["patlak", "gaussian"]]
    tuned = (gaussian.settings["fwhm"] / VOXEL, gaussian.errors.mean(), tv.settings["alpha"], tv.errors.mean())
    rows.append((tv.trial.case, *untuned, *tuned))
fair = pd.DataFrame(
    rows, columns=["Case", "Patlak", "Patlak-GF", "Best FWHM (pixels)", "Gaussian", "Best α", "TV-Patlak"]
)

# %%
page.table(
    fair,
    "gaussian",
    "Errors of a Gaussian filter and of TV-Patlak, each at the best of the settings that were tried.",
    dict.fromkeys(fair, ".3f") | {"Best FWHM (pixels)": ".1f", "Best α": ".2g"},
)
lead = fair["Gaussian"] - fair["TV-Patlak"]
page.say(
    f"""With both tuned, TV-Patlak has the lower error in {(lead > 0).sum()} of {len(lead)} noisy cases. The
    Gaussian's error minus TV-Patlak's runs from {lead.min():+.3f} to {lead.max():+.3f}. This phantom is piecewise
    constant, which is just what TV assumes. [Chapter 10](10_joint.py) tries one that is not."""
)
if any("edge" in warning for warning in searched.warnings):
    page.say("Some of those settings lie at an end of their range, and a setting beyond it may do better.")

# %% [markdown] tags=["lab-only"]
# ## Summary
#
# The report shows these at its front.

# %%
page.say(
    """Ki is the rate at which tissue takes FDG out of the blood and traps it, and so measures its use of glucose. It is
    the slope of the Patlak plot of a dynamic PET scan, and voxel by voxel it is noisy. Guo et al. (2009) fit all voxels
    at once, with a penalty on the roughness of the map, its total variation (TV). They claim that this method,
    TV-Patlak, is more accurate than the plain fit and than two simple filters of it.""",
    front=True,
)

# %%
won, noisiest = sum(ours.abs_error[code].idxmin() == "tv" for code in claims.NOISY), ours.abs_error["+4+"]
rebuilt = "We rebuilt their simulation from the text."
agreement = f"""For all their methods and cases, our mean error is within {100 * difference.max():.1f} percentage points
of theirs."""
if changed:
    rebuilt = "We rebuilt their simulation from the text, and this run changes it as the notice above says."
    agreement = f"""Over all methods and cases, this run's mean errors differ from the published ones by up to
    {100 * difference.max():.1f} percentage points."""
page.say(
    f"""{rebuilt} TV-Patlak is the most accurate method in {won or "none"} of the {len(claims.NOISY)} kinds of noisy
    scan. In the noisiest, a voxel's Ki is off by {noisiest["tv"]:.1%} on average, against {noisiest["patlak"]:.1%} for
    the plain fit. {agreement}""",
    front=True,
)

# %%
agrees = "gives about the smoothing that they report only if" if holding["removed"] else "does not fit even if"
unit_of_alpha = f"""Their α = 0.2 {agrees} their program worked in µCi/mL. That unit is our inference, since the paper
prints kBq/mL. We also infer that they smoothed less in scans without counting noise."""
if has_other_scans:
    unit_of_alpha = """The α that suits a scan depends on its protocol too, so this run cannot show the unit of their
    α = 0.2. In the count below, the three claims about that α are judged as if it was for µCi/mL."""
page.say(
    f"""One weight, α, sets how much TV-Patlak smooths, and its value depends on the unit of activity. {unit_of_alpha}
    For kBq/mL, this run uses {strengths}.""",
    front=True,
)

# %%
failed = "; or ".join(tested[key].gist for key, holds in holding.items() if not holds)
opening, unconfirmed = "With those assumptions", f"We could not confirm {failed}."
if changed:
    opening, unconfirmed = "In this run", f"It does not show {failed}."
page.say(
    f"""{opening}, {sum(holding.values())} of the {len(holding)} claims that we tested hold.
    {unconfirmed * bool(failed)} The paper does not tune its filters. With both tuned, TV-Patlak beats a
    Gaussian filter in {(lead > 0).sum() or "none"} of the {len(lead)} kinds of noisy scan.""",
    front=True,
)

# %%
first = {plots.NAMES[method]: maps["+4+"][method][0] for method in ("patlak", "gaussian", "tv")}
page.figure(
    plots.maps_and_errors(grid, first, truth),
    "key",
    "One scan of the noisiest case: Ki by the plain fit, with a Gaussian filter (GF), and by TV-Patlak, above the "
    "errors.",
    "True and estimated maps of Ki above maps of their errors.",
    front=True,
)
