"""The quality report's first lines, its methods paragraph, and its list of settings."""

import html
import warnings

import numpy as np
import pytest

import tvpatlak
from tvpatlak._shared.messages import flag
from tvpatlak.html import page
from tvpatlak.scan.quality.methods_section import methods_paragraph
from tvpatlak.scan.quality.verdict import verdict


def fit(scan, **options):
    with warnings.catch_warnings(action="ignore"):
        return tvpatlak.fit(scan.pet, **options)


def first_lines(result):
    with page.captured() as shown:
        verdict(result, result.scores, flag)
    (block,) = (bundle[page.MIME] for bundle in shown)
    return block["level"], html.unescape(" ".join(block["lines"]))


def test_a_sound_scan_and_what_was_put_right(scan):
    data = scan.data(noise=0.02)
    data[:, :, 4, -1] = 0
    level, text = first_lines(fit(scan.write(data), fwhm=3))
    assert level == "sound"
    assert (
        text.index("can be used.") < text.index("Put right") < text.index("`--drop-frames 22`") < text.index("`--fwhm`")
    )


def test_a_method_that_did_clearly_better_is_the_next_step(scan):
    level, text = first_lines(fit(scan.write(scan.data(noise=0.15)), method="patlak"))
    assert level == "care"
    assert "**Next.** On frames that it was not given, `--method" in text


def test_a_map_whose_voxels_are_mostly_noise_is_not_called_sound(scan):
    level, text = first_lines(fit(scan.write(scan.data(noise=0.15)), method="patlak", t_star=40))
    assert level == "care"
    assert "uncertain by about" in text


def test_a_warning_comes_with_its_remedy(scan):
    level, text = first_lines(fit(scan.write(scan.data() * np.where(scan.start >= 2400, 0.93, 1))))
    assert level == "care"
    assert "`--t-end 40`" in text


@pytest.mark.parametrize(
    ("options", "said", "unsaid", "listed"),
    [
        ({}, ["joint estimate", "default rule", "found automatically"], ["left out"], {"method", "refit", "weights"}),
        (
            {"method": "tv", "alpha": 0.01, "t_star": 15, "drop_frames": "3,18", "t_end": 55, "fwhm": 3},
            ["TV-Patlak", "fixed in advance", "Frames 3 and 18 were left out", "after 55 min were left out"],
            ["default rule", "joint"],
            {"method", "alpha", "t_star", "drop_frames", "t_end", "weights"},
        ),
        (
            {"method": "gaussian", "t_end": 90, "plasma_ratio": 1.1, "glucose": 5},
            ["Gaussian of 4 mm", "lumped constant of 0.65"],
            ["90 min", "whole blood"],
            {"method", "fwhm", "weights", "glucose", "lumped_constant", "density"},
        ),
        ({"t_star": 50}, ["voxel-wise Patlak", "not smoothed"], ["joint"], {"method", "t_star", "weights"}),
    ],
)
def test_the_paragraph_and_the_settings_tell_what_played_a_part(scan, options, said, unsaid, listed):
    result = fit(scan.write(scan.data(noise=0.1)), **options)
    paragraph = methods_paragraph(result)
    assert [words for words in [*said, "keep the scanner's blur"] if words not in paragraph] == []
    assert [words for words in unsaid if words in paragraph] == []
    assert result.played_a_part.keys() - {"alpha"} == listed - {"alpha"}
