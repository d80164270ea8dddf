"""What any way of fitting finds, and what it is given to choose the lasso's penalty with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netfield.hidden_markov.preparation import Setup
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.onsets.model import ChosenLasso, LassoData
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import NetfieldWarning

# Continuous time replaces steps where its log-likelihood is higher by this much. Without effects
# the two clocks all but tie, and where steps invent an edge they lose by 10 or more.
CLEAR_GAIN = 5.0


class Lasso(NamedTuple):
    """``penalty`` is None where a rule chooses it. ``choose`` takes a solver's tolerance too."""

    penalty: float | None
    shrinkage: Shrinkage  # of the onsets' parameters
    choose: Callable[[LassoData, Shrinkage, float], ChosenLasso]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation:
    """The arrays are in the order of ``setup.spec``, and on the setup's scales.

    ``extras`` are further reported parameters, which follow the others in ``covariance``.
    """

    setup: Setup
    lasso: ChosenLasso
    penalized: Floats
    corrected: Floats
    covariance: Floats
    estimable: Mask
    vanished: Mask  # the estimated error rates that are zero
    facts: dict[str, object]
    failure: str | None
    warnings: Sequence[NetfieldWarning] = ()
    unbounded: Ints | None = None
    log_likelihood: float = np.nan
    monte_carlo_covariance: Floats | None = None
    # By subject, given its records: the mean of its standard frailty, then each subtype's chance.
    subject_means: Floats | None = None
    onsets: Ints | None = None  # as Viterbi training left them
    extras: Floats | None = None
