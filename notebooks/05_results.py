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
# each claim on every scanner that could have been the authors'.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
alpha = "two"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two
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
from tvpatlak.experiment import calibration, claims, matching
from tvpatlak.experiment.study import Study
from tvpatlak.html import page, plots
from tvpatlak.metrics import relative_errors
from tvpatlak.report import figures, tables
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
study = Study.of(globals())
grid, truth, paper = study.grid, study.truth, published()
comparison = study.comparison(METHODS, TABLE_CASES)
maps = dict(zip(TABLE_CASES, comparison.fields, strict=True))  # Ki by case and method, with a row for each scan
ours = claims.table_of(comparison).loc[paper.index]

# %% [markdown]
# ## How strongly to smooth
#
# The strength of the smoothing is set by α, and a smaller α smooths more. The paper names one value, α = 0.2, whose
# meaning depends on the unit of activity ([Chapter 6](06_lcurve.py)). Its table tells more: for each case it gives the
# total variation before and after smoothing. So we look for the α that leaves the same share, case by case, and on
# every scanner that fits. We do that on realizations of the noise that are then set aside, and we never look at the
# error of TV-Patlak.

# %%
brief = study.vary(realizations=min(study.realizations, 4), matching_realizations=min(study.matching_realizations, 4))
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
quiet, noisy = study.strength("000"), study.strength("+4+")
page.say(
    f"""Cases without Poisson noise need {steps.iloc[0]:.1f} times the α of those with it. On every scanner that factor
    lies between {steps.min():.1f} and {steps.max():.1f}. We infer that the paper used two strengths. It does not say
    so, though it does say that α depends on the noise. This run uses α = {quiet:g} without Poisson noise and {noisy:g}
    with it."""
)

# %%
bases = {
    "two": "Each leaves the published share of total variation. That the paper used two is our inference.",
    "matched": "It leaves the published share of total variation in the noisiest case.",
}
strengths = f"{noisy:g} with Poisson noise and {quiet:g} without, for activity in kBq/mL and time in minutes."
page.choice("Strength α", strengths, bases.get(str(study.alpha), "Set by the `alpha` parameter."))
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
    "Four rows, each with a histogram of errors, a Patlak map and a smoother TV-Patlak map.",
)

# %%
page.figure(
    figures.comparison(grid, truth, {f"+{n}+: {5 * n}% input noise": maps[f"+{n}+"] for n in (1, 2, 4)}),
    "all_sources",
    "The same with k₄ > 0, Poisson noise and rising input noise together (the paper's Figure 2).",
    "Three rows, each with a histogram of errors, a Patlak map and a smoother TV-Patlak map.",
)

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
    f"Relative errors of all voxels over {study.realizations} realizations of case +4+ (the paper's Figure 4).",
    "Four histograms of relative error, all centred below zero.",
)

# %%
if (grey := study.voxels_of("grey matter")).any():
    page.figure(
        figures.histograms({method: error[:, grey] for method, error in errors.items()}),
        "grey_histograms",
        "The same for grey matter (the paper's Figure 5).",
        "Four histograms of relative error in grey matter, all centred well below zero.",
    )

# %% [markdown]
# ## The paper's table, reproduced
#
# The anatomy and the scanner differ from the paper's, so the numbers can come close but cannot match. Some of the
# paper's numbers went into our choices, and agreeing with those confirms nothing. Five results of plain Patlak set the
# scanner, two of its biases set t\*, and two ratios of total variation set α. The errors of TV-Patlak and of the
# filters were not used, so those are the test.

# %%
difference = (ours.abs_error - paper.abs_error).abs()
extensive = ["tv_mean", "tv_std", "over_10", "over_15"]
rescaled = ours.assign(**(ours[extensive] * PAPER_VOXELS / grid.size))
page.figure(
    figures.agreement(rescaled, paper, tables.TITLES),
    "agreement",
    "All eight measures, for seven cases and four methods. The lower four are scaled to the paper's number of voxels. "
    f"The 28 errors differ by {difference.mean():.4f} on average, and by {difference.max():.4f} at most.",
    "Eight scatter plots of our values against the published ones, with points near the diagonals.",
)

