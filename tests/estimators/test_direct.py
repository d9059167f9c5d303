"""Direct Patlak, kernel EM and both together, on a small scan that obeys Patlak's line exactly."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import kl_div

from tvpatlak import SimulatedScan, Study
from tvpatlak.estimators import products, tomography
from tvpatlak.estimators.methods import direct, from_counts
from tvpatlak.estimators.methods.kernel import composite_images, kernel_matrix
from tvpatlak.frames import Frames
from tvpatlak.patlak import Design
from tvpatlak.simulation.protocol import PLASMA

FRAMES = Frames(np.array([0.0, 10, 20, 30, 45]), np.array([10.0, 10, 10, 15, 15]))
METHODS = {"direct": from_counts.DIRECT, "kernel": from_counts.KERNEL_EM, "direct_kernel": from_counts.DIRECT_KERNEL}


def disc(size=8, slices=(), seed=None, gain=50.0, input_noise=0.0):
    """The scan and its Ki: a disc whose halves differ in slope and, the other way, in intercept.

    It fills a small image, where EM converges fast since no voxel is empty.
    """
    y, x = np.indices((size, size)) - (size - 1) / 2
    mask = np.broadcast_to(np.hypot(x, y) < 9, (*slices, size, size))
    ki, intercept = mask * np.where(x > 0, 0.035, 0.015), mask * np.where(x > 0, 0.4, 0.8)
    design = Design.of(PLASMA, FRAMES)
    if input_noise:
        design = replace(
            design, plasma=design.plasma * np.random.default_rng(0).normal(1, input_noise, (5, mask.sum()))
        )
    activity = np.zeros((len(FRAMES), *mask.shape))
    activity[:, mask] = design.integral * ki[mask] + design.plasma * intercept[mask]
    system, gains = tomography.projector(size, 32), gain * FRAMES.exposure
    survival = np.exp(-0.05 * system.forward(mask))
    trues = np.expand_dims(gains, tuple(range(1, activity.ndim))) * survival * system.forward(activity)
    background = 0.3 * trues.mean() * np.ones(trues.shape)
    counts = trues + background if seed is None else np.random.default_rng(seed).poisson(trues + background)
    late = Design(design.integral[1:], design.plasma[1:])
    known = (FRAMES, slice(1, 5), PLASMA, late, mask, np.ones(mask.ndim), counts, gains, None)
    return SimulatedScan(*known, 4.0, survival, background), ki[mask]


def kernel_of(scan):
    return kernel_matrix(composite_images(scan, "split"), scan.mask, np.zeros(scan.mask.ndim), 5, 0.3)


def log_likelihood(scan, frames):
    mean = scan.gain[1:, None, None] * scan.survival * scan.projector.forward(frames) + scan.background[1:]
    return -kl_div(scan.counts[1:], mean).sum()


@pytest.mark.parametrize("slices", [(), (3,)])
@pytest.mark.parametrize("name", METHODS)
def test_each_recovers_the_truth_from_counts_without_noise(name, slices):
    scan, ki = disc(slices=slices)
    settings = {"composite_fwhm": 0, "neighbours": 0.2, "nested_steps": 32}
    settings = {key: value for key, value in settings.items() if key in METHODS[name].start}
    found = METHODS[name](scan, iterations=600, **settings)
    assert found[scan.mask] == pytest.approx(ki, rel=0.01)


def test_direct_patlak_gives_each_voxel_its_own_input():
    scan, ki = disc(input_noise=0.2)
    assert from_counts.DIRECT(scan, iterations=2000, nested_steps=32)[scan.mask] == pytest.approx(ki, rel=0.01)


@pytest.mark.parametrize("nested_steps", [0, 1, 10])
@pytest.mark.parametrize("with_kernel", [False, True])
def test_steps_without_subsets_raise_the_likelihood(with_kernel, nested_steps):
    scan, _ = disc(seed=0, gain=0.2)
    steps = direct.iterates(scan, kernel_of(scan) if with_kernel else None, nested_steps, subsets=1)
    values = [log_likelihood(scan, direct.as_images(frames, scan.mask.shape)) for frames, _ in islice(steps, 25)]
    assert np.all(np.diff(values) > 0)


def test_nested_em_finds_the_maximum_of_the_likelihood():
    scan, _ = disc(size=2, seed=0, gain=5)
    basis = np.hstack([0.02 * scan.design.integral, scan.design.plasma])
    rays = (scan.survival * scan.projector.forward(np.eye(4).reshape(4, 2, 2))).reshape(4, -1).T
    system = np.kron(scan.gain[1:, None] * basis, rays)
    counts, background = scan.counts[1:].ravel(), scan.background[1:].ravel()

    def cost(theta):
        mean = system @ theta + background
        return kl_div(counts, mean).sum(), system.T @ (1 - counts / mean)

    best = optimize.minimize(cost, np.ones(8), jac=True, bounds=[(0, None)] * 8, options={"ftol": 1e-14})
    ki = next(islice(direct.ki_iterates(scan, None, 50, subsets=1), 2000, None))
    assert ki == pytest.approx(0.02 * best.x[:4], rel=1e-3)


def test_a_row_of_the_kernel_is_a_gaussian_average_of_the_most_similar_voxels_nearby():
    images, mask = np.random.default_rng(0).uniform(size=(2, 4, 9, 9)).astype(np.float32), np.ones((4, 9, 9), bool)
    matrix, numbers = kernel_matrix(images, mask, np.zeros(3), 3, 10 / 27), direct.row_numbers(mask.shape)
    assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-5)
    features = images / images.std(axis=(1, 2, 3), keepdims=True)
    squares = np.sum((features[:, :3, 3:6, 5:8] - features[:, 1, 4, 6, None, None, None]) ** 2, axis=0)
    weights = np.exp(-squares / 2) * (squares <= np.sort(squares, axis=None)[9])
    assert matrix.toarray()[numbers[1, 4, 6]][numbers[:3, 3:6, 5:8]] == pytest.approx(weights / weights.sum(), rel=1e-4)


@pytest.mark.parametrize("width", [1, 10, 16, 37])
def test_the_fast_product_is_scipys(width):
    matrix = sparse.random_array((30, 20), density=0.3, format="csr", dtype=np.float32, random_state=0)
    columns = np.random.default_rng(0).standard_normal((20, width))
    assert products.multiply(matrix, columns) == pytest.approx(matrix @ columns, abs=1e-5)


def test_the_search_walks_either_way_and_stops_where_it_gains_too_little():
    values = range(10)
    assert [from_counts.descend(lambda x: 1 + abs(x - 6), values, start) for start in (0, 6, 9)] == [6, 6, 6]
    assert from_counts.descend(lambda x: 1 + 0.1**x, values, 0) == 2
    assert from_counts.descend({"a": 2, "b": 3, "c": 1}.get, "abc", "b") == "c"


def test_the_search_smooths_a_noisier_scan_more_and_its_choice_serves_on_other_noise():
    chosen = {}
    for gain in (0.01, 10):
        (scan, ki), (other, _) = disc(22, seed=0, gain=gain), disc(22, seed=1, gain=gain)
        chosen[gain] = from_counts.DIRECT.search([scan], lambda maps, ki=ki: np.std(maps - ki))
    assert chosen[0.01]["fwhm"] > chosen[10]["fwhm"]
    errors = {gain: np.std(from_counts.DIRECT(other, **chosen[gain])[other.mask] - ki) for gain in chosen}
    assert errors[10] < 0.7 * errors[0.01]


@pytest.mark.slow
def test_they_run_by_name_on_the_papers_experiment():
    comparison = Study(realizations=2).comparison(["patlak", *METHODS], ["+4+"])
    plain, *others = comparison.outcomes[0]
    for one in others:
        assert one.errors.mean() < plain.errors.mean(), one.method.name
        assert one.settings.keys() == one.method.candidates.keys()
