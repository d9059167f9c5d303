"""What a page states of its parameters: the values that its notebooks ran with, and no others."""

from collections.abc import Collection, Mapping
from typing import Any

from nbformat import NotebookNode

from tvpatlak.experiment.sweep import label
from tvpatlak.html import page
from tvpatlak.report import this_run
from tvpatlak.report.chapters import part_of
from tvpatlak.report.parameter_cells import WHERE_IT_RAN, assigned, written
from tvpatlak.report.parameter_file import relative

Notebooks = Mapping[str, NotebookNode]  # by names such as 05_results
QUICK = (
    "**This is a quick build,** with coarser searches than the text says. Any chapter of Part II has coarser voxels "
    "and reconstructions too. Its numbers are rough."
)


def blocks_of(notebook: NotebookNode) -> list[dict[str, Any]]:
    """All that it showed through `page`."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.data[page.MIME] for output in outputs if page.MIME in output.get("data", {})]


def record_of(notebook: NotebookNode) -> dict[str, Any]:
    """What one of our chapters said of itself as it began; empty for any other notebook."""
    return next((block for block in blocks_of(notebook) if block["kind"] == "parameters"), {})


def values_of(notebook: NotebookNode) -> dict[str, Any]:
    """Its parameters. What a chapter recorded as it ran goes before its cells, which may have been edited since."""
    values = written(notebook) | record_of(notebook).get("values", {})
    return {name: values[name] for name in assigned(notebook) if name in values and name not in WHERE_IT_RAN}


def shown(values: Mapping[str, Any]) -> dict[str, Any]:
    """As a page's footer has them: short, with no absolute path, and without those that are empty."""
    found = {name: value for name, value in relative(dict(values), None).items() if value not in ("", None, {})}
    if isinstance(found.get("frame_seconds"), list):
        found["frame_seconds"] = label(tuple(found["frame_seconds"]))
    if isinstance(found.get("plasma"), list):
        found["plasma"] = f"{len(found['plasma'][0])} samples"
    return found


def merged(by_chapter: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The values of all chapters. Where they differ, the first chapter's is followed by the others."""
    chapters: dict[str, dict[str, list[str]]] = {}  # by name, and then by value
    for stem, values in by_chapter.items():
        own = shown(values)
        for name in values:
            chapters.setdefault(name, {}).setdefault(str(own.get(name, "the default")), []).append(stem)
    found = {}
    for name, by_value in chapters.items():
        first, *others = by_value
        if others:
            found[name] = f"{first} ({'; '.join(f'{value} in {_named(by_value[value])}' for value in others)})"
        elif first != "the default":
            found[name] = first
    return found


def notices(executed: Notebooks, given: Collection[str]) -> list[str]:
    """What a reader must know of the run before anything else, in Markdown."""
    values = {stem: values_of(notebook) for stem, notebook in executed.items()}
    found = [QUICK] if any(own.get("quick") for own in values.values()) else []
    found.append(" ".join(filter(None, [this_run.notice(_departures(executed)), *_not_taken(executed, given)])))

    of_the_paper = [own for stem, own in values.items() if part_of(stem[:2]) == "paper"]
    names = dict.fromkeys(name for own in of_the_paper for name in own)
    if unlike := [name for name in names if len({repr(own[name]) for own in of_the_paper if name in own}) > 1]:
        found.append(
            f"**The chapters of Part I did not all run with the same {_listed(unlike)},** so what one says of another "
            "may not hold. The foot of the page has the values of each."
        )
    return list(filter(None, found))


def not_taken_by(stem: str, executed: Notebooks, given: Collection[str]) -> str:
    """For a chapter of Part II, a sentence that names the parameters that were set, and that it lacks."""
    lacking = _lacking(stem, executed, given)
    return f"This chapter cannot take {_listed(lacking)}, and keeps its own settings." if lacking else ""


def _departures(executed: Notebooks) -> dict[str, str]:
    found: dict[str, str] = {}
    for notebook in executed.values():
        own = record_of(notebook).get("departures", {})
        found |= {name: words for name, words in own.items() if name in assigned(notebook)}
    return found


def _lacking(stem: str, executed: Notebooks, given: Collection[str]) -> tuple[str, ...]:
    if part_of(stem[:2]) == "paper":
        return ()
    changed = {*given, *_departures(executed)} - {*WHERE_IT_RAN}
    return tuple(sorted(changed - assigned(executed[stem]).keys()))


def _not_taken(executed: Notebooks, given: Collection[str]) -> list[str]:
    stems_by_lack: dict[tuple[str, ...], list[str]] = {}
    for stem in executed:
        stems_by_lack.setdefault(_lacking(stem, executed, given), []).append(stem)
    found = [f"{_named(stems)} cannot take {_listed(names)}." for names, stems in stems_by_lack.items() if names]
    taken = {name for notebook in executed.values() for name in assigned(notebook)}
    if not found and (unused := sorted({*given} - taken - {*WHERE_IT_RAN, "quick"})):
        found.append(f"No chapter on this page uses {_listed(unused)}.")
    return found


def _named(stems: Collection[str]) -> str:
    return f"Chapter{'s' * (len(stems) > 1)} {page.listing(stem[:2].lstrip('0') for stem in stems)}"


def _listed(names: Collection[str]) -> str:
    return page.listing(f"`{name}`" for name in names)
