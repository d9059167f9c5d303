"""Whether the image still holds the values that were measured, and whether tissue could have the Ki that they give."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message, sentences
from tvpatlak.io.findings import UNKNOWN, Finding
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.stored import CEILINGS, LEAST_TIES, SPAN, is_in_16_bits

HIGHEST_KI, LOWEST_VOLUME = 0.3, 0.01  # what the mean of any tissue could reach
PLAINLY_NEGATIVE = -0.002  # 1/min. The liver, which loses what it traps, can lie just below zero
NEARLY_ALL = 0.9  # of the frames
FAR_BELOW_ZERO = -0.5  # of the pool's highest value
DIP = 0.4  # of the span of 16 bits, by which a voxel of blood cannot fall and then rise again
BOLUS_PASSED = 3.0  # minutes. Until then, blood may fall by any amount between two frames
EXPORT_AGAIN = "This cannot be corrected afterwards: export the image again as floats, or give its DICOM folder."


def clipped(scan: Scan) -> Iterator[Finding]:
    """A ceiling that several voxels reach, where Ki depends on them. If every frame reaches it, it is a lost scale."""
    stored = scan.stored
    is_highest = stored.peaks == stored.peaks.max()
    if is_highest.mean() > NEARLY_ALL:
        return
    is_fixed_ceiling = is_highest.sum() > 1 or stored.peaks.max() in CEILINGS
    for ties, used, where, effect in (
        (stored.in_pool, slice(None), "the blood pool", "The input lacks its peak, so Ki is too high."),
        (stored.in_mask, scan.fitted, "the mask", "Their Ki is far too low."),
    ):
        counts = (ties.counts * (ties.are_new | (is_highest & is_fixed_ceiling)))[used]
        if counts.max() > 1:
            peak = stored.peaks[used][counts.argmax()]
            seen = f"The image is clipped: {counts.max():,} voxels of {where} stop at {peak:,.6g}, its highest value."
            other = Message("Or give a {mask} without those voxels.") if ties is stored.in_mask else ""
            minutes = tuple(scan.frames.middle[used][counts > 1])
            yield Finding("clipped", seen, effect, sentences(EXPORT_AGAIN, other), UNKNOWN, minutes=minutes)
            return


def wrapped(scan: Scan) -> Iterator[Finding]:
    """Values that outgrew 16 bits, and started again from the bottom."""
    falls = np.where(scan.frames.start > BOLUS_PASSED, scan.stored.falls, 0)
    where, frames = f"{falls.max():,} voxels of the mask", np.flatnonzero(falls)
    if scan.input.pool:
        blood = scan.input.pool.drawn / scan.series.scale[:, None]
        before, after = np.fmax.accumulate(blood), np.fmax.accumulate(blood[::-1])[::-1]
        is_negative = blood < FAR_BELOW_ZERO * np.nanmax(blood)
        is_in_a_dip = np.minimum(before, after) - blood > DIP * SPAN
        if is_in_16_bits(scan.stored.peaks.max()):
            is_wrapped = is_negative | is_in_a_dip
        else:  # under a slope, only the sign shows it, and one voxel may be wild
            is_wrapped = is_negative & (is_negative.sum(axis=1, keepdims=True) >= LEAST_TIES)
        if is_wrapped.any():
            where = f"{is_wrapped.any(axis=0).sum():,} voxels of the blood pool"
            frames = np.flatnonzero(is_wrapped.any(axis=1))
    if frames.size:
        seen = (
            f"In frame {scan.numbers[frames[0]]}, {where} plunge from the top of the image's range, as values do "
            "that overflow 16 bits and wrap around."
        )
        effect = "Ki is meaningless wherever it rests on them."
        yield Finding("wrapped", seen, effect, EXPORT_AGAIN, UNKNOWN, minutes=tuple(scan.frames.middle[frames]))


def lost_scale(scan: Scan) -> Iterator[Finding]:
    """Frames that were each stretched to the range of their data type, and saved without that factor."""
    peaks = scan.stored.peaks[scan.stored.peaks > 0]
    same = peaks >= (1 - 1e-4) * peaks.max(initial=0)
    is_flat = np.ptp(scan.stored.peaks[scan.fitted]) <= 1e-4 * peaks.max(initial=0)
    is_clipped_elsewhere = scan.stored.elsewhere.max() > 1 and same.mean() <= NEARLY_ALL  # as in a bladder
    if same.sum() >= 3 and (is_flat or same.mean() > 0.5) and not is_clipped_elsewhere:
        seen = f"{same.sum()} of {len(scan.frames)} frames have the same highest value, {peaks.max():.6g}."
        effect = "Each frame's scale was lost in conversion, or the image is clipped, so Ki is meaningless."
        remedy = "This cannot be corrected afterwards: convert the image again, or give its DICOM folder."
        yield Finding("lost-scale", seen, effect, remedy, UNKNOWN)


def impossible_ki(scan: Scan) -> Iterator[Finding]:
    """The typical voxel is asked too, since a bladder or the site of the injection can outweigh a whole body."""
    typical = scan.mean.copy()
    typical[scan.fitted] = np.median(
        scan.curves[:, np.flatnonzero(scan.inside)[:: 1 + len(scan.inside) // 1000]], axis=1
    )
    lines = [scan.line(curve, loss=scan.loss.rate) for curve in (scan.mean, typical)]
    ki, volume = lines[0].ki[0], lines[0].intercept[0]
    is_too_high = all(abs(line.ki[0]) > HIGHEST_KI for line in lines)
    if not scan.input.relative and (is_too_high or abs(volume) + 60 * abs(ki) < LOWEST_VOLUME):
        seen = f"A mean Ki of {ki:.3g}/min is impossible for tissue."
        remedy = Message("Check {units} and {blood_units}.")
        if scan.loss.rate:
            remedy = Message("Check {units}, {blood_units} and {kloss}.")
        effect = "If the units of the image or the blood are wrong, so is every Ki."
        yield Finding("impossible-ki", seen, effect, remedy, UNKNOWN)


def negative_ki(scan: Scan) -> Iterator[Finding]:
    line = scan.line(scan.mean, loss=scan.loss.rate)
    ki, error = line.ki[0], line.standard_error()[0] if len(scan.curves) > 2 else 0
    if ki < -2 * error - 1e-6:
        effect = "A trapped tracer cannot do that, so no Ki can be trusted."
        remedy = Message("Check the decay correction ({image_decay}), and that the tracer is trapped ({kloss}).")
        if scan.input.is_pool_alone:
            remedy = Message("Check first that the blood pool takes in no tissue ({blood_mask}). {}", remedy)
        is_sure = ki + 4 * error < PLAINLY_NEGATIVE
        yield Finding("negative-ki", f"The mean Ki is negative ({ki:.3g}/min).", effect, remedy, UNKNOWN, is_sure)
