"""Fills the kernels' table of BLAS and LAPACK routines from SciPy, so that nothing is linked."""

from cpython.pycapsule cimport PyCapsule_New
from scipy.linalg cimport cython_blas, cython_lapack


cdef extern from "netfield/core/blas.hpp" namespace "netfield":
    cdef struct Blas:
        void (*dgemm)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*,
                      double*, double*, int*) noexcept nogil
        void (*dpotrf)(char*, int*, double*, int*, int*) noexcept nogil
        void (*dpotri)(char*, int*, double*, int*, int*) noexcept nogil
        void (*dpotrs)(char*, int*, int*, double*, int*, double*, int*, int*) noexcept nogil


cdef Blas routines
routines.dgemm = cython_blas.dgemm
routines.dpotrf = cython_lapack.dpotrf
routines.dpotri = cython_lapack.dpotri
routines.dpotrs = cython_lapack.dpotrs

table = PyCapsule_New(&routines, NULL, NULL)
# Apart, since other projects' programs may fill a table of their own.
dtrsm = PyCapsule_New(<void*>cython_blas.dtrsm, NULL, NULL)
dsyev = PyCapsule_New(<void*>cython_lapack.dsyev, NULL, NULL)
