"""The end of follow-up and deaths, by every way into a panel."""

import numpy as np
import pandas as pd
import pytest

import netfield as nf

TABLE = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3],
        "t": [0, 1, 2, 0, 1, 0],
        "stop": [2.5, 2.5, 2.5, None, 4.0, None],
        "dead": ["yes", "yes", "yes", None, "no", "no"],
        "a": [0, 0, 1, 0, 1, 1],
    }
)


def read(table=TABLE, **ends):
    ends = {"end": "stop", "died": "dead"} | ends
    return nf.Panel.from_wide(table, subject="id", time="t", sites=["a"], **ends)


def ends_of(panel):
    return panel.to_frame().groupby("subject").last().iloc[:, -3:-1].to_numpy(float).tolist()


def test_every_constructor_reads_the_same_ends():
    long = nf.Panel.from_long(
        TABLE.assign(site="a").rename(columns={"a": "state"}),
        subject="id",
        time="t",
        site="site",
        state="state",
        end="stop",
        died="dead",
    )
    states = np.array([[0, 0, 1], [0, 1, np.nan], [1, np.nan, np.nan]])[..., None]
    by_name = pd.Series({2: 4.0, 3: 0.0, 1: 2.5})
    arrays = nf.Panel(states, subjects=[1, 2, 3], end=by_name, died=[True, False, False])
    rows = {"id": [1, 2, 3], "site": "a", "on": [2, 1, 0], "stop": [2.5, 4, 0], "dead": [1, 0, 0]}
    onsets = nf.Panel.from_onsets(
        pd.DataFrame(rows), subject="id", site="site", onset="on", end="stop", died="dead"
    )
    for panel in (read(), long, arrays, onsets):
        assert ends_of(panel) == [[2.5, 1], [4, 0], [0, 0]]
    assert arrays.n_visits.tolist() == [3, 3, 1] and onsets.n_visits.tolist() == [1, 4, 1]
    assert ends_of(read().subset(subjects=[2]).absorbing()) == [[4, 0]]


def test_dates_survive_a_round_trip():
    start = pd.Timestamp("2020-01-01")
    dated = TABLE.assign(**{c: start + pd.to_timedelta(10 * TABLE[c], "D") for c in ("t", "stop")})
    table = read(dated).to_frame()
    assert table["stop"].iloc[0] == pd.Timestamp("2020-01-26")
    again = read(table.rename(columns={"subject": "id"}))
    pd.testing.assert_frame_equal(again.to_frame(), table)
    with pytest.raises(nf.DataError, match="numbers or dates, whichever"):
        read(dated.assign(stop=TABLE["stop"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": [1.5] * 3 + [4] * 3}, "subject '1' at t 2 comes after"),
        ({"dead": [0, 0, 1, 0, 0, 0]}, "several values for subject '1'"),
        ({"dead": [1, 1, 1, 0, 0, None]}, "'3' lacks 'dead'"),
        ({"dead": [1, 1, 1, 0, 0, 1]}, "died and lacks 'stop'"),
        ({"dead": [2, 2, 2, 0, 0, 1]}, "Recode"),
    ],
)
def test_ends_that_cannot_be_are_refused(change, message):
    with pytest.raises(nf.DataError, match=message.replace("'1'", "'?1'?").replace("'3'", "'?3'?")):
        read(TABLE.assign(**change))


def test_a_death_needs_its_time():
    with pytest.raises(ValueError, match="died= needs end="):
        read(end=None)
