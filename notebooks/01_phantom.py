# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Phantom
#
# To measure the error of an estimator we need a brain whose uptake rate is known in every voxel. The paper uses slice
# 64 of the Zubal head phantom (Zubal et al. 1994), which may not be redistributed. By default we use the ICBM152
# template instead (Fonov et al. 2011); the `phantom` parameter takes your own copy of Zubal's file, or any NIfTI label
# volume.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
rates = {}  # by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min

# %%
import numpy as np

from tvpatlak.html import page, plots
from tvpatlak.report import figures, tables, this_run
from tvpatlak.simulation.protocol import PAPER_VOXELS
from tvpatlak.simulation.regions import NAMES, blocks, coarsen
from tvpatlak.tv.grid import bounding_box

# %% [markdown]
# ## Anatomy
#
# In the default phantom each voxel is grey matter, white matter or neither, whichever the template finds most probable.
# The template names no regions. We assign those by simple rules in MNI coordinates, so they are model-labelled and do
# not come from an atlas. They serve only to place the paper's kinetics on real anatomy. The default working slice, at z
# = +6 mm, cuts the deep nuclei, as the paper's does.

# %%
study = this_run.begin("01_phantom", globals())
anatomy = study.anatomy
fine = anatomy.labels[anatomy.working_slice]
page.figure(
    figures.anatomy(anatomy, study.protocol.true_ki),
    "anatomy",
    f"The {page.literal(anatomy.name)} phantom. Its working slice has {np.count_nonzero(fine):,} brain voxels; the "
    "paper's has 13,708.",
    "Axial, coronal and sagittal views of the phantom.",
)

# %% [markdown]
# ## Rate constants
#
# Each region follows the two-tissue model. The paper takes its constants from Huang et al. (1980), and the `rates`
# parameter replaces any of them. The quantity to be estimated is the net uptake rate Ki. In equations we follow the
# paper and write it
#
# $$ K = \frac{K_1 k_3}{k_2 + k_3}. \tag{1.1} $$

# %%
caption = "Regions of the working slice (the paper's Table 1). K₁ is in mL/min/g, the other rates in 1/min. "
caption += "The simulation takes a gram of tissue to fill a millilitre, so Ki is in 1/min too."
if study.rates:
    caption += f" The constants of {page.listing(study.rates)} are this run's own, and not the paper's."
tables.regions(study.protocol.rates, fine, caption)
page.counterpart("Table 1", "of the regions and their rate constants", "tab-regions")

# %% [markdown]
# ## From 256 to 128 pixels
#
# To save time, the paper halves the resolution. It averages Equation 1.1 over each 2×2 block, and gives the block to
# the region whose Ki is nearest. We follow it, side effects included. We always relabel by the paper's own
# constants, so that other `rates` leave the regions where they are.

# %%
coarse = coarsen(fine)
box = bounding_box(coarse > 0, 2)
fine_box = tuple(slice(2 * side.start, 2 * side.stop) for side in box)
page.figure(
    plots.regions({"256 × 256": fine[fine_box], "128 × 128": coarse[box]}, NAMES),
    "relabelling",
    "The working slice before and after the paper's relabelling.",
    "Two maps of labelled regions. The coarse one has a rim of white matter and specks of thalamus along the cortex.",
)

# %%
size = np.count_nonzero(coarse)
foreign = ~np.any(blocks(fine) == coarse, axis=0) & (coarse > 0)
rim, specks = (np.sum(foreign & (coarse == NAMES.index(name))) for name in ("other white matter", "thalamus"))
page.say(
    f"""In [Figure](#fig-relabelling), {foreign.sum()} voxels ({foreign.sum() / size:.0%} of the brain) go to a region
    that none of their four parts belonged to. Cortex and background average to a rim of white matter ({rim} voxels),
    and mixtures rich in grey matter come nearest to the thalamus ({specks}). These one-voxel structures are finer than
    the reconstruction can resolve, so they add to the error of every method."""
)

# %%
page.choice(
    "Phantom",
    f"{page.literal(anatomy.name)}, in a slice of {size:,} voxels after coarsening.",
    f"The paper's has {PAPER_VOXELS:,}. Voxel counts and total variation scale with that; relative errors do not.",
)
page.choice(
    "Ties in relabelling",
    "Among regions of equal Ki the most frequent in the block wins, or else the largest. Background counts as Ki = 0.",
    "Five regions share one Ki, so the paper's rule alone cannot decide.",
)
