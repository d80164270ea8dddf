"""Applies absorption to a panel, and keeps the transitions that are then fully known."""

from dataclasses import dataclass

import numpy as np

from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.runtime.arrays import Ints, Mask
from netfield.runtime.errors import DataError, DataWarning, NetfieldWarning


@dataclass(frozen=True, eq=False)
class UsableTransitions:
    """Transitions with a site at risk; ``rows`` are the ``visits`` at which they end.

    Those visits lack any that were passed over, and ``source`` has their rows in the panel.
    """

    visits: Visits
    source: Ints
    rows: Ints
    previous: Mask
    current: Mask
    filled: int
    left_out: int

    @property
    def subject(self) -> Ints:
        return self.visits.subject[self.rows]

    @property
    def onset(self) -> Mask:
        return self.current & ~self.previous


def blank_visits(visits: Visits) -> Mask:
    """Mark the later visits that saw none of the sites still at risk, though there were some."""
    missing = visits.states == UNKNOWN
    if not missing.any():
        return np.zeros(len(missing), dtype=bool)
    at_risk = ~np.roll(visits.known_since(1), 1, axis=0)
    return np.asarray(
        (missing >= at_risk).all(axis=1) & at_risk.any(axis=1) & (visits.position > 0)
    )


def _worth_bridging(visits: Visits, blank: Mask) -> bool:
    """Tell whether an onset hides at a blank visit. If none does, filling them loses nothing.

    Otherwise, to fill the quiet ones and leave out the rest would make sites seem to stay 0
    together.
    """
    hidden = visits.known_since(1, backward=True) & ~visits.known_since(0, backward=True)
    return bool((hidden & ~visits.known_since(1))[blank].any())


def usable_transitions(visits: Visits, bridge: bool) -> UsableTransitions:
    """Return the fully known transitions. With ``bridge``, they span blank visits."""
    diseased = visits.known_since(1)
    refuse_recovery(visits, diseased)
    source, blank = np.arange(len(diseased)), blank_visits(visits)
    if blank.any():
        visits = visits.with_covariates_filled(blank)
        if bridge and _worth_bridging(visits, blank):
            visits, source, diseased = visits.without(blank), source[~blank], diseased[~blank]
    rows = np.flatnonzero(visits.position > 0)
    rows = rows[~diseased[rows - 1].all(axis=1)]
    filled = left_out = 0
    missing = visits.states == UNKNOWN
    if missing.any():
        healthy = visits.known_since(0, backward=True)
        decided = diseased | healthy
        followed = np.asarray((healthy | visits.known_since(1, backward=True)).any(axis=1))
        rows = rows[followed[rows]]  # blank visits after the last observation are only padding
        complete = np.asarray(decided.all(axis=1))
        kept = complete[rows] & complete[rows - 1]
        filled, left_out = int((missing & decided)[followed].sum()), int((~kept).sum())
        rows = rows[kept]
    if not len(rows):
        raise DataError(
            "No transition can be used: that takes two successive visits with every site known "
            f"and one still at 0 ({left_out} were left out for missing cells, which "
            "HiddenMarkovNetwork can use)."
        )
    return UsableTransitions(
        visits, source, rows, diseased[rows - 1], diseased[rows], filled, left_out
    )


def refuse_recovery(visits: Visits, diseased: Mask) -> None:
    recovered = diseased & (visits.states == 0)
    if recovered.any():
        row, site = np.argwhere(recovered)[0]
        others = int(recovered.sum()) - 1
        raise DataError(
            f"Site {visits.sites.tolist()[site]!r} is 0 for {visits.describe(row)}, after an "
            f"earlier 1{f' (as in {others} more cells)' if others else ''}. In this model a 1 is "
            "absorbing. Carry each 1 forward with panel.absorbing(), or, if states may be "
            "misclassified, fit the hidden Markov model, HiddenMarkovNetwork."
        )


def require_information(usable: UsableTransitions) -> None:
    if np.array_equal(usable.previous, usable.current) or usable.current.all():
        change = "Every site at risk turns" if usable.current.all() else "No site ever turns"
        raise DataError(
            f"{change} from 0 to 1, so the outcome has one class and nothing can be estimated. "
            "Check the coding of the states and the spacing of the visits."
        )
    if usable.subject[0] == usable.subject[-1]:
        raise DataError(
            "Only one subject has a usable transition. Standard errors come from the variation "
            "between subjects, so the model needs several."
        )


def left_out_warnings(usable: UsableTransitions) -> list[NetfieldWarning]:
    """Warn once enough transitions are lost to matter. They are those next to an onset."""
    onsets = int(usable.onset.any(axis=1).sum())
    message = (
        f"{usable.left_out} transitions were left out, as a missing cell hides when a site turned; "
        f"{onsets} with an onset remain. The baselines therefore run low. HiddenMarkovNetwork "
        "uses every observed cell."
    )
    return [DataWarning(message)] if usable.left_out > onsets / 5 else []
