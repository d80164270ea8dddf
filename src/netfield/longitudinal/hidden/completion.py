"""Estimates the rates, and completes the data: what was hidden is replaced by its expectation.

A cell may be missing, or censored at a limit. A cause that moves many variables may be hidden too:
a factor, or a sample's total, the constant up to which log-ratios tell its log abundances.

The rates come first, from the margins: each variable's own series, without the network. EM then
alternates a rough "pilot" network with the expectations of the hidden values under it. Its result
is an expected covariance, on which the path of penalties is solved as if the data were complete.
"""

from dataclasses import dataclass, replace

import numpy as np

from netfield.kernels.precision.blocked import largest_in_rows, subtract_from
from netfield.kernels.precision.series import PseudoObservations
from netfield.kernels.precision.sparse import Symmetric
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.hidden.imputation import Imputation
from netfield.longitudinal.margins.incomplete import fit_incomplete_margins
from netfield.longitudinal.margins.rates import MarginalFit, RateModel
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.shares import DIFFUSE_LEVEL
from netfield.longitudinal.path import PilotLasso, Shrinkage
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

# Changes from round to round, in standard errors. Both were set by trial: the first is too small
# to show in a test of an edge, and the second serves a pass whose result is only a start.
_TOLERANCE, _ROUGH_TOLERANCE = 0.08, 0.5
_MAX_ROUNDS = 300  # a guard; reaching it gives a ConvergenceWarning
# The pilot's penalty adapts to its last edges for so many rounds, and is then fixed. Otherwise,
# among millions of pairs, some edge is always growing because its own penalty has just fallen.
_REWEIGHTED_ROUNDS = 10
_FIRST_ROUNDS = 10  # without edges; each shrinks the noise that a factor leaves at least threefold
_MOST_MOMENTUM = 0.5  # by trial: with more, strong edges of rare taxa oscillate without end
_LONGEST_STEP = 1.3  # see _impute_cells; below the 2 at which Jacobi's iteration diverges


def complete(
    model: RateModel, shrinkage: Shrinkage, penalty: float, run: Run
) -> tuple[MarginalFit, CompletedData]:
    """Return the fit of the margins and the completed data. ``penalty`` is the pilot's."""
    samples, cells = model.samples, model.samples.cells
    has_totals = bool(samples.nodes.compositions)
    if cells is None:  # every cell is known
        completed = CompletedData(samples, model.estimate())
        margins = MarginalFit(completed.rates, completed.whitened)
        return margins, with_causes(
            completed, 0, shrinkage, penalty, run
        ) if has_totals else completed

    tolerance = _ROUGH_TOLERANCE if has_totals else _TOLERANCE
    margins, cells = fit_incomplete_margins(model, cells, None, tolerance, run)
    # Cells are filled in at one rate a subject, so the filled series must be whitened at that one.
    start = CompletedData(samples.filled(cells.expected()), margins.rates.centered(), cells=cells)
    completed = with_causes(start, 0, shrinkage, penalty, run, tolerance)
    if not has_totals or completed.cells is start.cells:  # or EM diverged
        return margins, completed

    # So far each part's series held a crude total, whose own rate biased the part's. Take off the
    # totals that EM found, and do both steps again.
    imputation, imputed = completed.imputation, completed.cells
    assert imputation is not None and imputed is not None
    totals = imputation.expected_totals(completed.samples.residuals(completed.mean))
    filled = samples.filled(completed.samples.values - totals)
    first = MarginalFit(completed.rates, completed.rates.whiten(filled))
    margins, _ = fit_incomplete_margins(model, cells.less(totals), first, _TOLERANCE, run)
    start = CompletedData(filled, margins.rates.centered(), cells=imputed.less(totals))
    pilot = PilotLasso(shrinkage.allowed, penalty)
    return margins, _run_em(start, imputation, pilot, _TOLERANCE, run)


