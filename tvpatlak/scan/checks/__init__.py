"""Check: the scan against itself, whatever the options. Each check is a function of the scan that yields doubts."""

from tvpatlak.scan.checks import blood, clocks, curve, dropouts, injection, mask, movement, pool
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.read.notes import Doubt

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
)
OTHERS = (
    clocks.rivals,
    clocks.peak_before_injection,
    clocks.slice_times,
    blood.disagreement,
    blood.far_past_the_scan,
    blood.stray_samples,
    pool.stray_from_pool,
    blood.gaps,
    blood.relative,
    movement.head_motion,
    movement.unplaced_window,
    movement.misalignment,
    mask.background,
    mask.cut_regions,
)


def doubts(scan: Scan) -> list[Doubt]:
    found: list[Doubt] = []
    for check in OF_FRAMES:
        found += check(scan)
        if found:
            break
    for check in OTHERS:
        found += check(scan)
    return found
