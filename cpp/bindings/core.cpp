// The extension module. Each other file here defines one of its submodules.
#include "common.hpp"
#include "netfield/core/simd.hpp"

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
namespace optimize_module {
void define(py::module_ module);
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

// The kernels hold no global state, and already run without the lock.
PYBIND11_MODULE(_core, module, py::mod_gil_not_used()) {
  optimize_module::define(module.def_submodule("optimize"));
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
  module.def("instruction_set", [] {
    constexpr const char* names[] = {"baseline", "avx2", "avx512"};
    return names[static_cast<int>(active_isa())];
  });
}

}  // namespace netfield::bindings
