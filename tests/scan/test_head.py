"""Motion, registration and the joint estimate, on a coarse head."""

import json
import re
import tracemalloc
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.resampling import sample_aligned
from tvpatlak.kinetics import Rates
from tvpatlak.metrics import rmse
from tvpatlak.simulation import head as phantom
from tvpatlak.simulation.head import FITTED, FRAMES, Head, curves
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.simulation.volumes import ImagedBody, ImagedHead

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HEAD = Head(7, voxel=4)


@pytest.fixture(scope="module")
def still():
    return HEAD.scan(0.1)


def fit(image, frames=FRAMES, **options):
    given = {"frames": (frames.start, frames.duration), "blood": (PLASMA.time, PLASMA.activity), "t_star": 10}
    return tvpatlak.fit(image, spacing=HEAD.voxel, **given | {"mask": HEAD.mask} | options)


def error(result, truth=HEAD.truth):
    return np.sqrt(np.mean((result.ki[HEAD.mask] - truth) ** 2)) / truth.mean()


def test_curves_of_many_voxels_are_those_of_each():
    rates = np.array([0.1, 0.13, 0.06, 0.007])[:, None] * np.random.default_rng(0).uniform(0.5, 2, (4, 20))
    expected = np.transpose([Rates(*own).curve(PLASMA, FRAMES) for own in rates.T])
    assert curves(*rates, PLASMA, FRAMES) == pytest.approx(expected, rel=1e-3)


def test_a_lesion_of_slope_alone_is_in_no_other_image():
    lesion = next(one for one in HEAD.lesions if one.kind == "slope alone")
    change = (HEAD.sharp - Head(7, voxel=4, with_lesions=False).sharp)[:, HEAD.inside(lesion) == 1].mean(axis=1)
    assert np.abs(change[: FITTED.start]).max() < 1e-3 * change[-1]
    assert change[FITTED.start] < 0 < change[-1]
    mean = HEAD.clean[FITTED][:, HEAD.mask].mean(axis=1)
    weights = FRAMES.exposure[FITTED] * PLASMA.means(FRAMES[FITTED]) / mean
    assert abs(weights @ change[FITTED]) < 0.02 * weights @ np.abs(change[FITTED])


def test_a_still_head_raises_no_doubt_and_is_not_harmed(still):
    checked = fit(still)
    assert checked.notes.warnings == checked.notes.remarks == []
    assert np.array_equal(checked.ki, fit(still, motion="off").ki)
    assert error(fit(still, motion="correct")) < 1.03 * error(checked)
    assert fit(HEAD.scan(0.0)).motion.displacements[FITTED].max() < 0.25  # by changing contrast alone


def test_a_known_shift_of_whole_voxels_is_found_and_undone(still, tmp_path):
    """The frames are moved by slicing, so nothing here depends on the phantom's own interpolation."""
    moved = still.copy()
    moved[..., -5:] = np.roll(still[..., -5:], 2, axis=1)
    (warning,) = fit(moved, motion="check").notes.warnings
    assert float(re.search(r"motion of (\S+) mm.*--motion correct", warning)[1]) == pytest.approx(8, abs=0.4)
    result = fit(moved, motion="correct", method="patlak")
    assert result.notes.warnings == []
    halfway = np.roll(fit(still, method="patlak", mask=np.ones(HEAD.mask.shape)).ki, 1, axis=1)
    assert np.std((result.ki - halfway)[HEAD.mask]) < 0.04 * HEAD.truth.mean()
    result.save(tmp_path, report=False)
    table = pd.read_csv(next(tmp_path.glob("*_desc-motion_timeseries.tsv")), sep="\t")
    assert table.trans_y[6:].to_numpy() == pytest.approx(np.repeat([-4, 4], [11, 5]), abs=0.5)
    assert table.framewise_displacement[17] == pytest.approx(8, abs=1)
    assert table[["rot_x", "rot_y", "rot_z"]][12:].abs().max().max() < 0.005


@pytest.mark.parametrize("poses", [phantom.drift(3, 2, 5), phantom.jump(5, 30, 6)])
def test_motion_is_corrected_and_alpha_stays_right(still, poses):
    moved = HEAD.scan(0.1, poses=poses)
    fit_by_tv = partial(fit, method="tv")
    assert "head motion" in fit_by_tv(moved, motion="check").notes.warnings[0]
    result = fit_by_tv(moved, motion="correct")
    assert result.motion.poses[FITTED, 3:] == pytest.approx(poses[FITTED, 3:], abs=np.radians(0.3))
    assert error(result) < 1.2 * error(fit_by_tv(still))
    assert error(result) < 1.03 * min(error(fit(moved, motion="correct", alpha=f * result.alpha)) for f in (0.5, 2))


def test_by_default_a_head_that_moved_is_corrected_and_one_line_says_so(still):
    moved = HEAD.scan(0.1, poses=phantom.drift(3, 2, 5))
    result = fit(moved)
    assert result.notes.warnings == []
    assert ["they are aligned" in remark for remark in result.notes.remarks] == [True]
    assert np.array_equal(result.ki, fit(moved, motion="correct").ki)
    assert error(result) < 1.2 * error(fit(still)) < 0.7 * error(fit(moved, motion="off"))


