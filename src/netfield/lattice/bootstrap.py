"""The parametric bootstrap: refits of maps drawn from a fitted process, laid out like the data."""

import numpy as np

from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.lattice.cells import Missing, classify, require_variation
from netfield.lattice.dynamics import Sampling
from netfield.lattice.estimate import solve
from netfield.lattice.graph_map import states_of
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.process import LatticeProcess
from netfield.lattice.regressors import regressors_everywhere
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.runtime.rng import generator
from netfield.runtime.run import Run


def refits(
    data: Field | Graph,
    process: LatticeProcess,
    method: str,
    missing: Missing,
    n: int,
    sampling: Sampling,
    run: Run,
) -> Floats:
    """Return (n, parameters) estimates; a row is NaN where its maps have no finite estimate."""
    maps, structure = process._on(data)[0], process._dynamics.structure
    regressors = regressors_everywhere(maps, process._encoding, structure.memory)
    draw = process._simulator(data, sampling)
    failed = np.full(len(process.params), np.nan)

    def refit(seed: int) -> Floats:
        cells = classify(states_of(draw(generator(seed))), [structure], missing)
        try:
            require_variation(cells, structure.lags, missing)
        except DataError:
            return failed
        problem = LatticeProblem.alone(cells, regressors, structure)
        best = solve(problem, method)[0]
        return problem.reported(best.point) if best.converged else failed

    return np.array(run.map(refit, run.rng.integers(2**63, size=n).tolist(), "Bootstrap"))
