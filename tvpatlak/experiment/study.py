"""The Monte Carlo study: from labels, through the scanner, to maps of Ki."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial, wraps
from itertools import cycle, product
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tvpatlak._shared import progress
from tvpatlak._shared.cache import cached_map
from tvpatlak._shared.constants import METHODS
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.own_code.pool import last_lines
from tvpatlak._shared.workers import connect
from tvpatlak.estimators import tomography
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.table import Method
from tvpatlak.experiment import kinds, sweep, tuning
from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.methods import methods_of
from tvpatlak.experiment.outcomes import Trial
from tvpatlak.experiment.parameters import Parameters
from tvpatlak.experiment.setup import Setup
from tvpatlak.frames import Frames
from tvpatlak.methods import paper_estimate
from tvpatlak.patlak import PatlakFit, fit_patlak, measured_weights
from tvpatlak.simulation import own_protocol, scanner
from tvpatlak.simulation.anatomy import load_phantom
from tvpatlak.simulation.phantom import PIXEL, Phantom
from tvpatlak.simulation.protocol import Case, published
from tvpatlak.simulation.regions import NAMES, coarsen
from tvpatlak.simulation.simulator import Simulator
from tvpatlak.simulation.subjects import Subject
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.strength import choose_alpha

T = TypeVar("T")
Weights = Callable[[np.ndarray, Frames], np.ndarray]
TUNING_REALIZATIONS = 4
RUN_OF_A_METHOD, RUNS_OF_A_MATCH = 0.1, 10  # the work of a run, in scans; and the runs of TV that matching α takes
WELL_SAMPLED = {"angles": tomography.ANGLES, "em_iterations": 50, "count_scale": 0.17}
COLUMNS = {"noise": "scan_noise"}  # in a table, a varied parameter must not have the name of a measure
SINOGRAM_NOISE, INPUT_NOISE = range(2)


@dataclass(frozen=True, repr=False)
class Study(Setup):
    """A simulated experiment: the paper's, or yours if you change its parameters. `compare` runs it.

    `phantom` may also be 'head', a realistic head in a clinical scanner, or 'body', a body with tumours.

        study = tvpatlak.Study(realizations=20, alpha="auto", rates={"white matter": (0.04, 0.11, 0.03, 0.006)})
        table = study.compare(["patlak", "tv", my_function], cases=["00+", "+4+"], vary={"t_star": [10, 15]})

    Every realization has its own random numbers, so results do not depend on how the work is shared out. Cases with
    the same k4 share their sinogram noise. A value that cannot be used raises `InputError` at once.

    Args:
    """

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        defaults = Study(self.phantom).parameters | {"phantom": Parameters.phantom}
        changed = [f"{name}={value!r}" for name, value in self.parameters.items() if value != defaults[name]]
        return f"Study({', '.join(changed)})"

    def _repr_html_(self) -> str:
        rows = [(name, sweep.label(value), MEANINGS[name]) for name, value in self.parameters.items()]
        rows = [(name, "–" if kinds.lacks(self.kind, name) else value, text) for name, value, text in rows]
        return pd.DataFrame(rows, columns=["Parameter", "Value", "Meaning"]).to_html(index=False)

    @property
    def parameters(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def compare(
        self, methods: Any = METHODS, cases: Sequence[str] | None = None, vary: Mapping[str, Sequence] | None = None
    ) -> pd.DataFrame:
        """Run methods on the same simulated scans, and measure their errors as the paper's Table 3 does.

        Args:
            methods: names of ours (patlak, tv, gaussian, median, best_gaussian, joint, hypr_lr, nonlocal_means,
                direct, kernel, direct_kernel), functions, or 'file.py:function'. A dictionary gives each a name. A
                function takes a scan, which `help(tvpatlak.SimulatedScan)` describes, and returns Ki in 1/min as an
                image like `scan.patlak`. A method may have settings, as in
                {"method": mine, "patch": 3, "tune": {"h": [1, 2, 4]}}. Those under `tune` are chosen on separate noise.
            cases: codes such as '+4+', or 'paper' for the seven of its table. By default, the study's `case`.
            vary: parameters of the study, each with a list of values. All combinations run.

        Returns:
            A row for each case, combination and method. `bias` and `abs_error` are the means of the relative error and
            of its size, and `deviation` and `abs_deviation` their mean deviations. `tv_mean` and `tv_std` are of a
            map's total variation. `over_10` and `over_15` count a map's voxels that are off by over 10% and 15%.
            `rmse`, `noise` and `rms_bias` are shares of the mean true Ki. A head or a body adds the `contrast` and the
            detectability `d` of each kind of lesion. Each measure has its Monte Carlo standard error, as
            `<measure>_se`.
        """
        comparison = self.comparison(methods, cases, vary)
        for warning in comparison.warnings:
            warnings.warn(warning, stacklevel=2)
        for name, text in comparison.printed.items():
            print(f"Method '{name}' printed this last. `comparison(...).printed` would hold all of it.")
            print(*last_lines(text), sep="\n")
        return comparison.table

    def comparison(
        self,
        methods: Any = METHODS,
        cases: Sequence[str] | None = None,
        vary: Mapping[str, Sequence] | None = None,
        *,
        contrast: bool = True,
    ) -> Comparison:
        """As `compare`, with the maps, the regions and the paired differences too. It runs when first asked.

        Contrast is measured against a second scan without the lesions. `contrast=False` saves that half of the work.
        """
        studies = self.combinations(vary)
        labels = sweep.labelled(
            [{COLUMNS.get(name, name): getattr(study, name) for name in vary or {}} for study in studies]
        )
        if len({study.kind.name for study in studies}) > 1:
            raise InputError("vary mixes kinds of phantom, whose errors cannot be compared. Run each by itself.")
        chosen = methods_of(methods, as_fit_does=studies[0].kind is not kinds.LABELS)
        for study, method in product(studies, chosen):
            study._check_method(method)
        settings = list(product(studies[0]._cases(cases), zip(labels, studies, strict=True)))
        sweep.check_size(sum(study._work(code, chosen, contrast) for code, (_, study) in settings))
        trials = [study._trial(code, varied, chosen) for code, (varied, study) in settings]
        cautions = list(dict.fromkeys(warning for study in studies for warning in study._warnings(chosen)))
        return Comparison(chosen, trials, cautions, self.jobs, self.scheduler, contrast, self.quick)

    def combinations(self, vary: Mapping[str, Sequence] | None) -> list["Study"]:
        """The study under each combination of the values of these parameters."""
        asked = vary if isinstance(vary, Mapping) else {}  # another phantom's are refused below, with the reason
        changes = sweep.combinations(vary, [one for one in MEANINGS if one in asked or not kinds.lacks(self.kind, one)])
        for change in changes:
            if "rates" in change:  # on top of the study's own
                change["rates"] = self.rates | own_protocol.checked_rates(change["rates"], self.kind.tissues)
        return [self.vary(**change) for change in changes]

    def comparison_on(self, subjects: Mapping[str, Subject], methods: Any, *, contrast: bool = True) -> Comparison:
        """A comparison on subjects that you describe yourself, such as heads that move. Their names are the cases."""
        chosen = methods_of(methods, as_fit_does=True)
        if tuned := [method.name for method in chosen if method.candidates]:
            raise InputError(
                f"Method '{tuned[0]}' is tuned, and these subjects have no separate noise. Fix its settings."
            )
        trials = [Trial(name, {}, [one], one, lambda: "auto", chosen, "pooled") for name, one in subjects.items()]
        return Comparison(chosen, trials, [], self.jobs, self.scheduler, contrast, self.quick)

    def scan(self, case: str | None = None) -> SimulatedScan:
        """The first scan that a method would be given, to try one out."""
        return self.simulator(case).batches()[0].scans()[0]

    def simulator(self, code: str | None = None) -> Any:
        """What makes the scans of one case, or of the first head or body: `simulator().scans()` has them all."""
        (code,) = self._cases(code)
        return self._subjects(code)[0]

    def _cases(self, given: Any) -> list[str]:
        if self.kind is kinds.LABELS:
            return sweep.cases_of(self.case if given is None else given)
        if given is not None and list(np.atleast_1d(given)) not in (["auto"], [self.phantom]):
            raise InputError(f"cases belongs to a label phantom, and the phantom is {self.kind.name}. Leave it out.")
        return [self.phantom]

    def _subjects(self, code: str) -> list[Subject]:
        if self.kind is not kinds.LABELS:
            from tvpatlak.experiment.volumes import subjects_of  # which Part I need not wait for

            return subjects_of(self)
        case = Case.of(code)
        seeds = zip(self.seeds(SINOGRAM_NOISE, case.reversible), self.seeds(INPUT_NOISE), strict=True)
        simulator = Simulator(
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
            t_end=self.t_end,
            weights=self.weights,
        )
        return [simulator]

    def _trial(self, code: str, varied: Mapping[str, Any], methods: Sequence[Method]) -> Trial:
        alpha = partial(self._alpha, code)
        return Trial(code, varied, self._subjects(code), self.tuning.simulator(code), alpha, methods, self.weights)

    def _check_method(self, method: Method) -> None:
        is_automatic = method.takes_alpha and self.kind is not kinds.LABELS and isinstance(self.alpha, str)
        self._check_fitted(method.name if method.needs_three or is_automatic else "")
        if method.starts_from == "counts" and self.kind is kinds.BODY:
            raise InputError(f"Method '{method.name}' starts from sinograms, and the body has none. Leave it out.")
        if method.fixed.get("guide") and self.kind is not kinds.HEAD:
            raise InputError(f"Method '{method.name}' has a guide, and only the head has an MR image. Leave it out.")

    def _work(self, code: str, methods: Sequence[Method], contrast: bool) -> float:
        """The work of one trial, counted in scans like the paper's."""
        one = self.vary(realizations=1).simulator(code)
        scans: float = self.subjects * self.realizations if one.is_random else 1
        if contrast and one.without_lesions():
            scans *= 2
        if runs := sum(map(tuning.runs_needed, methods)):  # they are repeated for the curves of bias against noise
            scans += self.tuning.realizations * (1 + 2 * RUN_OF_A_METHOD * runs)
        is_matched = self.kind is kinds.LABELS and self.alpha in ("two", "matched", "shared")
        if is_matched and any(method.takes_alpha for method in methods):
            scans += self.matching_realizations * (1 + RUN_OF_A_METHOD * RUNS_OF_A_MATCH)
        return scans * one.cost

    def _alpha(self, code: str) -> float | str:
        """The α of the method `tv`. With 'auto', the default in a head or a body, each scan chooses its own."""
        is_automatic = self.alpha == "auto" or (self.alpha == "two" and self.kind is not kinds.LABELS)
        return "auto" if is_automatic else self.strength_of(code)

    def _warnings(self, methods: Sequence[Method]) -> list[str]:
        absent = [name for name in self.rates if self.kind is kinds.LABELS and not self.voxels_of(name).any()]
        unused = [f"The rates of '{name}' are not used, since the phantom's slice has none of it." for name in absent]
        if self.t_end is not None and self.t_end > self.protocol.frames.end[-1] + 1:
            unused.append(f"t_end is {self.t_end:g} min, after the last frame. For a longer scan, give frame_seconds.")
        return [*self.protocol.warnings, *unused]

    @classmethod
    def of(cls, namespace: Mapping[str, Any], **more: Any) -> "Study":
        """The study that a notebook's parameters cell describes: pass `globals()`, and any further parameters.

        A cell may list the parameters of every kind of phantom. Those that this one lacks must be at their defaults.
        """
        given = {item.name: namespace[item.name] for item in fields(Parameters) if item.name in namespace} | more
        defaults: dict[str, Any] = {item.name: item.default for item in fields(cls)}
        return cls(**defaults | given)

    @cached_property
    def anatomy(self) -> Phantom:
        if self.kind is not kinds.LABELS:
            raise InputError(f"That needs a label phantom, and this is {self.kind.name}. Use comparison() or scan().")
        return load_phantom(self.phantom, self.phantom_table, self.phantom_slice)

    @cached_property
    def labels(self) -> np.ndarray:
        return coarsen(self.select(self.anatomy.labels))

    def select(self, volume: np.ndarray) -> np.ndarray:
        """The slices of one of the phantom's volumes that this study scans."""
        first = max(self.anatomy.working_slice - self.slices // 2, 0)
        return volume[first] if self.slices == 1 else volume[first : first + self.slices]

    @cached_property
    def grid(self) -> Grid:
        if self.kind is not kinds.LABELS:
            return self.simulator().reference().grid
        return Grid(self.labels > 0, None if self.slices == 1 else (self.anatomy.thickness / (2 * PIXEL), 1, 1))

    @property
    def truth(self) -> np.ndarray:
        """The true Ki in the mask. If there are several subjects, it is that of the first."""
        if self.kind is not kinds.LABELS:
            return self.simulator().reference().ki
        return self.protocol.true_ki[self.labels[self.grid.mask]]

    def voxels_of(self, name: str) -> np.ndarray:
        """Which of the brain's voxels belong to this tissue or region."""
        return np.isin(self.labels[self.grid.mask], [NAMES.index(region) for region in own_protocol.regions_of(name)])

    @property
    def fitted(self) -> slice:
        """Which of the protocol's frames are fitted."""
        return self.protocol.frames.until(self.t_end).after(self.t_star)

    @property
    def frames(self) -> Frames:
        """The frames that are fitted."""
        return self.protocol.frames[self.fitted]

    @cached_property
    def tuning(self) -> "Study":
        """The same study on other random numbers: settings are chosen there and reported here."""
        count = TUNING_REALIZATIONS if self.kind is kinds.LABELS else 1  # a volume has voxels enough
        return self.vary(stream=self.stream + 1, realizations=count)

    def check(self) -> None:
        """Refuse now what would otherwise fail in the middle of the work."""
        self.vary(realizations=1).simulator()
        if self.scheduler:
            with connect(self.scheduler):
                pass

    def vary(self, **changes: Any) -> "Study":
        """The same study, with these parameters changed."""
        kind = kinds.kind_of(changes.get("phantom", self.phantom))
        kinds.refuse_foreign(kind, [name for name, value in changes.items() if value is not None])
        if kind is not self.kind:  # the old phantom's defaults give way to those of the new one
            changes = {name: None for name, own in self.kind.defaults.items() if getattr(self, name) == own} | changes
        other = replace(self, **changes)
        if kind is kinds.LABELS and not any(name.startswith("phantom") for name in changes):
            other.__dict__["anatomy"] = self.anatomy
        return other

    def at_slice(self, offset: int) -> "Study":
        """The same study, on the slice that lies `offset` slices higher."""
        other = self.vary()
        working = int(np.clip(self.anatomy.working_slice + offset, 0, len(self.anatomy.labels) - 1))
        other.__dict__["anatomy"] = replace(self.anatomy, working_slice=working)
        return other

    @property
    def hastened(self) -> "Study":
        """The same study, which in a quick run uses ordered subsets in place of MLEM."""
        if self.quick and not self.reconstruction:
            return self.vary(reconstruction=_osem_like(self.em_iterations))
        return self

    def at_most(self, realizations: int, quick: int) -> "Study":
        """The same study with at most this many realizations, and the three frames that an automatic α needs."""
        count = quick if self.quick else max(min(self.realizations, realizations), quick)
        return self.vary(realizations=count, t_star=min(self.t_star, self.protocol.frames.start[-3]))

    def map(self, function: Callable[..., T], tasks: Sequence[tuple], label: str, prefer: str = "threads") -> list[T]:
        return cached_map(function, tasks, label, self.jobs, self.scheduler, prefer)

    def activity(self, code: str) -> np.ndarray:
        """The true fitted frames, in kBq/mL."""
        return self.protocol.region_curves(self.frames, Case.of(code).reversible)[:, self.labels]

    def curves(self, code: str) -> np.ndarray:
        """Reconstructed curves of shape (realizations, frames, voxels); one realization if there is no noise."""
        Case.of(code)
        simulator = self._simulator(code[0] + "0" + code[2])  # cases that differ in their input share their frames
        tasks = [(batch,) for batch in replace(simulator, input_noise="", weights="").batches()]
        return np.concatenate(self.map(Simulator.curves, tasks, f"Reconstructing {code}"))

    def fits(self, code: str, weights: Weights = measured_weights) -> list[PatlakFit]:
        """The voxel-wise fit of each realization, by default with the paper's weights."""
        return self.fits_of(self.curves(code), code, weights)

    def fits_of(self, curves: np.ndarray, code: str, weights: Weights = measured_weights) -> list[PatlakFit]:
        """The voxel-wise fit of each realization, from curves that have been reconstructed already."""
        designs = self._simulator(code).designs()
        pairs = zip(cycle(curves), designs, strict=False)
        return [fit_patlak(own, design, weights(own, self.frames)) for own, design in pairs]

    def _simulator(self, code: str) -> Simulator:
        """The simulator of one case. Part I needs only the fitted frames, so only their noise is drawn."""
        _ = self.anatomy  # raises an error unless the phantom is a label volume
        return replace(self.simulator(code), noise_from=self.t_star)

    def maps(self, code: str, alpha: float | None = None, methods: Sequence[str] = METHODS) -> dict[str, np.ndarray]:
        """For each method, Ki of shape (realizations, voxels). All scans get one α, which is the study's `strength`."""
        if self.alpha == "auto" and alpha is None and "tv" in methods and not progress.is_batch():
            warnings.warn(
                "maps gives all scans the median of the automatic α, whereas compare lets each scan choose. Set alpha "
                "to 'shared' to have the median in both, or take comparison().maps.",
                stacklevel=2,
            )
        fits, alpha = self.fits(code), alpha or self.strength_of(code)
        shared = (self.grid.mask, self.grid.spacing, methods, alpha)
        tasks = [(fits[first : first + 10], *shared) for first in range(0, len(fits), 10)]
        return dict(zip(methods, np.concatenate(self.map(estimate, tasks, f"Fitting {code}"), axis=1), strict=True))

    @cached_property
    def strength(self) -> float:
        """The α of case +4+.

        Unless it is a number, it lowers TV as the paper does; or it is the median automatic one.
        """
        if not isinstance(self.alpha, str):
            return self.alpha
        if self.alpha in ("auto", "shared"):
            return float(f"{np.median([choose_alpha(fit, self.grid).alpha for fit in self._matching('+4+')]):.2g}")
        return self.matched_alpha("+4+")

    def strength_of(self, code: str) -> float:
        """The α of this case. With 'two' strengths, the cases without Poisson noise share one of their own."""
        if self.alpha == "two" and not Case.of(code).poisson:
            return self.matched_alpha("000")
        return self.strength

    def matched_alpha(self, code: str) -> float:
        """The α that leaves the published share of plain Patlak's total variation. It never sees the truth."""
        paper = published().tv_mean[code]
        task = (self._matching(code), self.grid.mask, self.grid.spacing, paper["tv"] / paper["patlak"])
        return self.map(match_alpha, [task], "Matching α")[0]

    def _matching(self, code: str) -> list[PatlakFit]:
        return self.tuning.vary(input_noise="per_voxel", realizations=self.matching_realizations).fits(code)


def _strictly(create: Callable[..., None]) -> Callable[..., None]:
    """A parameter of another phantom is refused even at its default, unless all are given, as they are by `replace`."""

    @wraps(create)
    def checked(study: Study, *positional: Any, **given: Any) -> None:
        if len(given) < len(fields(Study)):
            kind = kinds.kind_of(given.get("phantom", next(iter(positional), "")))
            kinds.refuse_foreign(kind, [name for name, value in given.items() if value is not None])
        create(study, *positional, **given)

    return checked


Study.__init__ = _strictly(Study.__init__)  # type: ignore[method-assign]
MEANINGS = {item.name: item.metadata["meaning"] for item in fields(Study)}
Study.__doc__ = f"{Study.__doc__}".rstrip() + "".join(f"\n        {name}: {text}." for name, text in MEANINGS.items())


def _osem_like(mlem_iterations: int) -> scanner.Reconstruction:
    """The reconstruction by ordered subsets that gives MLEM's images in an eighth of the time."""
    return scanner.Reconstruction(math.ceil(mlem_iterations / 8), 8)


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
