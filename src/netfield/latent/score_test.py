"""The supremum score test of delta = 0, and its result."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.inference.logistic import Logistic
from netfield.inference.summary import Summary
from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid
from netfield.latent.degree import degree_warning, given_degree
from netfield.latent.estimation import USUAL_ALPHA
from netfield.latent.problem import Problem
from netfield.latent.scores import DRAWS_A_BATCH, POINTS_A_PIECE, Scores, grid_pieces
from netfield.runtime.arrays import Floats, read_only
from netfield.runtime.errors import NetfieldWarning
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run
from netfield.runtime.settings import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Resampling: TypeAlias = Literal["auto", "multipliers", "outcomes"]

_MILD_INFLATION = 1.2
_ALWAYS_FEW = 512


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


class Search(NamedTuple):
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


def _supremum(
    nodes: LatentNodes,
    model: Logistic,
    search: Search,
    pieces: list[SusceptibilityGrid],
    draws: int,
    key: int,
    run: Run,
) -> _Supremum:
    """Test against a null model. "auto" draws outcomes where the score is skewed."""
    grid, resampling, full_rank = search
    # The scores' correlations cost nodes * points^2; a multiplier per node, nodes * points * draws.
    correlated = len(grid) <= min(POINTS_A_PIECE, max(draws * (2 - full_rank), _ALWAYS_FEW))
    null = np.zeros(draws)
    statistics, skewed = [], False
    for piece in run.track(pieces, "Grid") if len(pieces) > 1 else pieces:
        scores = Scores(nodes, model, piece, run, keep=correlated and not full_rank)
        statistics.append(scores.statistics)
        skewed |= _is_skewed(scores.skewness)
        if resampling == "auto":
            resampling = "outcomes" if skewed or len(pieces) > 1 else "multipliers"
        if correlated and resampling == "multipliers":
            null = scores.normal_suprema(draws, np.random.default_rng(key), full_rank)
            continue
        for first in range(0, draws, DRAWS_A_BATCH):
            batch = null[first : first + DRAWS_A_BATCH]
            suprema = scores.resampled_suprema(len(batch), (key, first), resampling == "outcomes")
            np.maximum(batch, suprema, out=batch)
    return _Supremum(np.concatenate(statistics), null, resampling, skewed)


def score_test(problem: Problem, search: Search, again: Search, draws: int, run: Run) -> ScoreTest:
    """Test as the paper does, and ``again`` given the nodes' degrees."""
    key = stream_key(run.rng)
    pieces = grid_pieces(problem.nodes, search.grid)
    others = pieces if again.grid is search.grid else grid_pieces(problem.nodes, again.grid)
    plain, adjusted = run.both(
        lambda: _supremum(problem.nodes, problem.null, search, pieces, draws, key, run),
        lambda: _supremum(*given_degree(problem), again, others, draws, key, run).pvalue,
    )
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
        doubts += degree_warning(problem, finding)
    peak = problem.units[problem.gamma, problem.gamma] @ search.grid[plain.surface.argmax()]
    return ScoreTest(
        statistic=float(plain.surface.max()),
        pvalue=plain.pvalue,
        pvalue_given_degree=adjusted,
        resampling=plain.resampling,
        warnings=doubts,
        _null=plain.null,
        _points=len(search.grid),
        _peak=dict(zip(problem.names[problem.gamma], peak.tolist(), strict=True)),
    )
