"""Both estimators and the profile interval, against the printed formulas and SciPy."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import netfield as nf
from oracles import latent as oracle

weak = pytest.mark.filterwarnings("ignore::netfield.IdentificationWarning")


def data(graph):
    y, X, M = oracle.arrays(graph, ["x1", "x2"])
    return y, X, M, X


def climb(function, start):
    return optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point")


@pytest.mark.parametrize("prior_sd", [2.5, None])
def test_estimates_and_covariance_match_a_general_optimizer(model, graph, prior_sd):
    fit, arrays = replace(model, prior_sd=prior_sd).fit(graph), data(graph)

    def objective(theta):
        return oracle.penalized_loglik(theta, *arrays, prior_sd or np.inf)

    theta = climb(objective, nf.designs.latent_network(0.3).params).x
    hessian = oracle.differences(lambda x: oracle.differences(objective, x, 1e-4), theta, 1e-4)
    assert fit.converged
    np.testing.assert_allclose(fit.params, theta, atol=1e-5)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(-hessian), atol=1e-5)
    assert fit.loglik == pytest.approx(oracle.loglik(fit.params.to_numpy(), *arrays), abs=1e-8)


@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_profile_falls_by_the_chi_squared_quantile_at_each_end(fit, graph, alpha):
    theta = fit.params.to_numpy()
    top, ends = oracle.penalized_loglik(theta, *data(graph)), fit.profile_interval(alpha)
    assert ends[0] < theta[0] < ends[1]
    assert tuple(fit.conf_int(alpha).loc["delta"]) == ends
    (table,) = fit.summary(alpha).tables.values()
    assert table[["lower", "upper"]].equals(fit.conf_int(alpha))
    for delta in ends:
        deviance = 2 * (top - oracle.profile(delta, theta[1:], *data(graph)))
        assert deviance == pytest.approx(stats.chi2.isf(alpha, 1), abs=1e-3)


@weak
@pytest.mark.parametrize("seed", range(3))
def test_without_an_effect_the_fit_warns_and_no_other_start_is_higher(model, seed):
    rng = np.random.default_rng(seed)
    graph = nf.designs.latent_network(0.0).simulate(
        nf.designs.latent_graph("II", 400, rng), rng=rng
    )
    fit, arrays = model.fit(graph), data(graph)
    top = oracle.penalized_loglik(fit.params.to_numpy(), *arrays)
    for start in rng.normal([0, 0.5, -1, 1, 0, 0, 0], [0.1, 0, 0, 0, 1, 1, 1], (3, 7)):
        assert -climb(lambda x: oracle.penalized_loglik(x, *arrays), start).fun < top + 1e-6
    lower, upper = fit.profile_interval()
    assert lower <= 0 <= upper
    assert "cannot be told from 0" in str(fit.warnings[0])


def test_paper_method_is_the_printed_em(model, graph):
    fit = replace(model, method="paper").fit(graph)
    theta, rounds = oracle.em(*data(graph))
    np.testing.assert_allclose(fit.params, theta, atol=1e-6)
    assert fit.summary().facts["Rounds"] == rounds
    assert fit.converged
    with pytest.raises(ValueError, match="corrected"):
        fit.profile_interval()


def test_paper_method_has_the_sandwich_of_its_own_equations(model, graph):
    fit, (y, X, M, Z) = replace(model, method="paper").fit(graph), data(graph)

    def score(theta, frozen):
        def loglik(t):
            return np.log(sum(oracle.mixture(y, X @ t[1:4], t[0] * (M @ frozen), Z @ t[4:]))).sum()

        return oracle.differences(loglik, theta, 1e-4)

    theta = fit.params.to_numpy()
    bread = np.linalg.inv(oracle.differences(lambda t: score(t, t[2:4]), theta, 1e-4))
    meat = -oracle.differences(lambda t: score(t, theta[2:4]), theta, 1e-4)
    np.testing.assert_allclose(fit.cov_params(), bread @ meat @ bread.T, atol=1e-5)


@weak
def test_nodes_with_unknown_outcomes_lend_their_covariates(model, graph):
    known = np.arange(graph.n_nodes) % 3 > 0
    fit = model.fit(graph.with_outcome(np.where(known, graph.outcome, np.nan)))
    arrays = [array[known] for array in data(graph)]
    slope = oracle.differences(lambda x: oracle.penalized_loglik(x, *arrays), fit.params.to_numpy())
    np.testing.assert_allclose(slope, 0, atol=1e-5)
    assert fit.predict().between(0, 1).all()


def test_units_change_only_the_coefficients(model, graph, fit):
    rescaled = model.fit(nf.Graph(graph.outcome, graph.adjacency, graph.covariates * [-1e9, 1e-7]))
    factors = [1, 1, -1e9, 1e-7, 1, -1e9, 1e-7]
    np.testing.assert_allclose(rescaled.params * factors, fit.params, rtol=1e-6)
    np.testing.assert_allclose(rescaled.bse * np.abs(factors), fit.bse, rtol=1e-4)


@weak
@pytest.mark.parametrize(
    ("slope", "delta", "aggregate"), [(0, 0.2, "sum"), (2e-7, 1e-4, "sum"), (0, 6, "mean")]
)
@pytest.mark.filterwarnings("ignore:.*degree may explain")
def test_dates_as_seconds(graph, slope, delta, aggregate):
    """Uncentered, such a covariate makes its neighbor sum a huge multiple of the degree."""
    frame = graph.covariates.assign(x1=lambda f: 1.7e9 + 5e6 * f["x1"])
    truth = nf.LatentNetworkProcess([-1.7e9 * slope, slope, 1], delta, aggregate=aggregate)
    dated = truth.simulate(graph.adjacency, frame, rng=0)
    fit = nf.LatentNetworkLogit(covariates="x1 + x2", aggregate=aggregate).fit(dated)

    def loglik(process):
        return stats.bernoulli.logpmf(dated.outcome, process.predict(dated)).sum()

    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(fit.process), abs=1e-6)
    assert fit.loglik >= loglik(truth)


def test_threads_change_nothing_and_a_large_fit_finds_the_truth(model, monkeypatch):
    monkeypatch.setattr("netfield.latent.likelihood._WORTH_THREADS", 0)
    process = nf.designs.latent_network()
    graph = process.simulate(nf.designs.latent_graph("I", 40_000, 0), rng=1)
    fit = model.fit(graph)
    assert fit.params.equals(model.fit(graph, n_jobs=2).params)
    assert fit.wald_test(list(fit.params.index), process.params).pvalue > 1e-3


def test_a_fit_pickles(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary(0.1)) == str(fit.summary(0.1))
    assert copy.process.params.equals(fit.params)


def test_runaway_coefficients_are_not_called_converged(graph):
    frame = graph.covariates
    pull = graph.adjacency @ frame["x1"].to_numpy()
    decided = graph.with_outcome(frame["x1"] + 0.2 * pull > 0)
    with pytest.warns(nf.ConvergenceWarning, match="no clear maximum"):
        fit = nf.LatentNetworkLogit(covariates="x1", prior_sd=None).fit(decided)
    assert not fit.converged
    assert fit.bse.isna().all()
    assert fit.profile_interval(0.1) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("change", "covariates", "message"),
    [
        ({"outcome": None}, "x1", "No node has a known outcome"),
        ({"outcome": np.ones(900)}, "x1", "both classes"),
        ({"adjacency": np.zeros((900, 900))}, "x1", "Check the edges"),
        ({}, None, "needs at least one.*'x1'"),
        ({}, "x1 + x2 + leak", "without error by leak"),
        ({}, "x1 + twice", "'twice' is collinear"),
        ({}, "x1 + gap", "'gap'.*node 5"),
        ({}, "delta", "Rename"),
    ],
)
def test_dead_ends_are_named(graph, change, covariates, message):
    frame = graph.covariates
    x1 = frame["x1"]
    frame = frame.assign(leak=graph.outcome, twice=2 * x1, gap=x1.drop(5), delta=x1)
    parts = {"outcome": graph.outcome, "adjacency": graph.adjacency, "covariates": frame}
    model = nf.LatentNetworkLogit(covariates=covariates)
    for verb in (model.fit, model.test):
        with pytest.raises(nf.DataError, match=message):
            verb(nf.Graph(**parts | change))


@pytest.mark.parametrize("seed", [161, 343])
def test_the_em_has_not_converged_where_susceptibility_runs_away(seed):
    """In these draws the steps round to zero once a logit passes 30."""
    rng = np.random.default_rng(seed)
    graph = nf.designs.latent_network(0.1).simulate(nf.designs.latent_graph("I", rng=rng), rng=rng)
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        fit = nf.LatentNetworkLogit(covariates="x1 + x2", method="paper").fit(graph)
    assert fit.params.abs().max() > 25 and not fit.converged
