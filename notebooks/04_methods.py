# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Methods
#
# Four estimators turn reconstructed frames into a map of Ki: Patlak's line in each voxel, that map under either of two
# filters, and TV-Patlak, which fits all voxels at once. We solve TV-Patlak twice: by the paper's algorithm, and by a
# shorter route to the same answer.

# %% tags=["parameters"]
phantom = "icbm152"  # the brain: icbm152, or the path of a Zubal file or a NIfTI label volume
phantom_table = ""  # path of the table from label to region, for a phantom of your own
phantom_slice = "auto"  # the working slice, counted from 0
rates = {}  # by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min
frame_seconds = None  # duration of each frame from the injection on, in s; None for the phantom's own
plasma = "paper"  # the input: paper, the path of a blood table, or (minutes, kBq/mL)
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
from time import perf_counter

import numpy as np

from tvpatlak import denoise
from tvpatlak._shared.constants import LUMPED_CONSTANT, METHODS, TISSUE_DENSITY
from tvpatlak.html import page, plots
from tvpatlak.metrics import rmse
from tvpatlak.patlak import WEIGHT_FLOOR, Design, cmrglc
from tvpatlak.report import figures, tables, this_run
from tvpatlak.simulation.protocol import KBQ_PER_UNIT, PAPER_ALPHA
from tvpatlak.simulation.regions import NAMES
from tvpatlak.tv.newton import Objective, newton

# %%
study = this_run.begin("04_methods", globals()).vary(realizations=1)
grid, truth, strength = study.grid, study.truth, study.strength()
fit = study.fits("+4+")[0]

# %% [markdown]
# ## The Patlak plot
#
# After t\*, tissue activity is trapped tracer, which follows the integral of the input, plus free tracer, which follows
# the input itself (Patlak et al. 1983):
#
# $$ C_T(t) \approx K \int_0^t C_P(s)\,\mathrm{d}s + V\,C_P(t). \tag{4.1} $$
#
# Divided by $C_P$, this is a line of slope $K$ and intercept $V$. Over $m$ frames it is a system
# $A\,(K, V)^\mathsf{T} \approx b$, where $b$ holds the measured frames, and $A$ the plasma activity and its integral.
# We solve it by least squares, with the paper's weights, which follow the variance of a real scan's counts. For a frame
# of duration $\Delta t_j$ at time $t_j$, and the decay constant $\lambda$ of the isotope, they are
#
# $$ W_{jj}^2 = \frac{\Delta t_j}{b_j\,e^{\lambda t_j}}. \tag{4.2} $$
#
# We keep the factor for decay, although the simulated counts have none.

