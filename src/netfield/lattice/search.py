"""The candidates of a search over neighborhoods, and its result."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from netfield.lattice.diagnosis.omitted import USUAL_ALPHA
from netfield.lattice.fit import LatticeFit
from netfield.neighbors import Neighborhood
from netfield.runtime.errors import MisfitWarning, NetfieldWarning, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PAIRS = 100_000


class LatticeSearch:
    """The result of `LatticeAutologistic.search`."""

    def __init__(self, table: pd.DataFrame, best: LatticeFit, n_cells: int) -> None:
        self._table, self._remark = table, ""
        value = table["log_pseudolikelihood"].iloc[0]
        if best.surface is not None:
            cause = "the search holds one surface fixed, and the best is then fitted with its own"
        elif n_cells != best.n_cells:
            cause = (
                f"the search compares all candidates on the {n_cells:,} cells that every one can "
                f"use, and the best is then fitted to all {best.n_cells:,} that it can use"
            )
        else:
            cause = (
                "the pseudo-likelihood has several maxima, and the two began at different starts"
            )
        if n_cells != best.n_cells or abs(value - best.log_pseudolikelihood) > 0.01:
            self._remark = (
                f"The best pair has a log pseudo-likelihood of {value:.3f} in the search's table "
                f"and {best.log_pseudolikelihood:.3f} in its own fit: {cause}."
            )
        self._best = replace(best, _notes=(*best._notes, self._remark)) if self._remark else best

    @property
    def table(self) -> pd.DataFrame:
        """A row for each pair, best first.

        The columns are ``neighbors``, ``past_neighbors``, ``log_pseudolikelihood``, its
        ``difference`` from the best, and ``converged``. The estimates follow, each named
        ``estimate[...]``. To be comparable, all pairs are fitted on the cells that every one can
        use, which missing states make fewer than those of `best`.
        """
        return self._table.copy()

    @property
    def best(self) -> LatticeFit:
        """The best pair, fitted again to all the cells that it can use.

        Where those are more than the table's, its estimates and log pseudo-likelihood differ from
        the table's first row, and its summary says so. Its intervals and ``pvalues`` take no
        account of the search. Its summary gives p-values that do, and it warns if an effect of
        neighbors then fades. Its ``warnings`` and ``advice`` include the search's own.
        """
        return self._best

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ranking as a heat map.

        Parameters
        ----------
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from netfield.plots.lattice import search_heatmap

        return search_heatmap(self._table, ax=ax)

    def __repr__(self) -> str:
        head = f"<LatticeSearch of {len(self._table)} pairs>\n{self._table.iloc[:5, :4]}"
        return f"{head}\n{textwrap.fill(self._remark, 88)}".rstrip()


def allowing_for_search(
    best: LatticeFit, tried: Mapping[str, list[Any]]
) -> tuple[tuple[str, ...], list[NetfieldWarning]]:
    """Return a note on the winner's p-values given the search, and a warning if a finding fades.

    ``tried`` holds the candidates for each term. Šidák's correction holds whatever the correlation
    of their estimates, and errs on the safe side when they overlap.
    """
    adjusted, doubts = [], list[NetfieldWarning]()
    structure = best.process._dynamics.structure
    for name in structure.past_names + structure.spatial_names:
        n = sum(each is not None for each in tried[name.partition("[")[0]])
        if n < 2 or np.isnan(own := best.pvalues[name]):
            continue
        pvalue = betainc(1, n, own)  # 1 - (1 - own)^n, without rounding a small one to 0
        adjusted.append(f"{pvalue:.2g} for {name}")
        if own <= USUAL_ALPHA < pvalue:
            finding = f"{name} has p = {own:.2g}, but as the best of {n} candidates {pvalue:.2g}"
            doubts.append(
                MisfitWarning(
                    f"The search may explain this result: {finding}. Do not report it as an "
                    "effect of neighbors, unless other maps confirm it with this neighborhood."
                )
            )
    note = f"Allowing for the search, the p-value is at most {listing(adjusted, len(adjusted))}."
    return (note,) if adjusted else (), doubts


def candidates(given: Any, default: Any, name: str) -> list[Any]:
    """Return the candidates for one setting."""
    if given is None:
        return [default]
    if isinstance(given, Neighborhood):
        return [given]
    is_list = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
    if not is_list or hasattr(given, "shape") or not (listed := list(islice(given, MAX_PAIRS + 1))):
        raise ValueError(f"{name} must be a list of one or more candidates.")
    return listed
