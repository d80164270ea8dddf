"""The choice of the network, its invariances, its reports, and dead ends."""

import pickle

import numpy as np
import pandas as pd
import pytest

import netfield as nf
from netfield.longitudinal import search
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso


@pytest.mark.parametrize("settings", [{}, {"rates": "subject"}, {"power": 2, "nugget": True}])
def test_units_and_row_order_leave_the_network_unchanged(draw, settings):
    data, units = draw(20), np.geomspace(1e-6, 1e6, 6)
    rows = np.random.default_rng(0).permutation(len(data.time))
    other = nf.Longitudinal(
        (data.values + 9)[rows] * units, data.subject[rows], 1.7e9 + 86400 * data.time[rows]
    )
    one, two = Model(**settings).fit(data), Model(**settings).fit(other)
    pd.testing.assert_frame_equal(one.edges().iloc[:, :3], two.edges().iloc[:, :3], atol=1e-5)
    np.testing.assert_allclose(two.tau * 86400.0 ** settings.get("power", 1), one.tau, rtol=1e-4)
    np.testing.assert_allclose(two.precision * np.outer(units, units), one.precision, atol=1e-4)


@pytest.mark.parametrize(
    ("rule", "method"),
    [
        ("ebic", "corrected"),
        ("bic", "corrected"),
        ("cv", "corrected"),
        ("cv-1se", "corrected"),
        ("cv-1se", "paper"),
    ],
)
def test_each_rule_finds_the_chain(draw, rule, method):
    fit = Model(penalty=rule, method=method, n_penalties=12, folds=4).fit(draw(30, 10), rng=0)
    assert fit.converged and fit.path["n_edges"][0] == 0
    strongest = fit.edges().head(5)
    assert set(zip(strongest.source, strongest.target, strict=True)) == {
        (j, j + 1) for j in range(5)
    }
    assert np.all(strongest.estimate < 0)


def test_ebic_is_the_papers_formula(draw):
    data = draw(20)
    fit = Model().fit(data)
    path, mean = fit.path, fit.mean.to_numpy()
    for row, precision in list(zip(path.itertuples(), fit.precision_path(), strict=True))[::9]:
        price = np.count_nonzero(np.triu(precision, 1)) * (np.log(len(data.time)) + np.log(6) / 2)
        loglik = oracle.log_likelihood(data, mean, precision, fit.tau)
        assert row.ebic == pytest.approx(price - 2 * loglik)
    assert fit.penalty == path.penalty[path.ebic.idxmin()]


def test_cross_validation_holds_out_whole_subjects(draw):
    data, fixed = draw(5, 12), {"tau_bounds": (0.3, 0.3)}
    path = Model(penalty="cv", folds=5, **fixed).fit(data, rng=0).path
    total = 0.0
    for rows in oracle.by_subject(data):
        rest = (np.delete(np.asarray(x), rows, 0) for x in (data.values, data.subject, data.time))
        train = Model(penalty=path.penalty[10], **fixed).fit(nf.Longitudinal(*rest))
        residuals = data.values[rows] - train.mean.to_numpy()
        total -= oracle.subject_log_likelihood(residuals, data.time[rows], train.precision, 0.3)
    assert path.cv[10] == pytest.approx(total / len(data.time))


def test_stars_reports_stability_and_ignores_n_jobs():
    process = nf.designs.longitudinal_glasso(n_variables=25)
    data, model = process.simulate(30, rng=0), Model(penalty="stars", refit=True)
    fit, threaded = model.fit(data, rng=0), model.fit(data, rng=0, n_jobs=2)
    pd.testing.assert_frame_equal(fit.edges(), threaded.edges(), check_exact=True)
    chosen = fit.path.index[fit.path.penalty == fit.penalty][0]
    assert fit.path.instability[chosen] <= 0.05 < fit.path.instability[chosen + 1]
    edges = fit.edges()
    is_true = process.precision[edges.source, edges.target] != 0
    assert edges.stability[is_true].mean() > edges.stability[~is_true].mean()
    assert edges.stability[0] == 1


def test_a_variable_that_only_one_subject_has_does_not_break_a_fold(draw):
    data = draw()
    values = np.column_stack([data.values, np.where(data.subject == 3, data.time**2, 0)])
    fit = Model(penalty="cv", folds=4).fit(nf.Longitudinal(values, data.subject, data.time), rng=0)
    assert np.isfinite(fit.path.to_numpy()).all()


