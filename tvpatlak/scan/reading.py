"""Read: from paths, and the options that say what files mean, to one frozen scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak.errors import InputError, Notes
from tvpatlak.io import derivatives
from tvpatlak.io.grids import PetGrid
from tvpatlak.io.images import Image, ImageLike
from tvpatlak.io.labels import read_label_names, table_beside
from tvpatlak.io.timing import Timing, TimingOptions, read_timing
from tvpatlak.scan import inputs, voxels, window
from tvpatlak.scan.data import Atlas, Input, Scan
from tvpatlak.tv.guide import Guide
from tvpatlak.tv.smoother import with_margin

BOOTSTRAP_VOXELS = 100
NEGLIGIBLE_STEP = 0.002  # in the mean curve, for the checks


@dataclass(frozen=True)
class Request:
    """What to read, named as the flags are.

    Attributes:
        files: every path among the options.
        margin: the width, in mm, of a blur whose reach around the mask is read too.
        needs_three: why two fitted frames will not do, if they will not.
        kloss: the loss under which t* is chosen, or 'auto' if it is yet to be estimated from the mean curve.
    """

    timing: TimingOptions
    input: inputs.InputOptions
    files: Sequence[Path] = ()
    mask: ImageLike | None = None
    blood_mask: ImageLike | None = None
    labels: ImageLike | None = None
    label_names: Path | Mapping[int, str] | None = None
    guide: ImageLike | None = None
    t_star: float | str = "auto"
    kloss: float | str = 0.0
    margin: float = 0.0
    needs_three: str = ""
    bootstrap: int = 0

    def sources(self, pet: Path | None) -> dict[str, str]:
        """The SHA-256 of every file that is read."""
        names = _names_of_labels(self)
        files = [*self.files, names] if isinstance(names, Path) else self.files
        own_blood = self.input.blood is None and self.blood_mask is None
        return derivatives.digests(derivatives.sources(pet, files, own_blood))


def read_scan(image: Image, request: Request, notes: Notes) -> Scan:
    _check_image(image, notes)
    timing = read_timing(image, request.timing, notes)
    frames = timing.frames
    late = window.candidates(frames, request.t_star, request.needs_three, image.path)

    grid = PetGrid(image, lambda: voxels.automatic_mask(image, timing, late), notes)

    # Everything that can be refused without the voxels is read before them.
    pool = None
    if request.blood_mask is None:
        blood = inputs.sampled_input(image, request.input, timing.decay, notes)
        plasma = inputs.complete(blood, frames, request.input, False, notes)
    else:
        pool = grid.mask(request.blood_mask, "blood_mask", on_uptake=False)
    atlas = _atlas(request, grid, notes)
    mask = _mask(request, grid, atlas, notes)
    guide = None if request.guide is None else Guide(*grid.guide(request.guide, mask))

    domain = with_margin(mask, image.spacing, request.margin)
    read = voxels.read_curves(image, timing, late, domain, mask, pool)
    if pool is not None:
        blood = inputs.pool_input(read.pool, frames, image, request.input.tables.plasma_ratio, notes)
        plasma = inputs.complete(blood, frames, request.input, True, notes)
    read, domain = voxels.sound_voxels(read, timing, domain, mask, image, notes)
    mask = mask & domain
    fitted, plasma = _fitted_frames(read, plasma, timing, late, request)
    is_steady = read.unevenness <= (0 if request.kloss == "auto" else NEGLIGIBLE_STEP)

    return Scan(
        name=derivatives.source_name(image.path) if image.on_disk else "scan",
        header=image.header,
        affine=image.affine,
        frames=frames,
        numbers=timing.numbers,
        fitted=fitted,
        mask=mask,
        mask_is_automatic=request.mask is None,
        domain=domain,
        curves=read.voxels[fitted.start - late.start :],
        mean=read.mean,
        steady_mean=read.mean if is_steady else voxels.common_mean(image, timing, mask),
        survey=read.survey,
        rivals=timing.rivals,
        input=plasma,
        atlas=atlas,
        guide=guide,
        sources=request.sources(image.path if image.on_disk else None),
    )


def _check_image(image: Image, notes: Notes) -> None:
    if image.count == 1:
        raise InputError(f"{image.path} is a 3D image, with one frame. Patlak analysis needs a dynamic (4D) scan.")
    if image.on_disk and not image.states_units:
        notes.assume("The image's header has no unit of length, so its voxel size is taken to be in mm.")
    if image.on_disk and not image.states_position:
        notes.assume("The image's header gives no orientation, so left and right may be swapped in pictures.")
    if image.fields:
        zero = "injection" if image.fields["InjectionStart"] == 0 else "start of the series"
        notes.assume(f"Times, units and decay are from the DICOM headers. Time zero is the {zero}.")
    elif image.parts:
        notes.assume(
            f"The frames are the folder's images, from {image.parts[0].path.name} to {image.parts[-1].path.name}."
        )


def _names_of_labels(request: Request) -> Path | Mapping[int, str]:
    if request.label_names:
        return request.label_names
    return (table_beside(request.labels) if isinstance(request.labels, Path) else None) or {}


def _atlas(request: Request, grid: PetGrid, notes: Notes) -> Atlas | None:
    if request.labels is None:
        return None
    names = _names_of_labels(request)
    if not isinstance(names, Path | Mapping):
        raise InputError("label_names must be the path of a table, or a dictionary from label to name.")
    return Atlas(grid.labels(request.labels), read_label_names(names, notes) if isinstance(names, Path) else names)


def _mask(request: Request, grid: PetGrid, atlas: Atlas | None, notes: Notes) -> np.ndarray:
    if request.mask is not None:
        mask = grid.mask(request.mask, "mask")
    else:
        notes.assume("The mask is automatic: it holds all tissue with uptake, which may include scalp and glands.")
        mask = grid.uptake | (atlas.labels != 0) if atlas else grid.uptake
    if request.bootstrap and np.count_nonzero(mask) < BOOTSTRAP_VOXELS:
        raise InputError(
            f"The mask for {grid.pet.path} has fewer than {BOOTSTRAP_VOXELS} voxels, too few to show the texture of "
            "the noise. Leave out --bootstrap, and use the map of standard errors."
        )
    return mask


def _fitted_frames(
    read: voxels.Curves, given: Input, timing: Timing, late: slice, request: Request
) -> tuple[slice, Input]:
    """The frames to fit, and the input to fit them with."""
    frames, automatic = timing.frames, request.t_star == "auto"
    if given.relative:
        if automatic:
            late = window.covered(frames, late, given.plasma)
        given = replace(given, plasma=inputs.since(given.plasma, frames[late], given.source))
    window.check_input(given.plasma, frames[late], given.source)
    if automatic:
        loss = 0.0 if isinstance(request.kloss, str) else request.kloss
        late = window.linear_part(read.mean, read.survey.noise_of(read.mean), frames, late, given.plasma, loss)
    return late, given
