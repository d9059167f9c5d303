# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Simulation
#
# A dynamic scan watches tracer pass from plasma into tissue. This chapter builds the plasma curve, the tissue curves
# that follow from it, and the noise that the paper adds to the plasma samples.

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
case = "+4+"  # k₄ (0 or +), input noise (0 to 4, in steps of 5%) and Poisson noise (0 or +)
quick = False  # coarser searches, for a first look
jobs = 0  # parallel workers; 0 means one for each core
scheduler = ""  # address of a Dask scheduler, to work on a cluster

# %%
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from tvpatlak.experiment import claims
from tvpatlak.html import page
from tvpatlak.patlak import Design, fit_patlak, measured_weights
from tvpatlak.report import figures, tables, this_run

study = this_run.begin("02_simulation", globals())
protocol, tissues, changed = study.protocol, study.rates_by_tissue, this_run.departures(study)
frames, blood, grey = protocol.frames, protocol.plasma, tissues["grey matter"]

# %% [markdown]
# ## The input function
#
# The paper's plasma activity $C_P$, in kBq/mL at $t$ minutes after injection, is a fit to a healthy subject (Guo et al.
# 2007):
#
# $$ C_P(t) = \begin{cases}
# 0 & t \le 0.25 \\
# 339.03\,(t - 0.25) & t \le 0.4433 \\
# 160.691 - 214.656\,t & t \le 0.65 \\
# 21.165\,e^{-u} & t > 0.65,
# \end{cases} \tag{2.1} $$
#
# where the first line that applies counts, and $u = 0.7501\,(t - 0.65)^{0.2359}$.

# %%
source = "The input of Equation 2.1" if study.plasma == "paper" else "This run's own input"
page.say(
    f"""The scan lasts {frames.end[-1]:.4g} min. It has {len(frames)} frames, of which the shortest lasts
    {min(study.frame_seconds):g} s and the longest {max(study.frame_seconds) / 60:.3g} min.
    {page.literal(protocol.about_input)}"""
)
page.figure(
    figures.input_function(protocol, study.frames),
    "input",
    f"{source}: its peak, and its tail. The last {len(study.frames)} frames are fitted.",
    "The plasma curve and its mean in each frame, around the peak and over the whole scan.",
)

# %% [markdown]
# ## Tissue curves
#
# Free tracer $C_1$ exchanges with plasma, and is phosphorylated to $C_2$, from which a little returns:
#
# $$ \begin{aligned}
# \frac{\mathrm{d}C_1}{\mathrm{d}t} &= K_1 C_P - (k_2 + k_3)\,C_1 + k_4 C_2, \\
# \frac{\mathrm{d}C_2}{\mathrm{d}t} &= k_3 C_1 - k_4 C_2.
# \end{aligned} \tag{2.2} $$
#
# The scanner sees $C_T = C_1 + C_2$, averaged over each frame. We compute those averages in closed form.

# %%
leaking = {name: rates.curve(blood, frames) for name, rates in tissues.items()}
trapping = {name: rates.without_loss().curve(blood, frames) for name, rates in tissues.items()}
page.figure(
    figures.tissue_curves(frames, leaking, trapping),
    "tissue",
    "Tissue curves with their k₄ (solid), and with k₄ = 0 (dashed).",
    "A pair of curves for each tissue, one with k4 and one without.",
)


# %%
def two_tissue(t, y, r=grey):
    free, bound, _ = y
    return [r.k1 * blood(t) - (r.k2 + r.k3) * free + r.k4 * bound, r.k3 * free - r.k4 * bound, free + bound]


edges = [*frames.start, frames.end[-1]]
area = solve_ivp(two_tissue, (0, edges[-1]), [0, 0, 0], t_eval=edges, rtol=1e-9, atol=1e-11, first_step=0.01).y[2]
difference = np.abs(np.diff(area) / frames.duration - leaking["grey matter"]).max()
page.say(f"As a check, a Runge–Kutta solution for grey matter differs from this by {difference:.0e} kBq/mL at most.")

# %% [markdown]
# ## Which frames to fit, and what k₄ costs
#
# Patlak's line holds once free tracer has reached equilibrium with the plasma, after a time t\*, and only if trapped
# tracer stays trapped. The paper does not give its t\*. Noise-free curves show these two sources of bias alone. While
# free tracer is still rising, it passes for trapped tracer and raises the slope. Later it lags behind the falling
# plasma, so some bias can remain even with $k_4 = 0$. And $k_4$ bends the Patlak plot downwards, which lowers the
# slope.


# %%
def patlak_bias(curves, t_star):
    late = frames.after(t_star)
    tissue = np.column_stack(list(curves.values()))[late]
    fit = fit_patlak(tissue, Design.of(blood, frames[late]), measured_weights(tissue, frames[late]))
    return fit.ki / [rates.ki for rates in tissues.values()] - 1


