"""Ki from the counts: direct Patlak by nested EM, kernel EM, and the two together.

Frame f has the mean counts gain·attenuation·P·K·a + background, with P the projector and `attenuation` the
attenuation factor of each ray. EM finds the coefficients a:

    a ← a · Kᵀ Pᵀ(attenuation·counts / mean counts) / Kᵀ Pᵀ attenuation.

With no kernel K that is OSEM. Direct Patlak follows each such step with a few of `NestedPatlak`.

Fields on the whole image are matrices here, with a row for each voxel and a column for each frame.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from tvpatlak.estimators import products, tomography
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.patlak import fit_patlak, pooled_weights
from tvpatlak.tv.simd import LANES, kernel, load, maximum, span, store

ANGLES_PER_SUBSET = 8
TINY = 1e-12  # EM stays above this, since denormal numbers are a hundred times slower


def subsets_of(scan: SimulatedScan) -> int:
    return scan.counts.shape[-2] // ANGLES_PER_SUBSET


def ki_iterates(
    scan: SimulatedScan, kernel: sparse.csr_array | None = None, nested_steps: int = 0, subsets: int = 0
) -> Iterator[np.ndarray]:
    """Ki in the mask after each iteration. With no `nested_steps`, it is fitted to the reconstructed frames."""
    for frames, ki in iterates(scan, kernel, nested_steps, subsets):
        if ki is None:
            curves = as_images(frames, scan.mask.shape)[:, scan.mask]
            yield fit_patlak(curves, scan.design, pooled_weights(curves, scan.frames[scan.fitted])).ki
        else:
            yield as_images(ki, scan.mask.shape)[0, scan.mask]


def iterates(
    scan: SimulatedScan, kernel: sparse.csr_array | None = None, nested_steps: int = 0, subsets: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The fitted frames in kBq/mL, and Ki if it is reconstructed directly, after each pass through the subsets."""
    shape, subsets = scan.mask.shape, subsets or subsets_of(scan)
    transposed = None if kernel is None else kernel.T.tocsr()

    # In units of activity, a ray's counts are `measured`, and their mean is attenuation·(Px + `unrelated`).
    gain = np.expand_dims(scan.gain[scan.fitted], tuple(range(1, scan.counts.ndim)))
    attenuation = np.broadcast_to(scan.survival, scan.counts.shape[1:])
    measured = scan.counts[scan.fitted] / gain
    unrelated = np.broadcast_to(scan.background, scan.counts.shape)[scan.fitted] / gain / attenuation + TINY

    parts = []
    for subset in range(subsets):
        system = tomography.projector(shape[-1], scan.counts.shape[-2], subset, subsets)
        own = np.s_[..., subset::subsets, :]
        sensitivity = _times(transposed, as_rows(system.back(attenuation[None][own])))
        rays = (len(system.angles), system.bins)
        counts, extra = (_planes(as_rows(sinograms[own]), rays) for sinograms in (measured, unrelated))
        parts.append((system, counts, extra, 1 / sensitivity[:, 0]))

    # The start is uniform, with as many counts in each frame as were measured.
    trues = (measured - attenuation * unrelated).reshape(len(measured), -1).sum(axis=1)
    chords = tomography.projector(shape[-1], scan.counts.shape[-2]).forward(np.ones(shape))
    level = np.maximum(trues / np.sum(attenuation * chords), TINY)
    patlak = NestedPatlak(scan, level) if nested_steps else None
    coefficients = patlak.frames if patlak else np.tile(level.astype(np.float32), (scan.mask.size, 1))
    frames = _times(kernel, coefficients)
    while True:
        for system, counts, extra, per_sensitivity in parts:
            ratios = system.back_ratio(_planes(frames, shape[-2:]), counts, extra)
            factors = _times(transposed, np.moveaxis(ratios, 0, -1).reshape(frames.shape))
            _update(coefficients, np.ascontiguousarray(factors), per_sensitivity)
            if patlak:
                patlak.fit(coefficients, nested_steps)
                coefficients = patlak.frames
            frames = _times(kernel, coefficients)
        yield frames.copy(), _times(kernel, patlak.ki) if patlak else None


@kernel
def _update(coefficients: np.ndarray, factors: np.ndarray, per_sensitivity: np.ndarray) -> None:
    for voxel in span(0, len(coefficients)):
        for frame in range(coefficients.shape[1]):
            updated = coefficients[voxel, frame] * factors[voxel, frame] * per_sensitivity[voxel]
            coefficients[voxel, frame] = np.maximum(updated, np.float32(TINY))


