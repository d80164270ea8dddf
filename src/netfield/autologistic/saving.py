"""What the file of an autologistic fit keeps."""

from dataclasses import replace
from typing import Any

import numpy as np

from netfield.autologistic.fit import AutologisticFit
from netfield.autologistic.model import AutologisticNetwork
from netfield.autologistic.process import AutologisticProcess
from netfield.autologistic.terms import AutologisticTerms, StepLength
from netfield.inference.saving.parts import keep_estimates, restore_estimates
from netfield.inference.saving.values import Record, Section
from netfield.onsets.saving import (
    keep_network,
    keep_timescale,
    restore_network,
    restore_terms,
    restore_timescale,
)

FIT, MODEL = AutologisticFit, AutologisticNetwork


def _keep_process(process: AutologisticProcess) -> Record:
    terms, coef = process._terms, process._forecaster.coef
    return {
        "covariates": coef[terms.predictors.index],
        "effects": coef[terms.predictors.size :].reshape(len(terms.kinds), len(terms.source)),
        "gap_power": terms.clock.power,
    }


def _restore_process(saved: Section, terms: AutologisticTerms) -> AutologisticProcess:
    coef, index = np.empty(terms.size), terms.predictors.index
    coef[index] = saved.floats("covariates", *index.shape)
    effects = saved.floats("effects", len(terms.kinds), len(terms.source))
    coef[terms.predictors.size :] = effects.ravel()
    clock = replace(terms.clock, power=saved.optional(saved.number, "gap_power"))
    return AutologisticProcess._of(replace(terms, clock=clock), coef)


def keep(fit: AutologisticFit) -> Record:
    terms = fit.process._terms
    clock = {"step": terms.clock.step, "allows_for_gaps": terms.clock.stretches}
    return keep_network(fit, terms) | {
        "clock": clock | keep_timescale(terms.clock),
        "lagged": bool(terms.lagged),
        "unknown_baselines": np.array(terms.unknown, int),
        "process": _keep_process(fit.process),
        "penalized": _keep_process(fit.penalized),
        "baselines": keep_estimates(fit._baselines),
        "first_prevalence": fit._prevalence,
        "leaves_out_cascades": fit._forecaster.near_mode,
    }


def restore(saved: Section) -> dict[str, Any]:
    predictors, source, target = restore_terms(saved)
    clock, n = saved.section("clock"), len(predictors.sites)
    terms = AutologisticTerms(
        predictors,
        source,
        target,
        saved.flag("lagged"),
        StepLength(
            step=clock.number("step"),
            stretches=clock.flag("allows_for_gaps"),
            **restore_timescale(clock),
        ),
        tuple(saved.positions("unknown_baselines", predictors.n_baselines).tolist()),
    )
    penalized = _restore_process(saved.section("penalized"), terms)
    return restore_network(saved) | {
        "process": _restore_process(saved.section("process"), terms),
        "penalized": penalized,
        "_baselines": restore_estimates(saved.section("baselines")),
        "_prevalence": saved.floats("first_prevalence", n),
        "_forecaster": replace(penalized._forecaster, near_mode=saved.flag("leaves_out_cascades")),
    }
