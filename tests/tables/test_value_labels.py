"""Value labels name a file's numbers, and change none, on any route into any container."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import netfield as nf
from netfield.containers.container import record_of
from netfield.formulas.design import build_design
from netfield.tables.table import as_table

nan = np.nan
ROUTES = {
    "sav": (pyreadstat.write_sav, nf.read_table),
    "dta": (pyreadstat.write_dta, nf.read_table),
    "to_pandas": (pyreadstat.write_sav, lambda path: nf.read_table(path).to_pandas().iloc[:99]),
}
MONTHS = {0: "baseline", 6: "6 months", 12: "1 year", 24: "2 years"}
SCALE = {1: "Never", 2: "Sometimes", 3: "Always"}


@pytest.fixture(params=ROUTES)
def saved(request, tmp_path):
    write, read = ROUTES[request.param]

    def save(columns, **labels):
        write(pd.DataFrame(columns), path := str(tmp_path / "data"), variable_value_labels=labels)
        return as_table(read(path))

    return save


@pytest.mark.parametrize(
    "names",
    [
        ["<30", "30-60", "over 60"],
        ["<5", "10", "20"],
        ["3", "1", "2"],
        ["low", "low", "high"],
        ["", "null", "n.d."],
        ["2020-01-01", "2020-03-01", "2021-01-01"],
    ],
)
def test_numbers_stay_what_they_are(saved, names):
    numbers, labels = [1, 2, 3, 3, 1, 2], dict(enumerate(names, 1))
    columns = {"id": [1, 1, 2, 2, 3, 3], "day": [0, 7] * 3, "x": numbers}
    table = saved(columns, x=labels, id=labels)
    data = nf.Longitudinal.from_wide(table, subject="id", time="day")
    assert data.values[:, 0].tolist() == numbers and not data.censored.any()
    assert len(data.subjects) == 3
    assert len(build_design("x", table.covariates()).names) == 3


@pytest.mark.parametrize("held", [[0, 6, 12, 24], [0, 6, 12], [0, 6], [12, 24]])
def test_times_keep_their_unit_in_every_container(saved, held):
    columns = {"sample": list("abcd")[: len(held)], "id": 1, "month": held, "x": 1, "y": 0}
    table, keys = saved(columns, month=MONTHS), {"subject": "id", "time": "month"}
    assert nf.Panel.from_wide(table, **keys, sites=["x"]).times[0].tolist() == held
    assert not table.times("month").doubts("month")
    counts = pd.DataFrame({"Otu1": 5, "Otu2": 7}, columns["sample"])
    for data in (
        nf.Longitudinal.from_wide(table, **keys, variables=["x", "y"]),
        nf.microbiome.read_counts(counts, table, **keys),
    ):
        assert record_of(data).times.tolist() == held


def test_numbers_that_only_count_visits_give_way_to_the_times_that_their_labels_state(saved):
    labels = {1: "Month 0", 2: "Month 12", 3: "Month 3", 9: "Unknown"}
    assert saved({"t": [1, 3, 2]}, t=labels).times("t").values.tolist() == [0, 3, 12]
    assert saved({"t": [3]}, t=labels).times("t").values.tolist() == [3]


@pytest.mark.parametrize(
    "labels", [{10: "Month 0", 20: "Month 3", 30: "Month 12"}, {1: "V1", 2: "V2", 3: "V10"}]
)
def test_labels_with_other_gaps_than_their_numbers_raise_a_doubt(saved, labels):
    times = saved({"t": list(labels)}, t=labels).times("t")
    assert times.values.tolist() == list(labels) and len(times.doubts("t")) == 1


def test_labels_name_identifiers_and_categories(saved):
    table = saved({"site": [2, 1, 2]}, site={1: "wrist", 2: "knee"})
    assert table.labels("site")[1].tolist() == ["wrist", "knee"]
    assert build_design("site", table).names == ("Intercept", "site[T.knee]")
    for known in (["knee", "wrist"], [2, 1]):
        assert table.positions("site", known, "the sites").tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("labels", "held", "positive", "expected"),
    [
        ({0: "absent", 1: "present"}, [0, 1], None, [0, 1]),
        ({0: "absent", 1: "present"}, [0, 1], "absent", [1, 0]),
        ({0: "present", 1: "missing"}, [0, 1], None, [0, 1]),
        ({0: "none", 1: "mild", 2: "severe"}, [0, 1], None, [0, 1]),
        ({1: "Yes", 2: "No"}, [1, 2], None, [1, 0]),
        ({1: "No", 2: "Yes"}, [1, 1], None, [0, 0]),
        ({1: "No", 2: "Yes"}, [1, 2], 1, [1, 0]),
        ({0: "Yes", 1: "No"}, [0, 1], "Yes", [1, 0]),
        ({0: "Yes", 1: "No"}, [0, 1], None, "says the opposite"),
        ({1: "healthy", 2: "ill"}, [1, 1], None, "positive="),
    ],
)
def test_states(saved, labels, held, positive, expected):
    table = saved({"x": held}, x=labels)
    if isinstance(expected, str):
        with pytest.raises(nf.DataError, match=expected):
            table.states(["x"], positive)
    else:
        assert table.states(["x"], positive)[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("code", "label"),
    [
        (9, "Don't know"),
        (4, "DK/NA"),
        (-1, "-1. Refused"),
        (0, "Not applicable"),
        (8, "Weiß nicht"),
    ],
)
@pytest.mark.parametrize("others", [SCALE, {}])
def test_an_answer_that_was_not_given_is_no_number(saved, code, label, others):
    for use in (lambda t: t.numbers("x", True), lambda t: t.times("x", True).values):
        with pytest.warns(nf.DataWarning, match=f"{code} is .* read as missing"):
            found = use(saved({"x": [1, code, 3]}, x=others | {code: label}))
        assert_array_equal(found, [1, nan, 3])


def test_it_is_no_state_either_but_may_be_a_category(saved):
    table = saved({"x": [1, 9, 1]}, x={0: "no", 1: "yes", 9: "don't know"})
    with pytest.warns(nf.DataWarning, match="read as missing"):
        assert_array_equal(table.states(["x"], "yes")[:, 0], [1, nan, 1])
    assert build_design("x", table.covariates()).names[1:] == ("x[T.don't know]",)


def test_a_code_off_the_scale_warns_in_any_language(saved):
    with pytest.warns(nf.DataWarning, match="99 is 'En osaa sanoa', which lies off the scale"):
        saved({"x": [1, 99, 3]}, x=SCALE | {99: "En osaa sanoa"}).numbers("x")


def test_the_option_missing_settles_it(tmp_path):
    frame, path = pd.DataFrame({"age": [30, 999, 90]}), str(tmp_path / "data")
    pyreadstat.write_sav(frame, path, variable_value_labels={"age": {999: "lost"}})
    with pytest.warns(nf.DataWarning, match=r"999 is 'lost'.*missing=\{'age'"):
        assert nf.read_table(path).numbers("age").tolist() == [30, 999, 90]
    for codes, middle in (([999], nan), (["lost"], nan), ([], 999)):
        table = nf.read_table(path, missing={"age": codes})
        assert_array_equal(table.numbers("age", missing=True), [30, middle, 90])


def test_a_series_or_an_index_keeps_the_numbers_too(saved):
    frame = saved({"t": [0, 6, 24], "x": [1.5, 2, 4]}, t=MONTHS).to_pandas()
    data = nf.Longitudinal(frame[["x"]], [1] * 3, frame["t"])
    assert record_of(data).times.tolist() == [0, 6, 24]
    for table in (frame.set_index("t"), {"t": frame["t"]}, io.BytesIO(frame.to_parquet())):
        assert nf.read_table(table).times("t").values.tolist() == [0, 6, 24]


def test_read_spss_keeps_the_numbers_until_the_user_orders_the_categories(tmp_path):
    path = str(tmp_path / "data")
    pyreadstat.write_sav(pd.DataFrame({"t": [0, 6, 24]}), path, variable_value_labels={"t": MONTHS})
    frame = pd.read_spss(path)
    assert nf.read_table(frame).times("t").values.tolist() == [0, 6, 24]
    assert build_design("t", frame).names[1:] == ("t[T.6 months]", "t[T.baseline]")
    frame["t"] = frame["t"].cat.reorder_categories(["2 years", "6 months", "baseline"], True)
    assert nf.read_table(frame).times("t").values.tolist() == [2, 1, 0]
