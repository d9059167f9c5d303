"""Our own methods as a user gets them: by the code of `tvpatlak.fit`, with any of its options."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.metrics import rms
from tvpatlak.scan.fit.keywords import refusing_with_keywords
from tvpatlak.scan.fit.settings import FitOptions, Settings
from tvpatlak.scan.fitting import ScanResult, fit_scan
from tvpatlak.scan.read.image import as_image
from tvpatlak.simulation.own_methods import Mapped, Method
from tvpatlak.simulation.parameters import check_names
from tvpatlak.simulation.scans import SimulatedScan, from_ras

ABOUT = {
    "patlak": "Patlak's weighted line in each voxel",
    "tv": "TV-Patlak, as `tvpatlak fit` gives it",
    "gaussian": "The Gaussian filter of `tvpatlak fit`, which is 4 mm wide unless `fwhm` is given",
    "median": "The median of 3×3×3 voxels, as `tvpatlak fit` gives it",
    "joint": "The joint estimate, as `tvpatlak fit` gives it",
}
# The simulation supplies the others, such as the blood and the mask. `held_out` asks for the quality report's scores.
OPTIONS = [item.name for item in fields(FitOptions) if not item.name.startswith("method")]
OPTIONS += ["unfilter", "motion", "guide", "register", "t_star", "t_end", "delay", "drop_frames", "held_out"]
OWNERS = {"alpha": ("tv", "joint"), "fwhm": ("gaussian",), "composite": ("tv",)}  # `fit` would only warn of these


def method(name: str, fixed: Mapping[str, Any], tune: Mapping[str, Sequence], takes_alpha: bool) -> Method:
    """One of our methods with these options of `fit`. Every setting is checked now, before any work."""
    given = {*fixed, *tune}
    check_names(dict.fromkeys(given), OPTIONS, f" of the method {name}")
    for option in given & OWNERS.keys():
        if name not in OWNERS[option]:
            raise InputError(f"{option} belongs to {' and '.join(OWNERS[option])}, and not to {name}. Leave it out.")
    first = {**fixed, **{option: values[0] for option, values in tune.items()}}
    tried = [first, *(first | {option: value} for option, values in tune.items() for value in values)]
    with refusing_with_keywords():
        settings = [_settings(name, options) for options in tried]
    weights = fixed.get("weights", "pooled" if name == "joint" else "fit")
    return Method(
        name,
        partial(fitted, name),
        ABOUT[name],
        candidates=tune,
        fixed=fixed,
        needs_three=any(one.needs_three for one in settings) and not (takes_alpha and "alpha" not in given),
        takes_alpha=takes_alpha and "alpha" not in given,
        starts_from=weights,
        uses_plasma=True,
    )


def _settings(name: str, options: Mapping[str, Any]) -> Settings:
    if options.get("guide", "mr") != "mr":
        raise InputError(f"The guide of the method {name} is '{options['guide']}'. Give 'mr', for the head's T1 image.")
    return Settings.of({"method": name} | {key: value for key, value in options.items() if key != "held_out"})


def fitted(name: str, scan: SimulatedScan, held_out: bool = False, **options: Any) -> Mapped:
    given = {"motion": "off", "weights": "pooled" if name == "joint" else scan.weights} | scan.known | options
    if "guide" in options and scan.mr:
        given["guide"] = scan.mr()
    image = as_image(scan.volume, "the simulated scan", given.pop("spacing"))
    with refusing_with_keywords():
        result = fit_scan([image], Settings.of({"method": name, **given}))
    ki = from_ras(np.asarray(result.ki), scan.orientation)[scan.mask]
    return Mapped(ki, _details(result, scan) | ({"scores": result.scores} if held_out else {}))


def _details(result: ScanResult, scan: SimulatedScan) -> dict[str, Any]:
    """What else the fit found. `focus` is the voxel that a warning of dimmed foci names, in the scan's images."""
    details: dict[str, Any] = {"warnings": [finding.topic for finding in result.notes.findings], "alpha": result.alpha}
    if dimmed := [focus for focus in result.foci if focus.deserves_warning]:
        marked = np.zeros(result.mask.shape, dtype=bool)
        marked[dimmed[0].voxel] = True
        details["ki_at_focus"] = float(np.asarray(result.ki)[dimmed[0].voxel])
        details["focus"] = tuple(map(int, np.argwhere(from_ras(marked, scan.orientation))[0]))
    if "spread" in result.fields:
        details["bootstrap_sd"] = rms(result.fields["spread"])
    if result.motion:
        details["poses"] = result.motion.poses
    if undone := result.provenance.get("Unfiltered"):
        details["unfiltered"] = undone
    if "GuideToPET" in result.provenance:
        details["guide_to_pet"] = np.array(result.provenance["GuideToPET"])
    return details
