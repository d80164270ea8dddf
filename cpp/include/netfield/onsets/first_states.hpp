// First states that depend on each other, for a subject in each vector lane.
//
// Each site starts at 1 by a logistic regression on its sources, and those form no cycle. Given all
// the other sites, a site's odds are its own, times its likelihood ratio in each of its targets.
#pragma once

#include <vector>

#include "netfield/core/lanes.hpp"

namespace netfield {

// An effect on a target, with its exponential and the inverse of that.
struct Link {
  Index target;
  double effect, factor, inverse;
};

// Lists the nonzero entries of each row of a [source, target] matrix, which may be null.
[[gnu::noinline]] inline std::vector<std::vector<Link>> links_of(const double* effects,
                                                                 Index sites) {
  std::vector<std::vector<Link>> links(sites);
  for (Index cell = 0; effects && cell < sites * sites; ++cell) {
    const double effect = effects[cell];
    if (effect == 0.0) continue;
    links[cell / sites].push_back({cell % sites, effect, vexp(effect), vexp(-effect)});
  }
  return links;
}

template <class Lanes>
class FirstStates {
 public:
  FirstStates(const double* pairs, Index sites)
      : links_(links_of(pairs, sites)), odds_(sites), state_(sites) {}

  // Starts a site at 0. Every site must be reset before any is set.
  void reset(Index j, const Lanes& logit) {
    odds_[j] = logit.template each<vexp>(), state_[j] = 0.0;
  }

  void set(Index j, const Lanes& state) {
    const Lanes raised = state * (1.0 - state_[j]), lowered = state_[j] * (1.0 - state);
    const Lanes same = 1.0 - raised - lowered;
    for (const Link& link : links_[j]) {
      odds_[link.target] *= same + raised * link.factor + lowered * link.inverse;
    }
    state_[j] = state;
  }

  Lanes odds_given_others(Index j) const {
    Lanes odds = odds_[j];
    for (const Link& link : links_[j]) {
      const Lanes without = odds_[link.target] * blend<Lanes>(state_[j], link.inverse, 1.0);
      odds *= blend<Lanes>(state_[link.target], link.factor, 1.0) * (1.0 + without) /
              (1.0 + without * link.factor);
    }
    return odds;
  }

 private:
  std::vector<std::vector<Link>> links_;
  std::vector<Lanes> odds_, state_;
};

}  // namespace netfield
