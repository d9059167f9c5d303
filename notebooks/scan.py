# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A scan of your own
#
# This notebook maps Ki in one dynamic scan, and shows its quality report. Set `pet` and any `options` of `tvpatlak.fit`
# below, and choose *Run → Run All Cells*. If `pet` is left empty, a simulated scan stands in for yours.
#
# Paths count from the folder that this notebook is in. In a new cell, `scan.save("maps")` writes the maps there, with
# the report as a page. Nothing that you write in this notebook appears in that page.

# %% tags=["parameters"]
pet = ""  # path of a 4D image or of a DICOM folder
options = {}  # any of tvpatlak.fit, such as {"glucose": 5.2, "t_star": 30}; times are in minutes

# %%
import tempfile
from pathlib import Path

import tvpatlak
from tvpatlak.scan.fitting import Stopped
from tvpatlak.scan.quality.report import show_report
from tvpatlak.simulation.example import write_example

# %%
if pet:
    try:
        scan = tvpatlak.fit(pet, **options)
    except Stopped as stop:  # its Ki would be wrong
        show_report(stop.evidence)
        raise
else:
    with tempfile.TemporaryDirectory() as folder:
        write_example(Path(folder))
        scan = tvpatlak.fit(Path(folder, "sub-01/pet/sub-01_pet.nii.gz"), **options)

# %% [markdown]
# The result holds the maps as arrays, such as `scan.ki`, and the regional values as the DataFrame `scan.regions`.

# %%
show_report(scan)
