"""The settings of the lattice model, and the steps of its fit."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from netfield.containers.container import record_of, require_container
from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.graph.graph import Graph
from netfield.formulas.design import Covariates
from netfield.inference.advice import Adviser
from netfield.inference.maximize import Maximum
from netfield.inference.model import Model
from netfield.lattice.cells import Missing, classify, require_variation
from netfield.lattice.diagnosis.doubts import (
    cell_doubts,
    centering_doubts,
    maximum_doubts,
    sandwich_doubts,
    time_doubts,
    trend_doubts,
)
from netfield.lattice.diagnosis.omitted import shared_cause_doubts
from netfield.lattice.diagnosis.remedies import Remedies
from netfield.lattice.estimate import explain_failure, independence, solve
from netfield.lattice.estimated import estimated
from netfield.lattice.fit import LatticeFit
from netfield.lattice.given import PlacedGraph
from netfield.lattice.graph_map import GraphSites, as_maps
from netfield.lattice.graph_process import fitted_process
from netfield.lattice.held_out import held_in_turn
from netfield.lattice.prediction import log_scores
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.ranking import rank
from netfield.lattice.regressors import learn_regressors
from netfield.lattice.search import MAX_PAIRS, LatticeSearch, allowing_for_search, candidates
from netfield.lattice.structure import (
    CENTERINGS,
    FOUR_NEAREST,
    Centering,
    NeighborSetting,
    Structure,
    checked_neighbors,
    placed,
)
from netfield.lattice.surface.estimate import fit_surface
from netfield.neighbors import Neighborhood
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import (
    ConvergenceWarning,
    DataError,
    NetfieldWarning,
)
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, one_of


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeAutologistic(Model[Field | Graph, LatticeFit]):
    """Centered spatio-temporal autologistic regression (Gégout-Petit et al. 2019).

    Given its neighbors and the past, site ``i`` at time ``t`` has::

        logit = x'beta + past_neighbors * (ones among its past neighbors at t - 1)
                + spatial * sum over its neighbors j of (z[t, j] - kappa[t, j])
                + temporal * z[t - 1, i]

    It takes a `Field`, or an undirected `Graph`, as a single map whose edges join the neighbors.

    Parameters
    ----------
    neighbors : shape, graph, a dict of those, or None
        A shape from `netfield.neighbors`, by default ``cross(1, 1)``, or a symmetric graph on the
        field's sites: a matrix in their order, or a `Graph`, a table of edges, a NetworkX graph or
        libpysal weights, labelled with their names. A dict names classes, each with a coefficient
        of its own. None leaves out ``spatial``, which makes the model a logistic regression.
    past_neighbors : the same, optional
        The neighbors whose states one step earlier are a covariate. This graph may be directed and
        weighted: row i of a matrix holds who acts on i, and an edge acts on its target. So do the
        rows of a table, whose columns are ``source``, ``target`` and perhaps ``weight``.
    covariates : str or list of str, optional
        The right side of a formula, or column names. ``C(time)`` gives each map an intercept,
        ``gap`` is the time since the map before, and on a graph ``degree`` counts neighbors.
    centering : {"two-step", "one-step", "none", "half"}
        ``kappa`` is the probability from every term but ``spatial``; the same without
        ``temporal``; 0; or 1/2.
    lags : int
        How many of a site's own earlier states enter. The first ``lags`` maps are only conditioned
        on. A single map has no temporal term.
    absorbing : bool
        For states that never revert. A site at 1 stays 1, leaves the pseudo-likelihood, and acts
        on others only through ``past_neighbors``. There is no ``temporal``.
    missing : {"drop", "gap"}
        ``"drop"`` fits the cells whose probability involves no missing state, which is unbiased
        if states are missing completely at random. ``"gap"`` also keeps their neighbors, leaving
        the missing states out of the sums as if no site were there.
    surface : bool
        Add a lasting smooth effect of place, such as soil has, which would otherwise pass for
        spread. It is a Gaussian process whose size and reach are estimated; see ``fit.surface``.
    method : {"corrected", "paper"}
        The highest maximum of the pseudo-likelihood from several starts, with a sandwich variance
        over neighbors; or the paper's EMPL iteration with the variance from ``U'WU``.
    """

    _container = (Field, Graph)
    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {
        "method": ("paper", "corrected"),
        "missing": ("drop", "gap"),
        "centering": ("two-step", "one-step", "half", "none"),  # the last two are concave
    }

    neighbors: NeighborSetting | None = FOUR_NEAREST
    past_neighbors: NeighborSetting | None = None
    covariates: Covariates = None
    centering: Centering = "two-step"
    lags: int = 1
    absorbing: bool = False
    missing: Missing = "drop"
    surface: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.centering, "centering", CENTERINGS)
        one_of(self.absorbing, "absorbing", (False, True))
        one_of(self.missing, "missing", ("drop", "gap"))
        one_of(self.surface, "surface", (False, True))
        if self.surface and self.method == "paper":
            raise ValueError("The published method has no surface; use method='corrected'.")
        if count(self.lags, "lags", 0) > 1 and self.absorbing:
            raise ValueError("With absorbing=True a site at risk was always 0; leave out lags.")
        object.__setattr__(self, "neighbors", checked_neighbors(self.neighbors, "neighbors"))
        past = checked_neighbors(self.past_neighbors, "past_neighbors")
        object.__setattr__(self, "past_neighbors", past)
        if self.absorbing:  # the concave centerings then fake spread, so advice leaves them
            words = {**self._richer_words, "centering": self._richer_words["centering"][::-1]}
            object.__setattr__(self, "_richer_words", words)

    def _structure(self, maps: Maps) -> Structure:
        n_times, sites = len(maps.times), maps.sites
        if self.surface and not sites.located:
            raise DataError("surface=True needs the sites' coordinates, and these data have none.")
        if isinstance(sites, GraphSites):
            self._require_graph_settings()
            return Structure(sites, PlacedGraph(sites.adjacency), None, 0, self.centering, False)
        lags = 0 if (n_times == 1 and self.lags == 1) or self.absorbing else int(self.lags)
        structure = Structure(
            sites,
            placed(self.neighbors, maps, "neighbors"),
            placed(self.past_neighbors, maps, "past_neighbors"),
            lags,
            self.centering,
            bool(self.absorbing),
        )
        if n_times <= structure.memory:
            raise DataError(
                f"The model needs at least {structure.memory + 1} maps, and the field has "
                f"{n_times}. Lower lags, or leave out past_neighbors and absorbing."
            )
        return structure

    def _require_graph_settings(self) -> None:
        is_default = isinstance(self.neighbors, Neighborhood) and self.neighbors == FOUR_NEAREST
        if not is_default or self.past_neighbors is not None or self.absorbing or self.lags > 1:
            raise DataError(
                "A graph brings its own neighbors and has no past. Leave out neighbors, "
                "past_neighbors, absorbing and lags."
            )

    def _problem(self, maps: Maps, run: Run, held: Mask | None = None) -> LatticeProblem:
        structure = self._structure(maps)
        cells = classify(maps.states, [structure], self.missing, held)
        require_variation(cells, structure.lags, self.missing)
        regressors = learn_regressors(maps, self.covariates, cells.seen)
        return LatticeProblem.alone(cells, regressors, structure, run.n_jobs)

    def _maxima(self, problem: LatticeProblem, maps: Maps) -> list[Maximum]:
        """Return the estimate and any lower maxima, or raise if the data hold none."""
        best, *lower = solve(problem, self.method)
        if not best.converged:
            structure, encoding = problem.spatial.structure, problem.workspace.regressors.encoding
            try:
                explain_failure(problem, encoding.columns(maps, structure.memory, len(maps.times)))
            except DataError as error:
                raise DataError(" ".join(map(str, [*structure.doubts(), error]))) from None
        return [best, *(end for end in lower if end.converged)]

    def _fit(self, data: Field | Graph, run: Run) -> LatticeFit:
        maps = as_maps(data, self.covariates)
        problem = self._problem(maps, run)
        structure, cells = problem.spatial.structure, problem.workspace.cells
        encoding = problem.workspace.regressors.encoding
        found = estimated(problem, self._maxima(problem, maps), self.method, self.surface)
        estimates, maxima, trend, surface = found
        best = maxima[0]
        process = fitted_process(data, maps, structure, encoding, estimates.values, surface)

        n_cells, of_errors = int(np.count_nonzero(cells.term)), []
        if best.converged and self.method != "paper" and structure.graphs:
            of_errors = sandwich_doubts(estimates, n_cells, structure.union.degrees().mean())
        remedies = Remedies(maps, structure, encoding, self.missing, self.surface)
        doubts = [
            *structure.doubts(),
            *cell_doubts(cells, self.missing),
            *time_doubts(remedies, trend),
            *centering_doubts(structure),
            *maximum_doubts(maxima),
            *trend_doubts(remedies, trend),
            *shared_cause_doubts(data, problem, found, process),
            *of_errors,
        ]
        return LatticeFit(
            _estimates=estimates,
            converged=best.converged,
            warnings=tuple(doubts),
            log_pseudolikelihood=best.value,
            n_cells=n_cells,
            n_missing=cells.n_missing,
            n_dropped=cells.n_dropped,
            process=process,
            _data=data,
            _method=self.method,
            _missing=self.missing,
            _maxima=np.array([[end.value, *problem.reported(end.point)] for end in maxima]),
            _neighbors=self.neighbors,
            _error_doubts=tuple(of_errors),
            _surface=surface,
        )

    def _held_out(
        self, data: Field | Graph, held: Mask, run: Run, network: bool
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        maps = as_maps(data, self.covariates)
        parts = held_in_turn(maps, held, self._structure(maps), self.covariates, self.missing)
        if len(parts) == 1:
            return self._scores_without(data, maps, parts[0][1], run, network)
        scores, doubts = np.full(held.shape, np.nan), list[NetfieldWarning]()
        for part, left_out in parts:
            of_part, found = self._scores_without(data, maps, left_out, run, network)
            scores[part] = of_part[part]
            doubts += found
        return scores, tuple(doubts)

    def _scores_without(
        self, data: Field | Graph, maps: Maps, held: Mask, run: Run, network: bool
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        # Without neighbor terms, no cell needs its neighbors' states.
        model = self if network else replace(self, missing="gap")
        problem = model._problem(maps, run, np.atleast_2d(held))
        structure, encoding = problem.spatial.structure, problem.workspace.regressors.encoding
        if network:
            maxima = self._maxima(problem, maps)
            point, doubts = maxima[0].point, maximum_doubts(maxima)
        else:
            structure = replace(structure, neighbors=None, past_neighbors=None)
            problem = LatticeProblem.alone(
                problem.workspace.cells, problem.workspace.regressors, structure
            )
            point, doubts = independence(problem), []
        surface = None
        if self.surface:
            point, _, surface, converged = fit_surface(problem, point)
            doubts = [] if converged else [ConvergenceWarning("The surface did not settle.")]
        process = fitted_process(data, maps, structure, encoding, problem.reported(point), surface)
        return log_scores(process, data), Adviser(self).completed(doubts)

    def search(
        self,
        field: Field,
        neighbors: Iterable[NeighborSetting | None] | Neighborhood | None = None,
        past_neighbors: Iterable[NeighborSetting | None] | Neighborhood | None = None,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> LatticeSearch:
        """Rank every pair of candidate neighborhoods by its log pseudo-likelihood (section 4.2).

        All pairs are fitted on the same cells, and the best again on all that it can use. With
        missing states its two pseudo-likelihoods can therefore differ. The ranking has no
        penalty, so a candidate with more coefficients has an advantage. With ``surface=True``, the
        pairs are ranked again, given a surface that is drawn from the first winner's fit.

        Parameters
        ----------
        field : Field
        neighbors, past_neighbors : list, optional
            The candidates for each setting; by default, the model's own. None among the
            candidates leaves that term out.
        n_jobs, progress
            As for `fit`.

        Returns
        -------
        LatticeSearch
            With the ranking in ``table``, and the winner's fit in ``best``.
        """
        require_container(field, Field, "search")
        run = Run(None, n_jobs, progress)
        present = candidates(neighbors, self.neighbors, "neighbors")
        past = candidates(past_neighbors, self.past_neighbors, "past_neighbors")
        count(len(present) * len(past), "The number of pairs to search", most=MAX_PAIRS)
        maps = record_of(field)
        # A structure for each candidate alone, so that every graph is built once.
        rows = [replace(self, neighbors=c, past_neighbors=None)._structure(maps) for c in present]
        columns = [replace(self, neighbors=None, past_neighbors=c) for c in past]
        pasts = [column._structure(maps) for column in columns]

        def searched() -> LatticeSearch:
            cells = classify(maps.states, rows + pasts, self.missing)
            require_variation(cells, rows[0].lags, self.missing)
            regressors = learn_regressors(maps, self.covariates, cells.seen)
            table, (row, column) = rank(cells, regressors, rows, pasts, self.method, run)
            if self.surface:
                first = replace(self, neighbors=present[row], past_neighbors=past[column])
                drawn = first._fit(field, run)._surface
                assert drawn is not None
                ranking = cells, regressors, rows, pasts, self.method, run, drawn.plausible
                table, (row, column) = rank(*ranking)
            doubts = cell_doubts(cells, self.missing)
            if failed := int((~table["converged"]).sum()):
                finding = f"{failed} of {len(table)} candidates did not converge"
                doubts.append(ConvergenceWarning(f"{finding}, and are ranked last."))
            winner = replace(self, neighbors=present[row], past_neighbors=past[column])
            tried = {"spatial": present, "past_neighbors": past}
            best = winner._fit_as_winner(field, doubts, tried, run)
            return LatticeSearch(table, best, int(np.count_nonzero(cells.term)))

        search = attend(searched, maps.states.size)
        for doubt in search.best.warnings:
            warnings.warn(doubt, stacklevel=2)
        return search

    def _fit_as_winner(
        self, field: Field, doubts: list[NetfieldWarning], tried: dict[str, list[Any]], run: Run
    ) -> LatticeFit:
        """Fit, adding the search's doubts, since they bear on the choice of this model."""
        fit, adviser = self._advised_fit(field, run), Adviser(self)
        notes, of_choice = allowing_for_search(fit, tried)
        every = (*adviser.completed(doubts), *fit.warnings, *of_choice)
        distinct = tuple({str(doubt): doubt for doubt in every}.values())
        return replace(fit, warnings=distinct, _advice=adviser.advice | fit.advice, _notes=notes)