# %%
noisiest_errors = {"here": ours.abs_error["+4+"], "paper": paper.abs_error["+4+"]}
margins = {source: 100 * (own.drop("tv").min() - own["tv"]) for source, own in noisiest_errors.items()}
page.say(
    f"""Small differences still matter to the ranking. In the noisiest case, TV-Patlak leads the next best method by
    {margins["here"]:.1f} percentage points here, and by {margins["paper"]:.1f} in the paper."""
)

# %%
tables.beside_the_paper(
    ours,
    paper,
    f"All measures over {study.realizations} realizations, each above its published value (the paper's Table 3). Total "
    f"variation and voxel counts grow with the slice, which has {grid.size:,} voxels here and {PAPER_VOXELS:,} there.",
)
tables.standard_errors(ours, "Monte Carlo standard errors of [Table](#tab-errors): the largest of the noisy cases.")

# %% [markdown]
# ## Which claims hold, and on which scanner?
#
# Table A, at the front of the report, lists ten claims of the paper. We turn each into one number, with a range in
# which the claim holds. The first four say that TV-Patlak is the most accurate method.

# %%
tested = {}
tested["noisy"] = claims.Claim(
    statement="In noisy scans, TV-Patlak is more accurate than plain Patlak and than two simple filters",
    gist="that TV-Patlak is the most accurate in noisy scans",
    finding="It is in {wins:.0f} of 5 kinds of scan. In the noisiest, a voxel's Ki is off by "
    "{own:.1%} on average, against {rival:.1%} for the best other method",
    measure="The next best method's error minus TV-Patlak's, in the closest noisy case",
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
    finding="It leaves the fewest that are off by over {limit:.0%} in {wins:.0f} of 5 kinds of scan",
    measure="The best other method's share of large errors minus TV-Patlak's, at its least",
    low=0,
    digits="+.3f",
    see="[Table](#tab-errors)",
)

# %% [markdown]
# Two claims concern the bias that all methods share, and one concerns the solver.

# %%
tested["k4"] = claims.Claim(
    statement="The escape of trapped tracer (k₄), which Patlak's line ignores, lowers Ki by about 10%",
    gist="that escaping tracer lowers Ki by a tenth",
    finding="Ki falls by {value:.1%}",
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
    finding="The least biased method is off by {value:+.0%}",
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
    finding="Raising β from 0 to 10⁻⁴ changes the map by {value:.1f}%",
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
    finding="the curve bends most at {value:.2g}",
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
    measure="Steps at α = 0.2 and β = 10⁻⁸; we stop after 23",
    by_unit=True,
    low=5.5,
    high=22,
    digits=".0f",
    see="[Figure](#fig-newton)",
)

# %% [markdown]
# A verdict should not rest on our choice of scanner or of slice. So each claim is measured again on the other scanners
# that fit ([Chapter 3](03_reconstruction.py)), each with its own values of α, and on two other slices. A claim holds
# only if it holds in all of those settings. The scanner with 128 angles is shown too, but it does not fit the paper and
# is not counted.
#
# Three of the claims are not independent tests. We chose t\* by the bias from $k_4$, and we inferred the unit of
# activity from the roughness that α removes and from the corner of the L-curve. For those, "holds" means only that one
# set of choices agrees with them all.

# %%
slices = {
    f"{abs(n) * study.anatomy.thickness:.0f} mm {'higher' if n > 0 else 'lower'}": brief.vary(slice_offset=n)
    for n in (-5, 9)
}
settings = {"This run": study} | ({} if study.quick else others | slices | dict([smooth]))
evidence = claims.evidence_in(settings, study.jobs)
voting = evidence.drop(index=smooth[0], errors="ignore")


