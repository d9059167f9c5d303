# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How fast is tvpatlak?
#
# Each row times tvpatlak beside a peer, on the same problem in the same run. Our times are whole calls, with checks,
# set-up and the duality gap; only compilation is left out, and reported apart. Short runs are the best of three; long
# ones are timed once, unless the text says otherwise.

# %% tags=["parameters"]
seed = 0  # of all random numbers
side = 160  # voxels along each edge of the volume with uniform weights

# %%
import json
import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from itertools import product
from pathlib import Path
from time import perf_counter

import nibabel as nib
import numba
import numpy as np
import pandas as pd
import SimpleITK as itk  # noqa: N813
from nifti_dynamic.patlak import voxel_patlak
from scipy import ndimage
from sigpy.alg import PrimalDualHybridGradient
from skimage.restoration import denoise_tv_chambolle

# %%
import tvpatlak
from tvpatlak import denoise
from tvpatlak.estimators.blur import Blur
from tvpatlak.estimators.methods import from_frames
from tvpatlak.estimators.motion import rigid
from tvpatlak.experiment.study import Study
from tvpatlak.frames import Frames
from tvpatlak.html import page
from tvpatlak.io.image import open_image
from tvpatlak.metrics import rmse
from tvpatlak.patlak import Design, fit_patlak, measured_weights, pooled_weights
from tvpatlak.report.further_figures import race as race_plot
from tvpatlak.simulation import head
from tvpatlak.simulation.body import Body
from tvpatlak.simulation.protocol import DATA, FRAMES, PAPER, PLASMA
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.newton import Objective, newton
from tvpatlak.tv.strength import choose_alpha

# %%
warnings.filterwarnings("ignore", "TV denoising stopped|.* negative values")
rng = np.random.default_rng(seed)
late = FRAMES[-4:]
threads = numba.config.NUMBA_NUM_THREADS
anatomy = open_image(DATA / "icbm152_dseg.nii.gz").volume(np.int32)
results = []


# %%
def timed(function, *args, repeats=3, **options):
    times = []
    for _ in range(repeats):
        start = perf_counter()
        result = function(*args, **options)
        times.append(perf_counter() - start)
    return result, min(times)


# %%
def record(work, peer, ours, theirs):
    ratio = f"{theirs / ours:.1f}× faster" if theirs > ours else f"{ours / theirs:.2f}× as much"
    results.append((work, peer, ours, theirs, ratio))


# %%
def brain(shape):
    """Labels stretched to `shape`."""
    places = [np.linspace(0, n - 1, m).astype(int) for n, m in zip(anatomy.shape, shape, strict=True)]
    return anatomy[np.ix_(*places)]


# %%
def scan(labels, mask):
    """The four late frames, with count-like noise that is correlated between neighbours."""
    curves = PAPER.region_curves(late, True).astype(np.float32)[:, labels[mask]]
    for curve, exposure in zip(curves, late.exposure, strict=True):
        noise = ndimage.gaussian_filter(rng.standard_normal(labels.shape, dtype=np.float32), 0.6)[mask]
        curve += noise / noise.std() * np.sqrt(0.6 * np.maximum(curve, 0.5) / exposure)
    return curves


# %% [markdown]
# ## Uniform weights, beside scikit-image
#
# Two solvers race to come within 0.001 of the exact solution, or as near as the peer's last run came. The exact
# solution is ours, certified to 2·10⁻⁴; the peers' convergence to it confirms that all solve the same problem.


# %%
def trace(runs, exact, weights, data, goal=1e-3):
    """Seconds and distance to the exact solution, for each run until one is within the goal."""
    points = []
    for found, seconds in runs:
        distance = np.sqrt(np.sum(weights * (found - exact) ** 2) / np.sum(weights * data**2))
        points.append((seconds, distance))
        if distance < goal:
            break
    return np.array(points)


# %%
def race(ours, theirs, *problem):
    """Our time is that of a run that got there. The peer's is interpolated, which can only favour it."""
    peer = trace(theirs, *problem)
    goal = max(1e-3, peer[-1, 1])
    mine = trace(ours, *problem, goal)
    assert mine[-1, 1] < goal
    seconds, distance = np.log(peer[::-1].T)
    return mine[-1, 0], np.exp(np.interp(np.log(goal), distance, seconds)), (mine, peer, goal)


