# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can the whole scan inform Ki?
#
# TV sees only the slope map, the noisiest thing in a scan. That served on the paper's phantom, which is piecewise
# constant. Does it serve on a real head, and can the rest of the scan do better?

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import pandas as pd

import tvpatlak
from tvpatlak import metrics
from tvpatlak.beyond import figures, head_study
from tvpatlak.beyond.head import FRAMES
from tvpatlak.report import page
from tvpatlak.simulation.study import Study

study = Study.of(globals())
scans = [visit for noise in head_study.NOISE_LEVELS for visit in head_study.visits(study, 2, noise)]

# %% [markdown]
# ## A head that flatters no method
#
# In this 3D head $K_1$, $k_2$, $k_3$ and $k_4$ each vary smoothly by 15%, and independently, so Ki is proportional to
# no single image. It has blood, venous sinuses, arteries and scalp, a resolution of 5 mm, and correlated noise. Its 28
# lesions, of 6 to 20 mm, are of four kinds: some *trap more* and some *trap less*; some are *bright late* but trap
# little; and some differ in *slope alone*, and so show in no other image. It is simulated in image space.

# %%
head, image = scans[0].head, scans[0].image()
named = {f"{FRAMES.start[n]:.2g} to {FRAMES.end[n]:.2g} min": image[..., n] for n in (1, 11, 21)}
page.figure(
    figures.head_frames(head, named | {"The last, noise-free": head.clean[-1]}),
    "head",
    f"Three of the {len(FRAMES)} frames, with {scans[0].noise:.0%} noise in the last. Voxels are {head.voxel:g} mm.",
    "Axial and sagittal cuts of a head. Vessels show first, and the brain later.",
)

# %% [markdown]
# ## The joint estimate
#
# The weighted sum $S$ of the fitted frames, and a few sums $E$ of the frames before t\*, are far cleaner than the slope
# $\hat K$, and their noise is independent of it. So a regression of $\hat K$ on them predicts the noise-free slope. The
# regressors are those images, four blurs of each, and up to 20 kinetic classes, which k-means finds in them; a small
# mask gets fewer. What the prediction $P$ misses is smoothed by TV, and by Gaussians $G_\sigma$:
#
# $$ K = P(S, E) + c_0\,\mathrm{TV}_\alpha(\hat K - P) + \sum_\sigma c_\sigma\,G_\sigma(\hat K - P). \tag{10.1} $$
#
# The estimate of error in Equation 7.1 chooses α, and then all the coefficients together (Blu and Luisier 2007). So
# `--method joint` has nothing to tune.

# %%
scan = scans[0].scan()
result = tvpatlak.fit(scan.volume, **scan.known, method="joint")
before, after = (metrics.rmse(result.fields[name], head.truth) for name in ("unregularised", "ki"))
page.say(f"In that scan, plain Patlak is off by {before:.1%} of the mean Ki (RMS), and this estimate by {after:.1%}.")

# %% [markdown]
# We repeat that on other heads, and at more noise. Its rivals get the setting that is best on each scan, chosen with
# the truth. Non-local means compares patches in space and time (Dutta et al. 2013).

# %%
recipes = {
    "Patlak": {"method": "patlak", "scored": True},
    "Gaussian": [{"rival": "gaussian", "setting": fwhm} for fwhm in (3, 3.5, 4, 5, 6, 7)],
    "TV-Patlak": {"method": "tv"},
    "Non-local means": [{"rival": "means", "setting": strength} for strength in (0.5, 0.8, 1.2)],
    "HYPR-LR": [{"rival": "hypr_lr", "setting": fwhm} for fwhm in (6, 7.5, 9, 11, 14, 18)],
    "Composite": {"composite": "yes"},
    "Joint": {"method": "joint"},
}

# %%
results = head_study.with_and_without_lesions(study, scans, recipes)
shown = {name: results[-1][name][0].ki for name in ("Patlak", "TV-Patlak", "HYPR-LR", "Joint")}
page.figure(
    figures.head_maps(scans[-1].head, shown),
    "joint",
    f"The realistic head at {scans[-1].noise:.0%} noise. Errors are against noise-free plain Patlak.",
    "Five maps of Ki above their errors. The joint estimate's are the faintest.",
)

# %%
noise = pd.Index([visit.noise for visit in scans])
each = pd.DataFrame([{name: pair[0].error for name, pair in result.items()} for result in results], noise)
rmse = each.groupby(level=0).mean()
table = pd.concat(
    [
        rmse.T.rename(columns="RMSE, {:.0%} noise".format),
        (rmse.T / rmse["TV-Patlak"]).rename(columns="Over TV's, {:.0%}".format),
    ],
    axis=1,
)
caption = f"RMSE as a share of the mean Ki, averaged over {page.counted(len(scans) // len(rmse), 'head')}."
page.table(table.rename_axis("Method").reset_index(), "joint", caption, ".3f")


# %%
def span(top, bottom):
    ratio = rmse[top] / rmse[bottom]
    return " to ".join(dict.fromkeys([f"{ratio.min():.2f}", f"{ratio.max():.2f}"]))


verdict = "about as good as" if (abs(rmse["TV-Patlak"] / rmse["Gaussian"] - 1) < 0.1).all() else "not on a par with"
page.say(
    f"""On a more realistic simulated head, TV-Patlak is {verdict} a well-chosen Gaussian filter. For your own brain
    scans, use `tvpatlak fit --method joint --motion correct`. It corrects head motion, draws on all the frames of the
    scan, and has {span("Joint", "TV-Patlak")} times TV-Patlak's error ([Chapter 10](10_joint.py)). Any smoothing
    can hide a small lesion, so to find lesions look at the plain fit too.""",
    front=True,
)

