"""Executed notebooks in, one self-contained HTML page out, with its figures and tables as files."""

import base64
import io
import logging
import platform
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from html import unescape
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import jinja2
from markdown_it import MarkdownIt
from markdown_it.token import Token
from markupsafe import Markup, escape
from math_core import LatexToMathML
from mdit_py_plugins.dollarmath import dollarmath_plugin
from PIL import Image
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from tvpatlak._shared.constants import __version__
from tvpatlak._shared.workers import LIBRARIES
from tvpatlak.html.page import MIME

if TYPE_CHECKING:
    from nbformat import NotebookNode

NOTEBOOK_TOOLS = ("matplotlib", "seaborn", "papermill", "jupytext")
REFERENCES = tomllib.loads(Path(__file__).with_name("references.toml").read_text(encoding="utf-8"))
CITATION = r"(?<!\[)\b([A-Z][a-z]+)(?:\s+et\s+al\.|\s+and\s+[A-Z][a-z]+)?\s+(?:(\d{4})|\((\d{4})\))"
CHAPTER_LINK = r"\[(?P<text>[^]]+)\]\(\d\d_(?P<name>\w+)\.py\)"

Block = dict[str, Any]  # an output of `page`, as parsed JSON
PAGE = Path(__file__).with_name("page.html")
MATH_FONT = Path(__file__).with_name("font") / "STIXTwoMath-Regular.ttf"


