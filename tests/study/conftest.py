"""A small study that fails and warns now and then, and a strict comparison of two studies."""

import warnings

import pandas as pd
import pytest


@pytest.fixture
def sample_mean():
    def one(rng, n=10):  # local, so that it reaches workers by value, as from a notebook
        x = rng.normal(size=n)
        if x[0] > 1.2:
            raise ArithmeticError(f"too large: {x[0]:.3f}")
        if x[0] < -1.0:
            warnings.warn(f"too small: {x[0]:.3f}", RuntimeWarning, stacklevel=1)
        table = pd.DataFrame({"estimate": [x.mean()], "se": [x.std(ddof=1) / n**0.5]}, ["mean"])
        return (table, {"second": x[1]}) if x[1] > 0 else table

    return one


@pytest.fixture
def assert_same():
    def check(first, second):
        assert first.seed == second.seed
        for table in ("estimates", "bse", "failures", "warnings"):
            left, right = getattr(first, table), getattr(second, table)
            pd.testing.assert_frame_equal(left, right, check_exact=True)
        pd.testing.assert_frame_equal(first.summary(), second.summary(), check_exact=True)
        pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)

    return check
