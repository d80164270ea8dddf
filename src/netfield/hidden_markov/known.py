"""Reads the parameters that a user gives to a process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.panel.arrays import site_probabilities
from netfield.formulas.recipe import Recipe, known_coefficients
from netfield.hidden_markov.engines import require_few_sites_for_recovery
from netfield.hidden_markov.parameters import RATE_NAMES, Coefficients, Specification, bounded_logit
from netfield.kernels import checks
from netfield.onsets.predictors import Predictors
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.runtime.settings import number, one_of
from netfield.tables.arrays import as_names, as_numbers
from netfield.tables.labelled import site_matrix, site_numbers, site_positions

_LARGEST_EFFECT = 30.0  # the kernels multiply odds, and larger factors could overflow
_LARGEST_FRAILTY_SD = 10.0


def known_parameters(
    baseline: Any,
    effect: Any,
    errors: tuple[Any, Any],
    initial: Any,
    beta: Any,
    sites: Any,
    time_step: float | None,
    time: str,
    frailty_sd: float,
    recovery: Any,
    death: Any,
) -> Coefficients:
    """The arguments are those of ``HiddenMarkovProcess``."""
    one_of(time, "time", ("steps", "continuous"))
    effects, sites = site_matrix(effect, "effect", sites)
    checks.floats(effects, "effect", effects.shape, low=-_LARGEST_EFFECT, high=_LARGEST_EFFECT)
    n, names = len(effects), as_names(sites, len(effects), "sites")
    if not isinstance(beta, Mapping | pd.Series):
        beta = [0.0, *([] if beta is None else np.atleast_1d(beta))]
    elif isinstance(beta.keys(), pd.RangeIndex):
        beta = [0.0, *beta]
    shared, recipe = known_coefficients(beta)
    positive, negative = (
        site_probabilities(*given, names) for given in zip(errors, RATE_NAMES, strict=True)
    )
    source, target = np.nonzero(~np.eye(n, dtype=bool))
    spec = Specification(
        Predictors(recipe, 0, names),
        source,
        target,
        Recipe(),
        (positive.ndim > 0, negative.ndim > 0),
        continuous=time == "continuous",
        step=None if time_step is None else number(time_step, "time_step", low=1e-300),
        frailty=number(frailty_sd, "frailty_sd", 0.0, _LARGEST_FRAILTY_SD) > 0,
        recovery=recovery is not None,
        death=death is not None,
    )
    values = np.zeros(spec.size)
    values[:n] = shared[0] + site_numbers(baseline, "baseline", names, (0, 1))
    values[n : spec.predictors.size], values[spec.loadings] = shared[1:], frailty_sd
    values[spec.effects] = effects[source, target]
    values[spec.parts.rates] = bounded_logit(np.append(positive, negative))
    values[spec.initial_index[0]] = bounded_logit(site_probabilities(initial, "initial", names))
    if recovery is not None:
        require_few_sites_for_recovery(n)
        values[spec.parts.recovery] = site_numbers(recovery, "recovery", names, (0, 1))
    if death is not None:
        values[spec.parts.death] = _death(death, pd.Index([*recipe.names, *names], dtype=object))
    return Coefficients(spec, values)


def _death(given: Any, names: "pd.Index[Any]") -> Floats:
    if not isinstance(given, Mapping | pd.Series) or "Intercept" not in given:
        raise DataError(
            "death must map 'Intercept' to the log hazard with every site at 0, and may map sites "
            "to their effects, as in {'Intercept': -4, 'a': 1.0}."
        )
    named, values = dict(given.items()), np.zeros(len(names))
    values[site_positions(named, names, "death")] = as_numbers(list(named.values()), "death", 1)
    checks.floats(values[1:], "death", (None,), low=-_LARGEST_EFFECT, high=_LARGEST_EFFECT)
    return values
