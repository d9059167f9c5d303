"""The quality report of one scan: its sections in order, with their words. A notebook can show any of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from tvpatlak._shared.messages import keyword
from tvpatlak.html import page
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.scan.quality import sections
from tvpatlak.scan.quality.methods_section import methods_paragraph
from tvpatlak.scan.quality.verdict import verdict
from tvpatlak.scan.quality.viewer import show_viewer, viewer_data


def show_report(scan: FittedScan) -> None:
    """In a notebook, where advice names the keywords of `tvpatlak.fit`. The scan may be the evidence of a stop."""
    verdict(scan, {} if scan.notes.stops else scan.scores, keyword)
    all_sections(replace(scan, notes=scan.notes.spelt(keyword)), lambda: scan.scores)


def all_sections(scan: FittedScan, scores: Callable[[], Mapping[str, float]]) -> None:
    """The held-out `scores` are asked for late, so that another process can work them out meanwhile."""
    if scan.notes.stops:
        for section in (findings, input_function, patlak_plot, slices, motion, unsmoothed):
            section(scan)
        return
    sections.headline(scan)
    for section in (findings, input_function, patlak_plot, slices, motion, maps):
        section(scan)
    method_scores(scan, scores())
    for section in (strength, regions, methods_section, settings):
        section(scan)


def findings(scan: FittedScan) -> None:
    page.prose("## Findings and assumptions")
    sections.all_findings(scan)


def input_function(scan: FittedScan) -> None:
    page.prose(
        """## The input

        Ki is inversely proportional to the input, so any error here passes straight into the map. Check that the
        peak was caught, and that the tail is smooth."""
    )
    page.figure(
        sections.input_plot(scan),
        "input",
        "The input function around its peak, and over the scan with the frames. Activity is decay-corrected to the "
        "injection.",
        "The plasma curve with its samples, and the mean activity of each frame.",
    )
    sections.findings(scan, "input", "decay")
    if scan.pool:
        page.figure(
            sections.pool_plot(scan),
            "pool",
            f"Where the blood pool's {len(scan.pool.voxels):,} voxels lie. It should be clear of tissue that traps "
            f"tracer.",
            "The outline of the blood pool on three projections of Ki.",
        )


def patlak_plot(scan: FittedScan) -> None:
    page.prose(
        r"""## The Patlak plot

        After t\* the points should lie on the line. Residuals that arch mean that t\* is too early or that tracer
        escapes; a step or a stray point means a faulty frame, motion, or a faulty blood sample."""
    )
    whole = scan.regions.iloc[0]
    residuals = (1 - sections.line_of(scan) / scan.mean_curve)[scan.fitted]
    page.figure(
        sections.patlak_plot(scan),
        "patlak",
        f"The mean TAC of the mask: slope {whole.Ki:.4g}/min, intercept {whole.V:.3g}. The largest residual of a "
        f"fitted frame is {np.abs(residuals).max():.1%}.",
        "Points along a straight line, and their residuals over time.",
    )
    sections.findings(scan, "curve")


def slices(scan: FittedScan) -> None:
    page.prose(
        """## The slices

        A slice's share of the activity changes slowly. One that drops out of a frame stands out as a dark blue cell."""
    )
    page.figure(
        sections.slices_plot(scan),
        "slices",
        "The activity in each slice of the mask and each frame after the bolus, against that slice's usual share.",
        "Three panels of slices against frames, pale where nothing changes.",
    )
    sections.findings(scan, "dropout")


def motion(scan: FittedScan) -> None:
    page.prose(
        """## Motion

        Each frame is matched to the mean of the fitted ones. A millimetre of drift is enough to harm Ki at edges.
        Motion within a frame, and a mismatch with the attenuation map, can be neither seen nor corrected here."""
    )
    page.say(sections.motion_sentence(scan))
    if scan.motion:
        page.figure(
            sections.poses(scan.frames.middle, scan.motion.poses, scan.motion.displacements),
            "motion",
            "The head's position in each frame, from its mean position in the fitted ones. Early frames are less "
            "certain.",
            "Shifts, rotations and displacement against time.",
        )
        sections.findings(scan, "motion")


