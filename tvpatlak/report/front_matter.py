"""The report's page, from its executed chapters. `tvpatlak report` and `tvpatlak collect` both make it here."""

from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd
from nbformat import NotebookNode

from tvpatlak.html.render import Document
from tvpatlak.report import stated
from tvpatlak.report.chapters import ORDER, PARTS, part_of
from tvpatlak.report.downloads import offered_chapter
from tvpatlak.report.origin import repository

LAYOUT = Path(__file__).with_name("report.html")


def report_of(
    executed: Mapping[str, NotebookNode], sources: Mapping[str, NotebookNode], given: Collection[str], out: Path
) -> tuple[str, dict[str, bytes]]:
    """The page for the folder `out`, and its files.

    Args:
        executed: the chapters with their outputs, by names such as `05_results`.
        sources: the same with their `lab-only` cells, to be offered for download.
        given: the names of the parameters that the user gave.
    """
    executed = dict(sorted(executed.items()))
    values = {stem: stated.values_of(notebook) for stem, notebook in executed.items()}
    is_quick = any(own.get("quick") for own in values.values())
    document = Document(executed, compact=not is_quick)
    for chapter, stem in zip(document.chapters, executed, strict=True):
        chapter.download = (f"{stem}.ipynb", offered_chapter(sources[stem], values[stem]))
        if text := stated.not_taken_by(stem, executed, given):
            chapter.blocks.insert(0, {"kind": "notice", "text": text})
    html = report_page(
        document,
        stated.merged(values),
        complete={stem[:2] for stem in executed} >= {*ORDER},
        notices=stated.notices(executed, given),
        benchmark="benchmark.html" if (out / "benchmark.html").is_file() else "",
    )
    return html, document.files


def report_page(
    document: Document,
    parameters: Mapping[str, object],
    *,
    complete: bool,
    notices: Collection[str] = (),
    benchmark: str = "",
) -> str:
    """The chapters, with the paper's claims and our choices before them. The claims also join the document's files."""
    claims = sorted(document.blocks("claim"), key=lambda claim: claim["rank"])
    claims_csv = ""
    if claims:
        claims_csv = pd.DataFrame(claims)[["statement", "paper", "ours", "verdict"]].to_csv(index=False)
        document.files["tables/claims.csv"] = claims_csv.encode()
    counterparts = sorted(document.blocks("counterpart"), key=lambda one: one["in_the_paper"])
    return document.html(
        parameters,
        complete=complete,
        notices=list(notices),
        layout=LAYOUT,
        claims=claims,
        claims_csv=claims_csv,
        claims_caption=" ".join(block["text"] for block in document.blocks("claims_caption")),
        choices=document.blocks("choice"),
        counterparts=counterparts,
        parts=PARTS,
        part_of=part_of,
        benchmark=benchmark,
        repository=repository(),
    )
