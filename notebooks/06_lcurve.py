# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The L-curve
#
# Too large an α leaves the noise, and too small an α flattens the brain. The paper picks α = 0.2 from the corner of an
# L-curve (Hansen 1992). Does the corner find the best α?

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
alpha = "two"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two
matching_realizations = 12  # noise draws on which α is matched
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray
input_noise = "per_voxel"  # noise of the input is drawn per_voxel or per_scan
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import numpy as np
import pandas as pd

from tvpatlak.methods import paper_estimate
from tvpatlak.metrics import abs_error, rmse, spread_and_step
from tvpatlak.report import figures, findings, page, plots
from tvpatlak.simulation import claims
from tvpatlak.simulation.protocol import INFERRED_UNIT, KBQ_PER_UNIT, PAPER_ALPHA, published
from tvpatlak.simulation.study import Study
from tvpatlak.tv.lcurve import lcurve
from tvpatlak.tv.newton import Objective, newton

# %%
whole = Study.of(globals())
study = whole.vary(realizations=min(whole.realizations, 8))
grid, truth = study.grid, study.truth
fit = study.fits("+4+")[0]

# %% [markdown]
# ## What α does
#
# Each α gives a map, with a total variation and a weighted misfit to the data. Plotted against each other they should
# form an L, whose corner marks where more smoothing starts to cost much more misfit.

# %%
alphas = np.geomspace(2e-4, 20, 51)
curve = lcurve(fit, grid, alphas, tol=1e-3 if study.quick else 1e-4)
maps = {alpha: paper_estimate(fit, grid, "tv", alpha) for alpha in alphas[3:37:3]}
start = int(np.abs(np.log(np.array(list(maps)) / study.strength)).argmin())
caption = "One realization of case +4+, its error, and its point on the L-curve. The slider changes α."
alt = "A map of Ki, a map of its error, and a point on an L-shaped curve."
page.slider(*figures.strengths(grid, maps, truth, curve), len(maps), start, "strengths", caption, alt)

# %% tags=["lab-only"]
from ipywidgets import FloatLogSlider, interact


@interact(a=FloatLogSlider(study.strength, min=-3.5, max=1, step=0.05, description="α", continuous_update=False))
def explore(a):
    fig = plots.maps_and_errors(grid, {"Patlak": fit.ki, "TV-Patlak": paper_estimate(fit, grid, "tv", a)}, truth)
    page.figure(fig, "slider", f"α = {a:.2g}", "Maps of Ki and their errors at the chosen alpha.")


# %% [markdown]
# ## In which unit is α = 0.2?
#
# The misfit grows with the unit of activity and the total variation does not, so α has a unit. The paper prints its
# input in kBq/mL. But 1 µCi is 37 kBq, and if its program worked in µCi/mL, its 0.2 is 0.0054 of ours. That reading is
# our inference: the paper does not state it. Here is its own stretch of the curve under each.

# %%
fits = study.fits("+4+")
readings = {unit: [claims.papers_lcurve(one, grid, factor) for one in fits] for unit, factor in KBQ_PER_UNIT.items()}
bends = {unit: np.median([path.corner() for path in paths]) for unit, paths in readings.items()}
page.figure(
    figures.readings({unit: paths[0] for unit, paths in readings.items()}),
    "readings",
    f"The L-curve for α from 0.0498 to 0.8187 (the paper's Figure 6). In the median of {len(fits)} realizations it "
    f"bends most at {page.listing(f'α = {bend:.2g} in {unit}' for unit, bend in bends.items())}.",
    "Two L-curves, one for each unit of activity, each with its corner and the printed alpha marked.",
)

# %% [markdown]
# ## How sharp is the corner?
#
# We take it to be the point of greatest curvature. But the slope of the curve is exactly $-\alpha$, so it bends a
# little everywhere, and a soft corner tends to lie in the middle of whatever stretch is drawn. So it is weak evidence
# for the unit; the share of total variation that is left, in the table below, is better. From here on α is for kBq/mL.
# If the curvature is still rising at an end of the stretch, we report no corner.

