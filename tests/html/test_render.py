import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tvpatlak.html import page
from tvpatlak.html.render import Document
from tvpatlak.report.front_matter import report_page


@pytest.fixture
def cell(monkeypatch):
    """A code cell that collects what `page` displays."""
    cell = new_code_cell("pass")
    monkeypatch.setattr(page, "display", lambda data, **_: cell.outputs.append(new_output("display_data", data)))
    return cell


def html(*cells, complete=True):
    return report_page(Document({"03_x": new_notebook(cells=list(cells))}), {}, complete=complete)


def test_items_are_numbered_and_references_resolved(cell):
    page.table(pd.DataFrame({"a": [-0.5]}), "t", "Caption.")
    text = html(
        new_markdown_cell("# X\n[Table](#tab-t), Equation 3.2\n\n$$ a \\tag{3.1} $$\n\n$$ \\frac{b}{2} \\tag{3.2} $$"),
        cell,
    )
    assert "Table&nbsp;3.1" in text
    assert "Equation&nbsp;3.2" in text
    assert "<mfrac>" in text
    assert "−0.5" in text


def test_prose_that_reads_well_in_a_notebook_gains_its_links():
    prose = (
        "# X\nBy Equation 3.1, [Chapter 3](03_x.py) and Shepp and\nVardi (1982); not Nobody 1982.\n\n$$ a \\tag{3.1} $$"
    )
    text = html(new_markdown_cell(prose))
    assert '<a href="#eq-3.1">Equation&nbsp;3.1</a>' in text
    assert '<a href="#x">Chapter 3</a>' in text
    assert '<a href="#ref-shepp1982">Shepp and\nVardi (1982)</a>; not Nobody 1982' in text
    assert 'id="ref-shepp1982"' in text
    assert 'id="ref-rudin1992"' not in text


def test_a_notebook_names_figures_and_tables_and_links_to_none():
    with page.captured() as shown:
        page.say("See [Table](#tab-t_star) and [the plot](#fig-input).")
    assert shown[0]["text/markdown"] == "See Table `t_star` and the plot."


def test_a_loose_reference_fails_a_complete_build():
    prose = new_markdown_cell("[Figure](#fig-none)")
    with pytest.raises(LookupError, match="fig-none"):
        html(prose)
    assert "#fig-none" not in html(prose, complete=False)


def test_users_text_stays_text(cell):
    name = "<b>a</b> $x$ *y* [z](#q)"
    page.say(page.literal(name))
    page.table(pd.DataFrame({name: [name]}), "t", page.literal(name))
    assert html(cell).count("&lt;b&gt;a&lt;/b&gt; $x$ *y* [z](#q)") == 4


@pytest.mark.parametrize(("checks", "verdict"), [([1, 1], "Holds"), ([1, 0], "Holds in part"), ([0], "Does not hold")])
def test_verdicts_follow_their_checks(cell, checks, verdict):
    page.claim(1, "It works", "yes", "perhaps", checks, "here")
    assert f">{verdict}</span>" in html(cell)


def test_a_verdict_keeps_its_unit_in_a_notebook():
    with page.captured() as shown:
        page.claim(1, "It works", "yes", "perhaps", [True, False], "here", "Holds in µCi/mL")
    assert "Holds in µCi/mL" in shown[0]["text/markdown"]
