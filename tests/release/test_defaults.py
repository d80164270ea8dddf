"""Default arguments and default fits stay as in the last release, or docs/upgrading.md says not.

The comment at the top of that page shows the rows to add.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from . import changes
from .changes import Move, rows, unlisted_defaults, unlisted_moves
from .snapshot import RELEASES, objects, recorded

LAST = max(RELEASES, key=lambda release: tuple(map(int, release.split("."))))
DEFAULTS, RESULTS = "Defaults that differ", "Results that differ"


def listed(heading):
    return rows(changes.PAGE.read_text(encoding="utf-8"), LAST, heading)


def changed_defaults():
    for call, old in recorded(LAST, "defaults").items():
        functions = map(objects(LAST).evaluate, call.split(" -> "))
        new = changes.defaults_of(*functions)
        for name, was in old.items():
            if new.get(name) != was:
                yield call.split(" -> ")[0], name, was, new.get(name, "nothing")


def moves_of(call):
    parts = recorded(LAST, "numbers")[call]
    cells = {(part, label): row for part in parts for label, row in parts[part].items()}
    old = pd.DataFrame(cells, index=["first", "mean", "error"], dtype=float).T
    return changes.moves(call, old, partial(changes.numbers_of, call, parts, objects(LAST)))


def test_default_arguments_stay_unless_the_page_lists_them():
    problems = unlisted_defaults(changed_defaults(), listed(DEFAULTS))
    assert not problems, "\n".join(problems)


def test_default_fits_stay_unless_the_page_lists_them():
    found = [move for call in recorded(LAST, "numbers") for move in moves_of(call)]
    problems = unlisted_moves(found, listed(RESULTS))
    assert not problems, "\n".join(problems)


PAGE = """
## From 0.2.0

### Defaults that differ

| Call | Argument | Was | Is | Why |
| --- | --- | --- | --- | --- |
| `LatticeAutologistic` | `missing` | `"drop"` | `"gap"` | Fewer cells are lost. |

### Results that differ

| Fits | What moves | By up to | Why |
| --- | --- | --- | --- |
| `HiddenMarkovNetwork(frailty=True)` | `params` and `bse` of `effect` | 0.1 | They ran high. |

## From 0.1.0

### Results that differ
"""
FRAIL = "nf.HiddenMarkovNetwork(time='steps', frailty=True).fit(panel, rng=seed)"
MOVE = Move(FRAIL, "bse", "effect[a->b]", 0.08)


def test_a_changed_default_needs_its_own_row(monkeypatch):
    before = set(changed_defaults())
    init = objects(LAST).evaluate("nf.LatticeAutologistic.__init__")
    monkeypatch.setitem(init.__kwdefaults__, "missing", "gap")
    (change,) = set(changed_defaults()) - before
    table = rows(PAGE, "0.2.0", DEFAULTS)
    assert not unlisted_defaults([change], table)
    assert "lacks the row" in unlisted_defaults([change], [])[0]
    assert "lacks the row" in unlisted_defaults([(*change[:3], "'fill'")], table)[0]
    assert "No default changed" in unlisted_defaults([], table)[0]


def test_a_move_needs_a_row_in_the_section_of_the_last_release():
    assert not unlisted_moves([MOVE], rows(PAGE, "0.2.0", RESULTS))
    for other in ("0.1.0", "0.3.0"):
        assert unlisted_moves([MOVE], rows(PAGE, other, RESULTS))


@pytest.mark.parametrize(
    "other",
    [
        {"call": FRAIL.replace("True", "False")},
        {"call": FRAIL.replace("HiddenMarkov", "Autologistic")},
        {"part": "penalized.params"},
        {"label": "baseline[a]"},
        {"size": 0.11},
    ],
    ids=str,
)
def test_a_row_excuses_only_the_move_that_it_describes(other):
    assert len(unlisted_moves([MOVE, MOVE._replace(**other)], rows(PAGE, "0.2.0", RESULTS))) == 1


def test_a_row_may_not_overstate_its_move():
    assert unlisted_moves([MOVE._replace(size=0.04)], rows(PAGE, "0.2.0", RESULTS))


@pytest.mark.parametrize(
    ("error", "shift", "new_error", "has_moved"),
    [
        (0.1, 0, 0.1, False),
        (0.1, 0.2, 0.1, True),
        (0.1, 0, 0.6, True),
        (0.1, np.nan, 0.1, True),
        (0, 1e-5, 0, False),
        (0, 0.005, 0, True),
    ],
)
def test_a_move_is_told_from_other_draws(error, shift, new_error, has_moved):
    index = pd.MultiIndex.from_product([["params"], range(100)])

    def fit(stream, mean, sd, seed):
        return pd.Series(np.random.default_rng([stream, seed]).normal(mean, sd, 100), index)

    old = changes.measured(partial(fit, 0, 1, error))
    found = changes.moves(FRAIL, old, partial(fit, 1, 1 + shift, new_error))
    assert bool(found) == has_moved


def test_a_real_fit_that_moves_is_found(monkeypatch):
    call = next(call for call in recorded(LAST, "numbers") if "Lattice" in call)
    init = objects(LAST).evaluate("nf.LatticeAutologistic.__init__")
    monkeypatch.setitem(init.__kwdefaults__, "method", "paper")
    assert any("`bse` of `spatial` moved" in line for line in unlisted_moves(moves_of(call), []))
