import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from netfield.assess.differences import heterogeneity, permutation_test
from netfield.runtime.run import Run

GROUP = np.arange(30) % 2


def mean_gap(values):
    def statistics(seed, rng):
        group = GROUP if rng is None else rng.permutation(GROUP)
        return np.atleast_1d(abs(values[group == 0].mean(axis=0) - values[group == 1].mean(axis=0)))

    return statistics


def test_each_pair_gets_cochrans_q():
    estimates, errors = np.array([0.3, 1.4, -0.2]), np.array([0.2, 0.5, 0.3])
    tables = [
        pd.DataFrame({"estimate": [x, x], "se": [s, s]})
        for x, s in zip(estimates, errors, strict=True)
    ]
    tables[1].loc[1] = np.nan
    found = heterogeneity(tables)
    assert found[0] == pytest.approx(combine_effects(estimates, errors**2).q)
    assert np.isnan(found[1])


def test_stopping_early_keeps_the_pvalue_valid_and_saves_most_permutations():
    rng = np.random.default_rng(0)
    results = [
        permutation_test(mean_gap(rng.normal(size=30)), 39, Run(rng))[:2] for _ in range(2000)
    ]
    pvalues, used = np.transpose(results)
    for level in (0.025, 0.05, 0.2, 0.5):  # values that the p-value can take, so it is exact there
        assert abs(np.mean(pvalues <= level) - level) < 3.5 * math.sqrt(level * (1 - level) / 2000)
    assert used.mean() < 39 / 4


def test_a_clear_difference_gets_the_smallest_pvalue_and_failed_fits_do_not_count():
    gap = mean_gap(10.0 * GROUP + np.linspace(0, 1, 30))
    assert permutation_test(gap, 99, Run(0))[:3] == (0.01, 99, 0)

    def fragile(seed, rng):
        return np.array([math.nan]) if rng and seed % 2 else gap(seed, rng)

    pvalue, used, failed = permutation_test(fragile, 99, Run(0))[:3]
    assert 30 < failed == 99 - used and pvalue == 1 / (used + 1)


def test_threads_do_not_change_where_it_stops():
    gap = mean_gap(np.random.default_rng(3).normal(size=30))
    assert permutation_test(gap, 199, Run(1)) == permutation_test(gap, 199, Run(1, 2))


def test_pairs_are_named_at_the_false_discovery_rate_whatever_their_statistics_law():
    rng, named = np.random.default_rng(0), []
    for _ in range(400):
        values = rng.standard_t(2, (30, 20)) + rng.normal(size=(30, 1))
        pvalues = permutation_test(mean_gap(values), 39, Run(rng)).pair_pvalues
        named.append(stats.false_discovery_control(pvalues).min() <= 0.05 + 1e-12)
    assert 0.02 < np.mean(named) < 0.08
    values = rng.normal(size=(30, 20)) + 3 * np.outer(GROUP, np.arange(20) < 2)
    pvalues = permutation_test(mean_gap(values), 99, Run(rng)).pair_pvalues
    assert np.flatnonzero(stats.false_discovery_control(pvalues) <= 0.05).tolist() == [0, 1]
