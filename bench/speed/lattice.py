"""The lattice kernels and the neighborhood search, beside Numba loops and SciPy's BFGS."""

import warnings
from functools import cache, partial

import numpy as np
from scipy import optimize, sparse, spatial, special

import netfield as nf
from bench.harness import (
    compare,
    data_dir,
    near_limit,
    no_worse,
    options,
    two_jobs,
    wanted,
)
from bench.report import Table
from netfield.neighbors import cross, ellipse

ELLIPSES = [ellipse(a, b) for a in range(1, 6) for b in range(1, 6)]


@cache
def numba_samplers():
    """Compile plain single-site loops over compressed sparse rows."""
    import numba

    @numba.njit
    def gibbs(field, indptr, indices, coupling, start, sweeps):
        state = start.copy()
        for _ in range(sweeps):
            for i in range(len(field)):
                ones = 0
                for k in range(indptr[i], indptr[i + 1]):
                    ones += state[indices[k]]
                state[i] = np.random.random() * (1 + np.exp(-field[i] - coupling * ones)) < 1  # noqa: NPY002
        return state

    @numba.njit
    def perfect(field, indptr, indices, coupling):
        n = len(field)
        uniforms = np.random.random((1, n))  # noqa: NPY002
        while True:
            lower, upper = np.zeros(n, np.uint8), np.ones(n, np.uint8)
            for t in range(len(uniforms) - 1, -1, -1):
                for i in range(n):
                    few = many = 0
                    for k in range(indptr[i], indptr[i + 1]):
                        few += lower[indices[k]]
                        many += upper[indices[k]]
                    if coupling < 0:
                        few, many = many, few
                    lower[i] = uniforms[t, i] * (1 + np.exp(-field[i] - coupling * few)) < 1
                    upper[i] = uniforms[t, i] * (1 + np.exp(-field[i] - coupling * many)) < 1
            if (lower == upper).all():
                return lower
            uniforms = np.concatenate((uniforms, np.random.random(uniforms.shape)))  # noqa: NPY002

    return gibbs, perfect


def grid(side):
    return np.argwhere(np.ones((side, side)))


def centered_field(adjacency, coupling):
    """Return the field of a centered model whose prevalence is near 0.3."""
    return special.logit(0.3) - 0.3 * coupling * adjacency.sum(axis=1)


def obeys_conditionals(field, adjacency, coupling):
    """Check each draw: residuals from the conditional law have mean zero."""

    def check(results):
        scores = []
        for state in results.values():
            risk = special.expit(field + coupling * (adjacency @ state))
            residuals = state - risk
            # The sandwich, kept from going negative on a tiny graph.
            variance = max(residuals @ (residuals + adjacency @ residuals), risk @ (1 - risk))
            scores.append(abs(residuals.sum()) / np.sqrt(variance))
        return max(scores) < 5, f"mean residuals within {max(scores):.1f} standard errors of zero"

    return check


def gibbs_row(work, adjacency, coupling, **targets):
    field, start = centered_field(adjacency, coupling), np.zeros(adjacency.shape[0], np.uint8)
    rows = adjacency.indptr, adjacency.indices
    return compare(
        f"`kernels.gibbs`, {work}, 100 sweeps",
        lambda: nf.kernels.gibbs(field, adjacency, coupling, start, sweeps=100, rng=0),
        {"numba": lambda: numba_samplers()[0](field, *rows, coupling, start, 100)},
        check=obeys_conditionals(field, adjacency, coupling),
        **targets,
    )


def perfect_row(work, adjacency, coupling, **targets):
    field, rng = centered_field(adjacency, coupling), np.random.default_rng(0)
    rows = adjacency.indptr, adjacency.indices
    return compare(
        f"`kernels.perfect_sample`, {work}, coupling {coupling}",
        lambda: nf.kernels.perfect_sample(field, adjacency, coupling, rng=rng),
        {"numba": lambda: numba_samplers()[1](field, *rows, coupling)},
        check=obeys_conditionals(field, adjacency, coupling),
        **targets,
    )


def ellipse_matrix(coords, shape):
    tree = spatial.KDTree(coords / [shape.a, shape.b])
    pairs = tree.query_pairs(1 + 1e-9, output_type="ndarray").T
    half = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(len(coords),) * 2)
    return half + half.T


def bfgs_search(field, present, past):
    """Return each pair's maximum, by BFGS with the exact gradient from the previous estimates."""
    now, before = (np.ascontiguousarray(maps.T) for maps in (field.states[1:], field.states[:-1]))
    matrices = {shape: ellipse_matrix(field.coords, shape) for shape in {*present, *past}}
    past_sums = [matrices[shape] @ before for shape in past]

    def loss(theta, matrix, past_sum):
        large_scale = theta[0] + theta[1] * past_sum + theta[3] * before
        kappa = special.expit(large_scale)
        around = matrix @ (now - kappa)
        logit = large_scale + theta[2] * around
        residual = now - special.expit(logit)
        through = residual - theta[2] * kappa * (1 - kappa) * (matrix @ residual)
        gradient = [
            through.sum(),
            np.vdot(through, past_sum),
            np.vdot(residual, around),
            np.vdot(through, before),
        ]
        value = np.vdot(now, logit) - np.logaddexp(0, logit).sum()
        return -value / now.size, -np.array(gradient) / now.size

    theta, values = np.zeros(4), []
    for shape in present:
        for past_sum in past_sums:
            end = optimize.minimize(loss, theta, (matrices[shape], past_sum), "BFGS", jac=True)
            theta = end.x
            values.append(-end.fun * now.size)
    return np.sort(values)[::-1]


