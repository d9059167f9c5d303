"""Images, checked before they are read: NIfTI, Analyze, MGH, and folders of DICOM files or of 3D frames."""

import gzip
import logging
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import ndimage

from tvpatlak.errors import InputError
from tvpatlak.scan.read import layout
from tvpatlak.scan.read.ahead import ahead
from tvpatlak.scan.read.options import ImageLike
from tvpatlak.scan.tables.text import read_bytes
from tvpatlak.text import printable, user_path

MAX_VOXELS = 1_000_000_000  # per frame; a total-body scan of 512 × 512 × 1921 has half as many
MAX_FRAMES = 10_000
READ_AT_ONCE = 2**22  # bytes
GZIP_EXPANSION = 1032  # no gzip stream expands more
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI unit code


@dataclass(frozen=True)
class Image:
    """An image whose header is sound. Its voxels are read on request.

    Attributes:
        nifti: nibabel's image, in any of the formats; for a folder, that of the first frame.
        parts: a folder's frames, or the parts of a scan. Any on another grid is resampled.
        fields: what DICOM headers say, as the keys of a BIDS sidecar.
        series: which it is, of several in a DICOM folder.
    """

    path: Path
    nifti: SpatialImage
    on_disk: bool = True
    parts: tuple["Image", ...] = ()
    fields: layout.Sidecar = field(default_factory=dict)
    series: str = ""

    def __str__(self) -> str:
        return f"the series '{self.series}' in {self.path}" if self.series else str(self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(int, self.nifti.shape), 1)[:3]

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts) or math.prod(map(int, self.nifti.shape[3:]))

    @property
    def header(self) -> nib.Nifti1Header:
        """A NIfTI header with this geometry."""
        if isinstance(self.nifti, nib.Nifti1Pair):
            return self.nifti.header.copy()
        header = nib.Nifti1Image(np.zeros((1, 1, 1), np.uint8), self.nifti.affine).header
        header.set_xyzt_units("mm")
        return header

    @property
    def states_units(self) -> bool:
        return int(self.header["xyzt_units"]) % 8 in _MILLIMETRES

    @property
    def states_position(self) -> bool:
        """Whether the header says where the voxels lie. Analyze files do so only through SPM's .mat file."""
        if isinstance(self.nifti, nib.Nifti1Pair):
            return bool(self.nifti.header["sform_code"] or self.nifti.header["qform_code"]) or not self.on_disk
        if isinstance(self.nifti, nib.AnalyzeImage):
            return self.path.with_name(f"{layout.stem(self.path)}.mat").exists()
        return True

    @property
    def affine(self) -> np.ndarray:
        """From voxel indices to millimetres."""
        scale = _MILLIMETRES.get(int(self.header["xyzt_units"]) % 8, 1.0)
        return np.diag([scale, scale, scale, 1]) @ self.nifti.affine

    @property
    def spacing(self) -> np.ndarray:
        return nib.affines.voxel_sizes(self.affine)

    def volumes(self, first: int = 0, dtype: type = np.float32) -> Iterator[np.ndarray]:
        """The scaled frames from `first` on, one at a time in one pass through the file."""
        if self.parts:
            for part in self.parts:
                if first < part.count:
                    yield from (self._on_grid(volume, part) for volume in part.volumes(first, dtype))
                first = max(first - part.count, 0)
        elif self.on_disk:
            yield from self._stream(first, dtype)
        else:
            data = np.asanyarray(self.nifti.dataobj).reshape(*self.shape, -1)
            yield from (data[..., index].astype(dtype, copy=False) for index in range(first, self.count))

    def shares_grid(self, other: "Image") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=0.01)

    def _on_grid(self, volume: np.ndarray, part: "Image") -> np.ndarray:
        """NaN where the part did not see."""
        if self.shares_grid(part):
            return volume
        mapping = np.linalg.solve(part.affine, self.affine)
        everywhere = np.ones(part.shape, bool)
        seen = ndimage.affine_transform(everywhere, mapping, 0, self.shape, order=0, mode="grid-constant")
        return np.where(seen, ndimage.affine_transform(volume, mapping, 0, self.shape, order=1, mode="nearest"), np.nan)

    def _stream(self, first: int, dtype: type) -> Iterator[np.ndarray]:
        proxy: nib.arrayproxy.ArrayProxy = self.nifti.dataobj  # type: ignore[assignment]
        size = math.prod(self.shape) * proxy.dtype.itemsize
        data = _data_file(self.nifti)
        opener = igzip.open if data.suffix.lower() in (".gz", ".mgz") else nib.openers.ImageOpener
        try:
            with opener(str(data), "rb") as file:
                file.seek(proxy.offset + first * size)
                with ahead(lambda: _read_block(file, size), self.count - first) as blocks:  # type: ignore[arg-type]
                    yield from (_scaled(block, proxy, self.shape, dtype) for block in blocks)
                while file.read(2**20):  # gzip checks its sum only at the end
                    pass
        except (OSError, EOFError, ValueError, zlib.error, isal_zlib.error):  # type: ignore[misc]
            raise InputError(f"{self.path} is truncated or damaged. Copy or convert it again.") from None

    def volume(self, dtype: type = np.float32) -> np.ndarray:
        if self.count != 1:
            raise InputError(f"{self.path} holds {self.count} volumes where one is expected. Give a 3D image.")
        (volume,) = self.volumes(0, dtype)
        return volume

    def labels(self) -> np.ndarray:
        volume = self.volume(np.float64)
        with np.errstate(invalid="ignore"):
            whole = volume.astype(np.int32)
        if np.array_equal(volume, whole):
            return whole
        volume = np.nan_to_num(volume, posinf=0.5, neginf=0.5)
        labels = np.rint(volume)
        if np.abs(volume - labels).max() > 0.01:
            raise InputError(
                f"{self.path} holds fractions, so it is not a label image. Resample labels by nearest neighbour."
            )
        return labels.astype(np.int32 if np.abs(labels).max() < 2**31 else np.int64)


