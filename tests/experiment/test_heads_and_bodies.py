"""The comparison on the head and the body, its measures against closed forms, and its tuning."""

import pickle

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import tvpatlak
from tvpatlak import InputError, Study
from tvpatlak.estimators.scans import as_ras
from tvpatlak.experiment import by_fit, measuring
from tvpatlak.metrics import rmse
from tvpatlak.tv.strength import choose_alpha

HEAD = Study(phantom="head", voxel=5, realizations=3, osem_iterations=1, jobs=1)
SLICE = Study(realizations=4, em_iterations=8, case="00+", jobs=1)
PLASMA = ([0, 0.5, 1, 2, 5, 15, 30, 60], [0, 80, 40, 20, 12, 8, 6, 4])


def blurred(scan, sigma):
    return ndimage.gaussian_filter(scan.patlak, sigma) / ndimage.gaussian_filter(1.0 * scan.mask, sigma).clip(1e-9)


@pytest.fixture(scope="module")
def halved():
    return HEAD.comparison({"plain": "patlak", "same": lambda scan: scan.patlak, "half": lambda scan: scan.patlak / 2})


@pytest.mark.slow
def test_a_users_method_starts_where_ours_do_and_half_a_map_has_half_the_noise_and_contrast(halved):
    plain, same, half = (row for _, row in halved.table.drop(columns=["case", "method"]).iterrows())
    assert same.to_dict() == pytest.approx(plain.to_dict(), rel=1e-3, abs=1e-5)
    halving = ["noise", *plain.filter(regex="^contrast.*(more|less|late|alone)$").index]
    assert len(halving) == 5
    assert list(half[halving]) == pytest.approx(list(same[halving] / 2))


@pytest.mark.slow
def test_the_table_follows_from_the_maps(halved):
    maps, truth = (halved.maps[name][:, HEAD.grid.mask] for name in ("plain", "truth"))
    row, mean = halved.table.iloc[0], truth.mean()
    assert row.noise == pytest.approx(np.sqrt(maps.var(axis=0, ddof=1).mean()) / mean, rel=1e-4)
    assert np.hypot(row.noise, row.rms_bias) == pytest.approx(np.sqrt(np.mean((maps - truth) ** 2)) / mean, rel=1e-4)
    assert row.rmse == pytest.approx(np.hypot(row.noise, row.rms_bias), rel=1e-3)
    regions = halved.regions.set_index(["method", "region"]).bias
    assert 1 + regions["half", "grey matter"] == pytest.approx((1 + regions["same", "grey matter"]) / 2)
    assert halved.noise_free.rmse[0] == pytest.approx(row.rms_bias, rel=0.1)


def test_noise_and_bias_and_their_standard_errors_are_those_that_were_put_in():
    rng, truth, found = np.random.default_rng(0), np.full(300, 2.0), []
    bias = rng.choice([-0.3, 0.3], 300)
    for _ in range(300):
        each = measuring._by_jackknife(truth + bias + rng.normal(0, 0.4, (6, 300)), truth)
        found.append([each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(6)])
    values, errors = np.moveaxis(found, 1, 0)
    assert values.mean(axis=0) == pytest.approx([0.2, 0.15], rel=0.01)
    assert errors.mean(axis=0) == pytest.approx(values.std(axis=0), rel=0.2)


@pytest.mark.slow
def test_the_truth_follows_the_input_and_the_rates_but_not_the_frames_or_the_scanner():
    same = {"frame_seconds": [300] * 9, "t_end": 30, "t_star": 15, "true_counts": 1e6, "filter_fwhm": 5}
    assert np.array_equal(HEAD.vary(**same).truth, HEAD.truth)
    doubled = {"grey matter": (0.204, 0.13, 0.062, 0.0068), "white matter": (0.108, 0.109, 0.045, 0.0058)}
    assert np.median(HEAD.vary(rates=doubled).truth / HEAD.truth) == pytest.approx(2, rel=0.02)
    assert 0.001 < np.abs(HEAD.vary(plasma=PLASMA).truth / HEAD.truth - 1).mean() < 0.2


