"""Which scans of a study are fitted and up to date, and why any other is left out."""

import argparse
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from tvpatlak._shared import progress
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.fileset import locked
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.text import normal
from tvpatlak.io import layout
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.glucose import Glucose
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import FILE, ReadOptions
from tvpatlak.io.sidecar import read_sidecars
from tvpatlak.scan import derivatives, portable
from tvpatlak.scan.derivatives import Record
from tvpatlak.scan.fit.settings import ABOUT, Settings
from tvpatlak.scan.participants import (
    FAILED,
    FAILURES,
    INTERRUPTED,
    STOPPED,
    dynamic,
    failure_log,
    glucose_of,
    record_path,
)


@dataclass(frozen=True)
class Entry:
    """A scan with its record and the link to its report, or with the `problem` for which it is left out.

    A `caveat` is about a scan that is kept.
    """

    pet: Path
    problem: str = ""
    record: Record = field(default_factory=dict)
    link: str = ""
    caveat: str = ""

    @cached_property
    def name(self) -> str:
        return derivatives.source_name(self.pet)

    @cached_property
    def entities(self) -> dict[str, str]:
        return layout.parse(self.pet)[0]

    @property
    def warnings(self) -> list[str]:
        return [*self.record.get("Warnings", []), *filter(None, [self.caveat])]

    @property
    def is_overruled(self) -> bool:
        return bool(self.record.get("Overruled"))

    @property
    def is_marked(self) -> bool:
        """It is left out, or kept in spite of a warning or a stop."""
        return bool(self.problem or self.warnings or self.is_overruled)

    @cached_property
    def acquisition(self) -> Acquisition:
        """What its sidecars say."""
        with suppress(InputError):
            return read_sidecars(layout.runs(self.pet)[0], "", ReadOptions())
        return Acquisition("")

    @property
    def tracer(self) -> str:
        """Empty if the sidecars are silent."""
        return "FDG" if self.acquisition.is_fdg else self.acquisition.tracer or ""


def entries_of(scans: list[Path], root: Path, out: Path, in_any_space: bool) -> list[Entry]:
    scans = dynamic(_as_fitted(scans, root, out, in_any_space))
    with progress.step("Checking that each scan is up to date"):
        return [_entry(pet, root, out) for pet in scans]


def _as_fitted(scans: list[Path], root: Path, out: Path, in_any_space: bool) -> list[Path]:
    """The scans, each replaced by its joined runs or other versions if it is those that were fitted."""

    def fitted(pet: Path) -> float:
        """When it was; 0 if never."""
        paths = [failure_log(pet, out, failure) for failure in FAILURES]
        paths += [record_path(pet, root, out, relative) for relative in (False, True)]
        return max((path.stat().st_mtime for path in paths if path.exists()), default=0)

    found = []
    for pet in scans:
        versions = layout.versions(pet) if in_any_space else []
        own, *others = (max(one, layout.as_joined(one), key=fitted) for one in [pet, *versions])
        found += [own] if fitted(own) else list(filter(fitted, others)) or [pet]
    return list(dict.fromkeys(found))