class NestedPatlak:
    """The slope and the intercept of every voxel, which EM fits to frames x (Wang and Qi 2010):

        θₖ ← θₖ · Σ gain·Bₖ·x / Bθ  /  Σ gain·Bₖ,    summed over the frames,

    where B holds Patlak's two regressors. Both stay positive. They start on the line through the frames' mean `level`.
    With a kernel, they are its coefficients (Gong et al. 2018).
    """

    def __init__(self, scan: SimulatedScan, level: np.ndarray) -> None:
        self._voxels = scan.mask.size
        padded = self._voxels + -self._voxels % LANES
        basis = np.maximum(np.broadcast_arrays(scan.design.integral, scan.design.plasma), TINY)
        typical = basis.mean(axis=2)
        if scan.design.is_shared:
            self._basis = np.repeat(basis, LANES, axis=2).astype(np.float32)
        else:  # each voxel of the mask has its own noisy input, as it has for the other methods
            self._basis = np.repeat(typical[..., None], padded, axis=2).astype(np.float32)
            self._basis[..., row_numbers(scan.mask.shape)[scan.mask]] = basis
        weighted = self._basis * scan.gain[scan.fitted, None].astype(np.float32)
        self._shares = weighted / weighted.sum(axis=1, keepdims=True)

        line = np.linalg.lstsq(typical.T, level)[0]
        least = 0.01 * level.mean() / typical.mean(axis=1)  # EM cannot leave zero
        self._theta = np.repeat(np.maximum(line, least)[:, None], padded, axis=1).astype(np.float32)
        self._frames = np.ones((len(level), padded), dtype=np.float32)
        _nested_em(self._theta, self._frames, self._basis, self._shares, 0)

    @property
    def frames(self) -> np.ndarray:
        """The frames Bθ that the slopes and intercepts predict."""
        return np.ascontiguousarray(self._frames[:, : self._voxels].T)

    @property
    def ki(self) -> np.ndarray:
        return self._theta[0, : self._voxels, None].copy()

    def fit(self, frames: np.ndarray, steps: int) -> None:
        self._frames[:, : self._voxels] = frames.T
        _nested_em(self._theta, self._frames, self._basis, self._shares, steps)


@kernel
def _nested_em(theta: np.ndarray, frames: np.ndarray, basis: np.ndarray, shares: np.ndarray, steps: int) -> None:
    """Fit `theta` to the `frames`, and replace those by its own. A `basis` of only `LANES` voxels serves all."""
    count, voxels = frames.shape
    width = basis.shape[2]
    for block in span(0, voxels // LANES):
        here = block * LANES
        first, second = here % width, count * width + here % width  # where its two regressors start
        ki, intercept = load(theta, here), load(theta, voxels + here)
        for _ in range(steps):
            for_ki = for_intercept = 0 * ki
            for f in range(count):
                fitted = ki * load(basis, first + f * width) + intercept * load(basis, second + f * width)
                ratio = load(frames, here + f * voxels) / fitted
                for_ki = for_ki + ratio * load(shares, first + f * width)
                for_intercept = for_intercept + ratio * load(shares, second + f * width)
            ki, intercept = maximum(ki * for_ki, TINY), maximum(intercept * for_intercept, TINY)
        store(theta, here, ki)
        store(theta, voxels + here, intercept)
        for f in range(count):
            fitted = ki * load(basis, first + f * width) + intercept * load(basis, second + f * width)
            store(frames, here + f * voxels, fitted)


def as_rows(images: np.ndarray) -> np.ndarray:
    """Images of shape (frames, [slices,] y, x) as a row for each voxel or ray. Slices vary fastest."""
    rows = np.moveaxis(images, (-2, -1, 0), (0, 1, -1)).reshape(-1, len(images))
    return np.ascontiguousarray(rows, dtype=np.float32)


def as_images(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `as_rows`, for images of this shape."""
    return np.moveaxis(rows.reshape(*shape[-2:], *shape[:-2], -1), (0, 1, -1), (-2, -1, 0))


def row_numbers(shape: tuple[int, ...]) -> np.ndarray:
    """An image of each voxel's row."""
    return as_images(np.arange(np.prod(shape), dtype=np.int32), shape)[0]


def _planes(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Rows as the projector takes them: a stack of planes of this shape. Nothing is rearranged in memory."""
    return np.moveaxis(rows.reshape(*shape, -1), -1, 0)


def _times(matrix: sparse.csr_array | None, rows: np.ndarray) -> np.ndarray:
    return rows if matrix is None else products.multiply(matrix, rows)