@pytest.mark.slow
def test_other_frames_hold_the_same_events():
    fine, coarse = (
        HEAD.vary(frame_seconds=[s] * (3600 // s)).simulator().without_noise().scans()[0] for s in (150, 300)
    )
    assert (fine.counts[4::2] + fine.counts[5::2]) == pytest.approx(coarse.counts[2:], rel=0.003)


@pytest.mark.parametrize("study", [HEAD, SLICE], ids=["head", "slice"])
def test_a_shorter_scan_is_the_start_of_the_longer_one(study):
    whole, short = study.scan(), study.vary(t_end=30).scan()
    count = len(short.frames)
    assert short.frames.end[-1] == pytest.approx(30)
    assert np.array_equal(short.counts, whole.counts[:count])
    assert short.pet == pytest.approx(whole.pet[..., :count], rel=1e-4)
    assert np.array_equal(pickle.loads(pickle.dumps(short)).patlak, short.patlak)


@pytest.mark.slow
def test_osem_gives_the_same_frames_when_it_goes_on_from_the_cache(tmp_path, monkeypatch):
    found = []
    for name, counts in (("straight", [3]), ("resumed", [1, 3])):
        monkeypatch.setenv("TVPATLAK_CACHE", str(tmp_path / name))
        found.append([HEAD.vary(osem_iterations=count).scan().patlak for count in counts][-1])
    assert np.array_equal(*found)


@pytest.mark.slow
def test_a_quarter_of_the_dose_doubles_the_noise_and_the_change_is_paired():
    comparison = HEAD.comparison(["patlak"], vary={"true_counts": [4e7, 1e7]}, contrast=False)
    high, low = comparison.table.noise
    assert low / high == pytest.approx(2, rel=0.05)
    (change,) = comparison.changes.itertuples()
    assert (change.parameter, change.minus, change.noise_difference) == ("true_counts", 4e7, pytest.approx(low - high))
    each = np.diff(comparison.errors.rmse.to_numpy().reshape(2, 3), axis=0)
    assert change.rmse_difference_se == pytest.approx(each.std(ddof=1) / np.sqrt(3))


@pytest.mark.slow
def test_with_several_subjects_the_standard_error_is_between_them():
    comparison = HEAD.vary(subjects=3, realizations=2).comparison(["patlak"], contrast=False)
    means = comparison.errors.groupby("subject")[["rmse", "abs_error"]].mean()
    assert list(comparison.table.loc[0, ["rmse_se", "abs_error_se"]]) == pytest.approx(list(means.sem()))


@pytest.mark.slow
def test_pooled_weights_take_the_bias_out_of_the_start():
    noisy = SLICE.vary(count_scale=0.005, em_iterations=30)
    paper, pooled = noisy.compare(["patlak"], vary={"weights": ["paper", "pooled"]}).bias
    clean = noisy.compare(["patlak"], ["000"]).bias[0]
    assert abs(pooled - clean) < 0.3 * abs(paper - clean)


def test_tuning_uses_other_scans_and_picks_the_best_there():
    seen = []

    def watched(scan, sigma, gain):
        seen.append((sigma, scan.counts.sum()))
        return gain * blurred(scan, sigma)

    sigmas, noisy = [0.1, 0.5, 1, 4], SLICE.vary(count_scale=0.01, em_iterations=30, weights="pooled")
    comparison = noisy.comparison([{"method": watched, "gain": 1, "tune": {"sigma": sigmas}}])
    chosen = comparison.settings.setting_sigma[0]
    assert not {total for _, total in seen[:-4]} & {total for _, total in seen[-4:]}
    by_hand = noisy.tuning.compare({sigma: {"method": blurred, "sigma": sigma} for sigma in sigmas})
    assert chosen == sigmas[by_hand.abs_error.argmin()] != sigmas[0]
    assert comparison.warnings == []
    curve = comparison.curves
    assert list(curve.value) == sigmas
    assert curve.noise.is_monotonic_decreasing
    assert curve[curve.chosen].noise.item() == pytest.approx(comparison.table.noise[0])


def test_a_setting_at_the_edge_of_its_list_gets_a_warning():
    with pytest.warns(UserWarning, match="'blurred' was tuned to sigma = 5, the least of its list"):
        SLICE.compare({"method": blurred, "tune": {"sigma": [9, 5, 7]}})


@pytest.mark.slow
def test_the_best_gaussian_is_no_worse_than_any_fixed_one():
    fixed = {fwhm: {"method": "best_gaussian", "fwhm": fwhm} for fwhm in (0, 4, 12)}
    best, *others = HEAD.vary(true_counts=2e5).comparison({"best": "best_gaussian"} | fixed, contrast=False).table.rmse
    assert best <= min(others) < 0.7 * others[0]


def test_ours_with_options_are_what_fit_gives():
    scan = HEAD.scan()
    comparison = HEAD.vary(realizations=1).comparison({"wide": {"method": "gaussian", "fwhm": 9}}, contrast=False)
    expected = tvpatlak.fit(scan.volume, **scan.known, method="gaussian", fwhm=9, motion="off").ki
    assert comparison.maps["wide"][0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_the_mr_image_lies_on_the_scanned_head():
    scan = HEAD.vary(slab=30).scan()
    mask = as_ras(scan.mask, scan.orientation)
    mr, inside = scan.mr(), np.argwhere(mask) * scan.pixel
    ki = as_ras(HEAD.vary(slab=30).grid.image(HEAD.vary(slab=30).truth), scan.orientation)[mask]
    smooth = ndimage.gaussian_filter(mr.get_fdata(), 2)

    def likeness(shift):
        at = ndimage.map_coordinates(smooth, (inside + shift - mr.affine[:3, 3]).T, order=1)
        return np.linalg.lstsq(np.vander(at / at.max(), 5), ki)[1][0]

    assert all(likeness(0) < likeness(shift) for shift in 5 * np.vstack([np.eye(3), -np.eye(3)]))


@pytest.mark.parametrize("study", [HEAD, SLICE, SLICE.vary(slices=3)], ids=["head", "slice", "slab"])
def test_a_scans_affine_says_how_its_volume_is_turned(study):
    scan = study.scan()
    turned = nib.as_closest_canonical(nib.Nifti1Image(np.atleast_3d(scan.patlak), scan.affine))
    assert np.array_equal(turned.dataobj, as_ras(scan.patlak, scan.orientation))


@pytest.mark.slow
def test_the_body_has_tumours_organs_and_no_counts():
    study = Study(phantom="body", voxel=5.5, realizations=2, rates={"liver": (0.85, 1.0, 0.008, 0)})
    assert study.scan().counts is study.scan().projector is None
    comparison = study.comparison(["patlak", {"method": blurred, "sigma": 1.5}])
    plain, smooth = comparison.table.contrast_lung
    assert plain == pytest.approx(1, abs=0.1)
    assert smooth < 0.7
    assert len(comparison.lesions) == 2 * 2 * 9
    liver = comparison.outcomes[0][0].truths[0].regions["liver"]
    assert np.median(study.truth[liver]) > 1.5 * np.median(study.vary(rates={}).truth[liver])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"phantom": "head", "angles": 35}, "angles belongs to a label phantom, and the phantom is the head"),
        ({"phantom": "head", "noise": 0.2}, "noise belongs to the body"),
        ({"phantom": "body", "true_counts": 1e7}, "true_counts belongs to the head"),
        ({"subjects": 2}, "subjects belongs to the head and the body"),
        ({"phantom": "head", "rates": {"thalamus": (1, 1, 1, 0)}}, "no tissue or region of this phantom"),
        ({"phantom": "head", "alpha": "matched"}, "alpha is 'matched'. Give a number .* or 'auto'"),
        ({"phantom": "head", "t_end": 17}, "lie 1 whole frames"),
        ({"weights": "even"}, "weights is 'even'"),
    ],
)
def test_what_a_phantom_lacks_is_refused_by_name(given, message):
    with pytest.raises(InputError, match=message):
        Study(**given)


