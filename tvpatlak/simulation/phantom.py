"""The paper's phantom: slices of region labels, on its pixels."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak._shared.errors import InputError
from tvpatlak.simulation.regions import NAMES
from tvpatlak.tv.grid import bounding_box

SIZE = 256
PIXEL = 1.1  # mm
VOXEL = 2 * PIXEL  # of the coarse grid, on which the paper simulates


@dataclass(frozen=True)
class Phantom:
    """Axial slices of 256 × 256 region labels, `thickness` mm apart, with the front of the head at the top."""

    name: str
    labels: np.ndarray
    t1: np.ndarray | None
    thickness: float
    working_slice: int


def resampled(
    path: Path, labels: np.ndarray, affine: np.ndarray, index: int | None, t1: np.ndarray | None = None
) -> Phantom:
    """A label volume, resampled to the paper's pixels."""
    turn = nib.orientations.io_orientation(affine)
    labels = nib.orientations.apply_orientation(labels, turn)
    spacing = nib.affines.voxel_sizes(affine)[np.argsort(turn[:, 0])]
    if not labels.any():
        raise InputError(f"{path} holds none of the labels in its table. Check that they belong together.")
    if index is None:
        planes = np.moveaxis(labels, 2, 0)
        index = max(range(len(planes)), key=lambda z: (len(np.unique(planes[z])), np.count_nonzero(planes[z])))
    check_slice(path, index, labels.shape[2])

    box = bounding_box(labels > 0)
    low = spacing * [side.start for side in box]
    high = spacing * [side.stop - 1 for side in box]
    if (extent := (high - low).max()) > SIZE * PIXEL:
        raise InputError(
            f"The regions of {path} span {extent:.0f} mm, more than the field of view of {SIZE * PIXEL:.0f} mm. "
            "Check its voxel size, or crop it to the head."
        )
    thickness = 2 * PIXEL
    level = index * spacing[2]
    below = max(int((level - low[2]) / thickness), 0)
    above = max(int((high[2] - level) / thickness), 0)
    x, y = (low + high)[:2] / 2
    half = PIXEL * (SIZE - 1) / 2
    target = np.array(
        [[0, 0, PIXEL, x - half], [0, -PIXEL, 0, y + half], [thickness, 0, 0, level - below * thickness], [0, 0, 0, 1]]
    )

    mapping = np.linalg.solve(np.diag([*spacing, 1]), target)
    shape = (below + 1 + above, SIZE, SIZE)

    def sample(volume: np.ndarray, order: int) -> np.ndarray:
        return ndimage.affine_transform(volume, mapping, output_shape=shape, order=order, mode="grid-constant")

    return Phantom(path.name, sample(labels, 0), None if t1 is None else sample(t1, 1), thickness, below)


def check_slice(path: Path, index: int, count: int) -> None:
    if index >= count:
        raise InputError(f"phantom_slice is {index}, but {path.name} has {count} slices. Choose from 0 to {count - 1}.")


def relabel(stored: np.ndarray, names: dict[int, str]) -> np.ndarray:
    labels = np.zeros_like(stored, dtype=np.uint8)
    for label, name in names.items():
        labels[stored == label] = NAMES.index(name)
    return labels
