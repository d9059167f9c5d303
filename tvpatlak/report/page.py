"""What a notebook shows: prose, figures, tables, claims and choices.

Each call displays something readable in JupyterLab, and carries the same content as data for `render`, which numbers
it and resolves references. In Markdown, `[Figure](#fig-name)`, `[Table](#tab-name)`, `[Equation](#eq-name)` and
`[Chapter](#name)` gain their numbers, and `[Guo et al. 2009](#ref-guo2009)` cites an entry of `references.toml`.
"""

import base64
import io
import re
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from tvpatlak.io.text import inert, printable

MIME = "application/vnd.tvpatlak+json"


def literal(text: object) -> str:
    """A user's text, safe to put inside Markdown."""
    return re.sub(r"([^\w\s]|_)", lambda match: f"&#{ord(match[1])};", " ".join(printable(text).split()))


def listing(items: Iterable[object], empty: str = "none") -> str:
    *first, last = [str(item) for item in items] or [empty]
    return f"{', '.join(first)} and {last}" if first else last


def say(text: str, *, front: bool = False, kind: str = "text") -> None:
    """A paragraph with computed numbers. With `front`, the report shows it in its summary; a 'notice' stands out."""
    text = _minus(" ".join(text.split()))
    _emit({"text/markdown": text}, kind=kind, text=text, front=front)


def figure(fig: Figure, name: str, caption: str, alt: str, *, front: bool = False, **more: object) -> None:
    buffer = io.BytesIO()
    fig.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    png, width = base64.b64encode(buffer.getvalue()).decode(), round(100 * fig.get_figwidth())
    content = {"kind": "figure", "name": name, "caption": _minus(caption), "alt": alt, "width": width, "front": front}
    display({"image/png": png, MIME: content | more}, raw=True, metadata={"image/png": {"width": width, "alt": alt}})
    _emit({"text/markdown": caption}, kind="repeat")


def slider(fig: Figure, show: Callable[[int], str], count: int, start: int, name: str, caption: str, alt: str) -> None:
    """A figure that the page can step through. `show` draws one of its `count` states, and returns a label for it."""
    fig.draw_without_rendering()
    fig.set_layout_engine("none")  # nothing may jump between states
    states = []
    for index in range(count):
        label, buffer = show(index), io.BytesIO()
        fig.savefig(buffer, format="webp", dpi=130, pil_kwargs={"lossless": True, "quality": 30, "method": 2})
        states.append({"label": label, "image": base64.b64encode(buffer.getvalue()).decode()})
    show(start)
    figure(fig, name, caption, alt, states=states, start=start)


def table(
    shown: pd.DataFrame,
    name: str,
    caption: str,
    formats: str | Mapping[str, str] = "",
    data: pd.DataFrame | None = None,
    *,
    front: bool = False,
) -> None:
    """`formats` are format specifications for floats, by column or for all. The CSV file holds `data`, or `shown`."""

    def cell(column: str, value: Any) -> str:
        if pd.isna(value):
            return "–"
        spec = formats if isinstance(formats, str) else formats.get(column, "")
        spec = re.sub(r"^\+?", r"\g<0>z", spec or ".3g")  # no negative zeros
        return escape(_minus(format(value, spec) if isinstance(value, float) else printable(value)))

    figures = r"[−+–]?$|[−+]?\d[\d.,%×e−+ ()±/]*$"
    body = [[cell(column, value) for column, value in zip(shown, row, strict=True)] for row in shown.to_numpy(object)]
    align = [' class="number"' * all(re.match(figures, row[i]) for row in body) for i in range(shown.shape[1])]
    align[0] = ""
    grouped = len({row[0] for row in body}) < len(body)
    rows = [f"<thead><tr>{''.join(f'<th{a}>{escape(c)}</th>' for a, c in zip(align, shown, strict=True))}</tr></thead>"]
    for previous, row in zip([[""], *body], body, strict=False):
        repeated = grouped and row[0] == previous[0]
        cells = "".join(f"<td{a}>{c}</td>" for a, c in zip(align, ["" if repeated else row[0], *row[1:]], strict=True))
        rows.append(f'<tr class="group">{cells}</tr>' if grouped and not repeated else f"<tr>{cells}</tr>")
    html = f"<table>{''.join(rows)}</table>"
    stored = (shown if data is None else data).map(lambda value: inert(value) if isinstance(value, str) else value)
    csv = stored.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    _emit({"text/markdown": caption}, kind="repeat")
    _emit({"text/html": html}, kind="table", name=name, caption=_minus(caption), html=html, csv=csv, front=front)


def viewer(data: Mapping[str, object]) -> None:
    """Slices to scroll through, on the page only. `report.viewer` makes the data."""
    _emit({"text/markdown": "*The saved report has a slice viewer here.*"}, kind="viewer", data=data)


def claim(
    rank: int, statement: str, paper: str, ours: str, checks: Iterable[object], see: str, mixed: str = "Holds in part"
) -> None:
    """One of the paper's claims. It holds if all `checks` are true. If only some are, the verdict is `mixed`."""
    passed = [bool(check) for check in checks]
    verdict = mixed if any(passed) else "Does not hold"
    if all(passed):
        verdict = "Holds"
    paper, ours = _minus(paper), _minus(ours)
    text = f"**{statement}: {verdict.lower()}.** Paper: {paper}. Here: {ours}."
    content = {"statement": statement, "paper": paper, "ours": ours, "verdict": verdict, "see": see}
    _emit({"text/markdown": text}, kind="claim", rank=rank, text=text, **content)


def choice(topic: str, made: str, basis: str) -> None:
    """A decision taken where the paper is silent. The report lists them all at the front."""
    _emit(
        {"text/markdown": f"*Our choice. {topic}:* {made} {basis}"}, kind="choice", topic=topic, made=made, basis=basis
    )


def _minus(text: str) -> str:
    return re.sub(r"(?<![\w)#&;-])-(?=\d)", "−", re.sub(r"(?<=\de)-0?(?=\d)", "−", text))


def _emit(bundle: dict[str, str], **content: Any) -> None:
    display({**bundle, MIME: content}, raw=True)
