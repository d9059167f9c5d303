# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What if the head moves?
#
# Patlak's slope is a difference between late and early frames. At an edge, a head that has moved looks like a change in
# uptake. How much motion does harm, and can the scan itself undo it? We move the whole head of
# [Chapter 10](10_joint.py), simulated in image space with blur and correlated noise. We state its noise as the standard
# deviation of a voxel in the last frame, as a share of the brain's mean activity. These scans have less error than
# Chapter 10's, since they are not reconstructed.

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
from tvpatlak.estimators.motion import rigid
from tvpatlak.html import page
from tvpatlak.report import this_run
from tvpatlak.scan.quality.sections import poses
from tvpatlak.simulation.head import drift, jump, random_pose
from tvpatlak.simulation.volumes import ImagedHead

# %%
study = this_run.begin("11_motion", globals())
levels = [0.1] if quick else [0.1, 0.25]  # the noise of a voxel in the last frame
stills = {f"{level:.0%}": ImagedHead(seed, voxel=5.0 if quick else 2.5, noise=level) for level in levels}
motions = {"Still": None, "Drift of 3 mm and 2°": drift(3, 2, seed), "Sudden 5 mm": jump(5, 35, seed)}

# %% [markdown]
# ## Finding the motion
#
# Each frame is registered rigidly to the mean of the fitted ones, on voxels of about 5 mm. Contrast changes throughout
# a scan, and must not be mistaken for movement. So we cut the head into blocks of 2 cm, and fit a local model of the
# intensity in each. It lets a frame $f$ be any mixture of the mean image $m$, its square and a blurred copy $Gm$. Only
# what is left is explained by a rigid motion $T$:
#
# $$ f(Tx) \approx a + b\,m(x) + c\,m(x)^2 + d\,(G m)(x). \tag{11.1} $$
#
# The scatter between the blocks gives each frame's position a standard error. A frame with too few counts takes the
# position of the next one. If the head has moved, `tvpatlak fit` then resamples each frame once, by cubic
# interpolation.

# %%
drifting = replace(stills["10%"], poses=motions["Drift of 3 mm and 2°"])
(scan,) = drifting.scans()
result = tvpatlak.fit(scan.volume, **scan.known)
page.figure(
    poses(scan.frames.middle, result.motion.poses, true=drifting.poses),
    "poses",
    f"The drifting head at {drifting.noise:.0%} noise: its position as found (dots) and as it was (lines).",
    "Shifts and turns that grow evenly with time, with dots lying on the lines.",
)

# %% [markdown]
# ## What it does to Ki
#
# We fit a still head, a drifting one and one that moves suddenly, without and with the correction. The last
# column, the joint estimate with `--motion auto`, is what `tvpatlak fit` does by default.

# %%
tv = {"TV": {"method": "tv", "motion": "check"}, "TV, corrected": {"method": "tv", "motion": "auto"}}
joint = {"Joint": {"method": "joint", "motion": "check"}, "Joint, corrected": {"method": "joint", "motion": "auto"}}
methods = tv | joint
keys = pd.MultiIndex.from_product([stills, motions], names=["Noise", "Head"])
heads = {f"{head}, {noise}": replace(stills[noise], poses=motions[head]) for noise, head in keys}
moved = study.comparison_on(heads, methods, contrast=False)
still_joint = study.comparison_on(stills, ["joint"], contrast=False).table.set_index("case").rmse

# %%
truth, named = drifting.reference(), {"Still": ("Joint", "Still"), "Moved": ("Joint", "Sudden 5 mm")}
named["Corrected"] = ("Joint, corrected", "Sudden 5 mm")
maps = {name: moved.maps[method, f"{head}, 10%"][0][scan.mask] for name, (method, head) in named.items()}
page.figure(
    tvpatlak.plot.beside_the_truth(truth, maps),
    "moved",
    "The joint estimate of a head that moves by 5 mm at 35 min, beside a still one.",
    "The moved head has bright and dark rims, which the correction removes.",
)


# %%
def errors_of(comparison):
    """Whether the joint estimate's fit saw motion, and the RMSE of each method."""
    errors = comparison.table.pivot_table("rmse", "case", "method", sort=False)
    warnings = comparison.details.query("method == 'Joint'").warnings
    return errors.assign(Seen=["yes" if "motion" in topics else "no" for topics in warnings])[["Seen", *errors]]


