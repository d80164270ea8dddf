// A matrix kept as what changes from each row to the next.
//
// Between two visits only a few sites turn. Where the features follow the states alone, products
// with the matrix then take a fraction of the work.
#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <vector>

#include "netfield/core/row_products.hpp"

namespace netfield {

class RowChanges {
 public:
  // Each `tile` of rows starts from zero, so that rounding does not build up. Returns nothing if
  // too much changes for this form to pay.
  static std::optional<RowChanges> of(RowMajor matrix, Index tile) {
    RowChanges result;
    const std::vector<double> zeros(matrix.stride);
    std::vector<Change> found(matrix.stride);
    for (Index i = 0; i < matrix.rows; ++i) {
      const double* row = matrix.values + i * matrix.stride;
      const double* last = i % tile == 0 ? zeros.data() : row - matrix.stride;
      Index count = 0;
      for (Index f = 0; f < matrix.stride; ++f) {
        found[count] = {f, row[f] - last[f]};
        count += row[f] != last[f];
      }
      result.changes_.insert(result.changes_.end(), found.begin(), found.begin() + count);
      result.first_.push_back(std::ssize(result.changes_));
      const Index seen = std::min(i + tile, matrix.rows) * matrix.stride;
      if (result.first_.back() > most_changed * seen) return std::nullopt;
    }
    return result;
  }

  // out = (the `count` rows of the tile that starts at `first`) * right. The rows of `right` and
  // `out` have `width` entries, a whole number of cache lines.
  void multiply(Index first, Index count, const double* right, Index width, double* out) const {
    each_strip(width, [=, this]<class Lanes, Index parts>(Index column) {
      Lanes sums[parts] = {};
      for (Index i = 0; i < count; ++i) {
        for (const auto [feature, step] : of_row(first + i)) {
          const double* row = right + feature * width + column;
          for (Index k = 0; k < parts; ++k) sums[k] += step * Lanes::load(row + k * Lanes::size);
        }
        for (Index k = 0; k < parts; ++k) sums[k].store(out + i * width + column + k * Lanes::size);
      }
    });
  }

  // out += (those rows)' * right. A change meets the sum of the rows of `right` from its own on.
  void add_transposed_product(Index first, Index count, const double* right, Index width,
                              double* out) const {
    each_strip(width, [=, this]<class Lanes, Index parts>(Index column) {
      Lanes later[parts] = {};
      for (Index i = count - 1; i >= 0; --i) {
        const double* own = right + i * width + column;
        for (Index k = 0; k < parts; ++k) later[k] += Lanes::load(own + k * Lanes::size);
        for (const auto [feature, step] : of_row(first + i)) {
          for (Index k = 0; k < parts; ++k) {
            double* sum = out + feature * width + column + k * Lanes::size;
            (Lanes::load(sum) + step * later[k]).store(sum);
          }
        }
      }
    });
  }

 private:
  static constexpr double most_changed = 0.4;

  struct Change {
    Index feature;
    double step;
  };

  std::span<const Change> of_row(Index i) const {
    return {changes_.data() + first_[i], changes_.data() + first_[i + 1]};
  }

  // Covers the columns with strips whose running sums stay in registers.
  template <class Body>
  static void each_strip(Index width, Body body) {
    vectorized_lanes([=]<class Lanes> {
      Index column = 0;
      const auto cover = [&]<class Each, Index parts>() {
        for (; column + parts * Each::size <= width; column += parts * Each::size) {
          body.template operator()<Each, parts>(column);
        }
      };
      cover.template operator()<Lanes, 12>();
      cover.template operator()<Lanes, 4>();
      cover.template operator()<Lanes, 2>();
      cover.template operator()<Lanes, 1>();
    });
  }

  std::vector<Index> first_{0};  // each row's first change
  std::vector<Change> changes_;
};

}  // namespace netfield
