"""The interface that the result of every model offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from netfield.containers.container import cells_of, require_container
from netfield.containers.kinds import Data
from netfield.inference.advice import Adviser, Settings
from netfield.inference.check import FEWEST_DRAWS, Check, Diagnostics, run_check
from netfield.inference.estimates import Estimates, index_of
from netfield.inference.process import Process
from netfield.inference.saving.files import Common, read_parts, write_parts
from netfield.inference.summary import Summary
from netfield.inference.wald import Hypothesis, WaldTest, _restrictions, wald_test
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, NetfieldWarning
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(ABC):
    """The immutable result of ``model.fit``.

    Attributes
    ----------
    process : Process
        The model at the estimates, ready to simulate.
    converged : bool
        Whether every iteration behind the estimates met its stopping rule.
    warnings : tuple of NetfieldWarning
        What is doubtful about the result. ``fit`` raised each once, and ``summary`` repeats them.
    """

    _estimates: Estimates
    process: Process[Any]
    converged: bool
    warnings: tuple[NetfieldWarning, ...] = ()
    _advice: Mapping[str, Any] = field(default_factory=dict)
    _model: Settings | None = None
    # A fit that was read lacks the fields that hold the data, or anything about a subject.
    _was_read: bool = False
    _passed: object = (
        None  # the caller's data, of which the fit may hold a copy with values carried
    )
    # The parameters whose Wald test of zero is not valid. A study gives them no rejection rate.
    _untested: ClassVar[tuple[str, ...]] = ()

    @property
    def advice(self) -> dict[str, Any]:
        """The settings that answer this fit's warnings, for ``model.replace``; empty if none do.

        None of them is in use, and following them from fit to fit ends.
        """
        return dict(self._advice)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates by name; NaN where a warning says that one is not estimable."""
        return self._estimates.series(self._estimates.values)

    @property
    def bse(self) -> "pd.Series[float]":
        """The standard errors."""
        return self._estimates.series(self._estimates.errors)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided Wald p-values for each parameter being zero."""
        return self._estimates.series(self._estimates.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, a row per parameter.
        """
        index = self._estimates.index.copy()
        return pd.DataFrame(self._estimates.interval(alpha), index, index_of(("lower", "upper")))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, labelled."""
        index, covariance = self._estimates.index, self._estimates.covariance
        copied = attend(covariance.copy, covariance.size)
        return pd.DataFrame(copied, index.copy(), index.copy(), copy=False)

    def wald_test(self, hypothesis: Hypothesis, value: object = 0.0) -> WaldTest:
        """Test the linear hypothesis ``R @ params = value`` jointly.

        Parameters
        ----------
        hypothesis : str, mapping, sequence of them, DataFrame or array
            The rows of R. A name stands for that parameter, and a mapping for a weighted sum, such
            as ``{"a": 1, "b": -1}``. A frame has names as columns; an array has a column for every
            parameter.
        value : float or array_like
            The right side: one number, or one per row.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        found = self._estimates
        test = attend(lambda: wald_test(found, hypothesis, value), found.covariance.size)
        if any(_implies_zero(found.names, name, hypothesis, value) for name in self._untested):
            object.__setattr__(test, "_untested", ("statistic",))  # a study reads it, as on a fit
        return test

    def predict(self, data: Data | None = None) -> "pd.DataFrame | pd.Series[float]":
        """Predict each cell of the data, without reading that cell.

        The panel models give the probability that a site is recorded as 1, and the longitudinal
        model a sample's mean, given the subject's earlier visits. The lattice model gives a site's
        probability of being 1, given the earlier maps and the other sites.

        Parameters
        ----------
        data : Panel, Field, Graph or Longitudinal, optional
            By default, the data that were fitted.

        Returns
        -------
        DataFrame or Series
            A row for each (subject, time) or each map, and a column for each site or variable. For
            a graph, a Series by node.
        """
        given = self._given_or_fitted(data)
        return attend(lambda: self._predict(given), cells_of(given))

    def score(self, data: Data | None = None) -> float:
        """Return the mean log probability, or density, that ``predict`` gives an observed cell.

        Higher is better. On the fitted data it flatters the larger model; `cross_validate` does
        not.

        Parameters
        ----------
        data : Panel, Field, Graph or Longitudinal, optional
            By default, the data that were fitted.

        Returns
        -------
        float
        """
        given = self._given_or_fitted(data)
        scores = attend(lambda: self._log_scores(given), cells_of(given))
        if np.isnan(scores).all():
            raise DataError(
                "No cell can be scored: that takes one which is observed, with the earlier visits "
                "or maps that the model predicts it from."
            )
        return float(np.nanmean(scores))

    def check(
        self,
        data: Data | None = None,
        draws: int = 200,
        rng: Rng = None,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Check:
        """Set statistics of the data against their range in data simulated from this fit.

        The simulated data have the same visits, gaps, covariates and missing cells.

        Parameters
        ----------
        data : Panel, Field, Graph or Longitudinal, optional
            By default, the data that were fitted.
        draws : int
            How many data sets to simulate; at least 19.
        rng : int or numpy.random.Generator, optional
        n_jobs, progress
            As for the model's ``fit``.

        Returns
        -------
        Check
            With ``passed``, ``table``, ``advice``, ``summary()`` and ``plot()``.
        """
        given, run = self._given_or_fitted(data), Run(rng, n_jobs, progress)
        draws = count(draws, "draws", FEWEST_DRAWS)

        def checked() -> Check:
            diagnostics = self._diagnostics(given)
            simulate = diagnostics.simulate or self.process._simulator(given)
            adviser, is_new = Adviser(self._model), not self._is_fitted(given)
            return run_check(given, diagnostics, simulate, draws, run, adviser, is_new)

        return attend(checked, cells_of(given))

    def _given_or_fitted(self, data: Data | None) -> Data:
        if data is None:
            return self._fitted
        require_container(data, self._container, f"This {type(self).__name__}")
        return data

    @cached_property
    def _container(self) -> type:
        return type(self._fitted)

    def _is_fitted(self, data: Data) -> bool:
        return not self._was_read and (data is self._fitted or data is self._passed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, for `read_fit` in this or any later release.

        The file is a zip of JSON and arrays, with no pickle and no subject's data. An earlier file
        of that name stays whole until the new one is complete.

        Parameters
        ----------
        path : str or path
            By custom it ends in ``.netfield``.

        Raises
        ------
        DataError
            If a formula holds more than columns, arithmetic and known transforms.
        """
        common = Common(self._estimates, self.converged, self.warnings, self._advice, self._model)
        attend(lambda: write_parts(path, self, common), self._estimates.covariance.size)

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if self._was_read and name in self.__dataclass_fields__:
                raise without_data()
            return object.__getattribute__(self, name)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the data, the settings, the estimates and every warning.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        Summary
            Prints as text, and shows as HTML in a notebook.
        """
        report = self._report(alpha)
        return replace(
            report,
            facts={**report.facts, "Converged": "yes" if self.converged else "no"},
            warnings=[str(warning) for warning in self.warnings],
        )

    @property
    @abstractmethod
    def _fitted(self) -> Data:
        """The data that were fitted."""

    @abstractmethod
    def _predict(self, data: Any, /) -> "pd.DataFrame | pd.Series[float]":
        """Return the labelled predictions."""

    @abstractmethod
    def _log_scores(self, data: Any, /) -> Floats:
        """Return each cell's log predictive probability; NaN if it is missing or not predicted.

        The shape is that of the states, outcomes or values in the data's record.
        """

    @abstractmethod
    def _diagnostics(self, data: Any, /) -> Diagnostics:
        """Return the statistics that ``check`` measures on these data and on each draw."""

    def _pairs(self) -> pd.DataFrame:
        """Return the columns that name each candidate pair, then its ``estimate`` and ``se``.

        The order depends only on the settings and the sites. Only network models have pairs.
        """
        raise TypeError(f"A {type(self).__name__} has no network of pairs.")

    @abstractmethod
    def _report(self, alpha: float) -> Summary:
        """Return the model's own part of the summary."""

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fit's main picture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: {len(self._estimates.names)} parameters, {state}>"


def without_data() -> DataError:
    return DataError(
        "This needs the fitted data, and a fit that was read from a file has none. Pass data, to "
        "this call or to the same one of fit.process, where it takes them; otherwise fit again."
    )


def read_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``fit.save`` wrote. Nothing in the file is run, and no warning is raised.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        Of the class that was saved. It gives its estimates, tests, summary, plot and process, and
        works on data that you pass. A call that needs the fitted data raises `DataError`.

    Raises
    ------
    DataError
        If the file is damaged, has a newer version of the format, or has code in a formula.
    SizeLimitError
        If it is past the limits on size.
    """

    def assemble(kind: type[Fit], common: Common, own: Mapping[str, Any]) -> Fit:
        fit = kind.__new__(kind)
        # These are fields, or the values of cached properties that would need the data.
        vars(fit).update(
            own,
            _estimates=common.estimates,
            converged=common.converged,
            warnings=common.warnings,
            _advice=common.advice,
            _model=common.model,
            _was_read=True,
        )
        fit.summary()  # so that parts which disagree fail here
        return fit

    return read_parts(path, assemble)


def _implies_zero(names: tuple[str, ...], name: str, hypothesis: Hypothesis, value: Any) -> bool:
    """Tell whether some combination of the hypothesis's rows says that this parameter is zero."""
    matrix = _restrictions(names, hypothesis)
    rows = np.column_stack([matrix, np.broadcast_to(value, len(matrix))])
    zero = np.append(np.equal(names, name), 0.0)
    return bool(np.linalg.matrix_rank(np.vstack([rows, zero])) == np.linalg.matrix_rank(rows))