# %%
def in_words(template, name, numbers):
    """A claim's finding, filled in with the numbers that go by this name."""
    value = numbers.get(name, 0)
    parts = {part: numbers.get(f"{name} {part}") for part in ("wins", "own", "rival", "limit")}
    at_least = " or more" if value >= claims.MOST_STEPS else ""
    return template.format(value=value, steps=f"{value:.0f}{at_least}", **parts)


def if_votes_differ(votes):
    """The verdict on a claim that holds in some settings or units, and not in others."""
    if INFERRED_UNIT in votes and votes[INFERRED_UNIT].nunique() == 1:
        outcome = "Holds" if votes[INFERRED_UNIT].all() else "Does not hold"
        return f"{outcome} if activity was in {INFERRED_UNIT}, as we infer"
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
    page.claim(rank, claim.statement, there, here, votes.stack(), claim.see, if_votes_differ(votes))
    return votes[INFERRED_UNIT if claim.by_unit else ""].all()


# A phantom with no grey matter cannot test the claim about it.
measured = {key: claim for key, claim in tested.items() if claim.by_unit or key in voting}
holding = {key: judge(rank, key, claim) for rank, (key, claim) in enumerate(measured.items())}

# %%
page.figure(
    figures.claims(tested, evidence, voting.index),
    "verdicts",
    "Each claim's number in each setting. It holds within the green band. Open marks are not counted.",
    "Ten panels of dots. For most claims all settings fall on the same side of the test.",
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
    f"The test behind each verdict, and its range over {page.counted(len(voting), 'setting')} that count. A corner at "
    f"0.82 is the end of the range, and so means that none was found. Likewise, 23 steps mean that Newton's method "
    f"had not yet converged.",
)

# %%
fewest = {limit: sum(ours[f"over_{limit}"][code].idxmin() == "tv" for code in claims.NOISY) for limit in (10, 15)}
page.say(
    f"""The claim about large errors depends on where one draws the line. TV-Patlak has the fewest voxels that are off
    by over 15% in {fewest[15]} of the {len(claims.NOISY)} noisy cases. With the line at 10%, it has the fewest in
    {fewest[10]} of them. The verdict asks for both."""
)

# %%
wins, wins_with_loss = evidence["000"] > 0, evidence["+00"] > 0
exceptions = f" It loses in these: {'; '.join(wins.index[~wins])}." * (not wins.all())
page.say(
    f"""Without noise, TV can only remove what the scanner left rough. In case 000 it has the lowest error in
    {wins.sum()} of {page.counted(len(wins), "setting")}.{exceptions} With k₄ > 0 the map is too low already, and
    flattening its peaks adds to that. In case +00, TV-Patlak {"wins" if wins_with_loss.iloc[0] else "loses"}, with an
    error of {ours.abs_error["+00", "tv"]:.3f} against plain Patlak's {ours.abs_error["+00", "patlak"]:.3f}. It wins
    there in {wins_with_loss.sum() or "none"} of the settings."""
)

# %% [markdown]
# ## With one α for all cases
#
# The paper names only one α. So we also give all cases the same α, and try that in three ways: with our α of case +4+,
# with the printed 0.2 read in kBq/mL, and with it read in µCi/mL.

# %%
single = {f"One α, {noisy:g}": noisy}
single |= {f"0.2 in {unit}": PAPER_ALPHA / factor for unit, factor in KBQ_PER_UNIT.items()}
columns = {"Published": paper.abs_error[:, "tv"], "This report": ours.abs_error[:, "tv"]}
one_alpha = study.comparison({name: {"method": "tv", "alpha": value} for name, value in single.items()}, TABLE_CASES)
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
clinic = claims.table_of(study.vary(input_noise="per_scan").comparison(METHODS, with_noisy_input))
tables.per_scan(clinic, "The noisy-input cases again, with one noisy input per scan.")
hardest = clinic.loc["+4+"]
page.say(
    f"""In case +4+, TV-Patlak now changes the error from {hardest.abs_error["patlak"]:.3f} to
    {hardest.abs_error["tv"]:.3f}. The total variation of plain Patlak spreads by {hardest.tv_std["patlak"]:.2f}
    between realizations, where the paper reports {paper.tv_std["+4+", "patlak"]:.2f}."""
)

