// Spreads the draws of a Gibbs sampler evenly, without changing the law that it samples.
//
// An update finds the present value's quantile in its conditional law, adds a shift modulo 1, and
// inverts. That keeps the quantile uniform whatever the shift, if a value with a mass of its own
// also remembers its place within that mass (Murray and Elliott 2012). The shifts here lead each
// site through as many equal strata as there are sweeps, in random order. So the part of a mean's
// error that is due to single sites cancels, as in a Latin hypercube.
#pragma once

#include <algorithm>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/random.hpp"

namespace netfield {

// For a subject in each vector lane.
template <class Lanes>
class Strata {
 public:
  explicit Strata(Index sites) : sites_(sites), stratum_(round * sites) {}

  // Call before each sweep. Returns whether it shifts; the first of a round draws afresh.
  bool advance(int sweep, int sweeps, RandomStream random, const Index* subject) {
    turn_ = sweep % round;
    const int strata = turn_ ? 0 : std::min(sweeps - sweep, round);
    for (Index l = 0; l < Lanes::size && strata > 1; ++l) {
      const RandomStream own = random.substream(~subject[l]);
      for (int k = 0; k < strata; ++k) {
        const double level = static_cast<double>(k) / strata;
        for (Index j = 0, here = k * sites_; j < sites_; ++j, ++here) {
          const Index other = ((own.bits(here) >> 32) * (k + 1) >> 32) * sites_ + j;
          stratum_[here][l] = stratum_[other][l];
          stratum_[other][l] = level;
        }
      }
    }
    return turn_ > 0;
  }

  Lanes shifted(const Lanes& quantile, Index site) const {
    const Lanes step = stratum_[turn_ * sites_ + site] - stratum_[(turn_ - 1) * sites_ + site];
    const Lanes moved = quantile + (step + step.negative() - 1.0);
    return moved + moved.negative();
  }

 private:
  static constexpr int round = 64;

  Index sites_, turn_ = 0;
  std::vector<Lanes> stratum_;  // by sweep and site
};

}  // namespace netfield