@dataclass(frozen=True)
class Fields:
    """`source` names where they are from, for messages."""

    values: layout.Sidecar
    source: str

    @classmethod
    def of(cls, image: Image) -> "Fields":
        """A sidecar beside a DICOM folder corrects its headers."""
        paths = layout.Lineage.of(image.path).sidecars if image.on_disk else []
        layers = [image.fields, *(layout.read_json([path]) for path in paths)]
        values = {key: value for layer in layers for key, value in layer.items() if value not in (None, "", "n/a")}
        return cls(values, " with ".join(map(str, paths[::-1])) or str(image))

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def text(self, *keys: str) -> str:
        """The first of these that is there."""
        return next((str(self.values[key]).strip() for key in keys if key in self), "")

    def numbers(self, key: str) -> np.ndarray:
        """Empty if the field is absent or anything else. For fields that are not needed."""
        try:
            values = np.array(self.values.get(key, []), dtype=float, ndmin=1)
        except (TypeError, ValueError):
            return np.empty(0)
        return values if values.ndim == 1 and np.isfinite(values).all() else np.empty(0)

    def minutes(self, key: str) -> np.ndarray:
        """A field that is needed, and is in seconds."""
        if not self.numbers(key).size:
            raise InputError(f"{key} in {self.source} is {self.text(key)[:60]}. Give it in seconds, as numbers.")
        return self.numbers(key) / 60


