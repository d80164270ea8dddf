// A matrix kept as what changes from each row to the next.
//
// Between two visits only a few sites turn. Where the features follow the states alone, products
// with the matrix then take a fraction of the work. A new subject is more like the first row than
// like the last, so each row has the nearer of the two as its parent.
#pragma once

#include <algorithm>
#include <functional>
#include <numeric>
#include <optional>
#include <span>
#include <vector>

#include "netfield/core/row_products.hpp"

namespace netfield {

class RowChanges {
 public:
  struct Change {
    Index feature;
    double step;
  };

  // Each `tile` of rows starts from the first row, so that rounding does not build up. Returns
  // nothing if too much changes for this form to pay. The matrix must outlive the result.
  static std::optional<RowChanges> of(RowMajor matrix, Index tile) {
    if (matrix.rows == 0) return std::nullopt;
    RowChanges result(matrix);
    const Index width = matrix.stride;
    const std::vector<double> zeros(width);
    std::vector<Change> found(width);
    const auto find = [width, out = found.data()](const double* row, const double* parent) {
      Index count = 0;
      for (Index f = 0; f < width; ++f) {
        const double step = row[f] - parent[f];
        out[count] = {f, step};
        count += step != 0.0;
      }
      return count;
    };
    const auto differences = [width](const double* a, const double* b) {
      return std::transform_reduce(a, a + width, b, Index{0}, std::plus{}, std::not_equal_to{});
    };
    result.first_.reserve(matrix.rows + 1);
    result.parent_.reserve(matrix.rows);
    for (Index i = 0; i < matrix.rows; ++i) {
      const double *root = matrix.values, *row = root + i * width;
      Index count = i % tile == 0 ? width + 1 : find(row, row - width);
      const bool restarts = count > width || (count > 3 && differences(row, root) < count);
      if (restarts) count = find(row, i == 0 ? zeros.data() : root);
      for (Index k = 0; k < count; ++k) result.changes_.push_back(found[k]);
      result.first_.push_back(result.size());
      result.parent_.push_back(restarts ? 0 : i - 1);
      if (result.size() > most_changed * std::min(i + tile, matrix.rows) * width)
        return std::nullopt;
    }
    return result;
  }

  RowMajor matrix() const { return matrix_; }
  Index size() const { return std::ssize(changes_); }
  Index parent(Index i) const { return parent_[i]; }

  // Those of row 0 are from zero.
  std::span<const Change> of_row(Index i) const {
    return {changes_.data() + first_[i], changes_.data() + first_[i + 1]};
  }

  // The changes of the squares of the entries, for products only.
  RowChanges squared() const {
    RowChanges result = *this;
    for (Index i = 0; i < matrix_.rows; ++i) {
      for (Index k = first_[i]; k < first_[i + 1]; ++k) {
        auto& [feature, step] = result.changes_[k];
        step *= 2.0 * matrix_.values[i * matrix_.stride + feature] - step;
      }
    }
    return result;
  }

  // out = (the `count` rows of the tile that starts at `first`) * right. The rows of `right` and
  // `out` have `width` entries, a whole number of cache lines.
  void multiply(Index first, Index count, const double* right, Index width, double* out) const {
    each_strip(width, [=, this]<class Lanes, Index parts>(Index column) {
      Lanes sums[parts] = {}, root[parts];
      const auto apply = [&](Index i) {
        for (const auto [feature, step] : of_row(i)) {
          const double* row = right + feature * width + column;
          for (Index k = 0; k < parts; ++k) sums[k] += step * Lanes::load(row + k * Lanes::size);
        }
      };
      apply(0);
      for (Index k = 0; k < parts; ++k) root[k] = sums[k];
      for (Index i = first; i < first + count; ++i) {
        if (parent_[i] == 0) {
          for (Index k = 0; k < parts; ++k) sums[k] = root[k];
        }
        if (i > 0) apply(i);
        double* own = out + (i - first) * width + column;
        for (Index k = 0; k < parts; ++k) sums[k].store(own + k * Lanes::size);
      }
    });
  }

  // out += (those rows)' * right. A change meets the sum of `right` over all that descend from it.
  void add_transposed_product(Index first, Index count, const double* right, Index width,
                              double* out) const {
    each_strip(width, [=, this]<class Lanes, Index parts>(Index column) {
      Lanes later[parts] = {}, root[parts] = {};
      const auto apply = [&](Index i) {
        for (const auto [feature, step] : of_row(i)) {
          for (Index k = 0; k < parts; ++k) {
            double* sum = out + feature * width + column + k * Lanes::size;
            (Lanes::load(sum) + step * later[k]).store(sum);
          }
        }
      };
      for (Index i = first + count - 1; i >= first; --i) {
        const double* own = right + (i - first) * width + column;
        for (Index k = 0; k < parts; ++k) later[k] += Lanes::load(own + k * Lanes::size);
        if (i > 0) apply(i);
        if (parent_[i] != 0) continue;
        for (Index k = 0; k < parts; ++k) {
          root[k] += later[k];
          later[k] = 0.0;
        }
      }
      for (Index k = 0; k < parts; ++k) later[k] = root[k];
      apply(0);
    });
  }

 private:
  static constexpr double most_changed = 0.4;

  explicit RowChanges(RowMajor matrix) : matrix_(matrix) {}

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

  RowMajor matrix_;
  std::vector<Index> first_{0}, parent_;  // each row's first change, and its parent
  std::vector<Change> changes_;
};

}  // namespace netfield