# %%
def our_runs(*args, **options):
    for count in (2, 4, *range(8, 48, 4), *range(48, 256, 16)):
        result, seconds = timed(denoise, *args, **options, tol=3e-4, max_iterations=count)
        yield result.image, seconds


# %% [markdown]
# The first problem is a noisy map of Ki in single precision, at the strength that lowers its error most.

# %%
labels = brain((side,) * 3)
grey = PAPER.region_curves(late, True)[-1, labels] > 6
clean = np.select([grey, labels > 0], [2 / 60, 1 / 60])
image = (clean + 0.005 * rng.standard_normal(labels.shape)).astype(np.float32)
strength = min((50, 70, 100, 140, 200, 280), key=lambda w: np.std(denoise(image, w, tol=3e-2).image - clean))

# %%
exact = denoise(image, strength, tol=2e-4).image
peer = (timed(denoise_tv_chambolle, image, 0.5 / strength, 0, n, repeats=1) for n in (12, 50, 200))
ours, theirs, curves = race(our_runs(image, strength), peer, exact, 1, image)
record(f"3D, uniform weights, {image.size / 1e6:.1f} M voxels", "scikit-image denoise_tv_chambolle", ours, theirs)
certified, seconds = timed(denoise, image, strength)

# %%
page.figure(
    race_plot(*curves, "scikit-image"),
    "bench_uniform",
    f"Error against time, {side}³ voxels. Times are compared on the line, where scikit-image ends its default limit "
    f"of 200 iterations. To *certify* a distance of 0.001, as it does by default, `denoise` takes {seconds:.2f} s and "
    f"{certified.iterations} iterations.",
    "Two falling curves of error against time, with tvpatlak far to the left.",
)

# %% [markdown]
# ## Patlak weights and a mask, beside sigpy
#
# sigpy's accelerated primal-dual solver gets single precision, an image cropped to the mask, operators written out in
# NumPy, and the best of 18 settings of its steps, scalar or diagonal, found on a part of the brain. Of five races, the
# one with the median ratio counts.

