"""The examples of the README and the manual run, and what a released main stored opens whole."""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import nibabel as nib
import pandas as pd
import pytest

from tvpatlak.cli import main
from tvpatlak.scan.derivatives import is_whole, read_record

pytestmark = pytest.mark.slow
PAGES = ["README.md", *(f"docs/{name}.md" for name in ("walkthrough", "python", "solver", "own-code", "experiment"))]
# The report and the installation have tests of their own. These make an example's comparison quick.
SMALLER = ["-p", "realizations", "1", "-p", "voxel", "5"]
# What the page on Python takes for granted.
NAMES = """import numpy as np, tvpatlak
starts, durations = np.arange(0.0, 60, 5), np.full(12, 5.0)
minutes, plasma = np.array([0, 0.5, 1, 60]), np.array([0, 50, 10, 10])
array = np.ones((6, 6, 6, 1)) * (0.02 * 10 * (starts + 4.5) + 5 * (1 - np.exp(-0.3 * (starts + 2.5))))
image, weights, mask = np.random.default_rng(0).random((8, 8, 8)), 5.0, np.ones((8, 8, 8), dtype=bool)
"""


def examples_of(path):
    return re.findall(r"```(sh|python|yaml)\n(.*?)```", path.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert main(["example", str(folder)]) == 0
    return folder


@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run(root, example, tmp_path, page):
    for path in example.glob("sub-01/pet/*"):
        shutil.copy(path, tmp_path)
    (tmp_path / "mine.py").write_text(next(code for kind, code in examples_of(root / "README.md") if kind == "python"))
    calls = []
    for kind, code in examples_of(root / page):
        if kind == "sh":
            lines = map(shlex.split, code.replace("\\\n", " ").splitlines())
            calls += [["-m", *words] for words in lines if words[0] == "tvpatlak"]
        elif kind == "yaml":
            (tmp_path / "mine.yaml").write_text(code)
            calls.append(["-m", "tvpatlak", "experiment", "-f", "mine.yaml", "--out", "mine", *SMALLER])
        else:
            script = tmp_path / f"example{len(calls)}.py"
            script.write_text(NAMES * (page == "docs/python.md") + code)
            calls.append([script])
    assert calls
    for words in calls:
        done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, f"{words}: {done.stderr}"
    if page == "docs/walkthrough.md":
        check_the_cohort(tmp_path)


def check_the_cohort(folder):
    """The walk-through finds the patients' deficit, and its corrected values are true."""
    summary = pd.read_table(folder / "result/group_summary.tsv").query("measure == 'Ki-pvc-ratio' and q <= 0.05")
    assert sorted(summary.name) == ["parietal lobes", "temporal lobes"]
    assert (summary.difference < 0).all()
    everything = pd.read_table(folder / "result/group_summary.tsv")
    assert everything.query("name == 'cerebellum' and measure.str.endswith('ratio')").p.isna().all()
    assert "whole mask" not in set(everything.name)
    truth = {
        path.name[:6]: pd.read_table(path, index_col="name").Ki for path in folder.glob("cohort/**/*true_kinpar.tsv")
    }
    table = pd.read_table(folder / "result/group_kinpar.tsv", index_col=["participant_id", "name"])
    errors = (table["Ki-pvc"] / pd.concat(truth, names=table.index.names) - 1).dropna().unstack()
    assert errors.shape == (12, 14)
    assert errors.drop(columns="globus pallidus").mean().abs().max() < 0.05
    # That one has 80 voxels, and so much noise that a mean of twelve is held to the table's own standard errors.
    smallest = table.xs("globus pallidus", level="name")
    standard_error = (smallest["Ki-pvc-se"] ** 2).sum() ** 0.5 / smallest["Ki-pvc"].sum()
    assert abs(errors["globus pallidus"].mean()) < 3 * standard_error < 0.1
    assert errors.filter(like="lobes").abs().max(axis=None) < 0.05
    assert not table.warnings.any()


@pytest.fixture(params=["3ed34b6", "bd6ea63"])
def stored(request, root, tmp_path):
    """The example, and the study that a released main made of it. Its code is taken from git."""
    archive = subprocess.run(["git", "archive", request.param, "tvpatlak", "notebooks"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no git history that reaches {request.param}")
    released = tmp_path / "released"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(released, filter="data")
    labels = tmp_path / "raw/derivatives/truth/sub-{subject}/pet/sub-{subject}_dseg.nii.gz"
    study = ["bids", tmp_path / "raw", tmp_path / "study"]
    for words in (
        ["example", tmp_path / "raw"],
        [*study, "participant", "--no-report", "--jobs", "1", "--labels", labels],
        [*study, "group"],
    ):
        environment = os.environ | {"PYTHONPATH": str(released)}
        subprocess.run([sys.executable, "-m", "tvpatlak", *words], cwd=released, env=environment, check=True)
    return tmp_path


def test_a_stored_study_opens_whole(stored, capsys):
    study, words = stored / "study", ["bids", str(stored / "raw"), str(stored / "study")]
    records = sorted(study.rglob("*meas-Ki_mimap.json"))
    assert len(records) == len(list(stored.glob("raw/sub-*"))) > 1
    for path in records:
        assert read_record(path)["Settings"]["method"] == "tv"
        assert is_whole(path, read_record(path))

    before = pd.read_csv(study / "group_kinpar.tsv", sep="\t")
    contents = {path.read_bytes() for path in study.rglob("*") if path.name.startswith("sub-") and path.is_file()}
    assert main([*words, "group"]) == 0
    assert [line for line in capsys.readouterr().err.splitlines() if "replaced-1" not in line] == []
    pd.testing.assert_frame_equal(pd.read_csv(study / "group_kinpar.tsv", sep="\t")[before.columns], before)
    (stored / "raw/participants.tsv").write_text(
        "participant_id\tglucose\tsite\nsub-01\t5.2\ta\nsub-02\t5.9\tb\nsub-03\t5.2\tb\n"
    )
    assert main([*words, "group", "--reference", "cerebellum"]) == 0
    assert (
        pd.read_table(study / "group_kinpar.tsv")
        .query("name == 'thalamus'")[["Ki-ratio", "site"]]
        .notna()
        .all(axis=None)
    )
    assert contents <= {path.read_bytes() for path in study.rglob("*") if path.is_file()}

    # Its settings, spelt out, give its map again.
    record = json.loads(records[0].read_text())
    old = nib.load(records[0].with_suffix(".nii.gz")).get_fdata()
    pet = next(Path(name) for name in record["Inputs"] if name.endswith("_pet.nii.gz"))
    flags = ["--method", "tv", "--t-star", "auto", "--motion", "check", "--labels", record["Settings"]["labels"]]
    assert main(["fit", str(pet), "--out", str(stored / "again"), "--no-report", *flags]) == 0
    new = nib.load(next(stored.glob("again/*meas-Ki_mimap.nii.gz"))).get_fdata()
    assert abs(new - old).max() <= 1e-4 * old.max()
