// Python's door to enumeration, the autologistic network's transitions and the stacked design.
#include "common.hpp"
#include "netfield/api/onsets.hpp"
#include "netfield/onsets/transition.hpp"

namespace netfield::bindings::autologistic_module {
namespace {

using Doubles = Array<double>;
using Bytes = Array<std::uint8_t>;

int checked_sites(const Doubles& field, const Doubles& coupling) {
  require_shape(field, {any_length}, "field");
  require_shape(coupling, {field.size(), field.size()}, "coupling");
  require(field.size() <= max_enumerated_sites, "too many sites to enumerate");
  return static_cast<int>(field.size());
}

Doubles enumerate_states(Doubles field, Doubles coupling) {
  const int sites = checked_sites(field, coupling);
  Doubles out(Index{1} << sites);
  py::gil_scoped_release released;
  api::enumerate_states(sites, field.data(), coupling.data(), out.mutable_data(), python_poll());
  return out;
}

py::tuple marginals(Doubles field, Doubles coupling) {
  const int sites = checked_sites(field, coupling);
  Doubles out(sites);
  EnumeratedLaw law;
  {
    py::gil_scoped_release released;
    law.reset(sites, field.data(), coupling.data(), python_poll());
    law.marginals(out.mutable_data());
  }
  return py::make_tuple(out, law.log_normalizer());
}

// `matrices` stacks eta0, eta1 and the coupling.
NetworkEffects effects_of(const Doubles& matrices, Index sites) {
  require_shape(matrices, {3, sites, sites}, "effects");
  const double* first = matrices.data();
  return {static_cast<int>(sites), first, first + sites * sites, first + 2 * sites * sites};
}

py::tuple active_field(Doubles matrices, Bytes previous, Doubles base) {
  require_shape(base, {previous.size()}, "base");
  ActiveField active;
  active.reset(effects_of(matrices, previous.size()), previous.data(), base.data());
  return py::make_tuple(to_array(active.field),
                        Doubles({active.size(), active.size()}, active.coupling.data()));
}

NetworkEffects checked_step(const Doubles& matrices, const Bytes& previous, const Doubles& base,
                            int most_exact) {
  require_shape(previous, {any_length, any_length}, "previous");
  require_shape(base, {previous.shape(0), previous.shape(1)}, "base");
  require(most_exact <= max_enumerated_sites, "too many sites to enumerate");
  return effects_of(matrices, previous.shape(1));
}

py::tuple draw(Doubles matrices, Bytes previous, Doubles base, Index repeats, int most_exact,
               int sweeps, std::uint64_t key) {
  const NetworkEffects effects = checked_step(matrices, previous, base, most_exact);
  require(repeats > 0, "no draws");
  Bytes drawn({base.shape(0), repeats, base.shape(1)});
  DrawCounts counts;
  {
    py::gil_scoped_release released;
    counts = draw_transitions(effects, base.shape(0), base.data(), previous.data(), repeats,
                              drawn.mutable_data(), most_exact, sweeps, RandomStream(key),
                              python_poll());
  }
  return py::make_tuple(drawn, counts.approximate, counts.unmixed);
}

py::tuple step_risk(Doubles matrices, Bytes previous, Doubles base, int most_exact) {
  const NetworkEffects effects = checked_step(matrices, previous, base, most_exact);
  Doubles risk({base.shape(0), base.shape(1)});
  Index approximate = 0;
  {
    py::gil_scoped_release released;
    approximate = step_marginals(effects, base.shape(0), base.data(), previous.data(), most_exact,
                                 risk.mutable_data(), python_poll());
  }
  return py::make_tuple(risk, approximate);
}

Doubles forecast(Doubles matrices, Bytes origins, Doubles base) {
  require_shape(origins, {any_length, any_length}, "origins");
  require_shape(base, {origins.shape(0), any_length, origins.shape(1)}, "base");
  const Index rows = base.shape(0), steps = base.shape(1), sites = base.shape(2);
  const NetworkEffects effects = effects_of(matrices, sites);
  require(steps > 0, "no steps");
  Doubles risk({rows, steps, sites});
  py::gil_scoped_release released;
  const Poll poll = python_poll();
  for (Index row = 0; row < rows; ++row) {
    const std::uint8_t* origin = origins.data() + row * sites;
    require(std::count(origin, origin + sites, 0) <= max_enumerated_sites, "too many sites");
    exact_forecast(effects, origin, steps, base.data() + row * steps * sites,
                   risk.mutable_data() + row * steps * sites, poll);
  }
  return risk;
}

py::tuple stack(Bytes previous, Bytes current, Doubles centering, bool directed) {
  require_shape(previous, {centering.size(), any_length}, "previous");
  require_shape(current, {previous.shape(0), previous.shape(1)}, "current");
  const api::Transitions data{previous.shape(0), previous.shape(1), previous.data(),
                              current.data(),    centering.data(),  directed};
  const api::DesignSize size = api::design_size(data);
  Array<std::int32_t> indptr(size.rows + 1), indices(size.entries);
  Doubles values(size.entries), outcome(size.rows);
  {
    py::gil_scoped_release released;
    api::stack_design(data, indptr.mutable_data(), indices.mutable_data(), values.mutable_data(),
                      outcome.mutable_data(), python_poll());
  }
  return py::make_tuple(values, indices, indptr, outcome, size.columns);
}

}  // namespace

void define(py::module_ module) {
  module.attr("max_enumerated_sites") = max_enumerated_sites;
  module.def("enumerate_states", enumerate_states);
  module.def("marginals", marginals);
  module.def("active_field", active_field);
  module.def("draw", draw);
  module.def("step_risk", step_risk);
  module.def("forecast", forecast);
  module.def("stack", stack);
}

}  // namespace netfield::bindings::autologistic_module
