"""The visits that users ask for: those of a simulation, and the horizons of a forecast."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.container import record_of
from netfield.containers.panel.arrays import visit_columns
from netfield.containers.panel.panel import simulated_panel
from netfield.containers.panel.time_grid import NEARLY
from netfield.containers.panel.visits import Visits, require_panel_size
from netfield.hidden_markov.chains import Timeline
from netfield.hidden_markov.parameters import Specification
from netfield.onsets.future import future_columns, future_design
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
from netfield.runtime.run import attend
from netfield.runtime.settings import count
from netfield.tables.arrays import as_numbers, rectangular
from netfield.tables.columns.column import as_column
from netfield.tables.columns.times import to_times

_MOST_CUTS = 200


def planned_visits(
    spec: Specification, n_subjects: int, n_visits: int | None, times: Any, covariates: Any
) -> Visits:
    """Return the visits of a simulation, with every state at 0."""
    subjects = count(n_subjects, "n_subjects")
    if times is None:
        if n_visits is None:
            raise ValueError("Give n_visits=, or the visits' times=.")
        given = np.zeros(count(n_visits, "n_visits"))
    else:
        given = rectangular(times, "times", (1, 2))
    shape = (subjects, given.shape[-1] if n_visits is None else count(n_visits, "n_visits"))
    if given.shape not in (shape, shape[1:]) or not given.size:
        raise DataError(
            f"times has shape {given.shape}. Give a time for each visit, or an array of {shape} "
            "with a row for each subject."
        )
    require_panel_size(shape[0] * shape[1], len(spec.sites))
    held = np.broadcast_to(~pd.isna(given), shape)
    if not held[:, 0].all() or np.any(held[:, 1:] > held[:, :-1]):
        raise DataError("times may be NaN only after a subject's last visit.")
    columns = visit_columns(covariates, *shape, spec.recipe.variables)
    states = np.zeros((*shape, len(spec.sites)), dtype=bool)
    step = spec.step or 1.0
    blank = partial(simulated_panel, states, held.sum(axis=1), spec.sites, columns, step)
    visits = record_of(attend(blank, states.size))
    if covariates is None and not set(spec.recipe.variables) <= set(
        visits.frame(visits.starts[:1])
    ):
        spec.recipe.apply(None)  # which names the covariates that are needed
    if times is None:
        return visits
    visits = replace(
        visits, times=to_times(as_column(np.broadcast_to(given, shape)[held], "times"))
    )
    if len(early := np.flatnonzero(visits.gaps <= 0)):
        raise DataError(f"times must increase, and do not for {visits.describe(early[0])}.")
    return visits


class Future(NamedTuple):
    """The moves of a forecast: their design, their lengths, and which to report."""

    design: Floats  # (subjects, moves, columns)
    exposure: Floats
    reported: Ints


def future_moves(
    timeline: Timeline, spec: Specification, steps: int, after: Any, covariates: Any
) -> Future:
    grid, recipe = timeline.grid, spec.recipe
    visits, subjects = grid.visits, len(grid.visits.subjects)
    if count(steps, "steps") != 1 and after is not None:
        raise ValueError("Give steps= or after=, not both.")
    horizons: Floats
    if after is None:
        horizons = grid.step * np.arange(1.0, steps + 1)
    else:
        horizons = np.atleast_1d(as_numbers(after, "after", (0, 1)))
        if not len(horizons) or np.any(np.diff(horizons, prepend=0.0) <= 0):
            raise DataError(f"after must hold increasing times above 0; got [{listing(horizons)}].")
    ahead = horizons
    if timeline.acts_from_middle(recipe) and "gap" not in recipe.variables:
        ahead = _cut_into_steps(horizons, grid.step)
    moves = np.searchsorted(ahead, horizons) + 1 if grid.continuous else _steps(horizons, grid.step)
    require_panel_size(subjects * int(min(moves[-1], 1e18)), len(visits.sites))
    reported = moves.astype(np.intp) - 1
    if reported[-1] >= len(horizons):  # a value given for a horizon holds on the steps up to it
        given = future_columns(visits, recipe, covariates, len(horizons))
        leading_to = np.searchsorted(reported, np.arange(reported[-1] + 1))
        covariates = {name: values[:, leading_to] for name, values in given.items()} or None
    if not grid.continuous:
        ahead = grid.step * np.arange(1, reported[-1] + 2)
    last = visits.times.values[visits.starts[1:] - 1, None]
    design = future_design(
        visits, recipe, spec.timescale, last + ahead, covariates, timeline.acts_from_middle(recipe)
    )
    return Future(design, np.diff(ahead, prepend=0.0), reported)


def _cut_into_steps(horizons: Floats, step: float) -> Floats:
    """Add times between the horizons, so that a hazard can follow the time through a long gap."""
    step = max(step, horizons[-1] / _MOST_CUTS)
    return np.union1d(horizons, np.arange(step, horizons[-1], step))


def _steps(horizons: Floats, step: float) -> Floats:
    steps = np.round(horizons / step)
    if np.any(np.abs(horizons / step - steps) > NEARLY) or np.any(np.diff(steps, prepend=0) < 1):
        raise DataError(
            f"The chain moves in steps of {step:g}, so after= takes multiples of that; got "
            f"{listing(horizons)}. With time='continuous' any horizon can be forecast."
        )
    return steps
