import json
import os
import re
import signal
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tvpatlak
from tvpatlak.cli import main
from tvpatlak.scan.fit.settings import ABOUT
from tvpatlak.scan.quality.methods_section import methods_paragraph


def fit(scan, out, *flags):
    return main(["fit", str(scan.pet), "--out", str(out), "--no-report", *map(str, flags)])


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_the_derivatives(scan, tmp_path):
    scan.affine = scan.affine[[1, 0, 2, 3]] * [-1, 1, 1, 1]
    labels = scan.write(scan.data(noise=0.05)).image(np.round(scan.ki * 1000), "atlas.nii")
    scan.table("atlas.tsv", index=[15, 35], name=["=1+1", "<i>cortex</i> $x$"])
    flags = ["--labels", labels, "--glucose", 5, "--lumped-constant", 0.8, "--alpha", 1e-4]
    assert main(["fit", str(scan.pet), "--out", str(tmp_path / "out"), *map(str, flags)]) == 0

    def one(pattern):
        (path,) = (tmp_path / "out").glob(pattern)
        return path

    ki = nib.load(one("*_meas-Ki_mimap.nii.gz"))
    assert ki.shape == scan.ki.shape
    assert ki.affine == pytest.approx(scan.affine)
    assert ki.get_fdata()[scan.ki > 0].std() < 0.005  # this α flattens the two regions
    assert nib.load(one("*CMRGlc*.gz")).get_fdata() == pytest.approx(ki.get_fdata() * 100 * 5 / 0.8 / 1.04)
    assert np.array_equal(nib.load(one("*_mask.nii.gz")).get_fdata(), scan.ki > 0)
    table = pd.read_csv(one("*_kinpar.tsv"), sep="\t")
    assert table.Ki.tolist() == pytest.approx([0.025, 0.015, 0.035], rel=0.02)
    assert table.name[1] == "'=1+1"
    columns = json.loads(one("*_kinpar.json").read_text())
    assert (list(columns), columns["Ki-se"]["Units"]) == (list(table), "1/min")
    record = json.loads(one("*_meas-Ki_mimap.json").read_text())
    assert (record["Alpha"], record["Settings"]["glucose"], record["ModelName"]) == (1e-4, 5, "Patlak")
    assert f"sub-01/pet/{scan.blood.name}" in record["Sources"]
    page = one("*.html").read_text()
    assert "&lt;i&gt;cortex&lt;/i&gt; $x$" in page
    assert "lumped constant of 0.8" in page
    assert str(tmp_path) not in page


def test_every_label_is_fitted_or_named_in_a_warning(scan):
    data, labels = scan.data(), np.where(scan.ki > 0.02, 182305689, 182305693) * (scan.ki > 0)
    data[0, :3], labels[0, :3] = 0.02 * data[8, 5, 5], 7
    nib.Nifti1Image(labels.astype(np.int32), scan.affine).to_filename(path := scan.write(data).root / "atlas.nii")
    regions = tvpatlak.fit(scan.pet, labels=path, label_names={7: "cold"}).regions[1:]
    assert regions.name.tolist() == ["cold", "label 182305689", "label 182305693"]
    assert regions.Ki.tolist() == pytest.approx([0.0007, 0.035, 0.015], rel=0.002)
    scan.check("missing: label 7", labels=path, mask=scan.ki > 0)


def test_standard_errors_match_the_scatter(scan):
    scan.ki = np.full((20, 20, 10), 0.03)
    clean = scan.data()
    exposure = scan.duration * 0.5 ** ((scan.start + scan.duration / 2) / 60 / 109.77)
    noisy = clean + 5 * np.sqrt(clean / exposure) * np.random.default_rng(0).standard_normal(clean.shape)
    result = tvpatlak.fit(scan.write(noisy).pet)
    assert np.sqrt(np.mean(result.standard_error**2)) == pytest.approx(result.unregularised.std(), rel=0.04)


@pytest.mark.parametrize("method", ["tv", "gaussian", "median"])
def test_each_method_lowers_the_noise_and_arrays_equal_files(scan, method):
    data, options = scan.data(noise=0.15), {"method": method, "fwhm": 3 if method == "gaussian" else None}
    result = tvpatlak.fit(scan.write(data).pet, **options)
    assert np.std(result.ki - scan.ki) < 0.8 * np.std(result.unregularised - scan.ki)
    timing = {"frames": (scan.start / 60, scan.duration / 60), "blood": (scan.time / 60, scan.plasma)}
    arrays = tvpatlak.fit(data, spacing=(2, 2, 3), **options, **timing)
    assert arrays.ki == pytest.approx(result.ki, rel=1e-3)
    assert len(arrays.plot().axes) == 7


def test_voxel_size_enters_the_penalty(scan):
    data, timing = (
        scan.data(0.1),
        {"frames": (scan.start / 60, scan.duration / 60), "blood": (scan.time / 60, scan.plasma)},
    )
    fine, coarse, same = (
        tvpatlak.fit(data, spacing=h, alpha=a, **timing).ki for h, a in ((1, 0.01), (4, 0.01), (4, 0.0025))
    )
    assert same == pytest.approx(fine, rel=0.01)
    assert coarse != pytest.approx(fine, rel=0.01)


def test_automatic_t_star_waits_for_the_line(scan):
    data = scan.data()
    data[..., :15] *= 0.85
    assert scan.write(data).check("steps by +17.6% at frame 16", t_star="auto", accept="step").t_star == 25


