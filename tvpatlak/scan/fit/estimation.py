"""Fit: from a scan and the estimator's options to maps and regional values."""

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, Text
from tvpatlak.estimators.foci import Focus, find_foci
from tvpatlak.estimators.maps import Regularised, make_map
from tvpatlak.estimators.options import FitOptions
from tvpatlak.estimators.scans import frame_weights
from tvpatlak.estimators.smoother import Spatial
from tvpatlak.frames import Frames
from tvpatlak.io.findings import HARMLESS, UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, measured_weights
from tvpatlak.scan.fit.metabolism import lumped_constant_for, with_cmrglc
from tvpatlak.scan.fit.regions import regional_values
from tvpatlak.scan.fit.result import Estimate, Holdout
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.unfiltering import filter_of
from tvpatlak.scan.prepare.voxels import sample_of
from tvpatlak.tv.grid import Grid, bounding_box

BOOTSTRAP_VOXELS = 100
LEAST_BLUR = 1.1  # an image's resolution, over the width of its post-filter
LARGE_CORRECTION = 0.25  # for a loss. The brain's own raises Ki by about half of this


def estimate(scan: Scan, options: Settings, notes: Notes, for_a_command: bool = False) -> Estimate:
    """A command runs a user's method in a process of its own."""
    if options.method == "joint" and len(scan.curves) == 2:
        notes.tell("The map is plain Patlak's, since two frames leave no residual from which to measure the noise.")
        options = options.unsmoothed()
    if options.method != "patlak" and not options.is_own_method and sorted(scan.mask.shape)[1] == 1 < scan.mask.size:
        seen = f"{scan.path.name} is a single row of voxels, which is how some programs store one region in each."
        notes.put_right("single-row", seen, "Neighbours then have nothing in common, so the map is plain Patlak's.")
        options = options.unsmoothed()
    if scan.input.relative:
        notes.tell("This is relative Patlak. Slopes are Ki times an unknown factor: compare voxels, and not scans.")
    _check_options(scan, options)
    _mention_filter(scan, options, notes)
    _report_loss(scan, options.kloss, notes)
    loss = scan.loss
    line = _line(scan, options.weights, loss.rate)
    own = line if scan.inside.all() else line.subset(scan.inside)
    fields = _unsmoothed(scan, own, notes)
    psf_fwhm = _remaining_blur(scan, options.psf_fwhm, notes)
    table, tacs = regional_values(scan, line, psf_fwhm, notes)
    lumped_constant = lumped_constant_for(scan, options, notes)
    if options.glucose and lumped_constant:
        table = with_cmrglc(table, options.glucose, lumped_constant, options.density)

    holdout, own_method = _holdout(scan, line), None
    domain = scan.domain
    inside: np.ndarray | slice = scan.inside
    if not options.uses_tv:  # only TV can deblur a map, and needs the margin for that
        line, domain, inside = own, scan.mask, slice(None)
        if psf_fwhm:
            notes.tell(Message("With this {method}, {psf_fwhm} corrects the regional table, and not the map."))
    if options.is_own_method:
        from tvpatlak.scan.fit.own_method import run_own_method  # with its workers, which no other fit needs

        ki, holdout, own_method = run_own_method(scan, line, holdout, options, notes, for_a_command)
        smoothed = Regularised(ki, ki)
    else:
        smoothed = _smooth(scan, line, domain, options, psf_fwhm, notes)
    maps = {"ki": smoothed.ki, "intercept": line.intercept_at(smoothed.blurred)}
    if smoothed.spread is not None:
        maps["spread"] = np.hypot(smoothed.spread, loss.error * smoothed.ki)
    fields |= {name: values.astype(np.float32)[inside] for name, values in maps.items()}
    del maps

    foci: list[Focus] = []
    if options.method != "patlak" and "standard_error" in fields:
        blurred = smoothed.blurred if own is line else smoothed.blurred[inside]
        fields["removed"], foci = find_foci(own, scan.mask, scan.spacing, blurred)
        _check_flattening(foci, scan.spacing.prod(), options, notes)
        _check_foci(foci, options, notes)
    return Estimate(
        fields=fields,
        regions=table,
        tacs=tacs,
        method=options.method_name,
        alpha=smoothed.alpha,
        search=smoothed.search,
        plain_width=smoothed.plain_width,
        kloss=loss.rate,
        lumped_constant=lumped_constant,
        composite=options.uses_composite(len(scan.curves)),
        holdout=holdout,
        foci=foci,
        steps=smoothed.steps,
        own_method=own_method,
    )


