"""Ridge regression of a noisy field, with the ridge that fields of like noise show to be best."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

RIDGES = np.geomspace(1e-7, 1, 15)
LEAST_RIDGE = 1.0  # over the number of voxels
MOST_WEIGHT = 1.0  # of a column that holds noise. One that is nearly flat would get any, and then amplify new noise
AT_ONCE = 4000  # voxels whose columns fit in the cache
Columns = Callable[[slice], np.ndarray]  # for some voxels, with a row for each column


def ridge_regression(
    columns: Columns, target: np.ndarray, noise: np.ndarray, own_noise: np.ndarray | None = None
) -> np.ndarray:
    """Minimise (5) of `regression.py` under the λ whose estimated error is least. The first column is constant.

    `noise` has some fields e. `own_noise` is d for the last columns, once per probe.
    """
    gram, products, means, scale = _standardised_products(columns, np.vstack([target, noise]))

    # Along the columns' principal axes the problem falls apart, into one number for each.
    strengths, axes = np.linalg.eigh(gram)
    signal = axes.T @ products[:, 0]
    chance = np.mean((axes.T @ products[:, 1:]) ** 2, axis=1)  # the square of a signal of noise alone
    lowest, highest = np.full(len(gram), -np.inf), np.full(len(gram), np.inf)
    if own_noise is not None:
        count = own_noise.shape[1]
        due = (own_noise / scale[-count:]) @ axes[-count:]
        signal -= due.mean(axis=0)
        chance += 3 * due.var(axis=0)  # it is only known as well as the probes agree
        # If the residuals overstate the noise, as with motion, a negative weight would turn noise into a pattern.
        noisy = len(gram) - count + np.flatnonzero(own_noise.any(axis=0))
        lowest[noisy], highest[noisy] = 0, MOST_WEIGHT * scale[noisy]

    def risk(ridge: float) -> float:
        gain = 1 / (strengths + ridge)
        return np.sum(signal**2 * (strengths * gain**2 - 2 * gain) + 2 * chance * gain)

    ridge = min(RIDGES[RIDGES * len(target) > LEAST_RIDGE], key=risk)
    root = np.sqrt(strengths + ridge)
    coefficients = lsq_linear(root[:, None] * axes.T, signal / root, (lowest, highest), method="bvls").x / scale
    coefficients[0] = target.mean() - coefficients @ means
    return coefficients


def _standardised_products(columns: Columns, fields: np.ndarray) -> tuple[np.ndarray, ...]:
    """Inner products of the columns, once those have a mean of 0 and a length of 1: with each other, and the `fields`.

    It also gives their means, and their lengths, which are infinite for a constant one. They are taken a part at a
    time, since the whole would be large.
    """
    size, count = fields.shape[1], len(columns(slice(1)))
    gram, products = np.zeros((count, count)), np.zeros((count, len(fields)))
    for start in range(0, size, AT_ONCE):
        some = slice(start, start + AT_ONCE)
        part = columns(some).astype(float)
        gram += part @ part.T
        products += part @ fields[:, some].T
    means = gram[0] / size
    gram -= size * np.outer(means, means)
    products -= np.outer(means, fields.sum(axis=1))
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    scale[scale <= 1e-6 * np.sqrt(size) * np.abs(means) + 1e-30] = np.inf
    return gram / np.outer(scale, scale), products / scale[:, None], means, scale
