"""Algorithm 1 of Shin et al. (2021): fit eta0 and eta1 to the decoded states, decode, repeat."""

import numpy as np
from scipy import linalg, special

from netfield.hidden_markov.chains import Chains, require_sites_at_risk
from netfield.hidden_markov.estimation import Estimation, Lasso
from netfield.hidden_markov.identification import FIRST_ERROR_RATE
from netfield.hidden_markov.parameters import Specification
from netfield.hidden_markov.preparation import Setup
from netfield.hidden_markov.sampled.complete import CompleteLikelihood
from netfield.kernels.lasso.logistic_loss import PATH_TOLERANCE
from netfield.kernels.onsets.posterior import Draw
from netfield.onsets.correction import Information, finite_estimates
from netfield.onsets.stacked import ParameterIndex, StackedRegression, Transitions, distinct_rows
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import Run

_MAX_ROUNDS = 100
_SETTLED = 0.05  # the paper's relative change; near zero it is taken of the standard error


class Split:
    """The paper's parameters (intercept, beta, eta0, eta1), and their map to the identified ones.

    baseline = intercept - sum(eta0) / 2, and effect = (eta0 + eta1) / 2.
    """

    def __init__(self, spec: Specification) -> None:
        n, edges = len(spec.sites), np.arange(len(spec.source))
        self.n_free = k = len(spec.recipe.names)
        effects = np.full((2, n, n), -1)
        effects[:, spec.source, spec.target] = k + edges, k + len(edges) + edges
        shared = np.repeat(np.arange(k)[:, None], n, axis=1)
        self.layout = ParameterIndex(
            np.vstack([shared, *effects]).astype(np.int32), k + 2 * len(edges)
        )
        self.identify = np.zeros((spec.layout.size, self.layout.size))
        self.identify[:n, 0] = 1.0
        self.identify[n : spec.n_free, 1:k] = np.eye(k - 1)
        self.identify[spec.target, k + edges] = -0.5
        self.identify[spec.n_free + edges, k + edges] = 0.5
        self.identify[spec.n_free + edges, k + len(edges) + edges] = 0.5
        # The Hessian's pseudo-inverse is its inverse on the row space of that map.
        squares, axes = np.linalg.eigh(self.identify @ self.identify.T)
        kept = squares > 1e-10
        self.identified_axes = axes[:, kept] * np.sqrt(squares[kept])
        self.axes = self.identify.T @ (axes[:, kept] / np.sqrt(squares[kept]))


