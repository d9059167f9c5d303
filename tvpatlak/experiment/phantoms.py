"""The three kinds of phantom: the parameters that each has, and the subjects that those describe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.options import Range, about_each, check_names, option
from tvpatlak.estimators.methods.method import Settings
from tvpatlak.estimators.methods.of_fit import BETA, SOLVERS
from tvpatlak.experiment import sweep
from tvpatlak.experiment.setup import FRAMES, WEIGHTS, Setup
from tvpatlak.frames import ROUNDING
from tvpatlak.kinetics import Rates
from tvpatlak.simulation import hour, own_protocol
from tvpatlak.simulation.anatomy import load_phantom
from tvpatlak.simulation.phantom import VOXEL, Phantom
from tvpatlak.simulation.protocol import FRAME_SECONDS, Case
from tvpatlak.simulation.regions import NAMES, REGIONS, TISSUES, coarsen
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.simulation.simulator import PAPERS_ANGLES, PAPERS_ITERATIONS, Simulator
from tvpatlak.simulation.subjects import Subject
from tvpatlak.simulation.volumes import LESIONS_SLAB, ImagedBody, ScannedHead
from tvpatlak.tv.newton import PAPERS_BETA

SINOGRAM_STREAM, INPUT_STREAM, BODY_STREAM, HEAD_STREAM = 0, 1, 8, 9  # keep these random numbers apart
VOXELS = "of a head or a body, in mm; None for 2.5 or 4"
ALPHAS = "TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two"
CASES = "k₄ (0 or +), input noise (0 to 4, in steps of 5%) and Poisson noise (0 or +)"


def _checked_case(given: Any) -> str:
    Case.of(given)
    return given


def _checked_reconstruction(given: Any) -> Reconstruction:
    if not isinstance(given, Reconstruction):
        raise InputError(f"reconstruction is {given!r}. Give a simulation.scanner.Reconstruction.")
    return given


@dataclass(frozen=True, kw_only=True)
class Labels(Setup):
    """A slice of uniform regions in the paper's scanner. Its defaults are the paper's, and so are its filters."""

    title = "a label phantom"
    tissues = (*TISSUES, *REGIONS)
    tuning_draws = 4

    frame_seconds: tuple[float, ...] = option(FRAME_SECONDS, FRAMES, own_protocol.checked_frames)
    weights: str = option("paper", WEIGHTS, ("paper", "pooled"))
    alpha: float | str = option("two", ALPHAS, Range(1e-6, 1e6, ("two", "matched", "auto", "shared")))

    phantom_table: str = option("", "path of the table from label to region, for a phantom of your own")
    phantom_slice: int | str = option("auto", "the working slice, counted from 0", Range(0, 10_000, ("auto",), True))
    angles: int = option(PAPERS_ANGLES, "projection angles over 180°", Range(16, 256, whole=True))
    em_iterations: int = option(PAPERS_ITERATIONS, "iterations of MLEM", Range(1, 1000, whole=True))
    count_scale: float = option(0.9, "counts per minute, for each kBq/mL in a pixel along a ray", Range(1e-4, 1e6))
    input_noise: str = option(
        "per_voxel", "noise of the input is drawn per_voxel or per_scan", ("per_voxel", "per_scan")
    )
    case: str = option("+4+", CASES, _checked_case)
    matching_realizations: int = option(12, "noise draws on which α is matched", Range(1, 2000, whole=True))
    solver: str = option("primal_dual", "of TV-Patlak: primal_dual, or the paper's newton", SOLVERS)
    beta: float = option(PAPERS_BETA, "the paper's β, which only Newton's method needs", BETA)
    slices: int = option(1, "more than one make the study 3D, around the working slice", Range(1, 1000, whole=True))
    slice_offset: int = option(0, "raises the working slice by so many of 2.2 mm", Range(-1000, 1000, whole=True))
    reconstruction: Reconstruction | None = option(None, "replaces MLEM", _checked_reconstruction)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha in ("auto", "shared"):
            self.check_fitted(f"alpha '{self.alpha}'")

    @property
    def method_defaults(self) -> Mapping[str, Settings]:
        solving = {"solver": "newton", "beta": self.beta} if self.solver == "newton" else {}
        return {"gaussian": {"fwhm": "paper"}, "median": {"rim": "zeros"}, "tv": solving}

    @property
    def rates_by_tissue(self) -> dict[str, Rates]:
        """Those of the four tissues, and of any region that was given its own."""
        return TISSUES | super()._named_rates()

    def cases(self, given: Any) -> list[str]:
        return sweep.cases_of(self.case if given is None else given)

    def subjects_of(self, case: str) -> list[Subject]:
        return [self.simulator_of(case)]

    def simulator_of(self, code: str) -> Simulator:
        """Cases with the same k4 share the noise of their sinograms. A case with no noise has one scan."""
        case = Case.of(code)
        draws = list(zip(self.seeds(SINOGRAM_STREAM, case.reversible), self.seeds(INPUT_STREAM), strict=True))
        return Simulator(
            protocol=self.protocol,
            case=case,
            labels=self.labels,
            spacing=np.array([1.0, 1] if self.slices == 1 else [self.anatomy.thickness / VOXEL, 1, 1]),
            t_star=self.t_star,
            count_scale=self.count_scale,
            angles=self.angles,
            reconstruction=self.reconstruction or Reconstruction(self.em_iterations),
            input_noise=self.input_noise,
            draws=draws if case.random else draws[:1],
            t_end=self.t_end,
            weights=self.weights,
        )

    @cached_property
    def anatomy(self) -> Phantom:
        anatomy = load_phantom(self.phantom, self.phantom_table, self.phantom_slice)
        working = np.clip(anatomy.working_slice + self.slice_offset, 0, len(anatomy.labels) - 1)
        return replace(anatomy, working_slice=int(working))

    @cached_property
    def labels(self) -> np.ndarray:
        return coarsen(self.select(self.anatomy.labels))

    def select(self, volume: np.ndarray) -> np.ndarray:
        """The slices of one of the phantom's volumes that are scanned."""
        first = max(self.anatomy.working_slice - self.slices // 2, 0)
        return volume[first] if self.slices == 1 else volume[first : first + self.slices]

    def voxels_of(self, name: str) -> np.ndarray:
        """Which of the brain's voxels belong to this tissue or region."""
        return np.isin(self.labels[self.labels > 0], [NAMES.index(one) for one in own_protocol.regions_of(name)])

    @property
    def warnings(self) -> list[str]:
        absent = [name for name in self.rates if not self.voxels_of(name).any()]
        unused = [f"The rates of '{name}' are not used, since the phantom's slice has none of it." for name in absent]
        return super().warnings + unused

    def _named_rates(self) -> dict[str, Rates]:
        return own_protocol.by_region(super()._named_rates())


@dataclass(frozen=True, kw_only=True)
class Volume(Setup):
    """What the head and the body have in common."""

    subjects: int = option(1, "heads or bodies, each of which gets all the realizations", Range(1, 200, whole=True))
    voxel: float = option(2.5, VOXELS, Range(1.5, 6))

    def cases(self, given: Any) -> list[str]:
        if given is not None and list(np.atleast_1d(given)) not in (["auto"], [self.phantom]):
            raise InputError(f"cases belongs to a label phantom, and the phantom is {self.title}. Leave it out.")
        return [self.phantom]

    def _each_subject(self, stream: int) -> list[dict[str, Any]]:
        """The fields that a subject of either kind has."""
        if (last := self.protocol.plasma.time[-1]) < hour.FRAMES.end[-1] - ROUNDING:
            raise InputError(
                f"plasma ends at {last:.4g} min, but the truth of {self.title} is its Ki after 60 min. Add a later "
                "sample."
            )
        shared = {name: getattr(self, name) for name in ("voxel", "protocol", "t_star", "t_end", "weights")}
        shared["draws"] = tuple(range(self.realizations))
        return [{"seed": int(one.generate_state(1)[0]), **shared} for one in self.seeds(stream, count=self.subjects)]


@dataclass(frozen=True, kw_only=True)
class Head(Volume):
    """A realistic head in a clinical scanner."""

    title = "the head"
    tissues = ("grey matter", "white matter")

    true_counts: float = option(3e7, "a whole head's true counts from 55 to 60 min", Range(1e4, 1e11))
    osem_iterations: int = option(4, "of 12 subsets, for the head", Range(1, 200, whole=True))
    filter_fwhm: float = option(0.0, "of a Gaussian post-filter on the head's frames, in mm", Range(0, 30))
    slab: float = option(LESIONS_SLAB, "how many mm of the head are scanned; 0 for all of it", Range(0, 140))

    def subjects_of(self, case: str) -> list[Subject]:
        if 0 < self.slab < 2 * self.voxel:
            raise InputError(
                f"slab is {self.slab:g} mm, less than two slices. Give a thicker one, or 0 for the whole head."
            )
        built = self.slab and max(self.slab, LESIONS_SLAB)  # a thinner slab is trimmed from one with all the lesions
        scanner = {name: getattr(self, name) for name in ("true_counts", "osem_iterations", "filter_fwhm")}
        scanner |= {"slab": built, "trim": int((built - self.slab) / 2 / self.voxel)}
        return [ScannedHead(**own, **scanner) for own in self._each_subject(HEAD_STREAM)]


@dataclass(frozen=True, kw_only=True)
class Body(Volume):
    """A body with tumours, simulated as images."""

    title = "the body"
    tissues = ("grey matter", "white matter", "muscle", "lung", "liver", "heart", "kidney", "tumour")

    voxel: float = option(4.0, VOXELS, Range(1.5, 6))
    noise: float = option(0.15, "of a voxel of the body's liver in the last frame, as a share", Range(1e-4, 5))

    def subjects_of(self, case: str) -> list[Subject]:
        return [ImagedBody(**own, noise=self.noise) for own in self._each_subject(BODY_STREAM)]


KINDS: tuple[type[Setup], ...] = (Labels, Head, Body)
MEANINGS = {name: about.help for kind in KINDS + (Labels,) for name, about in about_each(kind).items()}


def kind_of(phantom: object) -> type[Setup]:
    volumes: dict[str, type[Setup]] = {"head": Head, "body": Body}
    return volumes.get(str(phantom).lower(), Labels)


def setup_of(parameters: Mapping[str, Any]) -> Setup:
    """The checked parameters of the phantom that they name. None, or the word 'none', stands for a default."""
    check_names(parameters, MEANINGS)
    given = {name: value for name, value in parameters.items() if value is not None and not _says_none(value)}
    kind = kind_of(given.get("phantom"))
    for name in given:
        if name not in about_each(kind):
            owners = " and ".join(other.title for other in KINDS if name in about_each(other))
            own = [one for one in about_each(kind) if one not in about_each(Setup)]
            raise InputError(
                f"{name} belongs to {owners}, and the phantom is {kind.title}. Leave it out. The parameters of "
                f"{kind.title} include {', '.join(own[:6])}."
            )
    if kind is not Labels:
        given["phantom"] = given["phantom"].lower()
    return kind(**given)


def _says_none(value: object) -> bool:
    return isinstance(value, str) and value.lower() == "none"
