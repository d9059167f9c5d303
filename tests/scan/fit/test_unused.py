"""What is given is used, or named as unused."""

import warnings

import numpy as np
import pytest

import tvpatlak
from tvpatlak._shared.messages import flag
from tvpatlak.scan.fit.settings import ABOUT


def values(scan):
    """For every option, a value that differs from what the scan says of itself."""
    half = scan.ki > 0.02
    return {
        **{"frames": ((scan.start + 20) / 60, scan.duration / 60), "frame_units": "s", "units": "MBq/mL"},
        **{
            "injection_start": -20,
            "time_zero": "09:00:00",
            "drop_frames": "22",
            "image_decay": "none",
            "half_life": 60,
        },
        **{"blood": (scan.time / 60, 2 * scan.plasma), "blood_column": "plasma", "blood_units": "nCi/mL"},
        **{"blood_time_units": "h", "blood_decay": "none", "blood_mask": half, "delay": 20, "plasma_ratio": 1.1},
        **{"population": (scan.time / 60, np.sqrt(scan.plasma)), "relative": True, "mask": half, "t_star": 30},
        **{"t_end": 50, "motion": "correct", "guide": half, "register": True, "labels": half, "label_names": {1: "a"}},
        **{"method": "median", "alpha": 1e-3, "fwhm": 9, "weights": "paper", "kloss": 0.002, "psf_fwhm": 3},
        **{"composite": "yes", "refit": True, "bootstrap": 5, "glucose": 5, "lumped_constant": 0.8, "density": 1},
        **{"unfilter": 5, "method_settings": {"h": 1}, "image_half_life": 60, "accept": "step"},
    }


def outcome(pet, **options):
    """All of the maps and the table, or the refusal; and the warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result = tvpatlak.fit(pet, **options)
    except tvpatlak.InputError as error:
        return None, [str(error)]
    said = result.notes.warnings + [line for line in result.notes.remarks if "not needed" in line]
    return ([field.tobytes() for field in result.fields.values()], result.regions.to_csv()), said


@pytest.mark.parametrize("source", ["files", "arrays", "pool"])
@pytest.mark.slow
def test_every_option_changes_the_result_or_is_named(scan, source):
    data, pool = scan.data(noise=0.03), np.zeros(scan.ki.shape)
    data[0, :3, :3], pool[0, :3, :3] = scan.regressors()[1], 1
    pet, base = scan.write(data).pet, {"mask": scan.ki > 0, "method": "tv"}
    if source == "arrays":
        pet, base = (
            data,
            base | {"frames": (scan.start / 60, scan.duration / 60), "blood": (scan.time / 60, scan.plasma)},
        )
    if source == "pool":
        base |= {"blood_mask": pool, "plasma_ratio": 1, "method": "patlak"}
    plain, said = outcome(pet, **base)
    assert said == []
    assert values(scan).keys() == ABOUT.keys()
    for name, value in values(scan).items():
        result, said = outcome(pet, **base | {name: value})
        assert result != plain or any(flag(name) in line for line in said), name


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"AttenuationCorrection": "None"}, "no attenuation correction"),
        ({"AttenuationCorrection": "CT-based, not TOF"}, None),
        ({"ScaleFactor": [2] * 22}, "ScaleFactor of 2"),
        ({"ScaleFactor": [1] * 22}, None),
    ],
)
def test_fields_of_the_standard_that_bear_on_ki(scan, fields, words):
    scan.write(**fields).check(*filter(None, [words]), accept=["attenuation", "scale-factor"])
    assert (outcome(scan.pet)[0] is None) == bool(words)


def test_a_name_that_says_there_is_no_attenuation_correction(scan):
    scan.write().pet.rename(pet := scan.pet.with_name("sub-01_rec-nacdyn_pet.nii.gz"))
    assert "rec-nacdyn" in outcome(pet)[1][0]


def test_a_converter_gives_the_injection_as_the_decay_reference(scan):
    scan.write(
        InjectionStart=None, DecayCorrection="ADMIN", ImageDecayCorrectionTime=-600, FrameTimesStart=scan.start - 600
    )
    blood = {"time since injection (s)": scan.time, "plasma (kBq/mL) corrected to injection": scan.plasma}
    scan.check(blood=scan.table("b.tsv", **blood))


def test_an_image_and_an_input_that_are_both_in_suv(scan):
    scan.write(scan.data() / 3000, Units="SUV")
    scan.check(blood=scan.table("b.tsv", **{"time (s)": scan.time, "plasma (SUV)": scan.plasma / 3}))


@pytest.mark.parametrize("name", ["sub-01_recording-manual_blood.tsv", "sub-01_bloodproc.tsv"])
def test_the_standard_columns_of_a_blood_file(scan, name):
    shares = {"metabolite_parent_fraction": 1, "metabolite_lipophilic_fraction": 0, "hplc_recovery_fractions": 0.97}
    columns = {name: value + 0 * scan.time for name, value in shares.items()}
    scan.write().check(
        blood=scan.table(name, time=scan.time, plasma_radioactivity=scan.plasma, **columns), blood_units="kBq/mL"
    )


def test_a_population_table_names_what_it_lacks_or_leaves(scan):
    table = scan.write().table("population.tsv", **{"time (s)": scan.time, "mean of ten": scan.plasma})
    (refusal,) = outcome(scan.pet, population=table)[1]
    assert "Call them 'time (min)' and 'plasma'" in refusal
    assert "--blood-column" not in refusal
    scan.table(table, **{"time (s)": scan.time, "plasma": scan.plasma, "parent fraction": 1 + 0 * scan.time})
    scan.check("'parent fraction' is not used", population=table)
