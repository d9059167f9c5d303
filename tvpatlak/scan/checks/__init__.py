"""Check: the scan against itself, whatever the options. Each check is a function of the scan that yields findings."""

from tvpatlak.scan.checks import blood, clocks, curve, dropouts, injection, mask, movement, pool, record
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.read.notes import Finding

OF_THE_RECORD = (
    record.injection,
    record.tracer,
    record.corrections,
    record.reference_times,
    record.some_slice_times,
    record.lost_slice_times,
)
# Faults of the frames, of their clock and of the pool in them confuse each other. The first found names the cause.
OF_FRAMES = (
    curve.lost_scale,
    curve.sorted_as_text,
    pool.counts_per_frame,
    injection.tracer_too_early,
    pool.missed_peak,
    pool.several_labels,
    pool.slow_fall,
    dropouts.slices,
    dropouts.regions,
    dropouts.empty_voxels,
    curve.steps,
    clocks.arrival,
    curve.wild,
    pool.bright_surroundings,
    pool.mixed_voxels,
)
OTHERS = (
    clocks.decay_alternatives,
    clocks.peak_before_injection,
    blood.disagreement,
    blood.far_past_the_scan,
    blood.short_corrections,
    blood.stray_samples,
    pool.stray_from_pool,
    pool.invalid_voxels,
    pool.unused_samples,
    blood.gaps,
    blood.relative,
    movement.not_estimated,
    movement.head_motion,
    movement.unplaced_window,
    movement.misalignment,
    mask.invalid_voxels,
    mask.background,
    mask.cut_regions,
)


def check_scan(scan: Scan) -> list[Finding]:
    found = [finding for check in OF_THE_RECORD for finding in check(scan)]
    for check in OF_FRAMES:
        if own := list(check(scan)):
            found += own
            break
    for check in OTHERS:
        found += check(scan)
    return found
