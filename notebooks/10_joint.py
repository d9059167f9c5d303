# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Post-process the images, or reconstruct Ki?
#
# TV-Patlak sees only the map of slopes, which is the noisiest thing in a scan. This chapter asks two questions. Can a
# method that uses all the frames do better on the OSEM images that a clinic stores? And how does that compare with
# reconstructing Ki straight from the counts?

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from dataclasses import replace

import numpy as np
import pandas as pd

import tvpatlak
from tvpatlak.experiment.intervals import Interval
from tvpatlak.html import page
from tvpatlak.report import this_run

# %% [markdown]
# ## A head in a scanner
#
# The head's rate constants $K_1$ to $k_4$ vary independently of each other, so Ki is not proportional to any single
# image. It has blood, vessels and a scalp. It also has 28 lesions of 6 to 20 mm, of four kinds:
#
# | Kind | What differs from the tissue around it |
# |---|---|
# | Traps more | $k_3$ is doubled |
# | Traps less | $k_3$ is 60% lower |
# | Bright late | It holds much free tracer and traps little, as oedema does |
# | Slope alone | The Patlak line is tilted, while the sum of the late frames stays the same |
#
# We scan a slab of 40 mm that holds all the lesions, slice by slice, in voxels of 2.5 mm. The scan has 22 frames, and
# we fit the last ten, which last 5 min each from t\* = 10 min. The scanner has a resolution of 5 mm, attenuation, decay
# and Poisson noise, and scatter and randoms add 60% to the true counts. The frames are reconstructed as a clinic would,
# by 4 iterations of OSEM with 12 subsets, and are not filtered. We state the *count level* as the true counts from a
# whole head in the last frame, from 55 to 60 min.
#
# As the truth we take plain Patlak of the noise-free phantom, blurred to 5 mm and not reconstructed. Part I counted the
# bias from $k_4$ and the scanner's partial volume as error. With this truth they do not count. The error of a map is
# its RMS distance to that truth (RMSE), as a share of the mean Ki. All heads share one anatomy and keep still. Every
# method knows the exact input, projector, attenuation and mean background, and none knows the resolution.

# %%
study = this_run.begin("10_joint", globals()).vary(phantom="head", subjects=2 if quick else 4, realizations=1)
doses = [30e6] if quick else [30e6, 4e6]
at_each_dose = {"true_counts": doses}

# %% [markdown]
# ## The joint estimate
#
# Two kinds of image are far less noisy than the slope $\hat K$. One is the sum $S$ of the fitted frames, weighted so
# that its noise is uncorrelated with that of the slope. The others are up to four sums $E$ of the frames before t\*,
# whose counts the slope does not use at all.
#
# One linear regression over all voxels predicts the slope from these images and from blurred copies of them. We also
# sort the voxels into up to 20 clusters with similar time-activity curves, and give each cluster a few coefficients of
# its own. The prediction $P$ has little noise. What it misses is smoothed by TV, and by Gaussians $G_\sigma$ of several
# widths:
#
# $$ \begin{aligned}
# K' = P(S, E) & {} + c_0\,\mathrm{TV}_\alpha(\hat K - P) \\
# & {} + \sum_\sigma c_\sigma\,G_\sigma(\hat K - P).
# \end{aligned} \tag{10.1} $$
#
# The scan's own estimate of the error, Equation 7.1, chooses α and then all the coefficients (Blu and Luisier 2007).
#
# That map has the least error, but it shrinks whatever the sums do not show. So two more steps give back what people
# look for. First, the *refit* restores hot and cold spots that stand far out of the noise ([Chapter 14](14_body.py)),
# which gives $K''$. Then the remaining difference from plain Patlak is blurred by a Gaussian $G$ and added back,
# twice in turn:
#
# $$ K = K'' + (2G - G^2)(\hat K - K''). \tag{10.2} $$
#
# Whatever is much wider than $G$ is then as in plain Patlak. The residuals show how much noise each width would bring
# back. The scan gets the narrowest, from 11 to 44 mm, whose noise is small beside the error that $K'$ has anyway. The
# rule for that error was set on other simulated heads and bodies than those below, and leaves nothing to tune. This
# *joint estimate* is what `tvpatlak fit` gives by default.

