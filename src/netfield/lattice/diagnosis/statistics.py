"""The statistics by which a lattice fit is checked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.special import expit, log_expit

from netfield.containers.container import record_of
from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites
from netfield.containers.graph.graph import Graph
from netfield.inference.check import Diagnostics, Statistic
from netfield.inference.logistic import fit_logistic
from netfield.kernels.lattice.neighbor_graph import degrees, joined, sums
from netfield.lattice.cells import Missing, classify
from netfield.lattice.diagnosis.remedies import Remedies
from netfield.lattice.dynamics import MapLaw, Sampling
from netfield.lattice.graph_map import states_of, with_states
from netfield.lattice.process import LatticeProcess
from netfield.networks.node_statistics import node_diagnostics, quantile_groups
from netfield.networks.node_terms import degree_terms
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError
from netfield.runtime.rng import generator

# Each fault threatens the effects of neighbors. The first three put what neighbors share into
# their coefficients. Lasting differences between sites make a pair's agreement repeat from map to
# map, which the standard errors take for new evidence.
_PREVALENCE = (
    "The maps rise or fall together, which passes for spread, or the coupling is too strong for "
    "the centering."
)
_CLUSTERING = "Sites agree over longer distances than the model explains."
_SPREAD = "A site's state depends on its neighbors' last states in a way that the model lacks."
_MEMORY = "Some sites are lastingly more prone than others, or remember more than the lags hold."
_DEGREE = (
    "A site's risk depends on how many neighbors it has, which passes for spread. Add that number "
    "as a covariate."
)
_AGREEMENT = (
    "Outcomes agree along the graph otherwise than one coupling explains, as they do when "
    "communities differ. A covariate for the community, or for a shared trait, may explain it."
)
_QUICK_SWEEPS = 64  # a map that takes more to draw exactly is near or past the phase transition
_STRIPS = 4  # along each coordinate, which cuts a plot into 16 regions


def _regions(sites: Sites) -> Ints:
    """Number each sorted site's region: its plot, and its strip along each coordinate."""
    region = sites.plots.astype(np.int64)
    for values in sites.axes.values():
        edges = np.quantile(values, np.arange(1, _STRIPS) / _STRIPS)
        region = region * _STRIPS + np.searchsorted(edges, values)
    return sites.to_sorted(np.unique(region, return_inverse=True)[1])


def _correlation(residual: Floats, other: Floats, used: Floats) -> float:
    """Correlate residuals, which have mean zero under the model, with what it has left out."""
    centered = (other - np.vdot(other, used) / max(used.sum(), 1.0)) * used
    size = np.vdot(residual, residual) * np.vdot(centered, centered)
    return float(np.vdot(residual, centered) / np.sqrt(size)) if size > 1e-12 else np.nan


