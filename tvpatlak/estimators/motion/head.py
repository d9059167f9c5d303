"""Whether an image shows a head, which moves as one rigid piece. A torso, a pair of legs or a rodent does not."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak.tv.grid import bounding_box

SMALLEST_HEAD, WIDEST_HEAD, TALLEST_HEAD, MORE_THAN_A_HEAD = 45.0, 250.0, 350.0, 450.0  # mm
LARGEST_HEAD = 6e6  # mm³, with the neck
UPTAKE, TISSUE = 0.4, 0.1  # shares of the bright tissue's activity: the brain has more, and so has all but air
MOST_OF_THE_UPTAKE = 0.75  # is the brain's; one leg has half
NEARBY, LEAST_SHARE = 60.0, 0.27  # the brain fills a third or more of the tissue within so many mm, and a liver a sixth
HOT, MOST_IN_HOT = 3.0, 0.2  # a bladder is many times as bright as the pelvis, and holds more than this of its activity
LONGEST = 2.0  # a brain's length over its width


def find_head(image: np.ndarray, affine: np.ndarray) -> np.ndarray | None:
    """The brain and its rim in a smooth image of uptake, or None if the image shows something else."""
    above_the_mean = image[image > image.mean()]
    if not above_the_mean.size:
        return None
    bright, spacing = np.percentile(above_the_mean, 90), nib.affines.voxel_sizes(affine)
    uptake = image > UPTAKE * bright
    if bright <= 0 or not uptake.any():
        return None
    brain, tissue = largest_part(uptake), largest_part(image > TISSUE * bright)
    is_alone = np.count_nonzero(brain) > MOST_OF_THE_UPTAKE * np.count_nonzero(uptake)
    brain = ndimage.binary_fill_holes(brain)
    nearby = tissue[bounding_box(brain, round(NEARBY / spacing.mean()))]
    is_near_air = np.count_nonzero(brain) > LEAST_SHARE * np.count_nonzero(nearby)
    has_no_body = _sides(tissue, spacing).max() < MORE_THAN_A_HEAD
    has_no_bladder = image[image > HOT * bright].sum() < MOST_IN_HOT * image[brain].sum()
    is_a_head = is_alone and is_near_air and has_no_body and has_no_bladder and _has_a_heads_size(brain, affine)
    return brain if is_a_head else None


def could_be_a_head(mask: np.ndarray, spacing: np.ndarray) -> bool:
    """By its extent alone. It may hold the shoulders too."""
    sides = _sides(mask, spacing)
    return bool(sides.min() >= SMALLEST_HEAD and sides.max() < MORE_THAN_A_HEAD)


def is_larger_than_a_head(mask: np.ndarray, spacing: np.ndarray) -> bool:
    is_long = _sides(mask, spacing).max() > TALLEST_HEAD
    return bool(is_long or np.count_nonzero(mask) * spacing.prod() > LARGEST_HEAD)


def _has_a_heads_size(region: np.ndarray, affine: np.ndarray) -> bool:
    """It may be a slab through one."""
    spacing = nib.affines.voxel_sizes(affine)
    sides, upright = _sides(region, spacing), np.argmax(np.abs(affine[2, :3]) / spacing)
    shortest, middle, longest = np.sort(sides)
    is_too_wide = np.delete(sides, upright).max() > WIDEST_HEAD
    is_too_large = is_too_wide or is_larger_than_a_head(region, spacing)
    return shortest >= SMALLEST_HEAD and longest <= LONGEST * middle and not is_too_large


def largest_part(flags: np.ndarray) -> np.ndarray:
    parts, _ = ndimage.label(flags)
    return parts == 1 + np.bincount(parts.ravel())[1:].argmax()


def _sides(region: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Those of its bounding box, in mm."""
    return spacing * [side.stop - side.start for side in bounding_box(region)]