# %%
scan = study.scan()
result = tvpatlak.fit(scan.volume, **scan.known)
page.say(f"For the first head, $G$ is {result.plain_width:.0f} mm wide.")

# %% [markdown]
# ## The competing methods
#
# Three methods start from the OSEM frames, as ours does: a Gaussian filter of the plain map, HYPR-LR (Christian et al.
# 2010), and non-local means in space and time (Dutta et al. 2013).
#
# Three others start from the counts $y_f$ of each frame $f$. With $A_f$ the projector, attenuation and the frame's
# sensitivity included, and $r_f$ the background, EM updates the frame's image $x_f$. *Kernel EM* (Wang and Qi 2015)
# writes that image as $x_f = M a_f$. Each row of the matrix $M$ averages the nearby voxels that look most alike in a
# sum of frames. The update then acts on the coefficients $a_f$, and Patlak's line is fitted afterwards:
#
# $$ a_f \leftarrow \frac{a_f}{M^\top A_f^\top 1}\; M^\top A_f^\top \frac{y_f}{A_f M a_f + r_f}. \tag{10.3} $$
#
# *Direct Patlak* (Wang and Qi 2010) writes each voxel as $x_f = \sum_k B_{fk}\theta_k$, where $\theta$ holds its slope
# and intercept, and $B$ the two Patlak regressors. It takes one step of Equation 10.3 with no kernel, which gives
# frames $\hat x_f$. A few nested steps then fit the line to those, with $g_f$ the frame's sensitivity:
#
# $$ \theta_k \leftarrow \frac{\theta_k}{\sum_f g_f B_{fk}} \sum_f g_f B_{fk} \frac{\hat x_f}{(B\theta)_f}. \tag{10.4}
# $$
#
# *Direct Patlak with the kernel* does both (Gong et al. 2018). Their kernel also uses an MR image, which no method gets
# here.
#
# Each competing method ends with a Gaussian filter. Its settings are tuned with the truth on a further head, which is
# a help that no real scan offers. We give TV-Patlak that help too, in the row *TV, tuned*. Its α then suits that other
# head, so it need not beat the α that each scan chooses for itself.

# %%
widths = [0, 2, 2.5, 3, 3.5, 4, 5, 6, 7]  # mm
from_frames = {
    "Patlak": "patlak",
    "Gaussian": "best_gaussian",
    "TV-Patlak": "tv",
    "TV, tuned": {"method": "tv", "tune": {"alpha": [1e-4, 2e-4, 3e-4, 5e-4, 8e-4, 1.3e-3, 2e-3, 3e-3]}},
    "HYPR-LR": {"method": "hypr_lr", "tune": {"fwhm": [4, 6, 8, 11, 16], "post_fwhm": widths}},
    "Non-local means": {
        "method": "nonlocal_means",
        "tune": {"strength": [0.1, 0.3, 0.45, 0.7, 1, 1.5], "post_fwhm": widths},
    },
    "Joint": "joint",
}
from_counts = {} if quick else {"Direct Patlak": "direct", "Kernel EM": "kernel", "Direct with kernel": "direct_kernel"}
yours = {}

# %% [markdown] tags=["lab-only"]
# **Your own method** joins every table and figure below that compares methods, and the conclusions. It is a function
# from a scan to a map, with any settings to tune. Replace this example, and run the cells that follow. Our methods then
# come from the cache.

# %% tags=["lab-only"]
from skimage.restoration import denoise_nl_means


def mine(scan, h):
    return denoise_nl_means(scan.patlak, patch_size=3, patch_distance=2, h=h)


yours["Mine"] = {"method": mine, "tune": {"h": [0.001, 0.002, 0.004, 0.008, 0.016]}}

# %% [markdown]
# ## Which map is nearest to the truth?

# %%
methods = from_frames | from_counts | yours
comparison = study.comparison(methods, vary=at_each_dose)
for warning in comparison.warnings:
    page.warning(warning)
