// The log pseudo-likelihood of the centered autologistic model, with its first two derivatives.
//
//   logit_i = x_i'beta + sum_c rho_c * sum over neighbors j in class c of (z_j - kappa_j)
//   kappa_j = logistic(x_j'center), or 0 without centering
//
// A cell is one site at one time. Arrays hold several times side by side for each site, in lanes.
// With columns of floats all is in single precision, which is good enough to approach a maximum.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <span>
#include <type_traits>
#include <vector>

#include "netfield/core/column_products.hpp"
#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/lattice/neighbors.hpp"
#include "netfield/lattice/running_totals.hpp"

namespace netfield {

// The bits of a cell: its state, whether its neighbors see it, and whether it is a term of the sum.
enum CellBit : std::uint8_t { cell_is_one = 1, cell_is_seen = 2, cell_is_term = 4 };

template <class Real>
struct LatticeCells {
  std::span<const Neighbors* const> classes;  // at least one
  std::span<const Real* const> columns;       // of x; at least one
  const std::uint8_t* flags;
  Index sites, lanes;
};

struct Centering {
  const double* center;  // a coefficient per column, or null for no centering
  Index moving;          // the leading entries of center that are beta's own, and vary with it
};

// Derivatives are in theta = (beta, rho), with g = d logit / d theta. Matrices are by row.
struct PseudoLikelihood {
  // Derivatives go up to the given order. Each one left out saves a third of the work or more.
  explicit PseudoLikelihood(Index p, int order = 2)
      : gradient(order > 0 ? p : 0), information(order > 1 ? p * p : 0), hessian(information) {}

  int order() const { return !gradient.empty() + !hessian.empty(); }

  double value = 0.0;
  std::vector<double> gradient;
  std::vector<double> information;  // sum of p (1 - p) g g'
  std::vector<double> hessian;
  std::vector<double> first_by_lane;  // (lanes, parameters): each lane's first row of information
};

namespace detail {

// Three passes over tiles of cells, each trailing the one before by the graphs' bandwidth.
template <class Real>
class PseudoLikelihoodPasses {
 public:
  static constexpr Index most_steps =
      100;  // a float holds the product of so many factors in [1, 2]

  PseudoLikelihoodPasses(const LatticeCells<Real>& cells, const double* theta, Centering centering,
                         int order, Real* scores)
      : cells_(cells),
        scores_(scores),
        theta_(theta),
        center_(centering.center),
        derivatives_(order > 0),
        matrices_(order > 1),
        moving_(derivatives_ ? centering.moving : 0),
        slopes_(matrices_ ? moving_ : 0),
        k_(std::ssize(cells.columns)),
        p_(k_ + std::ssize(cells.classes)),
        tiling_(cells.sites, cells.lanes, bandwidth(cells)),
        tail_(k_),
        g_(p_),
        arrays_(1 + slopes_),
        kappas_(new Tile[std::min(tiling_.window(), tiling_.tiles)]),
        gradient_(p_),
        information_(p_ * p_),
        curvature_(p_ * p_),
        by_lane_(scores ? p_ : 0),
        residuals_(tiling_, 1) {
    const Index last = tiling_.tiles - 1, full = last * tiling_.cells();
    for (Index k = 0; k < k_; ++k) {
      std::copy_n(cells.columns[k] + full, tiling_.cells_in(last), tail_[k].at);
    }
    std::copy_n(cells.flags + full, tiling_.cells_in(last), tail_flags_);
    for (Index a = 0; a <= slopes_; a += group) {
      centered_.emplace_back(tiling_, std::min(group, slopes_ + 1 - a));
    }
  }

  Index steps() const { return tiling_.tiles + 2 * tiling_.lag; }

  // Returns these steps' part of the value. With a the log odds against a cell's state, its term is
  // -max(a, 0) - log(1 + exp(-|a|)). `excess_` adds up the first parts, and `factor_` multiplies
  // the arguments of the logarithms.
  double run(Index first, Index end) {
    const Index tiles = tiling_.tiles, lag = tiling_.lag;
    for_tile([&](Index i) { excess_.at[i] = 0, factor_.at[i] = 1; });
    for (Index s = first; s < end; ++s) {
      if (s < tiles) center(s);
      if (s >= lag && s - lag < tiles) score(s - lag);
      if (s >= 2 * lag && moving_) bend(s - 2 * lag);
    }
    double value = 0.0;
#pragma omp simd reduction(+ : value)
    for (Index i = 0; i < tiling_.cells(); ++i)
      value -= excess_.at[i] + vlog(double{factor_.at[i]});
    return value;
  }

