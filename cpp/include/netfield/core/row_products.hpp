// A row-major matrix times a vector or a matrix, from either side. With a vector and rows this
// short, BLAS's own is slow.
#pragma once

#include <algorithm>
#include <span>

#include "netfield/core/blas.hpp"
#include "netfield/core/lanes.hpp"

namespace netfield {

struct RowMajor {
  Index rows, stride;
  const double* values;
};

// out = matrix * x.
inline void multiply(RowMajor matrix, const double* x, double* out) {
  vectorized_lanes([=]<class Lanes> {
    const Index width = matrix.stride, whole = width - width % Lanes::size;
    // Rows from four distant places at once: memory serves several streams faster than one.
    constexpr Index streams = 4;
    const Index length = (matrix.rows + streams - 1) / streams;
    for (Index i = 0; i < length; ++i) {
      Index rows[streams];
      for (Index k = 0; k < streams; ++k) rows[k] = std::min(i + k * length, matrix.rows - 1);
      Lanes sums[streams] = {};
      for (Index j = 0; j < whole; j += Lanes::size) {
        for (Index k = 0; k < streams; ++k) {
          sums[k] += Lanes::load(matrix.values + rows[k] * width + j) * Lanes::load(x + j);
        }
      }
      for (Index k = 0; k < streams; ++k) {
        double sum = sums[k].sum();
        for (Index j = whole; j < width; ++j) sum += matrix.values[rows[k] * width + j] * x[j];
        out[rows[k]] = sum;
      }
    }
  });
}

// The same for an x that is zero but in the given columns.
inline void multiply(RowMajor matrix, std::span<const int> columns, const double* x, double* out) {
  constexpr Index together = 8;  // rows, whose reads from memory then overlap
  std::fill_n(out, matrix.rows, 0.0);
  for (Index first = 0; first < matrix.rows; first += together) {
    const Index last = std::min(first + together, matrix.rows);
    for (const int j : columns) {
      const double factor = x[j];
      for (Index i = first; i < last; ++i) out[i] += matrix.values[i * matrix.stride + j] * factor;
    }
  }
}

// out += matrix' * y.
inline void add_transposed_product(RowMajor matrix, const double* y, double* out) {
  vectorized([=] {
    const Index width = matrix.stride;
    Index i = 0;
    for (; i + 8 <= matrix.rows; i += 8) {
      const double* row = matrix.values + i * width;
      const double a = y[i], b = y[i + 1], c = y[i + 2], d = y[i + 3];
      const double e = y[i + 4], f = y[i + 5], g = y[i + 6], h = y[i + 7];
#pragma omp simd
      for (Index j = 0; j < width; ++j) {
        out[j] += a * row[j] + b * row[width + j] + c * row[2 * width + j] +
                  d * row[3 * width + j] +
                  (e * row[4 * width + j] + f * row[5 * width + j] + g * row[6 * width + j] +
                   h * row[7 * width + j]);
      }
    }
    for (; i < matrix.rows; ++i) {
      for (Index j = 0; j < width; ++j) out[j] += y[i] * matrix.values[i * width + j];
    }
  });
}

namespace detail {

inline void row_product(const Blas& blas, char form, RowMajor left, const double* right,
                        Index width, double kept, double* out) {
  int m = static_cast<int>(width), rows = static_cast<int>(left.rows);
  int stride = static_cast<int>(left.stride);
  double one = 1.0;
  char plain = 'N';
  blas.dgemm(&plain, &form, &m, form == plain ? &rows : &stride, form == plain ? &stride : &rows,
             &one, const_cast<double*>(right), &m, const_cast<double*>(left.values), &stride, &kept,
             out, &m);
}

}  // namespace detail

// out = matrix * right, where the rows of `right` and `out` have `width` entries.
inline void multiply(const Blas& blas, RowMajor matrix, const double* right, Index width,
                     double* out) {
  detail::row_product(blas, 'N', matrix, right, width, 0.0, out);
}

// out += matrix' * right, likewise.
inline void add_transposed_product(const Blas& blas, RowMajor matrix, const double* right,
                                   Index width, double* out) {
  detail::row_product(blas, 'T', matrix, right, width, 1.0, out);
}

}  // namespace netfield
