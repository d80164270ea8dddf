"""Small fits that use each feature which a file must keep, and what a user reads from a fit.

The samples in tests/release/fits predict these data. So add cases, but do not change their data.
"""

from functools import cache

import numpy as np
import pandas as pd

import netfield as nf
from oracles.tables import case

FORMULA = "bs(x, df=4, extrapolation='clip') + C(arm, contr.sum):scale(x):I(x > 0)"


def _plain(name, **settings):
    return case(name).model.replace(**settings), case(name).read(*case(name).tables)


def _dated():
    frame = case("autologistic").frame
    days = 30 * frame["visit"] + np.random.default_rng(0).integers(20, size=len(frame))
    frame["visit"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    model = case("autologistic").model.replace(covariates="poly(x, 2)", site_covariates="arm")
    return model, case("autologistic").read(frame)


def _labelled(name, **settings):
    frame = case(name).frame
    words = dict(enumerate(["first", "second", "third", "fourth", "fifth", "sixth"], 8))
    frame["visit"] = pd.Categorical(frame["visit"].map(words), list(words.values()), True)
    return case(name).model.replace(**settings), case(name).read(frame)


def _deaths():
    frame = case("hidden_markov").frame
    subject = np.arange(len(frame)) // 5
    frame = frame.assign(end=12.25 + subject % 4, died=subject % 3 == 0)
    model = case("hidden_markov").model.replace(
        recovery=True, time="continuous", false_positive={"knee": 0.03}
    )
    return model, case("hidden_markov").read(frame, end="end", died="died")


def _field(**settings):
    frame = case("lattice").frame
    frame["plot"] = np.where(frame["row"] < 6, "west", "east")
    field = case("lattice").read(frame.sample(frac=1, random_state=0), plot="plot")
    return case("lattice").model.replace(**settings), field


def _single_map():
    model, field = _plain("lattice", surface=True)
    return model, field.subset(times=[2004])


def _contacts():
    rng, names = np.random.default_rng(0), [f"farm {k}" for k in range(80)]
    nodes = pd.DataFrame({"farm": names, "month": rng.integers(1, 12, 80).astype(float)})
    nodes.loc[nodes["month"] > 6, "month"] = np.nan
    weights = rng.random((80, 80)) * (rng.random((80, 80)) < 0.05) * (1 - np.eye(80))
    graph = pd.DataFrame(weights, names, names).iloc[::-1, ::-1]
    model = nf.LatticeAutologistic(neighbors=None, past_neighbors=graph, absorbing=True)
    return model, nf.Field.from_onsets(nodes, site="farm", onset="month", end=6)


def _series(**settings):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(25, 7, 6)) @ (np.eye(6) + 0.6 * np.eye(6, k=3))
    values = values[:, 1:] + 0.5 * values[:, :-1] + rng.normal(size=(25, 1, 6))
    values = values.reshape(150, 6) + rng.normal(size=(150, 1))
    data = nf.Longitudinal(values, *np.divmod(np.arange(150), 6))
    return nf.LongitudinalGlasso(n_penalties=5, **settings), data


def _compositions():
    rng = np.random.default_rng(0)

    def ratios(stem, **options):
        counts = rng.poisson(np.exp(rng.normal(3, 1, (80, 6))))
        frame = pd.DataFrame(counts).add_prefix(stem)
        frame = frame.assign(id=np.arange(80) // 4, day=np.arange(80) % 4)
        data = nf.Longitudinal.from_wide(
            frame, subject="id", time="day", variables=frame.columns[:6]
        )
        return nf.microbiome.log_ratio(data, **options)

    return nf.LongitudinalGlasso(penalty=0.1), ratios("b").join(ratios("f", kind="clr"))


_ALONG, _ACROSS = nf.neighbors.cross(0, 1), nf.neighbors.cross(1, 0)
FEATURES = {
    "autologistic dates": _dated,
    "autologistic paper": lambda: _labelled("autologistic", method="paper", covariates="visit"),
    "autologistic lagged": lambda: _plain("autologistic", lagged=True, covariates=FORMULA),
    "hidden_markov deaths": _deaths,
    "hidden_markov subtypes": lambda: _plain("hidden_markov", subtypes=2, initial="pairs"),
    "hidden_markov frailty": lambda: _plain("hidden_markov", frailty=True, initial="constant"),
    "hidden_markov paper": lambda: _labelled("hidden_markov", method="paper"),
    "lattice classes": lambda: _field(
        neighbors={"along": _ALONG, "across": _ACROSS},
        past_neighbors=_ALONG,
        covariates="C(time) + plot + center(x)",
    ),
    "lattice surface": lambda: _field(surface=True),
    "lattice single map": _single_map,
    "lattice contacts": _contacts,
    "lattice graph": lambda: (nf.LatticeAutologistic(covariates="x + degree"), _plain("latent")[1]),
    "latent formula": lambda: _plain("latent", covariates="scale(x) + arm"),
    "latent paper": lambda: _plain("latent", method="paper", max_rounds=50, susceptibility=None),
    "glasso levels": lambda: _series(
        levels=True, factors=1, covariates="cr(time, df=3, constraints='center')"
    ),
    "glasso by subject": lambda: _series(rates="subject", subsamples=3),
    "glasso by variable": lambda: _series(rates="variable", nugget=True),
    "glasso compositions": _compositions,
    "glasso paper": lambda: _labelled("glasso", method="paper"),
}


@cache
def featured(name):
    """Return a fit and its data."""
    model, data = FEATURES[name]()
    return model.fit(data, rng=0), data


def results(fit, data):
    """Return what a fit tells without its own data, as tables by name."""
    found = {
        "params": fit.params,
        "covariance": fit.cov_params(),
        "intervals": fit.conf_int(0.1),
        "pvalues": fit.pvalues,
        "process": fit.process.params,
        "predict": fit.predict(data),
        "score": pd.Series([fit.score(data)]),
    }
    names = "path baselines initial_params monte_carlo_error maxima surface logistic precision"
    for name in [*names.split(), "loadings", "edges", "mean_table"]:
        if (value := getattr(fit, name, None)) is not None:
            found[name] = value() if name in ("edges", "mean_table") else value
    if "Between subjects" in fit.summary().facts:
        found["between_subjects"] = fit.between_subjects()
    if isinstance(data, nf.Panel):
        found["forecast"] = pd.Series(fit.forecast(data, steps=2).ravel())
    return {name: pd.DataFrame(table) for name, table in found.items()}