def search_rows(path):
    def esca():  # anew each time, since a field remembers its latest graphs
        return nf.Field(read.states, read.coords)

    def search(n_jobs=1):
        with warnings.catch_warnings(action="ignore", category=nf.MisfitWarning):
            found = nf.LatticeAutologistic().search(esca(), ELLIPSES, ELLIPSES, n_jobs=n_jobs)
        return found.table["log_pseudolikelihood"].to_numpy()

    read = nf.Field.from_wide(path, coords=["row", "vine"], times=range(2004, 2018))
    yield compare(
        "Lattice: all 625 neighborhood pairs on the esca data",
        search,
        {"SciPy BFGS": lambda: bfgs_search(esca(), ELLIPSES, ELLIPSES)},
        check=no_worse("negative log pseudo-likelihood", np.negative, tolerance=1e-5),
        required=45,
        aim=100,
        once=["SciPy BFGS"],
    )
    yield two_jobs("Lattice: the search on the esca data", search)


def limit_rows():
    """An exponential counts as 25 operations, or 15 in single precision."""
    if options.serving:  # an earlier commit may lack these private kernels
        return
    from netfield.kernels.lattice import neighbor_graph
    from netfield.kernels.lattice.pseudolikelihood import Blocks, PseudoLikelihood

    rng, shape = np.random.default_rng(0), (13, 2500)
    graph = neighbor_graph.from_matrix(ellipse(3, 3).adjacency(grid(50)))
    blocks, every = Blocks(shape, graph.bandwidth()), np.ones(shape, bool)
    columns = [blocks.ones(), *map(blocks.column, rng.normal(size=(2, *shape)))]
    flags = blocks.flags(rng.random(shape) < 0.3, every, every)
    kernel = PseudoLikelihood(blocks, blocks.windows([graph]), columns, flags)
    theta = np.array([-1, 0.3, 0.3, 0.05])
    for precision, rough, each in (("double", False, 230), ("single", True, 210)):
        yield near_limit(
            f"Pseudo-likelihood with its Hessian, 28 neighbors, {precision} precision",
            partial(kernel.objective(np.ones(4), theta[:3], 3, rough), theta),
            flops=each * every.size / (1 + rough),
            counted=f"{each} operations a cell, 80 of them in neighbor sums"
            + "; two count as one" * rough,
        )
    four = cross(1, 1).adjacency(grid(200))
    field, start = centered_field(four, 0.6), np.zeros(200**2, np.uint8)
    yield near_limit(
        "Gibbs sampler, 200 x 200, 100 sweeps",
        lambda: nf.kernels.gibbs(field, four, 0.6, start, sweeps=100, rng=0),
        flops=15 * 100 * len(field),
        counted="15 operations on 64 bits for a site, a third of them for its random bits",
    )


def tables():
    yield gibbs_row(
        "200 x 200, four neighbors",
        cross(1, 1).adjacency(grid(200)),
        0.6,
        required=30,
        aim=60,
    )
    yield perfect_row("50 x 50", cross(1, 1).adjacency(grid(50)), 0.6, required=15, aim=30)
    scattered = ellipse(1.5, 1.5).adjacency(np.random.default_rng(0).uniform(0, 100, (10_000, 2)))
    yield gibbs_row("10,000 scattered sites", scattered, 0.3, required=6, aim=15)
    yield gibbs_row("50 x 50, 62 neighbors", ellipse(5, 4).adjacency(grid(50)), 0.04)
    yield gibbs_row("5 x 5", cross(1, 1).adjacency(grid(5)), 0.6, required=1.2, aim=3)
    yield perfect_row("50 x 50", cross(1, 1).adjacency(grid(50)), -0.6)
    yield perfect_row("5 x 5", cross(1, 1).adjacency(grid(5)), 0.6, required=1.2, aim=3)
    if folder := data_dir():
        yield from search_rows(folder / "esca_vineyard.csv")
    else:
        yield Table("Beside the peers", [], "The search on the esca data needs `NETFIELD_DATA`.")

    yield from limit_rows()
    model = nf.LatticeAutologistic(neighbors=cross(1, 2))
    if wanted(work := "Lattice: fit of 400 x 400 sites, 10 times"):
        large = nf.designs.lattice(side=400).simulate(10, rng=0)
        yield two_jobs(work, lambda n_jobs: model.fit(large, n_jobs=n_jobs).params)
