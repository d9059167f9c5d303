"""The head and the body as the subjects of a comparison. Each is a description, and builds its phantom on request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Self

import nibabel as nib
import numpy as np

from tvpatlak._shared.cache import cached, key_of
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.patlak import Design
from tvpatlak.simulation import body, head
from tvpatlak.simulation.clinical import CLINICAL, FINEST, Osem, Scanning
from tvpatlak.simulation.hour import FRAMES, STANDARD, T_STAR
from tvpatlak.simulation.protocol import Protocol
from tvpatlak.simulation.subjects import Lesion, Truth, those_in_view
from tvpatlak.tv.grid import Grid

LESIONS_SLAB, SEARCHED_SLAB = 40.0, 20.0  # mm: the thinnest that holds all lesions, and the part that a search uses
LEAST_KI = 0.1  # a voxel with less than this share of the mean Ki is no tissue, and has no useful relative error
HEAD_COST, BODY_COST = 15, 30  # the cost of simulating the default scan, relative to the paper's


@dataclass(frozen=True)
class _Volume:
    """What the scanned head, the imaged head and the imaged body have in common.

    `seed` decides the subject, and each of `draws` the noise of a scan; None means no noise.
    """

    seed: int
    voxel: float
    protocol: Protocol = STANDARD
    draws: Sequence[int | None] = (0,)
    lesions: bool = True
    t_star: float = T_STAR
    t_end: float | None = None
    weights: str = "pooled"

    @property
    def is_random(self) -> bool:
        return None not in self.draws

    def batches(self) -> list[Self]:
        return [replace(self, draws=(draw,)) for draw in self.draws]

    def without_noise(self) -> Self:
        return replace(self, draws=(None,))

    def without_lesions(self) -> Self | None:
        return replace(self, lesions=False) if self.lesions else None

    def for_a_search(self) -> Self:
        return self

    def _scan(self, draw: int | None, mask: np.ndarray, images: Callable, **more: Any) -> SimulatedScan:
        frames, plasma = self.protocol.frames.until(self.t_end), self.protocol.plasma
        fitted = frames.after(self.t_star)
        known = (frames, fitted, plasma, Design.of(plasma, frames[fitted]), mask, np.ones(3))
        seed = int(np.random.SeedSequence([self.seed, draw or 0]).generate_state(1)[0])
        defaults: dict = {"counts": None, "gain": None, "orientation": "RAS", "_images": images, "_seed": seed}
        return SimulatedScan(*known, pixel=self.voxel, weights=self.weights, **defaults | more)


@dataclass(frozen=True)
class ScannedHead(_Volume):
    """The head in a clinical scanner. `trim` leaves so many slices at each face of its slab unscanned.

    With `deficits`, its lesions are the regional deficits of `head.Head`.
    """

    true_counts: float = 3e7
    osem_iterations: int = CLINICAL.iterations
    filter_fwhm: float = 0.0
    slab: float = LESIONS_SLAB
    trim: int = 0
    deficits: bool = False

    def without_lesions(self) -> Self | None:
        return replace(self, lesions=False, deficits=False) if self.lesions else None

    @property
    def cost(self) -> float:
        thickness = (self.slab or head.FIELD_OF_VIEW[2]) / LESIONS_SLAB
        work = len(self.protocol.seconds) / len(FRAMES) * (self.osem_iterations + 4) / 8  # the counts cost 4 iterations
        return HEAD_COST * thickness * work * (FINEST / self.voxel) ** 4

    def for_a_search(self) -> Self:
        thin = round((LESIONS_SLAB - SEARCHED_SLAB) / 2 / self.voxel)
        return replace(self, slab=LESIONS_SLAB, trim=max(thin, self.trim))

    def scans(self) -> list[SimulatedScan]:
        return [self._scan_of(_scanning_of(self._in_the_scanner), draw) for draw in self.draws]

    def _scan_of(self, scanning: Scanning, draw: int | None) -> SimulatedScan:
        """The scan of one draw. Its counts and its frames are made once, and go in the cache."""
        counts = cached(_counts, self._in_the_scanner, draw).astype(np.float32)
        gain, background = cached(_gain_and_background, self._in_the_scanner)
        method = replace(CLINICAL, iterations=self.osem_iterations, filter_fwhm=self.filter_fwhm / self.voxel)
        name = key_of((self._phantom, self.protocol, self.true_counts, draw))
        model = (gain, scanning.survival, background, scanning.mask.shape[-1])
        osem = Osem(counts, *model, method, self.protocol.frames.after(T_STAR).start, name)
        sinograms = {"counts": counts, "gain": gain, "background": background}
        if self.t_end is not None:
            sinograms = {key: each[: len(self.protocol.frames.until(self.t_end))] for key, each in sinograms.items()}
        padding = (scanning.mask.shape[1] - scanning.head.mask.shape[0]) // 2
        shift = self.voxel * np.array([padding, 0, -head.first_slice(self.voxel, self.slab) - self.trim])
        mr = partial(_mr, self.seed, self.voxel, shift=shift)
        return self._scan(draw, scanning.mask, osem, **sinograms, survival=scanning.survival, orientation="SRA", mr=mr)

    def reference(self) -> Truth:
        return cached(_truth_of_a_scanned_head, *self._phantom)

    @property
    def _in_the_scanner(self) -> "ScannedHead":
        """The same head, without all that is chosen after its counts have been recorded."""
        scanner: dict[str, Any] = {"true_counts": self.true_counts, "slab": self.slab, "trim": self.trim}
        return ScannedHead(
            self.seed, self.voxel, self.protocol, lesions=self.lesions, deficits=self.deficits, **scanner
        )

    @property
    def _phantom(self) -> tuple:
        return self.seed, self.voxel, self.lesions, self.slab, self.protocol.standard, self.trim, self.deficits


@dataclass(frozen=True)
class ImagedHead(_Volume):
    """The whole head in image space, where it can move.

    Attributes:
        noise: that of a voxel in the last frame, as a share of the brain's mean.
        poses: a row of shifts in mm and turns in radians for each frame. With `halfway`, each move comes in mid-frame.
        mr_pose: by how much the header of its MR image is wrong.
    """

    voxel: float = FINEST
    noise: float = 0.1
    poses: np.ndarray | None = None
    halfway: bool = False
    mr_pose: np.ndarray | None = None
    cost = HEAD_COST

    @property
    def head(self) -> head.Head:
        return _head(self.seed, self.voxel, self.lesions, 0.0, self.protocol)

    def scans(self) -> list[SimulatedScan]:
        mr = partial(_mr, self.seed, self.voxel, pose=self.mr_pose)
        images = {draw: cached(ImagedHead._image, replace(self, draws=(), mr_pose=None), draw) for draw in self.draws}
        return [self._scan(draw, self.head.mask, partial(_frames, image), mr=mr) for draw, image in images.items()]

    def reference(self) -> Truth:
        return cached(_truth_of_an_imaged_head, self.seed, self.voxel, self.lesions, self.protocol)

    def _image(self, draw: int | None) -> np.ndarray:
        scan = partial(self.head.scan, 0 if draw is None else self.noise, draw or 0)
        if not self.halfway or self.poses is None:
            return scan(self.poses)
        return (scan(self.poses) + scan(np.vstack([self.poses[1:], self.poses[-1:]]))) / 2  # both have the same noise


@dataclass(frozen=True)
class ImagedBody(_Volume):
    """The body in image space.

    `noise` is that of a voxel of the liver in the last frame, as a share of its activity.
    """

    noise: float = body.NOISE

    @property
    def cost(self) -> float:
        return BODY_COST * len(self.protocol.seconds) / len(FRAMES) * (body.VOXEL / self.voxel) ** 3

    def scans(self) -> list[SimulatedScan]:
        own = _body(self.seed, self.voxel, self.lesions, self.protocol)
        self.reference()  # it goes into the cache now, while the body is at hand
        images = [own.image(0 if draw is None else self.noise, draw or 0) for draw in self.draws]
        return [self._scan(draw, own.mask, partial(_frames, one)) for draw, one in zip(self.draws, images, strict=True)]

    def reference(self) -> Truth:
        return cached(_truth_of_a_body, self.seed, self.voxel, self.lesions, self.protocol.standard)


# The last few phantoms stay in memory, since the next task often needs the same.
_head, _body, _scanning = (
    lru_cache(maxsize=4)(head.Head),
    lru_cache(maxsize=2)(body.Body),
    lru_cache(maxsize=4)(Scanning),
)


def _scanning_of(subject: ScannedHead) -> Scanning:
    own = _head(subject.seed, subject.voxel, True, subject.slab, subject.protocol, subject.deficits)
    return _scanning(own, subject.true_counts, subject.trim)


def _counts(subject: ScannedHead, draw: int | None) -> np.ndarray:
    """The counts of one draw. Those with noise are whole numbers, which take less room in the cache."""
    if subject.deficits and draw is not None:  # it shares its noise with the healthy head of the usual lesions
        counts = _scanning_of(subject).counts_beside(cached(_counts, subject.without_lesions(), draw), draw)
    else:
        counts, _ = _scanning_of(subject).counts(draw, subject.lesions)
    return counts if draw is None else counts.astype(np.min_scalar_type(int(counts.max())))


def _gain_and_background(subject: ScannedHead) -> tuple[np.ndarray, np.ndarray]:
    scanning = _scanning_of(subject)
    return scanning.gain, scanning.counts(None, subject.lesions)[1]


def _frames(image: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.moveaxis(image, -1, 0)[start:stop]


def _mr(seed: int, voxel: float, pose: np.ndarray | None = None, shift: np.ndarray | None = None) -> nib.Nifti1Image:
    image = head.t1_image(_head(seed, voxel, True, 0.0, STANDARD), pose)
    return nib.Nifti1Image(image.dataobj, nib.affines.from_matvec(np.eye(3), shift) @ image.affine)


def _truth_of_a_scanned_head(
    seed: int, voxel: float, lesions: bool, slab: float, protocol: Protocol, trim: int, deficits: bool
) -> Truth:
    scanning = Scanning(_head(seed, voxel, lesions, slab, protocol, deficits), 1, trim)
    mask = scanning.mask
    return _truth_of_a_head(scanning.head, scanning.truth(), mask, lambda volume: scanning.slices(volume)[mask], "SRA")


def _truth_of_an_imaged_head(seed: int, voxel: float, lesions: bool, protocol: Protocol) -> Truth:
    own = _head(seed, voxel, lesions, 0.0, protocol)
    return _truth_of_a_head(own, own.truth, own.mask, lambda volume: volume[own.mask], "RAS")


def _truth_of_a_head(own: head.Head, ki: np.ndarray, mask: np.ndarray, in_mask: Callable, orientation: str) -> Truth:
    """The truth of a head. `in_mask` takes a volume of the head to the voxels of the scan's mask."""
    brain, grey = in_mask(own.anatomy.brain), in_mask(own.anatomy.grey)
    regions = {"grey matter": (brain > 0.5) & (2 * grey > brain), "white matter": (brain > 0.5) & (2 * grey <= brain)}
    kinds = head.KINDS + head.DEFICITS
    ordered = sorted(own.lesions if own.with_lesions else [], key=lambda lesion: kinds.index(lesion.kind))
    lesions = those_in_view({one: in_mask(own.inside(one)) for one in ordered})
    tissue = (brain > 0.5) & (ki > LEAST_KI * ki.mean())
    return Truth(ki, Grid(mask), own.voxel, orientation, tissue, regions, lesions=lesions)


def _truth_of_a_body(seed: int, voxel: float, with_tumours: bool, protocol: Protocol) -> Truth:
    own = _body(seed, voxel, with_tumours, protocol)
    tumours = own.tumours.items() if with_tumours else ()
    lesions = those_in_view({Lesion(*key, np.array(one.centre)): one.share[own.mask] for key, one in tumours})
    regions = {name: voxels[own.mask] for name, voxels in own.places.items()}
    tissue = (own.truth > LEAST_KI * own.truth.mean()) & ~regions["bladder"]
    return Truth(own.truth, Grid(own.mask), voxel, "RAS", tissue, regions, lesions=lesions, cut=1)
