"""Ordinary forms of the image and its timing give the true Ki. Faulty ones are refused with their cause."""

import gzip
import json
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

import tvpatlak


@pytest.mark.parametrize("options", [{}, {"method": "patlak", "weights": "paper"}, {"t_star": 31, "t_end": 50}])
def test_linear_data_give_the_true_maps(scan, options):
    result = scan.write().check(**options)
    assert result.intercept == pytest.approx(0.5 * (scan.ki > 0), abs=0.002)
    assert result.t_star == (35 if "t_star" in options else 20)


def test_regressors_are_averaged_over_long_frames(scan):
    scan.start, scan.duration = np.array([0, 600, 900, 1200, 1800]), np.array([600, 300, 300, 600, 1800])
    scan.write().check()


def test_a_late_start_and_gaps_are_integrated_from_the_injection(scan):
    keep = [14, 15, 18, 19, 21]
    scan.start, scan.duration = scan.start[keep], scan.duration[keep]
    scan.write().check()


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.float64, ">f4"])
def test_any_type_scaling_and_orientation(scan, dtype):
    scan.affine = np.array([[0, 0, -3, 5], [2, 0.2, 0, 1], [-0.2, 2, 0, 7], [0, 0, 0, 1.0]])
    scan.write().image(1000 * scan.data(), dtype=dtype)
    scan.check()


@pytest.mark.parametrize(("unit", "factor"), [("kBq/ml", 1e-3), ("MBq/cc", 1e-6), ("nCi/cc", 1 / 37), ("BQML", 1)])
def test_declared_units_are_converted(scan, unit, factor):
    scan.write(scan.data() * factor, Units=unit).check()


def test_units_are_never_guessed_and_an_impossible_ki_is_flagged(scan, refused):
    for unit in (None, "counts"):
        scan.write(Units=unit)
        refused("sub-01_pet.json", "--units")
    scan.check("declares 'counts'", units="Bq/mL")
    scan.write(Units=None).check(units="Bq/mL")
    for factor in (1000, 1e-3):
        scan.write(scan.data() * factor).stopped("impossible-ki", "impossible")


@pytest.mark.parametrize(("nuclide", "half_life"), [("[¹⁸F]FDG", 109.77), ("Carbon-11", 20.364)])
def test_decay_is_applied_once(scan, nuclide, half_life):
    scan.write(scan.data(half_life=half_life), ImageDecayCorrected=False, TracerRadionuclide=nuclide).check()
    scan.write(scan.data() * 0.5 ** (20 / half_life), ImageDecayCorrectionTime=1200, TracerRadionuclide=nuclide)
    scan.check("neither time zero", accept="image-decay")
    decayed = scan.plasma * 0.5 ** (scan.time / 60 / half_life)
    scan.table(scan.blood, time=scan.time, plasma_radioactivity=decayed)
    scan.check(blood_decay="none", image_decay=1200)


def test_decay_needs_a_known_radionuclide(scan, refused):
    scan.write(scan.data(half_life=109.77), ImageDecayCorrected=False, TracerRadionuclide="n/a")
    refused("--half-life")
    scan.check(half_life=109.77)


@pytest.mark.parametrize("injection", [36, -1800])
def test_every_time_is_shifted_by_the_injection(scan, injection):
    at_time_zero = 2 ** (injection / 60 / 109.77)
    scan.write(scan.data() * at_time_zero, InjectionStart=injection, FrameTimesStart=scan.start + injection)
    scan.table(scan.blood, time=scan.time + injection, plasma_radioactivity=scan.plasma * at_time_zero)
    assert scan.check().t_star == pytest.approx(20)
    scan.check(frames=scan.table("frames.tsv", **{"start since injection (s)": scan.start, "duration": scan.duration}))


def test_a_loaded_nibabel_image_keeps_its_sidecar(scan):
    image = nib.load(scan.write().pet)
    image.get_fdata()
    assert tvpatlak.fit(image).ki == pytest.approx(scan.ki, rel=0.002)


def test_absent_fields_are_stated_and_wrong_ones_overridden(scan):
    result = scan.write(InjectionStart=None, ImageDecayCorrected=None, TracerRadionuclide=None).check(
        "nothing confirms"
    )
    assert "injection is taken to be at time zero" in " ".join(result.notes.assumptions)
    scan.write(InjectionStart=500, ImageDecayCorrected=False, FrameDuration="n/a")
    frames = scan.table("frames.tsv", start=scan.start / 60, end=(scan.start + scan.duration) / 60)
    scan.check(injection_start=0, image_decay="injection", frames=frames, frame_units="min")


def test_sidecars_are_inherited(scan):
    fields = json.loads(scan.write().sidecar.read_text())
    (scan.root / "pet.json").write_text(json.dumps(fields | {"Units": "kBq/mL"}), encoding="utf-16")
    (scan.root / "trc-other_pet.json").write_text('{"InjectionStart": 900}')
    scan.sidecar.write_text('{"Units": "Bq/mL"}')
    scan.blood.with_suffix(".json").rename(scan.root / "blood.json")
    scan.table("recording-manual_blood.tsv", time=scan.time, plasma_radioactivity=2 * scan.plasma)
    scan.check()