def train(setup: Setup, split: Split, lasso: Lasso, run: Run) -> Estimation:
    """``lasso`` is of the split's parameters."""
    chains, layout, shrinkage = setup.chains, setup.spec.layout, lasso.shrinkage
    model, (transition, rates, *_) = CompleteLikelihood(chains, setup.spec), setup.spec.parts
    onsets, values, seen = chains.first_observed_onsets(), _starting_values(setup, model), set()
    failure: str | None = f"Viterbi training had not settled after {_MAX_ROUNDS} rounds."
    for done in run.track(range(_MAX_ROUNDS), "Viterbi training"):
        data, moves, before = _merged(chains, onsets)
        covariates = chains.covariates[moves]
        features = np.hstack([covariates, -0.5 * ~before, 0.5 * before])
        if not done:
            choice = lasso.choose(
                StackedRegression(data, split.layout, features), shrinkage, PATH_TOLERANCE
            )
            penalized = choice.coef
        split_loss = split.layout.loss(features, *data.counts)
        penalized, solved = split_loss.solve(choice.penalty, shrinkage, penalized, 1e-10)
        loss = layout.loss(np.hstack([covariates, before]), *data.counts)
        _, gradient, hessian = loss.derivatives(split.identify @ penalized)
        information = Information(split.identified_axes.T @ hessian @ split.identified_axes)
        corrected = penalized - split.axes @ information.solve(split.identified_axes.T @ gradient)

        earlier, values = values, values.copy()
        values[transition] = split.identify @ corrected
        model.maximize_rest(values, Draw.of(onsets), 1e-12)
        np.copyto(values, setup.fixed, where=~np.isnan(setup.fixed))
        if not done:  # the running maximum would put the error rates at 0
            values[rates] = earlier[rates]
        decoded = chains.viterbi_onsets(setup.coefficients(values), onsets)
        if done and (np.array_equal(decoded, onsets) or _settled(model, earlier, values, hessian)):
            failure = None if solved else "The lasso did not converge."
            break
        if decoded.tobytes() in seen and done:
            failure = f"Viterbi training entered a cycle, and was stopped in round {done + 1}."
            break
        if done:
            seen.add(onsets.tobytes())
        onsets = decoded

    lasso_values = values.copy()
    lasso_values[transition] = split.identify @ penalized
    estimable = np.ones(len(values), dtype=bool)
    estimable[transition] = finite_estimates(loss, lasso_values[transition])
    wrong, chances = (counts.sum(axis=0) for counts in model.error_counts(onsets))
    estimable[rates] = (wrong > 0) & (wrong < chances)
    rest = np.zeros(len(values))
    rest[rates] = 1 / np.maximum(wrong * (1 - wrong / np.maximum(chances, 1)), 1e-12)
    spread = np.zeros((len(values) + len(corrected), split.axes.shape[1]))
    spread[transition], spread[len(values) :] = split.identified_axes, split.axes
    covariance = spread @ information.solve(spread.T)
    covariance += linalg.block_diag(np.diag(rest), np.zeros((len(corrected),) * 2))
    return Estimation(
        setup=setup,
        lasso=choice,
        penalized=lasso_values,
        corrected=values,
        covariance=covariance,
        estimable=estimable,
        vanished=_vanished_rates(model, values, estimable) & np.isnan(setup.fixed),
        facts={"Viterbi rounds": done + 1},
        failure=failure,
        onsets=decoded,
        extras=corrected,
    )


def _starting_values(setup: Setup, model: CompleteLikelihood) -> Floats:
    """Return independent sites at the hazard of the observations' running maximum."""
    onsets = model.chains.first_observed_onsets()
    before, onset = model.chains.transitions(onsets)
    values = np.zeros(model.spec.size)
    model.maximize_rest(values, Draw.of(onsets), 1.0)
    values[: onsets.shape[1]] = special.logit((onset.sum(0) + 0.5) / ((~before).sum(0) + 1))
    values[model.spec.parts.rates] = special.logit(FIRST_ERROR_RATE)
    return np.where(np.isnan(setup.fixed), values, setup.fixed)


def _merged(chains: Chains, onsets: Ints) -> tuple[Transitions, Ints, Mask]:
    """Return the transitions with equal rows merged; each pattern's move and last states."""
    require_sites_at_risk(chains, onsets)
    before, onset = chains.transitions(onsets)
    live = np.flatnonzero(~before.all(axis=1))
    pattern, example = distinct_rows(before[live], chains.covariates[live, 1:])
    moves = live[example]
    subject = chains.visits.subject[chains.moves[live]]
    return Transitions(subject, pattern, ~before[moves], onset[live]), moves, before[moves]


def _vanished_rates(model: CompleteLikelihood, values: Floats, estimable: Mask) -> Mask:
    """Mark the estimated error rates that ended at zero."""
    rates = model.spec.parts.rates
    chances = model.error_counts(model.chains.first_observed_onsets())[1].sum(axis=0)
    expected = special.expit(values[rates]) * np.maximum(chances, 20)
    marks = np.zeros(model.spec.size, dtype=bool)
    # Less than half an error in the whole panel; or a few, which the data cannot tell from none.
    marks[rates] = expected < np.where(estimable[rates], 0.5, 5.0)
    return marks


def _settled(model: CompleteLikelihood, earlier: Floats, later: Floats, hessian: Floats) -> bool:
    transition, rates, *_ = model.spec.parts
    scale = np.maximum(np.abs(earlier[transition]), (hessian.diagonal() + 1e-12) ** -0.5)
    old, new = special.expit(earlier[rates]), special.expit(later[rates])
    return bool(
        np.all(np.abs(later[transition] - earlier[transition]) <= _SETTLED * scale)
        and np.all(np.abs(new - old) <= _SETTLED * old + 1e-12)
    )
