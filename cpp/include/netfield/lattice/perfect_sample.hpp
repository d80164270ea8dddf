// Exact draws of a binary field by coupling from the past (Propp and Wilson 1996).
#pragma once

#include <algorithm>
#include <optional>

#include "netfield/lattice/gibbs.hpp"

namespace netfield {

// Starts ever further back, with the same random numbers, until the start no longer matters.
// Returns nothing if that takes more than `max_sweeps`.
template <class Sampler>
std::optional<typename Sampler::State> perfect_sample(const Sampler& sampler, Index max_sweeps,
                                                      const Poll& poll = never_stop) {
  // Sweeps after the bounds meet cost half, so it pays to begin well back. Few sites meet sooner.
  for (Index reach = std::min<Index>(sampler.sites() <= 64 ? 8 : 16, max_sweeps);;
       reach += std::min(reach, max_sweeps - reach)) {
    typename Sampler::State lower = sampler.filled(0), upper = sampler.filled(1);
    for (Index left = reach; left-- > 0;) {
      sampler.tighten(lower, upper, left, poll);
      if (lower == upper) {
        sampler.run(lower, left, poll);
        return lower;
      }
    }
    if (reach == max_sweeps) return std::nullopt;
  }
}

}  // namespace netfield
