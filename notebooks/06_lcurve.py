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
rates = {}  # by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min
frame_seconds = None  # duration of each frame from the injection on, in s; None for the phantom's own
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
realizations = 100  # noise draws for each case
seed = 1983  # of all random numbers
t_star = 10.0  # frames that start at or after this minute are fitted
alpha = "two"  # TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two
solver = "primal_dual"  # of TV-Patlak: primal_dual, or the paper's newton
beta = 1e-8  # the paper's β, which only Newton's method needs
matching_realizations = 12  # noise draws on which α is matched
angles = 35  # projection angles over 180°
em_iterations = 100  # iterations of MLEM
count_scale = 0.9  # counts per minute, for each kBq/mL in a pixel along a ray
input_noise = "per_voxel"  # noise of the input is drawn per_voxel or per_scan
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from tvpatlak.experiment import claims
from tvpatlak.html import page, plots
from tvpatlak.methods import tv_patlak
from tvpatlak.metrics import abs_error, rmse, spread_and_step
from tvpatlak.report import figures, this_run
from tvpatlak.simulation.protocol import INFERRED_UNIT, KBQ_PER_UNIT, PAPER_ALPHA, published
from tvpatlak.tv.lcurve import lcurve
from tvpatlak.tv.newton import Objective, newton

# %%
whole = this_run.begin("06_lcurve", globals())
study = whole.vary(realizations=min(whole.realizations, 8), solver="primal_dual")  # every α needs a solution
grid, truth, strength = study.grid, study.truth, study.strength()
fit = study.fits("+4+")[0]

# %% [markdown]
# ## What α does
#
# Each α gives a map, with a total variation and a weighted misfit to the data. Plotted against each other they should
# form an L, whose corner marks where more smoothing starts to cost much more misfit.

# %%
alphas = np.geomspace(2e-4, 20, 51)
curve = lcurve(fit, grid, alphas, tol=1e-3 if study.quick else 1e-4)
maps = {alpha: tv_patlak(fit, grid, alpha).ki for alpha in alphas[3:37:3]}
start = int(np.abs(np.log(np.array(list(maps)) / strength)).argmin())
shows = "One realization of case +4+, its error, and its point on the L-curve."
alt = "A map of Ki, a map of its error, and a point on an L-shaped curve."
page.slider(*figures.strengths(grid, maps, truth, curve), len(maps), start, "strengths", shows, alt)

# %% tags=["lab-only"]
from ipywidgets import HTML, FloatLogSlider, VBox

# We do without `interact`, since its output area now and then leaves papermill waiting for ever.
slider = FloatLogSlider(strength, min=-3.5, max=1, step=0.05, description="α", continuous_update=False)
picture = HTML()


def draw(change=None):
    smooth = tv_patlak(fit, grid, slider.value).ki
    fig = plots.maps_and_errors(grid, {"Patlak": fit.ki, "TV-Patlak": smooth}, truth)
    picture.value = page.as_html(fig, f"Maps of Ki and their errors at α = {slider.value:.2g}.")


draw()
slider.observe(draw, "value")
VBox([slider, picture])

# %% [markdown]
# ## In which unit is α = 0.2?
#
# The misfit grows with the unit of activity and the total variation does not, so α has a unit. The paper prints its
# input in kBq/mL. But 1 µCi is 37 kBq, so if its program worked in µCi/mL, its 0.2 is 0.0054 for kBq/mL. That reading
# is our inference: the paper does not state it. The figure draws the L-curve over the paper's range of α, once for each
# unit.

# %%
fits = study.fits("+4+")
readings = {unit: [claims.papers_lcurve(one, grid, factor) for one in fits] for unit, factor in KBQ_PER_UNIT.items()}
bends = {unit: np.median([path.corner() for path in paths]) for unit, paths in readings.items()}

# %%
page.figure(
    figures.readings({unit: paths[0] for unit, paths in readings.items()}),
    "readings",
    "The L-curve of one realization, for α from 0.0498 to 0.8187 (the paper's Figure 6). The corners that follow are "
    f"medians over {page.counted(len(fits), 'realization')}. "
    + " ".join(f"In {unit} {claims.corner_in_words(bend)}." for unit, bend in bends.items()),
    "Two L-curves, one for each unit of activity, each with its sharpest bend and the printed alpha marked.",
)
page.counterpart("Figure 6", "of the L-curve", "fig-readings")
if this_run.departures(study).keys() - {"alpha", "beta"}:
    page.say("This run's scans are not the paper's, so its curves and its table say nothing of the paper's unit.")

