"""Removes the lasso's bias by Newton steps on the unpenalized loss, and finds what has no estimate.

A parameter that the data separate, or never see, has no finite optimum. A ridge far too weak to
move any other stops it at a large value with a huge variance, by which it is recognized.
"""

import numpy as np
from scipy import linalg

from netfield.inference.descent import descend
from netfield.inference.estimates import Estimates
from netfield.kernels import dense
from netfield.kernels.lasso.logistic_loss import TargetLoss
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import NetfieldWarning, NotEstimableWarning, listing

_RIDGE = 1e-7  # alone it gives a variance of 1e7, far past HUGE_VARIANCE
_SETTLED = 1e-8  # the fall in the loss that a last step may promise
HUGE_VARIANCE = 1e4  # of a log odds ratio; a single observed event gives about 1


class Information:
    """A Hessian plus the ridge, factored. It takes the Hessian's memory."""

    def __init__(self, hessian: Floats, n_jobs: int = 1) -> None:
        # The relative part covers the rounding in the Hessian of a very large sample.
        hessian.flat[:: len(hessian) + 1] += _RIDGE + 1e-13 * hessian.diagonal()
        self._factor = dense.cholesky(hessian, n_jobs)
        self._n_jobs = n_jobs

    def solve(self, right: Floats) -> Floats:
        # The transpose is in Fortran's order, which spares LAPACK a copy.
        return linalg.cho_solve((self._factor.T, False), right, check_finite=False)

    def into_inverse(self) -> Floats:
        """Return the inverse, in the memory of the factor. Nothing else can be asked after it."""
        factor = self._factor
        del self._factor
        return dense.inverse_from_factor(factor, self._n_jobs)

    def redundant(self) -> Mask:
        """Mark the parameters on which the data say nothing beyond what they do on earlier ones."""
        return np.asarray(self._factor.diagonal() ** 2 < 1 / HUGE_VARIANCE)

    def estimable(self) -> Mask:
        inverse = dense.invert_factor(self._factor, self._n_jobs)
        return np.asarray(np.einsum("ij,ij->j", inverse, inverse) < HUGE_VARIANCE)


def one_step(loss: TargetLoss, coef: Floats) -> tuple[Floats, Information]:
    """Take the correction step of Shin et al. (2019), equation (7). Return its information too."""
    _, gradient, hessian = loss.derivatives(coef)
    information = Information(hessian)
    return coef - information.solve(gradient), information


def finite_estimates(loss: TargetLoss, coef: Floats) -> Mask:
    """Mark the parameters that still have information once the step is repeated to its end."""
    information: Information

    def ridged(coef: Floats) -> float:
        return float(loss.values(coef[None])[0] + _RIDGE * (coef @ coef) / 2)

    def newton(coef: Floats, _: float) -> tuple[Floats, Floats]:
        nonlocal information
        _, gradient, hessian = loss.derivatives(coef)
        gradient += _RIDGE * coef
        information = Information(hessian)
        return gradient, -information.solve(gradient)

    descend(ridged, newton, coef, _SETTLED)
    return information.estimable()


def mark_not_estimable(
    names: tuple[str, ...],
    values: Floats,
    covariance: Floats,
    estimable: Mask,
    cause: str,
    fate: str = "keep their penalized values",
    remedy: str = "Leave such pairs out with network=, or use more subjects.",
) -> tuple[Estimates, list[NetfieldWarning]]:
    """Return estimates with NaN in place of those that are not estimable, and their warning."""
    covariance[~estimable] = covariance[:, ~estimable] = np.nan
    estimates = Estimates(names, np.where(estimable, values, np.nan), covariance)
    if estimable.all():
        return estimates, []
    lost = [names[j] for j in np.flatnonzero(~estimable)]
    message = (
        f"Not estimable: {listing(lost, 12)}. {cause} These are NaN in params, and {fate} in "
        f"process. {remedy}"
    )
    return estimates, [NotEstimableWarning(message.rstrip())]


def in_data_units(transform: Floats, values: Floats) -> Floats:
    """Take coefficients, or their covariance, whose first ones belong to standardized columns."""
    result, k = values.copy(), len(transform)
    result[:k] = transform @ result[:k]
    if result.ndim == 2:
        result[:, :k] = result[:, :k] @ transform.T
    return result
