"""Brings columns of covariates to a scale on which fits are well conditioned."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing

# A column is collinear when the others leave less than this share of its standard deviation.
_COLLINEAR = 1e-7


class Standardized(NamedTuple):
    """``matrix = original @ transform``, which is upper triangular if the intercept comes first.

    Coefficients ``b`` fitted on ``matrix``, with covariance ``V``, are ``transform @ b`` and
    ``transform @ V @ transform.T`` in the data's units.
    """

    matrix: Floats
    transform: Floats


def z_scores(matrix: Floats) -> Standardized:
    """Scale each column to a mean square of 1, first centering it if a constant column allows."""
    columns = np.array(matrix.T, dtype=np.float64, order="C")
    largest = np.abs(columns).max(axis=1, initial=0.0)
    constant = np.flatnonzero((columns == columns[:, :1]).all(axis=1) & (largest > 0))
    unit = np.ldexp(1.0, np.frexp(largest)[1] - 1)  # a power of two: exact, and no square overflows
    columns /= unit[:, None]
    center = columns.mean(axis=1) if len(constant) else np.zeros(len(columns))
    center[constant] = 0.0
    columns -= center[:, None]
    scale = np.sqrt(np.einsum("ij,ij->i", columns, columns) / max(len(matrix), 1))
    scale[scale == 0] = 1.0
    columns /= scale[:, None]
    transform = np.diag(1 / (scale * unit))
    if len(constant):
        transform[constant[0]] -= center / scale / matrix[0, constant[0]]
    return Standardized(columns.T, transform)


def standardize(matrix: Floats, names: Sequence[str]) -> Standardized:
    """Whiten the covariates after the intercept; refuse, by name, one that is collinear."""
    rows, k = matrix.shape
    if k == 1:
        return Standardized(matrix.copy(), np.ones((1, 1)))
    if rows < k:
        raise DataError(
            f"The covariates take {k} coefficients ({listing(names)}), but there are only {rows} "
            "rows to fit them. Use fewer covariates or categories."
        )
    matrix = np.asfortranarray(matrix)  # NumPy is slow to reduce across short rows
    low, high = matrix[:, 1:].min(axis=0), matrix[:, 1:].max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high / 2 - low / 2 <= 2 * np.finfo(float).eps * size
    if constant.any():
        j = int(constant.argmax())
        raise DataError(
            f"Covariate {names[j + 1]!r} is constant ({low[j]:g}) in the rows that are fitted, so "
            "it cannot be told from the intercept. Leave it out."
        )
    scores, transform = z_scores(matrix)
    whiten = np.eye(k)
    if k > 2:
        whiten[1:, 1:] = _whitening(scores.T[1:], names[1:])
    return Standardized(scores @ whiten, transform @ whiten)


def _whitening(columns: Floats, names: Sequence[str]) -> Floats:
    factor = np.linalg.qr(columns.T, mode="r") / np.sqrt(columns.shape[1])
    diagonal = np.diag(factor)
    for j in np.flatnonzero(np.abs(diagonal) < _COLLINEAR).tolist():
        weights = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
        partners = listing(map(repr, compress(names, weights > 1e-5 * weights.max())))
        # A cubic spline's columns add up to 1, and the user cannot leave out one of them.
        is_spline = names[j].startswith(("cr(", "cs(", "cc("))
        remedy = "Give the spline constraints='center'" if is_spline else "Leave one of them out"
        raise DataError(
            f"Covariate {names[j]!r} is collinear with {partners}, so their effects cannot be told "
            f"apart. {remedy}."
        )
    return np.triu(np.linalg.inv(factor * np.sign(diagonal)[:, None]))
