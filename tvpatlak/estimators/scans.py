"""A scan as a method sees it: frames, an input and perhaps counts, and no truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import nibabel as nib
import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators import tomography
from tvpatlak.estimators.early import early_groups
from tvpatlak.estimators.loss import Loss, estimate_loss
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, measured_weights
from tvpatlak.tv.grid import Grid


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
        alpha_unit: the length in mm that counts as 1 in TV's gradient. It is a pixel on labels, as in the paper.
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
    alpha_unit: float = 1.0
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
        return self._fit or self.line(self.weights)

    def line(self, weights: str, loss: float = 0.0, domain: np.ndarray | None = None) -> PatlakFit:
        """The plain fit with these weights and this rate of loss, in the mask or in a `domain` around it."""
        domain = self.mask if domain is None else domain
        frames, inside = self.frames[self.fitted], self.mask[domain]
        curves = np.ascontiguousarray(self._late[:, domain])
        # Input noise that is drawn for each voxel exists only in the scan's own design.
        design = self.design if inside.all() and not loss else Design.of(self.plasma, frames, loss)
        mean = curves.mean(axis=1, dtype=float, where=inside)
        return fit_patlak(curves, design, frame_weights(weights, curves, mean, inside, frames))

    def early_sums(self, domain: np.ndarray) -> np.ndarray:
        """The frames before t* in these voxels, summed in a few groups as those of a real scan are."""
        early = self.frames[: self.fitted.start]
        groups = early_groups(early)
        weights = (groups == np.unique(groups)[:, None]) * early.exposure
        return weights.astype(np.float32) @ self.pet[..., : len(early)][domain].T

    def loss(self, kloss: float | str) -> Loss:
        """A given rate of loss, or with 'auto' the one that the mask's mean TAC shows."""
        return self._estimated_loss if kloss == "auto" else Loss(float(kloss))

    @cached_property
    def _estimated_loss(self) -> Loss:
        return estimate_loss(self.pet[self.mask].mean(axis=0, dtype=float), self.plasma, self.frames, self.fitted)

    @cached_property
    def _late(self) -> np.ndarray:
        return self._images(self.fitted.start, len(self.frames))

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

    @cached_property
    def volume(self) -> np.ndarray:
        """The frames with three axes before time. `tvpatlak.fit(scan.volume, **scan.known)` fits them.

        Its maps then lie as `patlak` does. Those of a slice have a third axis, of length 1.
        """
        frames = np.moveaxis(self._images(0, len(self.frames)), 0, -1)  # each stays in one piece, as in a file
        return frames if self.mask.ndim == 3 else frames[:, :, None]

    @property
    def known(self) -> dict[str, Any]:
        """What `tvpatlak.fit` would be told of a real scan, by its files and its user."""
        return {
            "spacing": np.append(self.pixel * self.spacing, self.pixel)[:3].tolist(),
            "frames": (self.frames.start, self.frames.duration),
            "blood": (self.plasma.time, self.plasma.activity),
            "mask": np.atleast_3d(self.mask),
            "t_star": float(self.frames.start[self.fitted.start]),
        }

    @property
    def affine(self) -> np.ndarray:
        """From the indices of `volume` to mm towards the right, the front and the top."""
        turn = nib.orientations.axcodes2ornt(self.orientation.ljust(3, "S"))
        to_ras = np.linalg.inv(nib.orientations.inv_ornt_aff(turn, self.known["mask"].shape))
        return to_ras @ np.diag([*self.known["spacing"], 1])

    def _timer(self, clock: Callable[[], float] = perf_counter) -> Callable[[Callable], tuple[Any, float]]:
        """What runs a method on this scan, and gives its result and its seconds, apart from the reconstruction."""
        stopwatch = _Stopwatch(self._images, clock)
        watched = replace(self, _images=stopwatch)

        def timed(method: Callable) -> tuple[Any, float]:
            before = clock() - stopwatch.seconds
            result = method(watched)
            return result, clock() - stopwatch.seconds - before

        return timed


def frame_weights(kind: str, curves: np.ndarray, mean: np.ndarray, inside: np.ndarray, frames: Frames) -> np.ndarray:
    """The 'paper' weights, from each voxel's own curve; or the 'pooled' ones, from the `mean` curve of the mask.

    Voxels that are not `inside` the mask always get the pooled ones, since nearly empty voxels would outweigh the rest.
    """
    if kind == "pooled":
        return measured_weights(mean[:, None], frames)
    return measured_weights(curves if inside.all() else np.where(inside, curves, mean[:, None]), frames)


def as_ras(image: np.ndarray, orientation: str) -> np.ndarray:
    """The image with its three axes pointing to the right, the front and the top. Any further axis stays last."""
    turn = nib.orientations.axcodes2ornt(orientation.rjust(3, "S"))  # a slice counts as a stack of one plane
    return nib.orientations.apply_orientation(image[None] if len(orientation) == 2 else image, turn)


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
