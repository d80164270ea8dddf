"""The results of a study, as labelled tables."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from netfield.inference.summary import Summary
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import listing
from netfield.runtime.settings import count, number
from netfield.study.cells import Cell, names_in, sort_into_cells
from netfield.study.measures import completed, measures
from netfield.study.outcome import FIELDS, Note, Outcome
from netfield.study.scenarios import Labels
from netfield.study.worker import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Values: TypeAlias = "Mapping[str, float] | pd.Series[float]"
Truth: TypeAlias = "_Values | Callable[..., _Values] | None"

# R's rsimsum refuses columns named lower and upper.
_LONG_NAMES = {"lower": "ci_lower", "upper": "ci_upper"}
_ROWS_IN_NOTEBOOK = 60


class Study:
    """The results of ``replicate`` or ``read_study``.

    Tables are indexed by the scenario's labels, if there are any, then by the method, if the
    function returned several, and then by the replicate.
    """

    def __init__(self, seed: int, grid: Sequence[Labels], outcomes: Iterable[Outcome]) -> None:
        self._seed = seed
        self._grid = list(grid)
        self._outcomes = sorted(outcomes, key=lambda outcome: (outcome.scenario, outcome.replicate))

    @property
    def seed(self) -> int:
        """The seed. Passing it as ``rng`` repeats the study."""
        return self._seed

    @property
    def estimates(self) -> pd.DataFrame:
        """A row per replicate that succeeded, and a column per parameter or other number."""
        return self._numbers("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out like ``estimates``; NaN where there is none."""
        return self._numbers("se")

    @property
    def failures(self) -> pd.DataFrame:
        """A row per replicate that raised an exception, with its ``category`` and ``message``."""
        return self._notes([(one, one.error) for one in self._outcomes if one.error])

    @property
    def warnings(self) -> pd.DataFrame:
        """A row per distinct warning of each replicate, with its ``category`` and ``message``."""
        return self._notes([(one, note) for one in self._outcomes for note in one.warnings])

    def rng(self, replicate: int) -> np.random.Generator:
        """Return a replicate's generator afresh, to rerun it: ``function(study.rng(17))``.

        Parameters
        ----------
        replicate : int
            Its index, from 0.
        """
        return stream(self._seed, count(replicate, "replicate", least=0, most=math.inf))

    def summary(self, truth: Truth = None, alpha: float = 0.05) -> pd.DataFrame:
        """Measure how each estimator performed.

        Parameters
        ----------
        truth : Series, dict or callable, optional
            True values by name, such as ``process.params``, or a function that takes a scenario's
            labels as keywords and returns them. Bias, RMSE and coverage need it.
        alpha : float
            The level of the tests, and one minus that of the intervals.

        Returns
        -------
        DataFrame
            A row per scenario, method and parameter: ``truth``, ``mean``, ``bias``, ``sd``,
            ``mean_se``, ``rmse``, ``coverage`` and ``rejection`` (of the value zero; NaN where no
            test is valid), then the Monte Carlo error of each measure (``bias_mcse``, ...). ``n``
            counts the replicates with a finite estimate, on which the measures rest, and
            ``missing`` those that ran without giving one; ``failed`` and ``warned`` count those
            with an exception and with a warning.
        """
        alpha = number(alpha, "alpha", 0.0, 1.0)
        failed, warned = self._tallies()
        every_name = names_in(self._cells)
        blocks, rows, parameters = [], [], []
        for k, cell in enumerate(self._cells):
            names = names_in([cell]) or every_name  # a scenario that always failed still shows
            true = _true_values(truth, self._grid[cell.scenario], names, every_name)
            block = measures(cell.matrices(names, FIELDS), true, alpha)
            selected = cell.selected(names)
            invalid = {"coverage": selected, "rejection": selected | cell.untested(names)}
            for rate, blank in invalid.items():
                block[rate][blank] = block[f"{rate}_mcse"][blank] = np.nan
            block["failed"] = np.full(len(names), failed[cell.scenario])
            block["warned"] = np.full(len(names), warned[cell.scenario])
            blocks.append(block)
            rows += [k] * len(names)
            parameters += names
        index = _index(self._cell_labels(), rows, "parameter", parameters)
        return pd.DataFrame(_stacked(blocks), index)

    def to_frame(self, truth: Truth = None) -> pd.DataFrame:
        """Return every number in long form, as R's rsimsum reads it.

        Parameters
        ----------
        truth : Series, dict or callable, optional
            As in ``summary``. It adds the column ``truth``.

        Returns
        -------
        DataFrame
            A row for each parameter of each replicate that succeeded. The columns are the
            scenario's labels, any ``method``, ``replicate``, ``parameter``, ``estimate``, ``se``,
            the 95% interval ``ci_lower`` to ``ci_upper``, and ``pvalue``.
        """
        every_name = names_in(self._cells)
        blocks, rows, parameters = [], [], []
        for k, cell in enumerate(self._cells):
            names, n = names_in([cell]), len(cell.successes)
            numbers = completed(cell.matrices(names, FIELDS), (n, len(names)))
            numbers["pvalue"][:, cell.untested(names)] = np.nan
            replicates = np.array([one.replicate for one in cell.successes], dtype=np.int64)
            block: dict[str, Any] = {"replicate": replicates.repeat(len(names))}
            block |= {_LONG_NAMES.get(key, key): each.ravel() for key, each in numbers.items()}
            if truth is not None:
                true = _true_values(truth, self._grid[cell.scenario], names, every_name)
                block["truth"] = np.tile(true, n)
            blocks.append(block)
            rows += [k] * (n * len(names))
            parameters += names * n
        labels = _index(self._cell_labels(), rows, "parameter", parameters).to_frame(index=False)
        columns = _stacked(blocks)
        labels = labels.rename(columns={name: f"scenario_{name}" for name in columns})
        labels.insert(labels.shape[1] - 1, "replicate", columns.pop("replicate"))
        return labels.assign(**columns)

    def plot(
        self,
        truth: Truth = None,
        ax: "Axes | None" = None,
        *,
        measure: str | None = None,
        x: str | None = None,
        parameters: str | Sequence[str] | None = None,
    ) -> "Axes":
        """Draw the spread of each estimate, or a measure against a setting.

        Parameters
        ----------
        truth : Series, dict or callable, optional
            As in ``summary``.
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there is one panel.
        measure : str, optional
            A column of the summary, such as ``"rejection"``. It is drawn with its 95% Monte Carlo
            interval, in a color for each method and a panel for each parameter and other setting.
        x : str, optional
            The setting along the horizontal axis, or ``"method"`` or ``"parameter"``. A study with
            one setting needs none.
        parameters : str or list of str, optional
            Those to draw; by default all.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` holds them all.
        """
        from netfield.plots.intervals import study_estimates
        from netfield.plots.measures import measure_curves

        table = self.summary(truth)
        if parameters is not None:
            wanted = [parameters] if isinstance(parameters, str) else list(parameters)
            names = table.index.get_level_values("parameter")
            if not wanted or not set(wanted) <= set(names):
                absent = listing(name for name in wanted if name not in names) or "nothing"
                raise ValueError(f"parameters names {absent}; there are {listing(names.unique())}.")
            table = table[names.isin(wanted)]
        if measure is not None:
            return measure_curves(table, measure, x, ax)
        if x is not None:
            raise ValueError(f"Say what to draw against {x!r}, such as measure='rejection'.")
        return study_estimates(table, ax=ax)

    def __repr__(self) -> str:
        failed, warned = (tally.total() for tally in self._tallies())
        over = f" over {len(self._grid)} scenarios" if len(self._grid) > 1 else ""
        return f"<Study: {len(self._outcomes)} replicates{over}, {failed} failed, {warned} warned>"

    def _repr_html_(self) -> str:
        failed, warned = (tally.total() for tally in self._tallies())
        facts = {"Replicates": len(self._outcomes), "Scenarios": len(self._grid)}
        facts |= {"Failed": failed, "Warned": warned, "Seed": self._seed}
        table = self.summary()[["mean", "sd", "mean_se", "rejection", "n"]]
        cut = f" (the first {_ROWS_IN_NOTEBOOK} of {len(table)})" * (len(table) > _ROWS_IN_NOTEBOOK)
        tables = {f"Estimates{cut}": table.head(_ROWS_IN_NOTEBOOK)}
        notes = ["summary(truth) adds bias, coverage and the Monte Carlo errors."]
        return Summary("Simulation study", facts, tables, notes).as_html()

    @cached_property
    def _cells(self) -> list[Cell]:
        return sort_into_cells(self._outcomes, len(self._grid))

    def _cell_labels(self) -> list[Labels]:
        if not any(cell.method for cell in self._cells):
            return self._grid
        return [self._grid[cell.scenario] | {"method": cell.method} for cell in self._cells]

    def _tallies(self) -> tuple[Counter[int], Counter[int]]:
        """Count the replicates that failed, and that warned, by scenario."""
        failed = Counter(one.scenario for one in self._outcomes if one.error)
        return failed, Counter(one.scenario for one in self._outcomes if one.warnings)

    def _numbers(self, field: str) -> pd.DataFrame:
        cells, names = self._cells, names_in(self._cells)
        rows = [k for k, cell in enumerate(cells) for _ in cell.successes]
        replicates = [one.replicate for cell in cells for one in cell.successes]
        matrix, start = np.empty((len(rows), len(names))), 0
        for cell in cells:
            stop = start + len(cell.successes)
            matrix[start:stop], start = cell.matrices(names, [field]).get(field, np.nan), stop
        index = _index(self._cell_labels(), rows, "replicate", replicates)
        return pd.DataFrame(matrix, index, names, copy=False)

    def _notes(self, notes: list[tuple[Outcome, Note]]) -> pd.DataFrame:
        scenarios = [outcome.scenario for outcome, _ in notes]
        index = _index(self._grid, scenarios, "replicate", [one.replicate for one, _ in notes])
        return pd.DataFrame([note for _, note in notes], index, ["category", "message"])


