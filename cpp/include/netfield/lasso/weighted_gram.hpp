// U' W U for some columns of U, summed a tile of rows at a time.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/row_products.hpp"

namespace netfield {

class WeightedGram {
 public:
  // The columns are distinct and in order.
  explicit WeightedGram(std::vector<int> columns)
      : columns_(std::move(columns)), sums_(padded(std::ssize(columns_))) {}

  const std::vector<int>& columns() const { return columns_; }

  // Row i has the weight roots[i * step] squared.
  void add(RowMajor rows, const double* roots, Index step, LineVector<double>& scratch,
           const Poll& poll) {
    const Index size = std::ssize(columns_), stride = sums_.stride();
    scratch.resize(std::max<Index>(std::ssize(scratch), rows.rows * stride));
    const int* columns = columns_.data();
    double *packed = scratch.data(), *sums = sums_[0];
    if (size == 0) return;
    vectorized_lanes([=, &poll]<class Lanes> {
      const bool leading = columns[size - 1] == size - 1;
      double* end = packed;
      for (Index i = 0; i < rows.rows; ++i) {
        const double root = roots[i * step], *row = rows.values + i * rows.stride;
        if (root == 0.0) continue;  // such as a site not at risk
        if (leading) {
#pragma omp simd
          for (Index a = 0; a < size; ++a) end[a] = root * row[a];
        } else {
          for (Index a = 0; a < size; ++a) end[a] = root * row[columns[a]];
        }
        end += stride;
      }
      for (Index b = 0; b < size; b += row_padding) {
        if (b % 512 == 0) poll();
        for (Index a = b; a < size; a += Lanes::size) {
          add_patch<Lanes>(packed, end, stride, a, b, sums + a * stride + b);
        }
      }
    });
  }

  // Adds to the entries (a, b) and (b, a), which on the diagonal is twice to one.
  void add_pair(Index a, Index b, double value) {
    sums_[std::max(a, b)][std::min(a, b)] += a == b ? 2.0 * value : value;
  }

  // The entry for the a-th and the b-th of the columns.
  double operator()(Index a, Index b) const { return sums_[std::max(a, b)][std::min(a, b)]; }

 private:
  // A patch of the lower triangle, a cache line wide, stays in registers while the rows stream
  // past.
  template <class Lanes>
  static void add_patch(const double* row, const double* end, Index stride, Index a, Index b,
                        double* patch) {
    constexpr Index height = Lanes::size, parts = row_padding / Lanes::size;
    Lanes sums[height * parts] = {};
    for (; row < end; row += stride) {
      for (Index k = 0; k < height * parts; ++k) {
        sums[k] += row[a + k / parts] * Lanes::load(row + b + k % parts * Lanes::size);
      }
    }
    for (Index k = 0; k < height * parts; ++k) {
      double* cells = patch + k / parts * stride + k % parts * Lanes::size;
      (Lanes::load(cells) + sums[k]).store(cells);
    }
  }

  std::vector<int> columns_;
  PaddedMatrix sums_;
};

}  // namespace netfield
