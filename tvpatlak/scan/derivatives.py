"""Save: a result as a set of BIDS derivatives, with its record and its quality report; and recognise a set later."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak._shared import progress
from tvpatlak._shared.ahead import ahead
from tvpatlak._shared.atomic import check_folder, writing
from tvpatlak._shared.constants import __version__
from tvpatlak._shared.errors import InputError, ReportError
from tvpatlak._shared.fileset import Earlier, FileSet, digest, kept_message
from tvpatlak._shared.own_code.places import names_a_function, place_of
from tvpatlak._shared.pages import publish, read_page
from tvpatlak._shared.text import inert, normal
from tvpatlak.estimators.motion import rigid
from tvpatlak.frames import ROUNDING
from tvpatlak.io import layout
from tvpatlak.io.compression import RepeatableGzip
from tvpatlak.io.findings import Finding
from tvpatlak.io.grids import in_order
from tvpatlak.io.image import Image, folder_files, open_image
from tvpatlak.scan import portable
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.prepare.anatomy import label_names
from tvpatlak.scan.prepare.window import EARLIEST_T_STAR
from tvpatlak.scan.quality.process import Reporter

# For each map: the entities of its file, its unit and its description.
MAPS = {
    "ki": ("meas-{ki}", "1/min", "Net uptake rate"),
    "intercept": ("meas-intercept", "mL/mL", "Intercept that best fits the data, given the Ki map"),
    "unregularised": ("meas-{ki}_desc-unregularised", "1/min", "Slope of the voxel-wise Patlak fit"),
    "standard_error": ("meas-{ki}SE_desc-unregularised", "1/min", "Standard error of that slope, from its residuals"),
    "spread": ("meas-{ki}SD", "1/min", "Bootstrap standard deviation of the Ki map; it leaves out smoothing bias"),
    "cmrglc": ("meas-CMRGlc", "umol/100g/min", "Metabolic rate of glucose"),
}
HEAD_RADIUS = 50  # mm, as fMRIPrep takes it
MOTION_COLUMNS = {
    **{name: {"Description": "Shift of the brain's centre", "Units": "mm"} for name in rigid.NAMES[:3]},
    **{name: {"Description": "Rotation about it: x first, z last", "Units": "rad"} for name in rigid.NAMES[3:]},
    "framewise_displacement": {"Description": "Since the frame before, as fMRIPrep has it", "Units": "mm"},
    "displacement": {"Description": "RMS over the brain, from the fitted frames' mean position", "Units": "mm"},
    "standard_error": {"Description": "Of that; n/a if the frame takes the next one's pose", "Units": "mm"},
    "frame": {"Description": "Its number in the image, from 1"},
}
REGION_COLUMNS = {
    "index": {"Description": "The region's label; n/a for the whole mask and the brain"},
    "name": {"Description": "The region's name"},
    "voxels": {"Description": "How many of its voxels were fitted"},
    "Ki": {"Description": "Net uptake rate, from the region's mean TAC", "Units": "1/min"},
    "Ki-se": {"Description": "Its standard error, which is absolute and no percentage", "Units": "1/min"},
    "relativeKi": {"Description": "Net uptake rate, times an unknown factor", "Units": "1/min"},
    "relativeKi-se": {"Description": "Its standard error, which is absolute and no percentage", "Units": "1/min"},
    "V": {"Description": "Intercept of the Patlak line", "Units": "mL/mL"},
    "CMRGlc": {"Description": "Metabolic rate of glucose", "Units": "umol/100g/min"},
    "coverage": {"Description": "The share of the label's volume that was fitted"},
    "Ki-pvc": {"Description": "Net uptake rate, corrected for partial volume by the GTM", "Units": "1/min"},
    "Ki-pvc-se": {"Description": "Its standard error, which is absolute and no percentage", "Units": "1/min"},
    "relativeKi-pvc": {"Description": "relativeKi, corrected for partial volume by the GTM", "Units": "1/min"},
    "relativeKi-pvc-se": {"Description": "Its standard error, which is absolute and no percentage", "Units": "1/min"},
    "CMRGlc-pvc": {"Description": "Metabolic rate of glucose, from Ki-pvc", "Units": "umol/100g/min"},
    "pvc-note": {"Description": "Why a label has no corrected value"},
}
TAC_COLUMNS = {
    "Description": "Each region's mean activity in every frame, corrected for decay to the injection and not for blur",
    "Units": "kBq/mL",
    "frame_start": {"Description": "Since the injection", "Units": "s"},
    "frame_end": {"Description": "Since the injection", "Units": "s"},
}
# The validator does not know kinetic models yet (BEP023 is a draft), nor a study's own files.
IGNORED = ("*_model-*", "replaced-*", "/group_kinpar.*", "/group_summary.*", "/figures", "/index.html", "/logs")
STOP_PAGE = "stopped.html"
FORMAT_VERSION = 1
IN_EVERY_RECORD = {"FormatVersion": int, "SoftwareVersion": str, "Settings": dict, "Inputs": dict, "Outputs": dict}
Record = dict[str, Any]  # parsed JSON


def source_name(*parts: Path) -> str:
    """Of a scan in parts, what their names share."""
    stems = (layout.stem(normal(part)).removesuffix(".dcm") for part in parts)
    first, *others = (stem.removesuffix("_pet").split("_") for stem in stems)
    return "_".join([piece for piece in first if all(piece in other for other in others)] or first)


def file_name(source: str, entities: str) -> str:
    """A source's name with more entities. One that it has already is joined to the new: desc-preprocUnregularised."""
    parts, added = source.split("_"), []
    for part in entities.split("_"):
        key, dash, value = part.partition("-")
        if dash and (own := next((other for other in parts if other.startswith(f"{key}-")), None)):
            parts.remove(own)
            part = own + value[0].upper() + value[1:]
        added.append(part)
    return "_".join([*parts, *added])


