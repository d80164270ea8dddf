"""Turns a panel and a model's settings into the pseudo-likelihood that is to be solved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from netfield.autologistic.centering import PseudoLikelihood
from netfield.autologistic.gaps import formula_has_gaps, relative_lengths, spacing_warnings
from netfield.autologistic.process import AutologisticProcess
from netfield.autologistic.terms import AutologisticTerms, StepLength
from netfield.autologistic.transitions import (
    UsableTransitions,
    left_out_warnings,
    require_information,
    usable_transitions,
)
from netfield.containers.panel.visits import Visits
from netfield.formulas.recipe import Recipe
from netfield.networks.candidates import candidate_pairs
from netfield.onsets.model import LassoNetworkModel
from netfield.onsets.predictors import site_design
from netfield.onsets.stacked import independence_fit, require_parameter_count, require_site_count
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import NetfieldWarning


@dataclass(frozen=True, eq=False)
class PreparedPanel:
    """A panel as a pseudo-likelihood, with what it takes to report its estimates.

    ``transform`` takes the predictors' parameters from the model's scale to the data's.
    ``independent`` are their values if the sites were alike and had no effects on one another.
    ``shown`` are the terms that users see. The model may have one more, the gap's power.
    """

    model: PseudoLikelihood
    shown: AutologisticTerms
    usable: UsableTransitions
    transform: Floats
    independent: Floats
    facts: dict[str, object]
    warnings: list[NetfieldWarning]

    @property
    def terms(self) -> AutologisticTerms:
        return self.model.terms

    @cached_property
    def unturned(self) -> Mask:
        """The sites that never turn, and so tell nothing of what makes them turn."""
        return np.asarray(~self.usable.onset.any(axis=0))

    @cached_property
    def of_unturned(self) -> Mask:
        """Marks the parameters of a site that never turns, and of the pairs that it is in."""
        terms, predictors = self.terms, self.terms.predictors
        own = np.zeros(predictors.size, dtype=bool)
        own[predictors.index[predictors.by_site][:, self.unturned]] = True
        pairs = self.unturned[terms.source] | self.unturned[terms.target]
        return np.concatenate([own, *[pairs] * len(terms.kinds)])

    @property
    def power(self) -> Mask:
        """Marks the gap's power among the model's parameters, if it is one."""
        own = self.shown.predictors
        place = own.size - own.n_by_site * len(own.sites)
        return np.asarray((np.arange(self.terms.size) == place) & (self.terms is not self.shown))

    def with_gap_power(self) -> "PreparedPanel":
        """Return the same data with a model in which log(gap) replaces the constant hazard."""
        model, own = self.model, self.shown.predictors
        assert model.lengths is not None
        column, place = len(own.index) - own.n_by_site, own.size - own.n_by_site * len(own.sites)
        logs = np.log(model.lengths[:, 0])
        scale = np.sqrt(np.mean(logs**2))
        names = (*own.recipe.names[:column], "log(gap)", *own.recipe.names[column:])
        terms = replace(self.shown, predictors=replace(own, recipe=Recipe(names)))
        covariates = np.insert(model.covariates, column, logs / scale, axis=1)
        transform = np.insert(np.insert(self.transform, place, 0.0, axis=0), place, 0.0, axis=1)
        transform[place, place] = 1 / scale
        model = replace(
            model, terms=terms, layout=terms.layout, covariates=covariates, lengths=None
        )
        independent = np.insert(self.independent, place, 0.0)
        return replace(self, model=model, transform=transform, independent=independent)

    def process(self, coef: Floats, unknown: tuple[int, ...]) -> AutologisticProcess:
        """Return the process of the model's parameters, in the data's units."""
        power = float(coef[self.power][0]) if self.power.any() else None
        terms = replace(self.shown, clock=replace(self.shown.clock, power=power), unknown=unknown)
        return AutologisticProcess._of(terms, coef[~self.power])

    def start(self, held: Mask) -> Floats:
        """Return starting values: no effects, and each baseline at its site's own rate."""
        coef = np.append(self.independent, np.zeros(self.terms.n_effects))
        split = self.terms.predictors.n_baselines
        if split > 1:
            onsets, trials = (counts.sum(axis=0) for counts in self.model.data.counts)
            pooled = onsets.sum() / trials.sum()
            coef[:split] += special.logit((onsets + pooled) / (trials + 1)) - special.logit(pooled)
        coef[split:][held[split:]] = 0.0
        return coef

    def joint_counts(self) -> Ints:
        """Return for each effect how often a site turned with the other, or after it."""
        terms, onset, previous = self.terms, self.usable.onset, self.usable.previous
        by_site = sparse.csr_array(onset.T, dtype=np.int32)
        together, after = (np.asarray(by_site @ states) for states in (onset, previous))
        tables = [after + after.T] if terms.lagged else [together, after + after.T]
        return np.concatenate([table[terms.source, terms.target] for table in tables]).astype(int)


