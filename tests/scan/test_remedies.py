"""A message that names a flag is followed, and must lead to the right Ki.

Each scenario spoils the scan and gives the options of the first try, words of its message, and the remedy.
"""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import tvpatlak
from tvpatlak._shared.messages import Message, flag
from tvpatlak.scan.fit.settings import ABOUT

PACKAGE = Path(tvpatlak.__file__).parent
SCENARIOS = {}
DECAY = np.log(2) / 6586.2
# Followed in the tests of what they belong to.
ELSEWHERE = {
    "--accept": "test_stops.py",
    "--alpha": "test_participants.py",
    "--compare": "../group/test_level.py",
    "--reference": "../group/test_level.py",
    "--glucose-column": "test_participants.py",
    "--glucose-table": "test_participants.py",
    "--glucose-units": "test_participants.py",
    "--join-runs": "../io/test_parts.py",
    "--label-names": "../io/test_exports.py",
    "--guide": "test_head.py",
    "--motion": "test_head.py",
    "--register": "test_head.py",
    "--lumped-constant": "fit/test_defaults.py",
    "--method": "../estimators/test_foci.py",
    "--unfilter": "../estimators/test_post_filter.py",
    "--refit": "../estimators/test_foci.py",
}
NEVER_ADVISED = {"--bootstrap", "--composite", "--glucose", "--labels", "--psf-fwhm", "--no-report", "--out", "--space"}
NEVER_ADVISED |= {"--method-settings", "--jobs", "--participant-label", "--participant"}
ONLY_FOR_A_COMMAND = {
    "commands",
    "participants",
    "glucose",
    "options",
    "settings",
}  # the last two in their help


def scenario(*options):
    return lambda function: SCENARIOS.setdefault(function, options)


def blood(scan, time="time (s)", plasma="plasma (kBq/mL)", times=None, factor=1):
    return {"blood": scan.table("b.tsv", **{time: scan.time if times is None else times, plasma: factor * scan.plasma})}


def frames(scan, start="start (s)", duration="duration (s)"):
    return scan.table("f.tsv", **{start: scan.start, duration: scan.duration})


def late_samples(scan):
    late = scan.time > 1200
    return {"blood": scan.table("b.tsv", **{"time (s)": scan.time[late], "plasma (kBq/mL)": scan.plasma[late]})}


@scenario("frames")
def no_frame_times(scan):
    scan.write(FrameDuration=None)
    return {}, "lacks FrameDuration", {"frames": frames(scan)}


@scenario("frames")
def durations_that_are_ends(scan):
    scan.write(FrameDuration=scan.start + scan.duration)
    return {}, "look like end times", {"frames": frames(scan)}


@scenario("frames")
def scan_start_after_the_first_frame(scan):
    scan.write(ScanStart=600)
    return {}, "ScanStart", {"frames": frames(scan)}


@scenario("frame_units")
def frames_without_a_unit(scan):
    return {"frames": frames(scan, "start", "duration")}, "needs a unit", {"frame_units": "s"}


@scenario("units")
def image_without_a_unit(scan):
    scan.write(Units=None)
    return {}, "needs a unit", {"units": "Bq/mL"}


@scenario("blood_units")
def blood_without_a_unit(scan):
    return blood(scan, plasma="plasma"), "needs a unit", {"blood_units": "kBq/mL"}


@scenario("blood_time_units")
def times_without_a_unit(scan):
    return blood(scan, time="time"), "needs a unit", {"blood_time_units": "s"}


@scenario("blood_time_units")
def population_times_without_a_unit(scan):
    table = scan.table("p.tsv", time=scan.time, plasma=scan.plasma)
    return {"population": table}, "needs a unit", {"blood_time_units": "s"}


@scenario("blood_column")
def unknown_heading(scan):
    return blood(scan, plasma="Probe (kBq/mL)"), "name the column", {"blood_column": "Probe"}


