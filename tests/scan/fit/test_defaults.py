"""What a scan gets with no options."""

import json

import numpy as np
import pytest

import tvpatlak
from tvpatlak.cli import main


def test_the_method_is_the_joint_estimate_with_its_refit(scan):
    scan.write(scan.data(noise=0.05))
    result = tvpatlak.fit(scan.pet)
    assert (result.method, result.settings["refit"], result.steps) == ("joint", True, ("joint",))
    assert tvpatlak.fit(scan.pet, method="tv").settings["refit"] is False


def test_the_options_of_tv_select_it_unless_a_method_is_named(scan):
    scan.write(scan.data(noise=0.05))
    for options in ({"alpha": 0.001}, {"composite": "yes"}):
        assert tvpatlak.fit(scan.pet, **options).method == "tv"
    assert tvpatlak.fit(scan.pet, alpha=0.001, method="joint").method == "joint"


@pytest.mark.parametrize(
    ("flags", "refit"), [([], True), (["--no-refit"], False), (["--method", "tv", "--refit"], True)]
)
def test_the_refit_on_the_command_line(scan, tmp_path, flags, refit):
    assert main(["fit", str(scan.write().pet), "--out", str(tmp_path), "--no-report", *flags]) == 0
    assert json.loads(next(tmp_path.glob("*meas-Ki_mimap.json")).read_text())["Settings"]["refit"] is refit


def test_two_frames_give_plain_patlak_and_one_line(scan, refused):
    result = tvpatlak.fit(scan.write(scan.data(noise=0.05)).pet, t_star=50, mask=scan.ki > 0)
    assert np.array_equal(result.ki, result.unregularised)
    assert (result.method, result.notes.warnings) == ("patlak", [])
    assert ["plain Patlak" in remark for remark in result.notes.remarks] == [True]
    refused("two frames", "--psf-fwhm", flags=["--t-star", 50, "--psf-fwhm", 4])


@pytest.mark.parametrize(
    ("t_end", "t_star", "frames"), [(60, 20, 8), (35, 20, 3), (30, 15, 3), (25, 10, 3), (20, 10, 2)]
)
def test_t_star_is_20_min_or_leaves_three_frames(scan, t_end, t_star, frames):
    result = scan.write().check(t_end=t_end)
    assert (result.t_star, len(result.frames[result.fitted])) == (t_star, frames)


def test_t_star_does_not_follow_the_curve(scan):
    bent = scan.data() * (1 - 0.15 * (scan.start / 3600) ** 4)
    assert tvpatlak.fit(scan.write(bent).pet, t_star="auto").t_star > 20 == tvpatlak.fit(scan.pet).t_star


@pytest.mark.parametrize(
    "tracer", [{"TracerName": "FDOPA"}, {"TracerName": "[11C]glucose", "TracerRadionuclide": "C11"}]
)
def test_another_tracer_gets_no_cmrglc(scan, tracer):
    with pytest.warns(UserWarning) as said:
        result = tvpatlak.fit(scan.write(**tracer).pet, glucose=5, lumped_constant=1)
    assert any("There is no CMRGlc" in str(one.message) for one in said)
    assert result.cmrglc is None and "CMRGlc" not in result.regions


def test_a_body_gets_cmrglc_only_with_its_own_lumped_constant(scan, tmp_path, capsys):
    scan.affine = np.diag([40.0, 40, 40, 1])
    assert scan.write().check("Give --lumped-constant", glucose=5).cmrglc is None
    assert scan.check(glucose=5, lumped_constant=1.1).cmrglc == pytest.approx(500 * scan.ki / 1.1 / 1.04, rel=0.002)

    scan.table("participants.tsv", participant_id=["sub-01"], glucose_mM=[5])
    words = ["bids", str(scan.root), str(tmp_path / "out"), "participant", "--no-report", "--jobs", "1"]
    assert main(words) == 0
    said = capsys.readouterr().err
    assert "--lumped-constant" in said and "warning" not in said
    assert not any(tmp_path.rglob("*CMRGlc*"))
    assert main([*words, "--lumped-constant", "0.65"]) == 0
    assert any(tmp_path.rglob("*CMRGlc*"))


@pytest.mark.filterwarnings("ignore:The tracer is")
@pytest.mark.parametrize("name", ["unknown", "n/a", "Solution", "F18", "[18F]FDG"])
def test_a_name_that_tells_of_no_other_tracer_gets_cmrglc(scan, name):
    assert tvpatlak.fit(scan.write(TracerName=name).pet, glucose=5).lumped_constant == 0.65


def test_a_late_input_that_leaves_two_frames_is_named_as_the_cause(scan):
    late = scan.time >= 2880
    given = {"blood": (scan.time[late] / 60, scan.plasma[late]), "blood_units": "kBq/mL", "relative": True}
    with pytest.raises(tvpatlak.InputError, match="reaches only two frames.*earlier samples"):
        tvpatlak.fit(scan.write().pet, **given, bootstrap=5)
