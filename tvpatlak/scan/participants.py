"""Every scan of a PET-BIDS dataset, by the BIDS App convention: the participant level."""

import re
import sys
from collections.abc import Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from tvpatlak._shared import progress, workers
from tvpatlak._shared.atomic import check_folder, writing
from tvpatlak._shared.constants import __version__
from tvpatlak._shared.errors import InputError, ReportError, RunError, suggest
from tvpatlak._shared.text import normal, printable
from tvpatlak.io import layout
from tvpatlak.io.glucose import Glucose
from tvpatlak.io.image import open_image, open_parts
from tvpatlak.io.notes import Notes, resolve_unit
from tvpatlak.io.tables import units
from tvpatlak.scan import derivatives, portable
from tvpatlak.scan.derivatives import record_name, save, save_evidence
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.fitting import Stopped, fit_scan
from tvpatlak.scan.quality.process import Reporter

# How a scan can end without a map, which also names its log. The last is no fault of the scan's, as on a full disk.
FAILED, STOPPED, INTERRUPTED = FAILURES = "failed", "stopped", "interrupted"


@dataclass(frozen=True)
class Job:
    """What all scans of a run share. Paths among the options are relative to `cwd`."""

    root: Path
    out: Path
    cwd: Path
    settings: Settings
    glucose: Glucose
    report: bool
    command: str


def fit_participants(job: Job, scans: Sequence[Path], jobs: int, scheduler: str) -> None:
    """Fit every scan that is not up to date. Failures do not stop the others, and are raised together at the end."""
    glucose = job.glucose
    if not (scans := dynamic(scans)):
        raise InputError(f"{job.root} holds only static images. If they are the runs of one scan, give --join-runs.")
    if glucose.unit:
        resolve_unit(units.glucose, "", glucose.unit, "", "glucose_units", Notes())
    if glucose.table and job.settings.glucose:
        raise InputError("--glucose and --glucose-table each give plasma glucose. Keep one.")
    if glucose.table and "{" not in str(glucose.table) and not glucose.table.is_file():
        raise InputError(f"{glucose.table} is not a file. Check the path given to --glucose-table.")
    if scheduler:
        with workers.connect(scheduler):
            pass
    derivatives.describe_dataset(job.out, raw=job.root)
    tasks = [(pet, job) for pet in scans]
    failures = []
    with closing(workers.run(_attempt, tasks, jobs, scheduler, "processes")) as results:
        for done, pet in enumerate(scans, 1):
            with progress.step(f"Fitting scan {done} of {len(scans)}"):
                outcome, message = next(results)
            name = derivatives.source_name(pet)
            status = {"done": message, STOPPED: STOPPED}.get(outcome, "failed")
            print(f"[{done}/{len(scans)}] {name}: {status}", file=sys.stderr, flush=True)
            if outcome != "done":
                failures.append((outcome, f"  {name}: {message}"))
        next(results, None)  # lets the workers go
    if failures:
        kind = InputError if all(outcome != INTERRUPTED for outcome, _ in failures) else RunError
        raise kind("\n".join([f"{len(failures)} of {len(scans)} scans failed:", *sorted(line for _, line in failures)]))


def select(
    root: Path, out: Path, labels: Sequence[str], space: str | None, join_runs: bool = False
) -> tuple[Path, Path, list[Path]]:
    root, out = root.resolve(), out.resolve()
    scans = layout.scans(root, space)
    if join_runs:
        scans = list(dict.fromkeys(map(layout.as_joined, scans)))
    check_folder(out)
    if out == root:
        raise InputError(
            f"The output folder is the dataset itself. Choose another, such as {root / 'derivatives/tvpatlak'}."
        )
    subjects = {pet: pet.relative_to(root).parts[0].removeprefix("sub-") for pet in scans}
    wanted = [label.removeprefix("sub-") for label in labels]
    for label in wanted:
        if label not in subjects.values():
            raise InputError(
                f"{root} has no PET scan of participant '{label}'. {suggest(label, sorted({*subjects.values()}))}"
            )
    return root, out, [pet for pet in scans if not wanted or subjects[pet] in wanted]


def dynamic(scans: Sequence[Path]) -> list[Path]:
    """The scans, without any static images, which are named. One that cannot be opened fails later, on its own."""
    static = []
    for pet in scans:
        with suppress(InputError):
            if layout.runs(pet) == [pet] and open_image(pet).count == 1:
                static.append(pet)
                print(f"{derivatives.source_name(pet)} is a static image, and is skipped.", file=sys.stderr)
    return [pet for pet in scans if pet not in static]


def failure_log(pet: Path, out: Path, failure: str) -> Path:
    return out / "logs" / f"{derivatives.source_name(pet)}_{failure}.txt"


def record_path(pet: Path, root: Path, out: Path, relative: bool) -> Path:
    return out / pet.parent.relative_to(root) / record_name(derivatives.source_name(pet), relative)


