"""What a comparison needs of a phantom: a subject that makes scans, and the truth that it keeps from every method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from tvpatlak.metrics import abs_error, rmse
from tvpatlak.simulation.scans import SimulatedScan
from tvpatlak.tv.grid import Grid


@dataclass(frozen=True)
class Lesion:
    """`diameter` is in mm, and `voxels` are places among those of the mask."""

    kind: str
    diameter: float
    voxels: np.ndarray


@dataclass(frozen=True)
class Truth:
    """Of one subject. Fields hold the voxels of the mask.

    Attributes:
        grid: the mask, with the spacing of a voxel in pixels of `pixel` mm.
        tissue: the voxels whose Ki is large enough for a relative error to mean something.
        regions: the voxels of each tissue or organ.
        criterion: the measure by which methods are tuned and ranked, 'abs_error' or 'rmse'.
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
    lesions: Sequence[Lesion] = ()
    healthy: np.ndarray | None = None
    cut: int = 2

    @property
    def grid_in_mm(self) -> Grid:
        return Grid(self.grid.mask, self.pixel * self.grid.spacing)

    def error(self, maps: np.ndarray) -> float:
        """By the criterion, of one map or of a row for each of several."""
        return rmse(maps, self.ki) if self.criterion == "rmse" else abs_error(maps, self.ki)


class Subject(Protocol):
    """A small frozen description of one subject and of some draws of its noise. It is its own key in the cache."""

    @property
    def draws(self) -> Sequence[object]:
        """Something for each scan."""

    @property
    def is_random(self) -> bool: ...

    @property
    def cost(self) -> float:
        """Of simulating one scan, relative to the paper's."""

    def scans(self) -> list[SimulatedScan]: ...

    def reference(self) -> Truth: ...

    def batches(self) -> list[Self]:
        """Its draws, in the groups that are best made together."""

    def without_noise(self) -> Self: ...

    def without_lesions(self) -> Self | None:
        """With the same noise. None if it has no lesions."""

    def for_a_search(self) -> Self:
        """As much of it as a long search for settings needs."""