# %% [markdown]
# ## What happens to lesions?
#
# A method that borrows from the late image paints its pattern into Ki. That is the danger of HYPR-LR: where tissue is
# bright but traps little, it shows uptake that is not there. The early frames tell such tissue apart.

# %%
estimated = head_study.in_lesions(scans, results, lambda visit, sick, well: sick.ki)
true = head_study.in_lesions(scans, results, lambda visit, sick, well: visit.head.truth)
bias = 100 * (estimated / true - 1).groupby(["noise", "kind", "size"]).mean()

# %%
page.figure(
    figures.by_lesion(bias[["Gaussian", "TV-Patlak", "HYPR-LR", "Joint"]], "Bias (%)", "Diameter (mm)", 0),
    "lesion_bias",
    "Bias of the mean Ki in each lesion, against noise-free plain Patlak.",
    "Eight panels of bias against diameter. HYPR-LR is far too high in lesions that are bright late.",
)
bright = bias.xs("bright late", level="kind").groupby("noise").mean()
pairs = page.listing(
    f"{row.Joint:+.0f}% against {row['HYPR-LR']:+.0f}% at {n:.0%} noise" for n, row in bright.iterrows()
)
page.say(f"Averaged over the lesions that are bright late, the joint estimate's bias beside HYPR-LR's is {pairs}.")

# %%
cold = bias.xs("traps less", level="kind").mean()
is_more_biased = abs(cold.Joint) > abs(cold["TV-Patlak"])
page.say(
    f"""The joint estimate is not free of this, since a lesion must be large enough to stand out in the noisy early
    frames. In lesions that trap less, its bias is {"larger" if is_more_biased else "no larger"} than TV's:
    {cold.Joint:+.0f}% against {cold["TV-Patlak"]:+.0f}%, on average."""
)

# %% [markdown]
# ## Are lesions still detected?
#
# A lesion is detected if the change that it makes in the map stands out from the error that a region of its size has
# anyway. Their ratio, $d'$, is measured with the same noise on the head with and without its lesions.


# %%
def contrast_to_noise(visit, sick, well):
    healthy = visit.without_lesions().head
    return (sick.ki - well.ki) / head_study.regional_noise(healthy, well.ki - healthy.truth, 12)


contrast = head_study.in_lesions(scans, results, contrast_to_noise).xs(12, level="size")
by_head = contrast.groupby(["noise", "kind", "head"], sort=False).mean().abs()
detection = by_head.groupby(["noise", "kind"], sort=False).mean()
detection = detection.rename(index="{:.0%}".format, level="noise").rename_axis(["Noise", "Lesion"])

# %%
page.table(detection.reset_index(), "detection", "Detectability d′ of 12 mm lesions. Higher is better.", ".1f")
behind = detection.index[detection.Joint < detection[["Gaussian", "TV-Patlak"]].max(axis=1)]
worse = page.listing(f"*{kind}* at {level} noise" for level, kind in behind)
page.say(
    f"""The joint estimate falls behind TV or the Gaussian for these lesions: {worse}. What shows in no other image can
    only come through the smoothed remainder."""
)

# %%
noisiest = detection.xs(detection.index[-1][0])
matches = noisiest.Patlak.round(1) >= noisiest.Joint.round(1)
page.say(
    f"""At {detection.index[-1][0]} noise, plain Patlak detects {matches.sum()} of the {len(matches)} kinds at least as
    well as the joint estimate, with a mean d′ of {noisiest.Patlak.mean():.1f} against {noisiest.Joint.mean():.1f}.
    Averaging over a region removes noise as smoothing does, and takes no contrast. These are few heads, and the count
    changes with the seed."""
)

# %% [markdown]
# ## Can a user tell, without the truth?
#
# The quality report gives each method every other fitted frame, and scores it on the Ki of the others. Here that score
# stands beside the true error of the same methods on all frames.

# %%
methods = {method: {"method": method} for method in ("gaussian", "median")}
extra = head_study.outcomes(study, scans, methods)
errors = pd.DataFrame([{name: outcome.error for name, outcome in found.items()} for found in extra])
errors = errors.assign(patlak=each["Patlak"].values, tv=each["TV-Patlak"].values, joint=each["Joint"].values)
scores = pd.DataFrame([result["Patlak"][0].scores for result in results])
same_best = (scores.idxmin(axis=1) == errors.idxmin(axis=1)).sum()
agreement = scores.rank(axis=1).corrwith(errors.rank(axis=1), axis=1).min()

# %%
page.figure(
    figures.held_out(scores, errors.div(errors.patlak, axis=0)),
    "held_out",
    f"The held-out score against the true error, with a line for each scan. It picks the best method in {same_best} of "
    f"{len(scans)} scans, and its ranks correlate with the true ones by {agreement:.2f} or more.",
    "Held-out scores that rise with the true error, lowest for the joint estimate.",
)


# %%
page.answer(
    f"""For the typical voxel, yes: the joint estimate has {span("Joint", "TV-Patlak")} times TV's error. But in lesions
    that trap less its bias is {"larger" if is_more_biased else "no larger"} than TV's, and at high noise plain Patlak
    detects {matches.sum()} of {len(matches)} kinds of lesion at least as well."""
)
