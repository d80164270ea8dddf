"""What the file of a hidden Markov fit keeps. Frailties, subtypes and onsets are the subjects'."""

from typing import Any

import numpy as np

from netfield.hidden_markov.fit import HiddenMarkovFit
from netfield.hidden_markov.model import _MOST_SUBTYPES, HiddenMarkovNetwork
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.saving.parts import keep_design, restore_design
from netfield.inference.saving.values import Record, Section
from netfield.onsets.saving import (
    keep_network,
    keep_timescale,
    restore_network,
    restore_terms,
    restore_timescale,
)
from netfield.onsets.terms import Timescale
from netfield.runtime.arrays import Ints

FIT, MODEL = HiddenMarkovFit, HiddenMarkovNetwork


def _places(spec: Specification) -> dict[str, Ints]:
    """Return the parameter in each cell of the file's tables; -1 where there is none."""
    parts, every = spec.parts, np.arange(spec.size)
    return {
        "onsets": spec.layout.index,
        "first_states": spec.initial_index,
        "errors": parts.rates.start + spec.rate_index,
        "recovery": every[parts.recovery],
        "death": every[parts.death],
        "subtype_shares": every[parts.shares],
    }


def _keep_process(process: HiddenMarkovProcess) -> Record:
    values = np.append(process._coefficients.values, 0.0)
    return {name: values[places] for name, places in _places(process._spec).items()}


def _restore_process(saved: Section, spec: Specification) -> HiddenMarkovProcess:
    values = np.zeros(spec.size + 1)
    for name, places in _places(spec).items():
        values[places] = saved.floats(name, *places.shape)
    return HiddenMarkovProcess._of(Coefficients(spec, values[:-1]))


def keep(fit: HiddenMarkovFit) -> Record:
    spec = fit.process._spec
    return keep_network(fit, spec) | {
        "clock": {"time": fit.process.time, "step": spec.step} | keep_timescale(spec.timescale),
        "first_design": keep_design(spec.initial_recipe),
        "first_order": spec.first_order,
        "shared_first_state": spec.shared_initial,
        "false_positive_by_site": spec.rates_by_site[0],
        "false_negative_by_site": spec.rates_by_site[1],
        "frailty": spec.frailty,
        "subtypes": spec.subtypes,
        "recovery": spec.recovery,
        "death": spec.death,
        "process": _keep_process(fit.process),
        "penalized": _keep_process(fit.penalized),
        "log_likelihood": fit.log_likelihood,
        "monte_carlo_error": fit._monte_carlo_error,
        "known_rates": fit._known_rates,
        "viterbi": fit._onsets is not None,
        "seed": str(fit._seed),  # most readers of JSON would round it
    }


def restore(saved: Section) -> dict[str, Any]:
    terms, clock = restore_terms(saved), saved.section("clock")
    n = len(terms[0].sites)
    spec = Specification(
        *terms,
        restore_design(saved.section("first_design")),
        (saved.flag("false_positive_by_site"), saved.flag("false_negative_by_site")),
        continuous=clock.text("time", ("steps", "continuous")) == "continuous",
        step=clock.number("step"),
        timescale=Timescale(**restore_timescale(clock)),
        frailty=saved.flag("frailty"),
        subtypes=saved.count("subtypes", 1, _MOST_SUBTYPES),
        recovery=saved.flag("recovery"),
        death=saved.flag("death"),
        shared_initial=saved.flag("shared_first_state"),
        first_order=saved.optional(saved.positions, "first_order", n, n),
    )
    return restore_network(saved) | {
        "process": _restore_process(saved.section("process"), spec),
        "penalized": _restore_process(saved.section("penalized"), spec),
        "log_likelihood": saved.number("log_likelihood"),
        "_monte_carlo_error": saved.floats("monte_carlo_error", None),
        "_known_rates": saved.texts("known_rates"),
        "_onsets": np.empty((0, n), int) if saved.flag("viterbi") else None,
        "_seed": int(saved.text("seed")),
    }
