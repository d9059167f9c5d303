# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can the scan choose α?
#
# From here on we leave the paper, and measure the code that `tvpatlak fit` runs on real scans. TV-Patlak needs a
# strength α, and so far we have taken that from the paper. A user has neither the paper's scanner nor the truth, so the
# scan itself must supply α.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
angles = 128  # projection angles over 180°
em_iterations = 50  # iterations of MLEM
count_scale = 0.17  # counts per minute, for each kBq/mL in a pixel along a ray
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from itertools import product

import numpy as np
import pandas as pd

import tvpatlak
from tvpatlak.experiment.alpha_rules import RULES, score_rules
from tvpatlak.html import page
from tvpatlak.methods import tv_patlak
from tvpatlak.metrics import abs_error
from tvpatlak.report import further_figures, this_run
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import choose_alpha, noise_fields

# %%
study = this_run.begin("07_strength", globals(), lambda whole: whole.at_most(4, quick=2))
levels = np.clip(study.count_scale * np.geomspace(0.1, 10, 2 if study.quick else 3), 1e-4, 1e6)
page.say(
    f"""Part I's scanner has few angles, to match the paper. This chapter and Chapters 8, 9 and 12 have their own
    defaults, for a scanner that samples the image as well as a clinical one does. Here it has {study.angles} angles and
    a count scale of {study.count_scale:g}, and MLEM runs for {study.em_iterations} iterations."""
)

# %% [markdown]
# ## Weights that do not depend on the noise
#
# The paper's weights, Equation 4.2, divide by each voxel's measured value. A frame that happened to fall low then
# counts for more, and that biases Ki. We divide by the mean curve of all voxels instead, which makes the slope linear
# in the data. We call these the *pooled* weights, and use them from now on.


# %%
def noise_bias(count_scale, weights):
    noisy = np.mean([fit.ki for fit in study.vary(count_scale=count_scale, weights=weights).fits("+0+")])
    return noisy / study.vary(weights=weights).fits("+00")[0].ki.mean() - 1


rows = [(level, noise_bias(level, "paper"), noise_bias(level, "pooled")) for level in levels]
table = pd.DataFrame(rows, columns=["Count scale", "Paper's weights", "Pooled weights"])
caption = "The bias of the mean Ki that noise alone causes, as a share of the mean Ki without noise."
page.table(table, "weights", caption, dict.fromkeys(table.columns[1:], "+.3f"))

# %% [markdown]
# ## Letting the scan choose
#
# Reconstructed noise is correlated between voxels, so a single map cannot tell it from signal. But a dynamic scan
# carries samples of its own noise, in the residuals of the Patlak fit. From $m$ fitted frames we can form $m - 2$
# independent images $e$ of those residuals. Once scaled, each has the same level and texture as the noise in the plain
# map $\hat K$, and is uncorrelated with it.
#
# We use those images to estimate the error of the smoothed map $F_\alpha(\hat K)$, without the truth. We add a little
# of $e$ to the plain map, and see how much of it passes through the smoothing. This is the Monte Carlo form of Stein's
# unbiased risk estimate, or SURE (Ramani et al. 2008), with the scan's own noise in place of white noise (see also
# Oliveira et al. 2021). Up to a constant, the squared error is
#
# $$ \begin{aligned}
# & \left\| F_\alpha(\hat K) - \hat K \right\|^2 \\
# & {} + \frac{2}{a} \left\langle e,\; F_\alpha(\hat K + a e) - F_\alpha(\hat K) \right\rangle,
# \end{aligned} \tag{7.1} $$
#
# with $a = 0.3$. `alpha="auto"` takes the α that makes it least.
#
# Where $k_4$ bends the Patlak plot, the residuals hold misfit as well as noise. That misfit follows the tissue, which
# noise does not. So we first remove from $e$ any part that is proportional to the map of slopes or to the sum of the
# frames. The rule needs three fitted frames, and it does not depend on the unit of activity.

# %% [markdown]
# This rule is what `tvpatlak fit --method tv` uses, unless it is given an α.

# %%
scan = study.scan("+0+")
result = tvpatlak.fit(scan.volume, **scan.known, method="tv")  # `known` has the times, blood, voxels and mask
page.say(
    f"""For one scan the rule takes α = {result.alpha:.2g}. The command measures gradients per mm. The figure below
    shows the same scan, but measures them per pixel as Part I does. That makes α {scan.pixel:g} times as large."""
)

# %%
noisy, clean = study.fits("+0+")[0], study.fits("+00")[0]
search = choose_alpha(noisy, study.grid)
fields = {"Actual noise of Ki": noisy.ki - clean.ki, "A residual field": noise_fields(noisy, 1)[0]}
path = np.geomspace(0.1, 10, 21) * min(search.alpha, 10)
actual = pd.Series({alpha: np.mean((tv_patlak(noisy, study.grid, alpha).ki - clean.ki) ** 2) for alpha in path})

