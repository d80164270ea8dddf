"""Decides whether a store is this study's, and which of its outcomes the call can use."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from netfield.runtime.errors import DataError, listing
from netfield.study.measures import wald
from netfield.study.outcome import Outcome
from netfield.study.parts import Part
from netfield.study.scenarios import Labels, describe, identity, place
from netfield.study.store import RELEASE, StudyHeader

CHANGES = (
    "(A function also counts as changed if it returns timings, if it draws from anything but its "
    "rng, or if a library that it calls gives other results.)"
)


def require_seed(header: StudyHeader, seed: int, path: Path) -> None:
    if seed != header.seed:
        raise DataError(
            f"The store {path} holds a study with the seed {header.seed}, not {seed}. "
            f"Pass rng={header.seed} to resume it, or choose another path."
        )


def require_part(header: StudyHeader, part: Part, path: Path) -> None:
    if part != header.part:
        raise DataError(
            f"The store {path} holds {header.part}, and this call runs {part}. Give each part a "
            "store of its own, and merge them with netfield.read_study."
        )


def shared_outcomes(
    header: StudyHeader, stored: list[Outcome], grid: list[Labels], path: Path
) -> list[Outcome]:
    """Return the outcomes of the scenarios in ``grid``, numbered as they are there.

    One of them must be a success, or nothing could show that the function is the stored study's.
    """
    position = {identity(labels): k for k, labels in enumerate(grid)}
    ours = [position.get(identity(labels)) for labels in header.grid]
    shared = [one._replace(scenario=k) for one in stored if (k := ours[one.scenario]) is not None]
    checkable = sorted({one.scenario for one in stored if one.error is None}) or range(len(ours))
    if all(ours[k] is None for k in checkable):
        held = listing(f"({describe(header.grid[k])})" for k in checkable if header.grid[k])
        raise DataError(
            f"The store {path} holds a study with other scenarios: {held or 'none'}. To add to it, "
            "keep the names of its arguments and list one of its scenarios too. Or choose another "
            "path."
        )
    return shared


def first_successes(outcomes: list[Outcome]) -> dict[int, Outcome]:
    """Return each scenario's earliest success, given outcomes in the order of their replicates."""
    return {one.scenario: one for one in reversed(outcomes) if one.error is None}


def require_same_results(
    stored: dict[int, Outcome],
    rerun: Iterable[Outcome],
    grid: list[Labels],
    header: StudyHeader,
    path: Path,
) -> None:
    """Refuse the store if a replicate came out otherwise on its rerun."""
    for after in sorted(rerun, key=lambda one: one.scenario):
        if not (change := difference(stored[after.scenario], after)):
            continue
        found = f"on a rerun of {place(after.replicate, grid[after.scenario])}, {change}"
        intact = "The store is unchanged, and netfield.read_study reads it."
        if header.created_by != RELEASE:
            raise DataError(
                f"The store {path} was started by {header.created_by}, and this is {RELEASE}, "
                f"which gives other results: {found}. Unless the function has changed, the change "
                f"of version has changed an estimator or a simulator. {intact} Finish the study "
                f"with {header.created_by}, or run it afresh at another path."
            )
        raise DataError(
            f"The function has changed since the store {path} was written: {found}. {intact} "
            f"Restore the function, or choose another path. {CHANGES}"
        )


def with_untested(stored: list[Outcome], rerun: Iterable[Outcome]) -> list[Outcome]:
    """Mark the tests that the rerun shows to be invalid, which earlier releases did not store."""
    marked = {
        one.scenario: one.layout
        for one in rerun
        if one.layout and any(meaning.untested for meaning in one.layout.meanings)
    }

    def updated(one: Outcome) -> Outcome:
        fresh = marked.get(one.scenario)
        if not (fresh and one.layout) or one.layout.meanings or one.layout.names != fresh.names:
            return one
        return one._replace(layout=one.layout._replace(meanings=fresh.meanings))

    return list(map(updated, stored)) if marked else stored


def difference(before: Outcome, after: Outcome) -> str:
    """Describe the first difference beyond rounding, if there is one."""
    if after.error is not None:
        is_same = before.error is not None and before.error[0] == after.error[0]
        return "" if is_same else "it raised {}: {}".format(*after.error)
    if before.error is not None:
        return "it did not raise {}: {}".format(*before.error)
    old, new = _with_wald(before.by_label()), _with_wald(after.by_label())
    if unshared := sorted(old.keys() ^ new.keys()):
        return "the {} of {!r} is in only one of the two results".format(*unshared[0])
    for (field, name), value in old.items():
        if not np.isclose(new[field, name], value, rtol=1e-6, atol=1e-13, equal_nan=True):
            return f"the {field} of {name!r} is {new[field, name]:.9g}, and was {value:.9g}"
    return ""


def _with_wald(numbers: dict[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    """Add the Wald intervals and p-values that a store omits, to compare across releases."""
    implied = {}
    for name in (name for field, name in numbers if field == "se"):
        for field, value in wald(
            np.asarray(numbers["estimate", name]), numbers["se", name]
        ).items():
            implied[field, name] = float(value)
    return numbers | {label: value for label, value in implied.items() if label not in numbers}
