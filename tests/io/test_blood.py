"""Every source of the input function, and the tables that labs save."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvpatlak


def test_recordings_are_merged_with_ratio_and_parent_fraction(scan):
    parent = 1 - scan.time / 7200
    total, early = scan.plasma / parent, scan.time < 300
    scan.write()
    (scan.root / "blood.json").write_text('{"whole_blood_radioactivity": {"Units": "Bq/mL"}}')
    automatic = scan.blood.with_name("sub-01_recording-auto_blood.tsv")
    scan.table(automatic, time=scan.time[early], whole_blood_radioactivity=800 * total[early])
    scan.table(
        scan.blood,
        time=scan.time[~early],
        plasma_radioactivity=total[~early],
        whole_blood_radioactivity=800 * total[~early],
        metabolite_parent_fraction=[
            p if t % 1200 == 0 else "n/a" for t, p in zip(scan.time[~early], parent[~early], strict=True)
        ],
    )
    scan.check()


def test_whole_blood_delay_and_ratio(scan):
    table = scan.write().table("lab.tsv", **{"Time (s)": scan.time + 20, "AIF whole blood (kBq/mL)": scan.plasma / 1.1})
    scan.check(blood=table, delay=-20, plasma_ratio=1.1, rel=0.004)
    result = scan.stopped("whole-blood", "plasma_ratio=1.1", blood=table, delay=-20)
    assert result.ki == pytest.approx(1.1 * scan.ki, rel=0.004)


def test_zero_and_negative_samples_are_used(scan):
    scan.plasma[[1, 2, 40]] = -3, -1, 0
    scan.write().check("far from its neighbours")


def test_the_tail_is_extended_exponentially_but_not_far(scan, refused):
    scan.plasma = np.where(scan.time > 600, 9 * np.exp(-scan.time / 1500), scan.plasma)
    scan.write().table(scan.blood, time=scan.time[:-9], plasma_radioactivity=scan.plasma[:-9])
    assert "extended by 9 min" in " ".join(scan.check().notes.assumptions)
    scan.table(scan.blood, time=scan.time[:-25], plasma_radioactivity=scan.plasma[:-25])
    refused("blood.tsv", "ends at 35 min", "--t-end")
    scan.check(t_end=40)


@pytest.mark.parametrize("zero_row", [False, True])
def test_a_missing_early_input_is_refused_with_the_ways_out(scan, refused, zero_row):
    late = (scan.time >= 600) | ((scan.time == 0) & zero_row)
    scan.write().table(scan.blood, time=scan.time[late], plasma_radioactivity=scan.plasma[late])
    refused("blood.tsv", "starts 10 min after", "--population", "--relative")
    scan.check(population=scan.table("population.tsv", **{"time (min)": scan.time / 60, "plasma": scan.plasma / 77}))


def test_relative_patlak_keeps_ratios_and_says_so(scan, tmp_path):
    scan.plasma = np.where(scan.time > 600, 12.36 * np.exp((600 - scan.time) / 4000), scan.plasma)
    scan.write().table(
        scan.blood, time=scan.time[scan.time >= 1800], plasma_radioactivity=scan.plasma[scan.time >= 1800]
    )
    result = tvpatlak.fit(scan.pet, relative=True)
    assert "relative Patlak" in result.notes.remarks[0]
    assert result.ki[3, 4, 4] / result.ki[8, 4, 4] == pytest.approx(15 / 35, rel=0.002)
    assert "meas-relativeKi" in result.save(tmp_path / "out", report=False).name
    assert not list(tmp_path.glob("out/*meas-Ki*"))


def test_an_input_from_the_image_needs_no_unit(scan):
    data, pool = scan.data(), np.zeros(scan.ki.shape)
    data[0, 0, :3], pool[0, 0, :3] = scan.regressors()[1] / 1.1, 1
    data[0, 0, 1, -3] = -30
    scan.write(data, Units="SUV").blood.unlink()
    scan.check(
        "1 of the blood pool's 3 voxels", blood_mask=scan.image(pool, "pool.nii"), plasma_ratio=1.1, mask=scan.ki > 0
    )


def test_a_table_of_frame_means(scan):
    columns = {"start (s)": scan.start, "end (s)": scan.start + scan.duration, "Cp (kBq/cc)": scan.regressors()[1]}
    scan.write().check(blood=scan.table("means.tsv", **columns))


def test_faulty_tables(scan, refused):
    scan.write()
    for text, words in [
        ("time,plasma (kBq/mL)\n0,0\n1,5", ["time column", "--blood-time-units"]),
        ("time (s),plasma\n0,0\n1,5", ["plasma column", "--blood-units"]),
        ("time (s),plasma (10^3 Bq/mL)\n0,0\n1,5", ["--blood-units"]),
        ("time (s),plasma (kBq/mL x10)\n0,0\n1,5", ["--blood-units"]),
        ("time (s),plasma not decay corrected (Bq/mL)\n0,0\n1,5", ["--blood-decay"]),
        ("when,plasma (Bq/mL)\n0,0\n1,5", ["does not have the columns"]),
        ("time (s),CPM\n0,0\n1,5", ["raw counter readings"]),
        ("time (s),plasma (Bq/mL)\n0,0\n,5\n9,9", ["line 3", "no time"]),
        ("time (s),plasma (Bq/mL)\n0,0\n10:30,5", ["line 3", "not a number"]),
        ("time (s),plasma (Bq/mL)\n0,0\n1,0", ["no positive sample"]),
        ("time (s),plasma (Bq/mL),parent fraction\n0,0,100\n1,5,90", ["line 2", "%"]),
    ]:
        (scan.root / "lab.csv").write_text(text)
        refused("lab.csv", *words, flags=["--blood", scan.root / "lab.csv"])
    scan.blood.unlink()
    refused("no blood file", "--blood-mask")


def sample(scan, seconds, factors=1.0):
    return scan.table(
        scan.blood, time=seconds, plasma_radioactivity=factors * np.interp(seconds, scan.time, scan.plasma)
    )


def test_a_stray_early_sample_does_not_stand_for_the_peak(scan, refused):
    for early in ([0, 0.01], [0, 15]):
        sample(scan.write(), [*early, *range(600, 3601, 300)])
        refused("early part is missing")


def test_a_repeated_last_draw_does_not_set_the_slope_of_the_tail(scan):
    seconds = [*scan.time[scan.time <= 1800], 2400, 3000, 3030]
    sample(scan.write(), seconds, np.where(np.array(seconds) == 3030, 1.05, 1))
    scan.check(rel=0.02)


def test_doubtful_sampling_is_named(scan):
    scan.write()
    for seconds, factors, words in [
        ([*range(0, 125, 5), 3600], 1, "gap from 2 to 60 min"),
        (scan.time, scan.time != 1800, "at 30 min is far from its neighbours"),
    ]:
        sample(scan, seconds, factors)
        with pytest.warns(UserWarning) as caught:
            tvpatlak.fit(scan.pet, accept=["input-gap", "stray-sample"])
        assert words in " ".join(str(warning.message) for warning in caught)
    sample(scan, [*scan.time, 100_000], 1)  # a sample on the next day is no fault
    scan.check()


@pytest.mark.parametrize(
    ("time", "plasma", "extra"),
    [
        ("Elapsed time (min)", "Plasma counts (kBq/mL)", {"Plasma (mL)": 0.5, "Blood sample": 1, "Plasma/blood": 1.1}),
        ("min p.i.", "Activity [kBq cm⁻³]", {"Blood (mL)": 2, "Hematocrit of blood": 0.4}),
        ("Midtime (min)", "Plasma, parent (kBq/mL)", {"parent fraction": 0.5}),
        ("Plasma sampling time (min)", "Plasma fluorodeoxy-glucose (kBq/mL)", {}),
    ],
)
def test_headings_mean_what_they_say(scan, time, plasma, extra):
    columns = {time: scan.time / 60, plasma: scan.plasma} | {key: [v] * len(scan.time) for key, v in extra.items()}
    path = scan.write().table("lab.tsv", **columns)
    path.write_text("Time of injection\tActivity (MBq)\n10:32\t185\n\n" + path.read_text(), encoding="utf-8")
    scan.check(blood=path)


def test_a_parent_fraction_of_zero_before_the_bolus_is_no_measurement(scan):
    fractions = [0 if t == 0 else 1 if t % 1800 == 0 else "n/a" for t in scan.time]
    scan.write().table(
        scan.blood, time=scan.time, plasma_radioactivity=scan.plasma, metabolite_parent_fraction=fractions
    )
    scan.check()


def test_a_workbook(scan):
    book = openpyxl.Workbook()
    for row in (["Plasma over time, patient 7"], [], ["No", "Time", "Plasma"], [None, "min", "µCi/mL"]):
        book.active.append(row)
    for number, (time, value) in enumerate(zip(scan.time / 60, scan.plasma / 37, strict=True)):
        book.active.append([number, time, value])
    scan.write()
    book.save(scan.root / "lab.xlsx")
    scan.check(blood=scan.root / "lab.xlsx")


@st.composite
def dialects(draw):
    """A function that saves columns as some lab would."""
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    separator, decimal = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]))
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    title = draw(st.sampled_from(["", "Müller study: time, plasma, frame start and duration", "# exported 2024"]))
    ending, order = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.permutations(range(3)))
    blanks, zeros = draw(st.lists(st.integers(0, 20), max_size=3)), draw(st.integers(0, 3))

    def save(path, columns):
        columns = {"Nr": range(len(next(iter(columns.values()))))} | columns
        rows = [[case(name) for name in columns]]
        rows += [[f"{value:.9g}".replace(".", decimal) for value in row] for row in zip(*columns.values(), strict=True)]
        lines = [separator.join(row[i] for i in order) for row in rows + [["0"] * 3] * zeros]
        for position in blanks:
            lines.insert(position, separator * 2 * (position % 2))
        path.write_bytes(ending.join([title, *lines]).encode(encoding))
        return path

    return save


@given(dialects(), dialects())
def test_tables_give_the_clean_result_in_any_dialect(scan, save_blood, save_frames):
    scan.write().sidecar.unlink()
    blood = save_blood(scan.root / "b.csv", {"Time (min)": scan.time / 60, "Plasma [MBq/mL]": scan.plasma / 1000})
    frames = save_frames(scan.root / "f.txt", {"Frame start (min)": scan.start / 60, "Duration (s)": scan.duration})
    scan.check(blood=blood, frames=frames, units="Bq/mL", image_decay="injection", rel=1e-4)
