"""A blood pool as the only input: the core of a wide vessel is used, and a narrow one stops the fit."""

import numpy as np
import pytest
from scipy import ndimage

import tvpatlak

FINE = 0.25  # mm


def vessel(scan, diameter, psf_fwhm=5.0, voxel=2.0, cut=0.5, noise=0.0, offset=0.0):
    """Write a tube in muscle beside a block of tissue. Returns the options, whose pool is all above `cut` of it."""
    side, points = round(48 / voxel), round(voxel / FINE)
    x, y = FINE * (np.indices((side * points,) * 2) + 0.5) - 24 - offset
    tube = ndimage.gaussian_filter(1.0 * (np.hypot(x, y) < diameter / 2), psf_fwhm / 2.355 / FINE)
    share = np.pad(tube.reshape(side, points, side, points).mean(axis=(1, 3)), [(0, 8), (0, 0)])[..., None].repeat(
        10, 2
    )
    tissue = np.indices(share.shape)[0] >= side + 3
    scan.ki, scan.affine = 0.03 * tissue, np.diag([voxel, voxel, voxel, 1])
    integral, plasma = scan.regressors()
    muscle = 0.002 * integral + 0.12 * plasma
    data = np.where(tissue[..., None], scan.data(), share[..., None] * plasma + (1 - share[..., None]) * muscle)
    data += noise * np.sqrt(data * plasma[-1] * 300 / scan.duration) * np.random.default_rng(3).normal(size=data.shape)
    scan.write(data).blood.unlink()
    return {"blood_mask": share >= cut * share.max(), "mask": tissue, "plasma_ratio": 1, "method": "patlak"}


@pytest.mark.parametrize("cut", [0.95, 0.5, 0.1])
@pytest.mark.parametrize(("diameter", "voxel", "noise"), [(24, 2, 0), (20, 4, 0), (18, 3, 0.05), (30, 2, 0.15)])
def test_a_wide_vessel_gives_the_right_ki_however_it_is_drawn(scan, diameter, voxel, noise, cut):
    options = vessel(scan, diameter, voxel=voxel, cut=cut, noise=noise)
    result = tvpatlak.fit(scan.pet, **options)
    assert result.regions.Ki[0] == pytest.approx(0.03, rel=0.03)
    assert result.notes.warnings == []
    assert cut > 0.9 or "core" in result.notes.remarks[0]


@pytest.mark.parametrize("cut", [0.9, 0.5, 0.1])
@pytest.mark.parametrize(
    ("diameter", "psf_fwhm", "voxel", "noise", "offset"),
    [(4, 4, 2, 0, 0), (6, 5, 1, 0.1, 0), (5, 5, 4, 0, 0), (5, 4, 3, 0.05, 1.5), (8, 6, 2, 0.1, 1), (12, 6, 3, 0, 0)],
)
def test_a_narrow_vessel_stops_the_fit(scan, diameter, psf_fwhm, voxel, noise, offset, cut):
    options = vessel(scan, diameter, psf_fwhm, voxel, cut, noise, offset)
    assert scan.stopped("narrow-pool", "too narrow", "`blood`", **options).regions.Ki[0] > 1.04 * 0.03


def test_samples_mend_a_narrow_vessel(scan):
    options, minutes = vessel(scan, 6, cut=0.9), np.array([3, 10, 30, 58])
    samples = {"time (min)": minutes, "plasma (kBq/mL)": np.interp(60 * minutes, scan.time, scan.plasma)}
    result = tvpatlak.fit(scan.pet, blood=scan.table("few.tsv", **samples), **options)
    assert result.regions.Ki[0] == pytest.approx(0.03, rel=0.04)
    assert result.notes.warnings == []


def test_a_pool_that_lies_on_the_wall_of_a_wide_vessel(scan):
    options = vessel(scan, 24, cut=0.5)
    options["blood_mask"] &= ~ndimage.binary_erosion(options["blood_mask"], border_value=1)
    scan.stopped("narrow-pool", "middle of the vessel", **options)
