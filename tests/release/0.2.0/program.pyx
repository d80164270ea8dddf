# Calls all of netfield.cython_kernels as release 0.2.0 declared it.
cimport netfield.cython_kernels as nf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t


cdef double call_everything(
    ptrdiff_t n, const double* x, const int32_t* graph, double* out, uint8_t* states
):
    cdef const nf.Blas* blas = nf.scipy_blas()
    cdef nf.FieldSampler* sampler = new nf.FieldSampler(n, graph, graph)
    cdef bint met, converged
    cdef double gap
    with nogil:
        nf.enumerate_states(n=2, field=x, coupling=x, out=out)
        nf.viterbi(chains=n, length=n, observed=x, hazard=x, false_positive=0.1,
                   false_negative=0.1, states=states)
        converged = nf.lasso_path(rows=n, columns=2, X=x, y=x, factor=x, lower=NULL, n_penalties=n,
                                  penalties=x, coef=out)
        gap = nf.glasso(size=n, covariance=x, penalty=0.1, blas=blas, precision=out)
        sampler.gibbs(x, 0.5, n, 0, states)
        met = sampler.perfect_sample(x, 0.5, n, 0, states)
    del sampler
    return gap if met and converged else 0