def _field_diagnostics(
    maps: Maps, law: MapLaw, offsets: Floats, remedies: Remedies, neighbors: Any
) -> Diagnostics:
    """Measure prevalence, and set each cell's residual against what lies beyond its terms."""
    structure, n_times = law.structure, len(maps.times)
    memory, region = structure.memory, _regions(maps.sites)
    graph = joined(structure.graphs or structure.past_graphs, len(maps.sites))
    degree = graph.degrees()
    # Without a coupling, agreement with the nearest neighbors is beyond the model too.
    scales = ["two steps", "regions"] + ["one step"] * (not structure.graphs)
    links = sum(map(degrees, structure.graphs + structure.past_graphs), 0 * degree)
    cuts, degree_names = quantile_groups(links)
    by_degree = np.searchsorted(cuts, links)
    # How many modelled maps to skip, for want of a map before them or of one before their lags.
    after_first, after_lags = int(not memory), max(structure.lags + 1 - memory, 0)
    has_past, has_history = n_times > 1, n_times > structure.lags + 1 and not structure.absorbing

    def measure(field: Field) -> Sequence[Floats]:
        cells = classify(field.states, [structure], "gap")
        logit, deviation = law.conditional(offsets, cells)
        scored = cells.seen & np.isfinite(logit)
        used, observed = scored.astype(float), cells.observed[memory:].sum(axis=1)
        residual = np.where(scored, cells.lagged(0) - expit(logit), 0.0)
        near = sums(graph, deviation)
        beyond = sums(graph, near) - degree * deviation
        totals = np.bincount(region, residual.sum(axis=0))
        regions = totals @ totals / (np.sum(residual**2) or 1) if len(totals) > 1 else np.nan
        clustering = [_correlation(residual, beyond, used), regions]
        if not structure.graphs:
            clustering.append(_correlation(residual, near, used))
        found = [cells.lagged(0).sum(axis=1) / np.where(observed, observed, np.nan), clustering]
        if not maps.sites.located:
            sizes = np.bincount(by_degree, used.sum(axis=0))
            found.append(
                np.bincount(by_degree, residual.sum(axis=0)) / np.where(sizes, sizes, np.nan)
            )
        if has_past:
            around = sums(graph, cells.one[memory + after_first - 1 : -1])
            found.append([_correlation(residual[after_first:], around, used[after_first:])])
        if has_history:
            end = n_times - structure.lags - 1
            ones, known = (each[:end].cumsum(axis=0) for each in (cells.one, cells.observed))
            history = ones / np.maximum(known, 1)
            found.append([_correlation(residual[after_lags:], history, used[after_lags:])])
        return [np.asarray(each) for each in found]

    counts = np.maximum(np.sum(~np.isnan(maps.states[memory:]), axis=1), 1)
    times, intercepts = list(maps.times[memory:]), remedies.intercept_for_each_map()
    clustering = "clustering beyond the neighborhood"
    statistics = [
        Statistic("prevalence", times, "edges", _PREVALENCE, intercepts, resolution=1 / counts),
        Statistic(clustering, scales, "edges", _CLUSTERING, remedies.spatial_trend()),
    ]
    if not maps.sites.located:
        statistics.append(Statistic("outcome by degree", degree_names, "edges", _DEGREE))
    if has_past:
        remedy = remedies.past_neighbors(neighbors)
        statistics.append(Statistic("spread from the last map", ["all"], "edges", _SPREAD, remedy))
    if has_history:
        remedy = remedies.another_lag()
        statistics.append(Statistic("memory beyond the lags", ["all"], "edges", _MEMORY, remedy))
    return Diagnostics(statistics, measure)


def _gain_of_degree(predict: Callable[[Graph], Floats], covariates: Floats, graph: Graph) -> float:
    """Return the log units gained by a regression on the fit's logit, covariates and degree.

    The coupling can mimic an effect of degree so well that no residual shows it.
    """
    chance, degree = predict(graph), record_of(graph).degree()
    used = ~np.isnan(graph.outcome + chance)
    own, outcome = special.logit(np.clip(chance, 1e-12, 1 - 1e-12)), graph.outcome[used]
    matrix = np.column_stack(np.broadcast_arrays(*covariates[:, 0], own, degree, np.sqrt(degree)))
    rival = fit_logistic(matrix[used], outcome, list(map(str, range(matrix.shape[1]))))
    return float(rival.loglik - log_expit((2 * outcome - 1) * own[used]).sum())


def diagnostics(
    process: LatticeProcess, data: Field | Graph, neighbors: Any, missing: Missing
) -> Diagnostics:
    """Return the statistics, with exact draws or else Gibbs sweeps from the observed maps."""
    maps, law, offsets = process._on(data)
    if not len(offsets):
        raise DataError("The field has no map after those that the model is conditioned on.")

    def predict(graph: Graph) -> Floats:
        cells = classify(states_of(graph), [law.structure], "gap")
        probability: Floats = expit(law.conditional(offsets, cells)[0][0])
        return probability

    if isinstance(data, Graph):
        recipe, rival = process._encoding.recipe, None
        if degree_terms(record_of(data), recipe):
            rival = partial(_gain_of_degree, predict, process._encoding.columns(maps, 0, 1))
        found = node_diagnostics(data, predict, recipe, _AGREEMENT, rival)
    else:
        remedies = Remedies(
            maps, law.structure, process._encoding, missing, process._surface is not None
        )
        found = _field_diagnostics(maps, law, offsets, remedies, neighbors)
    if law.structure.absorbing:  # a site that is no longer recorded once it is 1 is not missing
        ever = np.logical_or.accumulate(maps.states == 1)
        data = with_states(data, np.where(ever, 1.0, maps.states))
    try:
        process._simulator(data, Sampling(max_sweeps=_QUICK_SWEEPS))(generator(0))
        sampling = Sampling()
    except RuntimeError:
        sampling = Sampling("gibbs", starts=(law.history(maps) > 0.5).view(np.uint8))
    return found._replace(simulate=process._simulator(data, sampling))
