# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What should I use?
#
# Mostly, nothing but the command itself. This chapter measures what `tvpatlak fit` gives with no options. It then lists
# the few things that no scan can tell, and what each gains if you supply it.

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
from tvpatlak.html import page
from tvpatlak.metrics import rmse
from tvpatlak.report import this_run
from tvpatlak.simulation import pools
from tvpatlak.simulation.head import drift
from tvpatlak.simulation.hour import FITTED, patlak_slopes
from tvpatlak.simulation.volumes import ImagedBody, ImagedHead, ScannedHead

heads = this_run.begin("15_advice", globals()).vary(phantom="head", realizations=1)

# %% [markdown]
# ## With no options
#
# ```sh
# tvpatlak fit sub-01_pet.nii.gz --out maps
# ```
#
# That finds a mask, fits the frames from t\* = 20 min on, aligns them if a head has moved, and gives the joint estimate
# of [Chapter 10](10_joint.py). Below it is told only what a scan's files would tell it: the times of the frames, the
# blood samples and the size of a voxel.


# %%
def with_no_options(scan):
    return tvpatlak.fit(scan.volume, **{name: scan.known[name] for name in ("frames", "blood", "spacing")})


# %%
still = ImagedHead(seed, voxel=5.0 if quick else 2.5, noise=0.1)
(scan,) = still.scans()
page.figure(
    with_no_options(scan).plot(),
    "recommended",
    "The default map of a simulated head, below plain Patlak. The automatic mask takes in the scalp.",
    "Ki, noisy and smoothed.",
)

# %% [markdown]
# We try it on the phantoms of the earlier chapters. Each map is measured against the plain Patlak map that the same
# scanner would give from the same frames, with no noise and no motion. That is not the truth of Chapter 10, so the two
# sets of errors cannot be compared.

# %%
subjects = {
    "Head by OSEM, 30 million counts": ScannedHead(seed, still.voxel, true_counts=30e6),
    "Head by OSEM, 4 million counts": ScannedHead(seed, still.voxel, true_counts=4e6),
    "Still head, 10% noise": still,
    "The same, drifting by 3 mm and 2°": replace(still, poses=drift(3, 2, seed)),
    "Body, 15% noise": ImagedBody(seed, 5.5 if quick else 4.0),
}


# %%
def maps_of(subject):
    """In the phantom's own mask: the default map, plain Patlak with nothing corrected, and that without noise."""
    (own,) = subject.scans()
    result = with_no_options(own)
    alike = replace(subject, t_star=result.t_star)
    at_rest = replace(alike, poses=None) if isinstance(subject, ImagedHead) else alike
    found = {"default": result.ki, "plain": alike.scans()[0].patlak}
    found["clean"] = at_rest.without_noise().scans()[0].patlak
    return {name: ki[own.mask] for name, ki in found.items()}, result


# %%
rows, fits = [], {name: maps_of(subject) for name, subject in subjects.items()}
for name, (found, fitted) in fits.items():
    errors = [rmse(found[which], found["clean"]) for which in ("plain", "default")]
    is_aligned = fitted.motion and fitted.motion.corrected
    rows.append((name, *errors, "yes" if is_aligned else "no", len(fitted.notes.warnings)))
defaults = pd.DataFrame(rows, columns=["Scan", "Plain Patlak", "The default", "Frames aligned", "Warnings"])
page.table(defaults, "defaults", "The RMSE of Ki as a share of its mean, in one scan of each kind.", ".1%")

# %%
body, _ = fits["Body, 15% noise"]
small = [voxels for one, voxels in subjects["Body, 15% noise"].reference().lesions.items() if one.diameter == 10]
in_tumours = np.mean([body["default"][voxels].mean() / body["clean"][voxels].mean() - 1 for voxels in small])
page.say(
    f"""In the body's tumours of 10 mm, the default map is off by {in_tumours:+z.0%} on average. A small focus that is
    within the noise stays dimmed, so look for lesions in the plain map too. For the mean of a region, give `--labels`
    and use the regional table, which is not smoothed. With `--psf-fwhm` it is also corrected for partial volume
    ([Chapter 9](09_blur.py))."""
)

