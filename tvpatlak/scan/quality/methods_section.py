"""A paragraph that describes one fit, for the methods section of a paper."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from tvpatlak._shared.constants import __version__
from tvpatlak.html import page
from tvpatlak.io.findings import Consequence
from tvpatlak.scan.fit.result import FittedScan

PUT_RIGHT = {
    "decay-factors": "Each frame was corrected for decay afresh, from the factors that the scanner listed.",
    "empty-slice": "Voxels that were empty in some frames were left out.",
}


def methods_paragraph(scan: FittedScan) -> str:
    """In Markdown, with citations."""
    return " ".join([*_overview(scan), *_frames(scan), *_input(scan), *_line(scan), *_smoothing(scan), *_outputs(scan)])


def _overview(scan: FittedScan) -> Iterator[str]:
    quantity = "the relative net uptake rate" if scan.settings["relative"] else "the net uptake rate (Ki)"
    model = "relative Patlak analysis" if scan.settings["relative"] else "Patlak analysis"
    methods = {
        "joint": "its joint estimate, a regularised form of",
        "tv": "TV-Patlak (Guo et al. 2009), a regularised form of",
    }
    how = "voxel-wise" if scan.own_method or not _is_smoothed(scan) else methods.get(scan.method, "voxel-wise")
    yield f"Maps of {quantity} were computed with tvpatlak {__version__}, by {how} {model} (Patlak et al. 1983)."


def _frames(scan: FittedScan) -> Iterator[str]:
    settings, frames = scan.settings, scan.frames[scan.fitted]
    rules = {
        None: "the start followed from the frame times, by the program's default rule",
        "auto": "the start was chosen automatically, as the earliest from which the mean curve followed its line",
    }
    rule = f"; {rules[settings['t_star']]}" if settings["t_star"] in rules else ""
    span = f"from {frames.start[0]:.4g} to {frames.end[-1]:.4g} min after injection"
    yield f"The {len(frames)} frames {span} were fitted{rule}."
    if dropped := settings["drop_frames"]:
        yield (
            f"Frame {dropped[0]} was left out."
            if len(dropped) == 1
            else f"Frames {page.listing(dropped)} were left out."
        )
    if "t_end" in scan.played_a_part:
        yield f"Frames that ended after {settings['t_end']:g} min were left out."
    yield "The mask of the voxels to fit was " + (
        "supplied." if settings["mask"] else "found automatically, from the late activity."
    )
    if undone := cast(dict, scan.provenance.get("Unfiltered")):
        within, across = undone["FWHM"]
        widths = f"{within:.1f} mm" + f" within slices and {across:.1f} mm across them" * (within != across)
        source = {"auto": "taken from the files", "measured": "measured from the noise"}.get(settings["unfilter"])
        yield (
            f"The reconstruction's Gaussian post-filter (FWHM {widths}{f', {source}' if source else ''}) was first "
            "undone by a regularised inverse."
        )
    if scan.motion and scan.motion.corrected:
        found = (
            "Head motion was detected automatically, and the frames" if settings["motion"] == "auto" else "The frames"
        )
        yield f"{found} were aligned rigidly to the head's mean position, with one cubic interpolation."
    elif scan.motion:
        yield f"The head moved by up to {scan.motion.span(scan.fitted):.1f} mm, and the frames were not aligned."
    settled = [finding.name for finding in scan.notes.leading_to(Consequence.PUT_RIGHT)]
    yield from (sentence for name, sentence in PUT_RIGHT.items() if name in settled)


def _input(scan: FittedScan) -> Iterator[str]:
    settings, source = scan.settings, "blood samples"
    if scan.pool and scan.pool.scaled_at:
        source = f"a blood pool in the image until {scan.pool.scaled_at:.3g} min, and from blood samples thereafter"
    elif scan.pool:
        has_core = any(finding.name == "pool-core" for finding in scan.notes.findings)
        source = f"{'the automatically chosen core of ' * has_core}a blood pool in the image"
    if settings["population"]:
        yield f"The input function was a population curve, scaled to late values from {source}."
    else:
        yield f"The input function was taken from {source}."
    if scan.pool and scan.pool.scaled_at:
        yield "The pool was scaled to meet the first of those samples."
    if "plasma_ratio" in scan.played_a_part:
        yield f"The ratio of plasma to whole blood was taken to be {settings['plasma_ratio']:g}."
    if settings["delay"]:
        direction = "later" if settings["delay"] > 0 else "earlier"
        yield f"The input's times were moved {abs(settings['delay']):g} s {direction}."
    if settings["relative"]:
        yield "The input was integrated only over the fitted frames, so the slopes equal Ki up to a common factor."


def _line(scan: FittedScan) -> Iterator[str]:
    level = "the mean activity in the mask" if scan.settings["weights"] == "pooled" else "the voxel's own activity"
    yield (
        "The input and its integral were averaged over each frame. Each frame was weighted by its duration, reduced "
        f"for decay, over {level}."
    )
    if scan.is_by_slice:
        yield "Each slice was fitted at its own acquisition times."
    if scan.kloss:
        origin = ", which was estimated from the mean curve" if scan.settings["kloss"] == "auto" else ""
        yield f"The model was generalized to allow for a loss of trapped tracer of {scan.kloss:.2g}/min{origin}."


def _is_smoothed(scan: FittedScan) -> bool:
    return scan.method in ("gaussian", "median") or bool(scan.steps) or bool(np.isfinite(scan.alpha))


def _smoothing(scan: FittedScan) -> Iterator[str]:
    settings = scan.settings
    if own := scan.own_method:
        keywords = [f"{name} = {value}" for name, value in (scan.played_a_part.get("method_settings") or {}).items()]
        given = f", with {page.literal(page.listing(keywords))}" if keywords else ""
        yield f"The final map was made by the function {page.literal(own.name)}{given} (SHA-256 {own.checksum[:12]})."
    elif scan.method == "gaussian":
        yield f"The map was smoothed within the mask by a Gaussian of {settings['fwhm']:g} mm FWHM."
    elif scan.method == "median":
        yield "The map was filtered within the mask by a median of 3×3×3 voxels."
    elif not _is_smoothed(scan):
        yield "The map was not smoothed."
    else:
        yield from _joint(scan) if "joint" in scan.steps else _total_variation(scan)
        if settings["psf_fwhm"] and np.isfinite(scan.alpha):
            yield (
                f"The map was corrected for a Gaussian point-spread function of {settings['psf_fwhm']:g} mm FWHM, "
                "under a penalty on its total variation, and was kept non-negative."
            )
        if settings["guide"]:
            how = ", registered rigidly to the PET," if settings["register"] else ""
            yield f"An anatomical image{how} served as a prior for where Ki may change."


def _joint(scan: FittedScan) -> Iterator[str]:
    early = "the earlier frames, " if scan.fitted.start else ""
    yield (
        f"The joint estimate predicted Ki by regression on {early}the sum of the fitted frames and each voxel's "
        "kinetic class, and smoothed the remainder, with strengths that were chosen automatically to minimise an "
        "estimate of the error."
    )
    if np.isfinite(scan.alpha) and not scan.settings["psf_fwhm"]:
        yield f"That smoothing included total variation (Guo et al. 2009), with α = {scan.alpha:.3g}."
    if scan.settings["refit"]:
        yield "Hot and cold spots that stood far beyond the noise were restored."
    if scan.plain_width:
        yield (
            f"The remaining difference from the unsmoothed map was blurred to an automatically chosen FWHM of "
            f"{scan.plain_width:.0f} mm and added back, so that wide regions keep their unsmoothed means."
        )


def _total_variation(scan: FittedScan) -> Iterator[str]:
    if "composite" in scan.steps:
        yield "Noise was first lowered by regressing Ki on the summed frames, and smoothing the remainder."
    if not np.isfinite(scan.alpha):
        return
    rules = {
        "auto": "was chosen automatically, from a bootstrap estimate of the error",
        "lcurve": "was chosen automatically, at the corner of the L-curve",
    }
    rule = rules.get(scan.settings["alpha"], "was fixed in advance")
    yield f"The weight of the data against total variation, α = {scan.alpha:.3g}, {rule}."
    if scan.settings["refit"] and scan.method == "tv":
        yield "One Bregman iteration restored contrast."


def _outputs(scan: FittedScan) -> Iterator[str]:
    settings = scan.settings
    if "spread" in scan.fields:
        yield f"The standard deviation of the map was estimated from {settings['bootstrap']} bootstrap draws."
    yield "Regional values were fitted on each region's mean time-activity curve, without smoothing."
    if "Ki-pvc" in scan.regions:
        yield (
            "Each frame's regional means were also corrected for partial volume by the geometric transfer matrix "
            f"(Rousset et al. 1998), for a Gaussian point-spread function of {settings['psf_fwhm']:g} mm FWHM."
        )
    else:
        yield "They keep the scanner's blur, since they were not corrected for partial volume."
    if scan.lumped_constant:
        yield (
            f"The metabolic rate of glucose was computed with a plasma glucose of {settings['glucose']:.3g} mmol/L, a "
            f"lumped constant of {scan.lumped_constant:g} and a tissue density of {settings['density']:g} g/mL."
        )
    if names := dict.fromkeys(f"'{finding.name}'" for finding in scan.notes.overruled):
        checks = "check" if len(names) == 1 else "checks"
        yield f"The scan failed the program's {checks} {page.listing(names)}, and was fitted regardless."
