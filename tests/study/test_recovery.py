"""Scores of edge recovery, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import netfield as nf


@pytest.fixture
def networks():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.3)
    return np.round(truth + rng.normal(0, 0.4, (12, 12))), truth


@pytest.mark.parametrize("directed", [True, False])
def test_scores_match_scikit_learn(networks, directed):
    pairs = ~np.eye(12, dtype=bool) if directed else np.triu_indices(12, 1)
    estimate, truth = networks if directed else (np.triu(m) + np.triu(m).T for m in networks)
    present, size = truth[pairs] != 0, np.abs(estimate[pairs])
    assert nf.edge_recovery(estimate, truth) == pytest.approx(
        {
            "tpr": metrics.recall_score(present, size > 0),
            "fpr": 1 - metrics.recall_score(~present, size == 0),
            "fdr": 1 - metrics.precision_score(present, size > 0),
            "auc": metrics.roc_auc_score(present, size),
        }
    )


def test_a_path_of_thresholds_has_the_area_of_the_ranking(networks):
    estimate, truth = networks
    path = (np.abs(estimate) >= cut for cut in (2, 1, 3, 4))
    area = nf.edge_recovery(0 * estimate, truth, path=path)["auc"]
    assert area == pytest.approx(nf.edge_recovery(estimate, truth)["auc"])


def test_frames_are_matched_by_label(networks):
    estimate, truth = map(pd.DataFrame, networks)
    assert nf.edge_recovery(estimate.iloc[::-1, ::-1], truth) == nf.edge_recovery(*networks)
    with pytest.raises(nf.DataError, match="different labels"):
        nf.edge_recovery(estimate.rename(columns=str), truth)


def test_nothing_to_find_and_nothing_found():
    assert nf.edge_recovery([np.nan, 0], [0, 0]) == pytest.approx(
        {"tpr": np.nan, "fpr": 0, "fdr": 0, "auc": np.nan}, nan_ok=True
    )


@pytest.mark.parametrize(
    ("estimate", "truth"), [([1, 0], [1, 0, 0]), ([[1, 0]], [[1, 0]]), ([1], [np.nan])]
)
def test_bad_networks_are_refused(estimate, truth):
    with pytest.raises(nf.DataError):
        nf.edge_recovery(estimate, truth)
