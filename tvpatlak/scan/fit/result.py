"""A scan once it is fitted: all that is saved, and that the quality report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak import patlak
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.messages import Message
from tvpatlak.estimators.foci import Focus
from tvpatlak.estimators.maps import make_map
from tvpatlak.estimators.motion.tracking import Motion
from tvpatlak.estimators.options import WITH_TV, FitOptions
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.notes import Notes
from tvpatlak.io.recordings import Recording
from tvpatlak.patlak import Design, PatlakFit, fit_patlak
from tvpatlak.scan.fit.regions import BRAIN
from tvpatlak.scan.prepare.pool import PoolCurves
from tvpatlak.scan.prepare.survey import Parts
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.strength import Search

SCORED = ("patlak", "gaussian", "median", "tv", "joint")
FEWEST_FRAMES, FEWEST_VOXELS = 5, 200  # for methods to be compared
CLEARLY_LESS = 0.8  # of a method's error above the floor
LEAST_LEAD = 0.005  # in the score itself, since the floor is only an estimate


@dataclass(frozen=True)
class Holdout:
    """A sample of a scan, on which each method is given every other fitted frame, and is scored on the rest."""

    curves: np.ndarray
    early: np.ndarray
    mask: np.ndarray
    spacing: np.ndarray
    design: Design
    weights: np.ndarray
    own: Mapping[str, np.ndarray] = field(default_factory=dict)  # the map that a user's method made of `given`

    @property
    def is_large_enough(self) -> bool:
        return len(self.curves) >= FEWEST_FRAMES and self.curves.shape[1] >= FEWEST_VOXELS

    @property
    def given(self) -> PatlakFit:
        return self._line(slice(0, None, 2))

    def scores(self, fwhm: float) -> dict[str, float]:
        """Each method's RMS distance to the held-out slopes, over plain Patlak's. Empty if there is too little data."""
        if not self.is_large_enough:
            return {}
        given, held = self.given, self._line(slice(1, None, 2))
        # Where the Patlak plot bends, two sets of frames differ with no noise at all. That part follows the tissue.
        tissue = np.vstack([np.ones(len(held.ki)), self.curves.mean(axis=0), np.nan_to_num(self.early)]).T
        target = held.ki - tissue @ np.linalg.lstsq(tissue, held.ki - given.ki)[0]
        plain = np.linalg.norm(given.ki - target)
        if plain <= 1e-4 * np.linalg.norm(target):
            return {}
        grid = Grid(self.mask, self.spacing)
        ours = {name: make_map(given, grid, FitOptions(method=name, fwhm=fwhm), self.early).ki for name in SCORED}
        maps = {**ours, **self.own}
        return {name: float(np.linalg.norm(ki - target) / plain) for name, ki in maps.items()}

    @property
    def floor(self) -> float:
        """The score of a perfect method, which still misses the noise of the held-out frames."""
        given, held = (1 / self._line(slice(first, None, 2)).precision.mean() for first in (0, 1))
        return float(np.sqrt(held / (given + held)))

    def _line(self, frames: slice) -> PatlakFit:
        design = Design(self.design.integral[frames], self.design.plasma[frames])
        return fit_patlak(self.curves[frames], design, self.weights[frames])


@dataclass(frozen=True)
class OwnMethod:
    """A user's function: its name, the SHA-256 of its source with that of its helpers, and what it printed."""

    name: str
    checksum: str
    printed: str


@dataclass(frozen=True)
class Estimate:
    """`fields` holds each map's values in the mask. The rest is as in `FittedScan`."""

    fields: dict[str, np.ndarray]
    regions: pd.DataFrame
    tacs: pd.DataFrame
    method: str
    alpha: float
    search: Search | None
    plain_width: float
    kloss: float
    lumped_constant: float | None
    composite: bool
    holdout: Holdout
    foci: Sequence[Focus]
    steps: tuple[str, ...]
    own_method: OwnMethod | None


