"""Standard errors of the mean's coefficients."""

import numpy as np
import pandas as pd
from scipy import special

from netfield.longitudinal.margins.uncertainty import variance_ratio
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats
from netfield.runtime.settings import number


def mean_errors(whitened: Whitened, transform: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return the (terms, variables) standard errors in the data's units, and degrees of freedom.

    Each variance is the larger of the model's and a sandwich by subject. ``covariance`` is that of
    the nodes, of which a log-ratio is a contrast.
    """
    samples, nodes = whitened.samples, whitened.samples.nodes
    sd = np.exp(whitened.log_sd()) * samples.scale
    solver = transform @ np.linalg.inv(whitened.gram)
    errors = np.sqrt(np.sum(solver * transform, axis=2).T) * sd
    if nodes.compositions:
        scale = covariance.diagonal() ** -0.5
        between = (covariance * np.outer(row * scale, row * scale) for row in errors)
        errors = np.sqrt([nodes.express(nodes.express(each).T).diagonal() for each in between])
    left = float(np.min(samples.freedom))
    if len(samples.schedule.sizes) == 1:
        return errors, np.full(errors.shape, left)

    scores, leverage = whitened.mean_scores()
    scores /= np.sqrt(np.maximum(1 - leverage, 1e-9))  # a subject's leverage shrinks its score
    influence = (solver @ scores.T).T * samples.scale
    robust = np.sum(nodes.express(influence) ** 2, axis=0)
    ratio, freedom = variance_ratio(
        robust, errors**2, np.sum(leverage**2, axis=0).max(axis=0)[nodes.shown]
    )
    return errors * np.sqrt(ratio), np.minimum(freedom, left)


def mean_table(mean: pd.DataFrame, errors: Floats, freedom: Floats, alpha: float) -> pd.DataFrame:
    """Return the Wald table of the coefficients, whose joint covariance would be too large."""
    values, errors, freedom = mean.to_numpy().ravel(), errors.ravel(), freedom.ravel()
    reach = -special.stdtrit(freedom, number(alpha, "alpha", 0.0, 1.0) / 2) * errors
    columns = {
        "estimate": values,
        "se": errors,
        "lower": values - reach,
        "upper": values + reach,
        "pvalue": 2 * special.stdtr(freedom, -np.abs(values / errors)),
    }
    index = pd.MultiIndex.from_product([mean.index, mean.columns], names=["term", "variable"])
    return pd.DataFrame(columns, index)
