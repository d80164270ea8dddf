// The data of the latent network logistic regression, and the column arithmetic of its kernels.
#pragma once

#include <algorithm>

#include "netfield/core/column_products.hpp"
#include "netfield/core/math.hpp"

namespace netfield {

// Kernels work through the nodes in tiles of this many, which stay in the fastest cache.
inline constexpr Index node_tile = 256;

// Some columns of a design. Column j starts at first + j * stride.
struct NodeColumns {
  const double* first;
  Index count;
  Index stride;

  const double* operator()(Index j) const { return first + j * stride; }
  NodeColumns from_node(Index i) const { return {first + i, count, stride}; }
  NodeColumns from_column(Index j) const { return {first + j * stride, count - j, stride}; }

  // out[i] = sum over j of coef[j] * column j [i].
  void combine(const double* coef, Index nodes, double* out) const {
    combine_columns(*this, count, nodes, coef, out);
  }

  // out[j] += sum over i of column j [i] * weight[i], and times factor[i] if there is one.
  void add_products(Index nodes, double* out, const double* weight,
                    const double* factor = nullptr) const {
    add_column_products(*this, count, nodes, out, weight, factor);
  }
};

// A node's logit is own + neighbors if it is susceptible, and own if not; the logit of being
// susceptible is susceptibility. Each of the three is a combination of its columns.
struct LatentNodes {
  Index count;
  const double* outcome;  // 0 or 1
  NodeColumns own, neighbors, susceptibility;
};

// A node's outcome under the mixture. "Swayed" means susceptible, and "alone" or "immune" not.
struct NodeMixture {
  double likelihood;
  double prior, prior_variance;             // of being susceptible
  double susceptible, immune;               // the posterior, and one minus it
  double residual_alone, variance_alone;    // of the outcome, if the node is not susceptible
  double residual_swayed, variance_swayed;  // and if it is

  struct Tails {
    double alone, swayed, prior;  // exp(-|logit|)
  };

  NodeMixture(double outcome, double own, double neighbors, double susceptibility, Tails tails) {
    const double sign = 2.0 * outcome - 1.0;
    const double alone = sign * own, swayed = sign * (own + neighbors);
    // Each probability and its complement come from the tail, so both keep their precision.
    const double tail_a = tails.alone, tail_s = tails.swayed, tail_p = tails.prior;
    const double sum_a = 1.0 + tail_a, sum_s = 1.0 + tail_s, sum_p = 1.0 + tail_p;
    const double shared = 1.0 / (sum_a * sum_s * sum_p);  // one division serves all three
    const double big_a = shared * sum_s * sum_p, small_a = big_a * tail_a;
    const double big_s = shared * sum_a * sum_p, small_s = big_s * tail_s;
    const double big_p = shared * sum_a * sum_s, small_p = big_p * tail_p;

    prior = susceptibility < 0.0 ? small_p : big_p;
    prior_variance = big_p * small_p;
    residual_alone = sign * (alone < 0.0 ? big_a : floored(small_a));
    variance_alone = big_a * small_a;
    residual_swayed = sign * (swayed < 0.0 ? big_s : floored(small_s));
    variance_swayed = big_s * small_s;
    susceptible = prior * (swayed < 0.0 ? small_s : big_s);
    immune = (susceptibility < 0.0 ? big_p : small_p) * (alone < 0.0 ? small_a : big_a);
    likelihood = susceptible + immune;
    const double inverse = 1.0 / likelihood;
    susceptible = floored(susceptible * inverse);
    immune = floored(immune * inverse);
  }

 private:
  // The bound keeps products of these numbers normal: subnormal ones are many times slower.
  static double floored(double chance) { return std::max(chance, 1e-50); }
};

// The three logits of a tile of nodes. Their exponentials have loops of their own, since a longer
// loop would run out of registers.
struct alignas(64) TileLogits {
  double own[node_tile], neighbors[node_tile], prior[node_tile];
  double tails[3][node_tile];

  // Call this once the logits are filled.
  void take_tails(Index nodes) {
    for (Index i = 0; i < nodes; ++i) tails[0][i] = own[i], tails[1][i] = own[i] + neighbors[i];
    std::copy_n(prior, nodes, tails[2]);
    for (double* tail : tails) {
#pragma omp simd
      for (Index i = 0; i < nodes; ++i) tail[i] = exp_tail(tail[i]);
    }
  }

  NodeMixture mixture(Index i, double outcome) const {
    return {outcome, own[i], neighbors[i], prior[i], {tails[0][i], tails[1][i], tails[2][i]}};
  }
};

}  // namespace netfield
