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
# From here on we leave the paper, and measure the code that `tvpatlak fit` runs on real scans. The scanner has 128
# angles, with iterations and counts scaled to match, since a clinical one leaves no streaks. The first need of a user
# is an α that is found without the truth.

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
from tvpatlak.beyond import figures
from tvpatlak.beyond.phantoms.slices import paper_cohort
from tvpatlak.beyond.rivals.alpha_rules import RULES, score_rules
from tvpatlak.metrics import abs_error
from tvpatlak.patlak import measured_weights, pooled_weights
from tvpatlak.report import page
from tvpatlak.scan.estimators.maps import tv_patlak
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.simulation.study import Study
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import choose_alpha, noise_fields

# %%
study = Study.of(globals()).hastened.at_most(4, quick=2)
levels = np.clip(study.count_scale * np.geomspace(0.1, 10, 2 if study.quick else 3), 1e-4, 1e6)
page.say(
    f"""Part I's scanner has few angles, to match the paper. This chapter and Chapters 8, 9 and 12 have their own
    defaults, for a scanner that samples the image as well as a clinical one does. Here it has {study.angles} angles and
    a count scale of {study.count_scale:g}, and MLEM runs for {study.em_iterations} iterations."""
)

# %% [markdown]
# ## Weights that do not depend on the noise
#
# The paper's weights, Equation 4.2, divide by the measured value, so a frame that happened to fall low counts for more.
# With the mean curve of all voxels in its place, the slope is linear in the data. We use these *pooled* weights from
# now on.


# %%
def noise_bias(count_scale, weights):
    noisy = np.mean([fit.ki for fit in study.vary(count_scale=count_scale).fits("+0+", weights)])
    return noisy / study.fits("+00", weights)[0].ki.mean() - 1


rows = [(level, noise_bias(level, measured_weights), noise_bias(level, pooled_weights)) for level in levels]
table = pd.DataFrame(rows, columns=["Count scale", "Paper's weights", "Pooled weights"])
page.table(table, "weights", "Bias of the mean Ki that noise alone causes.", dict.fromkeys(table.columns[1:], "+.3f"))

# %% [markdown]
# ## Letting the scan choose
#
# Reconstructed noise is correlated between voxels, so a single map cannot tell it from signal. But a dynamic scan
# carries samples of its own noise. With $m$ frames, Patlak's line leaves $m - 2$ residual images $e$, which, once
# scaled, have the same spatial covariance as the noise of $\hat K$ and are uncorrelated with it.
#
# The coupled bootstrap (Oliveira et al. 2021) smooths $\hat K + a e$ and scores the result against $\hat K - e/a$. We
# use it with the unperturbed solution $F_\alpha(\hat K)$ as a control variate, which makes it Monte Carlo SURE (Ramani
# et al. 2008) with the scan's own noise for a probe. Up to a constant, the squared error is
#
# $$ \left\| F_\alpha(\hat K) - \hat K \right\|^2 + \frac{2}{a} \left\langle e,\; F_\alpha(\hat K + a e) -
# F_\alpha(\hat K) \right\rangle, \qquad a = 0.3, \tag{7.1} $$
#
# and `alpha="auto"` minimises it. Misfit from $k_4$ would leak into $e$. It follows the tissue, which noise does not,
# so we first regress the fitted maps out of $e$. The rule needs three frames, and it has no units.

# %% [markdown]
# It is the default, so a user gets it with one call. For arrays, `scan.known` gives what files would: the voxel size,
# the frame times, the blood and a mask.

# %%
scan = paper_cohort(study.at_most(1, quick=1)).scans[0]
result = tvpatlak.fit(scan.volume, **scan.known)
page.say(f"For one scan the rule takes α = {result.alpha:.2g}, with distances in mm. The figure has them in pixels.")

# %%
noisy, clean = study.fits("+0+", pooled_weights)[0], study.fits("+00", pooled_weights)[0]
search = choose_alpha(noisy, study.grid)
fields = {"Actual noise of Ki": noisy.ki - clean.ki, "A residual field": noise_fields(noisy, 1)[0]}
path = np.geomspace(0.1, 10, 21) * min(search.alpha, 10)
actual = pd.Series({alpha: np.mean((tv_patlak(noisy, study.grid, alpha).ki - clean.ki) ** 2) for alpha in path})

