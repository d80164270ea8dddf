// Gibbs sampling of the hidden onset times in the network of Shin et al. (2021).
//
// A site's hidden path is one onset time, which is drawn whole given the other sites. With o[t] the
// odds of its own onset at t, and r[t] the likelihood ratio of "still 0" against "already 1" at t
// (its observation, its own next step, and the other sites' next steps), the backward recursion
//   Q[length] = 1,  Q[t] = o[t] + r[t] Q[t + 1]
// gives P(onset = t | onset >= t, all else) = o[t] / Q[t]. Odds change by multiplication, so a
// sweep needs no exponential. Subjects of like length advance side by side in the vector lanes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "netfield/math.hpp"
#include "netfield/poll.hpp"
#include "netfield/random.hpp"
#include "netfield/simd.hpp"

namespace netfield {

// Subject i has the rows starts[i] to starts[i + 1] of the (rows x sites) arrays.
struct HiddenNetwork {
  Index subjects, sites;
  const std::int64_t* starts;
  const std::int8_t* observed;  // 0, 1, or negative where missing
  const double* logit;   // of an onset with every other site at 0; in a first row, of starting at 1
  const double* effect;  // [source, target], with a zero diagonal
  const double *false_positive, *false_negative;  // by site
};

class OnsetSampler {
 public:
  explicit OnsetSampler(const HiddenNetwork& network)
      : net_(network), links_(network.sites), evidence_of_(3 * network.sites) {
    constexpr double never = 1e-40;  // stands in for a rate of zero
    for (Index j = 0; j < net_.sites; ++j) {
      for (Index k = 0; k < net_.sites; ++k) {
        const double effect = net_.effect[j * net_.sites + k];
        if (effect != 0.0) links_[j].push_back({k, effect, vexp(effect), vexp(-effect)});
      }
      const double fp = net_.false_positive[j], fn = net_.false_negative[j];
      evidence_of_[3 * j] = 1.0;
      evidence_of_[3 * j + 1] = std::max(1.0 - fp, never) / std::max(fn, never);
      evidence_of_[3 * j + 2] = std::max(fp, never) / std::max(1.0 - fn, never);
    }
  }

  // Updates `onsets` (subjects x sites; a subject's length means none). Unless null, `posterior`
  // (rows x sites) gets each cell's conditional probability of being 1, averaged over the sweeps.
  void run(std::int32_t* onsets, int sweeps, RandomStream random, double* posterior,
           const Poll& poll = never_stop) {
    std::vector<Index> order(net_.subjects);
    std::iota(order.begin(), order.end(), 0);
    std::ranges::stable_sort(order, {}, [this](Index i) { return -length_of(i); });
    for (Index first = 0; first < net_.subjects; first += lanes) {
      const Index count = std::min(lanes, net_.subjects - first);
      Index subject[lanes];  // spare lanes repeat a subject
      for (Index l = 0; l < lanes; ++l) subject[l] = order[first + std::min(l, count - 1)];
      vectorized([&] { load(subject, onsets, posterior != nullptr); });
      for (int sweep = 0; sweep < sweeps; ++sweep) {
        poll();
        vectorized([&, stream = random.substream(sweep)] {
          for (Index j = 0; j < net_.sites; ++j) {
            Lanes uniform;
            for (Index l = 0; l < lanes; ++l)
              uniform[l] = stream.uniform(subject[l] * net_.sites + j);
            filter_backward(j);
            draw_forward(j, uniform);
          }
        });
      }
      for (Index l = 0; l < count; ++l) store(l, subject[l], onsets, posterior, sweeps);
    }
  }

 private:
  static constexpr Index lanes = 16;
  static constexpr double none = 1e18;  // the onset of a site that stays 0

  struct alignas(64) Lanes {
    double value[lanes];
    double& operator[](Index l) { return value[l]; }
    double operator[](Index l) const { return value[l]; }
  };
  struct Link {
    Index target;
    double effect, factor, inverse;
  };

  Index length_of(Index subject) const { return net_.starts[subject + 1] - net_.starts[subject]; }

  void load(const Index* subject, const std::int32_t* onsets, bool with_posterior) {
    const Index n = net_.sites;
    steps_ = length_of(subject[0]);
    odds_.resize(steps_ * n);
    evidence_.resize(steps_ * n);
    onset_.resize(n);
    hazard_.resize(steps_);
    diseased_.assign(with_posterior ? steps_ * n : 0, Lanes{});
    for (Index l = 0; l < lanes; ++l) {
      const Index length = length_of(subject[l]);
      length_[l] = static_cast<double>(length);
      for (Index j = 0; j < n; ++j) {
        const std::int32_t onset = onsets[subject[l] * n + j];
        onset_[j][l] = onset < length ? onset : none;
      }
      for (Index t = 0; t < steps_; ++t) {
        const Index row = (net_.starts[subject[l]] + std::min(t, length - 1)) * n;
        for (Index j = 0; j < n; ++j) {
          const std::int8_t seen = net_.observed[row + j];
          odds_[t * n + j][l] = net_.logit[row + j];
          evidence_[t * n + j][l] = evidence_of_[3 * j + (seen >= 0) + (seen > 0)];
        }
      }
    }
    for (Index t = 1; t < steps_; ++t) {
      for (Index j = 0; j < n; ++j) {
        Lanes source;
#pragma omp simd
        for (Index l = 0; l < lanes; ++l) source[l] = onset_[j][l] < t ? 1.0 : 0.0;
        for (const Link link : links_[j]) {
          Lanes& logit = odds_[t * n + link.target];
#pragma omp simd
          for (Index l = 0; l < lanes; ++l) logit[l] += link.effect * source[l];
        }
      }
    }
    for (Lanes& cell : odds_) {
#pragma omp simd
      for (Index l = 0; l < lanes; ++l) cell[l] = vexp(cell[l]);
    }
  }

