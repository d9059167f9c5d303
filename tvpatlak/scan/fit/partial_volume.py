"""Regional values corrected for partial volume, by the geometric transfer matrix (GTM) of Rousset et al. (1998).

Each region is taken to be uniform. Blurring its shape by the PSF shows what share of its activity each region's mean
receives. Those shares form a matrix, whose inverse turns the measured means into the true ones.
"""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.special import softmax

from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.io.grids import resample
from tvpatlak.tv.grid import FWHM_PER_SIGMA, bounding_box

LEAST_RECOVERY = 0.2  # about that of a sphere as wide as the PSF
SHELLS, SHELL_WIDTH = 6, 0.5  # of unlabelled tissue, in widths of the PSF. Wider ones would not follow the scalp
FINEST_SPLIT, MOST_POINTS = 4, 40_000_000  # points along each side of a voxel, and in all
NEGLIGIBLE = 1e-5  # of a voxel's value


@dataclass(frozen=True)
class Transfer:
    """The regions are the `labels`, in their order, and then the unlabelled shells around them.

    Attributes:
        region: that of each voxel of the domain.
        matrix: the share of the mean of each region (row) that comes from each region (column).
    """

    labels: np.ndarray
    region: np.ndarray
    matrix: np.ndarray

    @property
    def recovery(self) -> np.ndarray:
        """The share of each label's mean that is its own."""
        return np.diag(self.matrix)[: len(self.labels)]

    def corrected(self, curves: np.ndarray) -> np.ndarray:
        """From the (frames, voxels) of the domain to the (frames, labels) before any blur."""
        sizes = np.bincount(self.region)
        is_measured = sizes > 0  # a shell may lie wholly outside the domain
        means = np.array([np.bincount(self.region, frame)[is_measured] / sizes[is_measured] for frame in curves])
        return np.linalg.lstsq(self.matrix, means.T)[0][: len(self.labels)].T


def transfer(labels: Volume, domain: np.ndarray, affine: np.ndarray, fwhm: float) -> Transfer:
    """`domain` and `affine` are the PET's. Where the labels have a finer grid, their shapes are blurred on that.

    Unlabelled tissue is split by its distance from the labels, since empty fluid lies between cortex and scalp.
    """
    spacing = nib.affines.voxel_sizes(affine)
    box = bounding_box(domain, int(np.ceil(fwhm / spacing.min())))
    inside = domain[box]
    affine = affine @ nib.affines.from_matvec(np.eye(3), [side.start for side in box])
    split = _split(spacing, nib.affines.voxel_sizes(labels.affine).min(), inside.size)

    first = (np.linalg.solve(affine, labels.affine)[:3, 3] + 0.5) % (1 / split) - 0.5  # so points meet labels' centres
    of_points = affine @ nib.affines.from_matvec(np.diag(1 / split), first)
    at_voxels = resample(labels.data, labels.affine, inside.shape, affine, order=0)
    at_points = resample(labels.data, labels.affine, tuple(inside.shape * split), of_points, order=0)

    values = np.setdiff1d(at_voxels[inside], [0])
    distance = ndimage.distance_transform_edt(~np.isin(at_voxels, values), spacing)
    width = max(SHELL_WIDTH * fwhm, 1.01 * spacing.max())  # the first must hold the labels' neighbours
    shell = np.digitize(distance, width * np.arange(1, SHELLS)).astype(np.uint8)
    region = _numbered(at_voxels, values, shell)
    shapes = _numbered(at_points, values, np.kron(shell, np.ones(split, np.uint8)))

    count = len(values) + SHELLS
    blurs = [_blur(*axis) for axis in zip(inside.shape, split, first, fwhm / FWHM_PER_SIGMA / spacing, strict=True)]
    sums = _received(shapes, np.where(inside, region, count), blurs, count)
    is_measured = np.bincount(region[inside], minlength=count) > 0
    sums = sums[np.ix_(is_measured, is_measured)]
    return Transfer(values, region[inside], sums / sums.sum(axis=1, keepdims=True))


def _split(spacing: np.ndarray, finest: float, voxels: int) -> np.ndarray:
    """Into how many points each side of a voxel is divided."""
    split = np.clip(np.rint(spacing / finest), 1, FINEST_SPLIT).astype(int)
    while voxels * split.prod() > MOST_POINTS and split.max() > 1:
        split[split.argmax()] -= 1
    return split


def _numbered(labels: np.ndarray, values: np.ndarray, shell: np.ndarray) -> np.ndarray:
    """Each place's region: the rank of its label among the `values`, or else its shell after those."""
    region, is_labelled = len(values) + shell.astype(np.int32), np.isin(labels, values)
    region[is_labelled] = np.searchsorted(values, labels[is_labelled])
    return region


def _blur(voxels: int, split: int, first: float, sigma: float) -> np.ndarray:
    """Along one axis, the share of each voxel's value (row) that comes from each point. Lengths are in voxels."""
    points = first + np.arange(voxels * split) / split
    return softmax(-0.5 * ((np.arange(voxels)[:, None] - points) / sigma) ** 2, axis=1).astype(np.float32)


def _received(shapes: np.ndarray, region: np.ndarray, blurs: list[np.ndarray], count: int) -> np.ndarray:
    """The sum over each region's voxels (row) of each blurred shape (column). Region `count` is not measured."""
    sums = np.zeros((count + 1, count))
    for source, box in enumerate(ndimage.find_objects(shapes + 1)):
        if box is None:
            continue
        spread, reached = (shapes[box] == source).astype(np.float32), []
        for blur, side in zip(blurs, box, strict=True):
            reached.append(np.flatnonzero(blur[:, side].sum(axis=1) > NEGLIGIBLE))
            spread = np.tensordot(spread, blur[reached[-1], side], axes=(0, 1))  # which moves that axis to the end
        sums[:, source] = np.bincount(region[np.ix_(*reached)].ravel(), spread.ravel(), minlength=count + 1)
    return sums[:count]
