"""The report's parameters: their defaults and their ranges."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TypeVar

from tvpatlak.errors import InputError, Range, suggest
from tvpatlak.simulation.protocol import Case

T = TypeVar("T")


def _ranged(default: T, low: float, high: float, *, whole: bool = False, words: tuple[str, ...] = ()) -> T:
    return field(default=default, metadata={"range": Range(low, high, words, whole)})


@dataclass(frozen=True)
class Parameters:
    """Checked on creation. Numbers may arrive as text, as they do from the command line and from papermill."""

    phantom: str = "icbm152"
    phantom_table: str = ""
    phantom_slice: int | str = _ranged("auto", 0, 10_000, whole=True, words=("auto",))
    realizations: int = _ranged(100, 1, 2000, whole=True)
    seed: int = _ranged(1983, 0, 2**128, whole=True)
    t_star: float = _ranged(10.0, 0, 20)  # the last two frames start at 20 min
    alpha: float | str = _ranged("matched", 1e-6, 1e6, words=("matched", "auto"))
    matching_realizations: int = _ranged(12, 1, 2000, whole=True)
    angles: int = _ranged(35, 16, 256, whole=True)
    em_iterations: int = _ranged(100, 1, 1000, whole=True)
    count_scale: float = _ranged(0.9, 1e-4, 1e6)
    input_noise: str = "per_voxel"
    case: str = "+4+"
    quick: bool = False
    jobs: int = _ranged(0, 0, 1024, whole=True)
    scheduler: str = ""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if item.metadata:
                object.__setattr__(self, item.name, item.metadata["range"].parse(item.name, value))
            elif item.type is str and item.name != "case":
                object.__setattr__(self, item.name, str(value or ""))
        if (quick := str(self.quick).lower()) not in ("true", "false"):
            raise InputError(f"quick is '{self.quick}'. Give true or false.")
        object.__setattr__(self, "quick", quick == "true")
        if self.input_noise not in (modes := ("per_voxel", "per_scan")):
            raise InputError(f"input_noise is '{self.input_noise}'. {suggest(self.input_noise, modes)}")
        if self.alpha == "auto" and self.t_star > 15:
            raise InputError("alpha 'auto' needs three frames. Give a t_star from 0 to 15, or a number for alpha.")
        Case.of(self.case)


def check_names(given: Mapping[str, object]) -> None:
    names = [item.name for item in fields(Parameters)]
    for name in given:
        if name not in names:
            raise InputError(f"There is no parameter '{name}'. {suggest(name, names)}")
