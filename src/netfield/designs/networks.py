"""The simulation designs of the two network models."""

import numpy as np

from netfield.autologistic.process import AutologisticProcess
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.runtime.arrays import Floats

# Shin et al. (2019) show their effects in a figure and print only a few. The rest are filled in.
_PUBLISHED_ETA0 = {(5, 7): 1.21, (7, 8): 2.98}
_PUBLISHED_ETA1 = {(1, 2): 1.69, (5, 6): 2.15, (6, 8): 0.68}
_FILLED_ETA0 = {(1, 2): 1.5, (2, 4): 0.8, (3, 4): 2.0, (5, 6): 1.0}
_FILLED_ETA1 = {(1, 3): 0.8, (3, 4): 1.4, (7, 8): 1.0}


def _symmetric(effects: dict[tuple[int, int], float]) -> Floats:
    matrix = np.zeros((8, 8))
    for (j, k), value in effects.items():
        matrix[j - 1, k - 1] = matrix[k - 1, j - 1] = value
    return matrix


def autologistic() -> AutologisticProcess:
    """Return the design of Shin et al. (2019): sites 1 to 8, intercept -2, sparse effects.

    The paper prints five of its nonzero effects; seven more are filled in here. It follows 500
    subjects until every site is diseased, which is ``simulate(n_subjects=500)``.

    Returns
    -------
    AutologisticProcess
    """
    eta0 = _symmetric(_PUBLISHED_ETA0 | _FILLED_ETA0)
    eta1 = _symmetric(_PUBLISHED_ETA1 | _FILLED_ETA1)
    return AutologisticProcess([-2.0], eta0, eta1, sites=range(1, 9))


def hidden_markov(false_positive: float = 0.1, false_negative: float = 0.1) -> HiddenMarkovProcess:
    """Return a design on the 16 muscles of Shin et al. (2021), who give no simulation study.

    A muscle has an effect of 1.5 on its partner across the body, and of 0.7 on the next one outward
    along its limb. Baselines are -2.8, and each muscle starts diseased with probability 0.3. The
    size of their ALS data is ``simulate(n_subjects=926, n_visits=7)``.

    Parameters
    ----------
    false_positive, false_negative : float

    Returns
    -------
    HiddenMarkovProcess
    """
    limbs = [
        ["wrist", "elbow_ext", "elbow_flex", "shoulder"],
        ["ankle", "knee_flex", "knee_ext", "hip"],
    ]
    sites = [f"{muscle}_{side}" for limb in limbs for muscle in limb for side in "lr"]
    site = np.arange(len(sites))
    inner = site[site % 8 >= 2]
    effect = np.zeros((len(sites), len(sites)))
    effect[site, site ^ 1] = 1.5
    effect[inner, inner - 2] = 0.7
    return HiddenMarkovProcess(-2.8, effect, false_positive, false_negative, 0.3, sites=sites)
