import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tvpatlak.group.statistics import summary

GROUPS = ["control", "patient"]


def cohort(rng, sizes, regions, shared=0.0):
    """With no difference of means. Patients vary more, and `shared` is how much a person's regions move together."""
    group = pd.Series(np.repeat(GROUPS, sizes))
    values = rng.standard_normal((len(group), regions)) + shared * rng.standard_normal((len(group), 1))
    return pd.DataFrame(values).mul(np.where(group == "patient", 1.5, 1), axis=0), group


@pytest.mark.parametrize("seed", range(3))
def test_the_tests_are_scipys(seed):
    rng = np.random.default_rng(seed)
    values, group = cohort(rng, rng.integers(4, 12, 2), 6)
    values.iloc[0, 1] = values.iloc[-1, 2] = np.nan
    found = summary(values, group, GROUPS).query("group == 'patient'")
    samples = [[values[region][group == name].dropna() for name in GROUPS[::-1]] for region in values]
    tests = [stats.ttest_ind(*pair, equal_var=False) for pair in samples]
    assert list(found.n) == [len(patients) for patients, _ in samples]
    assert list(found.sd) == pytest.approx([stats.tstd(patients) for patients, _ in samples])
    assert list(found.p) == pytest.approx([test.pvalue for test in tests])
    assert found[["low", "high"]].to_numpy() == pytest.approx(np.array([test.confidence_interval() for test in tests]))
    ranked = np.sort(found.p) * 6 / np.arange(1, 7)
    assert np.sort(found.q) == pytest.approx(np.minimum.accumulate(ranked[::-1])[::-1])


def test_what_cannot_be_tested_does_not_count_among_the_regions():
    values = pd.DataFrame({"a": [1, 2, 4, 6], "reference": 1.0, "one": [1, 2, 3, np.nan]})
    found = summary(values, pd.Series(np.repeat(GROUPS, 2)), GROUPS).query("group == 'patient'").set_index("name")
    assert found.q.notna().tolist() == [True, False, False]
    assert found.q["a"] == found.p["a"]


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_cohorts_with_no_difference_give_a_finding_as_often_as_q_says(shared):
    rng, cohorts = np.random.default_rng(7), 1500
    least = np.array([summary(*cohort(rng, (9, 12), 20, shared), GROUPS).q.min() for _ in range(cohorts)])
    for q in (0.05, 0.2):
        chance = 3 * np.sqrt(q * (1 - q) / cohorts)
        assert np.mean(least <= q) < q + chance
        assert np.mean(least <= q) > (q / 2 if shared else q) - chance  # regions that move together give fewer
