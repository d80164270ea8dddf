"""Follows the advice of warnings and checks to its end, on data that draw it."""

import numpy as np
import pytest

import netfield as nf

Model = nf.LongitudinalGlasso
pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")


def follow(model, data, checks=True):
    """Return each round's advice, and the last fit."""
    rounds = []
    for _ in range(6):
        fit = model.fit(data, rng=0)
        advice = fit.advice or (fit.check(draws=99, rng=0).advice if checks else {})
        if not advice:
            return rounds, fit
        assert all(getattr(model, name) != value for name, value in advice.items())
        rounds.append(advice)
        model = model.replace(**advice)
    raise AssertionError(f"The advice does not end: {rounds}")


def with_values(data, values, **covariates):
    return nf.Longitudinal(values, data.subject, data.time, covariates=covariates or None)


def test_unequal_rates_and_a_trend_are_mended(draw):
    data = draw(60, 10, tau=np.geomspace(0.03, 1, 6), mean={"time": 0.2})
    rounds, fit = follow(Model(), data)
    assert rounds[0].items() >= {"rates": "variable", "nugget": True}.items()
    assert rounds[1:] == [{"covariates": "time"}]
    assert fit.check(rng=0).passed
    assert str(Model().fit(data).warnings[0]).endswith("rates='variable' and nugget=True.")


def test_power_zero_is_advised_no_nugget(draw):
    data = draw(150, 10, tau=np.geomspace(0.05, 2, 6), power=0)
    assert follow(Model(power=0), data, checks=False)[0] == [{"rates": "variable"}]


def test_noise_draws_a_nugget(draw):
    rounds, fit = follow(Model(), draw(100, 20, tau=0.05, nugget=0.4))
    assert rounds == [{"nugget": True}] and fit.nugget == pytest.approx(0.4, abs=0.03)


def test_unequal_subjects_draw_rates_by_subject_unless_they_have_them(draw):
    data = draw(60, 10, rates="subject", covariates={"x": np.arange(60) % 2})
    rounds, fit = follow(Model(), data)
    assert rounds[0]["rates"] == "subject" and fit.process.rates == "subject"
    shared = draw(60, 10, covariates={"x": np.arange(60) % 2})
    check = Model(rate_covariates="x").fit(data).check(shared, rng=0)
    assert not check.table.set_index("statistic").passed["spread of subjects' pace"]
    assert "rates" not in check.advice


def test_lasting_levels_draw_their_setting():
    data = nf.LongitudinalProcess(np.eye(4), 0.9).simulate(100, 60, rng=0)
    levels = 0.7 * np.random.default_rng(1).normal(size=(100, 4))[data.subject]
    rounds, fit = follow(Model(), with_values(data, data.values + levels))
    assert rounds == [{"levels": True}] and fit.tau == pytest.approx(0.9, rel=0.05)


@pytest.mark.parametrize("p", [2, 5, 20])
def test_a_right_model_seldom_draws_advice(p):
    process = nf.LongitudinalProcess(np.eye(p), 0.3)
    assert sum(bool(Model().fit(process.simulate(20, rng=k)).advice) for k in range(50)) <= 2


def test_a_bound_that_binds_rates_by_subject_is_lifted(draw):
    data = draw(30, 6, tau=0.3, rates="subject")
    assert Model(rates="subject", tau_bounds=(0.3, 30)).fit(data).advice == {"tau_bounds": None}
    assert not Model(rates="subject", tau_bounds=(1e-6, 1e3)).fit(data).advice


def test_a_trend_joins_the_formula_unless_that_holds_the_time_by_another_name(draw):
    data, moving = draw(60, 10), draw(60, 10, mean={"time": 0.2}, rng=5)
    arm = np.asarray(moving.subject) % 2
    check = Model(covariates="arm").fit(with_values(moving, moving.values, arm=arm)).check(rng=0)
    assert check.advice["covariates"] == "arm + time"
    fit = Model(covariates="age").fit(with_values(data, data.values, age=data.time + 30))
    check = fit.check(with_values(moving, moving.values, age=moving.time + 30), rng=0)
    assert not check.table.query("statistic == 'trend'").passed.any()
    assert "covariates" not in check.advice


def test_skewed_values_threaten_only_predictions():
    values = np.random.default_rng(0).gamma(4, size=(600, 5))
    data = nf.Longitudinal(values, np.arange(600) // 10, np.arange(600) % 10)
    check = Model().fit(data).check(rng=0)
    assert check.summary().facts["Result"].startswith("only predictions") and not check.advice


def test_a_short_path_is_lengthened(draw):
    rounds, fit = follow(Model(min_ratio=0.8), draw(40), checks=False)
    assert rounds == [{"min_ratio": 0.01}] and not fit.warnings


def test_a_dense_network_ends_at_the_longest_path_or_as_a_factor():
    data = nf.LongitudinalProcess(np.linalg.inv(1e-5 * np.eye(4) + 1), 0.3).simulate(200, rng=0)
    assert Model(min_ratio=0.001).fit(data).advice["min_ratio"] == 0.0001
    assert "may not be sparse" in str(Model(min_ratio=0.0001).fit(data).warnings[-1])
    rounds, fit = follow(Model(), data, checks=False)
    assert rounds == [{"factors": 1, "min_ratio": 0.001}] and fit.edges().empty


@pytest.mark.parametrize("rates", ["shared", "variable"])
def test_a_bound_that_binds_is_lifted(draw, rates):
    rounds, fit = follow(Model(rates=rates, tau_bounds=(0.001, 0.05)), draw(40), checks=False)
    assert rounds == [{"tau_bounds": None}] and np.median(fit.tau) == pytest.approx(0.3, rel=0.3)


def test_the_papers_collapsed_rate_draws_the_default_method(draw):
    model = Model(method="paper", penalty=2.0, tau_bounds=(0.2, 5))
    rounds, fit = follow(model, draw(40), checks=False)
    assert rounds == [{"method": "corrected"}] and fit.tau == pytest.approx(0.3, rel=0.2)
