"""What each released main stored, computed and exported is still there. Its code is taken from git and run."""

import ast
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
from tvpatlak.report.build import execute

OPTIONS = [
    "",
    "--method gaussian --fwhm 5 --t-star 20 --weights paper --glucose 5",
    "--alpha 0.01 --refit --delay 7 --t-end 50 --kloss 0.002",
    "--kloss auto --composite yes --bootstrap 5",
]
JOINT = "--method joint --motion correct --bootstrap 5"
RELEASES = {
    "3ed34b6": OPTIONS,
    "ba86521": [*OPTIONS, JOINT],
    "2deeb5b": [*OPTIONS, JOINT],
    "2eb9330": [*OPTIONS, JOINT],
}
OF_THE_RUN = {"CommandLine", "SoftwareVersion", "Outputs"}


def release(commit):
    """Each compiles its own solver, so none is among the quick tests."""
    return pytest.param(commit, marks=[pytest.mark.xdist_group(commit), pytest.mark.slow])


@pytest.fixture(scope="module", params=list(map(release, RELEASES)))
def released(request, root, tmp_path_factory):
    """A folder with the release's code, named after its commit."""
    archive = subprocess.run(["git", "archive", request.param, "tvpatlak", "notebooks"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no git history that reaches {request.param}")
    folder = tmp_path_factory.mktemp("released") / request.param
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
        *(fit_command(folder, f"fit{number}", flags) for number, flags in enumerate(RELEASES[released.name])),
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


def reworded(text):
    return text.replace("mean curve", "mean TAC").replace("Turn about", "Rotation about")


def assert_kept(old, new, where):
    """Every value of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - OF_THE_RUN:
            assert_kept(old[key], new[key], f"{where}: {key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for one, other in zip(old, new, strict=True):
            assert_kept(one, other, where)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-4), where
    elif isinstance(old, str):
        assert new == reworded(old), where
    else:
        assert new == old, where


def test_commands_give_the_same_maps_and_records(released, stored):
    for number, flags in enumerate(RELEASES[released.name]):
        assert main(fit_command(stored, f"again{number}", flags)) == 0
        old, new = stored / f"fit{number}", stored / f"again{number}"
        for path in old.glob("*.nii.gz"):
            expected = nib.load(path).get_fdata()
            assert abs(nib.load(new / path.name).get_fdata() - expected).max() <= 1e-4 * expected.max(), path
        for path in old.glob("*.tsv"):
            pd.testing.assert_frame_equal(pd.read_csv(new / path.name, sep="\t"), pd.read_csv(path, sep="\t"))
        for path in old.glob("*.json"):
            before, after = json.loads(path.read_text()), json.loads((new / path.name).read_text())
            assert before.keys() <= after.keys()
            assert set(map(reworded, before.pop("Assumptions", []))) <= set(after.get("Assumptions", []))
            if "Doubts" not in before:  # warnings have since gained their effect and remedy
                for warning, now in zip(before.pop("Warnings", []), after.get("Warnings", []), strict=True):
                    assert now.startswith(reworded(warning))
            assert_kept(before, after, path)


def names_used(notebook):
    """The dotted name of all that a notebook imports from the package, and of what it takes from those."""
    nodes, imported = list(ast.walk(ast.parse(notebook.read_text()))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("tvpatlak"):
            imported |= {name.name: f"{node.module}.{name.name}" for name in node.names}
        if isinstance(node, ast.Import):
            imported |= {name.name: name.name for name in node.names if name.name.startswith("tvpatlak")}
    assigned = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    yield from imported.values()
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in imported.keys() - assigned:
            yield f"{imported[node.value.id]}.{node.attr}"


# Prints what each name is: for a function or class, its arguments.
DESCRIBE = """
import inspect, json, pkgutil, sys
found = {}
for name in json.loads(sys.argv[1]):
    value = pkgutil.resolve_name(name)
    is_code = inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)
    arguments = inspect.signature(value).parameters.values() if is_code else []
    named = [one for one in arguments if not one.kind.name.startswith("VAR")]
    found[name] = {
        "positional": [one.name for one in named if one.kind is not one.KEYWORD_ONLY],
        "all": [one.name for one in named],
        "required": [one.name for one in named if one.default is one.empty],
    }
print(json.dumps(found))
"""


def test_all_that_its_notebooks_import_is_there_with_its_arguments(released, root):
    names = sorted({name for path in released.glob("notebooks/*.py") for name in names_used(path)})
    assert len(names) > 80
    words = [sys.executable, "-c", DESCRIBE, json.dumps(names)]
    old, new = (json.loads(subprocess.check_output(words, cwd=folder)) for folder in (released, root))
    for name, was in old.items():
        assert [one for one in new[name]["positional"] if one in was["positional"]] == was["positional"], name
        assert set(was["all"]) <= set(new[name]["all"]), name
        assert set(new[name]["required"]) <= set(was["required"]), name


def test_its_notebooks_run(released):
    paths = [*sorted(released.glob("notebooks/[0-9]*.py"), reverse=True), released / "notebooks/scan.py"]
    paths += released.glob("notebooks/experiment.py")
    executed = execute(paths, {"quick": True, "realizations": 2}, at_once=2)
    assert len(executed) >= 8
    assert all("vnd.tvpatlak+json" in str(notebook) for notebook in executed.values())