def with_causes(
    data: CompletedData,
    factors: int,
    shrinkage: Shrinkage,
    penalty: float,
    run: Run,
    tolerance: float = _TOLERANCE,
) -> CompletedData:
    """Impute the cells, the totals and so many factors, from a network without edges.

    The factors so get the first claim on a correlation that edges could explain too.
    """
    scatter, p = data.scatter(data.mean), data.shape[1]
    variances = np.maximum(scatter.diagonal() * data.shape[0] / _known_cells(data), 1e-12)
    first = Imputation(
        Symmetric.of_diagonal(1 / variances),
        None if data.cells is None else data.cells.hidden_share,
        data.samples.nodes.totals,
        np.random.default_rng(0).normal(size=(p, factors)),
    )
    for _ in range(_FIRST_ROUNDS if factors else 0):  # plain factor analysis
        first = first.with_better_loadings(scatter)
        variances = first.expected_covariance(scatter.copy(), data.rows).diagonal()
        first = replace(first, precision=Symmetric.of_diagonal(1 / variances))
    return _run_em(data, first, PilotLasso(shrinkage.allowed, penalty), tolerance, run)


def _known_cells(data: CompletedData) -> Floats:
    """Count each variable's rows; a censored one counts in part."""
    n, p = data.shape
    hidden = np.zeros(p) if data.cells is None else data.cells.hidden_share[data.rows].sum(axis=0)
    return np.asarray(np.maximum(n - hidden, 1))


def _run_em(
    start: CompletedData, first: Imputation, pilot: PilotLasso, tolerance: float, run: Run
) -> CompletedData:
    """Alternate the pilot network and the hidden values, with the rates held.

    If EM diverges, return the start, marked as not converged.
    """
    cells, rows, scatter = start.cells, start.rows, start.scatter(start.mean)
    imputation = first = replace(first, hidden_share=None if cells is None else cells.hidden_share)
    momentum = _Momentum(imputation.expected_covariance(scatter.copy(), rows))
    largest = float(max(scatter.diagonal().max(), momentum.covariance.diagonal().max()))
    stopping = _StoppingRule(tolerance, start.shape[0], _known_cells(start), largest)

    filled = ahead = start  # the data with their expected cells, and the same moved on by momentum
    for round_ in run.track(iter(range(_MAX_ROUNDS)), "Rounds for the network"):
        # The M-step: a network for the expected covariance, and the loadings that suit it.
        if round_ < _REWEIGHTED_ROUNDS:
            reweighted_by = imputation.precision
        imputation = replace(imputation, precision=pilot.fit(momentum.covariance, reweighted_by))
        imputation = imputation.with_better_loadings(scatter)

        # The E-step: the hidden cells' means, and then the covariance that the network expects.
        before = filled.samples
        if cells is not None:
            imputed, cells = _impute_cells(ahead, cells, imputation)
            filled = CompletedData(imputed, start.rates, cells=cells)
            imputation = replace(imputation, hidden_share=cells.hidden_share)
            scatter = filled.scatter(filled.mean)
        covariance = imputation.expected_covariance(scatter.copy(), rows)

        if stopping.has_diverged(covariance):
            return replace(start, imputation=first, converged=False)
        step = momentum.advance(covariance)
        if stopping.is_met(step, covariance):
            return replace(filled, imputation=imputation)
        ahead = filled if cells is None else momentum.moved_on(filled, before)
    return replace(filled, imputation=imputation, converged=False)


