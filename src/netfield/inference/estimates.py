"""Named estimates with their covariance, and the Wald intervals and tables that follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy import special

from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.settings import number


@lru_cache(16)
def _short_index(names: tuple[str, ...]) -> "pd.Index[str]":
    return pd.Index(names)


def index_of(names: tuple[str, ...]) -> "pd.Index[str]":
    """Return a new index. A study's replicates share their names, which pandas is slow to read."""
    return _short_index(names).copy(deep=True) if len(names) <= 100 else pd.Index(names)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates and their covariance. NaN marks what is not estimable, or has no variance.

    With ``freedom``, each parameter's tests and intervals use Student's t with that many degrees.
    The intervals of ``proportions`` are taken on the scale of log odds, so they stay within 0 and
    1. Those of parameters that are ``unbounded`` (1 above, -1 below) are open on that side.
    """

    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    freedom: Floats | None = None
    proportions: Mask | None = None
    unbounded: Ints | None = None

    @cached_property
    def index(self) -> "pd.Index[str]":
        return index_of(self.names)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def pvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = -np.abs(self.values / self.errors)
        return 2 * (
            special.ndtr(tail) if self.freedom is None else special.stdtr(self.freedom, tail)
        )

    def interval(self, alpha: float) -> Floats:
        """Return the (parameters, 2) bounds of the Wald intervals at level 1 - alpha."""
        half = number(alpha, "alpha", 0.0, 1.0) / 2
        lower = special.ndtri(half) if self.freedom is None else special.stdtrit(self.freedom, half)
        reach = -lower * self.errors
        bounds = np.column_stack([self.values - reach, self.values + reach])
        if self.proportions is not None:
            inside = self.proportions & (self.values > 0) & (self.values < 1)
            share = self.values[inside, None]
            stretched = reach[inside, None] * [-1, 1] / (share * (1 - share))
            bounds[inside] = special.expit(special.logit(share) + stretched)
        if self.unbounded is not None:
            bounds[self.unbounded < 0, 0], bounds[self.unbounded > 0, 1] = -np.inf, np.inf
        return bounds

    def series(self, values: Floats) -> "pd.Series[float]":
        return pd.Series(values, index=self.index.copy(), copy=True)

    def columns(self, alpha: float) -> dict[str, Floats]:
        lower, upper = self.interval(alpha).T
        point = {"estimate": self.values, "se": self.errors}
        return point | {"lower": lower, "upper": upper, "pvalue": self.pvalues}

    def table(self, alpha: float = 0.05, rows: Ints | Sequence[int] | None = None) -> pd.DataFrame:
        """Return estimate, standard error, interval and p-value, a row per parameter."""
        columns = self.columns(alpha)
        body = np.column_stack(list(columns.values()))
        table = pd.DataFrame(body, index=self.index.copy(), columns=list(columns))
        return table if rows is None else table.iloc[np.asarray(rows, dtype=np.intp)]


def fdr_adjusted(pvalues: Floats) -> Floats:
    """Return Benjamini-Hochberg adjusted p-values; NaN entries stay out of the count."""
    tested = np.flatnonzero(~np.isnan(pvalues))
    descending = tested[np.argsort(-pvalues[tested])]
    adjusted = np.full(len(pvalues), np.nan)
    ranks = np.arange(len(tested), 0, -1)
    adjusted[descending] = np.minimum.accumulate(pvalues[descending] * len(tested) / ranks)
    return adjusted
