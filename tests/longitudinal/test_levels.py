"""Lasting levels of subjects, against dense algebra and known networks."""

import pickle

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import netfield as nf
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso
pytestmark = pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")


def opposed(subjects, visits=8, p=6, rng=0):
    """Variables 0 and 1 have a partial correlation of 0.3 within subjects, and -0.6 between."""
    rng, within, between = np.random.default_rng(rng), np.eye(p), np.eye(p)
    within[0, 1] = within[1, 0] = 0.3
    between[0, 1] = between[1, 0] = -0.6
    times = nf.designs.longitudinal_times(subjects, visits, rng)
    data = nf.LongitudinalProcess(np.linalg.inv(within), 0.7).simulate(times=times, rng=rng)
    levels = rng.multivariate_normal(np.zeros(p), between, subjects)
    return nf.Longitudinal(data.values + levels[data.subject], data.subject, data.time)


def first_pair(edges):
    return edges.query("source == 0 and target == 1").iloc[0]


def test_the_rate_and_the_share_maximize_the_restricted_likelihood():
    data = opposed(12)

    def deviance(point):
        blocks = [
            oracle.correlation(data.time[rows], np.exp(point[0])) + np.exp(point[1])
            for rows in oracle.by_subject(data)
        ]
        root = np.linalg.cholesky(linalg.block_diag(*blocks))
        ones, values = (np.linalg.solve(root, x) for x in (np.ones((len(root), 1)), data.values))
        squares = np.linalg.lstsq(ones, values, rcond=None)[1]
        volume = 2 * np.log(root.diagonal()).sum() + np.log(np.sum(ones**2))
        return np.sum((len(root) - 1) * np.log(squares) + volume)

    log_rate, logit = optimize.minimize(deviance, [0, 0], method="Nelder-Mead").x
    params = Model(levels=True).fit(data).params
    assert params.index.tolist() == ["log_tau[Intercept]", "level_share"]
    np.testing.assert_allclose(params, [log_rate, 1 / (1 + np.exp(-logit))], atol=2e-3)


def test_the_network_within_is_that_of_the_differences():
    data = opposed(12)
    fit, scatter, rows_used = Model(levels=True, penalty=0).fit(data), 0, 0
    loglik = 0.0
    for rows in oracle.by_subject(data):
        if len(rows) > 1:
            steps = np.diff(np.eye(len(rows)), axis=0)
            matrix = steps @ oracle.correlation(data.time[rows], fit.tau) @ steps.T
            changes = steps @ data.values[rows]
            scatter = scatter + changes.T @ np.linalg.solve(matrix, changes)
            rows_used += len(changes)
            law = stats.multivariate_normal(cov=np.kron(matrix, np.linalg.inv(fit.precision)))
            loglik += law.logpdf(changes.ravel())
    np.testing.assert_allclose(np.linalg.inv(fit.precision), scatter / rows_used, atol=1e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)


@pytest.mark.parametrize(
    "settings", [{}, {"rates": "variable", "nugget": True}, {"penalty": "cv"}, {"refit": True}]
)
def test_opposite_networks_are_told_apart(settings):
    fit = pickle.loads(pickle.dumps(Model(levels=True, **settings).fit(opposed(400), rng=0)))
    within, between = fit.edges(all_pairs=True), fit.between_subjects()
    assert between.columns.equals(within.columns) and len(between) == 15
    for edges, truth in ((within, 0.3), (between, -0.6)):
        assert first_pair(edges).debiased == pytest.approx(truth, abs=3 * first_pair(edges).se)
        assert (edges.fdr < 0.005).sum() == 1 and first_pair(edges).se < 0.06
    assert "Between subjects" in fit.summary().facts and not fit.advice


def test_a_fit_simulates_its_levels_and_passes_its_check():
    data = opposed(200)
    fit = Model(levels=True).fit(data)
    again = Model(levels=True).fit(fit.process.simulate(1000, rng=0))
    np.testing.assert_allclose(again.params, fit.process.params, atol=0.06)
    drawn = first_pair(again.between_subjects())
    assert drawn.lower < first_pair(fit.between_subjects()).estimate < drawn.upper < -0.2
    assert fit.check(rng=0).passed


def test_new_subjects_are_predicted_from_their_own_past():
    fit, new = Model(levels=True).fit(opposed(60)), opposed(3, rng=1)
    share, mean = fit.params["level_share"], fit.mean.to_numpy()
    for rows in oracle.by_subject(new):
        matrix = oracle.correlation(new.time[rows], fit.tau) + share / (1 - share)
        slopes = np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1])
        expected = mean + slopes @ (new.values[rows[:-1]] - mean)
        np.testing.assert_allclose(fit.predict(new).iloc[rows[-1:]], expected, atol=1e-8)
    scores = nf.cross_validate({"levels": Model(levels=True), "none": Model()}, opposed(100), rng=0)
    assert scores.score["levels"] > scores.score["none"] + 0.01


@pytest.mark.parametrize("settings", [{}, {"rates": "subject"}])
def test_censored_and_missing_cells_keep_both_networks(settings):
    data, rng = opposed(200), np.random.default_rng(0)
    values = np.where(rng.random(data.values.shape) < 0.1, np.nan, np.maximum(data.values, -1))
    hidden = nf.Longitudinal(values, data.subject, data.time, censored=values == -1)
    fit = Model(levels=True, **settings).fit(hidden)
    assert fit.converged and fit.params["level_share"] == pytest.approx(0.5, abs=0.08)
    assert first_pair(fit.edges()).debiased == pytest.approx(0.3, abs=0.09)
    whole = first_pair(Model(levels=True).fit(data).between_subjects()).debiased
    assert first_pair(fit.between_subjects()).debiased == pytest.approx(whole, abs=0.08)


def test_dead_ends_are_named():
    with pytest.raises(nf.DataError, match="3 more subjects"):
        Model(levels=True).fit(opposed(3))
    with pytest.raises(nf.DataError, match="describe subjects"):
        Model(levels=True, covariates="C(subject)").fit(opposed(10))
    with pytest.raises(ValueError, match="power=0"):
        Model(levels=True, power=0)
    with pytest.raises(ValueError, match="paper has no levels=True"):
        Model(levels=True, method="paper")
    with pytest.raises(ValueError, match="levels=True"):
        Model().fit(nf.LongitudinalProcess(np.eye(3), 1).simulate(rng=0)).between_subjects()
