"""The default estimator against a slow one, and on the data that broke the paper's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import netfield as nf
from netfield.autologistic.variance import widen_for_rare_counts
from oracles.autologistic import Stacked

ETA0 = np.array([[0, 1.2, 0], [1.2, 0, 0], [0, 0, 0]])
ETA1 = np.array([[0, 0, 1.0], [0, 0, 0.5], [1.0, 0.5, 0]])
X, Z = np.random.default_rng(0).normal(size=(2, 150, 5))
BETA = {"Intercept": -1.6, "x": 0.4, "z": [0.8, 0.0, -0.5]}
PROCESS = nf.AutologisticProcess(BETA, ETA0, ETA1, baselines=[-0.5, 0.0, 0.5])
STATES = PROCESS.simulate(150, 5, covariates={"x": X, "z": Z}, rng=0).states
TIMES = np.array([0, 2, 4, 7, 8])
NONE = np.empty((150, 5, 0))

quiet = pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")


def independent(rates, subjects, times, seed):
    """Sites with exponential onsets, seen at (subjects, visits) times."""
    rng = np.random.default_rng(seed)
    onsets = rng.exponential(size=(subjects, 1, len(rates))) / rates
    times = np.broadcast_to(times, (subjects, np.shape(times)[-1]))
    table = pd.DataFrame((onsets <= times[..., None] + 0.5).reshape(-1, len(rates)) * 1)
    return table.assign(id=np.repeat(np.arange(subjects), times.shape[1]), t=times.ravel())


def panel_of(table):
    sites = [name for name in table if isinstance(name, int)]
    return nf.Panel.from_wide(table, subject="id", time="t", sites=sites)


def found(fit):
    return int((fit.edges()["fdr"] < 0.05).sum())


@quiet
@pytest.mark.parametrize(
    ("settings", "times"),
    [
        ({"covariates": "x", "site_covariates": "z"}, TIMES),
        ({"covariates": "x", "baselines": "shared"}, TIMES),
        ({"lagged": True}, np.arange(5)),
    ],
)
def test_estimates_and_variances_match_the_slow_estimator(settings, times, monkeypatch):
    monkeypatch.setattr("netfield.autologistic.misfit._GAP_LEVEL", 0.0)  # the times are made up
    panel = nf.Panel(STATES, {"x": X, "z": Z}, times=times)
    fit = nf.AutologisticNetwork(**settings).fit(panel, rng=0)
    gaps = np.diff(times, prepend=0) / np.median(np.diff(times))
    used = (STATES[:, :-1] == 0).any(axis=2)
    center = [values[:, 1:][used].mean() for values in (X, Z)]
    one = "baselines" in settings
    slow = Stacked(
        STATES,
        X[..., None] - center[0] if "covariates" in settings else NONE,
        Z[..., None] - center[1] if "site_covariates" in settings else NONE,
        np.broadcast_to(gaps, X.shape),
        one_baseline=one,
        lagged="lagged" in settings,
    )
    theta, split = slow.solve(np.zeros(slow.size)), 1 if one else 3
    np.testing.assert_allclose(fit.params[1:], theta[split:], atol=5e-4)
    baselines = theta[:split] - fit.params.get("x", 0) * center[0]
    baselines = baselines - np.array([fit.params.get(f"z[{j}]", 0) for j in range(3)]) * center[1]
    np.testing.assert_allclose(fit.baselines["estimate"], baselines, atol=5e-4)
    assert fit.params["Intercept"] == pytest.approx(baselines.mean(), abs=5e-4)
    pd.testing.assert_series_equal(fit.process.params, fit.params)

    sandwich, model = (matrix[split:, split:] for matrix in slow.covariances(theta))
    floor = np.maximum(np.diag(sandwich), np.diag(model) * (1 + slow.is_eta0[split:]))
    covariance = fit.cov_params().to_numpy()[1:, 1:]
    between = ~np.eye(len(floor), dtype=bool)
    np.testing.assert_allclose(covariance[between], sandwich[between], atol=2e-4)
    plain = (theta[split:] < 1.9 * np.sqrt(floor)) | (np.arange(split, slow.size) < slow.free)
    np.testing.assert_allclose(np.diag(covariance)[plain], floor[plain], rtol=5e-3)
    assert np.all(np.diag(covariance) > 0.995 * floor) and np.all(np.diag(covariance) < 1.5 * floor)


def test_two_sites_alone_give_the_log_odds_ratio_with_half_added_to_each_cell():
    cells = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [60, 12, 9, 1], axis=0)
    panel = nf.Panel(np.stack([0 * cells, cells], axis=1))
    with pytest.warns(nf.NotEstimableWarning, match=r"estimable: eta1\[0,1\]\."):
        fit = nf.AutologisticNetwork(penalty=0.01).fit(panel)
    counts = np.array([60, 12, 9, 1]) + 0.5
    assert fit.params["eta0[0,1]"] == pytest.approx(np.log(counts) @ [1, -1, -1, 1], abs=0.1)
    assert fit.bse["eta0[0,1]"] == pytest.approx(np.sqrt(np.sum(1 / counts)), rel=0.05)


@pytest.mark.parametrize("table", [[2, 6, 6, 385], [1, 4, 4, 1000], [6, 20, 20, 400]])
def test_a_rare_joint_count_gets_about_the_exact_mid_p_value(table):
    cells = np.array(table) + 0.5
    effect, variance = np.log(cells) @ [1, -1, -1, 1], np.sum(1 / cells)
    law = stats.hypergeom(sum(table), table[0] + table[1], table[0] + table[2])
    exact = law.sf(table[0]) + law.pmf(table[0]) / 2
    wide = widen_for_rare_counts(np.array([effect]), np.array([variance]), np.array(table[:1]))
    assert stats.norm.sf(effect / np.sqrt(variance)) < exact / 4
    assert exact / 2 < stats.norm.sf(effect / np.sqrt(wide[0])) < exact * 2


@quiet
def test_the_lasso_is_at_its_own_centering_and_forecasts_the_observed_onsets(monkeypatch):
    monkeypatch.setattr("netfield.autologistic.misfit._GAP_LEVEL", 0.0)
    panel = nf.Panel(STATES, {"x": X, "z": Z}, times=TIMES)
    fit = nf.AutologisticNetwork(covariates="x", site_covariates="z", penalty=0.004).fit(panel)
    lasso, gaps = fit.penalized, np.broadcast_to(np.diff(TIMES, prepend=0) / 2, X.shape)
    slow = Stacked(STATES, X[..., None], Z[..., None], gaps)
    theta = np.r_[lasso.beta[0] + lasso.baselines, lasso.params[1:]]
    matrix, offset = slow.design(theta)
    slope = matrix.T @ (slow.y - expit(matrix @ theta + offset)) / len(slow.y)
    effects, kept = slope[slow.free :], theta[slow.free :]
    assert 0 < np.count_nonzero(kept) < len(kept)
    np.testing.assert_allclose(slope[: slow.free], 0, atol=2e-4)  # the pseudo-count's share
    np.testing.assert_allclose(effects[kept != 0], 0.004 * np.sign(kept[kept != 0]), atol=2e-4)
    assert np.all(np.abs(effects[kept == 0]) < 0.004)
    risk = fit.predict().to_numpy().reshape(STATES.shape)[:, 1:][STATES[:, :-1] == 0]
    assert risk.sum() == pytest.approx(slow.y.sum(), rel=0.02)


def test_unequal_rates_make_no_network_unless_the_baseline_is_shared_which_warns():
    panel = panel_of(independent(np.geomspace(0.01, 0.3, 5), 2000, np.arange(5), 0))
    with pytest.warns(nf.BoundaryWarning):
        fit = nf.AutologisticNetwork(penalty="bic").fit(panel)
    truth = logit(1 - np.exp(-np.geomspace(0.01, 0.3, 5)))
    assert found(fit) == 0 and np.all(
        abs(fit.baselines["estimate"] - truth) < 3 * fit.baselines["se"]
    )
    for settings in ({"baselines": "shared"}, {"method": "paper"}):
        with pytest.warns(nf.MisfitWarning) as caught:
            assert found(nf.AutologisticNetwork(penalty=1e-4, **settings).fit(panel)) > 5
        assert "baselines='site'" in str(caught[0].message)
    assert (
        found(nf.AutologisticNetwork(penalty=1e-4, method="paper", baselines="site").fit(panel))
        == 0
    )


def test_uneven_gaps_make_no_network_in_any_unit_or_spelling():
    table = independent(np.full(4, 0.08), 3000, [0, 1, 3, 12], 1)
    model = nf.AutologisticNetwork(penalty=1e-3)
    fit = model.fit(panel_of(table))
    assert found(fit) == 0 and fit.summary().facts["Typical gap"] == "2 (from 1 to 9)"
    assert fit.params["Intercept"] == pytest.approx(logit(1 - np.exp(-0.16)), abs=0.06)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * table["t"], "D")
    for times in ("Month " + table["t"].astype(str), table["t"] / 12, dates):
        np.testing.assert_allclose(model.fit(panel_of(table.assign(t=times))).params, fit.params)
    longer = fit.process.transition([0, 0, 0, 0], {"gap": 9}).marginals
    np.testing.assert_allclose(longer, 1 - np.exp(-0.72), atol=0.03)


@quiet
def test_the_papers_warning_about_gaps_has_remedies_that_work():
    table = independent(np.full(4, 0.04), 3000, [0, 1, 2, 8], 2).assign(x=np.arange(12000) // 4 % 2)
    with pytest.warns(nf.DataWarning, match=r"between 1 and 6 apart.*method='corrected'"):
        paper = nf.AutologisticNetwork(covariates="x", method="paper", penalty=1e-4)
        assert found(paper.fit(panel_of(table))) > 3
    for method in ("paper", "corrected"):
        model = nf.AutologisticNetwork(covariates="x + log(gap)", method=method, penalty=1e-4)
        fit = model.fit(panel_of(table))
        assert found(fit) == 0 and fit.params["log(gap)"] == pytest.approx(1.06, abs=0.08)
    own = table.assign(wait=np.log(7 * table.groupby("id")["t"].diff()))
    fit_own = nf.AutologisticNetwork(covariates="x + wait", penalty=1e-4).fit(panel_of(own))
    assert fit_own.params["wait"] == pytest.approx(fit.params["log(gap)"], abs=1e-4)


@quiet
def test_skipped_visits_as_blank_rows_change_nothing_even_with_a_covariate():
    table = independent(np.full(3, 0.15), 400, np.arange(6), 3).assign(x=np.arange(2400) // 6 % 2)
    skipped = (np.random.default_rng(3).random(2400) < 0.25) & (table["t"] > 0)
    blank = table.astype(float).mask(np.outer(skipped, ~table.columns.isin(["id", "t"])))
    model = nf.AutologisticNetwork(covariates="x", penalty=0.01)
    expected = model.fit(panel_of(table[~skipped]))
    pd.testing.assert_series_equal(model.fit(panel_of(blank)).params, expected.params)
    with pytest.warns(nf.DataWarning, match="left out"):
        paper = nf.AutologisticNetwork(covariates="x", penalty=0.01, method="paper")
        assert paper.fit(panel_of(blank)).converged


def test_a_column_named_gap_is_an_ordinary_covariate():
    table = independent(np.full(3, 0.1), 500, [0, 1, 3, 9], 4)
    values = np.random.default_rng(4).normal(size=len(table))
    named, other = (
        nf.AutologisticNetwork(covariates=name, penalty=0.01).fit(
            panel_of(table.assign(**{name: values}))
        )
        for name in ("gap", "anion")
    )
    np.testing.assert_allclose(named.params, other.params)


def test_gaps_that_do_not_matter_get_a_power_which_is_a_hidden_covariate():
    table = independent(np.full(4, 0.1), 1500, np.arange(5), 5)
    rng = np.random.default_rng(5)
    table["t"] = rng.gamma(2.0, size=(1500, 5)).cumsum(axis=1).ravel()
    panel = panel_of(table.assign(x=rng.normal(size=7500), z=rng.normal(size=7500)))
    fit, stated = (
        nf.AutologisticNetwork(covariates=shared, site_covariates="z", penalty=1e-4).fit(panel)
        for shared in ("x", "x + log(gap)")
    )
    assert found(fit) == 0 and abs(stated.params["log(gap)"]) < 0.1
    assert (
        fit.summary().facts["Power of the gap"].startswith(f"{stated.params['log(gap)']:.2f} (se")
    )
    np.testing.assert_allclose(fit.params[1:], stated.params.drop("log(gap)")[1:], atol=1e-4)
    np.testing.assert_allclose(fit.bse[1:], stated.bse.drop("log(gap)")[1:], rtol=0.01)
    np.testing.assert_allclose(fit.predict(), stated.predict(), atol=1e-5)
    future = {"gap": [1, 9]}
    np.testing.assert_allclose(
        fit.forecast(panel, 2, future), stated.forecast(panel, 2, future), atol=1e-5
    )


def test_a_rising_hazard_is_noticed_and_the_remedy_works():
    table = independent(np.full(4, 0.02), 1500, np.cumsum(1.5 ** np.arange(6)), 6)
    panel = panel_of(table.assign(t=np.tile(np.arange(6), 1500)))
    with pytest.warns(nf.MisfitWarning, match="rises with 't'.*Fit with covariates='t'"):
        assert found(nf.AutologisticNetwork(penalty=0.01).fit(panel)) > 0
    assert found(nf.AutologisticNetwork(covariates="t", penalty=0.01).fit(panel)) == 0


@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_subjects_who_differ_are_noticed_until_a_covariate_tells_them_apart(method):
    speed = {"speed": np.random.default_rng(7).normal(size=500)}
    process = nf.AutologisticProcess({"Intercept": -2.5, "speed": 1.0}, *np.zeros((2, 8, 8)))
    panel = process.simulate(500, 7, initial=0.1, covariates=speed, rng=7)
    with pytest.warns(nf.MisfitWarning, match=r"HiddenMarkovNetwork\(frailty=True\)"):
        nf.AutologisticNetwork(penalty=1e-3, method=method).fit(panel)
    assert (
        found(nf.AutologisticNetwork(covariates="speed", penalty=1e-3, method=method).fit(panel))
        == 0
    )


def test_effects_by_site_are_named_recovered_and_free_of_units():
    sex = np.where(np.arange(1500) % 2, "male", "female")
    age = np.random.default_rng(8).normal(60, 10, 1500) + 5 * (sex == "male")
    beta = {"Intercept": -3.0, "age": 0.02, "male": {"c": 0.0, "a": 1.0, "b": -0.7}}
    truth = nf.AutologisticProcess(beta, ETA0, ETA1, sites=list("abc"))
    states = truth.simulate(1500, 5, covariates={"age": age, "male": sex == "male"}, rng=8).states
    model = nf.AutologisticNetwork(covariates="age", site_covariates="sex")
    fit = model.fit(nf.Panel(states, {"age": age, "sex": sex}, sites=list("abc")), rng=0)
    assert fit.params.index[1:5].tolist() == ["age", *(f"sex[T.male][{site}]" for site in "abc")]
    assert np.all(np.abs(fit.params.to_numpy() - truth.params.to_numpy()) < 3 * fit.bse)
    moved = model.fit(nf.Panel(states, {"age": 1e6 + 365 * age, "sex": sex}), rng=0)
    np.testing.assert_allclose(moved.params[2:], fit.params[2:], atol=1e-6)
    np.testing.assert_allclose(moved.bse[2:], fit.bse[2:], atol=1e-6)
    risk = fit.process.transition([0, 0, 0], {"age": 60, "sex": "male"}).marginals
    known = truth.transition([0, 0, 0], {"age": 60, "male": 1}).marginals
    np.testing.assert_allclose(risk, known, atol=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": "x", "site_covariates": "x + z"}, "'x' is in both"),
        ({"covariates": "x", "site_covariates": "I(2 * x)"}, "collinear"),
        ({"baselines": "shared", "site_covariates": "z"}, "needs a baseline for each"),
        ({"baselines": "each"}, "baselines must be one of"),
    ],
)
def test_settings_that_clash_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        nf.AutologisticNetwork(**settings).fit(nf.Panel(STATES, {"x": X, "z": Z}))


def test_the_lassos_doubts_are_raised_by_fit_and_held_in_the_result(monkeypatch):
    panel = nf.designs.autologistic().simulate(200, 5, rng=0)  # whose effects are beyond doubt
    monkeypatch.setattr("netfield.autologistic.estimation._SETTLED", 0.0)  # the lasso's rule only
    with pytest.warns(nf.ConvergenceWarning, match="lasso did not settle") as caught:
        fit = nf.AutologisticNetwork().fit(panel, rng=1)
    assert [str(each.message) for each in caught] == [str(each) for each in fit.warnings]
    assert not fit.converged
    monkeypatch.setattr("netfield.autologistic.model.solve_lasso", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert " ".join(fit.summary().as_text().split()).count("lasso did not settle") == 1
        assert fit.penalty > 0 and fit.edges()["penalized"].any()


def test_refits_for_a_permutation_test_give_the_same_effects_without_the_lasso(monkeypatch):
    panel, model = nf.designs.autologistic().simulate(200, 5, rng=0), nf.AutologisticNetwork()
    whole = model.fit(panel, rng=0)
    monkeypatch.setattr("netfield.autologistic.model.solve_lasso", None)
    quick = model._for_parts(panel, True).fit(panel, rng=0)
    pd.testing.assert_frame_equal(quick._pairs(), whole._pairs(), check_exact=True)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("subjects", [25, 300])
def test_the_ways_of_large_fits_give_the_estimates_of_small_ones(subjects, monkeypatch):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.integers(1, 4, (subjects, 5)), axis=1)
    table = independent(np.array([0.02, 0.05, 0.1, 0.1, 0.2]), subjects, times, seed=2)
    panel = panel_of(table.assign(x=rng.normal(size=len(table))))
    model = nf.AutologisticNetwork(covariates="x", penalty=0.01)
    plain = model.fit(panel)
    monkeypatch.setattr("netfield.autologistic.estimation._COSTLY", 0)
    monkeypatch.setattr("netfield.autologistic.centering._SHARED_ROWS", 10)
    monkeypatch.setattr("netfield.autologistic.centering._CACHED_CELLS", 1)
    large = model.fit(panel)
    assert large.converged
    assert not large.params.equals(plain.params)
    assert (np.abs(large.params - plain.params) < 2e-3 * plain.bse).all()
    np.testing.assert_allclose(large.bse, plain.bse, rtol=2e-3)