errors = comparison.errors.pivot(index=["true_counts", "subject"], columns="method", values="rmse")

# %%
rows = []
for row in comparison.table.itertuples():
    ratio = Interval.ratio(errors.loc[row.true_counts, row.method], errors.loc[row.true_counts, "Joint"])
    rows.append({"over_joint": ratio.mean, "over_joint_low": ratio.low, "over_joint_high": ratio.high})
table = comparison.table.join(pd.DataFrame(rows)).merge(comparison.settings).drop(columns="case")
ranked = table.sort_values(["true_counts", "rmse"], ascending=[False, True])

# %%
ranges = [
    f"{row.over_joint_low:.2f}–{row.over_joint_high:.2f}" * (row.method != "Joint") for row in ranked.itertuples()
]
shown = {"Counts (millions)": ranked.true_counts / 1e6, "Method": ranked.method, "RMSE": ranked.rmse}
shown |= {"Ratio to Joint": ranked.over_joint, "95% interval": ranges, "RMSE without lesions": ranked.rmse_no_lesions}
page.table(
    pd.DataFrame(shown),
    "direct",
    f"The error of each method in {study.subjects} heads, with the best first. Its ratio to that of the joint estimate "
    "is taken head by head.",
    {"Counts (millions)": "g", "RMSE": ".3f", "Ratio to Joint": ".2f", "RMSE without lesions": ".3f"},
    data=ranked,
    in_file="also has the tuned settings and the measures of the lesions",
)


# %%
def beside(top, bottom):
    """Two errors over all count levels, in words such as '7 to 9% more'."""
    changes = np.exp(np.log(top / bottom).groupby("true_counts").mean()) - 1
    low, high = round(100 * changes.min()), round(100 * changes.max())
    if low < 0 < high:
        return f"between {-low}% less and {high}% more"
    return " to ".join(map(str, sorted({abs(low), abs(high)}))) + ("% less" if low < 0 else "% more")


def is_surely_less(top, bottom):
    return all(Interval.ratio(top[dose], bottom[dose]).high < 1 for dose in doses)


# %%
nearest = errors[["Gaussian", "TV-Patlak", "TV, tuned", "HYPR-LR", "Non-local means"]].mean().idxmin()
page.say(
    f"""The joint estimate has {beside(errors.Joint, errors.Gaussian)} error than the best Gaussian filter. Among the
    other methods that start from the frames, {nearest} comes nearest, and the joint estimate has
    {beside(errors.Joint, errors[nearest])} error than that."""
)
page.say(
    f"""TV-Patlak has {beside(errors["TV-Patlak"], errors.Gaussian)} error than the Gaussian filter. With its α tuned,
    it has {beside(errors["TV, tuned"], errors.Gaussian)}. TV mistakes OSEM's spikes of noise for edges and keeps them,
    and it flattens a cortex that the scanner has blurred."""
)

# %%
of_yours = " ".join(
    f"""Your method, {page.literal(name)}, has {beside(errors[name], errors.Joint)} error than the joint estimate, and
    {beside(errors[name], errors.Gaussian)} than the Gaussian filter."""
    for name in yours
)
if yours:
    page.say(of_yours)

# %%
if from_counts:
    direct, kernel, both = (beside(errors[name], errors.Joint) for name in from_counts)
    of_counts = f"""Direct Patlak has {direct} error than the joint estimate, and kernel EM has {kernel}. Direct
    Patlak with the kernel has {both}."""
    searched = """Their settings were searched for one at a time, until a step gained under 1%, so each may have a
    percent or two more to gain."""
else:
    of_counts, searched = (
        "A quick run leaves out the methods from the counts, because it could not tune them fairly.",
        "",
    )
page.say(f"{of_counts} {searched}")

# %%
pictured = [name for name in ("Patlak", "Gaussian", "Direct Patlak", "Joint", "Direct with kernel") if name in methods]
page.figure(
    tvpatlak.plot.maps(comparison, [*pictured, *yours]),
    "joint",
    f"One slice of one head at {doses[0] / 1e6:g} million counts: Ki, above its error.",
    "Maps of Ki above their errors, which fade from left to right.",
)

