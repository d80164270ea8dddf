// The loss that the hidden Markov network would have if its onsets were known, under either clock:
// for the lasso, and by subject for the identities of Fisher and Louis.
#pragma once

#include <algorithm>
#include <span>
#include <utility>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/onsets/history_walk.hpp"

namespace netfield {

// The summed loss of the histories, plus sum_p precision[p] (coef[p] - center[p])^2 / 2.
class HistoryLoss {
 public:
  HistoryLoss(const HistoryData& data, const double* center, const double* precision,
              Poll poll = never_stop)
      : data_(data), center_(center), precision_(precision), poll_(std::move(poll)) {}

  Index size() const { return data_.n_parameters; }

  // Returns the loss of the histories alone, and adds its gradient unless that is null.
  double accumulate(const double* coef, double* gradient) const {
    double loss = 0.0;
    with_walk(coef, data_.first_target, data_.sites - data_.first_target,
              [&]<class Lanes>(HistoryWalk<Lanes>& walk) {
                std::vector<Lanes> sums(walk.features() * walk.blocks(), 0.0);
                each_history([&](Index h) {
                  const auto add_gradient = [&](Index) {
                    if (gradient) walk.add_gradient(sums.data());
                  };
                  walk.each_node(h, add_gradient, &loss);
                });
                if (gradient)
                  walk.each_parameter([&](Index i, int p) { gradient[p] += walk.flat(sums)[i]; });
              });
    return loss;
  }

  double evaluate(const double* coef, double* gradient) {
    coef_.assign(coef, coef + size());
    double ridge = 0.0;
    for (Index p = 0; p < size(); ++p) {
      gradient[p] = precision_[p] * (coef[p] - center_[p]);
      ridge += gradient[p] * (coef[p] - center_[p]) / 2;
    }
    return ridge + accumulate(coef, gradient);
  }

  // Calls use(places, entry) for each target: its part of the Hessian at the last evaluated point
  // has entry(a, b) in the cell (places[a], places[b]). Parameter p has the place position[p], and
  // is left out if that is negative.
  template <class Use>
  void hessian_blocks(const int* position, Use use, const Poll&) const {
    hessian_blocks_at(coef_.data(), position, use);
  }

  template <class Use>
  void hessian_blocks_at(const double* coef, const int* position, Use use) const {
    std::vector<double> unspent(precision_, precision_ + size());  // it joins the first block
    for (Index first = data_.first_target, batch = pair_batch(); first < data_.sites;
         first += batch) {
      const Index features = data_.n_covariates + data_.sites;
      const Index targets = std::min(batch, data_.sites - first);
      const std::vector<double> pairs = pair_sums(coef, first, targets);
      for (Index j = 0; j < targets; ++j) {
        std::vector<int> places, used;
        std::vector<double> ridge;
        for (int f = 0; f < features; ++f) {
          const int p = data_.index[f * data_.sites + first + j];
          if (p < 0 || position[p] < 0) continue;
          places.push_back(position[p]), used.push_back(f);
          ridge.push_back(std::exchange(unspent[p], 0.0));
        }
        const double* own = &pairs[j * features * features];
        use(places, [&](Index a, Index b) {
          const double half = own[used[a] * features + used[b]];
          return half + (a == b ? ridge[a] : own[used[b] * features + used[a]]);
        });
      }
    }
    for (Index p = 0; p < size(); ++p) {
      if (unspent[p] == 0.0 || position[p] < 0) continue;
      use(std::span(position + p, 1), [&](Index, Index) { return unspent[p]; });
    }
  }

  // Adds the weighted gradient of the log-likelihood at each node to the row of `scores` for its
  // history, or else for the node itself.
  void add_scores(const double* coef, bool by_node, float* scores) const {
    with_walk(coef, data_.first_target, data_.sites - data_.first_target,
              [&]<class Lanes>(HistoryWalk<Lanes>& walk) {
                std::vector<Lanes> sums(walk.features() * walk.blocks(), 0.0);
                std::vector<std::pair<int, int>> cells;
                walk.each_parameter([&](Index i, int p) { cells.emplace_back(i, p); });
                each_history([&](Index h) {
                  walk.each_node(h, [&](Index node) {
                    walk.add_gradient(sums.data());
                    if (!by_node && node + 1 < data_.node_starts[h + 1]) return;
                    float* row = scores + (by_node ? node : h) * size();
                    for (const auto& [i, p] : cells)
                      row[p] -= static_cast<float>(walk.flat(sums)[i]);
                    std::ranges::fill(sums, Lanes(0.0));
                  });
                });
              });
  }

