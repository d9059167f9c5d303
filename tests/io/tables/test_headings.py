"""A heading is understood whole or not at all, and prose is not read."""

import json
import re
import warnings

import numpy as np
import pytest

import tvpatlak
from tvpatlak.io.tables import headings, prose
from tvpatlak.scan.fitting import Stopped

WORDS = """not no metabolite metabolites free bound protein log ln sqrt normalised scaled diluted relative old test
    red cell cells urine saliva water standard minus times error sd weight volume glucose fraction ratio blood plasma
    whole time rate clearance net raw venous uncorrected max peak cumulative integral per 100 min kBq"""
ADDITIONS = [*WORDS.split(), "10", "0.5", "1e3", "x2", *"012-+*/^×%=<?:#"]


def test_no_addition_changes_the_reading_in_silence(scan):
    parent = 1 - scan.write().time / 9000
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma / parent, "parent fraction": parent}
    rng, outcomes = np.random.default_rng(7), []
    for _ in range(150):
        names, which = list(columns), rng.integers(3)
        parts = names[which].split()
        parts.insert(rng.integers(len(parts) + 1), rng.choice(ADDITIONS))
        names[which] = " ".join(parts)
        path = scan.table("lab.tsv", **dict(zip(names, columns.values(), strict=True)))
        try:
            with warnings.catch_warnings(action="ignore"):
                result = tvpatlak.fit(scan.pet, blood=path, method="patlak", t_star=20, motion="off")
        except Stopped:
            outcomes.append("stopped")
            continue
        except tvpatlak.InputError:
            outcomes.append("refused")
            continue
        assert result.ki == pytest.approx(scan.ki, rel=0.002), names[which]
    assert min(outcomes.count("refused"), outcomes.count("stopped")) > 30


def test_no_digit_or_operator_goes_unnoticed():
    rng = np.random.default_rng(1)
    for role in headings.SPELLINGS["samples"]:
        for spelling in (
            " ".join(words) for words, says in headings.phrases("samples", role).items() if says == "name"
        ):
            assert headings.meaning(spelling).role, spelling
            for _ in range(10):
                parts = spelling.split()
                parts.insert(rng.integers(len(parts) + 1), rng.choice(list("0123456789-+*^×=<")))
                assert headings.meaning(" ".join(parts)).role == "", parts


def test_the_manual_shows_every_spelling_and_alarm(root):
    manual = (root / "docs/headings.md").read_text(encoding="utf-8")
    shown = {word for quoted in re.findall(r"`([^`]+)`", manual) for word in headings.tokens(quoted)}
    for role in headings.SPELLINGS["samples"]:
        phrases = [phrase for phrase, says in headings.phrases("samples", role).items() if says != "unit"]
        assert {word for phrase in phrases for word in phrase} - shown == set()
    assert shown >= prose.ALARMS
    assert len(prose.ALARMS) == 12


def test_a_message_names_the_heading_under_a_title_and_over_its_unit(scan, refused):
    rows = "".join(f"{t},{c}\n" for t, c in zip(scan.time, scan.plasma, strict=True))
    for head in ("Study 7, visit 2\ntime (s),plasma metabolite (kBq/mL)", "time,plasma metabolite\n(s),(kBq/mL)"):
        (scan.write().root / "lab.csv").write_text(f"{head}\n{rows}")
        refused("'plasma metabolite (kBq/mL)'", "--blood-column", flags=["--blood", scan.root / "lab.csv"])


def test_naming_the_column_settles_both_headings_but_not_decay(scan):
    path = scan.write().table("lab.tsv", **{"Aika (min)": scan.time / 60, "Valtimo (kBq/mL)": scan.plasma})
    scan.check(blood=path, blood_column="valtimo")
    path = scan.table("raw.tsv", **{"time (s)": scan.time, "plasma before decay (kBq/mL)": scan.plasma})
    scan.check("--blood-decay", blood=path, blood_column="plasma before decay")


def test_a_name_that_fits_two_columns_is_refused(scan, refused):
    columns = {"time (s)": scan.time, "plasma (Bq/mL)": scan.plasma, "plasma (kBq/mL)": scan.plasma}
    path = scan.write().table("lab.tsv", **columns)
    refused("fits two columns", flags=["--blood", path, "--blood-column", "plasma"])
    scan.check(blood=path, blood_column="plasma (kBq/mL)")


def test_turkus_statement_on_decay_is_acted_on(scan):
    raw = scan.plasma * 0.5 ** (scan.time / 60 / 109.77)
    for answer, values in (("No", raw), ("Yes", scan.plasma)):
        path = scan.write().table("p.dat", **{"# time (s)": scan.time, "plasma (kBq/mL)": values})
        path.write_text(f"{path.read_text()}# decay_correction := {answer}\n")
        scan.check(blood=path)


@pytest.mark.parametrize("offset", [0, 1, -2])
def test_whole_blood_of_the_same_draws_is_left_alone(scan, offset):
    columns = {"time (s)": scan.time + offset, "whole blood (kBq/mL)": 0.88 * scan.plasma}
    columns |= {"t (s)": scan.time, "plasma (kBq/mL)": scan.plasma}
    scan.write().check(blood=scan.table("lab.tsv", **columns), rel=1e-4)


def test_whole_blood_serves_where_there_is_no_plasma(scan, refused):
    gap = ["n/a" if t == 1500 else c for t, c in zip(scan.time, scan.plasma, strict=True)]
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": gap, "whole blood": 0.88 * scan.plasma}
    scan.write().check(blood=scan.table("gap.tsv", **columns))
    columns["plasma (kBq/mL)"] = ["n/a" if t < 300 else c for t, c in zip(scan.time, scan.plasma, strict=True)]
    refused("whole blood", "needs a unit", flags=["--blood", scan.table("late.tsv", **columns)])
    late = scan.time >= 300
    whole = scan.table("w.tsv", **{"time (s)": scan.time, "whole blood (kBq/mL)": 0.88 * scan.plasma})
    plasma = scan.table("p.tsv", **{"time (s)": scan.time[late] + 1, "plasma (kBq/mL)": scan.plasma[late]})
    scan.check(blood=[whole, plasma])


def test_bloodstreams_sidecar(scan):
    parent = 1 - scan.write().time / 9000
    curves = {
        "whole_blood_radioactivity": 900 * scan.plasma / parent,
        "plasma_radioactivity": 1e3 * scan.plasma / parent,
    }
    curves["AIF"] = 1e3 * scan.plasma
    path = scan.table("sub-01_inputfunction.tsv", time=scan.time, metabolite_parent_fraction=parent, **curves)
    sidecar = {"time": {"Units": ["s"]}} | {name: {"Units": ["Bq"]} for name in curves}
    sidecar["AIF"]["Description"] = ["Radioactivity in metabolite-corrected arterial plasma samples"]
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    scan.check(blood=path)
