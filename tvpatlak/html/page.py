"""What a notebook shows: prose, figures, tables, claims and choices.

Each call displays something readable in JupyterLab, and carries the same content as data for `render`, which numbers
it and resolves references. Write prose so that it reads well in both:

    Guo et al. 2009, or Guo et al. (2009)      cites the entry guo2009 of `references.toml`
    Equation 2.1                               links to the one with that tag
    [Chapter 5](05_results.py)                 opens that notebook, or goes to that chapter
    [Table](#tab-name), [Figure](#fig-name)    gain their numbers; in computed text only, not in a Markdown cell
"""

import base64
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from inspect import cleandoc
from itertools import groupby

import pandas as pd
from matplotlib.figure import Figure

from tvpatlak._shared.progress import is_batch
from tvpatlak._shared.text import inert, printable

MIME = "application/vnd.tvpatlak+json"
_FIGURES = r"[−+–]?|[−+]?\d[\d.,%×e−+ ()±/]*"
_captures: list[list[Mapping[str, object]]] = []


def literal(text: object) -> str:
    """A user's text, safe to put inside Markdown."""
    return re.sub(r"([^\w\s]|_)", lambda match: f"&#{ord(match[1])};", " ".join(printable(text).split()))


def listing(items: Iterable[object]) -> str:
    *first, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def counted(number: int, noun: str) -> str:
    return f"one {noun}" if number == 1 else f"{number} {noun}s"


def say(text: str, *, front: bool = False, kind: str = "text") -> None:
    """A paragraph with computed numbers. With `front`, the report shows it in its summary; a 'notice' stands out."""
    text = _minus(" ".join(text.split()))
    _emit({"text/markdown": text}, kind=kind, text=text, front=front)


def prose(markdown: str) -> None:
    """Headings and fixed paragraphs, for a page that no notebook stands behind."""
    _emit({"text/markdown": cleandoc(markdown)}, kind="prose", text=cleandoc(markdown))


def attachment(name: str, text: str) -> None:
    """A file beside the page."""
    _emit({}, kind="attachment", name=name, text=text)


def modules(paths: Iterable[str]) -> None:
    """Tells a command which of the user's modules to keep beside the page. It shows nothing."""
    _emit({}, kind="modules", files=list(paths))


def parameters(chapter: str, values: Mapping[str, object], departures: Mapping[str, str], notice: str) -> None:
    """Tells the page which chapter this is, and the values that it runs with. A notebook shows only the `notice`."""
    _emit({"text/markdown": notice}, kind="parameters", chapter=chapter, values=values, departures=departures)


def counterpart(in_the_paper: str, about: str, anchor: str) -> None:
    """Tells the report which of our tables or figures stands for one of the paper's. It shows nothing."""
    _emit({"text/markdown": ""}, kind="counterpart", in_the_paper=in_the_paper, about=about, target=anchor)


def answer(text: str) -> None:
    """The answer to a chapter's question, which ends it."""
    say(f"**Answer.** {text}", kind="answer")


def verdict(level: str, lines: list[str]) -> None:
    """Paragraphs that stand directly under the page's title. The `level` is 'sound', 'care' or 'stop'."""
    lines = list(map(_minus, lines))
    _emit({"text/markdown": "\n\n".join(lines)}, kind="verdict", level=level, lines=lines)


def warning(text: str) -> None:
    """Show a warning, given as plain text that may be a user's. A command also prints it."""
    _emit({"text/markdown": f"**Warning.** {literal(text)}"}, kind="warning", text=printable(text))


def source(code: str) -> None:
    _emit({"text/html": f"<pre>{escape(code)}</pre>"}, kind="source", text=code)


def figure(fig: Figure, name: str, caption: str, alt: str, *, front: bool = False, **more: object) -> None:
    png, width = _as_png(fig)
    content = {"kind": "figure", "name": name, "caption": _minus(caption), "alt": alt, "width": width, "front": front}
    display({"image/png": png, MIME: content | more}, raw=True, metadata={"image/png": {"width": width, "alt": alt}})
    _emit({"text/markdown": f"**Figure** `{name}`. {_minus(caption)}"}, kind="repeat")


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
    in_file: str = "",
    also: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    """Show a numbered table, whose CSV file holds `data`, or else `shown`.

    Args:
        formats: format specifications for floats, by column or for all.
        in_file: what the file holds beyond the table. It stands beside the link, which a notebook and a print lack.
        also: further CSV files, by name.
    """
    html = _html(shown, formats)
    files = {"csv": as_csv(shown if data is None else data), "in_file": in_file}
    others = {other: as_csv(values) for other, values in (also or {}).items()}
    _emit({"text/markdown": f"**Table** `{name}`. {_minus(caption)}"}, kind="repeat")
    _emit(
        {"text/html": html},
        kind="table",
        name=name,
        caption=_minus(caption),
        html=html,
        front=front,
        also=others,
        **files,
    )


def as_csv(table: pd.DataFrame) -> str:
    safe = table.map(lambda value: inert(value) if isinstance(value, str) else value)
    return safe.to_csv(index=False, float_format="%.6g", lineterminator="\n")


