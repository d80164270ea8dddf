"""Fits every pair of present and past neighborhoods, sharing the work among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dposv

from netfield.inference.maximize import Maximum
from netfield.lattice.cells import Cells
from netfield.lattice.estimate import SEARCH_TOLERANCE, highest_maxima, nearby_maximum, solve
from netfield.lattice.problem import PastTerms, Problem, Workspace
from netfield.lattice.regressors import Regressors
from netfield.lattice.structure import Structure, describe
from netfield.neighbors import Neighborhood
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

# A lower maximum is followed to the next past neighborhood while within this many log units.
_WITHIN_REACH = 50.0
_CHAIN = 13  # at most this many present neighborhoods start one another, on one thread
_PRIOR_MOVE = 1e-6  # squared; until a row has moved more, it is taken to move as the one above


def _label(setting: Any, position: int) -> Any:
    classes = setting.values() if isinstance(setting, dict) else [setting]
    if not all(isinstance(item, Neighborhood | None) for item in classes):
        return f"candidate {position}"
    return describe(setting) if isinstance(setting, dict) else setting


class _Solved(NamedTuple):
    best: Maximum
    maxima: list[Floats]  # those worth following
    unique: bool
    problem: Problem


def _solved(problem: Problem, method: str, starts: list[Floats]) -> _Solved:
    """Climb from the given starts. Without any, or if they fail, fit from scratch."""
    ends = []
    if starts and method != "paper":
        nearby = nearby_maximum(problem, starts[0]) if len(starts) == 1 else None
        ends = [nearby] if nearby else highest_maxima(problem, starts)
    if not ends or not ends[0].converged:
        ends = solve(problem, method, SEARCH_TOLERANCE)
    best = ends[0]
    near = [end.point for end in ends if end.converged and end.value > best.value - _WITHIN_REACH]
    return _Solved(best, near, best.converged and len(ends) == 1, problem)


def _chain(
    workspace: Workspace, rows: Sequence[Structure], pasts: Sequence[PastTerms], method: str
) -> list[list[_Solved]]:
    """Fit present neighborhoods, widest first, with each past one.

    A pair starts from the maxima of the pair to its left, moved as the estimates moved in the rows
    above. Those rows are weighted so as to predict this row's moves so far. Wide neighborhoods are
    the most prone to local maxima. So the first row begins from every start, and the next does too
    unless they all agreed.
    """
    solved: list[list[_Solved]] = []
    moves: list[Floats] = []  # into each column: a row for each above, if they have these terms
    for structure in rows:
        spatial, above = workspace.spatial(structure), solved[-1] if solved else None
        problem = Problem(workspace, spatial, pasts[0])
        starts = _points(above[0], problem) if above and above[0].unique else []
        row = [_solved(problem, method, starts)]
        if not (above and above[0].problem.names == problem.names):
            moves = []
        depth = len(moves[0]) if moves else 0
        gram, cross = _PRIOR_MOVE * np.eye(depth), _PRIOR_MOVE * (np.arange(depth) == depth - 1)
        own = []
        for j, past in enumerate(pasts[1:]):
            problem, left = Problem(workspace, spatial, past), row[-1]
            starts = _points(left, problem)
            shift = dposv(gram, cross)[1].dot(moves[j]) if depth else 0.0
            row.append(pair := _solved(problem, method, [start + shift for start in starts]))
            is_known = left.unique and pair.unique
            own.append(pair.best.point - starts[0] if is_known else np.zeros(len(problem.names)))
            if depth and is_known:
                gram += moves[j].dot(moves[j].T)
                cross += moves[j].dot(own[j])
        moves = [np.vstack([moves[j], m]) if depth else m[None] for j, m in enumerate(own)]
        solved.append(row)
    return solved


def _points(solved: _Solved, problem: Problem) -> list[Floats]:
    """Return one pair's maxima in the terms of another, with zero for any that it lacks."""
    if solved.problem.names == problem.names:
        return solved.maxima
    named = [dict(zip(solved.problem.names, point, strict=True)) for point in solved.maxima]
    return [np.array([point.get(name, 0.0) for name in problem.names]) for point in named]


def _estimates(solved: _Solved) -> dict[str, float]:
    names, values = solved.problem.reported_names, solved.problem.reported(solved.best.point)
    return {f"estimate[{name}]": value for name, value in zip(names, values.tolist(), strict=True)}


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
            **_estimates(pair),
        }
        for i, j, pair in pairs
    ]
    return pd.DataFrame(records), pairs[0][:2]