# %%
frames = study.protocol.frames
injected = frames[np.argmax(study.protocol.plasma.means(frames) > 0) :]  # until then there is nothing to divide by
design, labels = Design.of(study.protocol.plasma, injected), study.labels[grid.mask]
noisy = fit.curves[-len(injected) :] / design.plasma[-len(fit.curves) :]
exact = study.protocol.region_curves(injected, reversible=True) / design.plasma
chosen = [NAMES.index(name) for name in ("frontal lobes", "other white matter") if NAMES.index(name) in labels]
regions = {NAMES[label]: exact[:, label] for label in chosen}
voxels = {NAMES[label]: noisy[:, labels == label][:, :: 1 + np.sum(labels == label) // 8] for label in chosen}

# %%
page.figure(
    figures.patlak_plots((design.integral / design.plasma)[:, 0], regions, voxels),
    "patlak_plot",
    "Patlak plots of two regions (dots, noise-free), and the fitted frames of a few reconstructed voxels from each "
    "(lines).",
    "Two sets of points, each with the lines of some voxels around it.",
)
floor = f"The measured value in Equation 4.2 is kept above {WEIGHT_FLOOR:.0%} of the mean activity"
page.choice("Weights", f"{floor}, and λ is that of fluorine-18.", "A reconstructed value can be zero.")

# %% [markdown]
# ## Filters and the TV penalty
#
# **Patlak-GF** smooths the map of slopes with a 3×3 Gaussian of σ = 0.5 pixels, and **Patlak-MF** takes its 3×3 median.
# Both pad with zeros, as MATLAB's `filter2` and `medfilt2` do. **TV-Patlak** instead minimises
#
# $$ \begin{aligned}
# \Phi(K, V) = {} & \sum_i \sqrt{|\nabla K|_i^2 + \beta^2} \\
# {} + \alpha & \sum_i \left\| W_i \left(A\,(K_i, V_i)^\mathsf{T} - b_i\right) \right\|^2,
# \end{aligned} \tag{4.3} $$
#
# where $i$ now counts voxels. The first term, the total variation (Rudin et al. 1992), charges for every rise and fall,
# but no more for a sharp edge than for a ramp. Note that $\alpha$ multiplies the data term: a *smaller* $\alpha$
# smooths more.

# %%
(by_method,) = study.vary(alpha=strength).comparison(METHODS, ["+4+"]).fields
maps = {plots.NAMES[method]: ki[0] for method, ki in by_method.items()}
page.figure(
    plots.maps_and_errors(grid, maps, truth),
    "estimators",
    f"The four estimators on one realization of case +4+, with α = {strength:g}, and their relative errors (the "
    "paper's Figure 3).",
    "Maps of Ki by four methods above maps of their errors.",
)
page.counterpart("Figure 3", "of the four methods in one scan", "fig-estimators")
basis = "The paper fits only the voxels in its mask. [Chapter 5](05_results.py) adds a filter without this handicap."
page.choice("Filters at the rim", "The map is zero outside the brain when it is filtered.", basis)

# %% [markdown]
# ## The paper's solver
#
# Algorithm 1 of the paper is Newton's method on $z = (K, V)$. From the voxel-wise fit, it repeats:
#
# 1. Solve $\nabla^2\Phi\,\Delta z = -\nabla\Phi$ by QMR (Freund and Nachtigal 1991), with the exact
#    sparse gradient and Hessian of the paper's appendix.
# 2. Stop if $|\nabla\Phi^\mathsf{T} \Delta z| \le \epsilon$.
# 3. Search along $\Delta z$ for a step that lowers $\Phi$, and take it.
#
# The constant $\beta$ rounds off the kink of the square root at zero, without which there would be no Hessian.
#
# ## A shorter route
#
# Each $V_i$ appears only in its own voxel's quadratic, so it can be eliminated. With $H = A^\mathsf{T} W_i^2 A$ and
# $\hat K_i$ the voxel's Patlak slope, what remains at $\beta = 0$ is, up to a constant, weighted TV denoising:
#
# $$ \begin{aligned}
# \Phi(K) &= \sum_i |\nabla K|_i + \alpha \sum_i w_i\,(K_i - \hat K_i)^2, \\
# w_i &= H_{11} - H_{12}^2 / H_{22}.
# \end{aligned} \tag{4.4} $$
#
# So TV-Patlak is itself a filter of the Patlak map, one that knows the precision $w_i$ of each slope.
# `tvpatlak.denoise` solves Equation 4.4 in 2D or 3D by an accelerated primal-dual method (Chambolle and Pock 2011). It
# needs no $\beta$, and it can certify its answer: the duality gap $G$ bounds the distance to the exact solution
# $K^\ast$,
#
# $$ \alpha \sum_i w_i\,(K_i - K_i^\ast)^2 \le G. \tag{4.5} $$
#
# The parameter `solver` says which of the two makes the study's maps.

# %%
in_use = {"primal_dual": "the shorter route", "newton": f"Algorithm 1, with β = {study.beta:g}"}
page.say(f"This run takes {in_use[study.solver]}.")


# %%
def solve(alpha, tol):
    return denoise(grid.image(fit.ki), grid.image(alpha * fit.precision), mask=grid.mask, tol=tol)


def distance(ki, reference):
    return 100 * rmse(ki, reference)


printed = [PAPER_ALPHA / factor for factor in KBQ_PER_UNIT.values()]  # read in kBq/mL, and in µCi/mL
solutions = {alpha: solve(alpha, 1e-6).image[grid.mask] for alpha in (*printed, strength)}

# %%
rows, runs, limit = [], {}, 50
at_small_beta = 12 if study.quick else limit  # those steps are slow
for weight, solution in solutions.items():
    start, fast = perf_counter(), solve(weight, 1e-3)
    miss = distance(fast.image[grid.mask], solution)
    rows.append((f"{weight:.2g}", "denoise", 0.0, fast.iterations, fast.converged, miss, perf_counter() - start))
    for rounding in sorted({1e-8, 1e-4, 1e-3, study.beta}):
        most = limit if rounding >= 1e-4 else at_small_beta
        start, run = perf_counter(), newton(Objective(fit, grid, weight, rounding), max_steps=most)
        miss, runs[weight, rounding] = distance(run.ki, solution), run
        rows.append((f"{weight:.2g}", "Algorithm 1", rounding, run.steps, run.converged, miss, perf_counter() - start))

# %%
tables.solvers(
    rows,
    "The two solvers on one realization of case +4+. Distance is the RMS difference from the exact solution, as a "
    f"share of the mean Ki; plain Patlak lies {distance(fit.ki, solutions[strength]):.0f}% away at α = {strength:g}. "
    f"Algorithm 1 is stopped after {limit} steps"
    + f", or after {at_small_beta} if β is under 10⁻⁴" * study.quick
    + ".",
)

# %% [markdown]
# ## Does β matter?
#
# A small $\beta$ leaves the answer alone, but not the work. Where the solution is flat, the Hessian has entries of
# order $1/\beta$, the quadratic model is good only for tiny steps, and Newton's method crawls. A large $\beta$ is fast
# but solves another problem.

# %%
page.figure(
    figures.newton_progress({key: run for key, run in runs.items() if key[0] in printed}),
    "newton",
    "Progress of Algorithm 1 for each β, with the printed α read in kBq/mL (left) and in µCi/mL (right; see "
    "[Chapter 6](06_lcurve.py)). The paper reports eleven steps on average, at β = 10⁻⁸.",
    "The fall of the objective in each step of Newton's method, for each beta.",
)
made = "It starts from the Patlak map, halves steps by Armijo's rule and stops at ε = 10⁻⁶."
made += " QMR has a diagonal preconditioner and at most 200 iterations."
page.choice("Newton's method", made, "None is stated, and the steps depend on all. The appendix's φₖ is read as φᵢ.")

# %% [markdown]
# ## The edge of the mask
#
# A voxel at the rim lacks a neighbour. The paper gives the missing voxel the mean of its active neighbours before each
# step, which moves the objective while it is being minimised. We drop differences that leave the mask, which gives one
# well-posed problem.

# %%
with_rule = newton(Objective(fit, grid, strength, 1e-4, boundary_rule=True), max_steps=limit)
change = distance(with_rule.ki, runs[strength, 1e-4].ki)
page.choice(
    "Boundary",
    "Differences that leave the mask are dropped, in the penalty and in the tabulated total variation.",
    f"The paper's own rule changes the map by {change:.2f}% RMS.",
)
page.say(f"With the paper's rule switched on, at β = 10⁻⁴ and α = {strength:g}, the map changes by {change:.2f}% RMS.")

# %% [markdown]
# ## From Ki to glucose metabolism
#
# A scan gives Ki for each millilitre of tissue. With plasma glucose $C_\text{glc}$, the lumped constant LC and the
# density $\rho$ of tissue,
#
# $$ \text{CMRGlc} = \frac{K\,C_\text{glc}}{\text{LC}\,\rho}. \tag{4.6} $$
#
# This only rescales the map, so every relative error in this report applies to CMRGlc too.

# %%
page.say(
    f"""At 5 mmol/L of glucose, with LC = {LUMPED_CONSTANT} and ρ = {TISSUE_DENSITY} g/mL, the phantom's highest Ki of
    {truth.max():.4f}/min is a CMRGlc of {cmrglc(truth, glucose=5.0).max():.1f} µmol/100 g/min."""
)
