"""Labels, masks and values that have been through other programs give the right result, or none."""

import json

import nibabel as nib
import numpy as np
import pydicom
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.scan.quality.viewer import viewer_data

SHAPE = (24, 22, 12)
X, Y, Z = np.indices(SHAPE)
TISSUE = np.hypot(X - 11.5, Y - 10.5) < 9
LABELS = TISSUE * (1 + 2 * (X >= 12) + (Y >= 11))
RATES = np.array([0, 0.012, 0.022, 0.032, 0.042])
NAMES = {1: "left front", 2: "insula", 3: "parietal", 4: "occipital"}
CENTRED = nib.affines.from_matvec(3 * np.eye(3), -1.5 * (np.array(SHAPE) - 1))
MIRRORED = np.diag([-1, 1, 1, 1]) @ CENTRED
LESION = (abs(X - 16) < 2) & (abs(Y - 14) < 2) & (abs(Z - 6) < 2)
AORTA = (X < 3) & (Y < 3) & (abs(Z - 5.5) < 3)


@pytest.fixture
def scan(scan):
    scan.ki, scan.affine = RATES[LABELS], CENTRED
    return scan.write(scan.data(noise=0.02))


def fit(scan, pet=None, **options):
    """A fit that gives no warning."""
    result = tvpatlak.fit(pet or scan.pet, method="patlak", **options)
    assert result.notes.warnings == []
    return result


def assert_regions(result):
    assert result.regions.Ki[1:].to_numpy() == pytest.approx(RATES[1:], rel=0.01)


def unoriented(scan, data, name):
    kind = nib.AnalyzeImage if name.endswith(".hdr") else nib.Nifti1Image
    image = kind(data.astype("f4"), None)
    image.header.set_zooms((3, 3, 3, 1)[: data.ndim])
    image.to_filename(scan.root / name)
    return scan.root / name


def with_transforms(path, qform, sform):
    image = nib.Nifti1Image(nib.load(path, mmap=False).get_fdata(dtype="f4"), None)
    image.set_qform(qform, "scanner")
    image.set_sform(sform, "aligned")
    image.to_filename(path)
    return path


@pytest.mark.parametrize("name", ["labels.hdr", "labels.nii"])
def test_labels_with_no_orientation_are_not_mirrored(scan, name):
    result = fit(scan, labels=unoriented(scan, LABELS, name), mask=unoriented(scan, LABELS > 0, f"mask_{name}"))
    assert_regions(result)
    assert "voxel for voxel" in result.notes.remarks[0]
    assert viewer_data(result)["hasSides"]


@pytest.mark.parametrize("name", ["pet.hdr", "pet.nii"])
def test_an_image_with_no_orientation_is_given_none(scan, tmp_path, name):
    pet = unoriented(scan, 1000 * scan.data(), name)
    (scan.root / "pet.json").write_bytes(scan.sidecar.read_bytes())
    result = fit(scan, pet, blood=scan.blood, labels=scan.image(LABELS, "labels.nii"))
    assert_regions(result)
    shown = viewer_data(result)
    assert not shown["hasSides"]
    assert shown["toVoxel"][0][0] > 0
    header = nib.load(result.save(tmp_path / "out", report=False)).header
    assert header["sform_code"] == header["qform_code"] == 0


def test_a_guide_with_no_orientation_is_not_mirrored(scan):
    guides = (scan.image(LABELS, "guide.nii"), unoriented(scan, LABELS, "guide.hdr"))
    assert np.array_equal(*(tvpatlak.fit(scan.pet, guide=guide).ki for guide in guides))


@pytest.mark.parametrize("whose", ["pet", "labels"])
def test_transforms_that_mirror_each_other_stop_the_fit(scan, whose):
    labels = scan.image(LABELS, "labels.nii")
    with_transforms(scan.pet if whose == "pet" else labels, CENTRED, MIRRORED)
    result = scan.stopped("qform-sform", "qform", labels=labels, method="patlak")
    assert viewer_data(result)["hasSides"] == (whose != "pet")


