"""Head motion between frames: its estimate from small copies of them, and its correction."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.distance import pdist

from tvpatlak.estimators.early import BOLUS
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.head import MORE_THAN_A_HEAD, SMALLEST_HEAD, find_head
from tvpatlak.estimators.motion.matching import Template
from tvpatlak.frames import Frames
from tvpatlak.tv.grid import FWHM_PER_SIGMA, bounding_box

COARSEST = 5.0  # mm: voxels are averaged up to this size
SMOOTHING = 5.0  # mm FWHM
FEWEST_SLICES = 8
HARMFUL, HARMFUL_EARLY = 0.8, 2.0  # mm between two fitted frames, and for earlier ones if they are used
EARLY_DOUBT = 2  # their contrast is unlike that of the fitted frames, which adds as much again to their errors
LARGEST_ERROR, LEAST_AGREEMENT = 0.8, 0.15  # of a frame whose pose is believed; mm, and see `Match`
MOST_ROUNDS, MOST_THUMBNAILS = 4, 40


@dataclass(frozen=True)
class Used:
    """The frames whose motion can harm Ki: those `fitted`, and with them any `earlier` ones that are used too."""

    fitted: slice
    earlier: slice | None

    @classmethod
    def of(cls, frames: Frames, fitted: slice, uses_earlier: bool) -> "Used":
        """The joint estimate uses earlier frames, and so does a blood pool. Those of the bolus can seem far off."""
        first = min(int(np.sum(frames.start < BOLUS)), fitted.start)
        return cls(fitted, slice(first, None) if uses_earlier else None)


@dataclass(frozen=True)
class Motion:
    """Each frame's motion away from the time-weighted mean position of the fitted frames.

    Attributes:
        matrices: take a point of that position, in mm, to its place in each frame.
        estimated: false for a frame with too little to go by, which is given the pose of the next one.
        errors: standard errors, in mm.
        points: a sample of the brain, over which displacements are measured.
        steepness: the RMS gradient of its uptake, as a share of the mean per mm.
        corrected: the frames have been aligned by it.
    """

    matrices: np.ndarray
    estimated: np.ndarray
    errors: np.ndarray
    points: np.ndarray
    steepness: float
    corrected: bool = False

    @property
    def poses(self) -> np.ndarray:
        """As in `rigid`, about the brain's centre."""
        return np.array([rigid.pose_of(matrix, self.points.mean(axis=0)) for matrix in self.matrices])

    @property
    def displacements(self) -> np.ndarray:
        return np.array([rigid.displacement(matrix, self.points) for matrix in self.matrices])

    def span(self, which: slice) -> float:
        """The largest distance, in mm, between the head's places in two of these frames."""
        points = self.points[::10]
        places = [rigid.apply(matrix, points).ravel() for matrix in self.matrices[which]]
        return float(pdist(places).max(initial=0) / np.sqrt(len(points)))

    def harm(self, used: Used) -> float:
        """How far the head moved, in mm, if that is beyond chance and enough to harm Ki. Otherwise 0."""
        for frames, harmful, doubt in ((used.fitted, HARMFUL, 1), (used.earlier, HARMFUL_EARLY, EARLY_DOUBT)):
            if frames is None or not self.estimated[frames].any():
                continue
            errors = doubt * self.errors[frames][self.estimated[frames]]
            by_chance = np.percentile(errors, 75) * np.sqrt(2 * np.log(len(errors) + 1))
            if self.span(frames) > max(harmful, by_chance) + by_chance:  # large errors are themselves less certain
                return self.span(frames)
        return 0.0

    def about(self, frames: Frames, fitted: slice) -> "Motion":
        """The same motion, measured from the mean position of other frames."""
        mean = np.average(self.poses[fitted], axis=0, weights=frames.duration[fitted])
        home = rigid.matrix(mean, self.points.mean(axis=0))
        return replace(self, matrices=self.matrices @ np.linalg.inv(home), points=rigid.apply(home, self.points))


