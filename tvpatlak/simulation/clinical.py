"""The realistic head in a scanner: attenuation, scatter and randoms, decay, Poisson counts, and OSEM.

Each axial slice has its own sinogram. Images are laid out as the projector takes them, as square slices along axis 0.
"""

from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy import ndimage

from tvpatlak._shared import cache
from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators import tomography
from tvpatlak.simulation import scanner
from tvpatlak.simulation.head import ATTENUATION, Head, anatomy
from tvpatlak.simulation.hour import FITTED, FRAMES, patlak_slopes

ANGLES, FINEST = 96, 2.5  # for voxels of so many mm; coarser ones get fewer
SCATTER, RANDOMS = 0.3, 0.3  # as shares of the true counts
SCATTER_SIGMA = 40.0  # mm
CLINICAL = scanner.Reconstruction(iterations=4, subsets=12)
NOISE_STREAM = 4  # keeps the counts' random numbers apart from the head's own


@dataclass(frozen=True)
class Scanning:
    """A head at one dose. `trues` is the true counts of a whole head from 55 to 60 min; a slab gets its share.

    `trim` leaves so many slices at each face unscanned.
    """

    head: Head
    trues: float
    trim: int = 0

    @cached_property
    def healthy(self) -> Head:
        return replace(self.head, with_lesions=False, deficits=False) if self.head.with_lesions else self.head

    @cached_property
    def mask(self) -> np.ndarray:
        """The brain with its ventricles and fissures, as a user's mask is."""
        return self.slices(self.head.anatomy.cranium)

    def slices(self, volumes: np.ndarray) -> np.ndarray:
        """From the head's (..., x, y, z) to (..., z, x, y), with x padded to the length of y."""
        slices = np.moveaxis(volumes[..., self.trim : volumes.shape[-1] - self.trim], -1, -3)
        spare = slices.shape[-1] - slices.shape[-2]
        return np.pad(slices, [(0, 0)] * (slices.ndim - 2) + [(spare // 2, spare - spare // 2), (0, 0)])

    def truth(self) -> np.ndarray:
        """Noise-free plain Patlak at the scanner's resolution, in the mask."""
        return patlak_slopes(self.slices(self.head.standard.clean[FITTED])[:, self.mask], self.head.protocol.plasma)

    @cached_property
    def survival(self) -> np.ndarray:
        """The attenuation factors: the share of each ray's pairs of photons that leave a head made of water."""
        depth = self.head.voxel * self._projected(self.head.anatomy.outline)
        return np.exp(-ATTENUATION * depth)

    @cached_property
    def gain(self) -> np.ndarray:
        """For each frame, the counts from 1 kBq/mL in one voxel of a ray that nothing attenuates."""
        share = self.slices(self.head.anatomy.brain).sum() / anatomy(self.head.voxel).brain.sum()
        last = np.sum(self.survival * self._projected(self.healthy.standard.clean[-1]), dtype=float)
        return self.head.protocol.frames.exposure / FRAMES.exposure[-1] * share * self.trues / last

    def counts(self, draw: int | None, lesions: bool) -> tuple[np.ndarray, np.ndarray]:
        """The counts with the noise of this draw, or with no noise; and the mean of their background.

        With and without lesions, a draw has the same events elsewhere.
        """
        counts, background = self._expected[lesions]
        if draw is None:
            return counts, background
        rng = np.random.default_rng([self.head.seed, NOISE_STREAM, round(self.trues), draw])
        common = np.minimum(self._expected[True][0], self._expected[False][0])
        return (rng.poisson(common) + rng.poisson(counts - common)).astype(np.float32), background

    def counts_beside(self, healthy: np.ndarray, draw: int) -> np.ndarray:
        """The counts of this head, made from those of the `healthy` one by dropping and adding as few as can be."""
        own, other = self._expected[True][0], self._expected[False][0]
        rng = np.random.default_rng([self.head.seed, NOISE_STREAM + 1, round(self.trues), draw])
        kept = rng.binomial(healthy.astype(int), np.minimum(own / other, 1))
        return kept + rng.poisson(np.maximum(own - other, 0))

    @cached_property
    def _expected(self) -> dict[bool, tuple[np.ndarray, np.ndarray]]:
        """With lesions and without: the mean counts and their background, as (frames, slices, angles, bins)."""
        bins = np.eye(self.survival.shape[-1], dtype=np.float32)
        scattering = ndimage.gaussian_filter1d(bins, SCATTER_SIGMA / self.head.voxel)
        found = {}
        for head in {self.head, self.healthy}:
            trues = np.array([self.survival * self._projected(frame) for frame in head.clean])
            trues *= self.gain[:, None, None, None]
            background = SCATTER * trues @ scattering + RANDOMS * trues.mean(axis=(1, 2, 3), keepdims=True)
            found[head] = trues + background, background
        return {True: found[self.head], False: found[self.healthy]}

    def _projected(self, volume: np.ndarray) -> np.ndarray:
        system = tomography.projector(self.mask.shape[-1], round(ANGLES * FINEST / self.head.voxel))
        return system.forward(self.slices(volume))


@dataclass(frozen=True)
class Osem:
    """A scan's frames in kBq/mL, by a model that has the attenuation and the background, but not the PSF.

    They are reconstructed when first asked for, in two parts that meet at the frame `split`, and are kept in the cache.
    `name` tells this scan's counts from all others.
    """

    counts: np.ndarray
    gain: np.ndarray
    attenuation: np.ndarray
    background: np.ndarray
    size: int
    method: scanner.Reconstruction
    split: int
    name: str | None
    _parts: dict[range, np.ndarray] = field(default_factory=dict)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        parts = [range(self.split), range(self.split, len(self.counts))]
        needed = [part for part in parts if max(part.start, start) < min(part.stop, stop)]
        for part in needed:
            if part not in self._parts:
                images = self._iterate(part, self.method.iterations) / self.gain[part, None, None, None].astype("f4")
                self._parts[part] = self.method.filtered(images)
        return np.concatenate([self._parts[part] for part in needed])[start - needed[0].start : stop - needed[0].start]

    def _iterate(self, frames: range, iterations: int) -> np.ndarray:
        """Run OSEM on these frames, going on from the latest iteration that the cache has."""
        kept = ((count, cache.recall(self._key(frames, count))) for count in range(iterations, 0, -1))
        done, images = next(((count, images) for count, images in kept if images is not None), (0, None))
        if images is not None and done == iterations:
            return images
        found = []
        for place, frame in enumerate(frames):
            model = (self.size, self.method.subsets, self.attenuation, self.background[frame])
            iterates = tomography.mlem_iterates(self.counts[frame], *model, None if images is None else images[place])
            found.append(next(islice(iterates, iterations - done - 1, None)))
        return cache.remember(self._key(frames, iterations), np.array(found))

    def _key(self, frames: range, iterations: int) -> str | None:
        return self.name and cache.key_of((self.name, frames, iterations))
