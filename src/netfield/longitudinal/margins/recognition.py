"""Finds the compositions among variables that do not remember being log-ratios.

Centered log-ratios sum to zero, so each composition is a direction in which the data hardly vary.
Rounding leaves it near-singular. Additive ratios have no such direction, and must be declared.
"""

from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from netfield.containers.container import chosen
from netfield.containers.longitudinal.measurements import Measurements
from netfield.kernels.dense import gram, is_definite
from netfield.longitudinal.margins.node_values import Ratios
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
from netfield.runtime.settings import one_of

Compositional = Literal["auto"] | bool | Sequence[Sequence[Any]]

# The variance of a sum, over that of independent terms. Standard normal values that were rounded to
# one decimal have a third of it.
_SINGULAR = 0.0025
_FEWEST_PARTS = 3  # two variables that sum to zero are a copy, and no composition
_MOST_FOR_EIGENVECTORS = 1_000
_PROBES = 16  # samples, on which runs of variables are tried first


def check_compositional(setting: object) -> None:
    if not isinstance(setting, list | tuple):
        one_of(setting, "compositional", ("auto", False, True))
    elif not setting or not all(
        isinstance(names, Collection) and not isinstance(names, str) and len(names) > 1
        for names in setting
    ):
        raise ValueError(
            "compositional takes a list of at least two names for each composition, as in "
            "[bacteria, fungi]. For a single one, write [names]."
        )


def find_ratios(data: Measurements, compositional: Compositional) -> list[Ratios] | None:
    """Read the model's setting, for ``node_values``."""
    if not isinstance(compositional, str | list | tuple) and not compositional:
        return None
    plain = np.flatnonzero(data.plain)
    if isinstance(compositional, list | tuple):
        blocks = _declared(data, compositional)
    else:
        values = data.values[:, plain] if data.parts else data.values
        blocks = [plain[block] for block in _zero_sums(values)]
        if compositional != "auto" and not blocks and not data.parts:
            blocks = [plain]
    return [
        Ratios(tuple(data.variables[block].tolist()), _sums_to_zero(data.values[:, block]))
        for block in blocks
    ]


def _declared(data: Measurements, lists: Sequence[Sequence[Any]]) -> list[Ints]:
    remembered = [set(parts.layout.variables) for parts in data.parts]
    blocks = [chosen(names, data.variables, "compositional") for names in lists]
    blocks = [block for block in blocks if set(data.variables[block]) not in remembered]
    uses = np.bincount(np.concatenate([np.flatnonzero(~data.plain), *blocks]))
    if twice := data.variables[np.flatnonzero(uses > 1)].tolist():
        raise DataError(
            f"compositional puts {listing(map(repr, twice))} into a second composition. Name each "
            "variable once, and leave out the results of log_ratio, which remember theirs."
        )
    return blocks


def _sums_to_zero(block: Floats) -> bool:
    """Judge by the samples that have all of these variables."""
    whole = block[~np.isnan(block).any(axis=1)]
    if len(whole) < 3 or block.shape[1] < _FEWEST_PARTS:
        return False
    variances = whole.var(axis=0)
    # Beside a large variable and its negative, any small one would seem to belong to the sum.
    scale = min(variances.mean(), 10 * np.median(variances)) * len(variances)
    return bool(variances.all() and np.mean(whole.sum(axis=1) ** 2) < _SINGULAR * scale)


def _zero_sums(values: Floats) -> list[Ints]:
    """Return disjoint sets of columns that each sum to zero."""
    if values.shape[1] < _FEWEST_PARTS:
        return []
    with np.errstate(all="ignore"):  # values too extreme to square are refused later
        whole = values[~np.isnan(values).any(axis=1)]
        n, p = whole.shape
        has_eigenvectors = n > 1.5 * p and p <= _MOST_FOR_EIGENVECTORS
        found = _singular_sets(whole) if has_eigenvectors else None
        if found is not None and all(_sums_to_zero(values[:, block]) for block in found):
            return found
        return _runs(values)


def _singular_sets(whole: Floats) -> list[Ints] | None:
    """Group the columns that share near-singular directions.

    If those are sums over disjoint sets, the projection onto them is ``1 / size`` within a set,
    and zero between two. Columns in other units are first brought to the typical one.
    """
    centered = whole - whole.mean(axis=0)
    covariance = gram(centered) / len(whole)
    if not np.isfinite(covariance).all() or not covariance.diagonal().all():
        return None
    scale = covariance.diagonal() ** -0.5
    correlation = covariance * np.outer(scale, scale)
    if is_definite(correlation - 4 * _SINGULAR * np.eye(len(scale))):
        return []
    sizes, axes = np.linalg.eigh(correlation)
    directions = np.linalg.qr(axes[:, sizes < 4 * _SINGULAR] * scale[:, None])[0]
    projection = directions @ directions.T
    own = projection.diagonal()
    is_in = own > 0.3 / len(own)
    linked = (projection > 0.5 * np.maximum.outer(own, own)) & np.outer(is_in, is_in)
    labels = connected_components(linked, directed=False)[1]
    return [np.flatnonzero(labels == k) for k in np.unique(labels[is_in])] or None


def _runs(values: Floats) -> list[Ints]:
    """Find the sums over adjacent columns, which takes only a few samples."""
    probes = values[np.argsort(np.isnan(values).sum(axis=1), kind="stable")[:_PROBES]]
    probes = np.nan_to_num(probes)
    sums = np.pad(np.cumsum(probes, axis=1), [(0, 0), (1, 0)])
    variances = np.append(0.0, np.cumsum(probes.var(axis=0)))
    found, start = [], 0
    while start + _FEWEST_PARTS <= values.shape[1]:
        ends = np.arange(start + _FEWEST_PARTS, values.shape[1] + 1)
        left = np.mean((sums[:, ends] - sums[:, [start]]) ** 2, axis=0)
        shares = left / (variances[ends] - variances[start])
        if len(near := ends[shares < _SINGULAR]):
            # In a long run, one variable more or less leaves little too. So both ends are moved.
            end = near[_first_least(sums[:, near] - sums[:, [start]])]
            first = start + _first_least(sums[:, [end]] - sums[:, start : end - 1])
            end = near[near > first][_first_least(sums[:, near[near > first]] - sums[:, [first]])]
            if _sums_to_zero(values[:, first:end]):
                found.append(np.arange(first, end))
                start = end - 1
        start += 1
    return found


def _first_least(sums: Floats) -> int:
    """Return the first column that is about as small as any. A later one may span two runs."""
    squares = np.mean(sums**2, axis=0)
    return int(np.argmax(squares <= 4 * squares.min() + 1e-12))
