"""Masks, labels and guides, brought onto the PET's grid."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import product
from typing import Literal

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message, named
from tvpatlak.io.findings import HARMLESS, UNKNOWN
from tvpatlak.io.image import Image, as_image
from tvpatlak.io.masks import read_marks
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ImageLike
from tvpatlak.tv.grid import bounding_box

GRID_TOLERANCE, SAME_PLACE = 0.05, 0.5  # of a voxel
LEAST_OVERLAP, GOOD_OVERLAP = 0.3, 0.8  # with the uptake, as shares of the smaller of the two
LEAST_COVER, GOOD_COVER = 0.5, 0.95  # of the mask, by a guide


def resample(
    volume: np.ndarray, source: np.ndarray, shape: tuple[int, ...], target: np.ndarray, order: int
) -> np.ndarray:
    """Sample a volume with affine `source` on the grid with `shape` and affine `target`. Beyond it is zero."""
    mapping = np.linalg.solve(source, target)
    return ndimage.affine_transform(volume, mapping, output_shape=shape, order=order, mode="grid-constant")


@dataclass
class PetGrid:
    """Reads volumes onto the grid of `pet`. `find_uptake` gives the voxels that took up tracer, if it is needed.

    The volumes named in `followers` are first moved by `motion`.
    """

    pet: Image
    find_uptake: Callable[[], np.ndarray]
    notes: Notes
    motion: np.ndarray | None = None
    followers: Collection[str] = ()

    @cached_property
    def uptake(self) -> np.ndarray:
        return self.find_uptake()

    def mask(self, given: ImageLike, name: str) -> np.ndarray:
        image = as_image(given, name)
        return self.place(read_marks(image, self.notes).astype(bool, copy=False), image, name)

    def pool(self, given: ImageLike) -> np.ndarray:
        """As a mask, but each voxel keeps its label."""
        image = as_image(given, "blood_mask")
        return self.place(read_marks(image, self.notes).astype(np.int32), image, "blood_mask")

    def guide(self, given: ImageLike, mask: np.ndarray) -> tuple[np.ndarray, bool]:
        """A registered image, and whether it holds labels."""
        image, pet = as_image(given, "guide"), self.pet
        affine = self.affine_of(image, "guide")
        volume = image.volume()
        known = np.isfinite(volume)
        volume = np.where(known, volume, 0)
        labelled = holds_labels(volume)
        if not image.is_array or self.motion is not None:
            known = resample(known.view(np.uint8), affine, pet.shape, pet.affine, 0)
            if not labelled:  # average over a PET voxel, whose variance is a twelfth of its side squared
                sides = np.linalg.norm(np.linalg.solve(affine, pet.affine)[:3, :3], axis=1)
                volume = ndimage.gaussian_filter(volume, np.sqrt(np.maximum(sides**2 - 1, 0) / 12))
            volume = resample(volume, affine, pet.shape, pet.affine, 0 if labelled else 1)
        covered = known[mask].mean()
        if covered < LEAST_COVER:
            raise InputError(
                f"{image.path} covers only {covered:.0%} of the mask.",
                Message("Register it to the PET, or give {mask}."),
            )
        if np.ptp(volume[mask]) == 0:
            raise InputError(
                f"{image.path} is constant in the mask, so it shows no edges. Check that it is registered."
            )
        if covered < GOOD_COVER:
            seen = f"{image.path.name} covers {covered:.0%} of the mask."
            effect = "The rest is smoothed without its help."
            self.notes.find("overlap", seen, effect, Message("Give a smaller {mask}."), HARMLESS)
        kind = "a segmentation" if labelled else "an image"
        self.notes.assume(f"The guide is taken to be {kind}, registered to the PET.")
        return volume, labelled

    def place(self, volume: np.ndarray, image: Image, name: str) -> np.ndarray:
        """The `volume` that was read from an image, on the PET's grid."""
        pet, affine = self.pet, self.affine_of(image, name)
        is_on_another_part = not image.shares_grid(pet) and any(map(image.shares_grid, pet.parts))
        if name in self.followers or is_on_another_part:
            return _nearest(volume, affine, pet)
        turn, turned, shape = _turned(affine, image.shape, pet.affine)
        if shape != pet.shape:
            self.notes.assume(
                f"{image.path.name} has {' × '.join(map(str, shape))} voxels. It is taken to be registered to the PET, "
                "and is resampled through the affines by nearest neighbour."
            )
            placed = _nearest(volume, affine, pet)
            size = np.count_nonzero(volume) * image.spacing.prod() / pet.spacing.prod()
            self._check_overlap(placed != 0, size, image, name)
            return placed
        if (offset := _distance(turned, pet.affine, shape)) > GRID_TOLERANCE * pet.spacing.min():
            raise InputError(
                f"{image.path} has the shape of {pet.path}, but its voxels are offset by up to {offset:.3g} mm, as "
                "when a header is lost.",
                self._two_places(image),
                "Give it the PET's header, or resample it to the PET by nearest neighbour.",
            )
        return in_order(nib.orientations.apply_orientation(volume, turn), "C")

    def affine_of(self, image: Image, name: str) -> np.ndarray:
        """Where an image lies. If it or the PET states no position, the two match voxel for voxel, or not at all."""
        pet, affine = self.pet, image.affine
        is_beside_an_array = pet.is_array and image.states_position and image.shape != pet.shape
        if image.states_position and pet.states_position:
            self._check_transforms(image)
        elif not is_beside_an_array:
            self._check_same_grid(image)
            affine = pet.affine
        return self.motion @ affine if self.motion is not None and name in self.followers else affine

    def share_in_view(self, labels: np.ndarray, image: Image) -> dict[int, float]:
        """For each of the `labels` that were read from an image, the share that lies in the PET's field of view."""
        box = bounding_box(labels != 0)
        part, affine = labels[box], self.affine_of(image, "labels")
        affine = affine @ nib.affines.from_matvec(np.eye(3), [side.start for side in box])
        values, sizes = np.unique(part[part != 0], return_counts=True)
        corners = nib.affines.apply_affine(np.linalg.solve(self.pet.affine, affine), _corners(part.shape))
        if np.all((corners > -0.5) & (corners < np.array(self.pet.shape) - 0.5)):
            return dict.fromkeys(values.tolist(), 1.0)
        is_seen = resample(np.ones(self.pet.shape, np.uint8), self.pet.affine, part.shape, affine, 0) > 0
        seen = np.bincount(np.searchsorted(values, part[is_seen & (part != 0)]), minlength=len(values))
        return dict(zip(values.tolist(), (seen / sizes).tolist(), strict=True))

    def _check_same_grid(self, image: Image) -> None:
        pet, has_sizes = self.pet, not (image.is_array or self.pet.is_array)
        if image.shape != pet.shape or (has_sizes and not np.allclose(image.spacing, pet.spacing, rtol=0.01)):
            own, its = (
                " × ".join(map(str, one.shape)) + f" voxels of {one.spacing.max():.3g} mm" * has_sizes
                for one in (image, pet)
            )
            raise InputError(
                f"{image.path} is not on the grid of {pet.path}: it has the shape {own} against {its}, and one of them "
                "does not say where its voxels lie. Resample it to the PET, by nearest neighbour."
            )
        if not image.is_array and image.states_position != pet.states_position:
            silent = "The PET" if image.states_position else "It"
            self.notes.tell(f"{image.path.name} is laid on the PET voxel for voxel. {silent} states no orientation.")

    def _check_transforms(self, image: Image) -> None:
        """The sforms are used. That is beyond doubt only if they alone lay the image on the PET's grid."""
        if not (seen := self._two_places(image)):
            return
        pet = self.pet
        _, turned, shape = _turned(image.qform, image.shape, pet.qform)
        fits_by_qforms = shape == pet.shape and _distance(turned, pet.qform, shape) < SAME_PLACE * pet.spacing.min()
        if image.shares_grid(pet) and not fits_by_qforms:
            self.notes.put_right("qform-sform", seen, "The sform is used, since it matches the PET voxel for voxel.")
        else:
            effect = "Programs differ in which they follow. By the wrong one, it marks other tissue, or the other side."
            remedy = "Copy the right transform over the other, as fslorient can. The sform is used if you accept this."
            self.notes.find("qform-sform", seen, effect, remedy, UNKNOWN)

    def _two_places(self, image: Image) -> str:
        """A sentence, if the qforms put the image elsewhere on the PET than the sforms do."""
        pet = self.pet
        by_qforms = pet.affine @ np.linalg.solve(pet.qform, image.qform)
        distance = _distance(image.affine, by_qforms, image.shape)
        if distance <= SAME_PLACE * pet.spacing.min():
            return ""
        whose = max((pet, image), key=lambda one: _distance(one.affine, one.qform, one.shape))
        return (
            f"The qform and the sform of {whose.path.name} disagree, by up to {distance:.3g} mm, on where "
            f"{image.path.name} lies on the PET."
        )

    def _check_overlap(self, marked: np.ndarray, size: float, image: Image, name: str) -> None:
        """`size` is what the image marks in all, in voxels of the PET."""
        overlap = float(marked.any())
        if overlap and name != "blood_mask":  # blood may lie anywhere
            overlap = np.count_nonzero(marked & self.uptake) / min(size, self.uptake.sum())
        seen = f"{image.path} overlaps the uptake in {self.pet.path.name} by only {overlap:.0%}."
        remedy = Message("Register it to the PET, and give that as {}.", named(name))
        if overlap < LEAST_OVERLAP:
            raise InputError(seen, self._two_places(image), remedy)
        if overlap < GOOD_OVERLAP:
            effect = "If it is not registered, its Ki is that of other tissue."
            self.notes.find("overlap", seen, effect, remedy, UNKNOWN, is_sure=False)


