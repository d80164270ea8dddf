"""Columns are read as names, numbers, states, times and identifiers, from any source."""

import ast
import datetime
import decimal
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import netfield as nf
from netfield.tables.arrays import as_numbers, as_states
from netfield.tables.columns.numerals import to_censored
from netfield.tables.table import as_table

nan = np.nan


def file(*values, delimiter="\t", **options):
    lines = [f"n{delimiter}x", *(f"{i}{delimiter}{value}" for i, value in enumerate(values))]
    return nf.read_table(io.StringIO("\n".join(lines)), **options)


def test_names_forgive_case_spaces_and_type_but_not_ambiguity():
    table = as_table(
        {" Wrist  L": [1], 2004: [1], "2005": [1], "x": [1], "X": [2], "Ab": [1], "aB": [1]}
    )
    found = [table.find(name) for name in ("wrist_l", "2004", 2005, "x", "X")]
    assert found == [" Wrist  L", 2004, "2005", "x", "X"]
    with pytest.raises(nf.DataError, match="several columns: 'Ab', 'aB'"):
        table.find("ab")
    with pytest.raises(nf.DataError, match=r"no column 'Wrist R'.*Did you mean 'Wrist  L'"):
        table.find("Wrist R")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1,5", "-2,25e1", "3"], [1.5, -22.5, 3]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1\xa0234,5", "\u22121"], [1234.5, -1]),
        (["1.234", "", "NA", "NaN", "."], [1.234, nan, nan, nan, nan]),
    ],
)
def test_numbers(values, expected):
    assert_array_equal(file(*values).numbers("x", missing=True), expected)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: file("1,234", "12"), r"'1,234' in line 2.*decimal="),
        (lambda: file("1.234", "12", delimiter=";"), "decimal="),
        (lambda: file("1.200", "12"), "decimal="),
        (lambda: file("1,5", "2.5"), r"'2.5' in line 3.*one mark"),
        (lambda: file("1", "1_0"), "'1_0' in line 3.*not a number"),
        (lambda: file("1", "-Inf"), "line 3.*infinite"),
        (lambda: file("1", "NA"), "missing in line 3"),
        (lambda: as_table(pd.DataFrame({"x": [1, np.inf]}, index=["a", "b"])), "row 'b'"),
    ],
)
def test_doubtful_numbers_are_refused(table, message):
    with pytest.raises(nf.DataError, match=message):
        table().numbers("x")


def test_the_decimal_mark_comes_from_the_option_or_other_columns():
    assert file("1,234", decimal=",").numbers("x") == [1.234]
    assert file("1,234", decimal=".").numbers("x") == [1234]
    assert nf.read_table(io.StringIO("x;y\n1,234;0,5\n")).numbers("x") == [1.234]


@pytest.mark.parametrize(
    ("no", "yes", "positive"),
    [
        *[(0, 1, None), (-1, 1, None), ("0,0", "1,0", None), ("FALSE", "true", None)],
        *[("No", " YES", None), ("N", "y", None), (1, 2, 2), (2, 1, "1"), (1, 0, 0)],
        ("healthy", "Sick", "sick"),
    ],
)
def test_states(no, yes, positive):
    values = [yes, no, "NA", ".", yes]
    for table in (file(*values), as_table({"x": values})):
        assert_array_equal(table.states(["x"], positive)[:, 0], [1, 0, nan, nan, 1])


@pytest.mark.parametrize(
    ("columns", "positive", "message"),
    [
        ({"a": [1, 2]}, None, "positive="),
        ({"a": [1, 1], "b": [2, 2]}, None, "'b' has '2'.*positive="),
        ({"a": [0, 1], "b": [1, -1]}, None, "'b' has '-1' in row 1"),
        ({"a": [0, 1, 0, 9]}, None, "'9' in row 3.*missing="),
        ({"a": ["ill", "well", "well", "wel"]}, "ill", "'wel' in row 3"),
        ({"a": ["ill", "well"]}, "sick", "'sick' is not among"),
    ],
)
def test_states_are_never_guessed(columns, positive, message):
    with pytest.raises(nf.DataError, match=message):
        as_table(columns).states(columns, positive)


def test_own_markers_of_missing_replace_the_usual_ones():
    for table in (file(0, 9, 1, missing=[9]), nf.read_table({"x": [0, 9, 1]}, missing=[9])):
        assert_array_equal(table.states(["x"])[:, 0], [0, nan, 1])
    assert list(file("NA", "EU", missing=[]).labels("x")[1]) == ["EU", "NA"]


def test_codes_for_missing_in_one_column_spare_the_others():
    table = {"id": [98, 99, 100, 101], "a": [0, 99, 1, "NA"], "b": [-9, 1, 1, 0]}
    text = pd.DataFrame(table).to_csv(index=False).replace("-9", "-9.0")
    for source in (lambda: table, lambda: io.StringIO(text)):
        with pytest.raises(nf.DataError, match="missing=") as caught:
            nf.read_table(source()).states(["a", "b"])
        advice = ast.literal_eval(re.search(r"missing=(\{.*\})", str(caught.value))[1])
        mended = nf.read_table(source(), missing=advice)
        assert_array_equal(mended.states(["a", "b"]).T, [[0, nan, 1, nan], [nan, 1, 1, 0]])
        assert len(mended.labels("id")[1]) == 4
    with pytest.raises(nf.DataError, match="give codes by column"):
        nf.read_table(table, missing=[99]).labels("id")
    with pytest.raises(nf.DataError, match="no column 'c'"):
        nf.read_table(table, missing={"c": 99})


