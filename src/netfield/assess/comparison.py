"""Asks whether a network differs between groups of subjects, or between periods."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from netfield.assess.differences import Permuted, by_group, heterogeneity, permutation_test
from netfield.assess.groups import Groups, read_groups
from netfield.containers.container import cells_of, record_of, require_container
from netfield.containers.kinds import BySubject
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.panel.panel import Panel
from netfield.formulas.editing import edited, quoted
from netfield.inference.estimates import fdr_adjusted
from netfield.inference.fit import Fit
from netfield.inference.model import Model
from netfield.inference.refits import Refitter, pairs
from netfield.inference.summary import Summary
from netfield.plots import style
from netfield.plots.intervals import group_intervals
from netfield.runtime.arrays import Floats, Mask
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
    _is_paired: bool
    _pair_pvalues: Floats | None  # from the permutations, where those calibrate the pairs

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
            Partial correlations are tested as Fisher's z, and their p-values come from the
            permutations. The intervals take the groups as independent.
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
        pvalue = self._pair_pvalues
        if pvalue is None:
            pvalue = special.chdtrc(len(tables) - 1, statistic)
        fdr = fdr_adjusted(pvalue)
        if self._pair_pvalues is not None:
            fdr = fdr.round(12)  # ratios of counts, which can equal a level exactly
        names = tables[0].iloc[:, : tables[0].columns.tolist().index("estimate")]
        return names.assign(**columns, statistic=statistic, pvalue=pvalue, fdr=fdr)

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
        dealt = "each subject's periods" if self._is_paired else "whole subjects"
        calibrated = "" if self._pair_pvalues is None else ", set against the same permutations"
        notes = [f"The overall test permutes {dealt}. Each pair has a Wald test{calibrated}."]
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
    """Ask whether the network differs between groups of subjects, or between their periods.

    Each group gets its own fit, so baselines, means and rates may differ freely. The overall test
    deals the subjects into groups again and again, and fits each of those too. To compare
    periods, it shuffles each subject's periods instead.

    Parameters
    ----------
    model : AutologisticNetwork, HiddenMarkovNetwork or LongitudinalGlasso
    data : Panel or Longitudinal
    by : str, mapping or sequence
        A covariate, or each subject's group. For the longitudinal model the covariate may change
        within a subject, and then names periods, such as before and after a treatment.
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
    groups = read_groups(data, by)

    def fit_and_test() -> tuple[dict[Any, Fit], Permuted]:
        fits = _group_fits(Refitter(model, data), groups, run)
        quick, mixed = Refitter(model, data, quick=True), _for_mixed_periods(model, groups)

        def table(kept: Mask, seed: int) -> pd.DataFrame:
            part = groups.part(kept)
            if mixed and np.ptp(groups.codes[kept]):
                with suppress(DataError):  # as when the formula tells the periods apart already
                    return pairs(quick.fit(part, seed, **mixed))
            return pairs(quick.fit(part, seed))

        def statistics(seed: int, rng: np.random.Generator | None) -> Floats:
            dealt = groups.codes if rng is None else groups.dealt(rng)
            try:
                return heterogeneity([table(dealt == k, seed) for k in range(len(fits))])
            except DataError:
                return np.array([np.nan])

        return fits, permutation_test(statistics, permutations, run)

    fits, (pvalue, used, failed, pair_pvalues) = attend(fit_and_test, cells_of(data))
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
    return Comparison(
        pvalue=pvalue,
        warnings=tuple(doubts),
        _fits=fits,
        _facts={**groups.describe(), "Permutations": used},
        _by=groups.names.name,
        _is_paired=groups.is_paired,
        # A partial correlation's standard error leaves out the choice of what it is given.
        _pair_pvalues=pair_pvalues if isinstance(data, Longitudinal) else None,
    )


def _for_mixed_periods(model: Any, groups: Groups) -> dict[str, Any]:
    """Return the setting that keeps the periods' own means in a group that mixes them.

    Their difference would otherwise act as a hidden cause, which the true groups do not have.
    """
    if not groups.is_paired or not isinstance(groups.data, Longitudinal):
        return {}
    columns = list(record_of(groups.data).covariate_frame().columns)
    formula = edited(model.covariates, columns, [f"C({quoted(groups.names.name)})"], ())
    return {"covariates": formula} if formula else {}


def _group_fits(refitter: Refitter, groups: Groups, run: Run) -> dict[Label, Fit]:
    names = groups.names.tolist()
    seeds = run.rng.integers(2**63, size=len(names)).tolist()

    def fit(k: int) -> Fit:
        try:
            return refitter.fit(groups.part(groups.codes == k), seeds[k])
        except DataError as error:
            raise DataError(f"In group {names[k]!r}: {error}") from None

    return dict(zip(names, run.map(fit, range(len(names)), "Groups"), strict=True))
