"""Ranks pairs of present and past neighborhoods, sharing the work among them."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.blas import dasum, dnrm2
from scipy.linalg.lapack import dpocon, dposv, dpotrs

from netfield.inference.maximize import Maximum
from netfield.lattice.cells import Cells
from netfield.lattice.estimate import highest_maxima, solve
from netfield.lattice.fit import LatticeFit
from netfield.lattice.problem import PastTerms, Problem, Workspace
from netfield.lattice.regressors import Regressors
from netfield.lattice.structure import Structure, describe
from netfield.neighbors import Neighborhood
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# On Newton's last step. That is still taken, which leaves the maximum's value within about 1e-6.
_TOLERANCE = 5e-4
_NEAR = 0.5  # a longer step may lead to another maximum
_SAME_HESSIAN = 0.03  # a step this short changes the Hessian by a few percent
_MOST_STEPS = 8
_WELL_DETERMINED = 1e-4  # the least curvature over the greatest, if single precision is to tell it
# A lower maximum is followed to the next past neighborhood while within this many log units.
_WITHIN_REACH = 50.0
MAX_PAIRS = 100_000
_CHAIN = 7  # at most this many present neighborhoods start one another, on one thread


class LatticeSearch:
    """The result of `LatticeAutologistic.search`."""

    def __init__(self, table: pd.DataFrame, best: LatticeFit, n_cells: int) -> None:
        self._table, self._remark = table, ""
        value = table["log_pseudolikelihood"].iloc[0]
        if n_cells != best.n_cells:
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
        self._best = replace(best, _notes=(self._remark,)) if self._remark else best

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
        the table's first row, and its summary says so. Its intervals take no account of the search.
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


def _label(setting: Any, position: int) -> Any:
    classes = setting.values() if isinstance(setting, dict) else [setting]
    if not all(isinstance(item, Neighborhood | None) for item in classes):
        return f"candidate {position}"
    return describe(setting) if isinstance(setting, dict) else setting


class _Solved(NamedTuple):
    best: Maximum
    maxima: list[dict[str, float]]  # those worth following; by name, as pairs differ in their terms
    unique: bool
    estimates: dict[str, float]


def _nearby_maximum(problem: Problem, start: Floats) -> Maximum | None:
    """Take Newton's steps in single precision, and the last in double; None if they do not settle.

    From a start this near, the Hessian hardly changes and no step needs a safeguard.
    """
    point = start
    for evaluations in range(2, _MOST_STEPS):
        _, gradient, hessian = problem.objective(point, rough=True)
        factor, step, not_concave = dposv(-hessian, gradient)
        if not_concave or not (length := dnrm2(step)) < _NEAR:
            return None
        point = point + step
        if length > _SAME_HESSIAN:
            continue
        if dpocon(factor, dasum(hessian.ravel()))[0] < _WELL_DETERMINED:
            return None
        value, gradient = problem.value_and_gradient(point)
        step = dpotrs(factor, gradient)[0]
        if dnrm2(step) <= _TOLERANCE:
            top = value + float(gradient.dot(step)) / 2
            return Maximum(point + step, top, hessian, True, evaluations)
    return None


def _solved(problem: Problem, method: str, starts: list[Floats]) -> _Solved:
    """Climb from the given starts. Without any, or if they fail, fit from scratch."""
    ends = []
    if starts and method != "paper":
        nearby = _nearby_maximum(problem, starts[0]) if len(starts) == 1 else None
        ends = [nearby] if nearby else highest_maxima(problem, starts)
    if not ends or not ends[0].converged:
        ends = solve(problem, method, _TOLERANCE)
    best, names = ends[0], problem.reported_names
    near = [end for end in ends if end.converged and end.value > best.value - _WITHIN_REACH]
    maxima = [_by_name(problem.names, end.point) for end in near]
    estimates = _by_name([f"estimate[{name}]" for name in names], problem.reported(best.point))
    return _Solved(best, maxima, best.converged and len(ends) == 1, estimates)


def _chain(
    workspace: Workspace, rows: Sequence[Structure], pasts: Sequence[PastTerms], method: str
) -> list[list[_Solved]]:
    """Fit present neighborhoods, widest first, with each past one.

    A pair starts from the maxima of the pair to its left, moved as the estimates moved in the row
    above. Wide neighborhoods are the most prone to local maxima. So the first row begins from every
    start, and the next does too unless they all agreed.
    """
    solved: list[list[_Solved]] = []
    for structure in rows:
        spatial, above = workspace.spatial(structure), solved[-1] if solved else None
        row: list[_Solved] = []
        for j, past in enumerate(pasts):
            problem = Problem(workspace, spatial, past)
            if j == 0:
                starts = _points(above[0], problem) if above and above[0].unique else []
            else:
                starts = _points(row[-1], problem)
                if above and above[j].unique and above[j - 1].unique:
                    shift = _points(above[j], problem)[0] - _points(above[j - 1], problem)[0]
                    starts = [start + shift for start in starts]
            row.append(_solved(problem, method, starts))
        solved.append(row)
    return solved


def _by_name(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _points(solved: _Solved, problem: Problem) -> list[Floats]:
    return [np.array([point.get(name, 0.0) for name in problem.names]) for point in solved.maxima]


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
    order = sorted(range(len(rows)), key=lambda i: -sum(g.degrees().sum() for g in rows[i].graphs))
    n_chains = 2 * -(-len(rows) // (2 * _CHAIN))  # even, to keep two threads busy
    chains = [[rows[i] for i in part] for part in np.array_split(order, min(n_chains, len(rows)))]
    done = run.map(lambda chain: _chain(workspace, chain, pasts, method), chains, "Neighborhoods")
    solved = dict(zip(order, (row for chain in done for row in chain), strict=True))
    pairs = [(i, j, pair) for i in sorted(solved) for j, pair in enumerate(solved[i])]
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
