// The regression of a variable on its neighbors, which the tests of the edges start from.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <stdexcept>

#include "netfield/core/lanes.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/glasso/combine.hpp"

namespace netfield {

class NodewiseRegression {
 public:
  static constexpr Index tile = 32;  // samples at a time, so that their sums stay in registers

  // `correlation` is p by p. `series` has a row of n samples for each variable: whole tiles.
  NodewiseRegression(const double* correlation, const double* series, Index p, Index n)
      : correlation_(correlation), series_(series), p_(p), n_(n) {}

  // Regresses the last of the `used` variables on the others. Writes its column of their precision
  // matrix, the samples times that column, and each sample's leverage times their number.
  void apply(std::span<const Index> used, double* column, double* residuals, double* leverage,
             const Poll& poll) {
    const Index size = std::ssize(used), last = size - 1;
    stride_ = padded(size);
    root_.assign(size * stride_, 0.0);
    white_.resize(size * tile);
    for (Index k = 0; k < size; ++k) {
      if (k % 64 == 0) poll();
      if (!vectorized([this, used, k] { return factorize_row(used, k); })) {
        throw std::domain_error("the correlation matrix is indefinite");
      }
    }
    for (Index k = last; k >= 0; --k) {
      double left = k == last ? root(last)[last] : 0.0;
      for (Index l = k + 1; l < size; ++l) left -= root(k)[l] * column[l];
      column[k] = left * root(k)[k];
    }
    for (Index first = 0; first < n_; first += tile) {
      if (size > 200 || first % (64 * tile) == 0) poll();
      std::fill_n(leverage + first, tile, 0.0);
      whiten(used, series_ + first, leverage + first);
      for (Index t = 0; t < tile; ++t) {
        residuals[first + t] = root(last)[last] * white_[last * tile + t];
      }
    }
  }

 private:
  // A row of the upper Cholesky factor, with the reciprocal on its diagonal.
  double* root(Index k) { return root_.data() + k * stride_; }

  bool factorize_row(std::span<const Index> used, Index k) {
    const Index size = std::ssize(used);
    double *row = root(k), *above = white_.data();
    for (Index l = 0; l < k; ++l) above[l] = -root(l)[k];
    for (Index l = k; l < size; ++l) row[l] = correlation_[used[k] * p_ + used[l]];
    add_rows(row, k, size, above, k, [this](Index l) { return root(l); });
    // The ridge keeps variables that are copies of each other from dividing by zero.
    const double pivot = row[k] + 1e-9, reciprocal = 1.0 / std::sqrt(pivot);
    std::fill_n(row, k, 0.0);
    for (Index l = k + 1; l < size; ++l) row[l] *= reciprocal;
    row[k] = reciprocal;
    return pivot > 0.0;
  }

  // Solves the factor for a tile of samples, and sums the squares of all but the last variable.
  void whiten(std::span<const Index> used, const double* series, double* squares) {
    vectorized_lanes([=, n = n_, stride = stride_, root = root_.data(),
                      white = white_.data()]<class Lanes> {
      constexpr Index width = Lanes::size, parts = tile / width;
      for (Index k = 0; k < std::ssize(used); ++k) {
        const double* own = series + used[k] * n;
        Lanes sums[parts];
#pragma GCC unroll 16
        for (Index a = 0; a < parts; ++a) sums[a] = Lanes::load(own + a * width);
        for (Index l = 0; l < k; ++l) {
          const double factor = -root[l * stride + k], *earlier = white + l * tile;
#pragma GCC unroll 16
          for (Index a = 0; a < parts; ++a) sums[a] += factor * Lanes::load(earlier + a * width);
        }
        const double reciprocal = root[k * stride + k], counted = k + 1 < std::ssize(used);
#pragma GCC unroll 16
        for (Index a = 0; a < parts; ++a) {
          const Lanes value = reciprocal * sums[a];
          value.store(white + k * tile + a * width);
          (Lanes::load(squares + a * width) + counted * value * value).store(squares + a * width);
        }
      }
    });
  }

  const double *correlation_, *series_;
  Index p_, n_, stride_ = 0;
  LineVector<double> root_, white_;
};

}  // namespace netfield