def unsmoothed(scan: FittedScan) -> None:
    page.prose("## The image")
    page.figure(
        sections.maps_plot(scan),
        "maps",
        f"Plain Patlak, to show where a fault lies. Its values are not to be used. {_sides(scan)}",
        "Axial, coronal and sagittal views of the unsmoothed slope.",
    )
    sections.findings(scan, "mask")


def _sides(scan: FittedScan) -> str:
    if scan.knows_its_sides:
        return "The subject's left is on the left."
    return "The image does not show which side is the subject's left, so it is drawn as it is stored."


def maps(scan: FittedScan) -> None:
    page.prose("## The map")
    page.figure(
        sections.maps_plot(scan),
        "maps",
        f"Three views, on one scale. Black is outside the mask. {_sides(scan)}",
        "Axial, coronal and sagittal views of Ki, before and after regularisation.",
    )
    sections.findings(scan, "mask")
    show_viewer(viewer_data(scan))
    if "removed" in scan.fields and scan.fields["removed"].any():
        page.figure(
            sections.views(scan, {"Removed": scan.fields["removed"]}, "Over the local noise", signed=True),
            "removed",
            "What smoothing removed, in units of plain Patlak's local noise. It should look like noise of size 1 or "
            "less. Anatomy here is contrast that the map has lost.",
            "Three views of the difference between the unregularised and the final map, over the noise.",
        )
        sections.findings(scan, "foci", "flattened")
        sections.foci_table(scan)
    if "spread" in scan.fields:
        page.figure(
            sections.views(
                scan, {"Standard deviation": scan.fields["spread"]}, f"{scan.quantity} (1/min)", signed=False
            ),
            "spread",
            f"How much the map would vary between repeated scans, from {scan.settings['bootstrap']} bootstrap "
            "draws. It leaves out the bias of smoothing, and errors of the input.",
            "Three views of the bootstrap standard deviation of Ki.",
        )


def method_scores(scan: FittedScan, scores: Mapping[str, float] | None = None) -> None:
    page.prose(
        """## Which method suits this scan?

        Each method is given every other fitted frame, and its map is compared with the Ki of the frames that it did
        not get. That needs no truth. It measures the typical voxel, not a rare lesion, and cannot judge deblurring."""
    )
    sections.scores_table(scan, scores)


def strength(scan: FittedScan) -> None:
    page.prose("## The strength")
    page.say(sections.strength_sentence(scan))
    if scan.plain_width:
        page.say(
            f"""What smoothing had removed was blurred by {scan.plain_width:.0f} mm and added back. So a region that is
            much wider than that has nearly plain Patlak's mean Ki. A change in a smaller one may be understated."""
        )
    if scan.search and len(scan.search.alphas) and (np.isfinite(scan.alpha) or not scan.plain_width):
        page.figure(
            sections.strength_plot(scan),
            "alpha",
            "The estimated error at each α that was tried. The line marks the α used.",
            "Estimated error against alpha.",
        )


def regions(scan: FittedScan) -> None:
    page.prose("## Regions")
    blur = "The values keep the scanner's blur."
    if "Ki-pvc" in scan.regions:
        blur = "The corrected values are free of the scanner's blur, by the method of Rousset et al. (1998)."
    sections.regions_table(
        scan,
        f"Each row is fitted on the mean TAC of its voxels in the mask, so smoothing cannot bias it. {blur} Standard "
        "errors come from the residuals, and leave out any error of the input.",
    )


def methods_section(scan: FittedScan) -> None:
    page.prose("## For your methods section")
    page.say(methods_paragraph(scan))


def settings(scan: FittedScan) -> None:
    page.prose("## Settings")
    page.table(
        sections.settings_table(scan),
        "settings",
        "The options that played a part in this fit. Its record has all of them.",
    )
