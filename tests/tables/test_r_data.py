"""Files that R itself wrote, by the script in the folder r, and R's NA in arrays."""

import gzip
import io
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import netfield as nf
from netfield.formulas.design import build_design

nan = np.nan
FOLDER = Path(__file__).parent / "r"
NA = np.array([0x7FF00000000007A2], np.uint64).view(np.float64)


@pytest.mark.parametrize("file", ["visits.rds", "ascii.rds", "visits.rda"])
def test_each_kind_of_column_keeps_its_meaning(file):
    table = nf.read_table(FOLDER / file)
    numbers = {"down": [3, 2, 1], "count": [1, nan, 3], "kg": [61.5, nan, nan]}
    for name, expected in (numbers | {"text": [10, nan, 30], "scaled": [-1, 0, 1]}).items():
        assert_array_equal(table.numbers(name, missing=True), expected)
    times = {"day": [1, nan, 18262], "seen": [0.5, nan, 2], "gap": [7, nan, 14]}
    for name, expected in (times | {"visit": [0, 1, 0], "month": [6, nan, 12]}).items():
        assert_array_equal(table.times(name, missing=True).values, expected)
    assert_array_equal(table.states(["ill"])[:, 0], [1, nan, 0])
    frame = table.to_pandas()
    assert frame["id"].fillna("").tolist() == ["007", "Zo\xeb", ""]
    assert frame["arm"].cat.categories.tolist() == ["placebo", "drug"]
    assert frame["arm"].cat.codes.tolist() == [1, -1, 0]
    assert frame["month"].cat.categories.tolist() == ["middle", "end"]
    assert frame["rownames"].tolist() == ["a", "b", "c"] and "shape" not in frame
    assert file == "ascii.rds" or frame["long"][0] == 2**53 + 1  # R's text keeps 16 digits


def test_one_of_several_tables_is_chosen_by_name():
    with pytest.raises(nf.DataError, match=r"'counts', 'study\$taxa', 'study\$sheet'.*sheet="):
        nf.read_table(FOLDER / "study.rda")
    counts, taxa, sheet = (
        nf.read_table(FOLDER / "study.rda", sheet=name) for name in (0, "study$taxa", "study$sheet")
    )
    data = nf.microbiome.read_counts(
        counts, sheet, subject="host", time="day", rank="genus", taxonomy=taxa
    )
    assert data.variables.tolist() == ["A", "unclassified"]
    assert data.values.tolist() == [[4, 5], [6, 6]]


def test_a_file_that_is_cut_short_is_refused():
    content = gzip.decompress((FOLDER / "visits.rds").read_bytes())
    for end in range(len(content) - 1, 8, -41):
        with pytest.raises(nf.DataError, match="not a readable R file"):
            nf.read_table(io.BytesIO(content[:end]))


def test_a_sequence_is_measured_before_it_is_expanded():
    content = gzip.decompress((FOLDER / "visits.rds").read_bytes())
    content = content.replace(struct.pack(">3d", 3, 3, -1), struct.pack(">3d", 2e9, 3, -1))
    with pytest.raises(nf.SizeLimitError):
        nf.read_table(io.BytesIO(content))


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, list])
def test_r_s_na_is_a_nan_like_any_other(wrap):
    values, keys = wrap(np.concatenate([[0, 1], NA])), {"subject": "id", "time": "day"}
    table = {"id": [1, 1, 1], "day": [0, 1, 2], "x": values, "z": values}
    for found in (
        nf.Panel.from_wide(table, **keys, sites=["x"]).states,
        nf.Panel(np.reshape(values, (1, 3, 1))).states,
        nf.Field.from_long(table, coords=["id", "day"], state="x").states,
        nf.Longitudinal.from_wide(table, **keys, variables=["x"], duplicates="mean").values,
        nf.Longitudinal(np.reshape(values, (3, 1)), table["id"], table["day"]).values,
        nf.read_table(table).times("x", missing=True).values,
        nf.read_table(table).covariates()["z"],
    ):
        assert_array_equal(np.ravel(found) + 0.0, [0, 1, nan])  # a signaling NaN would warn
    with pytest.raises(nf.DataError, match="missing in row 2"):
        build_design("z", table)
