"""Settings as other languages and type checkers see them."""

import dataclasses
import typing

import numpy as np
import pytest

import netfield as nf

MODELS = [
    nf.AutologisticNetwork(),
    nf.HiddenMarkovNetwork(),
    nf.LatentNetworkLogit(),
    nf.LatticeAutologistic(neighbors=nf.neighbors.cross(1, 1)),
    nf.LongitudinalGlasso(penalty="stars", subsamples=20),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def words(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return [word for word in typing.get_args(annotation) if isinstance(word, str)]
    return [word for part in typing.get_args(annotation) for word in words(part)]


@each_model
def test_a_count_may_be_a_whole_float(model):
    counts = {name: value for name, value in model.get_params().items() if type(value) is int}
    assert counts
    for name, value in counts.items():
        kept = getattr(model.replace(**{name: float(value)}), name)
        assert kept == value and type(kept) is int
        with pytest.raises(ValueError, match=name):
            model.replace(**{name: value + 0.5})


@each_model
def test_a_setting_that_takes_words_is_typed_with_those_words(model):
    for setting in dataclasses.fields(model):
        try:
            model.replace(**{setting.name: "misspelt"})
        except (ValueError, TypeError) as error:
            allowed = str(error).partition("must be one of")[2].partition("; got")[0]
        else:
            allowed = ""
        assert sorted(allowed.split("'")[1::2]) == sorted(words(setting.type)), setting.name


def autologistic(n):
    process, state = nf.designs.autologistic(), np.zeros(8)
    panel = process.simulate(n(100), n(4), rng=n(0))
    fit = nf.AutologisticNetwork(penalty=0).fit(panel, rng=n(0), n_jobs=n(2))
    return [
        fit.forecast(panel, steps=n(2), draws=n(50), rng=n(0)),
        process.forecast(state, steps=n(2), draws=n(50), rng=n(0)),
        process.transition(state, draws=n(50), rng=n(0)).top(n(3)),
    ]


def hidden_markov(n):
    process = nf.designs.hidden_markov()
    panel = process.simulate(n(3), n(4), rng=n(0))
    return [
        process.forecast(panel, steps=n(2), draws=n(20), rng=n(0)),
        process.posterior(panel, draws=n(20), rng=n(0)),
    ]


def lattice(n):
    process, sampling = nf.designs.lattice(n(1), side=n(8)), {"sampler": "gibbs", "sweeps": n(5)}
    field = process.simulate(n(6), initial=0.3, rng=n(0), max_sweeps=n(999))
    return [process.forecast(field, steps=n(2), draws=n(9), rng=n(0), **sampling)]


def longitudinal(n):
    process = nf.designs.longitudinal_glasso(n_variables=n(5), graph=n(1))
    return [process.simulate(n(3), n(4), rng=n(0)).to_frame()]


def study(n):
    return [nf.replicate(lambda rng: rng.random(), n(3), rng=n(7), n_jobs=n(1)).rng(n(2)).random()]


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("calls", [autologistic, hidden_markov, lattice, longitudinal, study])
def test_calls_give_the_same_with_whole_floats(calls):
    for with_floats, with_ints in zip(calls(float), calls(int), strict=True):
        np.testing.assert_array_equal(with_floats, with_ints)