def test_transforms_that_leave_no_doubt_do_not(scan):
    shifted = nib.affines.from_matvec(np.eye(3), [7, 0, 0]) @ CENTRED
    labels = scan.image(LABELS, "labels.nii")
    with_transforms(scan.pet, shifted, CENTRED)
    fit(scan)
    assert "sform is used" in fit(scan, labels=labels).notes.remarks[0]
    result = fit(scan, labels=with_transforms(labels, shifted, CENTRED))
    assert_regions(result)
    assert result.notes.remarks == []


def stored_as(scan, data, dtype):
    nib.Nifti1Image(np.rint(1000 * data).astype(np.int64).astype(dtype), CENTRED).to_filename(scan.pet)


@pytest.mark.parametrize(("ceiling", "dtype"), [(32.767, "i2"), (65.535, "u2"), (50.0, "f4")])
def test_a_lesion_that_is_clipped(scan, ceiling, dtype):
    scan.ki = np.where(LESION, ceiling / 300, 0.5 * scan.ki)
    stored_as(scan, scan.data(noise=0.02).clip(0, ceiling), dtype)
    scan.stopped("clipped", "27 voxels", method="patlak")
    mask = TISSUE & ~LESION
    assert fit(scan, mask=mask).ki[mask].mean() == pytest.approx(scan.ki[mask].mean(), rel=0.01)


@pytest.mark.parametrize(("ki", "dtype"), [(0.07, "i2"), (0.14, "u2")])
def test_a_lesion_that_wraps_around(scan, ki, dtype):
    scan.ki = np.where(LESION, ki, 0.5 * scan.ki)
    stored_as(scan, scan.data(noise=0.02), dtype)
    scan.stopped("wrapped", "overflow", method="patlak")
    stored_as(scan, scan.data(noise=0.02), "i4")
    assert fit(scan).ki[LESION].mean() == pytest.approx(ki, rel=0.02)


@pytest.mark.parametrize(
    ("factor", "dtype", "name"), [(1, "i2", "wrapped"), (2, "u2", "wrapped"), (1, "f4", "clipped")]
)
def test_a_bolus_beyond_16_bits(scan, factor, dtype, name):
    scan.ki, scan.plasma = 0.25 * scan.ki, factor * 1.15 * scan.plasma
    data = scan.data(noise=0.02)
    data[AORTA] = scan.regressors()[1] * np.random.default_rng(1).normal(1, 0.01, data[AORTA].shape)
    options = {"blood_mask": AORTA, "mask": TISSUE, "plasma_ratio": 1}
    scan.write().blood.unlink()
    stored_as(scan, data, "i4")
    assert fit(scan, **options).regions.Ki[0] == pytest.approx(scan.ki[TISSUE].mean(), rel=0.02)
    stored_as(scan, data.clip(0, 32.767) if name == "clipped" else data, dtype)
    scan.stopped(name, "blood pool", method="patlak", **options)


def test_values_under_a_slope_are_seen_to_wrap_and_to_be_clipped(scan):
    scan.ki = np.where(LESION, 0.07, 0.5 * scan.ki)
    data = 1000 * scan.data(noise=0.02)
    scan.write(0.9e-3 * np.rint(data / 0.9).astype(np.int64).astype("i2")).stopped("wrapped", method="patlak")
    by_frame = np.linspace(0.7, 0.9, data.shape[3])  # as when each frame's decay factor is its slope
    scan.write(1e-3 * by_frame * (data / by_frame).clip(0, 32767)).stopped("clipped", method="patlak")


@pytest.mark.parametrize("step", [0.05, 0.1, 0.25])
def test_values_that_are_coarsely_rounded_are_not_clipped(scan, step):
    assert_regions(fit(scan.write(step * np.rint(scan.data(noise=0.02) / step)), labels=LABELS))


def test_values_that_fill_16_bits_and_fit_are_sound(scan):
    data = scan.data(noise=0.02)
    for dtype in ("i2", "u2"):
        scan.image(1000 * data, dtype=dtype)  # nibabel scales them to the whole range
        fit(scan)
    stored_as(scan, data, "u2")
    fit(scan)


