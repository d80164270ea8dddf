// The EM-type algorithm of Zhang et al., section 4, as published.
//
// Its step for beta holds beta fixed inside the network term, so it is not an ascent method and
// need not converge.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <functional>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/math.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/latent/nodes.hpp"

namespace netfield {

struct LatentEmResult {
  std::vector<double> theta;  // delta, beta with its intercept first, gamma
  Index rounds = 0;
  bool converged = false;
};

namespace detail {

// Each node's score and information with respect to its logit, in one logistic regression.
struct NodeSlopes {
  explicit NodeSlopes(Index nodes) : score(nodes), information(nodes) {}
  LineVector<double> score, information;
};

// Maximizes a concave sum over nodes by Newton's method. `slopes` are those at the start, and
// `renew(logits)` finds them again. Returns false if there is no maximum to be found.
inline bool climb_logistic(const Blas& blas, NodeColumns columns, double* coef,
                           const NodeSlopes& slopes, double* logits,
                           const std::function<void(const double*)>& renew, const Poll& poll) {
  const Index nodes = std::ssize(slopes.score);
  int size = static_cast<int>(columns.count), one = 1, failed = 0;
  std::vector<double> step(size), information(columns.count * columns.count);
  for (int iteration = 0; iteration < 100; ++iteration) {
    std::ranges::fill(step, 0.0);
    std::ranges::fill(information, 0.0);
    for (Index begin = 0; begin < nodes; begin += 8 * node_tile) {
      poll();
      const Index count = std::min(8 * node_tile, nodes - begin);
      const NodeColumns part = columns.from_node(begin);
      part.add_products(count, step.data(), &slopes.score[begin]);
      for (Index j = 0; j < part.count; ++j) {
        double* row = &information[j * (part.count + 1)];
        part.from_column(j).add_products(count, row, part(j), &slopes.information[begin]);
      }
    }
    char lower = 'L';
    blas.dpotrf(&lower, &size, information.data(), &size, &failed);
    if (failed) return false;
    blas.dpotrs(&lower, &size, &one, information.data(), &size, step.data(), &size, &failed);

    const double reach = vectorized([=, step = step.data()] {
      columns.combine(step, nodes, logits);
      std::int64_t largest = 0;  // the bits of sizes rise as they do, and NaN's are above all
      for (Index i = 0; i < nodes; ++i) {
        largest = std::max(largest, std::bit_cast<std::int64_t>(std::abs(logits[i])));
      }
      return std::bit_cast<double>(largest);
    });
    if (!std::isfinite(reach)) return false;
    // The logistic curvature grows at most e-fold per unit of logit, so this length must ascend.
    const double length = reach > 1.0 ? std::log1p(reach) / reach : 1.0;
    for (int j = 0; j < size; ++j) coef[j] += length * step[j];
    if (reach < 1e-3) return true;  // what remains is under half its square
    vectorized([=] { columns.combine(coef, nodes, logits); });
    renew(logits);
  }
  return false;
}

// Sets slopes to those of weighted Bernoulli terms, or adds these to others.
template <class Logit, class Weight>
void bernoulli_slopes(NodeSlopes& slopes, const double* outcome, Logit logit, Weight weight,
                      const NodeSlopes* others = nullptr) {
  const Index nodes = std::ssize(slopes.score);
  vectorized([=, score = slopes.score.data(), information = slopes.information.data()] {
#pragma omp simd
    for (Index i = 0; i < nodes; ++i) score[i] = exp_tail(logit(i));
#pragma omp simd
    for (Index i = 0; i < nodes; ++i) {
      const double share = 1.0 / (1.0 + score[i]), small = score[i] * share;
      score[i] = weight(i) * (outcome[i] - (logit(i) < 0.0 ? small : share));
      information[i] = weight(i) * small * share;
    }
    if (!others) return;
    for (Index i = 0; i < nodes; ++i) score[i] += others->score[i];
    for (Index i = 0; i < nodes; ++i) information[i] += others->information[i];
  });
}

}  // namespace detail

// Iterates from `start` until a round moves `units * theta` by less than `tolerance`. The square,
// row-major `units` takes the coefficients of standardized columns to those of the data. The
// neighbor columns match the own columns after the first, which is the intercept.
inline LatentEmResult latent_em(const Blas& blas, const LatentNodes& data, const double* start,
                                const double* units, double tolerance, Index max_rounds,
                                const Poll& poll = never_stop) {
  using detail::bernoulli_slopes, detail::climb_logistic;
  const Index nodes = data.count, size = 1 + data.own.count + data.susceptibility.count;
  LatentEmResult result{{start, start + size}};
  std::vector<double> next = result.theta;
  LineVector<double> work(4 * nodes);
  double *delta = next.data(), *beta = delta + 1, *gamma = beta + data.own.count;
  double *own = work.data(), *pull = own + nodes, *weight = pull + nodes, *logits = weight + nodes;
  detail::NodeSlopes of_gamma(nodes), swayed(nodes), alone(nodes);
  const double* outcome = data.outcome;
  const auto susceptible = [=](Index i) { return weight[i]; };

  // The E-step has all the probabilities with which the M-steps begin, but for the new delta's.
  const auto expect = [&](Index begin) {
    const Index count = std::min(node_tile, nodes - begin);
    const double strength = *delta;
    TileLogits tile;
    data.own.from_node(begin).combine(beta, count, tile.own);
    data.neighbors.from_node(begin).combine(beta + 1, count, pull + begin);
    data.susceptibility.from_node(begin).combine(gamma, count, tile.prior);
    for (Index i = 0; i < count; ++i) tile.neighbors[i] = strength * pull[begin + i];
    tile.take_tails(count);
    alignas(64) double found[7][node_tile];
    for (Index i = 0; i < count; ++i) {
      const NodeMixture node = tile.mixture(i, outcome[begin + i]);
      found[0][i] = node.susceptible;
      found[1][i] = node.susceptible - node.prior;
      found[2][i] = node.prior_variance;
      found[3][i] = node.susceptible * node.residual_swayed;
      found[4][i] = node.susceptible * node.variance_swayed;
      found[5][i] = node.immune * node.residual_alone;
      found[6][i] = node.immune * node.variance_alone;
    }
    std::copy_n(tile.own, count, own + begin);
    std::copy_n(found[0], count, weight + begin);
    for (int k = 1; detail::NodeSlopes* slopes : {&of_gamma, &swayed, &alone}) {
      std::copy_n(found[k++], count, &slopes->score[begin]);
      std::copy_n(found[k++], count, &slopes->information[begin]);
    }
  };
  const auto for_gamma = [&, weight](const double* logit) {
    bernoulli_slopes(
        of_gamma, weight, [=](Index i) { return logit[i]; }, [](Index) { return 1.0; });
  };
  const auto for_delta = [&, own](const double* logit) {
    bernoulli_slopes(swayed, outcome, [=](Index i) { return own[i] + logit[i]; }, susceptible);
  };
  const auto add_swayed = [&, pull](const double* logit) {
    const auto with_pull = [=, strength = *delta](Index i) {
      return logit[i] + strength * pull[i];
    };
    bernoulli_slopes(swayed, outcome, with_pull, susceptible, &alone);
  };
  const auto for_beta = [&, weight](const double* logit) {
    const auto immune = [=](Index i) { return 1.0 - weight[i]; };
    bernoulli_slopes(alone, outcome, [=](Index i) { return logit[i]; }, immune);
    add_swayed(logit);
  };

  while (result.rounds < max_rounds && !result.converged) {
    vectorized([&] {
      for (Index begin = 0; begin < nodes; begin += node_tile) expect(begin);
    });
    if (!climb_logistic(blas, data.susceptibility, gamma, of_gamma, logits, for_gamma, poll)) break;
    if (!climb_logistic(blas, {pull, 1, nodes}, delta, swayed, logits, for_delta, poll)) break;
    add_swayed(own);
    if (!climb_logistic(blas, data.own, beta, swayed, logits, for_beta, poll)) break;

    double moved = 0.0;
    for (Index j = 0; j < size; ++j) {
      double change = 0.0;
      for (Index k = 0; k < size; ++k) change += units[j * size + k] * (next[k] - result.theta[k]);
      moved += change * change;
    }
    if (!std::isfinite(moved)) break;
    result.theta = next;
    result.converged = std::sqrt(moved) < tolerance;
    ++result.rounds;
  }
  return result;
}

}  // namespace netfield
