// Moves a law over joint states through one step of a grid.
//
// Given the state s before it, the sites act independently: one at 0 turns with a chance that
// depends on s, and one at 1 recovers with a chance that does not. The matrix has 4^N entries, but
// the recoveries can be applied to sums of its rows, which brings the cost down to about 3^N.
//
// For that the states form a tree, in which a state's parent lacks its lowest 1. Each state makes
// the law of its sites at 0, adds its children's, and hands the sum to its parent, applying the
// recovery of the one site in which they differ. Counting s upward walks this tree depth first, so
// one table for each depth is enough. The backward pass runs the same way, from parent to child.
#pragma once

#include "netfield/core/poll.hpp"
#include "netfield/exact/joint_states.hpp"

namespace netfield::exact {

template <class Lanes>
class Stepping {
 public:
  [[gnu::noinline]] Stepping(const Network& network, const Poll&)
      : net_(network),
        n_(network.sites),
        states_(network.states()),
        survival_(states_, 1.0),
        laws_(2 * states_),
        futures_(2 * states_),
        weighed_(states_) {}

  // The state before a step holds throughout it, and sets the hazard of death.
  static constexpr bool dies_in_new_state = false;

  Lanes prepare(const Move<Lanes>& move) {
    for (Index j = 0; j < n_; ++j) {
      odds_[j] = move.onset[j] * move.exists;
      lasts_[j] = 1.0 / (1.0 + move.recovery[j] * move.exists);
      recovers_[j] = move.recovery[j] * move.exists * lasts_[j];
    }
    death_ = move.death * move.exposure;
    for (Index s = 0; s < states_ && net_.dies; ++s) {
      survival_[s] = (death_ * -net_.death[s]).template each<vexp>();
    }
    return 1.0;
  }

  void forward(const Lanes* before, Lanes* after) {
    for (Index s = 0; s < states_; ++s) {
      Index depth = std::popcount<unsigned>(s);
      onsets_from(s, before[s] * survival_[s], table(laws_, depth));
      for (Index j = 0; s >> j & 1; ++j, --depth) hand_up(depth, j);
    }
    std::copy_n(table(laws_, 0), states_, after);
  }

  // Turns the backward vector after the step into that before it, and adds the step's residuals.
  void backward(const Lanes* before, Lanes* future, Residuals<Lanes>& residuals,
                Lanes* recoveries) {
    std::copy_n(future, states_, table(futures_, 0));
    for (Index s = 0; s < states_; ++s) {
      Index depth = std::popcount<unsigned>(s);
      const Index zeros = n_ - depth, size = Index{1} << zeros;
      if (s) hand_down(depth, std::countr_zero<unsigned>(s));
      Lanes *law = table(laws_, depth), turned[max_sites];
      const Lanes* ahead = table(futures_, depth);
      onsets_from(s, survival_[s], law);
      for (Index i = 0; i < size; ++i) weighed_[i] = law[i] * ahead[i], law[i] *= before[s];
      const Lanes total = margins(weighed_.data(), zeros, turned);
      future[s] = total;
      for (Index i = 0; i < zeros; ++i) {
        residuals.add(at_risk_[i], s, before[s] * (turned[i] - risk_[i] * total));
      }
      if (net_.dies) residuals.add(n_, s, death_ * -net_.death[s] * before[s] * total);
      for (Index j = 0; net_.recovers && s >> j & 1; ++j, --depth) {
        recoveries[j] += recovery_score(depth, j);
        hand_up(depth, j);
      }
    }
  }

 private:
  // A table at this depth has an entry for each joint state of the sites that were at 0.
  Lanes* table(std::vector<Lanes>& tables, Index depth) const { return &tables[states_ >> depth]; }

  // Writes `mass` times the law, after the step, of the sites that are 0 in this state.
  void onsets_from(Index state, const Lanes& mass, Lanes* law) {
    law[0] = mass;
    Index i = 0;
    for (unsigned zeros = (states_ - 1) ^ state; zeros; zeros &= zeros - 1, ++i) {
      const Index j = at_risk_[i] = std::countr_zero(zeros);
      const Lanes odds = odds_[j] * net_.onset[state * n_ + j], stays = 1.0 / (1.0 + odds);
      risk_[i] = odds * stays;
      append_bit(law, Index{1} << i, stays, risk_[i]);
    }
  }

  // Calls use(i, zero, one) for each entry i of a child's table, with the parent's two entries.
  // Every site below the one in which they differ is at 0, so its bit is the site's own number.
  template <class Use>
  void each_entry(Index depth, Index site, Use use) const {
    const Index bit = Index{1} << site;
    for (Index i = 0; i < states_ >> depth; ++i) {
      const Index zero = i + (i & -bit);
      use(i, zero, zero + bit);
    }
  }

  void hand_up(Index depth, Index site) {
    const Lanes *child = table(laws_, depth), recovers = recovers_[site], lasts = lasts_[site];
    Lanes* parent = table(laws_, depth - 1);
    each_entry(depth, site, [&](Index i, Index zero, Index one) {
      parent[zero] += recovers * child[i], parent[one] += lasts * child[i];
    });
  }

  void hand_down(Index depth, Index site) {
    const Lanes *parent = table(futures_, depth - 1), recovers = recovers_[site],
                lasts = lasts_[site];
    Lanes* child = table(futures_, depth);
    each_entry(depth, site, [&](Index i, Index zero, Index one) {
      child[i] = recovers * parent[zero] + lasts * parent[one];
    });
  }

  Lanes recovery_score(Index depth, Index site) {
    const Lanes *law = table(laws_, depth), *ahead = table(futures_, depth - 1);
    Lanes sum = 0.0;
    each_entry(depth, site,
               [&](Index i, Index zero, Index one) { sum += law[i] * (ahead[zero] - ahead[one]); });
    return sum * recovers_[site] * lasts_[site];
  }

  const Network& net_;
  Index n_, states_;
  Lanes odds_[max_sites], recovers_[max_sites], lasts_[max_sites], death_;
  Lanes risk_[max_sites];     // of the sites at 0 in the state at hand
  Index at_risk_[max_sites];  // which those are
  std::vector<Lanes> survival_, laws_, futures_, weighed_;
};

}  // namespace netfield::exact