  // Adds trace(matrix x Hessian) of each history to `out`, for a symmetric matrix.
  void add_traces(const double* coef, const double* matrix, double* out) const {
    for (Index first = data_.first_target, batch = pair_batch(); first < data_.sites;
         first += batch) {
      with_walk(coef, first, std::min(batch, data_.sites - first),
                [&]<class Lanes>(HistoryWalk<Lanes>& walk) {
                  std::vector<Lanes> entries(walk.blocks() * walk.features() * walk.features(),
                                             0.0);
                  each_pair(walk, [&](Index i, int p, int q, bool same) {
                    walk.flat(entries)[i] = (same ? 1.0 : 2.0) * matrix[p * size() + q];
                  });
                  each_history([&](Index h) {
                    walk.each_node(h, [&](Index) {
                      Lanes sum = 0.0;
                      walk.each_curvature([&, n = walk.blocks()](Index pair, const Lanes* values) {
                        Lanes own = 0.0;  // apart, so that pairs need not wait for each other
                        for (Index b = 0; b < n; ++b) own += entries[pair * n + b] * values[b];
                        sum += own;
                      });
                      out[h] += sum.sum();
                    });
                  });
                });
    }
  }

 private:
  // With many sites, a table of every pair of features for every target would not fit.
  Index pair_batch() const {
    const Index features = data_.n_covariates + data_.sites;
    return padded(1 + (1 << 15) / (features * features));
  }

  template <class Use>
  void with_walk(const double* coef, Index first, Index targets, Use use) const {
    vectorized_lanes([&]<class Lanes> {
      HistoryWalk<Lanes> walk(data_, coef, first, targets);
      use(walk);
    });
  }

  // By target and two features, which come once, in either order.
  std::vector<double> pair_sums(const double* coef, Index first, Index targets) const {
    std::vector<double> result;
    with_walk(coef, first, targets, [&]<class Lanes>(HistoryWalk<Lanes>& walk) {
      const Index pairs = walk.features() * walk.features();
      std::vector<Lanes> sums(walk.blocks() * pairs, 0.0);
      each_history([&](Index h) {
        walk.each_node(h, [&](Index) {
          walk.each_curvature(
              [to = sums.data(), n = walk.blocks()](Index pair, const Lanes* values) {
                for (Index b = 0; b < n; ++b) to[pair * n + b] += values[b];
              });
        });
      });
      result.resize(targets * pairs);
      for (Index j = 0; j < targets; ++j) {
        const double* own = walk.flat(sums) + j;
        for (Index i = 0; i < pairs; ++i)
          result[j * pairs + i] = own[i * walk.blocks() * Lanes::size];
      }
    });
    return result;
  }

  template <class Use>
  void each_history(Use use) const {
    for (Index h = 0; h < data_.timelines->size(); ++h) {
      if (h % 64 == 63) poll_();
      use(h);
    }
  }

  // Calls use(place in a features x features x blocks table, p, q, whether they are one feature).
  template <class Lanes, class Use>
  static void each_pair(const HistoryWalk<Lanes>& walk, Use use) {
    const Index features = walk.features(), width = walk.blocks() * Lanes::size;
    walk.each_parameter([&](Index i, int p) {
      const Index f = i / width, j = i % width;
      for (Index g = 0; g < features; ++g) {
        const int q = walk.parameter(g, j);
        if (q >= 0) use((f * features + g) * width + j, p, q, f == g);
      }
    });
  }

  HistoryData data_;
  const double *center_, *precision_;
  Poll poll_;
  std::vector<double> coef_;
};

}  // namespace netfield
