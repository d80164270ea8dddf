"""Designs equal formulaic's, carry over to new data, and name what is wrong with a covariate."""

import io
import pickle
import re
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netfield as nf
from netfield.formulas.broadcast import in_label_order
from netfield.formulas.design import build_design
from netfield.formulas.recipe import known_coefficients


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "a": rng.normal(size=40),
            "b": rng.uniform(1, 2, 40),
            "arm": rng.choice(["x", "y", "z"], 40),
            "dose": rng.choice([2, 10], 40),
            "age (y)": rng.uniform(20, 50, 40),
        }
    )


@pytest.mark.parametrize(
    "formula",
    [
        *["1", "a + b", "a + arm + C(dose)", "`age (y)` + a", "a * arm", "np.log(b) + I(a**2)"],
        *["center(a) + poly(b, 2)", "bs(`age (y)`, df=4)", "C(dose, contr.treatment(base=10))"],
        *["C(`age (y)` // 10)", "Q('age (y)'):arm", "C(dose, levels=[10, 2]) + dose:a", "2:a"],
        *["C(dose / 4, contr.treatment(base=2.5))", "C(arm, Sum)", "dose.astype(float)", "~ a + 1"],
        "C(np.where(a > 0, 1, 2)) * b",
    ],
)
def test_formulas_agree_with_formulaic_on_old_and_new_data(frame, formula):
    expected = formulaic.model_matrix(formula, frame)
    design = build_design(formula, frame)
    assert design.names == tuple(expected.columns)
    assert_allclose(design.matrix, expected)
    recipe = pickle.loads(pickle.dumps(design.recipe))
    for new in (frame[:2], pl.from_pandas(frame[:2]), frame[:2].to_dict("list")):
        assert_allclose(recipe.apply(new), expected[:2])
    assert_allclose(recipe.apply(frame.iloc[3]), expected[3:4])


def test_names_alone_import_no_formula_library():
    code = (
        "import sys; from netfield.formulas.design import build_design;"
        "data = {'a': [1, 2, 4], 'b': [0, 1, 0]};"
        "build_design(['a', 'b'], data); build_design('a', data);"
        "assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["1 / 0", "exit()", "k__A;g__[B]", "a\"`'", "{0}", "<b>", "a:b"])
def test_names_are_never_evaluated(frame, name):
    frame[name] = np.arange(40)
    for covariates in ([name], name):
        design = build_design(covariates, frame)
        assert design.names == ("Intercept", name)
        assert_array_equal(design.matrix[:, 1], np.arange(40))
    assert build_design("a * b", frame).names == ("Intercept", "a", "b", "a:b")


@pytest.mark.parametrize(
    ("change", "covariates", "message"),
    [
        (lambda f: f.a * 0 + 1e9, "a + c", "'c' is constant"),
        (lambda f: "same", "a + c", "'c' is constant"),
        (lambda f: 2 * f.a - f.dose + 1, "a + b + dose + c", "'c' is collinear with 'a', 'dose',"),
        (lambda f: f.arm == "y", "arm + c", r"'c' is collinear with 'arm\[T.y\]'"),
        (lambda f: f.a.where(f.index != 7), "c", "'c' is missing in row 7"),
        (lambda f: f.arm.where(f.index != 7), "a * c", "'c' is missing in row 7"),
        (lambda f: f.a.where(f.index != 7, np.inf), ["c"], "'c' has 'inf' in row 7"),
        (lambda f: f.index, "np.log(c)", r"'np.log\(c\)' is -inf in row 0"),
        (lambda f: [*map(str, range(39)), "3o"], "c", r"'3o' in row 39.*C\(c\)"),
        (lambda f: f.dose.astype(str) + "%", "c", "not a number"),
        (lambda f: ["1/2/2020", "1/3/2020"] * 20, "c", "date_format="),
        (lambda f: f.index, "a + C(c)", "only 40 rows"),
        (lambda f: 0, "a + agee", "no column 'agee'"),
        (lambda f: 0, "a * agee", "no column 'agee'"),
        (lambda f: 0, "np.where(a > 0, 'up', 'down')", "cannot be evaluated"),
        (lambda f: 0, "b ~ a", "right side"),
        (lambda f: 0, "a - 1", "intercept"),
        (lambda f: 0, "a + (", "not a formula"),
        (lambda f: 0, "nothing(a)", "cannot be evaluated"),
        (lambda f: 0, ["a", "a"], "named 'a'"),
    ],
)
def test_dead_ends_name_the_covariate(frame, change, covariates, message):
    with pytest.raises(nf.DataError, match=message):
        build_design(covariates, frame.assign(c=change(frame)))