  void add_derivatives(PseudoLikelihood& result) {
    for (Index a = 0; derivatives_ && a < p_; ++a) {
      result.gradient[a] += gradient_[a];
      for (Index b = 0; matrices_ && b <= a; ++b) {
        const double expected = information_[a * p_ + b];
        result.information[b * p_ + a] = result.information[a * p_ + b] += expected;
        result.hessian[b * p_ + a] = result.hessian[a * p_ + b] -=
            expected + curvature_[a * p_ + b];
      }
    }
    result.first_by_lane.resize(cells_.lanes * std::ssize(by_lane_));
    for (Index a = 0; a < std::ssize(by_lane_); ++a) {
      for (Index i = 0; i < tiling_.cells(); ++i) {
        result.first_by_lane[i % cells_.lanes * p_ + a] += by_lane_[a].at[i];
      }
    }
  }

 private:
  using Tile = TileOf<Real>;
  using Word = std::conditional_t<sizeof(Real) == 8, std::int64_t, std::int32_t>;
  static constexpr Index group = RunningTotals<Real>::most_arrays;
  static constexpr Real zero = 0, one = 1;

  static Index bandwidth(const LatticeCells<Real>& cells) {
    Index widest = 0;
    for (const Neighbors* graph : cells.classes) widest = std::max(widest, graph->bandwidth());
    return widest;
  }

  template <class Body>
  void for_tile(Body body) const {
    const Index cells = tiling_.cells() & ~Index{15};  // which tells the compiler of no remainder
#pragma omp simd
    for (Index i = 0; i < cells; ++i) body(i);
  }

  // Moves a bit to the sign, which a vector instruction can select by.
  static bool has(Word bits, CellBit bit) {
    return bits << (8 * sizeof(Word) - std::bit_width(unsigned{bit})) < 0;
  }

  // First pass: kappa, and the running totals of z - kappa and of d kappa / d beta.
  void center(Index t) {
    Real *kappa = kappa_of(t).at, *deviation = arrays_[0].at;
    Tile spread;
    TileOf<Word> bits;
    read_flags(t, bits);
    if (center_) {
      combine(t, center_, kappa);
      for_tile([&](Index i) { spread.at[i] = exp_tail(kappa[i]); });
    } else {
      for_tile([&](Index i) { kappa[i] = -one, spread.at[i] = zero; });  // a logit of -infinity
    }
    for_tile([&](Index i) {
      const Real share = (has(bits.at[i], cell_is_seen) ? one : zero) / (one + spread.at[i]);
      const Real small = spread.at[i] * share, below = kappa[i] < zero ? small : share;
      const Real above = kappa[i] < zero ? share : small;
      deviation[i] = has(bits.at[i], cell_is_one) ? above : -below;
      kappa[i] = below, spread.at[i] = small * share;
    });
    for (Index k = 0; k < slopes_; ++k) multiply(spread.at, column(k, t), arrays_[1 + k].at);
    for (Index j = 0; j < std::ssize(centered_); ++j) centered_[j].extend(t, &arrays_[j * group]);
  }

  // Second pass: the value, gradient and information. Row a of `scores` gets (z - p) g_a.
  void score(Index t) {
    Tile against, tail, weight, &residual = residual_;
    TileOf<Word> bits;
    read_flags(t, bits);
    combine(t, theta_, against.at);
    for (Index c = 0; c < std::ssize(cells_.classes); ++c) add_class(t, c, against.at);
    for_tile([&](Index i) { tail.at[i] = exp_tail(against.at[i]); });
    // In terms of the log odds against the observed state, nothing cancels.
    Real *excess = excess_.at, *factor = factor_.at;
    const auto add_term = [&](Index i) {
      const Real odds = has(bits.at[i], cell_is_one) ? -against.at[i] : against.at[i];
      const Real term = has(bits.at[i], cell_is_term) ? one : zero;
      excess[i] += term * (odds > zero ? odds : zero);
      factor[i] += factor[i] * (term * tail.at[i]);
      return odds;
    };
    if (!derivatives_) return for_tile(add_term);
    for_tile([&](Index i) {
      const Real odds = add_term(i), term = has(bits.at[i], cell_is_term) ? one : zero;
      const Real share = term / (one + tail.at[i]), small = tail.at[i] * share;
      const Real miss = odds < zero ? small : share;
      residual.at[i] = has(bits.at[i], cell_is_one) ? miss : -miss;
      weight.at[i] = small * share;
    });
    const auto g = [&](Index a) { return a >= slopes_ && a < k_ ? column(a, t) : g_[a].at; };
    add_column_products(g, p_, tiling_.cells(), gradient_.data(), residual.at);
    for (Index a = 0; matrices_ && a < p_; ++a) {
      add_column_products(g, a + 1, tiling_.cells(), &information_[a * p_], weight.at, g(a));
    }
    for (Index a = 0; scores_ && a < p_; ++a) {
      const Real *first = g(0), *slope = g(a);
      for_tile([&](Index i) { by_lane_[a].at[i] += weight.at[i] * first[i] * slope[i]; });
      multiply(residual.at, slope, tail.at);
      std::copy_n(tail.at, tiling_.cells_in(t), scores_ + a * tiling_.size + t * tiling_.cells());
    }
    if (moving_) residuals_.extend(t, &residual);
  }

