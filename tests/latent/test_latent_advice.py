"""Following the latent model's advice ends, fits without an error, and mends what drew it."""

import numpy as np
import pytest
from scipy.special import expit

import netfield as nf

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

Model = nf.LatentNetworkLogit
DEGREE = "center(degree) + center(sqrt(degree))"


def popular(**more):
    """The outcome rises with degree, and the neighbors are random."""
    rng, activity = np.random.default_rng(0), np.array([2, 6, 18])
    chance = np.outer(activity, activity) / (300 * activity.sum())
    adjacency, x = nf.kernels.block_model([300] * 3, chance, rng), rng.normal(2, 1, (900, 2))
    degree = adjacency.sum(axis=1)
    outcome = rng.random(900) < expit(0.1 * (degree - 8) + (x - 2) @ [0.5, 0.3])
    columns = {"x1": x[:, 0], "x 2": x[:, 1], "kind": rng.choice(["a", "b"], 900), "ties": degree}
    return nf.Graph(outcome, adjacency, columns | more)


def follow(model, ask):
    for _ in range(5):
        result = ask(model)
        if not result.advice:
            return model, result
        assert all(getattr(model, name) != value for name, value in result.advice.items())
        model = model.replace(**result.advice)
    pytest.fail("The advice did not end.")


@pytest.mark.parametrize(
    ("covariates", "advised"),
    [
        (["x1", "x 2"], "center(x1) + center(`x 2`)"),
        ("x1 + kind", "center(x1) + kind"),
        ("x1 + exp(`x 2` / 4)", "center(x1) + center(exp(`x 2` / 4))"),
    ],
)
def test_degree_is_told_from_influence(covariates, advised):
    graph, start = popular(), Model(covariates=covariates)
    first = start.test(graph, 199, rng=0)
    assert first.pvalue <= 0.05 and repr(first.advice["covariates"]) in str(first.warnings[0])
    model, test = follow(start, lambda model: model.test(graph, 199, rng=0))
    assert model.covariates == f"{advised} + {DEGREE}"
    assert test.pvalue > 0.05 and not test.warnings
    assert follow(start, lambda model: model.fit(graph))[0].covariates == model.covariates


def test_a_column_named_degree_is_not_taken_for_the_graphs():
    graph = popular(degree=np.resize(["BA", "MA"], 900))
    assert Model(covariates="x1").test(graph, 199, rng=0).advice == {"covariates": "center(x1)"}


def follow_the_check(model, graph):
    return follow(model, lambda model: model.fit(graph).check(draws=99, rng=0))


@pytest.mark.parametrize("start", [Model(susceptibility="1"), nf.LatticeAutologistic()])
def test_the_check_adds_degree(start):
    model, check = follow_the_check(start.replace(covariates="center(x1)"), popular())
    assert DEGREE in model.covariates and check.passed


def test_degree_does_not_pass_for_agreement_in_the_lattice_model():
    start = nf.LatticeAutologistic(covariates="center(x1)")
    first = start.fit(popular())
    assert first.pvalues["spatial"] < 1e-20 and "degree may explain" in str(first.warnings)
    model, fit = follow(start, lambda model: model.fit(popular()))
    assert DEGREE in model.covariates and fit.pvalues["spatial"] > 0.05 and not fit.warnings


@pytest.mark.parametrize("kind", [Model, nf.LatticeAutologistic])
def test_the_check_adds_curves(kind):
    graph = popular()
    x = graph.covariates["x1"] - 2
    curved = graph.with_outcome(np.random.default_rng(0).random(900) < expit(x**2 + x - 1))
    model, check = follow_the_check(kind(covariates="center(x1)"), curved)
    assert "center(x1 ** 2)" in model.covariates and check.passed


def test_the_published_em_gives_way(graph):
    start = Model(covariates="x1 + x2", method="paper", max_rounds=2)
    model, fit = follow(start, lambda model: model.fit(graph))
    assert model.method == "corrected" and fit.converged


def test_runaway_susceptibility_gets_its_penalty(graph):
    x = graph.covariates["x1"].to_numpy()
    logit = x + 0.5 * (x > 0) * (graph.adjacency @ x)
    data = graph.with_outcome(np.random.default_rng(0).random(len(x)) < expit(logit))
    fit = Model(covariates="x1", susceptibility="I(x1 > 0)", prior_sd=None).fit(data)
    assert not fit.converged and fit.advice == {"prior_sd": 2.5}
    assert Model(covariates="x1", susceptibility="I(x1 > 0)", **fit.advice).fit(data).converged
