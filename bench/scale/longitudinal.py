"""How the longitudinal fit grows with subjects and visits, and a path at 2,000 variables."""

import numpy as np

import netfield as nf
from bench.memory import capacity, growth
from bench.speed.longitudinal import path_input, sparse_graph
from bench.studies.longitudinal_data import hide


def fit(n_subjects, n_visits, rates="shared"):
    data = nf.designs.longitudinal_glasso(rates=rates).simulate(n_subjects, n_visits, rng=0)
    return lambda: nf.LongitudinalGlasso(rates=rates, penalty=0.1).fit(data)


def by_subjects(n_subjects):
    return fit(n_subjects, 10)


def by_subjects_with_own_rates(n_subjects):
    return fit(n_subjects, 10, "subject")


def by_visits(n_visits):
    return fit(10, n_visits)


def censored(n_subjects, n_visits):
    process = nf.designs.longitudinal_glasso(n_variables=30)
    data = hide(process.simulate(n_subjects, n_visits, rng=0), np.random.default_rng(0), 0.3)
    return lambda: nf.LongitudinalGlasso(rates="variable", penalty=0.1).fit(data).edges()


def censored_by_subjects(n_subjects):
    return censored(n_subjects, 10)


def censored_by_visits(n_visits):
    return censored(10, n_visits)


def path(p):
    S, penalties = path_input(sparse_graph(p, np.random.default_rng(0)))
    return lambda: [each.precision for each in nf.kernels.glasso_path(S, penalties)]


def with_levels(n_visits):
    data = nf.designs.longitudinal_glasso(n_variables=30).simulate(40, n_visits, rng=0)
    return lambda: nf.LongitudinalGlasso(levels=True, factors=2, penalty=0.1).fit(data)


def tables():
    yield growth("Longitudinal glasso with levels and factors, by visits", with_levels, 50)
    yield growth("Longitudinal glasso, by subjects", by_subjects, 100)
    yield growth(
        "Longitudinal glasso with a rate each, by subjects", by_subjects_with_own_rates, 40
    )
    yield growth("Longitudinal glasso, by visits", by_visits, 100)
    work = "Longitudinal glasso with censored cells, a rate by variable and edge tests"
    yield growth(f"{work}, by subjects", censored_by_subjects, 50)
    yield growth(f"{work}, by visits", censored_by_visits, 50)
    yield capacity("`kernels.glasso_path`, 20 penalties, p = 2,000", path, 2000)
