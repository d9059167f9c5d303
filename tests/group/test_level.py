"""From fitted scans to a comparison of groups, by the command."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scan_fixtures import Scan
from scipy import stats

from tvpatlak.cli import main

NAMES = ["pons", "=<b>$lobe^$*x*"]
FACTORS = {"01": (1, 1), "02": (1.1, 1.12), "03": (0.9, 0.89), "04": (1, 0.8), "05": (1.1, 0.9), "06": (0.95, 0.75)}
GROUP = ["old"] * 3 + ["<i>AD</i>"] * 3
pytestmark = pytest.mark.xdist_group("group")


class Study:
    def __init__(self, folder):
        self.folder, self.scan = folder, Scan(folder / "raw")

    def add(self, name, factors):
        """A scan in which the Ki of each of the two regions is multiplied by its factor."""
        scan = Scan(self.scan.root, name)
        scan.write(scan.data() * np.where(scan.ki > 0.02, factors[1], factors[0])[..., None])

    def people(self, **columns):
        self.scan.table("participants.tsv", participant_id=[f"sub-{label}" for label in FACTORS], **columns)

    def run(self, level, *flags):
        return main(list(map(str, ["bids", self.scan.root, self.folder / "out", level, *flags])))

    def fit(self, *flags):
        labels = self.scan.root / "labels.nii"
        assert (
            self.run("participant", "--no-report", "--jobs", 1, "--method", "patlak", "--labels", labels, *flags) == 0
        )

    def table(self, name):
        return pd.read_table(self.folder / f"out/group_{name}.tsv")

    @property
    def page(self):
        return (self.folder / "out/index.html").read_text()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("study"))
    for label, factors in FACTORS.items():
        study.add(f"sub-{label}", factors)
    study.scan.image(np.digitize(study.scan.ki, [0.01, 0.02]), "labels.nii")
    study.scan.table("labels.tsv", index=[1, 2], name=NAMES)
    study.fit()
    return study


@pytest.fixture
def study(fitted, tmp_path):
    shutil.copytree(fitted.folder, tmp_path, dirs_exist_ok=True)
    copy = Study(tmp_path)
    copy.people(group=GROUP, age=[71, 65, 80, 77, 69, 74], name=list("abcdef"))
    return copy


def lobe(summary, measure):
    return summary[(summary.measure == measure) & summary.name.str.contains("lobe")]


def test_groups_are_compared_and_users_text_stays_text(study, capsys):
    assert study.run("group", "--compare", "group", "--reference", "pons") == 0
    assert capsys.readouterr().err == ""
    table, summary = study.table("kinpar"), study.table("summary")
    assert list(table.query("name == 'pons'").age) == [71, 65, 80, 77, 69, 74]
    assert list(table.participant_name.unique()) == list("abcdef")
    ratios = np.array([0.035 * own / (0.015 * pons) for pons, own in FACTORS.values()])
    assert table[table.name == f"'{NAMES[1]}"]["Ki-ratio"].to_numpy() == pytest.approx(ratios, rel=1e-3)

    assert list(summary) == ["name", "measure", "group", "n", "mean", "sd", "difference", "low", "high", "p", "q"]
    first, other = lobe(summary, "Ki-ratio").itertuples()
    expected = stats.ttest_ind(ratios[3:], ratios[:3], equal_var=False)
    assert (first.group, first.n, np.isnan(first.p)) == ("old", 3, True)
    assert (other.p, other.low, other.high) == pytest.approx(
        (expected.pvalue, *expected.confidence_interval()), rel=0.01
    )

    opening = study.page[study.page.index('id="summary"') : study.page.index('class="chapter"')]
    assert f"&lt;b&gt;$lobe^$*x*</strong> it is {1 - ratios[3:].mean() / ratios[:3].mean():.1%} lower" in opening
    assert not re.search("<i>AD|<b>.lobe|<math", study.page)
    assert all(f'id="ref-{key}"' in study.page for key in ("welch1947", "benjamini1995"))
    assert {path.name for path in study.folder.glob("out/figures/*.pdf")} == {"differences.pdf", "regions.pdf"}


@pytest.mark.parametrize(
    ("values", "flags", "words"),
    [
        (GROUP, "--compare gruop", "Did you mean 'group'?"),
        (GROUP, "--compare group --compare age", "takes one column"),
        (["n/a"] * 6, "--compare group", "as in the names of the scans"),
        (GROUP, "--reference pnos", "Did you mean 'pons'?"),
        ([71, 65, 80, 77, 69, 74], "--compare group", "holds numbers"),
        (["a"] * 5 + ["b"], "--compare group", "5 in a, 1 in b"),
        (["a"] * 5 + ["n/a"], "--compare group", "only the value 'a'"),
        (["AD", "AD", "ad", "c", "c", "c"], "--compare group", "both 'AD' and 'ad'"),
    ],
)
def test_what_cannot_be_compared_is_refused(study, capsys, values, flags, words):
    study.people(group=values)
    assert study.run("group", *flags.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert not (study.folder / "out/index.html").exists()


def test_a_missing_value_and_a_group_of_one_are_named(study, capsys):
    study.people(group=["a", "a", "n/a", "b", "b", "c"])
    assert study.run("group", "--compare", "group") == 0
    missing, alone = capsys.readouterr().err.splitlines()
    assert "for sub-03" in missing and "'c' has one person" in alone
    rows = lobe(study.table("summary"), "Ki")
    assert (list(rows.n), list(rows.p.notna())) == ([2, 2, 1], [False, True, False])


def test_a_table_whose_rows_match_no_scan_is_named(study, capsys):
    study.scan.table("participants.tsv", participant_id=["1", "2"], group=["a", "b"])
    assert study.run("group") == 0
    assert "No row of participants.tsv belongs" in capsys.readouterr().err


def test_a_first_group_of_one_is_refused_until_another_is_put_first(study, capsys):
    people = pd.DataFrame({"participant_id": [f"sub-{label}" for label in FACTORS], "group": list("abbccc")})
    for rows, status in ((people, 2), (people[::-1], 0)):
        rows.to_csv(study.scan.root / "participants.tsv", sep="\t", index=False)
        assert study.run("group", "--compare", "group") == status
    assert "put a larger group first" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Glyph")
def test_several_references_are_one_region_and_any_letters_can_be_drawn(study, capsys):
    study.people(group=["对照"] * 3 + ["患者"] * 3)
    assert study.run("group", "--compare", "group", "--reference", NAMES[0], "--reference", NAMES[1]) == 0
    assert capsys.readouterr().err == ""
    for _, rows in study.table("kinpar").dropna(subset="index").groupby("scan"):
        assert list(rows["Ki-ratio"]) == pytest.approx(list(rows.Ki / np.average(rows.Ki, weights=rows.voxels)), 1e-4)


@pytest.mark.slow
def test_the_page_says_which_scan_changed_its_measure_or_is_not_compared(study, capsys):
    study.people(group=GROUP, glucose=[5, 5, "n/a", 5, 5, 5])
    study.fit("--glucose-units", "mmol/L")
    assert study.run("group", "--compare", "group") == 0
    assert "shows Ki, because CMRGlc is lacking for sub-03" in study.page

    study.fit("--participant-label", "03", "--relative", "--t-end", 50)
    capsys.readouterr()
    assert study.run("group", "--compare", "group") == 0
    assert "The comparison leaves out sub-03" in capsys.readouterr().err
    assert all(words in study.page for words in ("CMRGlc differs", "1 is fitted but not compared", "in 5 scans"))
    assert study.run("group", "--compare", "group", "--reference", "pons") == 0
    assert "in 6 scans" in study.page and "In one scan, any frames that ended after 50 min" in study.page


@pytest.mark.slow
def test_a_region_that_is_cut_off_or_spelt_otherwise_is_named(study, capsys):
    mask = np.ones(study.scan.ki.shape)
    mask[:, :, 3:] = 0
    study.scan.image(mask, "mask.nii")
    study.scan.table("other.tsv", index=[1, 2], name=["Pons", NAMES[1]])
    study.fit("--participant-label", "02", "--mask", study.scan.root / "mask.nii")
    study.fit("--participant-label", "03", "--label-names", study.scan.root / "other.tsv")
    capsys.readouterr()
    assert study.run("group", "--reference", "pons") == 0
    said = capsys.readouterr().err
    assert "Label 1 is 'pons' in sub-01, but 'Pons' in sub-03" in said
    assert "no ratios for sub-03" in said
    assert re.search(r"only in part.*\d% of pons in sub-02", said)


def test_scans_that_were_fitted_unlike_are_not_compared_until_the_remedy_is_followed(study, capsys):
    study.fit("--participant-label", "04", "--t-star", 30)
    assert study.run("group", "--compare", "group") == 2
    assert "Fit all with --t-star 30" in capsys.readouterr().err
    study.fit("--t-star", 30)
    assert study.run("group", "--compare", "group") == 0


@pytest.mark.slow
def test_a_person_counts_once_and_sessions_are_kept_apart(study, capsys):
    for folder in study.scan.root.glob("sub-*"):
        shutil.rmtree(folder)
    for label, (pons, own) in FACTORS.items():
        study.add(f"sub-{label}_ses-a", (pons, own))
        study.add(f"sub-{label}_ses-b", (pons, 0.9 * own))
    folder = study.scan.root / "sub-01/ses-a/pet"
    for path in list(folder.iterdir()):
        for run in (1, 2):
            shutil.copy(path, folder / path.name.replace("ses-a", f"ses-a_run-{run}"))
        path.unlink()
    study.people(group=[0, 0, 0, 1, 1, 1])
    study.fit()
    capsys.readouterr()
    assert study.run("group", "--compare", "group") == 0
    assert capsys.readouterr().err == ""
    rows = lobe(study.table("summary"), "Ki").set_index(["session_id", "group"])
    assert list(rows.n) == [3] * 4
    assert rows["mean"]["ses-a", 0] == pytest.approx(0.035 * np.mean([1, 1.12, 0.89]), rel=0.003)
    assert rows["mean"]["ses-b", 1] == pytest.approx(0.9 * rows["mean"]["ses-a", 1], rel=1e-3)
    assert "compared within each session" in study.page and "each person counts once" in study.page


@pytest.mark.slow
def test_scans_with_other_labels_or_none_are_named(study, capsys):
    flags = ["--no-report", "--jobs", 1, "--method", "patlak", "--participant-label"]
    study.run("participant", *flags, "06")
    capsys.readouterr()
    assert study.run("group", "--compare", "group") == 0
    assert "are lacking in sub-06" in capsys.readouterr().err
    assert "(n = 2 to 3)" in study.page

    study.people(group=[*GROUP[:5], "n/a"])
    assert study.run("group", "--compare", "group", "--reference", "pons") == 0
    assert "Ki relative to pons differs" in study.page and "fitted in 5 scans" in study.page

    study.people(group=GROUP)
    for name, people in (("a.nii", ["01", "02", "03"]), ("b.nii", ["04", "05", "06"])):
        shutil.copy(study.scan.root / "labels.nii", study.scan.root / name)
        study.run("participant", *flags, *people, "--labels", study.scan.root / name)
    capsys.readouterr()
    assert study.run("group", "--compare", "group") == 0
    assert "different files (a.nii, b.nii)" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("entity", "column"), [("task", "task"), ("trc", "tracer")])
def test_tasks_and_tracers_are_kept_apart(study, capsys, entity, column):
    for number, folder in enumerate(sorted(study.scan.root.glob("sub-*/pet"))):
        for path in list(folder.iterdir()):
            for kind in ("A", "B")[: 1 + (number < 4)]:
                shutil.copy(path, folder / path.name.replace("_", f"_{entity}-{kind}_", 1))
            path.unlink()
    study.fit()
    capsys.readouterr()
    assert study.run("group", "--compare", "group") == 0
    (warning,) = (line for line in capsys.readouterr().err.splitlines())
    assert f"has one person in {column} B" in warning
    assert list(lobe(study.table("summary"), "Ki").set_index(column).n.items()) == [
        ("A", 3),
        ("A", 3),
        ("B", 3),
        ("B", 1),
    ]
    assert f"compared within each {column}" in study.page


@pytest.mark.slow
def test_relative_slopes_are_compared_only_as_ratios(study, capsys):
    study.fit("--relative")
    assert study.run("group") == 0
    assert study.run("group", "--compare", "group") == 2
    assert "Give --reference" in capsys.readouterr().err
    assert study.run("group", "--compare", "group", "--reference", "pons") == 0
    assert set(study.table("summary").measure) == {"Ki-ratio"}
