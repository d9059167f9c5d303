"""JupyterLab on copies of the notebooks, so that nothing that is tried there can change a command."""

import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import jupytext
from nbformat import NotebookNode

from tvpatlak._shared.atomic import check_folder, writing
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.text import as_typed
from tvpatlak.report import NOTEBOOKS

SETTINGS = Path(__file__).with_name("lab_settings")  # they open .py files as notebooks, in this server only
RECORD = ".tvpatlak-copies.json"  # for each copy, the sum of the cells that it was made with
PAIRED = {"formats": "ipynb,py:percent", "notebook_metadata_filter": "kernelspec,jupytext"}  # the .ipynb keeps outputs


def open_lab(folder: Path, options: Sequence[str]) -> None:
    """This process becomes JupyterLab, which gets the `options`."""
    if not find_spec("jupyterlab"):
        raise InputError(
            "JupyterLab is not installed. Install tvpatlak with its 'lab' extra, or run: "
            + as_typed(sys.executable, "-m", "pip", "install", "jupyterlab")
        )
    if folder.resolve() == NOTEBOOKS.resolve():
        print("These are the notebooks that the commands run. What you save changes their pages.", file=sys.stderr)
    else:
        for sentence in copy_notebooks(folder):
            print(sentence, file=sys.stderr)
    print(f"Paths in the notebooks count from {folder.absolute()}.", file=sys.stderr, flush=True)

    environment = dict(os.environ)
    ahead = {"JUPYTER_CONFIG_PATH": SETTINGS, "JUPYTER_PATH": SETTINGS, "PATH": Path(sys.executable).parent}
    for name, first in ahead.items():
        environment[name] = os.pathsep.join(filter(None, [str(first), environment.get(name)]))
    command = [sys.executable, "-P", "-m", "jupyterlab", str(folder.absolute()), *options]
    if os.name != "posix":
        sys.exit(subprocess.call(command, env=environment))
    os.execve(sys.executable, command, environment)


def copy_notebooks(folder: Path) -> list[str]:
    """Copy those that are missing, and renew those that nobody has edited. Returns what the user should know."""
    check_folder(folder)
    record, sentences = {}, []
    with suppress(OSError, ValueError, TypeError):
        record = dict(json.loads((folder / RECORD).read_bytes()))
    for source in sorted(NOTEBOOKS.glob("*.py")):
        ours, copy = jupytext.read(source), folder / source.name
        if source.name in record and not copy.exists():
            sentences += _set_aside(copy.with_suffix(".ipynb"), record[source.name])
        theirs = {_sum_of(path) for path in (copy, copy.with_suffix(".ipynb")) if path.exists()}
        if copy.exists() and theirs == {_sum(ours)}:
            record[source.name] = _sum(ours)
        elif theirs <= {record.get(source.name)}:
            ours.metadata["jupytext"] = PAIRED
            with writing(copy) as partial:
                partial.write_text(jupytext.writes(ours, "py:percent"), encoding="utf-8")
            copy.with_suffix(".ipynb").unlink(missing_ok=True)  # its outputs are those of the older cells
            record[source.name] = _sum(ours)
        elif source.name not in record:
            sentences.append(f"{copy.with_suffix('')} is your own, and stays. Rename it to get our {source.name}.")
        elif record[source.name] != _sum(ours):
            sentences.append(
                f"Our {source.name} is newer than your edited copy, which stays. Rename its .py and .ipynb files to "
                f"get ours."
            )
    with writing(folder / RECORD) as partial:
        partial.write_text(json.dumps(record, indent=2))
    return sentences


def _set_aside(outputs: Path, unedited: str) -> list[str]:
    """A deleted copy leaves the notebook with its outputs behind. Any edits in that are kept under another name."""
    if not outputs.exists() or _sum_of(outputs) == unedited:
        return []
    free = next(path for n in count(1) if not (path := outputs.with_stem(f"{outputs.stem}-edited-{n}")).exists())
    outputs.rename(free)
    return [f"{outputs.with_suffix('.py')} was deleted, and is copied again. Your edits are kept in {free.name}."]


def _sum_of(path: Path) -> str:
    try:
        return _sum(jupytext.read(path))
    except Exception:  # whatever it is, it is not our copy
        return ""


def _sum(notebook: NotebookNode) -> str:
    """A checksum of the notebook's cells alone, since JupyterLab rewrites the rest and adds an empty last cell."""
    cells = [cell.source.strip() for cell in notebook.cells if cell.source.strip()]
    return hashlib.sha256(json.dumps(cells).encode()).hexdigest()
