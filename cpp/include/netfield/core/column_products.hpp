// The arithmetic of a regression whose design is stored by column: its linear predictor, and the
// entries of its gradient and information. `column(j)` gives a pointer to column j.
#pragma once

#include <algorithm>

#include "netfield/core/lanes.hpp"
#include "netfield/core/math.hpp"

namespace netfield {

// A register of `bytes`, which may be loaded from any array of Real.
template <class Real, Index bytes>
struct Packed {
  typedef Real Vector __attribute__((vector_size(bytes)));
  static constexpr Index size = bytes / sizeof(Real);
  // A struct, since Clang takes any reference to a vector for aligned.
  struct __attribute__((packed, may_alias)) Unaligned {
    Vector value;
  };

  static Unaligned& at(Real* first) { return *reinterpret_cast<Unaligned*>(first); }
  static const Unaligned& at(const Real* first) {
    return *reinterpret_cast<const Unaligned*>(first);
  }
};

namespace detail {

template <class Pack, int Count, class Real, class... Factor>
void add_products_of(const Real* const* columns, Index rows, double* out, const Real* weight,
                     Factor... factor) {
  constexpr int ways = Count > 2 ? 2 : 4;  // enough sums to hide the latency of an addition
  typename Pack::Vector sums[Count][ways];
#pragma GCC unroll 8
  for (int j = 0; j < Count * ways; ++j) sums[j / ways][j % ways] = typename Pack::Vector{};
  Index i = 0;
  for (; i + ways * Pack::size <= rows; i += ways * Pack::size) {
#pragma GCC unroll 4
    for (int way = 0; way < ways; ++way) {
      const Index at = i + way * Pack::size;
      const typename Pack::Vector w =
          (Pack::at(weight + at).value * ... * Pack::at(factor + at).value);
#pragma GCC unroll 4
      for (int j = 0; j < Count; ++j) sums[j][way] += w * Pack::at(columns[j] + at).value;
    }
  }
#pragma GCC unroll 4
  for (int j = 0; j < Count; ++j) {
    typename Pack::Vector all = sums[j][0] + sums[j][1];
    if constexpr (ways == 4) all += sums[j][2] + sums[j][3];
    Real even = 0, odd = 0;
    for (Index l = 0; l < Pack::size; l += 2) even += all[l], odd += all[l + 1];
    out[j] += even + odd;
  }
  for (Index rest = 0; rest < ways * Pack::size && i < rows; ++rest, ++i) {
    for (int j = 0; j < Count; ++j) out[j] += (weight[i] * ... * factor[i]) * columns[j][i];
  }
}

template <class Real, class... Factor>
void add_few_products(const Real* const* columns, Index count, Index rows, double* out,
                      const Real* weight, Factor... factor) {
  vectorized_lanes([=]<class Lanes> {
    using Pack = Packed<Real, sizeof(Lanes)>;
    if (count == 1) return add_products_of<Pack, 1>(columns, rows, out, weight, factor...);
    if (count == 2) return add_products_of<Pack, 2>(columns, rows, out, weight, factor...);
    if (count == 3) return add_products_of<Pack, 3>(columns, rows, out, weight, factor...);
    add_products_of<Pack, 4>(columns, rows, out, weight, factor...);
  });
}

}  // namespace detail

// out = the sum over j < count of coef[j] * column(j).
template <class Column, class Real>
void combine_columns(Column column, Index count, Index rows, const double* coef, Real* out) {
  if (count == 0) std::fill_n(out, rows, Real{0});
  // Three at a time. The last stands in, with no weight, for any that are lacking.
  for (Index j = 0; j < count; j += 3) {
    const auto x = [&](Index k) { return column(std::min(j + k, count - 1)); };
    const auto b = [&](Index k) { return static_cast<Real>(j + k < count ? coef[j + k] : 0.0); };
    const Real *x0 = x(0), *x1 = x(1), *x2 = x(2), b0 = b(0), b1 = b(1), b2 = b(2);
    if (j == 0) {
#pragma omp simd
      for (Index i = 0; i < rows; ++i) out[i] = b0 * x0[i] + b1 * x1[i] + b2 * x2[i];
    } else {
#pragma omp simd
      for (Index i = 0; i < rows; ++i) out[i] = out[i] + b0 * x0[i] + b1 * x1[i] + b2 * x2[i];
    }
  }
}

// For j < count, adds to out[j] the sum over rows of column(j) times the weight and any factor.
template <class Column, class Real>
void add_column_products(Column column, Index count, Index rows, double* out, const Real* weight,
                         const Real* factor = nullptr) {
  for (Index j = 0; j < count; j += 4) {
    const Index few = std::min<Index>(4, count - j);
    const Real* columns[4] = {};
    for (Index k = 0; k < few; ++k) columns[k] = column(j + k);
    if (factor) {
      detail::add_few_products(columns, few, rows, out + j, weight, factor);
    } else {
      detail::add_few_products(columns, few, rows, out + j, weight);
    }
  }
}

}  // namespace netfield
