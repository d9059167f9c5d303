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
from tvpatlak.html import page, plots
from tvpatlak.report import this_run
from tvpatlak.simulation import mimics

study = this_run.begin("08_loss", globals(), lambda whole: whole.at_most(16, quick=2))

# %% [markdown]
# ## A Patlak line with a loss
#
# Generalized Patlak (Karakatsanis et al. 2015) lets the trapped tracer be lost at a rate $k_\text{loss}$:
#
# $$ C_T(t) \approx K \int_0^t e^{-k_\text{loss}(t - s)}\, C_P(s)\,\mathrm{d}s + V\,C_P(t). \tag{8.1} $$
#
# One voxel is too noisy to determine that rate, but the mean curve of the brain is not. `--kloss auto` fits the
# two-tissue model to that curve. It then sets $k_\text{loss}$ so that Equation 8.1 gives the same Ki as that model.
# This is an effective rate, smaller than $k_4$ itself, since some of the tracer that is released is trapped again. It
# is zero if $k_4$ does not improve the fit significantly, or if the scan is too short to tell.

# %%
scan = study.scan("+0+")
result = tvpatlak.fit(scan.volume, **scan.known, method="tv", kloss="auto")
page.say(f"In one scan the rate is {result.kloss:.4f}/min. The table averages over {study.realizations} scans.")

# %%
methods = {f"{how} {kloss}": {"method": how, "kloss": kloss} for how in ("patlak", "tv") for kloss in (0, "auto")}
rows = []
for tissue, outcomes in zip(("k₄ > 0", "k₄ = 0"), study.comparison(methods, ["+0+", "00+"]).outcomes, strict=True):
    for how, without, corrected in zip(("patlak", "tv"), outcomes[::2], outcomes[1::2], strict=True):
        rate = np.mean([fit["kloss_used"] for fit in corrected.details])
        by_scan = (corrected.maps[0] / study.truth - 1).mean(axis=1)
        rows.append((tissue, plots.NAMES[how], rate, without.measures["bias"], by_scan.mean(), by_scan.std(ddof=1)))

# %%
columns = ["Tissue", "Method", "Rate found (1/min)", "Bias without", "Bias with", "Its SD between scans"]
losses = pd.DataFrame(rows, columns=columns)
formats = dict(zip(columns[2:], [".4f", "+.3f", "+.3f", ".3f"], strict=True))
caption = "The mean relative error of Ki, without and with the correction for the estimated loss."
page.table(losses, "kloss", caption, formats)

# %%
left = losses["Bias with"]
page.say(
    f"""With k₄ > 0, the correction takes plain Patlak's bias from {losses["Bias without"][0]:+.1%} to {left[0]:+.1%}.
    TV-Patlak is left with {left[1]:+.1%}. The difference has nothing to do with the loss. Smoothing moves uptake from
    grey matter into white, where the same amount is a larger relative error."""
)

# %% [markdown]
# ## What can mimic k₄
#
# The estimate takes any downward bend of the Patlak plot for a loss, but k₄ is not its only cause. To show that, we
# simulate scans with no noise, in which no tissue loses any tracer. In some of them, part of the mask exchanges tracer
# slowly and traps none (K₁ = 0.05, k₂ = 0.02/min). In others the input is too high late in the scan, as an
# image-derived input function is when tissue spills into it.

# %%
mixtures = {"Grey and white matter": (mimics.BRAIN, 0.0)}
mixtures |= {f"With {share:.0%} of slow tissue": (mimics.with_sluggish(share), 0.0) for share in (0.1, 0.3)}
mixtures |= {f"Input {excess:.0%} too high at 60 min": (mimics.BRAIN, excess) for excess in (0.1, 0.3)}
found = {}
for name, (tissues, excess) in mixtures.items():
    plain, general = (mimics.fitted(tissues, excess, kloss) for kloss in (0, "auto"))
    found[name] = (general.kloss, *(one.regions.Ki[0] / mimics.true_ki(tissues) - 1 for one in (plain, general)))

# %%
mimicked = pd.DataFrame(found, index=columns[2:5]).T.rename_axis("Scan")
page.table(mimicked.reset_index(), "mimics", "A loss that is found where there is none, and the bias of Ki.", formats)

# %% [markdown]
# *We also tried real data, in a separate analysis that this report does not run again.* We applied the correction to
# the regional curves of 80 healthy people, published with the [hedyPET
# explorer](https://github.com/ChristianHinge/hedypet-streamlit) (Rigshospitalet). It raised Ki of grey matter by 50% in
# the median subject. The truth is unknown there, but in the simulated brain k₄ explains far less. `fit` warns when the
# correction exceeds 25%, and it did so for 69 of those people.
#
# An error in one scan's estimate of the rate moves its whole map. So to compare groups, give every scan the same rate.
# A single rate also overcorrects any tissue that loses less than the average. And a published lumped constant may
# assume that there is no loss.

# %%
worst = mimicked.loc[mimicked["Bias with"].abs().idxmax()]
page.answer(
    f"""Where k₄ is the cause, the correction takes Patlak's bias from {losses["Bias without"][0]:+.1%} to
    {left[0]:+.1%}. But the data cannot tell k₄ from mixed tissues or a poor input. In the worst such scan, the
    correction took the bias from {worst["Bias without"]:+.0%} to {worst["Bias with"]:+.0%}. So report Ki without the
    correction too."""
)
