"""Check: the scan against itself, whatever the options. Each check is a function of the scan that yields findings."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

from tvpatlak.io.findings import TOPICS, Consequence, Finding
from tvpatlak.scan.checks import blood, clocks, curve, dropouts, injection, mask, movement, pool, record, values
from tvpatlak.scan.prepare.scan import Scan

Check = Callable[[Scan], Iterator[Finding]]
# These always run. A new check goes here, unless another fault could set it off.
INDEPENDENT = (
    record.injection,
    record.tracer,
    record.corrections,
    record.reference_times,
    record.some_slice_times,
    record.lost_slice_times,
    clocks.decay_alternatives,
    blood.disagreement,
    blood.short_corrections,
    pool.invalid_voxels,
    movement.not_estimated,
    movement.head_motion,
    movement.unplaced_window,
    movement.misalignment,
    mask.invalid_voxels,
    mask.background,
    mask.cut_regions,
)
# Faults confuse each other, so these groups are taken in turn, until one stops the fit. Within a group, the first check
# that finds anything names the cause. Those that need no kinetics come first, since all others trust the values.
IN_TURN = (
    (values.clipped, values.wrapped, values.lost_scale),
    (blood.times_in_seconds, blood.stray_samples, blood.jump_in_samples, pool.stray_from_pool),
    (curve.sorted_as_text, pool.counts_per_frame, injection.tracer_too_early, pool.missed_peak),
    (clocks.peak_before_injection,),
    (pool.several_labels,),
    (pool.narrow, pool.unused_samples, pool.slow_fall),
    (dropouts.slices, dropouts.regions, curve.steps, clocks.arrival, curve.wild),
    (pool.mixed_voxels, pool.bright_surroundings),
    (blood.gaps,),
    (values.impossible_ki, values.negative_ki),
)
BY_THE_MEAN_TAC = ("late-scan", "early-bolus", "delay", "step", "scatter", "negative-ki")


def check_scan(scan: Scan, accepted: Collection[str]) -> list[Finding]:
    """A fault that does not stop the fit may be the cause of others. Those are then no longer sure."""
    found = [finding for check in INDEPENDENT for finding in check(scan)]
    in_doubt = set(BY_THE_MEAN_TAC) if any(finding.name == "background" for finding in found) else set()
    for group in IN_TURN:
        own = [replace(one, is_sure=False) if one.name in in_doubt else one for one in _cause(scan, group)]
        found += own
        stops = {finding.name for finding in own if finding.consequence is Consequence.STOP}
        if stops - {*accepted}:
            break
        if stops:
            in_doubt = set(TOPICS)
    return found


def _cause(scan: Scan, checks: Iterable[Check]) -> list[Finding]:
    """A fault that leaves Ki as it is, such as one before t*, gives way to a known one that stops the fit."""
    harmless: list[Finding] = []
    for check in checks:
        own = list(check(scan))
        is_stop = any(finding.consequence is Consequence.STOP for finding in own) and check is not curve.wild
        if is_stop or (not harmless and any(finding.error for finding in own)):
            return own
        harmless = harmless or own
    return harmless
