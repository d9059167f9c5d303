# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can blur be undone?
#
# The largest errors that remain lie along tissue borders, where the scanner mixes grey matter with its neighbours. This
# is the partial-volume effect. If the scanner's resolution is known, it can go into the model. An MR image can then
# serve as an anatomical prior, or *guide*, that says where the edges lie.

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
import numpy as np
import pandas as pd

import tvpatlak
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.estimators.smoother import Guide
from tvpatlak.experiment.measuring import resolution
from tvpatlak.html import page, plots
from tvpatlak.metrics import abs_error
from tvpatlak.patlak import Design, fit_patlak, pooled_weights
from tvpatlak.report import further_figures, this_run
from tvpatlak.scan.fit.partial_volume import transfer
from tvpatlak.simulation.cohort import PSF_FWHM, SHAPE, Person
from tvpatlak.simulation.datasets import PET_FRAMES
from tvpatlak.simulation.harder_slice import NOISE_STREAM, SUBJECT_STREAM, HarderSlice
from tvpatlak.simulation.head import random_pose
from tvpatlak.simulation.phantom import VOXEL
from tvpatlak.simulation.regions import REGIONS, blocks

study = this_run.begin("09_blur", globals(), lambda whole: whole.at_most(8, quick=2))
tuning = study.tuning.vary(realizations=1 if study.quick else 2)
scale = VOXEL * np.sqrt(study.count_scale / 0.17)  # searches for α follow the noise level, and are per pixel

# %% [markdown]
# ## The model
#
# `--psf-fwhm` puts the image's point-spread function (PSF) $G$ in the data term, so that the solution is the map
# *before* blur. `--guide` multiplies each difference in the penalty by a weight $e$, which is small across an
# anatomical edge:
#
# $$ \min_{K \ge 0}\; \sum_i |e \nabla K|_i + \alpha \sum_i w_i\,\big((GK)_i - \hat K_i\big)^2. \tag{9.1} $$
#
# The problem is solved on the mask and a margin around it, with no penalty across the border. Activity in the scalp
# then has its own place, and is not pulled into the brain.
#
# The automatic α judges the map only after $G$ has blurred it. That hides fine errors, so it would smooth too little.
# We therefore halve α, or quarter it if there is both a guide and the composite step below. We found those two factors
# by trial, on this chapter's two phantoms. We also enforce a minimum of smoothing, which is enough to lower a small
# feature by 1% of the typical Ki. Without it, a scan with little noise would fit the errors of the assumed PSF.
#
# Deblurring amplifies noise, so it comes with a step that lowers noise first. The sum of the fitted frames, the
# *composite*, is far less noisy than the slope and mostly follows it, as HYPR-LR also exploits (Christian et al. 2010).
# `--composite` regresses $\hat K$ on it, and smooths only the remainder.
#
# The weights $e$ do not follow the guide's own gradient, since an MR image has many edges that uptake lacks. Instead we
# find, from the scan, the typical uptake $g$ that goes with each intensity or label of the guide. With $\Delta g$ its
# change between two neighbours and $\bar g$ its mean, the weight is $e = 1/(1 + (\Delta g/0.1\bar g)^2)$. So the
# penalty is relaxed only where anatomy predicts that *uptake* changes by more than about a tenth.


# %%
def resolution_of(subject, true_image):
    """That of the images in mm, as a scan of a known phantom would measure it."""
    (maps,) = study.comparison_on({"phantom": subject}, {"method": "patlak", "kloss": "auto"}, contrast=False).fields
    return resolution(maps["patlak"].mean(axis=0), true_image, subject.reference().grid_in_mm)


# %%
scans, trial = study.simulator("+0+"), tuning.simulator("+0+")
scan, psf = study.scan("+0+"), resolution_of(trial, study.grid.image(study.truth))
plain = tvpatlak.fit(scan.volume, **scan.known, method="tv", kloss="auto")
sharp = tvpatlak.fit(scan.volume, **scan.known, method="tv", kloss="auto", psf_fwhm=psf)
before, after = (abs_error(one.fields["ki"], study.truth) for one in (plain, sharp))
page.say(
    f"""In one scan, a PSF of {psf:g} mm and the composite step together take the mean absolute error from
    {before:.3f} to {after:.3f}."""
)


