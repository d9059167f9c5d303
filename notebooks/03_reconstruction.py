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
rates = {}  # by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min
frame_seconds = None  # duration of each frame from the injection on, in s; None for the phantom's own
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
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
from tvpatlak.html import page
from tvpatlak.report import figures, tables, this_run
from tvpatlak.simulation import scanner
from tvpatlak.simulation.simulator import sinograms

study = this_run.begin("03_reconstruction", globals())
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
frames = study.protocol.frames
moments = frames.end[-1] * np.array([0.033, 0.2, 0.4, 0.99])  # the frames that hold these are shown
shown = frames[np.unique(np.searchsorted(frames.end, moments[study.protocol.plasma(moments) > 0]))]
activity = study.protocol.region_curves(shown, reversible=True)[:, study.labels]
gain = study.count_scale * shown.duration
counts = sinograms(activity, gain, np.random.SeedSequence(study.seed), study.angles)

# %%
millions = page.listing(f"{total / 1e6:.2f}" for total in counts.sum(axis=(1, 2)))
page.figure(
    figures.sinograms(shown, counts),
    "sinograms",
    f"Sinograms of {page.counted(len(shown), 'frame')} at {study.angles} angles, holding {millions} million counts.",
    "The sinogram of each of these frames.",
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
    "True brain images above their reconstructions.",
)

# %% [markdown]
# Each iteration makes the counts more likely. The image need not keep improving, though. It sharpens first, and in
# time it starts to fit the noise, sooner in a frame with fewer counts.

# %%
likelihood = [scanner.log_likelihood(counts, images) for images in iterates]
error = [np.abs(images[:, mask] / gain[:, None] / activity[:, mask] - 1).mean(axis=1) for images in iterates]
page.figure(
    figures.iterations(shown, likelihood, error, study.em_iterations),
    "iterations",
    "Likelihood and error in the brain, by iteration. The vertical line is where the study stops.",
    "The likelihood and the error of each frame, against the iteration.",
)

# %% [markdown]
# ## Which scanner did the authors have?
#
# The paper's table holds five clues that involve no smoothing. Three are plain Patlak's errors: without noise (case
# 000), with input noise (040) and with Poisson noise (00+). The other two are the factors by which each kind of noise
# raises the total variation (TV) of the map, which is the sum of the differences between neighbouring voxels.
#
# We look for that scanner under the paper's own protocol, whatever this run's is. With the default phantom, a scanner
# with 128 angles can match the three errors. But its noise-free map is very smooth, so noise raises its TV by
# a far larger factor than the paper reports. The authors' noise-free map must have been rough already. We make ours
# rough with fewer angles, which leave fine streaks.

# %%
as_published = study.tuning.vary(**dict.fromkeys(this_run.PROTOCOL))  # None is each parameter's default
scanners = calibration.scanners(as_published)
paths = {one.angles: one for one in scanners.values()}
found = pd.concat(calibration.plain_figures(one, range(20, one.em_iterations + 21, 10)) for one in paths.values())

# %%
page.figure(
    figures.calibration(found, calibration.published_figures()),
    "calibration",
    "Plain Patlak's error and the rise in its total variation, for five samplings, every ten iterations.",
    "Curves for five samplings, and a star for the published figures.",
)

# %%
best = found.loc[[(one.angles, one.em_iterations, one.count_scale) for one in scanners.values()]]
best = best.assign(misfit=calibration.misfit(best))
caption = "Scanners against the published numbers, which are the last row. Misfit is the RMS relative difference."
tables.scanners(best, calibration.published_figures(), caption)

# %%
page.say(
    f"""The scanners with few angles miss the five numbers by {best.misfit.iloc[:-1].min():.0%} to
    {best.misfit.iloc[:-1].max():.0%}, and the well-sampled one by {best.misfit.iloc[-1]:.0%}. None is known
    to be the authors'. Unless it is a quick build, [Chapter 5](05_results.py) judges each claim on all that have few
    angles."""
)
page.choice(
    "Scanner",
    f"{study.angles} angles, {study.em_iterations} MLEM iterations, count scale {study.count_scale:g}.",
    ("This run sets its own. " if this_run.departures(study).keys() & {*this_run.SCANNER} else "")
    + "We chose the defaults to come near five published numbers of plain Patlak ([Table](#tab-scanners)).",
)
