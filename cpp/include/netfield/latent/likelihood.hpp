// The observed log-likelihood of the latent network logistic regression (Zhang et al.), with its
// gradient and Hessian.
//
// The coefficients of the neighbor sums are free here. The model ties them to delta * beta; for
// that, see angle.hpp.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/latent/nodes.hpp"

namespace netfield {

namespace detail {

// Adds the terms of one tile of nodes; fills only the upper triangle of the Hessian.
inline double add_latent_tile(const LatentNodes& data, Index begin, const double* coef,
                              double* gradient, double* hessian) {
  const Index nodes = std::min(node_tile, data.count - begin);
  const std::array<NodeColumns, 3> part = {data.own.from_node(begin),
                                           data.neighbors.from_node(begin),
                                           data.susceptibility.from_node(begin)};
  const std::array<Index, 3> first = {0, part[0].count, part[0].count + part[1].count};
  const Index size = first[2] + part[2].count;

  // Each node's three logits, and the derivatives of its log-likelihood with respect to them.
  TileLogits logits;
  alignas(64) double likelihood[node_tile], slope[3][node_tile], bend[3][3][node_tile];
  part[0].combine(coef, nodes, logits.own);
  part[1].combine(coef + first[1], nodes, logits.neighbors);
  part[2].combine(coef + first[2], nodes, logits.prior);
  logits.take_tails(nodes);
  const double* outcome = data.outcome + begin;
  // No `omp simd` here, since it would keep the struct in memory; the loop vectorizes as it is.
  for (Index i = 0; i < nodes; ++i) {
    const NodeMixture node = logits.mixture(i, outcome[i]);
    likelihood[i] = node.likelihood;
    slope[1][i] = node.susceptible * node.residual_swayed;
    slope[0][i] = slope[1][i] + node.immune * node.residual_alone;
    slope[2][i] = node.susceptible - node.prior;
    // Louis's identity: the complete data's mean curvature plus the variance of their score.
    const double doubt = node.susceptible * node.immune;
    const double gap = node.residual_swayed - node.residual_alone;
    const double swayed = node.susceptible * node.variance_swayed;
    bend[0][0][i] = doubt * gap * gap - swayed - node.immune * node.variance_alone;
    bend[0][1][i] = doubt * gap * node.residual_swayed - swayed;
    bend[0][2][i] = doubt * gap;
    bend[1][1][i] = doubt * node.residual_swayed * node.residual_swayed - swayed;
    bend[1][2][i] = doubt * node.residual_swayed;
    bend[2][2][i] = doubt - node.prior_variance;
  }
  // One logarithm serves the tile: the exponents add up, and the fractions, in [1, 2), multiply.
  std::uint64_t exponents = 0;
  double fractions = 1.0;
#pragma omp simd reduction(+ : exponents) reduction(* : fractions)
  for (Index i = 0; i < nodes; ++i) {
    const auto bits = std::bit_cast<std::uint64_t>(likelihood[i]);
    exponents += bits >> 52;
    // The second term passes a NaN on.
    fractions *= std::bit_cast<double>(bits << 12 >> 12 | 0x3ff0000000000000) + 0.0 * likelihood[i];
  }
  const double value = static_cast<double>(static_cast<Index>(exponents) - 1023 * nodes) * log_two +
                       std::log(fractions);

  for (int p = 0; p < 3; ++p) {
    part[p].add_products(nodes, gradient + first[p], slope[p]);
    for (Index j = 0; j < part[p].count; ++j) {
      for (int q = p; q < 3; ++q) {
        const Index skipped = q == p ? j : 0;
        double* row = hessian + (first[p] + j) * size + first[q] + skipped;
        part[q].from_column(skipped).add_products(nodes, row, part[p](j), bend[p][q]);
      }
    }
  }
  return value;
}

inline void mirror_upper_triangle(Index size, double* matrix) {
  for (Index j = 0; j < size; ++j) {
    for (Index k = 0; k < j; ++k) matrix[j * size + k] = matrix[k * size + j];
  }
}

}  // namespace detail

// Returns the log-likelihood, and writes its gradient and its (square, row-major) Hessian. `coef`
// holds the coefficients of the own, neighbor and susceptibility columns, in that order.
inline double latent_likelihood(const LatentNodes& data, const double* coef, double* gradient,
                                double* hessian, const Poll& poll = never_stop) {
  const Index size = data.own.count + data.neighbors.count + data.susceptibility.count;
  std::fill_n(gradient, size, 0.0);
  std::fill_n(hessian, size * size, 0.0);
  double value = 0.0;
  for (Index begin = 0; begin < data.count; begin += node_tile) {
    if (size > 50 || begin % (16 * node_tile) == 0) poll();
    value +=
        vectorized([&] { return detail::add_latent_tile(data, begin, coef, gradient, hessian); });
  }
  detail::mirror_upper_triangle(size, hessian);
  return value;
}

// The same for the null model, the logistic regression on the own columns, in a fifth of the time.
inline double null_likelihood(NodeColumns columns, Index count, const double* outcomes,
                              const double* coef, double* gradient, double* hessian,
                              const Poll& poll = never_stop) {
  const Index size = columns.count;
  std::fill_n(gradient, size, 0.0);
  std::fill_n(hessian, size * size, 0.0);
  double value = 0.0;
  for (Index begin = 0; begin < count; begin += node_tile) {
    if (size > 50 || begin % (16 * node_tile) == 0) poll();
    const Index nodes = std::min(node_tile, count - begin);
    const NodeColumns own = columns.from_node(begin);
    alignas(64) double slope[node_tile], bend[node_tile];
    value += vectorized([&, outcome = outcomes + begin] {
      own.combine(coef, nodes, slope);
#pragma omp simd
      for (Index i = 0; i < nodes; ++i) bend[i] = exp_tail(slope[i]);
      double sum = 0.0, product = 1.0;  // of factors in [1, 2], so a tile's cannot overflow
#pragma omp simd reduction(+ : sum) reduction(* : product)
      for (Index i = 0; i < nodes; ++i) {
        const double sign = 2.0 * outcome[i] - 1.0, agreement = sign * slope[i], tail = bend[i];
        const double share = 1.0 / (1.0 + tail);
        sum += agreement < 0.0 ? agreement : 0.0;
        product *= 1.0 + tail;
        slope[i] = sign * (agreement < 0.0 ? share : tail * share);
        bend[i] = -tail * share * share;
      }
      return sum - std::log(product);
    });
    own.add_products(nodes, gradient, slope);
    for (Index j = 0; j < size; ++j) {
      own.from_column(j).add_products(nodes, hessian + j * (size + 1), own(j), bend);
    }
  }
  detail::mirror_upper_triangle(size, hessian);
  return value;
}

}  // namespace netfield
