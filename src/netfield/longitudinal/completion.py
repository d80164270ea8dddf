"""Fills in what was not seen: censored and missing cells, and the totals behind log-ratios.

First each variable is fitted alone, which gives the rates. Then EM alternates a pilot network with
the hidden cells' law under it. What follows is an expected covariance, on which the path is solved
as if the data were complete.
"""

from dataclasses import replace

import numpy as np

from netfield.kernels.dense import blocks
from netfield.kernels.precision.series import Cells
from netfield.kernels.precision.sparse import Symmetric
from netfield.longitudinal.margins.alone import fit_alone
from netfield.longitudinal.margins.rates import RateModel
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.path import Pilot, Shrinkage, Stage
from netfield.longitudinal.unseen import Unseen
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_LARGE = 100  # variables
_MAX_ROUNDS = 300
_SETTLED = 0.08  # a round's change, in standard errors
_ROUGH = 0.5  # the same for a first pass, which only finds the totals
_RUNAWAY = 1e6  # a variance over the largest at the start
_RELIEVED_ROUNDS = 10  # in which the pilot's weights follow its edges
_MOST_MOMENTUM = 0.5  # with more, strong edges of rare variables swing for good
_STRAGGLERS = 100  # one variable in so many need only be roughly settled
_REACH = 1.3  # of a round, over the pilot's largest eigenvalue


def complete(
    model: RateModel, shrinkage: Shrinkage, penalty: float, run: Run
) -> tuple[Stage, Stage]:
    """Return the variables as they were fitted alone, and the data with nothing unseen."""
    samples, cells = model.samples, model.samples.cells
    if cells is None:
        alone = stage = Stage(samples, model.estimate())
        if samples.nodes.compositional:
            stage = _join(alone, None, shrinkage, penalty, _SETTLED, run)[0]
        return alone, stage

    tolerance = _ROUGH if samples.nodes.compositional else _SETTLED
    seen, rates, cells = fit_alone(model, cells, None, tolerance, run)
    alone = Stage(seen, rates)
    # Cells are filled in at one rate a subject, so the filled series must be whitened at that one.
    stage = Stage(samples.filled(cells.expected()), alone.rates.centered())
    stage, joined = _join(stage, cells, shrinkage, penalty, tolerance, run)
    if not samples.nodes.compositional or joined is None:
        return alone, stage

    # The first, rough totals lent their own rate to every part, so the rates are found again.
    assert stage.unseen is not None
    totals = (stage.samples.residuals(stage.mean) @ stage.unseen.total_weights)[:, None]
    filled = samples.filled(stage.samples.values - totals)
    cells, joined = cells.less(totals), joined.less(totals)
    start = stage.rates, stage.rates.whiten(filled)
    alone = Stage(*fit_alone(model, cells, start, _SETTLED, run)[:2])
    stage = Stage(filled, alone.rates.centered(), stage.unseen)
    return alone, _join(stage, joined, shrinkage, penalty, _SETTLED, run)[0]


