"""Prediction, posterior susceptibility, ROC curves and simulation."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score, roc_curve

import netfield as nf
from netfield.latent.roc import compare_rankings
from oracles import latent as oracle


def test_predict_never_reads_the_outcome(fit, graph):
    for outcome in (1 - graph.outcome, None):
        assert fit.predict(graph.with_outcome(outcome)).equals(fit.predict())


def test_prediction_and_posterior_are_the_printed_ones(fit, graph):
    y, X, M = oracle.arrays(graph, ["x1", "x2"])
    theta = fit.params.to_numpy()
    np.testing.assert_allclose(fit.predict(), sum(oracle.joint(theta, np.ones_like(y), X, M, X)))
    swayed, alone = oracle.joint(theta, y, X, M, X)
    np.testing.assert_allclose(fit.posterior(), swayed / (swayed + alone))
    np.testing.assert_allclose(fit.posterior(graph.with_outcome(None)), expit(X @ theta[4:]))


@pytest.mark.parametrize(("aggregate", "felt"), [("sum", 2 * 1 + 3 * 4), ("mean", 14 / 5)])
def test_weighted_edges_act_from_source_to_target(aggregate, felt):
    arcs, x = [[0, 2, 0], [0, 0, 0], [0, 3, 0]], np.array([1.0, 2, 4])
    graph = nf.Graph(None, arcs, x, weighted=True, directed=True)
    process = nf.LatentNetworkProcess([-1, 0.5], 0.1, aggregate=aggregate)
    alone = -1 + 0.5 * x
    expected = (expit(alone) + expit(alone + 0.1 * 0.5 * np.array([0, felt, 0]))) / 2
    np.testing.assert_allclose(process.predict(graph), expected)


def test_simulated_outcomes_have_the_predicted_probabilities(graph):
    process, rng = nf.designs.latent_network(0.3), np.random.default_rng(0)
    chance = process.predict(graph).to_numpy()
    share = np.mean([process.simulate(graph, rng=rng).outcome for _ in range(100)], axis=0)
    z = (share - chance) / np.sqrt(chance * (1 - chance) / 100)
    assert abs(z.mean()) < 4 / np.sqrt(len(z))
    assert z.std() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::netfield.IdentificationWarning")
def test_categories_carry_over_to_a_new_graph(graph):
    frame = graph.covariates.assign(kind=lambda f: np.where(f["x1"] > 0, "b", "a"))
    model = nf.LatentNetworkLogit(covariates="kind + x2", susceptibility="I(x2 / 2)")
    fit = model.fit(nf.Graph(graph.outcome, graph.adjacency, frame))
    beta = fit.params
    lone = nf.Graph(None, [[0]], {"x2": [0.0], "kind": ["b"]})
    assert fit.predict(lone)[0] == pytest.approx(expit(beta["Intercept"] + beta["kind[T.b]"]))
    with pytest.raises(nf.DataError, match="not seen when fitting"):
        fit.predict(nf.Graph(None, [[0]], {"x2": [0.0], "kind": ["c"]}))


def test_auc_of_held_out_nodes_matches_scikit_learn(fit, graph):
    y, X = graph.outcome, graph.covariates
    plain = LogisticRegression(C=np.inf, tol=1e-10).fit(X, y).predict_proba(X)[:, 1]
    scored = np.arange(len(y)) % 2 == 0
    auc = fit.roc(graph.with_outcome(np.where(scored, y, np.nan))).auc
    assert auc["latent"] == pytest.approx(roc_auc_score(y[scored], fit.predict()[scored]))
    assert auc["logistic"] == pytest.approx(roc_auc_score(y[scored], plain[scored]))
    with pytest.raises(nf.DataError, match="both outcomes"):
        fit.roc(graph.with_outcome(None))


def test_tied_predictions_share_a_point(fit, graph):
    coarse = fit.predict().round(1).to_numpy()
    table = compare_rankings(graph.outcome, {"coarse": coarse}).table
    ours = table[["false_positive_rate", "true_positive_rate", "threshold"]].to_numpy().T
    np.testing.assert_allclose(ours, roc_curve(graph.outcome, coarse, drop_intermediate=False))


def test_plots_show_the_results(model, fit, graph):
    from matplotlib.figure import Figure

    first, second, third = Figure().subplots(1, 3)
    assert sum(bar.get_height() for bar in fit.plot(first).patches) == graph.n_nodes
    labels = fit.roc().plot(second).get_legend_handles_labels()[1]
    assert labels[0] == f"latent (AUC {fit.roc().auc['latent']:.3f})"
    test = model.test(graph, 50, 0)
    assert test.plot(third).lines[-1].get_xdata()[0] == test.statistic


def test_the_design_keeps_its_degree_at_any_size():
    for n_nodes in (2000, 5001):
        graph = nf.designs.latent_graph("I", n_nodes, rng=0)
        assert graph.n_nodes == n_nodes
        # Sum of size^2 * probability over the blocks, per node.
        assert 2 * graph.n_edges / n_nodes == pytest.approx(63_814 / 2000, rel=0.02)
