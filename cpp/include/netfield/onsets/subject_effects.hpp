// The law of each subject's subtype and frailty, given its onsets.
//
// A subtype shifts each site's predictor of an onset, and its log odds of starting at 1. A frailty
// z is standard normal, and adds a multiple of z to all of the first kind, and another to all of
// the second. It lives on a fine grid, where its law is exact to rounding as long as its SD is
// above the spacing, so a draw needs no rejection and a mean no sampling. Neither acts on death.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "netfield/onsets/onset_gibbs.hpp"
#include "netfield/onsets/timelines.hpp"

namespace netfield {

struct SubjectEffects {
  Index subtypes;
  const double* log_share;  // by subtype
  const double* shift;      // subtypes x 2 x drawn sites: at the first visit, and later
  bool has_frailty;
  double loading[2];  // at the first visit, and later
};

// A draw for each subject, and the few weighted nodes that stand for its law in a mean.
struct DrawnEffects {
  std::vector<double> frailty, node_frailty, node_weight;
  std::vector<std::int64_t> subtype, node_subtype, node_starts{0};
};

class SubjectEffectLaw {
 public:
  SubjectEffectLaw(const HiddenNetwork& network, bool continuous, const SubjectEffects& effects)
      : net_(network),
        given_(effects),
        continuous_(continuous),
        size_(effects.has_frailty ? grid_size : 1),
        weights_(effects.subtypes),
        predictor_(network.drawn),
        odds_(network.drawn) {
    for (Index q = 0; q < size_; ++q) {
      z_[q] = (q - (size_ - 1) / 2.0) * spacing;
      for (int kind = 0; kind < 2; ++kind) {
        factor_[kind][q] = bounded_exp(given_.loading[kind] * z_[q]);
      }
    }
  }

  // Sets the weight of each subtype and frailty, the largest at 1.
  void weigh(Index subject, const Timeline& line, const double* onsets) {
    double top = -INFINITY;
    for (Index c = 0; c < given_.subtypes; ++c) {
      log_weigh(subject, c, line, onsets);
      for (Index q = 0; q < size_; ++q) top = std::max(top, weights_[c][q]);
    }
    for (Grid& weight : weights_) {
      for (Index q = 0; q < size_; ++q) weight[q] = vexp(weight[q] - top);
    }
  }

  void append(double uniform, DrawnEffects& out) const {
    double total = 0.0, kept = 0.0;
    for (Index c = 0; c < given_.subtypes; ++c) total += append_nodes(c, out);
    Index drawn = 0;
    for (double left = uniform * total; drawn + 1 < given_.subtypes * size_; ++drawn) {
      if ((left -= weights_[drawn / size_][drawn % size_]) < 0.0) break;
    }
    out.subtype.push_back(drawn / size_), out.frailty.push_back(z_[drawn % size_]);
    const auto own = std::span(out.node_weight).subspan(out.node_starts.back());
    for (const double weight : own) kept += weight;
    for (double& weight : own) weight /= kept;
    out.node_starts.push_back(std::ssize(out.node_weight));
  }

 private:
  static constexpr Index grid_size = 64;
  static constexpr double spacing = 0.15;
  static constexpr double negligible = 3e-4;  // four SD out in a normal law
  using Grid = std::array<double, grid_size>;

  static double bounded_exp(double x) { return vexp(x < 100.0 ? x : 100.0); }

