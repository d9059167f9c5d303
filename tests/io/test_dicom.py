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

import tvpatlak
from tvpatlak.cli import main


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
    folder = scan.series(data.get(decay, scan.data()), change or (lambda *_: None), decay)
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
    folder = scan.write().series(scan.data(), lambda header, *_: setattr(header, "CorrectedImage", made))
    with pytest.raises(tvpatlak.InputError, match=f"does not list {words}"):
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
    refused("dicom", *words, pet=scan.series(scan.data(), change), flags=["--blood", scan.blood])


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
    folder = scan.series(scan.data(), decay="ADMIN")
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
    ki_of(scan, scan.series(data, setting(SeriesTime=saved, **factors)), *doubts, accept="image-decay")


def test_factors_that_are_all_one_are_no_evidence(scan, refused):
    folder = scan.series(late(scan), setting(DecayFactor=1))
    ki_of(scan, folder)
    refused("all 1", pet=folder, flags=["--blood", scan.blood, "--image-decay", "factors"])


@pytest.mark.parametrize(
    "stamp",
    ["20210304234000.000000", "202103042340", "2021030423", "20210304", "20210304234000+0100", "yesterday"]
    + ["20210304000000", "19000101120000"],
)
def test_a_date_time_in_any_form_beside_a_sound_time(scan, stamp):
    ki_of(scan, scan.series(late(scan, 18), setting(RadiopharmaceuticalStartDateTime=stamp)))


@pytest.mark.parametrize(("field", "value"), [("Time", "late"), ("DateTime", "20210304232500")])
def test_a_flag_stands_in_for_a_malformed_or_conflicting_injection_time(scan, field, value):
    folder = scan.series(late(scan, 18), setting(**{f"RadiopharmaceuticalStart{field}": value}))
    with pytest.raises(tvpatlak.InputError, match="malformed"):
        tvpatlak.fit(folder, blood=scan.blood, method="patlak")
    since_injection = {"time since injection (s)": scan.time, "plasma (kBq/mL)": scan.plasma}
    options = {"blood": scan.table("b.tsv", **since_injection), "blood_decay": "injection"}
    ki_of(scan, folder, injection_start=-scan.start[0], **options)


def test_suv_becomes_activity_only_if_the_header_allows(scan, refused):
    suv = late(scan) * 70 / (200 * 0.5 ** (scan.start[0] / 6586.2)) / 1000
    known = {"Units": "GML", "SUVType": "BW", "PatientWeight": 70, "RadionuclideTotalDose": 200e6}
    ki_of(scan, scan.series(suv, setting(**known)))
    refused("Leave out --image-decay", pet=scan.root / "dicom", flags=["--blood", scan.blood, "--image-decay", 1500])
    shutil.rmtree(scan.root / "dicom")
    folder = scan.series(suv, setting(**known | {"PatientWeight": None}))
    refused("is in SUV", "the weight", pet=folder, flags=["--blood", scan.blood])
    with pytest.raises(tvpatlak.InputError, match="SUV"):
        tvpatlak.fit(folder, blood=scan.blood, units="kBq/mL", method="patlak")


def test_each_slice_has_its_own_slope_however_small(scan):
    scan.ki = scan.ki * np.linspace(0.5, 1.5, 9)
    data = late(scan)
    ki_of(scan, scan.series(data * 1e-9, setting(Units="")), units="MBq/µL")


def test_two_series_in_one_folder_are_one_scan(scan):
    scan.write()
    for frames in (slice(17, None), slice(0, 13)):
        part = replace(scan, start=scan.start[frames], duration=scan.duration[frames])
        folder = part.series(part.data() * 0.5 ** (part.start[0] / 6586.2))
    assert len(ki_of(scan, folder).frames) == 18


def test_nrrd_and_reprojections_are_named(scan, refused):
    (scan.write().root / "scan.nrrd").write_text("NRRD0004\n")
    refused("NRRD", pet=scan.root / "scan.nrrd")
    refused("reprojection", pet=scan.series(late(scan, 18), setting(SeriesType=["DYNAMIC", "REPROJECTION"])))


@pytest.mark.parametrize("hours", [12.5, 23.5, 48])
def test_a_series_that_was_saved_on_a_later_day(scan, hours):
    saved = datetime(2021, 3, 4, 23, 40) + timedelta(hours=hours)
    folder = scan.write().series(scan.data(), setting(SeriesDate=f"{saved:%Y%m%d}", SeriesTime=f"{saved:%H%M%S}"))
    blood = {"time (s)": scan.time, "plasma (kBq/mL) decay corrected to scan start": scan.plasma}
    ki_of(scan, folder, blood=scan.table("b.tsv", **blood))


@pytest.mark.parametrize("has_factors", [True, False])
def test_a_late_scan_that_is_timed_by_the_middles_of_equal_frames(scan, has_factors):
    late(scan, 18)
    middles = scan.start + scan.duration / 2
    stamps = {
        f"{event}{part}": text
        for event in ("Series", "Acquisition")
        for part, text in (("Date", "20210304"), ("Time", "234000"))
    }
    stamps["FrameReferenceTime"] = lambda frame: 1000 * middles[frame]
    if has_factors:
        stamps["DecayFactor"] = lambda frame: round(2 ** (middles[frame] / 6586.2), 6)
    folder = scan.series(scan.data(), setting(**stamps))
    if has_factors:
        assert ki_of(scan, folder).t_star == 40
    else:
        ki_of(scan, folder, "starts or middles", rel=0.05, image_decay=0)
        table = scan.table("frames.tsv", **{"start (s)": scan.start, "duration (s)": scan.duration})
        assert ki_of(scan, folder, frames=table, image_decay=0).t_star == 40


