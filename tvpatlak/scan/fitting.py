"""One scan, from its files to its maps: read, check, fit. The result saves itself."""

import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from tvpatlak.errors import Notes
from tvpatlak.io.images import Image, ImageLike, as_image
from tvpatlak.io.recordings import BloodOptions
from tvpatlak.io.timing import TimingOptions
from tvpatlak.scan.anatomy import AnatomyOptions
from tvpatlak.scan.checks import doubts
from tvpatlak.scan.estimation import Estimator, estimate
from tvpatlak.scan.inputs import InputOptions
from tvpatlak.scan.reading import Request, read_scan
from tvpatlak.scan.result import ScanResult
from tvpatlak.scan.settings import Settings

T = TypeVar("T", Estimator, Request, TimingOptions, InputOptions, BloodOptions, AnatomyOptions)


def fit(pet: ImageLike, *, spacing: ArrayLike | None = None, **options: Any) -> ScanResult:
    """Map Ki in a dynamic scan, as `tvpatlak fit` does.

    Args:
        pet: the path of a 4D image or of a folder of DICOM files or frames; a nibabel image; or an array with time
            last.
        spacing: an array's voxel size in mm (default 1).
        options: the command's flags with underscores, such as `t_star=20`. In place of a file, `frames` takes
            (starts, durations) and `blood` and `population` take (times, plasma), in minutes; masks and labels take
            arrays on the image's grid. Image and blood arrays share one unit unless `units` and `blood_units` say so.

    Raises:
        InputError: naming the file, the cause and the remedy. Doubts become warnings, and are kept in the result.
    """
    settings = Settings.of(options)
    result = fit_scan(as_image(pet, "the image", spacing), settings)
    for warning in result.notes.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def fit_scan(image: Image, settings: Settings, notes: Notes | None = None) -> ScanResult:
    notes = notes or Notes()
    scan = read_scan(image, request(settings, image.on_disk), notes)
    for doubt in doubts(scan):
        notes.warn(doubt)
    maps = estimate(scan, _part(Estimator, settings), notes)
    return ScanResult.of(scan, maps, notes, settings.record())


def request(settings: Settings, on_disk: bool = True) -> Request:
    """What the readers need of the settings."""
    blood_files = isinstance(settings.blood, list) and isinstance(settings.blood[0], Path)
    blood_has_unit = bool(on_disk or blood_files or settings.blood_units)
    tables = _part(BloodOptions, settings, late_only=settings.relative or settings.population is not None)
    return _part(
        Request,
        settings,
        timing=_part(TimingOptions, settings, shares_unit=settings.blood_mask is not None or not blood_has_unit),
        input=_part(InputOptions, settings, tables=tables, has_unit=blood_has_unit or bool(settings.units)),
        anatomy=_part(AnatomyOptions, settings),
        needs_early=settings.method == "joint",
        files=list(settings.files()),
        margin=settings.psf_fwhm,
        needs_three=_part(Estimator, settings).needs_three,
    )


def _part(kind: type[T], settings: Settings, **others: Any) -> T:
    """Options of this kind: the `others`, and the settings whose names it shares."""
    shared = {item.name: getattr(settings, item.name) for item in fields(kind) if item.name not in others}
    return kind(**shared, **others)
