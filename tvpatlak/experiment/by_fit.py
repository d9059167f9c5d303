"""A simulated scan through all steps of `tvpatlak.fit`, for options that need its reading or its checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np

from tvpatlak._shared.errors import InputError, naming_keywords
from tvpatlak.estimators.methods.method import Mapped
from tvpatlak.estimators.methods.of_fit import OfFit, details_of
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.io.findings import TOPICS
from tvpatlak.io.image import as_image
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.fitting import ScanResult, fit_scan


@dataclass(frozen=True)
class ThroughFit(OfFit):
    """The same method, after the scan has been read and checked as a real one is.

    It has two settings that are no options of `fit`. `checks` asks for this way and nothing else, to get the warnings.
    `held_out` asks for the quality report's scores too. A comparison is there to measure what a poor protocol costs,
    so no finding stops it.
    """

    def __call__(self, scan: SimulatedScan, **settings: Any) -> Mapped:
        options = self.checked(settings, scan)
        # To undo a post-filter, `fit` needs the slices along the third axis, where a file has them.
        axes = (1, 2, 0) if options.unfilter and scan.orientation.startswith("S") else (0, 1, 2)
        image = nib.Nifti1Image(scan.volume.transpose(*axes, 3), scan.affine[:, [*axes, 3]])
        options = replace(options, mask=scan.known["mask"].transpose(axes))
        with naming_keywords():
            result = fit_scan([as_image(image, "the simulated scan")], options)

        def in_the_mask(volume: np.ndarray) -> np.ndarray:
            return volume.transpose(np.argsort(axes))[scan.known["mask"]]

        spread = None if result.spread is None else in_the_mask(result.spread)
        details = details_of(scan, result.alpha, result.kloss, spread) | _findings(result)
        if "focus" in details:
            details["focus"] = tuple(details["focus"][axis] for axis in np.argsort(axes))[: scan.mask.ndim]
        if settings.get("held_out"):
            details["scores"] = result.scores
        return Mapped(in_the_mask(result.ki), details)

    def checked(self, settings: Mapping[str, Any], scan: SimulatedScan | None = None) -> Settings:
        if settings.get("guide", "mr") != "mr":
            guide = settings["guide"]
            raise InputError(f"The guide of the method {self.method} is '{guide}'. Give 'mr', for the head's T1 image.")
        options: dict[str, Any] = {"motion": "off", "accept": TOPICS}
        if scan:
            options |= {name: scan.known[name] for name in ("frames", "blood", "t_star")}
        options |= {name: value for name, value in settings.items() if name not in ("checks", "held_out", "solver")}
        if scan and scan.mr and "guide" in settings:
            options["guide"] = scan.mr()
        return Settings(**options | vars(super().checked(settings, scan)))


def _findings(result: ScanResult) -> dict[str, Any]:
    """What the reading and the checks found. `focus` is the voxel that a warning of dimmed foci names."""
    details: dict[str, Any] = {"warnings": [one.topic for one in result.notes.findings if not one.is_settled]}
    if dimmed := [focus for focus in result.foci if focus.deserves_warning]:
        details["ki_at_focus"] = float(np.asarray(result.ki)[dimmed[0].voxel])
        details["focus"] = dimmed[0].voxel
    if result.motion:
        details["poses"] = result.motion.poses
    if undone := result.provenance.get("Unfiltered"):
        details["unfiltered"] = undone
    if "GuideToPET" in result.provenance:
        details["guide_to_pet"] = np.array(result.provenance["GuideToPET"])
    return details
