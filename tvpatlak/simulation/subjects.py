"""What a comparison needs of a phantom: a subject that makes scans, and the truth that it keeps from every method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.metrics import abs_error, rmse
from tvpatlak.tv.grid import Grid


@dataclass(frozen=True, eq=False)
class Lesion:
    """A sphere, or a disc in a slice. Its `diameter` and its `centre` are in mm."""

    kind: str
    diameter: float
    centre: np.ndarray


@dataclass(frozen=True)
class Truth:
    """The truth of one subject. Its fields hold the voxels of the mask.

    Attributes:
        grid: the mask, with the spacing of a voxel in pixels of `pixel` mm.
        tissue: the voxels whose Ki is large enough for a relative error to mean something.
        regions: the voxels of each tissue or organ.
        criterion: the measure by which methods are tuned and ranked, 'abs_error' or 'rmse'.
        lesions: the voxels of each, as indices among those of the mask.
        healthy: Ki without the `lesions`, if there are any.
        cut: the axis across which a picture is cut: 2 for an axial one, and 1 for a coronal one.
    """

    ki: np.ndarray
    grid: Grid
    pixel: float
    orientation: str
    tissue: np.ndarray
    regions: Mapping[str, np.ndarray]
    criterion: str = "rmse"
    lesions: Mapping[Lesion, np.ndarray] = field(default_factory=dict)
    healthy: np.ndarray | None = None
    cut: int = 2

    @cached_property
    def grid_in_mm(self) -> Grid:
        return Grid(self.grid.mask, self.pixel * self.grid.spacing)

    def error(self, maps: np.ndarray) -> float:
        """The error of a map by the subject's criterion. `maps` may also have a row for each of several."""
        return rmse(maps, self.ki) if self.criterion == "rmse" else abs_error(maps, self.ki)


class Subject(Protocol):
    """A small frozen description of one subject and of some draws of its noise. It is its own key in the cache."""

    @property
    def draws(self) -> Sequence[object]:
        """One entry for each scan, which identifies its noise."""

    @property
    def is_random(self) -> bool: ...

    @property
    def cost(self) -> float:
        """The cost of simulating one scan, relative to one of the paper's."""

    def scans(self) -> list[SimulatedScan]: ...

    def reference(self) -> Truth: ...

    def batches(self) -> list[Self]:
        """The subject, split into the groups of draws that are best simulated together."""

    def without_noise(self) -> Self: ...

    def without_lesions(self) -> Self | None:
        """The same subject with the same noise but no lesions, or None if it has none to remove."""

    def for_a_search(self) -> Self:
        """As much of the subject as a long search for settings needs."""


def those_in_view(shares: Mapping[Lesion, np.ndarray]) -> dict[Lesion, np.ndarray]:
    """The voxels that each lesion fills for the most part, if it has any."""
    return {lesion: np.flatnonzero(share > 0.5) for lesion, share in shares.items() if (share > 0.5).any()}