def _as_png(fig: Figure) -> tuple[str, int]:
    """The figure as a PNG file in base64, and the width in pixels at which to show it."""
    buffer = io.BytesIO()
    fig.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode(), round(100 * fig.get_figwidth())


def as_html(fig: Figure, alt: str) -> str:
    """The figure as an image element, for a widget in JupyterLab."""
    png, width = _as_png(fig)
    return f'<img src="data:image/png;base64,{png}" alt="{escape(alt)}" width="{width}" style="max-width: 100%">'


def as_pdf(fig: Figure) -> str:
    """The figure as a PDF file in base64. It has no date, so that two runs give the same bytes."""
    buffer = io.BytesIO()
    fig.savefig(buffer, format="pdf", dpi=300, metadata={"CreationDate": None, "Creator": None, "Producer": None})
    return base64.b64encode(buffer.getvalue()).decode()


def widget(html: str, instead: str) -> None:
    """Markup of our own making, which works on the page only. A notebook shows the Markdown `instead`."""
    _emit({"text/markdown": instead}, kind="widget", html=html)


def claim(
    rank: int,
    statement: str,
    paper: str,
    ours: str,
    checks: Iterable[object],
    see: str,
    mixed: str = "Holds in part",
    of_this_run: bool = False,
) -> None:
    """One of the paper's claims. It holds if all `checks` are true. If only some are, the verdict is `mixed`.

    A verdict `of_this_run` says so, since it does not judge the paper's own study.
    """
    passed = [bool(check) for check in checks]
    verdict = mixed if any(passed) else "Does not hold"
    if all(passed):
        verdict = "Holds"
    if of_this_run:
        verdict += " (in this run)"
    paper, ours = _minus(paper), _minus(ours)
    text = f"{statement}. **{verdict}.** Paper: {paper}. Here: {ours}."
    content = {"statement": statement, "paper": paper, "ours": ours, "verdict": verdict, "see": see}
    _emit({"text/markdown": text}, kind="claim", rank=rank, text=text, **content)


def choice(topic: str, made: str, basis: str) -> None:
    """A decision taken where the paper is silent. The report lists them all at the front."""
    _emit(
        {"text/markdown": f"*Our choice. {topic}:* {made} {basis}"}, kind="choice", topic=topic, made=made, basis=basis
    )


def _html(shown: pd.DataFrame, formats: str | Mapping[str, str]) -> str:
    """The table as HTML. Numbers are set to the right, and rows that repeat their first cell are grouped under it."""
    specs = [formats if isinstance(formats, str) else formats.get(column, "") for column in shown]
    body = [list(map(_cell, row, specs)) for row in shown.to_numpy(object)]
    classes = [""]
    for column in range(1, len(specs)):
        is_figures = all(re.fullmatch(_FIGURES, row[column]) for row in body)
        classes.append(' class="number"' if is_figures else "")

    def cells(tag: str, texts: Iterable[str], skipped: int = 0) -> str:
        return "".join(f"<{tag}{style}>{text}</{tag}>" for style, text in zip(classes[skipped:], texts, strict=True))

    rows = [f"<tr>{cells('td', row)}</tr>" for row in body]
    if len({row[0] for row in body}) < len(body):
        rows = []
        for name, group in groupby(body, key=lambda row: row[0]):
            first, *others = (cells("td", row[1:], skipped=1) for row in group)
            rows.append(f'<tr class="group"><td rowspan="{1 + len(others)}">{name}</td>{first}</tr>')
            rows += [f"<tr>{other}</tr>" for other in others]
    return f"<table><thead><tr>{cells('th', map(escape, shown))}</tr></thead>{''.join(rows)}</table>"


def _cell(value: object, spec: str) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        value = format(value, re.sub(r"^\+?", r"\g<0>z", spec or ".3g"))  # no negative zeros
    return escape(_minus(printable(value)))


def _minus(text: str) -> str:
    return re.sub(r"(?<![\w)#&;-])-(?=\d)", "−", re.sub(r"(?<=\de)-0?(?=\d)", "−", text))


def display(bundle: Mapping[str, object], **options: object) -> None:
    """Show output in the notebook, unless it is being captured."""
    if _captures:
        _captures[-1].append(bundle)
        return
    import IPython.display

    IPython.display.display(bundle, **options)


@contextmanager
def captured() -> Iterator[list[Mapping[str, object]]]:
    _captures.append([])
    try:
        yield _captures[-1]
    finally:
        _captures.pop()


def _emit(bundle: dict[str, str], **content: object) -> None:
    if text := bundle.get("text/markdown"):  # a notebook has no numbers and no anchors, so there things go by name
        text = re.sub(r"\[(Figure|Table)\]\(#\w+-(\w+)\)", r"\1 `\2`", text)
        bundle["text/markdown"] = re.sub(r"\[([^]]+)\]\(#[\w-]+\)", r"\1", text)
    if bundle or is_batch() or _captures:
        display({**bundle, MIME: content}, raw=True)
