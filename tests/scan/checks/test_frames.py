"""Each fault is named with its cause, its effect on Ki and a flag that settles it. Sound scans get no warning."""

import json
import re
import runpy
import warnings

import numpy as np
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.io.findings import TOPICS

DECAY = np.log(2) / 109.77 / 60  # per second


def doubted(scan, *words, **options):
    """The one finding, which has these words. The size that it states must be the true one, and a large one stops."""
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(scan.pet, method="patlak", accept=TOPICS, **options)
    assert len(result.notes.findings) == 1, result.notes.warnings
    (finding,) = result.notes.findings
    if abs(result.regions.Ki[0] / scan.ki[scan.ki > 0].mean() - 1) > 0.1:
        scan.stopped(finding.name, method="patlak", **options)
    assert all(word in str(finding) for word in words), str(finding)
    assert finding.seen and finding.effect and finding.remedy
    if size := re.search(r"Ki is (\d+)% too (high|low)", finding.effect):
        stated = int(size[1]) / (100 if size[2] == "high" else -100)
        assert stated == pytest.approx(result.regions.Ki[0] / scan.ki[scan.ki > 0].mean() - 1, abs=0.02)
    return finding


@pytest.mark.parametrize("t_star", ["auto", 15, 40])
@pytest.mark.parametrize("minute", [15, 35])
def test_a_break_is_found_whatever_t_star_is(scan, t_star, minute):
    data = scan.data(noise=0.03)
    data[..., scan.start >= 60 * minute] *= np.exp(-DECAY * 60 * minute)
    doubted(scan.write(data), "break", f"{minute} min", f"--t-end {minute}", t_star=t_star)


@pytest.mark.parametrize("t_star", [10, 30])
@pytest.mark.parametrize("step", [1, 0.8])
def test_relative_patlak_judges_the_frames_whose_input_it_knows(scan, t_star, step):
    scan.plasma = np.where(scan.time > 600, 12.36 * np.exp((600 - scan.time) / 4000), scan.plasma)
    data = scan.data(noise=0.03)
    data[..., scan.start >= 60 * 45] *= step
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(scan.write(data).pet, relative=True, t_star=t_star, method="patlak", accept="step")
    others = result.notes.warnings
    assert len(others) == (step != 1), others
    assert all("at frame 20, 45 min" in text for text in others)


def test_the_flags_settle_a_break_and_a_stray_frame(scan):
    data = scan.data()
    data[..., 17] *= 1.3
    doubted(scan.write(data), "frame 18", "+30.0%", "--drop-frames 18", t_star=10)
    assert 18 not in scan.check(drop_frames="18").frame_numbers
    data[..., 17:] *= 0.8
    scan.write(data).check(t_end=35)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (np.argsort([str(n + 1) for n in range(22)]), "sorted as text"),
        (np.argsort([str(n) for n in range(22)]), "sorted as text"),
        ([*range(14), 17, 15, 16, 14, *range(18, 22)], "frames 15 and 18 look out of order"),
        ([*range(19), 21, 20, 19], "out of order"),
        ([*range(11), *np.random.default_rng(0).permutation(range(11, 22))], "out of order"),
    ],
)
def test_frames_out_of_order(scan, order, words):
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(scan.write(scan.data()[..., order]).pet, t_star=10, method="patlak", accept=TOPICS)
    assert words in result.notes.warnings[0]
    assert result.notes.overruled or result.regions.Ki[0] == pytest.approx(0.025, rel=0.05)


def test_lost_scales(scan):
    data = scan.data(noise=0.05)
    for spoilt in (data / data.max(axis=(0, 1, 2)), data * scan.duration / 300 * (scan.start >= 0)):
        with pytest.raises(tvpatlak.InputError, match="scale"):
            tvpatlak.fit(scan.write(30 * spoilt if spoilt.max() <= 1 else spoilt).pet, t_star=2)


@pytest.mark.parametrize("frame", [12, 16, 21])
@pytest.mark.parametrize("axis", range(3))
def test_a_slice_that_drops_out(scan, axis, frame):
    data = scan.data(noise=0.05)
    np.moveaxis(data, axis, 0)[4, ..., frame] *= 0.6
    doubted(scan.write(data), f"slice at {'xyz'[axis]} = 4", f"frame {frame + 1}", f"--drop-frames {frame + 1}")


