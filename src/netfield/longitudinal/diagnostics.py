"""The statistics by which ``check`` sets series against those that a fit simulates."""

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.inference.check import Diagnostics, Statistic
from netfield.longitudinal.law import Law
from netfield.longitudinal.margins.view import view
from netfield.runtime.arrays import Floats, Ints, Mask

_TRANSFORM = "Look for mistyped values, and take logarithms of a skewed, positive measurement."
_ADVICE = {
    "autocorrelation": "Consecutive samples are more or less alike than the fit says. Try "
    'rates="variable", and nugget=True.',
    "variance between subjects": "Subjects keep their own levels for longer or shorter than the "
    "fit says. Try nugget=True, or covariates= that tell subjects apart.",
    "trend": "The mean changes over time. Put the time in covariates=.",
    "skewness": f"The values are not symmetric about their mean. {_TRANSFORM}",
    "kurtosis of changes": "A variable moves by rare jumps more or less than a Gaussian one. The "
    f"edge tests allow for that, and the predictive densities do not. {_TRANSFORM}",
    "spread of subjects' pace": "Subjects differ more or less in how fast they change than the fit "
    'says. Try rates="subject".',
    "share censored": "Zeros or censored cells are not just the low end of a Gaussian variable. If "
    "a taxon is absent from whole subjects, raise min_prevalence in log_ratio.",
}


def diagnostics(law: Law, data: Measurements) -> Diagnostics:
    """Measure each node's residuals from the fitted mean, with a censored cell at its limit."""
    data = law.on_clock(data)
    seen, law = law.aligned(data)
    n, names = len(data.values), law.nodes.names.tolist()
    mean = law.mean.predict(data.covariate_frame(), n)
    present, starts = ~np.isnan(seen.values), np.flatnonzero(np.diff(data.codes, prepend=-1))
    later = np.flatnonzero(np.diff(data.codes) == 0) + 1
    paired = np.zeros_like(present)
    paired[later] = present[later] & present[later - 1]
    cells, pairs = present.sum(axis=0), paired.sum(axis=0)
    subject_cells = np.maximum(np.add.reduceat(present, starts, dtype=float), 1.0)
    time = (data.times - data.times.mean()) / (data.times.std() or 1.0)
    is_censored = seen.censored.any()

    def measure(sample: Longitudinal) -> list[Floats]:
        drawn = view(record_of(sample), law.nodes.compositional, law.censors_zeros)
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals = np.where(present, drawn.values - mean, 0.0)
            if law.nodes.compositional:
                residuals -= residuals.sum(axis=1, keepdims=True) / present.sum(axis=1)[:, None]
            scores = (residuals - (residuals * present).sum(axis=0) / cells) * present
            scores /= np.sqrt(np.sum(scores**2, axis=0) / cells)
            changes = (scores - np.roll(scores, 1, axis=0)) ** 2 * paired
            roughness = changes.sum(axis=0) / pairs
            pace = _paces(
                changes, paired & ~(drawn.censored | np.roll(drawn.censored, 1, axis=0)), starts
            )
            return [
                1 - roughness / 2,
                np.sum(np.add.reduceat(scores, starts) ** 2 / subject_cells, axis=0) / cells,
                time @ scores / cells,
                np.sum(scores**2 * scores, axis=0) / cells,
                np.sum(changes**2, axis=0) / (pairs * roughness**2),
                np.array([pace.std() / pace.mean() if len(pace) > 1 else np.nan]),
                np.where(is_censored, drawn.censored.sum(axis=0) / cells, np.nan),
            ]

    statistics = [
        Statistic(
            name,
            ["all"] if name.endswith("pace") else names,
            "predictions" if name.startswith(("skewness", "kurtosis")) else "edges",
            advice,
            resolution=1 / np.maximum(cells, 1) if name == "share censored" else 0.0,
        )
        for name, advice in _ADVICE.items()
    ]
    return Diagnostics(statistics, measure)


def _paces(changes: Floats, usable: Mask, starts: Ints) -> Floats:
    """Return each subject's typical step, from the squared changes between known cells.

    A jump to a limit would say how low the subject lies, not how fast it moves.
    """
    changes = changes * usable
    changes *= np.nan_to_num(usable.sum(axis=0) / changes.sum(axis=0), posinf=0.0)
    counts = np.add.reduceat(usable.sum(axis=1), starts)
    totals = np.add.reduceat(np.nansum(changes, axis=1), starts)
    return np.asarray(np.sqrt(totals[counts > 0] / counts[counts > 0]))