def _entry(pet: Path, root: Path, out: Path) -> Entry:
    name, logs = derivatives.source_name(pet), {failure: failure_log(pet, out, failure) for failure in FAILURES}
    said = {failure: " ".join(log.read_text(encoding="utf-8").split()) for failure, log in logs.items() if log.exists()}
    paths = [record_path(pet, root, out, relative) for relative in (False, True)]
    if STOPPED in said:
        pages = [
            paths[0].with_name(derivatives.output_name(name, relative, derivatives.STOP_PAGE))
            for relative in (False, True)
        ]
        return Entry(pet, f"Stopped: {said[STOPPED]}", link=_link([page for page in pages if page.exists()], out))
    if FAILED in said:
        return Entry(pet, f"Failed: {said[FAILED]}")
    path = max(paths, key=lambda path: path.stat().st_mtime if path.exists() else 0)
    with locked(path.parent):
        record = derivatives.read_record(path)
        if not record:
            killed = any(path.parent.glob(f"{name}_model-*_INCOMPLETE.txt"))
            if INTERRUPTED in said:
                return Entry(pet, f"Failed: {said[INTERRUPTED]}")
            return Entry(pet, "Its run was killed while saving." if killed else "Not fitted.")
        if not derivatives.is_whole(path, record):
            return Entry(pet, "Its outputs are incomplete or were changed.")
    try:
        changed, missing = _changed_inputs(pet, root, record)
    except InputError as error:
        cause = portable.folder_remover([pet])(str(error))
        return Entry(pet, f"Its inputs have changed since it was fitted, and cannot be read. {cause}")
    if changed:
        return Entry(pet, f"Its inputs have changed since it was fitted: {', '.join(changed[:5])}. Fit it again.")
    caveats = [f"Its inputs {', '.join(missing[:5])} are gone, so a change cannot be ruled out."] if missing else []
    if INTERRUPTED in said:
        caveats.append(f"Its last run broke off ({said[INTERRUPTED]}), so its values are those of the run before.")
    pages = [path.with_name(key) for key in record["Outputs"] if key.endswith(".html")]
    return Entry(pet, record=record, link=_link(pages, out), caveat=" ".join(caveats))


def _link(pages: Sequence[Path], out: Path) -> str:
    return quote(pages[0].relative_to(out).as_posix(), errors="surrogateescape") if pages else ""


def _changed_inputs(pet: Path, root: Path, record: Record) -> tuple[list[str], list[str]]:
    """The names of inputs that differ or are new, and of those that are gone."""
    # Records before 0.6 have absolute paths. The dataset may have moved since, with all that lay in it or beside it.
    ending = layout.runs(pet)[0].relative_to(root).parts
    was = next((Path(key) for key in record["Inputs"] if Path(key).parts[-len(ending) :] == ending), pet)
    old_root = was.parents[len(ending) - 1]

    def moved(path: str) -> Path:
        if not Path(path).is_absolute():
            return normal(root / path)
        for old, new in zip((old_root, *old_root.parents), (root, *root.parents), strict=False):
            if Path(path).is_relative_to(old) and (old == old_root or (new / Path(path).relative_to(old)).exists()):
                return new / Path(path).relative_to(old)
        return Path(path)

    options = dict(record["Settings"]) | (
        {"method": "patlak", "method_settings": None} if "OwnMethod" in record else {}
    )
    for name, value in options.items():
        if ABOUT[name].value_name == FILE and value:
            options[name] = [moved(item) for item in value] if isinstance(value, list) else moved(value)
    now = derivatives.sources(layout.runs(pet), Settings.of(options))
    then = {str(moved(key)): value for key, value in record["Inputs"].items()}
    now |= derivatives.digests(Path(key) for key in then.keys() - now.keys())
    changed = [Path(key).name for key, value in now.items() if value and value != then.get(key)]
    missing = [Path(key).name for key, value in then.items() if value and not now[key]]

    if lookup := _glucose_lookup(record):
        table = moved(lookup["Table"]) if lookup["Table"] else None
        if glucose_of(pet, root, Glucose(lookup["Column"], lookup["Units"], table), Notes()) != options["glucose"]:
            changed.append("plasma glucose")
    return changed, missing


def _glucose_lookup(record: Record) -> dict[str, str] | None:
    """How glucose was found in tables; None if it was not. Records of version 0.1 tell only by their command."""
    if "GlucoseLookup" in record:
        return record["GlucoseLookup"]
    command = shlex.split(record["CommandLine"])
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("--glucose", "--glucose-column", "--glucose-units"):
        parser.add_argument(name)
    flags = parser.parse_known_args(command)[0]
    if command[1:2] != ["bids"] or flags.glucose or record["Settings"]["relative"]:
        return None
    return {"Column": flags.glucose_column, "Units": flags.glucose_units, "Table": ""}