def open_image(path: Path) -> Image:
    if path.is_dir():
        image, *others = _open_folder(path)
        if others:
            raise InputError(f"{path} holds several series where one image is expected. Give the folder of one.")
        return image
    start = read_bytes(path, 132)
    if start[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima"):
        raise InputError(
            f"{path} is one DICOM file. Give the folder of its series, or convert a multi-frame file with dcm2niix."
        )
    if start.startswith(b"MATRIX7") or path.suffix.lower() == ".v":
        raise InputError(f"{path} is ECAT, not NIfTI. Convert it with ecatpet2bids (PET2BIDS).")
    if start.startswith(b"NRRD"):
        raise InputError(f"{path} is NRRD, not NIfTI. Save it as .nii.gz, as 3D Slicer and SimpleITK can.")
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    try:
        loaded = _load(path)
    except Exception as error:  # nibabel raises a dozen kinds for a bad header
        raise InputError(
            f"{path} is not a readable NIfTI, Analyze or MGH file: it is truncated, damaged or in another format "
            f"({error}). Copy or convert it again."
        ) from None
    if not isinstance(loaded, nib.AnalyzeImage | nib.MGHImage):  # NIfTI is a kind of Analyze
        raise InputError(f"{path} is {type(loaded).__name__}, not NIfTI. Convert it, for example with nib-convert.")
    image = Image(path, loaded)
    _check_header(image)
    return image


def as_image(given: ImageLike, name: str, spacing: ArrayLike | None = None) -> Image:
    """A path, a nibabel image or an array, as an `Image`."""
    if is_placed(given) and spacing is not None:
        raise InputError("spacing is for arrays. An image has its voxel size in its header.")
    if isinstance(given, str | os.PathLike):
        return open_image(user_path(given))
    image = given if isinstance(given, SpatialImage) else _from_array(np.asarray(given), name, spacing)
    if image.affine is None:
        raise InputError(f"{name} has no affine, so its voxels have no size or place. Give it one, or pass an array.")
    filename = image.get_filename()
    if isinstance(image, nib.Nifti1Pair):
        image = type(image)(image.dataobj, image.affine, image.header)  # the header follows an affine that was edited
    if not (filename and isinstance(getattr(image.dataobj, "file_like", None), str)):
        return Image(Path(name), image, on_disk=False)
    loaded = Image(Path(filename), image)  # its voxels are still in the file, and its sidecars beside that
    _check_header(loaded)
    return loaded


def open_parts(given: Sequence[ImageLike], spacing: ArrayLike | None = None) -> list[Image]:
    """The images of one scan. A folder of DICOM files gives one for each series."""
    images = []
    for item in given:
        is_folder = isinstance(item, str | os.PathLike) and user_path(item).is_dir() and spacing is None
        images += _open_folder(user_path(item)) if is_folder else [as_image(item, "the image", spacing)]  # type: ignore[arg-type]
    return images


def is_placed(given: ImageLike) -> bool:
    """Whether it has a position of its own, which an array has not."""
    return isinstance(given, str | os.PathLike | SpatialImage)


def _scaled(block: np.ndarray, proxy: nib.arrayproxy.ArrayProxy, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """A frame's bytes as its values."""
    volume = block.view(proxy.dtype).reshape(shape, order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        if (proxy.slope, proxy.inter) != (1, 0):
            volume = volume * proxy.slope + proxy.inter
        return volume.astype(dtype, copy=False)


def _read_block(file: BinaryIO, size: int) -> np.ndarray:
    block = np.empty(size, dtype=np.uint8)
    for start in range(0, size, READ_AT_ONCE):
        part = block[start : start + READ_AT_ONCE]
        if file.readinto(part) < len(part):  # type: ignore[attr-defined]
            raise EOFError
    return block


def _load(path: Path) -> nib.filebasedimages.FileBasedImage:
    if printable(path) == str(path):
        return nib.load(path)
    # The indexed gzip reader, which nibabel uses if it is installed, crashes on a name that is not UTF-8.
    openers = nib.openers.ImageOpener.compress_ext_map
    before = dict(openers)
    openers.update(dict.fromkeys((".gz", ".mgz"), (gzip.open, ("mode",))))
    try:
        return nib.load(path)
    finally:
        openers.update(before)


def _from_array(data: np.ndarray, name: str, spacing: ArrayLike | None) -> SpatialImage:
    if data.dtype.kind not in "fiub" or not 2 <= data.ndim <= 4 or not data.size:
        raise InputError(f"{name} must be a path, a NIfTI image, or an array with axes x, y, z and at most time.")
    sizes = np.asarray(1 if spacing is None else spacing)
    if sizes.dtype.kind not in "fiu" or sizes.shape not in ((), (3,)) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise InputError(f"spacing is {spacing!r}. Give the voxel size in mm: one positive number, or three.")
    if data.dtype in (np.bool, np.float16):
        data = data.astype(np.float32)
    kind = nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image
    return kind(data, np.diag([*np.broadcast_to(sizes, 3), 1]), dtype=np.float32)


def _data_file(image: SpatialImage) -> Path:
    return Path(image.dataobj.file_like)  # type: ignore[attr-defined]


def _check_header(image: Image) -> None:
    path, sides, dtype = image.path, [int(side) for side in image.nifti.shape], image.nifti.get_data_dtype()
    shape = " × ".join(map(str, sides))
    if len(sides) < 2 or min(sides) < 1 or sum(side > 1 for side in sides[3:]) > 1:
        raise InputError(f"{path} has the shape {shape}. Give three axes of space and at most one of time.")
    if math.prod(image.shape) > MAX_VOXELS or image.count > MAX_FRAMES:
        raise InputError(
            f"{path} declares {shape} voxels, past the limit of {MAX_VOXELS:,} per frame and {MAX_FRAMES:,} frames. "
            "If the header is right, crop the image."
        )
    if dtype.kind not in "fiu":
        raise InputError(f"{path} holds {dtype} values. Give an image of real numbers.")
    if not np.isfinite(image.nifti.affine).all() or np.linalg.matrix_rank(image.nifti.affine[:3, :3]) < 3:
        raise InputError(f"{path} has no usable voxel size or orientation. Repair its affine, or convert it again.")
    data = _data_file(image.nifti)
    read_bytes(data, 1)
    expansion = {".gz": GZIP_EXPANSION, ".mgz": GZIP_EXPANSION, ".nii": 1, ".img": 1, ".mgh": 1}
    if data.stat().st_size * expansion.get(data.suffix.lower(), np.inf) < math.prod(sides) * dtype.itemsize:
        raise InputError(f"{data} is truncated: it is too short for {shape} voxels. Copy or convert it again.")


def _open_folder(folder: Path) -> list[Image]:
    from tvpatlak.scan.read import dicom

    paths = _frame_files(folder)
    if len(paths) < 2 and (found := dicom.read_series(folder)):
        images = []
        for series in found:
            frames = [Image(folder / f"frame {n}", frame, on_disk=False) for n, frame in enumerate(series.frames, 1)]
            name = series.name if len(found) > 1 else ""
            images.append(replace(_stack(folder, frames), fields=series.fields, series=name))
        return images
    if len(paths) < 2:
        raise InputError(
            f"{folder} is a folder with neither DICOM images nor a series of 3D frames. Give such a folder, or the "
            "4D file itself."
        )
    names = {re.sub(r"\d+", "#", path.name.lower()): path.name for path in paths}
    if len(names) > 1:
        one, other, *_ = names.values()
        raise InputError(
            f"{folder} holds {one} and {other}, which differ in more than a number. Keep only the frames of one scan."
        )
    if len({_numbers(path) for path in paths}) < len(paths):
        raise InputError(f"{folder} holds two frames with the same number. Keep one of each.")
    return [_stack(folder, list(map(open_image, paths)))]


def folder_files(folder: Path) -> list[Path]:
    """The files that a folder's image is read from."""
    from tvpatlak.scan.read import dicom

    frames = _frame_files(folder)
    return frames if len(frames) > 1 else dicom.dicom_files(folder)


def _frame_files(folder: Path) -> list[Path]:
    """A folder's images in natural order: frame 2 before frame 10. Of an Analyze pair, the header."""
    images = [path for path in folder.glob("[!.]*") if layout.IMAGE_ENDING.search(path.name)]
    return sorted((path for path in images if not re.search(r"\.img(\.gz)?$", path.name.lower())), key=_numbers)


def _numbers(path: Path) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", layout.stem(path))))


def _stack(folder: Path, parts: Sequence[Image]) -> Image:
    if len(parts) > MAX_FRAMES:
        raise InputError(f"{folder} holds {len(parts):,} frames, past the limit of {MAX_FRAMES:,}. Sum some of them.")
    first = parts[0]
    for part in parts:
        if part.count != 1:
            raise InputError(f"{part.path} holds {part.count} volumes, so it is no single frame. Give that file alone.")
        if not part.shares_grid(first):
            raise InputError(
                f"In {folder}, {part.path.name} is not on the grid of {first.path.name}. If the frames were realigned "
                "in their headers, reslice them."
            )
    return Image(folder, first.nifti, parts=tuple(parts))
