"""Asks whether a network differs between groups of subjects."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from netfield.assess.differences import by_group, heterogeneity, overall, permutation_test
from netfield.assess.groups import subject_groups
from netfield.containers.container import cells_of, require_container
from netfield.containers.kinds import BySubject
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.panel.panel import Panel
from netfield.inference.estimates import fdr_adjusted
from netfield.inference.fit import Fit
from netfield.inference.model import Model
from netfield.inference.refits import Refitter, pairs
from netfield.inference.summary import Summary
from netfield.plots import style
from netfield.plots.intervals import group_intervals
from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, DataWarning, NetfieldWarning
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, number
from netfield.tables.inputs import Grouping, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES_IN_SUMMARY = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    pvalue : float
        Of the permutation test that all the groups have the same network.
    warnings : tuple of NetfieldWarning
        What is doubtful about a group's fit, or about the test.
    """

    pvalue: float
    warnings: tuple[NetfieldWarning, ...]
    _fits: dict[Label, Fit]
    _facts: dict[str, object]
    _by: Label

    @property
    def fits(self) -> dict[Label, Fit]:
        """Each group's own fit, by the group's name."""
        return dict(self._fits)

    def edges(self, alpha: float = 0.05) -> pd.DataFrame:
        """Test each candidate pair for a difference between the groups.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The pair; ``estimate[group]`` and ``se[group]`` for each group; and the Wald
            ``statistic`` of equal effects, its ``pvalue`` and the Benjamini-Hochberg ``fdr``. With
            two groups, the second's ``difference`` from the first stands before those, with its
            ``se``, ``lower`` and ``upper``. A pair that some group cannot estimate is not tested.
        """
        reach = -special.ndtri(number(alpha, "alpha", 0.0, 1.0) / 2)
        tables = [pairs(fit) for fit in self._fits.values()]
        estimates, errors = by_group(tables, "estimate"), by_group(tables, "se")
        columns = {}
        for k, group in enumerate(self._fits):
            columns[f"estimate[{group}]"], columns[f"se[{group}]"] = estimates[:, k], errors[:, k]
        if len(tables) == 2:
            difference, error = estimates[:, 1] - estimates[:, 0], np.hypot(*errors.T)
            columns |= {"difference": difference, "se": error}
            columns |= {"lower": difference - reach * error, "upper": difference + reach * error}
        statistic = heterogeneity(tables)
        pvalue = special.chdtrc(len(tables) - 1, statistic)
        names = tables[0].iloc[:, : tables[0].columns.tolist().index("estimate")]
        return names.assign(**columns, statistic=statistic, pvalue=pvalue, fdr=fdr_adjusted(pvalue))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the overall test, the pairs that differ, and every warning.

        Parameters
        ----------
        alpha : float
            The false discovery rate of the pairs that are listed.

        Returns
        -------
        Summary
        """
        edges = self.edges()
        found = edges[edges["fdr"] <= number(alpha, "alpha", 0.0, 1.0)].sort_values("pvalue")
        tested = int(edges["pvalue"].notna().sum())
        heading = f"Pairs that differ at FDR {alpha:g}: {len(found)} of {tested}"
        if len(found) > _EDGES_IN_SUMMARY:
            heading += f" (the first {_EDGES_IN_SUMMARY}; see edges())"
        hidden = ["lower", "upper", "statistic", "pvalue", *(f"se[{k}]" for k in self._fits)]
        shown = found.drop(columns=hidden, errors="ignore").head(_EDGES_IN_SUMMARY)
        notes = ["The overall test permutes whole subjects. Each pair has a Wald test."]
        if tested < len(edges):
            notes.append(f"{len(edges) - tested} pairs have no estimate in some group.")
        return Summary(
            "Comparison of networks",
            {"p-value": self.pvalue, **self._facts},
            {heading: shown.reset_index(drop=True)},
            notes,
            [str(warning) for warning in self.warnings],
        )

    def plot(self, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
        """Draw each group's estimates of the pairs that differ most. A star marks FDR 0.05.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        top : int
            How many pairs to show.

        Returns
        -------
        matplotlib.axes.Axes
        """
        edges = self.edges().dropna(subset="pvalue").nsmallest(count(top, "top"), "pvalue")
        labels = [
            "* " * (row["fdr"] <= 0.05)
            + ", ".join(style.short_names([row["source"], row["target"]]))
            + (f" ({row['kind']})" if "kind" in row else "")
            for row in edges.to_dict("records")
        ]
        groups = pd.Index(list(self._fits), name=self._by)
        centers, errors = (
            edges[[f"{c}[{k}]" for k in groups]].to_numpy() for c in ("estimate", "se")
        )
        return group_intervals(labels, groups, centers, errors, ax)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self._fits)} groups: p = {self.pvalue:.3g}>"


def compare(
    model: Model[Any, Any],
    data: BySubject,
    by: Grouping,
    rng: Rng = None,
    *,
    permutations: int = 199,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Comparison:
    """Ask whether the network differs between groups of subjects, such as the arms of a trial.

    Each group gets its own fit, so baselines, means and rates may differ freely. The overall test
    deals the subjects into groups again and again, and fits each of those too.

    Parameters
    ----------
    model : AutologisticNetwork, HiddenMarkovNetwork or LongitudinalGlasso
    data : Panel or Longitudinal
    by : str, mapping or sequence
        A covariate that does not change within a subject, or each subject's group.
    rng : int or numpy.random.Generator, optional
    permutations : int
        The most that are fitted; the smallest p-value is ``1 / (permutations + 1)``. They stop
        early, after a fifth on average if the groups are alike, once it must be above 0.05.
    n_jobs : int
        Threads to use; -1 for every core. The result does not depend on it.
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook once the work proves slow.

    Returns
    -------
    Comparison
        With ``pvalue``, ``edges()``, ``fits``, ``summary()`` and ``plot()``.
    """
    require_container(data, (Panel, Longitudinal), "compare")
    run, permutations = Run(rng, n_jobs, progress), count(permutations, "permutations", least=19)
    group, names = subject_groups(data, by)

    def fit_and_test() -> tuple[dict[Any, Fit], tuple[float, int, int]]:
        fits = _group_fits(Refitter(model, data), group, names.tolist(), run)
        quick = Refitter(model, data, quick=True)

        def statistic(dealt: Ints, seed: int) -> float:
            try:
                tables = [pairs(quick.fit(dealt == k, seed)) for k in range(len(names))]
            except DataError:
                return math.nan
            return overall(heterogeneity(tables))

        return fits, permutation_test(statistic, group, permutations, run)

    fits, (pvalue, used, failed) = attend(fit_and_test, cells_of(data))
    if math.isnan(pvalue):
        raise DataError(
            "No pair has an estimate and a standard error in every group, so there is nothing to "
            "compare. Use larger groups, or fewer pairs with network=."
        )
    doubts = [
        type(doubt)(f"In group {name!r}: {doubt}")
        for name, fit in fits.items()
        for doubt in fit.warnings
    ]
    if failed:
        lost = f"{failed} of {failed + used} permutations left a group that cannot be fitted"
        doubts.append(DataWarning(f"{lost}. The p-value rests on the others."))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    sizes = ", ".join(f"{name}: {n}" for name, n in zip(names, np.bincount(group), strict=True))
    facts: dict[str, object] = {"Subjects": sizes, "Permutations": used}
    return Comparison(
        pvalue=pvalue, warnings=tuple(doubts), _fits=fits, _facts=facts, _by=names.name
    )


def _group_fits(refitter: Refitter, group: Ints, names: list[Label], run: Run) -> dict[Label, Fit]:
    seeds = run.rng.integers(2**63, size=len(names)).tolist()

    def fit(k: int) -> Fit:
        try:
            return refitter.fit(group == k, seeds[k])
        except DataError as error:
            raise DataError(f"In group {names[k]!r}: {error}") from None

    return dict(zip(names, run.map(fit, range(len(names)), "Groups"), strict=True))
