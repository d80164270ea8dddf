"""The joint uncertainty of the sites' baselines and the other parameters."""

import numpy as np
from scipy import linalg

from netfield.autologistic.terms import AutologisticTerms
from netfield.inference.estimates import Estimates
from netfield.inference.forecasts import Uncertainty, uncertainty


def joint_uncertainty(
    terms: AutologisticTerms, estimates: Estimates, baselines: Estimates
) -> Uncertainty:
    """Return the errors of the parameters, in the order of ``terms``.

    A fit holds the covariance of the other parameters with the baselines' mean, and not with each.
    But a baseline makes up only for the parameters of its own site. So the mean's regression on a
    parameter is shared out equally among the sites that it acts on.
    """
    n = len(terms.averaging)
    lost = np.isnan(np.append(baselines.errors[:n], estimates.errors[1:]))
    if n == 1:
        return uncertainty(terms.names, estimates.covariance, lost)
    known = np.nan_to_num(estimates.covariance)
    others, errors = known[1:, 1:], np.where(lost[n:], 1.0, estimates.errors[1:]) + 1e-300
    correlation = others / errors / errors[:, None] + 1e-6 * np.eye(len(errors))
    of_mean = linalg.solve(correlation, known[0, 1:] / errors, assume_a="sym") / errors
    acts = np.zeros((n, terms.size + 1))  # the last column takes the layout's -1
    acts[np.arange(n), terms.layout.index] = 1.0
    acts = acts[:, n:-1] * ~lost[:n, None]
    slopes = acts * of_mean / np.maximum(terms.averaging @ acts, 1e-12)
    cross = slopes @ others
    variances, axes = np.linalg.eigh(np.nan_to_num(baselines.covariance) - cross @ slopes.T)
    own = cross @ slopes.T + (axes * variances.clip(0.0)) @ axes.T
    names = [f"the baseline of {site}" for site in terms.sites] + list(terms.names[1:])
    return uncertainty(names, np.block([[own, cross], [cross.T, others]]), lost)
