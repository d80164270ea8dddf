// One subject's terms of the hidden Markov network's loss, were its onsets known.
//
// Each site at risk in each piece of a timeline is a logistic trial, or in continuous time a
// Poisson count over the piece's exposure; a first visit is always logistic. A source stays at 1,
// so its effects enter the predictors by a running sum, and their derivatives are sums over the
// pieces that remain. That takes no matrix of features, and no product with one.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "netfield/core/lanes.hpp"
#include "netfield/lasso/binomial.hpp"
#include "netfield/onsets/timelines.hpp"

namespace netfield {

// Views of row-major arrays, which must outlive the loss. A history is one subject with one draw of
// its onsets. It counts once at each of its nodes, which are weighted values of what else is
// hidden about it, such as its frailty.
struct HistoryData {
  Index sites, n_covariates, n_parameters;
  Index first_target;  // the sites before it are only sources
  Index n_hidden;      // the last covariates, each of which a hidden value multiplies
  bool continuous;
  bool with_first;            // whether first visits count
  const double* covariates;   // rows x n_covariates
  const double* exposure;     // by row: the length of the gap that it ends; 1 for a step
  const std::int32_t* index;  // (n_covariates + sites) x sites: a parameter, or -1 for none
  const Timelines* timelines;
  const std::int64_t* first_row;    // by history
  const double* onsets;             // histories x sites
  const std::int64_t* node_starts;  // by history, and one more
  const double* hidden;             // nodes x n_hidden
  const double* weight;             // by node
};

// Walks the histories for a batch of targets, which lie side by side in the vector lanes.
template <class Lanes>
class HistoryWalk {
 public:
  static constexpr Index lanes = Lanes::size;

  [[gnu::noinline]] HistoryWalk(const HistoryData& data, const double* coef, Index first_target,
                                Index n_targets)
      : data_(data),
        first_(first_target),
        targets_(n_targets),
        k_(data.n_covariates),
        features_(k_ + data.sites),
        blocks_((n_targets + lanes - 1) / lanes),
        table_(features_ * blocks_, 0.0),
        onsets_(blocks_, -1.0),
        running_((data.sites + 1) * blocks_, 0.0),
        x_(data.timelines->longest() * k_) {
    const Index cells = (data.timelines->longest() + 1) * blocks_;
    for (auto* array : {&events_, &trials_, &slope_, &curvature_, &tail_}) array->resize(cells);
    each_parameter([&](Index cell, int parameter) { flat(table_)[cell] = coef[parameter]; });
  }

  static double* flat(std::vector<Lanes>& array) { return reinterpret_cast<double*>(array.data()); }

  Index features() const { return features_; }
  Index blocks() const { return blocks_; }

  int parameter(Index feature, Index target) const {
    return data_.index[feature * data_.sites + first_ + target];
  }

  // Calls use(place in a features x blocks table, parameter).
  template <class Use>
  void each_parameter(Use use) const {
    for (Index f = 0; f < features_; ++f) {
      for (Index j = 0; j < targets_; ++j) {
        if (const int p = parameter(f, j); p >= 0) use(f * blocks_ * lanes + j, p);
      }
    }
  }

  // Finds a history's derivatives at each of its nodes in turn, and calls use(node) on them. Adds
  // the loss itself to `loss`, unless that is null.
  template <class Use>
  void each_node(Index history, Use use, double* loss = nullptr) {
    line_ = (*data_.timelines)[history];
    count_ = std::ssize(line_.pieces);
    row_ = data_.first_row[history];
    std::copy_n(data_.onsets + history * data_.sites + first_, targets_, flat(onsets_));
    for (Index i = 0; i < std::ssize(line_.sources); ++i) {
      const Lanes* effects = &table_[(k_ + line_.sources[i].site) * blocks_];
      for (Index b = 0; b < blocks_; ++b) {
        running_[(i + 1) * blocks_ + b] = running_[i * blocks_ + b] + effects[b];
      }
    }
    for (Index node = data_.node_starts[history]; node < data_.node_starts[history + 1]; ++node) {
      predict(data_.hidden + node * data_.n_hidden, data_.weight[node]);
      differentiate(loss);
      use(node);
    }
  }

  // Adds the gradient at the node to a features x blocks table.
  void add_gradient(Lanes* sums) {
    const auto add = [sums, blocks = blocks_](Index feature, const Lanes* values) {
      for (Index b = 0; b < blocks; ++b) sums[feature * blocks + b] += values[b];
    };
    for (Index c = 0; c < k_; ++c) {
      add(c, sum_tails(slope_, [&](Index s) { return x_[s * k_ + c]; }));
    }
    const Lanes* tails = sum_tails(slope_, [](Index) { return 1.0; });
    for (const Source& source : line_.sources) add(k_ + source.site, tails + source.from * blocks_);
  }

