import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import tvpatlak
from tvpatlak.cli import main


@pytest.fixture
def bids(scan, tmp_path, capsys):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02", "sub-03"):
        replace(scan, name=name).write()
    scan.table("participants.tsv", participant_id=["sub-01", "sub-02", "sub-03"], glucose=[90.08, 108.096, "n/a"])
    (scan.root / "participants.json").write_text('{"glucose": {"Units": "mg/dL"}}')
    scan.table("sub-01/sub-01_sessions.tsv", session_id=["ses-a", "ses-b"], plasma_glucose_mmol_l=["n/a", 7])

    def run(level, *flags, status=0, out="out"):
        words = ["bids", scan.root, tmp_path / out, level, "--no-report", "--jobs", 1, *flags]
        assert main(list(map(str, words))) == status
        return capsys.readouterr().err

    return run


def test_a_study_carries_on_past_a_bad_scan_and_skips_what_is_done(scan, bids, tmp_path):
    bad = replace(scan, name="sub-02")
    bad.write(Units="<b>counts")
    assert "1 of 4 scans failed:\n  sub-02: The image in" in bids("participant", status=2)
    assert "sub-02 is left out" in bids("group")
    assert "&lt;b&gt;counts" in (tmp_path / "out/index.html").read_text()

    bad.write()
    assert bids("participant").count("skipped") == 3
    assert bids("group") == ""
    table = pd.read_csv(tmp_path / "out/group_kinpar.tsv", sep="\t")
    assert table.scan.tolist() == ["sub-01_ses-a", "sub-01_ses-b", "sub-02", "sub-03"]
    assert table.CMRGlc.tolist() == pytest.approx(2.5 / 0.65 / 1.04 * np.array([5, 7, 6, np.nan]), 1e-3, nan_ok=True)

    scan.table(bad.blood, time=scan.time, plasma_radioactivity=2 * scan.plasma)
    assert "inputs have changed" in bids("group")
    next(tmp_path.glob("out/sub-03/pet/*intercept*.gz")).unlink()
    assert bids("participant").count("skipped") == 2
    assert bids("participant", "--t-star", 20, "--participant-label", "sub-02", "03").count("t* = 20") == 2


def test_each_scan_gets_its_own_mask_and_glucose_needs_its_unit(scan, bids):
    scan.image(scan.ki > 0.02, "m02.nii")
    assert "in 180 voxels" in bids("participant", "--participant-label", "02", "--mask", scan.root / "m{subject}.nii")
    (scan.root / "participants.json").unlink()
    assert "--glucose-units" in bids("participant", "--participant-label", "02", status=2)
    assert "Check its unit" in bids("participant", "--participant-label", "02", "--glucose-units", "mM", status=2)
    scan.table("participants.tsv", participant_id=["sub-02"], glucose_pre_mM=[5], glucose_post_mM=[6])
    assert "--glucose-column" in bids("participant", "--participant-label", "02", status=2)
    assert "warning" not in bids("participant", "--participant-label", "02", "--glucose-column", "glucose_pre_mM")
    assert "no PET scan of participant '2'" in bids("participant", "--participant-label", "2", status=2)
    assert "participant level first" in bids("group", out="empty", status=2)
    assert "dataset itself" in bids("participant", out="raw", status=2)


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_same_maps(bids, tmp_path):
    bids("participant", "--jobs", 2, out="local")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        bids("participant", "--scheduler", cluster.scheduler_address, out="remote")
    local, remote = (
        [path.read_bytes() for path in sorted(tmp_path.glob(f"{out}/**/*.gz"))] for out in ("local", "remote")
    )
    assert len(local) == 23
    assert local == remote


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert main(["example", str(folder)]) == 0
    return folder


def errors_of_validator(folder):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, folder, "--json"], capture_output=True, text=True, timeout=120)
    errors = [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]
    assert bool(done.returncode) == bool(errors)
    return errors


@pytest.mark.slow
def test_the_example_is_valid_bids(example):
    assert errors_of_validator(example) == []
    assert main(["example", str(example)]) == 2