def glucose_of(pet: Path, root: Path, glucose: Glucose, notes: Notes) -> float | None:
    """From the tables of the dataset, or of those that it was derived from."""
    return glucose.of(
        list(dict.fromkeys([root, *layout.Lineage.of(layout.runs(pet)[0]).roots])), layout.parse(pet)[0], notes
    )


def _attempt(pet: Path, job: Job) -> tuple[str, str]:
    """How it ended, and what there is to say."""
    try:
        message = _fit_one(pet, job)
    except ReportError as error:  # its maps are there, and count
        _clear_logs(pet, job.out)
        return INTERRUPTED, str(error)
    except Exception as error:  # one scan must not stop the rest
        message = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
        failure = INTERRUPTED
        if isinstance(error, InputError):
            failure = STOPPED if isinstance(error, Stopped) else FAILED
            _clear_logs(pet, job.out)
        shortened = portable.folder_remover([pet, job.out / "logs", job.cwd / "file", *job.settings.files])
        with suppress(OSError), writing(failure_log(pet, job.out, failure)) as partial:  # the disk may be full
            partial.write_text(printable(shortened(message)), encoding="utf-8")
        return failure, message
    _clear_logs(pet, job.out)
    return "done", message


def _clear_logs(pet: Path, out: Path) -> None:
    """Its own, and those of its runs or of their union, which it replaces."""
    for scan, failure in product({pet, *layout.runs(pet), layout.as_joined(pet)}, FAILURES):
        failure_log(scan, out, failure).unlink(missing_ok=True)


def _fit_one(pet: Path, job: Job) -> str:
    for run in layout.runs(pet):
        twins = sorted(path.name for path in run.parent.glob("*_pet.*") if layout.stem(path) == layout.stem(run))
        if len(twins) > 1:
            raise InputError(f"{run} exists in several forms: {' and '.join(twins)}. Keep one.")
    if "sub" not in layout.parse(pet)[0]:
        raise InputError(f"{pet} is not a BIDS name. Give it the form sub-<label>[_key-<value>]_pet.nii.gz.")
    settings = replace(job.settings, **{name: _own(value, pet, job.cwd) for name, value in vars(job.settings).items()})
    notes, lookup = Notes(), None
    if settings.glucose is None and not settings.relative:
        glucose = replace(job.glucose, table=_own(job.glucose.table, pet, job.cwd))
        settings = replace(settings, glucose=glucose_of(pet, job.root, glucose, notes))
        table = glucose.table and portable.relative(glucose.table, job.root)
        lookup = {"Column": glucose.column, "Units": glucose.unit, "Table": table}

    path = record_path(pet, job.root, job.out, settings.relative)
    record = derivatives.read_record(path)
    if record and record.get("GlucoseLookup") == lookup and _is_current(record, path, pet, settings, job):
        return "\n    warning: ".join(["up to date, skipped", *record["Warnings"]])
    with Reporter() if job.report else nullcontext() as reporter:
        index = "../" * len(path.parent.relative_to(job.out).parts) + "index.html"
        try:
            result = fit_scan(open_parts(layout.runs(pet)), settings, notes, for_a_command=True)
        except Stopped as stop:
            raise Stopped(
                stop.message, save_evidence(stop.evidence, path.parent, reporter, index) if reporter else ""
            ) from None
        result.provenance["GlucoseLookup"] = lookup
        warnings = result.notes.warnings
        save(result, path.parent, reporter, job.command, warnings.append, job.root, index)
    summary = str(result).removeprefix(f"{result.name}: ")
    lines = [summary, *(f"warning: {text}" for text in warnings), *result.notes.remarks, result.better_method]
    return "\n    ".join(filter(None, lines))


def _own(value: Any, pet: Path, cwd: Path) -> Any:
    """An option's value for one scan: its paths made absolute, with the scan's labels filled in."""
    if isinstance(value, list):
        return [_own(item, pet, cwd) for item in value]
    if not isinstance(value, Path):
        return value
    entities = layout.parse(pet)[0]
    names = {"subject": entities["sub"], "session": entities.get("ses", ""), "scan": derivatives.source_name(pet)}
    return normal(cwd / re.sub(r"\{(subject|session|scan)\}", lambda found: names[found[1]], str(value)))


def _is_current(record: derivatives.Record, path: Path, pet: Path, settings: Settings, job: Job) -> bool:
    return (
        record["SoftwareVersion"] == __version__
        and Settings().record() | record["Settings"] == portable.relative_settings(settings.record(), job.root)
        and record["Inputs"] == portable.relative_sums(derivatives.sources(layout.runs(pet), settings), job.root)
        and derivatives.is_whole(path, record)
        and (not job.report or any(name.endswith(".html") for name in record["Outputs"]))
    )