def _check_options(scan: Scan, options: FitOptions) -> None:
    if options.bootstrap and np.count_nonzero(scan.mask) < BOOTSTRAP_VOXELS:
        raise InputError(
            f"The mask for {scan.path} has fewer than {BOOTSTRAP_VOXELS} voxels, too few to show the texture "
            "of the noise.",
            Message("Leave out {bootstrap}, and use the map of standard errors."),
        )


def _mention_filter(scan: Scan, options: Settings, notes: Notes) -> None:
    stated = filter_of(scan.timing.records)
    if options.method == "joint" and not options.unfilter and stated and stated.is_gaussian and not stated.is_none:
        remedy = Message("{unfilter}", unfilter="auto") if stated.widths else Message("Its width, given to {unfilter},")
        seen = f"The files state the post-filter '{stated.words}', which costs the joint estimate much of its gain."
        notes.tell(Message("{} {} would undo it first.", seen, remedy))


def _remaining_blur(scan: Scan, psf_fwhm: float, notes: Notes) -> float:
    """The resolution is that of the stored image.

    Gaussian widths add in squares, so that of an undone filter comes off.
    """
    if not (psf_fwhm and scan.undone):
        return psf_fwhm
    undone = float(np.sqrt(np.average(np.square(scan.undone.widths), weights=(2, 1))))
    if psf_fwhm < LEAST_BLUR * undone:
        both = round(float(np.hypot(psf_fwhm, undone)), 1)
        raise InputError(
            Message("{psf_fwhm} is {:g} mm,", psf_fwhm),
            f"but the post-filter of {scan.path} alone is {undone:.1f} mm wide.",
            "Give the resolution of the stored image:",
            Message("if {:g} mm is the scanner's own, that is {psf_fwhm}.", psf_fwhm, psf_fwhm=both),
        )
    remaining = float(np.sqrt(psf_fwhm**2 - undone**2))
    notes.tell(
        f"Of the image's resolution of {psf_fwhm:g} mm, {remaining:.1f} mm is left to undo after the post-filter."
    )
    return remaining


def _report_loss(scan: Scan, kloss: float | str, notes: Notes) -> None:
    loss = scan.loss
    if not loss.rate:
        if kloss:
            remedy = Message("Give a rate for {kloss}, or leave it out.")
            notes.find("loss", loss.reason, "Ki is that of plain Patlak.", remedy, HARMLESS)
        return
    plain = scan.slope(scan.steady_mean)
    gain = scan.slope(scan.steady_mean, loss=loss.rate) / plain - 1 if plain > 0 else np.inf
    size = f"Allowing for it raises Ki by {gain:.0%}." if plain > 0 else "All Ki is due to it."
    seen = f"{loss.reason} {size}"
    notes.assume(seen)
    if gain > LARGE_CORRECTION:
        effect = (
            "Mixed tissues, and an input that is too high late, pass for loss; then Ki is too high by up to as much."
        )
        remedy = Message("Check the late input, and report Ki without {kloss} too.")
        notes.find("loss", seen, effect, remedy, gain, is_sure=False)


def _line(scan: Scan, weights: str, loss: float) -> PatlakFit:
    frames = scan.frames[scan.fitted]
    weighted = frame_weights(weights, scan.curves, scan.mean[scan.fitted], scan.inside, frames)
    if not scan.timing.is_by_slice:
        return fit_patlak(scan.curves, Design.of(scan.input.plasma, frames, loss), weighted)

    slices, slice_of = np.unique(np.nonzero(scan.domain)[2], return_inverse=True)
    own = scan.timing.slices[scan.fitted, slices]
    design = Design.of(scan.input.plasma, Frames(own.start.ravel(), own.duration.ravel()), loss)

    def by_voxel(by_slice: np.ndarray) -> np.ndarray:
        return by_slice.reshape(own.start.shape).astype(np.float32)[:, slice_of]

    weighted = by_voxel(own.exposure / frames.exposure[:, None]) * weighted.astype(np.float32)
    return fit_patlak(scan.curves, Design(by_voxel(design.integral), by_voxel(design.plasma)), weighted)


