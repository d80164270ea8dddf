// How the products of each pair of residuals scatter between subjects: the meat of the edges'
// sandwich, which for all subjects at once would not fit in memory.
#pragma once

#include <algorithm>
#include <span>

#include "netfield/core/lanes.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"

namespace netfield {

// For each pair j < l, sums over the subjects the square of the subject's total of
// `residuals[t][j] * residuals[t][l] - mean[j][l]`. Writes only above the diagonal of `out`.
inline void pair_scatter(const double* residuals, Index p, std::span<const Index> starts,
                         const double* mean, double* out, const Poll& poll) {
  constexpr Index tile = row_padding;
  const Index n = starts.back();
  // Each strip of eight columns is made contiguous.
  LineVector<double> strips(n * padded(p));
  const auto at = [n](Index column) { return column / tile * tile * n + column % tile; };
  for (Index t = 0; t < n; ++t) {
    if (t % 256 == 255) poll();
    for (Index j = 0; j < p; ++j) strips[at(j) + t * tile] = residuals[t * p + j];
  }
  for (Index top = 0; top < p; top += tile) {
    poll();
    vectorized_lanes([=, strip = strips.data()]<class Lanes> {
      for (Index left = top; left < p; left += Lanes::size) {
        Lanes center[tile], squares[tile];
        for (Index k = 0; k < tile; ++k) {
          squares[k] = 0.0, center[k] = 0.0;
          for (Index l = 0; top + k < p && l < std::min(Lanes::size, p - left); ++l) {
            center[k][l] = mean[(top + k) * p + left + l];
          }
        }
        const double *own = strip + at(top), *others = strip + at(left);
        for (std::size_t subject = 0; subject + 1 < starts.size(); ++subject) {
          const Index first = starts[subject], last = starts[subject + 1];
          Lanes total[tile];
#pragma GCC unroll 8
          for (Index k = 0; k < tile; ++k) total[k] = static_cast<double>(first - last) * center[k];
          for (Index t = first; t < last; ++t) {
            const Lanes other = Lanes::load(others + t * tile);
#pragma GCC unroll 8
            for (Index k = 0; k < tile; ++k) total[k] += own[t * tile + k] * other;
          }
#pragma GCC unroll 8
          for (Index k = 0; k < tile; ++k) squares[k] += total[k] * total[k];
        }
        for (Index j = top; j < std::min(top + tile, p); ++j) {
          for (Index l = std::max(left, j + 1); l < std::min(left + Lanes::size, p); ++l) {
            out[j * p + l] = squares[j - top][l - left];
          }
        }
      }
    });
  }
}

}  // namespace netfield
