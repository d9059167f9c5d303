# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How uncertain is the map?
#
# A smoothed map has no standard error of its own, since each voxel rests on its neighbours. Can one scan show how much
# its map would vary if it were repeated? We return to the slice and the scanner of [Chapter 7](07_strength.py), whose
# truth is the Ki of the rate constants.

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
from scipy import stats

import tvpatlak
from tvpatlak.experiment.measuring import resolution
from tvpatlak.html import page, plots
from tvpatlak.report import this_run

study = this_run.begin("12_uncertainty", globals(), lambda whole: whole.at_most(16, quick=2)).vary(case="+0+")
few = study.at_most(4, quick=1)

# %% [markdown]
# ## The bootstrap
#
# `--bootstrap` draws new noise with the local variance and the spectrum of the Patlak residuals. It adds that noise to
# the solution, as the scanner would see it, and solves again. The standard deviation of those solutions should match
# that between repeated scans.
#
# It leaves out the bias of smoothing, so it is not the distance to the truth. It repeats the composite step, but holds
# α, the guide's weights and the input fixed. It also adds the standard error of the estimated loss.

# %%
scan = study.scan()
result = tvpatlak.fit(scan.volume, **scan.known, method="tv", bootstrap=20)
typical = np.median(result.spread[result.mask]) / result.regions.Ki[0]
page.say(
    f"""In one scan, the bootstrap gives a typical voxel a standard deviation of {typical:.1%} of the mean Ki. To test
    such figures, we repeat the scan with new noise."""
)

# %%
(plain,) = few.comparison({"method": "patlak", "kloss": "auto"}).fields
psf = resolution(plain["patlak"].mean(axis=0), study.grid.image(study.truth), scan.grid_in_mm)
tv = {"method": "tv", "kloss": "auto"}
methods = {"TV": tv, "Joint": tv | {"method": "joint"}, "TV with the PSF": tv | {"psf_fwhm": psf}}
(maps,) = study.comparison(methods).fields

# %%
with_bootstrap = {name: method | {"bootstrap": 5 if study.quick else 20} for name, method in methods.items()}
fits = few.comparison(with_bootstrap).details
bootstrap = {name: np.array(list(own.spread)) for name, own in fits.groupby("method")}

# %%
sharp, truth = maps["TV with the PSF"], study.truth
spreads = {
    "Bootstrap, from one scan": bootstrap["TV with the PSF"][0],
    f"Between {len(sharp)} scans": sharp.std(axis=0, ddof=1),
}
spreads["Distance to the truth"] = np.sqrt(np.mean((sharp - truth) ** 2, axis=0))
page.figure(
    plots.maps(study.grid, spreads, 4 * np.median(bootstrap["TV with the PSF"])),
    "uncertainty",
    "Standard deviation of Ki in case +0+ with the PSF, beside its RMS error. At borders the error is mostly bias.",
    "Two similar maps of spread, and a map of error that is much brighter along tissue borders.",
)

# %%
freedom = study.realizations - 1
understated = np.sqrt(stats.chi2.median(freedom) / freedom)  # by the median of a few scans' standard deviation
rows = []
for name, ki in maps.items():
    drawn, repeated = np.median(bootstrap[name]), np.median(ki.std(axis=0, ddof=1)) / understated
    rows.append((name, drawn / truth.mean(), drawn / repeated, np.median(np.abs(ki - truth)) / truth.mean()))
table = pd.DataFrame(rows, columns=["Method", "Bootstrap SD", "Ratio to the SD between scans", "Absolute error"])
caption = "Medians over voxels, all with the estimated loss. The first and last columns are shares of the mean Ki."
page.table(table, "uncertainty", caption, ".3f", table.round(4))


# %%
ratio = table["Ratio to the SD between scans"]
page.answer(
    f"""From one scan, the bootstrap gives {ratio.min():.2f} to {ratio.max():.2f} times the standard deviation between
    repeated scans. It shows how noisy a map is, and not how far it lies from the truth. These scans were reconstructed
    by MLEM. On OSEM frames at low counts it can be further off, as [Chapter 10](10_joint.py) measures."""
)
