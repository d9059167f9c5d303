"""One scan as it is prepared: all that the checks and the estimators see."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.loss import Loss
from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.estimators.motion.tracking import Motion
from tvpatlak.estimators.smoother import Guide
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.blood import Blood
from tvpatlak.io.timing import Timing
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, measured_weights
from tvpatlak.scan.prepare.inputs import Input
from tvpatlak.scan.prepare.stored import Stored
from tvpatlak.scan.prepare.survey import Survey
from tvpatlak.scan.prepare.unfiltering import Undone
from tvpatlak.scan.prepare.voxels import Series


@dataclass(frozen=True)
class Atlas:
    """`labels` lie on the PET's grid.

    Attributes:
        in_view: every label of its file, with the share of it that lies in the PET's field of view.
        as_given: the labels on their own grid. They are kept only for a correction of partial volume.
    """

    labels: np.ndarray
    names: Mapping[int, str]
    in_view: Mapping[int, float]
    as_given: Volume | None

    def name(self, label: int) -> str:
        return str(self.names.get(label, f"label {label}"))


@dataclass(frozen=True)
class Scan:
    """Times are minutes since injection, and activity is kBq/mL corrected to it.

    Attributes:
        curves: the fitted frames of the `domain`, which is the `mask` and any margin that blurs into it.
        early: sums of earlier frames, in the `early_mask`. That is the domain if `early_is_used`, and else a sample.
        mean: the mask's mean in every frame.
        steady_mean: the same, over voxels that no frame lacks and that lie in no hot spot. Only it can show a step or
            a bend. It is NaN in a frame that has too few counts to be trusted.
        tacs: under 'labels', the mean of each in every frame. The 'brain' is the label 1 of its own image.
        brain: its voxels, if the image shows a head.
        invalid_voxels: how many have left the mask, as NaN or far below zero.
        margin_voxels: how many the margin had, before any such left it.
        unused_blood: the scan's own samples, if a pool replaces them.
        motion_mode: what was to be done about motion, as the option says it.
        no_motion: why it was not estimated, if it was not.
        has_one_grid: all of its parts had.
        uptake: a coarse mean of the fitted frames, if the image is large enough.
        registration: the motion that took the guide to the PET, if it was registered.
        series: reads the frames again, as they were read for this.
        undone: the post-filter, if one was undone.
    """

    path: Path
    header: nib.Nifti1Header
    affine: np.ndarray
    timing: Timing
    fitted: slice
    loss: Loss
    mask: np.ndarray
    mask_is_automatic: bool
    invalid_voxels: int
    margin_voxels: int
    domain: np.ndarray
    curves: np.ndarray
    early: np.ndarray
    early_mask: np.ndarray
    early_is_used: bool
    mean: np.ndarray
    steady_mean: np.ndarray
    tacs: Mapping[str, Mapping[int, np.ndarray]]
    brain: np.ndarray | None
    survey: Survey
    stored: Stored
    input: Input
    unused_blood: Blood | None
    atlas: Atlas | None
    guide: Guide | None
    motion: Motion | None
    motion_mode: str
    no_motion: str
    has_one_grid: bool
    uptake: Volume | None
    registration: np.ndarray | None
    series: Series
    undone: Undone | None

    @property
    def frames(self) -> Frames:
        return self.timing.frames

    @property
    def numbers(self) -> np.ndarray:
        return self.timing.numbers

    @property
    def spacing(self) -> np.ndarray:
        return nib.affines.voxel_sizes(self.affine)

    @cached_property
    def inside(self) -> np.ndarray:
        """Which voxels of the domain are in the mask."""
        return self.mask[self.domain]

    def line(self, curve: np.ndarray, plasma: InputFunction | None = None, loss: float = 0.0) -> PatlakFit:
        """The Patlak line of a curve over all frames."""
        frames = self.frames[self.fitted]
        weights = measured_weights(self.mean[self.fitted, None], frames)
        design = Design.of(plasma or self.input.plasma, frames, loss)
        return fit_patlak(curve[self.fitted, None], design, weights)

    def slope(self, curve: np.ndarray, plasma: InputFunction | None = None, loss: float = 0.0) -> float:
        return float(self.line(curve, plasma, loss).ki[0])

    def ki_ratio(self, curve: np.ndarray | None = None, plasma: InputFunction | None = None) -> float:
        """The mean Ki as the scan stands, over what it would be with another mean TAC or another input."""
        other = self.slope(self.steady_mean if curve is None else curve, plasma)
        return self.slope(self.steady_mean) / other if other else np.inf
