"""Where the paper's phantom comes from: the shipped ICBM152 brain, a Zubal file, or a user's label volume."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak._shared.cache import cached
from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.fileset import digest
from tvpatlak._shared.text import user_path
from tvpatlak.io.image import open_image
from tvpatlak.io.label_names import read_label_names, table_beside
from tvpatlak.io.layout import files_of, stem
from tvpatlak.io.masks import read_labels
from tvpatlak.io.notes import Notes
from tvpatlak.io.tables.text import words
from tvpatlak.simulation.phantom import Phantom, check_slice, relabel, resampled
from tvpatlak.simulation.protocol import DATA
from tvpatlak.simulation.regions import NAMES, coarsen

ICBM_SLICE = 78  # z = +6 mm
MIN_VOXELS = 100


def load_phantom(phantom: str = "icbm152", table: str = "", working_slice: int | str = "auto") -> Phantom:
    """`phantom` is 'icbm152' or a path. `working_slice` counts the file's axial slices from 0."""
    path = user_path(phantom)
    files = [*files_of(path), table_beside(path)] if path.is_file() else []
    checksums = tuple(digest(file) for file in (*files, table and user_path(table)) if file)
    return _loaded(phantom, table, working_slice, checksums)


@lru_cache(maxsize=2)
def _loaded(phantom: str, table: str, working_slice: int | str, checksums: tuple[str, ...]) -> Phantom:
    """Many studies share a phantom. The checksums of its files are part of the key, so that an edit counts."""
    chosen = None if working_slice == "auto" else int(working_slice)
    if phantom.lower() == "icbm152":
        index = ICBM_SLICE if chosen is None else chosen
        result = _shipped(table, index) if table else cached(_shipped, table, index)
    else:
        result = read_phantom(phantom, table, chosen)
    if (count := np.count_nonzero(coarsen(result.labels[result.working_slice]))) < MIN_VOXELS:
        raise InputError(
            f"The working slice of {phantom} has {count} brain voxels, and at least {MIN_VOXELS} are needed. "
            "Check its labels and voxel size, or set phantom_slice."
        )
    return result


def _shipped(table: str, index: int) -> Phantom:
    path = Path(str(DATA / "icbm152_dseg.nii.gz"))
    image = nib.Nifti1Image.from_filename(path)
    t1 = nib.Nifti1Image.from_filename(path.with_name("icbm152_T1w.nii.gz")).get_fdata(dtype=np.float32)
    names = pd.read_csv(path.with_name("icbm152_dseg.tsv"), sep="\t", index_col="index")["name"].to_dict()
    if table:
        names = read_region_names(user_path(table))
    labels = relabel(np.asarray(image.dataobj), names)
    return replace(resampled(path, labels, image.affine, index, t1), name="ICBM152")


ZUBAL_SHAPE = (128, 256, 256)
ZUBAL_SLICE = 63  # the paper's 64th
ZUBAL_LABELS = {
    **{89: "frontal lobes", 124: "frontal lobes", 95: "occipital lobes", 103: "insula cortex", 114: "temporal lobes"},
    **{120: "globus pallidus", 109: "thalamus", 105: "putamen", 101: "caudate nucleus", 107: "internal capsule"},
    **{111: "corpus callosum", 83: "other white matter", 117: "parietal lobes", 77: "cerebellum"},
    **{96: "other grey matter", 118: "other grey matter"},
}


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
