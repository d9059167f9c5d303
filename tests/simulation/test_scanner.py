from itertools import islice

import numpy as np
import pytest

from tvpatlak.estimators import tomography
from tvpatlak.simulation import scanner


def test_back_projection_is_the_adjoint():
    rng, system = np.random.default_rng(0), tomography.projector(24)
    x, y = rng.standard_normal((19, 24, 24)), rng.standard_normal((19, 128, system.bins))
    assert np.vdot(system.forward(x), y) == pytest.approx(np.vdot(x, system.back(y)), rel=1e-4)


def test_a_gaussian_blob_projects_to_its_closed_form():
    system = tomography.projector(64)
    y, x = np.indices((64, 64)) - 31.5
    sinogram = system.forward(np.exp(-((x - 6) ** 2 + y**2) / 50))
    s = np.arange(system.bins) - (system.bins - 1) / 2 - 6 * np.cos(system.angles)[:, None]
    assert sinogram == pytest.approx(np.sqrt(50 * np.pi) * np.exp(-(s**2) / 50), abs=1.5)
    assert sinogram[0] == pytest.approx(np.sqrt(50 * np.pi) * np.exp(-(s[0] ** 2) / 50), abs=1e-3)


def test_mlem_raises_the_likelihood_keeps_the_counts_and_finds_the_image():
    image = np.pad(np.full((8, 8), 4.0), 4)
    counts = np.random.default_rng(0).poisson(1000 * tomography.projector(16).forward(image))
    iterates = list(islice(tomography.mlem_iterates(counts, 16), 60))
    assert np.all(np.diff([scanner.log_likelihood(counts, x) for x in iterates]) > 0)
    assert tomography.projector(16).forward(iterates[3]).sum() == pytest.approx(counts.sum(), rel=1e-5)
    assert np.abs(iterates[-1] / 1000 - image).mean() < 0.1


@pytest.mark.parametrize("method", [scanner.Reconstruction(0), scanner.Reconstruction(6, 8, 1.5)])
def test_fbp_and_osem_recover_the_level_of_a_disc(method):
    radius = np.hypot(*(np.indices((48, 48)) - 23.5))
    discs = np.arange(1, 19).reshape(18, 1, 1) * (radius < 15)
    images = method(tomography.projector(48).forward(discs), 48)
    assert images[:, radius < 10].mean(axis=1) == pytest.approx(np.arange(1, 19), rel=0.01)
    assert abs(images[0, radius > 19].mean()) < 0.01


@pytest.mark.parametrize("count", [1, 5, 16, 37])
def test_ems_one_pass_is_its_two_projections(count):
    rng, system = np.random.default_rng(count), tomography.projector(20, 7)
    images, extra = rng.uniform(0.1, 1, (count, 20, 20)), rng.uniform(0.1, 1, (count, 7, system.bins))
    counts = rng.poisson(0.1, extra.shape) * (rng.random(extra.shape[1:]) < 0.5)  # many rays have none in any image
    found = system.back_ratio(images, counts, extra)
    assert found == pytest.approx(system.back(counts / (system.forward(images) + extra)), rel=1e-5)
    assert np.array_equal(found[-1], system.back_ratio(images[-1], counts[-1], extra[-1]))
    with pytest.raises(ValueError, match="broadcast"):
        system.back_ratio(images, counts[..., 1:], extra)