def test_faulty_timing(scan, refused):
    end = scan.start + scan.duration
    for changes, words in [
        ({"FrameDuration": end}, ["overlaps", "look like end times"]),
        ({"FrameTimesStart": scan.start + scan.duration / 2, "FrameDuration": scan.duration[::-1]}, ["overlaps"]),
        ({"FrameDuration": scan.duration[:-1]}, ["22 starts and 21 durations", "holds 22"]),
        ({"FrameTimesStart": end[:-2], "FrameDuration": scan.duration[:-2]}, ["lists 20 frames", "holds 22"]),
        ({"FrameDuration": 0 * end}, ["no positive duration"]),
        ({"FrameDuration": ["x"] * 22}, ["FrameDuration", "numbers"]),
        ({"FrameTimesStart": None}, ["lacks FrameTimesStart", "--frames"]),
        ({"FrameDuration": scan.duration / 60}, ["look like minutes"]),
        ({"ScanStart": 1800}, ["ScanStart"]),
    ]:
        scan.write(**changes)
        refused("sub-01_pet.json", *words)
    scan.sidecar.write_text("{")
    refused("sub-01_pet.json", "not valid JSON")


def test_too_few_frames(scan, refused):
    scan.write()
    refused("1 frames after t*", flags=["--t-star", 55])
    refused("two frames", "--alpha", flags=["--t-star", 50, "--method", "tv"])
    assert scan.check(t_star=50, alpha=1e6).standard_error is None


def test_files_that_are_not_dynamic_nifti(scan, refused):
    whole = scan.write().pet.read_bytes()
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000, 22))
    header["vox_offset"] = 352
    for name, content, words in [
        ("cut.nii.gz", whole[:-40], "truncated"),
        ("cut.nii", gzip.decompress(whole)[:9000], "truncated"),
        ("empty.nii", b"", "not a readable NIfTI"),
        ("huge.nii", header.binaryblock + bytes(4), "past the limit"),
        ("slice.dcm", bytes(128) + b"DICM", "one DICOM file"),
        ("scan.v", b"MATRIX72v", "is ECAT"),
        ("raw.v", bytes(range(200)), "not in a format that is read"),
        ("pet.hv", b"!INTERFILE :=\n", "is Interfile"),
        ("pet.hdr", b"!INTERFILE :=\n", "is Interfile"),
        ("tacs.tsv", b"frame_start\tputamen\n0\t1\n", "Regional curves without an image"),
    ]:
        (path := scan.pet.with_name(name)).write_bytes(content)
        path.with_name(name.split(".")[0] + ".json").write_bytes(scan.sidecar.read_bytes())
        refused(name, words, pet=path, flags=["--blood", scan.blood])
    scan.image(scan.ki)
    refused("3D image")


def test_masks_on_other_grids(scan, refused):
    inside = scan.write().ki > 0
    turned = nib.Nifti1Image(inside.astype(np.uint8), scan.affine + 1e-4 * np.eye(4, k=1)).as_reoriented(
        [[2, -1], [0, 1], [1, -1]]
    )
    scan.check(mask=scan.image(turned.get_fdata(), "turned.nii", turned.affine))
    refused(
        "shifted.nii",
        "offset by up to 4 mm",
        flags=["--mask", scan.image(inside, "shifted.nii", scan.affine + 4 * np.eye(4, k=3))],
    )
    scan.check(mask=scan.image(inside[:-1], "cropped.nii"))
    scan.check(mask=scan.image(np.where(inside, 1.02, 0.01), "spline.nii"))
    refused("percent.nii", "Threshold it", flags=["--mask", scan.image(99 * inside + 0.5, "percent.nii")])
    refused("~nobody-here/m.nii", "cannot be read", flags=["--mask", "~nobody-here/m.nii"])
    refused("none.nii", "empty mask", flags=["--mask", scan.image(0 * inside, "none.nii")])


@pytest.mark.parametrize("method", ["tv", "patlak", "median"])
def test_a_bad_voxel_costs_only_itself_with_one_warning(scan, method):
    data = scan.data()
    data[0], data[4, 4, 4, -1], data[7, 5, 4, -2], data[8, 8, 4, -3], data[4, 8, 4] = (
        np.nan,
        np.nan,
        np.inf,
        -1e-3,
        -1e6,
    )
    data[3, 3, 3, 0] = np.nan  # not a fitted frame
    scan.ki[[4, 7, 8, 4], [4, 5, 8, 8], 4] = 0
    result = scan.write(data).check("4 of 360 voxels", method=method)
    assert np.array_equal(result.mask, scan.ki > 0)


def test_negative_noise_is_kept(scan):
    data = scan.data() + np.random.default_rng(0).normal(0, 8, scan.data().shape)
    result = tvpatlak.fit(scan.write(data).pet, mask=scan.ki > 0, t_star=10)
    assert result.notes.warnings == []
    assert result.regions.Ki[0] == pytest.approx(0.025, rel=0.05)


def test_a_bright_voxel_may_be_noisier(scan):
    data = scan.data(noise=0.05)
    data[4, 4, 4] *= 20 * np.append(np.resize([1.4, 0.6], len(scan.start) - 1), -0.05)
    assert tvpatlak.fit(scan.write(data).pet, mask=scan.ki > 0, t_star=10, method="patlak").mask[4, 4, 4]


@pytest.mark.slow
def test_memory_follows_the_fitted_frames(scan):
    scan.ki = np.pad(np.full((50, 50, 40), 0.03), 15)
    scan.write(scan.data(noise=0.1))
    tvpatlak.fit(scan.pet, t_star=40, method="tv")  # compiled before it is measured
    tracemalloc.start()
    tvpatlak.fit(scan.pet, t_star=40, method="tv", motion="off")  # the copies for motion have a fixed size
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 4 * 4 * scan.ki.size
