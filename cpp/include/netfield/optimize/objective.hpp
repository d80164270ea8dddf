// A smooth function with its first two derivatives, and the two ways of making one from others.
#pragma once

#include <algorithm>
#include <functional>
#include <utility>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"

namespace netfield {

// Where derivatives are written. Without a Hessian, or without both, an evaluation may cost less.
struct Derivatives {
  double *gradient = nullptr, *hessian = nullptr;
};

struct Objective {
  Index size;
  std::function<double(const double* point, Derivatives out, const Poll& poll)> at;
};

// Room for the derivatives that another place wants, in `size` parameters.
class DerivativeBuffer {
 public:
  DerivativeBuffer(Index size, bool with_gradient, bool with_hessian)
      : gradient(with_gradient * size), hessian(with_hessian * size * size) {}

  Derivatives out() {
    return {gradient.empty() ? nullptr : gradient.data(),
            hessian.empty() ? nullptr : hessian.data()};
  }

  std::vector<double> gradient, hessian;
};

// Adds up at least one part, in order.
inline Objective sum_of(std::vector<Objective> parts) {
  if (parts.size() == 1) return std::move(parts[0]);
  const Index size = parts[0].size;
  return {size,
          [size, parts = std::move(parts)](const double* point, Derivatives out, const Poll& poll) {
            double value = parts[0].at(point, out, poll);
            DerivativeBuffer more(size, out.gradient, out.hessian);
            for (std::size_t k = 1; k < parts.size(); ++k) {
              value += parts[k].at(point, more.out(), poll);
              for (std::size_t j = 0; j < more.gradient.size(); ++j)
                out.gradient[j] += more.gradient[j];
              for (std::size_t j = 0; j < more.hessian.size(); ++j)
                out.hessian[j] += more.hessian[j];
            }
            return value;
          }};
}

// The function of the leading parameters, each in units of its `scale`. The others stay at 0.
inline Objective leading(Objective whole, std::vector<double> scale) {
  const Index size = std::ssize(scale);
  return {size, [size, whole = std::move(whole), scale = std::move(scale)](
                    const double* point, Derivatives out, const Poll& poll) {
            std::vector<double> theta(whole.size);
            for (Index j = 0; j < size; ++j) theta[j] = point[j] * scale[j];
            DerivativeBuffer all(whole.size, out.gradient, out.hessian);
            const double value = whole.at(theta.data(), all.out(), poll);
            for (Index i = 0; out.gradient && i < size; ++i) {
              out.gradient[i] = all.gradient[i] * scale[i];
              for (Index j = 0; out.hessian && j < size; ++j) {
                out.hessian[i * size + j] = all.hessian[i * whole.size + j] * (scale[i] * scale[j]);
              }
            }
            return value;
          }};
}

}  // namespace netfield