def _impute_cells(
    data: CompletedData, cells: PseudoObservations, imputation: Imputation
) -> tuple[Samples, PseudoObservations]:
    """Move each variable's hidden cells toward their means given all other variables.

    Given the others, a variable is a Gaussian series about its regression on them, with variance
    ``1 / precision[j, j]``. Expectation propagation along that series gives its hidden cells.
    """
    samples, precision = data.samples, imputation.precision
    series, center = data.rates.series(samples), np.dot(samples.design, data.mean)
    explained = np.zeros(center.shape)
    unexplained = imputation.less_causes(data.innovations) @ precision.entries / precision.diagonal
    explained[data.rows] = data.innovations - unexplained
    if not data.rates.has_levels:
        center += series.color(explained)
    else:
        # Contrasts say nothing of a subject's level, whose variance stays what it is in the margin.
        shift, schedule = replace(series, levels=DIFFUSE_LEVEL).color(explained), samples.schedule
        means = np.add.reduceat(shift, schedule.starts[:-1]) / schedule.sizes[:, None]
        center += shift - means[samples.subject]
        variances = np.sum(data.innovations**2, axis=0) / _known_cells(data)
        series = replace(
            series, levels=series.levels * np.maximum(variances * precision.diagonal, 1)
        )
    cells = series.smooth(cells, center, precision.diagonal**-0.5)
    # All variables move at once, as in Jacobi's iteration, which overshoots in a strong network.
    step = min(1.0, _LONGEST_STEP / precision.largest_eigenvalue())
    return samples.filled(samples.values + step * (cells.expected() - samples.values)), cells


@dataclass(frozen=True, eq=False)
class _StoppingRule:
    """EM stops once a round moves the covariances by little, for their standard errors."""

    tolerance: float
    n_samples: int
    n_known: Floats  # each variable's cells; a censored one counts in part
    largest_variance: float  # at the start

    def is_met(self, step: Floats, covariance: Floats) -> bool:
        """Whether 99% of the variables are within the tolerance, and the rest are roughly so.

        Among thousands of taxa, a few rare ones would otherwise keep all the others waiting.
        """
        # A correlation's standard error is about 1 / sqrt(n), where n is here the geometric mean
        # of its two variables' known cells.
        n = self.n_samples
        scale = (self.n_known / n) ** 0.25 * covariance.diagonal() ** -0.5
        changes = np.sort(largest_in_rows(step, scale)) * np.sqrt(n)
        most, worst = changes[-1 - len(changes) // 100], changes[-1]
        return bool(most < self.tolerance and worst < self.tolerance + _ROUGH_TOLERANCE)

    def has_diverged(self, covariance: Floats) -> bool:
        """Whether a variance is NaN, or a million times any at the start."""
        return not np.all(covariance.diagonal() < 1e6 * self.largest_variance)


class _Momentum:
    """Starts each round of EM beyond the last result, for as long as rounds go the same way.

    This is Nesterov's method, with the restarts of O'Donoghue and Candes (2015). Where most of a
    variable is hidden, plain EM takes very short steps: counts of 800 taxa need 1.13 times as long.
    """

    def __init__(self, covariance: Floats) -> None:
        self.covariance = covariance  # where the next round starts
        self._last_result = covariance.copy()
        self._share, self._most = 0.0, _MOST_MOMENTUM  # of the last move, that is made again
        self._streak = 0  # rounds since the last restart

    def advance(self, result: Floats) -> Floats:
        """Take a round's result and set the next start. Return the round's own step."""
        step = subtract_from(result, self.covariance)
        move = subtract_from(result, self._last_result)
        # Restart where the step opposes the move, or where a variance fell by a sixth or more:
        # momentum could carry that one past zero.
        is_steady = np.vdot(step, move) > 0 and np.all(move.diagonal() > -0.2 * result.diagonal())
        if self._share and not is_steady:
            self._most *= 0.7  # so rounds that keep oscillating end as plain EM
        self._streak = self._streak + 1 if is_steady else 0
        self._share = min(max(self._streak - 1, 0) / (self._streak + 2), self._most)
        move *= self._share
        move += result
        self.covariance, self._last_result = move, result
        return step

    def moved_on(self, data: CompletedData, before: Samples) -> CompletedData:
        """Return the data with the same share of their cells' last move made again."""
        if not self._share:
            return data
        values = data.samples.values
        moved = data.samples.filled(values + self._share * (values - before.values))
        return replace(data, samples=moved)
