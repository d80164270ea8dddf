"""Every fit ends, can be stopped, and refuses what is too large before it starts."""

import time

import numpy as np
import pytest

import netfield as nf
from netfield.kernels.lasso.logistic_loss import LogisticLoss


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_the_papers_rounds_stop_when_the_lasso_keeps_failing(monkeypatch):
    solve = LogisticLoss.solve
    monkeypatch.setattr(LogisticLoss, "solve", lambda *given: (solve(*given)[0], False))
    panel = nf.designs.autologistic().simulate(30, 4, rng=0)
    fit = nf.AutologisticNetwork(method="paper", penalty=0.01).fit(panel)
    assert not fit.converged and fit.summary().facts["Centering rounds"] == 3


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("method", ["paper", "corrected"])
def test_tiny_separated_panels_end_soon_without_a_penalty(method):
    model = nf.AutologisticNetwork(method=method, penalty=0.0, nonnegative=True, covariates="u")
    for seed in range(4):
        rng, start = np.random.default_rng(seed), time.process_time()
        onsets = rng.choice(5, (30, 1, 4), p=[0.6, 0.2, 0.08, 0.04, 0.08])
        fit = model.fit(nf.Panel(np.arange(4)[:, None] >= onsets, {"u": rng.normal(1, 0.1, 30)}))
        assert time.process_time() - start < 5
        assert method == "paper" or fit.params.iloc[2:].abs().max() < 8


def test_sizes_are_refused_before_the_memory_is_taken():
    wide = nf.Panel(np.zeros((2, 2, 60_000), dtype=bool))
    with pytest.raises(nf.SizeLimitError, match="10,000 sites"):
        nf.AutologisticNetwork(network=[(0, 1)]).fit(wide)
    with pytest.raises(nf.SizeLimitError, match="10,100 parameters"):
        nf.AutologisticNetwork().fit(nf.Panel(np.zeros((2, 2, 101), dtype=bool)))
    with pytest.raises(nf.SizeLimitError, match="number of penalties"):
        nf.kernels.lasso_path(np.eye(2), [0, 1], np.broadcast_to(0.1, 10**9))
    huge = np.broadcast_to(np.int8(0), (10**4, 10**3))
    with pytest.raises(nf.SizeLimitError, match="entries"):
        nf.kernels.stack_design(huge, huge, 0.5)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_a_fit_large_enough_for_threads_is_the_same_on_them():
    onsets = np.random.default_rng(0).random((150, 5, 20)) < 0.15
    panel = nf.Panel(np.logical_or.accumulate(onsets, axis=1))
    one, three = (nf.AutologisticNetwork(folds=23).fit(panel, 0, n_jobs) for n_jobs in (1, 3))
    assert one.edges().equals(three.edges()) and one.path.equals(three.path)
