"""The result of the longitudinal graphical lasso."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np
import pandas as pd

from netfield.containers.container import cells_of, record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.inference.check import Diagnostics
from netfield.inference.fit import Fit
from netfield.inference.path import PenaltyPath
from netfield.inference.summary import Summary
from netfield.kernels.precision.solver import GlassoResult, dense_precision
from netfield.longitudinal.choice import PenaltyChoice
from netfield.longitudinal.course import Detrended, detrended
from netfield.longitudinal.diagnostics import diagnostics
from netfield.longitudinal.edge_tests import EdgeTests, edge_table, edge_tests
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.law import LongitudinalLaw
from netfield.longitudinal.margins.means import mean_errors, mean_table
from netfield.longitudinal.margins.whitened import Whitened
from netfield.longitudinal.prediction import log_scores, predictions
from netfield.longitudinal.process import LongitudinalProcess
from netfield.longitudinal.report import (
    among,
    describe,
    draw_heat_map,
    draw_network,
    factor_remark,
    report,
)
from netfield.networks.communities import find_communities
from netfield.networks.edges import thinned, to_networkx
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import SizeLimitError
from netfield.runtime.run import attend
from netfield.runtime.settings import one_of
from netfield.tables.inputs import Positions

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

_Result = TypeVar("_Result")

_MOST_ENTRIES = 1_000_000_000  # of precision_path: 8 GB


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongitudinalFit(Fit):
    """The result of ``LongitudinalGlasso.fit``.

    ``params`` holds the coefficients of the log mean rate, ``log_tau[Intercept]``, ..., and the
    ``nugget`` and the ``level_share`` (of the whole variance) if the model has them; with rates by
    variable, ``log_tau[name]``, ``nugget[name]`` and ``level_share[name]``. The
    paper's alpha has the opposite sign. Where a sandwich by subject exceeds the model's own
    standard error, it is used, with Student's t.

    A compositional fit joins all parts. Its reference is in the summary, the drawings,
    ``to_networkx(fdr=...)`` and ``edges(all_pairs=True)``. All else keeps to the data's variables,
    which with ``log_ratio(..., kind="clr")`` are all the parts.

    Attributes
    ----------
    process : LongitudinalProcess
        The estimates, ready to simulate from.
    penalty : float
        The penalty that was given or chosen.
    loglik : float
        The log-likelihood of the estimates. With rates by subject or unknown totals it is EM's
        lower bound. With censored or missing cells it is that of the completed data, which ranks
        only the penalties of this fit; compare fits by ``score``. With levels it is that of the
        contrasts within subjects.
    """

    process: LongitudinalProcess
    penalty: float
    loglik: float
    _data: Longitudinal
    _network: GlassoResult
    _choice: PenaltyChoice
    _stability: Floats | None
    _between: PenaltyChoice | None
    _without_factors: CompletedData | None
    _untestable: Mask
    _margins: Whitened  # the fit of the margins, which gives the mean's standard errors
    _transform: Floats  # takes the mean's coefficients from the standardized design to the user's
    _method: str

    @property
    def _law(self) -> LongitudinalLaw:
        return self.process._law

    @property
    def _completed(self) -> CompletedData:
        return self._choice.completed

    @cached_property
    def _detrended(self) -> Detrended:
        return self._attend(lambda: detrended(self._completed, self._data.time))

    @cached_property
    def _tests(self) -> EdgeTests:
        return self._test(self._detrended)

    def _test(self, data: Detrended) -> EdgeTests:
        allowed = self._choice.shrinkage.allowed
        return self._attend(lambda: edge_tests(data, allowed, self._untestable))

    def _attend(self, work: Callable[[], _Result]) -> _Result:
        return attend(work, self._law.precision.size if self._was_read else cells_of(self._data))

    @cached_property
    def _between_network(self) -> tuple[EdgeTests, GlassoResult] | None:
        if self._between is None:
            return None
        return self._test(Detrended(self._between.completed, 0)), self._between.network

    @cached_property
    def _path(self) -> PenaltyPath:
        return self._choice.path()

    @cached_property
    def _loadings(self) -> Floats:
        return self._law.nodes.express(self._completed.loadings.T).T

    @cached_property
    def _mean_errors(self) -> tuple[Floats, Floats]:
        given = self._margins, self._transform
        return self._attend(lambda: mean_errors(*given, self._completed.covariance))

    @property
    def precision(self) -> pd.DataFrame:
        """The inverse covariance matrix, in the data's units. A zero is an absent edge."""
        return self._square(self.process.precision)

    @property
    def partial_correlations(self) -> pd.DataFrame:
        """The correlation of each pair given all other variables, with ones on the diagonal."""
        precision = self.process.precision
        scale = precision.diagonal() ** -0.5
        matrix = 0.0 - precision * np.outer(scale, scale)
        np.fill_diagonal(matrix, 1.0)
        return self._square(matrix)

    @property
    def tau(self) -> "float | pd.Series[float]":
        """The rate per unit of time: one, each variable's, or each subject's posterior mean."""
        if not self._law.by_subject:
            return self.process.tau
        rates = self._completed.rates.posterior.mean * np.exp(-self._completed.samples.log_unit)
        return pd.Series(rates, self._data.subjects, name="tau")

    @property
    def nugget(self) -> "float | pd.Series[float]":
        """The share of the variance that is white noise; with rates by variable, each one's."""
        return self.process.nugget

    @property
    def loadings(self) -> pd.DataFrame:
        """How far one standard deviation of each hidden factor moves each variable.

        A row a variable, and a column a factor, the strongest first. Any rotation of the factors
        fits as well. For log-ratios they describe the ratios.
        """
        factors = pd.RangeIndex(1, self._loadings.shape[1] + 1, name="factor")
        return pd.DataFrame(self._loadings, self.process.variables, factors, copy=True)

    @property
    def mean(self) -> pd.DataFrame:
        """The coefficients of the mean: a row for each term, and a column for each variable."""
        return self.process.mean

    def mean_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients of the mean with their standard errors, intervals and p-values.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, by term and variable.
        """
        return mean_table(self.mean, *self._mean_errors, alpha)

    @property
    def path(self) -> pd.DataFrame:
        """A row for each ``penalty`` tried, with ``n_edges`` (also ``nonzero``) and ``deviance``.

        Under a rule there is its ``criterion`` too, and for cross-validation that one's ``se``.
        Each criterion that was computed also stands under its own name. The fit stops once BIC or
        EBIC is well past its minimum; the rest of the path is solved when it is first read.
        """
        return self._path.table()

    def precision_path(self) -> Floats:
        """Return the penalized precision matrix at each row of ``path``.

        Returns
        -------
        ndarray, shape (penalties, variables, variables)
        """
        nodes = self._law.nodes
        shape = len(self._choice.penalties), len(nodes.shown), len(nodes.shown)
        if math.prod(shape) > _MOST_ENTRIES:
            raise SizeLimitError(
                f"The path has {math.prod(shape):,} entries, past the limit of {_MOST_ENTRIES:,}. "
                "Fit with a smaller n_penalties."
            )
        matrices = np.empty(shape)
        for matrix, (_, network) in zip(matrices, self._choice.whole, strict=True):
            matrix[:] = nodes.block(dense_precision(network))
        return matrices

    def _square(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.process.variables, self.process.variables, copy=True)

    def edges(self, alpha: float = 0.05, *, all_pairs: bool = False) -> pd.DataFrame:
        """Return the selected edges with their tests, the strongest first.

        Many selected edges are false. Those with ``fdr`` at most 0.05 are the ones to report.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        all_pairs : bool
            Whether to go on with the candidate pairs that were not selected, and to include the
            pairs of the reference of log-ratios.

        Returns
        -------
        DataFrame
            ``source``, ``target``, the penalized partial correlation as ``estimate``, and the entry
            of the ``precision``. If subjects were subsampled, ``stability`` is the share of
            subsamples that select the edge. ``debiased`` is the partial correlation without the
            penalty's shrinkage, to which ``se``, ``lower``, ``upper`` and ``pvalue`` belong.
            ``fdr`` adjusts the p-values over all candidate pairs (Benjamini and Hochberg). These
            columns are NaN for a pair of which next to nothing was observed.
        """
        one_of(all_pairs, "all_pairs", (False, True))
        if all_pairs:
            return self._edges(alpha, all_pairs=True)
        return among(self._edges(alpha), self.process.variables)

    def _edges(self, alpha: float = 0.05, all_pairs: bool = False) -> pd.DataFrame:
        given = self._tests, self._network, self._stability, self._law.nodes.names
        return self._attend(lambda: edge_table(*given, alpha, all_pairs))

    def between_subjects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the network of the subjects' lasting levels, for a fit with ``levels=True``.

        It rests on one value a subject, so it is far less precise than the network within them.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The columns of ``edges(all_pairs=True)``, for every candidate pair. The tests are NaN
            for a pair whose levels are too small to be told from their sampling error.
        """
        between, names = self._between_network, self._law.nodes.names
        if between is None:
            raise ValueError("This fit has no levels of subjects. Fit with levels=True.")
        return self._attend(lambda: edge_table(*between, None, names, alpha, True))

    def to_networkx(self, fdr: float | None = None, top: int | None = None) -> "networkx.Graph":
        """Return an undirected graph of all variables, carrying the columns of ``edges``.

        Parameters
        ----------
        fdr : float, optional
            Keep only the edges at this false discovery rate; by default all that were selected.
            If it is given, the reference of log-ratios is a node too.
        top : int, optional
            Of those, keep only this many of the strongest.
        """
        names = self.process.variables if fdr is None else self._law.nodes.names
        return to_networkx(thinned(among(self._edges(), names), fdr, top), names.tolist())

    def communities(self, weighted: bool = True) -> "pd.Series[int]":
        """Group the variables so as to maximize modularity, by the Louvain method.

        Parameters
        ----------
        weighted : bool
            Whether an edge counts by the size of its partial correlation, or as one.

        Returns
        -------
        Series
            Each variable's community, numbered from 0 by falling size. A variable without edges
            is alone in its own. The result is the same at every call.
        """
        sizes = np.abs(self.partial_correlations.to_numpy())
        labels = find_communities(sizes if weighted else np.sign(sizes))
        return pd.Series(labels, self.process.variables, name="community")

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["network", "communities", "heatmap", "path"] = "network",
        positions: Positions | None = None,
        fdr: float | None = 0.05,
        top: int | None = None,
        layout: Literal["auto", "ring", "spring"] = "auto",
    ) -> "Axes":
        """Draw the network, its communities, a heat map, or the choice of the penalty.

        Edges are drawn at their ``debiased`` partial correlations.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        kind : {"network", "communities", "heatmap", "path"}
            The picture. That of communities groups the variables by the edges that it draws, and
            leaves out those without any.
        positions : mapping or array_like, optional
            Each variable's (x, y), in place of the layout. A reference that gets none is left out.
        fdr : float or None
            Draw the edges at this false discovery rate; with None, all that were selected. A heat
            map marks them.
        top : int, optional
            Of those, draw only this many of the strongest.
        layout : {"auto", "ring", "spring"}
            As for `plots.network_drawing`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        one_of(kind, "kind", ("network", "communities", "heatmap", "path"))
        if kind == "path":
            return self._path.plot(ax)
        nodes, selected = self._law.nodes, self._edges()
        edges = thinned(selected.assign(estimate=selected["debiased"]), fdr, top)
        if kind == "heatmap":
            return draw_heat_map(selected, nodes.variables, None if fdr is None else edges, ax)
        return draw_network(edges, nodes, positions, layout, kind == "communities", ax)

    @cached_property
    def _findings(self) -> tuple[dict[str, object], float, list[str]]:
        """The summary's facts, the share of the cells that were censored, and its remarks."""
        facts = {
            "Method": self._method,
            **describe(self._law, record_of(self._data), self.tau),
            "Penalty": self._choice.describe(),
        }
        imputation = self._completed.imputation
        is_expected = imputation is not None and imputation.hidden_share is not None
        facts["Expected log-likelihood" if is_expected else "Log-likelihood"] = self.loglik
        law, remarks = self._law, []
        censored = float(law.by_node(record_of(self._data)).censored.mean()) * is_expected
        if days := self._detrended.days:
            facts["Shared days"] = f"{days}, whose effects the tests allow for"
        if self._between is not None:
            found = int(np.sum(self.between_subjects()["fdr"] <= 0.05))
            facts["Between subjects"] = f"{found} pairs at FDR 0.05; see between_subjects()"
            remarks.append("The edges are those within subjects, whatever their levels are.")
        if self._without_factors is not None:
            plain = self._test(detrended(self._without_factors, self._data.time))
            facts["Factors"], remark = factor_remark(
                self._tests.fdr, plain.fdr, self.loadings.shape[1]
            )
            remarks.append(remark)
        return facts, censored, remarks

    def _report(self, alpha: float) -> Summary:
        (facts, censored, remarks), rates = self._findings, self._estimates.table(alpha)
        return report(dict(facts), rates, self._edges(alpha), self._law, censored, remarks)

    @property
    def _fitted(self) -> Longitudinal:
        return self._data

    def _predict(self, data: Longitudinal, /) -> pd.DataFrame:
        record = record_of(data)
        index = pd.MultiIndex.from_arrays(
            [data.subject, record.time_labels], names=[record.subject_name, record.time_name]
        )
        return pd.DataFrame(predictions(self._law, record), index, data.variables)

    def _log_scores(self, data: Longitudinal, /) -> Floats:
        return log_scores(self._law, record_of(data))

    def _diagnostics(self, data: Longitudinal, /) -> Diagnostics:
        return diagnostics(self._law, record_of(data))

    def _pairs(self) -> pd.DataFrame:
        tests, names = self._tests, self._law.nodes.names
        ends = {"source": names.take(tests.source), "target": names.take(tests.target)}
        scaled = {"z": tests.z, "z_se": tests.error}
        return pd.DataFrame({**ends, "estimate": tests.estimate, "se": tests.se} | scaled)
