"""The supremum score test of delta = 0, and its result."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.inference.logistic import Logistic
from netfield.inference.summary import Summary
from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid
from netfield.latent.estimation import USUAL_ALPHA
from netfield.latent.problem import LatentProblem
from netfield.latent.rivals import NullModel, Rivals, fall
from netfield.latent.scores import POINTS_A_PIECE, GridScores, grid_pieces
from netfield.runtime.arrays import Floats, read_only
from netfield.runtime.errors import NetfieldWarning
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run
from netfield.runtime.settings import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Resampling: TypeAlias = Literal["auto", "multipliers", "outcomes"]

_MILD_INFLATION = 1.2  # of the tail's chance; it turns a level of 5% into 6%
_ALWAYS_FEW = 512  # points, whose correlations are cheap however few the draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScoreTest:
    """The supremum score test of no influence from neighbors.

    Attributes
    ----------
    statistic : float
        The largest squared standardized score over the grid.
    pvalue : float
        ``(1 + draws at least as large) / (1 + draws)``.
    pvalue_given_degree : float
        The same with the nodes' degrees in the null model and the neighbors' covariates centered.
        An outcome that merely depends on degree makes ``pvalue`` small, but not this.
    resampling : {"multipliers", "outcomes"}
        How the null distribution was drawn.
    warnings : tuple of NetfieldWarning
        What is doubtful about the result.
    """

    statistic: float
    pvalue: float
    pvalue_given_degree: float
    resampling: str
    warnings: tuple[NetfieldWarning, ...]
    _null: Floats
    _points: int
    _peak: dict[str, float]
    _advice: dict[str, Any] = field(default_factory=dict)

    @property
    def advice(self) -> dict[str, Any]:
        """The settings that answer the warnings, for ``model.replace``; empty if none do."""
        return dict(self._advice)

    @property
    def null(self) -> Floats:
        """The draws of the statistic under the null."""
        return read_only(self._null)

    @property
    def peak(self) -> "pd.Series[float]":
        """The susceptibility coefficients that give the statistic, in the data's units."""
        return pd.Series(self._peak)

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value that the statistic must exceed for ``pvalue <= alpha``.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        float
            Infinite if there are too few draws to reject at this level.
        """
        rank = math.floor(number(alpha, "alpha", 0.0, 1.0) * (len(self._null) + 1) + 1e-9)
        return float(np.concatenate([[np.inf], np.sort(self._null)[::-1], [0.0]])[rank])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the test.

        Parameters
        ----------
        alpha : float
            The level of the critical value.

        Returns
        -------
        Summary
            Prints as text, and shows as HTML in a notebook.
        """
        facts = {
            "Statistic": self.statistic,
            f"Critical value, {100 * alpha:g}%": self.critical_value(alpha),
            "p-value": self.pvalue,
            "p-value given degree": self.pvalue_given_degree,
            "Grid points": self._points,
            "Draws": f"{len(self._null)} ({self.resampling})",
        }
        warnings = [str(warning) for warning in self.warnings]
        return Summary("Supremum score test of delta = 0", facts, warnings=warnings)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the null distribution, with the statistic marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from netfield.plots.null import null_distribution

        return null_distribution(
            self._null,
            self.statistic,
            pvalue=self.pvalue,
            critical_value=critical if math.isfinite(critical := self.critical_value()) else None,
            label="supremum score statistic",
            ax=ax,
        )

    def __repr__(self) -> str:
        pvalues = f"p-value {self.pvalue:.3g}, given degree {self.pvalue_given_degree:.3g}"
        return f"<ScoreTest: statistic {self.statistic:.4g}, {pvalues}>"


def _is_skewed(skewness: Floats) -> bool:
    """A skewness s multiplies a self-normalized sum's chance to pass +-3 by about cosh(9 s)."""
    return bool(np.cosh(9 * np.clip(skewness, -9, 9)).mean() > _MILD_INFLATION)


class SupremumPlan(NamedTuple):
    """A grid in standard units, and how to draw the null distribution of its supremum."""

    grid: Floats
    resampling: Resampling
    full_rank: bool = False  # the published draws, one for each point of the grid


class _Supremum(NamedTuple):
    surface: Floats
    null: Floats
    resampling: Resampling
    skewed: bool

    @property
    def pvalue(self) -> float:
        return (1 + int(np.sum(self.null >= self.surface.max()))) / (1 + len(self.null))


