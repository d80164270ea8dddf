"""The law of the state at the next visit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netfield.autologistic.modes import warn_of_cascades
from netfield.autologistic.sampling import TransitionSampler
from netfield.containers.panel.arrays import one_state
from netfield.kernels.onsets import enumeration
from netfield.runtime.arrays import Bits, Floats, Ints
from netfield.runtime.settings import count
from netfield.tables.arrays import require_distinct
from netfield.tables.inputs import Named

_REMEDY = "Marginals, forecasts and simulation still work, by sampling."


class TransitionLaw:
    """The joint law of the next state, as ``AutologisticProcess.transition`` returns it.

    It is exact for up to 25 sites at 0. Past that, ``marginals`` are sampled and the rest refuses.
    """

    def __init__(
        self,
        sampler: TransitionSampler,
        sites: "pd.Index[Any]",
        previous: Bits,
        base: Floats,
        draws: int,
        fitted: bool,
    ) -> None:
        self._sampler, self._sites, self._previous = sampler, sites, previous
        self._base, self._draws = base, draws
        self._fitted = fitted
        self._active = np.flatnonzero(previous == 0)
        self._field, self._coupling = sampler.kernel.active_field(previous, base)

    @property
    def exact(self) -> bool:
        """Whether the law is small enough to enumerate, or its sites are independent."""
        return len(self._active) <= enumeration.MAX_SITES or not self._coupling.any()

    @cached_property
    def _summed(self) -> tuple[Floats, float]:
        """The active sites' marginals, and the log of the normalizing sum."""
        if not self._coupling.any():
            return special.expit(self._field), float(np.logaddexp(0.0, self._field).sum())
        enumeration.require_enumerable(len(self._active), _REMEDY)
        marginals, log_sum = enumeration.marginals(self._field, self._coupling)
        self._doubt(self._with_absorbed(marginals))
        return marginals, log_sum

    def _with_absorbed(self, marginals: Floats) -> Floats:
        risk = np.ones(len(self._sites))
        risk[self._active] = marginals
        return risk

    def _doubt(self, risk: Floats) -> None:
        """A law that the user has stated is meant as it is, but a fitted one may mislead."""
        if self._fitted:
            rows = self._previous[None], self._base[None], risk[None]
            warn_of_cascades(self._sampler.kernel, *rows)

    @cached_property
    def _risk(self) -> Floats:
        if self.exact:
            return self._with_absorbed(self._summed[0])
        drawn = self._sampler.pool(self._previous[None], self._base, self._draws)[0]
        self._sampler.report(f"The marginals are means of {self._draws:,} draws.")
        risk: Floats = drawn.mean(axis=0)
        self._doubt(risk)
        return risk

    @property
    def marginals(self) -> "pd.Series[float]":
        """Each site's probability of being 1 at the next visit."""
        return pd.Series(self._risk, self._sites.copy(), copy=True)

    def probability(self, state: Named) -> float:
        """Return the probability of one next state.

        Parameters
        ----------
        state : sequence or mapping
            0 or 1 for each site.

        Returns
        -------
        float
            0 if a site would go from 1 to 0.
        """
        after = one_state(state, self._sites)
        if (after < self._previous).any():
            return 0.0
        z = after[self._active]
        return float(np.exp(self._field @ z + z @ self._coupling @ z / 2 - self._summed[1]))

    def top(self, n: int = 5) -> pd.DataFrame:
        """List the most probable next states.

        Parameters
        ----------
        n : int
            How many.

        Returns
        -------
        DataFrame
            A row a state, in falling order: a column for each site, and ``probability``.
        """
        table = self._table()
        n = min(count(n, "n", most=math.inf), len(table))
        best = np.sort(np.argpartition(table, -n)[-n:])
        best = best[np.argsort(-table[best], kind="stable")]
        return state_table(self._states(best), table[best], self._sites)

    def _table(self) -> Floats:
        enumeration.require_enumerable(len(self._active), _REMEDY)
        if self._fitted:
            _ = self._summed  # for its warning
        return enumeration.enumerate_states(self._field, self._coupling)

    def _states(self, indices: Ints) -> Bits:
        states = np.tile(self._previous, (len(indices), 1))
        states[:, self._active] = indices[:, None] >> np.arange(len(self._active)) & 1
        return states

    def _likeliest_change(self) -> tuple[Bits, float]:
        table = self._table()
        index = 1 + int(np.argmax(table[1:]))
        return self._states(np.array([index]))[0], table[index]

    def __repr__(self) -> str:
        return f"<TransitionLaw: {len(self._active)} of {len(self._sites)} sites at risk>"


def state_table(states: Any, probabilities: Any, sites: "pd.Index[Any]") -> pd.DataFrame:
    require_distinct([*sites, "probability"], "columns", "Rename that site.")
    table = pd.DataFrame(np.asarray(states, dtype=np.int64), columns=sites.copy())
    table.insert(len(sites), "probability", probabilities)
    return table
