"""Calls every kernel. The inputs are flat arrays of doubles, by name."""

import numpy as np

cimport netfield.cython_kernels as nf
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint64_t


cdef const double* doubles(const double[::1] array) except NULL:
    return &array[0]


def lasso(given):
    cdef const int32_t[::1] indptr = given["X.indptr"].astype(np.int32)
    cdef const int32_t[::1] indices = given["X.indices"].astype(np.int32)
    cdef const double* y = doubles(given["y"])
    cdef nf.Matrix dense, sparse
    dense.rows, dense.columns = len(given["y"]), len(given["factor"])
    dense.values = doubles(given["X"])
    sparse = dense
    sparse.values, sparse.indptr, sparse.indices = doubles(given["X.data"]), &indptr[0], &indices[0]
    cdef nf.LassoOptions options, defaults
    options.penalties, options.n_penalties = doubles(given["penalties"]), len(given["penalties"])
    options.weights = doubles(given["weights"])
    options.penalty_factor = doubles(given["factor"])
    options.lower = doubles(given["lower"])
    options.tolerance = 1e-14
    options.poll = nf.python_signals()
    cdef nf.LassoPath path
    with nogil:
        path = nf.solve_lasso(sparse, y, options)
    options.n_penalties, options.tolerance = 1, 1.0  # a single step
    options.start, options.start_intercept = path.coef.data(), path.intercept[0]

    cdef double[::1] ones_last = np.empty(dense.columns + 1), no_ones = np.empty(dense.columns)
    factor = np.r_[np.ones(dense.columns), 0.0]
    nf.lasso_path(dense.rows, dense.columns + 1, doubles(given["X1"]), y, doubles(factor), NULL, 1,
                  options.penalties, &ones_last[0])
    nf.lasso_path(dense.rows, dense.columns, dense.values, y, options.penalty_factor, NULL, 1,
                  options.penalties, &no_ones[0])
    return {
        "lasso.coef": path.coef,
        "lasso.intercept": path.intercept,
        "lasso.converged": path.converged,
        "lasso.grid": nf.solve_lasso(dense, y, defaults).penalties,
        "lasso.step": nf.solve_lasso(dense, y, options).coef,
        "lasso.ones_last": ones_last,
        "lasso.no_ones": no_ones,
    }


def glasso(given):
    cdef const nf.Blas* blas = nf.scipy_blas()
    cdef const double* S = doubles(given["S"])
    cdef const double* penalties = doubles(given["penalties"])
    cdef const uint8_t[::1] zeros = given["zeros"].astype(np.uint8)
    cdef Py_ssize_t size = len(given["factor"]), n_penalties = len(given["penalties"])
    cdef double[::1] first = np.empty(size * size), plain = np.empty(size * size)
    cdef nf.GlassoOptions options
    options.weights, options.zeros = doubles(given["pair_weights"]), &zeros[0]
    options.penalize_diagonal = True
    cdef nf.GlassoSolution warm
    with nogil:
        nf.write_precision(nf.glasso_path(size, S, n_penalties, penalties, blas, options)[0], &first[0])
        warm = nf.solve_glasso(size, S, penalties[0], blas, options, &first[0])
        nf.glasso(size, S, 0.3, blas, &plain[0])
    return {"glasso.path": first, "glasso.warm": [warm.sweeps, warm.log_det], "glasso.plain": plain}


def law(const double[::1] field, const double[::1] coupling):
    cdef double[::1] out = np.empty(1 << min(len(field), 20))
    with nogil:
        nf.enumerate_with_poll(field.shape[0], &field[0], &coupling[0], &out[0], nf.python_signals())
    return out