@pytest.mark.parametrize(
    "fields", [{"TracerRadionuclide": name} for name in ("Ga68", "Ge68")] + [{"RadionuclideHalfLife": 4063}]
)
def test_fdg_under_another_nuclide(scan, fields):
    scan.write(TracerName="Fluorodeoxyglucose", **fields).stopped("nuclide", "fluorine-18")
    scan.write(TracerName="[11C]glucose", TracerRadionuclide="C11").check("not FDG")


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        (Z == 0, [0, 0, 0]),
        (Z == 11, np.linspace(1, 0.6, 8)),
        (Z == 0, np.linspace(0.8, 1, 8)),
        (Z == 11, [1, 0.85, 0.85, 1, 0.85]),
        (Z == 5, [0]),
        ((Z < 2) & (X < 9), [0, 0]),
        ((abs(X - 9.5) < 1) & (abs(Y - 9.5) < 1) & (abs(Z - 5.5) < 1), [0, 1, 1]),
    ],
)
def test_voxels_that_some_frames_lack_are_left_out(scan, where, kept):
    data = scan.data(noise=0.03)
    data[where, -len(kept) :] *= kept
    result = fit(scan.write(data), mask=TISSUE)
    assert np.array_equal(result.mask, TISSUE & ~where)
    assert result.regions.Ki[0] == pytest.approx(scan.ki[result.mask].mean(), rel=0.005)
    assert "get no Ki" in result.notes.remarks[0]


def test_a_slice_that_fades_on_one_side_or_beside_padding(scan):
    data = scan.data(noise=0.03)
    data[:, :, 0] = 0
    data[:, :, 1, -8:] *= 1 - ((X[..., :1] - 13) / 7).clip(0, 1) * np.linspace(0, 0.5, 8)
    assert np.array_equal(fit(scan.write(data)).mask, TISSUE & (Z > 1))


def test_frames_that_lack_much_of_the_mask_must_go(scan):
    data = scan.data(noise=0.02)
    data[:, :, :4, -2:] = 0
    with pytest.raises(tvpatlak.InputError, match='much of the mask.*drop_frames="21,22"'):
        fit(scan.write(data), mask=TISSUE)
    assert_regions(fit(scan, labels=LABELS, drop_frames="21,22"))
    fit(scan, mask=TISSUE & (Z >= 4))


def test_a_slice_that_falls_before_t_star_and_stays_low(scan):
    data = scan.data(noise=0.02)
    data[:, :, 5, scan.start >= 900] *= 0.5
    scan.write(data).stopped("dropout", "z = 5 drops out", "`mask`", method="patlak")
    fit(scan, mask=TISSUE & (Z != 5))


@pytest.mark.parametrize("voided_at", [np.inf, 2400])
def test_urine_stops_no_fit(scan, voided_at):
    data = scan.data(noise=0.03)
    filling = (scan.start - voided_at * (scan.start >= voided_at) if voided_at < np.inf else scan.start) / 3600
    data[LESION] += 60 * data[TISSUE, -1].mean() * filling**2
    tissue = TISSUE & ~LESION
    assert fit(scan.write(data)).ki[tissue].mean() == pytest.approx(scan.ki[tissue].mean(), rel=0.005)


def test_a_noisy_end_slice_with_other_kinetics_stays(scan):
    scan.ki = scan.ki * np.linspace(0.5, 1, SHAPE[2])
    data = scan.data(noise=0.1)
    data[:, :, 0] = scan.data(noise=0.4)[:, :, 0].clip(0)
    assert fit(scan.write(data), mask=TISSUE).mask[TISSUE].all()


@pytest.mark.parametrize(("scale", "dtype"), [(100, "u1"), (255, "u1"), (4095, "i2"), (100, "f4"), (7.3, "f4")])
def test_a_soft_mask_on_any_scale(scan, scale, dtype):
    soft = ndimage.gaussian_filter(1.0 * (np.hypot(np.hypot(X - 11, Y - 11), Z - 6) < 5), 0.8)
    values = scale * soft if dtype == "f4" else np.rint(scale * soft)
    nib.Nifti1Image(values.astype(dtype), CENTRED).to_filename(scan.root / "soft.nii")
    assert np.count_nonzero(fit(scan, mask=scan.root / "soft.nii").mask != (soft > 0.5)) <= 6


