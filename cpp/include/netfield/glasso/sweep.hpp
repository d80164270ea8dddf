// Sweeps of the graphical lasso's dual ascent, over one component at a time.
//
// The dual maximizes log det W over the box |W - S| <= penalty * weight. Its best column, given
// the others, is W times the coefficients of a lasso (Friedman, Hastie and Tibshirani 2008).
// A sweep updates every column once. A component is a set of variables with no edge to the rest.
// W is zero between components, so a loop may round the component's range outward.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <span>
#include <type_traits>
#include <utility>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/glasso/combine.hpp"
#include "netfield/glasso/gram_lasso.hpp"
#include "netfield/glasso/square_matrix.hpp"

namespace netfield::detail {

inline constexpr double failed = std::numeric_limits<double>::quiet_NaN();

template <class Real>
Real clip(Real value, Real center, Real reach) {
  const Real low = center - reach, high = center + reach;
  value = value < low ? low : value;
  return value > high ? high : value;
}

// A nonzero coefficient of a variable's regression on the others.
struct Term {
  Index variable;
  double coef;
};

// An entry of the precision matrix, with row < column.
struct Entry {
  Index row, column;
  double value;
};

template <class Real>
class DualAscent {
 public:
  SquareMatrix<Real> sample, weight;           // S and the weights, which the owner fills
  SquareMatrix<Real> dual;                     // W
  std::vector<std::vector<Term>> regressions;  // each by rising variable
  LineVector<Real> diagonal;                   // of the precision matrix
  Index begin = 0, end = 0;                    // the component
  Real penalty = 0, slack = 0;                 // slack widens the box

  DualAscent(Index size, const Poll& poll)
      : sample(size),
        weight(size),
        dual(size),
        regressions(size),
        diagonal(padded(size), 1),
        poll_(poll),
        earlier_(size),
        coef_(size + mark_bits),
        column_(size + mark_bits),
        chosen_(size + 1),
        marks_(size / mark_bits + 1),
        lasso_(size) {}

  Index count() const { return end - begin; }
  Real bound(Index i, Index j) const { return penalty * weight[i][j] + slack; }
  Real dual_diagonal(Index i) const { return sample[i][i] + penalty * weight[i][i]; }

  // Continues the line through the last two solutions, by `trend` times their distance. Returns
  // whether the box leaves W any freedom.
  bool extrapolate(Real trend) {
    return place([this, trend](Index i) {
      return [now = dual[i], before = earlier_[i], trend](Index j) {
        return now[j] + trend * (now[j] - std::exchange(before[j], now[j]));
      };
    });
  }

  // Starts from another ascent's state instead.
  template <class Other>
  bool adopt(const DualAscent<Other>& other) {
    std::copy_n(other.regressions.begin() + begin, count(), regressions.begin() + begin);
    std::copy_n(other.diagonal.begin() + begin, count(), diagonal.begin() + begin);
    return place([&](Index i) { return [row = other.dual[i]](Index j) { return row[j]; }; });
  }

  // Updates each column, solving its lasso as far as a gap of `tolerance` a variable needs, or if
  // that is 0, to rounding error. Returns the squared change of W in the metric of the dual's
  // curvature, or NaN if W is not positive definite.
  double sweep(double tolerance) {
    tolerance_ = static_cast<Real>(tolerance);
    double change = 0.0;
    for (Index j = begin; j < end && std::isfinite(change); ++j) {
      if (count() > 200 || j % 32 == 0) poll_();
      change += update_column(j);
    }
    return change;
  }

  // P_ij is the mean of what the regressions of i and of j imply. The later of the two saw the
  // newer W, so it alone decides whether the entry is zero.
  std::vector<Entry> entries() const {
    std::vector<Entry> found;
    std::vector<std::size_t> passed(count());  // terms of each regression
    for (Index j = begin; j < end; ++j) {
      for (const auto [i, coef] : regressions[j]) {
        if (i > j) break;
        const std::vector<Term>& terms = regressions[i];
        std::size_t& at = passed[i - begin];
        while (at < terms.size() && terms[at].variable < j) ++at;
        const double other = at < terms.size() && terms[at].variable == j ? terms[at].coef : 0.0;
        const double value = -(coef * diagonal[j] + other * diagonal[i]) / 2;
        if (value != 0.0) found.push_back({i, j, value});
      }
    }
    return found;
  }