def test_reference_times_at_the_average_activity(scan):
    scan.duration = np.array([15] * 8 + [60] * 8 + [600] * 5)
    scan.start, rate = np.cumsum(scan.duration) - scan.duration, np.log(2) / 6586.2
    average = scan.start + np.log(rate * scan.duration / -np.expm1(-rate * scan.duration)) / rate
    change = setting(AcquisitionTime="", FrameReferenceTime=lambda frame: round(1000 * average[frame], 1))
    assert 60 * ki_of(scan, scan.write().series(scan.data(), change)).frames.start == pytest.approx(
        scan.start, abs=0.01
    )


@pytest.mark.parametrize(("element", "per_becquerel"), [(0x09, 1), (0x00, 70e3 / 200e6)])
def test_philips_counts_with_a_factor_for_activity_or_for_suv(scan, element, per_becquerel):
    def to_counts(header, frame, z):
        block = header.private_block(0x7053, "Philips PET Private Group", create=True)
        block.add_new(element, "DS", f"{per_becquerel * header.RescaleSlope:.7g}")
        header.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        setting(Units="CNTS", RescaleSlope=1, PatientWeight=70, RadionuclideTotalDose=200e6)(header, frame, z)

    late(scan, 18)
    ki_of(scan, scan.series(scan.data(), to_counts, "ADMIN"))


def test_suv_of_no_stated_kind_is_by_body_weight(scan):
    late(scan, 18)
    known = setting(Units="GML", PatientWeight=70, RadionuclideTotalDose=200e6)
    ki_of(scan, scan.series(scan.data() * 70 / 200e3, known, "ADMIN"))


@pytest.mark.parametrize("form", ["deflated", "bare implicit", "bare explicit"])
def test_files_that_are_deflated_or_lack_their_preamble(scan, form):
    folder = scan.series(late(scan, 18))
    for path in folder.iterdir():
        header = pydicom.dcmread(path)
        if form == "deflated":
            header.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
            header.save_as(path, enforce_file_format=True)
        else:
            pydicom.Dataset(dict(header)).save_as(path, implicit_vr="implicit" in form, little_endian=True)
            assert b"DICM" not in path.read_bytes()[:132]
    ki_of(scan, folder)


def as_enhanced(folder, unit="Bq/ml", **fields):
    """A folder's slices, in their shuffled order, as one Enhanced PET file that is corrected to the first frame."""

    def item(**values):
        one = pydicom.Dataset()
        one.update(values)
        return [one]

    slices = [pydicom.dcmread(path) for path in sorted(folder.iterdir())]
    shutil.rmtree(folder)
    groups = [
        item(
            FrameContentSequence=item(
                FrameAcquisitionDateTime=one.AcquisitionDate + one.AcquisitionTime,
                FrameAcquisitionDuration=float(one.ActualFrameDuration),
            ),
            PlanePositionSequence=item(ImagePositionPatient=one.ImagePositionPatient),
            PixelValueTransformationSequence=item(RescaleSlope=7, RescaleIntercept=0, RescaleType="US"),
            RealWorldValueMappingSequence=item(
                RealWorldValueSlope=float(one.RescaleSlope),
                RealWorldValueIntercept=0.0,
                MeasurementUnitsCodeSequence=item(CodeValue=unit),
            ),
        )[0]
        for one in slices
    ]
    first, header = slices[0], pydicom.Dataset()
    kept = """SOPInstanceUID Modality SeriesInstanceUID SeriesDate SeriesTime Rows Columns BitsAllocated BitsStored
    HighBit PixelRepresentation SamplesPerPixel PhotometricInterpretation"""
    header.update({key: first.get(key) for key in kept.split()})
    header.SOPClassUID, header.NumberOfFrames = pydicom.uid.EnhancedPETImageStorage, len(slices)
    header.RadiopharmaceuticalInformationSequence = item(
        RadiopharmaceuticalStartDateTime="20210304234000", RadionuclideHalfLife=6586.2, RadionuclideTotalDose=200
    )
    header.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[2, 2], SliceThickness=3),
        PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
    )
    header.PerFrameFunctionalGroupsSequence, header.PixelData = groups, b"".join(one.PixelData for one in slices)
    header.update({"DecayCorrected": "YES", "DecayCorrectionDateTime": first.SeriesDate + first.SeriesTime} | fields)
    header.file_meta = first.file_meta
    folder.mkdir()
    header.save_as(folder / "pet.dcm", enforce_file_format=True)
    return folder / "pet.dcm"


def test_enhanced_pet_as_a_file_or_in_a_folder(scan, tmp_path):
    scan.ki = scan.ki * np.linspace(0.5, 1.5, 9)
    folder = scan.series(late(scan, 18))
    classic, path = ki_of(scan, folder), as_enhanced(folder)
    for pet in (path, folder):
        result = ki_of(scan, pet)
        assert (result.ki, result.affine) == (pytest.approx(classic.ki), pytest.approx(classic.affine))
        assert result.save(tmp_path / "out", report=False).name.startswith(pet.stem + "_model")


def test_enhanced_pet_in_suv_or_without_its_corrections(scan):
    late(scan, 18)
    ki_of(scan, as_enhanced(scan.series(scan.data() * 70 / 200e3), "{SUVbw}g/ml", PatientWeight=70))
    shutil.rmtree(scan.root / "dicom")
    raw = as_enhanced(scan.series(scan.data(half_life=109.77)), DecayCorrected="NO", AttenuationCorrected="NO")
    ki_of(scan, raw, "no attenuation correction", accept="attenuation")
