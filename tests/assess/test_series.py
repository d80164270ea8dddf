"""Periods of the same subjects, blocks of a single series, and scores on different scales."""

import numpy as np
import pytest

import netfield as nf

Model = nf.LongitudinalGlasso
pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")


def treated(link=0.0, shift=0.0, rng=0, period=None):
    data = nf.LongitudinalProcess(np.eye(5), 0.7).simulate(30, 12, rng=rng)
    after = data.time >= 6
    values = data.values + shift * after[:, None]
    values[:, 1] += link * after * data.values[:, 0]
    period = np.where(after, "post", "before") if period is None else period
    return nf.Longitudinal(values, data.subject, data.time, covariates={"period": period})


@pytest.mark.parametrize("covariates", [None, "C(time)"])
def test_a_link_that_a_treatment_makes_is_found_beside_its_shift_of_all_means(covariates):
    data = treated(link=0.8, shift=5)
    result = nf.compare(Model(covariates=covariates), data, "period", 0, permutations=39)
    named = result.edges().query("fdr <= 0.05")
    assert result.pvalue == 0.025 and named[["source", "target"]].to_numpy().tolist() == [[0, 1]]
    assert named["lower"].item() < 0.8 / np.hypot(1, 0.8) < named["upper"].item()
    assert result.fits["post"].summary().facts["Samples"] == 180
    assert "each subject's periods" in str(result.summary())


def test_periods_that_differ_only_in_their_means_seldom_differ():
    pvalues = [
        nf.compare(Model(), treated(shift=5, rng=k), "period", k, permutations=19).pvalue
        for k in range(30)
    ]
    # A p-value that stops at the first permutation to reach the data has the mean 0.64.
    assert np.mean(np.less_equal(pvalues, 0.05)) < 0.15 and 0.45 < np.mean(pvalues) < 0.85


def test_every_sample_needs_its_period():
    period = np.where(np.arange(360) == 13, np.nan, np.arange(360) % 12 // 6)
    with pytest.raises(nf.DataError, match="missing in subject 1"):
        nf.compare(Model(), treated(period=period), "period")


@pytest.mark.parametrize("zeros", ["auto", "replace"])
def test_a_taxon_that_one_group_lacks_is_not_tested(zeros):
    rng, rows = np.random.default_rng(0), np.arange(200)
    reads = rng.poisson(100 * rng.lognormal(size=(200, 8)))
    reads[:100, 0] = 0
    data = nf.microbiome.log_ratio(nf.Longitudinal(reads, rows // 5, rows % 5), kind="clr")
    edges = nf.compare(Model(zeros=zeros), data, np.arange(40) // 20, 0, permutations=19).edges()
    assert edges["pvalue"].isna().equals(edges["source"] == 0)


def test_a_single_series_holds_out_blocks_of_time():
    precision = np.array([[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]])
    data = nf.LongitudinalProcess(precision, 0.5).simulate(1, 600, rng=0)
    row = nf.cross_validate(Model(), data, rng=0).iloc[0]
    assert row["gain"] == pytest.approx(-np.log(1 - 0.36) / 6, abs=3 * row["gain_se"])
    assert row["gain_se"] < 0.02 and 0 < Model().fit(data).score() - row["score"] < 0.02


def test_scores_on_different_scales_are_not_ranked():
    rows, reads = np.arange(100), np.random.default_rng(0).poisson(3, size=(100, 8))
    counts = nf.Longitudinal(reads, rows // 5, rows % 5)
    replaced, plain = Model(zeros="replace"), Model(compositional=False)
    for kind, models in (("alr", (Model(), replaced)), ("clr", (replaced, plain))):
        with pytest.raises(ValueError, match="different scales"):
            nf.cross_validate(dict(enumerate(models)), nf.microbiome.log_ratio(counts, kind=kind))
    assert len(nf.cross_validate({"a": replaced, "b": plain}, nf.microbiome.log_ratio(counts))) == 3