def test_a_refit_matches_the_covariance_on_its_edges(draw):
    data = draw(20)
    lasso, refit = Model(penalty=0.2).fit(data), Model(penalty=0.2, refit=True).fit(data)
    kept, residuals = lasso.precision.to_numpy() != 0, oracle.whiten(data, lasso.tau)[0]
    assert np.array_equal(refit.precision != 0, kept) and not kept.all()
    S = residuals.T @ residuals / len(residuals)
    np.testing.assert_allclose(np.linalg.inv(refit.precision)[kept], S[kept], atol=1e-5)
    given = Model(penalty=0, network=lasso.edges()).fit(data)
    np.testing.assert_allclose(given.precision, refit.precision, atol=1e-5)


def test_a_choice_at_an_end_of_the_path_warns(draw):
    with pytest.warns(nf.BoundaryWarning, match="smallest penalty"):
        fit = Model(min_ratio=0.7).fit(draw(30))
    assert "smallest penalty" in str(fit.summary())
    with pytest.warns(nf.BoundaryWarning, match="largest penalty"):
        assert Model(ebic_gamma=100).fit(draw()).edges().empty


def test_repeated_times_need_a_nugget_or_power_zero_or_averaging(draw):
    data = draw(20, nugget=0.3)
    time = np.floor(data.time)
    kept = nf.Longitudinal(data.values, data.subject, time)
    row = np.flatnonzero((np.diff(time) == 0) & (np.diff(data.subject) == 0))[0]
    with pytest.raises(nf.DataError, match=f"subject {data.subject[row]} at time {time[row]:g}"):
        Model().fit(kept)
    for power, nugget in ((1, True), (0, False)):
        fit = Model(power=power, nugget=nugget, penalty=0.1).fit(kept)
        estimates = fit.mean.to_numpy(), fit.precision, fit.tau, power, fit.nugget
        assert fit.loglik == pytest.approx(oracle.log_likelihood(kept, *estimates))
    averaged = nf.Longitudinal(data.values, data.subject, time, duplicates="mean")
    assert Model(penalty=0.1).fit(averaged).converged


def test_subjects_with_one_sample_get_the_mean_rate(draw):
    data = draw(40, 2, rates="subject")
    fit = Model(rates="subject", penalty=0.1).fit(data)
    single = data.subject.value_counts().loc[lambda counts: counts == 1].index
    assert len(single) > 5
    np.testing.assert_allclose(fit.tau[single], np.exp(fit.params.iloc[0]), rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: t.assign(c=2.5), {}, "'c' is constant"),
        (lambda t: t.assign(c=t.subject % 3), {}, "'c' never changes within a subject"),
        (lambda t: t.assign(c=2 * t.time), {"covariates": "time"}, "'c' is explained wholly"),
        (lambda t: t.assign(subject=range(len(t))), {}, "No subject has samples at two times"),
        (lambda t: t, {"rate_covariates": "time"}, "'time' changes within a subject"),
        (lambda t: t[t.subject < 4], {"penalty": "cv"}, "10 folds, and there are 4"),
        (lambda t: t[t.subject < 2], {"penalty": "stars"}, "at least 3 subjects"),
        (lambda t: t.assign(c=t.a + t.b), {"penalty": 0}, "larger penalty"),
        (lambda t: t.assign(c=t.a + t.b), {"penalty": 1e-4, "refit": True}, "refit=False"),
    ],
)
def test_dead_ends_are_named(draw, change, settings, message):
    table = change(draw(variables=list("abcdef")).to_frame())
    with pytest.raises(nf.DataError, match=message):
        Model(**settings).fit(nf.Longitudinal.from_wide(table, subject="subject", time="time"))


def test_a_fit_pickles_reports_and_simulates(draw):
    names = ["a<b", "$c$", "d;[e]", "f", "g", "h"]
    data = draw(30, variables=names, covariates={"sex": ["F", "M"] * 15})
    fit = pickle.loads(pickle.dumps(Model(rate_covariates="sex", covariates="time").fit(data)))
    assert list(fit.params.index) == ["log_tau[Intercept]", "log_tau[sex[T.M]]"]
    pd.testing.assert_series_equal(fit.process.params, fit.params)
    first = fit.edges().iloc[0]
    assert fit.partial_correlations.loc[first.source, first.target] == pytest.approx(first.estimate)
    assert fit.to_networkx().edges[first.source, first.target]["estimate"] == first.estimate
    assert "a&lt;b" in fit.summary().as_html()
    again = fit.process.simulate(2, covariates={"sex": "M"}, rng=0)
    assert list(again.variables) == names and len(again.time) == 20