# %%
page.figure(
    further_figures.risk(study.grid, fields, search, actual / np.var(noisy.ki - clean.ki)),
    "automatic",
    "One realization of case +0+. The residuals look like the noise that they stand in for, and Equation 7.1 "
    "follows the actual error without seeing it. The line marks the α that it chooses.",
    "Two similar noise images, and estimated errors lying along the curve of actual errors.",
)
untouched = np.abs(tv_patlak(clean, study.grid, "auto").ki / clean.ki - 1).max()
page.say(f"On noise-free data with k₄ > 0, the largest change that the rule makes to a voxel is {untouched:.2%}.")

# %% [markdown]
# ## The rules compared
#
# Denoising can at best recover the map that the scanner gives without noise. So we measure each rule's RMSE against
# that map, and divide it by the RMSE of the best α in hindsight. A score of 1 is perfect. This measure leaves out the
# bias from blur and $k_4$, which makes up most of the error in Part I. So a poor α stands out far more here than there.
#
# We compare our rule with four others. The first is the corner of the L-curve, on linear axes. The second is the
# discrepancy principle, which smooths until it has removed as much as the measured noise. The last two are SURE with
# white noise in place of $e$. One takes the level of that noise from the map's finest differences, as is usual, and the
# other takes it from the residuals.

# %%
scanners = {"MLEM": None, "OSEM, filtered": Reconstruction(4, 8, filter_fwhm=2), "FBP": Reconstruction(0)}
shapes = {"2D": study} if study.quick else {"2D": study, "3D": study.vary(slices=8, realizations=1)}
keys, tasks = [], []
for (shape, shaped), (name, reconstruction), level in product(shapes.items(), scanners.items(), levels):
    setting = shaped.vary(reconstruction=reconstruction)
    reference = setting.fits("+00")[0].ki
    for one in setting.vary(count_scale=level).fits("+0+"):
        keys.append((shape, name, level))
        tasks.append((one, reference, setting.grid.mask, setting.grid.spacing))

# %%
index = pd.MultiIndex.from_tuples(keys, names=["Shape", "Reconstruction", "Count scale"])
scores = pd.DataFrame(study.map(score_rules, tasks, "Scoring rules"), index)
means = scores.groupby(level=[0, 1, 2], sort=False).mean()
page.figure(
    further_figures.rules(means),
    "rules",
    "The rules over a hundredfold range of counts. The grey band is within 10% of the best α. OSEM has 4 iterations "
    "of 8 subsets and a Gaussian filter two pixels wide; FBP has a Hann window. Any 3D runs use a slab of 8 slices.",
    "The automatic rule stays in the grey band in every panel; the corner and the discrepancy principle do not.",
)

# %%
worst = means.max() - 1
page.say(
    f"""In its worst setting, our rule gives on average {worst.Automatic:.1%} more error than the best α. In the worst
    of the {len(scores)} single scans it gives {scores.Automatic.max() - 1:.1%} more."""
)
page.say(
    f"""In their own worst settings, the corner gives {worst[RULES[1]]:.0%} more error than the best α, and the
    discrepancy principle {worst[RULES[2]]:.0%} more. SURE with white noise gives {worst[RULES[3]]:.0%} more if its
    level comes from the map, and {worst[RULES[4]]:.1%} more if it comes from the residuals."""
)

# %% [markdown]
# ## In three dimensions
#
# The paper works on one slice, but a voxel also has neighbours above and below it. We compare TV in 3D with TV in each
# slice alone. Both choose their own α, so neither is tuned on the truth.

# %%
slab = study.vary(slices=8, realizations=1)
fit, noise_free = slab.fits("+0+")[0], slab.fits("+00")[0].ki
grids = {"TV by slice": Grid(slab.grid.mask, (np.inf, 1, 1)), "TV in 3D": slab.grid}
maps = {"Patlak": fit.ki} | {name: tv_patlak(fit, grid, "auto").ki for name, grid in grids.items()}
errors = [(name, abs_error(ki, slab.truth), np.std(ki - noise_free) / noise_free.mean()) for name, ki in maps.items()]

# %%
page.table(
    pd.DataFrame(errors, columns=["Method", "Error", "RMSE against the noise-free map"]),
    "slab",
    f"Case +0+ in {len(slab.labels)} slices. The error is the mean absolute one against the truth, and so includes k₄ "
    "and blur. The RMSE includes only what noise and smoothing add.",
    ".3f",
)


# %%
page.answer(
    f"""{"Yes" if worst.Automatic < 0.1 else "Not always"}: from its own residuals, a scan finds an α whose error is at
    most {worst.Automatic:.0%} above the best on average. At the L-curve's corner, the error is up to
    {1 + worst[RULES[1]]:.0f} times the best. A simpler rule, which takes the noise to be white and only its
    level from the residuals, is up to {worst[RULES[4]]:.0%} above the best."""
)