  // Calls use(pair, a value for each block) on the node's Hessian, where pairs count through a
  // features x features table. Two different features come once, in either order.
  template <class Use>
  void each_curvature(Use use) {
    const Index k = k_, features = features_, blocks = blocks_;
    const auto sources = line_.sources;
    for (Index c = 0; c < k; ++c) {
      for (Index d = 0; d <= c; ++d) {
        const auto product = [&](Index s) { return x_[s * k + c] * x_[s * k + d]; };
        use(c * features + d, sum_tails(curvature_, product));
      }
      const Lanes* tails = sum_tails(curvature_, [&](Index s) { return x_[s * k + c]; });
      for (const Source& each : sources)
        use(c * features + k + each.site, tails + each.from * blocks);
    }
    const Lanes* tails = sum_tails(curvature_, [](Index) { return 1.0; });
    for (Index i = 0; i < std::ssize(sources); ++i) {
      const Lanes* both = tails + sources[i].from * blocks;
      const Index row = (k + sources[i].site) * features + k;
      for (Index earlier = 0; earlier <= i; ++earlier) use(row + sources[earlier].site, both);
    }
  }

 private:
  // Leaves the linear predictors in slope_.
  void predict(const double* hidden, double weight) {
    for (Index s = 0; s < count_; ++s) {
      const Piece& piece = line_.pieces[s];
      const Index row = row_ + piece.visit;
      double* x = &x_[s * k_];
      for (Index c = 0, known = k_ - data_.n_hidden; c < k_; ++c) {
        x[c] = data_.covariates[row * k_ + c] * (c < known ? 1.0 : hidden[c - known]);
      }
      const double counted = s > 0 || data_.with_first ? weight : 0.0;
      const double exposure = counted * piece.span * data_.exposure[row];
      for (Index b = 0; b < blocks_; ++b) {
        Lanes eta = running_[piece.sources * blocks_ + b];
        for (Index c = 0; c < k_; ++c) eta += x[c] * table_[c * blocks_ + b];
        const Lanes at_risk = 1.0 - (onsets_[b] - piece.end).negative();
        slope_[s * blocks_ + b] = eta;
        trials_[s * blocks_ + b] = exposure * at_risk;
        events_[s * blocks_ + b] = counted * (at_risk - (piece.end - onsets_[b]).negative());
      }
    }
  }

  void differentiate(double* loss) {
    const double *events = flat(events_), *trials = flat(trials_);
    double *eta = flat(slope_), *curvature = flat(curvature_), counts = 0.0;
    const Index cells = count_ * blocks_ * lanes;
    const Index binary = !data_.continuous ? cells : data_.with_first * blocks_ * lanes;
    if (loss) {
      *loss += binomial_terms(binary, events, trials, eta, curvature);
    } else {  // which spares the logarithms
#pragma omp simd
      for (Index i = 0; i < binary; ++i) {
        const double risk = 1.0 / (1.0 + vexp(-eta[i]));
        eta[i] = trials[i] * risk - events[i];
        curvature[i] = trials[i] * risk * (1.0 - risk);
      }
    }
#pragma omp simd reduction(+ : counts)
    for (Index i = binary; i < cells; ++i) {
      const double expected = trials[i] * vexp(eta[i]);
      counts += expected - events[i] * eta[i];
      eta[i] = expected - events[i];
      curvature[i] = expected;
    }
    if (loss) *loss += counts;
  }

  // Returns a table of pieces x blocks: the sum of factor(s) times the terms, from each piece on.
  template <class Factor>
  const Lanes* sum_tails(const std::vector<Lanes>& terms, Factor factor) {
    const Index blocks = blocks_;
    const Lanes* term = terms.data() + count_ * blocks;
    Lanes* tail = tail_.data() + count_ * blocks;
    for (Index b = 0; b < blocks; ++b) tail[b] = 0.0;
    for (Index s = count_ - 1; s >= 0; --s) {
      const double times = factor(s);
      term -= blocks, tail -= blocks;
      for (Index b = 0; b < blocks; ++b) tail[b] = tail[blocks + b] + times * term[b];
    }
    return tail;
  }

  const HistoryData& data_;
  Index first_, targets_, k_, features_, blocks_;
  std::vector<Lanes> table_;  // the coefficients, laid out like `index`
  // The history at hand.
  Timeline line_;
  Index count_ = 0, row_ = 0;
  std::vector<Lanes> onsets_;
  std::vector<Lanes> running_;  // the summed effects of the first so many sources
  std::vector<double> x_;       // pieces x covariates
  std::vector<Lanes> events_, trials_, slope_, curvature_;  // pieces x blocks
  std::vector<Lanes> tail_;
};

}  // namespace netfield