def test_a_region_that_drops_out(scan):
    scan.ki = np.pad(np.full((30, 30, 30), 0.03), 2)
    for side, consequence in ((8, "warning"), (16, "stop")):  # outside a head, a small one may be urine
        data = scan.data(noise=0.05)
        data[14 : 14 + side, 14 : 14 + side, 14 : 14 + side, 21] *= 0.5
        assert doubted(scan.write(data), "region", "drops out", "frame 22", motion="off").consequence == consequence


@pytest.mark.parametrize("round_view", [False, True])
def test_a_bright_background(scan, round_view):
    scan.ki = np.pad(np.full((14, 14, 8), 0.03), [(9, 9), (9, 9), (2, 2)])
    seen = (np.hypot(*np.indices((32, 32)) - 15.5) < 16) | (not round_view)
    scan.write(scan.data(noise=0.03) + 7.0 * (seen[..., None] & (scan.ki == 0))[..., None])
    doubted(scan, "background", "--mask")
    scan.check(mask=scan.ki > 0, method="patlak", rel=0.5)


def test_tissue_that_fills_the_image_is_no_background(scan):
    scan.ki = np.pad(np.full((8, 8, 8), 0.035), 6, constant_values=0.015)
    scan.write().check()


def test_the_converters_own_keys(scan):
    silent = {"ImageDecayCorrected": None, "ImageDecayCorrectionTime": None, "TracerRadionuclide": None}
    silent["RadionuclideHalfLife"] = 6586.2
    scan.write(scan.data(half_life=109.77), DecayCorrection="NONE", **silent).check()
    scan.start, scan.duration = scan.start[14:], scan.duration[14:]
    scan.write(scan.data() * np.exp(-DECAY * 1200), DecayCorrection="START", **silent).check()
    scan.write(DecayCorrection="admin", **silent).check()


def test_decay_fields_that_contradict_each_other(scan):
    doubted(scan.write(scan.data(half_life=109.77), DecayCorrection="NONE"), "DecayCorrection NONE", "--image-decay")
    scan.check(image_decay="none")
    doubted(scan.write(ImageDecayCorrectionTime=3000), "neither time zero", "--image-decay")
    scan.check(image_decay=0)
    within = np.exp(DECAY * scan.duration / 2)
    scan.write(scan.data() * np.exp(-DECAY * scan.start), DecayCorrectionFactor=within)
    assert "each frame corrected to its own start" in scan.check().notes.remarks[0]
    scan.check(image_decay="factors")
    scan.write(DecayCorrectionFactor=within).stopped("image-decay", "out of date", "image_decay=0")
    scan.check(image_decay=0)
    scan.write(DecayCorrectionFactor=within * np.exp(DECAY * scan.start), DecayCorrection="START").check()


def test_bloods_reference_is_doubted_only_where_it_matters(scan):
    scan.start, scan.duration = scan.start[16:], scan.duration[16:]
    columns = {"time since injection (s)": scan.time, "plasma (kBq/mL)": scan.plasma}
    scan.write(scan.data() * np.exp(-DECAY * 1800), InjectionStart=-1800, FrameTimesStart=scan.start - 1800)
    doubted(scan, "decay-corrected", "--blood-decay", blood=scan.table("blood.tsv", **columns))
    scan.check(blood=scan.root / "blood.tsv", blood_decay="injection")
    columns["plasma, decay corrected to injection (kBq/mL)"] = columns.pop("plasma (kBq/mL)")
    scan.check(blood=scan.table("said.tsv", **columns))
    scan.write(InjectionStart=20, FrameTimesStart=scan.start + 20)
    scan.check(blood=scan.table("b.tsv", **{"time (s)": scan.time + 20, "plasma (kBq/mL)": scan.plasma}))


def plasma_table(scan, name, time, values, heading="plasma (kBq/mL)"):
    return scan.table(name, **{"time (s)": time, heading: values})


