"""The results of a study, as labelled tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import listing
from netfield.runtime.settings import count, number
from netfield.study.measures import measures
from netfield.study.outcome import FIELDS, Note, Outcome, ResultLabels
from netfield.study.scenarios import Labels
from netfield.study.worker import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Values: TypeAlias = "Mapping[str, float] | pd.Series[float]"
Truth: TypeAlias = "_Values | Callable[..., _Values] | None"


class Study:
    """The results of ``replicate`` or ``read_study``.

    Tables are indexed by the scenario's labels, if there are any, and then by the replicate.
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
            A row per scenario and parameter: ``truth``, ``mean``, ``bias``, ``sd``, ``mean_se``,
            ``rmse``, ``coverage`` and ``rejection`` (of the value zero), then the Monte Carlo error
            of each measure (``bias_mcse``, ...). ``n`` counts the replicates with a finite
            estimate, on which the measures rest, and ``missing`` those that ran without giving
            one; ``failed`` and ``warned`` count those with an exception and with a warning.
        """
        alpha = number(alpha, "alpha", 0.0, 1.0)
        groups: list[list[Outcome]] = [[] for _ in self._grid]
        for outcome in self._outcomes:
            groups[outcome.scenario].append(outcome)
        every_name = _names(self._outcomes)

        blocks, scenarios, parameters = [], [], []
        for scenario, outcomes in enumerate(groups):
            successes = [outcome for outcome in outcomes if outcome.error is None]
            names = _names(successes) or every_name  # a scenario that always failed still shows
            true = _true_values(truth, self._grid[scenario], names, every_name)
            block = measures(_matrices(successes, names, FIELDS), true, alpha)
            block["failed"] = np.full(len(names), len(outcomes) - len(successes))
            block["warned"] = np.full(len(names), sum(bool(one.warnings) for one in outcomes))
            blocks.append(block)
            scenarios += [scenario] * len(names)
            parameters += names
        columns = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        return pd.DataFrame(columns, self._index(scenarios, "parameter", parameters))

    def plot(self, truth: Truth = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the spread of each estimate; see also ``netfield.plots.study_coverage``.

        Parameters
        ----------
        truth : Series, dict or callable, optional
            As in ``summary``.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        """
        from netfield.plots.intervals import study_estimates

        return study_estimates(self.summary(truth), ax=ax)

    def __repr__(self) -> str:
        failed = sum(outcome.error is not None for outcome in self._outcomes)
        warned = sum(bool(outcome.warnings) for outcome in self._outcomes)
        over = f" over {len(self._grid)} scenarios" if len(self._grid) > 1 else ""
        return f"<Study: {len(self._outcomes)} replicates{over}, {failed} failed, {warned} warned>"

    def _numbers(self, field: str) -> pd.DataFrame:
        successes = [outcome for outcome in self._outcomes if outcome.error is None]
        names = _names(successes)
        matrix = _matrices(successes, names, [field]).get(field, np.nan)
        return pd.DataFrame(matrix, self._replicate_index(successes), names, float, copy=False)

    def _notes(self, notes: list[tuple[Outcome, Note]]) -> pd.DataFrame:
        index = self._replicate_index([outcome for outcome, _ in notes])
        return pd.DataFrame([note for _, note in notes], index, ["category", "message"])

    def _replicate_index(self, outcomes: list[Outcome]) -> "pd.Index[Any]":
        replicates = [outcome.replicate for outcome in outcomes]
        return self._index([outcome.scenario for outcome in outcomes], "replicate", replicates)

    def _index(self, scenarios: list[int], last_name: str, last: list[Any]) -> "pd.Index[Any]":
        is_replicate = last_name == "replicate"
        inner: pd.Index[Any] = pd.Index(last, dtype="int64" if is_replicate else "str")
        if not self._grid[0]:
            return inner.rename(last_name)
        # Levels keep the order given, so that pandas finds the rows sorted and looks them up fast.
        levels: list[Any] = []
        codes: list[Any] = []
        for name in self._grid[0]:
            labels = pd.Index([scenario[name] for scenario in self._grid], tupleize_cols=False)
            code, level = labels.factorize()
            levels.append(level)
            codes.append(code[scenarios])
        code, level = inner.factorize(sort=is_replicate)
        levels.append(level)
        codes.append(code)
        return pd.MultiIndex(levels, codes, names=[*self._grid[0], last_name])


def _names(outcomes: Iterable[Outcome]) -> list[str]:
    """Return every name, in order of first appearance. Replicates need not agree on them."""
    layouts = dict.fromkeys(outcome.layout for outcome in outcomes)
    return list(dict.fromkeys(name for layout in layouts if layout for name in layout.names))


def _matrices(
    successes: list[Outcome], names: list[str], fields: Sequence[str]
) -> dict[str, Floats]:
    """Return a (replicates, names) matrix for each of the fields that any replicate gave."""
    rows: dict[ResultLabels, list[int]] = defaultdict(list)
    for row, outcome in enumerate(successes):
        if outcome.layout:
            rows[outcome.layout].append(row)
    column = {name: j for j, name in enumerate(names)}
    matrices: dict[str, Floats] = defaultdict(lambda: np.full((len(successes), len(names)), np.nan))
    for layout, members in rows.items():
        place = np.ix_(members, [column[name] for name in layout.names])
        width = 8 * len(layout.names)
        for k, field in enumerate(layout.fields):
            if field in fields:
                part = slice(k * width, (k + 1) * width)
                packed = b"".join((successes[row].numbers or b"")[part] for row in members)
                matrices[field][place] = np.frombuffer(packed, "<f8").reshape(len(members), -1)
    return dict(matrices)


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