# %%
views = {
    "Paper's range of α": (readings["kBq/mL"][0], False),
    "Wide range": (curve, False),
    "Wide range, log axes": (curve, True),
}
peaks = {title: path.corner(logarithmic) for title, (path, logarithmic) in views.items()}
corners = {title: alpha for title, alpha in peaks.items() if alpha not in views[title][0].alphas[[0, -1]]}

# %%
page.figure(
    figures.lcurves(views, corners, study.strength),
    "lcurve",
    "The L-curve of that realization. Left: over the paper's range of α, read in kBq/mL. "
    "Middle and right: from 0.0002 to 20, on linear and on logarithmic axes.",
    "Three L-curves whose corners lie at different values of alpha.",
)
page.choice("The corner", "The point of greatest curvature, on linear axes.", "The paper gives no rule for finding it.")

# %% [markdown]
# ## Which α would have been best?
#
# In a simulation we can see.


# %%
def error_at(alpha):
    return abs_error(study.maps("+4+", alpha, ["tv"])["tv"], truth)


errors = pd.Series({alpha: error_at(alpha) for alpha in alphas[2:-8:2]})
plain = abs_error(study.maps("+4+", methods=["patlak"])["patlak"], truth)

# %%
page.figure(
    figures.error_by_alpha(errors, plain, study.strength),
    "error_by_alpha",
    f"Error against α over {study.realizations} realizations of case +4+. It is lowest near α = {errors.idxmin():.2g}.",
    "A U-shaped curve of error against alpha, with the paper's range shaded under each reading.",
)


# %%
def share_left(alpha):
    smooth = sum(grid.total_variation(ki) for ki in study.maps("+4+", alpha, ["tv"])["tv"])
    return smooth / sum(grid.total_variation(one.ki) for one in fits)


choices = {f"As printed, read in {unit}": PAPER_ALPHA / factor for unit, factor in KBQ_PER_UNIT.items()}
choices |= {"Used in this report": study.strength}
choices |= {"Lowest error": min(errors.idxmin(), *choices.values(), key=error_at)}
choices |= {f"Corner: {title.lower()}": alpha for title, alpha in corners.items()}
alphas = pd.Series(choices).rename_axis("Choice")

# %%
table = pd.DataFrame({"α": alphas, "Error": alphas.map(error_at), "Share of Patlak's TV left": alphas.map(share_left)})
paper = published().tv_mean["+4+"]
caption = f"What each α gives in case +4+. Plain Patlak's error is {plain:.3f}. In the paper, the share left is "
caption += f"{paper['tv'] / paper['patlak']:.2f}."
page.table(table.reset_index(), "alphas", caption, {"α": ".2g", "Error": ".3f", "Share of Patlak's TV left": ".2f"})
made = "We infer µCi/mL, in which 0.2 is 0.0054 for kBq/mL."
page.choice("The unit of the printed α", made, "The published share of total variation, and the L-curve's corner.")

# %% [markdown]
# ## Conclusion of Part I
#
# The paper concludes that its method is significantly more accurate than the other three, with even regions and
# distinct edges. Its Discussion adds advice on α, β and the boundary. We take these in turn, on the scans of
# [Chapter 5](05_results.py) and of this chapter.

# %%
findings.accuracy(claims.leads(whole))
texture = {method: spread_and_step(ki, truth, grid) for method, ki in whole.maps("+4+").items()}
findings.regions_and_edges(pd.DataFrame(texture).T)

# %%
by_scan = {alpha: [abs_error(ki, truth) for ki in study.maps("+4+", alpha, ["tv"])["tv"]] for alpha in errors.index}
papers_corner = bends[INFERRED_UNIT] / KBQ_PER_UNIT[INFERRED_UNIT]
at_corners = pd.Series([error_at(alpha) for alpha in (papers_corner, *corners.values())])
findings.one_alpha(pd.DataFrame(by_scan).T, at_corners)

# %%
ruled, ours = (newton(Objective(fit, grid, study.strength, 1e-4, boundary_rule=rule)).ki for rule in (True, False))
findings.solver(claims.evidence(whole), 100 * rmse(ruled, ours))

# %% [markdown]
# All this is for a phantom that is piecewise constant, as TV assumes, and for an α that was set by hindsight or by the
# paper's own figures. A user has neither. [Chapter 7](07_strength.py) finds α from the scan alone.