def test_a_doubtful_number_in_a_file_stays_doubtful():
    table = nf.read_table(io.StringIO("x;y\n1.234;0,5\n2.500;1\n3.100;2\n"))
    with pytest.raises(nf.DataError, match="decimal="):
        build_design("x", table.covariates())


def test_categories_that_differ_in_case():
    columns = {"gene": ["AA", "Aa", "AA", "bb"]}
    with pytest.warns(nf.DataWarning, match="'Aa' as 'AA'"):
        assert build_design("gene", columns).matrix[:, 1].tolist() == [0, 0, 0, 1]
    exact = nf.read_table(columns, match_case=True).covariates()
    assert build_design("gene", exact).names == ("Intercept", "gene[T.Aa]", "gene[T.bb]")


@pytest.mark.parametrize(
    ("formula", "new"), [("arm", "w"), ("a * arm", "w"), ("C(dose)", "99"), ("C(dose // 3)", "33")]
)
def test_a_category_unseen_at_fit_time_is_named(frame, formula, new):
    with pytest.raises(nf.DataError, match=f"{new}.*not seen when fitting"):
        build_design(formula, frame).recipe.apply({"a": 0, "arm": "w", "dose": 99})


def test_standardizing_conditions_wild_scales_and_maps_back(frame):
    wild = {"seconds": 1.6e9 + 1e4 * frame.a, "tiny": 1e-200 * frame.b, "huge": 1e200 * frame.dose}
    matrix, transform = build_design(list(wild), wild).standardized()
    assert_allclose(matrix.T @ matrix / 40, np.eye(4), atol=1e-9)
    outcome = 2 + 3 * frame.a - frame.b + 0.5 * frame.dose
    beta = transform @ np.linalg.lstsq(matrix, outcome, rcond=None)[0]
    assert_allclose(beta, [2 - 3 * 1.6e5, 3e-4, -1e200, 0.5e-200], rtol=1e-8)


def test_covariances_map_back(frame):
    design = build_design("a + b + arm", frame)
    matrix, transform = design.standardized()
    covariance = transform @ np.linalg.inv(matrix.T @ matrix) @ transform.T
    assert_allclose(covariance, np.linalg.inv(design.matrix.T @ design.matrix))


def test_dates_count_in_days():
    dates = {"when": pd.to_datetime(["1970-01-02", "1970-01-12"])}
    design = build_design("when", dates)
    assert design.matrix[:, 1].tolist() == [1, 11]
    assert design.recipe.apply({"when": "1970-02-01"}).tolist() == [[1, 31]]


def test_known_coefficients_take_mappings_frames_and_arrays():
    expected = [[1, 5, 0], [1, 5, 1], [1, 5, 2]]
    beta, named = known_coefficients({"age": 2, "month": 3, "Intercept": 1})
    plain = known_coefficients([1, 2, 3])[1]
    assert beta.tolist() == [1, 2, 3]
    mapping = {"age": 5, "month": [0, 1, 2]}
    for recipe in (named, plain):
        for data in (mapping, pd.DataFrame(mapping), np.array(expected)[:, 1:]):
            assert recipe.apply(data).tolist() == expected
        assert recipe.apply(mapping, (2, 3)).tolist() == [expected, expected]
        assert recipe.apply([5, 0], 2).tolist() == [expected[0]] * 2
        for data, shape in [(None, 3), ({"age": 1}, 3), (mapping, 4), (np.ones((3, 3)), 3)]:
            with pytest.raises(nf.DataError, match=r"covariates|month"):
                recipe.apply(data, shape)
    assert named.apply({"month": 2, "age": 5}).tolist() == [expected[2]]


def test_a_single_variable_needs_no_last_axis():
    recipe = known_coefficients([0, 1])[1]
    assert recipe.apply([4, 5]).tolist() == recipe.apply([[4], [5]], 2).tolist() == [[1, 4], [1, 5]]
    assert recipe.apply([[4], [5]], (2, 2))[..., 1].tolist() == [[4, 4], [5, 5]]
    assert known_coefficients(-1)[1].apply(None, (2, 3)).shape == (2, 3, 1)


@pytest.mark.parametrize(
    "formula", ["I(x - x.mean())", "I(x / np.std(x))", "I(x - x.min())", "I(x - x[0])"]
)
def test_a_term_that_depends_on_other_rows_is_refused(formula):
    frame = pd.DataFrame({"x": [1.0, 5.0, 1.0, 2.0, 9.0, 1.0]})
    with pytest.raises(nf.DataError, match=r"other rows.*center\(x\)"):
        build_design(formula, frame)
    assert build_design("np.clip(x, 2, 6)", frame).matrix[:, 1].tolist() == [2, 5, 2, 2, 6, 2]