def _corners(shape: tuple[int, ...]) -> np.ndarray:
    return np.array(list(product(*((0, side - 1) for side in shape))))


def _distance(one: np.ndarray, other: np.ndarray, shape: tuple[int, ...]) -> float:
    """The furthest that two affines put a voxel apart."""
    return float(np.linalg.norm(nib.affines.apply_affine(one - other, _corners(shape)), axis=1).max())


def _turned(affine: np.ndarray, shape: tuple[int, ...], target: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple]:
    """How to turn a grid so that its axes run as the `target`'s do, and its affine and shape afterwards."""
    turn = nib.orientations.io_orientation(np.linalg.solve(target, affine))
    turned_shape = tuple(np.array(shape)[np.argsort(turn[:, 0])].tolist())
    return turn, affine @ nib.orientations.inv_ornt_aff(turn, shape), turned_shape


def in_order(volume: np.ndarray, order: Literal["C", "F"], dtype: type | None = None) -> np.ndarray:
    """A copy. Files have x fastest (F) and fields z (C), so a plane at a time is turned, within the cache."""
    turned = np.empty(volume.shape, dtype or volume.dtype, order)
    for y in range(volume.shape[1]):
        turned[:, y] = volume[:, y].copy(order="K")
    return turned


def holds_labels(volume: np.ndarray) -> bool:
    """Whether a volume is whole numbers in flat patches."""
    rows = np.moveaxis(volume, int(np.argmax(volume.shape)), 0)

    def flatness(lag: int) -> float:
        pairs = (rows[lag:] != 0) & (rows[:-lag] != 0)
        return np.mean((rows[lag:] == rows[:-lag])[pairs]) if pairs.any() else 1.0

    # An image enlarged by nearest neighbour is flat from one voxel to the next, but not over three.
    return bool(np.array_equal(volume, np.rint(volume)) and flatness(1) >= 0.5 and flatness(3) >= 0.25)


def _nearest(volume: np.ndarray, affine: np.ndarray, pet: Image) -> np.ndarray:
    if volume.dtype == bool:
        return resample(volume.view(np.uint8), affine, pet.shape, pet.affine, 0).view(bool)
    return resample(volume, affine, pet.shape, pet.affine, 0)
