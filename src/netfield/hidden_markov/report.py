"""Turns a solution into named estimates in the data's units, and warnings about what has none."""

import numpy as np
from scipy import linalg, special

from netfield.data.visits import Visits
from netfield.hidden_markov.complete import CompleteLikelihood, Solution
from netfield.inference.correction import in_data_units, mark_not_estimable
from netfield.inference.estimates import Estimates
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import (
    BoundaryWarning,
    IdentificationWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)


def unchanging_sites(visits: Visits) -> tuple[Mask, Mask]:
    """Mark the sites that change within no subject, and those with one value in the whole panel."""
    ones, zeros = (np.logical_or.reduceat(visits.states == s, visits.starts[:-1]) for s in (1, 0))
    return ~(ones & zeros).any(axis=0), ~(ones.any(axis=0) & zeros.any(axis=0))


def uninformed(model: CompleteLikelihood) -> Mask:
    """Mark the parameters that unchanging sites leave without information."""
    terms = model.terms
    still, constant = unchanging_sites(model.chains.visits)
    marks = np.zeros(len(model.fixed), dtype=bool)
    marks[: len(still)] = still
    marks[terms.n_free : terms.layout.size] = still[terms.target] | constant[terms.source]
    return marks


def vanished_rates(model: CompleteLikelihood, solution: Solution) -> Mask:
    """Mark the estimated error rates that ended at zero."""
    rates, chains = model.parts[1], model.chains
    chances = model.error_counts(chains.first_observed_onsets())[1].sum(axis=0)
    expected = special.expit(solution.corrected[rates]) * np.maximum(chances, 20)
    marks = np.zeros(len(model.fixed), dtype=bool)
    # Less than half an error in the whole panel; or a few, which the data cannot tell from none.
    marks[rates] = expected < np.where(solution.estimable[rates], 0.5, 5.0)
    return marks & np.isnan(model.fixed)


def transition_units(transform: Floats, n_sites: int) -> Floats:
    """Extend the covariates' map to data units from one intercept to a baseline for each site."""
    full = linalg.block_diag(np.eye(n_sites), transform[1:, 1:])
    full[:n_sites, n_sites:] = transform[0, 1:]
    return np.asarray(full)


def named_estimates(
    model: CompleteLikelihood, solution: Solution, vanished: Mask, transform: Floats
) -> tuple[Estimates, Floats | None, list[NetfieldWarning]]:
    """Return the estimates, their Monte Carlo errors, and the warnings."""
    terms, rates = model.terms, model.parts[1]
    names, size = terms.names, len(terms.names)
    kept = np.r_[:size, len(model.fixed) : len(solution.covariance)]
    values = solution.corrected[:size].copy()
    values[rates] = np.where(vanished[rates], 0.0, special.expit(values[rates]).round(15))
    slope = np.ones(len(kept))
    slope[rates] = values[rates] * (1 - values[rates])
    covariance = solution.covariance[np.ix_(kept, kept)] * np.outer(slope, slope)
    known = (vanished | ~np.isnan(model.fixed))[:size]
    estimable = (solution.estimable & ~uninformed(model))[:size] | known

    units = transition_units(transform, len(terms.sites))
    estimable[: len(units)] = (units != 0) @ ~estimable[: len(units)] == 0
    if solution.extras is not None:
        k = len(transform)
        names += ("Intercept", *terms.edge_names("eta0"), *terms.edge_names("eta1"))
        effects = estimable[terms.n_free : terms.layout.size]
        estimable = np.r_[
            estimable, estimable[len(terms.sites) : terms.n_free].all(), effects, effects
        ]
        values = np.r_[values, solution.extras]
        units = linalg.block_diag(units, np.eye(size - len(units)), transform)
        repeated = np.arange(size + 1, size + k)  # beta is among the identified parameters already
    values, covariance = in_data_units(units, values), in_data_units(units, covariance)
    if solution.extras is not None:
        values = np.delete(values, repeated)
        covariance = np.delete(np.delete(covariance, repeated, 0), repeated, 1)
    covariance[np.flatnonzero(known)] = covariance[:, np.flatnonzero(known)] = np.nan
    estimates, lost = mark_not_estimable(
        names, values, covariance, estimable, "The observations say next to nothing about them."
    )
    noise = None
    if solution.monte_carlo_covariance is not None:
        variance = solution.monte_carlo_covariance[:size, :size] * np.outer(slope, slope)
        noise = np.sqrt(np.maximum(in_data_units(units, variance).diagonal(), 0.0))
        noise[np.isnan(estimates.errors)] = np.nan
    return estimates, noise, [*_doubts(model, values[rates], vanished), *lost]


def _doubts(model: CompleteLikelihood, rates: Floats, vanished: Mask) -> list[NetfieldWarning]:
    terms = model.terms
    doubts: list[NetfieldWarning] = []
    still = terms.sites[unchanging_sites(model.chains.visits)[0]].tolist()
    if still:
        doubts.append(
            NotEstimableWarning(
                f"Site {listing(map(repr, still))} never changes within a subject, so its baseline "
                "and the effects on it have no estimate. Consider leaving it out."
            )
        )
    if vanished.any():
        doubts.append(
            BoundaryWarning(
                f"{listing(terms.names[j] for j in np.flatnonzero(vanished))} ended at zero, where "
                "it has no interval. The other intervals take that as known."
            )
        )
    if rates[terms.rate_index].sum(axis=0).max() > 0.9:
        doubts.append(
            IdentificationWarning(
                "The two error rates add up to more than 0.9, so the observations barely reflect "
                "the hidden states. Check that a 1 is absorbing in these data."
            )
        )
    return doubts