@pytest.mark.parametrize("names", [("CD4+", "CD4-"), ("a b", "a_b"), ("scale", "center")])
def test_each_term_keeps_its_own_state(frame, names):
    one, other = (name if name.isidentifier() else f"`{name}`" for name in names)
    data = pd.DataFrame(dict(zip(names, [800 + 200 * frame.a, frame.b], strict=True)))
    design = build_design(f"scale({one}) + scale({other})", data)
    expected = ((data - data.mean()) / data.std()).to_numpy()
    assert design.names == ("Intercept", f"scale({one})", f"scale({other})")
    assert_allclose(design.matrix[:, 1:], expected)
    assert_allclose(design.recipe.apply(data[:3])[:, 1:], expected[:3])


@pytest.mark.parametrize(
    ("formula", "names", "expected"),
    [
        ("exp10(x)", ["exp10(x)"], [1, 10, 100, 1000]),
        ("C(dose, contr.treatment(base=1.5))", ["[T.1]"], [1, 0, 0, 1]),
        ("C(dose, contr.treatment(base='1.5'))", ["[T.1]"], [1, 0, 0, 1]),
        ("C(code, contr.treatment(base='2'))", ["[T.1]"], [1, 1, 0, 0]),
        ("C(ill, contr.treatment(base=True))", ["[T.False]"], [0, 1, 0, 1]),
        ("sqrt(abs(-x * x))", ["sqrt(abs(-x * x))"], [0, 1, 2, 3]),
        ("I(ill & ~old)", ["I(ill & ~old)"], [0, 0, 1, 0]),
        ("I(stage > 'early')", ["I(stage > 'early')"], [0, 1, 1, 0]),
        ("np.exp2(Sepal.Length)", ["np.exp2(Sepal.Length)"], [1, 2, 4, 8]),
        ("C(class)", ["C(class)[T.1]"], [0, 1, 1, 1]),
        ("C(`it's`)", ["C(it's)[T.1]"], [0, 1, 1, 1]),
        ("I(2 * Q('class'))", ["I(2 * Q('class'))"], [0, 2, 2, 2]),
    ],
)
def test_terms_mean_what_they_say(formula, names, expected):
    data = {
        **dict.fromkeys(["x", "Sepal.Length"], (0, 1, 2, 3)),
        **dict.fromkeys(["class", "it's"], (0, 1, 1, 1)),
        "dose": [1, 1.5, 1.5, 1],
        "code": ["1", "1", "2", "2"],
        "ill": [True, False, True, False],
        "old": [True, True, False, False],
        "stage": pd.Categorical.from_codes([0, 1, 1, 0], ["early", "advanced"], ordered=True),
    }
    design = build_design(formula, data)
    assert all(map(str.endswith, design.names[1:], names))
    assert design.matrix[:, 1:].ravel().tolist() == expected


@pytest.mark.parametrize(
    "formula",
    ["C(dose) + dose:a", "C(Q('dose')):a + dose", "I(dose.astype(str))"],
)
def test_an_unseen_category_is_never_coded_as_the_reference(frame, formula):
    with pytest.raises(nf.DataError, match=r"99.*not seen when fitting"):
        build_design(formula, frame).recipe.apply({"a": 0, "dose": 99})


def test_a_category_that_differs_only_in_case_is_unseen():
    genes = pd.Categorical(["AA", "Aa", "AA", "Bb"])
    with pytest.raises(nf.DataError, match=r"'aa'.*not seen when fitting"):
        build_design("gene", {"gene": genes}).recipe.apply({"gene": "aa"})


@pytest.mark.filterwarnings("ignore::formulaic.errors.DataMismatchWarning")
@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_levels_must_hold_every_category(frame):
    with pytest.raises(nf.DataError, match=r"category z in row .*not in its levels \(y, x\)"):
        build_design("C(arm, levels=['y', 'x'])", frame)


def test_joined_recipes_keep_their_variables_and_columns(frame):
    recipe = build_design("C(dose) + dose:a + arm", frame).recipe
    assert recipe.variables == ("dose", "arm", "a")
    joined = build_design("b", frame).recipe.joined(recipe)
    assert_array_equal(joined.apply(frame)[:, 2:], recipe.apply(frame)[:, 1:])


def test_a_partly_labelled_number_warns_and_the_advice_works():
    ages = pd.DataFrame({"age": np.arange(60) % 30 + 37})
    ages.to_stata(file := io.BytesIO(), write_index=False, value_labels={"age": {66: "66+"}})
    labelled = pd.read_stata(io.BytesIO(file.getvalue()))
    for frame in (labelled, nf.read_table(labelled).covariates()):
        with pytest.warns(nf.DataWarning, match=r"'age'.*'66\+'.*convert_categoricals.*C\(age\)"):
            build_design("age", frame)
    assert len(build_design("C(age)", labelled).names) == 30
    numbers = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    assert_array_equal(build_design("age", numbers).matrix[:, 1], ages["age"])
    assert len(build_design("n", {"n": pd.Categorical(["0", "1", "2", "3+"] * 2)}).names) == 4


