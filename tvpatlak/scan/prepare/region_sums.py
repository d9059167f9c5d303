"""The TACs of the labels and of the brain, gathered as the frames pass through memory."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvpatlak.estimators.motion.head import find_brain, find_head
from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.estimators.motion.tracking import smoothed
from tvpatlak.frames import Frames
from tvpatlak.tv.grid import bounding_box

CELL = 4.0  # mm. The brain is found only after the last frame, so each frame is kept in cells of about this size
LEAST_COVER = 0.7  # of the brain and its rim, by the mask


class Sums:
    """Each frame's activity, summed over groups of the mask's voxels. `group` numbers that of each voxel."""

    def __init__(self, group: np.ndarray, count: int, frames: int) -> None:
        self._group = group
        self.totals = np.zeros((frames, count), dtype=np.float32)
        self.sizes = [np.bincount(group, minlength=count).astype(np.float32)] * frames

    def add(self, index: int, values: np.ndarray, scale: float) -> None:
        group, count = self._group, self.totals.shape[1]
        if not (is_finite := np.isfinite(values)).all():
            group, values = group[is_finite], values[is_finite]
            self.sizes[index] = np.bincount(group, minlength=count).astype(np.float32)
        self.totals[index] = scale * np.bincount(group, values, count)

    def tac(self, groups: np.ndarray | int) -> np.ndarray:
        """The mean of these groups together. It is NaN in a frame that lacks all of their voxels."""
        sizes = np.array([np.sum(own[groups], dtype=float) for own in self.sizes])
        return np.array([np.sum(own[groups], dtype=float) for own in self.totals]) / np.where(sizes, sizes, np.nan)


class LabelSums(Sums):
    def __init__(self, mask: np.ndarray, labels: np.ndarray, frames: int) -> None:
        self._values = np.unique(labels[mask])
        super().__init__(np.searchsorted(self._values, labels[mask]), len(self._values), frames)

    def tacs(self) -> dict[int, np.ndarray]:
        return {int(label): self.tac(group) for group, label in enumerate(self._values)}


@dataclass(frozen=True)
class Brain:
    voxels: np.ndarray
    tac: np.ndarray


class CellSums(Sums):
    def __init__(self, mask: np.ndarray, spacing: np.ndarray, frames: int) -> None:
        self._mask, self._box = mask, bounding_box(mask)
        sides = np.maximum(np.rint(CELL / spacing), 1).astype(int)
        self._cell_of = [np.arange(length) // side for length, side in zip(mask[self._box].shape, sides, strict=True)]
        self._shape = tuple(int(along[-1]) + 1 for along in self._cell_of)
        cells = np.arange(np.prod(self._shape)).reshape(self._shape)
        super().__init__(self._by_voxel(cells)[mask[self._box]], cells.size, frames)
        self._volume = sides.prod()

    def brain(self, frames: Frames, fitted: slice, uptake: Volume, affine: np.ndarray) -> Brain | None:
        """None unless the `uptake` of the whole image shows a head, and the mask holds most of its brain."""
        head = find_head(smoothed(uptake.data, uptake.affine), uptake.affine)
        if head is None:
            return None
        to_voxel = np.linalg.solve(affine, uptake.affine)
        in_mask = ndimage.affine_transform(self._mask.view(np.uint8), to_voxel, output_shape=head.shape, order=0)
        if in_mask[head].mean() < LEAST_COVER:
            return None
        late = np.average(self.totals[fitted], axis=0, weights=frames.duration[fitted]) / self._volume
        cells = find_brain(late.reshape(self._shape))
        voxels = np.zeros_like(self._mask)
        voxels[self._box] = self._by_voxel(cells)
        return Brain(voxels, self.tac(cells.ravel())) if cells.any() else None

    def _by_voxel(self, cells: np.ndarray) -> np.ndarray:
        return cells[np.ix_(*self._cell_of)]
