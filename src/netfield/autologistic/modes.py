"""Finds where the joint law has a second mode, in which most sites turn at once.

The pseudo-likelihood fits each site given the others, which says nothing of how two modes share
the probability. Many small positive eta0 can so put nearly all of it on a cascade that the data
never show. Belief propagation stays with the mode near the current state, so a large gap
between its risks and the exact ones reveals a second mode.
"""

import warnings

import numpy as np

from netfield.kernels.onsets.transition import TransitionKernel
from netfield.runtime.arrays import Bits, Floats, Mask
from netfield.runtime.errors import MisfitWarning

# The cascades that the law must expect before their absence counts against it: a Poisson count
# with a mean of 5 is 0 less than once in a hundred times.
_CASCADES = 5.0


def near_risk(kernel: TransitionKernel, states: Bits, base: Floats) -> Floats:
    """Return the chances of a 1 after one step, within the mode near each row's state."""
    return kernel.step_risk(states, base, 0)[0]


def cascading(states: Bits, risk: Floats, near: Floats) -> Mask:
    """Mark the rows in which a distant mode supplies most onsets, and at least one."""
    excess = np.sum(risk - near, axis=-1)
    return np.asarray(excess > np.maximum(np.sum(near - states, axis=-1), 1.0))


def cascades_are_absent(states: Bits, after: Mask, risk: Floats, near: Floats) -> bool:
    """Tell whether observed transitions lack the cascades that ``risk`` expects of them."""
    rows = cascading(states, risk, near)
    excess = np.sum(risk - near, axis=1)[rows]
    expected = np.sum(excess / np.sum(1 - near[rows], axis=1))
    return bool(expected >= _CASCADES and np.sum(after[rows] - near[rows]) < excess.sum() / 2)


def warn_of_cascades(kernel: TransitionKernel, states: Bits, base: Floats, risk: Floats) -> None:
    """Warn if any row of ``risk``, the chances after one step, comes from a distant mode."""
    near = near_risk(kernel, states, base)
    if (rows := cascading(states, risk, near)).any():
        onsets = [np.sum(each[rows] - states[rows]) / rows.sum() for each in (risk, near)]
        message = (
            "The fitted law has a second mode, in which most sites turn at once: it expects "
            f"{onsets[0]:.1f} onsets in a step, against {onsets[1]:.2g} without that mode. The fit "
            "cannot tell how likely such a cascade is, so doubt this result unless the data show "
            "them. A fit with lagged=True has no such mode."
        )
        warnings.warn(message, MisfitWarning, stacklevel=4)