def sources(pets: Sequence[Path], options: Settings) -> dict[str, str]:
    """The SHA-256 of every file that a fit reads: images, those of the options, blood, sidecars and a user's code."""
    found, inherited = [], []
    for pet in pets:
        lineage = layout.Lineage.of(pet)
        found += folder_files(pet) if pet.is_dir() else [pet]
        found += lineage.blood if options.blood is None and options.blood_mask is None else []
        inherited += lineage.sidecars
    found += [value for value in [*options.files, label_names(options)] if isinstance(value, Path)]
    pairs = [path.with_suffix(end) for path in found if path.suffix in (".hdr", ".img") for end in (".hdr", ".img")]
    tables_and_images = [path for path in found if not any(pet in path.parents for pet in pets)]
    sidecars = [sidecar for path in tables_and_images for sidecar in layout.sidecars(path)]
    place = place_of(options.method) if names_a_function(options.method) else None
    code = [place.root / name for name in place.sources] if place and place.root else []
    return digests([*found, *pairs, *inherited, *sidecars, *code])


def identity(images: Sequence[Image], sources: Mapping[str, str]) -> list[str]:
    """Sums that tell this scan from any other: of the files of its voxels, or of an array's last frame."""
    found = []
    for image in images:
        if image.on_disk:
            paths = folder_files(image.path) if image.path.is_dir() else [image.path]
            voxels = (path.with_suffix(".img") if path.suffix == ".hdr" else path for path in paths)
            found += [sources[str(normal(path))] for path in voxels]
        else:
            found.append(hashlib.sha256(next(image.volumes(image.count - 1)).tobytes()).hexdigest())
    return found


def digests(paths: Iterable[Path]) -> dict[str, str]:
    """SHA-256 by absolute path; empty for a file that cannot be read."""
    return {str(path): digest(path) for path in dict.fromkeys(map(normal, paths))}


