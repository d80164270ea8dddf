"""The statistics by which a model of the outcomes on one graph is checked."""

from collections.abc import Callable, Sequence

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.graph.graph import Graph
from netfield.formulas.recipe import Recipe
from netfield.inference.check import Diagnostics, Statistic
from netfield.networks.node_terms import adding, degree_terms, squared_terms
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError

_CALIBRATION = (
    "The predicted probabilities are too high or too low in part of their range. A curve that the "
    "covariates lack can pass for an effect of neighbors."
)
_DEGREE = "The outcome depends on how many neighbors a node has, in a way that the model lacks."
_QUANTILES = (0.2, 0.4, 0.6, 0.8, 0.95)  # the last sets hubs, and the likeliest nodes, apart


def quantile_groups(values: Floats | Ints) -> tuple[Floats, list[str]]:
    """Return the upper edges of groups of like values, but for the last, and the groups' names."""
    edges = np.unique(np.quantile(values, _QUANTILES, method="lower"))
    edges = edges[edges < values.max()]
    group = np.searchsorted(edges, values)
    ranges = (values[group == k] for k in range(len(edges) + 1))
    ends = (dict.fromkeys(f"{end:.3g}" for end in (part.min(), part.max())) for part in ranges)
    return edges, [" to ".join(pair) for pair in ends]


def _means(values: Floats, group: Ints, n_groups: int) -> Floats:
    sizes = np.bincount(group, minlength=n_groups)
    return np.bincount(group, values, n_groups) / np.where(sizes, sizes, np.nan)


def node_diagnostics(
    graph: Graph,
    predict: Callable[[Graph], Floats],
    recipe: Recipe,
    agreement: str,
    rival: Callable[[Graph], float] | None = None,
) -> Diagnostics:
    """Measure outcomes less their predictions.

    ``recipe`` has the covariates in use. ``agreement`` says what it means for this model if
    neighbors' residuals are correlated. ``rival`` measures the gain of a model with degree too,
    if this one can mimic it.
    """
    network, predicted = record_of(graph), predict(graph)
    known = ~np.isnan(network.outcome + predicted)
    if not known.any():
        raise DataError("No node has a known outcome, so there is nothing to check.")
    chance_edges, chances = quantile_groups(predicted[known])
    degree = network.degree()[known]
    degree_edges, degrees = quantile_groups(degree)
    by_degree = np.searchsorted(degree_edges, degree)
    links = abs(network.edges.matrix)
    links = links + links.T if network.edges.directed else links
    strength: Floats = np.asarray(links @ known)[known]
    returns: Floats = np.asarray(links.power(2) @ known)[known]  # two steps there and back
    pairs = np.array([strength.sum(), (strength**2 - returns).sum()])
    pairs[pairs <= 1e-9 * returns.sum()] = np.nan

    def measure(data: Graph) -> Sequence[Floats]:
        chance = predict(data)[known]
        residual = data.outcome[known] - chance
        everywhere = np.zeros(len(known))
        everywhere[known] = residual
        around = np.asarray(links @ everywhere)[known]
        products = np.array([residual @ around, around @ around - returns @ residual**2])
        return (
            _means(residual, np.searchsorted(chance_edges, chance), len(chances)),
            products / (pairs * np.mean(residual**2)),
            _means(residual, by_degree, len(degrees)),
            *([np.array([rival(data)])] if rival else []),
        )

    def resolution(group: Ints) -> Floats:
        return 1 / np.bincount(group)

    by_chance = np.searchsorted(chance_edges, predicted[known])
    curves = adding(squared_terms(network, recipe), recipe, "An interaction may describe it.")
    of_degree = adding(degree_terms(network, recipe), recipe, "Groups of degree may describe it.")
    statistics = [
        Statistic("calibration", chances, "edges", _CALIBRATION, curves, resolution(by_chance)),
        Statistic("agreement of neighbors", ["one step", "two steps"], "edges", agreement),
        Statistic("outcome by degree", degrees, "edges", _DEGREE, of_degree, resolution(by_degree)),
    ]
    if rival:
        statistics.append(Statistic("gain from degree", ["all"], "edges", _DEGREE, of_degree))
    return Diagnostics(statistics, measure)
