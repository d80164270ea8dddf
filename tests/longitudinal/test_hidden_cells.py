"""Censored and missing cells, against exact likelihoods and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import netfield as nf
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso


def hide(data, quantile=0.0, missing=0.0):
    limit = np.quantile(data.values, quantile, axis=0)
    lost = np.random.default_rng(0).random(data.values.shape) < missing
    values = np.where(lost, np.nan, np.maximum(data.values, limit))
    return nf.Longitudinal(values, data.subject, data.time, censored=(data.values < limit) & ~lost)


@pytest.mark.parametrize(("power", "nugget"), [(0, 0.0), (1, 0.0), (2, 0.3)])
def test_the_rate_maximizes_the_likelihood_of_each_variables_own_samples(draw, power, nugget):
    data = hide(draw(8, power=power, nugget=nugget), missing=0.3)
    fit = Model(power=power, nugget=nugget > 0, penalty=0.2).fit(data)
    alone = [
        nf.Longitudinal(column[seen, None], data.subject[seen], data.time[seen])
        for column, seen in zip(data.values.T, ~np.isnan(data.values.T), strict=True)
    ]

    def deviance(log_tau):
        return sum(oracle.restricted_deviance(d, np.exp(log_tau), power, fit.nugget) for d in alone)

    best = optimize.minimize_scalar(deviance, bounds=(-4, 1)).x
    assert fit.params.iloc[0] == pytest.approx(best, abs=1e-3)


def test_an_unpenalized_fit_is_close_to_the_exact_maximum_likelihood():
    truth = np.array([[1, -0.5, 0.2], [-0.5, 1, -0.4], [0.2, -0.4, 1]])
    data = hide(nf.LongitudinalProcess(truth, 0.3).simulate(12, 10, rng=0), missing=0.25)
    fit = Model(penalty=0, tau_bounds=(0.3, 0.3)).fit(data)
    lower = np.tril_indices(3)

    def loss(point):
        root = np.zeros((3, 3))
        root[lower] = point[3:]
        return -oracle.observed_log_likelihood(data, point[:3], root @ root.T, 0.3)

    start = np.append(fit.mean, np.linalg.cholesky(np.linalg.inv(fit.precision))[lower])
    # Estimates that are one standard error off in one direction lose 0.5.
    assert loss(start) - optimize.minimize(loss, start, tol=0.05).fun < 0.1


@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
def test_independent_censored_samples_give_the_tobit_estimates():
    values = np.random.default_rng(0).normal([5, -2], [3, 0.1], (1000, 2))
    data = hide(nf.Longitudinal(values, np.arange(1000) // 2, np.arange(1000) % 2), quantile=0.6)
    fit = Model(tau_bounds=(1e6, 1e6), network=[], penalty=0).fit(data)
    for j in range(2):
        mean, sd = stats.norm.fit(
            stats.CensoredData.left_censored(data.values[:, j], data.censored[:, j])
        )
        assert fit.mean.iloc[0, j] == pytest.approx(mean, abs=0.01 * sd)
        assert fit.precision.iloc[j, j] ** -0.5 == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize(
    "settings",
    [{}, {"nugget": True}, {"rates": "subject"}, {"rates": "variable"}, {"penalty": "cv-1se"}],
)
def test_the_rate_and_the_chain_survive_censoring_and_gaps(draw, settings):
    rates = "subject" if settings.get("rates") == "subject" else "shared"
    whole = draw(60, 10, tau=0.1, rates=rates, nugget=0.2 * settings.get("nugget", 0))
    model = Model(folds=3, **settings)
    fit, full = model.fit(hide(whole, 0.4, 0.1), rng=0), model.fit(whole, rng=0)
    assert fit.converged and np.all(np.abs(fit.params - full.params) < 2.5 * fit.bse)
    edges = fit.edges().head(5)
    assert sorted(edges.target - edges.source) == [1] * 5 and np.all(edges.fdr < 0.01)
    assert edges.debiased.mean() == pytest.approx(-0.4, abs=3 * edges.se.mean() / np.sqrt(5))
    assert edges.se.mean() > 1.15 * full.edges().se[:5].mean()


@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
def test_limits_taken_for_values_inflate_the_rate_and_censoring_does_not(draw):
    whole = draw(30, 10, tau=0.02)
    limit = np.quantile(whole.values, 0.4, axis=0)
    hit = (whole.values < limit) & (np.random.default_rng(0).random(whole.values.shape) < 0.5)
    cells = np.where(hit, limit, whole.values), whole.subject, whole.time
    with warnings.catch_warnings(action="ignore", category=nf.MisfitWarning):
        assert Model().fit(nf.Longitudinal(*cells)).tau > 0.06
    assert Model().fit(nf.Longitudinal(*cells, censored=hit)).tau == pytest.approx(0.02, rel=0.25)


def test_units_do_not_matter_and_an_empty_sample_changes_little(draw):
    data, units = hide(draw(20), 0.2, 0.1), np.geomspace(1e-6, 1e6, 6)
    fit = Model(penalty=0.1).fit(data)
    scaled = nf.Longitudinal(data.values * units, data.subject, data.time, censored=data.censored)
    other = Model(penalty=0.1).fit(scaled)
    np.testing.assert_allclose(other.partial_correlations, fit.partial_correlations, atol=1e-5)
    table = data.to_frame()
    table.loc[len(table)] = {"subject": 99, "time": 0.0}
    padded = Model(penalty=0.1).fit(
        nf.Longitudinal.from_wide(table, subject="subject", time="time")
    )
    np.testing.assert_allclose(padded.partial_correlations, fit.partial_correlations, atol=0.02)
    assert "Missing:" in str(fit.summary()) and "Censored:" in str(fit.summary())


def test_dead_ends_are_named(draw):
    data = hide(draw(), missing=0.1)
    with pytest.raises(nf.DataError, match="default method, or drop those samples"):
        Model(method="paper").fit(data)
    values = np.column_stack([data.values, np.full(len(data.time), np.nan)])
    values[:2, -1] = 1, 2
    with pytest.raises(nf.DataError, match="6 has fewer than 3 values"):
        Model().fit(nf.Longitudinal(values, data.subject, data.time))


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_a_wild_value_is_named_and_making_it_missing_mends_the_fit(draw):
    data = draw(30, variables=list("abcdef"))
    table = data.to_frame()
    table.loc[7, "c"] = -999
    keys = {"subject": "subject", "time": "time"}
    with pytest.warns(nf.DataWarning, match="'c' is -999 in subject"):
        Model().fit(nf.Longitudinal.from_wide(table, **keys))
    mended = Model().fit(nf.Longitudinal.from_wide(table.replace(-999, np.nan), **keys))
    assert not mended.warnings and mended.tau == pytest.approx(Model().fit(data).tau, rel=0.02)


@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_all_of_the_pbc_samples_fit_and_beat_a_plain_glasso(data_dir):
    table = pd.read_csv(data_dir / "pbc_visits.csv")
    names = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
    data = nf.Longitudinal(np.log(table[names]), table["id"], table["day"])
    train, test = (data.subset(subjects=data.subjects % 2 == half) for half in (0, 1))
    with pytest.warns(nf.MisfitWarning, match="'bili' keeps its level longest"):
        assert Model().fit(data).summary().facts["Samples"] == 1945
    models = Model(tau_bounds=(1e6, 1e6)), Model(), Model(rates="variable", nugget=True)
    plain, shared, own = (model.fit(train).score(test) for model in models)
    assert plain < shared < own


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_samples_very_close_in_time_do_not_magnify_the_filled_cells():
    process = nf.LongitudinalProcess(np.linalg.inv(0.5 * np.eye(4) + 0.5), 0.3)
    data = process.simulate(30, times=[0, 1e-4, 2e-4, 1, 1.0001, 3, 6], rng=0)
    fit = Model(penalty=0.1).fit(hide(data, quantile=0.6))
    assert fit.converged and "intervals of the rates are too short" in fit.summary().notes[-1]
    np.testing.assert_allclose(np.linalg.inv(fit.precision).diagonal(), 1, atol=0.4)