def onsets(given):
    cdef nf.NoisyChains noisy
    noisy.chains = len(given["errors"])
    noisy.length = len(given["observed"]) // noisy.chains
    noisy.observed, noisy.hazard = doubles(given["observed"]), doubles(given["hazard"])
    noisy.false_positive = noisy.false_negative = doubles(given["errors"])
    cdef uint8_t[:, ::1] paths = np.empty((2, len(given["observed"])), np.uint8)

    cdef const uint8_t[::1] previous = given["previous"].astype(np.uint8)
    cdef const uint8_t[::1] current = given["current"].astype(np.uint8)
    cdef nf.Transitions moves
    moves.count = len(given["centering"])
    moves.sites = len(previous) // moves.count
    moves.previous, moves.current = &previous[0], &current[0]
    moves.centering, moves.directed = doubles(given["centering"]), True
    cdef nf.DesignSize size = nf.design_size(moves)
    cdef int32_t[::1] indptr = np.empty(size.rows + 1, np.int32)
    cdef int32_t[::1] indices = np.empty(size.entries, np.int32)
    cdef double[::1] values = np.empty(size.entries), y = np.empty(size.rows)
    with nogil:
        nf.decode(noisy, &paths[0, 0])
        nf.viterbi(noisy.chains, noisy.length, noisy.observed, noisy.hazard, 0.1, 0.2, &paths[1, 0])
        nf.stack_design(moves, &indptr[0], &indices[0], &values[0], &y[0])
    return {
        "law": law(given["site_field"], given["coupling"]),
        "paths": paths[0],
        "paths.shared": paths[1],
        "design.indptr": indptr,
        "design.indices": indices,
        "design.data": values,
        "design.y": y,
    }


def panel(given):
    cdef const int64_t[::1] starts = given["starts"].astype(np.int64)
    cdef const int8_t[::1] records = given["records"].astype(np.int8)
    cdef const uint8_t[::1] died = given["died"].astype(np.uint8)
    cdef nf.PanelData data
    data.subjects, data.sites, data.n_covariates, data.n_first = len(died), 2, 2, 1
    data.starts, data.observed, data.died = &starts[0], &records[0], &died[0]
    data.exposure = doubles(given["exposure"])
    data.covariates, data.first = doubles(given["covariates"]), doubles(given["first"])
    assert nf.coefficient_count(data) == len(given["cells"])
    cdef nf.PanelOptions options
    options.recovery = options.with_scores = options.with_smoothed = True
    cdef nf.PanelLikelihood found = nf.panel_likelihood(data, doubles(given["cells"]), options)
    return {
        "panel.value": found.log_likelihood,
        "panel.scores": found.scores,
        "panel.last": list(found.smoothed)[-4:],
    }


def draws(given, uint64_t key, Py_ssize_t sweeps=2):
    cdef const int32_t[::1] sizes = given["sizes"].astype(np.int32)
    cdef const double[::1] field = given["field"]
    cdef uint8_t[:, ::1] states = np.zeros((3, len(field)), np.uint8)
    cdef nf.DrawOptions options
    options.key, options.poll = key, nf.python_signals()
    cdef nf.BlockGraph graph = nf.block_model(2, &sizes[0], doubles(given["chances"]), options)
    cdef nf.FieldSampler* sampler = new nf.FieldSampler(
        field.shape[0], graph.starts.data(), graph.neighbors.data()
    )
    cdef nf.GibbsChain* chain = NULL
    try:
        with nogil:
            sampler.sweep(&field[0], 0.3, 5, &states[0, 0], options)
            sampler.draw(&field[0], -0.3, 1000, &states[1, 0], options)
            chain = new nf.GibbsChain(sampler[0], &states[1, 0], options)
            chain.run(&field[0], 0.3, 1)
            chain.run(&field[0], 0.1, sweeps)
            chain.state(&states[2, 0])
    finally:
        del chain, sampler
    return {"graph": graph.neighbors, "gibbs": states[0], "perfect": states[1], "chain": states[2]}


def seeded_draws(const double[::1] field, const int32_t[::1] indptr, const int32_t[::1] indices, double coupling):
    cdef uint8_t[:, ::1] out = np.empty((4000, len(field)), dtype=np.uint8)
    cdef nf.FieldSampler* sampler = new nf.FieldSampler(field.shape[0], &indptr[0], &indices[0])
    cdef int i
    try:
        with nogil:
            for i in range(out.shape[0]):
                sampler.perfect_sample(&field[0], coupling, 4096, 2 * i, &out[i, 0])
                sampler.gibbs(&field[0], coupling, 1, 2 * i + 1, &out[i, 0])
    finally:
        del sampler
    return np.asarray(out)