# %% [markdown]
# ## Whether the frames were filtered
#
# The joint estimate does its own smoothing, so it is best given frames with no post-filter. If the files state a
# Gaussian one, the fit says so, and `--unfilter auto` undoes it. That is left to you, because a study may filter on
# purpose, to match its scanners. If the files are silent, give the filter's width. Give `--unfilter measured` only if
# you know that the reconstruction did not model the PSF.

# %%
undoing = {"off": "joint", "on": {"method": "joint", "unfilter": 5}}
filtered = heads.vary(filter_fwhm=5).comparison(undoing, contrast=False).table.set_index("method").rmse
page.say(
    f"""On OSEM frames with a filter of 5 mm, the RMSE against the truth of Chapter 10 is {filtered.off:.1%}. With
    `--unfilter 5` it is {filtered.on:.1%}."""
)

# %% [markdown]
# ## Where the input comes from
#
# Without an arterial line, give a blood pool in the image with `--blood-mask`, and a few samples with `--blood`. The
# image-derived input function (IDIF) then supplies only the peak. The first sample must be drawn by 5 min. A large
# vessel away from bright tissue, such as the aorta, needs samples least ([Chapter 13](13_input.py)).

# %%
off_by = {given: error for _, given, error, _ in pools.errors("Carotid", seed)}
page.say(
    f"""In one subject, an IDIF from the carotid alone would put Ki off by {off_by["Pool alone"]:+.0%}, so the fit
    stops. With four samples it is off by {off_by["Pool and four samples"]:+.1%}."""
)

# %% [markdown]
# ## What else you may know
#
# These numbers are from the still head, fitted from 10 min on.

# %%
options = {
    "patlak": "patlak",
    "joint": "joint",
    "guide": {"method": "joint", "guide": "mr", "register": True},
    "psf": {"method": "joint", "psf_fwhm": 5},
    "loss": {"method": "patlak", "kloss": "auto"},
}
tried = heads.comparison_on({"still": still}, options, contrast=False)
error, ki = tried.table.set_index("method").rmse, {name: tried.maps[name][0][scan.mask] for name in options}

# %%
page.say(
    f"""**If you have an MR image,** give it as an anatomical prior with `--guide` and `--register`. The RMSE goes from
    {error.joint:.1%} to {error.guide:.1%}. A prior that is out of place does not help."""
)

# %%
sharp = patlak_slopes(still.head.sharp[FITTED][:, scan.mask])
page.say(
    f"""**If you have measured the resolution,** `--psf-fwhm` corrects for partial volume. Against the map without any
    blur, the RMSE goes from {rmse(ki["joint"], sharp):.1%} to {rmse(ki["psf"], sharp):.1%}. Bright rims appear if the
    image is sharper than you say, or if it was masked."""
)

# %%
plain, general = (ki[name].mean() / still.head.true_mean - 1 for name in ("patlak", "loss"))
page.say(
    f"""**If trapped tracer escapes,** `--kloss auto` allows for it. Against K₁k₃/(k₂ + k₃), the bias of the mean Ki
    goes from {plain:+.1%} to {general:+.1%}. Mixed tissues and a poor input can pass for such a loss, so report Ki
    without the correction too."""
)

# %% [markdown]
# **For CMRGlc,** give the plasma glucose with `--glucose`. Outside the brain, give that tissue's `--lumped-constant`
# too.

# %%
gain = defaults["The default"] / defaults["Plain Patlak"]
page.answer(
    f"""Use `tvpatlak fit` with no options. In these five scans its map has {gain.min():.0%} to {gain.max():.0%} of
    plain Patlak's error. Add an option only for what you know and the scan does not: its post-filter, its input, an MR
    image, the resolution, a loss of tracer, or the plasma glucose. Read the quality report before you use a map."""
)