def _index(grid: list[Labels], rows: list[int], last_name: str, last: list[Any]) -> "pd.Index[Any]":
    """Label each row by its entry of the grid, and then by a replicate or a parameter."""
    is_replicate = last_name == "replicate"
    inner: pd.Index[Any] = pd.Index(last, dtype="int64" if is_replicate else "str")
    if not grid[0]:
        return inner.rename(last_name)
    # Levels keep the order given, so that pandas finds the rows sorted and looks them up fast.
    levels: list[Any] = []
    codes: list[Any] = []
    for name in grid[0]:
        code, level = pd.Index([labels[name] for labels in grid], tupleize_cols=False).factorize()
        levels.append(level)
        codes.append(code[rows])
    code, level = inner.factorize(sort=is_replicate)
    levels.append(level)
    codes.append(code)
    return pd.MultiIndex(levels, codes, names=[*grid[0], last_name])


def _stacked(blocks: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def _true_values(truth: Any, labels: Labels, names: list[str], every_name: list[str]) -> Floats:
    if truth is None:
        return np.full(len(names), np.nan)
    known = truth(**labels) if callable(truth) else truth
    if not isinstance(known, Mapping | pd.Series):
        raise TypeError(
            "truth must give values by name, as process.params or a dict does; "
            f"got a {type(known).__name__}."
        )
    values = {str(name): value for name, value in known.items()}
    if values and every_name and values.keys().isdisjoint(every_name):
        raise ValueError(f"truth names {listing(values)}, and the study {listing(every_name)}.")
    return np.array([values.get(name, np.nan) for name in names], dtype=float)
