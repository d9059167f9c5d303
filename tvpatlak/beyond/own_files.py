"""A user's files for a simulation: a phantom, and a blood table. They are read as those of a scan are."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tvpatlak.errors import InputError, suggest
from tvpatlak.input_function import InputFunction
from tvpatlak.messages import Message
from tvpatlak.scan.read.blood import read_blood, read_tables
from tvpatlak.scan.read.clock import Clock
from tvpatlak.scan.read.decay import Decay
from tvpatlak.scan.read.image import open_image
from tvpatlak.scan.read.label_names import read_label_names, table_beside
from tvpatlak.scan.read.layout import files_of, sidecars, stem
from tvpatlak.scan.read.masks import read_labels
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import ReadOptions
from tvpatlak.scan.tables.text import words
from tvpatlak.simulation.phantom import Phantom, check_slice, relabel, resampled
from tvpatlak.simulation.regions import NAMES
from tvpatlak.text import user_path

ZUBAL_SHAPE = (128, 256, 256)
ZUBAL_SLICE = 63  # the paper's 64th
ZUBAL_LABELS = {
    **{89: "frontal lobes", 124: "frontal lobes", 95: "occipital lobes", 103: "insula cortex", 114: "temporal lobes"},
    **{120: "globus pallidus", 109: "thalamus", 105: "putamen", 101: "caudate nucleus", 107: "internal capsule"},
    **{111: "corpus callosum", 83: "other white matter", 117: "parietal lobes", 77: "cerebellum"},
    **{96: "other grey matter", 118: "other grey matter"},
}


def read_plasma(path: Path) -> tuple[InputFunction, list[str], list[str]]:
    """Read a blood table as the input of a simulation, with what was assumed and what is worth a warning.

    Whatever curve is read is the simulation's truth, so no finding stops it. Nor has it the options of a fit, so no
    remedy may name one.
    """
    notes = Notes()
    try:
        samples = read_blood(read_tables([path], ReadOptions()), [Decay(None, Clock())], ReadOptions(), notes).samples
    except InputError as error:
        raise InputError(_without_options(error.message)) from None
    return samples, notes.assumptions, [_without_options(finding.message) for finding in notes.findings]


def _without_options(message: Message) -> str:
    if not message.options:
        return str(message)
    plain = [str(part) for part in message.values if not (isinstance(part, Message) and part.options)]
    return " ".join([*plain, "A table with only the columns 'time (min)' and 'plasma (kBq/mL)' needs no more."])


def with_companions(paths: Iterable[Path]) -> list[Path]:
    """Phantoms and blood tables, with the files beside them that are read too."""
    found = []
    for path in paths:
        if stem(path) == path.name:
            found += [path, *sidecars(path)]
        else:
            table = table_beside(path)
            found += [*files_of(path), *([table] if table else [])]
    return found


def read_phantom(phantom: str, table: str, index: int | None) -> Phantom:
    path = user_path(phantom)
    if not path.is_file():
        raise InputError(f"phantom '{phantom}' is not a file. Give 'icbm152', a Zubal file or a NIfTI label volume.")
    if stem(path) == path.name:
        return _from_zubal(path, table, ZUBAL_SLICE if index is None else index)
    image = open_image(path)
    table_path = user_path(table) if table else table_beside(path)
    if table_path is None:
        raise InputError(
            f"{path} has no table from label to region. Save one beside it as {stem(path)}.tsv, with the columns "
            "'index' and 'name', or set phantom_table."
        )
    return resampled(path, relabel(read_labels(image), read_region_names(table_path)), image.affine, index)


def _from_zubal(path: Path, table: str, index: int) -> Phantom:
    if (size := path.stat().st_size) != np.prod(ZUBAL_SHAPE):
        raise InputError(
            f"{path} has {size:,} bytes, but the Zubal head phantom has {np.prod(ZUBAL_SHAPE):,} (128 × 256 × 256). "
            "Give the unpacked det_head_u2med.dat, or a NIfTI label volume."
        )
    check_slice(path, index, ZUBAL_SHAPE[0])
    stored = np.fromfile(path, np.uint8).reshape(ZUBAL_SHAPE)[index % 2 :: 2]
    names = read_region_names(user_path(table)) if table else ZUBAL_LABELS
    return Phantom(path.name, relabel(stored, names), None, 2.8, index // 2)


def read_region_names(path: Path) -> dict[int, str]:
    """Read the table from label to region.

    A region may be named in full, or without the words 'other', 'lobes', 'cortex' and 'nucleus'.
    """

    def key(name: str) -> str:
        spare = {"other", "lobe", "lobes", "cortex", "nucleus"}
        return " ".join(word for word in words(name).replace("gray", "grey").split() if word not in spare)

    known = {key(name): name for name in NAMES}
    names = read_label_names(path, Notes())
    for name in names.values():
        if key(name) not in known:
            raise InputError(f"{path} names the unknown region '{name}'. {suggest(name, NAMES)}")
    return {label: known[key(name)] for label, name in names.items()}
