"""Other programs' tables, and those that people type, give the true Ki with no warning."""

import datetime
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

from tvpatlak.io.tables import units


def rows(*columns, separator="\t"):
    cells = [[cell if isinstance(cell, str) else f"{cell:.8g}" for cell in column] for column in columns]
    return "".join(separator.join(row) + "\n" for row in zip(*cells, strict=True))


def clock(seconds):
    return [f"{t // 3600 % 24:02d}:{t // 60 % 60:02d}:{t % 60:02d}" for t in seconds]


def tables(scan):
    """Each file's name, its text, and the options that it needs."""
    t, c, end, means = scan.time, scan.plasma, scan.start + scan.duration, scan.regressors()[1]
    parent, pad = 1 - t / 9000, [""] * (len(t) - 2)
    head = "time (s)\tplasma (kBq/mL)"
    yield "a.tac", "start[seconds]\tend[Bq/cc]\tplasma\n" + rows(scan.start, end, 1e3 * means), {}
    text = "start[minutes]\tend[kBq/cc]\tcortex\tcarotid\n" + rows(scan.start / 60, end / 60, 2 * means, means)
    yield "two.tac", text, {"blood_column": "carotid"}
    text = "sample-time[minutes]\tplasma[kBq/cc]\tsample-time[seconds]\tparent-fraction[1/1]\n"
    yield "a.crv", text + rows(t / 60, c / parent, [1800, 3600, *pad], [0.8, 0.6, *pad]), {}
    yield "r.csv", "t (s),whole blood (kBq/mL),blood/plasma ratio\n" + rows(t, 0.8 * c, 0 * t + 0.8, separator=","), {}
    text = "DFT plasma\nab12 .\nkBq/mL .\nTimes (min) .\n" + rows(scan.start / 60, end / 60, means, separator=" ")
    yield "a.dft", text + "# isotope := F-18\n", {}
    yield "b.dft", "DFT\tplasma\nab12\t.\nBq/ml\t.\nTime (sec)\t.\n" + rows(t, 1e3 * c), {}
    yield "a.dat", "# timeunit := sec\n# unit := nCi/mL\n# 7 1000\n" + rows(t, c / 0.037, separator="  "), {}
    yield "bare.txt", rows(t / 60, c, separator=";"), {"blood_units": "kBq/mL", "blood_time_units": "min"}
    yield "w.txt", "time (s)   arterial plasma (kBq/mL)\n" + rows(t, c, separator="    "), {}
    yield "m.csv", "Time (mm:ss),Plasma (kBq/mL)\n" + rows([f"{s // 60}:{s % 60:02d}" for s in t], c, separator=","), {}
    yield "e.tsv", "Time\tPlasma (kBq/mL)\n" + rows(clock(t), c), {}
    yield "c.tsv", "Time\tPlasma (kBq/mL)\n" + rows(clock(t + 85_000), c), {"time_zero": "23:36:40"}
    yield "i.tsv", "Injection: 10:00:00\nClock\tPlasma (kBq/mL)\n" + rows(clock(t + 36_000), c), {}
    yield "k.tsv", "Clock\tTime (s)\tTime (min)\tPlasma (kBq/mL)\n" + rows(clock(t + 999), t, t / 60, c), {}
    yield "s.tsv", f"{head}\n{rows(t, c)}Mean\t3.2\nTotal AUC\t999\nSumme\t77\n", {}
    yield "d.tsv", f"note\t{head}\n" + rows(["mean of 2"] * 9 + [""] * (len(t) - 9), t, c), {}
    yield "z.tsv", "Zeit (s)\tPlasma (k Bq/mL)\tParent compound\n" + rows(t, c, ["FDG"] * len(t)), {}
    yield "j.tsv", "Time after injection start (s)\tPlasma (kBq/mL)\n" + rows(t, c), {}
    yield "g.tsv", "time (s)\tplasma (Bq/g)\n" + rows(t, 1e3 * c / 1.025), {}
    yield "u.tsv", "time in seconds\tplasma in kilobecquerels per millilitre\n" + rows(t, c), {}
    yield "n.tsv", f"{head}\twhole blood\tblood 2\n" + rows(t, c, 0.9 * c, ["?"] * len(t)), {}
    yield "p.tsv", f"{head}\tUnchanged (%)\n" + rows(t, c / parent, [f"{100 * p:.6g}%" for p in parent]), {}
    yield "q.tsv", f"{head}\tnote\n" + rows(t, c, ["", '"tube 5', *pad[:-1], 'tube 9"']), {}
    yield "q2.tsv", f"{head}\tnote\n" + rows(t, c, ['"two\nlines"', '"tube 5', *pad]), {}


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "upper", "lower"])
def test_blood_tables(scan, form):
    scan.write()
    for name, text, options in tables(scan):
        text = {"upper": text.upper(), "lower": text.lower()}.get(form, text)
        (scan.root / name).write_text(text, encoding=form if "utf" in form else "cp1252", newline="\r\n")
        print(name)
        scan.check(blood=scan.root / name, method="patlak", rel=0.004, **options)