# %% [markdown]
# A slab packs lesions three times as densely as a whole head would, and it gives the joint estimate fewer voxels to
# learn from. Next we scan the first head twice. The error that both scans share is bias, and the rest is noise.

# %%
traced = {name: one for name, one in methods.items() if name not in ("Patlak", "TV-Patlak")}
twice = study.vary(subjects=1, realizations=2)
page.figure(
    tvpatlak.plot.curves(twice.comparison(traced, vary=at_each_dose, contrast=False)),
    "bias_noise",
    "Bias against noise, as each method's last Gaussian filter widens, or for TV as α falls. A marker shows the "
    "setting of [Table](#tab-direct). Lower left is better.",
    "For each method, a curve of bias that falls as noise rises.",
)

# %%
seconds = comparison.times.groupby("method", sort=False).seconds.median()
page.table(
    seconds.reset_index().set_axis(["Method", "Time (s)"], axis=1),
    "times",
    "The time for one map on one core. A method that starts from the frames needs their OSEM first. A last Gaussian "
    "filter takes a few milliseconds more.",
    ".2f",
)

# %% [markdown]
# ## What happens to lesions?
#
# We scan each head again without its lesions, under the same noise. *Contrast recovery* is the change that the lesions
# make in a map, divided by the change that they make in the truth. For *detectability*, $d'$, we take the change that a
# lesion of 12 mm makes in the map. We divide it by the standard deviation of the errors of all spheres of that size in
# the map without lesions. The settings are still those that give the least RMSE.

# %%
page.figure(
    tvpatlak.plot.lesions(comparison),
    "scanned_lesions",
    "Each kind of lesion, with 95% intervals over the heads.",
    "Eight panels of dots with intervals. Every method that lowers noise loses contrast.",
)

# %%
each = comparison.errors.set_index(["method", "true_counts", "subject"]).sort_index()
kept = each.loc["Joint"].filter(like="contrast_").groupby("true_counts").mean()
hardest = kept.mean().idxmin().removeprefix("contrast_").replace("_", " ")
page.say(
    f"""The joint estimate keeps {kept.min(axis=None):.0%} to {kept.max(axis=None):.0%} of a lesion's contrast,
    depending on its kind and on the count level. It keeps least of the kind that we call *{hardest}*: on average
    {kept.mean().min():.0%}, where the Gaussian filter keeps {each.loc["Gaussian", kept.mean().idxmin()].mean():.0%}."""
)

# %%
detected = each.filter(regex="^d_")
tests = [(dose, kind) for dose in doses for kind in detected]
page.say(
    f"""We tested four kinds of lesion at {page.counted(len(doses), "count level")}, which makes {len(tests)} tests. A
    method wins a test if its d′ is higher, and the 95% interval of the difference over the heads leaves out zero."""
)
for name in ("Patlak", *list(from_counts)[-1:], *yours):
    lead = detected.loc[name] - detected.loc["Joint"]
    intervals = [(kind[2:].replace("_", " "), Interval.of(lead.loc[dose, kind])) for dose, kind in tests]
    won, lost = [kind for kind, one in intervals if one.low > 0], sum(one.high < 0 for _, one in intervals)
    kinds = (
        f" Its wins were on lesions of the kind {page.listing(f'*{kind}*' for kind in dict.fromkeys(won))}."
        if won
        else ""
    )
    page.say(
        f"""**{page.literal(name)}** beat the joint estimate in {len(won) or "none"} of the tests, and lost
        {lost or "none"}.{kinds}"""
    )

# %% [markdown]
# ## What happens to a regional deficit?
#
# In dementia, Ki falls a little over a wide region, and a method with a low RMSE may still shrink that fall. We scan
# the same heads again, with Ki lowered by 15% in spheres of 20, 30 and 45 mm. The slab cuts a little off the largest.
# There is one sphere of each size and kind:
#
# | Kind | What differs from the healthy head |
# |---|---|
# | Lower k3 | $k_3$ is lower, so the late frames are darker too |
# | Same late uptake | $k_2$ is lower as well, so that the sum of the late frames stays the same |
#
# Only a dynamic scan can show the second kind. Each method keeps the settings that it had above.


