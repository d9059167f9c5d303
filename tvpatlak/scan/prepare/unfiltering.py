"""How much of a post-filter to undo: by what the user gave, what the files state, and what the noise shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvpatlak._shared.messages import Message, Text
from tvpatlak.estimators.post_filter import widths_in_noise
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.filters import StatedFilter
from tvpatlak.io.findings import HARMLESS
from tvpatlak.io.notes import Notes
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv.strength import NEGLIGIBLE, noise_fields

SLACK = 1.15  # a width may be this many times what the noise shows, before it counts as contradicted
NARROWEST_SEEN = 1.2  # voxels. A narrower filter changes the noise too little to be measured


@dataclass(frozen=True)
class Undone:
    """Widths in mm, within a slice and across slices: those undone, and those that the noise shows, if it can."""

    widths: tuple[float, float]
    evidence: str
    measured: tuple[float | None, float | None]

    @property
    def in_words(self) -> str:
        return _in_words(self.widths)


def filter_of(records: Sequence[Acquisition]) -> StatedFilter | None:
    """That which all parts of a scan share. Parts that differ count as having a filter that cannot be undone."""
    stated = list(dict.fromkeys(record.post_filter for record in records if record.post_filter))
    if len({(one.is_gaussian, one.widths) for one in stated}) > 1:
        return StatedFilter(" and ".join(one.words for one in stated), is_gaussian=False)
    return stated[0] if stated else None


def measured_widths(line: PatlakFit, mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """In mm, within and across slices, from the residuals of the voxels of a small mask. NaN where they cannot tell."""
    if len(line.curves) < 3 or rms(fields := noise_fields(line, 4)) <= NEGLIGIBLE * rms(line.ki):
        return np.full(2, np.nan)
    x, y, z = widths_in_noise(fields, mask) * spacing
    return np.array([np.fmin(x, y), z])


def choose(
    asked: str, measured: np.ndarray, records: Sequence[Acquisition], spacing: np.ndarray, notes: Notes
) -> Undone | None:
    """`asked` is 'auto', 'measured', or widths. None if nothing is to be undone, and then the notes say why."""
    sides = np.array([spacing[:2].mean(), spacing[2]])
    evidence: Text
    if asked == "auto":
        widths, evidence = _as_stated(measured, filter_of(records), sides, notes)
    elif asked == "measured":
        widths, evidence = _as_measured(measured)
    else:
        widths, evidence = _as_given(np.resize([float(part) for part in asked.split(",")], 2), measured, sides, notes)
    if not widths.any():
        notes.tell(Message("No post-filter is undone, because {}.", evidence))
        return None
    within, across = (round(float(width), 2) for width in widths)
    seen = [None if np.isnan(width) else round(float(width), 2) for width in measured]
    undone = Undone((within, across), str(evidence), (seen[0], seen[1]))
    notes.tell(f"A Gaussian post-filter of {undone.in_words} is undone, {evidence}.")
    return undone


def _as_given(given: np.ndarray, measured: np.ndarray, sides: np.ndarray, notes: Notes) -> tuple[np.ndarray, str]:
    is_too_wide = given > SLACK * np.maximum(measured, NARROWEST_SEEN * sides)
    if not is_too_wide.any():
        if (measured > SLACK * np.hypot(given, NARROWEST_SEEN * sides)).any():
            return given, f"as given, although the noise shows {_in_words(measured)}"
        return given, "as given"
    seen = Message("{unfilter} gives {}, but the scan's noise shows only {}.", _in_words(given), _in_words(measured))
    effect = "Undoing more would add noise and ringing, so only that much is undone."
    notes.find("post-filter", seen, effect, "Check the width of the reconstruction's filter.", HARMLESS)
    return np.where(
        is_too_wide, measured, given
    ), "the noise shows none" if not measured.any() else "as the noise shows it"


def _as_measured(measured: np.ndarray) -> tuple[np.ndarray, str]:
    """The widths, and the evidence for them; or zeros, and the reason."""
    shown = np.nan_to_num(measured)
    if np.isnan(measured).all():
        return shown, "the scan has too little noise, or too few frames or voxels, to show one"
    return shown, "as measured from the noise" if shown.any() else "the noise shows none"


def _as_stated(
    measured: np.ndarray, stated: StatedFilter | None, sides: np.ndarray, notes: Notes
) -> tuple[np.ndarray, Text]:
    """The same, by the files.

    A model of the PSF in the reconstruction makes the noise as smooth as a filter does, and undoing that would do harm.
    So the noise can only narrow a stated width, and never supplies one.
    """
    (shown, reason), nothing = _as_measured(measured), np.zeros(2)
    if stated and stated.is_none:
        others = f", although the noise is as smooth as after {_in_words(shown)}" if shown.any() else ""
        return nothing, f"the files state that there is none{others}"
    if stated and not stated.is_gaussian:
        seen: Text = Message(
            "{unfilter} undoes one Gaussian filter, and the files state '{}'.", stated.words, unfilter="auto"
        )
        remedy: Text = Message("If it is near a Gaussian, give {unfilter} its width.")
        notes.find("post-filter", seen, "The frames are fitted as they are.", remedy, HARMLESS)
        return nothing, "the stated filter is no Gaussian"
    if not (stated and stated.widths):
        if not shown.any():
            return nothing, f"the files state no width, and {reason}"
        return nothing, (
            Message(
                "the files state no width. The noise is as smooth as after a filter of {}. If the reconstruction "
                "did not model the PSF, {unfilter} would undo that",
                _in_words(shown),
                unfilter="measured",
            )
        )
    if np.isnan(measured).all():
        return nothing, reason
    if (np.array(stated.widths) > SLACK * np.maximum(measured, NARROWEST_SEEN * sides)).any():
        seen = f"The files state the filter '{stated.words}', but the scan's noise shows only {_in_words(shown)}."
        remedy = "Check the files against the reconstruction."
        notes.find("post-filter", seen, "Only that much is undone.", remedy, HARMLESS)
    widths = np.minimum(stated.widths, shown)
    if not widths.any():
        return nothing, f"the noise shows no trace of the stated '{stated.words}'"
    return widths, f"the lesser of what the files state ('{stated.words}') and what the noise shows"


def _in_words(widths: Sequence[float] | np.ndarray) -> str:
    within, across = widths
    if np.isnan(across) or f"{within:.1f}" == f"{across:.1f}":
        return f"{within:.1f} mm"
    return f"{within:.1f} mm within slices and {across:.1f} mm across them"
