"""The package in someone else's notebook."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import tvpatlak
from tvpatlak._shared.messages import Message, keyword, named, sentences, spelt
from tvpatlak.estimators import smoother
from tvpatlak.tv.solver import Solver


def test_plotting_changes_no_setting_and_loads_no_seaborn(scan):
    code = f"""
import io, sys, matplotlib, tvpatlak
matplotlib.rcParams["font.size"] = 21
before = dict(matplotlib.rcParams.items())
figure = tvpatlak.fit({str(scan.write().pet)!r}).plot()
figure.savefig(io.BytesIO())
import tvpatlak.scan.quality.viewer
assert "seaborn" not in sys.modules
import tvpatlak.report.figures
assert dict(matplotlib.rcParams.items()) == before
assert figure.axes[0].title.get_size() < 12
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("edit", ["in place", "set_sform"])
def test_an_edited_affine_is_used_and_saved(scan, tmp_path, edit):
    image, affine = nib.load(scan.write().pet), np.diag([4.0, 4, 5, 1])
    if edit == "in place":
        image.affine[:] = affine
    else:
        image.set_sform(affine)
    result = tvpatlak.fit(image)
    assert result.ki == pytest.approx(scan.ki, rel=0.002)  # so its sidecar and blood were found
    assert np.array_equal(result.affine, affine)
    assert np.array_equal(nib.load(result.save(tmp_path / "out", report=False)).affine, affine)


@pytest.mark.parametrize("options", [{"method": "joint"}, {"composite": "yes"}])
def test_a_first_step_that_did_not_converge_is_reported(scan, monkeypatch, options):
    scan.write(scan.data(noise=0.1))
    assert tvpatlak.fit(scan.pet, **options).notes.warnings == []

    class Hasty(Solver):
        def solve(self, values, weights, tol):
            return super().solve(values, weights, tol, max_iterations=1)

    monkeypatch.setattr(smoother.solver, "Solver", Hasty)
    with pytest.warns(UserWarning, match="stopped before"):
        tvpatlak.fit(scan.pet, **options)


def test_an_option_is_spelt_as_a_flag_or_a_keyword_and_a_users_text_stays_as_it_is():
    remedy = Message(
        "Give {method} with {refit}, {delay}, or {}.", named("t_star"), method="joint", refit=True, delay=-4.5
    )
    message = sentences(Message("{} has {:.1f}.", "--mask {t_end}.nii", 2.04), remedy)
    assert str(message) == "--mask {t_end}.nii has 2.0. Give --method joint with --refit, --delay -4.5, or --t-star."
    assert (
        spelt(message, keyword)
        == '--mask {t_end}.nii has 2.0. Give method="joint" with refit=True, delay=-4.5, or `t_star`.'
    )
    assert message.options == {"method": "joint", "refit": True, "delay": -4.5, "t_star": None}


def test_advice_in_python_names_keywords_and_the_folder_that_paths_count_from(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tvpatlak.InputError, match="`psf_fwhm` belongs to `method` tv or joint"):
        tvpatlak.fit(scan.write().pet, method="patlak", psf_fwhm=4)
    with pytest.warns(UserWarning, match='`fwhm` has no effect, because it belongs to method="gaussian"'):
        assert "--" not in tvpatlak.fit(scan.pet, fwhm=5)._repr_html_()
    with pytest.raises(tvpatlak.InputError, match=f"counts from {tmp_path}"):
        tvpatlak.fit("nowhere.nii")
