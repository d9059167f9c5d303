"""Our own methods as a user gets them: by the code of `tvpatlak.fit`, with any of its options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from time import thread_time
from typing import Any

import numpy as np

from tvpatlak._shared.errors import InputError, naming_keywords
from tvpatlak._shared.options import check_names
from tvpatlak.estimators.maps import Kept
from tvpatlak.estimators.scans import SimulatedScan, from_ras
from tvpatlak.estimators.table import Mapped, Method
from tvpatlak.io.findings import TOPICS
from tvpatlak.io.image import as_image
from tvpatlak.metrics import rms
from tvpatlak.scan.fit.settings import FitOptions, Settings
from tvpatlak.scan.fitting import ScanResult, fit_scan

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


@dataclass
class _Work(Kept):
    """The `seconds` of the first fit count for the second too, so that its time is not that of a refit alone."""

    seconds: float = 0.0


def method(name: str, fixed: Mapping[str, Any], tune: Mapping[str, Sequence], takes_alpha: bool) -> Method:
    """One of our methods with these options of `fit`. Every setting is checked now, before any work."""
    given = {*fixed, *tune}
    check_names(dict.fromkeys(given), OPTIONS, f" of the method {name}")
    for option in given & OWNERS.keys():
        if name not in OWNERS[option]:
            raise InputError(f"{option} belongs to {' and '.join(OWNERS[option])}, and not to {name}. Leave it out.")
    first = {**fixed, **{option: values[0] for option, values in tune.items()}}
    tried = [first, *(first | {option: value} for option, values in tune.items() for value in values)]
    with naming_keywords():
        settings = [_settings(name, options) for options in tried]
    weights = fixed.get("weights", "pooled" if name == "joint" else "fit")
    return Method(
        name,
        partial(fitted, name),
        ABOUT[name],
        candidates=tune,
        fixed=fixed,
        needs_three=(name == "joint" or any(one.needs_three for one in settings))
        and not (takes_alpha and "alpha" not in given),
        takes_alpha=takes_alpha and "alpha" not in given,
        starts_from=weights,
        uses_plasma=True,
        shares_work=name == "joint",
    )


def _settings(name: str, options: Mapping[str, Any]) -> Settings:
    if options.get("guide", "mr") != "mr":
        raise InputError(f"The guide of the method {name} is '{options['guide']}'. Give 'mr', for the head's T1 image.")
    return Settings.of({"method": name} | {key: value for key, value in options.items() if key != "held_out"})


def fitted(
    name: str, scan: SimulatedScan, held_out: bool = False, shared: dict | None = None, **options: Any
) -> Mapped:
    """Fit one scan. With and without `refit`, the joint estimate is made once, and kept in `shared` meanwhile.

    A comparison is there to measure what a poor protocol costs, so no finding stops it.
    """
    given = {"motion": "off", "weights": "pooled" if name == "joint" else scan.weights} | scan.known | options
    if "guide" in options and scan.mr:
        given["guide"] = scan.mr()
    image = as_image(scan.volume, "the simulated scan", given.pop("spacing"))
    apart_from_refit = repr(sorted((key, value) for key, value in options.items() if key != "refit"))
    work = _Work() if shared is None else shared.setdefault(apart_from_refit, _Work())
    was_kept, start = work.regression is not None, thread_time()
    with naming_keywords():
        result = fit_scan([image], Settings.of({"method": name, "accept": TOPICS, **given}), kept=work)
    if not was_kept:
        work.seconds = thread_time() - start
    ki = from_ras(np.asarray(result.ki), scan.orientation)[scan.mask]
    return Mapped(
        ki, _details(result, scan) | ({"scores": result.scores} if held_out else {}), work.seconds if was_kept else 0.0
    )


def _details(result: ScanResult, scan: SimulatedScan) -> dict[str, Any]:
    """What else the fit found. `focus` is the voxel that a warning of dimmed foci names, in the scan's images."""
    details: dict[str, Any] = {
        "warnings": [finding.topic for finding in result.notes.findings if not finding.is_settled],
        "alpha_used": result.alpha,
    }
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
