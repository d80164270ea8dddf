"""Counts have the limits that the manual states, and messages stay short."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import netfield as nf
from netfield.runtime.errors import listing
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run
from netfield.runtime.settings import DEFAULT_LIMIT, LIMITS, count, number, one_of


@pytest.mark.parametrize(
    ("name", "most", "limit"), [("steps", None, 10**6), ("draws", None, 10**7), ("draws", 50, 50)]
)
def test_a_count_may_reach_its_limit_and_not_pass_it(name, most, limit):
    assert count(np.int64(limit), name, most=most) == limit
    with pytest.raises(nf.SizeLimitError, match=f"{name} may be {limit:,} at most"):
        count(limit + 1, name, most=most)


@pytest.mark.parametrize("kind", [float, np.float64, np.float32])
def test_a_whole_float_serves_as_a_count_a_seed_and_n_jobs(kind):
    assert count(kind(100), "draws") == 100 and type(count(kind(100), "draws")) is int
    run = Run(rng=kind(7), n_jobs=kind(2))
    assert (run.rng.random(), run.n_jobs) == (np.random.default_rng(7).random(), 2)
    assert stream_key(kind(0)) == stream_key(0) and Run(n_jobs=kind(-1)).n_jobs >= 1


@pytest.mark.parametrize("value", [2.5, np.nan, np.inf, "2"])
@pytest.mark.parametrize(
    "check", [lambda v: count(v, "draws"), stream_key, lambda v: Run(n_jobs=v)]
)
def test_no_other_float_does(check, value):
    with pytest.raises(ValueError, match="whole number"):
        check(value)


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*) \| ([\d,]+) \|$", page, re.M)
    stated = {
        name: int(limit.replace(",", ""))
        for names, limit in rows
        for name in re.findall(r"`(\w+)`", names)
    }
    assert stated == dict.fromkeys(stated, DEFAULT_LIMIT) | LIMITS


@pytest.mark.parametrize("value", ["x" * 10**6, "a b " * 10**5, [0] * 10**5, -(10**5000)], ids=type)
@pytest.mark.parametrize(
    "check", [count, number, lambda v, n: one_of(v, n, [1]), lambda v, n: Run(progress=v)]
)
def test_a_huge_setting_gives_a_short_message(check, value):
    with pytest.raises(ValueError, match=r"^progress") as caught:
        check(value, "progress")
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize("kind", [nf.DataError, nf.SizeLimitError, nf.DataWarning])
@pytest.mark.parametrize("cell", ["x" * 10**6, "a b " * 10**5, 'it\'s "so" ' * 10**5], ids=len)
def test_a_message_keeps_its_place_and_remedy_around_a_huge_cell(kind, cell):
    message = str(kind(f"Column 'a' has {cell!r} in row 2. Correct it."))
    assert message.startswith("Column 'a' has ") and message.endswith(" in row 2. Correct it.")
    assert len(message) < 1500
    assert str(pickle.loads(pickle.dumps(kind(message)))) == message


def test_ordinary_prose_is_left_whole():
    prose = f"The store's seed {'differs and ' * 40}the subjects' order, as in 'b', isn't kept."
    assert str(nf.DataError(prose)) == prose


def test_a_listing_clips_its_items_and_their_number():
    text = listing(["a b" * 1000] * 20, 2)
    assert len(text) < 450 and text.endswith(" and 18 more")


def test_a_kernel_refuses_a_huge_view_before_it_copies():
    huge = np.broadcast_to(np.int8(0), (10**6, 10**6))
    with pytest.raises(nf.SizeLimitError, match="1,000,000,000,000 entries"):
        nf.kernels.viterbi(huge, huge, 0.1, 0.1)
