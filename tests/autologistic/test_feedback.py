"""The sums of the centering's feedback, at sizes on both sides of a single block."""

import numpy as np
import pytest

from netfield.autologistic.feedback import damped, feedback_of


@pytest.mark.parametrize("free", [5, 600])
def test_feedback_is_the_sum_of_a_damped_responses_rounds(free):
    response = np.random.default_rng(0).normal(2 / free, 0.3 / free**0.5, (free + 7, free))
    assert np.linalg.eigvals(response[:free]).real.max() > 1
    response = damped(response)
    assert np.linalg.eigvals(response[:free]).real.max() == pytest.approx(0.9, abs=2e-3)
    expected = response @ np.linalg.inv(np.eye(free) - response[:free])
    np.testing.assert_allclose(feedback_of(response), expected, atol=1e-10)
    np.testing.assert_array_equal(damped(response / 2), response / 2)
