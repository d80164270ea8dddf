// A loss that is its own second-order expansion, for the lasso.
#pragma once

#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"

namespace netfield {

// value + slope' d + d' hessian d / 2, where d = coef - center. The arrays must outlive it.
struct QuadraticLoss {
  Index n_parameters;
  const double* center;
  double value;
  const double *slope, *hessian;

  Index size() const { return n_parameters; }

  double evaluate(const double* coef, double* gradient) const {
    double total = value;
    for (Index p = 0; p < size(); ++p) {
      double bend = 0.0;
#pragma omp simd reduction(+ : bend)
      for (Index q = 0; q < size(); ++q) bend += hessian[p * size() + q] * (coef[q] - center[q]);
      gradient[p] = slope[p] + bend;
      total += (slope[p] + bend / 2) * (coef[p] - center[p]);
    }
    return total;
  }

  // The Hessian is one block. Parameter p has the place position[p], unless that is negative.
  template <class Use>
  void hessian_blocks(const int* position, Use use, const Poll&) const {
    std::vector<int> places, used;
    for (int p = 0; p < size(); ++p) {
      if (position[p] >= 0) places.push_back(position[p]), used.push_back(p);
    }
    use(places, [&](Index a, Index b) { return hessian[used[a] * size() + used[b]]; });
  }
};

}  // namespace netfield
