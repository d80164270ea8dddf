"""How the time between visits enters the model."""

from typing import Any

import numpy as np
from scipy import special

from netfield.containers.panel.visits import Visits
from netfield.formulas.recipe import Recipe
from netfield.inference.advice import Remedy, with_remedy
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataWarning, NetfieldWarning
from netfield.tables.columns.column import fold


def logit_over_gap(logit: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Return the logit of an onset within ``lengths`` typical gaps, and its slope in ``logit``.

    The hazard is constant, so the chance of staying 0 is that for one gap to the power of the
    length. For a small chance, that adds log(length) to the logit.
    """
    hazard = np.maximum(lengths * np.logaddexp(0.0, logit), 1e-300)
    chance = -np.expm1(-hazard)
    return hazard + np.log(chance), lengths * special.expit(logit) / chance


def relative_lengths(gaps: Floats, step: float) -> Floats | None:
    """Return gaps in units of the typical one, or None if they all equal it up to rounding."""
    lengths = gaps / step
    return None if np.abs(lengths - 1).max(initial=0.0) < 1e-6 else lengths


def formula_has_gaps(visits: Visits, recipe: Recipe, rows: Ints, stated: Floats) -> bool:
    """Tell whether a covariate is the gap or its logarithm, in any unit and under any name.

    ``stated`` are the gaps as the user's table has them, before blank visits were passed over.
    """
    used = {fold(name) for name in recipe.variables} - {fold(visits.time_name)}
    if not used:
        return False
    scales = [form(gaps) for gaps in (visits.gaps[rows], stated) for form in (np.abs, np.log)]

    def is_gap(values: Any) -> bool:
        with np.errstate(all="ignore"):
            return any(abs(np.corrcoef(values, scale)[0, 1]) > 0.9999 for scale in scales)

    numbers = visits.frame(rows).select_dtypes("number")
    return any(is_gap(cells.to_numpy(float)) for n, cells in numbers.items() if fold(n) in used)


def spacing_warnings(visits: Visits, rows: Ints) -> list[NetfieldWarning]:
    """Warn when some steps are much longer than others, for a fit that takes them as equal."""
    gaps = visits.gaps[rows]
    if gaps.max() < 1.5 * gaps.min():  # calendar months pass, and a skipped visit does not
        return []
    finding = DataWarning(
        f"Successive visits lie between {gaps.min():g} and {gaps.max():g} apart (the longest ends "
        f"with {visits.describe(rows[np.argmax(gaps)])}), and each counts as one step. Sites then "
        "seem to turn together."
    )
    return [with_remedy(finding, Remedy({"method": "corrected"}))]
