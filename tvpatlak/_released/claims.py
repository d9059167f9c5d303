"""The paper's claims in words, as the released results chapter took them from the package."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from tvpatlak.report import figures, page
from tvpatlak.simulation.claims import MOST_STEPS, Claim, as_published
from tvpatlak.simulation.protocol import INFERRED_UNIT

_ENTRIES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
CLAIMS = {key: Claim(**entry) for key, entry in _ENTRIES.items()}
DEPENDS = "Depends on the scanner, which the paper does not describe"


def figure(evidence: pd.DataFrame, voting: pd.Index) -> Figure:
    return figures.claims(CLAIMS, evidence, voting)


def verdicts(evidence: pd.DataFrame, slices: list[str]) -> dict[str, bool]:
    """State each claim from its numbers in every setting, of which the first is this run. Which hold in all?

    `slices` names the settings that change the anatomy, and the others change the scanner. A claim on the printed α
    counts as holding if it does in the unit that we infer.
    """
    holding = {}
    for rank, (key, claim) in enumerate(CLAIMS.items()):
        readings = claim.readings(key)
        if not evidence.columns.isin(readings.values()).any():
            continue
        holds = pd.DataFrame({unit: claim.holds(evidence[name]) for unit, name in readings.items()})
        findings = {unit: _in_words(claim.finding, name, evidence.iloc[0]) for unit, name in readings.items()}
        ours = ". ".join(f"In {unit} {text}" if unit else text for unit, text in findings.items())
        paper = _in_words(claim.published or claim.finding, key, as_published())
        page.claim(rank, claim.statement, paper, ours, holds.stack(), claim.see, _mixed_verdict(holds, slices))
        holding[key] = bool(holds[INFERRED_UNIT if claim.by_unit else ""].all())
    return holding


def tests(evidence: pd.DataFrame, caption: str) -> None:
    """Each claim's number in this run, its range over all settings, and the range in which the claim holds."""
    rows = []
    for key, claim in CLAIMS.items():
        for unit, name in claim.readings(key).items():
            if name in evidence:
                values = evidence[name].dropna()
                own, low, high = (format(one, claim.digits) for one in (values.iloc[0], values.min(), values.max()))
                rows.append((claim.measure, unit, claim.test, own, low, high))
    columns = ["What is measured", "α read in", "It holds if", "This run", "Lowest", "Highest"]
    page.table(pd.DataFrame(rows, columns=columns), "tests", caption)


def _in_words(template: str, name: str, numbers: Mapping[str, float]) -> str:
    fields = {part: numbers.get(f"{name} {part}") for part in ("wins", "own", "rival", "limit")}
    value = numbers.get(name, 0)
    return template.format(value=value, steps=f"{value:.0f}" + " or more" * int(value >= MOST_STEPS), **fields)


def _mixed_verdict(holds: pd.DataFrame, slices: list[str]) -> str:
    """The verdict on a claim that holds in some of these settings and units, and not in others."""
    if INFERRED_UNIT in holds:
        holds = holds[[INFERRED_UNIT]]
        if holds[INFERRED_UNIT].nunique() == 1:
            return f"{'Holds' if holds.iloc[0, 0] else 'Does not hold'} if activity was in {INFERRED_UNIT}, as we infer"
    return DEPENDS if holds.drop(slices, errors="ignore").nunique().max() > 1 else "Depends on the slice"
