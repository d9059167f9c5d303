"""Passes over the body, in which every slice has its own time."""

import json
import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import tvpatlak
from tvpatlak.frames import Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.kinetics import Rates
from tvpatlak.patlak import Design, fit_patlak
from tvpatlak.tv.strength import noise_fields

DWELL = 30  # seconds, for each of nine slices


def passes(scan, first, count, to_and_fro=True, pool=False, **options):
    """Makes `scan` so many passes. Gives its data, and each slice's start within its pass."""
    scan.start, scan.duration = first + 9 * DWELL * np.arange(count), np.full(count, DWELL)
    offsets = DWELL * np.array([np.arange(9)[:: -1 if to_and_fro and n % 2 else 1] for n in range(count)])
    planes = []
    for z in range(9):
        own = replace(scan, start=scan.start + offsets[:, z])
        planes.append(own.data(**options)[:, :, z])
        planes[-1][0, :3] = own.regressors()[1] * pool
    return np.stack(planes, axis=2), offsets


def fit(pet, **options):
    with warnings.catch_warnings(action="ignore"):
        return tvpatlak.fit(pet, **options)


def unturned(volume):
    """As a DICOM series is laid out, or back."""
    return volume[:, ::-1]


@pytest.fixture
def body(scan):
    """Its Ki rises along the axis, so that no mean over slices can pass for them."""
    scan.ki = np.pad(np.ones((8, 9, 9)), [(2, 2), (2, 2), (0, 0)]) * np.linspace(0.01, 0.04, 9)
    return scan.write()


@pytest.mark.parametrize("method", ["patlak", "tv", "joint"])
@pytest.mark.parametrize(("count", "to_and_fro"), [(8, False), (4, True)])
def test_each_slice_is_fitted_at_its_own_times(body, count, to_and_fro, method):
    data, offsets = passes(body, 3600 - 270 * count, count, to_and_fro)
    labels = np.where(np.arange(9) < 2, 1, 2) * (body.ki > 0)
    result = fit(body.series(data, decay="ADMIN", offsets=offsets), blood=body.blood, method=method, labels=labels)
    assert result.notes.warnings == []
    assert result.ki == pytest.approx(body.ki, rel=0.003)
    assert list(result.regions.Ki) == pytest.approx([0.025, *(body.ki[labels == n].mean() for n in (1, 2))], rel=0.003)


def test_two_passes_to_and_fro_given_as_two_folders(body):
    data, offsets = passes(body, 3000, 2)
    folders = []
    for n in range(2):
        part = replace(body, root=body.root / f"pass{n}", start=body.start[[n]], duration=body.duration[[n]])
        folders.append(part.series(data[..., [n]], decay="ADMIN", offsets=offsets[[n]]))
    result = fit(folders, blood=body.blood, method="patlak")
    assert result.notes.warnings == []
    assert result.ki == pytest.approx(body.ki, rel=0.02)  # at the turn, two samples lie 30 s apart in 16 bits


def test_decay_is_corrected_slice_by_slice(body):
    data, offsets = passes(body, 2400, 4, half_life=109.77)
    assert fit(body.series(data, decay="NONE", offsets=offsets), blood=body.blood).ki == pytest.approx(
        body.ki, rel=0.003
    )


def test_a_bed_over_the_heart_and_then_passes(body):
    """The pool runs the length of the body, and the first bed sees a part of it until after 10 min."""
    heart = replace(body, start=body.start[:13], duration=body.duration[:13])
    early = heart.data()
    early[0, :3] = heart.regressors()[1]
    heart.series(
        early[:, :, 3:7], lambda header, _, z: setattr(header, "ImagePositionPatient", [0, 0, 9 + 3 * z]), "ADMIN"
    )
    data, offsets = passes(body, 900, 10, pool=True)
    pool = np.zeros(body.ki.shape)
    pool[0, :3] = 1
    options = {"blood_mask": unturned(pool), "plasma_ratio": 1, "mask": body.ki > 0}
    result = fit(body.series(data, decay="ADMIN", offsets=offsets), method="joint", t_star=10, **options)
    assert result.notes.warnings == []
    assert result.t_star == 15
    assert result.ki == pytest.approx(body.ki, rel=0.01)


def test_a_converter_loses_the_times_and_a_sidecar_gives_them_back(body):
    data, offsets = passes(body, 2400, 4)
    paths = [body.image(data[..., n], f"pass{n}.nii") for n in range(4)]
    fields = json.loads(body.sidecar.read_text()) | {"Units": "kBq/mL", "FrameDuration": [DWELL]}

    def fitted(is_whole):
        for path, start, own in zip(paths, body.start, offsets, strict=True):
            times = (
                {"FrameTimesStart": [start], "SliceTiming": own[::-1], "SliceEncodingDirection": "k-"}
                if is_whole
                else {"FrameTimesStart": [start + own[0]]}
            )
            path.with_suffix(".json").write_text(json.dumps(fields | times, default=lambda value: value.tolist()))
        return fit(paths, blood=body.blood, method="patlak")

    with pytest.raises(tvpatlak.InputError, match="SliceTiming"):
        fitted(False)
    assert fitted(True).notes.warnings == []
    assert fitted(True).ki == pytest.approx(body.ki, rel=0.003)


