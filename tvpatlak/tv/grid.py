"""The voxels of a mask, their neighbours, and the packed layout that the kernels work on."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse

from tvpatlak._shared.lazy import cached_property
from tvpatlak.tv.simd import LANES

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Grid:
    """A 2D or 3D mask with its voxel spacing. Fields on it are vectors in the order of `image[mask]`.

    The kernels see each row of the mask's bounding box cut into blocks of `LANES` voxels, of which only those that
    touch the mask are stored, between two blocks of zeros. A single slice counts as a stack of one-row planes.

    Attributes:
        axes: the image's axis behind each packed axis, and the other way round.
        links: for each block, where its next neighbours along axes 0 and 1 start, then its previous ones.
        edges: for each block and axis, one bit per voxel, set if it and its next neighbour are both in the mask.
        planes: the first block of each plane along axis 0, and the end of the last.
        inside: which packed positions hold a voxel of the mask.
        runs: for each unbroken run of those, its start in a field, its packed start, and its length.
    """

    def __init__(self, mask: np.ndarray, spacing: Sequence[float] | np.ndarray | None = None) -> None:
        self.mask = mask
        self.edge_weights: np.ndarray | None = None
        self.spacing = np.ones(mask.ndim) if spacing is None else np.asarray(spacing, dtype=float)
        self.box = bounding_box(mask)
        volume = np.atleast_3d(mask[self.box])
        self.axes = [0, 2, 1] if volume.shape[2] == 1 else [0, 1, 2]
        volume, self.inverse_spacing = volume.transpose(self.axes), np.append(1 / self.spacing, 0)[self.axes]

        padded = np.pad(volume, [(1, 1), (1, 1), (0, -volume.shape[2] % LANES + LANES)])
        bits = np.packbits(np.ascontiguousarray(padded), axis=2, bitorder="little").view("<u2")
        stored = np.flatnonzero(bits)
        position = np.zeros(bits.size, dtype=np.uint32)
        position[stored] = LANES * np.arange(1, stored.size + 1)
        plane, row, bits = bits[0].size, bits.shape[2], bits.ravel()
        own = bits[stored]
        following = [bits[stored + plane], bits[stored + row], own >> 1 | bits[stored + 1] << (LANES - 1)]

        ends = [(1, 1), (0, 0)]
        self.links = np.pad(np.stack([position[stored + step] for step in (plane, row, -plane, -row)], axis=1), ends)
        self.edges = np.pad(np.stack([own & other for other in following], axis=1), ends)
        self.planes = 1 + np.searchsorted(stored, plane * np.arange(1, len(volume) + 2))
        self.inside = np.unpackbits(np.pad(own, 1).view(np.uint8), bitorder="little").view(bool)
        self.runs = runs_of(self.inside)
        self.size = int(self.runs[:, 2].sum())

    @property
    def pitch(self) -> float:
        """A typical spacing. An infinite one, which uncouples its axis, does not count."""
        return float(self.spacing[np.isfinite(self.spacing)].mean())

    def weighted(self, weights: np.ndarray) -> "Grid":
        """The same grid with each forward difference multiplied by a weight from 0 to 1, one row per axis."""
        other = copy(self)
        other.edge_weights = weights
        return other

    def allocate(self, count: int, dtype: np.typing.DTypeLike) -> tuple[np.ndarray, ...]:
        """Packed fields of zeros. Each starts on a cache line, and on another set of the cache than the others."""
        stride = self.inside.size + -self.inside.size % 1024 + 7 * LANES
        spare = np.zeros(count * stride + LANES, dtype=dtype)
        start = -spare.ctypes.data % 64 // spare.itemsize
        return tuple(spare[start + n * stride :][: self.inside.size] for n in range(count))

    def image(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A field as an image of the mask's shape."""
        image = np.full(self.mask.shape, fill, dtype=values.dtype)
        image[self.mask] = values
        return image

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each axis and voxel, the index of the next voxel, or its own where that is outside the mask."""
        own = np.arange(self.size)
        mask = np.pad(self.mask[self.box], (0, 1))
        index = np.full(mask.shape, -1)
        index[mask] = own
        following = np.stack([np.roll(index, -1, axis)[mask] for axis in range(mask.ndim)])
        return np.where(following < 0, own, following)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Forward differences over the spacing, one row per axis; zero unless both voxels are in the mask."""
        steps = (values[self.neighbours] - values) / self.spacing[:, None]
        return steps if self.edge_weights is None else steps * self.edge_weights

    def total_variation(self, values: np.ndarray) -> float:
        return float(np.linalg.norm(self.gradient(values), axis=0).sum())

    def differences(self) -> list[sparse.csr_array]:
        """`gradient` as one sparse matrix per axis."""
        identity = sparse.eye_array(self.size, format="csr")
        weights = np.ones(self.neighbours.shape) if self.edge_weights is None else self.edge_weights
        axes = zip(self.neighbours, weights / self.spacing[:, None], strict=True)
        return [sparse.diags_array(scale) @ (identity[other] - identity) for other, scale in axes]


def runs_of(flags: np.ndarray) -> np.ndarray:
    """For each run of true values: how many came before it, its start and its length. Both ends must be false."""
    starts, stops = np.flatnonzero(flags[1:] != flags[:-1]).reshape(-1, 2).T + 1
    lengths = stops - starts
    return np.column_stack([np.cumsum(lengths) - lengths, starts, lengths])


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    axes = range(mask.ndim)
    spans = [np.flatnonzero(mask.any(axis=tuple(other for other in axes if other != axis))) for axis in axes]
    return tuple(slice(max(span[0] - margin, 0), span[-1] + 1 + margin) for span in spans)
