# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown] tags=["lab-only"]
# To explore your own scan, set `pet` and any `options` of `tvpatlak.fit` below, and run all cells. Left empty, `pet`
# stands for a simulated scan. `scan.save("maps")` then writes the maps and this report.

# %% [markdown]
# # Quality report

# %% tags=["parameters"]
pet = ""  # path of a 4D image or of a DICOM folder
options = {"method": "tv", "alpha": "auto", "t_star": "auto"}  # any of tvpatlak.fit; times are in minutes
_received = None  # how `tvpatlak fit` hands over its result

# %%
import tempfile
from pathlib import Path

import numpy as np

import tvpatlak
import tvpatlak.scan.fitting
from tvpatlak.report import page
from tvpatlak.scan.quality import sections
from tvpatlak.scan.quality.methods_section import methods_paragraph
from tvpatlak.scan.quality.viewer import show_viewer, viewer_data

# %%
if _received:
    scan = _received()
elif pet:
    scan = tvpatlak.fit(pet, **options)
else:
    from tvpatlak.beyond.example import write_example

    with tempfile.TemporaryDirectory() as folder:
        write_example(Path(folder))
        scan = tvpatlak.fit(Path(folder, "sub-01/pet/sub-01_pet.nii.gz"), **options)
sections.headline(scan)

# %% [markdown]
# ## Warnings and assumptions

# %%
sections.all_doubts(scan)

# %% [markdown]
# ## The input
#
# Ki is inversely proportional to the input, so any error here passes straight into the map. Check that the peak was
# caught, and that the tail is smooth.

# %%
sections.doubts(scan, "input", "decay")
page.figure(
    sections.input_plot(scan),
    "input",
    "The input function around its peak, and over the scan with the frames. Activity is decay-corrected to the "
    "injection.",
    "The plasma curve with its samples, and the mean activity of each frame.",
)

# %%
if scan.pool:
    page.figure(
        sections.pool_plot(scan),
        "pool",
        f"Where the blood pool's {len(scan.pool.voxels):,} voxels lie. It should be clear of tissue that traps tracer.",
        "The outline of the blood pool on three projections of Ki.",
    )

# %% [markdown]
# ## The Patlak plot
#
# After t\* the points should lie on the line. Residuals that arch mean that t\* is too early or that tracer escapes; a
# step or a stray point means a faulty frame, motion, or a faulty blood sample.

# %%
whole = scan.regions.iloc[0]
residuals = (1 - sections.line_of(scan) / scan.mean_curve)[scan.fitted]
sections.doubts(scan, "curve")
page.figure(
    sections.patlak_plot(scan),
    "patlak",
    f"The mean TAC of the mask: slope {whole.Ki:.4g}/min, intercept {whole.V:.3g}. The largest residual of a fitted "
    f"frame is {np.abs(residuals).max():.1%}.",
    "Points along a straight line, and their residuals over time.",
)

# %% [markdown]
# ## The slices
#
# A slice's share of the activity changes slowly. One that drops out of a frame stands out as a dark blue cell.

# %%
sections.doubts(scan, "dropout")
page.figure(
    sections.slices_plot(scan),
    "slices",
    "The activity in each slice of the mask and each frame after the bolus, against that slice's usual share.",
    "Three panels of slices against frames, pale where nothing changes.",
)

# %% [markdown]
# ## Motion
#
# Each frame is matched to the mean of the fitted ones. A millimetre of drift is enough to harm Ki at edges. Motion
# within a frame, and a mismatch with the attenuation map, can be neither seen nor corrected here.

# %%
sections.doubts(scan, "motion")
page.say(sections.motion_sentence(scan))
if scan.motion:
    page.figure(
        sections.poses(scan.frames.middle, scan.motion.poses, scan.motion.displacements),
        "motion",
        "The head's position in each frame, from its mean position in the fitted ones. Early frames are less certain.",
        "Shifts, rotations and displacement against time.",
    )

# %% [markdown]
# ## The map

# %%
sections.doubts(scan, "mask")
page.figure(
    scan.plot(),
    "maps",
    "Three views, on one scale. The subject's left is on the left, and black is outside the mask.",
    "Axial, coronal and sagittal views of Ki, before and after regularisation.",
)
show_viewer(viewer_data(scan))

# %%
if "removed" in scan.fields and scan.fields["removed"].any():
    page.figure(
        scan.views({"Removed": scan.fields["removed"]}, "Over the local noise", signed=True),
        "removed",
        "What smoothing removed, in units of plain Patlak's local noise. It should look like noise of size 1 or less. "
        "Anatomy here is contrast that the map has lost.",
        "Three views of the difference between the unregularised and the final map, over the noise.",
    )
    sections.doubts(scan, "foci")
    sections.foci_table(scan)

# %%
if "spread" in scan.fields:
    page.figure(
        scan.views({"Standard deviation": scan.fields["spread"]}, f"{scan.quantity} (1/min)"),
        "spread",
        f"How much the map would vary between repeated scans, from {scan.settings['bootstrap']} bootstrap draws. It "
        "leaves out the bias of smoothing, and errors of the input.",
        "Three views of the bootstrap standard deviation of Ki.",
    )

# %% [markdown]
# ## Which method suits this scan?
#
# Each method is given every other fitted frame, and its map is compared with the Ki of the frames that it did not get.
# That needs no truth. It measures the typical voxel, not a rare lesion, and cannot judge deblurring.

# %%
sections.scores_table(scan, _received() if _received else None)

# %% [markdown]
# ## The strength

# %%
page.say(sections.strength_sentence(scan))
if scan.search and len(scan.search.alphas):
    page.figure(
        sections.strength_plot(scan),
        "alpha",
        "The estimated error at each α that was tried. The line marks the α used.",
        "Estimated error against alpha.",
    )

# %% [markdown]
# ## Regions

# %%
sections.regions_table(
    scan,
    "Each row is fitted on the mean TAC of its voxels in the mask, so smoothing cannot bias it, nor does deblurring "
    "correct it. Standard errors come from the residuals, and leave out any error of the input.",
)

# %% [markdown]
# ## For your methods section

# %%
page.say(methods_paragraph(scan))

# %% [markdown]
# ## Settings

# %%
page.table(sections.settings_table(scan), "settings", "The options of this fit. Its record has paths and checksums.")