def _join(
    stage: Stage,
    cells: Cells | None,
    shrinkage: Shrinkage,
    penalty: float,
    tolerance: float,
    run: Run,
) -> tuple[Stage, Cells | None]:
    """Run EM for the pilot network, from the stage's last or else from independent variables.

    If it runs away, return the start and no cells.
    """
    samples, (n, p) = stage.samples, stage.samples.values.shape
    hiddenness = None if cells is None else cells.hiddenness
    known = np.maximum(n - (np.zeros(p) if hiddenness is None else hiddenness.sum(axis=0)), 1.0)
    variances = np.maximum(stage.whitened.squares / known, 1e-12)
    precision = stage.unseen.precision if stage.unseen else Symmetric.of_diagonal(1 / variances)
    unseen = Unseen(precision, hiddenness, samples.nodes.compositional)
    failed, pilot = replace(stage, unseen=unseen, settled=False), Pilot(shrinkage.allowed, penalty)
    # A large pilot is solved in single precision, and needs no better a covariance.
    kind = np.float32 if p > _LARGE else float
    complete_cells = stage.whitened.covariance(stage.mean, kind=kind) if cells is None else None

    def expected(stage: Stage, unseen: Unseen) -> Floats:
        if complete_cells is not None:
            return unseen.complete(complete_cells.copy())
        return unseen.complete(stage.whitened.covariance(stage.mean, kind=kind), kind=kind)

    covariance, ahead = _Momentum(expected(stage, unseen)), stage
    for turn in run.track(iter(range(_MAX_ROUNDS)), "Rounds for the network"):
        # Among millions of pairs, some edge would always be about to grow on its own relief.
        if turn < _RELIEVED_ROUNDS:
            relieved = unseen.precision
        precision = pilot.fit(covariance.ahead, relieved)
        unseen, before = Unseen(precision, None, samples.nodes.compositional), stage.samples.values
        if cells is not None:
            filled, cells = _refill(ahead, cells, unseen)
            stage, unseen = Stage(filled, stage.rates), replace(unseen, hiddenness=cells.hiddenness)
        reached = expected(stage, unseen)
        if not np.all(reached.diagonal() < _RUNAWAY * variances.max()):
            return failed, None
        # A variance is known as well as its variable is seen, and a covariance no better.
        changes = np.sort(covariance.advance(reached, (known / n) ** 0.25)) * np.sqrt(n)
        if changes[-1 - p // _STRAGGLERS] < tolerance and changes[-1] < tolerance + _ROUGH:
            return replace(stage, unseen=unseen), cells
        ahead, values = stage, stage.samples.values
        if cells is not None and covariance.share:
            ahead = Stage(
                samples.filled(values + covariance.share * (values - before)), stage.rates
            )
    return replace(stage, unseen=unseen, settled=False), cells


class _Momentum:
    """Starts each round of EM ahead of the last result, for as long as rounds go the same way.

    This is Nesterov's method, with the restarts of O'Donoghue and Candes (2015). Where most of a
    variable is hidden, plain EM takes very short steps.
    """

    def __init__(self, covariance: Floats) -> None:
        self.ahead, self._last = covariance, covariance.copy()
        self.share, self._most = 0.0, _MOST_MOMENTUM  # of the last move, that is made again
        self._streak = 0

    def advance(self, reached: Floats, weights: Floats) -> Floats:
        """Take where a round led from ``ahead``, and return each variable's largest change.

        A change is that of a correlation, times the weights of its two variables.
        """
        scale, largest, agreement = (
            weights * reached.diagonal() ** -0.5,
            np.empty_like(weights),
            0.0,
        )
        step, move = self.ahead, self._last
        for rows in blocks(len(scale)):
            np.subtract(reached[rows], step[rows], out=step[rows])
            np.subtract(reached[rows], move[rows], out=move[rows])
            agreement += float(np.vdot(step[rows], move[rows]))
            step[rows] *= scale
            largest[rows] = np.maximum(step[rows].max(axis=1), -step[rows].min(axis=1))
        # A variance that collapses must not be carried past zero.
        is_steady = agreement > 0 and np.all(move.diagonal() > -0.2 * reached.diagonal())
        if self.share and not is_steady:
            self._most *= 0.7  # rounds that keep swinging end as plain EM
        self._streak = self._streak + 1 if is_steady else 0
        self.share = min(max(self._streak - 1, 0) / (self._streak + 2), self._most)
        move *= self.share
        move += reached
        self.ahead, self._last = move, reached
        return largest * scale


def _refill(stage: Stage, cells: Cells, pilot: Unseen) -> tuple[Samples, Cells]:
    """Give every series the hidden cells that it has given the others, all at once."""
    samples, diagonal = stage.samples, pilot.precision.diagonal
    series = stage.rates.series(samples)
    innovations = stage.whitened.innovations(stage.mean)
    pulls = innovations - pilot.times(pilot.net(innovations)) / diagonal
    center = np.dot(samples.design, stage.mean) + series.color(pulls)
    cells = series.smooth(cells, center, diagonal**-0.5)
    # Moving all series at once overshoots where the network is strong.
    reach = min(1.0, _REACH / pilot.precision.largest_eigenvalue())
    return samples.filled(samples.values + reach * (cells.expected() - samples.values)), cells
