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
# Ki is inversely proportional to the input, and few labs draw arterial blood. The usual stand-in is an image-derived
# input function (IDIF), which is read from a pool of blood in the image. But the scanner blurs. A narrow vessel loses
# much of its own activity. And any vessel takes in some from the tissue around it, which grows brighter while the blood
# grows dimmer.

# %% tags=["parameters"]
seed = 1983  # of all random numbers
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import pandas as pd

import tvpatlak
from tvpatlak.html import page
from tvpatlak.report import further_figures, this_run
from tvpatlak.simulation import pools

study = this_run.begin("13_input", globals()).vary(realizations=3 if quick else 100)
seeds = [int(one.generate_state(1)[0]) for one in study.seeds(pools.SUBJECT_STREAM)]

# %% [markdown]
# ## The peak from the pool, and the rest from samples
#
# We image three vessels at a resolution of 5 mm: a carotid of 5 mm and an aorta of 24 mm, both in muscle, and a left
# ventricle of 36 mm, with a mask drawn to within 3 mm of a wall that traps FDG.
#
# In the first minutes the tissue is still dim, so even a poor IDIF has a peak of the right shape. Given a blood pool
# and blood samples together, the fit scales that peak to the first blood sample, and follows the samples from there on.
# Between two samples it draws a straight line through log activity against log time, which is nearly how blood clears.

# %%
subjects = {name: pools.Subject(vessel, seeds[0]) for name, vessel in pools.VESSELS.items()}
results = {
    name: tvpatlak.fit(subject.image, blood_mask=subject.pool, blood=subject.samples(), **subject.options)
    for name, subject in subjects.items()
}
page.figure(
    further_figures.pools(results, subjects["Aorta"].plasma),
    "pools",
    f"One subject's IDIFs, with samples at {page.listing(f'{t:g}' for t in pools.SAMPLE_TIMES)} min that scatter by "
    f"{pools.SAMPLE_NOISE:.0%}.",
    "For three vessels, the pool departs from the true plasma, and the input used follows it.",
)

# %% [markdown]
# ## What each input does to Ki
#
# We simulate many subjects. The height of their plasma peak has a standard deviation of 20%. Their plasma then falls as
# a power of time, whose exponent has a standard deviation of 0.05. Each gets three inputs: the IDIF of a blood pool
# alone, that IDIF with four samples, and a population curve. That curve is the average of all subjects, scaled to each
# one's late samples.
#
# An IDIF that stands alone has nothing to correct it, so the fit looks at the image of the bolus. If the vessel is at
# least 15 mm wide at half of the peak, the fit uses only its core, which the blur has not reached. If it is narrower,
# the fit stops and asks for samples. Here we overrule that stop, to measure what it prevents.

# %%
tasks = [(vessel, one) for vessel in pools.VESSELS for one in seeds]
found = study.map(pools.errors, tasks, "Fitting pools", prefer="processes")  # threads would queue for Python
scans = pd.DataFrame([row for rows in found for row in rows], columns=["Vessel", "Input", "error", "outcome"])
scans["Input"] = scans.Input.str.replace("Pool", "IDIF")
outcomes = {"Core used": "put right", "Warned": "warning", "Stopped": "stop"}
scans = scans.assign(**{column: scans.outcome == outcome for column, outcome in outcomes.items()})
groups = scans.groupby(["Vessel", "Input"], sort=False)
summary = groups.error.agg(Bias="mean", Spread="std").join(groups[list(outcomes)].mean())
page.table(
    summary.reset_index(),
    "inputs",
    f"Ki of grey matter against that with an arterial line, over {len(seeds)} subjects. Spread is the standard "
    "deviation between them, and the last three columns are shares of the fits.",
    {"Bias": "+.1%", "Spread": ".1%"} | dict.fromkeys(outcomes, ".0%"),
)

# %% [markdown]
# We assume that the samples are arterial or arterialised, and that plasma equals whole blood. The activity that a
# carotid loses scales its whole curve by one factor. The image shows that the vessel is narrow, but not how large that
# factor is. So only samples can correct it.

# %%
alone, sampled, population = (summary.xs(name, level="Input") for name in scans.Input.unique())
page.answer(
    f"""An IDIF alone would put Ki off by {alone.Bias["Carotid"]:+.0%} if it comes from the carotid, and the fit stops
    in {alone.Stopped["Carotid"]:.0%} of those scans. From the heart it is off by {alone.Bias["Heart"]:+z.1%}, and from
    the aorta by {alone.Bias["Aorta"]:+z.1%}. With four blood
    samples added, the bias is at most {sampled.Bias.abs().max():.1%}. Subjects then scatter by up to
    {sampled.Spread.max():.1%}, whereas with a population curve they scatter by up to {population.Spread.max():.1%}."""
)