# %%
def guides(labels, shift=0):
    """The phantom's own images as guides, out of place by so many fine pixels."""
    found = {"Both + labels": Guide(labels, labelled=True)}
    if study.anatomy.t1 is not None:
        t1 = blocks(np.roll(study.select(study.anatomy.t1), shift, axis=1)).mean(axis=0)
        found = {"Both + T1": Guide(t1, labelled=False)} | found
    return found


def ladder(fwhm, guides):
    """Our options, one on top of the other. All use the automatic α."""
    sharp = {"method": "tv", "kloss": "auto", "psf_fwhm": fwhm}
    steps = {"PSF": sharp | {"composite": "no"}, "PSF + composite": sharp}
    return steps | {name: sharp | {"guide": guide} for name, guide in guides.items()}


# %% [markdown]
# We compare these options with TV-Patlak, a Gaussian filter and HYPR-LR. Those three also get the correction for loss.
# And they get their best settings, which we find with the truth on other noise.

# %%
tries = 3 if study.quick else 7
tv, gaussian, hypr_lr = ({"method": name, "kloss": "auto"} for name in ("tv", "best_gaussian", "hypr_lr"))
candidates = {
    "TV-Patlak": tv | {"tune": {"alpha": scale * np.geomspace(0.001, 0.016, tries)}},
    "Gaussian": gaussian | {"tune": {"fwhm": np.geomspace(1, 11, tries + 1)}},
    "HYPR-LR": hypr_lr | {"tune": {"fwhm": np.geomspace(1.5, 24, tries)}},
}


# %%
def compare(subject, trial, ours):
    comparison = study.comparison_on({"slice": subject}, candidates | ours, contrast=False, tune_on=trial)
    table = comparison.table[["method", "bias", "abs_error"]].set_axis(["Method", "Bias", "Error"], axis=1)
    return comparison.fields[0], table.assign(**{"Ratio to TV-Patlak": table.Error / table.Error[0]})


formats = {"Bias": "+.3f", "Error": ".3f", "Ratio to TV-Patlak": ".2f"}

# %% [markdown]
# ## On the paper's phantom

# %%
steps = ladder(psf, guides(study.labels))
maps, table = compare(scans, trial, steps)
page.figure(
    plots.maps_and_errors(study.grid, {name: maps[name][0] for name in ("TV-Patlak", *list(steps)[1:])}, study.truth),
    "options",
    "TV-Patlak, the deblurred map, and that map with each guide. MLEM is sharper at the edge of the head than within "
    "it, so one PSF for the whole image overshoots there.",
    "Maps of Ki that come closer to the truth from left to right, above their fading errors.",
)

# %%
page.table(
    table,
    "options",
    f"Case +0+, over {study.realizations} scans. The rows from PSF on are TV-Patlak with those options, and *Both* "
    f"means the PSF and the composite. The PSF is {psf:g} mm wide, as measured on separate scans. The labels "
    "are the segmentation that defines the truth, so they are the best guide there could be.",
    formats,
    data=table.round(4),
)

# %% [markdown]
# ## When the assumptions are wrong
#
# The paper's phantom favours our methods. It is piecewise constant, which is just what TV assumes, and it is projected
# with the same matrix that reconstructs it.
#
# So we also simulate a harder slice, on a grid twice as fine, with a 5 mm PSF, attenuation, decay, and 30% background
# counts. Uptake varies smoothly by 8% within regions, the tissue holds blood, and the scalp takes up tracer. It has hot
# and cold lesions (±50%) of 6 to 20 mm, which do not show in the guides. The guides are also shifted by 2.2 mm, and the
# PSF that we assume is 20% too narrow.


# %%
def harder(study):
    seed, draws = study.seeds(SUBJECT_STREAM)[0], study.seeds(NOISE_STREAM, True)
    return HarderSlice(fine, seed, draws, study.t_star, study.count_scale, study.em_iterations, study.angles)


fine = study.select(study.anatomy.labels)
hard, hard_trial = harder(study), harder(tuning)
hard_truth, width = hard.reference(), resolution_of(hard_trial, hard_trial.true_image)

