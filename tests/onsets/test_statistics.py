import numpy as np

import netfield as nf
from netfield.containers.container import record_of
from netfield.onsets.checking import Remedies, panel_diagnostics


def test_statistics_match_a_count_by_hand():
    rng = np.random.default_rng(0)
    states = np.where(rng.random((40, 5, 3)) < 0.15, np.nan, rng.random((40, 5, 3)) < 0.4)
    panel = nf.Panel(states, sites=list("abc"))
    reversals, runs, onsets = np.zeros(3), 0, np.zeros(40)
    for subject, site in np.ndindex(40, 3):
        cells = states[subject, :, site]
        text = "".join(str(int(cell)) for cell in cells[~np.isnan(cells)])
        reversals[site] += text.count("10")
        runs += text.count("100")
        onsets[subject] += cells[0] != 1 and "1" in text
    expected = np.full(200, onsets.sum() / 160)
    statistics, measure, _ = panel_diagnostics(record_of(panel), None, expected, Remedies(*"abcd"))
    found = measure(panel)
    np.testing.assert_allclose(found[0], np.nanmean(states[:, 1:], axis=0).T.ravel())
    assert statistics[0].levels[5] == "b, time 2"
    np.testing.assert_allclose(np.concatenate(found[1:]), [*reversals, runs, onsets.var()])
