"""What the record of the acquisition says, or fails to say, that bears on Ki."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message, Text
from tvpatlak.input_function import InputFunction
from tvpatlak.io.clock import between
from tvpatlak.io.findings import HARMLESS, UNKNOWN, Finding, ki_effect
from tvpatlak.io.parts import ALONE
from tvpatlak.io.timing import SAME_CLOCK
from tvpatlak.scan.checks.injection import shows_bolus
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.window import EARLIEST_T_STAR

LONGEST_PASS = 15.0  # minutes
BEDS = 1.9  # a pass has two or more, so it lasts over this many times as long as one slice is seen


def tracer(scan: Scan) -> Iterator[Finding]:
    for record in scan.timing.records:
        if record.names_another_tracer:
            effect = "Ki has a meaning only if it is trapped irreversibly."
            remedy: Text = Message("If a little escapes, give {kloss}.")
            if scan.loss.rate:
                remedy = "Check that its Patlak plot is straight."
            yield Finding("tracer", f"The tracer is {record.tracer}, not FDG.", effect, remedy, UNKNOWN, is_sure=False)


def injection(scan: Scan) -> Iterator[Finding]:
    if len({record.session for record in scan.timing.records} - {None}) > 1:
        effect = "If they follow different injections, Ki is meaningless."
        is_open = any(record.series_time is None for record in scan.timing.records)  # else their clocks have agreed
        yield Finding("sessions", "The parts are of different sessions.", effect, ALONE, UNKNOWN, is_open)
    for record in scan.timing.records:
        if record.injection is None and record.unread_injection:
            seen = f"The injection time in {record.source} is incomplete, malformed or in conflict."
            effect = "The start of the series stands in for it. If that is not so, Ki is wrong."
            remedy = Message("Give {injection_start}, in seconds from that start.")
            yield Finding("injection-time", seen, effect, remedy, UNKNOWN, not shows_bolus(scan))
        if record.injection is None and record.injection_time is not None and record.series_time is not None:
            offset = between(record.series_time, record.injection_time)
            if abs(offset) > SAME_CLOCK:
                seen = f"{record.source} has no InjectionStart, and its RadiopharmaceuticalStartTime is not time zero."
                effect = "If that was the injection, frames and blood are out of step, and Ki is wrong."
                remedy = Message("Give {injection_start}, or 0 if it was not.", injection_start=round(offset))
                yield Finding("injection-time", seen, effect, remedy, UNKNOWN, not shows_bolus(scan))


def corrections(scan: Scan) -> Iterator[Finding]:
    for record in scan.timing.records:
        if record.no_attenuation_correction:
            seen = f"{record.source} is of an image with no attenuation correction: {record.no_attenuation_correction}."
            remedy = "This cannot be corrected afterwards: give the corrected series."
            yield Finding("attenuation", seen, "Ki is several times too low.", remedy, UNKNOWN)
        if record.scale_factors is not None and not np.allclose(record.scale_factors, 1):
            low, high = record.scale_factors.min(), record.scale_factors.max()
            listed = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
            seen = f"{record.source} has a ScaleFactor of {listed}, and BIDS does not say whether it has been applied."
            effect = "If it was not, Ki is wrong by as much."
            remedy = "Multiply the frames by it if they need that, and remove the field."
            cancels = low == high and scan.input.is_pool_alone
            yield Finding("scale-factor", seen, effect, remedy, HARMLESS if cancels else max(1 - low, high - 1))


def reference_times(scan: Scan) -> Iterator[Finding]:
    if any(record.may_be_middles for record in scan.timing.records):
        plasma, half = scan.input.plasma, scan.frames.duration[-1] / 2
        ratio = scan.ki_ratio(plasma=InputFunction(plasma.time + half, plasma.activity))
        seen = "Only reference times tell the frames apart, and nothing shows whether they are starts or middles."
        effect = (
            f"They are taken as starts. If they are middles, Ki is {'wrong' if scan.input.pool else ki_effect(ratio)}."
        )
        yield Finding("frame-times", seen, effect, Message("Give the frames' times with {frames}."), ratio - 1)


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
            remedy = "Put SliceTiming in each sidecar; it is [0] if all were taken together."
            yield Finding("slice-times", seen, effect, remedy, UNKNOWN)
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
        yield Finding("slice-times", seen, effect, remedy, UNKNOWN)
