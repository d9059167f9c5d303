"""The `tvpatlak` command: arguments in, one call out. Exit status 0 is done, 2 bad input, 1 anything else."""

import argparse
import atexit
import ctypes
import gc
import io
import os
import shlex
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from tvpatlak._shared import progress
from tvpatlak._shared.atomic import handling
from tvpatlak._shared.constants import __version__
from tvpatlak._shared.errors import InputError, RunError
from tvpatlak._shared.messages import flag
from tvpatlak._shared.options import Range
from tvpatlak._shared.text import as_typed
from tvpatlak.scan.commands import add_commands
from tvpatlak.scan.fit.settings import ABOUT

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h: bytes kept at hand, and the largest block of them


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="tvpatlak", description="Total-variation Patlak imaging for dynamic FDG-PET.")
    main.add_argument("--version", action="version", version=f"tvpatlak {__version__}")
    commands = main.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], None], text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(run.__name__.lstrip("_"), help=text, description=text, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    bids = add_commands(command)
    example = command(_example, "write a small simulated PET-BIDS dataset")
    example.add_argument("folder", type=Path, metavar="DIR")
    example.add_argument("--patients", metavar="N", help="write N controls and N patients, in place of three subjects")

    report = command(_report, "reproduce Guo et al. (2009) as an HTML report")
    report.add_argument("--quick", action="store_true", help="a rough first look at every chapter")
    report.add_argument(
        "--only", action="append", default=[], metavar="CHAPTER", help="such as results, or a part: paper or beyond"
    )
    experiment = command(_experiment, "compare methods, yours too, on your own protocol, as an HTML page")
    experiment.add_argument("--out", type=Path, required=True, metavar="DIR")

    experiment.add_argument("--keep-scans", action="store_true", help="save them in DIR/scans, as a PET-BIDS dataset")
    lab = command(_lab, "open JupyterLab on copies of the notebooks")
    lab.usage = "tvpatlak lab [DIR] [OPTION OF JUPYTERLAB]..."
    lab.add_argument("folder", type=Path, nargs="?", default=Path("work"), metavar="DIR", help="default: work")

    collect = command(
        _collect, "write the pages, tables and figures of notebooks that have run, and one report of the chapters"
    )
    collect.add_argument("notebooks", type=Path, nargs="+", metavar="NOTEBOOK", help="an .ipynb file with its outputs")
    collect.add_argument("--out", type=Path, required=True, metavar="DIR", help="each notebook gets a folder in it")

    for sub in (report, experiment):
        sub.add_argument("-f", type=Path, action="append", default=[], metavar="FILE", help="parameters, in YAML")
        sub.add_argument(
            "-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="set a parameter, such as seed"
        )
        sub.add_argument("--keep-notebooks", action="store_true", help="save the executed notebooks in DIR/notebooks")
    for sub in (report, command(_benchmark, "time the solver beside its peers")):
        sub.add_argument("--out", type=Path, default=Path("reports"), metavar="DIR", help="default: reports")
    for sub in (report, experiment, bids):
        sub.add_argument("--jobs", metavar="N", help="parallel workers (default: one per core)")
        sub.add_argument("--scheduler", default="", metavar="ADDRESS", help="do the work on this Dask cluster")
    return main


# Each command imports what it needs only when it runs, so that help comes at once.


def _example(args: argparse.Namespace) -> None:
    patients = 0 if args.patients is None else int(Range(2, 500, whole=True).parse("--patients", args.patients))
    with progress.step("Simulating scans"):
        from tvpatlak.simulation.example import commands_to_try, write_example

        write_example(args.folder, patients)
    commands = [as_typed("tvpatlak", *words) for words in commands_to_try(args.folder, patients)]
    print(f"Wrote {args.folder}. Try:", *commands, sep="\n  ")


def _group(args: argparse.Namespace) -> None:
    with progress.step("Loading libraries"):
        from tvpatlak.group.level import summarise

    if given := [flag(name) for name in ABOUT if getattr(args, name)]:
        print(f"The group level fits nothing, and does not use {', '.join(given)}.", file=sys.stderr)
    if len(set(args.compare)) > 1:
        raise InputError("--compare takes one column. Run the group level for each, and keep its results in between.")
    selection = (args.participant_label, args.space, args.join_runs)
    compare, references = next(iter(args.compare), ""), list(dict.fromkeys(args.reference))
    print(summarise(args.root, args.out, *selection, compare=compare, references=references))


def _report(args: argparse.Namespace) -> None:
    from tvpatlak.report.build import build_report

    print(build_report(args.out, _parameters(args), args.only, args.keep_notebooks))


def _experiment(args: argparse.Namespace) -> None:
    from tvpatlak.report.build import build_experiment

    folder = args.f[-1].absolute().parent if args.f else Path.cwd()
    print(build_experiment(args.out, _parameters(args), folder, args.keep_notebooks, args.keep_scans))


def _collect(args: argparse.Namespace) -> None:
    from tvpatlak.report.collect import collect

    print(*collect(args.notebooks, args.out), sep="\n")


def _parameters(args: argparse.Namespace) -> dict[str, object]:
    """Files first, then -p, then the flags. The later wins."""
    from tvpatlak.report.parameter_file import read_parameters, read_value

    given = {name: value for path in args.f for name, value in read_parameters(path).items()}
    given |= {name: read_value(name, text) for name, text in args.p}
    return given | {name: value for name in ("quick", "jobs", "scheduler") if (value := getattr(args, name, None))}


def _lab(args: argparse.Namespace) -> None:
    from tvpatlak.report.lab import open_lab

    open_lab(args.folder, args.passed_on)


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    """The options of `lab` are JupyterLab's, from the first one on."""
    options = [place for place, word in enumerate(argv) if word.startswith("-") and word not in ("-h", "--help")]
    own = options[0] if options and argv[0] == "lab" else len(argv)
    args = parser().parse_args(argv[:own], argparse.Namespace(passed_on=argv[own:]))
    if getattr(args, "level", "") == "group":
        args.run = _group
    return args


def _benchmark(args: argparse.Namespace) -> None:
    from tvpatlak.report.build import build_benchmark

    print(build_benchmark(args.out))


def _tune_for_a_fit() -> None:
    """Its matrices are small, so threads of the algebra would only hold up its own. And it reuses what it frees."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_TRIM_THRESHOLD, 2**28)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        argv = sys.argv[1:]
        # The process is ours. Searching the libraries for garbage would take a fifth of a short fit's time.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        if argv[:1] == ["fit"]:
            _tune_for_a_fit()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A path is printed as the bytes that it is, or with escapes if the encoding lacks a letter of it.
        sys.stdout.reconfigure(errors="surrogateescape" if sys.stdout.encoding == "utf-8" else "backslashreplace")
    args = _parsed(argv)
    args.command = shlex.join(["tvpatlak", *argv])
    try:
        # SIGTERM unwinds the run as Ctrl-C does, which stops its workers and kernels and removes partial files.
        with handling([signal.SIGTERM], signal.default_int_handler), progress.shown():
            args.run(args)
    except (InputError, RunError, OSError, MemoryError) as error:
        nameless = "out of memory. Give a smaller --mask, or fewer --jobs." if isinstance(error, MemoryError) else None
        print(f"tvpatlak: {str(error) or nameless or type(error).__name__}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\ntvpatlak: interrupted. Finished work is kept; run the same command to go on.", file=sys.stderr)
        return 1
    return 0
