"""The mask, the labels and the guide of a scan, on its grid and, if asked, registered to it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from pathlib import Path

import nibabel as nib
import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, named
from tvpatlak.estimators.motion.head import could_be_a_head
from tvpatlak.estimators.motion.registration import Volume, misfit, register
from tvpatlak.estimators.motion.tracking import coarse
from tvpatlak.estimators.smoother import Guide
from tvpatlak.io import layout
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.grids import PetGrid, holds_labels
from tvpatlak.io.image import Image, as_image
from tvpatlak.io.label_names import counted_from_one, read_label_names, table_beside
from tvpatlak.io.masks import check_labels, read_labels
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ImageLike, ReadOptions
from tvpatlak.scan.prepare import voxels
from tvpatlak.scan.prepare.brain import find_brain
from tvpatlak.scan.prepare.pool import Pool
from tvpatlak.scan.prepare.scan import Atlas
from tvpatlak.scan.prepare.voxels import Series

NATIVE = ("pet", "petref", "native", "orig", "scanner")  # names for the space of the scan itself
OF_THE_SUBJECT = ("t1w", "anat", "mr", "ct", "individual")  # to which a scan may be registered without being renamed


@dataclass(frozen=True)
class Anatomy:
    """`registration` took the guide to the PET."""

    mask: np.ndarray
    brain: np.ndarray | None
    pool: Pool | None
    atlas: Atlas | None
    guide: Guide | None
    registration: np.ndarray | None

    @property
    def regions(self) -> dict[str, np.ndarray]:
        images = {"brain": self.brain, "labels": self.atlas.labels if self.atlas else None}
        return {name: image for name, image in images.items() if image is not None}


def read_anatomy(series: Series, late: slice, options: ReadOptions, notes: Notes, keep_labels: bool) -> Anatomy:
    """With `keep_labels`, the atlas also has them on their own grid."""
    late_mean = cache(lambda: voxels.late_mean(series, late))  # a pass through the file, so only if it is needed
    grid = PetGrid(series.image, lambda: voxels.automatic_mask(late_mean(), series.image.path), notes)
    if options.register:
        grid = _registered(grid, options, Volume(*coarse(late_mean(), series.image.affine)))
    _check_spaces(grid, options, notes)
    pool = None if options.blood_mask is None else Pool.of(grid.pool(options.blood_mask), series.image.spacing)
    atlas = _atlas(options, grid, notes, keep_labels)
    mask = _mask(options, grid, atlas, notes)
    guide = None if options.guide is None else Guide(*grid.guide(options.guide, mask))
    is_small = could_be_a_head(mask, series.image.spacing)
    brain = find_brain(late_mean(), series.image.affine, mask) if is_small else None
    return Anatomy(mask, brain, pool, atlas, guide, grid.motion)


def _check_spaces(grid: PetGrid, options: ReadOptions, notes: Notes) -> None:
    """By the `space-` in their names. An image without one is in its own space, as is any file on its grid."""
    own = layout.parse(grid.pet.path)[0].get("space")
    for name in ("labels", "mask", "blood_mask", "guide"):
        path = getattr(options, name)
        space = layout.parse(path)[0].get("space") if isinstance(path, Path) and name not in grid.followers else None
        if (
            space is None
            or space == own
            or (own is None and (space.lower() in NATIVE or as_image(path, name).shares_grid(grid.pet)))
        ):
            continue
        seen = (
            f"{path.name} is in the space '{space}', and the image is in {f'the space {own!r}' if own else 'its own'}."
        )
        effect = "Unless the two are registered, it marks the wrong voxels."
        remedy = Message("Give {} a file in the image's space.", named(name))
        is_sure = any(one.lower() not in (*NATIVE, *OF_THE_SUBJECT) for one in (space, own or "native"))
        notes.find("space", seen, effect, remedy, UNKNOWN, is_sure)


def _registered(grid: PetGrid, options: ReadOptions, uptake: Volume) -> PetGrid:
    def placed(given: ImageLike, name: str) -> Image:
        image = as_image(given, name)
        affine, volume = grid.affine_of(image, name), reduce(np.fmax, image.volumes())
        return Image(image.path, nib.Nifti1Image(volume, affine), on_disk=False)

    assert options.guide is not None
    guide = placed(options.guide, "guide")
    data = np.nan_to_num(guide.volume(), posinf=0, neginf=0)
    found = register(Volume(data, guide.affine), holds_labels(data), uptake)
    if found is None:
        raise InputError(
            f"{guide.path} cannot be registered to {grid.pet.path}: they do not both show a head, or they are "
            "too far apart.",
            Message("Register it with another tool, and leave out {register}.", register=True),
        )
    grid.notes.assume(f"The guide is registered to the PET: it moves by {found.distance:.1f} ± {found.error:.1f} mm.")
    followers = {"guide"}
    for name in ("mask", "blood_mask", "labels"):
        given = getattr(options, name)
        if given is not None and _follows(placed(given, name), guide, grid.pet, found.motion, uptake):
            followers.add(name)
            grid.notes.assume(Message("{} lies in the guide's space, and moves with it.", named(name)))
    return replace(grid, motion=found.motion, followers=followers)


def _follows(image: Image, guide: Image, pet: Image, motion: np.ndarray, uptake: Volume) -> bool:
    """By its grid, if that is the PET's or the guide's alone. Otherwise by where it fits the uptake better."""
    if image.shares_grid(guide) != image.shares_grid(pet):
        return image.shares_grid(guide)
    data = np.rint(np.nan_to_num(image.volume()))
    staying, moving = (misfit(Volume(data, affine), True, uptake) for affine in (image.affine, motion @ image.affine))
    is_large = np.count_nonzero(data) * image.spacing.prod() > 300_000  # mm³. A small region fits anywhere
    return moving < staying if is_large else not image.shares_grid(pet)


def label_names(options: ReadOptions) -> Path | Mapping[int, str]:
    """Those given, or else the table beside the labels."""
    beside = table_beside(options.labels) if isinstance(options.labels, Path) else None
    return options.label_names or beside or {}


def _atlas(options: ReadOptions, grid: PetGrid, notes: Notes, keep_labels: bool) -> Atlas | None:
    if options.labels is None:
        return None
    names = label_names(options)
    if not isinstance(names, Path | Mapping):
        raise InputError("label_names must be the path of a table, or a dictionary from label to name.")
    image = as_image(options.labels, "labels")
    labels = read_labels(image)
    placed = grid.place(labels, image, "labels")
    in_view = grid.share_in_view(labels, image) if labels.any() else {}
    source = names.name if isinstance(names, Path) else "label_names"
    listed = read_label_names(names, notes) if isinstance(names, Path) else names
    listed = counted_from_one(listed, in_view.keys(), source, notes)
    check_labels(labels, listed.keys(), image.path.name, notes)
    return Atlas(placed, listed, in_view, Volume(labels, grid.affine_of(image, "labels")) if keep_labels else None)


def _mask(options: ReadOptions, grid: PetGrid, atlas: Atlas | None, notes: Notes) -> np.ndarray:
    if options.mask is not None:
        return grid.mask(options.mask, "mask")
    notes.assume("The mask is automatic: it holds all tissue with uptake, which may include scalp and glands.")
    return grid.uptake | (atlas.labels != 0) if atlas else grid.uptake
