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
#include <span>
#include <vector>

#include "netfield/core/lanes.hpp"
#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/random.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/onsets/first_states.hpp"
#include "netfield/onsets/strata.hpp"

namespace netfield {

// Subject i has the rows starts[i] to starts[i + 1] of the (rows x sites) arrays.
//
// Death, if it is modelled, is the last site. It is not drawn, and acts on nothing. Under either
// clock its `logit` is the log of its hazard times the time lived in the row's move.
struct HiddenNetwork {
  Index subjects, sites;
  Index drawn;  // the sites but for death
  const std::int64_t* starts;
  const std::int8_t* observed;  // 0, 1, or negative where missing
  const double* logit;   // of an onset with every other site at 0; in a first row, of starting at 1
  const double* effect;  // [source, target], with a zero diagonal
  const double* pairs;   // the same for the first states, as in `FirstStates`; or null
  const double *false_positive, *false_negative;  // by site

  Index length(Index subject) const { return starts[subject + 1] - starts[subject]; }

  // P(seen | 0) / P(seen | 1).
  double evidence(Index site, int seen) const {
    constexpr double never = 1e-40;  // stands in for a rate of zero
    const double fp = false_positive[site], fn = false_negative[site];
    if (seen < 0) return 1.0;
    return std::max(seen ? fp : 1.0 - fp, never) / std::max(seen ? 1.0 - fn : fn, never);
  }
};

// What a sampler writes. Onsets are (subjects x sites), and a subject's length means none.
struct Draws {
  double* onsets;     // the start, which is updated
  double* each;       // unless null, the onsets after each sweep in turn
  double* posterior;  // unless null, each cell's mean conditional chance of being 1
};

// Sorts the subjects by their visits, and then by their onsets between visits: the most first.
[[gnu::noinline]] inline std::vector<Index> by_size(const HiddenNetwork& network,
                                                    const double* onsets) {
  std::vector<Index> order(network.subjects), size(network.subjects);
  std::iota(order.begin(), order.end(), 0);
  for (const Index i : order) {
    const double length = network.length(i), *own = onsets + i * network.sites;
    size[i] = network.length(i) * (network.sites + 1);
    for (Index j = 0; j < network.sites; ++j) size[i] += (own[j] > 0.0) & (own[j] < length);
  }
  std::ranges::stable_sort(order, {}, [&](Index i) { return -size[i]; });
  return order;
}

// Calls use(subjects, count) on groups of like size, the longest first. Spare lanes repeat a
// subject.
template <Index lanes, class Use>
void each_group(const HiddenNetwork& network, const double* onsets, Use use) {
  const std::vector<Index> order = by_size(network, onsets);
  for (Index first = 0; first < network.subjects; first += lanes) {
    const Index count = std::min(lanes, network.subjects - first);
    Index subject[lanes];
    for (Index l = 0; l < lanes; ++l) subject[l] = order[first + std::min(l, count - 1)];
    use(subject, count);
  }
}

// Number `which` of the `each` that a stream has for every subject.
template <class Lanes>
Lanes uniforms(RandomStream stream, const Index* subject, Index each, Index which) {
  Lanes result = 0.0;
  for (Index l = 0; l < Lanes::size; ++l) result[l] = stream.uniform(subject[l] * each + which);
  return result;
}

template <class Lanes>
class OnsetSampler {
 public:
  [[gnu::noinline]] explicit OnsetSampler(const HiddenNetwork& network)
      : net_(network),
        links_(links_of(network.effect, network.sites)),
        first_(network.pairs, network.sites),
        evidence_of_(3 * network.sites),
        strata_(network.sites),
        place_(network.sites) {
    for (Index j = 0; j < net_.sites; ++j) {
      for (int seen = -1; seen < 2; ++seen) evidence_of_[3 * j + seen + 1] = net_.evidence(j, seen);
    }
  }

