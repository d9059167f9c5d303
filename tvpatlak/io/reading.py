"""All that a scan's files give, short of its voxels. Whatever can be refused without those is refused here."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, named
from tvpatlak._shared.text import normal
from tvpatlak.input_function import InputFunction
from tvpatlak.io import blood, layout
from tvpatlak.io.blood import Blood, Corrections
from tvpatlak.io.decay import Decay
from tvpatlak.io.findings import ki_effect
from tvpatlak.io.image import Image
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.parts import Part, joined, read_parts
from tvpatlak.io.tables import units
from tvpatlak.io.tables.table import Table
from tvpatlak.io.timing import Timing

LONG_DELAY = 150  # seconds. More is another clock, and no transit


@dataclass(frozen=True)
class Reading:
    """Frames that load when they are asked for, their timing, and the blood.

    Attributes:
        samples: None if the input is to come from a blood pool alone.
        corrections: for such a pool.
        unused: the scan's own samples, if that pool replaces them; without activities if the image has no unit.
    """

    image: Image
    timing: Timing
    samples: Blood | None = None
    corrections: Corrections | None = None
    unused: Blood | None = None


def read_scan(images: Sequence[Image], options: ReadOptions, notes: Notes) -> Reading:
    _check_images(images, notes)
    beside = list(dict.fromkeys(path for image in images for path in _beside(image)))
    has_arrays, has_pool = options.blood is not None and not options.blood_files, options.blood_mask is not None
    tables = blood.read_tables(options.blood_files or ([] if has_arrays or has_pool else beside), options)
    input_unit = blood.unit_of(tables, options) or ("" if has_pool else "activity")
    if has_arrays:
        input_unit = "activity" if options.blood_has_unit(images[0].on_disk) else ""

    parts = read_parts(images, options, input_unit, notes)
    whole = joined(parts, options, notes)
    image, timing = whole.image, whole.timing.in_use(options, whole.image.path)
    if has_pool and options.blood is None:
        return Reading(image, timing, None, *_replaced(beside, parts, options, notes))
    if has_pool and not has_arrays and not input_unit:
        return Reading(image, timing, None, blood.read_corrections(tables, _clocks(tables, parts), options, notes))

    if abs(options.delay) > LONG_DELAY and options.blood_decay is None:
        seen = Message(
            "{delay} moves the blood by {:g} s, but not the time to which it is decay-corrected.", options.delay
        )
        ratio = 2 ** (options.delay / 60 / (timing.decay.half_life or np.inf))
        effect = f"If it is corrected to the zero of its own clock, Ki is {ki_effect(ratio)}."
        remedy = Message("Give {blood_decay} if so, and else {}.", named("blood_decay", 0), blood_decay=options.delay)
        notes.find("blood-decay", seen, effect, remedy, ratio - 1)
    if has_arrays:
        given, has_unit = np.asarray(options.blood, dtype=object), bool(input_unit or options.units)
        return Reading(image, timing, blood.blood_arrays(given, options, timing.decay, has_unit, notes))
    if not tables:
        raise InputError(
            f"{image.path} has no blood file (*_recording-*_blood.tsv) and none was given.",
            Message(
                "Give samples with {blood}, or a blood pool in the image with {blood_mask}. A reference region "
                "cannot serve as the input."
            ),
        )
    in_suv = input_unit == "SUV" and options.units is None and units.is_suv(timing.records[0].unit or "")
    return Reading(image, timing, blood.read_blood(tables, _clocks(tables, parts), options, notes, in_suv))


def _check_images(images: Sequence[Image], notes: Notes) -> None:
    if len(images) == 1 and images[0].count == 1:
        raise InputError(f"{images[0]} is a 3D image, with one frame. Patlak analysis needs a dynamic (4D) scan.")
    for image in images:
        if image.on_disk and not image.states_units:
            notes.assume("The image's header has no unit of length, so its voxel size is taken to be in mm.")
        if image.on_disk and not image.states_position:
            notes.assume("The image's header gives no orientation, so pictures do not mark left and right.")
        if image.headers:
            zero = "start of the series" if image.headers.injection is None else "injection"
            notes.assume(f"Times, units and decay are from the DICOM headers. Time zero is the {zero}.")
        elif image.parts:
            first, last = image.parts[0].path.name, image.parts[-1].path.name
            notes.assume(f"The frames are the folder's images, from {first} to {last}.")


def _beside(image: Image) -> list[Path]:
    """Its BIDS blood files."""
    return layout.Lineage.of(image.path).blood if image.on_disk else []


def _clocks(tables: Sequence[Table], parts: Sequence[Part]) -> list[Decay]:
    """The samples of a BIDS run are on that run's clock, and any others on the first part's."""
    own = {normal(path): part.timing.decay for part in parts[::-1] for path in _beside(part.image)}
    return [own.get(normal(table.path), parts[0].timing.decay) for table in tables]


def _replaced(
    paths: Sequence[Path], parts: Sequence[Part], options: ReadOptions, notes: Notes
) -> tuple[Corrections | None, Blood | None]:
    """A pool that is given alone replaces the scan's own samples. Tables that hold none still correct it."""
    if not paths:
        return None, None
    names, tables, unused = " and ".join(path.name for path in paths), [], None
    with suppress(InputError):
        tables = blood.read_tables(paths, options)
    if tables and not blood.unit_of(tables, options):
        return blood.read_corrections(tables, _clocks(tables, parts), options, notes), None
    notes.assume(Message("The samples in {} are not used, since {blood_mask} is given without {blood}.", names))
    with suppress(InputError):
        if tables:
            unused = replace(blood.read_blood(tables, _clocks(tables, parts), options, Notes()), source=names)
    if unused and not units.activity(options.units or parts[0].timing.records[0].unit or ""):
        unused = replace(unused, samples=InputFunction(np.empty(0), np.empty(0)))
    return None, unused
