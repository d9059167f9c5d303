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
# [Chapter 10](10_joint.py), simulated in image space with blur and correlated noise.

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
from tvpatlak.beyond import figures, head_study
from tvpatlak.beyond.head import FRAMES, drift, jump, random_pose
from tvpatlak.report import page
from tvpatlak.scan.quality.sections import poses
from tvpatlak.simulation.study import Study

# %%
study = Study.of(globals())
stills = [head_study.visits(study, 1, noise)[0] for noise in head_study.NOISE_LEVELS[: 1 if study.quick else None]]
direction = stills[0].seed
motions = {
    "Still": {},
    "Drift of 3 mm and 2°": {"poses": drift(3, 2, direction)},
    "Sudden 5 mm": {"poses": jump(5, 35, direction)},
}

# %% [markdown]
# ## Finding the motion
#
# Each frame is matched to the mean of the fitted ones, on voxels of about 5 mm. Contrast changes throughout a scan, and
# must not pass for movement. So the head is cut into cells of 2 cm, and in each a frame $f$ may be any mixture of the
# mean $m$, its square and its blur. Only what is left is explained by a rigid motion $T$:
#
# $$ f(Tx) \approx a + b\,m(x) + c\,m(x)^2 + d\,(G m)(x). \tag{11.1} $$
#
# The scatter between cells gives each pose a standard error. A frame with too few counts takes the next one's pose.
# `--motion correct` then reads each frame once more, with one cubic interpolation.

# %%
drifting = replace(stills[0], **motions["Drift of 3 mm and 2°"])
scan = drifting.scan()
result = tvpatlak.fit(scan.volume, **scan.known, motion="correct")
page.figure(
    poses(FRAMES.middle, result.motion.poses, true=drifting.poses),
    "poses",
    f"The drifting head at {drifting.noise:.0%} noise: poses as found (dots) and as they were (lines).",
    "Shifts and turns that grow evenly with time, with dots lying on the lines.",
)

# %% [markdown]
# ## What it does to Ki

# %%
recipes = {
    "Checked": {"motion": "check"},
    "Corrected": {"motion": "correct"},
    "Joint, corrected": {"motion": "correct", "method": "joint"},
}
keys = [(still.noise, name) for still in stills for name in motions]
scans = [replace(still, **motion) for still in stills for motion in motions.values()]
results = dict(zip(keys, head_study.outcomes(study, scans, recipes), strict=True))

# %%
sudden = results[keys[2]]
maps = {"Still": results[keys[0]]["Checked"].ki, "Moved": sudden["Checked"].ki, "Corrected": sudden["Corrected"].ki}
page.figure(
    figures.head_maps(stills[0].head, maps),
    "moved",
    "TV-Patlak of a head that moves by 5 mm at 35 min, beside a still one.",
    "The moved head has bright and dark rims, which the correction removes.",
)

# %%
joint = head_study.outcomes(study, stills, {"Joint": {"method": "joint"}})
still_joint = {still.noise: found["Joint"].error for still, found in zip(stills, joint, strict=True)}
rows = []
for (noise, name), found in results.items():
    still_tv = results[noise, "Still"]["Checked"].error
    ratios = np.array([outcome.error for outcome in found.values()]) / [still_tv, still_tv, still_joint[noise]]
    rows.append((f"{noise:.0%}", name, found["Checked"].warned, *ratios))
harm = pd.DataFrame(rows, columns=["Noise", "Head", "Warned", "TV", "TV, corrected", "Joint, corrected"])
page.table(harm, "motion", "RMSE, over that of the same method on the still head without correction.", ".2f")

# %% [markdown]
# ## When does it warn, and what is left?
#
# `--motion check`, the default, warns when two fitted frames lie more than 0.8 mm apart, beyond what their standard
# errors allow. Correction cannot reach motion within a frame, which blurs that frame. Nor can it reach a mismatch with
# the attenuation map, which this phantom does not have; that takes a new reconstruction.

# %%
sizes = (2,) if study.quick else (0.5, 1, 2)
others = {f"Drift of {size:g} mm": {"poses": drift(size, 0, direction)} for size in sizes}
others["Sudden 5 mm, in mid-frame"] = {"poses": jump(5, 35, direction), "halfway": True}
scans = [replace(stills[0], **motion) for motion in others.values()]
still_tv = results[keys[0]]["Checked"].error
found = head_study.outcomes(study, scans, {name: recipes[name] for name in ("Checked", "Corrected")})

# %%
rows = [
    (name, one["Checked"].warned, one["Checked"].error / still_tv, one["Corrected"].error / still_tv)
    for name, one in zip(others, found, strict=True)
]
table = pd.DataFrame(rows, columns=["Head", "Warned", "TV", "TV, corrected"])
page.table(table, "limits", f"The same for slight motion and for a hard case, at {stills[0].noise:.0%} noise.", ".2f")

# %% [markdown]
# ## A guide in the wrong place
#
# An MR image is taken on another day. `--register` first finds the uptake that goes with each of its intensities, which
# turns it into a PET image, and then matches that by Equation 11.1. Without the flag, the same match gives a warning.

# %%
off = random_pose(5, 5, direction)
guides = {
    "Aligned": {"guide": np.zeros(6)},
    "Off by 5 mm and 5°": {"guide": off},
    "The same, registered": {"guide": off, "register": True},
}
found = head_study.outcomes(study, stills, {name: {"method": "joint"} | guide for name, guide in guides.items()})

# %%
rows = [
    (f"{still.noise:.0%}", name, one.warned, one.misplaced, one.error / still_joint[still.noise])
    for still, outcomes in zip(stills, found, strict=True)
    for name, one in outcomes.items()
]
table = pd.DataFrame(rows, columns=["Noise", "Guide", "Warned", "Out of place (mm RMS)", "RMSE, over no guide's"])
page.table(table, "registration", "The joint estimate with a T1 image as its guide.", ".2f")


# %%
page.answer(
    f"""A few millimetres of motion between frames raise TV's error by up to {harm.TV.max() - 1:.0%}. The scan shows
    them, and after `--motion correct` the error is at most {harm["TV, corrected"].max() - 1:.0%} above a still
    head's."""
)
