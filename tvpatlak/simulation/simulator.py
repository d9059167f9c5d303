"""The paper's subject: a label phantom in the paper's scanner. Part I and every comparison get their scans here."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from tvpatlak._shared.cache import cached
from tvpatlak.estimators import tomography
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.frames import Frames
from tvpatlak.simulation import scanner
from tvpatlak.simulation.phantom import VOXEL
from tvpatlak.simulation.protocol import Case, Protocol
from tvpatlak.simulation.regions import NAMES, TISSUE_OF, TISSUES
from tvpatlak.simulation.subjects import Truth
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.simd import LANES

Seed = np.random.SeedSequence
PAPERS_T_STAR, PAPERS_FITTED = 10.0, 4  # in minutes; and how many frames the paper fits
PAPERS_ANGLES, PAPERS_ITERATIONS = 35, 100  # of the scanner that best gives the paper's results for plain Patlak


@dataclass(frozen=True)
class Simulator:
    """The scans of one case. `draws` has a pair of seeds for each: that of its sinograms, and that of its input.

    Noise is drawn frame by frame from the injection on. So scans that differ only in `t_star` or `t_end` have the very
    same counts.
    """

    protocol: Protocol
    case: Case
    labels: np.ndarray
    spacing: np.ndarray
    t_star: float
    count_scale: float
    angles: int
    reconstruction: scanner.Reconstruction
    input_noise: str
    draws: list[tuple[Seed, Seed]]
    t_end: float | None = None
    weights: str = "paper"

    @property
    def grid(self) -> Grid:
        return Grid(self.labels > 0, self.spacing)

    @property
    def truth(self) -> np.ndarray:
        return self.protocol.true_ki[self.labels[self.labels > 0]]

    @property
    def frames(self) -> Frames:
        return self.protocol.frames.until(self.t_end)

    @property
    def fitted(self) -> slice:
        return self.frames.after(self.t_star)

    @property
    def batch(self) -> int:
        """How many scans are reconstructed together, which takes about as long as one of them alone."""
        return max(LANES // len(self.frames[self.fitted]), 1) if self.labels.ndim == 2 else 1

    @property
    def is_random(self) -> bool:
        return self.case.random

    @property
    def cost(self) -> float:
        slices = self.labels.size / self.labels.shape[-1] ** 2
        work = slices * len(self.frames[self.fitted]) * self.angles * self.reconstruction.iterations
        return max(round(work / (PAPERS_FITTED * PAPERS_ANGLES * PAPERS_ITERATIONS)), 1)

    def batches(self) -> list[Self]:
        firsts = range(0, len(self.draws), self.batch)
        return [replace(self, draws=self.draws[first : first + self.batch]) for first in firsts]

    def without_noise(self) -> Self:
        return replace(self, case=Case(self.case.reversible, 0.0, False), draws=self.draws[:1])

    def without_lesions(self) -> None:
        return None

    def for_a_search(self) -> Self:
        return self

    def reference(self) -> Truth:
        tissues = np.array([TISSUE_OF.get(name, "") for name in NAMES])[self.labels[self.labels > 0]]
        regions = {name: tissues == name for name in TISSUES if name in tissues}
        everywhere = np.ones(len(tissues), dtype=bool)
        return Truth(self.truth, self.grid, VOXEL, self._orientation, everywhere, regions, "abs_error")

    def scans(self) -> list[SimulatedScan]:
        frames, fitted, mask, size = self.frames, self.fitted, self.labels > 0, self.labels.shape[-1]
        curves, gain = self.protocol.region_curves(frames, self.case.reversible), self.count_scale * frames.duration
        scans = []
        for part in self.batches():
            seeds = [seed if self.case.poisson else None for seed, _ in part.draws]
            counts = cached(_counts, curves, self.labels, gain, self.angles, seeds)  # many cases and methods share them
            batch = _Batch(counts, gain, self.reconstruction, size, fitted.start)
            for place, (_, seed) in enumerate(part.draws):
                cv, voxels = self.case.input_cv, int(mask.sum())
                scan = SimulatedScan(
                    frames=frames,
                    fitted=fitted,
                    plasma=self.protocol.noisy_input(cv, np.random.default_rng(seed)),
                    design=self.protocol.noisy_design(
                        fitted, cv, self.input_noise, voxels, np.random.default_rng(seed)
                    ),
                    mask=mask,
                    spacing=self.spacing,
                    counts=counts[place],
                    gain=gain,
                    pixel=VOXEL,
                    weights=self.weights,
                    orientation=self._orientation,
                    alpha_unit=VOXEL,
                    _images=partial(batch.images, place),
                    _seed=int(seed.generate_state(1)[0]),
                )
                scans.append(scan)
        return scans

    @property
    def _orientation(self) -> str:
        return "PR" if self.labels.ndim == 2 else "SPR"


def _counts(curves: np.ndarray, labels: np.ndarray, gain: np.ndarray, angles: int, seeds: list) -> np.ndarray:
    """The sinograms of one scan for each seed. `curves` has a row for each frame, and a column for each label."""
    sums = tomography.projector(labels.shape[-1], angles).forward(curves.astype(np.float32)[:, labels])
    return np.array([counted(sums, gain, seed) for seed in seeds])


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
    split: int  # the first fitted frame. Most methods need no earlier one
    done: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def images(self, scan: int, start: int, stop: int) -> np.ndarray:
        if start < self.split < stop:
            return np.concatenate([self.images(scan, start, self.split), self.images(scan, self.split, stop)])
        if (start, stop) not in self.done:
            own = (self.counts[:, start:stop].copy(), self.gain[start:stop])
            self.done[start, stop] = cached(reconstructed, *own, self.method, self.size)
        return self.done[start, stop][scan]


def reconstructed(counts: np.ndarray, gain: np.ndarray, method: scanner.Reconstruction, size: int) -> np.ndarray:
    """From (scans, frames, ...) of sinograms to the same of images in kBq/mL."""
    images = method(np.concatenate(counts), size)
    images = images.reshape(*counts.shape[:2], *images.shape[1:])
    return (images / np.expand_dims(gain, tuple(range(1, images.ndim - 1)))).astype(np.float32)


def sinograms(
    activity: np.ndarray, gain: np.ndarray, seed: np.random.SeedSequence | None, angles: int = tomography.ANGLES
) -> np.ndarray:
    """Counts for frames of activity: `gain` per kBq/mL and pixel along a ray, with Poisson noise if there is a seed."""
    return counted(tomography.projector(activity.shape[-1], angles).forward(activity.astype(np.float32)), gain, seed)
