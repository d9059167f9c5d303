"""DICOM, folders of frames, Analyze and MGH; and masks and labels on other grids."""

import bz2
import gzip
import json
import shutil
import warnings
from dataclasses import replace
from datetime import datetime, timedelta

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, PositronEmissionTomographyImageStorage, generate_uid

import tvpatlak
from tvpatlak.cli import main

INJECTED = datetime(2021, 3, 4, 23, 40)  # so the scan runs past midnight


def write_series(scan, data, change=lambda header, frame, z: None, decay="START"):
    """One file per slice, each with its own scale, under shuffled names. `change` returns False to leave one out."""
    folder, series = scan.root / "dicom", generate_uid()
    folder.mkdir(parents=True, exist_ok=True)
    nx, ny, nz, count = data.shape
    names = iter(np.random.default_rng(0).permutation(nz * count))
    began = INJECTED + timedelta(seconds=int(scan.start[0]))
    for frame, z in np.ndindex(count, nz):
        acquired, plane = INJECTED + timedelta(seconds=int(scan.start[frame])), 1000 * data[:, :, z, frame].T
        slope = float(f"{plane.max() / 30000 or 1:.6g}")
        tracer = pydicom.Dataset()
        tracer.RadiopharmaceuticalStartTime, tracer.RadionuclideHalfLife = f"{INJECTED:%H%M%S}", 6586.2
        header = pydicom.Dataset()
        header.update(
            dict(SOPClassUID=PositronEmissionTomographyImageStorage, SOPInstanceUID=generate_uid(), Modality="PT")
            | dict(SeriesInstanceUID=series, StudyInstanceUID="1.2.3", SeriesNumber=5, SeriesDescription="Dynamic")
            | dict(SeriesDate=f"{began:%Y%m%d}", SeriesTime=f"{began:%H%M%S}", Units="BQML", DecayCorrection=decay)
            | dict(AcquisitionDate=f"{acquired:%Y%m%d}", AcquisitionTime=f"{acquired:%H%M%S}")
            | dict(ActualFrameDuration=int(1000 * scan.duration[frame]), NumberOfSlices=nz, NumberOfTimeSlices=count)
            | dict(FrameReferenceTime=1000 * (scan.start[frame] - scan.start[0] + scan.duration[frame] / 2))
            | dict(ImagePositionPatient=[0, 0, 3 * z], ImageOrientationPatient=[1, 0, 0, 0, 1, 0], PixelSpacing=[2, 2])
            | dict(Rows=ny, Columns=nx, BitsAllocated=16, BitsStored=16, HighBit=15, PixelRepresentation=1)
            | dict(SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", SliceThickness=3)
            | dict(RescaleSlope=slope, RescaleIntercept=0, RadiopharmaceuticalInformationSequence=[tracer])
        )
        header.PixelData = np.rint(plane / slope).astype("<i2").tobytes()
        header.file_meta = pydicom.dataset.FileMetaDataset()
        header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        if change(header, frame, z) is not False:
            header.save_as(folder / f"IM{next(names)}{series[-4:]}", enforce_file_format=True)
    return folder


def one_clock_time(header, frame, z):
    header.AcquisitionDate, header.AcquisitionTime = header.SeriesDate, header.SeriesTime


@pytest.mark.parametrize(
    ("first", "decay", "change"),
    [(0, "START", None), (14, "START", None), (14, "ADMIN", None), (14, "NONE", None), (0, "START", one_clock_time)],
)
def test_a_dicom_series(scan, first, decay, change):
    scan.ki = scan.ki * np.random.default_rng(0).uniform(0.5, 1.5, scan.ki.shape)
    scan.write()
    scan.start, scan.duration = scan.start[first:], scan.duration[first:]
    data = {"START": scan.data() * 0.5 ** (scan.start[0] / 6586.2), "NONE": scan.data(half_life=109.77)}
    folder = write_series(scan, data.get(decay, scan.data()), change or (lambda *_: None), decay)
    (folder / "README.txt").write_text("exported")
    result = tvpatlak.fit(folder, blood=scan.blood, method="patlak")
    assert result.notes.warnings == []
    centres = nib.affines.apply_affine(result.affine, np.argwhere(result.mask))
    x, y, z = np.rint(centres / [-2, -2, 3]).astype(int).T  # DICOM's axes run to the left and the back
    assert result.ki[result.mask] == pytest.approx(scan.ki[x, y, z], rel=0.003)
    assert result.mask.sum() == 360
    assert len(result.sources) > 9 * len(scan.start)


@pytest.mark.parametrize(("made", "words"), [(["ATTN", "SCAT"], "DECY"), (["DECY"], "ATTN")])
def test_a_series_that_lacks_a_correction(scan, made, words):
    folder = write_series(scan.write(), scan.data(), lambda header, *_: setattr(header, "CorrectedImage", made))
    with pytest.warns(UserWarning, match=f"does not list {words}"):
        tvpatlak.fit(folder, blood=scan.blood, method="patlak")


def beds(header, frame, z):
    header.ImagePositionPatient = [0, 0, 3 * z + 21 * frame]


def other_series(header, frame, z):
    if frame == 2:
        header.SeriesInstanceUID, header.SeriesDescription = "1.2.3.4", "Static"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda header, frame, z: (frame, z) != (2, 4), ["incomplete", "frame 3 has 8 of 9"]),
        (lambda header, frame, z: frame != 1, ["incomplete", "3 of 4 frames"]),
        (lambda header, frame, z: z != 4, ["incomplete"]),
        (other_series, ["incomplete", "3 of 4 frames"]),
        (beds, ["bed positions"]),
        (lambda header, frame, z: setattr(header, "Units", "CNTS"), ["CNTS", "--units"]),
        (
            lambda header, frame, z: setattr(header, "PixelData", header.PixelData[: 40 if z == 3 else None]),
            ["truncated"],
        ),
    ],
)
def test_a_faulty_series_is_refused_by_name(scan, refused, change, words):
    scan.write()
    scan.start, scan.duration = scan.start[18:], scan.duration[18:]
    refused("dicom", *words, pet=write_series(scan, scan.data(), change), flags=["--blood", scan.blood])


