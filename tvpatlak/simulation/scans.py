"""Simulated scans, as a method sees them: counts, frames and an input, and no truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.lazy import cached_property
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, measured_weights
from tvpatlak.simulation import scanner
from tvpatlak.simulation.cache import cached
from tvpatlak.simulation.parameters import Parameters
from tvpatlak.simulation.phantom import PIXEL
from tvpatlak.simulation.protocol import Case, Protocol
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.simd import LANES

Seed = np.random.SeedSequence


@dataclass(frozen=True, repr=False)
class SimulatedScan:
    """What a method of `Study.compare` is given. Images are reconstructed only if they are asked for.

    Attributes:
        patlak: the plain map of Ki in 1/min, zero outside the mask. A method returns an image of this shape.
        pet: all frames in kBq/mL, with time last.
        frames: their `start`, `duration`, `middle` and `end`, in minutes. `fitted` is the slice of those after t*.
        plasma: the input as measured, with `time` in minutes and `activity` in kBq/mL. Call it for any times.
        design: Patlak's regressors in the fitted frames, `integral` and `plasma`, as (frames, 1). With input noise
            drawn per voxel, the second is (frames, voxels), and the scan's `plasma` is a curve with as much noise.
        mask: the brain. Errors are measured in it, and nothing outside it counts.
        spacing: the size of a voxel along each axis, in pixels of `pixel` mm.
        counts: the sinograms, as (frames, angles, bins). Each has the mean
            `gain` × `survival` × `projector.forward(frame)` + `background`. The paper's scanner has neither of those.
        projector: has `forward` and `back`, for one image or a stack of them.
        fit: the plain fit of the mask's voxels, with each one's `ki`, `intercept` and `precision`.
    """

    frames: Frames
    fitted: slice
    plasma: InputFunction
    design: Design
    mask: np.ndarray
    spacing: np.ndarray
    counts: np.ndarray
    gain: np.ndarray
    _images: Callable[[int, int], np.ndarray]
    pixel: float = 2 * PIXEL
    survival: np.ndarray | float = 1.0
    background: np.ndarray | float = 0.0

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
        curves = np.ascontiguousarray(self._images(self.fitted.start, len(self.frames))[:, self.mask])
        return fit_patlak(curves, self.design, measured_weights(curves, self.frames[self.fitted]))

    @cached_property
    def patlak(self) -> np.ndarray:
        return self.grid.image(self.fit.ki)

    @cached_property
    def grid(self) -> Grid:
        """Its `image` turns the values of the mask's voxels into an image."""
        return Grid(self.mask, self.spacing)

    @cached_property
    def grid_in_mm(self) -> Grid:
        return Grid(self.mask, self.pixel * self.spacing)

    @property
    def identity(self) -> bytes:
        """Something that differs from scan to scan."""
        return self.counts[-1].tobytes() + self.design.plasma.tobytes()

    @property
    def projector(self) -> scanner.Projector:
        return scanner.projector(self.mask.shape[-1], self.counts.shape[-2])


@dataclass(frozen=True)
class Simulator:
    """The scans of one case. `seeds` has a pair for each realization: of its sinograms, and of its input."""

    protocol: Protocol
    case: Case
    labels: np.ndarray
    spacing: np.ndarray
    t_star: float
    count_scale: float
    angles: int
    reconstruction: scanner.Reconstruction
    input_noise: str
    seeds: list[tuple[Seed, Seed]]

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.labels > 0, self.spacing)

    @property
    def truth(self) -> np.ndarray:
        return self.protocol.true_ki[self.labels[self.labels > 0]]

    @property
    def fitted(self) -> slice:
        return self.protocol.frames.after(self.t_star)

    @property
    def batch(self) -> int:
        """So many scans are reconstructed in the time of one."""
        return max(LANES // len(self.protocol.frames[self.fitted]), 1) if self.labels.ndim == 2 else 1

    def scans(self) -> list[SimulatedScan]:
        frames, size = self.protocol.frames, self.labels.shape[-1]
        activity = self.protocol.region_curves(frames, self.case.reversible)[:, self.labels]
        sums = scanner.projector(size, self.angles).forward(activity.astype(np.float32))
        gain = self.count_scale * frames.duration
        # Noise is drawn for the frames in one order, whatever t* is. The paper's fitted ones come first.
        drawn = np.roll(np.arange(len(frames)), -frames.after(Parameters.t_star).start)
        undo = np.argsort(drawn)
        seeds = [seed if self.case.poisson else None for seed, _ in self.seeds]
        counts = np.array([counted(sums[drawn], gain[drawn], seed)[undo] for seed in seeds])

        scans, mask, cv = [], self.labels > 0, self.case.input_cv
        parts = np.split(counts, range(self.batch, len(counts), self.batch))
        batches = [_Batch(part, gain, self.reconstruction, size) for part in parts]
        for index, (_, seed) in enumerate(self.seeds):
            noisy = self.protocol.noisy_design(drawn, cv, self.input_noise, mask.sum(), np.random.default_rng(seed))
            design = Design(noisy.integral[undo[self.fitted]], noisy.plasma[undo[self.fitted]])
            plasma = self.protocol.noisy_input(cv, np.random.default_rng(seed))
            known = (frames, self.fitted, plasma, design, mask, self.spacing, counts[index], gain)
            batch, place = divmod(index, self.batch)
            scans.append(SimulatedScan(*known, partial(batches[batch].images, place)))
        return scans


def counted(sums: np.ndarray, gain: np.ndarray, seed: Seed | None) -> np.ndarray:
    """Counts for each frame's ray sums, with Poisson noise if there is a seed."""
    rng, counts = np.random.default_rng(seed), np.empty(sums.shape, dtype=np.float32)
    for index, factor in enumerate(gain):  # one at a time, since a whole brain's are large
        counts[index] = factor * sums[index] if seed is None else rng.poisson(factor * sums[index])
    return counts


@dataclass(frozen=True)
class _Batch:
    """The counts of scans that are reconstructed together, when the first of them is asked for its frames."""

    counts: np.ndarray
    gain: np.ndarray
    method: scanner.Reconstruction
    size: int
    done: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def images(self, scan: int, start: int, stop: int) -> np.ndarray:
        if (start, stop) not in self.done:
            own = (self.counts[:, start:stop].copy(), self.gain[start:stop])
            self.done[start, stop] = cached(_reconstructed, *own, self.method, self.size)
        return self.done[start, stop][scan]


def _reconstructed(counts: np.ndarray, gain: np.ndarray, method: scanner.Reconstruction, size: int) -> np.ndarray:
    """From (scans, frames, ...) of sinograms to the same of images in kBq/mL."""
    images = method(np.concatenate(counts), size)
    images = images.reshape(*counts.shape[:2], *images.shape[1:])
    return (images / np.expand_dims(gain, tuple(range(1, images.ndim - 1)))).astype(np.float32)
