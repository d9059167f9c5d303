"""A paragraph that describes one fit, for the methods section of a paper."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from tvpatlak.constants import __version__
from tvpatlak.report import page
from tvpatlak.scan.fit.result import FittedScan


def methods_paragraph(scan: FittedScan) -> str:
    """In Markdown, with citations."""
    return " ".join([*_fit(scan), *_smoothing(scan), *_outputs(scan)])


def _fit(scan: FittedScan) -> Iterator[str]:
    settings, frames = scan.settings, scan.frames[scan.fitted]
    quantity = "relative net uptake rate" if settings["relative"] else "net uptake rate"
    yield (
        f"Maps of {quantity} (Ki) were computed with tvpatlak {__version__} by Patlak analysis "
        f"(Patlak et al. 1983) of the {len(frames)} frames from {frames.start[0]:.4g} to "
        f"{frames.end[-1]:.4g} min after injection."
    )
    if undone := cast(dict, scan.provenance.get("Unfiltered")):
        within, across = undone["FWHM"]
        yield (
            f"The reconstruction's Gaussian post-filter was undone by a regularised inverse, with a FWHM of "
            f"{within:.1f} mm "
            f"within slices and {across:.1f} mm across them, {page.literal(undone['Evidence'])}."
        )
    if scan.motion and scan.motion.corrected:
        yield "Frames were first aligned rigidly to the mean position of those, with one cubic interpolation."
    source = "the mean of a blood pool in the image" if settings["blood_mask"] else "blood samples"
    if scan.pool and scan.pool.scaled_at:
        source = f"a blood pool in the image until {scan.pool.scaled_at:.3g} min, scaled to later blood samples"
    if settings["population"]:
        source = f"a population curve scaled to late values of {source}"
    if settings["plasma_ratio"]:
        source += f", with any whole-blood values multiplied by {settings['plasma_ratio']:g}"
    if settings["delay"]:
        source += f", and shifted by {settings['delay']:g} s"
    yield f"The input function was taken from {source}."
    if settings["relative"]:
        yield "It was integrated only over the late frames, so slopes equal Ki up to a common factor."
    if scan.is_by_slice:
        yield "Each slice was fitted at its own acquisition times."
    level = "the mean activity in the mask" if settings["weights"] == "pooled" else "the voxel's activity"
    yield f"Regressors were averaged over each frame, and frames were weighted by their decayed duration over {level}."
    if scan.kloss:
        origin = ", estimated from the mean TAC" if settings["kloss"] == "auto" else ""
        yield f"Generalized Patlak allowed for a loss of {scan.kloss:.2g}/min{origin}."


def _smoothing(scan: FittedScan) -> Iterator[str]:
    settings, method = scan.settings, "" if scan.own_method else scan.method
    is_joint, uses_tv = "joint" in scan.steps, np.isfinite(scan.alpha)
    if "composite" in scan.steps:
        yield "Noise was first lowered by regressing Ki on the summed frames and smoothing the remainder."
    if is_joint:
        yield (
            "Ki was predicted by regression on the summed fitted frames, on any earlier frames and on each voxel's "
            "kinetic class, and the remainder was smoothed, with weights that minimised an estimate of the error."
        )
        if settings["refit"]:
            yield "Hot and cold spots that this had removed, far beyond the noise, were put back."
        yield (
            f"What had been removed was then blurred by a Gaussian of {scan.plain_width:.1f} mm FWHM and added back, "
            "twice in turn, so that regional values follow plain Patlak's."
        )
    if method in ("tv", "joint") and not (uses_tv or scan.steps):
        yield "The map was not smoothed."
        return
    if own := scan.own_method:
        keywords = [f"{name} = {value}" for name, value in (settings["method_settings"] or {}).items()]
        given = f", with {page.literal(page.listing(keywords))}" if keywords else ""
        yield f"The map was then made by the function {page.literal(own.name)}{given} (SHA-256 {own.checksum[:12]})."
    elif method == "gaussian":
        yield f"The map was smoothed within the mask by a Gaussian of {settings['fwhm']:g} mm FWHM."
    elif method == "median":
        yield "The map was filtered within the mask by a median of 3×3×3 voxels."
    elif uses_tv and is_joint and not settings["psf_fwhm"]:
        yield f"The smoothing of the remainder included total variation (Guo et al. 2009), with α = {scan.alpha:.3g}."
    elif uses_tv:
        rules = {
            "auto": "chosen to minimise a bootstrap estimate of the error",
            "lcurve": "at the corner of the L-curve",
        }
        yield (
            "The map was regularised by its total variation (Guo et al. 2009), with "
            f"α = {scan.alpha:.3g}, {rules.get(settings['alpha'], 'fixed in advance')}."
        )
    if settings["psf_fwhm"] and uses_tv:
        yield (
            f"The data term included a Gaussian point-spread function of {settings['psf_fwhm']:g} mm FWHM, and Ki was "
            "kept non-negative."
        )
    if settings["guide"] and (uses_tv or is_joint):
        how = ", registered rigidly to the PET," if settings["register"] else ""
        yield f"An anatomical image{how} showed where Ki may change."
    if settings["refit"] and uses_tv and method == "tv":
        yield "One Bregman iteration restored contrast."


def _outputs(scan: FittedScan) -> Iterator[str]:
    settings = scan.settings
    if settings["bootstrap"]:
        yield f"Uncertainty was mapped from {settings['bootstrap']} bootstrap draws."
    if settings["labels"]:
        yield "Regional values were fitted on regional mean TACs."
    if scan.lumped_constant:
        yield (
            f"CMRGlc was computed with a plasma glucose of {settings['glucose']:.3g} mmol/L, a lumped constant of "
            f"{scan.lumped_constant:g} and a tissue density of {settings['density']:g} g/mL."
        )
