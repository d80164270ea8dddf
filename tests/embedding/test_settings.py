"""Settings as other languages and type checkers see them."""

import dataclasses
import typing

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
