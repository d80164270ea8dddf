// A sparse combination of dense rows, which is most of the graphical lasso's arithmetic.
#pragma once

#include <array>

#include "netfield/core/padded.hpp"

namespace netfield {

// Adds coef[a] times `row_of(a)` to `out`, for each a below `count`. The range is rounded outward
// to whole lines. Eight rows go at a time, so that `out` is seldom loaded and stored.
template <class Real, class Rows>
void add_rows(Real* out, Index begin, Index end, const Real* coef, Index count, Rows row_of) {
  for (Index a = 0; a < count;) {
    std::array<const Real*, 8> row;
    std::array<Real, 8> c{};
    row.fill(row_of(a));
    for (Index k = 0; k < 8 && a < count; ++a) {
      row[k] = row_of(a), c[k] = coef[a];
      k += coef[a] != 0;
    }
    for_padded(begin, end, [&](Index i, Index) {
      out[i] =
          (out[i] + c[0] * row[0][i] + c[1] * row[1][i] + c[2] * row[2][i] + c[3] * row[3][i]) +
          (c[4] * row[4][i] + c[5] * row[5][i] + c[6] * row[6][i] + c[7] * row[7][i]);
    });
  }
}

}  // namespace netfield