def _correlations_are_cheaper(plan: SupremumPlan, draws: int) -> bool:
    """Choose how to draw normal multipliers: from the scores' correlations, or node by node.

    The first costs nodes * points^2, or half that at low rank; the second, nodes * points * draws.
    """
    break_even = draws if plan.full_rank else 2 * draws
    return len(plan.grid) <= min(POINTS_A_PIECE, max(break_even, _ALWAYS_FEW))


def _chosen_resampling(asked: Resampling, skewed: bool, n_pieces: int) -> Resampling:
    """Resolve "auto". All pieces of a grid share their draws, and any may prove skewed."""
    if asked != "auto":
        return asked
    return "outcomes" if skewed or n_pieces > 1 else "multipliers"


def _supremum(
    nodes: LatentNodes,
    null_model: Logistic,
    plan: SupremumPlan,
    pieces: list[SusceptibilityGrid],
    draws: int,
    key: int,
    run: Run,
) -> _Supremum:
    """Return the statistic at each point of the grid, and null draws of its largest value."""
    by_correlations = _correlations_are_cheaper(plan, draws)
    null, resampling = np.zeros(draws), plan.resampling
    statistics, skewed = [], False
    for piece in run.track(pieces, "Grid") if len(pieces) > 1 else pieces:
        scores = GridScores(nodes, null_model, piece, run, by_correlations and not plan.full_rank)
        statistics.append(scores.statistics)
        skewed |= _is_skewed(scores.skewness)
        resampling = _chosen_resampling(resampling, skewed, len(pieces))
        if by_correlations and resampling == "multipliers":
            suprema = scores.normal_suprema(draws, np.random.default_rng(key), plan.full_rank)
        else:
            suprema = scores.resampled_suprema(draws, key, resampling == "outcomes")
        null = np.maximum(null, suprema)
    return _Supremum(np.concatenate(statistics), null, resampling, skewed)


def score_test(
    problem: LatentProblem,
    plan: SupremumPlan,
    degree_plan: SupremumPlan,
    draws: int,
    rivals: Rivals,
    run: Run,
) -> ScoreTest:
    """Test as the paper does, again given the nodes' degrees, and given likeness if it rejects."""
    key = stream_key(run.rng)
    pieces = others = grid_pieces(problem.nodes, plan.grid)
    if degree_plan.grid is not plan.grid:
        others = grid_pieces(problem.nodes, degree_plan.grid)
    plain, given_degree = run.both(
        lambda: _supremum(problem.nodes, problem.null, plan, pieces, draws, key, run),
        lambda: _supremum(*rivals.given_degree(), degree_plan, others, draws, key, run),
    )
    adjusted = given_degree.pvalue
    doubts: tuple[NetfieldWarning, ...] = ()
    if plain.skewed and plain.resampling != "outcomes":
        doubts += (
            NetfieldWarning(
                "The score is skewed on this grid (a rare outcome, hubs, or few nodes), so normal "
                "multipliers can give too small a p-value. Check it with resampling='outcomes'."
            ),
        )
    if plain.pvalue <= USUAL_ALPHA < adjusted:
        finding = f"the p-value is {plain.pvalue:.3g}, but pvalue_given_degree is {adjusted:.3g}"
        doubts += rivals.degree_doubts(finding)

    def faded(null: NullModel) -> str | None:
        """The supremum's null law hardly depends on the null model, so the same draws serve."""
        if null.statistic(rivals.coarse_grid(), run) > given_degree.null.max():
            return None  # a clear effect, which spares the whole grid
        statistic = null.statistic(others, run)
        is_chance = given_degree._replace(surface=np.array([statistic])).pvalue > USUAL_ALPHA
        return fall(float(plain.surface.max()), statistic) if is_chance else None

    if plain.pvalue <= USUAL_ALPHA:
        doubts += rivals.likeness_doubts(faded)
    peak = problem.units[problem.gamma, problem.gamma] @ plan.grid[plain.surface.argmax()]
    return ScoreTest(
        statistic=float(plain.surface.max()),
        pvalue=plain.pvalue,
        pvalue_given_degree=adjusted,
        resampling=plain.resampling,
        warnings=doubts,
        _null=plain.null,
        _points=len(plan.grid),
        _peak=dict(zip(problem.names[problem.gamma], peak.tolist(), strict=True)),
    )