@pytest.mark.parametrize("kind", ["network", "communities", "heatmap", "path"])
def test_plots_render(draw, kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = Model().fit(draw(30)).plot(kind=kind)
    ax.figure.canvas.draw()
    assert ax.has_data()
    pyplot.close(ax.figure)


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_the_infant_data_fit_under_all_three_rate_models(data_dir):
    table = pd.read_csv(data_dir / "infant_gut_logratio.csv")
    taxa = list(table.columns[2:])
    table["entry"] = table.groupby("subject")["age"].transform("min")
    data = nf.Longitudinal.from_wide(table, subject="subject", time="age", variables=taxa)
    shared = Model().fit(data)
    deviances = [oracle.restricted_deviance(data, shared.tau * step) for step in (0.99, 1, 1.01)]
    assert np.argmin(deviances) == 1
    for fit in (Model(rates="subject").fit(data), Model(rate_covariates="entry").fit(data)):
        assert fit.converged and np.isfinite(fit.bse).all()
        assert fit.tau.min() < shared.tau < fit.tau.max()
        assert (
            np.corrcoef(
                fit.edges().merge(shared.edges(), on=["source", "target"]).filter(like="estimate").T
            )[0, 1]
            > 0.9
        )


@pytest.mark.parametrize(("factors", "noise"), [(0, 1), (1, 2), (4, 2), (1, 0.5)])
@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_a_path_that_stops_early_chooses_as_the_whole_one(factors, noise):
    rng, rows = np.random.default_rng(factors), np.arange(100)
    values = rng.normal(size=(100, factors)) @ rng.normal(size=(factors, 100))
    data = nf.Longitudinal(values + noise * rng.normal(size=(100, 100)), rows // 5, rows % 5)
    fit = Model().fit(data)
    assert len(fit.path) == len(fit.precision_path()) == 30
    if noise < 1:  # the criterion climbs for long before it falls
        assert np.all(np.diff(fit.path.ebic[:6]) > 0) and fit.path.ebic.idxmin() > 20
    else:
        assert len(fit._choice.solved) < 27
    assert fit.penalty == fit.path.penalty[fit.path.ebic.idxmin()]


@pytest.mark.parametrize(("factors", "noise"), [(0, 1), (1, 2), (4, 2), (1, 0.5)])
@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_rough_solutions_choose_as_the_whole_path_whatever_n_jobs_is(factors, noise, monkeypatch):
    monkeypatch.setattr(search, "_ROUGH_SEARCH_SIZE", 100)
    monkeypatch.setattr(search, "_TWO_SOLVER_SIZE", 100)
    rng, rows = np.random.default_rng(factors), np.arange(200)
    values = rng.normal(size=(200, factors)) @ rng.normal(size=(factors, 110))
    data = nf.Longitudinal(values + noise * rng.normal(size=(200, 110)), rows // 5, rows % 5)
    fit, threaded = (Model().fit(data, n_jobs=n) for n in (1, 2))
    assert len(fit._choice.solved) < 8 and fit.precision.equals(threaded.precision)
    assert fit.penalty == fit.path.penalty[fit.path.ebic.idxmin()]
    np.testing.assert_allclose(
        fit.precision, Model(penalty=fit.penalty).fit(data).precision, atol=1e-5
    )


def test_the_bar_counts_penalties(draw, capsys):
    Model(n_penalties=17).fit(draw(), progress=True)
    assert "/17" in capsys.readouterr().err


def test_labels_that_state_times_are_not_equal_steps():
    months = np.array([0, 3, 12, 24])
    data = nf.LongitudinalProcess(np.eye(3), 0.1).simulate(30, times=months, rng=0)
    labelled = nf.Longitudinal(data.values, data.subject, [f"Month {t:g}" for t in data.time])
    fit = Model(penalty=0.1).fit(labelled)
    assert fit.tau == Model(penalty=0.1).fit(data).tau and not fit.warnings
    ranks = nf.Longitudinal(data.values, data.subject, np.tile(range(4), 30))
    with pytest.warns(nf.DataWarning, match="count as equally spaced"):
        paper = Model(penalty=0.1, method="paper").fit(labelled)
    assert paper.score() == Model(penalty=0.1, method="paper").fit(ranks).score()
