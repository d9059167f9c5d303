"""Groups of people compared region by region: Welch's test, and the false discovery rate over the regions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

CONFIDENCE, FALSE_DISCOVERY_RATE = 0.95, 0.05


def summary(values: pd.DataFrame, group: pd.Series, groups: Sequence[str]) -> pd.DataFrame:
    """A row for each group and region. `values` has a row for each person, and a column for each region.

    Every group but the first is tested against the first.
    """
    first, *others = (_described(values[group == name]).assign(group=name) for name in groups)
    tested = [other.join(_welch(other, first)) for other in others]
    return pd.concat([first, *tested]).rename_axis("name").reset_index()


def _described(values: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"n": values.count(), "mean": values.mean(), "sd": values.std()})


def _welch(one: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """There is no test where a group has one person, or where nothing varies, as in the reference region."""
    own, its = one.sd**2 / one.n, first.sd**2 / first.n
    variance = (own + its).where(own + its > 0)
    freedom = variance**2 / (own**2 / (one.n - 1) + its**2 / (first.n - 1))
    difference, error = one["mean"] - first["mean"], np.sqrt(variance)
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, freedom) * error
    p = pd.Series(2 * stats.t.sf(abs(difference) / error, freedom), one.index)
    q = pd.Series(stats.false_discovery_control(p.dropna()), p.dropna().index)
    return pd.DataFrame(
        {"difference": difference, "low": difference - reach, "high": difference + reach, "p": p, "q": q}, one.index
    )
