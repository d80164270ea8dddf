"""Risks for all the subjects of a panel at once: at its own visits, and after them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from netfield.autologistic import modes
from netfield.autologistic.gaps import logit_over_gap, relative_lengths
from netfield.autologistic.sampling import TransitionSampler
from netfield.autologistic.terms import AutologisticTerms
from netfield.autologistic.transitions import blank_visits, usable_transitions
from netfield.containers.panel.arrays import visit_columns
from netfield.containers.panel.visits import GAP, UNKNOWN, Visits
from netfield.formulas.broadcast import in_subject_order
from netfield.kernels import checks
from netfield.kernels.onsets.transition import TransitionKernel
from netfield.onsets.future import future_design
from netfield.onsets.stacked import distinct_rows
from netfield.runtime.arrays import Bits, Floats, Ints, Mask
from netfield.runtime.errors import MisfitWarning, SamplingWarning
from netfield.runtime.rng import Rng, generator
from netfield.tables.columns.column import fold

# The most sites at 0 for which each of many rows is worked out exactly: a step takes 2^sites
# operations, and each further one 3^sites.
MOST_FOR_A_STEP, _MOST_FOR_STEPS, _MOST_FOR_DRAWS = 20, 13, 16
_CHUNK = 2**21  # cells of sampled states that are held at once: 16 MB of their bases
_TRIED = 400  # transitions on which the law is compared with the data; each may take 2^20 terms

Step = Callable[[Bits, Floats], Bits]  # draws each row's next state, given its base


class Outlook(NamedTuple):
    """What a forecast starts from, whatever the parameters. The arrays go by subject."""

    visits: Visits
    origins: Mask  # the last states
    design: Floats  # of each step ahead
    gaps: Floats


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Works out risks from parameter values, which are in the order of ``terms``.

    A transition's *base* is the logit of each site's kappa. With ``near_mode``, risks leave out any
    second mode of the joint law, in which most sites turn at once. One that ``repeats`` a forecast
    at other values neither looks for cascades nor warns, since the first has done both.
    """

    terms: AutologisticTerms
    coef: Floats
    near_mode: bool = False
    repeats: bool = False

    def checked_against(self, given: Visits) -> Self:
        """Return a copy, with ``near_mode`` if these visits lack the cascades it expects."""
        visits = self.read(given)[0]
        usable = usable_transitions(visits, self.terms.clock.stretches)
        small = np.flatnonzero(np.sum(~usable.previous, axis=1) <= MOST_FOR_A_STEP)
        rows = small[:: len(small) // _TRIED + 1]
        if not len(rows):
            return self
        states = usable.previous[rows].view(np.uint8)
        base = self.base_at(usable.visits, usable.rows[rows])
        risk = self.kernel.step_risk(states, base, MOST_FOR_A_STEP)[0]
        near = modes.near_risk(self.kernel, states, base)
        absent = modes.cascades_are_absent(states, usable.current[rows], risk, near)
        return replace(self, near_mode=absent)

    @property
    def kernel(self) -> TransitionKernel:
        return TransitionKernel(*self.terms.matrices(self.coef), not self.terms.lagged)

    def base(self, design: Floats, gaps: Floats | None = None) -> Floats:
        """Return the logit of each site's kappa, with the sites in place of the design's terms."""
        logit, clock = design @ self.coef[self.terms.predictors.index], self.terms.clock
        lengths = None if gaps is None else relative_lengths(gaps, clock.step)
        if lengths is None or not clock.stretches:
            return logit
        if clock.power is not None:
            return logit + clock.power * np.log(lengths)[..., None]
        return logit_over_gap(logit, lengths[..., None])[0]

    def split_gaps(self, covariates: Any) -> tuple[Any, Floats | None]:
        """Return future covariates, and any ``gap`` among them that no formula reads."""
        reads = GAP in map(fold, self.terms.predictors.recipe.variables)
        named = isinstance(covariates, Mapping) and GAP in covariates
        if reads or not (named and self.terms.clock.stretches):
            return covariates, None
        gaps = covariates[GAP]
        rest = {name: values for name, values in covariates.items() if name != GAP}
        return rest or None, checks.floats(gaps, GAP, np.shape(gaps), low=1e-300)

    def read(self, given: Visits) -> tuple[Visits, Ints]:
        """Return visits with this process's times and order of sites, and the sites' places."""
        visits, places = given.with_covariates_filled().with_sites(self.terms.sites)
        return self.terms.clock.read(visits), places

    def base_at(self, visits: Visits, rows: Ints, gaps: Floats | None = None) -> Floats:
        """Return the base of the transitions that end at some visits, after these or their gaps."""
        gaps = visits.gaps[rows] if gaps is None else gaps
        return self.base(visits.encode(self.terms.predictors.recipe, rows, gaps), gaps)

    def step_risk(self, states: Mask, base: Floats) -> Floats:
        """Return each cell's chance of a 1 after one step."""
        pattern, example = distinct_rows(states, base)
        distinct, base = states[example].view(np.uint8), base[example]
        if self.repeats:
            return self.kernel.step_risk(distinct, base, MOST_FOR_A_STEP * (not self.near_mode))[0][
                pattern
            ]
        if self.near_mode:
            _report_near_mode()
            return modes.near_risk(self.kernel, distinct, base)[pattern]
        risk, approximate = self.kernel.step_risk(distinct, base, MOST_FOR_A_STEP)
        modes.warn_of_cascades(self.kernel, distinct, base, risk)
        if approximate:
            message = (
                f"Where more than {MOST_FOR_A_STEP} sites were at 0, the risks come from belief "
                "propagation. They are approximate, and if the law has several modes they "
                "describe the one nearest the current state."
            )
            warnings.warn(message, SamplingWarning, stacklevel=5)
        return risk[pattern]

    def predict(self, visits: Visits, prevalence: Floats, wanted: Mask | None = None) -> Floats:
        """Return each cell's chance of a 1, given the earlier visits; ``prevalence`` at the first.

        A site that was not seen lately may have turned since, but acts on the others as a 0.
        ``wanted`` marks the rows of the subjects to work out.
        """
        numbers, later = np.arange(len(visits.states)), visits.position > 0
        diseased = visits.known_since(1)
        passed = blank_visits(visits) & self.terms.clock.stretches
        previous = np.maximum.accumulate(np.where(passed, 0, numbers))[numbers - 1]
        risk = np.where(later[:, None], 1.0, prevalence)
        open_rows = later & ~diseased[numbers - 1].all(axis=1)
        rows = np.flatnonzero(open_rows if wanted is None else open_rows & wanted)
        if len(rows):
            gaps = visits.times.values[rows] - visits.times.values[previous[rows]]
            risk[rows] = self.step_risk(diseased[rows - 1], self.base_at(visits, rows, gaps))
        unseen = (visits.states == UNKNOWN) & ~diseased
        carried = later & unseen[previous].any(axis=1)
        for position in np.unique(visits.position[carried]):
            rows = visits.starts[:-1][visits.lengths > position] + position
            earlier = risk[previous[rows]] * unseen[previous[rows]]
            risk[rows] += earlier * (1 - risk[rows])
        return risk

    def outlook(self, visits: Visits, steps: int, covariates: Any) -> Outlook:
        last, recipe = visits.starts[1:] - 1, self.terms.predictors.recipe
        gaps = np.full((len(last), steps), self.terms.clock.step)
        if isinstance(covariates, Mapping) and GAP in covariates:
            covariates = {**covariates, **in_subject_order({GAP: covariates[GAP]}, visits.subjects)}
        rest, stated = self.split_gaps(covariates)
        if stated is None and isinstance(rest, Mapping) and not visits.has_gap_column:
            stated = rest.get(GAP)  # a formula reads it, and it moves the time on too
        if stated is not None:
            gaps = visit_columns({GAP: stated}, *gaps.shape)[GAP]
            gaps = checks.floats(gaps, GAP, gaps.shape, low=1e-300)
        ahead = visits.times.values[last, None] + np.cumsum(gaps, axis=1)
        design = future_design(visits, recipe, self.terms.clock, ahead, rest)
        return Outlook(visits, visits.known_since(1)[last], design, gaps)

    def after(self, outlook: Outlook, prevalence: Floats, draws: int, rng: Rng) -> Floats:
        """Return the (subjects, steps, sites) chances of a 1 after each subject's last visit."""
        visits, origins, design, gaps = outlook
        risk, last = (
            self._forecast(origins, self.base(design, gaps), draws, rng),
            visits.starts[1:] - 1,
        )
        unseen = (visits.states[last] == UNKNOWN) & ~origins
        if unseen.any():
            wanted = np.asarray(unseen.any(axis=1))[visits.subject]
            risk += (self.predict(visits, prevalence, wanted)[last] * unseen)[:, None] * (1 - risk)
        return risk

    def _forecast(self, origins: Mask, base: Floats, draws: int, rng: Rng) -> Floats:
        """Return the chances of a 1 after each step, shaped like the (rows, steps, sites) base."""
        if base.shape[1] == 1 or not self.terms.n_effects:
            steps = [self.step_risk(origins, step) for step in base.swapaxes(0, 1)]
            return np.asarray(1 - np.cumprod(1 - np.stack(steps, axis=1), axis=1))
        pattern, example = distinct_rows(origins, base.reshape(len(base), -1))
        states, base = origins[example].astype(np.uint8), base[example]
        if self.near_mode:
            if not self.repeats:
                _report_near_mode(" Later steps draw each site's onset apart from the others'.")
            return sampled_forecast(self._near_step(rng), states, base, draws)[pattern]
        small = np.sum(states == 0, axis=1) <= _MOST_FOR_STEPS
        risk = np.empty(base.shape)
        risk[small] = self.kernel.forecast(states[small], base[small])
        if not small.all():
            sampler = TransitionSampler(self.kernel, rng, _MOST_FOR_DRAWS)
            risk[~small] = sampled_forecast(sampler.step, states[~small], base[~small], draws)
            if not self.repeats:
                sampler.report(
                    f"For subjects with more than {_MOST_FOR_STEPS} sites at 0, the forecast is "
                    f"the mean of {draws:,} sampled paths."
                )
        if not self.repeats:
            modes.warn_of_cascades(self.kernel, states, base[:, 0], risk[:, 0])
        return risk[pattern]

    def _near_step(self, rng: Rng) -> Step:
        kernel, random = self.kernel, generator(rng)

        def step(states: Bits, base: Floats) -> Bits:
            pattern, example = distinct_rows(states.view(bool), base)
            risk = modes.near_risk(kernel, states[example], base[example])
            return np.asarray(random.random(states.shape) < risk[pattern], dtype=np.uint8)

        return step


def _report_near_mode(more: str = "") -> None:
    message = (
        "The fitted law has a second mode, in which most sites turn at once, and the fitted data "
        "lack such cascades. So these risks leave that mode out, and are approximate (from belief "
        f"propagation).{more}"
    )
    warnings.warn(message, MisfitWarning, stacklevel=6)


def sampled_forecast(advance: Step, origins: Bits, base: Floats, draws: int) -> Floats:
    """Return the share of sampled paths at 1, shaped like the (rows, steps, sites) base."""
    risk = np.empty(base.shape)
    chunk = max(_CHUNK // (draws * base.shape[2]), 1)
    for first in range(0, len(base), chunk):
        rows = slice(first, first + chunk)
        states = np.repeat(origins[rows], draws, axis=0)
        for step in range(base.shape[1]):
            states = advance(states, np.repeat(base[rows, step], draws, axis=0))
            risk[rows, step] = states.reshape(-1, draws, base.shape[2]).mean(axis=1)
    return risk
