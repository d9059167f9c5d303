"""The mean TACs of regions, gathered as the frames pass through memory."""

import numpy as np


class Tacs:
    """`labels` has the region of each voxel of the mask."""

    def __init__(self, labels: np.ndarray, frames: int) -> None:
        self._labels = np.unique(labels)
        self._region = np.searchsorted(self._labels, labels).astype(np.int32)
        self._sizes = np.bincount(self._region)
        self._means = np.full((frames, len(self._labels)), np.nan)

    def add(self, index: int, values: np.ndarray, scale: float) -> None:
        region, sizes = self._region, self._sizes
        if not (is_finite := np.isfinite(values)).all():
            region, values = region[is_finite], values[is_finite]
            sizes = np.bincount(region, minlength=len(sizes))
        np.divide(scale * np.bincount(region, values, len(sizes)), sizes, out=self._means[index], where=sizes > 0)

    def by_label(self) -> dict[int, np.ndarray]:
        """A TAC is NaN in a frame that lacks all of its voxels."""
        return dict(zip(self._labels.tolist(), self._means.T, strict=True))
