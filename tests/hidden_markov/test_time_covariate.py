"""In continuous time, a hazard that depends on the time runs through each gap."""

import numpy as np
import pytest

import netfield as nf


def test_the_time_acts_from_the_middle_of_each_gap():
    truth = nf.HiddenMarkovProcess(-3.0, [[0.0]], beta={"time": 0.2}, time="continuous")
    risk = truth.forecast(nf.Panel(np.zeros((1, 2, 1)), times=[0, 2]), after=2.0)
    assert risk.item() == pytest.approx(-np.expm1(-2 * np.exp(-3 + 0.2 * 3)))


def test_a_forecast_follows_a_rising_hazard_whichever_horizons_are_asked_for():
    process = nf.HiddenMarkovProcess(
        -5.0, np.zeros((2, 2)), initial=0, beta={"time": 0.3}, time="continuous"
    )
    panel = nf.Panel(np.zeros((1, 2, 2)), times=[0, 1])
    risk = -np.expm1(-np.exp(-5.0) * (np.exp(3.3) - np.exp(0.3)) / 0.3)
    for after in ([10], [2.5, 10], np.arange(1, 11)):
        assert process.forecast(panel, after=after)[0, -1, 0] == pytest.approx(risk, rel=0.005)
