"""Remedies become settings and text together, and only ever move a model one way."""

import pytest

import netfield as nf
from netfield.formulas.editing import edited
from netfield.inference.advice import AddTerms, Adviser, Remedy, with_remedy


def answered(model, *remedies):
    adviser = Adviser(model)
    return [adviser.answer(remedy) for remedy in remedies], adviser.advice


def test_the_first_option_that_is_not_in_use_is_advised():
    remedy = Remedy({"frailty": True}, {"tolerance": 0.5}, otherwise="Pray.")
    model, texts = nf.HiddenMarkovNetwork(), []
    for _ in range(3):
        (text,), advice = answered(model, remedy)
        model, texts = model.replace(**advice), [*texts, text]
    assert texts == ["Fit with frailty=True.", "Fit with tolerance=0.5.", "Pray."]
    assert advice == {}


def test_advice_never_goes_back_and_skips_what_the_model_refuses():
    remedy = Remedy({"frailty": False}, {"tolerance": 0.01}, {"error_rates": "shared"})
    assert answered(nf.HiddenMarkovNetwork(frailty=True, error_rates="site"), remedy)[1] == {}
    assert answered(nf.HiddenMarkovNetwork(method="paper"), Remedy({"frailty": True}))[1] == {}


def test_two_doubts_add_their_terms_to_one_formula():
    first, second = (Remedy({"covariates": AddTerms([t], ["x"])}) for t in ("time", "C(ward)"))
    texts, advice = answered(nf.HiddenMarkovNetwork(covariates=["x"]), first, second, first)
    assert advice == {"covariates": "x + time + C(ward)"}
    assert texts[0] == "Fit with covariates='x + time'."
    assert texts[1] == texts[2] == "Fit with covariates='x + time + C(ward)'."


def test_a_warning_keeps_its_class_and_gains_its_remedy_once():
    adviser = Adviser(nf.HiddenMarkovNetwork())
    doubt = with_remedy(nf.MisfitWarning("Subjects differ."), Remedy({"frailty": True}))
    (warning,) = adviser.completed(adviser.completed([doubt]))
    assert type(warning) is nf.MisfitWarning
    assert str(warning) == "Subjects differ. Fit with frailty=True."


@pytest.mark.parametrize(
    ("formula", "columns", "drop", "expected"),
    [
        (None, [], [], "C(t)"),
        ("1", [], [], "C(t)"),
        ("x + C( t )", ["x", "t"], [], None),
        ("dose (mg)", ["dose (mg)"], [], "`dose (mg)` + C(t)"),
        (["a b", "class", 7], ["a b", "class", 7], [], "`a b` + `class` + `7` + C(t)"),
        ("x * t + I(t**2)", ["x", "t"], ["t"], "x + x:t + C(t)"),
        ("log(`a b`) + bs(Q('r r'), df=3)", ["a b", "r r"], ["r r"], "log(`a b`) + C(t)"),
        ("log(`a b`) + x", ["a b", "x"], ["a b"], "x + C(t)"),
    ],
)
def test_a_formula_gains_and_loses_terms(formula, columns, drop, expected):
    assert edited(formula, columns, ["C(t)"], drop) == expected
