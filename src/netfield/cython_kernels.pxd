# The kernels for Cython, without the GIL: cimport netfield.cython_kernels
# netfield/api.hpp describes each. Compile as C++20, with netfield.get_include() on the include path.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t, uint64_t


cdef extern from "netfield/api.hpp" namespace "netfield":
    cdef struct Blas:
        pass


cdef extern from "netfield/api.hpp" namespace "netfield::api" nogil:
    void enumerate_states(int n, const double* field, const double* coupling, double* out) except +
    void viterbi(ptrdiff_t chains, ptrdiff_t length, const double* observed, const double* hazard,
                 double false_positive, double false_negative, uint8_t* states) except +
    bint lasso_path(ptrdiff_t rows, int columns, const double* X, const double* y,
                    const double* factor, const double* lower, ptrdiff_t n_penalties,
                    const double* penalties, double* coef) except +
    double glasso(ptrdiff_t size, const double* covariance, double penalty, const Blas* blas,
                  double* precision) except +

    cdef cppclass FieldSampler:
        FieldSampler(ptrdiff_t sites, const int32_t* indptr, const int32_t* indices) except +
        void gibbs(const double* field, double coupling, ptrdiff_t sweeps, uint64_t seed,
                   uint8_t* state) except +
        bint perfect_sample(const double* field, double coupling, ptrdiff_t max_sweeps,
                            uint64_t seed, uint8_t* state) except +


# SciPy's BLAS and LAPACK. Call it with the GIL; the pointer stays valid.
cdef inline const Blas* scipy_blas() except NULL:
    table = __import__("netfield.kernels._blas", fromlist=["table"]).table
    return <const Blas*>PyCapsule_GetPointer(table, NULL)