def test_real_kinetics_in_an_uneven_body_raise_no_warning_and_keep_their_t_star(scan):
    """A brain at one end and muscle elsewhere would make the mean TAC zigzag, to and fro."""
    plasma = InputFunction(scan.time / 60, scan.plasma)
    tissues = [Rates(0.102, 0.13, 0.062, 0.0068)] * 2 + [Rates(0.03, 0.2, 0.02)] * 7
    inside = np.pad(np.ones((8, 9)), 2)[..., None]
    scan.write()
    _, offsets = passes(scan, 240, 12)

    def fitted(offsets, dwell, name):
        curves = [
            rates.curve(plasma, Frames((scan.start + offsets[:, z]) / 60, np.full(12, dwell / 60)))
            for z, rates in enumerate(tissues)
        ]
        own = replace(scan, root=scan.root / name, duration=np.full(12, dwell))
        data = np.stack([inside * curve for curve in curves], axis=2)
        return fit(own.series(data, decay="ADMIN", offsets=offsets), blood=scan.blood, method="patlak", kloss="auto")

    apart, together = fitted(offsets, DWELL, "apart"), fitted(0 * offsets, 9 * DWELL, "together")
    assert apart.notes.warnings == together.notes.warnings == []
    assert apart.t_star == together.t_star
    assert apart.regions.Ki[0] == pytest.approx(together.regions.Ki[0], rel=0.02)


def test_the_residuals_show_each_voxels_own_noise():
    rng, count = np.random.default_rng(0), 20_000
    minutes = np.repeat([[30, 39, 40, 49], [34, 35, 44, 45]], count, axis=0).T
    design, weights = Design(8.0 * minutes, 9 - minutes / 10), np.full(minutes.shape, 4.0)
    noise = rng.standard_normal(minutes.shape) / 2
    fit = fit_patlak(0.03 * design.integral + rng.uniform(0, 9, 2 * count) * design.plasma + noise, design, weights)
    fields = noise_fields(fit, 2).reshape(2, 2, count)
    assert fields.std(axis=(0, 2)) == pytest.approx(fit.ki.reshape(2, count).std(axis=1), rel=0.02)


@pytest.mark.slow
def test_smoothing_and_the_bootstrap_under_noise(scan, tmp_path):
    scan.ki = np.pad(np.full((24, 24, 9), 0.03), [(2, 2), (2, 2), (0, 0)])
    scan.write()
    clean, offsets = passes(scan, 1980, 6)
    fields = json.loads(scan.sidecar.read_text()) | {"Units": "kBq/mL", "FrameDuration": [DWELL]}
    results = []
    for seed in range(2):
        data = clean * np.random.default_rng(seed).normal(1, 0.05, clean.shape)
        paths = [scan.image(data[..., n], f"{seed}/pass{n}.nii") for n in range(6)]
        for path, start, own in zip(paths, scan.start, offsets, strict=True):
            times = {"FrameTimesStart": [int(start)], "SliceTiming": own.tolist()}
            path.with_suffix(".json").write_text(json.dumps(fields | times))
        results.append(fit(paths, blood=scan.blood, alpha=3, bootstrap=20, t_star=30))
    between = np.std(results[0].fields["ki"] - results[1].fields["ki"]) / np.sqrt(2)
    assert np.sqrt(np.mean(results[0].fields["spread"] ** 2)) == pytest.approx(between, rel=0.25)
    for method in ("tv", "joint", "gaussian", "median"):
        result = fit(paths, blood=scan.blood, method=method, weights="paper" if method == "tv" else None)
        assert np.std(result.fields["ki"] - 0.03) < 0.5 * np.std(result.fields["unregularised"] - 0.03), method
    assert result.scores["tv"] < 0.9
    assert nib.load(result.save(tmp_path / "out")).shape == scan.ki.shape
    assert "its own acquisition times" in next(tmp_path.glob("out/*.html")).read_text()


def test_beds_of_unequal_length_that_only_reference_times_tell_apart(body):
    dwell = np.repeat([30, 60, 180], 3)
    body.start, body.duration = 2520 + 270 * np.arange(4), np.full(4, 30)
    offsets = np.repeat([[0, 30, 90], [240, 180, 0]] * 2, 3, axis=1)
    own = [replace(body, start=body.start + offsets[:, z], duration=np.full(4, dwell[z])) for z in range(9)]
    data = np.stack([one.data()[:, :, z] for z, one in enumerate(own)], axis=2)

    def by_reference(header, frame, z):
        header.AcquisitionTime = f"00:{body.start[frame] // 60 - 20}:{body.start[frame] % 60:02}".replace(":", "")
        header.ActualFrameDuration = 1000 * int(dwell[z])
        header.FrameReferenceTime = 1000 * (270 * frame + offsets[frame, z] + dwell[z] / 2)

    assert fit(body.series(data, by_reference, "ADMIN"), blood=body.blood).ki == pytest.approx(body.ki, rel=0.003)


def test_each_bed_corrected_to_its_own_start(body):
    data, offsets = passes(body, 2400, 4)
    data *= 0.5 ** ((body.start + offsets.T) / 6586.2)
    folder = body.series(data, lambda header, *_: setattr(header, "DecayFactor", 1.001579), offsets=offsets)
    result = fit(folder, blood=body.blood)
    assert result.notes.warnings == []
    assert result.ki == pytest.approx(body.ki, rel=0.003)