@pytest.mark.parametrize(
    ("kind", "ending"), [(nib.Nifti1Image, "nii.gz"), (nib.AnalyzeImage, "hdr"), (nib.MGHImage, "mgz")]
)
def test_other_formats_whole_and_frame_by_frame(scan, refused, tmp_path, kind, ending):
    data, folder = (1000 * scan.write().data()).astype(np.float32), scan.root / "frames"
    folder.mkdir()
    for index in range(data.shape[-1]):
        nib.save(kind(data[..., index], scan.affine), folder / f"run2_f{index + 1}.{ending}")
    nib.save(kind(data, scan.affine), scan.root / f"whole.{ending}")
    for pet in (folder, scan.root / f"whole.{ending}"):
        pet.with_name(pet.name.split(".")[0] + ".json").write_bytes(scan.sidecar.read_bytes())
        saved = nib.load(tvpatlak.fit(pet, blood=scan.blood).save(tmp_path / "out", report=False))
        assert saved.get_fdata() == pytest.approx(scan.ki, rel=0.002)
        assert kind is nib.AnalyzeImage or saved.affine == pytest.approx(scan.affine)
    nib.save(kind(data[..., 0], scan.affine), folder / f"mean.{ending}")
    refused("frames", "mean", "differ in more than a number", pet=folder)


def test_inheritance_however_the_path_is_spelt_and_the_image_packed(scan, monkeypatch, tmp_path):
    scan.write(scan.data(half_life=109.77), ImageDecayCorrected=None)
    (scan.root / "pet.json").write_text('{"ImageDecayCorrected": false}')
    (scan.root / "dataset_description.json").write_text("{}")
    (tmp_path / "link").symlink_to(scan.pet.parent)
    scan.pet.with_suffix(".bz2").write_bytes(bz2.compress(gzip.decompress(scan.pet.read_bytes())))
    monkeypatch.chdir(scan.pet.parent)
    name = scan.pet.name
    for pet in (name, f"../pet/{name}", f"{tmp_path}/link/{name}", f"{tmp_path}/link/../pet/{name}", name[:-2] + "bz2"):
        assert tvpatlak.fit(pet).ki == pytest.approx(scan.ki, rel=0.002)


