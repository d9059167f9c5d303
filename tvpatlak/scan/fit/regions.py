"""A scan's regional table: the whole mask, the brain and each label, fitted on their mean TACs with no smoothing."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak._shared.text import some_of
from tvpatlak.io.notes import Notes
from tvpatlak.patlak import Design, PatlakFit, fit_patlak
from tvpatlak.scan.fit.partial_volume import LEAST_RECOVERY, transfer
from tvpatlak.scan.prepare.scan import Atlas, Scan

WHOLE_MASK, BRAIN = "whole mask", "brain"
MOST_CORRECTED = 2000  # labels


@dataclass(frozen=True)
class _Region:
    """`tac` has every frame, and `coverage` is the share of the region's volume that was fitted."""

    index: int | None
    name: str
    voxels: int
    coverage: float
    tac: np.ndarray


def regional_values(scan: Scan, line: PatlakFit, psf_fwhm: float, notes: Notes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the TAC of each of its rows. `line` is that of every voxel of the scan's domain."""
    design = Design.of(scan.input.plasma, scan.frames[scan.fitted], scan.loss.rate)
    curves = _at_frame_times(line, design)
    regions = [*_unlabelled_rows(scan, curves), *(_labelled_rows(scan, scan.atlas, curves) if scan.atlas else ())]
    table = pd.DataFrame([vars(region) for region in regions]).astype({"index": "Int64", "coverage": float})
    tacs = np.array(list(table.pop("tac"))).T
    late, exposure = tacs[scan.fitted], scan.frames[scan.fitted].exposure[:, None]
    weights = exposure / np.maximum(late, 1e-3 * late[:, :1])
    table = table.join(_lines(late, design, weights))
    table["coverage"] = table.pop("coverage")
    if scan.atlas and psf_fwhm:
        table = table.join(_corrected(scan, scan.atlas, table, curves, design, weights, psf_fwhm, notes))
        _tell_of_uncorrected(table, notes)
    times = pd.DataFrame({"frame_start": 60 * scan.frames.start, "frame_end": 60 * scan.frames.end})
    names = distinct_names([(region.index, region.name) for region in regions])
    return table, pd.concat([times, pd.DataFrame(tacs, columns=names)], axis=1)


def distinct_names(regions: Sequence[tuple[int | None, str]]) -> list[str]:
    """From the index and the name of each of a scan's regions. A label that shares its name gets its number too."""
    counts = Counter(name for _, name in regions)
    return [name if counts[name] == 1 or index is None else f"{name} (label {index})" for index, name in regions]


def _at_frame_times(line: PatlakFit, design: Design) -> np.ndarray:
    """The voxels' curves. If slices have their own times, each voxel moves along its line to the frame's time."""
    if line.design.is_shared:
        return line.curves
    curves = np.empty_like(line.curves)
    for frame, (integral, plasma) in enumerate(zip(design.integral, design.plasma, strict=True)):
        curves[frame] = integral * line.ki + plasma * line.intercept + line.residual(frame)
    return curves


def _whole_tac(scan: Scan, as_read: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return np.concatenate([as_read[: scan.fitted.start], fitted, as_read[scan.fitted.stop :]])


def _unlabelled_rows(scan: Scan, curves: np.ndarray) -> Iterator[_Region]:
    parts = {WHOLE_MASK: (scan.inside, scan.mean)}
    if scan.brain is not None and scan.brain[scan.mask].any():
        parts[BRAIN] = (scan.inside & scan.brain[scan.domain], scan.tacs["brain"][1])
    for name, (is_in, as_read) in parts.items():
        means = curves if is_in.all() else (frame[is_in] for frame in curves)
        tac = _whole_tac(scan, as_read, np.array([frame.mean(dtype=float) for frame in means]))
        yield _Region(None, name, int(np.count_nonzero(is_in)), 1.0, tac)


def _labelled_rows(scan: Scan, atlas: Atlas, curves: np.ndarray) -> Iterator[_Region]:
    """One for every label, also if nothing of it was fitted."""
    values, member, sizes = np.unique(atlas.labels[scan.mask], return_inverse=True, return_counts=True)
    if not values.any():
        raise InputError(Message("No label of {labels} lies inside the mask. Check that both belong to this scan."))
    means = np.array([np.bincount(member, frame[scan.inside]) / sizes for frame in curves])
    place = {label: number for number, label in enumerate(values.tolist())}
    on_the_grid = pd.Series(atlas.labels[atlas.labels != 0]).value_counts()
    for label in sorted(atlas.in_view):
        if label not in place:
            yield _Region(label, atlas.name(label), 0, 0.0, np.full(len(scan.frames), np.nan))
            continue
        size, tac = sizes[place[label]], _whole_tac(scan, scan.tacs["labels"][label], means[:, place[label]])
        yield _Region(label, atlas.name(label), int(size), size / on_the_grid[label] * atlas.in_view[label], tac)


def _lines(curves: np.ndarray, design: Design, weights: np.ndarray) -> pd.DataFrame:
    line = fit_patlak(curves, design, weights)
    error = line.standard_error() if len(curves) > 2 else np.nan
    return pd.DataFrame({"Ki": line.ki, "Ki-se": error, "V": line.intercept})


def _corrected(
    scan: Scan,
    atlas: Atlas,
    table: pd.DataFrame,
    curves: np.ndarray,
    design: Design,
    weights: np.ndarray,
    fwhm: float,
    notes: Notes,
) -> pd.DataFrame:
    """Each frame is corrected, and then the line is fitted, so its residuals show the noise that the GTM adds."""
    rows = table.index[table["index"].notna() & (table.voxels > 0)]
    found = pd.DataFrame({"Ki-pvc": np.nan, "Ki-pvc-se": np.nan, "pvc-note": None}, table.index)
    found.loc[table.voxels == 0, "pvc-note"] = "none of it was fitted"
    if obstacle := _obstacle_to_a_correction(len(rows), notes):
        found.loc[rows, "pvc-note"] = obstacle
        return found
    assert atlas.as_given is not None
    gtm = transfer(atlas.as_given, scan.domain, scan.affine, fwhm)
    place = pd.Index(gtm.labels).get_indexer(table["index"][rows])
    is_resolved = (place >= 0) & (gtm.recovery[place] >= LEAST_RECOVERY)
    lines = _lines(gtm.corrected(curves)[:, place[is_resolved]], design, weights[:, rows[is_resolved]])
    found.loc[rows[is_resolved], ["Ki-pvc", "Ki-pvc-se"]] = lines[["Ki", "Ki-se"]].to_numpy()
    found.loc[rows[~is_resolved], "pvc-note"] = (
        f"too small to resolve: under {LEAST_RECOVERY:.0%} of its signal is its own"
    )
    return found


def _obstacle_to_a_correction(labels: int, notes: Notes) -> str:
    if any(finding.name == "masked-image" for finding in notes.findings):
        return "the image was masked, so what spilt out of the regions is lost"
    return f"there are over {MOST_CORRECTED} labels" if labels > MOST_CORRECTED else ""


def _tell_of_uncorrected(table: pd.DataFrame, notes: Notes) -> None:
    for reason, names in table[table.voxels > 0].groupby("pvc-note")["name"]:
        notes.tell(f"No value corrected for partial volume is given for {some_of(list(names))} ({reason}).")
