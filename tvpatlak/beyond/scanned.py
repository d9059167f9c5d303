"""The realistic head in a scanner: attenuation, scatter and randoms, decay, Poisson counts, and OSEM.

Each axial slice has its own sinogram. Images are laid out as the projector takes them, as square slices along axis 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice

import numpy as np
from scipy import ndimage

from tvpatlak.beyond.head import ATTENUATION, FITTED, FRAMES, T_STAR, Head, anatomy, patlak_slopes
from tvpatlak.beyond.recipes import Simulated
from tvpatlak.lazy import cached_property
from tvpatlak.patlak import Design
from tvpatlak.simulation import scanner
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.simulation.scans import SimulatedScan

ANGLES, FINEST = 96, 2.5  # for voxels of so many mm; coarser ones get fewer
SCATTER, RANDOMS = 0.3, 0.3  # as shares of the true counts
SCATTER_SIGMA = 40.0  # mm
CLINICAL = scanner.Reconstruction(iterations=4, subsets=12)


@dataclass(frozen=True)
class Scanned:
    """A head at one dose. `trues` is the true counts of a whole head in the last frame; a slab gets its share.

    `trim` leaves so many slices at each face unscanned.
    """

    head: Head
    trues: float
    trim: int = 0

    def __reduce__(self) -> tuple:
        """What it has computed is large, and belongs neither in a key of the cache nor in a task for a cluster."""
        return Scanned, (replace(self.head), self.trues, self.trim)

    @cached_property
    def healthy(self) -> Head:
        return replace(self.head, with_lesions=False) if self.head.with_lesions else self.head

    @cached_property
    def mask(self) -> np.ndarray:
        """The brain with its ventricles and fissures, as a user's mask is."""
        return self.slices(self.head.anatomy.cranium)

    def slices(self, volumes: np.ndarray) -> np.ndarray:
        """From the head's (..., x, y, z) to (..., z, x, y), with x padded to the length of y."""
        slices = np.moveaxis(volumes[..., self.trim : volumes.shape[-1] - self.trim], -1, -3)
        spare = slices.shape[-1] - slices.shape[-2]
        return np.pad(slices, [(0, 0)] * (slices.ndim - 2) + [(spare // 2, spare - spare // 2), (0, 0)])

    def truth(self, lesions: bool = True) -> np.ndarray:
        """Noise-free plain Patlak at the scanner's resolution, in the mask."""
        head = self.head if lesions else self.healthy
        return patlak_slopes(self.slices(head.clean[FITTED])[:, self.mask])

    @cached_property
    def survival(self) -> np.ndarray:
        """The share of each ray's pairs of photons that leave the head, which is taken for water."""
        depth = self.head.voxel * self._projected(self.head.anatomy.outline)
        return np.exp(-ATTENUATION * depth)

    @cached_property
    def gain(self) -> np.ndarray:
        """For each frame, the counts from 1 kBq/mL in one voxel of a ray that nothing attenuates."""
        share = self.slices(self.head.anatomy.brain).sum() / anatomy(self.head.voxel).brain.sum()
        last = np.sum(self.survival * self._projected(self.healthy.clean[-1]), dtype=float)
        return FRAMES.exposure / FRAMES.exposure[-1] * share * self.trues / last

    def scan(self, draw: int | None = 0, lesions: bool = True) -> SimulatedScan:
        """With the noise of this draw, or with none. With and without lesions, a draw has the same events elsewhere."""
        counts, background = self._expected[lesions]
        if draw is not None:
            rng = np.random.default_rng([self.head.seed, 4, round(self.trues), draw])
            common = np.minimum(self._expected[True][0], self._expected[False][0])
            counts = (rng.poisson(common) + rng.poisson(counts - common)).astype(np.float32)
        osem = partial(_osem, counts, self.gain, self.survival, background, self.mask.shape[-1], [CLINICAL])
        return SimulatedScan(
            frames=FRAMES,
            fitted=FITTED,
            plasma=PLASMA,
            design=Design.of(PLASMA, FRAMES[FITTED]),
            mask=self.mask,
            spacing=np.ones(3),
            counts=counts,
            gain=self.gain,
            _images=cache(lambda start, stop: osem(start, stop)[0]),
            pixel=self.head.voxel,
            survival=self.survival,
            background=background,
        )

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
        return scanner.projector(self.mask.shape[-1], round(ANGLES * FINEST / self.head.voxel)).forward(
            self.slices(volume)
        )


def reconstructed(scan: SimulatedScan, methods: Sequence[scanner.Reconstruction]) -> list[SimulatedScan]:
    """The same counts, with the frames of each method in place of the clinical ones."""
    model = (scan.gain, np.asarray(scan.survival), np.asarray(scan.background), scan.mask.shape[-1])
    found = _osem(scan.counts, *model, methods, 0, len(scan.frames))
    return [replace(scan, _images=partial(lambda own, start, stop: own[start:stop], frames)) for frames in found]


def _osem(
    counts: np.ndarray,
    gain: np.ndarray,
    survival: np.ndarray,
    background: np.ndarray,
    size: int,
    methods: Sequence[scanner.Reconstruction],
    start: int,
    stop: int,
) -> list[np.ndarray]:
    """Each method's frames in kBq/mL, by a model that has the attenuation and the background, but not the PSF.

    The methods differ only in where they stop and in their filter, so one run serves all.
    """
    (subsets,), most = {method.subsets for method in methods}, max(method.iterations for method in methods)
    frames = []
    for n in range(start, stop):
        iterates = list(islice(scanner.mlem_iterates(counts[n], size, subsets, survival, background[n]), most))
        frames.append([iterates[method.iterations - 1] / float(gain[n]) for method in methods])
    return [method.filtered(np.array(own)) for method, own in zip(methods, zip(*frames, strict=True), strict=True)]


def as_given(scan: SimulatedScan) -> Simulated:
    """The frames as `tvpatlak.fit` gets them, with slices along the third axis."""
    return Simulated(np.moveaxis(scan.pet, 0, 2), np.moveaxis(scan.mask, 0, 2), scan.pixel, FRAMES, T_STAR)
