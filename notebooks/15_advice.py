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
# Each option is measured against what it sets out to recover, on the phantoms of the chapters before.

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import numpy as np
import pandas as pd

import tvpatlak
from tvpatlak.beyond import body, head_study, pools, scanned_study
from tvpatlak.beyond.head import FITTED, drift, patlak_slopes
from tvpatlak.metrics import rmse
from tvpatlak.report import page
from tvpatlak.simulation.study import Study

study = Study.of(globals())
(still,) = head_study.visits(study, 1, head_study.NOISE_LEVELS[0])

# %%
scan = still.scan()
result = tvpatlak.fit(scan.volume, **scan.known, method="joint", motion="correct")
page.figure(result.plot(), "recommended", "The fit that we recommend for a brain.", "Ki, noisy and smoothed.")

# %%
joint = {"method": "joint"}
recipes = {
    "patlak": {"method": "patlak"},
    "joint": joint,
    "guide": joint | {"guide": np.zeros(6), "register": True},
}
recipes |= {"psf": joint | {"psf_fwhm": 5}, "loss": {"method": "patlak", "kloss": "auto"}}
(found,) = head_study.outcomes(study, [still], recipes)
drifting = head_study.Visit(still.seed, still.voxel, still.noise, poses=drift(3, 2, still.seed))
(moved,) = head_study.outcomes(study, [drifting], {"off": joint, "on": {"motion": "correct"} | joint})

# %%
head = still.head
sharp = patlak_slopes(head.sharp[FITTED][:, head.mask])
guide = f"RMSE {found['joint'].error:.3f} to {found['guide'].error:.3f}"
motion = f"RMSE {moved['off'].error:.3f} to {moved['on'].error:.3f}, after a drift of 3 mm and 2°"
before, after = (rmse(found[name].ki, sharp) for name in ("joint", "psf"))
blur = f"RMSE {before:.3f} to {after:.3f}, against the map without blur"
before, after = (found[name].ki.mean() / head.true_mean - 1 for name in ("patlak", "loss"))
loss = f"Bias {before:+.1%} to {after:+.1%}, against K₁k₃/(k₂ + k₃)"

# %%
osem = scanned_study.on_reconstructions(study).drop(columns="alarms").loc[scanned_study.DOSES[0]]
usual, longer = (osem.xs(f"{count} iterations", level="reconstruction").mean() for count in (4, 8))
smoothing = {name: f"On OSEM: RMSE {usual.Patlak:.3f} to {usual[name]:.3f}" for name in ("TV-Patlak", "Joint")}
converged = f"On OSEM: RMSE {usual.Joint:.3f} to {longer.Joint:.3f}, from 4 iterations to 8"

# %%
fits = body.outcomes(study, body.bodies(study, 1), body.NOISE, {"off": joint, "on": joint | {"refit": True}})[0]
before, after = (one.biases.xs(10, level="diameter").mean() for one in fits.values())
tumours = f"On one body: bias in 10 mm tumours {before:+.0%} to {after:+.0%}"

# %%
bias = {given: error for _, given, error, _ in pools.errors("Carotid", still.seed)}
carotid = f"On one carotid: {bias['Pool alone']:+.0%} alone, {bias['Pool and four samples']:+.1%} with four samples"

# %%
rows = [
    ("A map of Ki", "--method joint", smoothing["Joint"], "Lesions that are small, or show in the slope alone"),
    ("You can reconstruct again", "More iterations, no filter", converged, "No gain at low counts"),
    ("You have the sinograms", "Direct Patlak with a kernel", "In Chapter 10", "It needs tuning, and is not in fit"),
    ("The head may have moved", "--motion correct", motion, "Motion within a frame remains"),
    ("A body, or hot foci", "--method joint --refit", tumours, "A focus within the noise stays dimmed"),
    ("You have an MR image", "--guide, --register", guide, "Out of place, it does not help"),
    ("You have measured the resolution", "--psf-fwhm", blur, "Bright rims, if the image is sharper or was masked"),
    ("Ki with k₄ allowed for", "--kloss auto", loss, "Mixed tissues and a poor input pass for loss"),
    ("No arterial line", "--blood-mask, --blood", carotid, "The first sample must come by 5 min"),
    ("TV alone", "--method tv", smoothing["TV-Patlak"], "On unfiltered OSEM, worse than a Gaussian filter"),
    ("A region's mean", "--labels", "Not smoothed", "It keeps the scanner's blur"),
    (
        "Where the map is noisy",
        "--bootstrap 20",
        "Changes no map",
        "Not the distance to the truth; for TV on OSEM, too low",
    ),
]

# %%
page.table(
    pd.DataFrame(rows, columns=["For", "Use", "Measured", "Beware"]),
    "advice",
    f"What to use when. OSEM is at {scanned_study.DOSES[0] / 1e6:g} million counts. Motion, the guide and the PSF are "
    f"added to the joint estimate, in one head at {still.noise:.0%} noise.",
)


# %%
page.answer(
    f"""For a brain, use `--method joint --motion correct`, which on OSEM frames leaves
    {usual.Joint / usual.Patlak:.0%} of plain Patlak's error. For a body, use `--method joint
    --refit`. Add the others only when you have what they need, and read the quality report before you use a map."""
)
