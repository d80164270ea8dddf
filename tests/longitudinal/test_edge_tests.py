"""The tests of the pairs and of the mean, against textbooks and on data that break the model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netfield as nf
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso


def null_pvalues(values, visits=10, **settings):
    rows = np.arange(len(values))
    data = nf.Longitudinal(values, rows // visits, rows % visits)
    return Model(**settings).fit(data).edges(all_pairs=True)["pvalue"]


def test_with_every_neighbor_screened_in_the_test_is_fishers():
    truth = np.eye(3) + 0.5 - 0.5 * np.eye(3) * [1, 0.9, 1.1]
    data = nf.LongitudinalProcess(np.linalg.inv(truth + 1), 0.3).simulate(1, 400, rng=0)
    fit = Model(penalty=0.01).fit(data)
    lines = np.maximum(data.time[:, None] - np.quantile(data.time, np.arange(5) / 5), 0)
    residuals = oracle.whiten(data, fit.tau, design=np.column_stack([np.ones(400), lines]))[0]
    inverse, edges = np.linalg.inv(residuals.T @ residuals), fit.edges(alpha=0.1)
    sample = -inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    np.testing.assert_allclose(edges.debiased, sample[edges.source, edges.target], atol=1e-6)
    error = edges.se / (1 - edges.debiased**2)
    assert np.all((error > 0.999 / np.sqrt(392)) & (error < 1.15 / np.sqrt(392)))
    upper = np.tanh(np.arctanh(edges.debiased) + stats.t.ppf(0.95, 400) * error)
    np.testing.assert_allclose(edges.upper, upper, atol=1e-6)


def test_the_table_of_all_pairs_extends_that_of_the_selected(draw):
    data = draw(20)
    fit = Model(subsamples=3).fit(data, rng=0)
    selected, every = fit.edges(), fit.edges(all_pairs=True)
    pd.testing.assert_frame_equal(every.head(len(selected)), selected)
    assert len(every) == 15 and not every.estimate[len(selected) :].any()
    np.testing.assert_allclose(every.fdr, stats.false_discovery_control(every.pvalue))
    other = Model(penalty=0.9).fit(data).edges(all_pairs=True).merge(every, on=["source", "target"])
    np.testing.assert_allclose(other.pvalue_x, other.pvalue_y)
    passed = (selected.fdr <= 0.05).sum()
    assert 0 < passed < len(selected) == fit.to_networkx().number_of_edges()
    assert fit.to_networkx(fdr=0.05).number_of_edges() == passed
    assert fit.to_networkx(fdr=0.05, top=2).number_of_edges() == 2
    assert len(fit.summary().tables["Edges at FDR 0.05"]) == passed


def test_intervals_cover_and_few_reported_edges_are_false_on_the_papers_design():
    process = nf.designs.longitudinal_glasso()
    scale = process.precision.diagonal() ** -0.5
    tables = [
        Model().fit(process.simulate(20, rng=seed)).edges(all_pairs=True) for seed in range(4)
    ]
    pairs = pd.concat(tables)
    truth = (-process.precision * np.outer(scale, scale))[pairs.source, pairs.target]
    covered = (pairs.lower < truth) & (truth < pairs.upper)
    assert 0.94 < covered[truth == 0].mean() < 0.975 and covered[truth != 0].mean() > 0.92
    assert (
        np.mean(truth[pairs.fdr <= 0.05] == 0)
        < 0.07
        < 0.4
        < np.mean(truth[pairs.estimate != 0] == 0)
    )


@pytest.mark.parametrize("fault", ["tails", "levels", "course", "outlier"])
@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_independent_variables_stay_apart_where_the_model_is_wrong(fault):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 30))
    if fault == "tails":
        values /= np.sqrt(rng.chisquare(4, (600, 1)))
    elif fault == "levels":  # half of the variables keep their subjects' levels
        values[:, :15] += 3 * np.repeat(rng.normal(size=(60, 15)), 10, axis=0)
    elif fault == "course":
        values += 4 * np.outer(np.tile(0.5 ** np.arange(10), 60), rng.normal(size=30))
    else:
        values[17, :10] += 40
    pvalues = null_pvalues(values)
    assert np.mean(pvalues < 0.05) < 0.08 and pvalues.min() > 0.005 / len(pvalues)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_copies_of_a_variable_and_more_variables_than_samples_give_finite_tests():
    values = np.random.default_rng(0).normal(size=(12, 40))
    values[:, 1] = values[:, 0]
    pvalues = null_pvalues(values, 4)
    assert np.isfinite(pvalues).all() and pvalues[0] < 1e-3


def test_the_means_errors_are_those_of_generalized_least_squares(draw):
    data = draw(1, 200, mean={"time": 0.01})
    fit = Model(covariates="time", penalty=0.1).fit(data)
    design = np.column_stack([np.ones(len(data.time)), data.time])
    residuals, coef, _ = oracle.whiten(data, fit.tau, design=design)
    gram = design.T @ np.linalg.solve(oracle.correlation(data.time, fit.tau), design)
    left = len(design) - 2
    errors = np.sqrt(np.outer(np.linalg.inv(gram).diagonal(), np.sum(residuals**2, axis=0) / left))
    table = fit.mean_table(alpha=0.1)
    np.testing.assert_allclose(table.se.unstack(), errors)
    np.testing.assert_allclose(table.upper.unstack(), coef + stats.t.ppf(0.95, left) * errors)
    np.testing.assert_allclose(table.pvalue.unstack(), 2 * stats.t.sf(abs(coef / errors), left))


@pytest.mark.parametrize("compositional", [False, True])
@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_the_means_intervals_cover_where_subjects_keep_their_levels(compositional):
    rng, rows, covered = np.random.default_rng(0), np.arange(300), []
    for _ in range(12):
        values = rng.normal(size=(300, 25)) + np.repeat(rng.normal(size=(30, 25)), 10, axis=0)
        data = nf.Longitudinal(values, rows // 10, rows % 10, covariates={"arm": rows // 150})
        if compositional:
            counts = data.to_frame().assign(**{f"x{j}": np.exp(values[:, j]) for j in range(25)})
            names = [f"x{j}" for j in range(25)]
            data = nf.Longitudinal.from_wide(
                counts, subject="subject", time="time", variables=names
            )
            data = nf.microbiome.log_ratio(data, kind="clr")
        table = Model(covariates="arm", penalty=1).fit(data).mean_table().loc["arm"]
        covered += list((table.lower < 0) & (table.upper > 0))
    assert 0.91 < np.mean(covered) < 0.985
