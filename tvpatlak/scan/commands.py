"""The commands `fit` and `bids`, without its group level.

Each imports what it needs only once its options are checked, so that help and refusals come at once.
"""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from tvpatlak._shared import progress
from tvpatlak._shared.atomic import check_folder
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import flag
from tvpatlak._shared.options import Range
from tvpatlak.scan.fit.settings import ABOUT, Settings
from tvpatlak.scan.quality.process import Reporter


def add_commands(command: Callable[..., argparse.ArgumentParser]) -> argparse.ArgumentParser:
    """`command` makes one from its function and its help. Returns `bids`, which can use workers."""
    fit = command(_fit, "map Ki in one dynamic scan")
    pet = "4D image or Enhanced PET file, or a folder of DICOM files or of 3D frames; several are the parts of one scan"
    fit.add_argument("pet", type=Path, nargs="+", metavar="PET", help=pet)
    fit.add_argument("--out", type=Path, required=True, metavar="DIR")

    bids = command(_bids, "map every scan of a PET-BIDS dataset; a FILE may hold {subject}, {session} and {scan}")
    bids.add_argument("root", type=Path, metavar="BIDS_DIR")
    bids.add_argument("out", type=Path, metavar="OUT_DIR")
    bids.add_argument("level", choices=("participant", "group"))
    bids.add_argument(
        "--participant-label", "--participant_label", nargs="+", action="extend", default=[], metavar="LABEL"
    )
    bids.add_argument("--join-runs", action="store_true", help="the runs of a session are the parts of one scan")
    bids.add_argument("--glucose-units", metavar="UNIT", help="mmol/L or mg/dL, if the tables do not say")
    bids.add_argument("--glucose-table", type=Path, metavar="FILE", help="default: the dataset's own tables")
    bids.add_argument("--space", metavar="NAME", help="of a derivative's images (default: native, else T1w)")
    bids.add_argument("--glucose-column", metavar="NAME|none", help="default: the one whose name has 'glucose'")
    group = bids.add_argument_group("the group level")
    for name, value, text in (
        ("--compare", "COLUMN", "of participants.tsv: compare its groups"),
        ("--reference", "NAME", "a region by which to divide every other; several are merged"),
    ):
        group.add_argument(name, action="append", default=[], metavar=value, help=text)

    for sub in (fit, bids):
        sub.add_argument("--no-report", action="store_true", help="leave out the quality report")
        _add_settings(sub)
    return bids


def _add_settings(sub: argparse.ArgumentParser) -> None:
    groups = {}
    for name, about in ABOUT.items():
        if about.group not in groups:
            groups[about.group] = sub.add_argument_group(about.group)
        default = getattr(Settings, name)
        text = f"{about.help} (default: {default})" if default else about.help
        if about.accepts is bool:
            switch: Any = argparse.BooleanOptionalAction if default is None else "store_true"
            groups[about.group].add_argument(flag(name), help=text, action=switch)
        else:
            action = "append" if name in ("blood", "accept") else "store"
            groups[about.group].add_argument(flag(name), help=text, action=action, metavar=about.shown)


def _fit(args: argparse.Namespace) -> None:
    settings = Settings.of({name: getattr(args, name) for name in ABOUT})
    check_folder(args.out)
    with nullcontext() if args.no_report else Reporter() as reporter:
        with progress.step("Loading libraries"):
            _load_nibabel()
            from tvpatlak.io.image import open_parts
            from tvpatlak.scan.derivatives import save, save_evidence
            from tvpatlak.scan.fitting import Stopped, fit_scan

        with progress.step("Opening the image"):
            images = open_parts(args.pet)
        try:
            result = fit_scan(images, settings, for_a_command=True)
        except Stopped as stop:
            raise InputError(
                stop.message, save_evidence(stop.evidence, args.out, reporter) if reporter else ""
            ) from None
        for warning in result.notes.warnings:
            _warn(warning)
        print(result, *result.notes.remarks, sep="\n", file=sys.stderr)
        with ThreadPoolExecutor(1) as scoring:
            if not reporter:  # the scores are worked out while the maps are written, unless the report asks for them
                scoring.submit(getattr, result, "better_method")
            path = save(result, args.out, reporter, args.command, _warn)
        advice = result.better_method
        if advice:
            print(advice, file=sys.stderr)
        print(path)


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _load_nibabel() -> None:
    """It would load pydicom and every decoder, for a kind of NIfTI extension that we never read."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import_module("nibabel")
        finally:
            del sys.modules["pydicom"]


def _bids(args: argparse.Namespace) -> None:
    settings = Settings.of({name: getattr(args, name) for name in ABOUT})
    jobs = int(Range(0, 1024, whole=True).parse("--jobs", args.jobs or 0))

    with progress.step("Loading libraries"):
        from tvpatlak.io.glucose import Glucose
        from tvpatlak.scan.participants import Job, fit_participants, select

    if args.compare or args.reference:
        print("--compare and --reference belong to the group level, and are not used here.", file=sys.stderr)
    root, out, scans = select(args.root, args.out, args.participant_label, args.space, args.join_runs)
    if settings.glucose and (args.glucose_column or args.glucose_units):
        _warn("--glucose-column and --glucose-units have no effect, because --glucose is given. Leave them out.")
    glucose = Glucose(args.glucose_column, args.glucose_units, args.glucose_table)
    job = Job(root, out, Path.cwd(), settings, glucose, not args.no_report, args.command)
    fit_participants(job, scans, jobs, args.scheduler)
