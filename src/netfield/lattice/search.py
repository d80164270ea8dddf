"""Ranks pairs of present and past neighborhoods, sharing the work among them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.inference.maximize import Maximum, distinct_maxima
from netfield.lattice.cells import Cells, Regressors
from netfield.lattice.estimate import solve
from netfield.lattice.fit import LatticeFit
from netfield.lattice.problem import PastTerms, Problem, SpatialTerms, Workspace
from netfield.lattice.structure import Structure, describe
from netfield.neighbors import Neighborhood
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# On Newton's last step, which is still taken: estimates are good to about its square.
_TOLERANCE = 1e-3
# A lower maximum is followed to the next past neighborhood while within this many log units.
_WITHIN_REACH = 50.0


class LatticeSearch:
    """The result of `LatticeAutologistic.search`."""

    def __init__(self, table: pd.DataFrame, best: LatticeFit) -> None:
        self._table, self._best = table, best

    @property
    def table(self) -> pd.DataFrame:
        """A row for each pair, best first.

        The columns are ``neighbors``, ``past_neighbors``, ``log_pseudolikelihood``, its
        ``difference`` from the best, and ``converged``. The estimates follow, each named
        ``estimate[...]``.
        """
        return self._table.copy()

    @property
    def best(self) -> LatticeFit:
        """The fit of the best pair. Its intervals take no account of the search."""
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
        return f"<LatticeSearch of {len(self._table)} pairs>\n{self._table.iloc[:5, :4]}"


def candidates(given: Any, default: Any, name: str) -> list[Any]:
    """Return the candidates for one setting."""
    if given is None:
        return [default]
    if isinstance(given, Neighborhood):
        return [given]
    is_list = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
    if not is_list or hasattr(given, "shape") or not (listed := list(given)):
        raise ValueError(f"{name} must be a list of one or more candidates.")
    return listed


def _label(setting: Any, position: int) -> Any:
    classes = setting.values() if isinstance(setting, dict) else [setting]
    if not all(isinstance(item, Neighborhood | None) for item in classes):
        return f"candidate {position}"
    return describe(setting) if isinstance(setting, dict) else setting


class _Solved(NamedTuple):
    best: Maximum
    point: dict[str, float]  # by name, as candidates may differ in their terms
    estimates: dict[str, float]


def _along_row(
    workspace: Workspace,
    spatial: SpatialTerms,
    pasts: Sequence[PastTerms],
    method: str,
    guide: Sequence[_Solved] = (),
) -> list[_Solved]:
    """Fit one present neighborhood with each past one.

    The first pair gets every start. A later pair starts from the maxima of the pair before it,
    moved as the estimates moved in ``guide``, which is the row of another present neighborhood.
    """
    row: list[_Solved] = []
    followed: list[dict[str, float]] = []
    for j, past in enumerate(pasts):
        problem = Problem(workspace, spatial, past)
        ends = []
        if followed and method != "paper":
            shift = np.zeros(len(problem.names))
            if guide and guide[j].best.converged and guide[j - 1].best.converged:
                shift = _vector(guide[j].point, problem) - _vector(guide[j - 1].point, problem)
            starts = [_vector(point, problem) + shift for point in followed]
            ends = distinct_maxima(problem.objective, starts, tolerance=_TOLERANCE)
        if not ends or not ends[0].converged:
            ends = solve(problem, method, _TOLERANCE)
        best, (names, back) = ends[0], problem.reporting()
        near = [end for end in ends if end.converged and end.value > best.value - _WITHIN_REACH]
        followed = [_by_name(problem.names, end.point) for end in near]
        point = _by_name(problem.names, best.point)
        row.append(
            _Solved(best, point, _by_name([f"estimate[{n}]" for n in names], back @ best.point))
        )
    return row


def _by_name(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _vector(point: Mapping[str, float], problem: Problem) -> Floats:
    return np.array([point.get(name, 0.0) for name in problem.names])


def rank(
    cells: Cells,
    regressors: Regressors,
    rows: Sequence[Structure],
    columns: Sequence[Structure],
    method: str,
    run: Run,
) -> tuple[pd.DataFrame, tuple[int, int]]:
    """Fit the present neighbors of each row with the past neighbors of each column.

    Return the ranking, and the row and column of its winner.
    """
    quiet = Run(n_jobs=run.n_jobs)
    quiet.map(lambda row: row.graphs, rows, "")
    workspace = Workspace(cells, regressors, rows)
    pasts = quiet.map(workspace.past, columns, "")
    middle = len(rows) // 2
    guide = _along_row(workspace, workspace.spatial(rows[middle]), pasts, method)

    def fit_row(i: int) -> list[_Solved]:
        if i == middle:
            return guide
        return _along_row(workspace, workspace.spatial(rows[i]), pasts, method, guide)

    solved = run.map(fit_row, range(len(rows)), "Neighborhoods")
    pairs = [(i, j, pair) for i, row in enumerate(solved) for j, pair in enumerate(row)]
    pairs.sort(key=lambda item: (not item[2].best.converged, -item[2].best.value))
    records = [
        {
            "neighbors": _label(rows[i].neighbors, i),
            "past_neighbors": _label(columns[j].past_neighbors, j),
            "log_pseudolikelihood": pair.best.value,
            "difference": pair.best.value - pairs[0][2].best.value,
            "converged": pair.best.converged,
            **pair.estimates,
        }
        for i, j, pair in pairs
    ]
    return pd.DataFrame(records), pairs[0][:2]
