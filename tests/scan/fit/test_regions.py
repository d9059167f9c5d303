"""A scan's table: the brain's row, the correction for partial volume, and the TACs."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.scan.prepare.emptied import emptied
from tvpatlak.simulation.head import FRAMES, Head
from tvpatlak.simulation.protocol import PLASMA

KNOWN = {"frames": (FRAMES.start, FRAMES.duration), "blood": (PLASMA.time, PLASMA.activity)}


@pytest.mark.parametrize(
    ("voxel", "noise"),
    [(4.0, 0.1), pytest.param(2.5, 0.4, marks=pytest.mark.slow), pytest.param(3.0, 0.1, marks=pytest.mark.slow)],
)
def test_a_head_has_a_row_for_its_brain(voxel, noise):
    head = Head(5, voxel)
    image, options = head.scan(noise), KNOWN | {"spacing": voxel, "method": "patlak", "t_star": 10, "motion": "off"}
    result = tvpatlak.fit(image, **options)
    whole, brain = result.regions.itertuples()
    assert (whole.name, brain.name, pd.isna(brain.index)) == ("whole mask", "brain", True)
    assert brain.Ki == pytest.approx(head.truth.mean(), rel=0.05)
    assert whole.Ki < 0.85 * brain.Ki
    assert f"{brain.Ki:.4g}/min" in repr(result)
    assert result.tacs.brain[4:].to_numpy() == pytest.approx(image[head.mask].mean(axis=0)[4:], rel=0.08)

    half = head.mask & (np.indices(head.mask.shape)[0] < len(head.mask) // 2)
    assert list(tvpatlak.fit(image, **options, mask=half).regions.name) == ["whole mask"]


def test_the_tac_of_each_region_is_saved_for_every_frame(scan, tmp_path):
    data, labels = scan.data(noise=0.01), np.digitize(scan.ki, [0.01, 0.02])
    data[2, 2, 2, 3] = np.nan
    result = tvpatlak.fit(scan.write(data).pet, labels=labels, label_names={1: "=cortex", 2: "whole mask"})
    result.save(tmp_path, report=False)
    tacs = pd.read_table(next(tmp_path.glob("*_tacs.tsv")))
    assert list(tacs) == ["frame_start", "frame_end", "whole mask", "'=cortex", "whole mask (label 2)"]
    assert tacs.frame_end.to_numpy() == pytest.approx(scan.start + scan.duration)
    expected = [np.nanmean(data[region], axis=0) for region in (result.mask, labels == 1, labels == 2)]
    assert pytest.approx(np.array(expected), rel=1e-4) == tacs.to_numpy()[:, 2:].T
    assert json.loads(next(tmp_path.glob("*_tacs.json")).read_text())["Units"] == "kBq/mL"


@pytest.fixture(scope="module")
def sphere():
    """Labels at 1 mm of a core, a shell and a speck; their Ki; and frames at 2 mm with a resolution of 6 mm."""
    radius = np.linalg.norm(np.indices((60, 60, 60)).T - 29.6, axis=-1).T
    labels = np.select([radius < 2, radius < 14, radius < 18], [3, 1, 2], 0).astype(np.int16)
    ki = np.array([0, 0.015, 0.035, 0.015])
    blurred = ndimage.gaussian_filter(ki[labels], 6 / 2.3548)[::2, ::2, ::2]
    frames = blurred[..., None] * (PLASMA.convolved(FRAMES) + 15 * PLASMA.means(FRAMES))
    return nib.Nifti1Image(labels, np.eye(4)), ki, frames


def fitted(sphere, seed, **options):
    labels, _, frames = sphere
    noisy = frames + 0.3 / np.sqrt(FRAMES.exposure) * np.random.default_rng(seed).standard_normal(frames.shape)
    image = nib.Nifti1Image(noisy.astype(np.float32), np.diag([2, 2, 2, 1]))
    return tvpatlak.fit(image, **KNOWN, labels=labels, method="tv", alpha=1, composite="no", psf_fwhm=6, **options)


def test_air_in_the_margin_of_a_psf_is_no_faded_slice():
    rng, domain = np.random.default_rng(0), np.ones((24, 24, 24), dtype=bool)
    tissue = np.pad(np.ones((16, 16, 16)), 4).ravel()
    assert not any(emptied(tissue + 0.05 * rng.standard_normal((5, tissue.size)), domain) for _ in range(10))


def test_the_psf_reaches_the_table(sphere, tmp_path):
    result = fitted(sphere, 0, glucose=5, label_names={1: "core", 2: "shell", 3: "speck"})
    table = result.regions.set_index("name")
    assert table.Ki["shell"] < 0.7 * 0.035
    assert list(table["Ki-pvc"][["core", "shell"]]) == pytest.approx([0.015, 0.035], rel=0.02)
    assert table["CMRGlc-pvc"]["shell"] == pytest.approx(100 * 0.035 * 5 / 0.65 / 1.04, rel=0.02)
    assert np.isnan(table["Ki-pvc"]["speck"]) and "too small" in table["pvc-note"]["speck"]
    assert any("speck (too small" in remark for remark in result.notes.remarks)
    result.save(tmp_path, report=False)
    assert list(json.loads(next(tmp_path.glob("*kinpar.json")).read_text())) == list(result.regions)


def unchanged(scan):
    return scan.patlak


@pytest.mark.parametrize("method", ["patlak", "gaussian", unchanged])
def test_with_any_other_method_the_psf_corrects_the_table_and_leaves_the_map(sphere, method):
    labels, _, frames = sphere
    image, options = nib.Nifti1Image(frames.astype(np.float32), np.diag([2, 2, 2, 1])), KNOWN | {"method": method}
    result = tvpatlak.fit(image, **options, labels=labels, psf_fwhm=6)
    assert list(result.regions["Ki-pvc"][1:3]) == pytest.approx([0.015, 0.035], rel=0.01)
    assert result.ki == pytest.approx(tvpatlak.fit(image, **options).ki, abs=1e-6)
    assert any("and not the map" in remark for remark in result.notes.remarks)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_masked_image_gets_no_corrected_values(sphere, outside):
    labels, _, frames = sphere
    mask = np.asarray(labels.dataobj)[::2, ::2, ::2] > 0
    image = nib.Nifti1Image(np.where(mask[..., None], frames, outside).astype(np.float32), np.diag([2, 2, 2, 1]))
    with pytest.warns(UserWarning):
        table = tvpatlak.fit(
            image, **KNOWN, labels=labels, mask=mask, method="tv", alpha=1, composite="no", psf_fwhm=6
        ).regions
    assert table["Ki-pvc"].isna().all()
    assert table["pvc-note"][1:].str.contains("masked").all()


@pytest.mark.slow
def test_the_corrected_standard_error_is_the_spread_between_scans(sphere):
    shells = pd.DataFrame([fitted(sphere, seed).regions.iloc[2] for seed in range(30)])
    assert np.sqrt(np.mean(shells["Ki-pvc-se"] ** 2)) == pytest.approx(shells["Ki-pvc"].std(), rel=0.3)
    assert shells["Ki-pvc-se"].mean() > 1.5 * shells["Ki-se"].mean()