def tsv(table: pd.DataFrame) -> bytes:
    """BIDS text. A name that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = table.apply(_inert_column)
    if "index" in safe and "name" in safe:
        safe["index"] = safe["index"].astype("Int64")
    header = [inert(heading) for heading in table]
    return safe.to_csv(
        sep="\t", header=header, index=False, na_rep="n/a", float_format="%.6g", lineterminator="\n"
    ).encode()


def _inert_column(column: pd.Series) -> pd.Series:
    texts = {value: inert(value) for value in column.unique() if isinstance(value, str)}
    return column.map(lambda value: texts.get(value, value)) if texts else column


def read_record(path: Path) -> Record | None:
    """The record beside a Ki map, if there is one of ours."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("SoftwareName") != "tvpatlak":
        return None
    if isinstance(record.get("FormatVersion"), int) and record["FormatVersion"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer tvpatlak. Upgrade, or use another output folder.")
    is_sound = all(isinstance(record.get(key), kind) for key, kind in IN_EVERY_RECORD.items())
    return record if is_sound else None


def is_whole(path: Path, record: Record) -> bool:
    """Whether every file that a record lists is still as it was written."""
    return all(digest(path.with_name(name)) == value for name, value in record["Outputs"].items())


def describe_dataset(folder: Path, name: str = "Patlak maps", raw: Path | None = None) -> None:
    """What the top of a derivative needs. Whatever the user has put in these two files stays."""
    path, ignore = folder / layout.DESCRIPTION, folder / ".bidsignore"
    own: Record = {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    own["GeneratedBy"] = [{"Name": "tvpatlak", "Version": __version__}]
    before = layout.read_json([path]) if path.exists() else {}
    content = before or own
    if raw:
        link = quote(portable.relative(raw, folder.resolve()), errors="surrogateescape")
        content = content | {"DatasetLinks": content.get("DatasetLinks", {}) | {"raw": link}}
        listed = ignore.read_bytes().splitlines() if ignore.exists() else []
        with writing(ignore) as partial:
            partial.write_bytes(b"\n".join(dict.fromkeys([*listed, *map(str.encode, IGNORED)])) + b"\n")
    if content != before:
        with writing(path) as partial:
            partial.write_bytes(as_json(content))


def as_json(content: Mapping[str, object]) -> bytes:
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()


class Outputs(FileSet):
    """A scan's derivatives. They appear together, and with a record of them all."""

    def __init__(self, folder: Path, name: str, sources: Mapping[str, str]) -> None:
        super().__init__(folder, name)
        self.stop_page = folder / f"{name}_{STOP_PAGE}"
        self.inputs = {Path(path).resolve() for path in sources}

    def stage(self, name: str) -> Path:
        if (self.folder / name).resolve() in self.inputs:
            raise InputError(
                f"{self.folder / name} is an input, and would be overwritten. Choose another output folder."
            )
        return super().stage(name)

    def json(self, name: str, content: Mapping[str, object]) -> None:
        self.stage(name).write_bytes(as_json(content))

    def image(self, name: str, data: np.ndarray, like: nib.Nifti1Header) -> None:
        """On the grid of `like`, with both of its transforms and nothing else from it."""
        image = (nib.Nifti2Image if isinstance(like, nib.Nifti2Header) else nib.Nifti1Image)(data, None)
        image.header["pixdim"][:4] = like["pixdim"][:4]
        for key in like:
            if key.startswith(("qform", "sform", "quatern", "qoffset", "srow")):
                image.header[key] = like[key]
        image.header["xyzt_units"] = like["xyzt_units"] % 8
        with self.stage(name).open("wb") as raw, RepeatableGzip(raw) as file:
            image.to_stream(file)

    def finish(self, name: str, record: Mapping[str, object], is_same_scan: Callable[[Record], bool]) -> str:
        """Add the record, and publish. Files that only an earlier record lists are removed: they would now mislead.

        If that record is of another scan, or is damaged, its set is kept in a subfolder. A warning then says where.
        """
        outputs = self.sums()
        self.json(name, {"FormatVersion": FORMAT_VERSION, **record, "Outputs": outputs})
        of_another: list[str] = []

        def earlier() -> Earlier:
            before, stopped = read_record(self.folder / name), read_page(self.stop_page)
            of_a_stop = stopped.sums if stopped else {}
            if before is None:
                return Earlier(of_a_stop, of_a_stop)
            sums = before["Outputs"] | {name: digest(self.folder / name)}
            if not is_same_scan(before):
                of_another.extend(sums)
            outdated = [key for key in sums if (self.folder / key).resolve() not in self.inputs]
            return Earlier(sums | of_a_stop, [*outdated, *of_a_stop], of_another)

        kept = self.publish(earlier)
        if of_another:
            return (
                f"{self.folder} held the results of another image, or of another part of it, under the same name. "
                f"They are now in {kept}."
            )
        return kept_message(self.folder, kept) if kept else ""


def output_name(source: str, relative: bool, ending: str) -> str:
    model, ki = ("relativePatlak", "relativeKi") if relative else ("Patlak", "Ki")
    return file_name(source, f"model-{model}_{ending.format(ki=ki)}")


def record_name(source: str, relative: bool) -> str:
    return output_name(source, relative, f"{MAPS['ki'][0]}_mimap.json")


def save(
    result: FittedScan,
    folder: Path,
    reporter: Reporter | None,
    command: str,
    warn: Callable[[str], object],
    raw: Path | None = None,
    index: str = "",
) -> Path:
    """The maps are written while the report is drawn, and are kept whatever becomes of it.

    Sources within the `raw` dataset are named by BIDS URIs. `index` is the way from the report to its study's page.
    """
    check_folder(folder)
    relative = result.settings["relative"]
    failures: list[str] = []
    if reporter:
        with _noting(failures):
            reporter.send((result, index))

    def name(ending: str) -> str:
        return output_name(result.name, relative, ending)

    def is_same_scan(record: Record) -> bool:
        """The same image, and not another animal in it."""
        if not {*result.identity} <= {*record.get("Inputs", {}).values(), *record.get("ArraySums", [])}:
            return False
        with suppress(InputError, ValueError):
            return bool(np.any((open_image(folder / name("mask.nii.gz")).volume() > 0) & result.mask))
        return True

    top = raw or result.top
    about = _about(result, command, top, is_in_a_study=raw is not None)
    table = result.regions
    if relative:
        table = table.rename(columns=lambda column: column.replace("Ki", "relativeKi"))
    outputs = Outputs(folder, name("set").removesuffix("_set"), result.sources)
    keys = iter(MAPS)
    with progress.step("Writing the maps"), outputs, ahead(lambda: result.map(next(keys)), len(MAPS)) as images:
        for (key, (entities, unit, description)), image in zip(MAPS.items(), images, strict=True):
            if image is not None:
                outputs.image(name(f"{entities}_mimap.nii.gz"), image, result.header)
                if key != "ki":
                    outputs.json(name(f"{entities}_mimap.json"), {"Description": description, "Units": unit} | about)
        outputs.image(name("mask.nii.gz"), in_order(result.mask, "F", np.uint8), result.header)
        outputs.json(name("mask.json"), {"Description": "The voxels that were fitted", "Type": "ROI"} | about)
        outputs.stage(name("kinpar.tsv")).write_bytes(tsv(table))
        outputs.json(name("kinpar.json"), {column: REGION_COLUMNS[column] for column in table})
        outputs.stage(name("tacs.tsv")).write_bytes(tsv(result.tacs))
        outputs.json(name("tacs.json"), TAC_COLUMNS)
        if result.motion:
            outputs.stage(name("desc-motion_timeseries.tsv")).write_bytes(tsv(_motion_table(result)))
            outputs.json(name("desc-motion_timeseries.json"), MOTION_COLUMNS | {"Corrected": result.motion.corrected})
        if result.own_method and result.own_method.printed:
            outputs.stage(name("method.log")).write_text(result.own_method.printed, encoding="utf-8")
        if reporter and not failures:
            with _noting(failures), progress.step("Drawing the quality report"):
                reporter.send(result.scores)  # found here, while it draws
                page = reporter.page()
                outputs.stage(name("report.html")).write_bytes(page)
        warning = outputs.finish(record_name(result.name, relative), _record(result, about, table, top), is_same_scan)
    if warning:
        warn(warning)
    if failures:
        raise ReportError(f"The maps are saved in {folder}, but the quality report failed. {failures[0]}")
    return folder / name(f"{MAPS['ki'][0]}_mimap.nii.gz")


def save_evidence(evidence: FittedScan, folder: Path, reporter: Reporter, index: str = "") -> str:
    """Write the page of a scan that was stopped, and nothing else. Returns a sentence that says where it is."""
    path = folder / output_name(evidence.name, evidence.settings["relative"], STOP_PAGE)
    failures: list[str] = []
    with _noting(failures), progress.step("Drawing the evidence"):
        reporter.send((evidence, index))
        publish(path, "fit", reporter.page().decode(), {})
    return f"The page of evidence failed: {failures[0]}" if failures else f"The evidence is in {path}."


@contextmanager
def _noting(failures: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        failures.append(str(error) or type(error).__name__)


def _motion_table(result: FittedScan) -> pd.DataFrame:
    assert result.motion is not None
    poses = result.motion.poses
    steps = np.abs(np.diff(poses, axis=0)) @ np.repeat([1, HEAD_RADIUS], 3)
    return pd.DataFrame(poses, columns=rigid.NAMES).assign(
        framewise_displacement=np.append(np.nan, steps),
        displacement=result.motion.displacements,
        standard_error=result.motion.errors,
        frame=result.frame_numbers,
    )


def _about(result: FittedScan, command: str, top: Path | None, is_in_a_study: bool) -> dict[str, object]:
    sources = portable.relative_sums(result.sources, top)
    model = "Generalized Patlak" if result.kloss else "Patlak"
    return {
        "ModelName": "Relative Patlak" if result.settings["relative"] else model,
        "SoftwareName": "tvpatlak",
        "SoftwareVersion": __version__,
        "CommandLine": portable.command_line(command) or "tvpatlak.fit",
        "Sources": [f"bids:raw:{path}" if is_in_a_study and not path.startswith("../") else path for path in sources],
        "SkullStripped": False,  # the mask is no brain extraction
    }


def _record(result: FittedScan, about: dict[str, object], table: pd.DataFrame, top: Path | None) -> dict[str, object]:
    _, unit, description = MAPS["ki"]
    starts, sums = result.frames.start, set(result.sources.values())
    return {
        "Description": f"{description}, times an unknown factor" if result.settings["relative"] else description,
        "Units": unit,
        **about,
        "Settings": portable.relative_settings(result.settings, top),
        "TStarMinutes": result.t_star,
        "EarliestTStarMinutes": float(starts[starts > EARLIEST_T_STAR - ROUNDING].min(initial=result.t_star)),
        "FittedFrames": result.frame_numbers[result.fitted].tolist(),
        "Method": result.method,
        "Alpha": result.alpha if np.isfinite(result.alpha) else None,
        "PlainWidth": result.plain_width or None,
        "LumpedConstant": result.lumped_constant,
        "KLoss": result.kloss,
        "Composite": result.composite,
        "Assumptions": result.notes.assumptions,
        "Warnings": result.notes.warnings,
        "Remarks": result.notes.remarks,
        "Doubts": [_about_finding(finding) for finding in result.notes.findings if not finding.is_settled],
        "PutRight": [_about_finding(finding) for finding in result.notes.findings if finding.is_settled],
        "Overruled": list(dict.fromkeys(finding.name for finding in result.notes.overruled)),
        "Foci": [{key.title(): value for key, value in asdict(focus).items()} for focus in result.foci],
        "Regions": table.astype(object).where(table.notna(), None).to_dict("records"),
        "ArraySums": [one for one in result.identity if one not in sums],
        **({"OwnMethod": {"Name": own.name, "SourceSHA256": own.checksum}} if (own := result.own_method) else {}),
        **result.provenance,
        "Inputs": portable.relative_sums(result.sources, top),
    }


def _about_finding(finding: Finding) -> dict[str, object]:
    return {
        "Name": finding.name,
        "Consequence": finding.consequence,
        "Topic": finding.topic,
        "Seen": str(finding.seen),
        "Effect": str(finding.effect),
        "KiError": float(finding.error) if np.isfinite(finding.error) else None,
        "Remedy": str(finding.remedy),
        "Options": finding.options,
        "Minutes": finding.minutes,
    }
