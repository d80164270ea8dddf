"""The lasso, the autologistic network and enumeration."""

import numpy as np
from scipy import sparse, special

import netfield as nf
from bench import lasso_peers
from bench.harness import OURS, agree, compare, near_limit, two_jobs

_DENSE = {"required": 2.5, "aim": 5}


def lasso_row(work, X, y, peers=("glmnet", "adelie"), length=50, tolerance=1e-8, **targets):
    largest = np.abs(X.T @ (y - y.mean())).max() / len(y)
    penalties = largest * np.logspace(0, -4 if X.shape[0] > X.shape[1] else -2, 100)[:length]
    return compare(
        f"`kernels.lasso_path`, {X.shape[0]:,} x {X.shape[1]:,} {work}, {length} penalties",
        lambda: lasso_peers.our_path(X, y, penalties, tolerance=tolerance),
        lasso_peers.path_peers(X, y, penalties, peers),
        check=lasso_peers.as_accurate(X, y, penalties),
        **targets,
    )


def dense_problem(rows, columns, correlation):
    rng = np.random.default_rng(0)
    X = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    X += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    signal = X[:, :5] @ [1.0, -1.0, 0.5, -0.5, 0.5]
    return X, (rng.random(rows) < special.expit(signal)).astype(float)


def enumeration_row():
    rng = np.random.default_rng(0)
    field, upper = rng.normal(size=20), np.triu(rng.normal(scale=0.3, size=(20, 20)), 1)
    coupling = upper + upper.T

    def check(results):
        picked = rng.integers(2**20, size=1000)
        z = picked[:, None] >> np.arange(20) & 1
        law = results[OURS]
        gap = np.abs(np.log(law[picked] / law[0]) - z @ field - np.sum(z @ upper * z, axis=1)).max()
        return gap < 1e-10 and abs(law.sum() - 1) < 1e-12, f"log weights within {gap:.0e}"

    return compare(
        "`kernels.enumerate_states`, N = 20",
        lambda: nf.kernels.enumerate_states(field, coupling),
        {"`np.ones(2**20)`": lambda: np.ones(2**20)},
        check=check,
        required=1 / 1.5,
        aim=1 / 1.1,
    )


def far_columns_row():
    """Dates lie thousands of standard deviations from zero."""
    X, y = dense_problem(2000, 20, 0.3)
    X[:, :2] += 20_200_315
    packed = sparse.csr_array(X)
    return compare(
        "`kernels.lasso_path`, sparse with columns far from zero, against the same matrix dense",
        lambda: nf.kernels.lasso_path(packed, y).coef,
        {"dense": lambda: nf.kernels.lasso_path(X, y).coef},
        check=agree(1e-3),
        required=1 / 2,
        aim=1,
    )


def stacking_row(panel):
    before, after = (part.reshape(-1, 16) for part in (panel.states[:, :-1], panel.states[:, 1:]))
    X = nf.kernels.stack_design(before, after, 0.5)[0]
    at_risk = int(np.sum(1 - before))

    def fill():
        return [np.ones_like(part) for part in (X.data, X.indices, X.indptr)]

    return compare(
        "`kernels.stack_design`, 12,000 transitions of 16 sites",
        lambda: nf.kernels.stack_design(before, after, 0.5)[0],
        {"filling arrays of its size": fill},
        check=lambda found: (found[OURS].shape[0] == at_risk, "a row for each site at risk"),
        required=1 / 3,
        aim=1 / 1.5,
    )


