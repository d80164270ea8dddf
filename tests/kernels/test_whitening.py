import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netfield as nf
from netfield.kernels.precision.whitening import SampleSchedule
from oracles.longitudinal import correlation


@given(
    st.integers(0, 999),
    st.sampled_from([(0, 0), (1, 0), (1, 0.3), (2, 0.01)]),
    st.sampled_from([0, 0.8]),
)
def test_whitening_solves_with_the_cholesky_factor(seed, law, level):
    rng, (power, nugget) = np.random.default_rng(seed), law
    starts = np.append(0, np.cumsum(rng.integers(1, 8, 3)))
    times = np.cumsum(rng.integers(0 if nugget else 1, 4, starts[-1]) / 2)
    values, rates = rng.normal(size=(starts[-1], 11)), rng.uniform(0.01, 2, (2, 3))
    schedule = SampleSchedule(times, starts, power)
    white, log_det = schedule.whiten(values, rates, nugget, level)
    colored, deviance = (
        schedule.color(values, rates, nugget, level),
        schedule.deviance(values, rates, nugget, 4, level),
    )
    for copy, i in np.ndindex(2, 3):
        rows = slice(starts[i], starts[i + 1])
        root = np.linalg.cholesky(correlation(times[rows], rates[copy, i], power, nugget) + level)
        np.testing.assert_allclose(root @ white[copy, rows], values[rows], atol=1e-10)
        np.testing.assert_allclose(root @ values[rows], colored[copy, rows], atol=1e-10)
        assert log_det[copy, i] == pytest.approx(2 * np.log(root.diagonal()).sum())
        assert deviance[copy, i] == pytest.approx(
            np.sum(white[copy, rows] ** 2) + 4 * log_det[copy, i]
        )


@given(st.lists(st.integers(-2, 7), max_size=4))
def test_malformed_starts_are_refused(starts):
    schedule = SampleSchedule(np.arange(5.0), np.array(starts, dtype=int), 1)
    arguments = np.ones((5, 2)), np.ones((1, 2)), 0.0
    if len(starts) == 3 and starts == sorted(starts) and (starts[0], starts[2]) == (0, 5):
        assert np.isfinite(schedule.whiten(*arguments)[0]).all()
    else:
        with pytest.raises(ValueError, match="starts"):
            schedule.whiten(*arguments)


def test_power_two_limits_a_subjects_samples():
    with pytest.raises(nf.SizeLimitError, match="power=1"):
        SampleSchedule(np.arange(2001.0), np.array([0, 2001]), 2)
