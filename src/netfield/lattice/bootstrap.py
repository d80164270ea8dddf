"""The parametric bootstrap: refits of maps drawn from a fitted process, laid out like the data."""

import numpy as np

from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.inference.maximize import Maximum
from netfield.lattice.cells import Missing, classify, require_variation
from netfield.lattice.dynamics import Sampling
from netfield.lattice.estimate import solve
from netfield.lattice.graph_map import states_of
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.process import LatticeProcess
from netfield.lattice.regressors import regressors_everywhere
from netfield.lattice.surface.estimate import Surface, SurfaceFit, fit_surface
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.runtime.rng import generator
from netfield.runtime.run import Run


def refits(
    data: Field | Graph,
    process: LatticeProcess,
    surface: Surface | None,
    method: str,
    missing: Missing,
    n: int,
    sampling: Sampling,
    run: Run,
) -> Floats:
    """Return (n, parameters) estimates; a row is NaN where its maps have no finite estimate.

    Each replicate has a new surface, since the fitted one is smoother than a true one.
    """
    maps, structure = process._on(data)[0], process._dynamics.structure
    regressors = regressors_everywhere(maps, process._encoding, structure.memory)
    draw = process._simulator(data, sampling)
    failed = np.full(len(process.params), np.nan)

    def refit(seed: int) -> Floats:
        rng, simulate = generator(seed), draw
        if surface is not None:
            other = process._with_surface(surface.another(maps.sites, rng))
            simulate = other._simulator(data, sampling)
        cells = classify(states_of(simulate(rng)), [structure], missing)
        try:
            require_variation(cells, structure.lags, missing)
        except DataError:
            return failed
        problem = LatticeProblem.alone(cells, regressors, structure)
        best: Maximum | SurfaceFit = solve(problem, method)[0]
        if surface is not None and best.converged:
            best = fit_surface(problem, best.point)
        return problem.reported(best.point) if best.converged else failed

    return np.array(run.map(refit, run.rng.integers(2**63, size=n).tolist(), "Bootstrap"))