def test_a_mask_that_holds_more_than_the_head_is_not_aligned_and_the_remedy_works():
    moved = HEAD.scan(0.1, poses=phantom.jump(5, 30, 6))
    wide = fit(moved, mask=np.ones(HEAD.mask.shape), method="patlak", accept="head-motion")
    assert wide.notes.overruled
    assert not wide.motion.corrected
    assert any("Give --mask the head alone" in warning for warning in wide.notes.warnings)
    assert fit(moved, method="patlak").motion.corrected


def test_noise_is_not_taken_for_motion():
    for noise in (0.5, 1.0):
        motion = fit(HEAD.scan(noise), method="patlak").motion
        assert motion is None or not motion.corrected


@pytest.fixture(scope="module")
def body():
    return ImagedBody(1, 4.0).scans()[0]


@pytest.mark.parametrize(
    ("planes", "voxel"),
    [((60, 125), 4), ((70, 105), 4), ((0, 40), 4), ((60, 125), 2.6), ((0, 40), 2.6), ((0, 200), 1.2), ((0, 200), 0.4)],
    ids=["torso", "liver", "pelvis", "a child's torso", "a child's pelvis", "rat", "mouse"],
)
def test_what_is_no_head_is_left_alone_in_silence(body, planes, voxel):
    volume = body.volume[:, :, slice(*planes)].copy()
    volume[..., -4:] = np.roll(volume[..., -4:], 1, axis=1)
    given = {"frames": body.known["frames"], "blood": body.known["blood"], "method": "patlak"}
    result = tvpatlak.fit(volume, spacing=voxel, **given)
    assert result.motion is None
    assert [finding for finding in result.notes.findings if finding.topic == "motion"] == []


def test_the_changing_contrast_of_early_frames_is_not_taken_for_motion(body):
    result = tvpatlak.fit(body.volume[:, :, 160:], spacing=4, frames=body.known["frames"], blood=body.known["blood"])
    assert result.motion.span(slice(6, None)) > 2
    assert not result.motion.corrected


def test_where_motion_cannot_be_estimated_the_record_says_so(still, scan):
    with pytest.warns(UserWarning, match='motion="correct" could not be carried out'):
        asked = fit(still[:, :, 20:21], mask=HEAD.mask[:, :, 20:21], motion="correct")
    unasked = tvpatlak.fit(scan.write().pet)
    assert unasked.notes.warnings == []
    for result in (asked, unasked):
        assert result.motion is None
        assert "Motion is not estimated" in " ".join(result.notes.assumptions)


@pytest.mark.slow
def test_registration_takes_the_labels_along(still):
    pose, t1 = phantom.random_pose(5, 5, 3), phantom.t1_image(HEAD)
    wrong = rigid.matrix(pose, HEAD.centre)
    guide = nib.Nifti1Image(np.asarray(t1.dataobj), wrong @ t1.affine)
    assert fit(still, guide=t1).notes.warnings == []
    with pytest.raises(tvpatlak.InputError, match="guide looks misaligned.*register=True"):
        fit(still, guide=guide)
    tissue = np.digitize(phantom.anatomy(4).grey, [-1, 0.5]) * HEAD.mask
    labels = nib.Nifti1Image(tissue.astype(np.uint8), wrong @ HEAD.affine)
    result = fit(still, guide=guide, register=True, labels=labels)
    assert result.notes.warnings == []
    assert rigid.displacement(np.array(result.provenance["GuideToPET"]) @ wrong, 4 * np.argwhere(HEAD.mask)) < 0.6
    assert np.mean(result.labels == tissue[HEAD.mask]) > 0.99
    assert "labels look misaligned" in fit(still, labels=np.roll(tissue, 1, axis=1)).notes.warnings[0]
    with pytest.raises(tvpatlak.InputError, match="none is given"):
        fit(still, register=True)


def test_joint_beats_the_others_and_the_held_out_score_knows_it(still):
    results = {method: fit(still, method=method) for method in ("patlak", "tv", "joint")}
    assert error(results["joint"]) < 0.6 * error(results["tv"])
    assert error(results["joint"]) < error(fit(still, composite="yes"))
    scores = results["patlak"].scores
    assert scores["joint"] < scores["tv"] < scores["patlak"] == 1
    assert scores == pytest.approx(results["joint"].scores, rel=1e-3)


def test_joint_leaves_clean_data_and_follows_their_scale(still):
    assert error(fit(HEAD.scan(0.0), method="joint")) < 0.005
    assert fit(3 * still, method="joint").ki / 3 == pytest.approx(fit(still, method="joint").ki, abs=4e-4)


