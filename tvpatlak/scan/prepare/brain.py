"""The brain within the mask of a head, which also holds the scalp and glands."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak.estimators.motion.head import find_head, largest_part
from tvpatlak.estimators.motion.tracking import coarse, smoothed

EDGE = 0.45  # of the 90th percentile of the mask's late activity
LEAST_COVER = 0.7  # of the brain and its rim, by the mask


def find_brain(late: np.ndarray, affine: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    """None unless the `late` activity of the whole image shows a head, and the mask holds most of its brain."""
    uptake, of_blocks = coarse(late, affine)
    head = find_head(smoothed(uptake, of_blocks), of_blocks)
    in_mask = coarse(mask.astype(np.float32), affine)[0] > 0.5
    if head is None or in_mask[head].mean() < LEAST_COVER:
        return None
    bright = ndimage.binary_opening(in_mask & (uptake > EDGE * np.percentile(uptake[in_mask], 90)))
    if not bright.any():
        return None
    blocks = ndimage.binary_fill_holes(largest_part(bright))
    sides = np.rint(nib.affines.voxel_sizes(of_blocks) / nib.affines.voxel_sizes(affine)).astype(int)
    for axis, (length, side) in enumerate(zip(mask.shape, sides, strict=True)):
        blocks = blocks.take(np.arange(length) // side, axis, mode="clip")
    return blocks & mask