# %% [markdown]
# ## Where the errors lie
#
# A mean over the slice hides that thin structures and borders fare worst. Blur carries activity from grey matter into
# its neighbours. In grey matter that adds to the bias from $k_4$, and in white matter it works against it.
# Smoothing of any kind removes neither.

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
# over the brain alone, and both it and TV-Patlak get their best setting for each case, chosen on other noise.

# %%
at_their_best = {
    "Gaussian": {"method": "best_gaussian", "tune": {"fwhm": VOXEL * np.arange(0.5, 4.01, 0.1)}},
    "TV-Patlak": {"method": "tv", "tune": {"alpha": np.geomspace(0.002, 0.128, 4 if study.quick else 13)}},
}
rows = []
for gaussian, tv in study.comparison(at_their_best, claims.NOISY).outcomes:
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
    "Errors of a Gaussian filter at its best width and of TV-Patlak at its best α.",
    dict.fromkeys(fair, ".3f") | {"Best FWHM (pixels)": ".1f"},
)
lead = fair["Gaussian"] - fair["TV-Patlak"]
page.say(
    f"""With both at their best, TV-Patlak has the lower error in {(lead > 0).sum()} of {len(lead)} noisy cases. Its
    lead runs from {lead.min():+.3f} to {lead.max():+.3f}. This phantom is piecewise constant, which is just what TV
    assumes. [Chapter 10](10_joint.py) tries one that is not."""
)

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
page.say(
    f"""We rebuilt their simulation from the text. TV-Patlak is the most accurate method in {won} of their
    {len(claims.NOISY)} kinds of noisy scan. In the noisiest, a voxel's Ki is off by {noisiest["tv"]:.1%} on average,
    against {noisiest["patlak"]:.1%} for the plain fit. For all their methods and cases, our mean error is
    within {100 * difference.max():.1f} percentage points of theirs.""",
    front=True,
)

# %%
agrees = "gives about the smoothing that they report only if" if holding["removed"] else "does not fit even if"
used = f"This run uses α = {noisy:g} for kBq/mL throughout."
if study.alpha == "two":
    used = "We also infer that they smoothed less in scans without counting noise."
page.say(
    f"""One weight, α, sets how much TV-Patlak smooths, and its value depends on the unit of activity. Their α = 0.2
    {agrees} their program worked in µCi/mL. That unit is our inference, since the paper prints kBq/mL. {used}""",
    front=True,
)

# %%
failed = [tested[key].gist for key, holds in holding.items() if not holds]
unconfirmed = f"We could not confirm {'; or '.join(failed)}." if failed else ""
page.say(
    f"""With those assumptions, {len(holding) - len(failed)} of the {len(holding)} claims that we tested hold.
    {unconfirmed} The paper does not tune its filters. Against a Gaussian filter at its best width, TV-Patlak wins in
    {(lead > 0).sum()} of the {len(lead)} kinds of noisy scan.""",
    front=True,
)

# %%
first = {plots.NAMES[method]: maps["+4+"][method][0] for method in ("patlak", "gaussian", "tv")}
page.figure(
    plots.maps_and_errors(grid, first, truth),
    "key",
    "The paper's noisiest scan: Ki by the plain fit, with a Gaussian filter (GF), and by TV-Patlak, above the errors.",
    "True and estimated maps of Ki above maps of their errors. TV-Patlak is the smoothest and keeps the edges.",
    front=True,
)
