"""Maps against the truth. `maps` has a row for each draw of one subject, and a column for each voxel of the mask."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import ndimage, optimize

from tvpatlak.experiment.intervals import standard_error
from tvpatlak.metrics import MEASURES, measures, rmse
from tvpatlak.simulation.subjects import Truth
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid

DETECTED = 12  # mm. Detectability is that of the lesions nearest to this size
BETWEEN_DRAWS = ("noise", "rms_bias")


def of_each_map(maps: np.ndarray, healthy: np.ndarray | None, truth: Truth) -> pd.DataFrame:
    """The measures of each map, with a row for each draw. `healthy` has the same draws without the lesions."""
    relative = (maps[:, truth.tissue] - truth.ki[truth.tissue]) / truth.ki[truth.tissue]
    table = pd.DataFrame({"abs_error": np.abs(relative).mean(axis=1), "rmse": [rmse(ki, truth.ki) for ki in maps]})
    if healthy is None or not truth.lesions:
        return table
    return table.join(pd.DataFrame([_of_lesions(*pair, truth) for pair in zip(maps, healthy, strict=True)]))


def _of_lesions(sick: np.ndarray, healthy: np.ndarray, truth: Truth) -> dict[str, float]:
    """Contrast is the change that lesions make in the map, over that in the truth.

    d′ is that change over the standard deviation of the error that a region of their size has anywhere.
    """
    assert truth.healthy is not None
    change, true_change = sick - healthy, truth.ki - truth.healthy
    size = min((one.diameter for one in truth.lesions), key=lambda diameter: abs(diameter - DETECTED))
    chance = regional_error(healthy - truth.healthy, truth.grid.mask, truth.pixel, size)
    row = {"rmse_no_lesions": rmse(healthy, truth.healthy)}
    for kind in dict.fromkeys(one.kind for one in truth.lesions):
        own = [one for one in truth.lesions if one.kind == kind]
        seen, true = (np.array([field[truth.lesions[one]].mean() for one in own]) for field in (change, true_change))
        sought = (seen * np.sign(true))[[one.diameter == size for one in own]]
        row[column("contrast", kind)] = seen.sum() / true.sum()
        row[column("d", kind)] = sought.mean() / chance if len(sought) else np.nan
    return row


def column(measure: str, kind: str) -> str:
    return f"{measure} {kind}".replace(" ", "_")


def regional_error(error: np.ndarray, mask: np.ndarray, voxel: float, diameter: float) -> float:
    """The standard deviation of a map's error, once that is averaged over a sphere."""
    reach = int(diameter / 2 / voxel)
    sphere = voxel * np.linalg.norm(np.indices((2 * reach + 1,) * mask.ndim) - reach, axis=0) <= diameter / 2
    total, count = (ndimage.convolve(part, 1.0 * sphere)[mask] for part in (Grid(mask).image(error), 1.0 * mask))
    return float(np.std(total / count))


def resolution(ki: np.ndarray, true_image: np.ndarray, grid: Grid) -> float:
    """The FWHM of the Gaussian that best turns the truth into this map, as in a phantom scan. The grid is in mm."""

    def misfit(fwhm: float) -> float:
        blurred = ndimage.gaussian_filter(true_image, fwhm / FWHM_PER_SIGMA / grid.spacing)[grid.mask]
        return -np.dot(blurred, ki) / np.linalg.norm(blurred)

    return round(float(optimize.minimize_scalar(misfit, bounds=(1, 16)).x), 1)


def noise_and_bias(maps: np.ndarray, truth: np.ndarray, is_random: bool = True) -> np.ndarray:
    """The noise and the bias, as RMS over the voxels and as shares of the mean Ki.

    The bias is the part of the error that the draws have in common.
    """
    if not is_random:
        return np.array([0.0, rmse(maps, truth)])
    errors = maps - truth
    return _from_sums(np.mean(errors**2) * len(maps), np.mean(errors.sum(axis=0) ** 2), len(maps)) / truth.mean()


