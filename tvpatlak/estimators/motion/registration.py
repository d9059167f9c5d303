"""Rigid registration of anatomy to uptake, across contrasts.

The scan itself shows what uptake goes with each intensity or label of the guide. That turns the guide into a PET image,
which is matched to the real one as a frame would be. A coarse search by the correlation ratio comes first.
"""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage, optimize

from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.head import find_head
from tvpatlak.estimators.motion.matching import Match, Template
from tvpatlak.estimators.motion.tracking import coarse, smoothed
from tvpatlak.tv.grid import bounding_box

FINEST = 2.0  # mm: a finer guide is thinned out to this
LEVELS = 24  # of intensity
RIM = 6.0  # mm around the brain
SEARCH_POINTS, RADIUS = 6000, 60.0  # and the mm by which a radian moves a typical one
MOST_ROUNDS, SETTLED = 8, 0.06
LEAST_AGREEMENT, LARGEST_ERROR = 0.4, 1.5  # for a match to be believed; see `Match`


@dataclass(frozen=True)
class Volume:
    data: np.ndarray
    affine: np.ndarray

    def at(self, points: np.ndarray, order: int) -> np.ndarray:
        """The values at points in mm, or zero beyond the volume."""
        voxels = rigid.apply(np.linalg.inv(self.affine), points)
        return ndimage.map_coordinates(self.data, voxels.T, order=order, mode="grid-constant")

    def points(self, where: np.ndarray) -> np.ndarray:
        return rigid.apply(self.affine, np.argwhere(where))

    def cut(self, box: tuple[slice, ...]) -> "Volume":
        steps, corner = [side.step or 1 for side in box], [side.start or 0 for side in box]
        return Volume(self.data[box], self.affine @ nib.affines.from_matvec(np.diag(steps), corner))


@dataclass(frozen=True)
class Registration:
    """`motion` takes a point of the guide to its place in the PET. The others are in mm, RMS over the brain."""

    motion: np.ndarray
    distance: float
    error: float


def register(guide: Volume, labelled: bool, uptake: Volume, search: bool = True) -> Registration | None:
    """None if they cannot be matched. `uptake` is coarse. Without a `search`, they must be within a centimetre."""
    uptake = Volume(smoothed(uptake.data, uptake.affine), uptake.affine)
    head = find_head(uptake.data, uptake.affine)
    if head is None:
        return None
    spacing = nib.affines.voxel_sizes(uptake.affine)
    near = Volume(ndimage.binary_dilation(head, iterations=max(round(RIM / spacing.min()), 1)), uptake.affine)
    classes, brain = _classes(guide, labelled), uptake.points(head)
    motion = _search(classes, uptake, uptake.points(near.data)) if search else np.eye(4)
    for _ in range(MOST_ROUNDS):
        match = _refine(classes, uptake, Volume(head, uptake.affine), near, motion)
        if match is None or match.agreement < LEAST_AGREEMENT or match.error > LARGEST_ERROR:
            return None
        change, motion = rigid.displacement(motion @ np.linalg.inv(match.motion), brain), match.motion
        found = Registration(motion, rigid.displacement(np.linalg.inv(motion), brain), match.error)
        if change < (SETTLED if search else 5 * SETTLED):
            break
    return found


def misfit(guide: Volume, labelled: bool, uptake: Volume) -> float:
    """The share of the uptake's variance that the guide, where it lies, does not explain."""
    points = uptake.points(ndimage.binary_dilation(uptake.data > uptake.data.mean()))
    return _unexplained(_classes(guide, labelled).at(points, 0), uptake.at(points, 0))


def _classes(guide: Volume, labelled: bool) -> Volume:
    """The guide as small whole numbers, on a grid no finer than is needed."""
    steps = np.maximum((FINEST / nib.affines.voxel_sizes(guide.affine) + 1e-3).astype(int), 1)
    thin = guide.cut(tuple(slice(0, None, step) for step in steps))
    if labelled:
        return Volume(np.unique(thin.data, return_inverse=True)[1].reshape(thin.data.shape), thin.affine)
    low, high = np.percentile(thin.data, [0.5, 99.8])
    return Volume(np.digitize(thin.data, np.linspace(low, high, LEVELS + 1)[1:-1]), thin.affine)


def _class_means(classes: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    return np.bincount(classes, values, count) / np.maximum(np.bincount(classes, minlength=count), 1)


def _unexplained(classes: np.ndarray, values: np.ndarray) -> float:
    return float(np.var(values - _class_means(classes, values)[classes]) / np.var(values))


def _search(classes: Volume, uptake: Volume, points: np.ndarray) -> np.ndarray:
    """From where the headers put the guide, or with the two centred on each other, whichever ends better."""
    points = points[:: 1 + len(points) // SEARCH_POINTS]
    values, centre = uptake.at(points, 0), points.mean(axis=0)
    units = np.repeat([1, 1 / RADIUS], 3)

    def cost(pose: np.ndarray) -> float:
        return _unexplained(classes.at(rigid.apply(rigid.matrix(units * pose, centre), points), 0), values)

    filled = classes.data != np.bincount(classes.data.ravel()).argmax()
    starts = [np.zeros(6), np.append(classes.points(filled).mean(axis=0) - centre, np.zeros(3))]
    ends = []
    for pose in starts:
        for reach in (12, 5):  # mm
            options = {"initial_simplex": pose + reach * np.eye(7, 6, k=-1), "xatol": 0.5, "fatol": 1, "maxfev": 250}
            pose = optimize.minimize(cost, pose, method="Nelder-Mead", options=options).x
        ends.append(pose)
    return np.linalg.inv(rigid.matrix(units * min(ends, key=cost), centre))


def _refine(classes: Volume, uptake: Volume, head: Volume, near: Volume, motion: np.ndarray) -> Match | None:
    """One match of the PET to the image that the guide predicts for it."""

    def covers(region: Volume, grid: Volume) -> np.ndarray:
        mapping = np.linalg.solve(region.affine, motion @ grid.affine)
        return ndimage.affine_transform(region.data, mapping, output_shape=grid.data.shape, order=0)

    used = covers(near, classes)
    if not used.any():
        return None
    box = bounding_box(used, 6)
    classes, used = classes.cut(box), used[box]
    own, points = classes.data[used][::3], classes.points(used)[::3]
    values, count = uptake.at(rigid.apply(motion, points), 1), classes.data.max() + 1

    def predict(levels: np.ndarray) -> Volume:
        small, affine = coarse((levels[classes.data] * used).astype(np.float32), classes.affine)
        return Volume(smoothed(small, affine), affine)

    levels = _class_means(own, values, count)
    for _ in range(2):  # blur has mixed the classes' uptake
        levels = levels + _class_means(own, values - predict(levels).at(points, 1), count)
    predicted = predict(levels)
    template = Template(predicted.data, covers(head, predicted), predicted.affine)
    return template.match(uptake.data, motion, uptake.affine) if template.usable else None
