import re

import numpy as np
import openpyxl
import pytest

from tvpatlak import InputError
from tvpatlak.io.label_names import read_label_names
from tvpatlak.io.notes import Notes
from tvpatlak.io.tables.table import read_table
from tvpatlak.io.tables.text import read_text


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(
        tmp_path / "t.csv", lambda heading: re.match("time|value|", heading.lower())[0], ["time", "value"], "Add them."
    )
    return np.column_stack([table.numbers("time"), table.numbers("value")]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "time,value\n0.5,1234.5\n2,-3\n",
        "time;value\r\n0,5;1.234,5\r\n2;−3\r\n;\r\n",
        'sep=,\nTime,Value\n0.5,"1,234.5"\n2,-3',
        "Time and value, subject 1\n\nVALUE\tTIME\n(kBq)\t(min)\n1 234,5\t0,5\n\n-3\t2\n",
        "# time (min)   value [kBq]\n0.5  1.2345e3\n2    -3\n",
        "time\tvalue µ\r0.5\t1234.5\r2\t-3".encode("cp1252"),
        "time, min;value, kBq/mL\n0,5;1234,5\n2,0;-3,0\n",
        "Study X, site 2, scanner B\nSubject 7, visit 1, FDG\nA, B, C\ntime\tvalue\n0.5\t1234.5\n2\t-3",
        "time\tvalue\n0.5\t1234.5\n2\t-3".encode("utf-16"),
        "time\tvalue\n0.5\t1234.5\n2\t-3".encode("utf-16-be"),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == [[0.5, 1234.5], [2, -3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of values"),
        ("a,b\n1,2", "not understood: 'a', 'b'"),
        ("time,value\n", "no rows"),
        ("time,value\n0,5,1,5", "line 2 has 4 values"),
        ("time;value\n1;1.234\n2;2.345", "line 2: '1.234'.*thousands"),
        ("time\tvalue\n1\t1,234", "thousands"),
        ("time,value\n1,2\n2,oops", "line 3: 'oops'"),
        ("time\tvalue\n900\t1\n1.200\t2", "line 3: '1.200'.*thousands"),
        ("time,value\n#DIV/0!,2\n2,3", "line 2: '#DIV/0!'"),
        ("time,value,value 2\n1,2,3", "two columns"),
        (b"PK\x03\x04junk", "xlsx"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("text", ["name,plasma (µCi/mL)\n0,海马\n", "a\tb\n" + ".\t*\n?\t%\n" * 9, "1"])
def test_short_or_odd_text_is_decoded_as_written(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "t.csv") == text


def test_label_names_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Atlas"], [], ["Name", "Index"], ["Großhirn", 3], ["NA", 4.0]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read_label_names(tmp_path / "t.xlsx", Notes()) == {3: "Großhirn", 4: "NA"}


@pytest.mark.parametrize(("encoding", "warnings"), [("utf-8", 0), ("utf-16", 0), ("cp1252", 1)])
def test_label_names_stay_as_written_and_a_guessed_encoding_is_said(tmp_path, encoding, warnings):
    (tmp_path / "t.tsv").write_text("index\tname\n1\tGroßhirn²\n2\t\n", encoding=encoding)
    assert read_label_names(tmp_path / "t.tsv", notes := Notes()) == {1: "Großhirn²"}
    assert len(notes.warnings) == warnings