@dataclass(frozen=True, repr=False)
class FittedScan(Estimate):
    """Maps on the image's grid, zero outside `mask`, and how they were made.

    Attributes:
        ki, intercept, unregularised, standard_error, spread, cmrglc: the maps; None for one that was not made.
        regions: Ki of the whole mask, of the brain in a head, and of each label, from their mean TACs.
        tacs: those TACs in kBq/mL, after the start and the end of each frame in seconds.
        method: the name of the one that made the map.
        alpha: the strength used; infinite if nothing was smoothed by TV.
        plain_width: in the joint estimate, features much wider than so many mm are plain Patlak's. Otherwise 0.
        kloss: the rate of loss used, in 1/min.
        lumped_constant: that behind CMRGlc; None if there is no such map.
        foci: bright places that smoothing dimmed by more than noise explains.
        steps: composite or joint, if that ran before TV and changed the map.
        own_method: the user's function, if that made the map.
        notes: findings, assumptions and remarks.
        played_a_part: those of the `settings` that had an effect, with any path cut down to its name.
        top: the folder from which the record's paths count. None if the scan is no file.
        knows_its_sides: the image states its orientation, beyond doubt.
        sources, identity: the SHA-256 of each input file by its path, and those that tell this scan from others.
        frame_numbers: each frame's number in the file, counted from 1.
        recordings, pool, slices: series of samples, any blood pool and the sums of slices, for the quality report.
        motion: of the head in each frame, if it could be estimated.
        is_by_slice: each slice was fitted at its own times.
        labels: the label of each voxel of the mask, if there are any.
        provenance: further fields for the record.
    """

    mask: np.ndarray
    affine: np.ndarray
    header: nib.Nifti1Header
    frames: Frames
    fitted: slice
    mean_curve: np.ndarray
    samples: InputFunction
    plasma: InputFunction
    notes: Notes
    settings: dict[str, Any]
    played_a_part: dict[str, Any]
    top: Path | None
    knows_its_sides: bool
    name: str
    sources: dict[str, str]
    identity: Sequence[str]
    frame_numbers: np.ndarray
    recordings: Sequence[Recording]
    pool: PoolCurves | None
    slices: Sequence[Parts]
    motion: Motion | None
    is_by_slice: bool
    labels: np.ndarray | None
    provenance: dict[str, object]

    ki = property(lambda self: self.map("ki"))
    intercept = property(lambda self: self.map("intercept"))
    unregularised = property(lambda self: self.map("unregularised"))
    standard_error = property(lambda self: self.map("standard_error"))
    spread = property(lambda self: self.map("spread"))
    cmrglc = property(lambda self: self.map("cmrglc"))

    def __repr__(self) -> str:
        main = self.main_region
        return (
            f"{self.name}: mean {self.quantity} {main.Ki:.4g}/min in {main.voxels:,} voxels"
            f"{' of brain' * (main['name'] == BRAIN)}, "
            f"from {len(self.frames[self.fitted])} frames after t* = {self.t_star:.4g} min"
            + (f", alpha {self.alpha:.3g}" if np.isfinite(self.alpha) else "")
            + (f", kloss {self.kloss:.2g}/min" if self.kloss else "")
        )

    @property
    def main_region(self) -> pd.Series:
        """The row of the brain in a head, and else that of the whole mask."""
        return self.regions[self.regions["index"].isna()].iloc[-1]

    @property
    def t_star(self) -> float:
        return float(self.frames.start[self.fitted.start])

    @property
    def quantity(self) -> str:
        return "relative Ki" if self.settings["relative"] else "Ki"

    @property
    def turn(self) -> np.ndarray:
        """From the file's axes to those of a picture. An image whose sides are not known is drawn as it is stored."""
        return nib.orientations.io_orientation(self.affine if self.knows_its_sides else np.eye(4))

    @cached_property
    def scores(self) -> dict[str, float]:
        """Each method's error on frames that it was not given, as a share of plain Patlak's."""
        return self.holdout.scores(self.settings["fwhm"]) if self.holdout else {}

    @property
    def better_method(self) -> str:
        return str(self.better_by(self.scores) or "")

    def better_by(self, scores: Mapping[str, float]) -> Message | None:
        """A sentence, if these held-out scores show that another method is clearly better than the one used."""
        if not (used := self._scored_as(scores)):
            return None
        best = min(scores, key=scores.__getitem__)
        own, other = (self._above_the_floor(scores[name]) for name in (used, best))
        if other >= CLEARLY_LESS * own or scores[used] - scores[best] < LEAST_LEAD:
            return None
        figures = (
            f"it scored {scores[best]:.3f} against {scores[used]:.3f}, where a perfect method would score about "
            f"{self.holdout.floor:.3f}"
        )
        return Message(
            "On frames that it was not given, {method} did clearly better than {}: {}.", used, figures, method=best
        )

    def voxel_noise(self, scores: Mapping[str, float]) -> float:
        """A rough figure for the error of one voxel of the map, as a share of the mean Ki. 0 if nothing shows it."""
        if "standard_error" not in self.fields or not self.regions.Ki[0]:
            return 0.0
        plain = float(np.median(self.fields["standard_error"]) / abs(self.regions.Ki[0]))
        if used := self._scored_as(scores):
            return plain * self._above_the_floor(scores[used]) / self._above_the_floor(1.0)
        return plain if self.method == "patlak" else 0.0

    def _scored_as(self, scores: Mapping[str, float]) -> str:
        """The name of the score that stands for this map. Empty if none does."""
        used = next(iter(self.holdout.own), "") if self.own_method else self.method
        is_deblurred = self.settings["psf_fwhm"] and self.settings["method"] in WITH_TV
        has_other_options = is_deblurred or self.settings["guide"] or self.composite
        return used if used in scores and self.settings["alpha"] == "auto" and not has_other_options else ""

    def _above_the_floor(self, score: float) -> float:
        return float(np.sqrt(max(score**2 - self.holdout.floor**2, 0)))

    def map(self, name: str, fill: float = 0.0) -> np.ndarray | None:
        values = self.fields.get(name)
        if name == "cmrglc" and self.lumped_constant:
            glucose, density = self.settings["glucose"], self.settings["density"]
            values = patlak.cmrglc(self.fields["ki"], glucose, self.lumped_constant, density)
        if values is None:
            return None
        box = bounding_box(self.mask)
        part = np.full(self.mask[box].shape, fill, dtype=np.float32)
        part[self.mask[box]] = values
        image = np.zeros(self.mask.shape, dtype=np.float32, order="F")  # as files hold it
        if fill:  # zeros take no memory until they are written to
            image[:] = fill
        image[box] = part
        return image