# %%
def as_tuned(outcome):
    """A method, with the settings that were chosen for it held fixed."""
    given = methods[outcome.method.name]
    return {"method": given["method"] if isinstance(given, dict) else given, **outcome.method.fixed, **outcome.settings}


def deficits_in(outcomes):
    trial = outcomes[0].trial
    heads = {f"Head {n}": replace(head, deficits=True) for n, head in enumerate(trial.subjects, 1)}
    fixed = {outcome.method.name: as_tuned(outcome) for outcome in outcomes}
    return study.comparison_on(heads, fixed).lesions.assign(millions=trial.varied["true_counts"] / 1e6)


# %%
deficits = pd.concat(map(deficits_in, comparison.outcomes))
fall_kept = deficits.pivot_table("contrast", ["millions", "method"], ["kind", "diameter"], sort=False)
fall_kept = fall_kept.sort_index(axis=1)
fall_shown = fall_kept.set_axis([f"{kind.capitalize()}, {size} mm" for kind, size in fall_kept], axis=1)
page.table(
    fall_shown.reset_index(names=["Counts (millions)", "Method"]),
    "deficits",
    f"The share of the true fall in a sphere's mean Ki that each method keeps, on average over {study.subjects} heads.",
    dict.fromkeys(fall_shown, ".0%") | {"Counts (millions)": "g"},
)

# %%
in_wide = fall_kept.loc[doses[-1] / 1e6].drop(columns=20, level="diameter")
spans = {name: f"{row.min():.0%} to {row.max():.0%}" for name, row in in_wide.iterrows()}
page.say(
    f"""At {doses[-1] / 1e6:g} million counts, the joint estimate keeps {spans["Joint"]} of the fall in spheres of 30 mm
    and more. The Gaussian filter keeps {spans["Gaussian"]}, and TV-Patlak {spans["TV-Patlak"]}. Plain Patlak keeps
    {spans["Patlak"]}, since four iterations of OSEM lose some contrast too. For the mean of a known region, use the
    regional table of `tvpatlak fit`, which is plain Patlak's."""
)

# %% [markdown]
# ## Which images should a clinic give?
#
# We reconstruct the same counts with fewer and with more iterations, and with a Gaussian post-filter of 5 mm.

# %%
few = study.vary(subjects=1 if quick else 2)
simple = {name: from_frames[name] for name in ("Patlak", "Gaussian", "TV-Patlak", "Joint")} | yours
iterated = few.comparison(
    simple, vary={"osem_iterations": [4, 8] if quick else [2, 4, 8, 16]} | at_each_dose, contrast=False
)
filtered = few.vary(filter_fwhm=5).comparison(simple, vary=at_each_dose, contrast=False)

# %%
images = pd.concat(
    [
        iterated.errors.assign(OSEM=lambda rows: rows.osem_iterations.map("{} iterations".format)),
        filtered.errors.assign(OSEM="4, filtered"),
    ]
)
means = images.pivot_table("rmse", ["true_counts", "OSEM"], "method", sort=False).loc[doses].reset_index()
page.table(
    means.assign(true_counts=means.true_counts / 1e6).rename(columns={"true_counts": "Counts (millions)"}),
    "osem",
    f"The RMSE of each method in {page.counted(few.subjects, 'head')}, by the reconstruction of the frames.",
    dict.fromkeys(simple, ".3f") | {"Counts (millions)": "g"},
)

# %%
joint = images[images.method == "Joint"].pivot(index=["true_counts", "subject"], columns="OSEM", values="rmse")
page.say(
    f"""With 8 iterations, the joint estimate has {beside(joint["8 iterations"], joint["4 iterations"])} error than with
    4. With filtered frames it has {beside(joint["4, filtered"], joint["4 iterations"])}."""
)
if from_counts:
    page.say(
        f"""With 8 iterations it has {beside(joint["8 iterations"], errors["Kernel EM"])} error than kernel EM, and
        {beside(joint["8 iterations"], errors["Direct with kernel"])} than direct Patlak with the kernel."""
    )

