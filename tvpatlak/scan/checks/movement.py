"""Whether the head kept still, and whether the anatomy lies where the head does."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message, Text
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.head import is_larger_than_a_head
from tvpatlak.estimators.motion.registration import Volume, register
from tvpatlak.estimators.motion.tracking import Used
from tvpatlak.io.findings import UNKNOWN, Finding
from tvpatlak.metrics import rms
from tvpatlak.scan.prepare.scan import Scan

MISALIGNED, PLAINLY_MISALIGNED = 1.2, 5.0  # mm. Registration across contrasts can itself err by a few
BREAK = 5.0  # minutes, in which the subject may have left the scanner
LEAST_COVER = 0.5  # of the uptake, by labels that can be judged


def harmful_motion(scan: Scan) -> float:
    """How far the head moved, in mm, if that is uncorrected, beyond chance, and enough to harm Ki. Otherwise 0."""
    if scan.motion is None or scan.motion.corrected:
        return 0.0
    return scan.motion.harm(Used.of(scan.frames, scan.fitted, scan.early_is_used or scan.input.pool is not None))


def _unknown(seen: Text, effect: str, remedy: Text) -> Finding:
    """Nothing shows that the subject did move."""
    return Finding("unknown-motion", seen, effect, remedy, UNKNOWN, is_sure=False)


def not_estimated(scan: Scan) -> Iterator[Finding]:
    if scan.no_motion and scan.motion_mode == "correct":
        seen: Text = Message("{motion} could not be carried out, because {}.", scan.no_motion, motion="correct")
        effect = "If the subject moved, Ki is wrong at edges."
        yield _unknown(seen, effect, Message("Align the frames with another tool, or leave out {motion}."))
    if not (scan.motion or scan.has_one_grid or scan.timing.is_by_slice):  # passes share the scanner's coordinates
        seen = "The parts are on different grids, and motion between them is not estimated."
        effect = "Unless their headers place the subject alike, Ki is wrong at edges."
        yield _unknown(seen, effect, "Register the parts, and resample them to one grid.")
    if scan.motion and scan.motion.corrected and not scan.motion.estimated[scan.fitted].all():
        numbers = ",".join(map(str, scan.numbers[scan.fitted][~scan.motion.estimated[scan.fitted]]))
        seen = f"The motion of frames {numbers} cannot be estimated, so each is placed as the next one is."
        yield _unknown(
            seen, "If the head moved then, Ki is wrong at edges.", Message("Give {drop_frames}.", drop_frames=numbers)
        )


def head_motion(scan: Scan) -> Iterator[Finding]:
    if scan.motion is None or not (span := harmful_motion(scan)):
        return
    # At an edge, a shift changes each frame in proportion to its activity, and so tilts the line.
    points = scan.motion.points[::50]
    shifts = np.array([rigid.apply(matrix, points) - points for matrix in scan.motion.matrices])
    tilt = [scan.slope(scan.mean * shift) for shift in shifts.reshape(len(shifts), -1).T]
    error = rms(np.array(tilt)) * scan.motion.steepness / abs(scan.slope(scan.mean))
    effect = f"It moves a typical voxel's Ki by about {error:.0%} of the mean, and more at edges."
    if error < 0.01:
        misled = "the input from the blood pool" if scan.input.pool else "the joint estimate"
        effect = f"The early frames then mislead {misled}."
    remedy = Message("Give {motion}.", motion="correct")
    if is_larger_than_a_head(scan.mask, scan.spacing):
        remedy = Message(
            "The mask holds more than the head, and the rest does not move with it. Give {mask} the head alone."
        )
    seen = f"There is head motion of {span:.1f} mm between frames."
    # Whoever asks only for a check has chosen to leave the motion in.
    yield Finding("head-motion", seen, effect, remedy, error, is_sure=scan.motion_mode != "check")


def unplaced_window(scan: Scan) -> Iterator[Finding]:
    """An early window that is used and was to be aligned, though no frame of it shows where the head lay."""
    breaks = 1 + np.flatnonzero(scan.frames.start[1:] - scan.frames.end[:-1] > BREAK)
    is_used = scan.early_is_used or scan.input.pool
    if not (scan.motion and scan.motion.corrected and is_used and breaks.size):
        return
    if not scan.motion.estimated[: breaks[0]].any():
        seen = f"The head's position before the break at {scan.frames.end[breaks[0] - 1]:.3g} min cannot be estimated."
        effect = "It is taken to be as afterwards. If it was not, a blood pool misses the peak, and Ki is wrong."
        yield _unknown(seen, effect, "Check that the parts lie alike, or register them with another tool.")


def misalignment(scan: Scan) -> Iterator[Finding]:
    if scan.uptake is None:
        return
    if scan.guide is not None and scan.registration is None:
        effect = "A guide that is a voxel off makes Ki worse than no guide does."
        yield from _offset(
            scan,
            scan.guide.image,
            scan.guide.labelled,
            "The guide looks",
            effect,
            Message("Give {register}.", register=True),
        )
    if scan.atlas is not None:
        labelled = np.count_nonzero(scan.atlas.labels) * scan.spacing.prod()
        bright = np.count_nonzero(scan.uptake.data > 0.4 * np.percentile(scan.uptake.data, 99.5))
        if labelled > LEAST_COVER * bright * abs(np.linalg.det(scan.uptake.affine)):
            effect = "Each region's Ki then takes in its neighbours'."
            remedy = Message("Give the image that they were drawn on as {guide}, with {register}.", register=True)
            yield from _offset(scan, scan.atlas.labels, True, "The labels look", effect, remedy)


def _offset(
    scan: Scan, image: np.ndarray, labelled: bool, subject: str, effect: str, remedy: Text
) -> Iterator[Finding]:
    assert scan.uptake is not None
    found = register(Volume(image, scan.affine), labelled, scan.uptake, search=False)
    found = found or register(Volume(image, scan.affine), labelled, scan.uptake)
    if found and found.distance > max(MISALIGNED, 0.5 * scan.spacing.min()) + found.error:
        seen = f"{subject} misaligned with the PET, by {found.distance:.1f} mm."
        yield Finding(
            "misaligned", seen, effect, remedy, UNKNOWN, found.distance - 3 * found.error > PLAINLY_MISALIGNED
        )