def test_a_code_for_missing_matches_however_it_is_written():
    for values in (["-99.00", "1.25"], ["-99,0", "1,25"], ["-99", "1.250", "1.25"]):
        assert np.isnan(file(*values, missing=[-99]).numbers("x", missing=True)[0])
    dates = {"x": pd.to_datetime(["1900-01-01", "1970-01-02"])}
    found = nf.read_table(dates, missing={"x": "1900-01-01"}).times("x", missing=True)
    assert_array_equal(found.values, [nan, 1])


def test_the_advice_on_positive_leans_to_neither_state():
    with pytest.raises(nf.DataError, match="positive='healthy' or positive='sick'"):
        as_table({"x": ["sick", "sick", "healthy"]}).states(["x"])


def test_censored_numbers():
    for table in (
        file("<0.05", "0.05", "NA", "<= 0.1", "\u22642"),
        file("< 0,05", "0,05", "", "<0,1", "<2"),
        as_table({"x": ["<0.05", 0.05, None, "<0.1", "<2"]}),
    ):
        values, censored = to_censored(table.column("x"))
        assert_array_equal(values, [0.05, 0.05, nan, 0.1, 2])
        assert censored.tolist() == [True, False, False, True, True]
    for cell, message in [("<LOD", "its limit"), ("n.d.", "not detected"), (">100", "a limit")]:
        with pytest.raises(nf.DataError, match=f"'{cell}' in line 3.*{message}"):
            to_censored(file("1", cell).column("x"))


@pytest.mark.parametrize(
    "values",
    [
        ["2020-01-13", "2020-02-01 12:00"],
        ["2020-01-13T01:00:00+01:00", "2020-02-01T12:00:00Z"],
        ["13/01/2020", "1/2/2020 12:00"],
        ["1/13/2020 12:00 AM", "2/1/2020 12:00:00 PM"],
        ["13.01.2020", "01.02.2020 12:00"],
        ["2020/1/13", "2020/2/1 12:00"],
        ["13-Jan-20", "1-FEB-20 12:00"],
        ["January 13, 2020", "Feb 1, 2020 12:00"],
    ],
)
def test_dates(values):
    times = file(*values).times("x")
    assert times.kind == "date"
    assert times.values.tolist() == [18274, 18293.5]
    assert times.labels[0] == pd.Timestamp("2020-01-13")


def test_day_and_month_are_never_guessed():
    values = ["01/02/2020", "03/02/2020"]
    with pytest.raises(nf.DataError, match="date_format='%d/%m/%Y'"):
        file(*values).times("x")
    assert np.diff(file(*values, date_format="%d/%m/%Y").times("x").values) == [2]
    assert np.diff(file(*values, date_format="%m/%d/%Y").times("x").values) == [60]
    for mixed in (["13/01/2020", "01/14/2020"], ["2020-02-01", "13/01/2020"], ["2020-02-30"]):
        with pytest.raises(nf.DataError, match="2024-01-31"):
            file(*mixed).times("x")


def test_dates_written_as_one_number_keep_their_gaps():
    assert np.diff(file(20200131, 20200201).times("x").values) == [1]
    assert np.diff(file(31012020, 10022020, date_format="%d%m%Y").times("x").values) == [10]


@pytest.mark.parametrize(
    "ordered",
    [
        ["V1", "v2", "V10"],
        ["day -7", "day -1", "day 3"],
        ["2019Q4", "2020Q1", "2020Q2"],
        [-1, 2, 10],
    ],
)
def test_times_come_in_natural_order(ordered):
    times = file(ordered[2], ordered[0], ordered[1], ordered[2]).times("x")
    assert times.codes.tolist() == [2, 0, 1, 2]
    assert list(times.labels) == ordered


@pytest.mark.parametrize(
    "values", [["pre", "post"], ["week 52 2019", "week 1 2020"], ["day 9", "week 1"]]
)
def test_other_labels_need_a_declared_order(values):
    with pytest.raises(nf.DataError, match="ordered categorical"):
        file(*values).times("x")
    declared = pd.DataFrame({"x": pd.Categorical(values, values, ordered=True)})
    enum = pl.DataFrame({"x": values}, schema={"x": pl.Enum(values)})
    for frame in (declared, enum, pa.table(declared)):
        assert list(as_table(frame).times("x").labels) == values


def test_identifiers_stay_text_in_natural_order():
    ordered = ["1.1", "1.10", "007", "7", "10", "p2", "P10"]
    codes, labels = file(*ordered[::-1]).labels("x")
    assert list(labels) == ordered
    assert codes.tolist() == [6, 5, 4, 3, 2, 1, 0]


