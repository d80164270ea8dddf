// The input of the graphical lasso, rescaled and reordered once for a whole path.
//
// Variables i and j can be joined only through a chain of pairs with |S_ij| > penalty * weight_ij
// (Witten, Friedman and Simon 2011; Mazumder and Hastie 2012). In the order in which Prim's
// algorithm visits the variables, each such component is a run of neighbors, at every penalty.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/glasso/square_matrix.hpp"

namespace netfield {

// `covariance` and `weights` are symmetric, size by size. An infinite weight forces a zero.
struct GlassoInput {
  const double *covariance, *weights;
  Index size;
  double least_penalty;
};

class OrderedInput {
 public:
  Index size;
  std::vector<Index> order;   // the caller's index of each variable
  std::vector<double> link;   // a variable starts a component when the penalty is at least this
  std::vector<double> scale;  // what each variable is multiplied by

  OrderedInput(GlassoInput input, const Poll& poll)
      : size(input.size), order(size), link(size, 0.0), scale(size), input_(input) {
    std::iota(order.begin(), order.end(), Index{0});
    std::vector<double> strongest(size, 0.0);  // each variable's tie to those visited
    for (Index next = 1; next < size; ++next) {
      if (next % 64 == 0) poll();
      const Index row = order[next - 1] * size;
      vectorized([input, row, tie = strongest.data()] {
#pragma omp simd
        for (Index k = 0; k < input.size; ++k) {
          // A weight of 0 with a covariance of 0 gives NaN, which the comparison passes over.
          const double own = std::abs(input.covariance[row + k]) / input.weights[row + k];
          tie[k] = own > tie[k] ? own : tie[k];
        }
      });
      const auto tie_of = [&](Index variable) { return strongest[variable]; };
      std::swap(order[next],
                *std::ranges::max_element(order.begin() + next, order.end(), {}, tie_of));
      link[next] = strongest[order[next]];
    }
    rescale();
  }

  // Takes other matrices of the same size. They keep this order, and so are one component.
  void renew(GlassoInput input) {
    input_ = input;
    std::ranges::fill(link, std::numeric_limits<double>::infinity());
    rescale();
  }

  // Writes the rescaled covariance, and the rescaled weights times `unit`.
  template <class Real>
  void fill(SquareMatrix<Real>& sample, SquareMatrix<Real>& weight, double unit,
            const Poll& poll) const {
    for (Index i = 0; i < size; ++i) {
      if (i % 64 == 63) poll();
      const double* covariance = input_.covariance + order[i] * size;
      const double* weights = input_.weights + order[i] * size;
      for (Index j = 0; j < size; ++j) {
        const double factor = scale[i] * scale[j];
        sample[i][j] = static_cast<Real>(covariance[order[j]] * factor);
        weight[i][j] = static_cast<Real>(weights[order[j]] * factor * unit);
      }
    }
  }

 private:
  void rescale() {
    for (Index i = 0; i < size; ++i) {
      const Index at = order[i] * (size + 1);
      const double variance = input_.covariance[at] + input_.least_penalty * input_.weights[at];
      if (!(variance > 0.0 && std::isfinite(variance))) {
        throw std::domain_error("each variance, with its penalty, must be positive and finite");
      }
      scale[i] = 1.0 / std::sqrt(variance);
    }
  }

  GlassoInput input_;  // whose arrays must outlive this
};

}  // namespace netfield