  // The log prior and log-likelihood, less the terms that no subtype or frailty changes.
  void log_weigh(Index subject, Index subtype, const Timeline& line, const double* onsets) {
    const Index n = net_.drawn;
    Grid& weight = weights_[subtype];
    std::fill_n(product_.begin(), size_, 1.0);
    std::fill_n(weight.begin(), size_, given_.log_share[subtype]);
    double pull = 0.0, shifted = 0.0, expected = 0.0;
    for (Index p = 0, on = 0; p < std::ssize(line.pieces); ++p) {
      const Piece& piece = line.pieces[p];
      const bool later = p > 0;
      if (p < 2) std::ranges::fill(predictor_, 0.0);
      for (Index j = 0; j < n && !later && net_.pairs; ++j) {
        if (onsets[j] <= 0.0) add_source(net_.pairs, j);
      }
      for (; on < piece.sources; ++on) add_source(net_.effect, line.sources[on].site);
      const double* logit = net_.logit + (net_.starts[subject] + piece.visit) * net_.sites;
      const double* shift = given_.shift + (2 * subtype + later) * n;
      double events = 0.0, total = 0.0;
#pragma omp simd reduction(+ : events, total, shifted)
      for (Index j = 0; j < n; ++j) {
        odds_[j] = onsets[j] >= piece.end ? bounded_exp(logit[j] + predictor_[j] + shift[j]) : 0.0;
        events += onsets[j] == piece.end ? 1.0 : 0.0;
        shifted += onsets[j] == piece.end ? shift[j] : 0.0;
        total += odds_[j];
      }
      pull += events * given_.loading[later];
      if (continuous_ && later) {
        expected += total * piece.span;
      } else {
        for (const double odds : odds_) add_trial(odds, factor_[later], weight);
      }
    }
    take_logs(weight);
    for (Index q = 0; q < size_; ++q) {
      weight[q] += shifted + (pull - z_[q] / 2) * z_[q] - expected * factor_[1][q];
    }
  }

  void add_source(const double* table, Index source) {
    for (Index j = 0; j < net_.drawn; ++j) predictor_[j] += table[source * net_.sites + j];
  }

  // The trials' denominators are multiplied up, and logged only when they near an overflow.
  void add_trial(double odds, const Grid& factor, Grid& weight) {
    if (odds == 0.0) return;
    for (Index q = 0; q < size_; ++q) product_[q] *= 1.0 + odds * factor[q];
    if (std::max(product_[0], product_[size_ - 1]) > 1e100) take_logs(weight);
  }

  void take_logs(Grid& weight) {
    for (Index q = 0; q < size_; ++q) weight[q] -= vlog(product_[q]), product_[q] = 1.0;
  }

  // Nodes 1.2 SD apart integrate a smooth bell to five digits, so the others are left out. Returns
  // the subtype's whole weight.
  double append_nodes(Index subtype, DrawnEffects& out) const {
    const Grid& weight = weights_[subtype];
    double total = 0.0, mean = 0.0, square = 0.0;
#pragma omp simd reduction(+ : total, mean, square)
    for (Index q = 0; q < size_; ++q) {
      total += weight[q], mean += weight[q] * z_[q], square += weight[q] * z_[q] * z_[q];
    }
    const double variance = square / total - mean / total * (mean / total);
    const double apart = 1.2 * std::sqrt(variance) / spacing;
    const Index stride = apart > 1.0 && apart < size_ ? static_cast<Index>(apart) : 1;
    const Index peak = std::max_element(weight.begin(), weight.begin() + size_) - weight.begin();
    for (Index q = peak % stride; q < size_; q += stride) {
      if (weight[q] < negligible) continue;
      out.node_subtype.push_back(subtype), out.node_frailty.push_back(z_[q]);
      out.node_weight.push_back(weight[q] * stride);
    }
    return total;
  }

  HiddenNetwork net_;
  SubjectEffects given_;
  bool continuous_;
  Index size_;  // of the grid; without a frailty, its one point is 0
  Grid z_, factor_[2], product_;
  std::vector<Grid> weights_;  // by subtype
  std::vector<double> predictor_, odds_;
};

// The network's `logit` is that of a subject with neither.
inline DrawnEffects draw_subject_effects(const HiddenNetwork& network, bool continuous,
                                         const SubjectEffects& effects, const double* onsets,
                                         RandomStream random, const Poll& poll = never_stop) {
  DrawnEffects found;
  Timelines lines;
  for (Index i = 0; i < network.subjects; ++i) {
    lines.add(onsets + i * network.sites, network.drawn, network.length(i));
  }
  vectorized([&] {
    SubjectEffectLaw law(network, continuous, effects);
    for (Index i = 0; i < network.subjects; ++i) {
      if (i % 256 == 255) poll();
      law.weigh(i, lines[i], onsets + i * network.sites);
      law.append(random.uniform(i), found);
    }
  });
  return found;
}

}  // namespace netfield
