"""The maximizer, on functions whose maxima are known."""

import numpy as np
import pytest
from scipy import optimize

from netfield.inference.maximize import distinct_maxima, maximize


def rosenbrock(x):
    return -optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x)


def two_hills(tilt):
    def objective(point):
        x, y = point
        value = -10 * (x**2 - 1) ** 2 + tilt * x - y**2
        gradient = np.array([-40 * x * (x**2 - 1) + tilt, -2 * y])
        return value, gradient, np.diag([40 - 120 * x**2, -2])

    return objective


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 5.0], [30.0, -30.0, 8.0]])
def test_follows_a_curved_valley(start):
    end = maximize(rosenbrock, start)
    assert end.converged
    np.testing.assert_allclose(end.point, 1.0, atol=1e-9)
    np.testing.assert_allclose(
        end.covariance, np.linalg.inv(optimize.rosen_hess(np.ones(len(start)))), rtol=1e-3
    )


def test_leaves_a_saddle_where_the_gradient_is_zero():
    end = maximize(two_hills(0.0), [0.0, 0.0])
    assert end.converged
    np.testing.assert_allclose(np.abs(end.point), [1, 0], atol=1e-9)


def test_reports_each_maximum_once_and_the_highest_first():
    ends = distinct_maxima(two_hills(1.0), np.array([[-2, 1], [-0.8, 0], [-1.5, 3], [2, 2.0]]))
    roots = np.sort(np.roots([-40, 0, 40, 1]).real)
    np.testing.assert_allclose([end.point[0] for end in ends], roots[[2, 0]])
    assert [end.starts for end in ends] == [1, 3]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: (-np.exp(-x).sum(), np.exp(-x), -np.diag(np.exp(-x))),
        lambda x: (x.sum(), np.ones(2), np.zeros((2, 2))),
        lambda x: (-(x.sum() ** 2), np.full(2, -2 * x.sum()), np.full((2, 2), -2.0)),
        lambda x: (0.0, np.zeros(2), np.zeros((2, 2))),
        lambda x: (np.nan, np.zeros(2), -np.eye(2)),
    ],
    ids=["levels off", "unbounded", "ridge", "flat", "undefined"],
)
def test_does_not_converge_without_a_strict_maximum(objective):
    end = maximize(objective, [1.0, 2.0])
    assert not end.converged
    assert np.isfinite(end.point).all()


def test_stops_unconverged_at_its_budget():
    end = maximize(rosenbrock, [-1.2, 1.0], max_evaluations=4)
    assert (end.converged, end.evaluations) == (False, 4)


def test_backs_out_of_where_the_function_is_undefined():
    def objective(x):
        return (np.log(x[0]) - 10 * x[0] if x[0] > 0 else np.nan), 1 / x - 10, np.diag(-1 / x**2)

    assert maximize(objective, [3.0]).point == pytest.approx([0.1], rel=1e-9)


def test_converges_when_gains_are_lost_in_the_rounding_of_a_large_value():
    def objective(x):
        value, gradient, hessian = rosenbrock(x)
        return value - 1e9, gradient, hessian

    end = maximize(objective, [-1.2, 1.0])
    assert end.converged
    np.testing.assert_allclose(end.point, 1.0, atol=1e-8)


def test_a_noisy_objective_is_given_up_at_the_least_radius():
    def rounded(point):  # so coarsely that no step near the top seems to gain
        return float(np.floor(-point @ point / 2)), -point, -np.eye(2)

    start = np.array([0.9, 0.6])
    patient, quick = (maximize(rounded, start, radius=0.1, least_radius=r) for r in (0, 1e-3))
    assert not quick.converged and quick.evaluations < 8 < patient.evaluations
