// The logistic loss of a sparse matrix and an intercept, which is parameter 0.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/lasso/binomial.hpp"

namespace netfield {

// Views of a CSR matrix with sorted columns, and of its rows' counts. They must outlive the loss.
struct SparseData {
  Index rows, columns;
  const std::int32_t* row_start;
  const std::int32_t* column;
  const double* value;
  const double* successes;
  const double* trials;
};

class SparseLoss {
 public:
  explicit SparseLoss(const SparseData& data) : data_(data), curvature_(data.rows) {}

  Index size() const { return data_.columns + 1; }

  // Returns the summed loss, and writes its gradient.
  double evaluate(const double* coef, double* gradient) {
    std::fill_n(gradient, size(), 0.0);
    const auto [rows, columns, start, column, value, successes, trials] = data_;
    constexpr Index tile = 128;  // the second visit to these rows finds them in cache
    double eta[tile], loss = 0.0, intercept_slope = 0.0;
    for (Index first = 0; first < rows; first += tile) {
      const Index count = std::min(tile, rows - first);
      for (Index i = 0; i < count; ++i) {
        double even = coef[0], odd = 0.0;  // two sums halve the chain of dependent additions
        Index k = start[first + i];
        for (const Index end = start[first + i + 1]; k + 1 < end; k += 2) {
          even += value[k] * coef[1 + column[k]];
          odd += value[k + 1] * coef[1 + column[k + 1]];
        }
        if (k < start[first + i + 1]) even += value[k] * coef[1 + column[k]];
        eta[i] = even + odd;
      }
      loss += binomial_terms(count, successes + first, trials + first, eta, &curvature_[first]);
      for (Index i = 0; i < count; ++i) {
        const double slope = eta[i];
        intercept_slope += slope;
#pragma GCC unroll 4
        for (Index k = start[first + i]; k < start[first + i + 1]; ++k) {
          gradient[1 + column[k]] += slope * value[k];
        }
      }
    }
    gradient[0] = intercept_slope;
    return loss;
  }

  double total_curvature() const { return std::reduce(curvature_.begin(), curvature_.end()); }

  // As TargetLoss::hessian_blocks, with one block. Positions count up from 0 with the parameters.
  template <class Use>
  void hessian_blocks(const int* position, Use use, const Poll& poll) const {
    const Index m = 1 + *std::max_element(position, position + size());
    std::vector<double> lower(m * m);
    std::vector<int> place(m + 1);
    std::vector<double> entry(m + 1);
    for (Index i = 0; i < data_.rows; ++i) {
      if (i % 256 == 0) poll();
      place[0] = position[0];
      entry[0] = 1.0;
      int count = position[0] >= 0;
      for (Index k = data_.row_start[i]; k < data_.row_start[i + 1]; ++k) {
        place[count] = position[1 + data_.column[k]];
        entry[count] = data_.value[k];
        count += place[count] >= 0;
      }
      for (int a = 0; a < count; ++a) {
        double* row = &lower[place[a] * m];
        const double weighted = curvature_[i] * entry[a];
        for (int b = 0; b <= a; ++b) row[place[b]] += weighted * entry[b];
      }
    }
    place.pop_back();
    std::iota(place.begin(), place.end(), 0);
    use(place, [&](Index a, Index b) { return lower[std::max(a, b) * m + std::min(a, b)]; });
  }

 private:
  SparseData data_;
  std::vector<double> curvature_;
};

}  // namespace netfield