# %%
harm = errors_of(moved).set_index(keys)
still_tv = harm.TV.xs("Still", level="Head")
harm[list(tv)] = harm[list(tv)].div(still_tv, axis=0, level="Noise")
harm[list(joint)] = harm[list(joint)].div(still_joint, axis=0, level="Noise")
caption = """The RMSE of each map, divided by that of the same method on the still head. *Seen* says whether the
fit found motion beyond doubt."""
page.table(harm.reset_index(), "motion", caption, ".2f")

# %% [markdown]
# ## When does it correct, and what is left?
#
# By default, frames are aligned if two fitted ones lie more than 0.8 mm apart, beyond what their standard errors allow.
# For the frames before t\* the limit is 2 mm. A head that has moved less is left as it is, and so is anything that is
# not a head. A drift is given here for the whole hour, and the fitted frames see three quarters of it.
#
# Correction cannot reach motion within a frame, which blurs that frame. The last row below is only a mild test of that,
# since just one of its ten fitted frames is blurred. Nor can correction reach a mismatch with the attenuation map,
# which this phantom does not have. That takes a new reconstruction.

# %%
sizes = (0.5, 2) if quick else (0.5, 1, 2)
others = {f"Drift of {size:g} mm": replace(stills["10%"], poses=drift(size, 0, seed)) for size in sizes}
others["Sudden 5 mm, in mid-frame"] = replace(stills["10%"], poses=motions["Sudden 5 mm"], halfway=True)
limits = errors_of(study.comparison_on(others, joint, contrast=False))
limits[list(joint)] /= still_joint["10%"]
page.table(
    limits.reset_index(names="Head"),
    "limits",
    "The same for slight motion and for motion within a frame, at 10% noise.",
    ".2f",
)

# %% [markdown]
# ## A guide in the wrong place
#
# An MR image that serves as an anatomical prior is often taken on another day, with the head in another position.
# `--register` first finds the uptake that goes with each of its intensities, which turns it into something like a PET
# image. It then matches that to the scan by Equation 11.1. Without the flag, the same match finds a guide that is out
# of place. Beyond 5 mm that stops the fit, and here we overrule the stop.

# %%
off = random_pose(5, 5, seed)
guided = {"method": "joint", "guide": "mr"}
guides = {
    "Aligned": (np.zeros(6), guided),
    "Off by 5 mm and 5°": (off, guided),
    "The same, registered": (off, guided | {"register": True}),
}
brain = drifting.voxel * np.argwhere(scan.mask)

# %%
guide_rows = []
for name, (pose, method) in guides.items():
    with_guide = {noise: replace(still, mr_pose=pose) for noise, still in stills.items()}
    fitted = study.comparison_on(with_guide, {"Joint": method}, contrast=False)
    for fit, error in zip(fitted.details.to_dict("records"), fitted.table.rmse, strict=True):
        placed = fit.get("guide_to_pet", np.eye(4)) @ rigid.matrix(pose, drifting.head.centre)
        is_noticed, left = "yes" if fit["warnings"] else "no", rigid.displacement(placed, brain)
        guide_rows.append((fit["case"], name, is_noticed, left, error / still_joint[fit["case"]]))
columns = ["Noise", "Guide", "Noticed", "Out of place (mm RMS)", "RMSE, as a ratio to no guide"]
registration = pd.DataFrame(guide_rows, columns=columns).sort_values("Noise", kind="stable")
page.table(registration, "registration", "The joint estimate with a T1 image as its anatomical prior.", ".2f")

# %%
page.answer(
    f"""A few millimetres of motion between frames raise the error of TV-Patlak to as much as {harm.TV.max():.1f} times
    that of a still head, and the error of the joint estimate to {harm.Joint.max():.1f} times. The motion can be found
    from the scan itself, and `tvpatlak fit` corrects it by default. Both methods then have at most
    {harm.filter(like="corrected").max(axis=None):.2f} times the error of a still head. A drift too slight to be sure of
    is left in, and costs the joint estimate up to {limits.query("Seen == 'no'").Joint.max() - 1:.0%} more error."""
)
