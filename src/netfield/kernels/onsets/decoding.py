"""Viterbi decoding of many short chains that can only go from 0 to 1."""

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.kernels._core import hidden_markov as _hidden_markov
from netfield.runtime.arrays import Bits, Floats
from netfield.runtime.errors import DataError


def viterbi(
    observed: ArrayLike, hazard: ArrayLike, false_positive: ArrayLike, false_negative: ArrayLike
) -> Bits:
    """Return the most probable hidden path of each chain, in which 1 is absorbing.

    Parameters
    ----------
    observed : array_like, shape (chains, T)
        0, 1, or NaN where missing.
    hazard : array_like, shape (chains, T)
        ``hazard[:, 0]`` is the probability of starting at 1, and ``hazard[:, t]`` that of going
        from 0 to 1 at t.
    false_positive, false_negative : float or array_like, shape (chains,)
        The probabilities of seeing 1 in state 0, and 0 in state 1.

    Returns
    -------
    ndarray of uint8, shape (chains, T)
        Of equally probable paths, the one with the latest onset.
    """
    seen = np.require(checks.numeric(observed, "observed", (None, None)), np.float64, ["C", "A"])
    risk = np.require(checks.numeric(hazard, "hazard", seen.shape), np.float64, ["C", "A"])
    states, valid, impossible = _hidden_markov.decode(
        seen,
        risk,
        _rate(false_positive, "false_positive", len(seen)),
        _rate(false_negative, "false_negative", len(seen)),
    )
    if not valid:  # one of these names the entry
        checks.floats(risk, "hazard", seen.shape, low=0.0, high=1.0)
        checks.bits(np.where(np.isnan(seen), 0.0, seen), "observed", seen.shape)
    if impossible >= 0:
        raise DataError(
            f"No path can give the observations of chain {impossible} under these hazards and "
            "error rates. Allow a positive error rate."
        )
    return states


def _rate(value: ArrayLike, name: str, chains: int) -> Floats:
    shape = (chains,) if np.ndim(value) else ()
    return np.full(chains, checks.floats(value, name, shape, low=0.0, high=1.0))