def test_a_soft_mask_that_rings_after_a_spline(scan):
    ball = 100.0 * (np.hypot(np.hypot(X - 11, Y - 11), Z - 6) < 5)
    soft = ndimage.shift(ball, (0.3, 0.3, 0.3), order=3)
    assert np.count_nonzero(fit(scan, mask=soft).mask != (soft > 50)) <= 6


def test_labels_as_a_mask_are_not_taken_for_a_soft_one(scan):
    assert np.array_equal(fit(scan, mask=np.array([0, 3, 17, 53, 255])[LABELS]).mask, TISSUE)


@pytest.mark.parametrize("codes", [[17, 53, 1035, 2035], [2, 41, 5001, 12175]])
def test_labels_that_were_saved_with_a_slope(scan, codes):
    result = fit(scan, labels=scan.image(np.array([0, *codes])[LABELS], "labels.nii", dtype="i2"))
    assert list(result.regions["index"][1:]) == codes
    assert_regions(result)


@pytest.mark.parametrize("codes", [[2, 4, 8, 10], [17, 53, 1035, 2035]])
@pytest.mark.parametrize("change", ["shift", "turn", "zoom"])
def test_labels_that_were_interpolated_and_rounded(scan, codes, change):
    changes = {
        "shift": lambda image, order: ndimage.shift(image, (0.4, 0.3, 0), order=order),
        "turn": lambda image, order: ndimage.rotate(image, 8, reshape=False, order=order),
        "zoom": lambda image, order: ndimage.zoom(ndimage.zoom(image, 0.8, order=0), 1.25, order=order)[:24, :22],
    }
    nearest, linear = (np.rint(changes[change](np.array([0.0, *codes])[LABELS], order)) for order in (0, 1))
    assert list(fit(scan, labels=nearest, mask=TISSUE).regions["index"][1:]) == codes
    scan.stopped("interpolated-labels", "nearest neighbour", labels=linear, method="patlak")


def test_thin_parcels_around_a_higher_label_are_true(scan):
    parcels = 1 + np.digitize(np.arctan2(Y - 10.5, X - 11.5), np.linspace(-2.6, 2.6, 9)) + 10 * (Z // 4)
    labels = TISSUE * np.where(np.hypot(X - 11.5, Y - 10.5) < 8, 41, parcels)
    result = fit(scan, labels=labels, mask=labels)
    assert np.array_equal(result.mask, TISSUE)
    assert len(result.regions) == 32


def test_thin_regions_that_are_named_are_taken_as_true(scan, tmp_path):
    labels = np.rint(ndimage.shift(np.array([0.0, 17, 53, 1035, 2035])[LABELS], (0.4, 0.3, 0), order=1))
    names = scan.table("names.tsv", index=np.unique(labels)[1:].astype(int), name=np.unique(labels)[1:])
    scan.stopped("interpolated-labels", "label_names", labels=labels, method="patlak")
    flags = ["--labels", scan.image(labels, "labels.nii"), "--label-names", names, "--no-report", "--method", "patlak"]
    assert main(list(map(str, ["fit", scan.pet, "--out", tmp_path / "out", *flags]))) == 0


def test_names_that_are_counted_from_zero(scan):
    from_zero = dict(enumerate(NAMES.values()))
    assert list(fit(scan, labels=LABELS, label_names=from_zero).regions.name[1:]) == list(NAMES.values())
    assert list(fit(scan, labels=LABELS, label_names={0: "Unknown"} | NAMES).regions.name[1:]) == list(NAMES.values())
    assert fit(scan, labels=LABELS, label_names=from_zero | {0: "Other cortex"}).regions.name[1] == "Other cortex"
    assert fit(scan, labels=LABELS, label_names={0: "Hors cerveau"} | NAMES).regions.name[1] == NAMES[1]
    with pytest.warns(UserWarning, match="neighbour's name"):
        tvpatlak.fit(scan.pet, labels=LABELS * (LABELS < 3), label_names=from_zero)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("snap.txt", "# ITK-SnAP\n" + "".join(f'{n:5} 200 30 30  1 1 1  "{name}"\r\n' for n, name in NAMES.items())),
        (
            "snap.label",
            '0 0 0 0 0 0 0 "Clear Label"\n' + "".join(f'{n}\t9\t9\t9\t0.5\t1\t1\t"{NAMES[n]}"\n' for n in NAMES),
        ),
        ("moose.json", json.dumps({"organ_indices": {n: {"name": name, "SNOMED": {}} for n, name in NAMES.items()}})),
        ("older.json", json.dumps({"organ_indices": NAMES})),
        ("flat.json", json.dumps(NAMES)),
        ("dataset.json", json.dumps({"labels": {"background": 0} | {name: n for n, name in NAMES.items()}})),
    ],
)
def test_other_programs_lists_of_names(scan, name, text):
    (scan.root / name).write_text(text)
    assert list(fit(scan, labels=LABELS, label_names=scan.root / name).regions.name[1:]) == list(NAMES.values())


