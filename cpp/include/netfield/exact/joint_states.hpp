// Vectors over the 2^N joint states of N sites, in which bit j of a state is site j. Each entry is
// one vector register, so that as many subjects as it has lanes are worked on at once.
#pragma once

#include <algorithm>
#include <bit>
#include <vector>

#include "netfield/core/lanes.hpp"

namespace netfield::exact {

inline constexpr Index max_sites = 12;

// exp(x), capped so that the product of a base and a factor stays finite.
inline double capped_exp(double x) { return vexp(x < 300.0 ? x : 300.0); }

// What the sites at 1 do to each target: exp(sum of their effects), as [state][target].
[[gnu::noinline]] inline std::vector<double> state_factors(const double* effect, Index sites,
                                                           Index targets) {
  std::vector<double> table(targets << sites, 0.0);
  for (unsigned s = 1; s < 1u << sites; ++s) {
    const double *rest = &table[(s & (s - 1)) * targets],
                 *own = effect + std::countr_zero(s) * targets;
    for (Index j = 0; j < targets; ++j) table[s * targets + j] = rest[j] + own[j];
  }
  for (double& sum : table) sum = capped_exp(sum);
  return table;
}

// Extends a product of independent bits by one more: `size` entries become twice as many.
template <class Lanes>
void append_bit(Lanes* product, Index size, const Lanes& zero, const Lanes& one) {
  for (Index i = 0; i < size; ++i) product[size + i] = product[i] * one, product[i] *= zero;
}

// Returns the sum of 2^bits values, which it overwrites, and the sum over those with each bit set.
template <class Lanes>
Lanes margins(Lanes* values, Index bits, Lanes* with_bit) {
  for (Index bit = bits - 1; bit >= 0; --bit) {
    const Index half = Index{1} << bit;
    Lanes sum = 0.0;
    for (Index i = 0; i < half; ++i) sum += values[half + i], values[i] += values[half + i];
    with_bit[bit] = sum;
  }
  return values[0];
}

// The events that the posterior expects, less those that the rates do: the derivative of the
// log-likelihood in a target's predictor. Covariates need its sum by move, and effects by state.
template <class Lanes>
struct Residuals {
  Residuals(Index sites, Index targets)
      : states(Index{1} << sites), by_state(targets * states, 0.0), by_move(targets, 0.0) {}

  void add(Index target, Index state, const Lanes& value) {
    by_state[target * states + state] += value, by_move[target] += value;
  }

  Index states;
  std::vector<Lanes> by_state, by_move;
};

// One move between successive rows. Rates are those with every site at 0, per unit of time or step.
template <class Lanes>
struct Move {
  Lanes onset[max_sites], recovery[max_sites];  // hazards, or on a grid odds
  Lanes death;                                  // a hazard under either clock
  Lanes exposure;                               // the time that the subject lived through
  Lanes exists;   // 0 in a lane whose subject has no more rows, and so stays as it is
  Index changes;  // the most sites whose records change, in any lane
};

// The effects of the sites at 1, from `state_factors`. Death is the target after the sites.
struct Network {
  Index sites;
  bool recovers, dies;
  std::vector<double> onset, death;

  Index states() const { return Index{1} << sites; }
};

}  // namespace netfield::exact