def test_recordings_that_disagree(scan):
    smeared = ndimage.gaussian_filter1d(scan.plasma, 3)
    for values in (0.85 * smeared, np.full(len(smeared), 1.1), 1.07 * scan.plasma):
        other = plasma_table(scan.write(), "other.tsv", scan.time[::5], values[::5])
        with pytest.warns(UserWarning) as caught:
            tvpatlak.fit(scan.pet, blood=[scan.blood, other], accept=TOPICS)
        assert "other.tsv disagree where they overlap" in " ".join(str(item.message) for item in caught)
    both = plasma_table(scan, "both.tsv", np.tile(scan.time, 2), np.append(scan.plasma, 0.8 * scan.plasma))
    doubted(scan, "Two series in both.tsv", blood=both)
    scan.check(blood=[scan.blood, plasma_table(scan, "same.tsv", scan.time[::5], scan.plasma[::5])])


def test_a_parent_fraction_is_applied_once(scan):
    parent = 1 - scan.time / 9000
    fraction = scan.write().table("f.tsv", **{"time (s)": scan.time[::9], "parent fraction": parent[::9]})
    done = plasma_table(scan, "p.tsv", scan.time, scan.plasma, "metabolite corrected plasma (kBq/mL)")
    scan.check(blood=[done, fraction])
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma, "parent fraction": parent}
    hidden = scan.table("h.tsv", **columns, **{"whole blood (kBq/mL)": scan.plasma / parent / 1.1})
    scan.stopped("parent-fraction", "applied twice", blood=hidden)
    columns["AIF (kBq/mL)"] = columns.pop("plasma (kBq/mL)")
    scan.stopped("parent-fraction", "'AIF (kBq/mL)' is multiplied", blood=scan.table("aif.tsv", **columns))
    scan.check(blood=scan.table("fdg.tsv", **columns | {"parent fraction": parent**0}))


@pytest.mark.parametrize(("shift", "words"), [(-45, "before the injection"), (100, "after the image shows")])
def test_blood_on_another_clock(scan, shift, words):
    scan.write().table(scan.blood, time=scan.time + shift, plasma_radioactivity=scan.plasma)
    doubted(scan, "peaks", words, "--delay")
    scan.check(delay=-shift)


@pytest.mark.parametrize(
    "heading",
    [
        "plasma, no decay correction",
        "plasma at time of sampling",
        "plasma decay corrected to counting",
        "Plasma verdünnt",
        "plasma per 200 uL",
        "plasma metabolite",
    ],
)
def test_a_heading_that_may_change_the_meaning_is_refused_until_it_is_named(scan, refused, heading):
    path = plasma_table(scan.write(), "lab.tsv", scan.time, scan.plasma, f"{heading} (kBq/mL)")
    refused("lab.tsv", heading, "--blood-", flags=["--blood", path])
    scan.check(blood=path, blood_column=heading, blood_decay=0)


@pytest.mark.parametrize(
    ("title", "heading", "words", "consequence"),
    [
        ("", "venous plasma", "venous", "stop"),
        ("Whole blood", "activity", "--plasma-ratio 1.1", "stop"),
        ("Values are not decay corrected here", "plasma", "--blood-decay", "stop"),
        ("# decay corrected: no", "plasma", "--blood-decay", "stop"),
        ("Decay corrected: pending", "plasma", "--blood-decay", "stop"),
        ("Never decay corrected", "plasma", "--blood-decay", "stop"),
        ("Decay corrected 09:45:00", "plasma", "--blood-decay", "warning"),
        ("All samples diluted 1:2", "plasma", "--blood-column", "stop"),
        ("Calibration factors are in the other file", "plasma", "--blood-column", "warning"),
    ],
)
def test_words_that_may_change_the_meaning(scan, title, heading, words, consequence):
    path = plasma_table(scan.write(), "lab.tsv", scan.time, scan.plasma, f"{heading} (kBq/mL)")
    path.write_text(f"{title}\n{path.read_text()}", encoding="utf-8")
    finding = doubted(scan, words, "line 1" * (heading == "plasma"), blood=path)
    assert finding.consequence == consequence
    scan.check(blood=path, blood_column=heading, blood_decay=0)