def test_labels_and_masks_on_the_grid_of_an_mr_image(scan, refused, tmp_path, capsys):
    labels = np.kron(np.select([scan.ki > 0.02, scan.ki > 0], [1035, 17]), np.ones((2, 2, 3))).astype(np.int32)
    affine = scan.affine @ nib.affines.from_matvec(np.diag([1 / 2, 1 / 2, 1 / 3]), [-1 / 4, -1 / 4, -1 / 3])
    turned = nib.Nifti1Image(labels, affine).as_reoriented([[0, -1], [2, -1], [1, 1]])
    nib.MGHImage(np.asarray(turned.dataobj), turned.affine).to_filename(aseg := scan.write().root / "aseg.mgz")
    (scan.root / "lut.txt").write_text(
        "#No. Label Name: R G B A\n\n17  Left-Hippocampus 220 216 20 0\n1035 insula 1 2 3 0"
    )
    flags = ["--mask", aseg, "--labels", aseg, "--label-names", scan.root / "lut.txt", "--no-report"]
    assert main(list(map(str, ["fit", scan.pet, "--out", tmp_path / "out", *flags]))) == 0
    record = json.loads(next(tmp_path.glob("out/*meas-Ki_mimap.json")).read_text())
    assert [(row["name"], row["voxels"]) for row in record["Regions"][1:]] == [
        ("Left-Hippocampus", 180),
        ("insula", 180),
    ]
    assert [row["Ki"] for row in record["Regions"][1:]] == pytest.approx([0.015, 0.035], rel=0.002)
    assert "resampled" in " ".join(record["Assumptions"])
    assert "warning" not in capsys.readouterr().err
    for shift in (14, 400):
        away = scan.image(labels, "away.nii", affine + shift * np.eye(4, k=3))
        refused("away.nii", "overlaps the uptake", flags=["--mask", away])
    nib.AnalyzeImage(labels, affine).to_filename(scan.root / "lost.hdr")
    refused("lost.hdr", "does not say where", flags=["--labels", scan.root / "lost.hdr"])


@pytest.mark.parametrize("syntax", ["JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless", "RLELossless"])
def test_compressed_slices(scan, syntax):
    import gdcm

    scan.ki = np.pad(scan.ki, [(10, 10), (10, 10), (0, 0)])[..., 3:6]
    scan.write()
    scan.start, scan.duration = scan.start[18:], scan.duration[18:]
    folder = write_series(scan, scan.data(), decay="ADMIN")
    plain = tvpatlak.fit(folder, blood=scan.blood, method="patlak")
    for path in folder.iterdir():
        reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
        reader.SetFileName(str(path))
        assert reader.Read()
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer.SetFileName(str(path))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write()
    assert pydicom.dcmread(path).file_meta.TransferSyntaxUID.is_compressed
    assert tvpatlak.fit(folder, blood=scan.blood, method="patlak").ki == pytest.approx(plain.ki, rel=1e-4)


def ki_of(scan, pet, *expected, rel=0.004, **options):
    """The fit has the true mean Ki, and a warning with each of these words."""
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(pet, **{"blood": scan.blood, "method": "patlak"} | options)
    assert result.regions.Ki[0] == pytest.approx(0.025, rel=rel)
    assert len(result.notes.warnings) == len(expected), result.notes.warnings
    assert all(words in " ".join(result.notes.warnings) for words in expected)
    return result


def late(scan, first=16):
    """The data of a late scan, corrected to its own start."""
    scan.write()
    scan.start, scan.duration = scan.start[first:], scan.duration[first:]
    return scan.data() * 0.5 ** (scan.start[0] / 6586.2)


def setting(**fields):
    def change(header, frame, z):
        tracer = header.RadiopharmaceuticalInformationSequence[0]
        with warnings.catch_warnings(action="ignore"):  # some are malformed on purpose
            for key, value in fields.items():
                setattr(tracer if key.startswith("Radio") else header, key, value(frame) if callable(value) else value)

    return change


@pytest.mark.parametrize("has_factors", [True, False])
@pytest.mark.parametrize("saved", ["031500", "234500"])
def test_the_decay_reference_comes_from_the_evidence_and_not_the_series_time(scan, has_factors, saved):
    data = late(scan)
    since = scan.start - scan.start[0] + scan.duration / 2
    factors = {"DecayFactor": lambda frame: round(2 ** (since[frame] / 6586.2), 6)} if has_factors else {}
    doubts = ["may be 300 s"] if saved == "234500" and not has_factors else []  # that could be the scan's start
    ki_of(scan, write_series(scan, data, setting(SeriesTime=saved, **factors)), *doubts)


