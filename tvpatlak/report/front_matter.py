"""What the report's page has around its chapters: the paper's claims, our choices, and where to get the software."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from tvpatlak.html.render import Document
from tvpatlak.report.chapters import PARTS, part_of
from tvpatlak.report.origin import repository

LAYOUT = Path(__file__).with_name("report.html")


def report_page(document: Document, parameters: Mapping[str, object], *, complete: bool, benchmark: str = "") -> str:
    """The page. The table of claims also joins the document's files.

    `benchmark` is the address of the benchmark's page, if there is one to link to.
    """
    claims = sorted(document.blocks("claim"), key=lambda claim: claim["rank"])
    claims_csv = ""
    if claims:
        claims_csv = pd.DataFrame(claims)[["statement", "paper", "ours", "verdict"]].to_csv(index=False)
        document.files["tables/claims.csv"] = claims_csv.encode()
    return document.html(
        parameters,
        complete=complete,
        layout=LAYOUT,
        claims=claims,
        claims_csv=claims_csv,
        choices=document.blocks("choice"),
        parts=PARTS,
        part_of=part_of,
        benchmark=benchmark,
        repository=repository(),
    )
