"""DICOM files as series of 3D frames.

The headers decide which slices make each frame, so frames cannot come out in the wrong order, whatever the files are
called.
"""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.dicom_files import Header, Slice, dicom_files, read_headers, read_pixels, read_slices
from tvpatlak.io.dicom_headers import read_acquisition, seconds_after

SAME_TIME = 0.5  # seconds
COPY_AGAIN = "Copy or export the whole series again."


@dataclass(frozen=True)
class DicomSeries:
    name: str
    frames: list[nib.Nifti1Image]
    acquisition: Acquisition


def read_series(folder: Path, is_whole_scan: bool) -> list[DicomSeries]:
    """Each series in and below a folder, or that of one file. All must be PET."""
    by_series, found, announced = defaultdict(list), [], 0
    opened: dict = {}
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every departure from the standard
        for item in dict.fromkeys(
            item for path in dicom_files(folder) for item in read_slices(path)
        ):  # copies count once
            by_series[item.series].append(item)
        for slices in by_series.values():
            _check_series(folder, slices)
            header = read_headers(slices[0].path)[slices[0].index]
            try:
                is_alone = is_whole_scan and len(by_series) == 1
                frames = _frames(folder, slices, int(header.get("NumberOfSlices") or 0), is_alone)
                images = [_as_nifti(frame, header, opened) for frame in frames]
                acquisition = read_acquisition(str(folder), frames, header)
                count = int(header.get("NumberOfTimeSlices") or 0)
            except InputError:
                raise
            except (AttributeError, TypeError, ValueError) as error:
                raise InputError(f"{slices[0].path} has a faulty header ({error}). Export the series again.") from None
            found.append(DicomSeries(slices[0].name, images, acquisition))
            if acquisition.slice_offsets is not None and acquisition.slice_offsets.max() >= slices[0].duration / 2:
                continue  # in passes over the body, the header may count bed positions
            announced = max(announced, count)
            if len(frames) > 1:  # where each frame is a series, it may count them all
                _check_count(folder, len(frames), count)
    if is_whole_scan:
        _check_count(folder, sum(len(series.frames) for series in found), announced)
    return found


def _as_nifti(slices: list[Slice], header: Header, opened: dict) -> nib.Nifti1Image:
    """With its axes as dcm2niix lays them out, so that a mask drawn on that conversion fits."""
    along_row, along_column = np.reshape(np.array(header.get("ImageOrientationPatient"), float), (2, 3))
    height, width = np.array(header.get("PixelSpacing") or (1, 1), float)
    to_next = np.cross(along_row, along_column) * float(header.get("SliceThickness") or 1)
    if len(slices) > 1:
        to_next = np.subtract(slices[-1].corner, slices[0].corner) / (len(slices) - 1)
    axes = np.column_stack([width * along_row, -height * along_column, to_next])
    last_row = slices[0].corner + (header.get("Rows") - 1) * height * along_column
    affine = np.diag([-1, -1, 1, 1]) @ nib.affines.from_matvec(axes, last_row)  # DICOM's x and y run left and back
    image = nib.Nifti1Image(_Pixels(slices, (header.get("Columns"), header.get("Rows"), len(slices)), opened), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return image


@dataclass(frozen=True)
class _Pixels:
    """A frame that is read when its values are asked for. Each slice has its own slope and intercept."""

    slices: list[Slice]
    shape: tuple[int, int, int]
    opened: dict
    dtype = np.dtype(np.float32)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        volume = np.empty(self.shape, self.dtype, order="F")
        with warnings.catch_warnings(action="ignore"):
            for plane, pixels in zip(volume.T, read_pixels(self.slices, self.opened), strict=True):
                if pixels.shape != plane.shape:
                    raise InputError(f"{self.slices[0].path.parent} holds slices of several sizes. {COPY_AGAIN}")
                plane[::-1] = pixels
        return volume


def _check_series(folder: Path, slices: list[Slice]) -> None:
    if not slices[0].name.startswith("PT"):
        raise InputError(
            f"{folder} holds the series '{slices[0].name}', which is not PET. Give a folder with the PET alone."
        )
    if len(scalings := {" with decay correction ".join((item.unit, item.decay_mode)) for item in slices}) > 1:
        raise InputError(f"{folder} mixes slices in {' and in '.join(sorted(scalings))}. Export the series again.")


def _check_count(folder: Path, count: int, announced: int) -> None:
    if count < announced:
        raise InputError(f"{folder} is incomplete: it has {count} of {announced} frames. {COPY_AGAIN}")


def _frames(folder: Path, slices: list[Slice], announced: int, is_alone: bool) -> list[list[Slice]]:
    """A frame is the first visit to each position, or the second, and so on. Its slices need not share a time."""
    clocks = [item.acquired for item in slices if item.acquired]
    is_timed_by_clock = len(clocks) == len(slices) and len(set(clocks)) > 1

    def time(item: Slice) -> float:
        return seconds_after(clocks[0], item.acquired) if is_timed_by_clock else item.reference

    visits = defaultdict(list)
    for item in sorted(slices, key=lambda item: (item.position, time(item))):
        visits[item.position].append(item)
    times = [np.array(list(map(time, items))) for items in visits.values()]
    counts = np.array(list(map(len, times)))
    if any((np.diff(own) <= SAME_TIME).any() for own in times):
        raise InputError(
            f"{folder} holds several slices of one position and time, as a gated series, two reconstructions or one "
            "without frame times does. Give one dynamic series."
        )
    most_at_once = max(Counter(round(time(item)) for item in slices).values())
    is_one_pass = np.median(counts) == 1 and most_at_once < 0.8 * len(visits) and len(visits) >= announced
    if is_one_pass and (is_alone or counts.max() > 1):
        raise InputError(
            f"{folder} holds bed positions in place of frames: it passes over the body once. Give a dynamic series, "
            "or a series for each pass."
        )
    expected, fullest = max(len(visits), announced), times[counts.argmax()]
    if counts.min() < counts.max() or len(visits) < expected:
        sizes = np.bincount([np.abs(fullest - time(item)).argmin() for item in slices])
        raise InputError(
            f"{folder} is incomplete: frame {sizes.argmin() + 1} has {sizes.min()} of {expected} slices. {COPY_AGAIN}"
        )
    if (np.max(times, axis=0)[:-1] > np.min(times, axis=0)[1:] - SAME_TIME).any():
        raise InputError(
            f"{folder} is incomplete, or holds bed positions with frames of their own: its positions were not visited "
            f"in turn. {COPY_AGAIN}"
        )
    steps = np.diff(list(visits))
    if steps.size and steps.max() > 1.5 * steps.min():
        raise InputError(f"{folder} is incomplete: every frame lacks slices across {steps.max():.3g} mm. {COPY_AGAIN}")
    return [list(frame) for frame in zip(*visits.values(), strict=True)]
