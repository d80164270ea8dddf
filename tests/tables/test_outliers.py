"""A row of totals and a no-data code are found, and ordinary data are left alone."""

import io

import numpy as np
import pandas as pd
import pytest

import netfield as nf
from netfield.tables.outliers import wild
from netfield.tables.totals import require_no_total_row


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(10, 1, (40, 4))
    return pd.DataFrame(values, columns=list("abcd")).assign(id=[f"p{i // 4}" for i in range(40)])


def with_rows(frame, **rows):
    added = pd.DataFrame(rows).T.rename_axis("id").reset_index()
    joined = pd.concat([frame, added])
    return nf.read_table(io.StringIO(joined.to_csv(index=False, float_format="%.2f")))


def test_totals_are_found_by_their_values_or_their_name(frame):
    numbers = frame.drop(columns="id")
    for rows in (
        {"zz": numbers.sum()},
        {"Total": numbers.sum()[["a"]]},
        {"Mean": numbers.mean()},
        {"Grand total": numbers.sum(), "Average": numbers.mean()},
    ):
        with pytest.raises(nf.DataError, match=r"line 42 .* total of the others"):
            require_no_total_row(with_rows(frame, **rows), "id")


def test_ordinary_rows_are_no_totals(frame):
    numbers = frame.drop(columns="id")
    for table in (
        with_rows(frame, Total=numbers.iloc[0] + 1),  # a firm of that name
        with_rows(frame.assign(**(numbers - numbers.mean())), zz=0 * numbers.sum()),
        nf.read_table({"id": list("abcdef"), **dict.fromkeys("ab", (1, 1, -1, 1, -1, 1))}),
        nf.read_table({"id": list("abc"), "a": [1, 2, 3], "b": [2, 2, 4]}),
    ):
        assert require_no_total_row(table, "id") is None


@pytest.mark.parametrize("code", [-9999, 3.4e38, 1e5])
def test_wild_values(code):
    values = np.append(np.arange(100.0) % 25, [np.nan, code])
    assert np.flatnonzero(wild(values)).tolist() == [101]
    assert not wild(np.append(np.arange(100.0), 1e5 + np.arange(100))).any()  # two fields
