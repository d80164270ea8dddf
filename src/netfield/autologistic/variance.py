"""How the estimates respond to each subject, and the covariance that follows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from netfield.autologistic.centering import CenteredRegression
from netfield.autologistic.terms import AutologisticTerms
from netfield.inference.estimates import Estimates
from netfield.inference.forecasts import Uncertainty, uncertainty
from netfield.kernels import dense
from netfield.runtime.arrays import Floats, Ints

_CHUNK = 2**22  # cells of the subjects' scores that are held at once: 32 MB
_NEAR_ZERO = 1.9  # just under 1.96: a z-score this small is no finding, and is not lowered further
_BEYOND_DOUBT = 5.0  # the z-score (p = 6e-7) past which the widening fades out


@dataclass(frozen=True, eq=False)
class LinearizedScore:
    """The estimating equation near a point.

    ``inverse`` is that of the information at a fixed centering. A step that moves the predictors
    moves kappa, which moves every estimate again: in all, by ``feedback`` times their first move.
    ``inflation`` multiplies each (pattern, site)'s residuals.
    """

    centered: CenteredRegression
    coef: Floats
    inverse: Floats
    feedback: Floats
    inflation: Floats | float = 1.0

    def influences(self) -> Iterator[Floats]:
        """Yield each subject's share of the estimates' error, some subjects at a time."""
        centered, data = self.centered, self.centered.model.data
        weights = data.at_risk * self.inflation
        chunk = max(_CHUNK // len(self.coef), 1)
        for first in range(0, data.n_subjects, chunk):
            starts = data.subject_starts[first : first + chunk + 1]
            rows = slice(starts[0], starts[-1])
            pattern = data.pattern[rows]
            loss = centered.model.layout.loss(
                centered.features[pattern],
                data.onset[rows] * weights[pattern],
                weights[pattern],
                None if centered.offset is None else centered.offset[pattern],
            )
            scores = loss.group_scores(self.coef, starts - starts[0])
            moves = dense.product(scores, self.inverse, centered.model.n_jobs)
            moves += dense.product(moves[:, : self.feedback.shape[1]], self.feedback.T)
            yield moves

    def sandwich(self, directions: Floats) -> tuple[Floats, Floats]:
        """Return the covariance between subjects, and their influence along some directions."""
        covariance, total, along = None, np.zeros(len(self.coef)), []
        for moves in self.influences():
            covariance = dense.gram(moves, covariance, self.centered.model.n_jobs)
            total += moves.sum(axis=0)
            along.append(moves @ directions)
        assert covariance is not None
        n = self.centered.model.data.n_subjects
        dense.subtract_outer(covariance, total, total / n)
        covariance *= n / (n - 1)
        return covariance, np.concatenate(along)

    def floor_at_model_variance(self, covariance: Floats) -> None:
        """Raise each variance, and the intercept's, to what the model itself implies.

        A sandwich is far too small wherever a cell of the data is empty or nearly so.
        """
        terms, free = self.centered.model.terms, self.feedback.shape[1]
        corner, baselines = self.inverse[:free, :free], slice(len(terms.averaging))
        mean = terms.averaging @ (np.eye(free) + self.feedback[:free])[baselines]
        block = covariance[baselines, baselines]
        block += max(float(mean @ corner @ mean - terms.averaging @ block @ terms.averaging), 0.0)
        cross = 2 * self.inverse[:, :free] + dense.product(self.feedback, corner)
        implied = self.inverse.diagonal() + np.einsum("ij,ij->i", self.feedback, cross)
        implied[terms.simultaneous] *= 2  # both sites' conditionals count the same joint onsets
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), implied))


def widen_for_rare_counts(effects: Floats, variances: Floats, counts: Ints) -> Floats:
    """Return variances at which no Wald test claims more than the count behind its effect.

    Two rare sites that turn together twice by chance have a large log odds ratio and a Wald
    p-value a hundred times too small. So the effect is also taken as the log ratio of its count to
    another that supplies the rest of its variance, which gives it a binomial mid-p-value.
    """
    own = counts + 0.5
    other = 1 / np.maximum(variances - 1 / own, 1e-3 * variances)
    chance = special.expit(np.log(own / other) - effects)
    tails = special.betainc([np.maximum(counts, 1e-9), counts + 1], other, chance)
    score = -special.ndtri(tails.mean(axis=0))
    # Far out in the tail nothing is at stake, and the plain interval is the accurate one.
    score = np.maximum(score * np.maximum(score / _BEYOND_DOUBT, 1.0), _NEAR_ZERO)
    return np.asarray(np.maximum(variances, (np.maximum(effects, 0.0) / score) ** 2))


def joint_uncertainty(
    terms: AutologisticTerms, estimates: Estimates, baselines: Estimates
) -> Uncertainty:
    """Return the errors of the parameters, in the order of ``terms``.

    A fit holds the covariance of the other parameters with the baselines' mean, and not with each.
    But a baseline makes up only for the parameters of its own site. So the mean's regression on a
    parameter is shared out equally among the sites that it acts on.
    """
    n = len(terms.averaging)
    lost = np.isnan(np.append(baselines.errors[:n], estimates.errors[1:]))
    if n == 1:
        return uncertainty(terms.names, estimates.covariance, lost)
    known = np.nan_to_num(estimates.covariance)
    others, errors = known[1:, 1:], np.where(lost[n:], 1.0, estimates.errors[1:]) + 1e-300
    correlation = others / errors / errors[:, None] + 1e-6 * np.eye(len(errors))
    of_mean = linalg.solve(correlation, known[0, 1:] / errors, assume_a="sym") / errors
    acts = np.zeros((n, terms.size + 1))  # the last column takes the layout's -1
    acts[np.arange(n), terms.layout.index] = 1.0
    acts = acts[:, n:-1] * ~lost[:n, None]
    slopes = acts * of_mean / np.maximum(terms.averaging @ acts, 1e-12)
    cross = slopes @ others
    variances, axes = np.linalg.eigh(np.nan_to_num(baselines.covariance) - cross @ slopes.T)
    own = cross @ slopes.T + (axes * variances.clip(0.0)) @ axes.T
    names = [f"the baseline of {site}" for site in terms.sites] + list(terms.names[1:])
    return uncertainty(names, np.block([[own, cross], [cross.T, others]]), lost)
