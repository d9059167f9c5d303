"""The README's figures are those of the published tables."""

import re

import pandas as pd
import pytest


@pytest.fixture(scope="module")
def readme(root):
    return " ".join((root / "README.md").read_text(encoding="utf-8").replace("**", "").split())


@pytest.fixture(scope="module")
def table(root):
    return lambda name, *index: pd.read_csv(root / f"reports/tables/{name}.csv", index_col=list(index) or None)


def percents(shares):
    low, high = sorted(round(100 * abs(share)) for share in (shares.min(), shares.max()))
    return f"{low} to {high}%" if low < high else f"{low}%"


def test_the_comparison_on_osem(readme, table):
    direct = table("direct", "method", "true_counts")

    def beside(one, other):
        change = direct.over_joint[one] / direct.over_joint[other] - 1
        assert (change > 0).nunique() == 1
        return f"{percents(change)} {'more' if change.min() > 0 else 'less'}"

    assert (
        f"{beside('Joint', 'Gaussian')} error than the best Gaussian filter, and {beside('Joint', 'HYPR-LR')} than"
        in readme
    )
    assert f"TV-Patlak alone has {beside('TV-Patlak', 'Gaussian')} error than" in readme
    assert (direct.rmse["TV, tuned"] > direct.rmse["Gaussian"]).all()
    assert f"direct Patlak has {beside('Direct Patlak', 'Joint')} error" in readme
    assert f"kernel EM {beside('Kernel EM', 'Joint')}," in readme
    assert f"the two together {beside('Direct with kernel', 'Joint')}." in readme
    contrast = direct.loc["Joint"].filter(regex="^contrast_.*(more|less|late|alone)$")
    assert f"keeps {percents(contrast.stack())} of the contrast" in readme
    deficits = table("deficits", "Counts (millions)", "Method").loc[4, "Joint"].filter(regex="30 mm|45 mm")
    assert f"At low counts it keeps {percents(deficits)} of a fall in Ki" in readme
    undone = table("unfilter").iloc[:, -1]
    assert f"{undone.min():.2f} to {undone.max():.2f} times the error of frames that were never filtered" in readme
    assert contrast.mean().idxmin() == "contrast_slope_alone"
    assert (direct.d_slope_alone["Patlak"] > direct.d_slope_alone["Joint"]).all()


def test_the_papers_errors(readme, root, table):
    published = pd.read_csv(root / "tvpatlak/simulation/data/published.csv")
    furthest = (table("errors").abs_error - published.abs_error).abs().max()
    assert f"within {100 * furthest:.1f} percentage points" in readme


def test_motion_tumours_and_the_input(readme, table):
    drift = table("motion", "Head").loc["Drift of 3 mm and 2°"].max()
    assert f"up to {drift.Joint:.1f} times its error" in readme
    assert f"it has {drift['Joint, corrected'] - 1:.0%} more at most" in readme
    small = -table("tumours", "Method")["Bias, 10 mm"]
    assert f"10 mm by {small['TV-Patlak']:.0%}, and the joint estimate by {small['Joint']:.0%}" in readme
    carotid = table("inputs", "Vessel", "Input").Bias["Carotid"]
    assert f"off by {carotid['IDIF alone']:.0%} alone, so the fit stops" in readme
    assert f"With four it is off by about {carotid['IDIF and four samples']:.0%}" in readme
    assert table("inputs", "Vessel", "Input").Stopped["Carotid", "IDIF alone"] == 1


def test_the_correction_for_partial_volume(readme, table):
    cortex = table("gtm", "Region").filter(like="lobes", axis=0).mean()
    assert f"lowers the Ki of the cortex by {-cortex['Not corrected']:.0%}" in readme
    assert f"it is off by {abs(cortex['Corrected']):.0%}." in readme


def test_the_speed(readme, table):
    files = table("bench_files", "Scan")
    brain, body = files.loc["Large brain"], files.loc["Total body"]
    assert f"A {brain.Size} scan goes from files to maps in {brain['Time (s)']:.0f} s" in readme
    assert f"a total-body scan in {body['Time (s)']:.0f} s and {body['Peak memory (MB)'] / 1000:.1f} GB" in readme
    race = table("bench_summary").iloc[0]
    assert "over 50 times as fast as scikit-image" in readme
    assert race["Theirs (s)"] > 50 * race["Ours (s)"]
    seconds = table("bench_report", "Command")["Time (s)"].rename(str.strip)
    whole, quick = seconds["tvpatlak report"], seconds["tvpatlak report --quick"]
    assert f"takes {whole / 60:.0f} min to build, and a first look {quick:.0f} s" in readme


def test_the_sizes_of_the_papers_files(root):
    stated = dict(re.findall(r"`([\w/]+\.py)` \((\d+)", (root / "README.md").read_text(encoding="utf-8")))
    assert len(stated) == 8
    for name, lines in stated.items():
        assert len((root / "tvpatlak" / name).read_bytes().splitlines()) == pytest.approx(int(lines), rel=0.05), name