# %%
wrong = ladder(round(0.8 * width, 1), guides(np.roll(fine, 2, axis=1)[::2, ::2], shift=2))
others = {
    f"No guide, PSF {name}": wrong["PSF + composite"] | {"psf_fwhm": round(f * width, 1)}
    for name, f in (("right", 1), ("20% wide", 1.2))
}
hard_maps, hard_table = compare(hard, hard_trial, wrong | others)

# %%
named = {"Truth": hard_truth.ki} | {name: hard_maps[name][0] for name in (*candidates, *list(wrong)[1:3])}
page.figure(
    plots.maps(hard_truth.grid, named, 0.05, columns=3),
    "harder",
    "One scan of the harder slice. Hot lesions run down the left of the image and cold ones down the right.",
    "Six maps of Ki with bright and dark lesions, by the competing methods and by our options.",
)
caption = f"The harder slice, whose images have a resolution of {width:g} mm. "
caption += "Except in the last two rows, the PSF that we assume is 20% too narrow."
page.table(hard_table, "harder", caption, formats, data=hard_table.round(4))

# %%
error = hard_table.set_index("Method").Error
guided = page.listing(
    f"{error[name]:.3f} with the {name.removeprefix('Both + ')}"
    for name, options in wrong.items()
    if "guide" in options
)
page.say(
    f"""The error is {error["PSF + composite"]:.3f} without a guide, and {guided}. The guides are one voxel out of place
    here. [Chapter 11](11_motion.py) shows how to register them."""
)

# %% [markdown]
# ## What smoothing costs in contrast
#
# Contrast recovery is the change that a lesion makes in the map, over the change that it makes in the truth. Noise is
# the spread of a voxel between repeated scans, as a share of the mean Ki.

# %%
sweeps = {
    "Gaussian": [gaussian | {"fwhm": fwhm} for fwhm in (2, 3, 4.5, 7, 10)],
    "HYPR-LR": [hypr_lr | {"fwhm": fwhm} for fwhm in (2, 3, 4.5, 8, 24)],
    "TV-Patlak": [tv | {"alpha": scale * alpha} for alpha in (0.0005, 0.001, 0.002, 0.004, 0.01)],
    "Loss, PSF and composite": [wrong["PSF + composite"] | {"alpha": scale * alpha} for alpha in (0.001, 0.005, 0.03)],
}
steps_of = {name: {f"{name} {n}": one for n, one in enumerate(sweep)} for name, sweep in sweeps.items()}
if study.quick:
    steps_of = {name: dict(list(own.items())[-2:]) for name, own in steps_of.items()}


# %%
def recovery(comparison):
    """By method and diameter. It is the mean over the scans, and over a hot and a cold lesion."""
    return comparison.lesions.pivot_table("contrast", "method", "diameter", sort=False).reindex(columns=sizes)


sizes = (6, 9, 12, 16, 20)
swept = study.comparison_on({"slice": hard}, {key: one for own in steps_of.values() for key, one in own.items()})
kept, level = recovery(swept), hard.without_lesions().reference().ki.mean()
noise = {one.method.name: 100 * np.sqrt(one.healthy[0].var(axis=0, ddof=1).mean()) / level for one in swept.outcomes[0]}
curves = {
    size: {name: [(noise[key], kept[size][key]) for key in own] for name, own in steps_of.items()}
    for size in (6, 12, 20)
}

# %%
page.figure(
    further_figures.contrast_by_noise(curves),
    "contrast",
    "Contrast recovery against noise in the harder slice, as each method's strength varies. Upper left is better.",
    "Curves of contrast recovery rising with noise for four methods and three lesion sizes.",
)

# %% [markdown]
# Two things could cost a lesion its contrast. A guide could erase what it does not show. And TV lowers every small
# feature, which `--refit` counters by solving again with the residual added back (Osher et al. 2005). The table
# measures both.

# %%
automatic = study.comparison_on({"slice": hard}, {"TV-Patlak": tv, "TV-Patlak, refitted": tv | {"refit": True}} | wrong)
recovered = recovery(automatic).rename(columns="{} mm".format).reset_index(names="Method")
page.table(
    recovered,
    "lesions",
    "Contrast recovery at the automatic α, of lesions that no guide shows.",
    ".2f",
    data=recovered.round(3),
)

