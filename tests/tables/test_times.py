"""Dates are read in every common spelling, and labels give the times that they state."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netfield as nf


def times(values, **options):
    return nf.read_table({"t": values}, **options).times("t", missing=True)


@pytest.mark.parametrize(
    "form",
    [
        *["%d%b%Y:%H:%M:%S", "%d%b%y:%H:%M", "%d%b%Y %H:%M:%S.00", "%d-%b-%Y %H:%M:%S"],
        *["%A, %B %d, %Y %I:%M %p", "%dth %B %Y %H:%M", "%d/%m/%Y %H:%M UTC"],
    ],
)
def test_dates_of_sas_stata_and_spss(form):
    moments = pd.date_range("2023-01-15 21:30", periods=3, freq="28D")
    assert list(times(list(moments.strftime(form).str.upper())).labels) == list(moments)


@pytest.mark.parametrize(
    "values",
    [
        ["01/02/2020", "03/02/2020"],
        ["01/02/2020 14:30", "03/02/2020 2:30 pm"],
        ["1. 2. 2020", "3. 2. 2020"],
        ["01-02-03", "03-02-03"],
    ],
)
def test_every_format_that_the_error_offers_works(values):
    with pytest.raises(nf.DataError, match="date_format=") as caught:
        times(values)
    offered = re.findall("'(%[^']*)'", str(caught.value))
    gaps = [np.diff(times(values, date_format=form).values)[0] for form in offered]
    assert gaps[0] == 2
    assert len(set(gaps)) == len(offered) > 1


def test_what_is_no_date_or_no_format_is_refused():
    for odd in ("today", "15/01/2020 25:61"):
        with pytest.raises(nf.DataError, match=odd):
            times(["13/01/2020", "14/01/2020", odd])
    for form in ("DD/MM/YYYY", "%Q", "%d %d"):
        with pytest.raises(ValueError, match="date_format must be"):
            times(["13/01/2020"], date_format=form)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Month 0", "Month 3", "Month 12"], [0, 3, 12]),
        (["month_0", "month_6", "month_18", "month_24"], [0, 6, 18, 24]),
        (["0.25 years", "0.5 years", "1 year"], [0.25, 0.5, 1]),
        (["Day -7", "Day 1", "Day +30"], [-7, 1, 30]),
        (["W0", "w4", "W52"], [0, 4, 52]),
        (["Baseline", "Week 4", "Week 12"], [0, 4, 12]),
        (["baseline", "3", "6", "12"], [0, 3, 6, 12]),
        (["baseline_arm_1", "month_3_arm_1", "month_12_arm_1"], [0, 3, 12]),
        (["Visit 1 (month 0)", "Visit 2 (month 1)", "Visit 3 (month 6)"], [0, 1, 6]),
        (["X2004", "X2005", "X2010"], [2004, 2005, 2010]),
        (["2020Q4", "2021Q1", "2021Q4"], [2020.75, 2021, 2021.75]),
        (["Q4 2020", "Q1 2021"], [2020.75, 2021]),
        (["2020m12", "2021m1", "2021m7"], [2020 + 11 / 12, 2021, 2021.5]),
        (["Month 6"], [6]),
    ],
)
def test_labels_that_state_a_time(labels, expected):
    declared = pd.Categorical(labels[::-1], labels, ordered=True)
    for found in (times(labels[::-1]), times(declared)):
        assert (found.kind, list(found.labels), found.doubts("t")) == ("measured", labels, [])
        assert_allclose(found.values[::-1], expected)
        assert found.ranked().values[::-1].tolist() == list(range(len(labels)))
        even = np.allclose(np.diff(expected, 2), 0)
        assert len(found.ranked().doubts("t")) == (not even)


@pytest.mark.parametrize(
    ("labels", "doubtful"),
    [
        (["V1", "V2", "V3"], False),
        (["V1", "V2", "V10"], True),
        (["T0", "T3", "T12"], True),
        (["Screening", "V1", "V2"], False),
        (["pre", "mid", "post"], False),
        (["Day 1", "Week 2", "Month 6"], True),
        (["Screening", "Week 4", "Week 8"], True),
        (["C1 D1", "C1 D8", "C2 D1"], True),
        (["Month 12", "Month 3", "Month 0"], True),
    ],
)
def test_other_labels_are_ranked_with_a_warning_if_their_numbers_are_uneven(labels, doubtful):
    found = times(pd.Categorical(labels, labels, ordered=True))
    assert (found.kind, found.values.tolist()) == ("label", [0, 1, 2])
    assert ["equally spaced" in str(doubt) for doubt in found.doubts("t")] == [True] * doubtful


def test_dates_packed_into_numbers_are_never_taken_for_plain_ones():
    for typo in (20201301, 2020131, 0):
        with pytest.raises(nf.DataError, match=f"'{typo}' in row 3.*not a date"):
            times([20200131, 20200201, 20200301, typo])
    assert "a year and its month" in str(times([202011, 202012, 202101]).doubts("t")[0])
    assert times([200_000, 200_150, 200_300]).doubts("t") == []


YEARS = [*range(2010, 2020)] * 3
DATES = list(pd.date_range("2023-01-01", periods=30, freq="11D").strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        *[(YEARS, [year]) for year in (20190, 2091, 219, 20190101)],
        *[(YEARS, [9999] * 9), (YEARS, [0] * 9), (YEARS[:4], [20190])],
        *[(DATES, ["2013-05-01"]), (DATES, ["1900-01-01"] * 5), ([0, 3, 6, 12] * 9, [-999] * 4)],
    ],
)
def test_a_wild_time_is_named(usual, odd):
    times(usual)
    with pytest.warns(nf.DataWarning, match=f"has {odd[0]} in row {len(usual)}.*far from"):
        times(usual + odd)


def test_skewed_and_scheduled_times_are_not_wild():
    rng = np.random.default_rng(0)
    assert len(times([0, 1, 2, 3, 365] * 20).labels) == 5
    for size in (10, 30, 100, 1000) * 10:
        assert len(times(rng.exponential(size=size)).labels) == size


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (["month_0_arm_1", "month_3_arm_1", "month_12_arm_2", "month_3_arm_2"], [0, 3, 12, 3]),
        (["baseline_arm_2", "week_6_arm_2"], [0, 6]),
        (["Baseline (Arm 1: Drug 5)", "Day 7 (Arm 2: Placebo)"], [0, 7]),
        (["visit_2_arm_1", "visit_1_arm_2", "visit_2_arm_2"], [1, 0, 1]),
    ],
)
def test_the_arm_in_redcap_s_events_is_no_time(events, expected):
    times = nf.read_table({"event": events}).times("event")
    assert times.values.tolist() == expected and not times.doubts("event")