def test_bad_options(scan, refused):
    scan.write()
    refused("Did you mean 'gaussian'?", flags=["--method", "gauss"])
    refused("MMOL_PER_L", "0.5 to 35", flags=["--glucose", 95])
    refused("--alpha", flags=["--alpha", 0])
    with pytest.raises(tvpatlak.InputError, match="Did you mean 't_star'"):
        tvpatlak.fit(scan.pet, tstar=20)
    with pytest.raises(tvpatlak.InputError, match="blood_units"):
        tvpatlak.fit(scan.pet, blood=(scan.time / 60, scan.plasma))


def test_a_new_run_removes_what_it_outdates_and_spares_the_rest(scan, tmp_path):
    out = tmp_path / "out"
    assert fit(scan.write(), out, "--glucose", 5) == 0
    (out / "notes.txt").write_text("mine")
    before = visible(out)
    assert fit(scan, out, "--mask", out / "sub-01_model-Patlak_mask.nii.gz") == 2
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    assert fit(scan, out) == 0
    assert set(visible(out)) == {name for name in before if "CMRGlc" not in name}


def test_a_killed_run_leaves_earlier_results_whole(scan, tmp_path):
    out = tmp_path / "out"
    assert fit(scan.write(), out) == 0
    before = visible(out)
    code = (
        "import os, sys, tvpatlak.scan.derivatives as d; from tvpatlak.cli import main\n"
        "d.tsv = lambda table: os.kill(os.getpid(), 9)\n"  # after the maps are written
        "main(sys.argv[1:])"
    )
    words = [sys.executable, "-c", code, "fit", scan.pet, "--out", out, "--no-report", "--method", "gaussian"]
    assert subprocess.run(words, env=os.environ).returncode == -signal.SIGKILL
    assert list(out.glob(".*.partial"))
    assert visible(out) == before


def test_the_results_of_another_scan_with_the_same_name_are_kept(scan, tmp_path, capsys):
    out = tmp_path / "out"
    assert fit(scan.write(), out, "--glucose", 5) == 0
    first = visible(out)
    other = replace(scan, root=tmp_path / "other", ki=scan.ki / 2).write()
    assert fit(other, out) == 0
    assert f"warning: {out} held the results of another image" in capsys.readouterr().err
    assert visible(out / "replaced-1") == first
    moved = replace(other, root=other.root.rename(tmp_path / "moved"))
    assert fit(moved, out, "--t-star", 20) == 0
    assert "warning" not in capsys.readouterr().err
    assert [path.name for path in out.iterdir() if path.is_dir()] == ["replaced-1"]
    assert nib.load(next(out.glob("*meas-Ki_mimap.nii.gz"))).get_fdata() == pytest.approx(other.ki, rel=0.002)


def test_two_animals_in_one_image_keep_their_maps(scan, tmp_path):
    tvpatlak.fit(scan.write().pet, mask=scan.ki > 0.02).save(tmp_path / "out", report=False)
    with pytest.warns(UserWarning, match="replaced-1"):
        tvpatlak.fit(scan.pet, mask=scan.ki == 0.015).save(tmp_path / "out", report=False)


def test_arrays_are_told_apart_too(scan, tmp_path):
    timing = {"frames": (scan.start / 60, scan.duration / 60), "blood": (scan.time / 60, scan.plasma)}
    for method in ("tv", "patlak"):
        tvpatlak.fit(scan.data(), method=method, **timing).save(tmp_path, report=False)
    assert not (tmp_path / "replaced-1").exists()
    with pytest.warns(UserWarning, match="replaced-1"):
        tvpatlak.fit(2 * scan.data(), **timing).save(tmp_path, report=False)


def test_any_path_prints_under_cp1252_and_no_numpy_warning_does(scan, tmp_path, command):
    data = scan.data()
    data[..., 0], data[0, 0, 0] = 0, np.inf
    scan.write(data, InjectionStart=-300)
    done = command(
        "fit", scan.pet, "--out", tmp_path / "Łódź", "--no-report", PYTHONIOENCODING="cp1252:strict", encoding="cp1252"
    )
    assert done.returncode == 0
    assert "\\u0141ód\\u017a" in done.stdout
    assert "RuntimeWarning" not in done.stderr


def test_an_infinite_voxel_outside_the_mask_is_harmless(scan):
    data = scan.data()
    data[0, 0, 0] = np.inf
    scan.write(data).check(mask=scan.ki > 0)


@pytest.mark.parametrize("options", [{"composite": "yes", "refit": True}, {"method": "joint", "refit": True}])
def test_the_methods_paragraph_names_only_the_steps_that_ran(scan, options):
    words = ("regress", "Bregman|were restored", "total variation|smoothed the remainder")
    clean, noisy = (methods_paragraph(tvpatlak.fit(scan.write(scan.data(noise)).pet, **options)) for noise in (0, 0.15))
    assert [bool(re.search(word, clean)) for word in words] == [False] * 3
    assert "not smoothed" in clean
    assert [bool(re.search(word, noisy)) for word in words] == [True] * 3


def test_a_result_shows_itself_and_help_lists_the_options(scan):
    shown = tvpatlak.fit(scan.write().pet, labels=scan.ki > 0, label_names={1: "<i>all"})._repr_html_()
    assert "mean Ki 0.025/min" in shown
    assert "&lt;i&gt;all" in shown
    assert all(f" {name} (" in tvpatlak.fit.__doc__ for name in ABOUT)