# %% [markdown]
# ## How sharp is the corner?
#
# We take it to be the point of greatest curvature. But the slope of the curve is exactly $-\alpha$, so it bends a
# little everywhere, and a soft corner tends to lie in the middle of whatever stretch is drawn. So it is weak evidence
# for the unit. Under the paper's protocol, the share of total variation that is left is better evidence. From here on α
# is for kBq/mL. If the curvature is still rising at an end of the stretch, we report no corner.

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
    figures.lcurves(views, corners, strength),
    "lcurve",
    "The L-curve of that realization. Left: over the paper's range of α, read in kBq/mL. "
    "Middle: from 0.0002 to 20. Right: the same on logarithmic axes, without the maps that are nearly flat.",
    "Three views of the L-curve, each with any corner marked.",
)
page.choice("The corner", "The point of greatest curvature, on linear axes.", "The paper gives no rule for finding it.")

# %% [markdown]
# ## Which α would have been best?
#
# In a simulation we can see.


# %%
@cache
def maps_at(alpha):
    """TV-Patlak's map of each scan."""
    (by_method,) = study.vary(alpha=alpha).comparison("tv", "+4+").fields
    return by_method["tv"]


def error_at(alpha):
    return abs_error(maps_at(alpha), truth)


errors = pd.Series({alpha: error_at(alpha) for alpha in alphas[2:-8:2]})
plain = abs_error(np.array([one.ki for one in fits]), truth)

# %%
page.figure(
    figures.error_by_alpha(errors, plain, strength),
    "error_by_alpha",
    f"Error against α over {page.counted(study.realizations, 'realization')} of case +4+. Of these values, α = "
    f"{errors.idxmin():.2g} gives the lowest.",
    "A curve of error against alpha, with the paper's range shaded under each reading.",
)


# %%
def share_left(alpha):
    smooth = sum(grid.total_variation(ki) for ki in maps_at(alpha))
    return smooth / sum(grid.total_variation(one.ki) for one in fits)


choices = {f"As printed, read in {unit}": PAPER_ALPHA / factor for unit, factor in KBQ_PER_UNIT.items()}
choices |= {"Typical of this run" if study.alpha == "auto" else "Used in this run": strength}
choices |= {"Lowest error": min(errors.idxmin(), *choices.values(), key=error_at)}
choices |= {f"Corner: {title.lower()}": alpha for title, alpha in corners.items()}
chosen = pd.Series(choices).rename_axis("Choice")

# %%
table = pd.DataFrame({"α": chosen, "Error": chosen.map(error_at), "Share of Patlak's TV left": chosen.map(share_left)})
paper = published().tv_mean["+4+"]
caption = f"What each α gives in case +4+. Plain Patlak's error is {plain:.3f}. In the paper, the share left is "
caption += f"{paper['tv'] / paper['patlak']:.2f}."
page.table(table.reset_index(), "alphas", caption, {"α": ".2g", "Error": ".3f", "Share of Patlak's TV left": ".2f"})
made = "We infer µCi/mL, in which 0.2 is 0.0054 for kBq/mL."
page.choice(
    "The unit of the printed α",
    made,
    "Under the paper's protocol: the published share of total variation, and the corner.",
)

# %% [markdown]
# ## Conclusion of Part I
#
# The paper concludes that its method is significantly more accurate than the other three, with even regions and
# distinct edges. Its Discussion adds advice on α, β and the boundary. We take these in turn, on the scans of
# [Chapter 5](05_results.py) and of this chapter.

# %%
leads = claims.leads(whole)
by_chance = stats.t.isf(0.01 / 2, whole.realizations - 1) * leads.difference_se  # NaN for a single scan
is_sure, is_surely_worse = leads.difference < -by_chance, leads.difference > by_chance
verdict = "No" if is_surely_worse.any() else "This run cannot show it"
beats_all_three = is_sure.groupby(leads.case).all()
if beats_all_three.any():
    verdict = "Yes" if beats_all_three.all() else "Not throughout"
