"""Parts of the image that drop out in a frame.

Once the bolus has passed, no tissue clears faster than plasma, or fills faster than the plasma's integral grows.
Only urine does.
"""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message
from tvpatlak.io.findings import Finding, ki_effect
from tvpatlak.patlak import Design
from tvpatlak.scan.checks.movement import harmful_motion
from tvpatlak.scan.checks.responses import settled
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.survey import BLOCK, Parts

SIGMAS = 7
SLICE_CHANGE, REGION_CHANGE = 0.12, 0.3  # beyond what kinetics allow
EDGE_CHANGE = 0.6  # at the edge of the mask, where a slight movement changes much
PLAIN = 0.3  # a fall of one slice alone
LARGE = 0.05  # of the mask. In a body, a smaller region may be urine that moves on, or a limb
KEEPS_FILLING = 1.03  # times the growth of the rest


def slices(scan: Scan) -> Iterator[Finding]:
    found = []
    for axis, parts in enumerate(scan.survey.slices):
        level = np.nan_to_num(parts.sums[scan.fitted].mean(axis=0))
        is_at_a_face = [parts.places[0] == 0, parts.places[-1] == scan.mask.shape[axis] - 1]  # where tissue goes on
        padded = np.concatenate([level[:1] * is_at_a_face[0], level, level[-1:] * is_at_a_face[1]])
        at_edge = np.minimum(padded[:-2], padded[2:]) < 0.7 * level
        jumps = _jumps(scan, parts, np.where(at_edge, EDGE_CHANGE, SLICE_CHANGE))
        hot = scan.survey.blocks.places[scan.survey.is_hot, axis]
        jumps[:, np.isin(parts.places, hot[:, None] + np.arange(-1, BLOCK + 1))] = 0
        if jumps.any():
            found.append((np.abs(jumps).max(), axis, jumps, at_edge))
    if found:
        _, axis, jumps, at_edge = max(found, key=lambda item: item[0])
        parts = scan.survey.slices[axis]
        frame, hit = _worst(jumps)
        span = parts.places[hit[0]] if len(hit) == 1 else f"{parts.places[hit[0]]} to {parts.places[hit[-1]]}"
        where = f"The {'slice' if len(hit) == 1 else 'region of slices'} at {'xyz'[axis]} = {span}"
        is_thin = len(hit) == 1 and not at_edge[hit[0]]
        yield _finding(scan, where, parts.sums[:, hit].sum(axis=1), frame, jumps, is_large=True, is_thin=is_thin)


def regions(scan: Scan) -> Iterator[Finding]:
    parts = scan.survey.blocks
    at_edge = parts.sizes < parts.sizes.max()
    jumps = _jumps(scan, parts, np.where(at_edge, EDGE_CHANGE, REGION_CHANGE), falls_only=True)
    jumps[:, scan.survey.is_hot] = 0
    if jumps.any():
        frame, hit = _worst(jumps)
        where = f"A region of about {parts.sizes[hit].sum():,.0f} voxels near {tuple(parts.places[hit[0]].tolist())}"
        is_large = parts.sizes[hit].sum() > LARGE * parts.sizes.sum()
        yield _finding(scan, where, parts.sums[:, hit].sum(axis=1), frame, jumps, is_large)


