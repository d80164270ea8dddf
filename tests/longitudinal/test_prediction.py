"""Predictions and scores against dense conditioning, and checks of right and wrong models."""

import numpy as np
import pytest
from scipy import integrate, stats

import netfield as nf
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso


def law_of(fit):
    power = fit.process.power
    return fit.mean.to_numpy(), np.linalg.inv(fit.precision), fit.tau, power, fit.nugget


def with_values(data, values, **keywords):
    return nf.Longitudinal(values, data.subject, data.time, **keywords)


@pytest.mark.parametrize(
    "settings",
    [{}, {"power": 0}, {"power": 2, "nugget": True}, {"rates": "variable", "nugget": True}],
)
def test_new_subjects_get_their_conditional_means_and_densities(draw, settings):
    fit, new = Model(penalty=0.1, **settings).fit(draw(20, nugget=0.2)), draw(4, rng=7)
    np.testing.assert_allclose(fit.predict(new), oracle.forecasts(new, *law_of(fit)), atol=1e-8)
    exact = oracle.observed_log_likelihood(new, *law_of(fit))
    assert fit.score(new) == pytest.approx(exact / new.values.size)


def test_variables_are_matched_by_name(draw):
    data = draw(20, variables=list("abcdef"))
    fit = Model(rates="variable", penalty=0.1).fit(data)
    turned = with_values(data, data.values[:, [2, 0, 1, 3, 5, 4]], variables=list("cabdfe"))
    np.testing.assert_allclose(fit.predict(turned)[list("abcdef")], fit.predict())
    assert fit.score(turned) == pytest.approx(fit.score())


def test_a_subjects_rate_is_integrated_out(draw):
    fit = Model(rates="subject", penalty=0.1).fit(draw(20, rates="subject"))
    new, (mean, covariance, *_) = draw(1, 4, rng=3), law_of(fit)
    earlier = nf.Longitudinal(new.values[:-1], new.subject[:-1], new.time[:-1])
    taus = fit.process.tau * np.geomspace(1e-4, 20, 90)

    def weights(data):
        logs = [oracle.observed_log_likelihood(data, mean, covariance, tau) for tau in taus]
        return np.exp(logs) * stats.expon.pdf(taus, scale=fit.process.tau) * taus

    evidence = integrate.trapezoid(weights(new), np.log(taus))
    assert fit.score(new) * new.values.size == pytest.approx(np.log(evidence), abs=1e-3)
    lasts = [oracle.forecasts(new, mean, covariance, tau)[-1] for tau in taus]
    expected = np.average(lasts, axis=0, weights=weights(earlier))
    np.testing.assert_allclose(fit.predict(new).iloc[-1], expected, atol=1e-3)


def test_hidden_cells_are_integrated_out(draw):
    data, new = draw(20), draw(6, rng=7)
    fit, apart = Model(penalty=0.1).fit(data), Model(network=[], penalty=0).fit(data)
    lost = np.random.default_rng(0).random(new.values.shape) < np.linspace(0, 0.9, 6)
    is_last = np.diff(new.subject, append=-1) != 0
    # With edges the density is exact where only the last samples have gaps.
    for model, gaps in ((apart, lost), (fit, lost & is_last[:, None])):
        holed = with_values(new, np.where(gaps, np.nan, new.values))
        exact = oracle.observed_log_likelihood(holed, *law_of(model))
        assert model.score(holed) * np.sum(~gaps) == pytest.approx(exact)
        expected = oracle.forecasts(holed, *law_of(model))
        np.testing.assert_allclose(model.predict(holed), expected, atol=1e-8)

    marks = np.zeros(new.values.shape, bool)
    marks[-1, 2] = True
    grid, densities = new.values[-1, 2] - np.linspace(5, 0, 61), []
    for value in grid:
        filled = with_values(new, np.where(marks, value, new.values))
        densities.append((fit.score(filled) - fit.score(new)) * marks.size)
    chance = np.log(integrate.simpson(np.exp(densities), x=grid))
    found = (fit.score(with_values(new, new.values, censored=marks)) - fit.score(new)) * marks.size
    assert found == pytest.approx(chance, abs=1e-4)


@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
def test_the_chance_of_a_zero_is_the_density_summed_below_the_limit():
    rng, rows = np.random.default_rng(0), np.arange(200)
    table = rng.poisson(np.exp(rng.normal([1, 3, 3, 3, 3, 3], size=(200, 6))))
    counts = nf.Longitudinal(table, rows // 5, rows % 5)
    fit = Model(penalty=0.1).fit(nf.microbiome.log_ratio(counts, kind="clr"))

    def density(first):
        # Shares, whose limit is 0.7 of the least: the second part's.
        sample = nf.Longitudinal([[first, 0.5, 9, 20, 3, 7]], [0], [0])
        return np.exp(5 * fit.score(nf.microbiome.log_ratio(sample, 0.0, reference=5)))

    logs = np.linspace(-9, np.log(0.35), 81)
    below = integrate.simpson([density(x) for x in np.exp(logs)], x=logs)
    zero = nf.Longitudinal([[0, 0.5, 9, 20, 3, 7], [1] * 6], [0, 1], [0, 0])
    ratios = nf.microbiome.log_ratio(zero, 0.0, reference=5).subset(subjects=[0])
    assert np.exp(5 * fit.score(ratios)) == pytest.approx(below, rel=1e-4)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_a_check_passes_the_right_model_and_names_what_mends_a_wrong_one(draw):
    data = draw(60, 10, tau=np.geomspace(0.03, 1, 6), mean={"time": 0.2})
    table = Model().fit(data).check(rng=0).table
    assert {"autocorrelation", "trend"} <= set(table.statistic[~table.passed])
    assert Model(rates="variable", covariates="time").fit(data).check(rng=0).passed
    skewed = with_values(data, np.exp(draw(60, 10).values))
    assert "take logarithms" in str(Model().fit(skewed).check(rng=0).summary())


def test_draws_for_a_check_have_the_datas_gaps_and_limits(draw):
    whole = draw(60, 10)
    lost = np.random.default_rng(0).random(whole.values.shape) < 0.1
    marks = (whole.values < -0.5) & ~lost & (np.arange(6) < 3)
    values = np.where(lost, np.nan, np.where(marks, -0.5, whole.values))
    data = with_values(whole, values, censored=marks)
    fit = Model().fit(data)
    again = fit.process._simulator(data)(np.random.default_rng(0))
    assert np.array_equal(np.isnan(again.values), lost) and set(again.values[again.censored]) == {
        -0.5
    }
    np.testing.assert_allclose(again.censored.mean(axis=0), marks.mean(axis=0), atol=0.1)
    check = fit.check(rng=0)
    assert check.passed and "share censored" in set(check.table.statistic)


def test_the_network_helps_held_out_subjects(draw):
    result = nf.cross_validate(Model(), draw(40, 8), folds=4, rng=0)
    assert result["gain"].max() > 3 * result["gain_se"].max() > 0


def test_compare_reads_the_debiased_pairs_whatever_the_penalty(draw):
    data = draw(20)
    pairs = Model(penalty="cv")._for_parts(data, True).fit(data)._pairs()
    edges = Model().fit(data).edges(all_pairs=True).sort_values(["source", "target"])
    np.testing.assert_allclose(pairs.iloc[:, :4], edges[["source", "target", "debiased", "se"]])