def test_joint_on_a_late_start_a_slice_and_small_masks(still):
    late = fit(still[..., FITTED], FRAMES[FITTED], method="joint")
    assert error(late) < 0.7 * error(fit(still, method="tv"))
    truth = np.zeros(HEAD.mask.shape)
    truth[HEAD.mask] = HEAD.truth
    for box in (np.s_[:, :, 22:23], np.s_[14:18, 24:28, 24:28], np.s_[12:22, 22:32, 22:30], np.s_[20:22, 24:26, 24:26]):
        misses = [
            np.std((fit(still[box], mask=HEAD.mask[box], method=method).ki - truth[box])[HEAD.mask[box]])
            for method in ("joint", "tv")
        ]
        assert misses[0] < 1.1 * misses[1]


@pytest.mark.slow
def test_joint_with_every_option(still):
    sharp = phantom.patlak_slopes(HEAD.sharp[FITTED][:, HEAD.mask])
    assert error(fit(still, method="joint", psf_fwhm=5), sharp) < 0.9 * error(fit(still, method="joint"), sharp)
    holed = still.copy()
    holed[20, 25, 25, 2] = holed[21, 25, 25, -1] = np.nan
    options = {"kloss": "auto", "psf_fwhm": 5, "guide": phantom.t1_image(HEAD), "bootstrap": 5, "motion": "correct"}
    result = fit(holed, method="joint", **options)
    assert result.kloss > 0
    assert np.isfinite(result.ki).all() and np.isfinite(result.spread).all()


def test_joints_bootstrap_matches_repeated_scans(still):
    repeats = np.var([fit(HEAD.scan(0.1, seed), method="joint").ki[HEAD.mask] for seed in range(4)], axis=0, ddof=1)
    spread = fit(still, method="joint", bootstrap=8).spread[HEAD.mask]
    assert np.sqrt(np.mean(spread**2)) == pytest.approx(np.sqrt(repeats.mean()), rel=0.2)


@pytest.mark.slow
def test_joints_memory_does_not_follow_the_early_frames(still):
    def peak(split):
        parts = np.where(np.arange(len(FRAMES)) < FITTED.start, split, 1)
        durations = np.repeat(FRAMES.duration / parts, parts)
        image, frames = np.repeat(still, parts, axis=-1), type(FRAMES)(np.cumsum(durations) - durations, durations)
        tracemalloc.start()
        fit(image, frames, method="joint")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(12) < 1.1 * peak(4)


def test_a_change_of_position_between_parts_is_motion(still, tmp_path):
    shifted = nib.affines.from_matvec(np.eye(3), [4, -3, 2]) @ HEAD.affine  # the same head, lying elsewhere
    paths = [tmp_path / "early.nii", tmp_path / "late.nii"]
    for path, frames, affine in zip(paths, (slice(0, 16), slice(16, None)), (shifted, HEAD.affine), strict=True):
        nib.Nifti1Image(still[..., frames], affine).to_filename(path)
        times = {"FrameTimesStart": 60 * FRAMES.start[frames], "FrameDuration": 60 * FRAMES.duration[frames]}
        fields = {"Units": "kBq/mL", "ImageDecayCorrected": True, "ImageDecayCorrectionTime": 0, "InjectionStart": 0}
        path.with_suffix(".json").write_text(json.dumps(times | fields, default=np.ndarray.tolist))
    given = {"blood": (PLASMA.time, PLASMA.activity), "blood_units": "kBq/mL", "t_star": 10, "mask": HEAD.mask}
    with pytest.warns(UserWarning, match="head motion of 5") as caught:
        tvpatlak.fit(paths, motion="check", **given)
    assert sum(issubclass(one.category, UserWarning) for one in caught) == 1
    assert (motion := tvpatlak.fit(paths, **given).motion).corrected
    assert motion.span(slice(12, None)) == pytest.approx(5.4, abs=0.5)


def test_resampling_is_scipys_also_beyond_the_edge():
    rng = np.random.default_rng(0)
    volume, voxels = rng.random((9, 7, 8), dtype=np.float32), np.indices((9, 7, 8)).reshape(3, -1).astype(float)
    mapping = rigid.matrix(np.array([1.3, -2.6, 0.4, 0.1, -0.2, 0.3]), np.full(3, 4.0))
    expected = ndimage.affine_transform(volume, mapping, mode="mirror")
    assert sample_aligned(volume, mapping, voxels) == pytest.approx(expected.ravel(), abs=1e-5)


@pytest.mark.slow
def test_a_correction_that_fails_still_gets_its_report(scan, tmp_path):
    with pytest.warns(UserWarning, match="could not be carried out"):
        tvpatlak.fit(scan.write().pet, motion="correct").save(tmp_path)
    assert "could not be carried out" in next(tmp_path.glob("*.html")).read_text()


@pytest.mark.slow
def test_a_slab_finds_the_deblurrers_alpha(monkeypatch):
    (scan,) = ImagedHead(7, 3.0, noise=0.25).scans()
    options = scan.known | {"method": "tv", "psf_fwhm": 5, "motion": "off"}
    on_a_slab = tvpatlak.fit(scan.volume, **options).fields["ki"]
    monkeypatch.setattr("tvpatlak.tv.strength._slab", lambda grid: grid.mask)
    assert 0 < rmse(on_a_slab, tvpatlak.fit(scan.volume, **options).fields["ki"]) < 0.01
