"""The statistics by which ``check`` sets series against those that a fit simulates."""

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.formulas.editing import quoted
from netfield.inference.advice import AddTerms, Remedy
from netfield.inference.check import Diagnostics, Statistic
from netfield.longitudinal.law import LongitudinalLaw
from netfield.longitudinal.margins.node_values import NodeValues, values_of
from netfield.runtime.arrays import Floats, Ints, Mask

_TRANSFORM = "Look for mistyped values, and take logarithms of a skewed, positive measurement."


def diagnostics(law: LongitudinalLaw, data: Measurements) -> Diagnostics:
    """Measure each node's residuals from the fitted mean, with a censored cell at its limit."""
    data = law.on_clock(data)
    observed, law = law.aligned(data)
    n = len(data.values)
    mean = law.mean.predict(data.covariate_frame(), n)
    present, starts = ~np.isnan(observed.values), data.starts[:-1]
    later = np.flatnonzero(np.diff(data.codes) == 0) + 1
    paired = np.zeros_like(present)
    paired[later] = present[later] & present[later - 1]
    cells, pairs = present.sum(axis=0), paired.sum(axis=0)
    subject_cells = np.maximum(np.add.reduceat(present, starts, dtype=float), 1.0)
    time = (data.times - data.times.mean()) / (data.times.std() or 1.0)
    is_censored, totals = observed.censored.any(), law.nodes.totals
    parts_present = np.maximum(present @ totals, 1)
    persistence, lag_weights = _lags(law, data, paired)

    def measure(sample: Longitudinal) -> list[Floats]:
        drawn = values_of(law.nodes, record_of(sample), law.censors_zeros)
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals = np.where(present, drawn.values - mean, 0.0)
            if totals.size:
                residuals -= residuals @ totals / parts_present @ totals.T
            standard = (residuals - (residuals * present).sum(axis=0) / cells) * present
            standard /= np.sqrt(np.sum(standard**2, axis=0) / cells)
            earlier = np.roll(standard, 1, axis=0)
            changes = (standard - earlier) ** 2 * paired
            lagged = (earlier * lag_weights).T @ ((standard - persistence * earlier) * paired)
            mean_change = changes.sum(axis=0) / pairs
            pace = _paces(
                changes, paired & ~(drawn.censored | np.roll(drawn.censored, 1, axis=0)), starts
            )
            between = np.sum(np.add.reduceat(standard, starts) ** 2 / subject_cells, axis=0)
            return [
                1 - mean_change / 2,  # the correlation of consecutive samples
                np.where(len(starts) > 1, between / cells, np.nan),
                time @ standard / cells,
                np.max(lagged - lagged.T, axis=1) / lag_weights.sum(),
                np.sum(standard**2 * standard, axis=0) / cells,
                np.sum(changes**2, axis=0) / (pairs * mean_change**2),
                np.array([pace.std() / pace.mean() if len(pace) > 1 else np.nan]),
                np.where(is_censored, drawn.censored.sum(axis=0) / cells, np.nan),
            ]

    return Diagnostics(_statistics(law, data, observed), measure)


def _lags(law: LongitudinalLaw, data: Measurements, paired: Mask) -> tuple[Floats, Floats]:
    """Return each cell's correlation with the one before it, and a weight for each sample.

    One variable moves another most visibly over a middling gap: neither at once, nor once both have
    forgotten it.
    """
    gaps = (np.diff(data.times, prepend=data.times[0]) * paired.any(axis=1))[:, None]
    rates = law.mean_rates(data.covariate_frame(), data.starts)[data.codes, None]
    fading = rates * gaps**law.power * (1.0 if law.speeds is None else law.speeds)
    persistence = (law.level + (1 - law.nuggets) * np.exp(-fading)) / (1 + law.level)
    gaps = gaps / (np.median(gaps[gaps > 0]) if gaps.any() else 1.0)
    return persistence, gaps * np.exp(-gaps)