@pytest.mark.slow
def test_the_default_brings_the_example_nearer_its_truth(example):
    truth = nib.load(next(example.glob("derivatives/truth/sub-02/pet/*Ki*.nii.gz"))).get_fdata()
    result = tvpatlak.fit(example / "sub-02/pet/sub-02_pet.nii.gz")
    brain = truth > 0.012
    assert result.mask[brain].mean() > 0.999
    assert result.ki[brain].mean() == pytest.approx(truth[brain].mean(), rel=0.06)
    assert np.std((result.ki - truth)[brain]) < 0.85 * np.std((result.unregularised - truth)[brain])


def test_glucose_belongs_to_its_session(scan, bids, tmp_path):
    (scan.root / "sub-01/sub-01_sessions.tsv").unlink()
    (scan.root / "participants.json").write_text('{"glucose": {"Units": "millimoles per litre"}}')
    scan.table("participants.tsv", participant_id=["sub-01"], session_id=["ses-a"], glucose=[5])
    assert bids("participant", "--participant-label", "01").count("warning") == 1
    assert [path.parts[-3] for path in tmp_path.glob("out/**/*CMRGlc*.gz")] == ["ses-a"]
    table = scan.table("all.tsv", participant_id=["01", "01"], session_id=["b", "a"], glucose_mM=[4, 6])
    assert "warning" not in bids("participant", "--participant-label", "01", "--glucose-table", table)
    bids("group", "--participant-label", "01")
    assert pd.read_csv(tmp_path / "out/group_kinpar.tsv", sep="\t").glucose.tolist() == [6, 4]
    assert "not a file" in bids("participant", "--glucose-table", "none.tsv", status=2)


def test_group_notices_any_changed_input(scan, bids, tmp_path):
    bids("participant")
    scan.table("participants.tsv", participant_id=["sub-01", "sub-02", "sub-09"], glucose=[90.08, 99, 80])
    said = bids("group")
    assert said.count("warning") == 1
    assert "sub-02 is left out" in said and "glucose" in said
    assert "sub-02" not in (tmp_path / "out/group_kinpar.tsv").read_text()
    (scan.root / "sub-03/sub-03_pet.json").write_text('{"TracerName": "FDG"}')
    replace(scan, name="sub-01_ses-a").blood.unlink()
    said = bids("group")
    assert "sub-03 is left out" in said and "are gone" in said
    scan.root = scan.root.rename(tmp_path / "moved")
    assert bids("group") == said


@pytest.mark.parametrize("link", ["../raw", "file://{raw}"])
def test_a_derivative_leads_to_its_raw_dataset(scan, tmp_path, capsys, link):
    scan.write().table("participants.tsv", participant_id=["sub-01"], glucose_mM=[5])
    (scan.root / "dataset_description.json").write_text("{}")
    prep = tmp_path / "prep"
    for space, source in (("", "bids:raw:"), ("space-T1w_", "bids::"), ("space-MNI152NLin6Asym_res-2_", "bids::")):
        image = scan.image(1000 * scan.data(), prep / f"sub-01/pet/sub-01_{space}desc-preproc_pet.nii.gz")
        name = "sub-01_desc-preproc_pet" if space else "sub-01_pet"
        image.with_name(image.name[:-7] + ".json").write_text(
            json.dumps({"Sources": [f"{source}sub-01/pet/{name}.nii.gz"]})
        )
    (prep / "dataset_description.json").write_text(json.dumps({"DatasetLinks": {"raw": link.format(raw=scan.root)}}))
    (prep / "dseg.tsv").write_text("index\tname\n1\tbrain\n")
    labels = scan.image(scan.ki > 0, prep / "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz")
    scan.pet.unlink()
    for out, flags in ((tmp_path / "native", []), (tmp_path / "T1w", ["--space", "T1w"])):
        for level, own in (("participant", flags), ("group", [])):
            assert main(list(map(str, ["bids", prep, out, level, "--no-report", "--labels", labels, *own]))) == 0
        assert "warning" not in capsys.readouterr().err
        table = pd.read_csv(out / "group_kinpar.tsv", sep="\t")
        assert table.name.tolist() == ["whole mask", "brain"]
        assert table.CMRGlc[0] == pytest.approx(12.5 / 0.65 / 1.04, rel=0.002)
        for path in out.glob("sub-01/pet/*"):
            keys = [part.split("-")[0] for part in path.name.split("_")]
            assert len(keys) == len(set(keys))
            assert ("space" in keys) == bool(flags)


