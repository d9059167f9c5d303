# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can the bias from k₄ be removed?
#
# Most of the error in the paper's table is not noise. About a tenth of Ki is lost because trapped tracer escapes,
# and no smoothing brings that back.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import numpy as np
import pandas as pd

import tvpatlak
from tvpatlak.beyond import mimics
from tvpatlak.beyond.slices import paper_cohort
from tvpatlak.report import page, plots
from tvpatlak.simulation.study import Study

study = Study.of(globals()).well_sampled.at_most(16, quick=2)

# %% [markdown]
# ## A line that leaks
#
# Generalized Patlak (Karakatsanis et al. 2015) lets the trapped tracer leak at a rate $k_\text{loss}$:
#
# $$ C_T(t) \approx K \int_0^t e^{-k_\text{loss}(t - s)}\, C_P(s)\,\mathrm{d}s + V\,C_P(t). \tag{8.1} $$
#
# One voxel cannot determine that rate, but the mean curve of the brain can. `--kloss auto` fits the two-tissue model to
# it, and takes the rate at which Equation 8.1 returns that model's Ki. If $k_4$ does not improve the fit significantly,
# or the scan is too short to tell, the rate is zero.

# %%
cohorts = {"k₄ > 0": paper_cohort(study), "k₄ = 0": paper_cohort(study, reversible=False)}
scan = cohorts["k₄ > 0"].scans[0]
result = tvpatlak.fit(scan.volume, **scan.known, kloss="auto")
page.say(f"In one scan the rate is {result.kloss:.4f}/min. We repeat that fit on {study.realizations} scans.")


# %%
def measure(cohort, method):
    plain, general = (cohort.maps({"method": method, "kloss": kloss}) / cohort.truth - 1 for kloss in (0.0, "auto"))
    return np.mean(cohort.losses), plain.mean(), general.mean(), general.mean(axis=1).std(ddof=1)


rows = [(k4, plots.NAMES[how], *measure(cohort, how)) for k4, cohort in cohorts.items() for how in ("patlak", "tv")]

# %%
columns = ["Tissue", "Method", "Rate found (1/min)", "Bias without", "Bias with", "Its spread between scans"]
losses = pd.DataFrame(rows, columns=columns)
formats = dict(zip(columns[2:], [".4f", "+.3f", "+.3f", ".3f"], strict=True))
page.table(losses, "kloss", "Bias without and with the estimated loss.", formats)

# %%
left = losses["Bias with"]
page.say(
    f"""With k₄ > 0, the estimated loss takes Patlak's bias from {losses["Bias without"][0]:+.3f} to {left[0]:+.3f}.
    TV changes that by {left[1] - left[0]:+.3f}, as it does without any loss: smoothing moves uptake from grey matter
    into white, where the same amount is a larger relative error."""
)

# %% [markdown]
# ## What passes for loss
#
# The estimate reads a loss from any sag in the mean curve, and k₄ is not the only cause of one. Here no tissue loses
# any tracer, and there is no noise. In some rows part of the mask exchanges slowly and traps nothing (K₁ = 0.05, k₂ =
# 0.02/min). In others the input is too high late, as a blood pool is that takes in tissue.

# %%
mixtures = {"Grey and white matter": (mimics.BRAIN, 0.0)}
mixtures |= {f"With {share:.0%} of slow tissue": (mimics.with_sluggish(share), 0.0) for share in (0.1, 0.3)}
mixtures |= {f"Input {excess:.0%} too high at 60 min": (mimics.BRAIN, excess) for excess in (0.1, 0.3)}
rows = {}
for name, (tissues, excess) in mixtures.items():
    plain, general = (mimics.fitted(tissues, excess, kloss) for kloss in (0, "auto"))
    rows[name] = (general.kloss, *(one.regions.Ki[0] / mimics.true_ki(tissues) - 1 for one in (plain, general)))

# %%
mimicked = pd.DataFrame(rows, index=columns[2:5]).T.rename_axis("Scan")
page.table(mimicked.reset_index(), "mimics", "A loss that is found where there is none, and the bias of Ki.", formats)

# %% [markdown]
# In regional curves of eighty healthy people, published with the hedyPET explorer (Rigshospitalet), the estimate raised
# Ki of grey matter by 48% in the median subject, and by 1 to 82% in nine of ten. The truth there is unknown, but that
# is far more than the simulated brain's k₄ explains. So `fit` always reports the size of the correction, and warns
# above 25%.
#
# Each scan's own estimate also moves its whole map. To compare groups, give every scan the same rate. One rate
# overcorrects tissue that loses less than the average, and published lumped constants may assume no loss.

# %%
page.answer(
    f"""Where k₄ is the cause, yes: Patlak's bias goes from {losses["Bias without"][0]:+.1%} to {left[0]:+.1%}. But the
    data cannot tell k₄ from mixed tissues or a poor input, which here leave Ki off by up to
    {mimicked["Bias with"].abs().max():.0%}, so report Ki without the correction too."""
)
