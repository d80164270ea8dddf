"""Fits every pair of present and past neighborhoods, sharing the work among them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dposv

from netfield.inference.maximize import Maximum
from netfield.lattice.cells import Cells
from netfield.lattice.estimate import SEARCH_TOLERANCE, highest_maxima, nearby_maximum, solve
from netfield.lattice.problem import LatticeProblem, PastTerms, SharedColumns
from netfield.lattice.regressors import Regressors
from netfield.lattice.structure import Structure, describe
from netfield.neighbors import Neighborhood
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

# A lower maximum is followed to the next past neighborhood while within this many log units.
_WITHIN_REACH = 50.0
_CHAIN = 13  # at most this many present neighborhoods start one another, on one thread
_RIDGE = 1e-6  # until a row's squared moves add up to more, it is taken to move as the one above


def _label(setting: Any, position: int) -> Any:
    classes = setting.values() if isinstance(setting, dict) else [setting]
    if not all(isinstance(item, Neighborhood | None) for item in classes):
        return f"candidate {position}"
    return describe(setting) if isinstance(setting, dict) else setting


class _FittedPair(NamedTuple):
    best: Maximum
    maxima: list[Floats]  # those worth following
    unique: bool  # all starts reached the best
    problem: LatticeProblem


def _fit_pair(problem: LatticeProblem, method: str, starts: list[Floats]) -> _FittedPair:
    """Climb from the given starts. Without any, or if they fail, fit from scratch."""
    ends = []
    if starts and method != "paper":
        nearby = nearby_maximum(problem, starts[0]) if len(starts) == 1 else None
        ends = [nearby] if nearby else highest_maxima(problem, starts)
    if not ends or not ends[0].converged:
        ends = solve(problem, method, SEARCH_TOLERANCE)
    best = ends[0]
    near = [end.point for end in ends if end.converged and end.value > best.value - _WITHIN_REACH]
    return _FittedPair(best, near, best.converged and len(ends) == 1, problem)


class _MovePredictor:
    """Predicts how a row's estimates move from one column to the next, from the rows above.

    A row is a present neighborhood, and a column a past one. The row's moves so far are regressed
    on those of the rows above, with a ridge toward the row just above. This saves a quarter of the
    time of a search over 625 pairs.
    """

    def __init__(self, above: list[Floats]) -> None:
        """``above`` holds, for each step between columns, the (rows, parameters) moves."""
        self._above, self._own = above, list[Floats]()
        n_rows = len(above[0]) if above else 0
        self._gram, self._cross = (
            _RIDGE * np.eye(n_rows),
            _RIDGE * (np.arange(n_rows) == n_rows - 1),
        )

    def next_move(self) -> Floats | float:
        if not self._above:
            return 0.0
        move: Floats = dposv(self._gram, self._cross)[1].dot(self._above[len(self._own)])
        return move

    def record(self, move: Floats | None, n_parameters: int) -> None:
        """Learn from the move that was made; None if several maxima leave it unknown."""
        if self._above and move is not None:
            above = self._above[len(self._own)]
            self._gram += above.dot(above.T)
            self._cross += above.dot(move)
        self._own.append(np.zeros(n_parameters) if move is None else move)

    def for_next_row(self) -> "_MovePredictor":
        if not self._above:
            return _MovePredictor([move[None] for move in self._own])
        return _MovePredictor(
            [np.vstack(pair) for pair in zip(self._above, self._own, strict=True)]
        )


def _chain(
    workspace: SharedColumns, rows: Sequence[Structure], pasts: Sequence[PastTerms], method: str
) -> list[list[_FittedPair]]:
    """Fit present neighborhoods, widest first, with each past one.

    A pair starts from the maxima of the pair to its left, plus the predicted move. Wide
    neighborhoods are the most prone to local maxima, so the first row begins from every start, and
    the next does too unless they all agreed.
    """
    solved: list[list[_FittedPair]] = []
    predictor = _MovePredictor([])
    for structure in rows:
        spatial, above = workspace.spatial(structure), solved[-1][0] if solved else None
        problem = LatticeProblem(workspace, spatial, pasts[0])
        row = [
            _fit_pair(problem, method, _points(above, problem) if above and above.unique else [])
        ]
        same_terms = above is not None and above.problem.names == problem.names
        predictor = predictor.for_next_row() if same_terms else _MovePredictor([])
        for past in pasts[1:]:
            problem, left = LatticeProblem(workspace, spatial, past), row[-1]
            starts, move = _points(left, problem), predictor.next_move()
            row.append(pair := _fit_pair(problem, method, [start + move for start in starts]))
            made = pair.best.point - starts[0] if left.unique and pair.unique else None
            predictor.record(made, len(problem.names))
        solved.append(row)
    return solved


def _cut_into_chains(rows: Sequence[Structure]) -> list[list[Structure]]:
    """Return the tasks for threads. They do not depend on n_jobs, so neither does the result."""
    n_chains = 2 * math.ceil(len(rows) / (2 * _CHAIN))  # even, to keep two threads busy
    parts = np.array_split(np.arange(len(rows)), min(n_chains, len(rows)))
    return [[rows[i] for i in part] for part in parts]


def _points(solved: _FittedPair, problem: LatticeProblem) -> list[Floats]:
    """Return one pair's maxima in the terms of another, with zero for any that it lacks."""
    if solved.problem.names == problem.names:
        return solved.maxima
    named = [dict(zip(solved.problem.names, point, strict=True)) for point in solved.maxima]
    return [np.array([point.get(name, 0.0) for name in problem.names]) for point in named]


def _estimates(solved: _FittedPair) -> dict[str, float]:
    names, values = solved.problem.reported_names, solved.problem.reported(solved.best.point)
    return {f"estimate[{name}]": value for name, value in zip(names, values.tolist(), strict=True)}


def rank(
    cells: Cells,
    regressors: Regressors,
    rows: Sequence[Structure],
    columns: Sequence[Structure],
    method: str,
    run: Run,
    surface: Floats | None = None,
) -> tuple[pd.DataFrame, tuple[int, int]]:
    """Fit the present neighbors of each row with the past neighbors of each column.

    Return the ranking, and the row and column of its winner. A ``surface`` serves as a covariate.
    """
    quiet = Run(n_jobs=run.n_jobs)
    quiet.map(lambda row: row.graphs, rows, "")  # builds and caches them
    workspace = SharedColumns(cells, regressors, rows)
    if surface is not None:
        workspace = workspace.with_covariates({"(surface)": surface})
    pasts = quiet.map(workspace.past, columns, "")
    order = sorted(range(len(rows)), key=lambda i: -sum(g.degrees().sum() for g in rows[i].graphs))
    chains = _cut_into_chains([rows[i] for i in order])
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
