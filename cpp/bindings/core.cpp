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

PYBIND11_MODULE(_core, module) {
  autologistic_module::define(module.def_submodule("autologistic"));
  cells_module::define(module.def_submodule("cells"));
  glasso_module::define(module.def_submodule("glasso"));
  hidden_markov_module::define(module.def_submodule("hidden_markov"));
  histories_module::define(module.def_submodule("histories"));
  lasso_module::define(module.def_submodule("lasso"));
  latent_module::define(module.def_submodule("latent"));
  lattice_module::define(module.def_submodule("lattice"));
  module.def("instruction_set", [] {
    constexpr const char* names[] = {"baseline", "avx2", "avx512"};
    return names[static_cast<int>(active_isa())];
  });
}

}  // namespace netfield::bindings
