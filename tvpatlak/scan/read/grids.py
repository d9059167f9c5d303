"""Masks, labels and guides, brought onto the PET's grid; and the tables that name the labels."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak.errors import InputError
from tvpatlak.lazy import cached_property
from tvpatlak.scan.read import layout
from tvpatlak.scan.read.image import Image, as_image, is_placed
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import ImageLike
from tvpatlak.scan.tables.table import read_table
from tvpatlak.scan.tables.text import read_bytes, words

_ROLES = dict.fromkeys(("name", "label name", "region name", "region", "structure"), "name")
_ROLES |= dict.fromkeys(("index", "label", "id", "value", "label id"), "index")
GRID_TOLERANCE = 0.05  # of a voxel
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
        """Voxels above one half, in a binary image, a label image or a map of probabilities."""
        return self._read(given, name, _above_half, on_uptake=True)

    def pool(self, given: ImageLike) -> np.ndarray:
        """As a mask, but each voxel keeps its label."""

        def read(image: Image) -> np.ndarray:
            return np.where(_above_half(image), np.rint(image.volume()).clip(1, 2**30), 0).astype(np.int32)

        return self._read(given, "blood_mask", read, on_uptake=False)

    def labels(self, given: ImageLike) -> np.ndarray:
        return self._read(given, "labels", Image.labels, on_uptake=True)

    def guide(self, given: ImageLike, mask: np.ndarray) -> tuple[np.ndarray, bool]:
        """A registered image, and whether it holds labels."""
        image, pet = as_image(given, "guide"), self.pet
        affine = self._affine(given, image, "guide")
        volume = image.volume()
        known = np.isfinite(volume)
        volume = np.where(known, volume, 0)
        labelled = holds_labels(volume)
        if is_placed(given) or self.motion is not None:
            known = resample(known.view(np.uint8), affine, pet.shape, pet.affine, 0)
            if not labelled:  # average over a PET voxel, whose variance is a twelfth of its side squared
                sides = np.linalg.norm(np.linalg.solve(affine, pet.affine)[:3, :3], axis=1)
                volume = ndimage.gaussian_filter(volume, np.sqrt(np.maximum(sides**2 - 1, 0) / 12))
            volume = resample(volume, affine, pet.shape, pet.affine, 0 if labelled else 1)
        covered = known[mask].mean()
        if covered < LEAST_COVER:
            raise InputError(
                f"{image.path} covers only {covered:.0%} of the mask. Register it to the PET, or give --mask."
            )
        if np.ptp(volume[mask]) == 0:
            raise InputError(
                f"{image.path} is constant in the mask, so it shows no edges. Check that it is registered."
            )
        if covered < GOOD_COVER:
            seen = f"{image.path.name} covers {covered:.0%} of the mask."
            self.notes.warn("mask", seen, "The rest is smoothed without its help.", "Give a smaller --mask.")
        kind = "a segmentation" if labelled else "an image"
        self.notes.assume(f"The guide is taken to be {kind}, registered to the PET.")
        return volume, labelled

    def _read(self, given: ImageLike, name: str, read: Callable[[Image], np.ndarray], on_uptake: bool) -> np.ndarray:
        image, pet = as_image(given, name), self.pet
        is_on_another_part = is_placed(given) and not image.shares_grid(pet) and any(map(image.shares_grid, pet.parts))
        if name in self.followers or is_on_another_part:
            return _nearest(read(image), self._affine(given, image, name), pet)
        affine, shape, turn = pet.affine, image.shape, np.column_stack([range(3), np.ones(3)])
        if is_placed(given):  # its axes may be in another order
            turn = nib.orientations.io_orientation(np.linalg.solve(pet.affine, image.affine))
            affine = image.affine @ nib.orientations.inv_ornt_aff(turn, image.shape)
            shape = tuple(np.array(image.shape)[np.argsort(turn[:, 0])])
        if shape != pet.shape:
            sizes = [" × ".join(map(str, sides)) for sides in (shape, pet.shape)]
            if not (is_placed(given) and image.states_position and pet.states_position):
                raise InputError(
                    f"{image.path} is not on the grid of {pet.path}: it has {sizes[0]} voxels against {sizes[1]}, and "
                    "one of them does not say where its voxels lie. Resample it to the PET, by nearest neighbour."
                )
            self.notes.assume(
                f"{image.path.name} has {sizes[0]} voxels. It is taken to be registered to the PET, and is resampled "
                "through the affines by nearest neighbour."
            )
            given_volume = read(image)
            volume = _nearest(given_volume, image.affine, pet)
            size = np.count_nonzero(given_volume) * image.spacing.prod() / pet.spacing.prod()
            self._check_overlap(volume != 0, size, image, name, on_uptake)
            return volume
        corners = list(product(*((0, n - 1) for n in pet.shape)))
        offset = np.linalg.norm(nib.affines.apply_affine(affine - pet.affine, corners), axis=1).max()
        if offset > GRID_TOLERANCE * pet.spacing.min():
            raise InputError(
                f"{image.path} has the shape of {pet.path}, but its voxels are offset by up to {offset:.3g} mm, as "
                "when a header is lost. Give it the PET's header, or resample it to the PET by nearest neighbour."
            )
        return in_order(nib.orientations.apply_orientation(read(image), turn), "C")

    def _affine(self, given: ImageLike, image: Image, name: str) -> np.ndarray:
        """An array lies on the PET's grid."""
        if not is_placed(given) and image.shape != self.pet.shape:
            raise InputError(f"{name} has the shape {image.shape} but the image {self.pet.shape}. Give it an affine.")
        affine = image.affine if is_placed(given) else self.pet.affine
        return self.motion @ affine if self.motion is not None and name in self.followers else affine

    def _check_overlap(self, marked: np.ndarray, size: float, image: Image, name: str, on_uptake: bool) -> None:
        """`size` is what the image marks in all, in voxels of the PET."""
        overlap = float(marked.any())
        if overlap and on_uptake:
            overlap = np.count_nonzero(marked & self.uptake) / min(size, self.uptake.sum())
        seen = f"{image.path} overlaps the uptake in {self.pet.path.name} by only {overlap:.0%}."
        remedy = f"Register it to the PET, and give that as --{name.replace('_', '-')}."
        if overlap < LEAST_OVERLAP:
            raise InputError(f"{seen} {remedy}")
        if overlap < GOOD_OVERLAP:
            self.notes.warn("mask", seen, "If it is not registered, its Ki is that of other tissue.", remedy)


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


