// Moves the columns of a regression to mean zero, which changes only the intercept.
//
// A column that lies many standard deviations from zero, such as a date written 20200315, is nearly
// a multiple of the intercept's. Steps along either alone then gain so little that a solver crawls,
// or takes itself for converged.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/lasso/sparse_loss.hpp"

namespace netfield {

// The weighted means of a row-major matrix's columns. They are summed about the heaviest row, so
// that a constant column is centered to exactly zero.
inline std::vector<double> column_means(Index columns, const double* matrix,
                                        std::span<const double> weights, const Poll& poll) {
  const double* origin = matrix + (std::ranges::max_element(weights) - weights.begin()) * columns;
  std::vector<double> means(columns);
  for (Index i = 0; i < std::ssize(weights); ++i) {
    if (i % 64 == 0) poll();
    const double *row = matrix + i * columns, weight = weights[i];
    for (Index j = 0; j < columns; ++j) means[j] += weight * (row[j] - origin[j]);
  }
  const double total = std::reduce(weights.begin(), weights.end());
  for (Index j = 0; j < columns; ++j) means[j] = origin[j] + means[j] / total;
  return means;
}

// Returns a column of `constant`, and then the matrix less `centers`.
inline std::unique_ptr<double[]> centered_rows(Index rows, const double* matrix, double constant,
                                               std::span<const double> centers, const Poll& poll) {
  const Index columns = std::ssize(centers);
  std::unique_ptr<double[]> features(new double[rows * (columns + 1)]);
  for (Index i = 0; i < rows; ++i) {
    if (i % 64 == 0) poll();
    double* out = features.get() + i * (columns + 1);
    out[0] = constant;
    for (Index j = 0; j < columns; ++j) out[j + 1] = matrix[i * columns + j] - centers[j];
  }
  return features;
}

// A sparse matrix in which only the columns far from zero are centered. By the Cauchy-Schwarz
// inequality, a column whose mean is 3 standard deviations from zero has an entry in nine tenths of
// the rows, by weight. So filling it in costs little.
class CenteredSparse {
 public:
  SparseData data;              // views the given arrays, if no column is far
  std::vector<double> centers;  // 0 for the columns that stay

  CenteredSparse(const SparseData& given, const Poll& poll) : data(given), centers(given.columns) {
    const std::vector<std::int32_t> far = center_far_columns(poll);
    if (!far.empty()) rewrite(far, poll);
  }

  CenteredSparse(const CenteredSparse&) = delete;  // a copy would view the original's arrays

 private:
  std::vector<std::int32_t> center_far_columns(const Poll& poll) {
    std::vector<double> sums(data.columns), squares(data.columns);
    for (Index i = 0; i < data.rows; ++i) {
      if (i % 256 == 0) poll();
      for (Index k = data.row_start[i]; k < data.row_start[i + 1]; ++k) {
        const double weighted = data.trials[i] * data.value[k];
        sums[data.column[k]] += weighted;
        squares[data.column[k]] += weighted * data.value[k];
      }
    }
    const double total = std::reduce(data.trials, data.trials + data.rows);
    std::vector<std::int32_t> far;
    for (std::int32_t j = 0; j < data.columns; ++j) {
      if (sums[j] * (sums[j] / total) <= 0.9 * squares[j]) continue;
      far.push_back(j);
      centers[j] = sums[j] / total;
    }
    // An entry that is the mean but for rounding replaces it: a constant column must vanish.
    const Index heaviest = std::max_element(data.trials, data.trials + data.rows) - data.trials;
    for (Index k = data.row_start[heaviest]; k < data.row_start[heaviest + 1]; ++k) {
      double& center = centers[data.column[k]];
      if (std::abs(data.value[k] - center) < 1e-7 * std::abs(center)) center = data.value[k];
    }
    return far;
  }

  void rewrite(const std::vector<std::int32_t>& far, const Poll& poll) {
    const auto add = [&](std::int32_t j, double value) {
      column_.push_back(j);
      value_.push_back(value - centers[j]);
    };
    for (Index i = 0; i < data.rows; ++i) {
      if (i % 256 == 0) poll();
      auto next = data.trials[i] > 0.0 ? far.begin() : far.end();  // no need to fill the others
      for (Index k = data.row_start[i]; k < data.row_start[i + 1]; ++k) {
        for (; next != far.end() && *next <= data.column[k]; ++next) {
          if (*next < data.column[k]) add(*next, 0.0);
        }
        add(data.column[k], data.value[k]);
      }
      for (; next != far.end(); ++next) add(*next, 0.0);
      if (value_.size() > INT32_MAX) throw std::length_error("too many entries for 32-bit indices");
      row_start_.push_back(static_cast<std::int32_t>(value_.size()));
    }
    data.row_start = row_start_.data(), data.column = column_.data(), data.value = value_.data();
  }

  std::vector<std::int32_t> row_start_{0}, column_;
  std::vector<double> value_;
};

}  // namespace netfield