@pytest.mark.parametrize(
    ("study", "asked", "message"),
    [
        (HEAD, {"cases": ["00+"]}, "cases belongs to a label phantom"),
        (HEAD, {"vary": {"count_scale": [0.9]}}, "count_scale belongs to"),
        (HEAD, {"methods": [{"method": "joint", "psf": 5}]}, "no parameter 'psf' of the method joint"),
        (HEAD, {"methods": [{"method": "joint", "tune": {"psf_fwhm": [5, 99]}}]}, r"`psf_fwhm` \(MM\) is '99'"),
        (HEAD, {"methods": [{"method": "patlak", "fwhm": 5}]}, "no parameter 'fwhm' of the method patlak"),
        (HEAD, {"methods": [{"method": blurred, "tune": {"sigma": 1}}]}, "Give a list"),
        (HEAD, {"methods": [{"method": blurred, "sigma": 1, "tune": {"sigma": [1]}}]}, "both fixed and tuned"),
        (HEAD, {"methods": [{"method": blurred, "tune": {"a": range(999), "b": range(999)}}]}, "limit is 50,000"),
        (
            HEAD.vary(plasma=np.array(PLASMA)[:, :-1], frame_seconds=[300] * 6),
            {},
            "truth of the head is its Ki after 60",
        ),
        (Study(phantom="body"), {"methods": ["direct"]}, "the body has none"),
        (SLICE, {"methods": [{"method": "joint", "guide": "mr"}]}, "only the head has an MR image"),
        (SLICE.vary(matching_realizations=2000), {"vary": {"seed": range(20)}}, "matching of α"),
    ],
)
def test_an_impossible_comparison_is_refused_before_any_work(study, asked, message):
    with pytest.raises(InputError, match=message):
        study.comparison(**asked)