def test_long_integer_identifiers_keep_their_digits():
    ids = [2**62 + 1, 2**62]
    for values in (ids, np.array(ids, np.uint64), pd.array(ids, "Int64")):
        assert list(map(int, as_table({"x": values}).labels("x")[1])) == sorted(ids)
    with pytest.raises(nf.DataError, match="too long to be exact"):
        as_table({"x": np.array(ids, float)}).labels("x")


def test_identifiers_that_differ_in_case_are_joined_aloud():
    with pytest.warns(nf.DataWarning, match="'p1' as 'P1'.*match_case"):
        assert file("p1", "P1", "P1", "P2").labels("x")[0].tolist() == [0, 0, 0, 1]
    assert len(file("p1", "P1", match_case=True).labels("x")[1]) == 2


def test_identifiers_match_across_tables_or_say_why_not():
    nodes = file(10, 7, 9).labels("x")[1]
    for edges in (file(9, 7), as_table({"x": [9, 7]}), as_table({"x": [9.0, 7.0]})):
        assert edges.positions("x", nodes, "the nodes").tolist() == [1, 0]
        assert edges.positions("x", [7, 9], "the nodes").tolist() == [1, 0]
    assert file("A", "q").positions("x", ["b", "a"], "", strict=False).tolist() == [1, -1]
    with pytest.raises(nf.DataError, match=r"'7' in row 0.*not in the nodes.*'007'.*leading zeros"):
        as_table({"x": [7]}).positions("x", ["007"], "the nodes")
    with pytest.raises(nf.DataError, match=r"nearest there is 'X1\.a'"):
        file("1-a").positions("x", ["X1.a"], "the counts")


def frames():
    plain = {
        "id": ["b", "a", "b"],
        "n": [3, None, 1],
        "ill": [True, None, False],
        "x": [0.5, 1.5, None],
        "day": [datetime.date(1970, 1, day) for day in (3, 1, 2)],
    }
    arrow, frame = pa.table(plain), pd.DataFrame(plain)
    zoned = pd.to_datetime(frame["day"], utc=True).dt.tz_convert("Asia/Tokyo")
    return {
        "mapping": plain,
        "pandas": frame,
        "nullable": frame.convert_dtypes(),
        "categorical": frame.astype("category"),
        "objects": frame.astype(object),
        "indexed": frame.set_index(["id", "day"]),
        "zoned": frame.assign(day=zoned, x=[decimal.Decimal("0.5"), decimal.Decimal("1.5"), None]),
        "arrow-backed": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "arrow": arrow,
        "batch": arrow.to_batches()[0],
        "dictionary": arrow.set_column(0, "id", arrow["id"].dictionary_encode()),
        "polars": pl.DataFrame(plain, schema_overrides={"id": pl.Categorical}),
        "lazy": pl.LazyFrame(plain),
    }


@pytest.mark.parametrize("kind", frames())
def test_frames_of_every_library(kind):
    table = as_table(frames()[kind])
    assert table.labels("id")[0].tolist() == [1, 0, 1]
    assert_array_equal(table.numbers("n", missing=True), [3, nan, 1])
    assert_array_equal(table.numbers("x", missing=True), [0.5, 1.5, nan])
    assert_array_equal(table.states(["ill"])[:, 0], [1, nan, 0])
    assert_array_equal(table.times("day").values, [2, 0, 1])
    assert list(table.covariates(["ID", "day"])) == ["n", "ill", "x"]


def test_results_share_no_memory_with_the_input():
    values = np.array([0.0, 1.0])
    table = as_table({"x": values})
    results = table.numbers("x"), table.states(["x"]), table.times("x").values, as_states(values)
    for result in (*results, table.covariates()["x"].to_numpy(), as_numbers(values, "x")):
        assert not np.shares_memory(result, values)


def test_a_bad_column_is_harmless_until_used():
    frame = pd.DataFrame(
        {"a": [[1], [2]], "b": ["1,234", "5"], "c": ["1/2/2020", ""], "d": [1j, 2]}
    )
    assert as_table(frame).covariates().shape == (2, 4)


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">i4", ">u8", "f2", ">f4", ">f8", "g", "O"])
def test_arrays_of_any_type_stride_and_byte_order(dtype):
    expected = np.array([[0, 1, 1], [1, 0, 0]])
    array = np.asfortranarray(np.repeat(expected, 2, axis=1).astype(dtype))[:, ::2]
    array.flags.writeable = False
    for result in (as_states(array), as_numbers(array, "x"), 1 - as_states(array, positive=0)):
        assert result.dtype == np.float64
        assert_array_equal(result, expected)
    assert as_table({"x": array[0]}).labels("x")[0].tolist() == [0, 1, 1]


def test_arrays_name_the_bad_entry():
    assert_array_equal(as_states(np.ma.array([1, 7, -1], mask=[0, 1, 0])), [1, nan, 0])
    with pytest.raises(nf.DataError, match=r"'0.5' in states\[1, 0\]"):
        as_states([[0, 1], [0.5, 1]])
    with pytest.raises(nf.DataError, match="not rectangular"):
        as_states([[0, 1], [1]])
    with pytest.raises(nf.DataError, match="3 dimensions"):
        as_states([0, 1], ndim=3)
