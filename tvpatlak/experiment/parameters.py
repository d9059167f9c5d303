"""The parameters that the report's chapters share, each with its meaning and what it accepts."""

from dataclasses import dataclass, field, fields
from typing import TypeVar

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.options import Range
from tvpatlak.simulation.protocol import LONGEST_SCAN, Case
from tvpatlak.simulation.simulator import PAPERS_ANGLES, PAPERS_ITERATIONS, PAPERS_T_STAR

T = TypeVar("T")


def parameter(default: T, meaning: str, accepts: Range | tuple[str, ...] | None = None) -> T:
    return field(default=default, metadata={"meaning": meaning, "accepts": accepts})


@dataclass(frozen=True)
class Parameters:
    """Checked on creation. Numbers may arrive as text, as they do from the command line and from papermill."""

    phantom: str = parameter("icbm152", "the brain: icbm152, or the path of a Zubal file or a NIfTI label volume")
    phantom_table: str = parameter("", "path of the table from label to region, for a phantom of your own")
    phantom_slice: int | str = parameter(
        "auto", "the working slice, counted from 0", Range(0, 10_000, ("auto",), whole=True)
    )
    realizations: int = parameter(100, "noise draws for each case", Range(1, 2000, whole=True))
    seed: int = parameter(1983, "of all random numbers", Range(0, 2**128, whole=True))
    t_star: float = parameter(
        PAPERS_T_STAR, "frames that start at or after this minute are fitted", Range(0, LONGEST_SCAN)
    )
    alpha: float | str = parameter(
        "two",
        "TV's data weight for kBq/mL and min (smaller smooths more), or auto, shared, matched or two",
        Range(1e-6, 1e6, ("two", "matched", "auto", "shared")),
    )
    matching_realizations: int = parameter(12, "noise draws on which α is matched", Range(1, 2000, whole=True))
    angles: int = parameter(PAPERS_ANGLES, "projection angles over 180°", Range(16, 256, whole=True))
    em_iterations: int = parameter(PAPERS_ITERATIONS, "iterations of MLEM", Range(1, 1000, whole=True))
    count_scale: float = parameter(0.9, "counts per minute, for each kBq/mL in a pixel along a ray", Range(1e-4, 1e6))
    input_noise: str = parameter(
        "per_voxel", "noise of the input is drawn per_voxel or per_scan", ("per_voxel", "per_scan")
    )
    case: str = parameter("+4+", "k₄ (0 or +), input noise (0 to 4, in steps of 5%) and Poisson noise (0 or +)")
    quick: bool = parameter(False, "coarser searches, for a first look", ("true", "false"))
    jobs: int = parameter(0, "parallel workers; 0 means one for each core", Range(0, 1024, whole=True))
    scheduler: str = parameter("", "address of a Dask scheduler, to work on a cluster")

    def __post_init__(self) -> None:
        Case.of(self.case)
        for item in fields(self):
            value, accepts = getattr(self, item.name), item.metadata["accepts"]
            if item.default is None and str(value).lower() in ("none", ""):
                value = None
            elif isinstance(accepts, Range):
                value = accepts.parse(item.name, value)
            elif accepts:
                word = str(value).lower()
                if word not in accepts:
                    raise InputError(f"{item.name} is '{value}'. {suggest(word, accepts)}")
                value = word == "true" if item.type is bool else word
            elif item.type is str:
                value = str(value or "")
            object.__setattr__(self, item.name, value)