@dataclass
class Chapter:
    name: str
    number: str
    title: str = ""
    sections: list[tuple[str, Markup]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    download: tuple[str, str] | None = None  # the name and the text of a notebook file


class Document:
    """The content of notebooks named like `05_results`, or `scan` for one that stands alone.

    A `compact` page holds its figures as WebP, which is smaller than their PNG and takes time to make.
    """

    def __init__(self, notebooks: Mapping[str, "NotebookNode"], compact: bool = True) -> None:
        self.files: dict[str, bytes] = {}
        self.chapters: list[Chapter] = []
        self._numbers: dict[str, str] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._cited = {"guo2009"}  # every page comes of that paper
        self._markdown = _markdown(self._number)
        for stem, notebook in notebooks.items():
            number, _, name = stem.rpartition("_")
            self.chapters.append(Chapter(name, number.lstrip("0")))
            self._numbers[name] = self.chapters[-1].number
            for cell in notebook.cells:
                self.chapters[-1].blocks += (
                    self._prose(cell.source) if cell.cell_type == "markdown" else self._code(cell)
                )
        if compact:
            figures = self.blocks("figure")
            with ThreadPoolExecutor() as pool:
                compacted = pool.map(_webp, [self.files[block["file"]] for block in figures])
            for block, webp in zip(figures, compacted, strict=True):
                block |= {"format": "webp", "base64": base64.b64encode(webp).decode()}

    @classmethod
    def of_outputs(cls, name: str, shown: Sequence[Mapping[str, object]]) -> "Document":
        """A document made of what `page.captured` collected, with no notebook behind it."""
        cell = SimpleNamespace(cell_type="code", source="", metadata={}, outputs=[{"data": one} for one in shown])
        notebook: Any = SimpleNamespace(cells=[cell])
        return cls({name: notebook}, compact=False)

    def blocks(self, kind: str) -> list[Block]:
        return [block for chapter in self.chapters for block in chapter.blocks if block["kind"] == kind]

    def add_prose(self, markdown: str) -> None:
        """Add this Markdown at the end of the last chapter."""
        self.chapters[-1].blocks += self._prose(markdown)

    def html(
        self,
        parameters: Mapping[str, object],
        *,
        complete: bool = True,
        notices: Sequence[str] = (),
        layout: Path = PAGE,
        **more: object,
    ) -> str:
        """The page. Unless it is `complete`, loose references become text.

        `notices` stand under its title. `layout` is a template that extends ours, and is given `more`.
        """
        loader = jinja2.FileSystemLoader([layout.parent, PAGE.parent])
        environment = jinja2.Environment(loader=loader, autoescape=True)
        environment.filters["md"] = lambda text: Markup(self._markdown.renderInline(self._linked(text)))
        environment.filters["base64"] = lambda text: base64.b64encode(text.encode()).decode()
        page = environment.get_template(layout.name).render(
            **more,
            chapters=self.chapters,
            front=[block for chapter in self.chapters for block in chapter.blocks if block.get("front")],
            references=REFERENCES,
            cited=self._cited,  # which grows while the text before the references is rendered
            parameters=parameters,
            notices=notices,
            versions={"tvpatlak": __version__, "Python": platform.python_version()}
            | {n: version(n) for n in (*LIBRARIES, *NOTEBOOK_TOOLS)},
            code_style=Markup(HtmlFormatter(style="friendly").get_style_defs(".highlight")),
        )
        anchors = set(re.findall(r' id="([^"]+)"', page))

        def resolve(link: re.Match[str]) -> str:
            anchor, text = link.groups()
            if anchor not in anchors:
                if complete:
                    raise LookupError(f"A notebook refers to #{anchor}, which no notebook defines.")
                return f"{text} (in the full report)"
            number = self._numbers.get(anchor) if text in ("Figure", "Table", "Equation", "Chapter") else None
            return f'<a href="#{anchor}">{text}&nbsp;{number}</a>' if number else link[0]

        page = re.sub(r'<a href="#([^"]+)">(.*?)</a>', resolve, page, flags=re.DOTALL)
        font = _math_font(page)
        face = f'@font-face {{ font-family: "Report Math"; src: url(data:font/woff2;base64,{font}); }}'
        return page.replace("/* math font */", face if font else "", 1)

    def _linked(self, text: str) -> str:
        """Markdown as it reads in a notebook, with its chapters, equations and citations made links within the page."""

        def cite(found: re.Match[str]) -> str:
            key = f"{found[1].lower()}{found[2] or found[3]}"
            return f"[{found[0]}](#ref-{key})" if key in REFERENCES else found[0]

        text = re.sub(CITATION, cite, text)
        text = re.sub(CHAPTER_LINK, r"[\g<text>](#\g<name>)", text)
        text = re.sub(r"Equation\s+(\d+\.\d+)", r"[Equation](#eq-\1)", text)
        self._cited.update(re.findall(r"#ref-(\w+)", text))
        return text

    def _number(self, anchor: str) -> str:
        if anchor in self._numbers:
            raise LookupError(f"Two items are named {anchor}.")
        key = (self.chapters[-1].number, anchor.split("-")[0])
        self._counts[key] += 1
        self._numbers[anchor] = f"{key[0]}.{self._counts[key]}".lstrip(".")
        return self._numbers[anchor]

    def _prose(self, source: str) -> list[Block]:
        chapter = self.chapters[-1]

        def heading(match: re.Match[str]) -> str:
            level, text = int(match[1]), Markup(match[2])
            if level == 1:
                chapter.title = text
                return ""
            if level > 2:
                return match[0].replace(f"h{level}>", f"h{level + 1}>") if chapter.number else match[0]
            anchor = f"{chapter.name}-{len(chapter.sections) + 1}"
            chapter.sections.append((anchor, text))
            if not chapter.number:
                return f'<h2 id="{anchor}">{text}</h2>'
            return f'<h3 id="{anchor}"><span>{chapter.number}.{len(chapter.sections)}</span> {text}</h3>'

        html = self._markdown.render(self._linked(source))
        return [{"kind": "html", "html": Markup(re.sub(r"<h(\d)>(.*?)</h\d>", heading, html))}]

    def _code(self, cell: "NotebookNode") -> list[Block]:
        if "injected-parameters" in cell.metadata.get("tags", []):
            return []  # paths of the machine that ran it; the footer has the parameters
        code = Markup(highlight(cell.source, PythonLexer(), HtmlFormatter()))
        previous = [block for block in self.chapters[-1].blocks if _stays_in_chapter(block)][-1:]
        blocks: list[Block] = []
        if previous and previous[0]["kind"] == "code":
            previous[0]["html"] += code
        elif cell.source:
            blocks.append({"kind": "code", "html": code})
        for output in getattr(cell, "outputs", []):
            data = output.get("data", {})
            block = dict(data.get(MIME, {}))
            text = output.get("text") if output.get("name") == "stdout" else data.get("text/plain")
            if block.get("kind") == "figure":
                png = base64.b64decode(data["image/png"])
                image = Image.open(io.BytesIO(png))
                block |= self._file(block, "fig", f"figures/{block['name']}.png", png) | {"format": "png"}
                if "pdf" in block:
                    self.files[f"figures/{block['name']}.pdf"] = base64.b64decode(block.pop("pdf"))
                block["height"] = round(block["width"] * image.height / image.width)
            elif block.get("kind") == "table":
                csv = block["csv"].encode()
                block |= self._file(block, "tab", f"tables/{block['name']}.csv", csv)
                block["html"] = Markup(block["html"])
                self.files |= {f"tables/{name}.csv": text.encode() for name, text in block.get("also", {}).items()}
            elif block.get("kind") == "prose":
                (block,) = self._prose(block["text"])
            elif block.get("kind") == "attachment":
                self.files[block["name"]] = block["text"].encode(errors="replace")
            elif block.get("kind") == "source":
                block = {"kind": "html", "html": Markup(highlight(block["text"], PythonLexer(), HtmlFormatter()))}
            elif text and not block:
                block = {"kind": "html", "html": Markup("<pre>%s</pre>") % escape(text)}
            if block and block["kind"] != "repeat":
                blocks.append(block)
        return blocks

    def _file(self, block: Block, prefix: str, path: str, content: bytes) -> dict[str, str]:
        self.files[path] = content
        encoded = base64.b64encode(content).decode()
        anchor = f"{prefix}-{block['name']}"
        return {
            "anchor": anchor,
            "number": "" if block["front"] else self._number(anchor),
            "file": path,
            "base64": encoded,
        }


def _webp(png: bytes) -> bytes:
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").save(buffer, "WEBP", lossless=True, quality=30, method=2)
    return buffer.getvalue()


def _stays_in_chapter(block: Block) -> bool:
    for_the_front = ("claim", "claims_caption", "choice", "counterpart", "parameters")
    return not block.get("front") and block["kind"] not in for_the_front


def _markdown(number: Callable[[str], str]) -> MarkdownIt:
    """A parser that escapes raw HTML. An equation is numbered if it has a `\\tag`."""
    latex = LatexToMathML(fancy_error=False)

    def inline(_: object, tokens: list[Token], index: int, *rest: object) -> str:
        return latex.convert_with_local_state(tokens[index].content, displaystyle=False)

    def block(_: object, tokens: list[Token], index: int, *rest: object) -> str:
        formula, _, tag = tokens[index].content.partition(r"\tag{")
        label = tag.strip("} \n")
        math = f'<div class="scroll">{latex.convert_with_local_state(formula, displaystyle=True)}</div>'
        if not label:
            return f'<div class="equation">{math}</div>'
        anchor = f"eq-{label}"
        return f'<div class="equation" id="{anchor}">{math}<span>({number(anchor)})</span></div>'

    parser = MarkdownIt("commonmark", {"html": False}).enable("table").use(dollarmath_plugin, allow_labels=False)
    for rule, function in (("math_inline", inline), ("math_block", block)):
        parser.add_render_rule(rule, function)
    return parser


def _math_font(page: str) -> str:
    """The glyphs of STIX Two Math (SIL Open Font License) that the page uses, as base64 WOFF2; empty if none."""
    maths = "".join(re.findall(r"<math.*?</math>", page, flags=re.DOTALL))
    if not maths:
        return ""
    from fontTools import subset

    characters = set(map(ord, unescape(re.sub(r"<[^>]*>", "", maths)) + "√"))
    italics = [*range(0x1D434, 0x1D468), 0x210E, *range(0x1D6E2, 0x1D71C)]  # browsers swap these in for letters
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    options = subset.Options(flavor="woff2", layout_features=["ssty", "dtls", "flac"], name_IDs=["*"], hinting=False)
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=[*characters, *italics])
    buffer = io.BytesIO()
    with subset.load_font(str(MATH_FONT), options) as font:
        subsetter.subset(font)
        subset.save_font(font, buffer, options)
    return base64.b64encode(buffer.getvalue()).decode()