  // Adds a class of neighbors to the logit, and to its derivatives.
  void add_class(Index t, Index c, Real* logit) {
    const auto rho = static_cast<Real>(theta_[k_ + c]);
    for (Index j = 0; j < std::ssize(centered_); ++j) {
      centered_[j].sum(*cells_.classes[c], t, &arrays_[j * group]);
    }
    const Real* sum = arrays_[0].at;
    Real* copy = g_[k_ + c].at;
    for_tile([&](Index i) { logit[i] += rho * (copy[i] = sum[i]); });
    for (Index k = 0; k < slopes_; ++k) {
      Real* g = g_[k].at;
      const Real *before = c ? g : column(k, t), *slopes = arrays_[1 + k].at;
      for_tile([&](Index i) { g[i] = before[i] - rho * slopes[i]; });
    }
  }

  // Third pass: minus the sum of (z - p) d2 logit. The graph is symmetric, so one neighbor sum of
  // the residuals stands in for a neighbor sum of each second derivative of kappa.
  // Without the matrices, it stands in for the first derivatives and completes the gradient.
  void bend(Index t) {
    Tile pull, &around = arrays_[0];
    const Real* kappa = kappa_of(t).at;
    const auto x = [&](Index k) { return column(k, t); };
    for_tile([&](Index i) { pull.at[i] = zero; });
    for (Index c = k_; c < p_; ++c) {
      const auto rho = static_cast<Real>(theta_[c]);
      residuals_.sum(*cells_.classes[c - k_], t, &around);
      const Real lead = matrices_ ? rho : -rho, twice = matrices_ ? 2 * rho : zero;
      for_tile([&](Index i) {
        around.at[i] *= kappa[i] * (one - kappa[i]);
        pull.at[i] += around.at[i] * (lead - twice * kappa[i]);
      });
      add_column_products(x, slopes_, tiling_.cells(), &curvature_[c * p_], around.at);
    }
    if (!matrices_) add_column_products(x, moving_, tiling_.cells(), gradient_.data(), pull.at);
    for (Index a = 0; a < slopes_; ++a) {
      add_column_products(x, a + 1, tiling_.cells(), &curvature_[a * p_], pull.at, x(a));
    }
  }

  void multiply(const Real* a, const Real* b, Real* out) const {
    for_tile([&](Index i) { out[i] = a[i] * b[i]; });
  }

  Tile& kappa_of(Index t) { return kappas_[t % tiling_.window()]; }

  bool is_full(Index t) const { return t < tiling_.tiles - 1; }
  const Real* column(Index k, Index t) const {
    return is_full(t) ? cells_.columns[k] + t * tiling_.cells() : tail_[k].at;
  }
  void read_flags(Index t, TileOf<Word>& bits) const {
    const std::uint8_t* flags = is_full(t) ? cells_.flags + t * tiling_.cells() : tail_flags_;
    for_tile([&](Index i) { bits.at[i] = flags[i]; });
  }

  void combine(Index t, const double* coefficients, Real* out) const {
    combine_columns([&](Index k) { return column(k, t); }, k_, tiling_.cells(), coefficients, out);
  }

  const LatticeCells<Real>& cells_;
  Real* scores_;
  const double *theta_, *center_;
  bool derivatives_, matrices_;
  Index moving_;
  Index slopes_;  // the derivatives of kappa whose neighbor sums are taken
  Index k_, p_;
  Tiling tiling_;
  std::vector<Tile> tail_;  // the last, partial tile of each column, padded with zeros
  std::uint8_t tail_flags_[tile_room] = {};
  Tile excess_, factor_, residual_{};
  std::vector<Tile> g_;
  std::vector<Tile> arrays_;  // z - kappa, then d kappa / d beta; later their neighbor sums
  std::unique_ptr<Tile[]> kappas_;
  std::vector<double> gradient_, information_, curvature_;  // the lower triangles
  std::vector<Tile> by_lane_;
  RunningTotals<Real> residuals_;
  std::vector<RunningTotals<Real>> centered_;
};

}  // namespace detail

// Adds the cells' terms to `result`.
// `scores` is null, or receives (parameters, cells) values if `result` has its matrices.
template <class Real>
void add_pseudolikelihood(const LatticeCells<Real>& cells, const double* theta, Centering centering,
                          PseudoLikelihood& result, Real* scores = nullptr,
                          const Poll& poll = never_stop) {
  detail::PseudoLikelihoodPasses<Real> passes(cells, theta, centering, result.order(), scores);
  for (Index first = 0; first < passes.steps(); first += passes.most_steps) {
    const Index end = std::min(first + passes.most_steps, passes.steps());
    result.value += vectorized([&] { return passes.run(first, end); });
    poll();
  }
  passes.add_derivatives(result);
}

}  // namespace netfield
