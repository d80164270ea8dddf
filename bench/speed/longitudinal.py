"""The graphical lasso and the longitudinal fit, beside huge, glasso and scikit-learn."""

import warnings

import numpy as np

import netfield as nf
from bench.harness import (
    OURS,
    against_release,
    compare,
    near_limit,
    no_worse,
    options,
    two_jobs,
    wanted,
)
from bench.peers import RPeer


def sparse_graph(p, rng):
    """Draw max(p, 100) samples from a random graph with about 8 edges at a variable."""
    strength = rng.uniform(0.3, 1.0, (p, p)) * rng.choice([-1, 1], (p, p))
    precision = np.triu(strength * (rng.random((p, p)) < 8 / p), 1)
    precision += precision.T
    precision += np.eye(p) * (0.2 - np.linalg.eigvalsh(precision)[0])
    return rng.normal(size=(max(p, 100), p)) @ np.linalg.inv(np.linalg.cholesky(precision))


def factors(p, rng):
    return rng.normal(size=(p // 2, 5)) @ rng.normal(size=(5, p)) + 1.5 * rng.normal(
        size=(p // 2, p)
    )


def path_input(values, ratio=0.1):
    S = np.corrcoef(values.T)
    S = (S + S.T) / 2
    np.fill_diagonal(S, 1.0)
    return S, np.abs(S - np.eye(len(S))).max() * np.geomspace(1, ratio, 20)


def objectives(S, penalties, precisions):
    values = []
    for penalty, precision in zip(penalties, precisions, strict=True):
        precision = (precision + precision.T) / 2
        linear = np.sum(S * precision) + penalty * np.abs(precision).sum()
        values.append(linear - np.linalg.slogdet(precision)[1])
    return np.array(values)


def scikit_learn(S, penalties):
    from sklearn.covariance import graphical_lasso

    with warnings.catch_warnings(action="ignore"):
        return [graphical_lasso(S + level * np.eye(len(S)), level)[1] for level in penalties]


def peers(S, penalties):
    """huge always penalizes the diagonal, so all do."""
    stack = "aperm(simplify2array(lapply({}, as.matrix)), c(3, 1, 2))"
    huge = "fit <- huge.glasso(S, lambda = rho, verbose = FALSE)"
    glasso = "fit <- lapply(rho, function(r) glasso(S, r)$wi)"
    return {
        "huge": RPeer("huge", huge, stack.format("fit$icov"), S=S, rho=penalties),
        "glasso": RPeer("glasso", glasso, stack.format("fit"), S=S, rho=penalties),
        "scikit-learn": lambda: scikit_learn(S, penalties),
    }


def path_row(label, draw, p, names, ratio=0.1, **targets):
    work = f"`kernels.glasso_path`, 20 penalties, p = {p:,}{label}"
    if not wanted(work):
        return None
    S, penalties = path_input(draw(p, np.random.default_rng(0)), ratio)
    return compare(
        work,
        lambda: [each.precision for each in nf.kernels.glasso_path(S, penalties, True)],
        {name: peer for name, peer in peers(S, penalties).items() if name in names},
        # The objective is about p, so this is its twelfth digit.
        check=no_worse("objective", lambda path: objectives(S, penalties, path), 2e-12 * p),
        once=["scikit-learn"],
        **targets,
    )


def release_row():
    work = "`kernels.glasso_path`, p = 500, against the last release"
    if not wanted(work):
        return None
    S, penalties = path_input(sparse_graph(500, np.random.default_rng(0)))
    return against_release(
        work,
        lambda: [each.precision for each in nf.kernels.glasso_path(S, penalties, True)],
        check=no_worse("objective", lambda path: objectives(S, penalties, path), 1e-9),
        required=1.3,
        aim=2.5,
        repeat=True,
    )


def whole_fit(process):
    """The peer gets the fit's own whitened correlation matrix, and only solves a shorter path."""
    data = process.simulate(
        times=[each[:10] for each in nf.designs.longitudinal_times(10, 30, 0)], rng=0
    )
    model = nf.LongitudinalGlasso()
    fit = model.fit(data)
    subject, values = np.asarray(data.subject), data.values - fit.mean.to_numpy()
    decay = np.exp(-fit.tau * np.abs(np.diff(data.time))) * (np.diff(subject) == 0)
    values[1:] = (values[1:] - decay[:, None] * values[:-1]) / np.sqrt(1 - decay**2)[:, None]

    def check(results):
        return results[OURS].converged, "every duality gap within 1e-12 a variable"

    return compare(
        "Longitudinal glasso, 80 variables, 100 samples: rates, 30 penalties, EBIC",
        lambda: model.fit(data),
        {"glasso": peers(*path_input(values))["glasso"]},
        check=check,
        required=1,
        aim=5,
    )


def threads(process):
    work = "`kernels.glasso_path`, 20 penalties down to a fifth, p = 2,000"
    if wanted(work):
        S, penalties = path_input(sparse_graph(2000, np.random.default_rng(0)), 0.2)
        yield two_jobs(work, lambda n: nf.kernels.glasso_path(S, penalties, n_jobs=n)[-1].precision)
    data = process.simulate(n_subjects=30, rng=0)
    model = nf.LongitudinalGlasso(penalty="cv")
    yield two_jobs("Longitudinal glasso, 10 folds", lambda n: model.fit(data, 0, n).path["cv"])


def solver_limit_row():
    work = "Graphical lasso, 20 penalties, p = 500"
    if not wanted(work):
        return None
    S, penalties = path_input(sparse_graph(500, np.random.default_rng(0)))
    path = nf.kernels.glasso_path(S, penalties, True)
    return near_limit(
        work,
        lambda: nf.kernels.glasso_path(S, penalties, True),
        flops=sum(4 * 500 * each.n_edges * each.sweeps + 2 * 500**3 / 3 for each in path),
        counted="4p operations for an edge in each sweep, and two Cholesky factors a penalty",
    )


def series_limit_rows():
    # Imported here, since an earlier release must be able to load this module.
    from netfield.kernels.precision.series import PseudoObservations, SerialLaw
    from netfield.kernels.precision.whitening import SampleSchedule

    n, p, rng = 5000, 1500, np.random.default_rng(0)
    values, rates = rng.normal(size=(n, p)), np.full((1, n // 10), 0.5)
    schedule = SampleSchedule(np.arange(n) % 10.0, np.arange(0, n + 1, 10), 1)
    series = SerialLaw(schedule, rates[0], np.ones(p), np.zeros(p))
    cells, center = PseudoObservations.of(values, values < 0.3), np.zeros((n, p))
    yield near_limit(
        "Whitening with one filter",
        lambda: schedule.products(values, rates, 0.0, np.ones_like(rates), 1),
        moved=values.nbytes,
        counted="each value read once",
    )
    yield near_limit(
        "Whitening with a filter for each variable",
        lambda: series.products(values[:, :1], values, cells.noise, rates[0]),
        moved=2 * values.nbytes,
        counted="each value and its noise read once",
    )
    yield near_limit(
        "Matching of censored cells",
        lambda: series.match(cells, center, np.ones(p)),
        moved=8 * values.nbytes,
        counted="four arrays read and four written",
    )


def edge_limit_rows():
    from netfield.kernels.precision.sparse import Symmetric, nodewise
    from netfield.kernels.precision.whitening import SampleSchedule

    n, p, degree = 1300, 600, 60
    values = np.random.default_rng(0).normal(size=(n, p))
    source, target = np.nonzero(np.triu(np.tri(p, k=degree // 2), 1))
    network = Symmetric(np.ones(p), source, target, np.full(len(source), 0.01))
    correlation, sizes = np.corrcoef(values.T), np.bincount(network.entries.columns)
    schedule = SampleSchedule(np.arange(n) % 10.0, np.arange(0, n + 1, 10), 1)
    yield near_limit(
        "Regressions of the edge tests",
        lambda: nodewise(correlation, network, n, values),
        flops=n * np.sum(sizes**2),
        counted="a triangular solve for each variable and sample",
    )
    yield near_limit(
        "Scatter of the edge tests",
        lambda: schedule.pair_scatter(values, correlation),
        flops=n * p**2,
        counted="two operations for a pair in each sample",
    )
    yield near_limit(
        "Samples times a sparse precision matrix",
        lambda: values @ network.entries,
        flops=2 * n * sizes.sum(),
        counted="two operations for an entry in each sample",
    )


def tables():
    both = ("huge", "glasso")
    yield path_row("", sparse_graph, 80, (*both, "scikit-learn"), required=5, aim=20)
    yield path_row("", sparse_graph, 500, both, required=15, aim=30)
    names, note = both, ""
    if "1,000" not in options.match:
        names, note = ["huge"], 'glasso takes minutes here; `--match "p = 1,000"` runs it too.'
    yield path_row("", sparse_graph, 1000, names, required=3, aim=10, note=note)
    yield path_row(", a tiny problem", sparse_graph, 10, both)
    yield path_row(", five dense factors", factors, 150, both)
    yield path_row(", down to a nearly complete graph", sparse_graph, 80, both, ratio=0.005)
    process = nf.designs.longitudinal_glasso()
    yield whole_fit(process)
    yield from threads(process)
    yield release_row()
    yield solver_limit_row()
    if not options.serving:
        yield from series_limit_rows()
        yield from edge_limit_rows()
