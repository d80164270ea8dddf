"""A small clean table for each of the five models, with the call that reads and fits it.

Every table has a numeric covariate ``x`` and a categorical one ``arm``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import netfield as nf


@dataclass(frozen=True)
class Case:
    tables: tuple[pd.DataFrame, ...]
    read: Callable
    model: object
    outcomes: list

    @property
    def frame(self):
        return self.tables[0].copy()

    def fit(self, *tables, read=None, n_jobs=1, **settings):
        """Fit these tables in place of the first clean ones, with other options or settings."""
        data = self.read(*tables, *self.tables[len(tables) :], **(read or {}))
        return replace(self.model, **settings).fit(data, rng=0, n_jobs=n_jobs)


def _covariates(rng, rows):
    return {"x": rng.normal(size=rows).round(2), "arm": rng.choice(["contrôle", "traité"], rows)}


def _visits(rng, subjects, visits):
    # 007 and 7 are two subjects.
    names = ["007", *map(str, range(1, subjects))]
    return {
        "id": np.repeat(names, visits),
        "visit": np.tile(np.arange(8, 8 + visits), subjects),
        **_covariates(rng, subjects * visits),
    }


def _panel(rng, model):
    sites = ["wrist", "knee", "hip"]
    states = np.maximum.accumulate(rng.random((120, 5, 3)) < 0.25, axis=1).reshape(-1, 3)
    errors = 0.04 if isinstance(model, nf.HiddenMarkovNetwork) else 0
    states = (states ^ (rng.random(states.shape) < errors)).astype(float)
    states[[7, 33], [0, 2]] = np.nan
    frame = pd.DataFrame(_visits(rng, 120, 5) | dict(zip(sites, states.T, strict=True)))

    def read(table, sites=sites, **options):
        return nf.Panel.from_wide(table, subject="id", time="visit", sites=sites, **options)

    return Case((frame.astype(dict.fromkeys(sites, "Int64")),), read, model, sites)


def _field(rng, model):
    years = ["2004", "2005", "2006"]
    row, vine = np.divmod(np.arange(144), 12)
    states = (rng.random((3, 144)) < 0.35).astype(int)
    columns = {"row": row, "vine": vine, **_covariates(rng, 144)}
    frame = pd.DataFrame(columns | dict(zip(years, states, strict=True)))
    frame = frame.astype(dict.fromkeys(years, "Int64"))
    frame.loc[5, "2005"] = pd.NA

    def read(table, **options):
        return nf.Field.from_wide(table, coords=["row", "vine"], times=map(int, years), **options)

    return Case((frame,), read, model, years)


def _graph(rng, model):
    names = np.array(["007", *map(str, range(1, 400))])
    nodes = pd.DataFrame({"id": names, **_covariates(rng, 400)})
    source, target = np.nonzero(np.triu(rng.random((400, 400)) < 0.01, 1))
    x = nodes["x"].to_numpy()
    lent = np.bincount(source, x[target], 400) + np.bincount(target, x[source], 400)
    nodes["ill"] = pd.array(rng.random(400) < expit(x + lent * (rng.random(400) < 0.6)), "Int64")
    nodes.loc[5, "ill"] = pd.NA
    edges = pd.DataFrame({"source": names[source], "target": names[target]})

    def read(nodes, edges, **options):
        return nf.Graph.from_tables(nodes, edges, node="id", outcome="ill", **options)

    return Case((nodes, edges), read, model, ["ill"])


def _longitudinal(rng, model):
    taxa = ["a", "b", "c"]
    values = rng.normal(size=(15, 6, 3)) @ [[1, 0.7, 0], [0, 1, 0], [0, 0, 1]]
    for visit in range(1, 6):
        values[:, visit] = 0.6 * values[:, visit - 1] + 0.8 * values[:, visit]
    columns = dict(zip(taxa, values.reshape(-1, 3).T.round(4), strict=True))

    def read(table, sites=taxa):
        return nf.Longitudinal.from_wide(table, subject="id", time="visit", variables=sites)

    return Case((pd.DataFrame(_visits(rng, 15, 6) | columns),), read, model, taxa)


_CASES = {
    "autologistic": (_panel, "AutologisticNetwork", {"penalty": 0.01}),
    "hidden_markov": (_panel, "HiddenMarkovNetwork", {"penalty": 0.01}),
    "lattice": (_field, "LatticeAutologistic", {}),
    "latent": (_graph, "LatentNetworkLogit", {"susceptibility": "1"}),
    "glasso": (_longitudinal, "LongitudinalGlasso", {"penalty": 0.05}),
}
MODELS = list(_CASES)


@cache
def case(name):
    build, model, settings = _CASES[name]
    return build(np.random.default_rng(0), getattr(nf, model)(covariates="x + arm", **settings))


def numbers(fit):
    """Return all that a fit estimates, as one vector."""
    return np.concatenate([fit.params, fit.bse, np.ravel(getattr(fit, "precision", []))])