# %% [markdown]
# ## Undoing a post-filter
#
# Clinics often store only filtered frames. But a Gaussian filter multiplies each spatial frequency by a factor $H$ that
# is never quite zero, so it can be undone. `--unfilter` takes each frame to its cosine transform, multiplies that by
#
# $$ \frac{H\,(1 + \varepsilon)}{H^2 + \varepsilon}, \qquad \varepsilon = 0.01, \tag{10.5} $$
#
# and goes back. `--unfilter auto` takes the width from the scan's files. Our simulated scans have none, so we give
# `--unfilter measured`, which estimates it from the Patlak residuals. The wider the filter was, the more alike is the
# noise of neighbouring voxels.

# %%
undoing = {"Joint": "joint", "Undone": {"method": "joint", "unfilter": "measured"}}
widths_tried = {"filter_fwhm": [0, 5] if quick else [0, 3, 5, 7]}
unfiltering = study.vary(subjects=1).comparison(undoing, vary=at_each_dose | widths_tried, contrast=False)
undone = unfiltering.table.pivot(index=["true_counts", "filter_fwhm"], columns="method", values="rmse").loc[doses]
undone["over"] = undone.Undone / undone.Joint.xs(0, level="filter_fwhm")

# %%
headings = [
    "Counts (millions)",
    "Filter (mm)",
    "Joint",
    "Joint, with the filter undone",
    "Ratio to unfiltered frames",
]
page.table(
    undone.reset_index().assign(true_counts=lambda rows: rows.true_counts / 1e6).set_axis(headings, axis=1),
    "unfilter",
    "The RMSE of the joint estimate in one head, from filtered frames as they are and with `--unfilter measured`.",
    dict(zip(headings, ["g", "g", ".3f", ".3f", ".2f"], strict=True)),
)
page.say(
    f"""With the filter undone, the error is {undone.over.min():.2f} to {undone.over.max():.2f} times that of frames
    that were never filtered. A model of the PSF in the reconstruction makes the noise look filtered too, and
    undoing that would do harm. So `auto` undoes only a Gaussian whose width the files state."""
)

# %% [markdown]
# ## Do the checks hold on OSEM?
#
# `tvpatlak fit` offers three checks that need no truth, and shows them on a page that we call its quality report. The
# first is a [bootstrap](12_uncertainty.py) of the noise. The second is the *held-out score*: each method is given every
# other fitted frame, and its map is compared with plain Patlak of the remaining ones. The third is its warnings. Here
# the truth can judge all three.

# %%
pair = {name: from_frames[name] for name in ("TV-Patlak", "Joint")}
drawn = {name: {"method": one, "bootstrap": 8, "held_out": name == "Joint"} for name, one in pair.items()}
checked = study.vary(subjects=1).comparison(drawn, vary=at_each_dose, contrast=False).details
between_scans = twice.comparison(pair, vary=at_each_dose, contrast=False).table.noise * study.truth.mean()
checked = checked.assign(ratio=checked.bootstrap_sd / between_scans)
for fitted_by, own in checked.groupby("method"):
    at_levels = (f"{row.ratio:.2f} at {row.true_counts / 1e6:g} million counts" for row in own.itertuples())
    page.say(
        f"For *{fitted_by}*, the bootstrap's SD, divided by the SD between two scans, is {page.listing(at_levels)}."
    )

# %%
defaults = {"TV-Patlak": {"method": "tv", "motion": "check"}, "Joint": {"method": "joint", "held_out": True}}
whole_heads = study.vary(subjects=1, slab=0, voxel=5 if quick else study.voxel)
whole = whole_heads.comparison(defaults, vary=at_each_dose, contrast=False)
winners = [min(scores, key=scores.get) for scores in pd.concat([checked.scores, whole.details.scores]).dropna()]
page.say(f"The held-out score ranks the joint estimate first in {winners.count('joint')} of {len(winners)} scans.")

