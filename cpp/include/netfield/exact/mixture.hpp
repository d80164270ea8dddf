// Each subject's exact log-likelihood and scores, with its subtype and frailty summed out.
#pragma once

#include <span>

#include "netfield/exact/forward_backward.hpp"

namespace netfield::exact {

// A node is a subtype with a value of the frailty. Every subject has as many, by subtype in turn.
struct Mixture {
  Index subtypes, nodes, n_hidden;
  const double* hidden;      // subjects x nodes x n_hidden: the features of each
  const double* log_weight;  // subjects x nodes, within a subtype
  Index first_share;  // the parameters from here on are log ratios of later subtypes to the first
};

struct Parameters {
  std::span<const double> values;
  std::span<const std::int32_t> index;  // of each cell; negative where a cell is 0
  bool recovers, dies;
};

// By subject. `weights` is the posterior law over the nodes.
struct MixedResults {
  double *log_likelihood, *scores, *weights;
};

inline std::vector<double> log_shares(const Mixture& mixture, const Parameters& parameters) {
  std::vector<double> logs{0.0};
  for (Index c = 1; c < mixture.subtypes; ++c) {
    logs.push_back(parameters.values[mixture.first_share + c - 1]);
  }
  const double top = std::ranges::max(logs);
  double total = 0.0;
  for (const double each : logs) total += std::exp(each - top);
  for (double& each : logs) each -= top + std::log(total);
  return logs;
}

// Writes the rows of the listed subjects, which should come longest first.
inline void mixed_likelihood(const Panel& panel, const Mixture& mixture,
                             std::span<const std::int64_t> subjects, const Parameters& parameters,
                             const MixedResults& out, const Poll& poll) {
  const Index count = std::ssize(subjects), nodes = mixture.nodes, h = mixture.n_hidden;
  const Index size = std::ssize(parameters.values), of_subtype = nodes / mixture.subtypes;
  std::vector<double> cells, hidden, by_chain(nodes * count), scores(nodes * count * size);
  for (const int p : parameters.index) cells.push_back(p < 0 ? 0.0 : parameters.values[p]);
  std::vector<std::int64_t> listed;
  for (Index node = 0; node < nodes; ++node) {
    for (const Index i : subjects) {
      const double* own = mixture.hidden + (i * nodes + node) * h;
      listed.push_back(i), hidden.insert(hidden.end(), own, own + h);
    }
  }
  forward_backward(panel, {nodes * count, h, listed.data(), hidden.data()},
                   {cells.data(), parameters.recovers, parameters.dies},
                   {by_chain.data(), scores.data(), parameters.index.data(), size}, poll);

  const std::vector<double> log_share = log_shares(mixture, parameters);
  for (Index k = 0; k < count; ++k) {
    const Index i = subjects[k];
    double *weight = out.weights + i * nodes, *score = out.scores + i * size;
    double top = -1e300, total = 0.0;  // the floors keep a chain that was given up from being NaN
    for (Index node = 0; node < nodes; ++node) {
      weight[node] = by_chain[node * count + k] + mixture.log_weight[i * nodes + node] +
                     log_share[node / of_subtype];
      top = std::max(top, weight[node]);
    }
    for (Index node = 0; node < nodes; ++node) {
      total += weight[node] = std::exp(weight[node] - top) + 1e-300;
    }
    out.log_likelihood[i] = top + std::log(total);
    std::fill_n(score, size, 0.0);
    double* of_share = score + mixture.first_share - 1;  // by subtype; the first has none
    for (Index node = 0; node < nodes; ++node) {
      const double share = weight[node] /= total, *own = &scores[(node * count + k) * size];
      for (Index p = 0; p < size; ++p) score[p] += share * own[p];
      if (node >= of_subtype) of_share[node / of_subtype] += share;
    }
    for (Index c = 1; c < mixture.subtypes; ++c) of_share[c] -= std::exp(log_share[c]);
  }
}

}  // namespace netfield::exact
