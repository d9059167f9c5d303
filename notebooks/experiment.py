# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Experiment
#
# Which method gives the best map of Ki under this protocol? We simulate dynamic FDG scans, give every method the same
# ones, and measure each map against the truth. The default phantom is the brain slice of Guo et al. (2009).

# %% [markdown] tags=["lab-only"]
# **Start here.** Choose *Run → Run All Cells*. Then change the parameters below, and run again. For a page to share,
# put them in a YAML file and run `tvpatlak experiment -f FILE --out DIR`. Paths count from this notebook's folder.
#
# For a realistic 3D head in a clinical scanner, set `phantom` to `"head"` and `realizations` to 4. The other notebooks
# each run alone too:
#
# | Notebook | What it is |
# |---|---|
# | `01_phantom.py` to `06_lcurve.py` | The paper, section by section. `05_results.py` makes its table |
# | `07_strength.py` to `15_advice.py` | What we added for real scans, and what each option gains |
# | `scan.py` | Map Ki in a scan of your own, and check it |
# | `benchmark.py` | Speed, beside other programs |
#
# **A method of your own** is a function that takes a scan and returns Ki as an image. Add `my_method` to `methods` to
# try this one. To have its width chosen for it, add `{"method": my_method, "tune": {"sigma": [0.3, 0.5, 0.8, 1.2]}}`
# instead. `help(tvpatlak.SimulatedScan)` says what else a scan has.

# %% tags=["lab-only"]
from scipy.ndimage import gaussian_filter


def my_method(scan, sigma=0.6):
    """A Gaussian filter that averages over the brain alone. `sigma` is in voxels."""
    return gaussian_filter(scan.patlak, sigma) / gaussian_filter(1.0 * scan.mask, sigma).clip(1e-6)


# %% tags=["parameters"]
methods = ["patlak", "tv", "gaussian", "median"]  # or best_gaussian, joint, hypr_lr, a function, or file.py:function
vary = {}  # any parameters below, each with a list of values, as in {"t_end": [30, 60]}
realizations = 20  # noise draws for each case
seed = 1983  # of all random numbers
phantom = "icbm152"  # icbm152, head, body, or the path of a Zubal file or a NIfTI label volume
frame_seconds = None  # a list of durations in s, from the injection on; None for the phantom's own
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
rates = {}  # K1 in mL/min/g and k2, k3, k4 in 1/min, as in {"white matter": [0.054, 0.109, 0.045, 0.0058]}
t_star = 10.0  # frames that start at or after this minute are fitted
t_end = None  # frames that end after this minute are left out
weights = None  # of the plain fit: paper or pooled; None for the phantom's own
alpha = "auto"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two
cases = "auto"  # labels: codes of k₄ (0 or +), input noise (0 to 4) and Poisson noise (0 or +); auto is 00+ and +4+
phantom_table = ""  # labels: path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # labels: the working slice, counted from 0
input_noise = "per_voxel"  # labels: noise of the input is drawn per_voxel or per_scan
angles = 35  # labels: projection angles over 180°
em_iterations = 100  # labels: iterations of MLEM
count_scale = 0.9  # labels: counts per minute, for each kBq/mL in a pixel along a ray
matching_realizations = 12  # labels: noise draws on which α is matched
subjects = 1  # head and body: how many; each gets all the realizations
voxel = None  # head and body: in mm; None for 2.5 or 4
true_counts = 3e7  # head: a whole head's true counts from 55 to 60 min
osem_iterations = 4  # head: of 12 subsets
filter_fwhm = 0.0  # head: a Gaussian post-filter, in mm
slab = 40.0  # head: how many mm are scanned; 0 for all of it
noise = 0.15  # body: of a voxel of the liver in the last frame, as a share
keep_scans = ""  # a folder in which to save the scans, as a PET-BIDS dataset; it gets a number if it is in use
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %% [markdown]
# ## Errors
#
# A voxel's relative error is its Ki over the true one, minus 1. *Bias* is the mean of that over the voxels of tissue,
# and the *absolute error* is the mean of its size. The other three are RMS values over all voxels, as shares of the
# mean true Ki. The *RMSE* is the distance to the truth. *Noise* is the standard deviation between draws, and the *RMS
# bias* is the part of the RMSE that all draws share.

# %%
from tvpatlak.report import experiment

study, comparison = experiment.comparison_of(globals())  # Study(...).comparison(methods, cases, vary)
experiment.answer(comparison)
experiment.errors(comparison)

# %% [markdown] tags=["lab-only"]
# `comparison.table` holds these numbers as a DataFrame, and `comparison.maps` has every map. Each figure below is one
# call of `tvpatlak.plot`, which returns a Matplotlib figure. For example:

# %% tags=["lab-only"]
comparison.table.groupby("method", sort=False)[["rmse", "noise"]].mean().sort_values("rmse")

# %% tags=["lab-only"]
import tvpatlak

tvpatlak.plot.maps(comparison)

# %% [markdown]
# Some of the error is there without any noise, and no denoiser is to blame for it.

# %%
experiment.noise_free(comparison)

# %% [markdown]
# ## Which differences are real?
#
# All methods see the same scans, so we subtract their errors scan by scan, or subject by subject if there are several.
# We call a difference real if its 95% confidence interval leaves out zero. With twenty draws that takes about two
# standard errors, and with four about three.

# %%
experiment.differences(comparison)

# %% [markdown]
# ## What is varied

# %%
experiment.sweeps(comparison)

# %% [markdown]
# ## Bias against noise
#
# More smoothing trades noise for bias. A method is better than another if it has less bias at the same noise.

# %%
experiment.curves(comparison)

# %% [markdown]
# ## Tissues and lesions

# %%
experiment.regions(comparison)
experiment.lesions(comparison)

# %% [markdown]
# ## Maps

# %%
experiment.maps(comparison)

# %% [markdown]
# ## The protocol
#
# Each region follows the two-tissue model, driven by the input. The figure and the table show one setting of whatever
# is varied.

# %%
experiment.protocol(study.combinations(vary)[0])

# %% [markdown]
# ## The methods
#
# A setting that is chosen on separate noise is the one nearest to the truth, which a real scan cannot offer.

# %%
experiment.methods(comparison)
experiment.times(comparison)

# %%
if keep_scans:
    experiment.keep_scans(comparison, keep_scans)
