// What each node adds to the score for delta, at every point of a grid of susceptibilities.
#pragma once

#include <algorithm>

#include "netfield/core/math.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/latent/nodes.hpp"

namespace netfield {

// Some nodes' columns of susceptibility, and a row of their coefficients for each point.
struct SusceptibilityGrid {
  Index nodes, points;
  NodeColumns columns;
  const double* gammas;
  const double* kept = nullptr;  // the chances, if keep_chances has found them

  // Writes some nodes' chances of being susceptible at one point.
  void find(Index begin, Index count, Index g, double* chance) const {
    columns.from_node(begin).combine(gammas + g * columns.count, count, chance);
    // The floor, exp(-60), keeps cubes of the result normal numbers.
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      chance[i] = detail::exp_in_range(std::min(std::max(-chance[i], -60.0), 60.0));
    }
#pragma omp simd
    for (Index i = 0; i < count; ++i) chance[i] = 1.0 / (1.0 + chance[i]);
  }

  // Calls use(begin, count, point, chances) for each tile of nodes at each point.
  template <class Use>
  void for_each(Use use) const {
    alignas(64) double chance[node_tile];
    for (Index begin = 0; begin < nodes; begin += node_tile) {
      const Index count = std::min(node_tile, nodes - begin);
      for (Index g = 0; g < points; ++g) {
        if (!kept) find(begin, count, g, chance);
        use(begin, count, g, kept ? kept + begin * points + g * count : chance);
      }
    }
  }
};

// Writes all the chances, in the order in which they are used.
inline void keep_chances(const SusceptibilityGrid& grid, double* kept) {
  vectorized([&] {
    for (Index begin = 0; begin < grid.nodes; begin += node_tile) {
      const Index count = std::min(node_tile, grid.nodes - begin);
      for (Index g = 0; g < grid.points; ++g, kept += count) grid.find(begin, count, g, kept);
    }
  });
}

// Adds to the (points, weights) matrix `sums` the total of each weight times the chances.
inline void add_susceptible_sums(const SusceptibilityGrid& grid, NodeColumns weights,
                                 double* sums) {
  vectorized([&] {
    grid.for_each([&](Index begin, Index count, Index g, const double* chance) {
      weights.from_node(begin).add_products(count, sums + g * weights.count, chance);
    });
  });
}

// A node's leverage multiplies its residual in the score. At a point it is pull * (its chance of
// being susceptible) + own'shift. The pull is the sum of x'beta over its neighbors, and the shift
// allows for beta being estimated.
struct Leverage {
  const double* pull;
  NodeColumns own;
  const double* shifts;  // a row for each point
};

// With L the leverage and T = factor * L, adds to each point's row of `sums` the totals of T, T^2,
// w0 L^2 and w1 L^3, for the two `weights`. Fills the (points, nodes) matrix `terms` with scale *
// T.
template <class Real>
void add_score_terms(const SusceptibilityGrid& grid, Leverage leverage, NodeColumns weights,
                     const double* scale, const double* factor, double* sums, Real* terms) {
  vectorized([&] {
    grid.for_each([&](Index begin, Index count, Index g, const double* chance) {
      alignas(64) double shift[node_tile];
      leverage.own.from_node(begin).combine(leverage.shifts + g * leverage.own.count, count, shift);
      const NodeColumns w = weights.from_node(begin);
      const double *w0 = w(0), *w1 = w(1), *pull = leverage.pull + begin;
      const double size = scale[g], *by_node = factor + begin;
      Real* out = terms + g * grid.nodes + begin;
      double first = 0.0, observed = 0.0, expected = 0.0, third = 0.0;
#pragma omp simd reduction(+ : first, observed, expected, third)
      for (Index i = 0; i < count; ++i) {
        const double value = pull[i] * chance[i] + shift[i], square = value * value;
        const double term = by_node[i] * value;
        first += term;
        observed += term * term;
        expected += w0[i] * square;
        third += w1[i] * value * square;
        // This rounds tiny terms to zero. Their subnormal products would be very slow.
        out[i] = static_cast<Real>((size * term + 0x1p-6) - 0x1p-6);
      }
      double* sum = sums + 4 * g;
      sum[0] += first, sum[1] += observed, sum[2] += expected, sum[3] += third;
    });
  });
}

}  // namespace netfield
