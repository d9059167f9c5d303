# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Reconstruction
#
# The tissue curves reach the estimators through a scanner, which blurs them and adds noise that is correlated between
# voxels. The paper gives neither its system matrix, nor its count level, nor its number of iterations. What scanner
# would give the numbers that it publishes for plain Patlak?

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from itertools import islice

import numpy as np
import pandas as pd

from tvpatlak.estimators import tomography
from tvpatlak.experiment import calibration
from tvpatlak.experiment.study import Study
from tvpatlak.html import page
from tvpatlak.report import figures, tables
from tvpatlak.simulation import scanner
from tvpatlak.simulation.simulator import sinograms

study = Study.of(globals())
size, mask = len(study.labels), study.grid.mask

# %% [markdown]
# ## Sinograms
#
# The projector $P$ sums the image along parallel rays at a number of `angles`, sharing each pixel between its two
# nearest bins. A frame of activity $x$ and duration $\Delta t$ gives the counts
#
# $$ y \sim \operatorname{Poisson}(c\,\Delta t\,P x), \tag{3.1} $$
#
# where $c$, the *count scale*, is the counts per minute that 1 kBq/mL in one pixel gives to each ray through it. More
# angles thus give more counts. As in the paper, there is no attenuation, scatter, random coincidence or decay.

# %%
shown = study.protocol.frames[np.array([13, 18, 20, 21])]
activity = study.protocol.region_curves(shown, reversible=True)[:, study.labels]
gain = study.count_scale * shown.duration
counts = sinograms(activity, gain, np.random.SeedSequence(study.seed), study.angles)
millions = page.listing(f"{total / 1e6:.2f}" for total in counts.sum(axis=(1, 2)))
page.figure(
    figures.sinograms(shown, counts),
    "sinograms",
    f"Sinograms of four frames at {study.angles} angles, holding {millions} million counts.",
    "Four sinograms that grow smoother as the frames grow longer.",
)

# %% [markdown]
# ## MLEM
#
# Maximum-likelihood expectation maximization (Shepp and Vardi 1982) starts from a uniform image and repeats
#
# $$ x \leftarrow \frac{x}{P^\mathsf{T} 1}\, P^\mathsf{T} \frac{y}{P x}. \tag{3.2} $$

# %%
steps = max(study.em_iterations, 60 if study.quick else 150)
iterates = [images.copy() for images in islice(tomography.mlem_iterates(counts, size), steps)]
page.figure(
    figures.reconstructions(shown, activity, iterates[study.em_iterations - 1] / gain[:, None, None]),
    "frames",
    f"The same frames, true and after {study.em_iterations} iterations.",
    "True brain images above their reconstructions, which are noisy in the short frames.",
)

# %% [markdown]
# Each iteration makes the counts more likely. The image does not keep improving, though: it sharpens first, and then
# starts to fit the noise, sooner in a frame with fewer counts.

# %%
likelihood = [scanner.log_likelihood(counts, images) for images in iterates]
error = [np.abs(images[:, mask] / gain[:, None] / activity[:, mask] - 1).mean(axis=1) for images in iterates]
page.figure(
    figures.iterations(shown, likelihood, error, study.em_iterations),
    "iterations",
    "Likelihood and error in the brain, by iteration. The vertical line is where the study stops.",
    "The likelihood improves steadily, while the error of the short frames falls and rises again.",
)

# %% [markdown]
# ## Which scanner did the authors have?
#
# The paper's table holds five clues that involve no smoothing. Three are plain Patlak's errors: without noise (case
# 000), with input noise (040) and with Poisson noise (00+). The other two are the factors by which each kind of noise
# raises the total variation (TV) of the map, which is the sum of the differences between neighbouring voxels.
#
# A scanner with 128 angles can match the three errors. But its noise-free map is very smooth, so noise raises its TV by
# a far larger factor than the paper reports. The authors' noise-free map must have been rough already. We make ours
# rough with fewer angles, which leave fine streaks.

# %%
scanners = calibration.scanners(study.tuning)
paths = {one.angles: one for one in scanners.values()}
found = pd.concat(calibration.plain_figures(one, range(20, one.em_iterations + 21, 10)) for one in paths.values())
page.figure(
    figures.calibration(found, calibration.published_figures()),
    "calibration",
    "Plain Patlak's error and the rise in its total variation, for five samplings, every ten iterations.",
    "Curves for five samplings. Those with 32 to 40 angles pass near the published star, and that with 128 does not.",
)

# %%
best = found.loc[[(one.angles, one.em_iterations, one.count_scale) for one in scanners.values()]]
best = best.assign(misfit=calibration.misfit(best))
caption = "Scanners against the published numbers, which are the last row. Misfit is the RMS relative difference."
tables.scanners(best, calibration.published_figures(), caption)

# %%
page.say(
    f"""The scanners with few angles miss the five numbers by {best.misfit.iloc[:-1].min():.0%} to
    {best.misfit.iloc[:-1].max():.0%}, and the well-sampled one by {best.misfit.iloc[-1]:.0%}. Several fit, so
    none is known to be the authors'. [Chapter 5](05_results.py) judges each claim on all of them."""
)
page.choice(
    "Scanner",
    f"{study.angles} angles, {study.em_iterations} MLEM iterations, count scale {study.count_scale:g}.",
    "The defaults come nearest to five published numbers of plain Patlak ([Table](#tab-scanners)), on separate noise.",
)
