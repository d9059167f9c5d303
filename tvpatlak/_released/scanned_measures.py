"""How a scanned head's maps are measured, and how far those measures can be trusted, by their spread between heads."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tvpatlak._released.scanned import Scanned
from tvpatlak.beyond.phantoms.head import KINDS
from tvpatlak.metrics import rms, rmse
from tvpatlak.simulation.intervals import Interval
from tvpatlak.simulation.measuring import column, regional_error

DETECTED = 12  # mm: the lesions whose detectability is measured


def measures(scanned: Scanned, maps: Mapping[str, Sequence[np.ndarray]]) -> pd.DataFrame:
    """A row for each method, of its maps with and without the lesions. Errors are shares of the mean.

    Contrast is the change that lesions make in the map, over that in the truth. d′ is that change over the standard
    deviation of the error that a region of their size has anywhere.
    """
    truth, healthy_truth, rows = scanned.truth(), scanned.truth(lesions=False), {}
    lesions = [(one, scanned.slices(scanned.head.inside(one))[scanned.mask] > 0.5) for one in scanned.head.lesions]
    lesions = [(one, np.flatnonzero(inside)) for one, inside in lesions if inside.any()]
    for name, (sick, healthy) in maps.items():
        row = {"rmse": rmse(sick, truth), "rmse_no_lesions": rmse(healthy, healthy_truth)}
        change, true_change = sick - healthy, truth - healthy_truth
        chance = regional_error(healthy - healthy_truth, scanned.mask, scanned.head.voxel, DETECTED)
        for kind in KINDS:
            own = [(one.diameter, voxels) for one, voxels in lesions if one.kind == kind]
            seen, true = (np.array([field[voxels].mean() for _, voxels in own]) for field in (change, true_change))
            is_sought = [diameter == DETECTED for diameter, _ in own]
            row[column("contrast", kind)] = seen.sum() / true.sum()
            row[column("d", kind)] = np.mean((seen * np.sign(true))[is_sought]) / chance
        rows[name] = row
    return pd.DataFrame(rows).T.rename_axis("method")


def noise_of(first: np.ndarray, second: np.ndarray) -> float:
    """The RMS standard deviation of a map, from two draws."""
    return rms(first - second) / np.sqrt(2)


def bias_and_noise(first: np.ndarray, second: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Both as RMS over the voxels, and as shares of the mean. The bias is the error that two draws have in common."""
    common = max(np.mean((first - truth) * (second - truth)), 0)
    return {"bias": np.sqrt(common) / truth.mean(), "noise": noise_of(first, second) / truth.mean()}


def summary(each: pd.DataFrame) -> pd.DataFrame:
    """From a row for each dose, head and method to one for each dose and method, the best first, with intervals."""
    rows = []
    for dose, of_dose in each.groupby(level="dose", sort=False):
        errors = of_dose.rmse.unstack("method")
        ranked = list(errors.mean().sort_values().index)
        for rank, name in enumerate(ranked):
            own = of_dose.xs(name, level="method").copy()
            row = {"true_counts": dose, "method": name, "seconds": own.pop("seconds").median()}
            intervals = {"over_joint": Interval.ratio(errors[name], errors["Joint"])}
            intervals["over_row_above"] = Interval.ratio(errors[name], errors[ranked[max(rank - 1, 0)]])
            for measure, interval in ({measure: Interval.of(own[measure]) for measure in own} | intervals).items():
                row |= {measure: interval.mean, f"{measure}_low": interval.low, f"{measure}_high": interval.high}
            rows.append(row)
    return pd.DataFrame(rows)