def test_factors_that_are_all_one_are_no_evidence(scan, refused):
    folder = write_series(scan, late(scan), setting(DecayFactor=1))
    ki_of(scan, folder)
    refused("all 1", pet=folder, flags=["--blood", scan.blood, "--image-decay", "factors"])


@pytest.mark.parametrize(
    "stamp",
    ["20210304234000.000000", "202103042340", "2021030423", "20210304", "20210304234000+0100", "yesterday"]
    + ["20210304000000", "19000101120000"],
)
def test_a_date_time_in_any_form_beside_a_sound_time(scan, stamp):
    ki_of(scan, write_series(scan, late(scan, 18), setting(RadiopharmaceuticalStartDateTime=stamp)))


@pytest.mark.parametrize(("field", "value"), [("Time", "late"), ("DateTime", "20210304232500")])
def test_a_flag_stands_in_for_a_malformed_or_conflicting_injection_time(scan, field, value):
    folder = write_series(scan, late(scan, 18), setting(**{f"RadiopharmaceuticalStart{field}": value}))
    with pytest.warns(UserWarning) as caught:
        tvpatlak.fit(folder, blood=scan.blood, method="patlak")
    assert "malformed" in str(caught.pop(UserWarning).message)
    since_injection = {"time since injection (s)": scan.time, "plasma (kBq/mL)": scan.plasma}
    options = {"blood": scan.table("b.tsv", **since_injection), "blood_decay": "injection"}
    ki_of(scan, folder, injection_start=-scan.start[0], **options)


def test_suv_becomes_activity_only_if_the_header_allows(scan, refused):
    suv = late(scan) * 70 / (200 * 0.5 ** (scan.start[0] / 6586.2)) / 1000
    known = {"Units": "GML", "SUVType": "BW", "PatientWeight": 70, "RadionuclideTotalDose": 200e6}
    ki_of(scan, write_series(scan, suv, setting(**known)))
    refused("Leave out --image-decay", pet=scan.root / "dicom", flags=["--blood", scan.blood, "--image-decay", 1500])
    shutil.rmtree(scan.root / "dicom")
    folder = write_series(scan, suv, setting(**known | {"PatientWeight": None}))
    refused("is in SUV", "the weight", pet=folder, flags=["--blood", scan.blood])
    with pytest.warns(UserWarning, match="SUV"):
        tvpatlak.fit(folder, blood=scan.blood, units="kBq/mL", method="patlak")


def test_each_slice_has_its_own_slope_however_small(scan):
    scan.ki = scan.ki * np.linspace(0.5, 1.5, 9)
    data = late(scan)
    ki_of(scan, write_series(scan, data * 1e-9, setting(Units="")), units="MBq/µL")


def test_slices_that_were_taken_at_different_times(scan):
    def in_passes(header, frame, z):
        acquired = INJECTED + timedelta(seconds=int(scan.start[frame]) + 30 * z)
        header.AcquisitionDate, header.AcquisitionTime = f"{acquired:%Y%m%d}", f"{acquired:%H%M%S}"

    scan.write()
    scan.start, scan.duration = scan.start[16:], scan.duration[16:]
    ki_of(scan, write_series(scan, scan.data(), in_passes, "ADMIN"), "up to 240 s apart", rel=0.03)


def test_two_series_in_one_folder_are_one_scan(scan):
    scan.write()
    for frames in (slice(17, None), slice(0, 13)):
        part = replace(scan, start=scan.start[frames], duration=scan.duration[frames])
        folder = write_series(part, part.data() * 0.5 ** (part.start[0] / 6586.2))
    assert len(ki_of(scan, folder).frames) == 18


def test_nrrd_and_reprojections_are_named(scan, refused):
    (scan.write().root / "scan.nrrd").write_text("NRRD0004\n")
    refused("NRRD", pet=scan.root / "scan.nrrd")
    refused("reprojection", pet=write_series(scan, late(scan, 18), setting(SeriesType=["DYNAMIC", "REPROJECTION"])))