# %% [markdown]
# ## The mean of a region
#
# A study of patients asks for the Ki of regions, and their borders are often known from an MR image. Then the blur can
# be undone with no penalty at all, by the geometric transfer matrix (GTM) of Rousset et al. (1998). If each region $j$
# has one activity $t_j$, the mean that is measured in region $i$ is
#
# $$ m_i = \sum_j g_{ij}\,t_j, \tag{9.2} $$
#
# where $g_{ij}$ is the mean over region $i$ of the blurred shape of region $j$. With `--psf-fwhm` and `--labels`, a fit
# solves this for the $t_j$ of each frame, and adds their Ki to its table. Tissue with no label counts as six more
# regions, in shells around the labels, so that the scalp is not taken for cortex.
#
# We measure it on the 3D heads of `tvpatlak example --patients`, whose labels have voxels of 1 mm. Their regions are
# uniform, as the method assumes, so this shows what a wrong PSF or misplaced labels cost, and not what anatomy does.


# %%
def assumptions(person):
    """The labels and the PSF that the correction is given."""
    labels, sideways = person.labels, rigid.matrix(random_pose(2, 0, person.seed), np.zeros(3))
    return {
        "Corrected": (labels, PSF_FWHM),
        "PSF 20% narrow": (labels, 0.8 * PSF_FWHM),
        "PSF 20% wide": (labels, 1.2 * PSF_FWHM),
        "Labels 2 mm off": (Volume(labels.data, sideways @ labels.affine), PSF_FWHM),
    }


# %%
def regional_errors(person):
    """The relative error of each region's Ki. Both steps are linear, so we may correct slopes in place of frames."""
    late = PET_FRAMES.start >= 20
    curves, frames = person.scan()[..., late].reshape(-1, late.sum()).T, PET_FRAMES[late]
    ki = fit_patlak(curves, Design.of(person.input, frames), pooled_weights(curves, frames)).ki
    everywhere = np.ones(SHAPE, dtype=bool)
    gtms = {
        name: transfer(labels, everywhere, person.affine, fwhm) for name, (labels, fwhm) in assumptions(person).items()
    }
    found = {"Not corrected": pd.Series(ki).groupby(gtms["Corrected"].region).mean()[: len(REGIONS)].to_numpy()}
    found |= {name: gtm.corrected(ki[None])[0] for name, gtm in gtms.items()}
    return pd.DataFrame(found, list(REGIONS)).div([rates.ki for rates in person.rates.values()], axis=0) - 1


# %%
people = [Person(study.seed + number) for number in range(1 if study.quick else 3)]
by_region = pd.concat(map(regional_errors, people)).groupby(level=0, sort=False).mean()
page.table(
    by_region.reset_index(names="Region"),
    "gtm",
    f"The mean error of regional Ki in {page.counted(len(people), 'head')}, at a resolution of {PSF_FWHM:g} mm and "
    "from 20 min on. The last three columns are corrected under a wrong assumption.",
    "+.1%",
)

# %%
cortex, furthest = by_region.filter(like="lobes", axis=0).mean(), by_region.abs().max()
page.say(
    f"""In the four lobes, Ki is off by {cortex["Not corrected"]:+.0%} on average before the correction, and by
    {cortex["Corrected"]:+.0%} after it. That becomes {cortex["PSF 20% narrow"]:+.0%} if the PSF is taken too narrow,
    {cortex["PSF 20% wide"]:+.0%} if it is taken too wide, and {cortex["Labels 2 mm off"]:+.0%} if the labels are out of
    place. The worst region is off by {furthest["Corrected"]:.0%} under the right assumptions, and by up to
    {furthest.iloc[2:].max():.0%} under a wrong one."""
)

# %%
left, hard_left = (one.set_index("Method")["Ratio to TV-Patlak"] for one in (table, hard_table))
page.answer(
    f"""On the paper's phantom, the PSF alone leaves {left["PSF"]:.0%} of TV-Patlak's error, and with the composite step
    it leaves {left["PSF + composite"]:.0%}. On the harder slice, with a PSF that is 20% too narrow, those shares are
    {hard_left["PSF"]:.0%} and {hard_left["PSF + composite"]:.0%}. For the means of the lobes, the GTM takes the
    error from {cortex["Not corrected"]:+.0%} to {cortex["Corrected"]:+.0%}, if the PSF and the labels are right."""
)