# %%
starts = [start for start in sorted({5, 6.5, 10, 15, 20, study.t_star}) if len(frames[frames.after(start)]) > 1]
rows = [
    (model, start, len(frames[frames.after(start)]), *patlak_bias(curves, start))
    for model, curves in (("k₄ = 0", trapping), ("With k₄", leaking))
    for start in starts
]
bias = pd.DataFrame(rows, columns=["Model", "t* (min)", "Frames", *tissues])
caption = "Relative bias of Patlak's slope on exact curves. Over its slice and with its protocol, the paper finds "
caption += "-0.009 and -0.105."
page.table(bias, "t_star", caption, dict.fromkeys(tissues, "+.3f"))

# %%
without, with_k4 = (patlak_bias(curves, study.t_star)[0] for curves in (trapping, leaking))
page.say(
    f"""From this run's t\\* of {study.t_star:g} min, the slope of grey matter is off by {without:+z.1%} without k₄, and
    by {with_k4:+z.1%} with it."""
)

# %%
page.choice(
    "Fitted frames",
    f"The last {len(study.frames)} (t\\* = {study.t_star:g} min).",
    "The default of 10 min gives the published biases of cases 000 and +00, under the paper's protocol"
    + ("." if changed.keys() & {"rates", "frame_seconds", "plasma"} else " ([Table](#tab-t_star))."),
)
page.choice(
    "Value of a frame",
    "The tissue curve and both regressors are averaged over the frame.",
    "That is what a scanner measures, and the paper's last frame is too long to stand for one instant.",
)

# %% [markdown]
# ## Noise in the input
#
# The paper multiplies each plasma sample by $1 + \mathrm{CV}\,\eta_j$, with $\eta_j$ standard normal and CV up to 20%.
# It does not say how often it draws that noise. In a clinic there is one curve for each scan, and its error moves all
# voxels together. But when the paper adds input noise alone, its maps become rougher, by nearly the same amount in
# every realization. That takes a fresh draw for each voxel, which we add to the plasma activity and not to its
# integral. This is our inference, so [Chapter 5](05_results.py) also runs the clinic's way.

# %%
fitted = study.fitted
exact = np.repeat(trapping["grey matter"][fitted, None], 300, axis=1)


def noisy_ki(cv, mode, rng):
    """Ki in 300 voxels of grey matter with a noisy input, as a share of the truth."""
    design = study.protocol.noisy_design(fitted, cv, mode, 300, rng)
    return fit_patlak(exact, design, measured_weights(exact, study.frames)).ki / grey.ki


# %%
rng = np.random.default_rng(study.seed)
levels, modes = np.linspace(0, 0.2, 5), ("per_voxel", "per_scan")
ratios = {mode: np.array([[noisy_ki(cv, mode, rng) for _ in range(100)] for cv in levels]) for mode in modes}
inputs = [study.protocol.noisy_design(slice(None), 0.2, "per_scan", 1, rng).plasma for _ in range(12)]
page.figure(
    figures.input_noise(protocol, inputs, levels, ratios),
    "input_noise",
    "Left: twelve inputs with 20% noise. Right: the spread that input noise alone causes in grey matter. Only "
    "per-voxel noise is spatial, and so within reach of a spatial penalty.",
    "Noisy plasma curves, and the spread of Ki against the noise level, between voxels or between scans.",
)

# %%
ways = {
    "per_voxel": "Drawn afresh for each voxel, and added to the plasma activity but not to its integral.",
    "per_scan": "One curve for each scan.",
}
page.choice(
    "Input noise",
    ways[study.input_noise],
    "We infer per-voxel noise from the published total variation of case 040, which rises with almost no spread. "
    "[Table](#tab-per_scan) in [Chapter 5](05_results.py) has one curve for each scan, as a clinic does.",
)

# %% [markdown]
# ## The test cases
#
# Three characters name each of the paper's 20 cases. The first is + if $k_4 > 0$. The second is the input noise, from 0
# to 4 in steps of 5%. The third is + if the sinograms have Poisson noise. So 000 has none of these, and +4+ has all
# three. The `case` parameter runs any of them.

# %%
tables.cases(
    "The test cases (the paper's Table 2). The digit n, from 1 to 4, gives the noise of the input in steps of 5%."
)
page.counterpart("Table 2", "of the test cases", "tab-cases")

# %%
tables.chosen_case(
    claims.table_of(study.comparison()),
    f"Relative errors of Ki in case {study.case}, after the reconstruction of [Chapter 3](03_reconstruction.py) and "
    "the methods of [Chapter 4](04_methods.py). GF is a Gaussian filter of the Patlak map, and MF a median filter.",
)