@scenario("blood_column")
def venous_samples(scan):
    return blood(scan, plasma="venous plasma (kBq/mL)"), "venous", {"blood_column": "venous plasma"}


@scenario("blood_decay")
def uncorrected_samples(scan):
    given = blood(scan, plasma="plasma uncorrected (kBq/mL)", factor=np.exp(-DECAY * scan.time))
    return given, "may not be decay-corrected", {"blood_decay": "none"}


@scenario("plasma_ratio")
def whole_blood(scan):
    return blood(scan, plasma="whole blood (kBq/mL)", factor=1 / 1.1), "stands in", {"plasma_ratio": 1.1}


@scenario("time_zero")
def times_of_day(scan):
    clock = [f"{9 + t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in scan.time]
    return blood(scan, "clock time", times=clock), "times of day", {"time_zero": "09:00:00"}


@scenario("delay")
def blood_on_another_clock(scan):
    return blood(scan, times=scan.time + 120), "different clocks", {"delay": -120}


@scenario("injection_start")
def injection_only_as_a_time_of_day(scan):
    fields = {"TimeZero": "10:00:00", "RadiopharmaceuticalStartTime": "09:50:00", "ImageDecayCorrectionTime": -600}
    scan.write(InjectionStart=None, FrameTimesStart=scan.start - 600, **fields)
    given = blood(scan, "time since injection (s)") | {"blood_decay": "injection", "image_decay": "injection"}
    return given, "injection_start=-600", {"injection_start": -600}


@scenario("image_decay")
def odd_decay_reference(scan):
    scan.write(ImageDecayCorrectionTime=9150)
    return {}, "neither time zero", {"image_decay": 0}


@scenario("image_decay")
def factors_of_another_reference(scan):
    scan.write(scan.data() * np.exp(-DECAY * 1200), DecayFactor=np.exp(DECAY * (scan.start + scan.duration / 2 - 1200)))
    return {}, 'image_decay="factors"', {"image_decay": "factors"}


@scenario("image_decay")
def unclear_whether_corrected(scan):
    scan.write(ImageDecayCorrected="perhaps")
    return {}, "true or false", {"image_decay": "injection"}


@scenario("half_life")
def unknown_radionuclide(scan):
    scan.write(scan.data(half_life=109.77), TracerRadionuclide=None, ImageDecayCorrected=False)
    return {}, "radionuclide is unknown", {"half_life": 109.77}


@scenario("half_life", "image_half_life")
def fdg_corrected_as_gallium(scan):
    middles = scan.start + scan.duration / 2
    data = scan.data(half_life=109.77) * 2 ** (middles / 4063)
    scan.write(data, TracerName="FDG", TracerRadionuclide="Ga68", RadionuclideHalfLife=4063)
    return {}, "half_life=109.77 with image_half_life=67.71", {"half_life": 109.77, "image_half_life": 67.71}


@scenario("blood_time_units")
def seconds_that_are_called_minutes(scan):
    return blood(scan, time="time (min)"), "look like seconds", {"blood_time_units": "s"}


@scenario("drop_frames")
def stray_frame(scan):
    scan.write(scan.data() * np.where(np.arange(22) == 18, 0.7, 1))
    return {}, 'drop_frames="19"', {"drop_frames": 19}


@scenario("t_end")
def step_in_scale(scan):
    scan.write(scan.data() * np.where(scan.start >= 2400, 0.8, 1))
    return {"t_star": 10}, "t_end=40", {"t_end": 40}


@scenario("t_end")
def samples_that_end_early(scan):
    early = scan.time <= 2400
    given = {"blood": scan.table("b.tsv", **{"time (s)": scan.time[early], "plasma (kBq/mL)": scan.plasma[early]})}
    return given, "drop late frames", {"t_end": 40}


@scenario("t_star")
def too_few_frames(scan):
    return {"t_star": 55}, "a line needs two", {"t_star": 40}


@scenario("mask")
def bright_background(scan):
    scan.ki = np.pad(scan.ki, 6)
    data = scan.data()
    scan.write(data + 0.3 * data.max() * (scan.ki == 0)[..., None])
    return {}, "bright background", {"mask": scan.ki > 0}


@scenario("population")
def no_early_samples(scan):
    return late_samples(scan), "early part is missing", {"population": (scan.time / 60, scan.plasma / 7)}


@scenario("blood")
def no_samples(scan):
    scan.blood.unlink()
    return {}, "A reference region cannot serve", blood(scan)


@scenario("blood_mask")
def no_samples_but_a_pool(scan):
    data, pool = scan.data(), np.zeros(scan.ki.shape)
    data[0, :3, :3], pool[0, :3, :3] = scan.regressors()[1], 1
    scan.write(data).blood.unlink()
    return {"mask": scan.ki > 0, "plasma_ratio": 1}, "has no blood file", {"blood_mask": pool}


@scenario("kloss")
def tracer_that_escapes(scan):
    seconds = np.arange(0, 3600.01, 1)
    plasma = np.interp(seconds, scan.time, scan.plasma)
    tissue = np.convolve(plasma, np.exp(-0.01 * seconds / 60))[: len(seconds)] / 60
    means = [tissue[start : start + duration].mean() for start, duration in zip(scan.start, scan.duration, strict=True)]
    scan.write(scan.ki[..., None] * means, TracerName="FLT")
    return {}, "If a little escapes", {"kloss": 0.01}


def attempt(scan, **options):
    try:
        with warnings.catch_warnings(action="always", record=True) as said:
            result = tvpatlak.fit(scan.pet, method="patlak", **options)
    except tvpatlak.InputError as error:
        return None, str(error)
    return result.ki, " ".join(str(one.message) for one in said)


@pytest.mark.parametrize("spoil", SCENARIOS, ids=lambda spoil: spoil.__name__)
def test_the_remedy_gives_the_right_ki(scan, spoil):
    given, words, remedy = spoil(scan.write())
    said = attempt(scan, **given)[1]
    assert words in said
    assert all(re.search(rf"`{name}`|\b{name}=", said) for name in SCENARIOS[spoil]), said
    assert remedy.keys() == set(SCENARIOS[spoil])
    ki, said = attempt(scan, **given | remedy)
    assert ki == pytest.approx(scan.ki, rel=0.005)
    assert words not in said


def test_relative_patlak_gives_ki_up_to_one_factor(scan):
    given = late_samples(scan.write())
    assert "relative=True" in attempt(scan, **given)[1]
    ki = attempt(scan, **given, relative=True)[0][scan.ki > 0]
    assert np.corrcoef(ki, scan.ki[scan.ki > 0])[0, 1] == pytest.approx(1)


def test_every_option_that_a_message_names_is_followed_somewhere():
    named = set()
    for path in [
        path for folder in ("scan", "group", "io", "estimators") for path in PACKAGE.glob(f"{folder}/**/*.py")
    ]:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        written = re.findall(
            r"--[a-z][a-z-]*[a-z]", str([node.value for node in nodes if isinstance(node, ast.Constant)])
        )
        is_of_a_command = path.stem in ONLY_FOR_A_COMMAND or path.parent.name == "group"
        assert not written or is_of_a_command, f"{path} spells out {written}, which Python cannot take"
        calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Message"]
        templates = [call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)]
        options = {name for template in templates for name in Message(template).options}
        assert options <= ABOUT.keys()
        named.update(written, map(flag, options))
    followed = {flag(name) for names in SCENARIOS.values() for name in names} | {"--relative"}
    assert named - followed - ELSEWHERE.keys() - NEVER_ADVISED == set()
    assert len(named) > 35
    for name, file in ELSEWHERE.items():
        assert name[2:] in (Path(__file__).parent / file).read_text(encoding="utf-8")