  void run(const Draws& out, int sweeps, RandomStream random, const Poll& poll) {
    each_group<lanes>(net_, out.onsets, [&](const Index* subject, Index count) {
      load(subject, out.onsets, out.posterior != nullptr);
      for (int sweep = 0; sweep < sweeps; ++sweep) {
        if (sweep % 16 == 0) poll();
        const RandomStream stream = random.substream(sweep);
        const bool shifting = strata_.advance(sweep, sweeps, stream, subject);
        for (Index j = 0; j < net_.drawn; ++j) {
          if (net_.pairs) odds_[cell(0, j)] = first_.odds_given_others(j);
          filter_backward(j);
          draw_forward(j, shifting ? strata_.shifted(quantile(j), j)
                                   : uniforms<Lanes>(stream, subject, net_.sites, j));
          if (net_.pairs) first_.set(j, 1.0 - healthy_[cell(0, j)]);
        }
        if (out.each) store_onsets(subject, out.each + sweep * net_.subjects * net_.sites);
      }
      store_onsets(subject, out.onsets);
      for (Index l = 0; l < count && out.posterior; ++l) {
        double* chances = out.posterior + net_.starts[subject[l]] * net_.sites;
        for (Index i = 0; i < net_.length(subject[l]) * net_.sites; ++i) {
          chances[i] = diseased_[i][l] / sweeps;
        }
      }
    });
  }

 private:
  static constexpr Index lanes = Lanes::size;

  Index cell(Index t, Index site) const { return t * net_.sites + site; }

  [[gnu::noinline]] void reserve(Index steps, bool with_posterior) {
    const Index n = net_.sites;
    steps_ = steps;
    odds_.resize(steps_ * n);
    evidence_.resize(steps_ * n);
    healthy_.resize(steps_ * n);
    alive_.resize(steps_);
    hazard_.resize(steps_);
    diseased_.assign(with_posterior ? steps_ * n : 0, 0.0);
  }

  void load(const Index* subject, const double* onsets, bool with_posterior) {
    const Index n = net_.sites;
    reserve(net_.length(subject[0]), with_posterior);
    for (Index l = 0; l < lanes; ++l) {
      const Index length = net_.length(subject[l]);
      for (Index t = 0; t < steps_; ++t) {
        const Index last = std::min(t, length - 1), row = (net_.starts[subject[l]] + last) * n;
        alive_[t][l] = t < length;
        for (Index j = 0; j < n; ++j) {
          const std::int8_t seen = net_.observed[row + j];
          odds_[cell(t, j)][l] = net_.logit[row + j];
          evidence_[cell(t, j)][l] = evidence_of_[3 * j + (seen >= 0) + (seen > 0)];
          healthy_[cell(t, j)][l] = last < onsets[subject[l] * n + j];
        }
      }
    }
    for (Index j = 0; j < n && net_.pairs; ++j) first_.reset(j, odds_[cell(0, j)]);
    for (Index j = 0; j < n && net_.pairs; ++j) first_.set(j, 1.0 - healthy_[cell(0, j)]);
    for (Index t = 1; t < steps_; ++t) {
      for (Index j = 0; j < n; ++j) {
        const Lanes source = 1.0 - healthy_[cell(t - 1, j)];
        Lanes* logit = &odds_[cell(t, 0)];
        for (const Link& link : links_[j]) logit[link.target] += link.effect * source;
      }
    }
    double* logit = &odds_[0][0];
#pragma omp simd
    for (Index i = 0; i < steps_ * n * lanes; ++i) logit[i] = vexp(logit[i]);
  }

  static double bounded_ratio(double x) { return vexp(x < 100.0 ? x : 100.0); }

  // The likelihood of the other sites' step t with site j at 0 before it, over that with it at 1.
  void weigh_step(Index j, Index t, Lanes& ratio) const {
    std::span<const Link> links = links_[j];
    const Lanes is_off = healthy_[cell(t - 1, j)], is_on = 1.0 - is_off;
    if (!links.empty() && links.back().target == net_.drawn) {
      const Link& death = links.back();
      const Lanes dies = healthy_[cell(t - 1, net_.drawn)] - healthy_[cell(t, net_.drawn)];
      const Lanes hazard = odds_[cell(t, net_.drawn)] * (is_off + is_on * death.inverse);
      ratio = (hazard * (death.factor - 1.0)).template each<bounded_ratio>() *
              blend<Lanes>(dies, death.inverse, 1.0);
      links = links.first(links.size() - 1);
    }
    for (std::size_t first = 0; first < links.size(); first += 8) {  // short, against overflow
      Lanes above = ratio, below = 1.0;
      for (std::size_t i = first; i < std::min(first + 8, links.size()); ++i) {
        const Link& link = links[i];
        const Lanes at_risk = healthy_[cell(t - 1, link.target)];
        const Lanes onset = at_risk - healthy_[cell(t, link.target)];
        const Lanes off = odds_[cell(t, link.target)] * at_risk * (is_off + is_on * link.inverse);
        above *= 1.0 + off * link.factor;
        below *= (1.0 + off) * ((1.0 - onset) + onset * link.factor);
      }
      ratio = above / below;
    }
  }