class Thumbnails:
    """Coarse copies of frames, gathered as they pass through memory. `obstacle` says why there will be none.

    Where there are very many frames, short neighbours share one copy: `groups` gives each frame's.
    """

    def __init__(self, shape: tuple[int, ...], affine: np.ndarray, frames: Frames) -> None:
        sides = shape * nib.affines.voxel_sizes(affine)
        self._fine = self.affine = affine
        self.frames, self.groups = frames, _groups(frames)
        self.images: list[np.ndarray] = []
        self.obstacle = ""
        if min(shape) < FEWEST_SLICES or min(sides) < SMALLEST_HEAD:
            self.obstacle = "the image is too small, or has too few slices"
        elif min(sides) > MORE_THAN_A_HEAD:
            self.obstacle = "the image holds more than a head"

    def add(self, index: int, volume: np.ndarray) -> None:
        if self.obstacle:
            return
        image, self.affine = coarse(volume, self._fine)
        if self.groups[index] < len(self.images):
            self.images[-1] += image
        else:
            self.images.append(image)

    def mean(self, which: slice, images: list[np.ndarray] | None = None) -> np.ndarray:
        """The time-weighted mean of some frames; or of other `images` of the same groups."""
        images, total = images or self.images, np.float32(0)
        shares = np.bincount(self.groups[which], self.frames.duration[which]) / self.frames.duration[which].sum()
        for group in np.flatnonzero(shares):
            total = total + np.float32(shares[group] / np.sum(self.groups == group)) * images[group]
        return np.asarray(total)


def _groups(frames: Frames) -> np.ndarray:
    groups, span = np.arange(len(frames)), 0.25  # minutes
    while groups[-1] >= MOST_THUMBNAILS:
        groups = np.unique((frames.middle - frames.start[0]) // span, return_inverse=True)[1]
        span *= 1.25
    return groups


def coarse(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means over blocks of voxels, or 0 where any is not finite; and their affine."""
    factors = np.clip((COARSEST / nib.affines.voxel_sizes(affine) + 1e-3).astype(int), 1, volume.shape)
    for axis in np.argsort(volume.strides)[::-1]:  # along the slowest axis first, which is quickest
        factor, rows = factors[axis], np.moveaxis(volume, axis, 0)
        if factor > 1:
            stop = len(rows) - len(rows) % factor
            total = rows[0:stop:factor] + rows[1:stop:factor]
            for offset in range(2, factor):
                total += rows[offset:stop:factor]
            volume = np.moveaxis(total, 0, axis)
    means = np.where(np.isfinite(volume), volume / np.float32(factors.prod()), 0)
    return means, affine @ nib.affines.from_matvec(np.diag(factors).astype(float), (factors - 1) / 2)


def smoothed(image: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, SMOOTHING / FWHM_PER_SIGMA / nib.affines.voxel_sizes(affine), truncate=3)


def estimate_motion(thumbnails: Thumbnails, fitted: slice, good_enough: float) -> Motion | str:
    """Or the reason why it cannot be estimated.

    Frames are matched to the mean of the fitted ones. If that moves any by over `good_enough` mm, the mean was
    blurred, and it is made again.
    """
    if thumbnails.obstacle:
        return thumbnails.obstacle
    mean = smoothed(thumbnails.mean(fitted), thumbnails.affine)
    head = find_head(mean, thumbnails.affine)
    if head is None:
        return "the image shows no head"
    box = bounding_box(head, 4)
    affine = thumbnails.affine @ nib.affines.from_matvec(np.eye(3), [side.start for side in box])
    images, mean = [smoothed(image[box], affine) for image in thumbnails.images], mean[box]

    frames, groups = thumbnails.frames, thumbnails.groups
    matrices = np.tile(np.eye(4), (len(frames), 1, 1))
    for _ in range(MOST_ROUNDS):
        template = Template(mean, head[box], affine)
        if not template.usable:
            return "the image shows no head with structure enough to follow"
        motion = _follow(template, images, groups)
        if motion.estimated[fitted].mean() < 0.5:
            return "the frames are too noisy, or too unlike each other"
        motion = motion.about(frames, fitted)
        changes, matrices = motion.matrices @ np.linalg.inv(matrices), motion.matrices
        if max(rigid.displacement(change, motion.points) for change in changes[fitted]) < good_enough:
            break
        aligned = list(images)
        for group, first in zip(*np.unique(groups[fitted], return_index=True), strict=True):
            mapping = np.linalg.solve(affine, matrices[fitted][first] @ affine)
            aligned[group] = ndimage.affine_transform(images[group], mapping, order=1, mode="nearest")
        mean = thumbnails.mean(fitted, aligned)
    return motion


def _follow(template: Template, images: list[np.ndarray], groups: np.ndarray) -> Motion:
    """From the last frame back, each starting where the next one was."""
    count, pose = len(images), np.eye(4)
    matrices, estimated, errors = np.empty((count, 4, 4)), np.zeros(count, dtype=bool), np.full(count, np.nan)
    for index in reversed(range(count)):
        match = template.match(images[index], pose)
        estimated[index] = match.error < LARGEST_ERROR and match.agreement > LEAST_AGREEMENT
        if estimated[index]:
            pose, errors[index] = match.motion, match.error
        matrices[index] = pose
    points = template.points[:: 1 + len(template.points) // 2000]
    return Motion(matrices[groups], estimated[groups], errors[groups], points, template.steepness)
