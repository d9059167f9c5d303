"""`tvpatlak experiment`, and files of parameters."""

import base64
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pandas as pd
import papermill
import pytest

from tvpatlak import InputError, Study
from tvpatlak.cli import main
from tvpatlak.html import page
from tvpatlak.report import experiment, inputs
from tvpatlak.report.parameter_file import read_parameters, read_value

FILE = """# Mine, in µCi
realizations: 2
em_iterations: 05
alpha: 1e-2
cases: [000, 040, +4+]
frame_seconds: [60, 60, 180, 300, 600, 600, 600, 1200]
plasma: blood.tsv
rates:
  cerebellum: [0.1, 0.1, 5e-2, 0]
methods:
  plain: patlak
  tv: tv
  "=<i>$x^$": mine.py:mine
vary:
  t_star: [10, 20]
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "blood.tsv").write_text("time (min)\tplasma (kBq/mL)\n0\t0\n0.5\t80\n2\t20\n15\t8\n60\t4\n")
    (tmp_path / "gain.txt").write_text("2")
    (tmp_path / "mine.py").write_text(
        "open('blood.tsv')\ndef mine(scan):  # <b>\n    return float(open('gain.txt').read()) * scan.patlak\n"
    )
    (tmp_path / "mine.yaml").write_text(FILE)
    return tmp_path


@pytest.mark.slow
def test_an_experiment_of_ones_own(folder, capsys):
    assert main(["experiment", "-f", str(folder / "mine.yaml"), "-p", "seed", "7", "--out", str(folder / "out")]) == 0
    table = pd.read_csv(folder / "out/tables/experiment.csv", dtype={"case": str})
    assert list(table.method[:3]) == ["plain", "tv", "'=<i>$x^$"]
    study = Study(
        seed=7,
        realizations=2,
        em_iterations=5,
        alpha=0.01,
        frame_seconds=[60, 60, 180, 300, 600, 600, 600, 1200],
        plasma=([0, 0.5, 2, 15, 60], [0, 80, 20, 8, 4]),
    )
    expected = study.compare(
        ["patlak", "tv", lambda scan: 2 * scan.patlak], ["000", "040", "+4+"], {"t_star": [10, 20]}
    )
    pd.testing.assert_frame_equal(
        table.drop(columns="method"), expected.drop(columns="method"), check_dtype=False, atol=1e-4
    )
    text = (folder / "out/index.html").read_text()
    assert "<i>" not in text
    assert "# &lt;b&gt;" in text
    assert "plasma=blood.tsv" in text
    assert str(folder) not in text
    assert (folder / "out/figures/vary_t_star.png").exists()
    assert not (folder / "out/notebooks").exists()
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "warning" in line)
    assert "cerebellum" in warning


@pytest.mark.slow
def test_a_failing_method_is_bad_input_and_its_notebook_is_kept(folder, capsys):
    (folder / "gain.txt").unlink()
    assert main(["experiment", "-f", str(folder / "mine.yaml"), "--out", str(folder / "out")]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert "in case 000, t_star 10, raised FileNotFoundError at line 3 of mine.py" in message
    assert [str(path) in message for path in (folder / "out").rglob("*.*")] == [True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("realisations: 3", "Did you mean 'realizations'?"),
        ("case: 040", "Did you mean 'cases'?"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("vary:\n\tseed: [1]", "line 2"),
        ("", "holds no parameters by name"),
        ("- seed", "holds no parameters by name"),
        ("t_star: 1:30", "t_star is '1:30'"),
        ("t_star: 1,5", "t_star is '1,5'"),
        ("cases: [40]", "three characters"),
        ("methods: [mine.py:min]", "Did you mean 'mine'?"),
        ("plasma: blood.tsv\nframe_seconds: [600, 600, 600, 1800, 1800]", "blood.tsv ends at 60 min"),
        ("vary: {slices: [2, 3]}", "no parameter 'slices'"),
        ("vary: {alpha: []}", "Give a list"),
        ("phantom: head\nangles: 35", "angles belongs to a label phantom"),
        ("phantom: head\ncases: [00+]", "cases belongs to a label phantom"),
    ],
)
def test_a_bad_file_is_refused_before_any_work(folder, capsys, text, message):
    (folder / "bad.yaml").write_text(text)
    assert main(["experiment", "-f", str(folder / "bad.yaml"), "--out", str(folder / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_means_the_same_however_it_is_saved(folder, encoding):
    (folder / "saved.yaml").write_text(FILE, encoding=encoding, newline="\r\n")
    given = read_parameters(folder / "saved.yaml")
    assert given == read_parameters(folder / "mine.yaml")
    assert (given["alpha"], given["cases"], given["plasma"]) == (0.01, ["000", "040", "+4+"], str(folder / "blood.tsv"))


def test_values_on_the_command_line():
    assert read_value("cases", "000, 040") == read_value("cases", "[000, 040]") == ["000", "040"]
    assert read_value("vary", "{alpha: [1e-3, auto]}") == {"alpha": [0.001, "auto"]}


def test_the_page_copes_with_one_method_one_draw_and_values_that_are_no_numbers():
    vary = {"rates": [{}, {"thalamus": (0.1, 0.1, 0.1, 0)}]}
    comparison = Study(realizations=1, em_iterations=2).comparison(["patlak"], vary=vary)
    with page.captured() as shown:
        for section in (experiment.errors, experiment.differences, experiment.sweeps):
            section(comparison)
    table = next(one["text/html"] for one in shown if "text/html" in one)
    assert "rates thalamus 0.1, 0.1, 0.1, 0" in table
    assert "±" not in table
    assert sum("image/png" in one for one in shown) == 1


def nested_aliases():
    text = "&a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]"
    for level in range(1, 9):
        text = f"&a{level} [{text}" + f", *a{level - 1}" * 8 + "]"
    return f"seed: {text}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nested_aliases(), "over 100,000 values"),
        ("".join(f"k{number}: 1\n" for number in range(90_000)), "over 100,000 values"),
        ("vary: &a {t_star: [*a]}", r"\*a names no value"),
        ("seed: " + "1" * 5000, "over 4,096 characters"),
        ("seed: " + "[" * 12 + "]" * 12, "nested over 10 deep"),
        ("? [a]\n: 1", "a name must be plain text"),
        ("seed: !!int x", "Write YAML"),
    ],
    ids=range(7),
)
def test_a_file_past_a_limit_is_refused(tmp_path, text, message):
    (tmp_path / "huge.yaml").write_text(text)
    with pytest.raises(InputError, match=f"huge.yaml.*{message}"):
        read_parameters(tmp_path / "huge.yaml")


def test_an_anchor_can_be_merged_and_overridden():
    given = read_value("vary", "{rates: [&base {thalamus: [1], striatum: [2]}, {<<: *base, striatum: [3]}]}")
    assert given["rates"][1] == {"thalamus": [1], "striatum": [3]}


@pytest.mark.slow
def test_the_folder_is_enough_to_run_it_again_and_what_is_printed_goes_to_a_log(folder, tmp_path_factory, monkeypatch):
    far = tmp_path_factory.mktemp("far")
    (far / "helper.py").write_text("import scipy\nGAIN = 3")
    code = (
        "import helper\ndef loud(scan):\n    [print('epoch', n) for n in range(999)]\n    open('model.bin').close()\n"
    )
    (far / "by_name.py").write_text("ONE = 1")
    (folder / ".env").write_text("TOKEN=private")
    code += "    Path('.env').exists() and open('.env').close()\n    one = import_module('by_' + 'name').ONE\n"
    imports = "from importlib import import_module\nfrom pathlib import Path\n"
    (far / "loud.py").write_text(imports + code + "    return one * helper.GAIN * scan.patlak")
    (folder / "model.bin").write_bytes(bytes(3000))
    (folder / "mine.yaml").write_text(
        FILE.replace("  tv: tv", f"  loud: {far}/loud.py:loud") + "files: [model.bin, gain.txt]"
    )
    monkeypatch.setattr(inputs, "LARGEST_FILE", 2000)
    assert main(["experiment", "-f", str(folder / "mine.yaml"), "--jobs", "1", "--out", str(folder / "out")]) == 0
    text = (folder / "out/index.html").read_text()
    assert 0 < text.count("epoch") < 10
    assert "epoch 0" in (folder / "out/methods.log").read_text()
    assert all(
        words in text for words in (inputs.COMMAND, "methods import scipy 1", "model.bin is left out for its size")
    )
    assert not any(b"TOKEN" in path.read_bytes() for path in folder.glob("out/**/*") if path.is_file())

    moved = shutil.move(folder / "out", tmp_path_factory.mktemp("another machine"))
    shutil.move(folder / "model.bin", Path(moved, "inputs"))
    for gone in (far, folder):
        shutil.rmtree(gone)
    monkeypatch.chdir(moved)
    assert main(inputs.COMMAND.split()[1:]) == 0
    offered = re.search(r'download="experiment.ipynb" href="[^,]+,([^"]+)', text)[1]
    Path("offered.ipynb").write_bytes(base64.b64decode(offered))
    papermill.execute_notebook("offered.ipynb", "ran.ipynb", progress_bar=False)
    assert main(["collect", "ran.ipynb", "--out", "."]) == 0
    for folder_of_run in ("again", "ran"):
        assert Path(folder_of_run, "tables/experiment.csv").read_bytes() == Path("tables/experiment.csv").read_bytes()


def test_scans_are_kept_again_beside_the_first(tmp_path):
    comparison = Study(realizations=1, em_iterations=2, jobs=1).comparison("patlak", "00+")
    with page.captured():
        for _ in range(2):
            experiment.keep_scans(comparison, str(tmp_path / "kept"))
    assert len(list(tmp_path.glob("kept*/dataset_description.json"))) == 2


@pytest.mark.slow
def test_a_sweep_on_the_head_whose_scans_bids_can_fit(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from scipy.ndimage import gaussian_filter\ndef mine(scan, sigma): return gaussian_filter(scan.patlak, sigma)"
    )
    (tmp_path / "head.yaml").write_text(
        "phantom: head\nvoxel: 5\nrealizations: 2\nvary: {t_end: [60, 45], true_counts: [2e6, 1e6]}\n"
        "methods: {plain: patlak, mine: {method: 'mine.py:mine', tune: {sigma: [0.1, 0.5, 3]}}}"
    )
    out = tmp_path / "out"
    assert main(["experiment", "-f", str(tmp_path / "head.yaml"), "--out", str(out), "--keep-scans"]) == 0
    text = (out / "index.html").read_text()
    summary = text[text.index('id="summary"') : text.index('class="chapter"')]
    assert all(
        words in summary for words in ("<strong>mine</strong> has the lowest RMSE", "from 60 to 45", "from 2e6 to 1e6")
    )
    assert "count_scale" not in text.split("<footer>")[1]
    pictures = {path.stem for path in out.glob("figures/*.png")}
    assert pictures == {path.stem for path in out.glob("figures/*.pdf")} > {"bias_noise", "lesions", "vary_t_end_noise"}
    assert read_parameters(out / "inputs/experiment.yaml")["methods"]["mine"]["tune"] == {"sigma": [0.1, 0.5, 3]}

    tuned = pd.read_csv(out / "tables/settings.csv")
    assert len(tuned.drop_duplicates(["t_end", "true_counts"])) == 4
    assert set(tuned.setting_sigma) <= {0.1, 0.5, 3}
    assert "head" in summary
    assert b"/Type3" not in (out / "figures/bias_noise.pdf").read_bytes()
    assert {json.loads(path.read_text())["Units"] for path in out.glob("scans/derivatives/**/*_pet.json")} == {"1/min"}

    mask = out / "scans/derivatives/truth/sub-01/ses-{session}/anat/{scan}_mask.nii.gz"
    flags = ["--method", "patlak", "--t-star", "10", "--mask", str(mask), "--no-report"]
    assert main(["bids", str(out / "scans"), str(tmp_path / "maps"), "participant", *flags]) == 0
    fitted = sorted(tmp_path.glob("maps/*/*/pet/*meas-Ki_mimap.nii.gz"))
    kept = sorted(out.glob("scans/derivatives/methods/*/*/pet/*desc-plain*.gz"))
    assert len(fitted) == 8
    for one, other in zip(fitted, kept, strict=True):
        assert nib.load(one).get_fdata() == pytest.approx(nib.load(other).get_fdata(), abs=2e-5)
    validator = [Path(sys.executable).with_name("bids-validator-deno"), out / "scans", "-r", "--ignoreWarnings"]
    done = subprocess.run(validator, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
