// The methods that Python's LogisticLoss calls, for any problem that the lasso can solve.
//
// A problem offers size(), and with_loss(use), which calls `use` on a fresh loss.
#pragma once

#include <memory>

#include "common.hpp"
#include "netfield/lasso/lasso.hpp"

namespace netfield::bindings {

// Returns a function that solves for some penalties, and goes on from there at its next call.
template <class Problem>
py::cpp_function walk(py::object self, Array<double> factor, Array<double> lower,
                      Array<double> start, double tolerance) {
  const Problem& problem = self.cast<const Problem&>();
  const Index size = problem.size();
  require_shape(factor, {size}, "factor");
  require_shape(lower, {size}, "lower");
  require_shape(start, {size}, "start");
  std::function<bool(double, double*)> solve;
  {
    py::gil_scoped_release released;
    problem.with_loss([&]<class Loss>(Loss given) {
      const auto loss = std::make_shared<Loss>(std::move(given));
      const auto lasso = std::make_shared<Lasso<Loss>>(*loss, view(factor), view(lower),
                                                       view(start), python_poll());
      solve = [loss, lasso, tolerance](double penalty, double* solution) {
        return lasso->solve(penalty, tolerance, solution);
      };
    });
  }
  const py::tuple viewed = py::make_tuple(self, factor, lower);
  return py::cpp_function([viewed, solve, size](Array<double> penalties) {
    require_shape(penalties, {any_length}, "penalties");
    Array<double> coef({penalties.size(), size});
    Array<bool> converged(penalties.size());
    {
      py::gil_scoped_release released;
      for (Index k = 0; k < penalties.size(); ++k) {
        converged.mutable_data()[k] = solve(penalties.data()[k], coef.mutable_data() + k * size);
      }
    }
    return py::make_tuple(coef, converged);
  });
}

// For `hessian_blocks`: adds each block to a whole matrix.
inline auto adding_to(double* matrix, Index size) {
  return [=](std::span<const int> places, const auto& entry) {
    for (Index a = 0; a < std::ssize(places); ++a) {
      for (Index b = 0; b < std::ssize(places); ++b) {
        matrix[places[a] * size + places[b]] += entry(a, b);
      }
    }
  };
}

template <class Loss>
void write_hessian(Loss& loss, std::span<double> out) {
  const Index size = loss.size();
  std::vector<int> position(size);
  std::iota(position.begin(), position.end(), 0);
  std::ranges::fill(out, 0.0);
  loss.hessian_blocks(position.data(), adding_to(out.data(), size), python_poll());
}

template <class Problem>
py::tuple derivatives(const Problem& problem, Array<double> coef, bool with_hessian) {
  const Index size = problem.size(), side = with_hessian ? size : 0;
  require_shape(coef, {size}, "coef");
  Array<double> gradient(size), hessian({side, side});
  double value = 0.0;
  {
    py::gil_scoped_release released;
    problem.with_loss([&](auto loss) {
      value = loss.evaluate(coef.data(), gradient.mutable_data());
      if (with_hessian) write_hessian(loss, mutable_view(hessian));
    });
  }
  return py::make_tuple(value, gradient, hessian);
}

template <class Problem>
Array<double> losses(const Problem& problem, Array<double> coef) {
  require_shape(coef, {any_length, problem.size()}, "coef");
  Array<double> out(coef.shape(0));
  py::gil_scoped_release released;
  const Poll poll = python_poll();
  problem.with_loss([&](auto loss) {
    std::vector<double> unread(problem.size());
    for (Index k = 0; k < out.size(); ++k) {
      poll();
      const double* point = coef.data() + k * problem.size();
      if constexpr (requires { loss.accumulate(point, nullptr); }) {
        out.mutable_data()[k] = loss.accumulate(point, nullptr);  // spares the gradient
      } else {
        out.mutable_data()[k] = loss.evaluate(point, unread.data());
      }
    }
  });
  return out;
}

template <class Problem>
py::class_<Problem> lasso_class(py::module_& module, const char* name) {
  return py::class_<Problem>(module, name)
      .def("walk", walk<Problem>)
      .def("derivatives", derivatives<Problem>)
      .def("losses", losses<Problem>);
}

}  // namespace netfield::bindings