def test_another_phantom_brings_its_own_defaults():
    assert Study().vary(phantom="head") == Study(phantom="head")
    assert (Study().weights, HEAD.weights, len(HEAD.frames)) == ("paper", "pooled", 10)


def test_with_auto_each_scan_chooses_and_with_shared_all_get_one():
    study = SLICE.vary(case="+4+")
    auto, shared = (study.vary(alpha=rule).comparison(["tv"]).details.alpha_used for rule in ("auto", "shared"))
    assert list(auto) == pytest.approx([choose_alpha(fit, SLICE.grid).alpha for fit in study.fits()], rel=1e-3)
    assert (auto.nunique(), shared.nunique()) == (4, 1)
    assert shared[0] == pytest.approx(auto.median(), rel=0.2)


@pytest.mark.parametrize("name", ["patlak", "tv", "gaussian", "median", "joint"])
def test_no_idle_option_changes_a_method_or_the_unit_of_its_alpha(name):
    idle = {"direct": {"kloss": 0}, "read and checked": {"t_end": 60}}
    methods = {"alone": name} | {way: {"method": name, **option} for way, option in idle.items()}
    (maps,) = SLICE.vary(realizations=1, alpha=0.01).comparison(methods).fields
    assert np.array_equal(maps["direct"], maps["alone"])
    assert rmse(maps["read and checked"][0], maps["alone"][0]) < 1e-3


@pytest.mark.parametrize("options", [{"psf_fwhm": 6, "alpha": 0.01}, {"kloss": "auto", "bootstrap": 5}])
def test_options_of_the_estimator_need_no_reading_and_give_the_map_of_fit(options, monkeypatch):
    study, method = SLICE.vary(realizations=1, case="+0+", weights="pooled"), {"method": "tv", **options}
    checked = study.comparison(method | {"checks": True})
    (expected,) = checked.fields
    monkeypatch.setattr(by_fit, "fit_scan", None)
    direct = study.comparison(method)
    assert rmse(direct.fields[0]["tv"][0], expected["tv"][0]) < 1e-3
    numbers = direct.details.select_dtypes(float).drop(columns="seconds")
    assert numbers.to_numpy() == pytest.approx(checked.details[numbers.columns].to_numpy(), rel=0.03)


@pytest.mark.parametrize("study", [HEAD, SLICE, SLICE.vary(slices=3)], ids=["head", "slice", "slab"])
def test_a_fit_of_the_scans_volume_lies_as_its_plain_map(study):
    def refitted(scan):
        return tvpatlak.fit(scan.volume, **scan.known, method="patlak", weights=scan.weights, motion="off").ki

    (maps,) = study.vary(realizations=1).comparison(["patlak", refitted], contrast=False).fields
    assert maps["refitted"] == pytest.approx(maps["patlak"], abs=1e-6)


def test_a_study_cannot_be_changed_and_can_be_pickled():
    with pytest.raises(AttributeError):
        HEAD.realizations = 5
    assert pickle.loads(pickle.dumps(HEAD)) == HEAD
    with pytest.raises(InputError, match="Did you mean 'realizations'"):
        Study(realisations=5)
