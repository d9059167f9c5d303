"""Anatomy for the simulation: the shipped ICBM152 brain, a Zubal file, or a user's label volume."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from tvpatlak.errors import InputError, from_above
from tvpatlak.simulation.cache import cached
from tvpatlak.simulation.protocol import DATA
from tvpatlak.simulation.regions import NAMES, coarsen
from tvpatlak.text import user_path
from tvpatlak.tv.grid import bounding_box

SIZE = 256
PIXEL = 1.1  # mm
ICBM_SLICE = 78  # z = +6 mm
MIN_VOXELS = 100


@dataclass(frozen=True)
class Phantom:
    """Axial slices of 256 × 256 region labels, `thickness` mm apart, with the front of the head at the top."""

    name: str
    labels: np.ndarray
    t1: np.ndarray | None
    thickness: float
    working_slice: int


def load_phantom(phantom: str = "icbm152", table: str = "", working_slice: int | str = "auto") -> Phantom:
    """`phantom` is 'icbm152' or a path. `working_slice` counts the file's axial slices from 0."""
    chosen = None if working_slice == "auto" else int(working_slice)
    if phantom.lower() == "icbm152":
        index = ICBM_SLICE if chosen is None else chosen
        result = _shipped(table, index) if table else cached(_shipped, table, index)
    else:
        result = from_above("own_files:read_phantom", "A phantom of your own")(phantom, table, chosen)
    if (count := np.count_nonzero(coarsen(result.labels[result.working_slice]))) < MIN_VOXELS:
        raise InputError(
            f"The working slice of {phantom} has {count} brain voxels, and at least {MIN_VOXELS} are needed. "
            "Check its labels and voxel size, or set phantom_slice."
        )
    return result


def _shipped(table: str, index: int) -> Phantom:
    path = Path(str(DATA / "icbm152_dseg.nii.gz"))
    image = nib.Nifti1Image.from_filename(path)
    t1 = nib.Nifti1Image.from_filename(path.with_name("icbm152_T1w.nii.gz")).get_fdata(dtype=np.float32)
    names = pd.read_csv(path.with_name("icbm152_dseg.tsv"), sep="\t", index_col="index")["name"].to_dict()
    if table:
        names = from_above("own_files:read_region_names", "phantom_table")(user_path(table))
    labels = relabel(np.asarray(image.dataobj), names)
    return replace(resampled(path, labels, image.affine, index, t1), name="ICBM152")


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
