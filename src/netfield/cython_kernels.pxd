# The kernels for Cython, without the GIL: cimport netfield.cython_kernels
# The headers in netfield/api describe each. Compile as C++20, with netfield.get_include() on the
# include path. An options object has its defaults as soon as it is declared.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint64_t
from libcpp cimport bool as cpp_bool
from libcpp.vector cimport vector


cdef extern from "netfield/api.hpp" namespace "netfield" nogil:
    cdef struct Blas:
        pass

    cdef cppclass Poll:
        pass


cdef extern from "netfield/api.hpp" namespace "netfield::api" nogil:
    cdef cppclass Matrix:
        ptrdiff_t rows, columns
        const double* values
        const int32_t* indptr
        const int32_t* indices

    cdef cppclass LassoOptions:
        const double* penalties
        ptrdiff_t n_penalties
        const double* weights
        const double* penalty_factor
        const double* lower
        const double* start
        double start_intercept, tolerance
        Poll poll

    cdef cppclass LassoPath:
        vector[double] penalties, intercept, coef
        vector[uint8_t] converged

    LassoPath solve_lasso(const Matrix& X, const double* y, const LassoOptions& options) except +
    bint lasso_path(ptrdiff_t rows, int columns, const double* X, const double* y,
                    const double* factor, const double* lower, ptrdiff_t n_penalties,
                    const double* penalties, double* coef) except +

    cdef cppclass GlassoOptions:
        const double* weights
        const uint8_t* zeros
        cpp_bool penalize_diagonal
        double tolerance
        int max_sweeps
        ptrdiff_t largest_all_double, largest_lapack_call
        Poll poll

    cdef cppclass GlassoSolution:
        vector[double] diagonal, values
        vector[int32_t] source, target
        double log_det, gap
        int sweeps
        cpp_bool converged

    vector[GlassoSolution] glasso_path(ptrdiff_t size, const double* covariance,
                                       ptrdiff_t n_penalties, const double* penalties,
                                       const Blas* blas, const GlassoOptions& options) except +
    GlassoSolution solve_glasso(ptrdiff_t size, const double* covariance, double penalty,
                                const Blas* blas, const GlassoOptions& options,
                                const double* start) except +
    double glasso(ptrdiff_t size, const double* covariance, double penalty, const Blas* blas,
                  double* precision) except +
    void write_precision(const GlassoSolution& solution, double* precision)

    void enumerate_states(int n, const double* field, const double* coupling, double* out) except +
    # It has a name of its own, since Cython takes no keywords for an overloaded function.
    void enumerate_with_poll "netfield::api::enumerate_states"(
        int n, const double* field, const double* coupling, double* out, const Poll& poll) except +

    cdef cppclass NoisyChains:
        ptrdiff_t chains, length
        const double* observed
        const double* hazard
        const double* false_positive
        const double* false_negative

    ptrdiff_t decode(const NoisyChains& data, uint8_t* states) except +
    ptrdiff_t decode(const NoisyChains& data, uint8_t* states, const Poll& poll) except +
    void viterbi(ptrdiff_t chains, ptrdiff_t length, const double* observed, const double* hazard,
                 double false_positive, double false_negative, uint8_t* states) except +

    cdef cppclass Transitions:
        ptrdiff_t count, sites
        const uint8_t* previous
        const uint8_t* current
        const double* centering
        cpp_bool directed

    cdef cppclass DesignSize:
        ptrdiff_t rows, columns, entries

    DesignSize design_size(const Transitions& data) except +
    void stack_design(const Transitions& data, int32_t* indptr, int32_t* indices, double* values,
                      double* y) except +
    void stack_design(const Transitions& data, int32_t* indptr, int32_t* indices, double* values,
                      double* y, const Poll& poll) except +

    cdef cppclass PanelData:
        ptrdiff_t subjects, sites, n_covariates, n_first
        const int64_t* starts
        const int8_t* observed
        const double* exposure
        const double* covariates
        const double* first
        const uint8_t* died

    cdef cppclass PanelOptions:
        cpp_bool continuous, recovery, with_scores, with_smoothed
        Poll poll

    cdef cppclass PanelLikelihood:
        vector[double] log_likelihood, scores, smoothed

    ptrdiff_t coefficient_count(const PanelData& data)
    PanelLikelihood panel_likelihood(const PanelData& data, const double* coefficients,
                                     const PanelOptions& options) except +

    cdef cppclass DrawOptions:
        uint64_t key
        Poll poll

    cdef cppclass FieldSampler:
        FieldSampler(ptrdiff_t sites, const int32_t* indptr, const int32_t* indices) except +
        FieldSampler(ptrdiff_t sites, const int32_t* indptr, const int32_t* indices,
                     const Poll& poll) except +
        void sweep(const double* field, double coupling, ptrdiff_t sweeps, uint8_t* state,
                   const DrawOptions& options) except +
        void gibbs(const double* field, double coupling, ptrdiff_t sweeps, uint64_t seed,
                   uint8_t* state) except +
        bint draw(const double* field, double coupling, ptrdiff_t max_sweeps, uint8_t* state,
                  const DrawOptions& options) except +
        bint perfect_sample(const double* field, double coupling, ptrdiff_t max_sweeps,
                            uint64_t seed, uint8_t* state) except +

    cdef cppclass GibbsChain:
        GibbsChain(const FieldSampler& graph, const uint8_t* state,
                   const DrawOptions& options) except +
        void run(const double* field, double coupling, ptrdiff_t sweeps) except +
        ptrdiff_t sites()
        void state(uint8_t* out)

    cdef cppclass BlockGraph:
        vector[int32_t] starts, neighbors

    BlockGraph block_model(ptrdiff_t blocks, const int32_t* sizes, const double* probability,
                           const DrawOptions& options) except +


# A poll that answers Ctrl-C: the kernel raises what Python's signal handler raised.
cdef extern from * nogil:
    """
    #include <chrono>

    #include "netfield/api.hpp"

    inline netfield::Poll netfield_python_signals() {
      using Clock = std::chrono::steady_clock;
      return [last = Clock::now()]() mutable {
        if (Clock::now() - last < std::chrono::milliseconds(100)) return;
        const PyGILState_STATE held = PyGILState_Ensure();
        const bool has_raised = PyErr_CheckSignals() != 0;
        PyGILState_Release(held);
        if (has_raised) throw std::exception();  // Cython lets the pending error through
        last = Clock::now();
      };
    }
    """
    Poll python_signals "netfield_python_signals"()


# SciPy's BLAS and LAPACK. Call it with the GIL; the pointer stays valid.
cdef inline const Blas* scipy_blas() except NULL:
    table = __import__("netfield.kernels._blas", fromlist=["table"]).table
    return <const Blas*>PyCapsule_GetPointer(table, NULL)