  void filter_backward(Index j) {
    Lanes ahead = 1.0;  // Q[t + 1], times the likelihood ratio of step t + 1
    for (Index t = steps_ - 1; t >= 0; --t) {
      const Lanes odds = odds_[cell(t, j)], alive = alive_[t];
      Lanes ratio = 1.0;
      if (t > 0) weigh_step(j, t, ratio);
      const Lanes q = odds + evidence_[cell(t, j)] * ahead;
      hazard_[t] = alive * odds / q;
      // x / (1 + x / cap) is x, to rounding, until it levels off at the cap.
      const Lanes carried = q * ratio;
      ahead = alive * carried / (1.0 + odds + carried * 1e-150) + (1.0 - alive);
    }
  }

  // The uniform number that would draw the site's present onset. Low ones draw late onsets.
  Lanes quantile(Index j) const {
    Lanes survival = 1.0, above = 1.0, below = 0.0, was_healthy = 1.0;
    for (Index t = 0; t < steps_; ++t) {
      const Lanes healthy = healthy_[cell(t, j)], chance = survival * hazard_[t];
      survival = survival - chance;
      above = above - healthy * chance;
      below += (was_healthy - healthy) * survival;
      was_healthy = healthy;
    }
    return below + place_[j] * (above - below);
  }

  void draw_forward(Index j, const Lanes& uniform) {
    Lanes survival = 1.0, above = 1.0, below = 0.0, was_healthy = 1.0;
    for (Index t = 0; t < steps_; ++t) {
      const Lanes chance = survival * hazard_[t];
      survival = survival - chance;
      if (!diseased_.empty()) diseased_[cell(t, j)] += 1.0 - survival;
      const Lanes old = healthy_[cell(t, j)], margin = uniform - survival;
      const Lanes next = margin.negative();
      healthy_[cell(t, j)] = next;
      above = above - next * chance;
      below += (was_healthy - next) * survival;
      was_healthy = next;
      if (t + 1 == steps_) break;
      const Lanes raised = old * (1.0 - next), lowered = next * (1.0 - old);
      if ((raised + lowered).sum() == 0.0) continue;
      const Lanes same = 1.0 - raised - lowered;
      Lanes* odds = &odds_[cell(t + 1, 0)];
      for (const Link& link : links_[j]) {
        odds[link.target] *= same + raised * link.factor + lowered * link.inverse;
      }
    }
    place_[j] = (uniform - below) / (above - below + 1e-300);
  }

  void store_onsets(const Index* subject, double* onsets) const {
    for (Index j = 0; j < net_.sites; ++j) {
      Lanes onset = 0.0;
      for (Index t = 0; t < steps_; ++t) onset += alive_[t] * healthy_[cell(t, j)];
      for (Index l = 0; l < lanes; ++l) onsets[subject[l] * net_.sites + j] = onset[l];
    }
  }

  HiddenNetwork net_;
  std::vector<std::vector<Link>> links_;  // by source
  FirstStates<Lanes> first_;
  std::vector<double> evidence_of_;  // P(seen | 0) / P(seen | 1), for missing, 0 and 1
  Strata<Lanes> strata_;
  std::vector<Lanes> place_;  // by site: where its quantile lies within the mass of its onset
  Index steps_ = 0;
  // States are kept as 0.0 and 1.0, so that a choice is a product and no loop has a branch.
  std::vector<Lanes> odds_, evidence_, healthy_, diseased_;  // steps x sites
  std::vector<Lanes> alive_, hazard_;                        // by step
};

inline void sample_onsets(const HiddenNetwork& network, const Draws& out, int sweeps,
                          RandomStream random, const Poll& poll = never_stop) {
  vectorized_lanes(
      [&]<class Lanes> { OnsetSampler<Lanes>(network).run(out, sweeps, random, poll); });
}

}  // namespace netfield
