"""One scan, from its files to its maps: read, prepare, check, fit. The result plots and saves itself."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from html import escape
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError, naming_keywords
from tvpatlak._shared.messages import keyword, spelt
from tvpatlak._shared.text import printable, user_path
from tvpatlak.io import layout
from tvpatlak.io.findings import overruling
from tvpatlak.io.image import Image, is_placed, open_parts
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ImageLike
from tvpatlak.io.reading import read_scan
from tvpatlak.scan import derivatives, portable
from tvpatlak.scan.checks import check_scan
from tvpatlak.scan.fit.estimation import estimate
from tvpatlak.scan.fit.result import Estimate, FittedScan
from tvpatlak.scan.fit.settings import ABOUT, OF_A_METHOD, Settings
from tvpatlak.scan.fit.unused import idle_options, name_unused
from tvpatlak.scan.prepare.preparation import Needs, prepare_scan
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.quality.process import Reporter

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ScanResult(FittedScan):
    __doc__ = FittedScan.__doc__

    def _repr_html_(self) -> str:
        notes = [f"<b>Warning.</b> {escape(spelt(text, keyword))}" for text in self.notes.cautions]
        notes = notes or ["There are no warnings."]
        notes += [escape(spelt(text, keyword)) for text in self.notes.news]
        hint = "<code>plot()</code> draws it, and <code>save(folder)</code> writes it."
        lines = [escape(printable(repr(self))), *notes, hint]
        return "".join(f"<p>{line}</p>" for line in lines) + self.regions.to_html(index=False, na_rep="", max_rows=30)

    def views(self, named: dict[str, np.ndarray], label: str, signed: bool = False) -> "Figure":
        """Three cuts through fields on the mask, on one scale, with the subject's left on the left."""
        from tvpatlak.scan.quality.sections import views  # Matplotlib loads only if something is drawn

        return views(self, named, label, signed)

    def plot(self) -> "Figure":
        """Three views of the map, before and after regularisation."""
        from tvpatlak.scan.quality.sections import maps_plot

        return maps_plot(self)

    def save(self, folder: str | os.PathLike, *, report: bool = True, command: str = "") -> Path:
        """Write BIDS derivatives, with the quality report unless told not to. Returns the path of the Ki map."""
        with Reporter() if report else nullcontext() as reporter:
            return derivatives.save(
                self, user_path(folder), reporter, command, lambda text: warnings.warn(text, stacklevel=4)
            )


class Stopped(InputError):
    """A scan whose Ki would be wrong. `evidence` is its plain fit, with the findings in its `notes`."""

    evidence: FittedScan


def fit_scan(
    images: Sequence[Image], settings: Settings, notes: Notes | None = None, for_a_command: bool = False
) -> ScanResult:
    notes = notes or Notes()
    notes.accepted = settings.accept
    needs = Needs(settings.kloss, settings.psf_fwhm, settings.needs_three, early_frames=settings.method == "joint")
    paths = sorted({image.path for image in images if image.on_disk})
    # Empty frames and voxels are ordinary, and the checks say when they matter.
    with np.errstate(all="ignore"), ThreadPoolExecutor(1) as hashing:
        with progress.step("Reading the scan"):
            reading = read_scan(images, settings, notes)
            sums = hashing.submit(derivatives.sources, paths, settings)
            scan = prepare_scan(reading, settings, needs, notes)
        with progress.step("Checking the scan"):
            notes.add(check_scan(scan, settings.accept))
        name_unused(settings, notes)
        with progress.step("Fitting"):
            estimated = estimate(scan, settings.unsmoothed() if notes.stops else settings, notes, for_a_command)
    sources = sums.result()
    as_given = [*paths, *settings.files, *map(Path, sources)]
    result = ScanResult(
        **vars(estimated),
        mask=scan.mask,
        affine=scan.affine,
        header=scan.header,
        frames=scan.frames,
        fitted=scan.fitted,
        mean_curve=scan.mean,
        samples=scan.input.samples,
        plasma=scan.input.plasma,
        notes=notes.reworded(portable.folder_remover(as_given)),
        settings=settings.record(),
        played_a_part=_played_a_part(scan, estimated, settings, notes),
        top=layout.levels(paths[0])[0] if paths else None,
        knows_its_sides=scan.series.image.knows_its_sides,
        name=derivatives.source_name(*paths) if paths else "scan",
        sources=sources,
        identity=derivatives.identity(images, sources),
        is_by_slice=scan.timing.is_by_slice,
        frame_numbers=scan.numbers,
        recordings=scan.input.recordings,
        pool=scan.input.pool,
        slices=scan.survey.slices,
        motion=scan.motion,
        labels=scan.atlas.labels[scan.mask] if scan.atlas else None,
        provenance=_provenance(scan),
    )
    if notes.stops:
        causes = [finding.message for finding in notes.stops]
        stop = Stopped(f"No map is made of {scan.path}.", *causes, overruling(notes.stops))
        stop.evidence = result
        raise stop
    return result


