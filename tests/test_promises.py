"""What the released main stored, computed and exported is still there. Its code is taken from git and run."""

import ast
import importlib
import io
import json
import os
import subprocess
import sys
import tarfile

import nibabel as nib
import pandas as pd
import pytest

from tvpatlak.cli import main
from tvpatlak.report.execute import execute

RELEASED = "3ed34b6"
OPTIONS = [
    "",
    "--method gaussian --fwhm 5 --t-star 20 --weights paper --glucose 5",
    "--alpha 0.01 --refit --delay 7 --t-end 50 --kloss 0.002",
    "--kloss auto --composite yes --bootstrap 5",
]


@pytest.fixture(scope="module")
def released(root, tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASED, "tvpatlak", "notebooks"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no git history that reaches {RELEASED}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def stored(released, tmp_path_factory):
    """The example, with a study and some single fits that the released main made of it."""
    folder = tmp_path_factory.mktemp("stored")
    labels = folder / "raw/derivatives/truth/sub-{subject}/pet/sub-{subject}_dseg.nii.gz"
    commands = [
        ["example", folder / "raw"],
        ["bids", folder / "raw", folder / "study", "participant", "--no-report", "--jobs", 1, "--labels", labels],
        ["bids", folder / "raw", folder / "study", "group"],
        *(fit_command(folder, f"fit{number}", flags) for number, flags in enumerate(OPTIONS)),
    ]
    code = (
        "import json, sys, tvpatlak.cli\n"
        "assert tvpatlak.__file__.startswith(sys.argv[1])\n"
        "sys.exit(any(tvpatlak.cli.main(words) for words in json.loads(sys.argv[2])))"
    )
    listed = json.dumps([list(map(str, words)) for words in commands])
    environment = os.environ | {"PYTHONPATH": str(released)}
    subprocess.run([sys.executable, "-c", code, released, listed], cwd=released, env=environment, check=True)
    return folder


def fit_command(folder, out, flags):
    pet = folder / "raw/sub-01/pet/sub-01_pet.nii.gz"
    return ["fit", str(pet), "--out", str(folder / out), "--no-report", *flags.split()]


def test_a_stored_study_opens_whole(stored, capsys):
    table = stored / "study/group_kinpar.tsv"
    before = pd.read_csv(table, sep="\t")
    table.unlink()
    assert main(["bids", str(stored / "raw"), str(stored / "study"), "group"]) == 0
    assert capsys.readouterr().err == ""
    pd.testing.assert_frame_equal(pd.read_csv(table, sep="\t")[before.columns], before)


@pytest.mark.parametrize("number", range(len(OPTIONS)))
def test_commands_give_the_same_maps(stored, number):
    assert main(fit_command(stored, f"again{number}", OPTIONS[number])) == 0
    old, new = stored / f"fit{number}", stored / f"again{number}"
    for path in old.glob("*.nii.gz"):
        expected = nib.load(path).get_fdata()
        assert abs(nib.load(new / path.name).get_fdata() - expected).max() <= 1e-4 * expected.max(), path.name
    for path in old.glob("*.tsv"):
        pd.testing.assert_frame_equal(pd.read_csv(new / path.name, sep="\t"), pd.read_csv(path, sep="\t"))
    for path in old.glob("*.json"):
        assert json.loads(path.read_text()).keys() <= json.loads((new / path.name).read_text()).keys()


def test_all_that_its_notebooks_import_is_there(released):
    nodes = [node for path in released.glob("notebooks/*.py") for node in ast.walk(ast.parse(path.read_text()))]
    ours = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("tvpatlak")]
    assert len(ours) > 50
    for node in ours:
        module = importlib.import_module(node.module)
        for name in node.names:
            assert hasattr(module, name.name) or importlib.import_module(f"{node.module}.{name.name}")


@pytest.mark.slow
def test_its_notebooks_run(released):
    paths = [*sorted(released.glob("notebooks/0*.py"), reverse=True), released / "notebooks/scan.py"]
    executed = execute(paths, {"quick": True, "realizations": 2}, at_once=2)
    assert len(executed) == 8
    assert all("image/png" in str(notebook) for notebook in executed.values())
