// x' M x for the stacked rows of several targets. With M the inverse Hessian, these give leverages.
#pragma once

#include <algorithm>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/lasso/change_squares.hpp"
#include "netfield/lasso/target_data.hpp"

namespace netfield {

namespace detail {

inline void forms_of_target(const TargetData& data, Index target, const double* matrix,
                            const Blas& blas, double* out, const Poll& poll) {
  constexpr Index tile = 192;
  constexpr int panel = 36;  // columns at a time, so that most of the triangle's zeros are skipped
  std::vector<int> used, parameters;
  for (int f = 0; f < data.n_features; ++f) {
    const int parameter = data.index[static_cast<Index>(f) * data.n_targets + target];
    if (parameter < 0) continue;
    used.push_back(f);
    parameters.push_back(parameter);
  }
  std::vector<Index> rows;
  for (Index row = 0; row < data.rows; ++row) {
    if (data.trials[row * data.n_targets + target] > 0.0) rows.push_back(row);
  }
  int width = static_cast<int>(used.size());
  LineVector<double> triangle(used.size() * width), x(tile * width), product(x.size());
  for (Index a = 0; a < width; ++a) {
    for (Index b = 0; b <= a; ++b) {
      triangle[a * width + b] =
          (a == b ? 1.0 : 2.0) * matrix[parameters[a] * data.n_parameters + parameters[b]];
    }
  }
  for (Index first = 0; width > 0 && first < std::ssize(rows); first += tile) {
    poll();
    int count = static_cast<int>(std::min(tile, std::ssize(rows) - first));
    for (Index i = 0; i < count; ++i) {
      const double* row = data.features + rows[first + i] * data.n_features;
#pragma GCC unroll 4
      for (Index a = 0; a < width; ++a) x[i * width + a] = row[used[a]];
    }
    for (int column = 0; column < width; column += panel) {
      int columns = std::min(panel, width - column), terms = width - column;
      double one = 1.0, zero = 0.0;
      char plain = 'N';
      blas.dgemm(&plain, &plain, &columns, &count, &terms, &one, &triangle[column * (width + 1)],
                 &width, &x[column], &width, &zero, &product[column], &width);
    }
    vectorized([&] {
      for (Index i = 0; i < count; ++i) {
        const double *left = &x[i * width], *right = &product[i * width];
        double sum = 0.0;
#pragma omp simd reduction(+ : sum)
        for (Index a = 0; a < width; ++a) sum += left[a] * right[a];
        out[rows[first + i] * data.n_targets + target] = sum;
      }
    });
  }
}

}  // namespace detail

// Writes rows x n_targets forms, with 0 where there are no trials. `matrix` is symmetric, with a
// row for each parameter, and x holds each parameter's feature.
inline void quadratic_forms(const TargetData& data, const double* matrix, const Blas& blas,
                            double* out, const Poll& poll) {
  const Index targets = data.n_targets, cells = data.rows * targets;
  const auto changes = RowChanges::of({data.rows, data.n_features, data.features}, 128);
  const Index live = cells - std::count(data.trials, data.trials + cells, 0.0);
  const Index unused = std::count(data.index, data.index + data.n_features * targets, -1);
  if (!changes ||
      !ChangeSquares::pays(*changes, targets, live, data.n_features - 1.0 * unused / targets)) {
    std::fill_n(out, cells, 0.0);
    for (Index t = 0; t < targets; ++t) detail::forms_of_target(data, t, matrix, blas, out, poll);
    return;
  }
  const auto fill = [&](Index f, double* table) {
    for (Index t = 0; t < targets; ++t) {
      const Index p = data.index[f * targets + t];
      for (Index i = t; i < data.n_features * targets; i += targets) {
        table[i] = p < 0 || data.index[i] < 0 ? 0.0 : matrix[p * data.n_parameters + data.index[i]];
      }
    }
  };
  const auto forms = ChangeSquares(*changes, targets, blas, poll).quadratic_forms(fill);
  for (Index i = 0; i < cells; ++i) out[i] = data.trials[i] > 0.0 ? forms[i] : 0.0;
}

}  // namespace netfield
