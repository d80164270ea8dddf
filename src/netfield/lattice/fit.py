"""The result of fitting the lattice model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from netfield.containers.container import cells_of, holding
from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.inference.check import Diagnostics
from netfield.inference.fit import Fit
from netfield.inference.forecasts import forecast_table, uncertainty
from netfield.inference.summary import Summary
from netfield.kernels.lattice.neighbor_graph import Reach, degrees
from netfield.kernels.lattice.sampling import MAX_SWEEPS
from netfield.lattice.bootstrap import refits
from netfield.lattice.cells import Missing
from netfield.lattice.diagnosis.statistics import diagnostics
from netfield.lattice.dynamics import SamplerName, Sampling
from netfield.lattice.prediction import log_scores, probabilities
from netfield.lattice.process import LatticeProcess
from netfield.lattice.structure import describe
from netfield.lattice.surface.estimate import Surface
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import ConvergenceWarning, DataError, NetfieldWarning
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count
from netfield.tables.arrays import require_distinct
from netfield.tables.inputs import CovariateValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatticeFit(Fit):
    """A fitted lattice model.

    ``params`` holds ``Intercept``, the covariates, ``past_neighbors``, ``spatial`` and
    ``temporal``. Named classes and several lags read ``spatial[along]`` and ``temporal[2]``.

    Attributes
    ----------
    log_pseudolikelihood : float
    n_cells : int
        The sites at times that are terms of the pseudo-likelihood.
    n_missing : int
        The missing states in the data.
    n_dropped : int
        The cells left out for a missing state, their own or one that they depend on.
    process : LatticeProcess
        The process at the estimates, on the same sites and covariates.
    """

    log_pseudolikelihood: float
    n_cells: int
    n_missing: int
    n_dropped: int
    process: LatticeProcess
    _data: Any  # a Field or a Graph
    _method: str
    _missing: Missing
    _maxima: Floats  # a row each: log pseudo-likelihood, then the parameters
    _neighbors: Any  # the model's setting
    _error_doubts: tuple[NetfieldWarning, ...]  # the warnings about the standard errors in use
    _surface: Surface | None
    _replicates: Floats | None = None
    _notes: tuple[str, ...] = ()

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct local maxima that the starts reached, highest first."""
        columns = ["log_pseudolikelihood", *self._estimates.names]
        require_distinct(columns, "columns", "Rename that covariate.")
        return pd.DataFrame(self._maxima, columns=columns, copy=True)

    @property
    def surface(self) -> "pd.Series[float] | None":
        """With ``surface=True``, what each site's place adds to its log odds; otherwise None.

        This is the smooth part. If the summary says that single sites differ too, predictions
        also hold each site's own effect.
        """
        if self._surface is None:
            return None
        sites = self.process._sites
        values = sites.from_sorted(self._surface.smooth)
        return pd.Series(values, sites.labels(), name="surface", copy=True)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """After `bootstrap`, the estimates of each replicate that has any; otherwise None."""
        if self._replicates is None:
            return None
        return pd.DataFrame(self._replicates, columns=list(self._estimates.names), copy=True)

    def bootstrap(
        self,
        n: int = 500,
        rng: Rng = None,
        *,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Self:
        """Return this fit with its covariance from the parametric bootstrap.

        Each replicate keeps the data's initial maps, covariates and missing cells, draws the later
        maps from `process`, and is fitted as the data were. A surface is drawn anew for each.

        Parameters
        ----------
        n : int
            The number of replicates.
        rng, sampler, sweeps, max_sweeps
            As for `LatticeProcess.simulate`.
        n_jobs, progress
            As for `LatticeAutologistic.fit`.

        Returns
        -------
        LatticeFit
            With the same ``params`` and ``advice``, and without the warnings about the standard
            errors that it replaces. For percentile intervals, use ``replicates.quantile``.
        """
        if not self.converged:
            raise DataError("The fit did not converge, so there is no process to draw from.")
        n, sampling = count(n, "n", 2), Sampling(sampler, sweeps, max_sweeps)
        run = Run(rng, n_jobs, progress)
        settings = self._surface, self._method, self._missing, n, sampling, run
        rows = attend(lambda: refits(self._data, self.process, *settings), cells_of(self._data))
        rows = rows[~np.isnan(rows[:, 0])]
        lost = f"{n - len(rows)} of {n} bootstrap replicates have no finite estimate"
        if len(rows) < 2:
            raise DataError(f"{lost}. The data are too few for this model; simplify it.")
        own: tuple[NetfieldWarning, ...] = ()
        if len(rows) < n:
            own = (ConvergenceWarning(f"{lost}, so the standard errors may be too small."),)
            warnings.warn(own[0], stacklevel=2)
        kept = [doubt for doubt in self.warnings if doubt not in self._error_doubts]
        estimates = replace(self._estimates, covariance=np.atleast_2d(np.cov(rows.T)))
        return replace(
            self, _estimates=estimates, _replicates=rows, warnings=(*kept, *own), _error_doubts=own
        )

    def forecast(
        self,
        steps: int = 1,
        *,
        field: Field | None = None,
        covariates: CovariateValues | None = None,
        draws: int = 200,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        rng: Rng = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Floats:
        """Return each site's probability of being 1 at the times after the data's last.

        The estimates are taken as known. With ``C(time)``, the last map's intercept carries on.

        Parameters
        ----------
        steps : int
        field : Field, optional
            The maps to go on from; by default the fitted ones, which a saved fit lacks.
        covariates, draws, sampler, sweeps, max_sweeps, rng, n_jobs, progress
            As for `LatticeProcess.forecast`.

        Returns
        -------
        ndarray, shape (steps, sites)
        """
        return self.process.forecast(
            self._data if field is None else field,
            steps,
            covariates=covariates,
            draws=draws,
            sampler=sampler,
            sweeps=sweeps,
            max_sweeps=max_sweeps,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def forecast_table(
        self,
        steps: int = 1,
        *,
        field: Field | None = None,
        covariates: CovariateValues | None = None,
        draws: int = 200,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        alpha: float = 0.05,
        rng: Rng = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Tabulate `forecast`, with intervals that count the uncertainty of the parameters.

        They also count the Monte Carlo error of ``draws``, and the error of any surface.

        Parameters
        ----------
        steps, field, covariates, draws, sampler, sweeps, max_sweeps, rng, n_jobs, progress
            As for `forecast`.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``horizon`` (the step), ``site`` (as in the columns of `predict`), ``risk``, ``lower``
            and ``upper``.
        """
        found, covariance = self._estimates, self._estimates.covariance.copy()
        if np.isnan(found.errors).any():
            raise DataError(
                "The fit lacks standard errors, as its warnings explain, so its risks have no "
                "intervals. Use forecast, or simplify the model."
            )
        if self._surface is not None:  # its error at a site acts there as the intercept's does
            covariance[0, 0] += np.var(self._surface.plausible - self._surface.values)
        run, field = Run(rng, n_jobs, progress), self._data if field is None else field
        forecast = partial(
            LatticeProcess.forecast,
            field=field,
            steps=steps,
            covariates=covariates,
            draws=draws,
            sampler=sampler,
            sweeps=sweeps,
            max_sweeps=max_sweeps,
            rng=run.rng,
            n_jobs=n_jobs,
            progress=False,
        )

        def moved(shift: Floats) -> Floats:
            return forecast(self.process._with_params(found.values + shift))

        def tabulate() -> pd.DataFrame:
            risk, sites = forecast(self.process), self.process._sites.labels().to_flat_index()
            labels = {"horizon": pd.RangeIndex(1, len(risk) + 1), "site": sites}
            errors = uncertainty(found.names, covariance, np.isnan(found.values))
            return forecast_table(labels, risk, moved, errors, alpha, run)

        return attend(tabulate, cells_of(field))

    def curves(self) -> pd.DataFrame:
        """Return the curves ``L``, ``C`` and ``D`` of the data; see `LatticeProcess.curves`."""
        return self.process.curves(self._data) if self._curves is None else self._curves.copy()

    @cached_property
    def _curves(self) -> pd.DataFrame | None:
        """None for a graph or a single map, whose picture is another."""
        is_single = isinstance(self._data, Graph) or self._data.n_times == 1
        return None if is_single else self.process.curves(self._data)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the observed prevalence over time beside the model's, or the surface if any.

        For a single map, draw each site's fitted risk with the cases on it. For a graph, draw the
        outcome's share by how many of a node's neighbors have it. A fit that was read lacks those
        outcomes, and draws its surface, or else its estimates with their intervals.

        Parameters
        ----------
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from netfield.plots.estimates import estimates_with_intervals
        from netfield.plots.lattice import large_scale_curves, outcome_by_neighbors
        from netfield.plots.maps import risk_map, surface_map

        if not self._was_read:
            data = self._data
            if isinstance(data, Graph):
                return outcome_by_neighbors(data, np.asarray(self._predict(data)), ax)
            if data.n_times == 1:
                return risk_map(data, np.asarray(self._predict(data))[0], ax)
        if (surface := self.surface) is not None:
            return surface_map(holding(Field, self.process._maps), np.asarray(surface), ax)
        if self._curves is None:
            return estimates_with_intervals(self.params, self.conf_int(), ax)
        return large_scale_curves(self.curves(), ax=ax)

    @property
    def _fitted(self) -> Any:
        return self._data

    def _predict(self, data: Field | Graph) -> "pd.DataFrame | pd.Series[float]":
        return probabilities(self.process, data)

    def _log_scores(self, data: Field | Graph) -> Floats:
        return log_scores(self.process, data)

    def _diagnostics(self, data: Field | Graph) -> Diagnostics:
        process = self.process
        if self._surface is not None:
            # The fitted surface is too near the data, which would look tamer than draws from it.
            process = process._with_surface(self._surface.plausible)
        return diagnostics(process, data, self._neighbors, self._missing)

    @cached_property
    def _facts(self) -> dict[str, object]:
        structure = self.process._dynamics.structure
        method, errors = "maximum pseudo-likelihood", "sandwich over neighbors"
        if not structure.graphs:
            method, errors = "maximum likelihood", "observed information"
        elif self._method == "paper":
            method, errors = "EMPL (paper)", "U'WU"
        if self._surface is not None:
            method, errors = (
                f"{method}, Laplace approximation",
                "sandwich, with the surface's error",
            )
        if self._replicates is not None:
            errors = f"parametric bootstrap, {len(self._replicates)} replicates"
        data, is_graph = self._data, isinstance(self._data, Graph)
        centering = structure.centering if structure.graphs else "not needed"
        facts: dict[str, object] = {
            **(
                {"Nodes": data.n_nodes}
                if is_graph
                else {"Sites": data.n_sites, "Times": data.n_times}
            ),
            "Cells fitted": self.n_cells,
            "Missing states": self.n_missing,
            "Neighbors": "the graph's edges" if is_graph else describe(structure.neighbors),
            "Neighbors per site": _per_site([structure.union]) if structure.graphs else "0",
            "Centering": centering + ", absorbing" * structure.absorbing,
            "Method": method,
            "Standard errors": errors,
            "Log pseudo-likelihood": self.log_pseudolikelihood,
        }
        if structure.past_neighbors is not None:
            facts["Neighbors"] = f"{facts['Neighbors']}; past {describe(structure.past_neighbors)}"
            past = _per_site(structure.past_graphs)
            facts["Neighbors per site"] = f"{facts['Neighbors per site']}; past {past}"
        if (surface := self._surface) is not None:
            single = f"; that of single sites is {surface.single:.2f}" if surface.single else ""
            whole = np.linalg.norm([surface.size, surface.single, surface.mean.std()])
            facts["Surface"] = f"SD {whole:.2f}, reach {surface.reach:.2g}{single}"
        return facts

    def _report(self, alpha: float) -> Summary:
        structure, notes = self.process._dynamics.structure, list(self._notes)
        if self._surface is not None:
            notes.append("The log pseudo-likelihood is at the fitted surface, which flatters it.")
        if self.n_dropped:
            notes.append(f"missing={self._missing!r} leaves out {self.n_dropped:,} cells.")
        if structure.absorbing:
            notes.append("Sites that were already 1 act on others only through past_neighbors.")
        if self._method == "paper" and structure.graphs and self._replicates is None:
            notes.append("U'WU ignores dependence among neighbors; its intervals are too narrow.")
        tables = {"Coefficients": self._estimates.table(alpha)}
        if len(self._maxima) > 1:
            tables["Local maxima"] = self.maxima
        return Summary("Lattice autologistic regression", self._facts, tables, notes)


def _per_site(graphs: Sequence[Reach]) -> str:
    counts = [degrees(graph) for graph in graphs]
    return ", ".join(f"{each.mean():.1f} ({each.min()} to {each.max()})" for each in counts)