@pytest.mark.parametrize(
    "title",
    [
        "FDG study, subject 12, 2021-03-04",
        "Arterial plasma, decay corrected",
        "Exported by LabCount v2.1",
        "Rigshospitalet",
        "Site: Rohrbach",
        "Waarden zoals geteld in de teller",
        "Times from start of the pump",
        "Counter efficiency 0.8",
        "Decay correction: yes",
        "Referring physician: Corrie Smith, matrix 128 x 128",
    ],
)
def test_harmless_text_and_columns_are_only_recorded(scan, title):
    count = len(scan.time)
    extra = {"#": range(count), "Hct": [0.4] * count, "Plasma SD (kBq/mL)": [1] * count, "Operator": ["JB"] * count}
    path = scan.write().table("lab.tsv", **{"time (s)": scan.time, "Plasma FDG (kBq/mL)": scan.plasma}, **extra)
    path.write_text(f"{title}\n{path.read_text()}")
    recorded = " ".join(scan.check(blood=path).notes.assumptions)
    assert title not in recorded
    assert "line 1" in recorded
    assert "Operator" not in recorded
    assert "'Hct'" in recorded


@pytest.mark.parametrize(
    "heading",
    [
        "HPLC",
        "metabolite fraction",
        "dilution volume",
        "dead time factor",
        "Anteil (%)",
        "1 - parent fraction",
        "metabolite/parent ratio",
    ],
)
def test_a_numeric_column_that_is_not_understood(scan, heading):
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma, heading: 1 - scan.time / 9000}
    doubted(scan, heading, "not understood", blood=scan.write().table("lab.tsv", **columns))
    scan.stopped("table-column", heading, blood=scan.root / "lab.tsv")


@pytest.mark.parametrize("heading", ["Blood sugar", "SpO2", "Counter", "Smith"])
def test_a_column_that_cannot_bear_on_the_input_does_not_stop_the_fit(scan, heading):
    columns = {"time (s)": scan.time, "plasma (kBq/mL)": scan.plasma, heading: 1 - scan.time / 9000}
    result = scan.check("column 3 holds numbers", blood=scan.write().table("lab.tsv", **columns))
    assert heading not in " ".join(result.notes.warnings + result.notes.assumptions)


@pytest.mark.slow
def test_a_warning_is_one_line_and_follows_its_plot(scan, tmp_path, capsys):
    data = scan.data()
    data[:, :, 4, 12] *= 0.6  # before t*
    assert main(["bids", str(scan.write(data).root), str(tmp_path / "out"), "participant", "--jobs", "1"]) == 0
    assert ["drops out" in line for line in capsys.readouterr().err.splitlines() if "warning" in line] == [True]
    page = next(tmp_path.glob("out/**/*report.html")).read_text()
    assert page.index('id="fig-slices"') < page.rindex("Remedy.") < page.index('id="fig-maps"')
    assert json.loads(next(tmp_path.glob("out/**/*meas-Ki_mimap.json")).read_text())["Doubts"][0]["Topic"] == "dropout"
    assert main(["bids", str(scan.root), str(tmp_path / "out"), "group"]) == 0
    assert re.search(r"sub-01</h3>\s*<ul><li>The slice", (tmp_path / "out/index.html").read_text())


def test_noise_does_not_cut_the_fit_to_its_last_frames(scan):
    scan.duration = np.array([30] * 8 + [120] * 28)
    scan.start = np.cumsum(scan.duration) - scan.duration
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(0, 12, scan.data().shape)
        result = tvpatlak.fit(scan.write(scan.data() + noise).pet, mask=scan.ki > 0, method="patlak")
        assert result.regions.Ki[0] == pytest.approx(0.025, rel=0.15)
        assert result.notes.warnings == []


@pytest.mark.slow
def test_random_scans(root):
    table = runpy.run_path(root / "scripts/try_checks.py")["run"](46, 5)
    assert (table["false stop"] + table["false warning"] != "").sum() == 0
    assert table.matters.sum() > 25
    assert not (table.missed & table.clear & (table.fault != "pool_takes_in_tissue")).any()
    assert table.clear.sum() > 15
