"""The autologistic network by subjects and visits, and on the full panel of policy adoptions."""

import warnings

import netfield as nf
from bench.harness import data_dir
from bench.memory import capacity, growth


def by_subjects(n_subjects):
    process = nf.designs.autologistic()
    return lambda: nf.AutologisticNetwork().fit(process.simulate(n_subjects, rng=0), rng=0)


def by_visits(n_visits):
    """Onsets are slowed in proportion, so that the added visits are at risk too."""
    design = nf.designs.autologistic()
    process = nf.AutologisticProcess([-2.0 - 2.3 * (n_visits > 7)], design.eta0, design.eta1)
    return lambda: nf.AutologisticNetwork().fit(process.simulate(500, n_visits, rng=0), rng=0)


def assessed(n_subjects):
    model, panel = nf.AutologisticNetwork(), nf.designs.autologistic().simulate(n_subjects, rng=0)
    fit = model.fit(panel, rng=0)
    return lambda: (fit.check(draws=39, rng=0), nf.cross_validate(model, panel, rng=0))


def policies():
    def analyze():
        warnings.simplefilter("ignore", nf.NetfieldWarning)
        table = data_dir() / "policy_adoptions.csv"
        panel = nf.Panel.from_onsets(table, subject="policy", site="state", onset="year")
        fit = nf.AutologisticNetwork().fit(panel, rng=0)
        forecast = fit.penalized.forecast(panel.sites == "California", steps=3, rng=0)
        assert fit.converged and len(fit.edges()) == 50 * 49 and forecast.notna().all(axis=None)

    return analyze


def tables():
    yield growth("Autologistic network, by subjects", by_subjects, 500)
    yield growth("Autologistic network, by visits", by_visits, 7)
    yield growth("Autologistic network: `check` and `cross_validate`, by subjects", assessed, 500)
    if data_dir():
        work = "Autologistic network, 728 policies in 50 states: CV, edges and a forecast"
        yield capacity(work, policies)
