"""Images, checked before they are read: NIfTI, Analyze, MGH, and folders of DICOM files or of 3D frames."""

import gzip
import logging
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy import ndimage

from tvpatlak._shared.ahead import ahead
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.text import printable, user_path
from tvpatlak.io import layout
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.options import ImageLike
from tvpatlak.io.tables.text import read_bytes

MAX_VOXELS = 1_000_000_000  # per frame; a total-body scan of 512 × 512 × 1921 has half as many
MAX_FRAMES = 10_000
READ_AT_ONCE = 2**18  # voxels, which stay in the cache while they are scaled
GZIP_EXPANSION = 1032  # no gzip stream expands more
OTHER_FORMATS = {b"MATRIX": "ECAT", b"NRRD": "NRRD", b"!INTERFILE": "Interfile"}  # by their first bytes
TABLES = (".tsv", ".csv", ".txt", ".xlsx", ".tac", ".dft", ".crv")
CONVERT = "Convert it to NIfTI, with a PET-BIDS sidecar."
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI unit code


@dataclass(frozen=True)
class Image:
    """An image whose header is valid. Its voxels are read on request.

    Attributes:
        nifti: nibabel's image, in any of the formats; for a folder, that of the first frame.
        parts: a folder's frames, or the parts of a scan. Any on another grid is resampled.
        headers: what DICOM headers say of the acquisition.
        series: which it is, of several in a DICOM folder.
        is_array: it was given as one, and so has only a voxel size.
    """

    path: Path
    nifti: SpatialImage
    on_disk: bool = True
    parts: tuple["Image", ...] = ()
    headers: Acquisition | None = None
    series: str = ""
    is_array: bool = False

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
        if not self.states_position:  # nibabel has made one up, which the outputs must not pass on
            header["sform_code"] = header["qform_code"] = 0
        return header

    @property
    def states_units(self) -> bool:
        return int(self.header["xyzt_units"]) % 8 in _MILLIMETRES

    @property
    def states_position(self) -> bool:
        """Whether the header says where the voxels lie. Analyze files do so only through SPM's .mat file."""
        if self.is_array:
            return False
        if isinstance(self.nifti, nib.Nifti1Pair):
            return bool(self.nifti.header["sform_code"] or self.nifti.header["qform_code"])
        if isinstance(self.nifti, nib.AnalyzeImage):
            return any(
                file.suffix == ".mat" for file in layout.files_of(self.parts[0].path if self.parts else self.path)
            )
        return True

    @property
    def affine(self) -> np.ndarray:
        """From voxel indices to millimetres."""
        scale = _MILLIMETRES.get(int(self.header["xyzt_units"]) % 8, 1.0)
        return np.diag([scale, scale, scale, 1]) @ self.nifti.affine

    @property
    def qform(self) -> np.ndarray:
        """A NIfTI header may hold two transforms. `affine` is its sform, and this is the other, if it has both."""
        header = self.header
        if not (header["sform_code"] and header["qform_code"]):
            return self.affine
        scale = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
        try:
            return np.diag([scale, scale, scale, 1]) @ header.get_qform()
        except ValueError:  # it is no rotation, so no program can have used it
            return self.affine

    @property
    def knows_its_sides(self) -> bool:
        """Whether it is beyond doubt which side is the subject's left."""
        return self.states_position and nib.aff2axcodes(self.affine) == nib.aff2axcodes(self.qform)

    @property
    def spacing(self) -> np.ndarray:
        return nib.affines.voxel_sizes(self.affine)

    def volumes(self, first: int = 0, dtype: type = np.float32, reuse: bool = False) -> Iterator[np.ndarray]:
        """The scaled frames from `first` on, one at a time in one pass through the file.

        With `reuse`, each lasts only until the next is asked for. Fresh memory costs more than reading does.
        """
        if self.parts:
            for part in self.parts:
                if first < part.count:
                    yield from (self._on_grid(volume, part) for volume in part.volumes(first, dtype, reuse))
                first = max(first - part.count, 0)
        elif self.on_disk:
            yield from self._stream(first, dtype, reuse)
        else:
            data = np.asanyarray(self.nifti.dataobj).reshape(*self.shape, -1)
            yield from (data[..., index].astype(dtype, copy=False) for index in range(first, self.count))

    def shares_grid(self, other: "Image") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=0.01)

    def _on_grid(self, volume: np.ndarray, part: "Image") -> np.ndarray:
        """NaN where the part did not see."""
        if self.shares_grid(part):
            return volume
        if self.states_position != part.states_position:
            raise InputError(
                f"Only one of {self.path} and {part.path} says where its voxels lie, so the two cannot be joined. "
                "Convert all parts in the same way."
            )
        mapping = np.linalg.solve(part.affine, self.affine)
        everywhere = np.ones(part.shape, bool)
        seen = ndimage.affine_transform(everywhere, mapping, 0, self.shape, order=0, mode="grid-constant")
        return np.where(seen, ndimage.affine_transform(volume, mapping, 0, self.shape, order=1, mode="nearest"), np.nan)

    def _stream(self, first: int, dtype: type, reuse: bool) -> Iterator[np.ndarray]:
        proxy: nib.arrayproxy.ArrayProxy = self.nifti.dataobj  # type: ignore[assignment]
        size = math.prod(self.shape) * proxy.dtype.itemsize
        data = _data_file(self.nifti)
        opener = igzip.open if data.suffix.lower() in (".gz", ".mgz") else nib.openers.ImageOpener
        fresh: Iterator[np.ndarray] = (np.empty(self.shape, dtype, order="F") for _ in range(self.count - first))
        memory = cycle(islice(fresh, 2)) if reuse else fresh  # one is filled while the other is in use
        try:
            with opener(str(data), "rb") as file:
                file.seek(proxy.offset + first * size)
                with ahead(lambda: _read_frame(file, proxy, next(memory)), self.count - first) as frames:  # type: ignore[arg-type]
                    yield from frames
                while file.read(2**20):  # gzip checks its sum only at the end
                    pass
        except (OSError, EOFError, ValueError, zlib.error, isal_zlib.error):  # type: ignore[misc]
            raise InputError(f"{self.path} is truncated or damaged. Copy or convert it again.") from None

    def volume(self, dtype: type = np.float32) -> np.ndarray:
        if self.count != 1:
            raise InputError(f"{self.path} holds {self.count} volumes where one is expected. Give a 3D image.")
        (volume,) = self.volumes(0, dtype)
        return volume


