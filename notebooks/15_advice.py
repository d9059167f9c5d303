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
# This chapter gathers what each option of `tvpatlak fit` gains, and what it cannot do. Every number is measured on the
# phantoms of the chapters before, against what that option sets out to recover.

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from dataclasses import replace

import tvpatlak
from tvpatlak.beyond.phantoms import pools
from tvpatlak.beyond.phantoms.head import drift
from tvpatlak.beyond.phantoms.protocol import FITTED, patlak_slopes
from tvpatlak.beyond.phantoms.subjects import ImagedHead
from tvpatlak.metrics import rmse
from tvpatlak.report import page

shared = {"realizations": 1, "seed": seed, "quick": quick, "jobs": jobs, "scheduler": scheduler}
heads = tvpatlak.Study(phantom="head", subjects=1 if quick else 2, **shared)

# %% [markdown]
# ## A brain
#
# Start with the joint estimate. Let it correct for motion, and undo any post-filter:
#
# ```sh
# tvpatlak fit sub-01_pet.nii.gz --out maps --method joint --motion correct --unfilter auto
# ```

# %%
still = ImagedHead(seed, voxel=5.0 if quick else 2.5, noise=0.1)
(scan,) = still.scans()
result = tvpatlak.fit(
    scan.volume, **scan.known | {"mask": still.head.anatomy.cranium}, method="joint", motion="correct"
)
page.figure(
    result.plot(),
    "recommended",
    "The joint estimate of a simulated head, below plain Patlak.",
    "Ki, noisy and smoothed.",
)

# %%
osem = heads.comparison(["patlak", "tv", "joint"], vary={"osem_iterations": [4, 8]}, contrast=False).table
usual, longer = (rows.set_index("method").rmse for _, rows in osem.groupby("osem_iterations"))
page.say(
    f"""On a clinic's OSEM frames at {heads.true_counts / 1e6:g} million counts, plain Patlak has an RMSE of
    {usual.patlak:.1%} of the mean Ki. TV-Patlak, which `fit` uses unless it is told otherwise, has {usual.tv:.1%}. It
    is the default because it is the paper's method, and so that earlier analyses can be repeated. The joint estimate
    has {usual.joint:.1%}. It dims small lesions, most of all those that show in the slope alone, so look for lesions in
    the plain map too."""
)

# %%
drifting = {"drifting": replace(still, poses=drift(3, 2, seed))}
corrections = {"off": "joint", "on": {"method": "joint", "motion": "correct"}}
moved = heads.comparison_on(drifting, corrections, contrast=False).table.set_index("method").rmse
page.say(
    f"""Motion is measured on the head of [Chapter 11](11_motion.py), which is not reconstructed and so has less error
    to begin with. When it drifts by 3 mm and 2°, the joint estimate has an RMSE of {moved.off:.1%}. With `--motion
    correct` it has {moved.on:.1%}. Motion within a frame remains, and so does any mismatch with the attenuation map."""
)

# %% [markdown]
# ## The reconstruction
#
# The joint estimate does its own smoothing, so it is best given frames with no post-filter. A Gaussian one can be
# undone.

# %%
undoing = {"off": "joint", "on": {"method": "joint", "unfilter": "auto"}}
filtered = heads.vary(subjects=1, filter_fwhm=5).comparison(undoing, contrast=False).table.set_index("method").rmse
page.say(
    f"""On frames with a filter of 5 mm, the joint estimate has an RMSE of {filtered.off:.1%}. With `--unfilter auto` it
    has {filtered.on:.1%}. If the reconstruction modelled the PSF, make sure that the files state the filter's width."""
)

# %%
page.say(
    f"""With 8 iterations of OSEM in place of 4, its RMSE goes from {usual.joint:.1%} to {longer.joint:.1%} at this
    count level. [Chapter 10](10_joint.py) shows what happens at fewer counts. It also compares direct Patlak with a
    kernel, which needs the sinograms and some tuning, and which `fit` does not offer."""
)

# %% [markdown]
# ## A body, or hot foci
#
# Add `--refit`, which puts back what smoothing has removed wherever that is more than noise.

# %%
bodies = tvpatlak.Study(phantom="body", voxel=5.5 if quick else None, **shared)
tumours = bodies.comparison({"off": "joint", "on": {"method": "joint", "refit": True}}, contrast=False).lesions
small = tumours[tumours.diameter == 10].groupby("method").bias.mean()
page.say(
    f"""In one body, the joint estimate changes the Ki of 10 mm tumours by {small.off:+.0%}. With `--refit` that becomes
    {small.on:+z.0%}. A focus that is within the noise stays dimmed."""
)

# %% [markdown]
# ## Without an arterial line
#
# Give a blood pool in the image with `--blood-mask`, and a few samples with `--blood`. The image-derived input function
# (IDIF) then supplies only the peak. The first sample must be drawn by 5 min. A large vessel away from bright tissue,
# such as the aorta, needs samples least ([Chapter 13](13_input.py)).

# %%
off_by = {given: error for _, given, error, _ in pools.errors("Carotid", seed)}
page.say(
    f"""In one subject, an IDIF from the carotid alone puts Ki off by {off_by["Pool alone"]:+.0%}. With four samples it
    is off by {off_by["Pool and four samples"]:+.1%}."""
)

# %% [markdown]
# ## Options that need something more
#
# These numbers are from one still head with 10% noise in a voxel of the last frame.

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
# **For the mean of a region,** give `--labels` and use the regional table. That is not smoothed, though it keeps the
# scanner's blur.
#
# **To see where the map is noisy,** add `--bootstrap 20`. It shows how much the map would vary between scans, and not
# how far it lies from the truth. [Chapter 10](10_joint.py) tests it on OSEM frames.

# %%
page.answer(
    f"""For a brain, use `--method joint --motion correct --unfilter auto`. On unfiltered OSEM frames at
    {heads.true_counts / 1e6:g} million counts, the joint estimate has {usual.joint / usual.patlak:.0%} of plain
    Patlak's error. For a body, use `--method joint --refit`. Add the other
    options only when you have what they need, and read the quality report before you use a map."""
)