def _jumps(scan: Scan, parts: Parts, limit: np.ndarray, falls_only: bool = False) -> np.ndarray:
    """For each frame and part, the share by which it fell (negative) or rose beyond belief since the frame before."""
    design = Design.of(scan.input.plasma, scan.frames)
    plasma, integral = design.plasma[:, 0], design.integral[:, 0]
    jumps = np.zeros(parts.sums.shape, dtype=np.float32)
    if harmful_motion(scan):  # which empties and fills parts too, and is reported as what it is
        return jumps
    for frame in settled(scan)[1:]:
        before, after, growth = parts.sums[frame - 1], parts.sums[frame], scan.survey.growth[frame - 1]
        if not (growth > 0 and plasma[frame - 1] > 0 and integral[frame - 1] > 0):
            continue
        clearing = plasma[frame] / plasma[frame - 1]
        lowest = before * min(1, clearing, growth)
        highest = before * max(integral[frame] / integral[frame - 1], clearing, growth)
        typical = parts.sizes * scan.mean[frame]
        larger = np.maximum(before, after)
        noise = (
            SIGMAS
            * np.hypot(*scan.survey.noise[frame - 1 : frame + 1])
            * np.sqrt(np.maximum(larger / scan.mean[frame], parts.sizes))
        )
        matters = (larger > 0.4 * typical) & (parts.sizes >= 0.05 * parts.sizes.max())
        fell = matters & (lowest - after > np.maximum(limit * lowest, noise))
        jumps[frame, fell] = after[fell] / lowest[fell] - 1
        if not falls_only:
            rose = matters & (after - highest > np.maximum(limit * after, noise))
            for step in {frame - 1, frame + 1} & {*range(1, len(plasma))}:  # only a bladder goes on filling
                rose &= parts.sums[step] < KEEPS_FILLING * parts.sums[step - 1] * scan.survey.growth[step - 1]
            jumps[frame, rose] = 1 - highest[rose] / after[rose]
    return jumps


def _worst(jumps: np.ndarray) -> tuple[int, np.ndarray]:
    """The first frame with a jump nearly as large as any, and the parts that jump likewise in it."""
    largest = np.abs(jumps).max(axis=1)
    frame = int(np.argmax(largest >= 0.5 * largest.max()))
    direction = np.sign(jumps[frame, np.abs(jumps[frame]).argmax()])
    return frame, np.flatnonzero(direction * jumps[frame] > 0)


def _finding(
    scan: Scan, where: str, sums: np.ndarray, frame: int, jumps: np.ndarray, is_large: bool, is_thin: bool = False
) -> Finding:
    share, frames = sums / scan.steady_mean, settled(scan)
    usual = np.median(share[frames])
    was_steady = frame - 1 > frames[0] and abs(share[frame - 2] - share[frame - 1]) < abs(share[frame - 2] - usual)
    if abs(share[frame - 1] - usual) > abs(share[frame] - usual) and not was_steady:  # the jump is its return
        frame -= 1
    neighbour = share[frame - 1] if frame > frames[0] else share[frame + 1]
    departure = share[frame] / neighbour - 1 if neighbour else np.inf
    faulty = [at for at in frames[frames >= frame] if abs(share[at] - share[frame]) < abs(share[at] - neighbour)]
    corrected = sums.astype(float)
    corrected[faulty] = neighbour * scan.steady_mean[faulty]

    change = f"drops out by {-departure:.0%}" if departure < 0 else f"is {1 + departure:.3g} times as bright as before"
    seen = f"{where} {change} in frame {scan.numbers[frame]}, at {scan.frames.start[frame]:.3g} min."
    if others := max(np.count_nonzero(jumps.any(axis=1)) - 2, 0):
        seen += f" Parts of {others} more frames jump too."
    ratio = scan.slope(sums) / (scan.slope(corrected) or np.inf)
    effect = f"Ki there is {ki_effect(ratio)}."
    if max(faulty, default=frame) < scan.fitted.start:
        effect = "That frame comes before t*, so it does not enter Ki, but the conversion is in doubt."
    listed = ",".join(map(str, scan.numbers[faulty or [frame]]))
    remedy = Message("Convert the image again, or give {drop_frames}.", drop_frames=listed)
    if np.count_nonzero(np.array(faulty) >= scan.fitted.start) > len(scan.frames[scan.fitted]) - 2:
        remedy = Message("Convert the image again, or give a {mask} without those voxels.")
    if scan.motion is None and len(faulty) > 1:
        seen += " Motion, which was not estimated, can do that too."
    # Outside a head, something may have moved. But that spares a lone slice within, and seldom comes back at once.
    is_sure = scan.motion is not None or (is_thin and departure < -PLAIN) or (is_large and len(faulty) == 1)
    return Finding("dropout", seen, effect, remedy, ratio - 1, is_sure, minutes=(scan.frames.middle[frame],))