def open_image(path: Path) -> Image:
    image, *others = _open(path, is_whole_scan=False)
    if others:
        raise InputError(f"{path} holds several series where one image is expected. Give the folder of one.")
    return image


def _open(path: Path, is_whole_scan: bool) -> list[Image]:
    """A DICOM folder gives an image for each series."""
    if path.is_dir():
        return _open_frames(path) if len(_frame_files(path)) > 1 else _open_dicom(path, is_whole_scan)
    start = read_bytes(path, 132)
    for mark, name in OTHER_FORMATS.items():
        if start.lstrip().upper().startswith(mark):
            raise InputError(f"{path} is {name}, which is not read. {CONVERT}")
    if layout.IMAGE_ENDING.search(path.name) and start[128:] != b"DICM":
        return [_open_file(path)]
    from tvpatlak.io.dicom_files import is_dicom

    if is_dicom(path):
        return _open_dicom(path, is_whole_scan)
    if path.suffix.lower() in TABLES:
        raise InputError(f"{path} is a table. Regional curves without an image are not fitted: give the image.")
    raise InputError(f"{path} is not in a format that is read: NIfTI, Analyze, MGH or DICOM. {CONVERT}")


def _open_file(path: Path) -> Image:
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    try:
        loaded = _load(path)
    except Exception as error:  # nibabel raises a dozen kinds for a bad header
        raise InputError(
            f"{path} is not a readable NIfTI, Analyze or MGH file: it is truncated or damaged ({error}). "
            "Copy or convert it again."
        ) from None
    if not isinstance(loaded, nib.AnalyzeImage | nib.MGHImage):  # NIfTI is a kind of Analyze
        raise InputError(f"{path} is {type(loaded).__name__}, not NIfTI. {CONVERT}")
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
        return Image(Path(name), image, on_disk=False, is_array=not is_placed(given))
    loaded = Image(Path(filename), image)  # its voxels are still in the file, and its sidecars beside that
    _check_header(loaded)
    return loaded


def open_parts(given: Sequence[ImageLike], spacing: ArrayLike | None = None) -> list[Image]:
    """The images of one scan. A folder of DICOM files gives one for each series."""
    images = []
    for item in given:
        if isinstance(item, str | os.PathLike) and spacing is None:
            images += _open(user_path(item), is_whole_scan=len(given) == 1)
        else:
            images.append(as_image(item, "the image", spacing))
    return images


def is_placed(given: ImageLike) -> bool:
    """Whether it has a position of its own, which an array has not."""
    return isinstance(given, str | os.PathLike | SpatialImage)


def _read_frame(file: BinaryIO, proxy: nib.arrayproxy.ArrayProxy, volume: np.ndarray) -> np.ndarray:
    """Fill a `volume` with the scaled values of the next frame."""
    values, block = volume.ravel(order="F"), np.empty(READ_AT_ONCE, proxy.dtype)
    for start in range(0, len(values), READ_AT_ONCE):
        stored = block[: len(values) - start]
        if file.readinto(stored.view(np.uint8)) < stored.nbytes:  # type: ignore[attr-defined]
            raise EOFError
        with np.errstate(over="ignore", invalid="ignore"):
            is_scaled = (proxy.slope, proxy.inter) != (1, 0)
            values[start : start + len(stored)] = stored * proxy.slope + proxy.inter if is_scaled else stored
    return volume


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


def _open_dicom(path: Path, is_whole_scan: bool) -> list[Image]:
    from tvpatlak.io import dicom, dicom_files

    if path.is_file() and (kind := dicom_files.drawing_in(path)):
        raise InputError(f"{path} is a DICOM {kind}, which is not read. Export the region as a NIfTI mask.")
    if path.is_file() and not dicom_files.holds_several(path):
        raise InputError(f"{path} is one DICOM file. Give the folder of its series.")
    found, images = dicom.read_series(path, is_whole_scan), []
    for series in found:
        frames = [Image(path / f"frame {n}", frame, on_disk=False) for n, frame in enumerate(series.frames, 1)]
        name = series.name if len(found) > 1 else ""
        images.append(replace(_stack(path, frames), headers=series.acquisition, series=name))
    if not images:
        raise InputError(
            f"{path} is a folder with neither DICOM images nor a series of 3D frames. Give such a folder, or the "
            "4D file itself."
        )
    return images


def _open_frames(folder: Path) -> list[Image]:
    paths = _frame_files(folder)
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
    from tvpatlak.io.dicom_files import dicom_files

    frames = _frame_files(folder)
    return frames if len(frames) > 1 else dicom_files(folder)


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
