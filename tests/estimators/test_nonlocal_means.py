"""Non-local means against its definition."""

from itertools import product

import numpy as np
import pytest

from tvpatlak.estimators.methods.from_frames import patch_means


@pytest.mark.parametrize("shape", [(9, 8), (7, 8, 9)])
def test_a_voxel_is_the_weighted_mean_of_its_neighbours(shape):
    channels = np.random.default_rng(0).normal(size=(3, *shape)).astype(np.float32)
    here = np.full(len(shape), 3)

    def patch(centre):
        return channels[:, *(slice(at - 1, at + 2) for at in centre)]

    others = [here + shift for shift in product(range(-2, 3), repeat=len(shape))]
    weights = [np.exp(-max(np.mean((patch(here) - patch(other)) ** 2) - 2, 0) / 0.5**2) for other in others]
    expected = np.average([channels[0, *other] for other in others], weights=weights)
    assert patch_means(channels, 0.5)[*here] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_its_patches_are_centred(axis):
    channels = np.random.default_rng(1).normal(size=(2, 6, 7, 8)).astype(np.float32)
    mirrored = patch_means(np.flip(channels, 1 + axis), 0.5)
    assert np.flip(mirrored, axis) == pytest.approx(patch_means(channels, 0.5), abs=1e-5)
