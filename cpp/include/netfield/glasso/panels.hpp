// Products between the columns of a matrix with a row for each sample.
//
// A few rows at a time are transposed into a panel, where each column is a short vector.
#pragma once

#include <algorithm>
#include <span>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

struct SampleRows {
  const double* values;
  Index rows, columns;
};

// Pairs of columns.
struct ColumnPairs {
  std::span<const Index> first, second;
};

namespace detail {

inline constexpr Index panel_rows = 8;

// Calls body(panel, its first row, its height). A last, short panel is filled up with zeros.
template <class Body>
void for_panels(SampleRows matrix, const Poll& poll, Body body) {
  LineVector<double> panel(matrix.columns * panel_rows);
  for (Index top = 0; top < matrix.rows; top += panel_rows) {
    poll();
    const Index height = std::min(panel_rows, matrix.rows - top);
    const double* rows = matrix.values + top * matrix.columns;
    for (Index j = 0; j < matrix.columns; ++j) {
      for (Index t = 0; t < panel_rows; ++t) {
        panel[j * panel_rows + t] = t < height ? rows[t * matrix.columns + j] : 0.0;
      }
    }
    body(panel.data(), top, height);
  }
}

}  // namespace detail

// out = matrix times the square matrix that has `values` at the pairs, and zeros elsewhere.
inline void times_sparse(SampleRows matrix, ColumnPairs pairs, const double* values, double* out,
                         const Poll& poll) {
  using detail::panel_rows;
  LineVector<double> sums(matrix.columns * panel_rows);
  detail::for_panels(matrix, poll, [&](const double* panel, Index top, Index height) {
    std::ranges::fill(sums, 0.0);
    vectorized([=, sum = sums.data()] {
      for (Index k = 0; k < std::ssize(pairs.first); ++k) {
        const double *from = panel + pairs.first[k] * panel_rows, value = values[k];
        double* to = sum + pairs.second[k] * panel_rows;
#pragma omp simd
        for (Index t = 0; t < panel_rows; ++t) to[t] += value * from[t];
      }
    });
    for (Index j = 0; j < matrix.columns; ++j) {
      for (Index t = 0; t < height; ++t) {
        out[(top + t) * matrix.columns + j] = sums[j * panel_rows + t];
      }
    }
  });
}

// Adds to `out` the inner product of each pair of columns.
inline void pair_products(SampleRows matrix, ColumnPairs pairs, double* out, const Poll& poll) {
  using detail::panel_rows;
  detail::for_panels(matrix, poll, [&](const double* panel, Index, Index) {
    for (Index k = 0; k < std::ssize(pairs.first); ++k) {
      const double *a = panel + pairs.first[k] * panel_rows,
                   *b = panel + pairs.second[k] * panel_rows;
      double even = 0.0, odd = 0.0;
      for (Index t = 0; t < panel_rows; t += 2) even += a[t] * b[t], odd += a[t + 1] * b[t + 1];
      out[k] += even + odd;
    }
  });
}

}  // namespace netfield
