import numpy as np
from numpy.testing import assert_allclose

from netfield.inference.advice import Adviser
from netfield.inference.check import Diagnostics, Statistic, run_check
from netfield.inference.envelope import envelopes
from netfield.runtime.run import Run


def mixed(rng, rows):
    """Correlated normal levels, skewed ones, rare counts, and a constant."""
    shared = rng.normal(size=(rows, 1))
    return [
        shared + rng.normal(size=(rows, 30)),
        rng.exponential(size=(rows, 3)) ** 2,
        rng.poisson(0.02, (rows, 40)).astype(float),
        np.full((rows, 1), 0.1),
    ]


RESOLUTIONS = [0.0, 0.0, 1.0, 0.0]


def smallest(values):
    return min(each.pvalue.min() for each in envelopes(values, RESOLUTIONS, 0.05))


def test_a_departure_is_measured_by_the_other_rows_alone():
    values = np.random.default_rng(0).normal(size=(20, 4))
    values[[3, 9], 1] = np.nan
    (found,) = envelopes([values], [0.0], 0.05)
    expected = (values[0] - np.nanmean(values[1:], axis=0)) / np.nanstd(values[1:], axis=0)
    assert_allclose(found.departure, expected, rtol=1e-6)


def test_exactly_one_row_in_twenty_fails_when_each_takes_the_place_of_the_data():
    for seed in range(3):
        values = mixed(np.random.default_rng(seed), 60)
        failed = [smallest([np.roll(v, -row, 0) for v in values]) <= 0.05 for row in range(60)]
        assert sum(failed) == 3


def test_one_bad_level_is_found_among_many_and_lies_past_the_limit():
    for statistic, level, value in ((0, 7, 8.0), (2, 5, 4.0), (3, 0, 0.11)):
        values = mixed(np.random.default_rng(1), 201)
        values[statistic][0, level] = value
        found = envelopes(values, RESOLUTIONS, 0.05)
        assert np.flatnonzero(found[statistic].pvalue <= 0.05).tolist() == [level]
        for each in found:
            assert np.array_equal(each.pvalue <= 0.05, np.abs(each.departure) > each.limit)


def test_the_band_of_a_check_keeps_its_width_when_the_data_lie_far_off():
    diagnostics = Diagnostics([Statistic("mean", ["all"], "edges", "")], lambda data: [[data]])
    check = run_check(
        500.0, diagnostics, lambda rng: rng.normal(), 999, Run(0), Adviser(None), False
    )
    (band,) = check.plot().patches
    assert not check.passed
    assert_allclose(band.get_width() / 2, 1.96, atol=0.2)  # three standard errors of that quantile
