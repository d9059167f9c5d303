"""Sums over parts of every frame, gathered while frames pass through memory. The checks look at these."""

from dataclasses import dataclass

import numpy as np

from tvpatlak.tv.grid import bounding_box

BLOCK = 4  # voxels along each side


@dataclass(frozen=True)
class Parts:
    """`sums` is (frames, parts). `places` is each part's first voxel, and `sizes` its count of the mask's voxels."""

    sums: np.ndarray
    sizes: np.ndarray
    places: np.ndarray


@dataclass(frozen=True)
class Survey:
    """The mask cut into slices along each axis and into small blocks, and the highest stored value of each frame."""

    slices: list[Parts]
    blocks: Parts
    peaks: np.ndarray


class Surveyor:
    def __init__(self, mask: np.ndarray, count: int) -> None:
        self._box = bounding_box(mask)
        self._mask = np.asfortranarray(mask[self._box])
        padded = [side + -side % BLOCK for side in self._mask.shape]
        self._buffer = np.zeros(padded, dtype=np.float32, order="F")  # as images are stored
        self._sizes = self._sums(self._mask)
        self._rows = [np.zeros((count, np.count_nonzero(sizes)), dtype=np.float32) for sizes in self._sizes]
        self._peaks = np.zeros(count)

    def add(self, index: int, volume: np.ndarray, scale: float) -> None:
        self._peaks[index] = np.fmax.reduce(volume, axis=None)
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, sums, sizes in zip(self._rows, self._sums(volume[self._box]), self._sizes, strict=True):
                rows[index] = scale * sums[sizes > 0]

    def survey(self) -> Survey:
        corner = np.array([side.start for side in self._box])
        places = [corner[axis] + np.flatnonzero(self._sizes[axis]) for axis in range(3)]
        places.append(corner + BLOCK * np.argwhere(self._sizes[3]))
        parts = zip(self._rows, self._sizes, places, strict=True)
        *slices, blocks = (Parts(rows, sizes[sizes > 0], where) for rows, sizes, where in parts)
        return Survey(slices, blocks, self._peaks)

    def _sums(self, box: np.ndarray) -> list[np.ndarray]:
        """Over the slices along x, y and z, and over the blocks."""
        np.copyto(self._buffer[tuple(map(slice, box.shape))], box, where=self._mask)
        nx, ny, nz = self._buffer.shape
        slabs = self._buffer.T.reshape(nz // BLOCK, BLOCK, ny, nx).sum(axis=1)
        rods = slabs.reshape(nz // BLOCK, ny // BLOCK, BLOCK, nx).sum(axis=2)
        blocks = sum(rods[..., offset::BLOCK] for offset in range(BLOCK))
        along_z = self._buffer.T.reshape(nz, -1).sum(axis=1)
        return [rods.sum(axis=(0, 1), dtype=float), slabs.sum(axis=2).sum(axis=0), along_z, np.transpose(blocks)]
