import numpy as np

cimport netfield.cython_kernels as nf
from libc.stdint cimport int32_t, uint8_t


def precision(const double[:, ::1] covariance, double penalty):
    cdef const nf.Blas* blas = nf.scipy_blas()
    cdef double[:, ::1] out = np.empty_like(covariance)
    with nogil:
        nf.glasso(covariance.shape[0], &covariance[0, 0], penalty, blas, &out[0, 0])
    return np.asarray(out)


def lasso(const double[:, ::1] X, const double[::1] y, const double[::1] factor, double penalty):
    cdef double[::1] coef = np.empty(X.shape[1])
    with nogil:
        nf.lasso_path(X.shape[0], X.shape[1], &X[0, 0], &y[0], &factor[0], NULL, 1, &penalty, &coef[0])
    return np.asarray(coef)


def law(const double[::1] field, const double[:, ::1] coupling):
    cdef double[::1] out = np.empty(1 << min(len(field), 20))
    with nogil:
        nf.enumerate_states(field.shape[0], &field[0], &coupling[0, 0], &out[0])
    return np.asarray(out)


def decode(const double[:, ::1] observed, const double[:, ::1] hazard):
    cdef uint8_t[:, ::1] out = np.empty_like(observed, dtype=np.uint8)
    with nogil:
        nf.viterbi(out.shape[0], out.shape[1], &observed[0, 0], &hazard[0, 0], 0.1, 0.2, &out[0, 0])
    return np.asarray(out)


def draws(const double[::1] field, const int32_t[::1] indptr, const int32_t[::1] indices, double coupling):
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
