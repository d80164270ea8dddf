// Python's door to the shared optimizer. The other files make its objectives.
#include "common.hpp"
#include "netfield/optimize/maximize.hpp"

namespace netfield::bindings::optimize_module {
namespace {

using Doubles = Array<double>;

// `function(point, order)` returns the value, and derivatives up to that order at least.
Objective from_python(py::function function, Index size) {
  return {size, [function, size](const double* point, Derivatives out, const Poll&) {
            py::gil_scoped_acquire gil;
            const py::tuple found = function(Doubles(size, point), !!out.gradient + !!out.hessian);
            const auto copy = [&](int part, std::initializer_list<Index> shape, double* to) {
              const auto array = found[part].cast<Doubles>();
              require_shape(array, shape, "a derivative");
              std::ranges::copy(view(array), to);
            };
            if (out.gradient) copy(1, {size}, out.gradient);
            if (out.hessian) copy(2, {size, size}, out.hessian);
            return found[0].cast<double>();
          }};
}

// A derivative beyond the order is empty.
py::tuple evaluate(const Objective& objective, const Doubles& point, int order) {
  const Index size = objective.size, side = size * (order > 1);
  require_shape(point, {size}, "point");
  Doubles gradient(size * (order > 0)), hessian({side, side});
  const Derivatives out{order > 0 ? gradient.mutable_data() : nullptr,
                        order > 1 ? hessian.mutable_data() : nullptr};
  double value = 0.0;
  {
    py::gil_scoped_release released;
    value = objective.at(point.data(), out, python_poll());
  }
  return py::make_tuple(value, gradient, hessian);
}

Objective total(std::vector<Objective> parts) {
  require(!parts.empty(), "there must be a part");
  for (const Objective& part : parts) require(part.size == parts[0].size, "the parts differ");
  return sum_of(std::move(parts));
}

Objective scaled(const Objective& whole, const Doubles& scale) {
  require(scale.size() <= whole.size, "there are too many scales");
  return leading(whole, to_vector(scale));
}

// `known` holds a point, a value and a Hessian for each.
py::tuple maximize(const Objective& objective, const Doubles& start, double tolerance,
                   double radius, int max_evaluations, double least_radius,
                   const std::vector<std::tuple<Doubles, double, Doubles>>& known) {
  const Index size = objective.size;
  require(size <= 46'000, "there may be 46,000 parameters");
  require_shape(start, {size}, "start");
  std::vector<Maximum> peaks;
  for (const auto& [point, value, hessian] : known) {
    require(point.size() == size && hessian.size() == size * size, "a maximum has another size");
    peaks.push_back({to_vector(point), value, to_vector(hessian)});
  }
  const Poll poll = python_poll();
  Climb climb(objective, scipy_blas(), scipy_routine<Dsyev>("dsyev"), poll);
  Maximum end;
  {
    py::gil_scoped_release released;
    end = climb.from(start.data(), {tolerance, radius, max_evaluations, least_radius}, peaks);
  }
  return py::make_tuple(end.known, to_array(end.point), end.value,
                        Doubles({size, size}, end.hessian.data()), end.converged, end.evaluations);
}

}  // namespace

void define(py::module_ module) {
  py::class_<Objective>(module, "Objective")
      .def(py::init(&from_python))
      .def_readonly("size", &Objective::size)
      .def("__call__", &evaluate, py::arg("point"), py::arg("order") = 2)
      .def("leading", &scaled);
  module.def("sum_of", &total);
  module.def("maximize", &maximize);
}

}  // namespace netfield::bindings::optimize_module
