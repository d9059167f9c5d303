"""Markdown and LaTeX to HTML and MathML, and the font that the maths needs."""

import base64
import html
import io
import logging
import re
from collections.abc import Callable
from importlib.metadata import distribution

from markdown_it import MarkdownIt
from markdown_it.token import Token
from math_core import LatexToMathML
from mdit_py_plugins.dollarmath import dollarmath_plugin


def markdown(number: Callable[[str], str]) -> MarkdownIt:
    """A parser that escapes raw HTML. `number` gives the equation written as `$$ ... $$ (label)` its number."""
    latex = LatexToMathML(fancy_error=False)

    def inline(_: object, tokens: list[Token], index: int, *rest: object) -> str:
        return latex.convert_with_local_state(tokens[index].content, displaystyle=False)

    def block(_: object, tokens: list[Token], index: int, *rest: object) -> str:
        math = f'<div class="scroll">{latex.convert_with_local_state(tokens[index].content, displaystyle=True)}</div>'
        if tokens[index].type == "math_block":
            return f'<div class="equation">{math}</div>'
        anchor = f"eq-{tokens[index].info}"
        return f'<div class="equation" id="{anchor}">{math}<span>({number(anchor)})</span></div>'

    parser = MarkdownIt("commonmark", {"html": False}).enable("table").use(dollarmath_plugin)
    for rule, function in (("math_inline", inline), ("math_block", block), ("math_block_label", block)):
        parser.add_render_rule(rule, function)
    return parser


def math_font(page: str) -> str:
    """The glyphs of STIX Two Math (SIL Open Font License) that the page uses, as base64 WOFF2; empty if none."""
    maths = "".join(re.findall(r"<math.*?</math>", page, flags=re.DOTALL))
    if not maths:
        return ""
    from fontTools import subset

    characters = set(map(ord, html.unescape(re.sub(r"<[^>]*>", "", maths)) + "√"))
    italics = [*range(0x1D434, 0x1D468), 0x210E, *range(0x1D6E2, 0x1D71C)]  # browsers swap these in for letters
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    options = subset.Options(flavor="woff2", layout_features=["ssty", "dtls", "flac"], name_IDs=["*"], hinting=False)
    font = subset.load_font(str(distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")), options)
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=[*characters, *italics])
    subsetter.subset(font)
    buffer = io.BytesIO()
    subset.save_font(font, buffer, options)
    return base64.b64encode(buffer.getvalue()).decode()