# %%
labels = brain((side, side * 6 // 5, side))
labels = labels[bounding_box(labels > 0)]
grid = Grid(labels > 0)
curves = scan(labels, grid.mask)
fit = fit_patlak(curves, Design.of(PLASMA, late), measured_weights(curves, late))
ki = grid.image(fit.ki).astype(np.float32)
weights = grid.image(choose_alpha(fit, grid).alpha * fit.precision).astype(np.float32)


# %%
def operators(mask):
    """The gradient within a mask, and its adjoint."""
    ends = [[(slice(None),) * axis + (part,) for part in (slice(1, None), slice(-1))] for axis in range(3)]
    edges = [mask[upper] & mask[lower] for upper, lower in ends]

    def gradient(x):
        out = np.zeros((3, *x.shape), dtype=x.dtype)
        for part, edge, (upper, lower) in zip(out, edges, ends, strict=True):
            np.multiply(x[upper] - x[lower], edge, out=part[lower])
        return out

    def adjoint(p):
        out = -p.sum(axis=0)
        for part, (upper, lower) in zip(p, ends, strict=True):
            out[upper] += part[lower]
        return out

    return gradient, adjoint


# %%
def sigpy_solver(f, w, mask, first_step, share, diagonal):
    w2 = 2 * np.where(mask, w, w[mask].mean())
    tau = first_step / (w2 if diagonal else float(w2.min()))
    sigma = 1 / (12 * (ndimage.maximum_filter(tau, 3) if diagonal else tau))
    return PrimalDualHybridGradient(
        lambda _, p: p / np.maximum(np.sqrt(np.einsum("a...,a...->...", p, p)), 1),
        lambda step, x: f + (x - f) / (1 + step * w2),
        *operators(mask),
        f.copy(),
        np.zeros((3, *f.shape), dtype=f.dtype),
        tau,
        sigma,
        gamma_primal=share * float(w2.max() if diagonal else w2.min()),
    )


# %%
def sigpy_runs(*problem, checkpoints=(2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512)):
    solver, spent = timed(sigpy_solver, *problem, repeats=1)
    for count in checkpoints:
        while solver.iter < count:
            spent += timed(solver.update, repeats=1)[1]
        yield solver.x, spent


# %%
part = tuple(slice(n // 3, n // 3 + 40) for n in ki.shape)
small = (ki[part], weights[part], grid.mask[part])
goal = denoise(ki[part], weights[part], mask=grid.mask[part], tol=1e-5).image
settings = product((0.1, 0.3, 1), (0.35, 0.6, 1), (False, True))
tried = {setting: next(sigpy_runs(*small, *setting, checkpoints=[20]))[0] for setting in settings}
best = min(tried, key=lambda setting: np.sum(weights[part] * (tried[setting] - goal) ** 2))

# %%
exact = denoise(ki, weights, mask=grid.mask, tol=2e-4).image
races = [
    race(our_runs(ki, weights, mask=grid.mask), sigpy_runs(ki, weights, grid.mask, *best), exact, weights, ki)
    for _ in range(5)
]
ours, theirs, curves = sorted(races, key=lambda times: times[1] / times[0])[2]
record(f"3D brain, Patlak weights, {grid.size / 1e6:.1f} M voxels", "sigpy primal-dual, tuned", ours, theirs)

# %%
page.figure(
    race_plot(*curves, "sigpy"),
    "bench_brain",
    f"Error against time on a masked brain with the paper's weights. sigpy did best with "
    f"{'diagonal' if best[2] else 'scalar'} steps.",
    "Two falling curves of error against time, with tvpatlak far to the left.",
)

# %% [markdown]
# ## The paper's slice, beside its own algorithm

# %%
study = Study(realizations=1, seed=seed)
fit, grid, alpha = study.fits("+4+")[0], study.grid, study.strength()
arguments = (grid.image(fit.ki), grid.image(alpha * fit.precision))


def objective(ki):
    return grid.total_variation(ki) + alpha * fit.misfit(ki)


# %%
least = objective(denoise(*arguments, mask=grid.mask, tol=1e-7).image[grid.mask])
rows = []
for beta in (1e-8, 1e-6, 1e-4):
    run, theirs = timed(newton, Objective(fit, grid, alpha, beta), repeats=1 if beta < 1e-4 else 3)
    runs = (timed(denoise, *arguments, mask=grid.mask, tol=tol, repeats=20) for tol in np.geomspace(1e-2, 1e-6, 17))
    ours = next(seconds for result, seconds in runs if objective(result.image[grid.mask]) <= objective(run.ki))
    rows.append((beta, run.steps, objective(run.ki) - least, theirs, ours, theirs / ours))

# %%
slices = pd.DataFrame(rows, columns=["β", "Newton steps", "Φ above its minimum", "Newton (s)", "denoise (s)", "Ratio"])
closest = slices.loc[slices.Ratio.idxmin()]
record("The paper's slice, equal objective", "our Algorithm 1", closest["denoise (s)"], closest["Newton (s)"])
page.table(
    slices,
    "bench_slice",
    f"Algorithm 1 on case +4+ at α = {alpha:g}, and the time that `denoise` needs for an objective as low. The summary "
    "takes the row that favours Newton most.",
    {"Ratio": ".0f"},
)

# %% [markdown]
# ## Plain Patlak, beside nifti-dynamic
#
# Both fit the last four of 22 frames in every voxel of an image in memory, laid out as nibabel reads it.


# %%
def plain_patlak(series):
    curves = series[..., -4:].reshape(-1, 4, order="F").T
    ki = fit_patlak(curves, Design.of(PLASMA, late), pooled_weights(curves, late)).ki
    return ki.reshape(series.shape[:3], order="F")


# %%
series = np.asfortranarray(PAPER.region_curves(FRAMES, False).T.astype(np.float32)[brain((128, 128, 64))])
nifti = nib.Nifti1Image(series, np.eye(4))
mine, ours = timed(plain_patlak, series)
(other, _), theirs = timed(voxel_patlak, nifti, PLASMA.means(FRAMES), 60 * FRAMES.middle, n_frames_linear_regression=4)
record("Plain Patlak, 128×128×64×22", "nifti-dynamic voxel_patlak", ours, theirs)
page.say(f"The two maps differ by {abs(other.get_fdata().sum() / mine.sum() - 1):.1%} on average, by their quadrature.")

# %% [markdown]
# ## One iteration, and ten times the voxels
#
# An iteration reads eight single-precision fields and writes five: 52 bytes per voxel. It is set beside a copy of 26
# bytes per voxel, read and written by as many threads. The solver runs up to eight iterations on each plane while that
# is in the cache, so it can beat the copy.

# %%
short, short_time = timed(denoise, image, strength, max_iterations=8)
long, long_time = timed(denoise, image, strength, max_iterations=56)
each = (long_time - short_time) / (long.iterations - short.iterations)
source, target = np.ones((2, threads, image.size * 26 // threads), dtype=np.uint8)
with ThreadPoolExecutor(threads) as pool:
    _, copying = timed(lambda: list(pool.map(np.copyto, target, source)), repeats=10)
record("One iteration", "a copy of the bytes it touches", each, copying)


# %%
def cost(image):
    """Seconds and megabytes."""
    tracemalloc.start()
    denoise(image, strength)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(denoise, image, strength)[1], peak / 1e6


# %%
tenth = image[side // 3 : 2 * side // 3].copy()
small_time, small_memory = cost(tenth)
large_time, large_memory = cost(np.tile(tenth, (5, 2, 1)))
record(f"Time for {tenth.size / 1e5:.1f} M voxels", "a tenth of them", large_time, small_time)
record(f"Memory for {tenth.size / 1e5:.1f} M voxels (MB)", "a tenth of them", large_memory, small_memory)

# %% [markdown]
# ## The joint estimate and motion, beside HYPR-LR and SimpleITK
#
# The report's realistic head, in 2 mm voxels with 10% noise, is fitted from memory. HYPR-LR is one ratio of two blurs,
# and so is far quicker; it gets the width that the truth shows to be best.

# %%
subject = head.Head(seed, 2.0)
poses = head.drift(3, 2, seed)
still, drifting = subject.scan(0.1), subject.scan(0.1, poses=poses)
given = {"frames": (head.FRAMES.start, head.FRAMES.duration), "blood": (PLASMA.time, PLASMA.activity)}
given |= {"t_star": head.T_STAR, "spacing": 2, "mask": subject.mask}


# %%
def hypr_lr(width):
    curves = still[subject.mask].T[head.FITTED]
    composite = head.FRAMES.duration[head.FITTED] @ curves
    return from_frames.weighted_by(composite, head.patlak_slopes(curves), Blur(Grid(subject.mask, (2, 2, 2)), width))


width = min((6, 9, 12, 16, 22, 30), key=lambda width: rmse(hypr_lr(width), subject.truth))
found, seconds = timed(hypr_lr, width)
rows = [("Still", f"HYPR-LR, {width} mm", seconds, rmse(found, subject.truth))]

# %%
filtered = ndimage.gaussian_filter(still, 5 / 2.355 / 2, axes=(0, 1, 2))
filtered = np.asfortranarray(filtered)  # frame after frame, as in the other scans and in a file
for name, scanned, options, repeats in (
    ("Still", still, {"method": "tv", "motion": "off"}, 3),
    ("Still", still, {"method": "joint", "motion": "off"}, 3),
    ("Still", still, {"method": "joint", "motion": "auto"}, 3),
    ("Filtered, 5 mm", filtered, {"method": "joint", "motion": "off"}, 1),
    ("Filtered, 5 mm", filtered, {"method": "joint", "motion": "off", "unfilter": 5}, 1),
    ("Drifting", drifting, {"method": "joint", "motion": "auto"}, 1),
):
    result, seconds = timed(tvpatlak.fit, scanned, **given, **options, repeats=repeats)
    flags = ", ".join(f"{key}: {value}" for key, value in options.items())
    rows.append((name, flags, seconds, rmse(result.ki[subject.mask], subject.truth)))

# %%
page.table(
    pd.DataFrame(rows, columns=["Head", "Method", "Time (s)", "RMSE"]),
    "bench_joint",
    f"A brain of {subject.mask.sum():,} voxels. The times of tvpatlak include its checks and the search for α.",
    {"Time (s)": ".2f", "RMSE": ".3f"},
)

# %% [markdown]
# Undoing the filter adds a second read of the frames. Here the width is also measured from the noise.


# %%
def fit_of_filtered(**options):
    """The best of three times, and the peak of the memory that the arrays take, in frames of the scan."""
    _, seconds = timed(tvpatlak.fit, filtered, **given, **options)
    tracemalloc.start()
    tvpatlak.fit(filtered, **given, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak / filtered[..., 0].nbytes


# %%
for method in ("joint", "tv"):
    (plain, before), (undone, after) = (fit_of_filtered(method=method, unfilter=how) for how in (None, "measured"))
    record(f"A brain by {method}, with its filter undone", "the same fit without that", undone, plain)
    page.say(f"With `{method}`, undoing the filter changes the peak of memory by {after - before:+.1f} frames.")

# %% [markdown]
# SimpleITK registers each fitted frame to their mean by correlation, on two levels, within the brain and its rim. Ours
# also follows the early frames, and its time is all that `--motion correct` adds to a fit, resampling included.


# %%
def itk_image(volume):
    converted = itk.GetImageFromArray(np.ascontiguousarray(volume.T))
    converted.SetSpacing((2, 2, 2))
    return converted


# %%
def itk_motion(frame, mean, near):
    method = itk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(near)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.005, 100, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2])
    method.SetSmoothingSigmasPerLevel([4, 2])
    method.SetInitialTransform(itk.Euler3DTransform(subject.centre.tolist()), inPlace=True)
    found = method.Execute(mean, itk_image(frame))
    return rigid.matrix(np.roll(found.GetParameters(), 3), subject.centre)


# %%
fitted = np.moveaxis(drifting[..., head.FITTED], -1, 0)
mean = itk_image(np.average(fitted, axis=0, weights=head.FRAMES.duration[head.FITTED]).astype(np.float32))
near = itk_image(ndimage.binary_dilation(subject.mask, iterations=4).astype(np.uint8))
other, theirs = timed(lambda: [itk_motion(frame, mean, near) for frame in fitted], repeats=1)
result, corrected = timed(tvpatlak.fit, drifting, **given, method="tv", motion="correct", repeats=1)
_, uncorrected = timed(tvpatlak.fit, drifting, **given, method="tv", motion="off", repeats=1)
record(f"Motion correction, {len(poses)} frames", f"SimpleITK, {len(fitted)} frames", corrected - uncorrected, theirs)


# %%
def missed(matrices):
    """How far the fitted frames are left from their place, in mm on average."""
    true = [rigid.matrix(pose, subject.centre) for pose in poses[head.FITTED]]
    points = 2.0 * np.argwhere(subject.mask)
    return np.mean([rigid.displacement(np.linalg.solve(a, b), points) for a, b in zip(true, matrices, strict=True)])


ours = missed(result.motion.matrices[head.FITTED])
page.say(f"The fitted frames are left {ours:.2f} mm from their place by us, and {missed(other):.2f} mm by SimpleITK.")

# %%
options = {"kloss": "auto", "psf_fwhm": 5, "bootstrap": 20, "guide": head.t1_image(subject)}
result, seconds = timed(tvpatlak.fit, still, **given, **options, repeats=1)
assert not any("solver" in warning for warning in result.notes.warnings)
page.say(f"With the loss, a PSF, a T1 guide and 20 bootstrap draws, this brain takes {seconds:.0f} s.")

# %% [markdown]
# ## From files to files
#
# `tvpatlak fit` runs with its defaults, in a process of its own, on an uncompressed scan. Beside it runs TV-Patlak, as
# `--method tv --t-star auto --motion check`. The head and the body are the report's, with finer voxels. The other scans
# are of uniform regions, and are given a mask. The total-body scan has only the frames from 10 min on, in 16 bits. Only
# the two heads get a quality report, and their times are the best of three.

# %%
durations = np.array([15] * 12 + [30] * 2 + [60] * 6 + [300] * 10)
frames = Frames((np.cumsum(durations) - durations) / 60, durations / 60)
plasma = pd.DataFrame({"time (min)": PLASMA.time, "plasma (kBq/mL)": PLASMA.activity})


# %%
def write_scan(folder, labels, frames, dtype):
    """Frame by frame, in Bq/mL."""
    inside = np.flatnonzero(labels.ravel(order="F"))
    tissue = labels.ravel(order="F")[inside]
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), dtype), np.diag([1.65, 1.65, 1.65, 1])).header
    header.set_data_shape((*labels.shape, len(frames)))
    volume = np.zeros(labels.size, dtype)
    with (folder / "scan.nii").open("wb") as file:
        header.write_to(file)
        for values in PAPER.region_curves(frames, True).astype(np.float32):
            noise = ndimage.gaussian_filter1d(rng.standard_normal(inside.size, dtype=np.float32), 0.6)
            volume[inside] = 1000 * (values[tissue] + 0.4 * np.sqrt(values[tissue]) * noise)
            volume.tofile(file)
    times = {"FrameTimesStart": (60 * frames.start).tolist(), "FrameDuration": (60 * frames.duration).tolist()}
    fields = times | {"Units": "Bq/mL", "ImageDecayCorrected": True, "ImageDecayCorrectionTime": 0}
    (folder / "scan.json").write_text(json.dumps(fields))
    nib.Nifti1Image((labels > 0).astype(np.uint8), header.get_best_affine()).to_filename(folder / "mask.nii.gz")
    plasma.to_csv(folder / "blood.csv")


# %%
measure = """import psutil, sys, threading, time
from tvpatlak.cli import main
peak, status, me = 0, [], psutil.Process()
run = threading.Thread(target=lambda: status.append(main(sys.argv[1:])))
run.start()
while run.is_alive():
    peak = max(peak, me.memory_info().rss)
    time.sleep(0.005)
print(peak)
sys.exit(status[0])"""


# %%
def write_phantom(folder, series, voxel):
    nib.Nifti1Image(series, np.diag([voxel, voxel, voxel, 1])).to_filename(folder / "scan.nii")
    times = {"FrameTimesStart": 60 * head.FRAMES.start, "FrameDuration": 60 * head.FRAMES.duration}
    fields = times | {"Units": "kBq/mL", "ImageDecayCorrected": True}
    (folder / "scan.json").write_text(json.dumps(fields, default=np.ndarray.tolist))
    plasma.to_csv(folder / "blood.csv")


# %%
def run_fit(folder, flags, repeats):
    """Seconds, megabytes and the number of voxels that were fitted."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", measure, *f"fit scan.nii --blood blood.csv {flags} --out".split(), out]
        done, seconds = timed(subprocess.run, command, cwd=folder, check=True, capture_output=True, repeats=repeats)
        voxels = pd.read_table(next(Path(out).glob("*kinpar.tsv"))).voxels[0]
    return seconds, int(done.stdout.split()[-1]) / 1e6, voxels


# %%
def end_to_end(name, write, *scanned, flags="--mask mask.nii.gz --no-report", repeats=1):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), *scanned)
        shape = "×".join(map(str, nib.load(Path(folder, "scan.nii")).shape))
        seconds, memory, voxels = run_fit(folder, flags, repeats)
        tv_seconds, tv_memory, _ = run_fit(folder, f"{flags} --method tv --t-star auto --motion check", repeats)
    return name, shape, voxels, seconds, seconds / tv_seconds, memory, memory / tv_memory


# %%
body = np.zeros((440, 440, 645), dtype=np.uint8)
x, y = np.indices(body.shape[:2]) - 220
trunk = (x / 115) ** 2 + (y / 65) ** 2 < 1
body[trunk] = np.maximum(np.tile(brain((440, 440, 215)), 3)[trunk], 1)  # 68 litres
_ = end_to_end("To warm up", write_scan, brain((20, 20, 20)), frames, np.float32)

# %%
rows = [
    end_to_end("Tiny", write_scan, brain((20, 20, 20)), frames, np.float32),
    end_to_end("Head, 2.5 mm", write_phantom, head.Head(seed, 2.5).scan(0.1), 2.5, flags="", repeats=3),
    end_to_end("Head, 2 mm", write_phantom, still, 2.0, flags="", repeats=3),
    end_to_end("Large brain", write_scan, brain((256, 256, 207)), frames, np.float32),
    end_to_end("Body, 1.5 mm", write_phantom, Body(seed, 1.48).image(0.15), 1.48, flags="--no-report"),
    end_to_end("Total body", write_scan, body, frames[-10:], np.int16),
]

# %%
headings = ["Scan", "Size", "Voxels in the mask", "Time (s)", "Time over TV's", "Peak memory (MB)", "Memory over TV's"]
page.table(
    pd.DataFrame(rows, columns=headings),
    "bench_files",
    "The time of the whole command, and the resident memory of its main process. The tiny scan shows the overhead.",
    dict(zip(headings[3:], [".1f", ".2f", ".0f", ".2f"], strict=True)),
)

# %% [markdown]
# ## A comparison on two cores
#
# A user's denoiser and plain Patlak run on 96 scans of the paper's slice, with one worker and then with two. Each run
# is a process of its own, and starts from an empty cache.

# %%
comparing = """import sys, time, tvpatlak
from skimage.restoration import denoise_nl_means
study = tvpatlak.Study(realizations=96, jobs=sys.argv[1])
start = time.perf_counter()
study.compare(["patlak", lambda scan: denoise_nl_means(scan.patlak, h=0.003)])
print(time.perf_counter() - start)"""


def comparison_time(jobs):
    with tempfile.TemporaryDirectory() as cache:
        words = [sys.executable, "-c", comparing, str(jobs)]
        return float(subprocess.check_output(words, env=os.environ | {"TVPATLAK_CACHE": cache}))


record("A comparison with two workers", "one worker", comparison_time(2), comparison_time(1))

# %% [markdown]
# The README's example tunes a denoiser on the realistic head, and compares it with two of our methods. It runs as it
# stands, and then with ten times the realizations.

# %%
on_the_head = """import sys, tvpatlak
from skimage.restoration import denoise_nl_means
mine = lambda scan, h: denoise_nl_means(scan.patlak, patch_size=3, patch_distance=2, h=h)
methods = ["best_gaussian", "joint", {"method": mine, "tune": {"h": [0.001, 0.002, 0.004, 0.008]}}]
tvpatlak.Study(phantom="head", realizations=sys.argv[1]).compare(methods)"""


def example_time(realizations):
    with tempfile.TemporaryDirectory() as cache:
        words, environment = (
            [sys.executable, "-c", on_the_head, str(realizations)],
            os.environ | {"TVPATLAK_CACHE": cache},
        )
        return timed(subprocess.run, words, env=environment, check=True, capture_output=True, repeats=1)[1]


example_seconds = example_time(4)
record("The README's comparison, 40 realizations", "4 realizations", example_time(40), example_seconds)

# %% [markdown]
# ## The report
#
# Each command runs once, in a process of its own, with the solver compiled and the cache of results empty. The last
# changes one parameter, and keeps the cache of the one before it.


# %%
def build(words, folder, cache):
    command = [sys.executable, "-m", "tvpatlak", "report", *words.split(), "--out", folder / "report"]
    environment = os.environ | {"TVPATLAK_CACHE": str(folder / cache)}
    _, seconds = timed(subprocess.run, command, env=environment, check=True, capture_output=True, repeats=1)
    return f"tvpatlak report {words}", "Kept" if "alpha" in words else "Empty", seconds


# %%
with tempfile.TemporaryDirectory() as folder:
    caches = {"--quick": "quick", "--only paper": "paper", "": "whole", "-p alpha 0.01": "whole"}
    rows = [build(words, Path(folder), cache) for words, cache in caches.items()]
builds = pd.DataFrame(rows, columns=["Command", "Cache", "Time (s)"])
record("The README's comparison", "a quick report", example_seconds, builds["Time (s)"][0])
page.table(builds, "bench_report", "Time from the command to the page.", ".0f")

# %%
script = "import numpy, time; from tvpatlak import denoise; t = time.time(); denoise(numpy.eye(9), 9); "
command = [sys.executable, "-c", script + "print(time.time() - t)"]
with tempfile.TemporaryDirectory() as empty:
    environment = os.environ | {"NUMBA_CACHE_DIR": empty}
    first, later = (float(subprocess.check_output(command, env=environment)) for _ in range(2))

# %%
summary = pd.DataFrame(results, columns=["Work", "Beside", "Ours (s)", "Theirs (s)", "Ratio"])
page.table(summary, "bench_summary", "Each measurement beside its peer.", front=True)
peers = page.listing(f"{name} {version(name)}" for name in ("scikit-image", "sigpy", "nifti-dynamic", "SimpleITK"))
page.say(
    f"""Measured on {threads} cores ({platform.machine()}, {numba.core.codegen.ll.get_host_cpu_name()}), with {peers}.
    The very first call compiles the kernels in {first:.1f} s. Later processes load them from disk in {later:.1f} s.""",
    front=True,
)
