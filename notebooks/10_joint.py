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
# TV sees only the slope map, the noisiest thing in a scan. Can the rest of the scan do better on OSEM images,
# and how does that compare with Ki from the counts?

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from itertools import chain

import tvpatlak
from tvpatlak.beyond import figures, scanned_findings, scanned_study
from tvpatlak.beyond.scanned import as_given
from tvpatlak.beyond.scanned_measures import summary
from tvpatlak.report import page
from tvpatlak.simulation.study import Study

study = Study.of(globals())
heads = scanned_study.heads(study)  # each at both doses

# %% [markdown]
# ## A head in a scanner
#
# The head's $K_1$ to $k_4$ vary independently, so Ki is proportional to no single image. It has blood, vessels, scalp
# and 28 lesions of 6 to 20 mm, which *trap more*, *trap less*, are *bright late* but trap little, or differ in *slope
# alone*. A slab of 40 mm holds them all. It is scanned slice by slice, with 5 mm resolution, attenuation, decay,
# Poisson noise and a 60% background. The clinic's images are 4 iterations of OSEM with 12 subsets, unfiltered.
#
# The truth is noise-free plain Patlak at that resolution. All heads share one anatomy and keep still. Every method
# knows the exact input, projector, attenuation and mean background, and none the PSF.
#
# ## The joint estimate
#
# The weighted sum $S$ of the fitted frames, and a few sums $E$ of the frames before t\*, are far cleaner than the slope
# $\hat K$, and their noise is independent of it. So a regression on them, on their blurs and on up to 20 kinetic
# classes predicts the noise-free slope. What that prediction $P$ misses is smoothed by TV, and by Gaussians $G_\sigma$:
#
# $$ K = P(S, E) + c_0\,\mathrm{TV}_\alpha(\hat K - P) + \sum_\sigma c_\sigma\,G_\sigma(\hat K - P). \tag{10.1} $$
#
# Equation 7.1 chooses α, and then all the coefficients (Blu and Luisier 2007), so there is nothing to tune.

# %%
scan = as_given(heads[0].scan())
result = tvpatlak.fit(scan.volume, **scan.known, method="joint")
page.say(f"For the first head it takes α = {result.alpha:.2g}.")

# %% [markdown]
# ## Its rivals
#
# Direct Patlak fits slope and intercept to the counts, by nested EM (Wang and Qi 2010). Kernel EM writes each voxel as
# an average of the neighbours most like it in a sum of frames (Wang and Qi 2015). Gong et al. (2018) combine the two;
# their kernel also uses an MR image, which no method gets here. HYPR-LR and non-local means (Dutta et al. 2013)
# start from the OSEM frames. Unlike ours, all rivals are tuned with the truth.

# %%
settings = scanned_study.best_settings(study)
scanned_findings.settings(settings, study.quick)

# %% [markdown]
# A slab packs lesions three times as densely as a head, and gives the joint estimate fewer voxels to learn from.

# %%
comparisons = study.map(scanned_study.compare, [(one, settings[one.trues]) for one in heads], "Comparing")
each = scanned_study.by_head(heads, [one.table for one in comparisons])
table = summary(each)
scanned_findings.ranking(table, settings, comparisons)

# %%
shown = ("Patlak", "Gaussian", "Direct Patlak", "Joint", "Direct with kernel")
page.figure(
    figures.scanned_maps(heads[0], {name: comparisons[0].maps[name] for name in shown}),
    "joint",
    f"One head at {figures.counts(heads[0].trues)}, interpolated from {heads[0].head.voxel:g} mm voxels.",
    "Six maps of Ki above their errors, which fade from left to right.",
)

# %%
repeats = scanned_study.repeats(study, heads, settings, comparisons)
page.figure(
    figures.bias_by_noise({dose: one.curves for dose, one in repeats.items()}),
    "bias_noise",
    "Bias against noise, from two draws of the first head, as a Gaussian filter widens, or for TV as α falls. Dots "
    "mark the settings of [Table](#tab-direct).",
    "Falling curves of bias against noise. Direct Patlak with the kernel reaches the least bias.",
)

# %% [markdown]
# ## What happens to lesions?
#
# Contrast recovery is the change that lesions make in a map under the same noise, over that in the truth. Detectability
# $d'$ is that change, in 12 mm lesions, over the error that a region of their size has anyway.

# %%
page.figure(
    figures.lesions(table, list(table.method.unique())),
    "scanned_lesions",
    "Each kind of lesion, with 95% intervals over the heads.",
    "Eight panels of dots with intervals. Every method that lowers noise loses contrast.",
)
scanned_findings.lesions(each)

# %% [markdown]
# ## Which images should a clinic give?

# %%
others = scanned_study.on_reconstructions(study)
scanned_findings.reconstructions(others)

# %% [markdown]
# ## Do the checks hold on OSEM?

# %%
whole = study.map(scanned_study.whole_head_alarms, [(one,) for one in scanned_study.heads(study, 1, 0)], "Whole heads")
alarms = [*chain(*(one.alarms for one in comparisons), *others.alarms, *whole)]
scanned_findings.checks(alarms, comparisons, repeats)

# %%
scanned_findings.answers(each, others, study.quick)
