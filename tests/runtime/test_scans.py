import numpy as np
import pytest
from numpy.testing import assert_array_equal

from netfield.runtime import scans


@pytest.mark.parametrize("operation", [np.add, np.minimum])
@pytest.mark.parametrize("cells", [1, 7, 40, 10**6])
def test_blocks_give_what_numpy_gives_whole(operation, cells, monkeypatch):
    monkeypatch.setattr(scans, "_CELLS", cells)
    rng = np.random.default_rng(0)
    rows = rng.integers(-100, 100, (60, 3), dtype=np.int8)
    firsts = np.r_[0, np.sort(rng.choice(np.arange(1, 60), 14, replace=False))]
    found = scans.accumulate(operation, rows, np.empty(rows.shape, np.int32))
    assert_array_equal(found, operation.accumulate(rows, dtype=np.int32))
    expected = operation.reduceat(rows, firsts, dtype=float)
    assert_array_equal(scans.reduce_runs(operation, rows, firsts, float), expected, strict=True)
