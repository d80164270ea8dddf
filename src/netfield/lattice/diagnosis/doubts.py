"""Words what is doubtful about a lattice fit: its data, its neighborhoods and its maximum."""

import numpy as np

from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.estimates import Estimates
from netfield.inference.maximize import Maximum
from netfield.lattice.cells import Cells, Missing
from netfield.lattice.diagnosis.remedies import Remedies
from netfield.lattice.structure import Structure
from netfield.runtime.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MisfitWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)
from netfield.tables.columns.time_labels import evenly_numbered

_FEW_NEIGHBORHOODS = 20  # the sandwich is biased down by about one part in this number
_RIVAL = 20.0  # log units; a maximum further below the best is only listed in the summary
_UNEVEN = 1.25  # the longest gap over the shortest; months, and yearly surveys, differ by less
_TREND_LEVEL = 0.01  # every fit is tested, so one right model in a hundred is warned of


def cell_doubts(cells: Cells, missing: Missing) -> list[NetfieldWarning]:
    """Say what the rules changed or left out, where that is more than a summary's count."""
    doubts: list[NetfieldWarning] = []
    if cells.n_reverted:
        finding = f"{cells.n_reverted:,} states of 0 follow a 1, and absorbing=True counts them"
        doubts.append(DataWarning(f"{finding} as 1."))
    n_terms = np.count_nonzero(cells.term)
    if missing == "drop" and cells.n_dropped > n_terms:
        dropped = DataWarning(
            f"{cells.n_missing:,} missing states remove {cells.n_dropped:,} of "
            f"{cells.n_dropped + n_terms:,} cells from the fit, since a cell needs its neighbors. "
            "Where there is no site at all, leave its row out."
        )
        doubts.append(with_remedy(dropped, Remedy({"missing": "gap"})))
    return doubts


def time_doubts(remedies: Remedies, trend_pvalue: float) -> list[NetfieldWarning]:
    """Warn if unequal gaps count as equal steps, unless the covariates allow for them."""
    maps, encoding, memory = remedies.maps, remedies.encoding, remedies.structure.memory
    times = maps.times
    if not memory or len(times) < 3:
        return []
    values = maps.moments()
    steps = np.ones(1) if values is None else np.diff(values)
    if steps.min() <= 0:
        k = int(steps.argmin())
        problem = f"The maps are taken as listed, but {times[k]} comes before {times[k + 1]}."
        return [DataWarning(f"{problem} If that is not their order in time, sort them.")]
    if encoding.times is not None or "gap" in encoding.recipe.variables:
        return []
    if values is None and not evenly_numbered(map(str, times)):
        problem = f"The times {listing(times, 6)} count as equally spaced, though their numbers are"
        return [DataWarning(f"{problem} not. Give the times as numbers or dates.")]
    if steps.max() <= _UNEVEN * steps.min():
        return []
    k = int(steps.argmax())
    uneven = DataWarning(
        f"The times are unevenly spaced ({times[k]} is followed by {times[k + 1]}), but each "
        "counts as one step. Check that no time is mistyped."
    )
    # The intercepts that answer a trend allow for the gaps too, and log(gap) would repeat them.
    intercepts = remedies.intercept_for_each_map()
    has_trend = trend_pvalue < _TREND_LEVEL and intercepts.options
    return [with_remedy(uneven, intercepts if has_trend else remedies.log_gap())]


def trend_doubts(remedies: Remedies, pvalue: float) -> list[NetfieldWarning]:
    """Warn if the score test finds that the maps need intercepts of their own."""
    if pvalue >= _TREND_LEVEL:
        return []
    trend = MisfitWarning(
        f"The maps' prevalences differ more than the model allows (score test, p = {pvalue:.1g}). "
        "A rise or fall that all sites share passes for spread, in the neighbors' coefficients."
    )
    return [with_remedy(trend, remedies.intercept_for_each_map())]


def centering_doubts(structure: Structure) -> list[NetfieldWarning]:
    """Warn where absorbed neighbors, which leave the sum, shift it by more than chance."""
    has_both = structure.neighbors is not None and structure.past_neighbors is not None
    if not (structure.absorbing and has_both and structure.centering in ("none", "half")):
        return []
    shifted = MisfitWarning(
        f"With absorbing=True and centering={structure.centering!r}, past_neighbors does not "
        "measure spread. A neighbor that is already 1 drops out of a sum whose terms do not "
        "average 0, and past_neighbors makes up for that even if nothing spreads."
    )
    return [with_remedy(shifted, Remedy({"centering": "two-step"}))]


def maximum_doubts(maxima: list[Maximum]) -> list[NetfieldWarning]:
    """Warn of no maximum, or of several. Centered at one half, the problem is concave."""
    concave = {"centering": "half"}
    if not maxima[0].converged:
        failed = ConvergenceWarning("The fit did not converge, and has no standard errors.")
        simpler = "Fewer terms, or more maps, may give a maximum."
        return [with_remedy(failed, Remedy({"method": "corrected"}, concave, otherwise=simpler))]
    if len(maxima) == 1 or maxima[0].value - maxima[1].value >= _RIVAL:
        return []
    values = listing(f"{end.value:.3f}" for end in maxima)
    rivals = IdentificationWarning(
        f"The pseudo-likelihood has {len(maxima)} local maxima ({values}). The highest is "
        "reported, and fit.maxima lists all. Intervals describe the highest alone."
    )
    return [with_remedy(rivals, Remedy(concave))]


def sandwich_doubts(estimates: Estimates, n_cells: int, degree: float) -> list[NetfieldWarning]:
    """Warn if the cells are too few for the sandwich. No setting helps, but the bootstrap does."""
    cause = f"{n_cells:,} cells are few for neighborhoods of {degree:.0f} sites"
    if lacking := list(np.compress(np.isnan(estimates.errors), estimates.names)):
        problem = f"{listing(lacking)}: the sandwich variance is not positive"
        return [NotEstimableWarning(f"{problem}, as {cause}. Use fit.bootstrap().")]
    if n_cells < _FEW_NEIGHBORHOODS * (degree + 1):
        problem = "The sandwich's standard errors may be too small"
        return [IdentificationWarning(f"{problem}, as {cause}. Use fit.bootstrap().")]
    return []
