// The extension module. Each other file here defines one of its submodules.
#include "common.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/core/trust_region.hpp"

namespace netfield::bindings {

namespace autologistic_module {
void define(py::module_ module);
}
namespace cells_module {
void define(py::module_ module);
}
namespace exact_module {
void define(py::module_ module);
}
namespace glasso_module {
void define(py::module_ module);
}
namespace hidden_markov_module {
void define(py::module_ module);
}
namespace histories_module {
void define(py::module_ module);
}
namespace lasso_module {
void define(py::module_ module);
}
namespace latent_module {
void define(py::module_ module);
}
namespace lattice_module {
void define(py::module_ module);
}

template <class Routine>
static Routine scipy_routine(const char* name) {
  const py::capsule routine = py::module_::import("netfield.kernels._blas").attr(name);
  return reinterpret_cast<Routine>(routine.get_pointer());
}

// Returns rows times the inverse of a lower triangular factor's transpose. It may overwrite `rows`.
// SciPy's own wrapper would hold the GIL.
static Array<double> divide_rows(Array<double> rows, Array<double> factor) {
  require_shape(rows, {any_length, any_length}, "rows");
  require_shape(factor, {rows.shape(1), rows.shape(1)}, "factor");
  require(rows.size() > 0 && rows.size() < INT32_MAX, "rows is empty or too large");
  using Dtrsm = void (*)(const char*, const char*, const char*, const char*, int*, int*, double*,
                         const double*, int*, double*, int*);
  const auto dtrsm = scipy_routine<Dtrsm>("dtrsm");
  int size = static_cast<int>(rows.shape(1)), count = static_cast<int>(rows.shape(0));
  double one = 1.0, *cells = rows.mutable_data();
  {
    py::gil_scoped_release released;
    dtrsm("L", "U", "T", "N", &size, &count, &one, factor.data(), &size, cells, &size);
  }
  return rows;
}

// Returns the step, its length and gain, and whether it is Newton's.
static py::tuple step_within(const Array<double>& gradient, const Array<double>& hessian,
                             double reach, double radius, double singular) {
  const Index size = gradient.size();
  require(0 < size && size <= 46'000, "there must be 1 to 46,000 parameters");
  require_shape(hessian, {size, size}, "hessian");
  const Blas& blas = scipy_blas();
  const auto dsyev = scipy_routine<Dsyev>("dsyev");
  Array<double> step(size);
  const TrustStep taken = trust_step(blas, dsyev, static_cast<int>(size), gradient.data(),
                                     hessian.data(), reach, radius, singular, step.mutable_data());
  return py::make_tuple(step, taken.length, taken.gain, taken.is_newton);
}

// The kernels hold no global state, and already run without the lock.
PYBIND11_MODULE(_core, module, py::mod_gil_not_used()) {
  autologistic_module::define(module.def_submodule("autologistic"));
  cells_module::define(module.def_submodule("cells"));
  exact_module::define(module.def_submodule("exact"));
  glasso_module::define(module.def_submodule("glasso"));
  hidden_markov_module::define(module.def_submodule("hidden_markov"));
  histories_module::define(module.def_submodule("histories"));
  lasso_module::define(module.def_submodule("lasso"));
  latent_module::define(module.def_submodule("latent"));
  lattice_module::define(module.def_submodule("lattice"));
  module.def("divide_rows", &divide_rows);
  module.def("trust_step", &step_within);
  module.def("instruction_set", [] {
    constexpr const char* names[] = {"baseline", "avx2", "avx512"};
    return names[static_cast<int>(active_isa())];
  });
}

}  // namespace netfield::bindings
