"""The vessel in which a blood pool was drawn, as the image of the bolus shows it.

The scanner blurs blood out of a vessel, and tissue into it. Only voxels that lie deep in a wide one are pure blood.
The width at half of the peak shows whether there are any. It does not show how much a narrow vessel loses.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

NARROWEST = 15.0  # mm. At a resolution of 4 to 6 mm, the middle of a vessel of 12 mm gives a Ki 4 to 7% too high
CLEAR = 6.0  # mm from the wall, where under 1% of the blur is left
REACH = 12.0  # mm around the pool, in which its vessel is sought
CALMING, MOST_CALMING = 1.3, 0.65  # the standard deviation of a blur against noise: in mm, and at most in voxels
SHARP = 0.4  # of the peak, by which a bolus with sharp edges drops from the last voxel of a vessel to the next
BLURRED = 0.05  # of the peak, by which the bolus still falls from the first voxel outside the vessel to the second


def size_of_a_mm(spacing: np.ndarray) -> float:
    """Those lengths are for people. A scanner for small animals has finer voxels, and blurs that much less."""
    return min(1.0, float(spacing.min()))


@dataclass(frozen=True)
class Vessel:
    """Lengths are in mm.

    Attributes:
        core: the drawn voxels that are furthest from its wall.
        width: that of the widest ball within it.
        is_narrow: it is too narrow to have a core of pure blood. An image with sharp edges loses nothing, so it is not.
        is_surely_blurred: its edges are blurred by more than noise explains.
        is_clear: its core is out of reach of the tissue around it.
        recovery: the bolus in its core, over that in its middle.
    """

    core: np.ndarray
    width: float = np.inf
    is_narrow: bool = False
    is_surely_blurred: bool = False
    is_clear: bool = False
    recovery: float = 1.0


def vessel_of(bolus: np.ndarray, drawn: np.ndarray, spacing: np.ndarray) -> Vessel:
    """`bolus` is an image that is NaN where it is not known."""
    known, unit = np.isfinite(bolus), size_of_a_mm(spacing)
    sigma = np.minimum(CALMING * unit / spacing, MOST_CALMING)
    total, weight = (
        ndimage.gaussian_filter(part, sigma, mode="nearest") for part in (np.nan_to_num(bolus), 1.0 * known)
    )
    calm = np.where(known, total / weight.clip(1e-9), np.nan)
    peak = np.percentile(calm[drawn], 90)
    if not min(peak, np.percentile(bolus[drawn], 75)) > 0:
        return Vessel(drawn)
    brightest = np.percentile(bolus[drawn], 75)
    bright = drawn & (bolus >= brightest / 2)
    drops, tails = _across_the_wall(bolus / brightest, bright)
    if drops.size and np.median(drops) > SHARP and np.median(tails) < BLURRED:
        return Vessel(bright)
    parts, _ = ndimage.label(calm >= peak / 2)
    inside = ndimage.binary_fill_holes(np.isin(parts, parts[drawn & (parts > 0)]))
    _, tails = _across_the_wall(bolus / peak, inside)
    if not tails.size:
        return Vessel(drawn)
    if np.median(tails) < BLURRED:
        return Vessel(bright)

    depth = inside * (ndimage.distance_transform_edt(inside | ~known, spacing) - spacing.min() / 2)
    deepest = depth[drawn].max()
    core = drawn & (depth >= min(max(CLEAR * unit, deepest / 2), 0.75 * deepest))
    middle = depth >= min(CLEAR * unit, 0.75 * depth.max())
    width = 2 * depth.max()
    if width < 2 * NARROWEST * unit:
        width = _finer_width(np.where(known, calm / peak, 1), np.argwhere(depth == depth.max()), spacing, unit)
    return Vessel(
        core=core,
        width=width,
        is_narrow=width < NARROWEST * unit,
        is_surely_blurred=bool(np.median(tails) > 3 * tails.std() / np.sqrt(tails.size)),
        is_clear=bool(depth[core].min() >= CLEAR * unit),
        recovery=1.0 if deepest >= min(CLEAR * unit, 0.75 * depth.max()) else calm[core].mean() / calm[middle].mean(),
    )


def _across_the_wall(bolus: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each face of a region's wall, how the bolus falls: to the first voxel beyond it, and on to the second."""
    found = []
    for axis in range(3):
        for direction in (1, -1):
            values, within = (np.moveaxis(part, axis, 0)[::direction] for part in (bolus, inside))
            at_wall = within[:-2] & ~within[1:-1] & ~within[2:]
            found.append([(values[:-2] - values[1:-1])[at_wall], (values[1:-1] - values[2:])[at_wall]])
    drops, tails = np.concatenate(found, axis=1)
    return drops[np.isfinite(tails)], tails[np.isfinite(tails)]


def _finer_width(bolus: np.ndarray, deepest: np.ndarray, spacing: np.ndarray, unit: float) -> float:
    """Whole voxels are too coarse for the limit, so the bolus is interpolated around one of the `deepest`."""
    step = 0.5 * unit
    offsets = np.mgrid[-32:33, -32:33, -32:33] * step
    places = deepest[len(deepest) // 2][:, None, None, None] + offsets / spacing[:, None, None, None]
    inside = ndimage.map_coordinates(bolus, places, order=1, mode="nearest") >= 0.5
    depth = ndimage.distance_transform_edt(inside, step)
    return float(2 * depth[np.linalg.norm(offsets, axis=0) <= 1.5 * spacing.max()].max())
