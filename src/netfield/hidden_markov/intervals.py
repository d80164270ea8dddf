"""The table of forecasts, for which the parameters are drawn within their ranges."""

from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.panel.panel import Panel
from netfield.hidden_markov.known import _LARGEST_EFFECT
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.estimates import Estimates
from netfield.inference.forecasts import Uncertainty, forecast_table, uncertainty
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run


def risk_table(
    process: HiddenMarkovProcess,
    estimates: Estimates,
    panel: Panel,
    steps: int,
    covariates: Any,
    after: Any,
    draws: int,
    alpha: float,
    run: Run,
) -> pd.DataFrame:
    """The arguments are those of ``HiddenMarkovFit.forecast_table``."""
    risks = process._forecaster(panel, steps, covariates, after, draws)
    risk, sites = risks(process, run.rng), panel.sites
    if process._spec.death:
        name = "death" if "death" not in sites else "death (recorded)"
        sites = pd.Index([*sites, name], dtype=object)
    horizons = pd.Index(np.arange(1, steps + 1) if after is None else np.atleast_1d(after))
    labels = {"subject": panel.subjects, "horizon": horizons, "site": sites}
    errors = _errors(process, estimates)
    return forecast_table(
        labels, risk, lambda shift: risks(_moved(process, shift), run.rng), errors, alpha, run
    )


def _errors(process: HiddenMarkovProcess, estimates: Estimates) -> Uncertainty:
    """Return the errors of ``params``.

    A rate that was given, or ended at zero, has a value and no variance.
    """
    spec, size = process._spec, len(process._spec.names)
    lost, proportions = (
        np.isnan(estimates.values[:size]),
        np.r_[spec.parts.rates, spec.parts.shares],
    )
    root, unknown = uncertainty(spec.names, estimates.covariance[:size, :size], lost)
    # The variance that is assumed for a lost proportion is that of its log odds.
    values = process._coefficients.reported[proportions]
    root[proportions] *= np.where(lost[proportions], values * (1 - values), 1.0)[:, None]
    return Uncertainty(root, unknown)


def _moved(process: HiddenMarkovProcess, shift: Floats) -> HiddenMarkovProcess:
    """Add errors to ``params``: to first order as they are, and never out of range."""
    spec, values = process._spec, process._coefficients.reported
    parts, moved = spec.parts, values + shift
    # Rates move as angles. The log odds of one near 0 have so large an error that they reach 1.
    rates = values[parts.rates]
    turn = shift[parts.rates] / np.sqrt(np.maximum(4 * rates * (1 - rates), 1e-300))
    moved[parts.rates] = np.sin(np.arcsin(np.sqrt(rates)) + turn) ** 2
    shares = np.exp(process._coefficients.log_shares)
    relative = np.append(-shift[parts.shares].sum(), shift[parts.shares]) / shares
    shares *= np.exp(relative.clip(-10.0, 10.0))
    moved[parts.shares] = shares[1:] / shares.sum()
    moved[spec.loadings[1:]] = np.abs(moved[spec.loadings[1:]])
    moved[spec.effects] = moved[spec.effects].clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)
    return process._with_params(moved)