def test_a_code_for_missing_among_a_covariates_values_warns(frame):
    with pytest.warns(nf.DataWarning, match="'a' has -999 in row 7"):
        build_design("a", frame.assign(a=frame.a.where(frame.index != 7, -999)))
    build_design("age", {"age": np.arange(60, 100)})


def test_the_advice_to_write_c_works_for_any_name():
    data = {"dose (mg)": ["1", "2", "3", "high"] * 2}
    with pytest.raises(nf.DataError, match=r"write C\(`dose \(mg\)`\) in a formula"):
        build_design(["dose (mg)"], data)
    assert len(build_design("C(`dose (mg)`)", data).names) == 4


@pytest.mark.parametrize("formula", ["C(a)", "C(b + 0)", "C(c):C(d)", "C(a % 400):poly(b, 3)"])
def test_a_huge_design_is_refused_before_it_is_built(formula):
    row = np.arange(600_000)
    with pytest.raises(nf.SizeLimitError, match="columns in 600,000 rows"):
        build_design(formula, {"a": row % 1000, "b": row, "c": row % 40, "d": row % 41})


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("factor(arm)", "C(x)"),
        ("relevel(arm, 'a')", "C(x, contr.treatment(base='a'))"),
        ("ns(x, 3)", "cr(x, df=3, constraints='center')"),
        ("ifelse(x > 0, 1, 0)", "np.where(x > 0, 1, 0)"),
        ("I(x^2)", "I(x**2)"),
    ],
)
def test_terms_from_r_get_a_remedy_that_works(frame, formula, remedy):
    with pytest.raises(nf.DataError, match=re.escape(remedy)):
        build_design(formula, frame.assign(x=frame.a))
    values = ["a", "b"] * 20 if remedy.startswith("C(") else frame.a
    assert len(build_design(remedy, {"x": values}).names) > 1


def test_a_spline_that_holds_the_intercept_gets_its_own_remedy(frame):
    with pytest.raises(nf.DataError, match="constraints='center'"):
        build_design("cr(a, df=3)", frame)


def test_series_in_a_mapping_are_matched_by_their_labels():
    x = pd.Series([1, 2, 4], list("abc"))
    given = {"x": x, "y": x[::-1], "z": [7, 8, 9]}
    with pytest.raises(nf.DataError, match="'x' and 'y' have the same labels in different orders"):
        nf.read_table(given)
    found = nf.read_table(in_label_order(given, pd.Index(list("bca")))).to_pandas()
    assert found.to_dict("list") == {"x": [2, 4, 1], "y": [2, 4, 1], "z": [7, 8, 9]}


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("a + a**2", "I(a**2)"),
        ("a + b + a^3", "I(a**3)"),
        ("b * (a)**2", "I(a**2)"),
        ("np.exp(a)**2", "I(np.exp(a)**2)"),
        ("`dose (mg)`**2", "I(`dose (mg)`**2)"),
        ("(a*b)**2", "I((a*b)**2)"),
        ("a*a", "I(a**2)"),
        ("a + a:a", "I(a**2)"),
        ("a*b*a", "I(a**2)"),
        ("a:(a + b)", "I(a**2)"),
        ("a - b", "I(x - b)"),
        ("a - 50", "I(x - 50)"),
        ("a + (-b)", "I(x - b)"),
        ("a + C(b > 1e9)", "C(b > 1000000000.0) gives no column"),
    ],
)
def test_a_term_that_vanishes_is_refused(formula, remedy):
    data = dict(zip(["a", "b", "dose (mg)"], np.random.default_rng(0).random((3, 20)), strict=True))
    with pytest.raises(nf.DataError) as caught:
        build_design(formula, data)
    assert remedy in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(a + b)**2", "a b a:b"),
        ("(a + b)^3", "a b a:b"),
        ("(a + b)*(a + b)", "a b a:b"),
        ("~ a*b - b", "a a:b"),
        ("a*b - b:a", "a b"),
        ("a/b", "a a:b"),
        ("a**1 + a", "a"),
    ],
)
def test_operators_that_have_an_effect_are_kept(formula, terms):
    data = dict(zip("ab", np.random.default_rng(0).random((2, 20)), strict=True))
    assert build_design(formula, data).names[1:] == tuple(terms.split())


@pytest.mark.parametrize("formula", ["(a + b)^21", "a**1000000000", "((a + b + c + d)**4)**6"])
def test_a_power_that_would_never_be_multiplied_out_is_refused(formula):
    with pytest.raises(nf.SizeLimitError, match="too long to list"):
        build_design(formula, dict.fromkeys("abcd", (1, 2, 4)))
