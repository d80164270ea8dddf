"""The lattice model fitted to a graph, which simulates graphs."""

from numpy.typing import ArrayLike

from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.graph.graph import Graph
from netfield.kernels.lattice.sampling import MAX_SWEEPS
from netfield.lattice.dynamics import SamplerName
from netfield.lattice.graph_map import with_states
from netfield.lattice.process import LatticeProcess
from netfield.lattice.regressors import CovariateEncoding
from netfield.lattice.structure import Structure
from netfield.lattice.surface.estimate import Surface
from netfield.runtime.arrays import Floats
from netfield.runtime.rng import Rng
from netfield.runtime.settings import count
from netfield.tables.inputs import CovariateValues


class GraphProcess(LatticeProcess):
    """The ``process`` of a fit to a graph."""

    _container = Graph
    _graph: Graph

    def simulate(  # type: ignore[override]
        self,
        n_times: int = 1,
        *,
        initial: ArrayLike = 0.1,
        covariates: CovariateValues | None = None,
        sampler: SamplerName = "perfect",
        sweeps: int = 100,
        max_sweeps: int = MAX_SWEEPS,
        rng: Rng = None,
    ) -> Graph:
        """Draw an outcome for every node of the graph that was fitted.

        Parameters
        ----------
        n_times : int
            A graph has one outcome for each node, so this must be 1.
        initial, covariates, sampler, sweeps, max_sweeps, rng
            As for `LatticeProcess.simulate`. The graph that is returned keeps its own covariates.

        Returns
        -------
        Graph
        """
        field = super().simulate(
            count(n_times, "n_times", most=1),
            initial=initial,
            covariates=covariates,
            sampler=sampler,
            sweeps=sweeps,
            max_sweeps=max_sweeps,
            rng=rng,
        )
        return with_states(self._graph, field.states.copy())


def fitted_process(
    data: Field | Graph,
    maps: Maps,
    structure: Structure,
    encoding: CovariateEncoding,
    values: Floats,
    surface: Surface | None,
) -> LatticeProcess:
    """Return the process at some estimates, which simulates the kind of data that were fitted."""
    if isinstance(data, Field):
        plain = LatticeProcess._fitted(maps, structure, encoding, values)
        return plain if surface is None else plain._with_surface(surface.values)
    process = GraphProcess._fitted(maps, structure, encoding, values)
    process._graph = data
    return process
