// Sums of x x' over rows, and x' M x for each row, from the rows' changes.
//
// A row x that differs from its parent by d has x x' = parent parent' + d m' + m d', with m midway
// between the two. So a change costs one row of a matrix where a whole row would cost the matrix.
#pragma once

#include <algorithm>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/lasso/row_changes.hpp"

namespace netfield {

// Works on `width` sets at once. A table has a column for each set, and a row for each of the
// matrix's columns or, if it is `by_row`, for each of its rows.
class ChangeSquares {
 public:
  ChangeSquares(const RowChanges& changes, Index width, const Blas& blas, const Poll& poll)
      : changes_(changes),
        matrix_(changes.matrix()),
        width_(width),
        blas_(blas),
        poll_(poll),
        by_feature_(matrix_.stride),
        midpoints_(chunk * matrix_.stride),
        by_change_(chunk * width),
        table_(matrix_.stride * width) {
    for (Index i = 0; i < matrix_.rows; ++i) {
      for (const auto [feature, step] : changes.of_row(i))
        by_feature_[feature].push_back({i, step});
    }
  }

  // Compares rough costs with summing whole rows, for `cells` (row, set) pairs of `used` columns.
  static bool pays(const RowChanges& changes, Index width, Index cells, double used) {
    const double features = static_cast<double>(changes.matrix().stride);
    const double own = (changes.size() + 20 * features) * (features + 10) * (width + 25);
    return 1.5 * own < cells * (used + 14) * (used + 14);
  }

  // Calls use(f, row f of A as a table), where A + A' = sum_i weight[i] x_i x_i'.
  template <class Use>
  void each_half_row(std::vector<double> by_row, Use use) {
    for (Index i = matrix_.rows - 1; i > 0; --i) add_row(by_row, i, changes_.parent(i));
    for (Index f = 0; f < matrix_.stride; ++f) {
      std::ranges::fill(table_, 0.0);
      each_chunk(f, [&](std::span<const Step> steps) {
        double* scaled = by_change_.data();
        for (const Step& step : steps) {
          const double size = step.size, *weights = &by_row[step.row * width_];
#pragma omp simd
          for (Index k = 0; k < width_; ++k) scaled[k] = size * weights[k];
          scaled += width_;
        }
        const RowMajor middle{std::ssize(steps), matrix_.stride, midpoints_.data()};
        add_transposed_product(blas_, middle, by_change_.data(), width_, table_.data());
      });
      use(f, table_.data());
    }
  }

  // Returns x' M x by row. fill(f, table) writes row f of the symmetric M.
  template <class Fill>
  std::vector<double> quadratic_forms(Fill fill) {
    std::vector<double> by_row(matrix_.rows * width_);
    for (Index f = 0; f < matrix_.stride; ++f) {
      fill(f, table_.data());
      each_chunk(f, [&](std::span<const Step> steps) {
        const RowMajor middle{std::ssize(steps), matrix_.stride, midpoints_.data()};
        multiply(blas_, middle, table_.data(), width_, by_change_.data());
        for (Index c = 0; c < std::ssize(steps); ++c) {
          double* forms = &by_row[steps[c].row * width_];
          const double twice = 2.0 * steps[c].size;
          for (Index k = 0; k < width_; ++k) forms[k] += twice * by_change_[c * width_ + k];
        }
      });
    }
    for (Index i = 1; i < matrix_.rows; ++i) add_row(by_row, changes_.parent(i), i);
    return by_row;
  }

 private:
  static constexpr Index chunk = 192;

  struct Step {
    Index row;
    double size;
  };

  void add_row(std::vector<double>& by_row, Index from, Index to) const {
    for (Index k = 0; k < width_; ++k) by_row[to * width_ + k] += by_row[from * width_ + k];
  }

  // Calls use(some changes of the feature), with their rows of `midpoints_` filled.
  template <class Use>
  void each_chunk(Index feature, Use use) {
    const std::span<const Step> all = by_feature_[feature];
    const Index features = matrix_.stride;
    for (Index first = 0; first < std::ssize(all); first += chunk) {
      poll_();
      const auto steps = all.subspan(first, std::min(chunk, std::ssize(all) - first));
      vectorized([=, this] {
        double* middle = midpoints_.data();
        for (const Step& step : steps) {
          const double* row = matrix_.values + step.row * features;
          const double* parent = matrix_.values + changes_.parent(step.row) * features;
          const double share = step.row == 0 ? 0.25 : 0.5;  // the first row comes from zero
#pragma omp simd
          for (Index g = 0; g < features; ++g) middle[g] = share * (row[g] + parent[g]);
          middle += features;
        }
      });
      use(steps);
    }
  }

  const RowChanges& changes_;
  RowMajor matrix_;
  Index width_;
  const Blas& blas_;
  const Poll& poll_;
  std::vector<std::vector<Step>> by_feature_;
  LineVector<double> midpoints_, by_change_, table_;
};

}  // namespace netfield
