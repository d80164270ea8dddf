"""The simulation designs of the two network models."""

import numpy as np

from netfield.autologistic.process import AutologisticProcess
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
