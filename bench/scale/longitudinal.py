"""How the longitudinal fit grows with subjects and visits, and a path at 2,000 variables."""

import numpy as np

import netfield as nf
from bench.memory import capacity, growth
from bench.speed.longitudinal import path_input, sparse_graph


def fit(n_subjects, n_visits, rates="shared"):
    data = nf.designs.longitudinal_glasso(rates=rates).simulate(n_subjects, n_visits, rng=0)
    return lambda: nf.LongitudinalGlasso(rates=rates, penalty=0.1).fit(data)


def by_subjects(n_subjects):
    return fit(n_subjects, 10)


def by_subjects_with_own_rates(n_subjects):
    return fit(n_subjects, 10, "subject")


def by_visits(n_visits):
    return fit(10, n_visits)


def path(p):
    S, penalties = path_input(sparse_graph(p, np.random.default_rng(0)))
    return lambda: [each.precision for each in nf.kernels.glasso_path(S, penalties)]


def tables():
    yield growth("Longitudinal glasso, by subjects", by_subjects, 100)
    yield growth(
        "Longitudinal glasso with a rate each, by subjects", by_subjects_with_own_rates, 40
    )
    yield growth("Longitudinal glasso, by visits", by_visits, 100)
    yield capacity("`kernels.glasso_path`, 20 penalties, p = 2,000", path, 2000)