def _from_sums(sum_of_squares: float, square_of_sum: float, count: int) -> np.ndarray:
    """Noise and bias from sums of each voxel's errors over the draws. One draw cannot tell the two apart."""
    if count < 2:
        return np.full(2, np.nan)
    common = (square_of_sum - sum_of_squares) / (count * (count - 1))
    return np.sqrt(np.maximum([sum_of_squares / count - common, common], 0))


def _by_jackknife(maps: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each draw's part in `noise_and_bias`: values whose scatter gives the standard error of those two."""
    errors, count = maps - truth, len(maps)
    squares, total = np.mean(errors**2, axis=1), errors.sum(axis=0)
    others = zip(squares.sum() - squares, (np.mean((total - error) ** 2) for error in errors), strict=True)
    without_each = np.array([_from_sums(*sums, count - 1) for sums in others]) / truth.mean()
    return noise_and_bias(maps, truth) - (count - 1) * (without_each - without_each.mean(axis=0))


def independent_rows(
    each: Sequence[pd.DataFrame], maps: Sequence[np.ndarray], truths: Sequence[Truth], is_random: bool
) -> pd.DataFrame:
    """The rows over which a standard error may be taken.

    The draws of one subject share its bias, so several subjects give a row each. A single subject gives a row for each
    draw.
    """
    if len(each) == 1 and len(maps[0]) > 2:
        rows, between = each[0], _by_jackknife(maps[0], truths[0].ki)
    else:
        between = np.array([noise_and_bias(ki, one.ki, is_random) for ki, one in zip(maps, truths, strict=True)])
        rows = each[0] if len(each) == 1 else pd.DataFrame([table.mean() for table in each])
    return rows.join(pd.DataFrame(np.broadcast_to(between, (len(rows), 2)), columns=BETWEEN_DRAWS))


def summary(rows: pd.DataFrame, maps: Sequence[np.ndarray], truths: Sequence[Truth]) -> dict[str, float]:
    """The paper's measures over the voxels of tissue, and then the others; each with its standard error."""
    papers = pd.DataFrame([_papers_measures(*pair) for pair in zip(maps, truths, strict=True)])
    found = papers.mean().to_dict()
    if len(papers) > 1:
        found |= {f"{name}_se": standard_error(papers[name]) for name in MEASURES}
    for name in ["rmse", *BETWEEN_DRAWS, *rows.columns.drop(["abs_error", "rmse", *BETWEEN_DRAWS])]:
        found |= {name: float(rows[name].mean()), f"{name}_se": standard_error(rows[name])}
    if len(maps) == 1 and len(maps[0]) == 2:  # two draws give these, but not how far they can be trusted
        found |= {f"{name}_se": np.nan for name in BETWEEN_DRAWS}
    return found


def _papers_measures(maps: np.ndarray, truth: Truth) -> dict[str, float]:
    if truth.tissue.all():
        return measures(maps, truth.ki, truth.grid)
    grid = Grid(truth.grid.image(truth.tissue).astype(bool), truth.grid.spacing)
    return measures(maps[:, truth.tissue], truth.ki[truth.tissue], grid)


def by_region(maps: Sequence[np.ndarray], truths: Sequence[Truth]) -> list[dict]:
    """The error of each region's mean, and the RMSE of its voxels; both as shares of its true mean."""
    rows = []
    for name, voxels in truths[0].regions.items():
        each = []
        for own, truth in zip(maps, truths, strict=True):
            ki, true = own[:, truth.regions[name]], truth.ki[truth.regions[name]]
            each.append(np.column_stack([ki.mean(axis=1) / true.mean() - 1, [rmse(one, true) for one in ki]]))
        bias, error = (each[0] if len(each) == 1 else np.mean(each, axis=1)).T
        rows.append(
            {"region": name, "voxels": int(voxels.sum()), "bias": bias.mean(), "bias_se": standard_error(bias)}
            | {"rmse": error.mean(), "rmse_se": standard_error(error)}
        )
    return rows
