import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests themselves run on every core

pytest_plugins = ["scan_fixtures"]

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TVPATLAK_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def command():
    """Run `tvpatlak` in a process of its own."""

    def run(*args, encoding="utf-8", **environment):
        words = [sys.executable, "-m", "tvpatlak", *map(str, args)]
        return subprocess.run(words, capture_output=True, encoding=encoding, env=os.environ | environment, timeout=900)

    return run


@pytest.fixture(scope="session")
def cvx_gradient():
    """The masked forward differences of a flattened image, built by loops and without the package."""
    import numpy as np
    from scipy import sparse

    def build(mask, spacing):
        index = np.arange(mask.size).reshape(mask.shape)
        matrices = [sparse.lil_array((mask.size, mask.size)) for _ in spacing]
        for voxel in map(tuple, np.argwhere(mask)):
            for axis, h in enumerate(spacing):
                other = tuple(v + (a == axis) for a, v in enumerate(voxel))
                if other[axis] < mask.shape[axis] and mask[other]:
                    matrices[axis][index[voxel], index[voxel]] = -1 / h
                    matrices[axis][index[voxel], index[other]] = 1 / h
        return [matrix.tocsr() for matrix in matrices]

    return build