def prepare_panel(
    given: Visits, settings: LassoNetworkModel[Any], shared_baseline: bool, lagged: bool
) -> PreparedPanel:
    """Check the panel against the settings, and build its pseudo-likelihood."""
    published = settings.method == "paper"
    require_site_count(len(given.sites))
    allowed = candidate_pairs(settings.network, given.sites, directed=False)
    n_effects = int(allowed.sum()) // (1 + lagged)
    require_parameter_count(n_effects)
    visits = replace(given, times=given.times.ranked()) if published else given
    usable = usable_transitions(visits, bridge=not published)
    require_information(usable)
    visits, rows = usable.visits, usable.rows
    design = site_design(
        visits,
        settings.covariates,
        settings.site_covariates,
        rows,
        shared_baseline=shared_baseline,
        whiten=not published,
    )
    predictors = design.predictors
    require_parameter_count(n_effects + predictors.n_by_site * len(visits.sites))

    gaps, recipe = visits.gaps[rows], predictors.recipe
    in_formula = formula_has_gaps(visits, recipe, rows, given.gaps[usable.source[rows]])
    stretches = not (published or in_formula)
    clock = StepLength.learn(
        visits,
        recipe.variables,
        uses_gaps=stretches or in_formula,
        step=float(np.median(gaps)),
        stretches=stretches,
    )
    lengths = relative_lengths(gaps, clock.step) if clock.stretches else None
    first, second = np.nonzero(np.triu(allowed))
    terms = AutologisticTerms(predictors, first, second, lagged, clock)

    shared = len(design.shared.names)
    beta = independence_fit(design.shared, usable.previous, usable.onset)
    independent = np.zeros(predictors.size)
    scaled = linalg.solve_triangular(design.transform[:shared, :shared], beta)
    independent[predictors.index[:shared]] = scaled[:, None]

    warnings = visits.times.doubts(visits.time_name) + left_out_warnings(usable)
    if published and not in_formula:
        warnings += spacing_warnings(visits, rows)
    model = PseudoLikelihood.of(terms, usable, design.standardized, lengths)
    facts: dict[str, object] = {
        "Subjects": model.data.n_subjects,
        "Sites": len(visits.sites),
        "Transitions": len(rows),
        "Onsets": f"{usable.onset.sum()} of {np.sum(~usable.previous)} at risk",
        "Missing cells filled": usable.filled,
        "Transitions left out": usable.left_out,
    }
    if passed := len(given.states) - len(visits.states):
        facts["Blank visits passed over"] = passed
    if lengths is not None:
        unit = " days" * (visits.times.kind == "date")
        facts["Typical gap"] = f"{clock.step:g}{unit} (from {gaps.min():g} to {gaps.max():g})"
    return PreparedPanel(
        model, terms, usable, predictors.lift(design.transform), independent, facts, warnings
    )