def _played_a_part(scan: Scan, estimated: Estimate, settings: Settings, notes: Notes) -> dict[str, Any]:
    idle = set(idle_options(settings, notes))
    if estimated.method != settings.method_name:
        idle |= {*OF_A_METHOD}
    if not (estimated.composite or settings.composite == "no"):
        idle.add("composite")
    if not np.isfinite(estimated.alpha):
        idle.add("alpha")
    if not estimated.lumped_constant:
        idle |= {"glucose", "lumped_constant", "density"}
    if scan.motion is None:
        idle.add("motion")
    if scan.undone is None:
        idle.add("unfilter")
    if not estimated.kloss:
        idle.add("kloss")
    if len(scan.frames) + len(settings.drop_frames) >= scan.series.image.count:
        idle.add("t_end")
    used = settings.record() | {"method": estimated.method, "lumped_constant": estimated.lumped_constant}
    used["accept"] = list(dict.fromkeys(finding.name for finding in notes.overruled))
    idle |= {
        name
        for name, value in used.items()
        if not value and (value is False or value in (None, [], getattr(Settings, name)))
    }
    return portable.relative_settings({name: value for name, value in used.items() if name not in idle}, None)


def _provenance(scan: Scan) -> dict[str, object]:
    found: dict[str, object] = {}
    if scan.registration is not None:
        found["GuideToPET"] = scan.registration.tolist()
    if undone := scan.undone:
        found["Unfiltered"] = {"FWHM": undone.widths, "Evidence": undone.evidence, "FWHMInNoise": undone.measured}
    return found


def fit(pet: "ImageLike | Sequence[ImageLike]", *, spacing: ArrayLike | None = None, **options: Any) -> ScanResult:
    """Map Ki in a dynamic scan, as `tvpatlak fit` does.

    Args:
        pet: the path of a 4D image or of a folder of DICOM files or frames; a nibabel image; or an array with time
            last. A list of paths or images gives the parts of one scan, in any order.
        spacing: an array's voxel size in mm (default 1).

    The others are the command's flags, and are listed below. In place of a file, `frames` takes
    (starts, durations), and `blood` and `population` take (times, plasma), in minutes; masks and labels take arrays on
    the image's grid. Image and blood arrays share one unit unless `units` and `blood_units` say so. `method` may be a
    function of your own, as in `Study.compare`, and `method_settings` a dictionary of its keywords.

    Returns:
        The maps as `ki`, `intercept`, `unregularised` and more, a table of `regions`, and `notes`. It can `plot` and
        `save` itself.

    Raises:
        InputError: naming the file, the cause and the remedy, if the scan cannot be read or its Ki would be wrong.
            `accept` overrules the latter. Warnings are issued, and kept in the result.

    Options:
    """
    is_in_parts = isinstance(pet, list | tuple) and pet and all(map(is_placed, pet))
    with naming_keywords():
        settings = Settings.of(options)
        result = fit_scan(open_parts(pet if is_in_parts else [pet], spacing), settings)  # type: ignore[arg-type, list-item]
    for warning in result.notes.cautions:
        warnings.warn(spelt(warning, keyword), stacklevel=2)
    return result


# So that notebooks and `help` show and complete every option.
_own = [parameter for name, parameter in signature(fit).parameters.items() if name != "options"]
fit.__signature__ = Signature([*_own, *signature(Settings).parameters.values()])  # type: ignore[attr-defined]
_options = [f"{name} ({about.shown}): {about.help}" for name, about in ABOUT.items()]
fit.__doc__ = "\n        ".join([f"{fit.__doc__}".rstrip(), *_options])