def _above_half(image: Image) -> np.ndarray:
    proxy = image.nifti.dataobj
    is_bytes = proxy.dtype == np.uint8 and (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) == (1, 0)  # type: ignore[attr-defined]
    volume = image.volume(np.uint8 if is_bytes else np.float32)
    if not is_bytes and np.nanmax(volume, initial=0) > 1.5 and np.any(np.abs(volume - np.rint(volume)) > 0.01):
        raise InputError(f"{image.path} holds neither whole numbers nor probabilities. Threshold it to 0 and 1.")
    mask = volume > 0.5
    if not mask.any():
        raise InputError(f"{image.path} is an empty mask: no voxel is above 0.5. Give one that marks some voxels.")
    return mask


def table_beside(image: Path) -> Path | None:
    """The table with the image's name, as BIDS keeps `dseg.tsv` beside `dseg.nii.gz`, or the one that it inherits."""
    candidates = [image.with_name(layout.stem(image) + ending) for ending in (".tsv", ".csv", ".xlsx")]
    candidates += reversed(layout.applicable(image, layout.parse(image)[1], ".tsv"))
    return next((path for path in candidates if path.exists()), None)


def read_label_names(path: Path, notes: Notes) -> dict[int, str]:
    wanted = "Give it the columns 'index' and 'name', or use a FreeSurfer colour table."
    table = read_table(
        path, lambda heading: _ROLES.get(words(heading), ""), ["index", "name"], wanted, labelled_rows=True
    )
    indices = table["index"]
    names: dict[int, str] = {}
    for row, (index, name) in enumerate(zip(indices.numbers(), table["name"].cells, strict=True)):
        if not index.is_integer():
            raise InputError(f"{indices.where(row)} is not a whole number. Give each row its label.")
        if names.setdefault(int(index), name) != name:
            raise InputError(f"{indices.where(row)} is already '{names[int(index)]}'. Keep one row per label.")
    data = read_bytes(path)
    is_legacy_text = b"\0" not in data and data.decode(errors="ignore").encode() != data
    if is_legacy_text and not "".join(names.values()).isascii():
        seen = f"{path.name} is not UTF-8, so it is read as Windows-1252."
        notes.warn("fit", seen, "Ki is not affected.", "If names look wrong, save it as UTF-8.")
    return {label: name for label, name in names.items() if name}
