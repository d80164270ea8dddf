"""Data that cannot support a fit get a message that names the variable, from all five models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netfield as nf
from oracles.tables import MODELS, case

each_model = pytest.mark.parametrize("name", MODELS)
each_binary_model = pytest.mark.parametrize("name", [m for m in MODELS if m != "glasso"])


def complaint(name, frame, **settings):
    """Return what a fit says of the data: its error, or its warnings, which it must repeat."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nf.NetfieldWarning)
        try:
            fit = case(name).fit(frame, **settings)
        except nf.DataError as error:
            return str(error)
    said = " ".join(str(warning.message) for warning in caught)
    summary = " ".join(str(fit.summary()).split())
    assert all(str(warning.message).split()[-1] in summary for warning in caught)
    if fit.params.isna().any() or fit.bse.isna().any():
        assert said, "NaN left silently"
    assert fit.converged != any(w.category is nf.ConvergenceWarning for w in caught)
    return said


@each_model
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda f: 3.5, "'bad' is constant"),
        (lambda f: 1 - 2 * f.x, "'bad' is collinear with 'x'"),
        (lambda f: (f.x**2).mask(f.index % 7 == 1, np.inf), "'bad' has 'inf' in "),
        (lambda f: (f.x**2).mask(f.index % 7 == 1), "'bad' is missing"),
    ],
    ids=["constant", "collinear", "infinite", "missing"],
)
def test_unusable_covariates(name, bad, message):
    with pytest.raises(nf.DataError, match=message):
        case(name).fit(case(name).frame.assign(bad=bad), covariates="x + bad")


@each_model
@pytest.mark.parametrize("method", ["corrected", "paper"])
@pytest.mark.parametrize("value", [0, 1])
def test_an_outcome_with_one_value(name, method, value):
    frame = case(name).frame.assign(**dict.fromkeys(case(name).outcomes, value))
    with pytest.raises(nf.DataError, match=r"(?i)\b(no|every|all|constant|same)\b"):
        case(name).fit(frame, method=method)


@pytest.mark.parametrize("name", ["autologistic", "hidden_markov", "glasso"])
def test_one_site_or_variable_that_never_changes(name):
    site = case(name).outcomes[1]
    assert site in complaint(name, case(name).frame.assign(**{site: 0}))


@each_binary_model
@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_a_covariate_that_separates(name, method):
    frame = case(name).frame
    group = frame["id"].astype(int) % 5 == 0 if "visit" in frame else frame.index % 5 == 0
    frame.loc[group, case(name).outcomes] = 0
    frame["immune"] = group
    assert "immune" in complaint(name, frame, covariates="x + immune", method=method)


@pytest.mark.parametrize("name", ["autologistic", "hidden_markov", "glasso"])
def test_fewer_subjects_than_folds(name):
    frame = case(name).frame
    with pytest.raises(nf.DataError, match=r"10 folds, and there are 5\. Lower folds="):
        case(name).fit(frame[frame["id"].astype(int) < 6], penalty="cv", covariates=None)


@pytest.mark.parametrize(
    ("name", "words"), [("autologistic", "fold"), ("hidden_markov", "say next to nothing")]
)
def test_a_rare_class_that_vanishes_from_a_fold(name, words):
    frame = case(name).frame.assign(wrist=0, knee=0, hip=0)
    frame.loc[2:4, ["wrist", "knee", "hip"]] = 1
    assert words in complaint(name, frame, penalty="cv", covariates=None)


@each_binary_model
def test_a_category_unseen_at_fit_time(name):
    example = case(name)
    fit, new = example.fit(), {"x": 0.0, "arm": "placebo"}
    data = example.read(example.frame.assign(**new), *example.tables[1:])
    use = {
        "autologistic": lambda: fit.process.transition([0, 1, 0], covariates=new),
        "hidden_markov": lambda: fit.states(data),
        "lattice": lambda: fit.process.forecast(data, rng=0),
        "latent": lambda: fit.predict(data),
    }
    with pytest.raises(nf.DataError, match=r"'placebo'.*not seen when fitting"):
        use[name]()


def test_a_category_of_subjects_unseen_at_fit_time():
    frame = case("glasso").frame
    frame["side"] = np.where(frame["id"].astype(int) % 2, "left", "right")
    process = case("glasso").fit(frame, rate_covariates="side").process
    with pytest.raises(nf.DataError, match=r"'both'.*not seen when fitting"):
        process.simulate(2, covariates={"side": ["left", "both"]}, rng=0)


@each_model
def test_covariates_on_wild_scales(name):
    # Neighbors lend their covariates as they are, so a shift would change the latent model.
    shift = 0 if name == "latent" else 20_000
    frame = case(name).frame
    seconds, tiny = (frame.x + shift) * 86_400, 1e-12 * frame.x**2
    plain = case(name).fit(frame.assign(z=frame.x**2), covariates="x + z")
    wild = case(name).fit(frame.assign(x=seconds, z=tiny), covariates="x + z")
    assert wild.converged
    kept = plain.params.index[~plain.params.index.str.match(r"Intercept|baseline\[")]
    scale = pd.Series({"x": 86_400, "z": 1e-12}).reindex(kept, fill_value=1)
    assert_allclose(wild.params[kept] * scale, plain.params[kept], rtol=1e-4, atol=1e-6)
    assert_allclose(wild.bse[kept] * scale, plain.bse[kept], rtol=1e-4)


def test_an_iteration_cut_short_is_not_called_converged():
    with pytest.warns(nf.NetfieldWarning) as caught:
        fit = case("latent").fit(method="paper", max_rounds=1)
    assert not fit.converged
    assert nf.ConvergenceWarning in [warning.category for warning in caught]