def _holdout(scan: Scan, line: PatlakFit) -> Holdout:
    sample = sample_of(scan.mask) if scan.early_is_used else scan.early_mask
    weights = measured_weights(scan.mean[scan.fitted, None], scan.frames[scan.fitted])
    curves, early = scan.curves[:, sample[scan.domain]], scan.early[:, sample[scan.early_mask]]
    design = line.design
    if not design.is_shared:
        part = line.subset(sample[scan.domain])
        design, weights = part.design, part.weights
    return Holdout(
        curves, early, sample[bounding_box(sample)] if sample.any() else sample, scan.spacing, design, weights
    )


def _unsmoothed(scan: Scan, own: PatlakFit, notes: Notes) -> dict[str, np.ndarray]:
    fields = {"unregularised": own.ki.astype(np.float32)}
    if len(scan.curves) > 2:
        fields["standard_error"] = own.standard_error().astype(np.float32)
    else:
        notes.assume("Two frames leave no residual, so there are no standard errors.")
    return fields


def _smooth(
    scan: Scan, line: PatlakFit, domain: np.ndarray, options: FitOptions, psf_fwhm: float, notes: Notes
) -> Regularised:
    brain = None if scan.inside.all() else scan.mask
    spatial = Spatial(psf_fwhm, brain, scan.guide)
    smoothed = make_map(line, Grid(domain, scan.spacing), options, scan.early, spatial)
    if options.method == "tv" and options.alpha == "lcurve" and smoothed.alpha == np.inf:
        seen = "The L-curve has no corner between a flat map and an untouched one."
        notes.find(
            "strength", seen, "The map is not smoothed.", Message("Give {alpha}, or a number.", alpha="auto"), HARMLESS
        )
    if not smoothed.converged:
        seen = "The solver stopped before it reached its tolerance."
        notes.find(
            "strength", seen, "The map of Ki is approximate.", Message("Try another {alpha}."), UNKNOWN, is_sure=False
        )
    return smoothed


def _check_flattening(foci: list[Focus], voxel_volume: float, options: FitOptions, notes: Notes) -> None:
    broad = [focus for focus in foci if focus.broad]
    if not any(focus.is_surely_dimmed for focus in broad):
        return
    size, sizes = sum(focus.size for focus in broad), [focus.size for focus in broad]
    seen = (
        f"Smoothing flattened the brighter tissue, such as cortex, in {size:,} voxels "
        f"({size * voxel_volume / 1000:.0f} mL)."
    )
    lost = np.average([focus.dimmed for focus in broad], weights=sizes)
    effect = f"There Ki is {lost:.0%} below plain Patlak's on average, while single noisy voxels may still stand out."
    notes.find("flattened", seen, effect, _remedy(options), HARMLESS)


def _check_foci(foci: list[Focus], options: FitOptions, notes: Notes) -> None:
    dimmed = [focus for focus in foci if focus.deserves_warning]
    if not dimmed:
        return
    voxel = ", ".join(map(str, dimmed[0].voxel))
    count = "a hot focus" if len(dimmed) == 1 else f"{len(dimmed)} hot foci"
    seen = f"Smoothing dimmed {count} by more than noise explains."
    effect = f"At voxel {voxel}, Ki is {dimmed[0].dimmed:.0%} below plain Patlak's."
    notes.find("dimmed-focus", seen, effect, _remedy(options), HARMLESS)


def _remedy(options: FitOptions) -> Text:
    if options.method != "joint":
        return Message("Give {method}.", method="joint")
    return (
        "Take its Ki from the unregularised map, or from the regional table."
        if options.refit
        else Message("Give {refit}.", refit=True)
    )