# %%
with_checks = {name: {"method": one, "checks": True} for name, one in pair.items()}
examined = [study.comparison(with_checks, vary=at_each_dose), whole]
fits = pd.concat([one.details for one in examined])
warned = fits[fits.warnings.map(bool)].explode("warnings").groupby(["method", "warnings"]).size()
topics = {"foci": "that smoothing had dimmed a hot focus", "flattened": "that smoothing had flattened much of the map"}
page.say(f"Of {len(fits)} fits of these heads, {fits.warnings.map(bool).sum() or 'none'} gave a warning.")
for (warner, topic), count in warned.items():
    page.say(f"*{warner}* warned {topics.get(topic, f'about the {topic}')} in {page.counted(count, 'fit')}.")

# %%
at_foci = []  # Ki over the truth, in the voxel that each warning of a hot focus names
for outcome in (one for run in examined for trial in run.outcomes for one in trial):
    for fit in (one for one in outcome.details if "focus" in one):
        truth = outcome.truths[fit["subject"]]
        true_map = truth.grid.image(truth.ki if fit["lesions"] else truth.healthy)
        at_foci.append(fit["ki_at_focus"] / true_map[fit["focus"]])
if at_foci:
    page.say(
        f"""Of the warnings of a hot focus, {sum(share > 0.85 for share in at_foci) or "none"} were false alarms. By
        that we mean that Ki in the voxel named was not even 15% below the truth."""
    )

# %%
is_best = all(is_surely_less(errors.Joint, errors[name]) for name in from_frames | yours if name != "Joint")
standing = "is the most accurate" if is_best else "is not clearly the most accurate"
page.say(
    f"""**What should one use on a clinic's images?** Our own method, the *joint estimate*, predicts Ki from sums of
    early and of late frames, which have little noise, and smooths only what that prediction misses. It has nothing to
    tune. In a realistic head reconstructed by OSEM, it {standing} of the methods that start from the
    images{" and yours" * bool(yours)}. TV-Patlak alone
    does {"worse" if (errors["TV-Patlak"] > errors.Gaussian).all() else "about as well or better"} there than a
    well-chosen Gaussian filter. The joint estimate dims a small lesion that does not show in those sums, so look at the
    plain map too. {of_yours}""",
    front=True,
)

# %%
if from_counts:
    is_better = is_surely_less(errors["Direct with kernel"], errors.Joint)
    page.say(
        f"""**Why not reconstruct Ki from the counts?** Direct Patlak with a kernel
        {"does" if is_better else "may not do"} better than the joint estimate, if one has the sinograms and can tune
        it. The case for post-processing is that it needs only the images ([Chapter 10](10_joint.py)).""",
        front=True,
    )

# %%
key = ranked.pivot(index="method", columns="true_counts", values="rmse")[doses].sort_values(doses[0])
key_rows = [name for name in key.index if name not in ("TV, tuned", "Non-local means")]
headed = key.loc[key_rows].rename(columns=lambda dose: f"At {dose / 1e6:g} million counts")
starts = dict.fromkeys(from_frames, "the images") | dict.fromkeys(from_counts, "the counts")
headed.insert(0, "Starts from", [starts.get(name, "your choice") for name in key_rows])
caption = """The RMS error of Ki in the realistic head, as a share of its mean. Counts are the trues from 55 to 60 min.
The reference is the noise-free Patlak map at the scanner's resolution, so these errors cannot be compared with those
of the paper's simulation. [Table](#tab-direct) has more."""
page.table(headed.reset_index(names="Method"), "key", caption, ".1%", front=True)

# %%
page.answer(
    f"""Of the methods that start from OSEM images{" and yours" * bool(yours)}, the joint estimate {standing}, with
    {beside(errors.Joint, errors.Gaussian)} error than the best Gaussian filter. It keeps {kept.min(axis=None):.0%} to
    {kept.max(axis=None):.0%} of the contrast of lesions, and {spans["Joint"]} of a fall in Ki over 30 mm or more.
    {of_counts} {of_yours}"""
)