def test_a_heading_with_more_than_glucose_is_not_taken_for_it(scan, bids):
    scan.table("participants.tsv", participant_id=["sub-02"], log_glucose_mM=[1.6])
    assert "'log_glucose_mM' is not understood" in bids("participant", "--participant-label", "02")


def test_the_t_star_that_is_advised_suits_a_late_scan_too(scan, bids):
    replace(scan, name="sub-03", start=scan.start[18:], duration=scan.duration[18:]).write()
    bids("participant")
    assert "Fit all with --t-star 40" in bids("group")


def test_the_group_warns_of_unlike_t_stars_and_names_the_one_to_give(bids, tmp_path):
    bids("participant", "--t-star", 10)
    assert "t*" not in bids("group")
    bids("participant", "--participant-label", "02", "--t-star", 30)
    assert "Fit all with --t-star 30" in bids("group")
    assert "from 10 to 30 min" in (tmp_path / "out/index.html").read_text()


@pytest.mark.parametrize(
    "flags",
    ["--lumped-constant 0.89", "--method patlak", "--kloss 0.002", "--t-end 50", "--image-decay 0", "--t-star 15"],
)
@pytest.mark.slow
def test_the_group_names_a_setting_that_differs(bids, tmp_path, flags):
    bids("participant", "--participant-label", "01", "02")
    bids("participant", "--participant-label", "02", *flags.split())
    (line,) = bids("group", "--participant-label", "01", "02").splitlines()
    name, value = flags.split()
    assert re.match(rf"warning: .*{name} is .* in sub-01_ses-a and others, but {value}(\.0)? in sub-02", line)
    assert name in (tmp_path / "out/index.html").read_text()


def test_a_static_image_is_skipped_with_a_note(scan, bids):
    scan.image(scan.ki, "sub-02/pet/sub-02_rec-acstat_pet.nii.gz")
    for level in ("participant", "group"):
        said = bids(level, "--participant-label", "02")
        assert "sub-02_rec-acstat is a static image, and is skipped" in said
        assert "warning" not in said


def test_a_studys_output_is_valid_bids_and_leads_to_its_sources(scan, bids, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / ".bidsignore").write_text("mine.txt")
    bids("participant")
    bids("group")
    assert errors_of_validator(out) == []
    assert (out / ".bidsignore").read_text().startswith("mine.txt\n")
    record = json.loads(next(out.glob("sub-02/pet/*meas-Ki_mimap.json")).read_text())
    assert record["Sources"][0] == "bids:raw:sub-02/pet/sub-02_pet.nii.gz"
    assert record["SkullStripped"] is False
    assert json.loads((out / "dataset_description.json").read_text())["DatasetLinks"] == {"raw": "../raw"}


@pytest.mark.slow
def test_the_l_curve_does_not_flatten_the_example(example):
    mask = next(example.rglob("sub-01*brain_mask.nii.gz"))
    result = tvpatlak.fit(example / "sub-01/pet/sub-01_pet.nii.gz", mask=mask, alpha="lcurve", motion="off")
    assert 0.8 < result.fields["ki"].std() / result.fields["unregularised"].std() < 0.99


def test_an_l_curve_without_a_corner_is_told(scan):
    scan.ki = 0.02 * (scan.ki > 0)
    with pytest.warns(UserWarning, match="no corner"):
        result = tvpatlak.fit(scan.write().pet, alpha="lcurve")
    assert result.ki == pytest.approx(scan.ki, rel=0.002)


def test_the_t_star_that_is_advised_suits_a_short_scan_too(scan, bids):
    replace(scan, name="sub-03", start=scan.start[:15], duration=scan.duration[:15]).write()
    bids("participant")
    assert "Fit all with --t-star 10" in bids("group")


def test_the_group_names_a_joint_estimate_that_lacks_the_last_step(bids, tmp_path):
    bids("participant")
    path = next(tmp_path.glob("out/sub-02/pet/*meas-Ki_mimap.json"))
    record = {key: value for key, value in json.loads(path.read_text()).items() if key not in ("PlainWidth", "Method")}
    path.write_text(json.dumps(record | {"SoftwareVersion": "0.5.0"}))
    assert "but the joint of version 0.5.0 in sub-02" in bids("group")
