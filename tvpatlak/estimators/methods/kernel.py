"""The kernel of Wang and Qi (2015): each voxel is an average of those nearby that are most like it over the scan."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse

from tvpatlak.estimators import tomography
from tvpatlak.estimators.methods.direct import row_numbers, subsets_of
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.tv.grid import FWHM_PER_SIGMA

COMPOSITES = ("split", "whole", "thirds")  # the last are those of Wang and Qi
UPDATES = 100  # how many updates of EM reconstruct a composite image
MARGIN = 2  # voxels around the mask that have neighbours too
FAR = 1e6  # the features of voxels beyond the image's edge, so that none of them counts as a neighbour


def composite_images(scan: SimulatedScan, kind: str) -> np.ndarray:
    """Reconstructions of summed counts: of the whole scan, of its two parts either side of t*, or of its thirds."""
    frames = scan.frames
    cuts: dict = {
        "split": [frames.start[scan.fitted.start]],
        "whole": [],
        "thirds": frames.end[-1] * np.array([1, 2]) / 3,
    }
    edges = np.unique([0, *(frames.after(minute).start for minute in cuts[kind]), len(frames)])
    attenuation = np.broadcast_to(scan.survival, scan.counts.shape[1:])
    counts, background = (
        np.array([sinograms[first:last].sum(axis=0) for first, last in pairwise(edges)])
        for sinograms in np.broadcast_arrays(scan.counts, scan.background)
    )
    subsets = subsets_of(scan)
    return tomography.mlem(counts, scan.mask.shape[-1], round(UPDATES / subsets), subsets, attenuation, background)


def kernel_matrix(
    images: np.ndarray, mask: np.ndarray, fwhm: np.ndarray, window: int, neighbours: float
) -> sparse.csr_array:
    """K, whose rows sum to one. The features are the `images`, blurred and divided by their standard deviations.

    Args:
        fwhm: of that blur, in voxels along each axis.
        window: the side of the cube in which neighbours are sought, in voxels.
        neighbours: the share that count, of its voxels within the image. Each weighs exp(−d²/2), at a distance d in
            features.
    """
    window += 1 - window % 2  # it has a middle voxel
    near = ndimage.binary_dilation(mask, iterations=MARGIN)
    numbers = row_numbers(mask.shape)

    def around(image: np.ndarray, beyond: float) -> np.ndarray:
        padded = np.pad(image, window // 2, constant_values=beyond)
        return sliding_window_view(padded, (window,) * mask.ndim)[near].reshape(-1, window**mask.ndim)

    squares = np.zeros((np.count_nonzero(near), window**mask.ndim), dtype=np.float32)
    for image in images:
        feature = ndimage.gaussian_filter(image, fwhm / FWHM_PER_SIGMA)
        feature /= feature[mask].std() or 1
        squares += (around(feature, FAR) - feature[near][:, None]) ** 2

    wanted = np.maximum(np.rint(neighbours * np.count_nonzero(squares < FAR, axis=1)), 1).astype(int)
    is_nearest = squares <= np.take_along_axis(np.sort(squares), wanted[:, None] - 1, axis=1)
    counts = np.count_nonzero(is_nearest, axis=1)
    starts = np.append(0, np.cumsum(counts)).astype(np.int32)
    weights = np.exp(-np.minimum(squares[is_nearest] / 2, 30))
    weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), counts)
    averages = sparse.csr_array((weights, around(numbers, 0)[is_nearest], starts), shape=(len(counts), mask.size))
    untouched = sparse.eye_array(mask.size, dtype=np.float32, format="csr")[numbers[~near]]
    return sparse.vstack([averages, untouched], format="csr")[np.argsort(np.append(numbers[near], numbers[~near]))]
