"""A simulated experiment. It checks its parameters, chooses the subjects, and hands them to a comparison."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tvpatlak._shared.constants import METHODS
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.options import about_each
from tvpatlak._shared.own_code.worker import last_lines
from tvpatlak._shared.workers import connect
from tvpatlak.estimators.methods.method import Method
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.experiment import matching, sweep, tuning
from tvpatlak.experiment.comparison import Comparison
from tvpatlak.experiment.methods import methods_of, takes_alpha
from tvpatlak.experiment.outcomes import Trial
from tvpatlak.experiment.phantoms import KINDS, MEANINGS, Body, Head, Labels, kind_of, setup_of
from tvpatlak.experiment.setup import Setup
from tvpatlak.patlak import PatlakFit
from tvpatlak.simulation.own_protocol import checked_rates
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.simulation.subjects import Subject
from tvpatlak.tv.grid import Grid

RUN_OF_A_METHOD, RUNS_OF_A_MATCH = 0.1, 10  # the work of a run, in scans; and the runs of TV that matching α takes
COLUMNS = {"noise": "scan_noise"}  # in a table, a varied parameter must not have the name of a measure


@dataclass(frozen=True, init=False, repr=False)
class Study:
    __doc__ = """A simulated experiment: the paper's, or yours if you change its parameters. `compare` runs it.

    `phantom` may also be 'head', a realistic head in a clinical scanner, or 'body', a body with tumours.

        study = tvpatlak.Study(realizations=20, alpha="auto", rates={"white matter": (0.04, 0.11, 0.03, 0.006)})
        table = study.compare(["patlak", "tv", my_function], cases=["00+", "+4+"], vary={"t_star": [10, 15]})

    Every realization has its own random numbers, so results do not depend on how the work is shared out. Cases with
    the same k4 share their sinogram noise. A value that cannot be used raises `InputError` at once.

    Args:""" + "".join(f"\n        {name}: {text}." for name, text in MEANINGS.items())

    setup: Setup

    def __init__(self, phantom: Any = "icbm152", **parameters: Any) -> None:
        object.__setattr__(self, "setup", setup_of({"phantom": phantom, **parameters}))

    def __getattr__(self, name: str) -> Any:
        """A parameter, or what the phantom's own class makes of them, such as the `protocol`."""
        if name == "setup":  # it is asked for while a study is being unpickled
            raise AttributeError(name)
        return getattr(self.setup, name)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={value!r}' for name, value in self.changed.items())})"

    def _repr_html_(self) -> str:
        rows = [(name, sweep.label(value), MEANINGS[name]) for name, value in self.parameters.items()]
        return pd.DataFrame(rows, columns=["Parameter", "Value", "Meaning"]).to_html(index=False)

    @classmethod
    def of(cls, cell: Mapping[str, Any]) -> "Study":
        """The study that a notebook's parameters cell describes: pass `globals()`.

        A cell may list the parameters of every kind of phantom. Those that this one lacks must be at their defaults.
        """
        own = about_each(kind_of(cell.get("phantom")))
        idle = {item.name: item.default for kind in KINDS for item in fields(kind) if item.name not in own}
        given = {name: cell[name] for name in MEANINGS if name in cell}
        return cls(**{name: value for name, value in given.items() if name not in idle or value != idle[name]})

    @property
    def parameters(self) -> dict[str, Any]:
        return {item.name: getattr(self.setup, item.name) for item in fields(self.setup)}

    @property
    def changed(self) -> dict[str, Any]:
        """The parameters that are not at the phantom's defaults."""
        defaults: dict[str, Any] = {item.name: item.default for item in fields(self.setup)} | {"rates": {}}
        return {name: value for name, value in self.parameters.items() if value != defaults[name]}

    def vary(self, **changes: Any) -> "Study":
        """The same study, with these parameters changed. Another phantom brings its own defaults."""
        return Study(**self.changed | changes)

    def compare(
        self, methods: Any = METHODS, cases: Sequence[str] | None = None, vary: Mapping[str, Sequence] | None = None
    ) -> pd.DataFrame:
        """Run methods on the same simulated scans, and measure their errors as the paper's Table 3 does.

        Args:
            methods: names of ours, such as 'tv' or 'joint' (docs/experiment.md has them all), functions, or
                'file.py:function'. A dictionary gives each a name. A function takes a scan, which
                `help(tvpatlak.SimulatedScan)` describes, and returns Ki in 1/min as an image like `scan.patlak`. A
                method may have settings, as in {"method": mine, "patch": 3, "tune": {"h": [1, 2, 4]}}. Those under
                `tune` are chosen on separate noise.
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
        if len({type(study.setup) for study in studies}) > 1:
            raise InputError("vary mixes kinds of phantom, whose errors cannot be compared. Run each by itself.")
        labels = sweep.labelled(
            [{COLUMNS.get(name, name): getattr(one, name) for name in vary or {}} for one in studies]
        )
        chosen = methods_of(methods, studies[0].method_defaults)
        for study, method in product(studies, chosen):
            study._check_method(method)
        settings = product(studies[0].cases(cases), zip(labels, studies, strict=True))
        trials = [(study, study._trial(case, varied)) for case, (varied, study) in settings]
        sweep.check_size(sum(study._work(trial, chosen, contrast) for study, trial in trials))
        cautions = list(dict.fromkeys(warning for study in studies for warning in study.setup.warnings))
        return Comparison(chosen, [trial for _, trial in trials], self.setup, cautions, contrast)

    def combinations(self, vary: Mapping[str, Sequence] | None) -> list["Study"]:
        """The study under each combination of the values of these parameters."""
        # Another phantom's parameters pass here, to be refused below with the reason.
        asked = vary if isinstance(vary, Mapping) else {}
        changes = sweep.combinations(vary, [name for name in MEANINGS if name in self.parameters or name in asked])
        for change in changes:
            if "rates" in change:  # on top of the study's own
                change["rates"] = self.rates | checked_rates(change["rates"], self.tissues)
        return [self.vary(**change) for change in changes]

    def comparison_on(
        self, subjects: Mapping[str, Subject], methods: Any, *, contrast: bool = True, tune_on: Subject | None = None
    ) -> Comparison:
        """A comparison on subjects that you describe yourself, such as heads that move. Their names are the cases.

        Settings are chosen on the subject `tune_on`. Unless it is given an α, TV lets each scan choose.
        """
        chosen = methods_of(methods)
        if tune_on is None and (tuned := [method.name for method in chosen if method.candidates]):
            raise InputError(
                f"Method '{tuned[0]}' is tuned, and these subjects have no separate noise. Fix its settings."
            )
        trials = [Trial(name, {}, [one], tune_on or one, lambda: "auto", "pooled") for name, one in subjects.items()]
        return Comparison(chosen, trials, self.setup, [], contrast)

    def scan(self, case: str | None = None) -> SimulatedScan:
        """The first scan that a method would be given, to try one out."""
        return self.simulator(case).batches()[0].scans()[0]

    def simulator(self, case: str | None = None) -> Any:
        """What makes the scans of one case, or of the first head or body: `simulator().scans()` has them all."""
        (code,) = self.cases(case)
        return self.subjects_of(code)[0]

    def fits(self, case: str | None = None) -> list[PatlakFit]:
        """The plain fit of each of those scans."""
        return [scan.fit for scan in self.simulator(case).scans()]

    @cached_property
    def grid(self) -> Grid:
        return self.simulator().reference().grid

    @cached_property
    def truth(self) -> np.ndarray:
        """The true Ki in the mask. If there are several subjects, it is that of the first."""
        return self.simulator().reference().ki

    @cached_property
    def tuning(self) -> "Study":
        """The same study on other random numbers: settings are chosen there and reported here."""
        other = self.setup.for_tuning()
        return self.vary(stream=other.stream, realizations=other.realizations)

    def strength(self, case: str = matching.NOISIEST) -> float:
        """The α of this case of a label phantom. If each scan chooses its own, it is a typical one."""
        assert isinstance(self.setup, Labels)
        return matching.strength(self.setup, case)

    def at_most(self, realizations: int, quick: int) -> "Study":
        """The study as Part II runs it: with pooled weights, fewer realizations, and three frames for an automatic α.

        A quick run takes ordered subsets, which give MLEM's images in an eighth of the time.
        """
        count = quick if self.quick else max(min(self.realizations, realizations), quick)
        t_star = min(self.t_star, self.protocol.frames.start[-3])
        osem = Reconstruction(math.ceil(self.em_iterations / 8), 8) if self.quick else None
        return self.vary(realizations=count, t_star=t_star, reconstruction=osem, weights="pooled", alpha="auto")

    def check(self) -> None:
        """Refuse now what would otherwise fail in the middle of the work."""
        self.vary(realizations=1).simulator()
        if self.scheduler:
            with connect(self.scheduler):
                pass

    def _trial(self, case: str, varied: Mapping[str, Any]) -> Trial:
        alpha = partial(self.strength, case) if self.alpha in matching.RULES else lambda: self.alpha
        return Trial(case, varied, self.subjects_of(case), self.tuning.simulator(case), alpha, self.weights)

    def _check_method(self, method: Method) -> None:
        if method.needs_three or (takes_alpha(method) and self.alpha == "auto"):
            self.check_fitted(method.name)
        if method.starts_from == "counts" and isinstance(self.setup, Body):
            raise InputError(f"Method '{method.name}' starts from sinograms, and the body has none. Leave it out.")
        if not method.own and method.fixed.get("guide") == "mr" and not isinstance(self.setup, Head):
            raise InputError(f"Method '{method.name}' has a guide, and only the head has an MR image. Leave it out.")

    def _work(self, trial: Trial, methods: Sequence[Method], contrast: bool) -> float:
        """The work of one trial, counted in scans like the paper's."""
        scans: float = sum(len(subject.draws) for subject in trial.subjects)
        if contrast and trial.simulator.without_lesions():
            scans *= 2
        if runs := sum(map(tuning.runs_needed, methods)):  # they are repeated for the curves of bias against noise
            scans += self.tuning_draws * (1 + 2 * RUN_OF_A_METHOD * runs)
        if self.alpha in matching.RULES and any(map(takes_alpha, methods)):
            scans += self.matching_realizations * (1 + RUN_OF_A_METHOD * RUNS_OF_A_MATCH)
        return scans * trial.simulator.cost
