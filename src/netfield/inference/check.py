"""Sets statistics of the data against their range in data simulated from a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from netfield.inference.advice import Adviser, Remedy
from netfield.inference.envelope import envelopes
from netfield.inference.process import Simulator
from netfield.inference.summary import Summary
from netfield.plots.check import departures, levels_in_range
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing
from netfield.runtime.rng import generator
from netfield.runtime.run import Run
from netfield.runtime.settings import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALPHA = 0.05
FEWEST_DRAWS = 19  # with fewer, no p-value is as small as ALPHA


class Statistic(NamedTuple):
    """What a model measures, at each of several levels such as its sites.

    A failure ``threatens`` the edges if its usual causes can make a false one, or bias a true one.
    ``meaning`` says what it suggests. ``resolution`` is the smallest step of a discrete statistic,
    for all levels or for each.
    """

    name: str
    levels: Sequence[Any]
    threatens: Literal["edges", "predictions"]
    meaning: str
    remedy: Remedy = Remedy()
    resolution: Floats | float = 0.0


class Diagnostics(NamedTuple):
    """``measure(data)`` returns an array for each statistic. By default the fit's process draws."""

    statistics: Sequence[Statistic]
    measure: Callable[[Any], Sequence[Floats]]
    simulate: Simulator[Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The result of ``fit.check``: statistics of the data beside their simulated range."""

    _table: pd.DataFrame
    _explanations: dict[str, str]  # of the statistics that failed
    _advice: dict[str, Any]
    _limits: dict[str, float]
    _draws: int
    _on_new_data: bool

    @property
    def table(self) -> pd.DataFrame:
        """A row for each ``statistic`` at each ``level``, such as a site or a time.

        Beside the ``observed`` value stand the mean of the draws (``expected``), the range of the
        middle 95% of them (``lower``, ``upper``), and the ``departure`` in their standard
        deviations. ``pvalue`` and ``passed`` allow for the number of rows, so a few values may
        lie outside their ranges and pass. ``threatens`` is what a failure of the statistic can
        spoil: the "edges", which are the model's effects of neighbors, or only "predictions".
        """
        return self._table.copy()

    @property
    def advice(self) -> dict[str, Any]:
        """The settings that answer the failures, for ``model.replace``; empty if none do."""
        return dict(self._advice)

    @property
    def pvalue(self) -> float:
        """The chance that data from the fitted model depart this far in any row."""
        return float(np.min(self._table["pvalue"].to_numpy(), initial=1.0))

    @property
    def passed(self) -> bool:
        """Whether ``pvalue`` is above 0.05. A pass does not prove the model right."""
        return self.pvalue > ALPHA

    def summary(self) -> Summary:
        """Report each statistic where it departs most; those that threaten the edges lead."""
        table = self._table
        sizes = table["departure"].abs()
        worst = table.loc[sizes.groupby(table["statistic"], sort=False).idxmax()]
        worst = worst.sort_values("threatens", kind="stable")
        notes = ["The p-values allow for all the statistics and their levels."]
        if self._on_new_data:
            notes.append(
                "The estimates are taken as known. On data that were not fitted their error adds "
                "to the departures, so a right model fails more than 5% of the time unless it was "
                "fitted to many more data than these."
            )
        failed = worst[~worst["passed"]]
        facts = {"Result": _verdict(failed), "p-value": self.pvalue, "Draws": self._draws}
        shown = worst.drop(columns=["departure", "passed"]).reset_index(drop=True)
        failures = [self._explain(row) for row in failed.to_dict("records")]
        heading = "Each statistic, where it departs most"
        return Summary("Check against simulated data", facts, {heading: shown}, notes, failures)

    def _explain(self, row: dict[Any, Any]) -> str:
        name = row["statistic"]
        own = self._table[self._table["statistic"] == name]
        where = f" at {row['level']}" if len(own) > 1 else ""
        more = int((~own["passed"]).sum()) - 1
        return (
            f"{name[0].upper()}{name[1:]}{where}: the data have {row['observed']:.3g}, and the "
            f"model gives {row['lower']:.3g} to {row['upper']:.3g}"
            f"{f' ({more} more of the {len(own)} levels fail)' if more else ''}. "
            f"{self._explanations[name]}"
        )

    def plot(self, ax: "Axes | None" = None, *, statistic: str | None = None) -> "Axes":
        """Draw how far each statistic departs, or one statistic beside its simulated range.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        statistic : str, optional
            A name from the table, to show at each of its levels and in its own units.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if statistic is None:
            return departures(self._table, self._limits, ax)
        one_of(statistic, "statistic", list(self._limits))
        return levels_in_range(self._table[self._table["statistic"] == statistic], statistic, ax)

    def __repr__(self) -> str:
        return f"<Check: {'passed' if self.passed else 'failed'}, p = {self.pvalue:.3g}>"


def _verdict(failed: pd.DataFrame) -> str:
    edges, predictions = (
        listing(failed["statistic"][failed["threatens"] == kind])
        for kind in ("edges", "predictions")
    )
    if edges:
        others = f"; and in {predictions}" if predictions else ""
        return f"the edges are in doubt: failed in {edges}{others}"
    return f"only predictions are in doubt: failed in {predictions}" if predictions else "passed"


def run_check(
    data: Any,
    diagnostics: Diagnostics,
    simulate: Simulator[Any],
    draws: int,
    run: Run,
    adviser: Adviser,
    new: bool,
) -> Check:
    """Measure the data and each draw. ``new`` says that the data were not the fitted ones."""
    statistics, measure = diagnostics.statistics, diagnostics.measure
    seeds = run.rng.integers(2**63, size=draws).tolist()
    rows = [measure(data), *run.map(lambda s: measure(simulate(generator(s))), seeds, "Draws")]
    values = [np.array(each, dtype=float) for each in zip(*rows, strict=True)]
    resolutions = [each.resolution for each in statistics]
    tested = envelopes(values, resolutions, ALPHA)
    # Data that lie far off shrink the draws' departures, so the band comes from the draws alone.
    alone = envelopes([value[1:] for value in values], resolutions, ALPHA)
    parts, limits = [], {}
    for statistic, value, envelope, usual in zip(statistics, values, tested, alone, strict=True):
        known = np.isfinite(value)
        kept = known[0] & known[1:].any(axis=0)
        if not kept.any():
            continue
        drawn = np.where(known, value, np.nan)[1:, kept]
        quantile = np.quantile if known[:, kept].all() else np.nanquantile  # the latter is slow
        lower, upper = quantile(drawn, [ALPHA / 2, 1 - ALPHA / 2], axis=0)
        columns = {
            "statistic": statistic.name,
            "level": np.fromiter(statistic.levels, dtype=object)[kept],
            "observed": value[0, kept],
            "expected": np.nanmean(drawn, axis=0),
            "lower": lower,
            "upper": upper,
            "departure": envelope.departure[kept],
            "pvalue": envelope.pvalue[kept],
            "passed": envelope.pvalue[kept] > ALPHA,
            "threatens": statistic.threatens,
        }
        parts.append(pd.DataFrame(columns))
        failing = np.abs(envelope.departure[envelope.pvalue <= ALPHA]).min(initial=np.inf)
        limits[statistic.name] = max(envelope.limit, min(usual.limit, 0.95 * failing))
    if not parts:
        raise DataError(
            "The data are too few for any statistic to be measured, so none is checked."
        )
    table = pd.concat(parts, ignore_index=True)
    failed = set(table["statistic"][~table["passed"]])
    explanations = {
        each.name: f"{each.meaning} {adviser.answer(each.remedy)}".rstrip()
        for each in sorted(statistics, key=lambda each: each.threatens)
        if each.name in failed
    }
    return Check(table, explanations, adviser.advice, limits, draws, new)