def test_every_label_has_a_row_with_its_coverage(scan, tmp_path):
    labels = np.zeros((72, 66, 60))
    labels[np.kron(TISSUE[..., 0], np.ones((3, 3))) > 0] = np.repeat([1, 2, 4], [30, 24, 6])
    labels[32:34, 32:34, 5:25] = 3  # between the centres of the PET's voxels
    finer = CENTRED @ nib.affines.from_matvec(np.eye(3) / 3, np.full(3, -1 / 3))
    result = fit(scan, labels=scan.image(labels, "labels.nii", finer), glucose=5)
    rows = result.regions.set_index("index").loc[[1, 2, 3, 4]]
    assert rows.coverage.to_numpy() == pytest.approx([1, 0.25, 0, 0])
    assert list(rows.Ki.isna()) == list(rows.CMRGlc.isna()) == [False, False, True, True]
    table = next(result.save(tmp_path / "out", report=False).parent.glob("*kinpar.tsv")).read_text()
    assert table.splitlines()[-1] == "4\tlabel 4\t0\tn/a\tn/a\tn/a\tn/a\t0"


@pytest.mark.parametrize("drawn_on", [[3], range(22)])
def test_a_region_that_was_drawn_on_frames(scan, refused, drawn_on):
    def dynamic(volume):
        return volume[..., None] * np.isin(np.arange(22), drawn_on)

    data = scan.data(noise=0.02)
    data[AORTA] = scan.regressors()[1]
    regions = {"blood_mask": dynamic(AORTA), "labels": dynamic(LABELS), "mask": dynamic(TISSUE)}
    assert_regions(fit(scan.write(data), plasma_ratio=1, **regions))
    refused("volumes that differ", flags=["--mask", scan.image(np.stack([AORTA, TISSUE], axis=-1), "two.nii")])


def test_contours_are_refused_as_what_they_are(scan, refused):
    header = pydicom.Dataset()
    header.update({"SOPClassUID": pydicom.uid.RTStructureSetStorage, "SOPInstanceUID": "1.2", "Modality": "RTSTRUCT"})
    header.save_as(scan.root / "aorta.dcm", implicit_vr=True, enforce_file_format=True)
    refused("aorta.dcm", "RTSTRUCT", "NIfTI", flags=["--blood-mask", scan.root / "aorta.dcm"])


@pytest.mark.parametrize(("reach", "times"), [(2, 60), (2, 1000), (3, 30), (1, 5000)])
@pytest.mark.parametrize("padding", [0, 20])
def test_a_hot_spot_does_not_cost_the_body_its_mask(scan, reach, times, padding):
    data = scan.data(noise=0.2)
    data[(abs(X - 11.5) < reach) & (abs(Y - 10.5) < reach) & (abs(Z - 5.5) < reach)] = times * data[TISSUE].mean(axis=0)
    data = np.pad(data, [(padding, padding)] * 2 + [(0, 0)] * 2)
    data += np.random.default_rng(1).exponential(0.05, data.shape)
    assert np.array_equal(fit(scan.write(data)).mask, np.pad(TISSUE, [(padding, padding)] * 2 + [(0, 0)]))


def test_noise_around_a_small_animal_is_not_taken_for_its_body(scan):
    scan.ki = np.pad(np.full((6, 6, 6), 0.03), 12)
    data = scan.data(noise=0.1)
    data += np.random.default_rng(1).exponential(0.06, (*scan.ki.shape, 1))
    assert np.array_equal(fit(scan.write(data)).mask, scan.ki > 0)
