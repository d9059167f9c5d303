"""What a name or a header says is acted on."""

from dataclasses import replace

import numpy as np
import pytest

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.io.dicom_files import UNIT_CODES
from tvpatlak.io.dicom_headers import _kind_of_suv


def group_says(scan, tmp_path, capsys, entity="", **fields):
    """Of two subjects, the second of which has this entity in its name and these fields in its sidecar."""
    scan.write(ReconMethodName="OSEM", TracerName="FDG")
    other = replace(scan, name="sub-02").write(**{"ReconMethodName": "OSEM", "TracerName": "FDG"} | fields)
    for path in list(other.pet.parent.iterdir()) if entity else []:
        path.rename(path.with_name(path.name.replace("sub-02", f"sub-02_{entity}")))
    words = ["bids", str(scan.root), str(tmp_path / "out")]
    assert main([*words, "participant", "--method", "patlak", "--no-report", "--jobs", "1"]) == 0
    capsys.readouterr()
    assert main([*words, "group"]) == 0
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("entity", "fields", "topic"),
    [
        ("rec-psf", {}, "reconstruction"),
        ("", {"ReconMethodName": "FBP"}, "reconstruction"),
        ("", {"TracerName": "FLT"}, "tracer"),
        ("pvc-gtm", {}, "partial-volume correction"),
        ("space-T1w", {}, "space"),
        ("task-rest_run-2", {"TracerName": "Fluorodeoxyglucose", "ReconMethodName": None}, ""),
    ],
)
def test_group_names_what_differs_between_the_scans(scan, tmp_path, capsys, entity, fields, topic):
    said = group_says(scan, tmp_path, capsys, entity, **fields)
    assert said.count("warning") == bool(topic)
    assert f"differ in their {topic}:" in said or not topic


def test_a_group_of_one_keeps_the_table_of_all(scan, tmp_path, capsys):
    group_says(scan, tmp_path, capsys)
    before = (tmp_path / "out/group_kinpar.tsv").read_bytes()
    for _ in range(2):
        assert main(["bids", str(scan.root), str(tmp_path / "out"), "group", "--participant-label", "02"]) == 0
    assert capsys.readouterr().err.count("warning") == 1
    assert (tmp_path / "out/replaced-1/group_kinpar.tsv").read_bytes() == before


def test_regions_that_are_stored_as_an_image_are_not_smoothed_in_silence(scan):
    scan.ki = np.random.default_rng(0).uniform(0.015, 0.04, (60, 1, 1))
    scan.write(scan.data(noise=0.1))
    result = tvpatlak.fit(scan.pet)
    assert "single row of voxels" in result.notes.remarks[0]
    assert np.array_equal(result.ki, result.unregularised)
    scan.write()
    scan.check(method="patlak")


def test_labels_of_another_space_are_named(scan):
    pet = scan.write().image(1000 * scan.data(), "sub-01_space-T1w_pet.nii.gz")
    pet.with_name("sub-01_space-T1w_pet.json").write_bytes(scan.sidecar.read_bytes())
    own, other = (scan.image(scan.ki > 0, f"sub-01_space-{space}_dseg.nii.gz") for space in ("T1w", "MNI152"))
    assert tvpatlak.fit(pet, blood=scan.blood, labels=own).notes.warnings == []
    scan.stopped("space", "in the space 'MNI152'", pet=pet, blood=scan.blood, labels=other)


def test_a_pass_that_lacks_the_slice_times_of_the_others_is_named(scan):
    parts = []
    for number, start in enumerate(range(1200, 3000, 300)):
        part = replace(scan, name=f"sub-01_run-{number}", start=np.array([start]), duration=np.array([280]))
        data, times = part.data(), [0] * 4 + [10] * 5 if number else None
        part.name = f"sub-{number}"
        part.write(data, SliceTiming=times)
        parts.append(part.pet.rename(scan.root / f"pass{number}.nii.gz"))
        part.sidecar.rename(scan.root / f"pass{number}.json")
    with pytest.raises(tvpatlak.InputError, match="json does not give the times of its slices"):
        tvpatlak.fit(parts, blood=part.blood, method="patlak")


@pytest.mark.parametrize(("code", "kind"), [("g/ml{SUVbw}", "BW"), ("{SUVbw}g/ml", "BW"), ("g/ml{SUVlbm}", "LBM")])
def test_the_codes_for_suv_of_enhanced_pet(code, kind):
    assert _kind_of_suv(UNIT_CODES.get(code.lower(), code)) == kind
