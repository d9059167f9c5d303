"""Sums over parts of every frame, gathered while frames pass through memory. The checks look at these."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from tvpatlak._shared.lazy import cached_property
from tvpatlak.frames import Frames
from tvpatlak.io.timing import Timing
from tvpatlak.scan.prepare.slice_times import at_frame_times
from tvpatlak.tv.grid import bounding_box

BLOCK = 4  # voxels along each side
LEAST_BLOCKS, MOST_BLOCKS = 4, 3000  # to measure noise by
HOT, WARM = 4, 1.5  # times the typical block: in a hot spot, and beside one
LARGEST_HOT = 0.3  # of the mask
STARVED = 0.45  # the relative noise of a block. In simulated scans, OSEM lost over 5% from about 0.55 on
EARLY_LEVEL = 0.5  # of the fitted frames' activity
SIGMA_PER_MEDIAN = 1.4826  # of absolute values, for Gaussian noise


@dataclass(frozen=True)
class Parts:
    """`sums` is (frames, parts). `places` is each part's first voxel, and `sizes` its count of the mask's voxels."""

    sums: np.ndarray
    sizes: np.ndarray
    places: np.ndarray


@dataclass(frozen=True)
class Survey:
    """The mask cut into slices along each axis and into small blocks.

    Attributes:
        to_frame_times: the factor by which the mask's mean changes if all slices are moved to their frame's time.
        growth: of each frame but the first, over the one before.
        noise: of a part's sum in each frame, per square root of its count of voxels. It is measured between blocks, so
            it includes most correlated noise. It is infinite if there are too few of them.
    """

    slices: list[Parts]
    blocks: Parts
    to_frame_times: np.ndarray
    growth: np.ndarray
    noise: np.ndarray

    def noise_of(self, mean: np.ndarray) -> np.ndarray:
        """The standard error of the mask's mean in each frame, as a share of it; 0 where it cannot be measured."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.noise / np.sqrt(self.blocks.sizes.sum()) / np.abs(mean), posinf=0)

    @cached_property
    def is_hot(self) -> np.ndarray:
        """For each block, whether it is among a few that far outshine the rest in late frames, as a bladder does.

        Urine comes and goes by no kinetics, so the checks leave such blocks out.
        """
        sums, sizes = self.blocks.sums[len(self.blocks.sums) // 2 :], self.blocks.sizes
        sums = sums[np.isfinite(sums).any(axis=1)]
        typical = np.nanmedian(sums / sizes, axis=1, keepdims=True) * sizes.max()  # a frame may hold one bed alone
        is_hot = np.count_nonzero(sums > HOT * typical, axis=0) > 1
        if is_hot.any():
            distance, _ = KDTree(self.blocks.places[is_hot]).query(self.blocks.places, p=np.inf)
            is_hot |= (distance <= BLOCK) & np.any(sums > WARM * typical, axis=0)
        return is_hot if sizes[is_hot].sum() < LARGEST_HOT * sizes.sum() else np.zeros_like(is_hot)

    def without_hot_blocks(self, mean: np.ndarray) -> np.ndarray:
        sums, sizes = self.blocks.sums, self.blocks.sizes
        kept = ~self.is_hot & np.isfinite(sums[np.isfinite(mean)]).all(axis=0)
        if not (self.is_hot.any() and kept.any()):
            return mean
        rest = sums[:, kept].sum(axis=1, dtype=float) / sizes[kept].sum()
        return np.where(np.isfinite(mean), rest, np.nan)

    def starved(self, mean: np.ndarray, frames: Frames, fitted: slice) -> np.ndarray:
        """Which of the early frames are too short to have counts enough, to judge by the noise of the fitted ones.

        OSEM turns such a frame into a few spikes, and loses much of its activity. Its mean then shows no kinetics.
        """
        of_a_block = self.noise_of(mean) * np.sqrt(self.blocks.sizes.sum() / BLOCK**3)
        per_minute = np.median((of_a_block**2 * frames.exposure)[fitted])
        expected = np.sqrt(per_minute / (EARLY_LEVEL * frames.exposure))
        return (expected > STARVED) & (np.arange(len(frames)) < fitted.start)


class Surveyor:
    def __init__(self, mask: np.ndarray, timing: Timing) -> None:
        self._timing, count = timing, len(timing.frames)
        self._box = bounding_box(mask)
        self._mask = np.asfortranarray(mask[self._box])
        padded = [side + -side % BLOCK for side in self._mask.shape]
        self._buffer = np.zeros(padded, dtype=np.float32, order="F")  # as images are stored
        self._sizes = self._sums(self._mask)
        self._rows = [np.zeros((count, np.count_nonzero(sizes)), dtype=np.float32) for sizes in self._sizes]

    def add(self, index: int, volume: np.ndarray, scale: float) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, sums, sizes in zip(self._rows, self._sums(volume[self._box]), self._sizes, strict=True):
                rows[index] = scale * sums[sizes > 0]

    def survey(self) -> Survey:
        corner = np.array([side.start for side in self._box])
        places = [corner[axis] + np.flatnonzero(self._sizes[axis]) for axis in range(3)]
        places.append(corner + BLOCK * np.argwhere(self._sizes[3]))
        sums, timing = list(self._rows), self._timing
        if timing.is_by_slice:
            middles = np.minimum(places[3][:, 2] + BLOCK // 2, self._box[2].stop - 1)
            sums[2:] = at_frame_times(sums[2], places[2], timing), at_frame_times(sums[3], middles, timing)
        moved, measured = (
            np.sum(rows, axis=1, where=np.isfinite(rows), dtype=float) for rows in (sums[2], self._rows[2])
        )
        to_frame_times = np.divide(moved, measured, out=np.ones(len(moved)), where=measured > 0)
        parts = zip(sums, self._sizes, places, strict=True)
        *slices, blocks = (Parts(rows, sizes[sizes > 0], where) for rows, sizes, where in parts)
        return Survey(slices, blocks, to_frame_times, *_changes(blocks, timing.frames.middle))

    def _sums(self, box: np.ndarray) -> list[np.ndarray]:
        """Over the slices along x, y and z, and over the blocks."""
        np.copyto(self._buffer[tuple(map(slice, box.shape))], box, where=self._mask)
        nx, ny, nz = self._buffer.shape
        slabs = self._buffer.T.reshape(nz // BLOCK, BLOCK, ny, nx).sum(axis=1)
        rods = slabs.reshape(nz // BLOCK, ny // BLOCK, BLOCK, nx).sum(axis=2)
        blocks = sum(rods[..., offset::BLOCK] for offset in range(BLOCK))
        along_z = self._buffer.T.reshape(nz, -1).sum(axis=1)
        return [rods.sum(axis=(0, 1), dtype=float), slabs.sum(axis=2).sum(axis=0), along_z, np.transpose(blocks)]


def _changes(blocks: Parts, minutes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The growth from each frame to the next, and the noise of each.

    A block's share of the activity changes smoothly. So what its two nearest frames do not predict of it is noise.
    """
    count = len(minutes)
    usable = np.flatnonzero(np.isfinite(blocks.sums).all(axis=0) & (blocks.sizes >= 0.1 * blocks.sizes.max()))
    usable = usable[:: 1 + len(usable) // MOST_BLOCKS]
    if len(usable) < LEAST_BLOCKS or count < 3:
        return np.ones(count - 1), np.full(count, np.inf)
    sums, sizes = blocks.sums[:, usable].astype(float), blocks.sizes[usable]
    level = sums.mean(axis=0) / sizes
    bright = level >= np.median(level)
    before = np.r_[1, np.arange(count - 2), count - 3]
    after = np.r_[2, np.arange(2, count), count - 2]
    time = np.log(minutes - min(minutes[0], 0) + 1)
    weight = ((time - time[before]) / (time[after] - time[before]))[:, None]
    with np.errstate(all="ignore"):
        growth = np.median(sums[1:, bright] / sums[:-1, bright], axis=1)
        relative = sums[:, bright] / level[bright] / sizes[bright]
        totals = np.median(relative, axis=1, keepdims=True)  # not led by a dropout
        shares = sums / totals
        surprise = shares - (1 - weight) * shares[before] - weight * shares[after]
        surprise *= np.abs(totals) / np.sqrt(sizes * (1 + weight**2 + (1 - weight) ** 2))
    noise = np.nan_to_num(SIGMA_PER_MEDIAN * np.median(np.abs(surprise), axis=1))
    # A fault spoils the estimate in its frame and both neighbours, so each is the median of the nearest seven.
    medians = np.median(sliding_window_view(noise, min(count, 7)), axis=1)
    return growth, medians[np.clip(np.arange(count) - 3, 0, len(medians) - 1)]