 private:
  static constexpr Real epsilon = std::numeric_limits<Real>::epsilon();
  using Marks = std::conditional_t<sizeof(Real) == 4, std::uint32_t, std::uint64_t>;
  static constexpr Index mark_bits = 32;

  // Sets W_ij to `row_of(i)(j)`, clipped to the box.
  template <class Rows>
  bool place(Rows row_of) {
    Real widest = 0;
    for (Index i = begin; i < end; ++i) {
      if (i % 64 == 63) poll_();
      widest = vectorized([this, i, widest, value = row_of(i), level = penalty]() mutable {
        const Real *center = sample[i], *factor = weight[i];
        Real *row = dual[i], most = widest;
        const Index first = begin, last = end;
#pragma omp simd reduction(max : most)
        for (Index j = first; j < last; ++j) {
          row[j] = clip<Real>(value(j), center[j], level * factor[j]);
          const Real room = j == i ? 0 : level * factor[j];
          most = room > most ? room : most;
        }
        return most;
      });
      dual[i][i] = dual_diagonal(i);
    }
    return widest > epsilon * epsilon;
  }

  // Returns the column's share of the change, or NaN.
  double update_column(Index j) {
    for (const auto [i, coef] : regressions[j]) coef_[i] = static_cast<Real>(coef);
    const double change = vectorized([this, j] { return improve_column(j); });
    if (!std::isnan(change)) {
      regressions[j].resize(size_);
      Term *first = regressions[j].data(), *last = first;
      for (const Index i : std::span(chosen_.data(), size_)) {
        *last = {i, coef_[i]};
        last += coef_[i] != 0;
      }
      regressions[j].resize(last - first);
    }
    for (const Index i : std::span(chosen_.data(), size_)) coef_[i] = 0;
    return change;
  }

  double improve_column(Index j) {
    choose_working_set(j, dual[j], false);
    for (bool exact = tolerance_ == 0;;) {
      const Real accuracy = solve_lasso(j, exact);
      if (std::isnan(accuracy)) return failed;
      const Real unexplained = predict_column(j);
      const auto [outside, change] = clip_column(j);
      if (outside > accuracy && choose_working_set(j, column_.data(), true)) continue;
      if (unexplained > 0) {
        diagonal[j] = 1 / unexplained;
        const Real* column = column_.data();
        Real* mirror = dual[0] + j;
        std::copy(column + begin, column + end, dual[j] + begin);
        for (Index i = begin, last = end, stride = dual.stride(); i < last; ++i) {
          mirror[i * stride] = column[i];
        }
        return change * diagonal[j];
      }
      if (exact) return failed;
      exact = true;
    }
  }

  // The working set is the variables that column j's lasso may use: those with a coefficient, and
  // those whose entry of W touches the box, to within 0.1% for rounding. `keep` adds to the last.
  // Returns whether the set grew.
  bool choose_working_set(Index j, const Real* column, bool keep) {
    const Real *center = sample[j], *factor = weight[j], *coef = coef_.data();
    const Real level = Real(0.999) * penalty, margin = Real(0.999) * slack - 4 * epsilon;
    Index size = 0, *chosen = chosen_.data();
    for (Index first = begin & -mark_bits, last = end; first < last; first += mark_bits) {
      Marks marks = keep ? marks_[first / mark_bits] : 0;
#pragma omp simd reduction(| : marks)
      for (Marks bit = 0; bit < mark_bits; ++bit) {
        const Index i = first + bit;
        const Marks touches = std::abs(column[i] - center[i]) >= level * factor[i] + margin;
        marks |= (touches | Marks{coef[i] != 0}) << bit;
      }
      for (marks_[first / mark_bits] = marks; marks != 0; marks &= marks - 1) {
        const Index i = chosen[size] = first + std::countr_zero(marks);
        size += i >= begin && i < last && i != j;
      }
    }
    return std::exchange(size_, size) < size;
  }

