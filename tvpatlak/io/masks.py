"""What the values of a mask or a label image mean, whichever program saved them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.image import Image
from tvpatlak.io.notes import Notes
from tvpatlak.tv.grid import bounding_box

HAIR = 0.25  # whole numbers that were saved with a slope come back this far off at most
FULL_SCALES = (100, 255)  # that stand for certainty, besides 1
RINGING = 0.02  # of the highest value
SATURATED = 0.02  # of the marked voxels. If so many have the highest value, it stands for certainty
LEAST_LEVELS = 5  # of a soft mask in whole numbers. Fewer are labels
DIM_RIM = 0.6  # of a soft mask's inside
NEARLY_EVERY = 0.7  # as a share of a label's voxels
LEAST_RAMPS = 20
LEAST_PATCH, WIDEST_PATCH = 4, 0.6  # voxels; and a share of the extent of all labels
MOST_VOXELS = 2_000_000  # in which borders are examined


@dataclass(frozen=True)
class Borders:
    """How an image of whole numbers passes from one region to the next.

    Attributes:
        solid: the values that fill a voxel and its neighbours somewhere.
        patches: the others that form one compact piece, as a thin parcel of cortex does.
        between: the rest, of which nearly every voxel lies on a ramp from a lower value to a higher one.
        are_ramps: along some axis, such ramps outnumber the steps from one solid value straight to another.
    """

    solid: np.ndarray
    patches: np.ndarray
    between: np.ndarray
    are_ramps: bool

    @classmethod
    def of(cls, labels: np.ndarray) -> "Borders":
        part = labels[bounding_box(labels != 0, 2)]
        reach = max(MOST_VOXELS // part[..., 0].size // 2, 3)
        part = part[..., max(part.shape[2] // 2 - reach, 0) : part.shape[2] // 2 + reach]
        is_filled = np.ones(part.shape, dtype=bool)
        for axis in range(3):
            rows, filled = np.moveaxis(part, axis, 0), np.moveaxis(is_filled, axis, 0)
            is_same = rows[1:] == rows[:-1]
            filled[1:] &= is_same
            filled[:-1] &= is_same
        solid = np.union1d(part[is_filled], [0])
        is_solid = np.isin(part, solid)
        is_on_a_ramp, are_ramps = np.zeros(part.shape, dtype=bool), False
        for axis in range(3):
            rows, sound = np.moveaxis(part, axis, 0), np.moveaxis(is_solid, axis, 0)
            rises = np.diff(rows, axis=0)
            on_ramp = (np.sign(rises[1:]) * np.sign(rises[:-1]) > 0) & ~sound[1:-1]
            steps = np.count_nonzero((np.abs(rises) > 1) & sound[1:] & sound[:-1])
            are_ramps |= int(on_ramp.sum()) > max(int(steps), LEAST_RAMPS)
            np.moveaxis(is_on_a_ramp, axis, 0)[1:-1] |= on_ramp
        others, which, sizes = np.unique(part[~is_solid], return_inverse=True, return_counts=True)
        between = others[np.bincount(which, is_on_a_ramp[~is_solid], len(others)) > NEARLY_EVERY * sizes]
        numbered = np.zeros(part.shape, dtype=np.int32)
        numbered[~is_solid] = which + 1
        patches = others[[_is_a_patch(numbered, *found) for found in enumerate(ndimage.find_objects(numbered), 1)]]
        return cls(solid, patches, np.setdiff1d(between, patches), are_ramps)


def _is_a_patch(numbered: np.ndarray, number: int, box: tuple[slice, ...]) -> bool:
    """Interpolation scatters a value along a whole border."""
    if np.max(np.divide(numbered[box].shape, numbered.shape)) > WIDEST_PATCH:
        return False
    pieces, _ = ndimage.label(numbered[box] == number, np.ones((3, 3, 3)))
    sizes = np.bincount(pieces.ravel())[1:]
    return bool(sizes.max() >= max(LEAST_PATCH, NEARLY_EVERY * sizes.sum()))


def read_labels(image: Image) -> np.ndarray:
    labels = _whole(_drawn_volume(image, np.float64))
    if labels is None:
        raise InputError(
            f"{image.path} holds fractions, so it is not a label image. Resample labels by nearest neighbour."
        )
    return labels


def check_labels(labels: np.ndarray, named: Collection[int], source: str, notes: Notes) -> None:
    """Labels that were interpolated and then rounded have values along their borders that stand for no region."""
    if not labels.any():
        return
    borders = Borders.of(labels)
    unnamed = [label for label in borders.between.tolist() if label not in named]
    regions = len(borders.solid) - 1
    are_many = len(unnamed) > (regions if regions > 1 else 2 * LEAST_LEVELS)  # thin shells around one region are not
    if regions and len(unnamed) > 1 and (named or (borders.are_ramps and (regions > 1 or are_many))):
        listed = ", ".join(map(str, unnamed[:5])) + (" and more" if len(unnamed) > 5 else "")
        seen = f"In {source}, the labels {listed} lie only along the borders of others, as after interpolation."
        effect = "Those regions do not exist, and the true ones gain and lose voxels."
        remedy = Message(
            "Resample the original labels by nearest neighbour. If these are true, name them in {label_names}."
        )
        is_sure = bool(named) or are_many
        notes.find("interpolated-labels", seen, effect, remedy, UNKNOWN, is_sure)


def read_marks(image: Image, notes: Notes) -> np.ndarray:
    """The voxels that a mask marks, each with its label. A soft mask is cut at half of its full scale."""
    proxy = image.nifti.dataobj
    is_bytes = proxy.dtype == np.uint8 and (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) == (1, 0)  # type: ignore[attr-defined]
    volume = _drawn_volume(image, np.uint8 if is_bytes else np.float32)
    highest = float(np.nanmax(volume, initial=0))
    if highest <= 0.5:
        raise InputError(f"{image.path} is an empty mask: no voxel is above 0.5. Give one that marks some voxels.")
    if highest <= 1.5:
        return volume > 0.5
    labels = _whole(volume)
    if labels is not None and not _is_soft(labels, highest):
        return labels.clip(0, 2**30)
    if np.count_nonzero(volume > highest / 1000) > 0.9 * volume.size:
        raise InputError(f"{image.path} is above zero nearly everywhere, so it is no mask. Threshold it to 0 and 1.")
    is_saturated = np.count_nonzero(volume >= 0.99 * highest) >= SATURATED * np.count_nonzero(volume > highest / 2)
    usual = next((scale for scale in FULL_SCALES if scale / 2 < highest <= scale), highest)
    full_scale = highest if is_saturated else usual
    if np.nanmin(volume) < -RINGING * highest:  # a spline overshoots at both ends
        full_scale = float(np.median(volume[volume > highest / 2]))
    notes.tell(f"{image.path.name} is a soft mask from 0 to {full_scale:.4g}, and is cut at half of that.")
    return volume > full_scale / 2


def _is_soft(labels: np.ndarray, highest: float) -> bool:
    """It has many levels, is dimmer at its rim than inside, and fills no region with a level in between."""
    part = labels[bounding_box(labels > 0, 1)]
    if len(np.unique(part[part > 0])) < LEAST_LEVELS:
        return False
    is_inside = ndimage.binary_erosion(part > 0, border_value=1)
    rim = part[(part > 0) & ~is_inside]
    if not (rim.size and is_inside.any() and rim.mean() < DIM_RIM * part[is_inside].mean()):
        return False
    borders = Borders.of(labels)
    is_parcelled = np.isin(rim, borders.patches).mean() > NEARLY_EVERY
    return not is_parcelled and not np.any((borders.solid > 0.1 * highest) & (borders.solid < 0.9 * highest))


def _whole(volume: np.ndarray) -> np.ndarray | None:
    """None if it holds fractions."""
    with np.errstate(invalid="ignore"):
        whole = volume.astype(np.int32)
    if np.array_equal(volume, whole):
        return whole
    volume = np.nan_to_num(volume, posinf=0.5, neginf=0.5)
    labels = np.rint(volume)
    if np.abs(volume - labels).max() > HAIR:
        return None
    return labels.astype(np.int32 if np.abs(labels).max() < 2**31 else np.int64)


def _drawn_volume(image: Image, dtype: type) -> np.ndarray:
    """A program that draws on a dynamic scan saves a volume for each frame. The others are empty, or the same."""
    drawn = None
    for volume in image.volumes(0, dtype):
        if drawn is None or not np.nan_to_num(drawn).any():
            drawn = volume
        elif np.nan_to_num(volume).any() and not np.array_equal(volume, drawn, equal_nan=True):
            raise InputError(
                f"{image.path} holds {image.count} volumes that differ, where one is expected. Give a 3D image."
            )
    assert drawn is not None
    return drawn