# %%
page.figure(
    figures.risk(study.grid, fields, search, actual / np.var(noisy.ki - clean.ki)),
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
# We score each rule by its RMSE against the noise-free reconstruction, which is what denoising can hope to recover,
# over that of the best α in hindsight. Its rivals are the L-curve's corner on linear axes; the discrepancy principle,
# which removes as much as the measured noise level; and SURE with a white probe, whose level comes either from the
# map's finest differences, as is usual, or from the residuals.

# %%
scanners = {"MLEM": None, "OSEM, filtered": Reconstruction(4, 8, filter_fwhm=2), "FBP": Reconstruction(0)}
shapes = {"2D": study} if study.quick else {"2D": study, "3D": study.vary(slices=8, realizations=1)}
keys, tasks = [], []
for (shape, shaped), (name, reconstruction), level in product(shapes.items(), scanners.items(), levels):
    setting = shaped.vary(reconstruction=reconstruction)
    reference = setting.fits("+00", pooled_weights)[0].ki
    for fit in setting.vary(count_scale=level).fits("+0+", pooled_weights):
        keys.append((shape, name, level))
        tasks.append((fit, reference, setting.grid.mask, setting.grid.spacing))

# %%
index = pd.MultiIndex.from_tuples(keys, names=["Shape", "Reconstruction", "Count scale"])
scores = pd.DataFrame(study.map(score_rules, tasks, "Scoring rules"), index)
means = scores.groupby(level=[0, 1, 2], sort=False).mean()
page.figure(
    figures.rules(means),
    "rules",
    "The rules over a hundredfold range of counts. The grey band is within 10% of the best α. OSEM has 4 iterations "
    "of 8 subsets and a Gaussian filter two pixels wide; FBP has a Hann window. Any 3D runs use a slab of 8 slices.",
    "The automatic rule stays in the grey band in every panel; the corner and the discrepancy principle do not.",
)

# %%
worst = means.max() - 1
page.say(
    f"""The automatic α is at worst {worst.Automatic:.1%} above the best on average, and
    {scores.Automatic.max() - 1:.1%} in the worst of the {len(scores)} single scans. The corner is up to
    {worst[RULES[1]]:.0%} above it, and the discrepancy principle {worst[RULES[2]]:.0%}. White-noise SURE is up to
    {worst[RULES[3]]:.0%} above it with the level from the map, and {worst[RULES[4]]:.1%} with the level from the
    residuals."""
)

# %% [markdown]
# ## In three dimensions
#
# The paper works on one slice, but a voxel has neighbours above and below too. With the automatic α, TV in 3D and TV
# slice by slice can be compared with neither tuned on the truth.

# %%
slab = study.vary(slices=8, realizations=1)
fit, reference = slab.fits("+0+", pooled_weights)[0], slab.fits("+00", pooled_weights)[0].ki
grids = {"TV by slice": Grid(slab.grid.mask, (np.inf, 1, 1)), "TV in 3D": slab.grid}
maps = {"Patlak": fit.ki} | {name: tv_patlak(fit, grid, "auto").ki for name, grid in grids.items()}
rows = [(name, abs_error(ki, slab.truth), np.std(ki - reference) / reference.mean()) for name, ki in maps.items()]

# %%
page.table(
    pd.DataFrame(rows, columns=["Method", "Error", "RMSE against the noise-free map"]),
    "slab",
    f"Case +0+ in {len(slab.labels)} slices. The RMSE holds what noise and smoothing add; the error, k₄ and blur too.",
    ".3f",
)


# %%
page.answer(
    f"""{"Yes" if worst.Automatic < 0.1 else "Not always"}: from its own residuals, a scan finds an α whose error is at
    most {worst.Automatic:.0%} above the best on average. At the L-curve's corner, the error is up to
    {1 + worst[RULES[1]]:.0f} times the best."""
)
