"""What the file of a lattice fit keeps: a field's sites and neighbors, but no state or covariate.

Of a graph it keeps no node and no edge, since new data bring their own.
"""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites, UnlocatedSites
from netfield.containers.graph.graph import Graph
from netfield.inference.fit import without_data
from netfield.inference.saving.parts import keep_design, restore_design
from netfield.inference.saving.values import Record, Section, tagged, tagged_labels
from netfield.kernels.lattice import neighbor_graph
from netfield.lattice.fit import LatticeFit
from netfield.lattice.given import LabelledGraph, PlacedGraph
from netfield.lattice.graph_map import as_maps
from netfield.lattice.graph_process import GraphProcess
from netfield.lattice.model import LatticeAutologistic
from netfield.lattice.process import LatticeProcess
from netfield.lattice.regressors import CovariateEncoding
from netfield.lattice.structure import CENTERINGS, Structure, _each_class
from netfield.lattice.surface.estimate import Surface
from netfield.neighbors import Neighborhood

FIT, MODEL = LatticeFit, LatticeAutologistic


class _ReadGraphProcess(GraphProcess):
    """The process of a fit to a graph, without that graph. It works on those that it is given."""

    def simulate(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise without_data()

    def __repr__(self) -> str:
        return super().__repr__().replace(f"{len(self._sites)} sites", "any graph", 1)


def _keep_maps(maps: Maps) -> Record:
    sites, plots = maps.sites, maps.sites.plot_labels
    return {
        "coordinates": sites.coords if sites.located else None,
        "columns": tagged(list(sites.names)),
        "names": tagged_labels(sites.ids),
        "name_column": tagged(sites.id_column),
        "plots": None if plots is None else sites.plots,
        "plot_names": tagged_labels(plots),
        "times": tagged_labels(maps.times),
        "stated_times": maps.stated,
    }


def _restore_maps(saved: Section) -> Maps:
    coords = saved.optional(saved.floats, "coordinates", None, 2)
    columns, id_column = saved.value("columns", list, "a list"), saved.value("name_column")
    ids, names = (saved.optional(saved.labels, key) for key in ("names", "plot_names"))
    plots = None if names is None else saved.positions("plots", len(names))
    sites = (
        UnlocatedSites(saved.labels("names"), plots, columns[2], id_column)
        if coords is None
        else Sites(coords, plots, columns, ids=ids, id_column=id_column)
    )
    sites.plot_labels = names  # in their saved order, which sorting them anew might not give
    saved.require(ids is None or len(ids) == len(sites), "names", "one for each site")
    times = saved.labels("times")
    stated = saved.optional(saved.floats, "stated_times", len(times))
    return Maps(np.empty((0, len(sites))), sites, times, {}, stated)


def _keep_edges(matrix: Any) -> Record:
    entries = sparse.csr_array(matrix).sorted_indices().tocoo()
    return {"source": entries.col, "target": entries.row, "weight": entries.data.astype(float)}


def _restore_edges(saved: Section, n: int, is_past: bool) -> Any:
    source, target = saved.pairs(n)
    matrix = sparse.csr_array((saved.floats("weight", len(source)), (target, source)), (n, n))
    return (neighbor_graph.weights if is_past else neighbor_graph.adjacency)(matrix, "A graph")


def _keep_class(item: Neighborhood | PlacedGraph) -> Record:
    if isinstance(item, Neighborhood):
        return {"shape": item.kind, "a": item.a, "b": item.b}
    given, labelled = item.source, None
    if given is not None:
        nodes = {"nodes": tagged_labels(given.labels), "ordered": given.ordered}
        labelled = _keep_edges(given.matrix) | nodes
    return _keep_edges(item.matrix) | {"labelled": labelled}


def _restore_class(saved: Section, n: int, is_past: bool) -> Neighborhood | PlacedGraph:
    if shape := saved.optional(saved.text, "shape"):
        return Neighborhood(shape, saved.number("a"), saved.number("b"))
    source = None
    if given := saved.optional(saved.section, "labelled"):
        nodes = given.labels("nodes")
        matrix = _restore_edges(given, len(nodes), is_past)
        source = LabelledGraph(matrix, nodes, given.flag("ordered"))
    return PlacedGraph(_restore_edges(saved, n, is_past), source)


def _keep_neighbors(setting: Any) -> list[Record]:
    if isinstance(setting, dict):
        return [{"class": tagged(key)} | _keep_class(item) for key, item in setting.items()]
    return [] if setting is None else [_keep_class(setting)]


def _restore_neighbors(saved: Section, key: str, n: int) -> Any:
    classes = {
        each.optional(each.value, "class"): _restore_class(each, n, key == "past_neighbors")
        for each in saved.sections(key)
    }
    return classes[None] if list(classes) == [None] else classes or None


def _keep_surface(surface: Surface, sites: Sites) -> Record:
    return {
        "values": sites.from_sorted(surface.values),
        "smooth": sites.from_sorted(surface.smooth),
        "mean": sites.from_sorted(surface.mean),
        "draw": sites.from_sorted(surface.plausible),
        "sd": surface.size,
        "reach": surface.reach,
        "site_sd": surface.single,
    }


def _restore_surface(saved: Section, sites: Sites) -> Surface:
    values, smooth, mean, draw = (
        sites.to_sorted(saved.floats(key, len(sites)))
        for key in ("values", "smooth", "mean", "draw")
    )
    return Surface(values, smooth, mean, draw, *map(saved.number, ("sd", "reach", "site_sd")))


def keep(fit: LatticeFit) -> Record:
    process, surface, curves = fit.process, fit._surface, fit._curves
    structure, field = process._dynamics.structure, None
    if not isinstance(process, GraphProcess):
        field = _keep_maps(process._maps) | {
            "neighbors": _keep_neighbors(structure.neighbors),
            "past_neighbors": _keep_neighbors(structure.past_neighbors),
            "lags": structure.lags,
            "absorbing": structure.absorbing,
        }
    return {
        "facts": tagged(fit._facts),
        "remarks": fit._notes,
        "field": field,
        "centering": structure.centering,
        "design": keep_design(process._encoding.recipe),
        "times_with_intercepts": tagged_labels(process._encoding.times),
        "process": process.params.to_numpy(),
        "surface": None if surface is None else _keep_surface(surface, process._sites),
        "method": fit._method,
        "missing": fit._missing,
        "log_pseudolikelihood": fit.log_pseudolikelihood,
        "cells": {"fitted": fit.n_cells, "missing": fit.n_missing, "dropped": fit.n_dropped},
        "maxima": fit._maxima,
        "replicates": fit._replicates,
        "curves": None
        if curves is None
        else {"times": tagged_labels(curves.index), "values": curves.to_numpy(float)},
    }


def _restore_process(saved: Section) -> LatticeProcess:
    centering, kind = saved.text("centering", CENTERINGS), LatticeProcess
    if field := saved.optional(saved.section, "field"):
        maps = _restore_maps(field)
        around, before = (
            _restore_neighbors(field, key, len(maps.sites))
            for key in ("neighbors", "past_neighbors")
        )
        lags, absorbing = field.count("lags", 0, len(maps.times)), field.flag("absorbing")
        structure = Structure(maps.sites, around, before, lags, centering, absorbing)
    else:  # a stand-in, which the graph of any data replaces
        edge = 1 - np.eye(2)
        maps, kind = as_maps(Graph(None, edge)), _ReadGraphProcess
        neighbors = PlacedGraph(sparse.csr_array(edge))
        structure = Structure(maps.sites, neighbors, None, 0, centering, False)
    recipe = restore_design(saved.section("design"))
    encoding = CovariateEncoding(recipe, saved.optional(saved.labels, "times_with_intercepts"))
    values = saved.floats("process", len(structure.names(recipe.names)))
    return kind._fitted(maps, structure, encoding, values)


def _as_setting(item: Any, name: str) -> Any:
    return item.source or item.matrix if isinstance(item, PlacedGraph) else item


def restore(saved: Section) -> dict[str, Any]:
    process, surface, curves = _restore_process(saved), None, None
    if section := saved.optional(saved.section, "surface"):
        surface = _restore_surface(section, process._sites)
        process = process._with_surface(surface.values)
    if section := saved.optional(saved.section, "curves"):
        times = section.labels("times")
        curves = pd.DataFrame(section.floats("values", len(times), 3), times, ["L", "C", "D"])
    cells, size = saved.section("cells"), len(process.params)
    return {
        "_container": Graph if isinstance(process, GraphProcess) else Field,
        "process": process,
        "log_pseudolikelihood": saved.number("log_pseudolikelihood"),
        "n_cells": cells.count("fitted"),
        "n_missing": cells.count("missing"),
        "n_dropped": cells.count("dropped"),
        "_facts": saved.mapping("facts"),
        "_notes": saved.texts("remarks"),
        "_method": saved.text("method", ("corrected", "paper")),
        "_missing": saved.text("missing", ("drop", "gap")),
        "_maxima": saved.floats("maxima", None, 1 + size),
        "_replicates": saved.optional(saved.floats, "replicates", None, size),
        "_neighbors": _each_class(process._dynamics.structure.neighbors, "", _as_setting),
        "_surface": surface,
        "_curves": curves,
    }
