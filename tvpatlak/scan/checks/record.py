"""What the record of the acquisition says, or fails to say, that bears on Ki."""

import re
from collections.abc import Iterator

import numpy as np

from tvpatlak.input_function import InputFunction
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.window import EARLIEST_T_STAR
from tvpatlak.scan.read.clock import between
from tvpatlak.scan.read.notes import Finding, ki_effect
from tvpatlak.scan.read.parts import ALONE, FDG
from tvpatlak.scan.read.timing import SAME_CLOCK

LONGEST_PASS = 15.0  # minutes
BEDS = 1.9  # a pass has two or more, so it lasts over this many times as long as one slice is seen


def tracer(scan: Scan) -> Iterator[Finding]:
    for record in scan.timing.records:
        if record.tracer and not re.search(FDG, record.tracer.lower()):
            effect = "Ki has a meaning only if it is trapped irreversibly."
            remedy = (
                "Check that its Patlak plot is straight." if scan.loss.rate else "If a little escapes, give --kloss."
            )
            yield Finding("curve", f"The tracer is {record.tracer}, not FDG.", effect, remedy)
        named, stated = record.half_life, record.scanner_half_life
        if named and stated and not np.isclose(stated, named, rtol=0.02):
            seen = f"{record.source} names a nuclide of {named:g} min, but its RadionuclideHalfLife is {stated:g} min."
            error = ki_effect(2 ** (45 / stated - 45 / named) if stated > 1 else np.inf)
            effect = f"If the scanner corrected decay with the wrong one, activity at 45 min is {error}, and Ki more."
            yield Finding("decay", seen, effect, "Check the reconstruction, and give the true one with --half-life.")


def injection(scan: Scan) -> Iterator[Finding]:
    if len({record.session for record in scan.timing.records} - {None}) > 1:
        effect = "If they follow different injections, Ki is meaningless."
        yield Finding("input", "The parts are of different sessions.", effect, ALONE)
    for record in scan.timing.records:
        if record.injection is None and (unread := record.unread_injection):
            seen = f"The injection time in {record.source}, '{unread[:60]}', is incomplete, malformed or in conflict."
            effect = "The start of the series stands in for it. If that is not so, Ki is wrong."
            yield Finding("input", seen, effect, "Give --injection-start, in seconds from that start.")
        if record.injection is None and record.injection_time is not None and record.series_time is not None:
            offset = between(record.series_time, record.injection_time)
            if abs(offset) > SAME_CLOCK:
                seen = f"{record.source} has no InjectionStart, and its RadiopharmaceuticalStartTime is not time zero."
                effect = "If that was the injection, frames and blood are out of step, and Ki is wrong."
                yield Finding("input", seen, effect, f"Give --injection-start {offset:.0f}, or 0 if it was not.")


def corrections(scan: Scan) -> Iterator[Finding]:
    for record in scan.timing.records:
        if record.no_attenuation_correction:
            seen = f"{record.source} is of an image with no attenuation correction: {record.no_attenuation_correction}."
            remedy = "This cannot be corrected afterwards: give the corrected series."
            yield Finding("decay", seen, "Ki is several times too low.", remedy)
        if record.scale_factors is not None and not np.allclose(record.scale_factors, 1):
            low, high = record.scale_factors.min(), record.scale_factors.max()
            listed = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
            seen = f"{record.source} has a ScaleFactor of {listed}, and BIDS does not say whether it has been applied."
            effect = "It is taken to have been. If it was not, Ki is wrong by as much."
            yield Finding("curve", seen, effect, "Multiply the frames by it if they need that, and remove the field.")


def reference_times(scan: Scan) -> Iterator[Finding]:
    if any(record.may_be_middles for record in scan.timing.records):
        plasma, half = scan.input.plasma, scan.frames.duration[-1] / 2
        error = ki_effect(scan.ki_ratio(plasma=InputFunction(plasma.time + half, plasma.activity)))
        seen = "Only reference times tell the frames apart, and nothing shows whether they are starts or middles."
        effect = f"They are taken as starts. If they are middles, Ki is {'wrong' if scan.input.pool else error}."
        yield Finding("input", seen, effect, "Give the frames' times with --frames.")


def some_slice_times(scan: Scan) -> Iterator[Finding]:
    """Of passes that are alike, some state the times of their slices and others do not."""
    records = [record for record in scan.timing.records if record.starts is not None and record.durations is not None]
    timed = [np.median(one.durations) for one in records if one.slice_offsets is not None and one.slice_offsets.any()]  # type: ignore[arg-type]
    last_frames = np.cumsum([np.size(record.starts) for record in records])  # type: ignore[arg-type]
    for record, last in zip(records, last_frames, strict=True):
        assert record.starts is not None and record.durations is not None
        is_like_a_pass = any(np.allclose(record.durations, duration, rtol=0.1) for duration in timed)
        has_gaps = (np.diff(record.starts) > BEDS * record.durations[:-1]).all()
        if record.slice_offsets is None and is_like_a_pass and has_gaps and last >= scan.numbers[scan.fitted.start]:
            seen = f"{record.source} does not give the times of its slices, whereas other passes of this scan do."
            effect = "Its slices are taken to start together. If they did not, Ki is off by several percent."
            yield Finding(
                "input", seen, effect, "Put SliceTiming in each sidecar; it is [0] if all were taken together."
            )
            return


def lost_slice_times(scan: Scan) -> Iterator[Finding]:
    """Short frames with gaps between them; to and fro, between every other pair."""
    late = scan.frames.after(min(EARLIEST_T_STAR, scan.frames.start[scan.fitted.start]))
    frames, is_next = scan.frames[late], np.diff(scan.numbers[late]) == 1
    period, duration = np.diff(frames.start)[is_next], frames.duration[:-1][is_next]
    if not is_next.any() or all(record.slice_offsets is not None for record in scan.timing.records):
        return
    gaps = np.count_nonzero(period > BEDS * duration)
    if gaps >= max(len(period) // 2, 1) and BEDS * duration.mean() < period.mean() < LONGEST_PASS:
        seen = f"Frames of {60 * duration[-1]:.0f} s lie minutes apart, as passes over the body do after a converter."
        effect = "If so, the slices' own times are lost, and Ki may be off by 15% or more."
        remedy = "Give the DICOM folder, or put SliceTiming in each sidecar; it is [0] if all were taken together."
        yield Finding("input", seen, effect, remedy)
