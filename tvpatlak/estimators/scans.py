"""A scan as a method sees it: frames, an input and perhaps counts, and no truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, TypeVar

import nibabel as nib
import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators import tomography
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, measured_weights, pooled_weights
from tvpatlak.tv.grid import Grid

T = TypeVar("T")
WEIGHTS = {"paper": measured_weights, "pooled": pooled_weights}


@dataclass(frozen=True, repr=False)
class SimulatedScan:
    """What a method is given, by `Study.compare` or by `tvpatlak.fit`. Frames are made only if they are asked for.

    Attributes:
        patlak: the plain map of Ki in 1/min, zero outside the mask. A method returns an image of this shape.
        pet: all frames in kBq/mL, with time last.
        frames: their `start`, `duration`, `middle` and `end`, in minutes. `fitted` is the slice of those after t*.
        plasma: the input as measured, with `time` in minutes and `activity` in kBq/mL. Call it for any times.
        design: Patlak's regressors in the fitted frames, `integral` and `plasma`, as (frames, 1). With input noise
            drawn per voxel, the second is (frames, voxels), and the scan's `plasma` is a curve with as much noise.
        mask: the brain or the body. Errors are measured in it, and nothing outside it counts.
        spacing: the size of a voxel along each axis, in pixels of `pixel` mm.
        orientation: where each axis points, as in 'RAS' for right, anterior and superior.
        counts: the sinograms, as (frames, [slices,] angles, bins). Each has the mean
            `gain` × `survival` × `projector.forward(frame)` + `background`, where `survival` holds the attenuation
            factors. The paper's scanner has neither those nor a background. A body and a real scan have no counts,
            and there these are None.
        projector: has `forward` and `back`, for one image or a stack of them.
        fit: the plain fit of the mask's voxels, with each one's `ki`, `intercept` and `precision`.
        weights: those of that fit, 'paper' or 'pooled'.
        mr: gives the head's T1 image, on request.
    """

    frames: Frames
    fitted: slice
    plasma: InputFunction
    design: Design
    mask: np.ndarray
    spacing: np.ndarray
    counts: Any
    gain: Any
    _images: Callable[[int, int], np.ndarray]
    pixel: float
    survival: np.ndarray | float = 1.0
    background: np.ndarray | float = 0.0
    weights: str = "paper"
    orientation: str = "PR"
    mr: Callable[[], nib.Nifti1Image] | None = None
    _seed: int = 0  # for a method that draws random numbers
    _fit: PatlakFit | None = None  # of a real scan, which has been fitted already

    def __repr__(self) -> str:
        return (
            f"SimulatedScan of {len(self.frames)} frames of {self.mask.shape} voxels, {self.mask.sum():,} in the mask"
        )

    @cached_property
    def pet(self) -> np.ndarray:
        first = self.fitted.start
        parts = [self._images(start, stop) for start, stop in ((0, first), (first, len(self.frames))) if start < stop]
        return np.stack([frame for part in parts for frame in part], axis=-1)

    @cached_property
    def fit(self) -> PatlakFit:
        if self._fit:
            return self._fit
        curves = np.ascontiguousarray(self._images(self.fitted.start, len(self.frames))[:, self.mask])
        return fit_patlak(curves, self.design, WEIGHTS[self.weights](curves, self.frames[self.fitted]))

    @cached_property
    def patlak(self) -> np.ndarray:
        return self.grid.image(self.fit.ki)

    @cached_property
    def grid(self) -> Grid:
        """The grid of the mask. Its method `image` turns the values of the mask's voxels into an image."""
        return Grid(self.mask, self.spacing)

    @cached_property
    def grid_in_mm(self) -> Grid:
        return Grid(self.mask, self.pixel * self.spacing)

    @property
    def projector(self) -> tomography.Projector | None:
        return None if self.counts is None else tomography.projector(self.mask.shape[-1], self.counts.shape[-2])

    def _timed(self, method: Callable[..., T], clock: Callable[[], float] = perf_counter) -> tuple[T, float]:
        """The method's result, and the seconds that it took apart from the reconstruction of the frames."""
        stopwatch, before = _Stopwatch(self._images, clock), clock()
        result = method(replace(self, _images=stopwatch))
        return result, clock() - before - stopwatch.seconds

    @property
    def volume(self) -> np.ndarray:
        """The frames as a file would hold them. `tvpatlak.fit(scan.volume, **scan.known)` fits them."""
        return as_ras(np.moveaxis(self._images(0, len(self.frames)), 0, -1), self.orientation)

    @property
    def known(self) -> dict[str, Any]:
        """What `tvpatlak.fit` would be told of a real scan, by its files and its user."""
        sides = dict(zip(_ornt(self.orientation)[::-1, 0], self.pixel * self.spacing[::-1], strict=False))
        return {
            "spacing": [float(sides.get(axis, self.pixel)) for axis in range(3)],
            "frames": (self.frames.start, self.frames.duration),
            "blood": (self.plasma.time, self.plasma.activity),
            "mask": as_ras(self.mask, self.orientation),
            "t_star": float(self.frames.start[self.fitted.start]),
        }


def as_ras(image: np.ndarray, orientation: str) -> np.ndarray:
    """The image with its three axes pointing to the right, the front and the top. Any further axis stays last."""
    return nib.orientations.apply_orientation(image[None] if len(orientation) == 2 else image, _ornt(orientation))


def from_ras(volume: np.ndarray, orientation: str) -> np.ndarray:
    back = nib.orientations.ornt_transform(_ornt("RAS"), _ornt(orientation))
    image = nib.orientations.apply_orientation(volume, back)
    return image[0] if len(orientation) == 2 else image


def _ornt(orientation: str) -> np.ndarray:
    """The orientation as nibabel writes it. A slice counts as a stack of one plane."""
    return nib.orientations.axcodes2ornt(orientation.rjust(3, "S"))


@dataclass
class _Stopwatch:
    """Stands in for a scan's source of frames, and adds up the time that making them takes."""

    images: Callable[[int, int], np.ndarray]
    clock: Callable[[], float]
    seconds: float = 0.0

    def __call__(self, start: int, stop: int) -> np.ndarray:
        before = self.clock()
        frames = self.images(start, stop)
        self.seconds += self.clock() - before
        return frames