def test_bloodstream_and_a_file_of_ratios(scan):
    parent = 1 - scan.write().time / 9000
    columns = {"plasma_radioactivity": scan.plasma / parent, "metabolite_parent_fraction": parent, "AIF": scan.plasma}
    scan.check(blood=scan.table("sub-01_inputfunction.tsv", time=scan.time, **columns), blood_units="kBq/mL")
    whole = scan.table("w.crv", **{"sample-time[seconds]": scan.time, "whole-blood[kBq/cc]": scan.plasma / 1.2})
    ratio = scan.table("r.crv", **{"sample-time[minutes]": [0, 60], "plasma-fraction[1/1]": [1.2, 1.2]})
    scan.check(blood=[whole, ratio])


def test_frame_tables(scan, refused):
    start, end, count = scan.start, scan.start + scan.duration, len(scan.start)
    scan.write(scan.data(half_life=109.77), FrameTimesStart=None, ImageDecayCorrected=False)
    for name, text, options in [
        ("a.acqtimes", f"# start, end\n{count} # Number of acquisitions\n" + rows(start, end), {}),
        ("a.sif", f"1/2/2020 10:00:00 {count} 4 1 ab12 F-18\n" + rows(start, end, end, end, separator=" "), {}),
        ("a.tac", "start[seconds]\tend[kBq/cc]\tcortex\n" + rows(start, end, end), {}),
        ("ends.txt", rows(start, end), {"frame_units": "s"}),
        ("durations.txt", "# Time units: min\n" + rows(start / 60, scan.duration / 60), {}),
        ("clock.csv", "start\tend\n" + rows(clock(start + 86_000), clock(end + 86_000)), {"time_zero": "23:53:20"}),
    ]:
        (scan.root / name).write_text(text)
        scan.check(frames=scan.root / name, **options)
    (scan.root / "cut.sif").write_text(f"1/2/2020 10:00:00 {count} 2 1\n" + rows(start[1:], end[1:], separator=" "))
    refused("cut.sif", "announces 22 frames", flags=["--frames", scan.root / "cut.sif"])


def test_ambiguous_times_are_refused(scan, refused):
    for text, words in [
        ("Time\tPlasma (kBq/mL)\n0:10\t1\n1:30\t2\n", "minutes or hours"),
        ("Clock\tPlasma (kBq/mL)\n09:10\t1\n09:30\t2\n", "--time-zero"),
        ("Time (s)\tTime (min)\tPlasma (kBq/mL)\n0\t1\t1\n60\t2\t2\n", "they differ"),
        ("Aika (min)\tKokoveri (kBq/mL)\n0\t1\n60\t2\n", "does not have the columns"),
        ("0\t1\n60\t2\n", "needs a unit"),
    ]:
        (scan.write().root / "lab.tsv").write_text(text)
        refused("lab.tsv", words, flags=["--blood", scan.root / "lab.tsv"])


def workbook(scan, columns, formats=()):
    book = openpyxl.Workbook()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    for letter, style in dict(formats).items():
        for cell in book.active[letter][1:]:
            cell.number_format = style
    book.save(scan.root / "lab.xlsx")
    return scan.root / "lab.xlsx"


def test_cells_mean_what_they_show(scan, refused):
    parent = 1 - scan.write().time / 9000
    plain = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma / parent}
    for heading, values, style in (("(%)", parent, "0%"), ("", parent, "0.0%"), ("%", 100 * parent, '0"%"')):
        path = workbook(scan, plain | {f"parent fraction {heading}": values}, {"C": style})
        scan.check(blood=path)
    moments = [datetime.time(9 + t // 3600, t // 60 % 60, t % 60) for t in scan.time]
    scan.check(blood=workbook(scan, {"time": moments, "plasma (kBq/mL)": scan.plasma}), time_zero="9:00")
    formulas = ["=A2/2"] * len(parent)
    refused("lab.xlsx", "line 2", "formula", flags=["--blood", workbook(scan, plain | {"parent fraction": formulas})])
    scan.check(blood=workbook(scan, {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma, "volume": formulas}))


@pytest.mark.parametrize(
    "body",
    [
        '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>',
        '<row r="4000000000"><c r="A4000000000"><v>1</v></c></row>',
        "".join(f'<row r="{n}"><c r="XFD{n}"/></row>' for n in range(100, 20_000)),
        " " * 60_000_000,
    ],
    ids=["far cell", "endless", "wide", "bomb"],
)
def test_a_vast_sheet_is_refused_cheaply(scan, refused, body):
    small = workbook(scan.write(), {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma})
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(scan.root / "vast.xlsx", "w", zipfile.ZIP_DEFLATED) as vast:
        for name in source.namelist():
            vast.writestr(name, source.read(name).replace(b"</sheetData>", f"{body}</sheetData>".encode()))
    if len(body) > 1000:  # the others are a million empty rows, which are slow to trace
        tracemalloc.start()
    refused("vast.xlsx", "limit", flags=["--blood", scan.root / "vast.xlsx"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_units_in_words():
    assert units.activity("microcuries per cubic centimetre") == 37
    assert units.activity("millibecquerel/mL") is None
    assert units.glucose("millimoles per litre") == units.glucose("millimolar") == 1
    assert units.glucose("Milligrams per deciliter") == pytest.approx(1 / 18.016)
    assert np.isclose(units.time("hours"), 60)
