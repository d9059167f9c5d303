"""The paper's error measures. `maps` has one row per realization and one column per voxel."""

import numpy as np

from tvpatlak.tv.grid import Grid

MEASURES = ("bias", "deviation", "abs_error", "abs_deviation", "tv_mean", "tv_std", "over_10", "over_15")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rmse(ki: np.ndarray, truth: np.ndarray) -> float:
    """The RMS error, as a share of the mean."""
    return rms(ki - truth) / float(truth.mean())


def relative_errors(maps: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (maps - truth) / truth


def abs_error(maps: np.ndarray, truth: np.ndarray) -> float:
    """The mean absolute relative error, R̄."""
    return float(np.abs(relative_errors(maps, truth)).mean())


def measures(maps: np.ndarray, truth: np.ndarray, grid: Grid) -> dict[str, float]:
    """The eight measures of the paper's Table 3, and as `<measure>_se` the Monte Carlo standard error of each.

    Voxels of one image are correlated, so the errors come from the spread between realizations. A single
    realization shows no spread and gets zeros.
    """
    error = relative_errors(maps, truth)
    size = np.abs(error)
    each = {
        "bias": error.mean(axis=1),
        "deviation": np.abs(error - error.mean()).mean(axis=1),
        "abs_error": size.mean(axis=1),
        "abs_deviation": np.abs(size - size.mean()).mean(axis=1),
        "tv_mean": np.array([grid.total_variation(ki) for ki in maps]),
        "over_10": (size > 0.10).sum(axis=1),
        "over_15": (size > 0.15).sum(axis=1),
    }
    freedom = max(len(maps) - 1, 1)
    value = {name: column.mean() for name, column in each.items()}
    standard_error = {name: column.std() / np.sqrt(freedom) for name, column in each.items()}
    value["tv_std"] = standard_error["tv_mean"] * np.sqrt(len(maps))
    standard_error["tv_std"] = value["tv_std"] / np.sqrt(2 * freedom)
    return {name: float(value[name]) for name in MEASURES} | {
        f"{name}_se": float(standard_error[name]) for name in MEASURES
    }


def paired_difference(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The mean of `one` minus `other`, and its standard error, which is zero for a single pair."""
    difference = one - other
    return float(difference.mean()), float(difference.std() / np.sqrt(max(len(difference) - 1, 1)))


def spread_and_step(maps: np.ndarray, truth: np.ndarray, grid: Grid) -> dict[str, float]:
    """The relative standard deviation within a tissue, and the share of the true step that is kept between tissues."""
    tissues = [truth == ki for ki in np.unique(truth)]
    within = [maps[:, own].std(axis=1).mean() / truth[own][0] for own in tissues]
    true, found = grid.gradient(truth), grid.gradient(maps.mean(axis=0))
    return {
        "spread": float(np.average(within, weights=np.sum(tissues, axis=1))),
        "step": float(np.sum(found * true) / np.sum(true**2)) if true.any() else np.nan,
    }
