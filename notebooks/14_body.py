# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What happens to tumours in a body?
#
# A body is mostly muscle and fat, which trap little FDG. The automatic α suits those many dim voxels, and so it smooths
# too much for the few bright ones. Yet a few bright tumours are often the reason for the scan.

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import warnings

import numpy as np

import tvpatlak
from tvpatlak.html import page, plots
from tvpatlak.report import further_figures, this_run
from tvpatlak.scan.quality import sections

size = {"subjects": 1, "voxel": 5.5} if quick else {"subjects": 8}
study = this_run.begin("14_body", globals()).vary(phantom="body", realizations=1, **size)

# %% [markdown]
# ## One body
#
# Ours is made of ellipsoids in 4 mm voxels: brain, heart, lungs, liver, kidneys and a bladder that fills. Lung, liver
# and muscle each hold tumours of 10, 16 and 24 mm. It has the blur and the correlated noise of the head in
# [Chapter 11](11_motion.py), and the noise grows with the activity. The truth is again plain Patlak without noise.
#
# We first map one body with the joint estimate and `--no-refit`, to show what the refit is for. Below are the warning
# that this fit gives, and the hot foci that it lists. The warning counts only those that lost over 15% of their Ki,
# even after two standard errors are taken off. The next section explains how they are found.

# %%
scan = study.scan()
with warnings.catch_warnings(action="ignore"):  # the result keeps them
    joint = tvpatlak.fit(scan.volume, **scan.known, refit=False)
sections.findings(joint, "foci")
sections.foci_table(joint)

# %% [markdown]
# ## Putting back what the data show
#
# Smoothing should remove only noise. To check that, we take what it removed, $R$, and divide it by the local noise $s$,
# which the Patlak residuals give. We then blur that quotient by a Gaussian $G$, so that a coherent patch stands out. An
# image $e$ of the residuals, treated alike, shows how large the result can be by chance:
#
# $$ z = \frac{G(R/s)}{\operatorname{rms} G(e/s)} \tag{14.1} $$
#
# We blur by 4, 7, 12 and 20 mm in turn. Wherever $|z|$ passes 6, the refit adds back the connected patch in which it
# passes 2. A $z$ of 4 is enough for a patch that is also bright in the sum of the frames, since the noise of that sum
# is independent of the slope's. A patch must still be there when any one frame is left out, which a spike of noise is
# not. It is lightly smoothed first, in a way that keeps its sum. Frick et al. (2012) constrain a smoother by the same
# statistic. The refit is part of the joint estimate by default. For TV-Patlak, `--refit` has the simpler meaning of
# [Chapter 9](09_blur.py).

# %%
methods = {
    "Patlak": {"method": "patlak"},
    "TV-Patlak": {"method": "tv"},
    "Joint, no refit": {"method": "joint", "refit": False},
    "Joint": {"method": "joint"},
}
with_checks = {name: method | {"checks": True} for name, method in methods.items()}  # for the warnings of `fit`
comparison = study.comparison(with_checks, contrast=False)

# %%
titles = {"truth": "Truth", "Patlak": "Patlak", "Joint, no refit": "Joint, no refit", "Joint": "Joint"}
inside = {title: np.where(scan.mask, comparison.maps[name][0], np.nan) for name, title in titles.items()}
page.figure(
    plots.images(
        {title: np.fmax.reduce(ki, axis=1).T for title, ki in inside.items()}, plots.KI, 0.036, origin="lower"
    ),
    "body",
    f"Coronal maximum-intensity projections of Ki, with {study.noise:.0%} noise in a voxel of the liver in the last "
    "frame. The bladder and the brightest tumours lie above the scale.",
    "Four projections of a body, with nine small bright tumours.",
)

# %% [markdown]
# ## Many bodies

# %%
biases = comparison.lesions.pivot_table("bias", ["subject", "kind", "diameter"], "method", sort=False)
page.figure(
    further_figures.by_tumour(biases),
    "tumours",
    f"The {len(biases)} tumours of {page.counted(study.subjects, 'subject')}. Plain Patlak's scatter is the noise.",
    "Errors by size of tumour: below zero for both smoothers, and near zero after the refit.",
)

# %%
by_size = biases.groupby("diameter").mean().T
summary = by_size.rename(columns="Bias, {} mm".format)
summary["Warned"] = comparison.details.groupby("method").warnings.agg(
    lambda own: np.mean(["foci" in one for one in own])
)
summary["RMSE"] = comparison.table.set_index("method").rmse

# %%
page.table(
    summary.reset_index(names="Method"),
    "tumours",
    "The mean bias in tumours, the share of bodies in which the fit warned of a dimmed focus, and the RMS error as a "
    "share of the mean Ki.",
    dict.fromkeys(summary.columns[:3], "+.0%") | {"Warned": ".0%", "RMSE": ".3f"},
)

# %%
page.say(
    f"""The refit restores only what stands far out of the noise, so a faint tumour can stay too low, with no warning.
    After it, the worst of these {len(biases)} tumours is off by {biases.Joint.min():+.0%}. In that tumour,
    noise alone puts plain Patlak off by {biases.Patlak[biases.Joint.idxmin()]:+.0%}."""
)

# %%
smallest = by_size[10]
page.answer(
    f"""In tumours of 10 mm, TV-Patlak changes Ki by {smallest["TV-Patlak"]:+.0%}, and the joint estimate without its
    refit by {smallest["Joint, no refit"]:+.0%}. With the refit, which is the default, it is off by
    {smallest["Joint"]:+z.0%} there, and by at most {by_size.loc["Joint"].abs().max():.0%} on average at any size. The
    refit takes the RMSE of the whole map from {summary.RMSE["Joint, no refit"]:.1%} to {summary.RMSE["Joint"]:.1%}."""
)
