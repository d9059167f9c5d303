"""The Monte Carlo study: from labels, through the scanner, to maps of Ki."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tvpatlak.constants import METHODS
from tvpatlak.errors import InputError, Range
from tvpatlak.frames import Frames
from tvpatlak.lazy import cached_property
from tvpatlak.methods import paper_estimate
from tvpatlak.patlak import PatlakFit, fit_patlak, measured_weights
from tvpatlak.simulation import own_protocol, scanner, sweep
from tvpatlak.simulation.cache import cached_map
from tvpatlak.simulation.comparison import Comparison, Trial
from tvpatlak.simulation.own_code.pool import last_lines
from tvpatlak.simulation.own_methods import methods_of
from tvpatlak.simulation.parameters import Parameters, parameter
from tvpatlak.simulation.phantom import PIXEL, Phantom, load_phantom
from tvpatlak.simulation.protocol import FRAME_SECONDS, Case, Protocol, published
from tvpatlak.simulation.regions import NAMES, coarsen
from tvpatlak.simulation.scans import Simulator, counted
from tvpatlak.simulation.workers import connect
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.simd import LANES
from tvpatlak.tv.strength import choose_alpha

T = TypeVar("T")
Weights = Callable[[np.ndarray, Frames], np.ndarray]
TUNING_REALIZATIONS = 4
PAPERS_FITTED = 4  # frames
WELL_SAMPLED = {"angles": scanner.ANGLES, "em_iterations": 50, "count_scale": 0.17}
SINOGRAM_NOISE, INPUT_NOISE = range(2)


@dataclass(frozen=True, repr=False)
class Study(Parameters):
    """A simulated experiment: the paper's, or yours if you change its parameters. `compare` runs it.

        study = tvpatlak.Study(realizations=20, alpha="auto", rates={"white matter": (0.04, 0.11, 0.03, 0.006)})
        table = study.compare(["patlak", "tv", my_function], cases=["00+", "+4+"], vary={"t_star": [10, 15]})

    Every realization has its own random numbers, so results do not depend on how the work is shared out. Cases with
    the same k4 share their sinogram noise. A value that cannot be used raises `InputError` at once.

    Args:
    """

    stream: int = parameter(0, "another number gives other noise from the same seed", Range(0, 2**31, whole=True))
    slices: int = parameter(1, "more than one make the study 3D, around the working slice", Range(1, 1000, whole=True))
    reconstruction: scanner.Reconstruction | None = parameter(None, "replaces MLEM")
    frame_seconds: Sequence[float] = parameter(FRAME_SECONDS, "duration of each frame, from the injection on, in s")
    plasma: Any = parameter("paper", "the input: paper, the path of a blood table, or (minutes, kBq/mL)")
    rates: Any = parameter((), "K1 in mL/min/g and k2, k3, k4 in 1/min, by tissue or region, in place of the paper's")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.reconstruction is None or callable(self.reconstruction)):
            raise InputError(f"reconstruction is {self.reconstruction!r}. Give a simulation.scanner.Reconstruction.")
        object.__setattr__(self, "frame_seconds", own_protocol.checked_frames(self.frame_seconds))
        object.__setattr__(self, "plasma", own_protocol.checked_plasma(self.plasma))
        object.__setattr__(self, "rates", own_protocol.checked_rates(self.rates))
        own_protocol.check_fitted(self.protocol, self.t_star, "alpha 'auto'" if self.alpha == "auto" else "")

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        defaults = Study().parameters
        changed = [f"{name}={value!r}" for name, value in self.parameters.items() if value != defaults[name]]
        return f"Study({', '.join(changed)})"

    def _repr_html_(self) -> str:
        rows = [(name, sweep.label(value), MEANINGS[name]) for name, value in self.parameters.items()]
        return pd.DataFrame(rows, columns=["Parameter", "Value", "Meaning"]).to_html(index=False)

    @property
    def parameters(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def compare(
        self, methods: Any = METHODS, cases: Sequence[str] | None = None, vary: Mapping[str, Sequence] | None = None
    ) -> pd.DataFrame:
        """Run methods on the same simulated scans, and measure their errors as the paper's Table 3 does.

        Args:
            methods: names of ours (patlak, tv, gaussian, median, joint, hypr_lr, nonlocal_means, direct, kernel,
                direct_kernel), functions, or 'file.py:function'. A dictionary gives each a name. A function takes a
                scan, which `help(tvpatlak.SimulatedScan)` describes, and returns Ki in 1/min as an image like
                `scan.patlak`. Functions are run afresh every time.
            cases: codes such as '+4+', or 'paper' for the seven of its table. By default, the study's `case`.
            vary: parameters of the study, each with a list of values. All combinations run.

        Returns:
            A row for each case, combination and method. `bias` and `abs_error` are the means of the relative error and
            of its size, and `deviation` and `abs_deviation` their mean deviations. `tv_mean` and `tv_std` are of a
            map's total variation. `over_10` and `over_15` count a map's voxels that are off by over 10% and 15%. Each
            has its Monte Carlo standard error, as `<measure>_se`.
        """
        comparison = self.comparison(methods, cases, vary)
        for warning in comparison.warnings:
            warnings.warn(warning, stacklevel=2)
        for name, text in comparison.printed.items():
            print(f"Method '{name}' printed this last. `comparison(...).printed` would hold all of it.")
            print(*last_lines(text), sep="\n")
        return comparison.table

    def comparison(
        self, methods: Any = METHODS, cases: Sequence[str] | None = None, vary: Mapping[str, Sequence] | None = None
    ) -> Comparison:
        """As `compare`, with the maps and the paired differences too. It checks all now, and runs when first asked."""
        codes = sweep.cases_of(self.case if cases is None else cases)
        changes = sweep.combinations(vary, MEANINGS)
        for change in changes:
            if "rates" in change:  # on top of the study's own
                change["rates"] = self.rates | own_protocol.checked_rates(change["rates"])
        studies = [self.vary(**change) for change in changes]
        sweep.check_size(len(codes) * sum(study.realizations * study._cost() for study in studies))
        labels = sweep.labelled([{name: getattr(study, name) for name in changes[0]} for study in studies])
        chosen = methods_of(methods)
        for study, method in product(studies, chosen):
            own_protocol.check_fitted(study.protocol, study.t_star, method.name if method.needs_three else "")
        trials = [
            Trial(code, varied, study.simulator(code), study.tuning.simulator(code), partial(study._alpha, code))
            for code, (varied, study) in product(codes, zip(labels, studies, strict=True))
        ]
        cautions = list(dict.fromkeys(warning for study in studies for warning in study._warnings()))
        return Comparison(chosen, trials, cautions, self.jobs, self.scheduler)

    def simulator(self, code: str) -> Simulator:
        """What makes the scans of one case. Its first is `simulator(code).scans()[0]`."""
        case = Case.of(code)
        seeds = zip(self.seeds(SINOGRAM_NOISE, case.reversible), self.seeds(INPUT_NOISE), strict=True)
        return Simulator(
            protocol=self.protocol,
            case=case,
            labels=self.labels,
            spacing=self.grid.spacing,
            t_star=self.t_star,
            count_scale=self.count_scale,
            angles=self.angles,
            reconstruction=self.reconstruction or scanner.Reconstruction(self.em_iterations),
            input_noise=self.input_noise,
            seeds=list(seeds)[: None if case.random else 1],
        )

    def _cost(self) -> int:
        """Of a scan, in scans like the paper's."""
        work = self.slices * len(self.frames) * self.angles * self.em_iterations
        return max(round(work / (PAPERS_FITTED * Parameters.angles * Parameters.em_iterations)), 1)

    def _alpha(self, code: str) -> float | str:
        """In a comparison, 'auto' lets each scan choose, as a real one does."""
        return "auto" if self.alpha == "auto" else self.strength_of(code)

    def _warnings(self) -> list[str]:
        absent = [name for name in self.rates if not self.voxels_of(name).any()]
        unused = [f"The rates of '{name}' are not used, since the phantom's slice has none of it." for name in absent]
        return [*self.protocol.warnings, *unused]

    @classmethod
    def of(cls, namespace: Mapping[str, Any], **more: Any) -> "Study":
        """The study that a notebook's parameters cell describes: pass `globals()`."""
        given = {item.name: namespace[item.name] for item in fields(Parameters) if item.name in namespace}
        if "em_iterations" in given and "angles" not in given:  # the cell was written when these two were fixed
            given |= {"angles": scanner.ANGLES, "matching_realizations": TUNING_REALIZATIONS}
        return cls(**given, **more)

    @cached_property
    def protocol(self) -> Protocol:
        return own_protocol.protocol_of(self.frame_seconds, self.plasma, self.rates)

    @cached_property
    def anatomy(self) -> Phantom:
        return load_phantom(self.phantom, self.phantom_table, self.phantom_slice)

    @cached_property
    def labels(self) -> np.ndarray:
        return coarsen(self.select(self.anatomy.labels))

    def select(self, volume: np.ndarray) -> np.ndarray:
        """The study's part of one of the phantom's volumes."""
        first = max(self.anatomy.working_slice - self.slices // 2, 0)
        return volume[first] if self.slices == 1 else volume[first : first + self.slices]

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.labels > 0, None if self.slices == 1 else (self.anatomy.thickness / (2 * PIXEL), 1, 1))

    @property
    def truth(self) -> np.ndarray:
        return self.protocol.true_ki[self.labels[self.grid.mask]]

    def voxels_of(self, name: str) -> np.ndarray:
        """Which of the brain's voxels are of a tissue or a region."""
        return np.isin(self.labels[self.grid.mask], [NAMES.index(region) for region in own_protocol.regions_of(name)])

    @property
    def fitted(self) -> slice:
        """Which of the protocol's frames are fitted."""
        return self.protocol.frames.after(self.t_star)

    @property
    def frames(self) -> Frames:
        """The frames that are fitted."""
        return self.protocol.frames[self.fitted]

    @cached_property
    def tuning(self) -> "Study":
        """The same study on other random numbers: settings are chosen there and reported here."""
        return self.vary(stream=self.stream + 1, realizations=TUNING_REALIZATIONS)

    def check(self) -> None:
        """Refuse now what would otherwise fail in the middle of the work."""
        _ = self.anatomy
        if self.scheduler:
            with connect(self.scheduler):
                pass

    def vary(self, **changes: Any) -> "Study":
        """The same study, with these parameters changed."""
        other = replace(self, **changes)
        if not any(name.startswith("phantom") for name in changes):
            other.__dict__["anatomy"] = self.anatomy
        return other

    def at_slice(self, offset: int) -> "Study":
        """The same study, so many slices higher."""
        other = self.vary()
        working = int(np.clip(self.anatomy.working_slice + offset, 0, len(self.anatomy.labels) - 1))
        other.__dict__["anatomy"] = replace(self.anatomy, working_slice=working)
        return other

    @cached_property
    def well_sampled(self) -> "Study":
        """A scanner with all the angles that the image needs, as a clinical one has, and as much blur and noise.

        Iterations and counts keep their ratio to the defaults. A quick run gets there by ordered subsets.
        """
        if self.angles >= scanner.ANGLES:
            return self.vary(angles=scanner.ANGLES)
        iterations = max(round(self.em_iterations * WELL_SAMPLED["em_iterations"] / Parameters.em_iterations), 1)
        counts = max(round(self.count_scale * WELL_SAMPLED["count_scale"] / Parameters.count_scale, 12), 1e-4)
        sampled = self.vary(angles=scanner.ANGLES, em_iterations=iterations, count_scale=counts)
        if self.quick and not self.reconstruction:
            return sampled.vary(reconstruction=_osem_like(iterations))
        return sampled

    def at_most(self, realizations: int, quick: int) -> "Study":
        """With no more realizations than these, and the three frames that an automatic α needs."""
        count = quick if self.quick else max(min(self.realizations, realizations), quick)
        return self.vary(realizations=count, t_star=min(self.t_star, self.protocol.frames.start[-3]))

    @cached_property
    def whole_brain(self) -> "Study":
        """All slices, or a slab in a quick run."""
        osem = _osem_like(self.em_iterations)
        return self.vary(slices=16 if self.quick else 1000, realizations=min(self.realizations, 2), reconstruction=osem)

    def seeds(self, *purpose: int) -> list[np.random.SeedSequence]:
        keys = [(self.stream, *purpose, realization) for realization in range(self.realizations)]
        return [np.random.SeedSequence(self.seed, spawn_key=key) for key in keys]

    def map(self, function: Callable[..., T], tasks: Sequence[tuple], label: str, prefer: str = "threads") -> list[T]:
        return cached_map(function, tasks, label, self.jobs, self.scheduler, prefer)

    def activity(self, code: str) -> np.ndarray:
        """The true fitted frames, in kBq/mL."""
        return self.protocol.region_curves(self.frames, Case.of(code).reversible)[:, self.labels]

    def curves(self, code: str) -> np.ndarray:
        """Reconstructed curves of shape (realizations, frames, voxels); one realization if there is no noise."""
        case = Case.of(code)
        seeds = self.seeds(SINOGRAM_NOISE, case.reversible) if case.poisson else [None]
        size = max(LANES // len(self.frames), 1) if self.slices == 1 else 1
        method = self.reconstruction or scanner.Reconstruction(self.em_iterations)
        shared = (self.activity(code), self.count_scale * self.frames.duration, method, self.grid.mask)
        tasks = [(*shared, seeds[first : first + size], self.angles) for first in range(0, len(seeds), size)]
        return np.concatenate(self.map(reconstruct, tasks, f"Reconstructing {code}"))

    def fits(self, code: str, weights: Weights = measured_weights) -> list[PatlakFit]:
        """The voxel-wise fit of each realization, by default with the paper's weights."""
        return self.fits_of(self.curves(code), code, weights)

    def fits_of(self, curves: np.ndarray, code: str, weights: Weights = measured_weights) -> list[PatlakFit]:
        """The same for reconstructed curves that are at hand."""
        case, fits = Case.of(code), []
        for index, seed in enumerate(self.seeds(INPUT_NOISE)[: None if case.random else 1]):
            rng = np.random.default_rng(seed)
            design = self.protocol.noisy_design(self.fitted, case.input_cv, self.input_noise, self.grid.size, rng)
            own = curves[index % len(curves)]
            fits.append(fit_patlak(own, design, weights(own, self.frames)))
        return fits

    def maps(self, code: str, alpha: float | None = None, methods: Sequence[str] = METHODS) -> dict[str, np.ndarray]:
        """For each method, Ki of shape (realizations, voxels)."""
        fits, alpha = self.fits(code), alpha or self.strength_of(code)
        shared = (self.grid.mask, self.grid.spacing, methods, alpha)
        tasks = [(fits[first : first + 10], *shared) for first in range(0, len(fits), 10)]
        return dict(zip(methods, np.concatenate(self.map(estimate, tasks, f"Fitting {code}"), axis=1), strict=True))

    @cached_property
    def strength(self) -> float:
        """The α of case +4+. Unless it is a number, it lowers TV as the paper does; or, if 'auto', it asks the data."""
        if not isinstance(self.alpha, str):
            return self.alpha
        if self.alpha == "auto":
            return float(f"{np.median([choose_alpha(fit, self.grid).alpha for fit in self._matching('+4+')]):.2g}")
        return self.matched_alpha("+4+")

    def strength_of(self, code: str) -> float:
        """With 'two' strengths, the cases without Poisson noise share one of their own."""
        if self.alpha == "two" and not Case.of(code).poisson:
            return self.matched_alpha("000")
        return self.strength

    def matched_alpha(self, code: str) -> float:
        """The α that leaves the published share of plain Patlak's total variation. No error enters it."""
        paper = published().tv_mean[code]
        task = (self._matching(code), self.grid.mask, self.grid.spacing, paper["tv"] / paper["patlak"])
        return self.map(match_alpha, [task], "Matching α")[0]

    def _matching(self, code: str) -> list[PatlakFit]:
        return self.tuning.vary(input_noise="per_voxel", realizations=self.matching_realizations).fits(code)


MEANINGS = {item.name: item.metadata["meaning"] for item in fields(Study)}
Study.__doc__ = f"{Study.__doc__}".rstrip() + "".join(f"\n        {name}: {text}." for name, text in MEANINGS.items())


def _osem_like(mlem_iterations: int) -> scanner.Reconstruction:
    """Ordered subsets give MLEM's images in an eighth of the time."""
    return scanner.Reconstruction(math.ceil(mlem_iterations / 8), 8)


def sinograms(
    activity: np.ndarray, gain: np.ndarray, seed: np.random.SeedSequence | None, angles: int = scanner.ANGLES
) -> np.ndarray:
    """Counts for frames of activity: `gain` per kBq/mL and pixel along a ray, with Poisson noise if there is a seed."""
    return counted(scanner.projector(activity.shape[-1], angles).forward(activity.astype(np.float32)), gain, seed)


def reconstruct(
    activity: np.ndarray,
    gain: np.ndarray,
    method: scanner.Reconstruction,
    mask: np.ndarray,
    seeds: list[np.random.SeedSequence | None],
    angles: int = scanner.ANGLES,
) -> np.ndarray:
    """Curves of shape (seeds, frames, voxels). One projection serves all seeds."""
    sums = scanner.projector(activity.shape[-1], angles).forward(activity.astype(np.float32))
    counts = np.concatenate([counted(sums, gain, seed) for seed in seeds])
    del sums
    images = method(counts, activity.shape[-1]).reshape(len(seeds), *activity.shape)
    return np.ascontiguousarray(images[..., mask] / gain[:, None], dtype=np.float32)


def estimate(
    fits: list[PatlakFit], mask: np.ndarray, spacing: np.ndarray, methods: Sequence[str], alpha: float
) -> np.ndarray:
    grid = Grid(mask, spacing)
    return np.array([[paper_estimate(fit, grid, method, alpha) for fit in fits] for method in methods])


def match_alpha(fits: list[PatlakFit], mask: np.ndarray, spacing: np.ndarray, ratio: float) -> float:
    """The α, to two digits, at which TV-Patlak leaves `ratio` of plain Patlak's total variation."""
    grid = Grid(mask, spacing)
    target = ratio * sum(grid.total_variation(fit.ki) for fit in fits)

    @lru_cache
    def excess(exponent: float) -> float:
        return sum(grid.total_variation(paper_estimate(fit, grid, "tv", 10**exponent)) for fit in fits) - target

    low = high = -2.0
    while excess(low) > 0:
        low -= 0.5
    while excess(high) < 0:
        high += 0.5
    return float(f"{10 ** brentq(excess, low, high, xtol=1e-3):.2g}")
