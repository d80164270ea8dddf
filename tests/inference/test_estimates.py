import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import netfield as nf
from netfield.inference.estimates import Estimates, fdr_adjusted
from netfield.inference.sandwich import sandwich
from netfield.inference.summary import Summary
from netfield.inference.wald import wald_test

RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=(200, 2)) * [1, 1e6])
Y = RNG.random(200) < 0.4
PEER = sm.Logit(Y, X).fit(disp=0)
ESTIMATES = Estimates(("a", "b", "c"), PEER.params, PEER.cov_params())


def test_table_matches_statsmodels():
    expected = np.column_stack([PEER.params, PEER.bse, PEER.conf_int(0.1), PEER.pvalues])
    np.testing.assert_allclose(ESTIMATES.table(0.1), expected)


@pytest.mark.parametrize(
    "hypothesis",
    [
        [[1, -1, 0], [0, 0, 1]],
        [{"a": 1, "b": -1}, "c"],
        pd.DataFrame({"c": [0, 1], "a": [1, 0], "b": [-1, 0]}),
    ],
)
def test_wald_matches_statsmodels(hypothesis):
    found = wald_test(ESTIMATES, hypothesis, [0.1, 0])
    expected = PEER.wald_test((np.array([[1, -1, 0], [0, 0, 1]]), [0.1, 0]), scalar=True)
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_redundant_rows_do_not_count_and_contradictions_are_refused():
    found = wald_test(ESTIMATES, ["a", "b", {"a": 1, "b": 1}], 0)
    assert found.df == 2
    assert found.statistic == pytest.approx(wald_test(ESTIMATES, ["a", "b"], 0).statistic)
    with pytest.raises(ValueError, match="contradict"):
        wald_test(ESTIMATES, ["a", "a"], [0, 1])
    with pytest.raises(ValueError, match="No parameter is named 'z'"):
        wald_test(ESTIMATES, "z", 0)


def test_sandwich_matches_statsmodels():
    groups = np.arange(200) // 4
    options = {"groups": groups, "use_correction": False}
    peer = sm.Logit(Y, X).fit(disp=0, cov_type="cluster", cov_kwds=options)
    scores = peer.model.score_obs(peer.params).reshape(50, 4, 3).sum(axis=1)
    found = sandwich(-peer.model.hessian(peer.params), scores.T @ scores)
    np.testing.assert_allclose(found, peer.cov_params(), rtol=1e-6)


def test_fdr_leaves_missing_values_out():
    np.testing.assert_allclose(fdr_adjusted(np.array([0.04, np.nan, 0.01])), [0.04, np.nan, 0.02])


def test_html_escapes_every_name():
    table = pd.DataFrame({"<c>": ["<v>"]}, index=["<i>"])
    html = Summary("<t>", {"<k>": "<f>"}, {"<h>": table}, ["<n>"], ["<w>"])._repr_html_()
    assert all(f"&lt;{letter}&gt;" in html and f"<{letter}>" not in html for letter in "cvitkfhnw")


def test_a_model_names_the_container_that_it_takes():
    with pytest.raises(TypeError, match=r"takes a netfield\.Panel, not a DataFrame"):
        nf.AutologisticNetwork().fit(pd.DataFrame())
