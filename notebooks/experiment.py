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
# Which method gives the best map of Ki under this protocol? We simulate dynamic FDG scans of a brain slice as Guo et
# al. (2009) did, give every method the same ones, and measure each against the truth.

# %% [markdown] tags=["lab-only"]
# **Start here.** Choose *Run → Run All Cells*. Then change the parameters below, and run again. For a page to share,
# put them in a YAML file and run `tvpatlak experiment -f FILE --out DIR`. Paths count from this notebook's folder.
#
# The other notebooks each run alone too:
#
# | Notebook | What it is |
# |---|---|
# | `01_phantom.py` to `06_lcurve.py` | The paper, section by section. `05_results.py` makes its table |
# | `07_strength.py` to `15_advice.py` | What we added for real scans, and what each option gains |
# | `scan.py` | Map Ki in a scan of your own, and check it |
# | `benchmark.py` | Speed, beside other programs |
#
# **A method of your own** is a function that takes a scan and returns Ki as an image. Add `my_method` to `methods` to
# try this one. `help(tvpatlak.SimulatedScan)` says what else a scan has.

# %% tags=["lab-only"]
from scipy.ndimage import gaussian_filter


def my_method(scan):
    """A Gaussian filter that averages over the brain alone."""
    return gaussian_filter(scan.patlak, 0.6) / gaussian_filter(1.0 * scan.mask, 0.6).clip(1e-6)


# %% tags=["parameters"]
# What is compared
methods = ["patlak", "tv", "gaussian", "median"]  # or joint, hypr_lr, nonlocal_means, a function, or file.py:function
cases = ["00+", "+4+"]  # each is k₄ (0 or +), input noise (0 to 4, in steps of 5%) and Poisson noise (0 or +)
vary = {}  # any parameters below, each with a list of values, as in {"count_scale": [0.3, 0.9, 2.7]}
realizations = 20  # noise draws for each case
seed = 1983  # of all random numbers

# The protocol
frame_seconds = [12, 2, 2, 2, 2, 2, 2, 2, 2, 10, 10, 12, 30, 60, 60, 90, 90, 210, 300, 300, 600, 1800]  # durations in s
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
rates = {}  # K1 in mL/min/g and k2, k3, k4 in 1/min, as in {"white matter": [0.054, 0.109, 0.045, 0.0058]}
input_noise = "per_voxel"  # noise of the input is drawn per_voxel or per_scan
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0

# The scanner
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray

# The fit
t_star = 10.0  # frames that start at or after this minute are fitted
alpha = "auto"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, matched or two
matching_realizations = 12  # noise draws on which α is matched

# Where it runs
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %% [markdown]
# ## The protocol
#
# Each region follows the two-tissue model, driven by the input. Its true Ki is $K_1 k_3 / (k_2 + k_3)$. The frames are
# projected, given Poisson noise, and reconstructed. The figure and the table show one setting of whatever is varied.

# %%
import tvpatlak
from tvpatlak.report import experiment

study = tvpatlak.Study.of(globals(), frame_seconds=frame_seconds, plasma=plasma, rates=rates)
experiment.protocol(study)

# %% [markdown]
# ## Errors
#
# Three characters name a case. The first is + if trapped tracer escapes ($k_4 > 0$), which Patlak's line ignores. The
# second is the noise of the input, in steps of 5%. The third is + if the counts have Poisson noise.
#
# A voxel's relative error is its Ki over the true one, minus 1. *Bias* is the mean of that, and *error* the mean of its
# size. Both include the scanner's blur and any effect of $k_4$, which no smoothing removes.

# %%
comparison = study.comparison(methods, cases, vary)
experiment.errors(comparison)

# %% [markdown] tags=["lab-only"]
# `comparison.table` holds these numbers as a DataFrame. `study.compare(methods, cases, vary)` gives it in one call.

# %% [markdown]
# ## Which differences are real?
#
# All methods see the same scans, so we subtract their errors scan by scan. A difference of over three standard errors
# is unlikely to be chance.

# %%
experiment.differences(comparison)

# %% [markdown]
# ## Maps

# %%
experiment.maps(comparison)

# %% [markdown]
# ## What is varied

# %%
experiment.sweeps(comparison)

# %% [markdown]
# ## The methods
#
# A setting that is chosen on separate noise is the one nearest to the truth, which a real scan cannot offer. To give
# TV-Patlak the same help, vary `alpha`.

# %%
experiment.methods(comparison)
