// The EM-type algorithm of Zhang et al., section 4, as published.
//
// Its step for beta holds beta fixed inside the network term, so it is not an ascent method and
// need not converge. A round is an E-step and then three logistic regressions: for gamma, delta and
// beta. A node's "pull" is the sum of x'beta over its neighbors.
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

// The columns of one regression, with the largest absolute value in each.
struct BoundedColumns : NodeColumns {
  const double* largest;
};

inline double largest_size(const double* values, Index count) {
  return vectorized([=] {
    std::int64_t largest = 0;  // the bits of sizes rise as they do, and NaN's are above all
    for (Index i = 0; i < count; ++i) {
      largest = std::max(largest, std::bit_cast<std::int64_t>(std::abs(values[i])));
    }
    return std::bit_cast<double>(largest);
  });
}

// Maximizes a concave sum over nodes by Newton's method. `slopes` are those at the start, and
// `renew(logits)` finds them again. Returns false if there is no maximum to be found.
inline bool climb_logistic(const Blas& blas, BoundedColumns columns, double* coef,
                           const NodeSlopes& slopes, double* logits,
                           const std::function<void(const double*)>& renew, const Poll& poll) {
  constexpr double last_reach = 1e-3;  // in logits; what remains is under half its square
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

    double reach = 0.0;  // the step's largest change of a logit; a bound will do, if it is small
    for (int j = 0; j < size; ++j) reach += std::abs(step[j]) * columns.largest[j];
    if (!(reach < last_reach)) {
      vectorized([=, step = step.data()] { columns.combine(step, nodes, logits); });
      reach = largest_size(logits, nodes);
    }
    if (!std::isfinite(reach)) return false;
    // The logistic curvature grows at most e-fold per unit of logit, so this length must ascend.
    const double length = reach > 1.0 ? std::log1p(reach) / reach : 1.0;
    for (int j = 0; j < size; ++j) coef[j] += length * step[j];
    if (reach < last_reach) return true;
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

// The odds against an event. Their bounds keep a product of five such numbers normal.
inline double odds_against(double logit) {
  return exp_in_range(std::min(std::max(-logit, -120.0), 120.0));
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

  std::vector<double> largest;
  for (const NodeColumns columns : {data.own, data.neighbors, data.susceptibility}) {
    for (Index j = 0; j < columns.count; ++j) {
      largest.push_back(detail::largest_size(columns(j), nodes));
    }
  }
  const double *of_own = largest.data(), *of_neighbors = of_own + data.own.count,
               *of_susceptibility = of_neighbors + data.neighbors.count;

  // The E-step has all the probabilities with which the M-steps begin, but for the new delta's.
  const auto expect = [&](Index begin) {
    const Index count = std::min(node_tile, nodes - begin);
    const double strength = *delta;
    const double *y = outcome + begin, *mine = own + begin, *theirs = pull + begin;
    alignas(64) double odds[3][node_tile];  // against the outcome alone and swayed, and the prior's
    data.own.from_node(begin).combine(beta, count, own + begin);
    data.neighbors.from_node(begin).combine(beta + 1, count, pull + begin);
    data.susceptibility.from_node(begin).combine(gamma, count, odds[2]);
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      odds[0][i] = (2.0 * y[i] - 1.0) * mine[i];
      odds[1][i] = (2.0 * y[i] - 1.0) * (mine[i] + strength * theirs[i]);
    }
    for (double* each : odds) {
#pragma omp simd
      for (Index i = 0; i < count; ++i) each[i] = detail::odds_against(each[i]);
    }
    double *posterior = weight + begin, *prior_score = &of_gamma.score[begin],
           *prior_information = &of_gamma.information[begin];
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      const double susceptible = 1.0 + odds[0][i], immune = odds[2][i] * (1.0 + odds[1][i]);
      const double total = susceptible + immune, inverse = 1.0 / (total * (1.0 + odds[2][i]));
      const double prior = inverse * total, share = inverse * (1.0 + odds[2][i]);
      posterior[i] = share * susceptible;
      prior_score[i] = posterior[i] - prior;
      prior_information[i] = prior * prior * odds[2][i];
      odds[2][i] = share * immune;
    }
    const auto weigh = [=](const double* against, const double* by, detail::NodeSlopes& slopes) {
      double *score = &slopes.score[begin], *information = &slopes.information[begin];
#pragma omp simd
      for (Index i = 0; i < count; ++i) {
        const double hit = 1.0 / (1.0 + against[i]), miss = by[i] * against[i] * hit;
        score[i] = (2.0 * y[i] - 1.0) * miss;
        information[i] = miss * hit;
      }
    };
    weigh(odds[0], odds[2], alone);
    weigh(odds[1], posterior, swayed);
  };
  const auto for_gamma = [&, weight](const double* logit) {
    bernoulli_slopes(
        of_gamma, weight, [=](Index i) { return logit[i]; }, [](Index) { return 1.0; });
  };
  double renewed_at = 0.0;  // the delta at which `swayed` was found
  const auto for_delta = [&, own](const double* logit) {
    bernoulli_slopes(swayed, outcome, [=](Index i) { return own[i] + logit[i]; }, susceptible);
    renewed_at = *delta;
  };
  // Delta's last step is tiny, so a first-order update of the scores is as exact as delta itself.
  const auto begin_beta = [&] {
    vectorized([&, pull, nodes, step = *delta - renewed_at, score = swayed.score.data(),
                information = swayed.information.data()] {
      const double *more_score = alone.score.data(), *more_information = alone.information.data();
#pragma omp simd
      for (Index i = 0; i < nodes; ++i) {
        score[i] += more_score[i] - information[i] * step * pull[i];
        information[i] += more_information[i];
      }
    });
  };
  const auto for_beta = [&, weight, pull](const double* logit) {
    const auto immune = [=](Index i) { return 1.0 - weight[i]; };
    const auto with_pull = [=, strength = *delta](Index i) {
      return logit[i] + strength * pull[i];
    };
    bernoulli_slopes(alone, outcome, [=](Index i) { return logit[i]; }, immune);
    bernoulli_slopes(swayed, outcome, with_pull, susceptible, &alone);
  };
  const auto climb = [&](detail::BoundedColumns columns, double* coef,
                         const detail::NodeSlopes& slopes, const auto& renew) {
    return climb_logistic(blas, columns, coef, slopes, logits, renew, poll);
  };

  while (result.rounds < max_rounds && !result.converged) {
    vectorized([&] {
      for (Index begin = 0; begin < nodes; begin += node_tile) expect(begin);
    });
    renewed_at = *delta;
    double of_pull = 0.0;
    for (Index j = 1; j < data.own.count; ++j) of_pull += std::abs(beta[j]) * of_neighbors[j - 1];
    if (!climb({data.susceptibility, of_susceptibility}, gamma, of_gamma, for_gamma)) break;
    if (!climb({{pull, 1, nodes}, &of_pull}, delta, swayed, for_delta)) break;
    begin_beta();
    if (!climb({data.own, of_own}, beta, swayed, for_beta)) break;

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