def _statistics(law: LongitudinalLaw, data: Measurements, observed: NodeValues) -> list[Statistic]:
    """Describe the statistics, in the order of ``measure``.

    A failure threatens the edges if it hints at something that moves several variables together:
    lasting levels, groups, a course in time, one driving another, or joint absence. The edges'
    standard errors allow for the shape of the distribution and for unequal subjects, so those
    threaten only predictions.
    """
    names, cells = law.nodes.names.tolist(), np.sum(~np.isnan(observed.values), axis=0)
    richer_series = {"nugget": True}, {"rates": "variable"}
    return [
        Statistic(
            "autocorrelation",
            names,
            "edges",
            "Consecutive samples are more or less alike than the fit says.",
            Remedy(
                *richer_series,
                otherwise="A cycle, or one variable driving another, can do this "
                "and can show as edges.",
            ),
        ),
        Statistic(
            "variance between subjects",
            names,
            "edges",
            "Subjects keep their own levels for longer or shorter than the fit says.",
            Remedy(
                *richer_series,
                otherwise="If they fall into groups, add the column that tells those apart to the "
                "mean's formula.",
            ),
        ),
        Statistic(
            "trend", names, "edges", "The mean changes over time.", _add_time(law, data, observed)
        ),
        Statistic(
            "lead and lag",
            names,
            "edges",
            "This variable leads another: its value foretells the other's next change more than "
            "the reverse. The network describes one moment, so such a pair's edge is too weak or "
            "absent, and has no direction.",
        ),
        Statistic(
            "skewness",
            names,
            "predictions",
            "The values are not symmetric about their mean.",
            Remedy(otherwise=_TRANSFORM),
        ),
        Statistic(
            "kurtosis of changes",
            names,
            "predictions",
            "A variable moves by rare jumps more or less than a Gaussian one. The edge tests allow "
            "for that, and the predictive densities do not.",
            Remedy(otherwise=_TRANSFORM),
        ),
        Statistic(
            "spread of subjects' pace",
            ["all"],
            "predictions",
            "Subjects differ more or less in how fast they change than the fit says. Rates can "
            "differ by subject or by variable, but not by both.",
            Remedy() if law.by_subject else Remedy({"rates": "subject"}),
        ),
        Statistic(
            "share censored",
            names,
            "edges",
            "Zeros or censored cells are not just the low end of a Gaussian variable.",
            Remedy(
                otherwise="If a taxon is absent from whole subjects, raise min_prevalence in "
                "log_ratio."
            ),
            resolution=1 / np.maximum(cells, 1),
        ),
    ]


def _add_time(law: LongitudinalLaw, data: Measurements, observed: NodeValues) -> Remedy:
    """Advise a line in the time, unless the mean holds one already or has no room for it."""
    frame = data.covariate_frame()
    design, time = law.mean.design(frame, len(frame)), data.times - data.times.mean()
    design = design - design.mean(axis=0)
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left = time - design @ np.linalg.lstsq(design, time, rcond=1e-10)[0]
    if left @ left <= 1e-8 * (time @ time):
        return Remedy(otherwise="Its course may be curved, or differ between subjects.")
    if observed.known.sum(axis=0).min() < design.shape[1] + 3:  # a term, a variance and a rate
        return Remedy(otherwise="A variable has too few known values for another term of the mean.")
    return Remedy({"covariates": AddTerms([quoted(data.time_name)], list(frame.columns))})


def _paces(changes: Floats, usable: Mask, starts: Ints) -> Floats:
    """Return each subject's typical step, from the squared changes between known cells.

    A jump to a limit would say how low the subject lies, not how fast it moves.
    """
    changes = changes * usable
    changes *= np.nan_to_num(usable.sum(axis=0) / changes.sum(axis=0), posinf=0.0)
    counts = np.add.reduceat(usable.sum(axis=1), starts)
    totals = np.add.reduceat(np.nansum(changes, axis=1), starts)
    return np.asarray(np.sqrt(totals[counts > 0] / counts[counts > 0]))
