# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What if there is no arterial line?
#
# Ki is inversely proportional to the input, and few labs draw arterial blood. The usual stand-in is a pool of blood in
# the image. But the scanner blurs: a narrow vessel loses much of its own activity, and any vessel takes in some of the
# tissue around it, which grows brighter while blood grows dimmer.

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import pandas as pd

import tvpatlak
from tvpatlak.beyond import figures
from tvpatlak.beyond.phantoms import pools
from tvpatlak.report import page
from tvpatlak.simulation.study import Study

study = Study.of(globals()).at_most(100, quick=3)
seeds = [int(one.generate_state(1)[0]) for one in study.seeds(pools.SUBJECTS)]

# %% [markdown]
# ## The peak from the pool, and the rest from samples
#
# We image three vessels at a resolution of 5 mm: a carotid of 5 mm and an aorta of 24 mm, both in muscle, and a left
# ventricle of 36 mm, with a mask drawn to within 3 mm of a wall that traps FDG.
#
# In the first minutes tissue is still dim, so even a poor pool has the right shape. Given `blood_mask` and `blood`
# together, the fit scales that peak to the first sample, and follows the samples from there on. Between them it draws
# straight lines through log activity against log time, as blood nearly does.

# %%
subjects = {name: pools.Subject(vessel, seeds[0]) for name, vessel in pools.VESSELS.items()}
results = {
    name: tvpatlak.fit(subject.image, blood_mask=subject.pool, blood=subject.samples(), **subject.options)
    for name, subject in subjects.items()
}
page.figure(
    figures.pools(results, subjects["Aorta"].plasma),
    "pools",
    f"One subject's pools, with samples at {page.listing(f'{t:g}' for t in pools.SAMPLE_TIMES)} min that scatter by "
    f"{pools.SAMPLE_NOISE:.0%}.",
    "For three vessels, the pool departs from the true plasma, and the input used follows it.",
)

# %% [markdown]
# ## What each input does to Ki
#
# Subjects differ in the height of their peak, by 20%, and in the power of time by which their plasma falls, by 0.05.
# The population curve is their average, scaled to each one's late samples.

# %%
tasks = [(vessel, one) for vessel in pools.VESSELS for one in seeds]
found = study.map(pools.errors, tasks, "Fitting pools", prefer="processes")  # threads would queue for Python
scans = pd.DataFrame([row for rows in found for row in rows], columns=["Vessel", "Input", "error", "warned"])
summary = scans.groupby(["Vessel", "Input"], sort=False).agg(
    Bias=("error", "mean"), Spread=("error", "std"), Warned=("warned", "mean")
)
page.table(
    summary.reset_index(),
    "inputs",
    f"Ki of grey matter against that with an arterial line, over {len(seeds)} subjects. The last column is the share "
    "of fits that gave a warning.",
    {"Bias": "+.1%", "Spread": ".1%", "Warned": ".0%"},
)

# %% [markdown]
# The samples are taken to be arterial or arterialised, and plasma to equal whole blood. A carotid's lost activity
# scales its whole curve, which nothing in the image can show, so it may pass with no warning.

# %%
alone, sampled, population = (summary.xs(name, level="Input") for name in scans.Input.unique())
page.answer(
    f"""A pool alone puts Ki off by {alone.Bias["Carotid"]:+.0%} for the carotid, {alone.Bias["Heart"]:+.0%} for the
    heart and {alone.Bias["Aorta"]:+z.0%} for the aorta. With four samples, no bias exceeds
    {sampled.Bias.abs().max():.1%}, and subjects scatter by up to {sampled.Spread.max():.1%}, against
    {population.Spread.max():.1%} with a population curve."""
)