def lasso_limit_rows(before, onset):
    """A cell's exponential, logarithm and derivatives count as 65 operations."""
    # Imported here, since this module must load on an earlier release too.
    from netfield.kernels import dense
    from netfield.kernels.lasso.logistic_loss import TargetLoss

    X, y = dense_problem(50_000, 200, 0.0)
    plain = TargetLoss(X, np.arange(200)[:, None], 200, y[:, None], np.ones((len(y), 1)))
    yield near_limit(
        "Logistic loss, 50,000 x 200 dense, at 10 points",
        lambda: plain.values(np.full((10, 200), 0.01)),
        moved=10 * X.nbytes,
        counted="the matrix is read once for each point",
    )
    yield near_limit(
        "Its Hessian",
        lambda: plain.derivatives(np.zeros(200)),
        flops=X.size * 201,
        counted="two operations for each row and each cell of the triangle",
    )
    sites = before.shape[1]
    index = np.arange(sites * sites).reshape(sites, sites)
    network = TargetLoss(before, index, index.size, onset, 1 - before)
    changes = np.sum(before[1:] != before[:-1])
    yield near_limit(
        "Logistic loss of a network of 16 sites, at 50 points",
        lambda: network.values(np.full((50, index.size), 0.01)),
        flops=50 * (65 * np.sum(1 - before) + 2 * sites * changes),
        counted="65 operations for a site at risk, and 2 a site for each state that changes",
    )
    matrix = np.eye(1500) + 0.5
    yield near_limit(
        "Inverse of an information matrix, 1,500 parameters",
        lambda: dense.inverse_from_factor(dense.cholesky(matrix.copy())),
        flops=1500**3,
        counted="the cube of the size",
    )


def limit_rows(panel):
    from netfield.kernels.onsets.transition import TransitionKernel

    before, after = (part.reshape(-1, 16) for part in (panel.states[:, :-1], panel.states[:, 1:]))
    yield from lasso_limit_rows(before, after - before)
    effects = 0.1 * (1 - np.eye(24))
    yield near_limit(
        "`kernels.enumerate_states`, N = 24",
        lambda: nf.kernels.enumerate_states(np.zeros(24), effects),
        moved=8 * 2**24,
        counted="8 bytes written for each state",
    )
    kernel = TransitionKernel(effects[:20, :20], effects[:20, :20], True)
    yield near_limit(
        "Exact risks of one step, from 10 states of 20 sites at 0",
        lambda: kernel.step_risk(np.zeros((10, 20), np.uint8), np.full((10, 20), -2.0), 20),
        flops=10 * 6 * 2**20,
        counted="6 operations for each next state",
    )


def tables():
    als = nf.designs.hidden_markov().simulate(926, 7, rng=0, hidden=True)
    X, y, _ = lasso_peers.stacked(als, 0.5, directed=True)
    yield lasso_row("sparse", X, y, ("glmnet", "adelie", "skglm"), 78, required=15, aim=25)

    process, model = nf.designs.autologistic(), nf.AutologisticNetwork()
    panel = process.simulate(500, rng=0)
    X, y, folds = lasso_peers.stacked(panel, special.expit(-2.0))
    yield compare(
        "Autologistic network, 500 subjects, 8 sites: fit with 10-fold CV and intervals, against "
        "`cv.glmnet` alone",
        lambda: model.fit(panel, rng=0).edges(),
        {"glmnet": lasso_peers.cv_glmnet(X, y, folds)},
        check=lasso_peers.solver_as_accurate(X, y, tolerance=1e-3 / len(y)),  # the folds'
        required=15,
        aim=50,
    )
    yield enumeration_row()

    yield lasso_row("dense, correlation 0.8", *dense_problem(5000, 200, 0.8), **_DENSE)
    # Here adelie is more accurate than our default, so ours is tightened to match.
    yield lasso_row("dense, independent", *dense_problem(5000, 200, 0.0), tolerance=1e-9, **_DENSE)
    yield lasso_row("dense, wide", *dense_problem(200, 5000, 0.3), length=100, **_DENSE)
    yield lasso_row("dense, tiny", *dense_problem(100, 10, 0.3), **_DENSE)

    large = nf.designs.hidden_markov().simulate(2000, 7, rng=0, hidden=True)
    yield far_columns_row()
    yield stacking_row(large)
    yield two_jobs(
        "Autologistic network, 2,000 subjects, 16 sites",
        lambda n_jobs: model.fit(large, 0, n_jobs).penalized.params,
    )
    yield from limit_rows(large)
