"""A head at one dose, under its released name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvpatlak.beyond.phantoms.images import Simulated
from tvpatlak.beyond.phantoms.protocol import FRAMES, T_STAR
from tvpatlak.beyond.phantoms.scanner import CLINICAL as CLINICAL
from tvpatlak.beyond.phantoms.scanner import Osem, Scanning
from tvpatlak.beyond.phantoms.subjects import ScannedHead
from tvpatlak.simulation.scanner import Reconstruction
from tvpatlak.simulation.scans import SimulatedScan


@dataclass(frozen=True)
class Scanned(Scanning):
    def __reduce__(self) -> tuple:
        """What it has computed is large, and belongs neither in a key of the cache nor in a task for a cluster."""
        return Scanned, (replace(self.head), self.trues, self.trim)

    def scan(self, draw: int | None = 0, lesions: bool = True) -> SimulatedScan:
        head = self.head
        subject = ScannedHead(head.seed, head.voxel, true_counts=self.trues, slab=head.slab, trim=self.trim)
        subject = replace(subject, lesions=lesions and head.with_lesions)
        return subject.scan_of(self, draw, is_kept=head.with_lesions)


def reconstructed(scan: SimulatedScan, methods: Sequence[Reconstruction]) -> list[SimulatedScan]:
    """The same counts, with the frames of each method in place of the clinical ones."""
    assert isinstance(osem := scan._images, Osem)
    return [replace(scan, _images=replace(osem, method=method, _parts={})) for method in methods]


def as_given(scan: SimulatedScan) -> Simulated:
    """The frames as `tvpatlak.fit` gets them, with slices along the third axis."""
    return Simulated(scan.volume, np.moveaxis(scan.mask, 0, 2), scan.pixel, FRAMES, T_STAR)