least = leads.loc[leads.difference.idxmax()]
page.say(
    f"""**Is it significantly more accurate?** {verdict}. We compared TV-Patlak with plain Patlak and with the two
    filters in each noisy case, by a paired t test. Its error is lower at p < 0.01 in
    {is_sure.sum() or "none"} of those {len(leads)} comparisons, and higher at that level in
    {is_surely_worse.sum() or "none"}. It fares worst against {plots.NAMES[least.minus]} in case {least.case}, where its
    error minus the other's is {least.difference:+.5f} ± {least.difference_se:.5f}. These are the paper's filters, which
    are not tuned. [Table](#tab-gaussian) has a Gaussian filter that is."""
)

# %%
(noisiest,) = whole.comparison(cases="+4+").fields
texture = pd.DataFrame({method: spread_and_step(ki, truth, grid) for method, ki in noisiest.items()}).T
evenest = texture.spread[["gaussian", "median"]].idxmin()
sharper = texture.step["tv"] / texture.step[evenest] - 1
edges = "about as sharp as" if abs(sharper) < 0.05 else "sharper than" if sharper > 0 else "less sharp than"
page.say(
    f"""**Are regions even, and edges distinct?** Its regions are {"" if texture.spread.idxmin() == "tv" else "not "}the
    most even. In case +4+, Ki varies by {texture.spread["tv"]:.1%} within a tissue. In plain Patlak it varies by
    {texture.spread["patlak"]:.1%}, and in {plots.NAMES[evenest]}, the more even of the two filters, by
    {texture.spread[evenest]:.1%}. Its edges are {edges} those of that filter. From one voxel to the next across a
    border it keeps {texture.step["tv"]:.0%} of the true step, where Patlak-GF keeps {texture.step["gaussian"]:.0%},
    Patlak-MF {texture.step["median"]:.0%} and plain Patlak {texture.step["patlak"]:.0%}."""
)

# %%
by_scan = {alpha: [abs_error(ki, truth) for ki in maps_at(alpha)] for alpha in errors.index}
papers_corner = bends[INFERRED_UNIT] / KBQ_PER_UNIT[INFERRED_UNIT]
at_corners = pd.Series([error_at(alpha) for alpha in (papers_corner, *corners.values())])
lowest = pd.DataFrame(by_scan).mean().min()
cost, excess = lowest / pd.DataFrame(by_scan).min(axis=1).mean() - 1, (at_corners / lowest - 1).clip(lower=0)

# %%
kept = f"""It {"can" if cost < 0.02 else "cannot safely"} be kept. Keeping one α for our {study.realizations} scans of
case +4+, in place of the best for each, raises the error by {cost:.2%}."""
if study.realizations == 1:
    kept = "One scan cannot show whether it can be kept."
elif errors.idxmin() in errors.index[[0, -1]]:
    kept = "This run cannot show whether it can be kept, since the best α lies at an end of those that we tried."
finds = "finds it" if excess.max() < 0.05 and len(corners) == len(views) else "may or may not find it"
elsewhere = f"Of the {len(views)} other views of the curve, {len(corners) or 'none'} had a corner."
if corners:
    elsewhere += f" There the error is up to {excess.iloc[1:].max():.0%} above the lowest."

# %%
page.say(
    f"""**Can α be found once, by the L-curve, and then kept?** {kept} The L-curve {finds}. At the sharpest bend of
    the paper's range, read in {INFERRED_UNIT}, the error is {excess.iloc[0]:.0%} above the lowest. {elsewhere}"""
)

# %%
ruled, ours = (newton(Objective(fit, grid, strength, 1e-4, boundary_rule=rule)).ki for rule in (True, False))
evidence, by_the_rule = claims.evidence(whole), 100 * rmse(ruled, ours)
by_beta, steps = evidence["beta"], evidence[f"steps {INFERRED_UNIT}"]
page.say(
    f"""**Do β and the boundary rule matter?** {"Hardly" if max(by_beta, by_the_rule) < 1 else "Somewhat"}, to the map:
    β = 10⁻⁴ changes it by {by_beta:.2g}%, and the rule by {by_the_rule:.2g}%. With β = {study.beta:g} and the paper's α
    read in {INFERRED_UNIT}, Newton's method {"has not converged after" if steps >= claims.MOST_STEPS else "takes"}
    {steps:.0f} steps, where the paper needed eleven. The shorter route of [Chapter 4](04_methods.py) needs neither β
    nor the rule."""
)

# %% [markdown]
# All this is for a phantom that is piecewise constant, as TV assumes, and our default α rests on the paper's own
# numbers. A user has neither those nor hindsight. [Chapter 7](07_strength.py) finds α from the scan alone.
