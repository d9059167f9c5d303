"""The parameters that a study has whatever its phantom. `phantoms.py` adds those of each kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from tvpatlak._shared.cache import cached_map
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.options import Options, Range, option
from tvpatlak.estimators.methods.method import Settings
from tvpatlak.frames import Frames
from tvpatlak.kinetics import Rates
from tvpatlak.simulation import own_protocol
from tvpatlak.simulation.own_protocol import checked_frames, checked_plasma
from tvpatlak.simulation.protocol import HOUR_OF_FRAMES, LONGEST_SCAN, Protocol
from tvpatlak.simulation.simulator import PAPERS_T_STAR
from tvpatlak.simulation.subjects import Subject

T = TypeVar("T")
MINUTES = Range(0, LONGEST_SCAN)
FRAMES = "duration of each frame from the injection on, in s; None for the phantom's own"
WEIGHTS = "of scan.patlak: paper or pooled; None for the phantom's own"


@dataclass(frozen=True, kw_only=True)
class Setup(Options, ABC):
    """The checked parameters of a study, and the subjects that they describe.

    Attributes:
        title: names the kind of phantom in a message.
        tissues: the names that `rates` may have.
        tuning_draws: how many scans settings are chosen on.
    """

    title: ClassVar[str]
    tissues: ClassVar[tuple[str, ...]]
    tuning_draws: ClassVar[int] = 1  # a volume has voxels enough

    phantom: str = option("icbm152", "the brain: icbm152, or the path of a Zubal file or a NIfTI label volume")
    realizations: int = option(100, "noise draws for each case", Range(1, 2000, whole=True))
    seed: int = option(1983, "of all random numbers", Range(0, 2**128, whole=True))
    stream: int = option(0, "another number gives other noise from the same seed", Range(0, 2**31, whole=True))
    frame_seconds: tuple[float, ...] = option(HOUR_OF_FRAMES, FRAMES, checked_frames)
    plasma: Any = option("paper", "the input: paper, the path of a blood table, or (minutes, kBq/mL)", checked_plasma)
    rates: Any = option(None, "by tissue or region: K1 in mL/min/g, and k2, k3 and k4 in 1/min", lambda given: given)
    t_star: float = option(PAPERS_T_STAR, "frames that start at or after this minute are fitted", MINUTES)
    t_end: float | None = option(None, "frames that end after this minute are left out", MINUTES)
    weights: str = option("pooled", WEIGHTS, ("paper", "pooled"))
    alpha: float | str = option("auto", "TV's data weight (smaller smooths more), or auto", Range(1e-6, 1e6, ("auto",)))
    quick: bool = option(False, "coarser searches, for a first look", bool)
    jobs: int = option(0, "parallel workers; 0 means one for each core", Range(0, 1024, whole=True))
    scheduler: str = option("", "address of a Dask scheduler, to work on a cluster")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rates", own_protocol.checked_rates(self.rates, self.tissues))
        self.check_fitted()

    @abstractmethod
    def cases(self, given: Any) -> list[str]:
        """The cases that were asked for, or the phantom's own if that is None."""

    @abstractmethod
    def subjects_of(self, case: str) -> list[Subject]:
        """The subjects of one case, each with all the realizations."""

    @property
    def method_defaults(self) -> Mapping[str, Settings]:
        """By the name of a method, those of its settings that have another default on this phantom."""
        return {}

    @cached_property
    def protocol(self) -> Protocol:
        return own_protocol.protocol_of(self.frame_seconds, self.plasma, self._named_rates())

    def _named_rates(self) -> dict[str, Rates]:
        return {name: Rates(*values) for name, values in sorted(self.rates.items())}

    @property
    def fitted(self) -> slice:
        """Which of the protocol's frames are fitted."""
        return self.protocol.frames.until(self.t_end).after(self.t_star)

    @property
    def frames(self) -> Frames:
        """The frames that are fitted."""
        return self.protocol.frames[self.fitted]

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the protocol, and what goes unused."""
        found = list(self.protocol.warnings)
        if self.t_end is not None and self.t_end > self.protocol.frames.end[-1] + 1:
            found.append(f"t_end is {self.t_end:g} min, after the last frame. For a longer scan, give frame_seconds.")
        return found

    def for_tuning(self) -> Self:
        """The same on other random numbers: settings are chosen there and reported here."""
        return replace(self, stream=self.stream + 1, realizations=self.tuning_draws)

    def seeds(self, *purpose: int, count: int = 0) -> list[np.random.SeedSequence]:
        """One for each realization, or `count` of them."""
        keys = [(self.stream, *purpose, number) for number in range(count or self.realizations)]
        return [np.random.SeedSequence(self.seed, spawn_key=key) for key in keys]

    def map(self, function: Callable[..., T], tasks: Sequence[tuple], label: str, prefer: str = "threads") -> list[T]:
        """`function(*task)` for every task, on the study's workers and through the cache."""
        return cached_map(function, tasks, label, self.jobs, self.scheduler, prefer)

    def check_fitted(self, needs_three: str = "") -> None:
        own_protocol.check_fitted(self.protocol, self.t_star, needs_three, self.t_end)