  // Multiplies `ratio` by the likelihood of the other sites' step t with site j at 0 before it,
  // over that with it at 1.
  void weigh_step(Index j, Index t, Lanes& ratio) const {
    const double now = static_cast<double>(t);
    const std::vector<Link>& links = links_[j];
    const Lanes source = onset_[j];
    for (std::size_t first = 0; first < links.size(); first += 8) {  // 8 factors cannot overflow
      Lanes above = ratio, below;
      std::fill_n(below.value, lanes, 1.0);
      for (std::size_t i = first; i < std::min(first + 8, links.size()); ++i) {
        const Link link = links[i];
        const Lanes &odds = odds_[t * net_.sites + link.target], &onset = onset_[link.target];
#pragma omp simd
        for (Index l = 0; l < lanes; ++l) {
          const double raw = odds[l] * (source[l] < now ? link.inverse : 1.0);
          const double off = onset[l] < now ? 0.0 : (raw < 1e20 ? raw : 1e20);
          above[l] *= 1.0 + off * link.factor;
          below[l] *= (1.0 + off) * (onset[l] == now ? link.factor : 1.0);
        }
      }
#pragma omp simd
      for (Index l = 0; l < lanes; ++l) ratio[l] = above[l] / below[l];
    }
  }

  void filter_backward(Index j) {
    Lanes ahead;  // Q[t + 1], times the likelihood ratio of step t + 1
    std::fill_n(ahead.value, lanes, 1.0);
    for (Index t = steps_ - 1; t >= 0; --t) {
      const Lanes &odds = odds_[t * net_.sites + j], &evidence = evidence_[t * net_.sites + j];
      Lanes ratio, &hazard = hazard_[t];
      std::fill_n(ratio.value, lanes, 1.0);
      if (t > 0) weigh_step(j, t, ratio);
      const double now = static_cast<double>(t);
#pragma omp simd
      for (Index l = 0; l < lanes; ++l) {
        const double sum = odds[l] + evidence[l] * ahead[l], q = sum < 1e200 ? sum : 1e200;
        const double chance = odds[l] / q, carried = q * ratio[l] / (1.0 + odds[l]);
        hazard[l] = now < length_[l] ? (chance < 1.0 ? chance : 1.0) : 0.0;
        ahead[l] = now < length_[l] ? carried : 1.0;
      }
    }
  }

  void draw_forward(Index j, const Lanes& uniform) {
    const Lanes old = onset_[j];
    Lanes survival, next;
    std::fill_n(survival.value, lanes, 1.0);
    std::fill_n(next.value, lanes, none);
    for (Index t = 0; t < steps_; ++t) {
      const double now = static_cast<double>(t);
      const Lanes hazard = hazard_[t];
      Lanes change;  // of the state at t
      double changes = 0.0;
#pragma omp simd reduction(+ : changes)
      for (Index l = 0; l < lanes; ++l) {
        survival[l] *= 1.0 - hazard[l];
        const double earliest = next[l] < now ? next[l] : now;
        next[l] = survival[l] <= uniform[l] ? earliest : none;
        change[l] = (next[l] <= now ? 1.0 : 0.0) - (old[l] <= now ? 1.0 : 0.0);
        changes += change[l] * change[l];
      }
      if (!diseased_.empty()) {
        for (Index l = 0; l < lanes; ++l) diseased_[t * net_.sites + j][l] += 1.0 - survival[l];
      }
      if (changes == 0.0 || t + 1 == steps_) continue;
      for (const Link link : links_[j]) {
        Lanes& odds = odds_[(t + 1) * net_.sites + link.target];
#pragma omp simd
        for (Index l = 0; l < lanes; ++l) {
          odds[l] *= change[l] == 0.0 ? 1.0 : (change[l] > 0.0 ? link.factor : link.inverse);
        }
      }
    }
    onset_[j] = next;
  }

  void store(Index l, Index subject, std::int32_t* onsets, double* posterior, int sweeps) const {
    const Index n = net_.sites;
    for (Index j = 0; j < n; ++j) {
      onsets[subject * n + j] = static_cast<std::int32_t>(std::min(onset_[j][l], length_[l]));
    }
    for (Index cell = 0; posterior && cell < length_of(subject) * n; ++cell) {
      posterior[net_.starts[subject] * n + cell] = diseased_[cell][l] / sweeps;
    }
  }

  HiddenNetwork net_;
  std::vector<std::vector<Link>> links_;  // by source
  std::vector<double> evidence_of_;       // P(seen | 0) / P(seen | 1), for missing, 0 and 1
  Index steps_ = 0;
  Lanes length_{};
  std::vector<Lanes> odds_, evidence_, diseased_;  // steps x sites
  std::vector<Lanes> onset_, hazard_;              // by site; by step
};

}  // namespace netfield