  // Regresses variable j on the working set. Returns the error that it allowed, or NaN.
  Real solve_lasso(Index j, bool exact) {
    const Index size = size_, *chosen = chosen_.data();
    lasso_.resize(size);
    for (Index a = 0; a < size; ++a) {
      const Index i = chosen[a];
      lasso_.target[a] = sample[j][i];
      lasso_.bound[a] = bound(j, i);
      lasso_.coef[a] = coef_[i];
      lasso_.metric[a] = diagonal[i];
    }
    gather_gram();
    lasso_.prepare();
    Real accuracy = 0;
    if (!exact) {
      // While the other columns still move, a fraction of the first error is accurate enough.
      Real error = lasso_.descend();
      accuracy = std::max(std::min(error / 100, Real(1e-3) / diagonal[j]),
                          tolerance_ / (20 * diagonal[j]));
      for (Index pass = 0; error > accuracy && pass < 20 + size / 2; ++pass) {
        if (size > 500) poll_();
        error = lasso_.descend();
      }
      exact = !(error <= accuracy);
    }
    if (exact && !lasso_.solve_exactly(poll_)) return static_cast<Real>(failed);
    for (Index a = 0; a < size; ++a) coef_[chosen[a]] = lasso_.coef[a];
    return accuracy;
  }

  // W is symmetric, so the same entry of eight rows is a piece of one row of the Gram matrix.
  void gather_gram() {
    typedef Real Piece __attribute__((vector_size(4 * sizeof(Real))));
    const Index size = size_, *chosen = chosen_.data(), stride = padded(size);
    for (Index a = 0; a < size; a += row_padding) {
      std::array<const Real*, row_padding> w;
      for (Index k = 0; k < row_padding; ++k) w[k] = dual[chosen[std::min(a + k, size - 1)]];
      Real* to = lasso_.gram_row(0) + a;
      for (Index b = 0; b < size; ++b, to += stride) {
        const Index i = chosen[b];
        const Piece low = {w[0][i], w[1][i], w[2][i], w[3][i]};
        const Piece high = {w[4][i], w[5][i], w[6][i], w[7][i]};
        std::memcpy(to, &low, sizeof low);
        std::memcpy(to + 4, &high, sizeof high);
      }
    }
  }

  // Sets the column to W coef, and returns the variance that the regression leaves.
  Real predict_column(Index j) {
    Real* column = column_.data();
    const Real* coef = lasso_.coef.data();
    const Index* chosen = chosen_.data();
    for_padded(begin, end, [&](Index i, Index) { column[i] = 0; });
    add_rows(column, begin, end, coef, size_, [&](Index a) { return dual[chosen[a]]; });
    Real unexplained = column[j] = dual[j][j];
    for (Index a = 0; a < size_; ++a) {
      if (coef[a] == 0) continue;
      unexplained -= coef[a] * column[chosen[a]];
      // A nonzero coefficient belongs exactly on the box.
      column[chosen[a]] = lasso_.target[a] - std::copysign(lasso_.bound[a], coef[a]);
    }
    return unexplained;
  }

  // Clips the column to the box. Returns how far outside it was, and how far it is from the old.
  std::pair<Real, Real> clip_column(Index j) {
    const Real *center = sample[j], *factor = weight[j], *old = dual[j], *metric = diagonal.data();
    const Real level = penalty, margin = slack;
    Real* column = column_.data();
    std::array<Real, row_padding> outside{}, change{};
    for_padded(begin, end, [&](Index i, Index lane) {
      // Covariances fade along a chain of edges, and subnormal numbers are slow.
      const bool counts = std::abs(column[i]) > epsilon * epsilon;
      const Real value = counts ? column[i] : 0, reach = level * factor[i] + margin;
      const Real next = clip(value, center[i], reach);
      outside[lane] += (next - value) * (next - value) * metric[i];
      change[lane] += (next - old[i]) * (next - old[i]) * metric[i];
      column[i] = next;
    });
    column[j] = old[j];
    return {std::reduce(outside.begin(), outside.end()), std::reduce(change.begin(), change.end())};
  }

  const Poll& poll_;
  SquareMatrix<Real> earlier_;  // W at the penalty before
  LineVector<Real> coef_;       // the regression in hand, and zeros
  LineVector<Real> column_;     // the next column of W
  LineVector<Index> chosen_;    // the working set, of size_ variables
  std::vector<Marks> marks_;    // a bit for each variable in the working set
  Index size_ = 0;
  Real tolerance_ = 0;
  GramLasso<Real> lasso_;
};

}  // namespace netfield::detail
